"""The laws that `Marginal` can give a field, each with its values at normal scores."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from dfield._arguments import frozen
from dfield._arrays import Floats
from dfield._model.places import reals
from dfield.measures._normal_scores import FARTHEST, scores
from dfield.transforms._laws import no_density
from dfield.transforms._table import TOLERANCE, Table, refined

_MAX_ATOMS = 2**20
#: A large sample keeps one of its single values in each such stretch of normal scores.
_THINNING = 2e-4


@dataclass(frozen=True, eq=False)
class Target(ABC):
    """It is also the `Probabilities` of the transformed field."""

    #: What the user gave, cleaned.
    source: Any

    @cached_property
    def table(self) -> Table:
        return self._tabulated()

    @abstractmethod
    def _tabulated(self) -> Table: ...

    @abstractmethod
    def quantile(self, p: Floats) -> Floats: ...

    @abstractmethod
    def moments(self) -> tuple[float, float]:
        """The mean and the variance, which need not be finite."""


def target(given: Any) -> Target:
    """The target for what a user gave."""
    if hasattr(given, "ppf"):
        law = frozen("the distribution of Marginal", given)
        return _Discrete(law) if hasattr(law.dist, "pmf") else _Continuous(law)
    if not np.ndim(given):
        raise TypeError(
            "Marginal needs a frozen SciPy distribution, such as scipy.stats.gamma(2.0), or an "
            f"array that holds a sample; got {given!r:.80}"
        )
    sample = np.sort(reals("the sample of Marginal", given), axis=None)
    if np.ma.is_masked(given) or sample.size < 2:
        raise ValueError("the sample of Marginal needs at least two values, and none masked")
    sample.flags.writeable = False
    return _Sample(sample)


class _Continuous(Target):
    def cdf(self, x: Floats) -> Floats:
        return self.source.cdf(x)

    def below(self, x: Floats) -> Floats:
        return self.source.cdf(x)

    def pdf(self, x: Floats) -> Floats:
        return self.source.pdf(x)

    def quantile(self, p: Floats) -> Floats:
        return self.source.ppf(p)

    def moments(self) -> tuple[float, float]:
        return float(self.source.mean()), float(self.source.var())

    def _tabulated(self) -> Table:
        def rough(z: Floats, y: Floats) -> Any:
            slack = TOLERANCE * (y[2] - y[0]) / (z[2] - z[0]) + 1e-14 * np.abs(y[1]) + 1e-300
            # Far out, a quantile that SciPy finds from the cdf is mostly rounding.
            finest = np.maximum(TOLERANCE, 1e-15 * np.exp(z[1] ** 2 / 2).clip(max=2e12))
            return (np.abs(y[0] / 2 + y[2] / 2 - y[1]) > slack) & (z[2] - z[0] > finest)

        start = np.linspace(-FARTHEST, FARTHEST, 165)
        z, y = refined(start, self._at_scores, rough)
        z, y = z[np.isfinite(y)], y[np.isfinite(y)]
        if not (z.size and z[0] < -4.7 and z[-1] > 4.7):
            raise ValueError(
                f"SciPy gives no finite quantiles of this {self.source.dist.name} for the tails of "
                "1e-6, which Marginal needs; give a sample of it instead"
            )
        middle = np.searchsorted(z, 0.0)
        lower = np.minimum.accumulate(y[middle::-1])[:0:-1]
        return Table(z, np.r_[lower, np.maximum.accumulate(y[middle:])])

    def _at_scores(self, z: Floats) -> Floats:
        """NaN where SciPy fails."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                y, tail = np.empty(len(z)), special.ndtr(-np.abs(z))
                y[z <= 0], y[z > 0] = self.source.ppf(tail[z <= 0]), self.source.isf(tail[z > 0])
                return y
        except (ValueError, RuntimeError, OverflowError):
            if len(z) == 1:
                return np.full(1, math.nan)
            return np.concatenate([self._at_scores(half) for half in np.array_split(z, 2)])


class _Discrete(_Continuous):
    def below(self, x: Floats) -> Floats:
        return self.source.cdf(x) - self.source.pmf(x)

    def pdf(self, x: Floats) -> Floats:
        raise no_density("a discrete distribution")

    def _tabulated(self) -> Table:
        values, masses, under, over = self._atoms()
        values, masses = values[masses > 0], masses[masses > 0]
        below, above = under + np.cumsum(masses), over + np.cumsum(masses[::-1])[::-1]
        jumps = np.maximum.accumulate(scores(below[:-1], above[1:]))
        return Table(np.r_[-FARTHEST, np.repeat(jumps, 2), FARTHEST], np.repeat(values, 2))

    def _atoms(self) -> tuple[Floats, Floats, float, float]:
        """Values, their probabilities, and the probability that is left on either side."""
        law, family = self.source, self.source.dist
        if hasattr(family, "xk"):
            return family.xk + float(law.support()[0] - family.xk[0]), family.pk, 0.0, 0.0
        middle, half = float(law.median()), 64
        while True:
            masses = law.pmf(values := middle + np.arange(-half, half + 1.0))
            under, over = float(law.cdf(values[0] - 1)), float(law.sf(values[-1]))
            if max(masses[0], masses[-1]) < 1e-17 and under + over < 1e-12:
                return values, masses, 0.0, 0.0
            if 2 * half >= _MAX_ATOMS:
                break
            half *= 2
        if under + over > 1e-6:
            raise ValueError(
                f"this {family.name} spreads over more than {_MAX_ATOMS:,} values; give Marginal "
                "a continuous distribution, or a sample"
            )
        return values, masses, under, over


class _Sample(Target):
    """A repeated value keeps its share exactly. Between single ones, normal scores are linear."""

    def cdf(self, x: Floats) -> Floats:
        mirrored = Table(-self.table.y[::-1], -self.table.x[::-1])
        return self._within(x >= self.source[0], x >= self.source[-1], -mirrored(-x))

    def below(self, x: Floats) -> Floats:
        return self._within(x > self.source[0], x > self.source[-1], self.table.inverse()(x))

    def pdf(self, x: Floats) -> Floats:
        raise no_density("a sample")

    def quantile(self, p: Floats) -> Floats:
        return self.table(scores(p, 1 - p))

    def moments(self) -> tuple[float, float]:
        z = np.union1d(self.table.x, np.linspace(-FARTHEST, FARTHEST, 2**15))
        values, shares = self.table(z[1:] / 2 + z[:-1] / 2), np.diff(special.ndtr(z))
        return float(shares @ values), float(shares @ (values - shares @ values) ** 2)

    @staticmethod
    def _within(begun: Any, ended: Any, z: Floats) -> Floats:
        return np.where(ended, 1.0, begun * special.ndtr(z))

    def _tabulated(self) -> Table:
        values, counts = np.unique(self.source, return_counts=True)
        last, single = np.cumsum(counts), counts == 1
        ranks = np.array([last - counts + single / 2, last - single / 2])
        z = scores(ranks / last[-1], (last[-1] - ranks) / last[-1])
        bins = np.floor(z[0] / _THINNING)
        kept = ~single | np.r_[True, (np.diff(bins) > 0) | ~single[:-1]] | np.r_[~single[1:], True]
        z, values = z.T[kept].ravel(), np.repeat(values[kept], 2)
        return Table(np.r_[-FARTHEST, z, FARTHEST], np.r_[values[0], values, values[-1]])
