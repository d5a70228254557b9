"""How well a model that was fitted to an array suits it: in notes, and in the figure's curves."""

import math
from collections.abc import Iterator

import numpy as np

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
    if misfit > _POOR:
        yield (
            f"the model misses the data's statistics by {math.sqrt(misfit):.3g} standard errors on "
            "average, so the intervals understate the doubt; see figure()"
        )
    if not match.settled:
        yield "the search stopped before it had settled"


class Curves:
    """Gives the `Diagnostics` when called. It does not keep the array."""

    def __init__(
        self, pilot: Pilot, crossings: Crossings, family: Family, values: Values, model: Expression
    ) -> None:
        self._grid, self._crossings = pilot.raster.grid, crossings
        self._family, self._values, self._model = family, values, model
        # Further out, a quantile is that of a single bump.
        independent = pilot.census.known / pilot.ranges.prod()
        tail = np.geomspace(np.clip(2 / independent, 1e-4, 0.05), 0.4, 10)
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
