"""The marginal laws and the moments of the rising transforms."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arrays import Floats
from dfield._model.noises import Noise
from dfield._model.places import Point
from dfield._model.random_variable import Probabilities, RandomVariable, Transformed


class Exponentiated(Transformed):
    """exp(X). It has moments where each noise of X is Gaussian, or stable with β = −1."""

    def mean(self, at: Point) -> float:
        return self._exp(self._cumulants(at)[0])

    def variance(self, at: Point) -> float:
        first, second = self._cumulants(at)
        return self._exp(second) * -math.expm1(2 * first - second)

    def distribution(self, at: Point) -> Probabilities:
        return _OfPositive(self.inner[0].distribution(at), np.exp, np.log, np.reciprocal, False)

    def exponent(self, at: Point) -> RandomVariable:
        return self.inner[0] if self.inner[0].gaussian(at) else super().exponent(at)

    def _cumulants(self, at: Point) -> Floats:
        """ln E exp(qX) for q = 1 and 2."""
        inner, q = self.inner[0], np.array([1.0, 2.0])
        if inner.transformed:
            raise self.unknown("mean or variance")
        return sum(
            (self._of(noise, q, at) for noise in inner.noises.values()), q * inner.offset(at)
        )

    def _of(self, noise: Noise, q: Floats, at: Point) -> Floats:
        if noise.gaussian(at):
            return q * noise.mean(at) + q**2 / 2 * noise.variance(at)
        if (law := noise.stable_parameters(at)) is None:
            raise self.unknown("mean or variance")
        if law.beta > -1 + 1e-12 and law.scale:
            raise ValueError(
                "transforms.Exp has no mean or variance here: a stable field has a heavy upper "
                f"tail unless its beta is −1, and this one's is {law.beta:.6g}"
            )
        if law.alpha == 1:
            return q * law.location + 2 / math.pi * law.scale * q * np.log(q)
        return q * law.location - (q * law.scale) ** law.alpha / math.cos(math.pi * law.alpha / 2)

    @staticmethod
    def _exp(logarithm: float) -> float:
        if logarithm > 709:
            raise ValueError(f"a moment of transforms.Exp is exp({logarithm:.4g}), beyond float64")
        return math.exp(logarithm)


@dataclass(frozen=True, eq=False)
class Rectified(Transformed):
    """max(X, 0)^power. Its moments are known for a Gaussian X."""

    power: float

    def mean(self, at: Point) -> float:
        return self._expected("mean", lambda y: y, at)

    def variance(self, at: Point) -> float:
        mean = self._expected("variance", lambda y: y, at)
        return self._expected("variance", lambda y: (y - mean) ** 2, at)

    def distribution(self, at: Point) -> Probabilities:
        p = self.power
        return _OfPositive(
            self.inner[0].distribution(at),
            lambda x: np.maximum(x, 0.0) ** p,
            lambda y: y ** (1 / p),
            lambda y: y ** (1 / p - 1) / p,
            True,
        )

    def _expected(self, name: str, function: Callable[[float], float], at: Point) -> float:
        from scipy.integrate import quad  # slow to import, and no worker needs it

        if not (inner := self.inner[0]).gaussian(at):
            raise self.unknown(name)
        mean, deviation = inner.mean(at), math.sqrt(inner.variance(at))

        def weighted(z: float) -> float:
            return function(max(mean + deviation * z, 0.0) ** self.power) * math.exp(-z * z / 2)

        kink = [np.clip(-mean / deviation, -39, 39)] if deviation else []
        total = quad(weighted, -40, 40, points=[-6, 0, 6, *kink], epsabs=0, epsrel=1e-9, limit=200)
        return total[0] / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class _OfPositive:
    """The law of g(X) ≥ 0, where g rises wherever it is above 0."""

    inner: Probabilities
    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    #: The derivative of the inverse.
    slope: Callable[[Floats], Floats]
    #: Whether all X ≤ 0 give 0.
    clipped: bool

    def cdf(self, x: Floats) -> Floats:
        return self._where(x >= 0 if self.clipped else x > 0, x, self.inner.cdf)

    def below(self, x: Floats) -> Floats:
        return self._where(x > 0, x, self.inner.below)

    def pdf(self, x: Floats) -> Floats:
        inside = (x > 0) & (x < math.inf)
        return self._where(inside, x, self.inner.pdf) * self.slope(np.where(inside, x, 1.0))

    def quantile(self, p: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self.forward(self.inner.quantile(p))

    def _where(self, inside: Any, x: Floats, function: Callable[[Floats], Floats]) -> Floats:
        values = np.zeros(len(x))
        values[inside] = function(self.inverse(x[inside]))
        return values


@dataclass(frozen=True, eq=False)
class Classified(Transformed):
    """The number of thresholds below X."""

    thresholds: Floats

    def mean(self, at: Point) -> float:
        shares = self.distribution(at).shares()
        return float(shares @ np.arange(len(shares)))

    def variance(self, at: Point) -> float:
        shares = self.distribution(at).shares()
        classes = np.arange(len(shares))
        return float(shares @ (classes - shares @ classes) ** 2)

    def distribution(self, at: Point) -> "_Counted":
        levels = np.maximum.accumulate(self.inner[0].distribution(at).cdf(self.thresholds))
        return _Counted(np.r_[0.0, levels, 1.0])


@dataclass(frozen=True)
class _Counted:
    #: P(X < k) for k = 0, 1, ….
    levels: Floats

    def shares(self) -> Floats:
        return np.diff(self.levels)

    def cdf(self, x: Floats) -> Floats:
        return self.below(np.floor(x) + 1)

    def below(self, x: Floats) -> Floats:
        return self.levels[np.clip(np.ceil(x), 0, len(self.levels) - 1).astype(np.int64)]

    def pdf(self, x: Floats) -> Floats:
        raise no_density("transforms.Classes")

    def quantile(self, p: Floats) -> Floats:
        return np.searchsorted(self.levels[1:], p - 1e-14).astype(np.float64)


def no_density(what: str) -> ValueError:
    return ValueError(f"{what} has no pdf; differences of its cdf give probabilities")
