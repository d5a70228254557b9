"""The values of one family whose statistics are nearest to the array's: the method of moments."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from dfield._arrays import Floats
from dfield._fitting.families import Family
from dfield._fitting.grids.evidence import Evidence, Statistics
from dfield._fitting.grids.placing import Placing
from dfield._fitting.grids.starts import starts

#: A number that the data do not determine stays within about this of where it started.
_LEASH = 4.0
_MAX_STEPS, _LONGEST_STEP = 40, 1.5


class Match:
    """A search with rough weights, and from its end one with weights from the blocks."""

    def __init__(
        self, family: Family, statistics: Statistics, evidence: Evidence, widths: Floats
    ) -> None:
        self.statistics, self.evidence = statistics, evidence
        rough = np.diag(1 / (evidence.deviations + 0.02))
        with np.errstate(all="ignore"):
            self._placing = starts(family, statistics, widths, partial(self._cost, rough))
            self.family = self._placing.family
            self.numbers = self._anchor = self._placing.start
            self._descend(rough, evidence.observed, enough=0.1)
            found = statistics.freedoms(self.family, self.values)
            self._freedoms = None if found is None else found[evidence.kept]
            self._whitener = evidence.whitener(None, self._freedoms)
            self._anchor = self.numbers
            self._descend(self._whitener, evidence.observed, enough=0.02)

    @property
    def values(self) -> dict[str, float]:
        return self._placing.values(self.numbers)

    def _predicted(self, numbers: Floats) -> Floats:
        return self.statistics.predict(self.family, self._placing.values(numbers))[
            self.evidence.kept
        ]

    def _cost(self, whitener: Floats, placing: Placing) -> float:
        predicted = self.statistics.predict(placing.family, placing.values(placing.start))
        miss = whitener @ (self.evidence.observed - predicted[self.evidence.kept])
        return float(np.nan_to_num(miss @ miss, nan=np.inf))

    def slopes(self, function: Callable[[Floats], Floats]) -> Floats:
        """Of a function of the numbers, where they are now."""
        here, steps = function(self.numbers), self.family.steps(self.values)
        steps = np.where(self.numbers + steps > self.family.bounds()[1], -steps, steps)
        moves = zip(np.diag(steps), steps, strict=True)
        columns = [(function(self.numbers + move) - here) / step for move, step in moves]
        return np.nan_to_num(np.reshape(columns, (len(columns), len(here))).T, posinf=0, neginf=0)

    def _descend(self, whitener: Floats, target: Floats, enough: float) -> None:
        """Gauss–Newton steps within a box, until one promises to gain less than `enough` in χ²."""

        def miss(numbers: Floats) -> Floats:
            found = whitener @ (target - self._predicted(numbers))
            return np.r_[found, (self._anchor - numbers) / _LEASH]

        (low, high), reach = self.family.bounds(), _LONGEST_STEP
        here = miss(self.numbers)
        if not np.isfinite(here).all():
            raise ValueError(f"{self.family.name} is nowhere near these data; check `fixed`")
        self.settled = True
        for _ in range(_MAX_STEPS):
            self._slopes = self.slopes(self._predicted)
            design = np.vstack([whitener @ self._slopes, np.eye(len(low)) / _LEASH])
            while True:
                box = np.maximum(low - self.numbers, -reach), np.minimum(high - self.numbers, reach)
                step = optimize.lsq_linear(design, here, box, "bvls").x if len(low) else low
                promised = here @ here - np.square(here - design @ step).sum()
                if promised < enough * max(1.0, float(here @ here) / len(here)) or reach < 1e-4:
                    return
                there = miss(self.numbers + step)
                if (gained := here @ here - there @ there) > 0:
                    break
                reach = np.abs(step).max() / 4
            self.numbers, here = np.clip(self.numbers + step, low, high), there
            if gained < 0.25 * promised:
                reach = np.abs(step).max() / 2
            elif gained > 0.6 * promised:
                reach = min(2 * reach, _LONGEST_STEP)
        self.settled = False

    def _gain(self, whitener: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """How the numbers follow the statistics, and the inverse of the information."""
        design = whitener @ slopes
        inverse: Any = np.linalg.inv(design.T @ design + np.eye(design.shape[1]) / _LEASH**2)
        return inverse @ design.T @ whitener, inverse

    def finish(self) -> tuple[dict[str, float], Floats, float]:
        """The values, the covariance of the family's numbers, and its degrees of freedom.

        Weights that come from the same blocks as the statistics would bias the values and narrow
        the intervals. So each fold is weighted as the other folds suggest.
        """
        evidence, slopes = self.evidence, self._slopes
        miss = evidence.observed - self._predicted(self.numbers)
        gain, inverse = self._gain(self._whitener, slopes)
        effects, shift = np.zeros((len(gain), len(evidence.folds))), -gain @ miss
        for fold in range(len(evidence.fold_shares)):
            whitener = evidence.whitener(fold, self._freedoms)
            own, members = self._gain(whitener, slopes)[0], evidence.folds == fold
            effects[:, members] = own @ evidence.parts[:, members]
            shift += own @ (evidence.fold_parts[:, fold] + evidence.fold_shares[fold] * miss)
        with np.errstate(all="ignore"):
            self._descend(self._whitener, evidence.observed + slopes @ shift, enough=0.002)
        family, turns = self.family, self.family.quarter_turns(self.values)
        values = family.turned(self.values, turns)
        if not len(gain):
            return values, inverse, math.inf
        covariance, freedom = evidence.covariance(effects)
        covariance += inverse @ inverse / _LEASH**2
        change = self.slopes(
            lambda at: family.numbers(family.turned(self._placing.values(at), turns))
        )
        return values, change @ covariance @ change.T, freedom

    def held_out(self, statistics: Statistics, evidence: Evidence) -> Floats:
        """For each fold, the misfit of its statistics to the model as fitted to the other folds.

        It is per statistic, and less that of the fold to the whole array, which no model can help.
        Refits are to first order.
        """

        def predicted(numbers: Floats) -> Floats:
            return statistics.predict(self.family, self._placing.values(numbers))[evidence.kept]

        low, high = self.family.bounds()
        inside = np.minimum(self.numbers - low, high - self.numbers) > 1e-6
        slopes = own = self._slopes[:, inside]
        with np.errstate(all="ignore"):
            miss = evidence.observed - predicted(self.numbers)
            if evidence is not self.evidence:
                slopes = self.slopes(predicted)[:, inside]
        if self._freedoms is not None:  # they are refitted like the numbers
            slopes = own = np.hstack([own, self._freedoms])
        gain = self._gain(self.evidence.whitener(), own)[0]
        if self._freedoms is not None:
            miss = miss - slopes @ gain @ miss
        shares, whitener = evidence.fold_shares, evidence.whitener()
        refits = -slopes @ gain @ self.evidence.fold_parts / (1 - shares)
        noise = whitener @ evidence.fold_parts / shares
        misses = noise + whitener @ (miss[:, None] - refits)
        found = (np.square(misses) - np.square(noise)).sum(axis=0) / len(miss)
        return np.nan_to_num(found, nan=1e30, posinf=1e30)
