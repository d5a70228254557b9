"""How a term's marginal law changes with t, where that has a closed form."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arrays import Coordinates
from dfield._model.integrals import Integrals
from dfield._model.moments import Moments

#: The mean and the variance at positions that are worked out only if they are needed.
Spread = Callable[[Callable[[], Coordinates]], tuple[Any, Any]]


@dataclass(frozen=True)
class Level:
    """The same mean and variance everywhere. In its subclasses, these are factors."""

    mean: float
    variance: float

    def __call__(self, t: Callable[[], Coordinates]) -> tuple[Any, Any]:
        return self.mean, self.variance


@dataclass(frozen=True)
class _Sheet(Level):
    def __call__(self, t: Callable[[], Coordinates]) -> tuple[Any, Any]:
        volume = math.prod(t().values())
        return self.mean * volume, self.variance * np.abs(volume)


@dataclass(frozen=True)
class _SelfSimilar(Level):
    hurst: float

    def __call__(self, t: Callable[[], Coordinates]) -> tuple[Any, Any]:
        return self.mean, self.variance * sum(line**2 for line in t().values()) ** self.hurst


@dataclass(frozen=True)
class _Stretched(Level):
    warping: Any

    def __call__(self, t: Callable[[], Coordinates]) -> tuple[Any, Any]:
        gain = np.sqrt(math.prod(self.warping.at(t()).factors)) if self.mean else 0.0
        return self.mean * gain, self.variance


def steady(moments: Moments) -> Moments | None:
    """Those of a stationary field with the same marginal law at every point, if there is one."""
    if moments.stationary:
        return moments
    warping = _warping(moments.integrals)
    if warping is None or not all(one.meaning.angular for one in warping.varying):
        return None
    fixed = warping.given([0.0] * len(warping.varying))
    return Moments(Integrals(fixed, moments.integrals.measure, moments.integrals.domain))


def spread_of(factor: float, moments: Moments) -> Spread | None:
    """For a multiple of a term that is not `steady`, and has a variance."""
    own = moments.integrals
    if not own.measure.homogeneous:
        return None
    drifts, ones = bool(own.measure.unit_mean()), dict.fromkeys(own.domain.names, 1.0)

    def at_ones(moments: Moments) -> tuple[float, float]:
        return factor * moments.mean(ones) if drifts else 0.0, factor**2 * moments.variance(ones)

    if warping := _warping(own):
        plain = Moments(Integrals(warping.kernel, own.measure, own.domain))
        return _Stretched(*at_ones(plain), warping)
    if own.kernel._cumulative:
        return _Sheet(*at_ones(moments))
    if (pinned := own.kernel._pinned(own.space)) and not drifts:
        hurst = pinned[1] + len(ones) / 2
        return _SelfSimilar(0.0, at_ones(moments)[1] / len(ones) ** hurst, hurst)
    return None


def _warping(integrals: Integrals) -> Any:
    return integrals.kernel._warping(integrals.space) if integrals.measure.homogeneous else None
