"""From an array to a fit: two passes over the data, then a search in each family that is tried."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dfield import kernels, measures, transforms
from dfield._arrays import Floats
from dfield._description import MAX_INLINE_VALUES
from dfield._fitting.families import Family
from dfield._fitting.grids.appraisal import Curves, notes
from dfield._fitting.grids.characteristic import Characteristic
from dfield._fitting.grids.crossings import Crossings
from dfield._fitting.grids.evidence import Evidence, Statistics
from dfield._fitting.grids.matching import Match
from dfield._fitting.grids.pilot import Pilot
from dfield._fitting.grids.raster import Raster
from dfield._fitting.requested import TRANSFORMS, Request
from dfield._fitting.result import Candidate, Fit
from dfield._fitting.unknowns import is_even

#: What is left open is chosen from these. The first of each is where the choice begins.
_KERNELS = (kernels.Matern, kernels.Gaussian, kernels.Exponential, kernels.Epanechnikov)
_MEASURES = (
    measures.Gaussian,
    measures.Stable,
    measures.NormalInverseGaussian,
    measures.VarianceGamma,
    measures.Gamma,
)
#: Data with no more distinct values than this are classes or counts.
_FEW_VALUES = 16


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
        Curves(pilot, contest.crossings, match.family, values, model),
        sample=sample,
        freedom=freedom,
        comparison=comparison,
        notes=list(notes(pilot, match, misfit)),
    )


def _possible(families: Sequence[Family], pilot: Pilot, request: Request) -> list[Family]:
    """Those whose transform can give the data; of a choice, those that can give their ties."""
    least, sample = pilot.census.least, pilot.sample
    faults: dict[Any, Any] = {
        transforms.Exp: least <= 0 and "gives only values above 0",
        transforms.Positive: least < 0 and "gives no value below 0",
    }
    if not (found := [family for family in families if not faults.get(family.transform)]):
        transform: Any = families[0].transform
        raise ValueError(
            f"transforms.{transform.__name__} {faults[transform]}, but the data go down to "
            f"{least:g}; use transforms.Marginal, which gives any values"
        )
    counts = np.unique(sample, return_counts=True)[1]
    suited: tuple[type | None, ...] = (None, transforms.Exp, transforms.Marginal)
    if pilot.dry and len(counts) > _FEW_VALUES:
        suited = (transforms.Positive, transforms.Marginal)
    elif len(counts) <= _FEW_VALUES or counts.max() > 0.1 * len(sample):
        suited = (transforms.Marginal,)
    return [family for family in found if family.transform in suited] or found


class Contest:
    """The families that may be tried, and the statistics by which each is fitted."""

    def __init__(self, pilot: Pilot, families: Sequence[Family]) -> None:
        self._widths, diagonal = pilot.widths, families[0].anisotropic
        even = all(is_even(family.kernel) for family in families)
        self.crossings = Crossings(pilot, diagonal, even=even)
        self._statistics: dict[type | None, Statistics] = {
            transform: Characteristic(pilot, diagonal, even=even, logarithm=transform is not None)
            if transform in (None, transforms.Exp)
            else self.crossings
            for transform in dict.fromkeys(family.transform for family in families)
        }
        kinds = list(dict.fromkeys([self.crossings, *self._statistics.values()]))
        sums = iter(pilot.raster.sums([one for kind in kinds for one in kind.tuples], pilot.sides))
        self._evidence = {kind: kind.measure([next(sums) for _ in kind.tuples]) for kind in kinds}
        enough = (f for f in families if len(f.free) <= len(self._evidence_for(f).observed))
        self._families = list(enough)
        if not self._families:
            raise ValueError(
                f"the data give {len(self._evidence_for(families[0]).observed)} usable statistics, "
                f"too few for the parameters of {families[0].name}; fix some, or give more data"
            )
        self._matches: dict[str, Match] = {}
        self._scores: dict[tuple[str, Statistics], Floats] = {}

    def _evidence_for(self, family: Family) -> Evidence:
        return self._evidence[self._statistics[family.transform]]

    def match(self, family: Family) -> Match:
        if family.name not in self._matches:
            statistics, evidence = self._statistics[family.transform], self._evidence_for(family)
            self._matches[family.name] = Match(family, statistics, evidence, self._widths)
        return self._matches[family.name]

    def misfit(self, match: Match) -> float:
        return float(match.evidence.fold_shares @ self._folds(match.family, match.statistics))

    def choose(self) -> tuple[Match, list[Candidate]]:
        """The best family under each transform, and of those the best at exceedances."""
        finalists: list[Family] = []
        for transform in dict.fromkeys(family.transform for family in self._families):
            own = [family for family in self._families if family.transform is transform]
            if transform is transforms.Marginal and finalists:
                # It is slow to fit, so it first has to beat the others with their own parts.
                leader = self._best(finalists, self.crossings)
                alike = [f for f in own if (f.kernel, f.nugget) == (leader.kernel, leader.nugget)]
                alike = [f for f in alike if f.measure in (leader.measure, own[0].measure)]
                entrant = self._best(alike or own[:1], self.crossings)
                won = self._best([*finalists, entrant], self.crossings) is entrant
                finalists.append(self._climb(own, entrant) if won else entrant)
            else:
                finalists.append(self._climb(own, max(own, key=lambda family: family.nugget)))
        winner = self._best(finalists, self.crossings) if finalists[1:] else finalists[0]
        statistics = self._statistics[winner.transform]
        tried = [f for f in self._families if f.name in self._matches]
        rivals = [f for f in tried if self._statistics[f.transform] is statistics]
        if statistics is self.crossings:
            rivals += [family for family in finalists if family not in rivals]
            return self.match(winner), self._rows(rivals, statistics, winner)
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
    """Evenly spaced order statistics, few enough for a store to hold the model."""
    count = min(len(pilot.sample), MAX_INLINE_VALUES)
    return pilot.sample[((np.arange(count) + 0.5) * len(pilot.sample) / count).astype(int)]
