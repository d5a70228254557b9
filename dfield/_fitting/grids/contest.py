"""From an array to a fit: two passes over the data, then a search in each family that is tried."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr

from dfield import kernels, measures, transforms
from dfield._arrays import Floats
from dfield._fitting.families import Family
from dfield._fitting.grids.characteristic import Characteristic
from dfield._fitting.grids.crossings import ATOM, Crossings
from dfield._fitting.grids.evidence import Evidence, Statistics
from dfield._fitting.grids.matching import Match
from dfield._fitting.grids.pilot import Pilot
from dfield._fitting.grids.raster import Raster
from dfield._fitting.options import TRANSFORMS, Request
from dfield._fitting.result import Candidate, Curve, Diagnostics, Fit
from dfield._model.algebra import Expression

#: What is left open is chosen from these. The first of each is where the choice begins.
_KERNELS = (kernels.Matern, kernels.Gaussian, kernels.Exponential, kernels.Epanechnikov)
_MEASURES = (
    measures.Gaussian,
    measures.Stable,
    measures.NormalInverseGaussian,
    measures.VarianceGamma,
    measures.Gamma,
)
#: A right model has a misfit near 1 or below.
_POOR = 4.0
_LARGEST_SAMPLE = 2**14


def fit_grid(data: xr.DataArray, request: Request) -> Fit:
    raster = Raster(data, request.unit)
    families = request.families(
        raster.sampling, _KERNELS, _MEASURES, (None, *TRANSFORMS), (False, True)
    )
    pilot = Pilot(raster)
    contest = Contest(pilot, _possible(families, pilot, request))
    match, comparison = contest.choose() if request.chooses else (contest.match(families[0]), [])
    misfit = contest.misfit(match)
    values, covariance, freedom = match.finish()
    sample = _thinned(pilot) if match.family.transform is transforms.Marginal else None
    model = match.family.model(values, sample)
    return Fit(
        match.family,
        values,
        covariance,
        partial(_diagnostics, contest.crossings, pilot, match.family, values, model),
        sample=sample,
        freedom=freedom,
        comparison=comparison,
        notes=list(_notes(pilot, match, misfit)),
    )


def _possible(families: Sequence[Family], pilot: Pilot, request: Request) -> list[Family]:
    """Those whose transform can give the data; of a choice, those that can give their ties."""
    least, sample = pilot.census.least, pilot.sample
    faults = {
        transforms.Exp: least <= 0 and "gives only values above 0",
        transforms.Positive: least < 0 and "gives no value below 0",
    }
    if not (found := [family for family in families if not faults.get(family.transform)]):
        transform = families[0].transform
        raise ValueError(
            f"transforms.{transform.__name__} {faults[transform]}, but the data go down to "
            f"{least:g}; use transforms.Marginal, which gives any values"
        )
    if _dry(pilot):
        suited = (transforms.Positive, transforms.Marginal)
    elif np.unique(sample, return_counts=True)[1].max() > 0.1 * len(sample):
        suited = (transforms.Marginal,)
    else:
        suited = (None, transforms.Exp, transforms.Marginal)
    return [family for family in found if family.transform in suited] or found


def _dry(pilot: Pilot) -> bool:
    return pilot.census.least == 0 and np.mean(pilot.sample == 0) > ATOM


class Contest:
    """The families that may be tried, and the statistics by which each is fitted."""

    def __init__(self, pilot: Pilot, families: Sequence[Family]) -> None:
        self._pilot, self._families = pilot, families
        diagonal = families[0].anisotropic
        even = all(hasattr(family.kernel, "frame") for family in families)
        self.crossings = Crossings(pilot, diagonal, even=even)
        self._statistics: dict[type | None, Statistics] = {
            transform: Characteristic(pilot, diagonal, logarithm=transform is not None)
            if transform in (None, transforms.Exp)
            else self.crossings
            for transform in dict.fromkeys(family.transform for family in families)
        }
        kinds = list(dict.fromkeys([self.crossings, *self._statistics.values()]))
        sums = iter(pilot.raster.sums([one for kind in kinds for one in kind.tuples], pilot.sides))
        self._evidence = {kind: kind.measure([next(sums) for _ in kind.tuples]) for kind in kinds}
        self._matches: dict[str, Match] = {}
        self._scores: dict[tuple[str, Statistics], Floats] = {}

    def match(self, family: Family) -> Match:
        if family.name not in self._matches:
            statistics = self._statistics[family.transform]
            evidence = self._evidence[statistics]
            self._matches[family.name] = Match(family, statistics, evidence, self._pilot.widths)
        return self._matches[family.name]

    def misfit(self, match: Match) -> float:
        return float(match.evidence.fold_shares @ self._folds(match.family, match.statistics))

    def choose(self) -> tuple[Match, list[Candidate]]:
        """The best family under each transform, and of those the best at exceedances."""
        finalists: list[Family] = []
        for transform in self._statistics:
            own = [family for family in self._families if family.transform is transform]
            if transform is transforms.Marginal and finalists:
                # It is slow to fit, so it first has to beat the others with their own parts.
                leader = self._best(finalists, self.crossings)
                alike = [f for f in own if (f.kernel, f.nugget) == (leader.kernel, leader.nugget)]
                alike = [f for f in alike if f.measure in (leader.measure, own[0].measure)]
                entrant = self._best(alike, self.crossings)
                won = self._best([*finalists, entrant], self.crossings) is entrant
                finalists.append(self._climb(own, entrant) if won else entrant)
            else:
                finalists.append(self._climb(own, max(own, key=lambda family: family.nugget)))
        winner = self._best(finalists, self.crossings) if finalists[1:] else finalists[0]
        statistics = self._statistics[winner.transform]
        tried = [f for f in self._families if f.name in self._matches]
        rivals = [f for f in tried if self._statistics[f.transform] is statistics]
        if statistics is self.crossings:
            return self.match(winner), self._rows(
                {f.name: f for f in rivals + finalists}.values(), statistics, winner
            )
        rows = self._rows(finalists, self.crossings, winner) if finalists[1:] else []
        return self.match(winner), rows + self._rows(rivals, statistics, winner)

    def _climb(self, families: Sequence[Family], best: Family) -> Family:
        """Change one part at a time, for as long as that helps."""
        statistics, tried = self._statistics[best.transform], {best.name: best}
        parts = ("measure", "kernel", "nugget")
        while True:
            known = len(tried)
            for part in parts:
                others = [other for other in parts if other != part]
                for family in families:
                    if all(getattr(family, other) == getattr(best, other) for other in others):
                        tried[family.name] = family
                best = self._best(list(tried.values()), statistics)
            if len(tried) == known:
                return best

    def _folds(self, family: Family, statistics: Statistics) -> Floats:
        if (key := (family.name, statistics)) not in self._scores:
            self._scores[key] = self.match(family).held_out(statistics, self._evidence[statistics])
        return self._scores[key]

    def _rows(
        self, families: Sequence[Family], statistics: Statistics, winner: Family | None
    ) -> list[Candidate]:
        """Each error is that of the difference from the lowest score."""
        shares = self._evidence[statistics].fold_shares
        folds = np.array([self._folds(family, statistics) for family in families])
        scores = folds @ shares
        gaps = folds - folds[np.argmin(scores)] - (scores - scores.min())[:, None]
        errors = np.sqrt(np.square(gaps) @ shares / max(len(shares) - 1, 1))
        return [
            Candidate(family.name, float(score), float(error), family is winner, statistics.label)
            for family, score, error in zip(families, scores, errors, strict=True)
        ]

    def _best(self, families: Sequence[Family], statistics: Statistics) -> Family:
        """The simplest that is within a standard error of the lowest score."""
        rows = self._rows(families, statistics, None)
        lowest = min(row.score for row in rows)
        close = [k for k, row in enumerate(rows) if row.score <= lowest + row.error]
        return families[min(close, key=lambda k: (_complexity(families[k]), rows[k].score))]


def _complexity(family: Family) -> tuple[bool, int, bool]:
    return family.transform is transforms.Marginal, len(family.free), family.transform is not None


def _thinned(pilot: Pilot) -> Floats:
    """Evenly spaced order statistics, so that the model stays small."""
    count = min(len(pilot.sample), _LARGEST_SAMPLE)
    return pilot.sample[((np.arange(count) + 0.5) * len(pilot.sample) / count).astype(int)]


def _notes(pilot: Pilot, match: Match, misfit: float) -> Iterator[str]:
    if not pilot.roomy:
        yield (
            "the data span only a few ranges of their dependence, so sizes and tails are uncertain "
            "and the intervals are too narrow"
        )
    if _dry(pilot) and match.family.transform is None:
        yield (
            f"{np.mean(pilot.sample == 0):.1%} of the values are exactly 0, which this model "
            "never gives; try transform=transforms.Positive"
        )
    if misfit > _POOR:
        yield (
            f"the model misses the data's statistics by {math.sqrt(misfit):.2g} standard errors on "
            "average, so the intervals understate the doubt; see figure()"
        )
    if not match.settled:
        yield "the search stopped before it had settled"


def _diagnostics(
    crossings: Crossings, pilot: Pilot, family: Family, values: dict[str, float], model: Expression
) -> Diagnostics:
    tail = np.geomspace(max(5 / len(pilot.sample), 1e-4), 0.4, 10)
    p, grid = np.r_[tail, 1 - tail[::-1]], pilot.raster.grid
    quantiles = Curve("", p, np.quantile(pilot.sample, p), model.theory(grid).quantile(p))
    with np.errstate(all="ignore"):
        chances = crossings.chances(family, values)[1]
    steps, below = (
        np.array([lag.steps for lag in crossings.lags]),
        crossings.below[crossings.crossed],
    )
    curves = []
    for k in dict.fromkeys(np.abs(below - level).argmin() for level in (0.5, 0.97)):
        for axis, name in enumerate(grid.names):
            own = np.abs(steps).sum(axis=1) == steps[:, axis]
            label = f"along {name}, at {crossings.thresholds[crossings.crossed[k]]:.3g}"
            lags = steps[own, axis] * pilot.raster.steps[axis]
            curves.append(Curve(label, lags, crossings.shares[own, k], chances[own, k]))
    return Diagnostics(quantiles, curves, "share of pairs on opposite sides of a threshold")
