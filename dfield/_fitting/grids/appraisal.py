"""How well a model that was fitted to an array suits it: in notes, and in the figure's curves."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from dfield import transforms
from dfield._fitting.advice import anisotropy_cure, tie_notes
from dfield._fitting.diagnostics import Curve, Diagnostics
from dfield._fitting.families import Family
from dfield._fitting.grids.crossings import Crossings
from dfield._fitting.grids.matching import Match
from dfield._fitting.grids.pilot import Pilot
from dfield._fitting.unknowns import Values
from dfield._model.algebra import Expression
from dfield.measures._stable import Stable

#: A right model has a misfit near 1 or below.
_POOR = 4.0
#: Data are coarsely rounded if one value has this share.
_ROUNDED = 0.02
#: Dependence that reaches so many times as far along one axis as along another is anisotropic.
_UNLIKE = 1.6
#: The same for the ratio of the variograms along two diagonals.
_SLANTED = 2.0
#: Above this α, a window of fewer ranges than this holds few large jumps.
_NEARLY_GAUSSIAN, _FEW_RANGES = 1.8, 4000


def notes(pilot: Pilot, match: Match, misfit: float) -> Iterator[str]:
    family, values = match.family, match.values
    if not pilot.roomy:
        yield (
            "the data span only a few ranges of their dependence, so sizes and tails are uncertain "
            "and the intervals are too narrow"
        )
    if pilot.dry and family.transform is None:
        yield (
            f"{pilot.dry:.1%} of the values are exactly 0, which this model never gives; try "
            "transform=transforms.Positive"
        )
    skewed = family.measure is Stable and values["measure.beta"] and "mean" not in family.held
    if skewed and abs(values["measure.alpha"] - 1) < 0.1 and "measure.alpha" not in family.held:
        yield (
            "near α = 1 a skewed stable law drifts without bound, so the mean only offsets that "
            'drift; if the data are symmetric, give fixed={"measure.beta": 0}'
        )
    tailed = family.measure is Stable and "measure.alpha" not in family.held
    if tailed and values["measure.alpha"] > _NEARLY_GAUSSIAN and pilot.independent < _FEW_RANGES:
        yield (
            "near α = 2 a window of this size holds few large jumps, so the interval of "
            "measure.alpha is too narrow"
        )
    yield from tie_notes(family, pilot.sample)
    yield from _unlike(pilot, family)
    if misfit > _POOR:
        yield (
            f"the model misses the data's statistics by {math.sqrt(misfit):.3g} standard errors on "
            "average, so the intervals understate the doubt; see figure()"
            + "".join(f"; {cure}" for cure in _cures(pilot, family))
        )
    if not match.settled:
        yield "the search stopped before it had settled"


def _cures(pilot: Pilot, family: Family) -> Iterator[str]:
    """For a model that misses the data, the likeliest first."""
    distinct, counts = np.unique(pilot.sample, return_counts=True)
    rounded = counts[distinct != 0].max() > max(_ROUNDED * counts.sum(), 4)
    if rounded and family.transform is not transforms.Marginal:
        yield "the values repeat as if rounded, so try transform=transforms.Marginal"
    elif not family.nugget:
        yield "if the data hold white noise, give nugget=True"
    if family.sharing:
        yield anisotropy_cure(family)


def _unlike(pilot: Pilot, family: Family) -> Iterator[str]:
    if not (family.sharing and pilot.roomy):
        return
    axes = family.sampling.axes
    short, *_, long = sorted(map(axes.index, family.sharing), key=pilot.widths.__getitem__)
    ratio = pilot.widths[long] / pilot.widths[short]
    if ratio > _UNLIKE and pilot.halves[long] > 2:  # a shorter reach only reflects the step
        yield (
            f"the dependence reaches about {ratio:,.1f} times as far along {axes[long]} as along "
            f"{axes[short]}, and one size serves both; anisotropic=True fits one for each axis"
        )
        return
    for a, b in itertools.combinations(map(axes.index, family.sharing), 2):
        if (ratio := pilot.slant(a, b)) > _SLANTED:
            yield (
                f"the variogram is {ratio:,.1f} times as large along one diagonal of {axes[a]} and "
                f"{axes[b]} as along the other; anisotropic=True fits sizes and an angle"
            )


class Curves:
    """Gives the `Diagnostics` when called. It does not keep the array."""

    def __init__(
        self, pilot: Pilot, crossings: Crossings, family: Family, values: Values, model: Expression
    ) -> None:
        self._grid, self._crossings = pilot.raster.grid, crossings
        self._family, self._values, self._model = family, values, model
        # Further out, a quantile is that of a single bump.
        tail = np.geomspace(np.clip(2 / pilot.independent, 1e-4, 0.05), 0.4, 10)
        self._p = np.r_[tail, 1 - tail[::-1]]
        self._quantiles = np.asarray(np.quantile(pilot.sample, self._p))

    def __call__(self) -> Diagnostics:
        expected = np.asarray(self._model.theory(self._grid).quantile(self._p))
        return Diagnostics(
            Curve("", self._p, self._quantiles, expected),
            list(self._dependence()),
            "share of pairs on opposite sides of a threshold",
        )

    def _dependence(self) -> Iterator[Curve]:
        """At the median and at a high threshold, along each axis."""
        crossings = self._crossings
        with np.errstate(all="ignore"):
            chances = crossings.chances(self._family, self._values)[1]
        steps, below = np.array([lag.steps for lag in crossings.lags]), crossings.below
        for k in dict.fromkeys(np.abs(below[crossings.crossed] - p).argmin() for p in (0.5, 0.97)):
            for along, (name, axis) in zip(steps.T, self._grid.axes.items(), strict=True):
                own = np.abs(steps).sum(axis=1) == along
                label = f"along {name}, at {crossings.thresholds[crossings.crossed[k]]:.3g}"
                lags = along[own] * abs(axis.step)
                yield Curve(label, lags, crossings.shares[own, k], chances[own, k])
