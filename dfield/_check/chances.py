"""Zeros and classes: the share of a field below each of some quantiles of its model.

A value that stands for a stretch of the law counts by the part of that stretch's chance which
lies below the quantile. In a right field the mean is then the quantile's level, whatever the
thresholds are and however a mean moves them from point to point.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from dfield._arrays import Floats, Integers
from dfield._check.expectations import Expectation
from dfield._check.predictions import Index, Pair, Predictions
from dfield._check.report import POWER, Comparison
from dfield._check.tally import Design, Tally
from dfield._methods.sums import ComputedSum, Independent
from dfield._model.algebra import Expression
from dfield._model.distribution import Distribution
from dfield._model.noises import is_gaussian
from dfield._model.peeling import Unknown, probed
from dfield.transforms._table import refined

_LEVELS = np.array([0.001, 0.01, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.99, 0.999])
#: The sensitivity is that of the levels which leave at least this much on either side.
_BULK = 0.19
#: How far the table of a distribution function, and a law from quadrature, may be off.
_TABLE, _QUADRATURE = 5e-5, 2e-3
#: A simulation misses an atom by up to this share of the law's width.
_ROUNDING = 1e-11


class Chances(Predictions):
    """The marginal law; and in a stationary Gaussian field, how often a cut parts two points."""

    def __init__(self, total: ComputedSum, variable: Expression) -> None:
        super().__init__(total)
        self._cuts = _fixed_cuts(variable, total) if total.stationary else np.zeros(0)
        self.differences = bool(self._cuts.size)

    def name(self, lag: Index | None) -> str:
        return super().name(lag).replace(" − ", " | ")

    def tally(self, quantity: str, pairs: Sequence[Pair], design: Design) -> Tally:
        if (base := pairs[0][1]) is None:
            return _ChanceTally(quantity, [self._known(_Cdf, point) for point, _ in pairs], design)
        laws = self._law(base, None), self._law(*pairs[0])
        return _PartingTally(quantity, self._cuts, *laws, design)


def _fixed_cuts(variable: Expression, total: ComputedSum) -> Floats:
    """Values of a Gaussian sum such that the variable tells everywhere on which side it lay."""
    parts = list(variable._expressions())
    if any(not part._random for part in parts):  # a mean moves them
        return np.zeros(0)
    if not all(is_gaussian(law.measure) for law in total.law(0).parts):
        return np.zeros(0)
    outermost = next(part for part in reversed(parts) if part._probes().size)
    return probed(outermost, total.domain, total.domain.positions(np.zeros(1, np.int64)))[1]


def _moments(law: Independent) -> tuple[float, float]:
    mean = sum(p.measure.unit_mean() * (p.volumes @ p.weights) for p in law.parts)
    return mean, sum(p.measure.unit_variance() * (p.volumes @ p.weights**2) for p in law.parts)


class _PartingTally(Tally):
    """The share of pairs on opposite sides of the cut nearest to the median, by Owen's T."""

    def __init__(
        self, quantity: str, cuts: Floats, one: Independent, difference: Independent, design: Design
    ) -> None:
        (self._mean, variance), apart = _moments(one), _moments(difference)[1]
        self._deviation = math.sqrt(variance)
        z = min((cuts - self._mean) / self._deviation, key=abs)
        self._level = float(ndtr(z))
        self._share = 4 * owens_t(z, math.sqrt(apart / max(4 * variance - apart, 1e-300)))
        spread = max(part.spread for part in (*one.parts, *difference.parts))
        doubt = 2 * self._share * spread * (1 + z * z)
        columns = (np.full((1, 1), x) for x in (self._level, 2 * self._share - 1, 1.0, doubt))
        super().__init__(quantity, Expectation(*columns), design)
        self.differences = True

    def add(self, groups: Integers, values: Any, base: Any = None) -> None:
        here, there = self._below(values), self._below(base)
        self.counts += np.bincount(groups, minlength=len(self.counts))
        self._count(0, 0, groups, 2 * (((here > 0.5) != (there > 0.5)) - self._share))
        self.rounding += 2 * sum(np.minimum(side, 1 - side).sum() for side in (here, there))

    def _below(self, bounds: Any) -> Floats:
        """0 or 1, but for rounding."""
        low, high = (ndtr((bounds[end] - self._mean) / self._deviation) for end in ("low", "high"))
        return np.clip((self._level - low) / np.maximum(high - low, 1e-15), 0, 1)

    def comparisons(self, chance: float) -> list[Comparison]:
        off, _, margin, error = (np.ravel(part)[0] / 2 for part in self._outcome(chance))
        visible = (margin + ndtri(POWER) * error) / max(self._share, 1e-300)
        measured, room = complex(self._share + off), complex(margin, 1)
        return [Comparison(self.quantity, self._level, self._share, measured, room, float(visible))]


class _Cdf:
    """A distribution function that is quick on millions of values."""

    def __init__(self, law: Independent) -> None:
        try:
            found = Distribution(law.parts)
        except ValueError as refusal:
            raise Unknown(str(refusal)) from refusal
        self._slack = _ROUNDING / found.frequency
        if found.lattice:
            points, above = found.lattice
            self._x = np.stack([points - self._slack / 2, points - self._slack / 4], -1).ravel()
            self._p, error = np.repeat(np.r_[0.0, above], 2)[1:-1], 0.0
        else:
            marks = np.union1d(found.landmarks(), [-self._slack / 4, 0.0])
            self._x, p = refined(marks, lambda x: found.estimate(x)[0], _bent)
            self._p = np.maximum.accumulate(p)
            error = found.estimate(self._x[np.abs(self._x) > self._slack])[1].max()
        tails = [part.tail for part in law.parts if part.tail is not None]
        moved = (self._at(self._x + sum(tails)) - self._p).max() + _QUADRATURE * bool(tails)
        # More noise by a share δ moves no chance by more than δ/e, as it does that of no shot.
        spread = max(part.spread for part in law.parts) / math.e
        self.uncertainty = 2 * _TABLE + error + moved + spread

    def __call__(self, bounds: Any) -> tuple[Floats, Floats]:
        low, high = bounds["low"], bounds["high"]
        slack = self._slack * (high < low + self._slack) if np.isfinite(low).any() else 0.0
        return self._at(low - slack), self._at(high + slack)

    def _at(self, x: Floats) -> Floats:
        return np.interp(x, self._x, self._p, 0.0, 1.0)


def _bent(x: Floats, p: Floats) -> Any:
    return (np.abs(p[0] / 2 + p[2] / 2 - p[1]) > _TABLE) | (p[2] - p[0] > 0.02)


class _ChanceTally(Tally):
    """A share I is counted as 2I − 1, which lies within ±1 as the real part of exp(iuY) does."""

    def __init__(self, quantity: str, laws: Sequence[_Cdf], design: Design) -> None:
        levels = _LEVELS[:, None]
        uncertainty = np.full(levels.shape, 2 * np.mean([law.uncertainty for law in laws]))
        expectation = Expectation(levels, 2 * levels - 1, np.ones(levels.shape), uncertainty)
        super().__init__(quantity, expectation, design)
        self._laws = laws

    def add(self, groups: Integers, values: Any, base: Any = None) -> None:
        ends = [law(column) for law, column in zip(self._laws, values.T, strict=True)]
        low, high = np.stack(ends, axis=-1)
        chance = np.maximum(high - low, 1e-15)
        self.counts += np.bincount(groups, minlength=len(self.counts)) * values.shape[1]
        for k, level in enumerate(_LEVELS):
            self._count(0, k, groups, 2 * (np.clip((level - low) / chance, 0, 1) - level))

    def comparisons(self, chance: float) -> list[Comparison]:
        deviation, _, margin, error = self._outcome(chance)
        smaller = np.minimum(_LEVELS, 1 - _LEVELS)
        visible = (margin[0] + ndtri(POWER) * error[0]) / 2 / smaller
        sensitivity = float(visible[smaller > _BULK].max())
        return [
            Comparison(self.quantity, p, p, complex(p + off / 2), complex(room / 2, 1), sensitivity)
            for p, off, room in zip(_LEVELS.tolist(), deviation[0], margin[0], strict=True)
        ]
