"""Kernels that depend on the distance r alone, measured in units of their size."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from dfield._arguments import Size
from dfield._arrays import Coordinates, Floats, Names
from dfield.kernels._base import Holder
from dfield.kernels._frame import Angle, FramedKernel

#: Cell centres often lie on the rim, and rounding must not decide on which side.
_RIM = 1 + 1e-10


class RadialKernel(FramedKernel):
    """The base of moving averages that depend on the distance alone: amplitude·shape(r²).

    Only `shape` is required. The attributes `amplitude` and `angle` are used if there are any.
    See `Kernel` for how a subclass is recorded.

    Attributes
    ----------
    size_field : str, optional
        The name of the attribute that holds the kernel's size: a number, or a mapping by axis
        name. The distance r is counted in that size; by default in the axes' own units.
    compact : bool
        Whether the kernel is 0 past r = 1. By default it is endless.
    slope : float, optional
        The largest |d shape/dr|, which adds an error bound.

    Examples
    --------
    >>> @dataclass(frozen=True)
    ... class Cone(kernels.RadialKernel):
    ...     radius: float
    ...
    ...     size_field = "radius"
    ...     compact = True
    ...
    ...     def shape(self, squared):
    ...         return 1 - np.sqrt(squared)
    >>> round(Model(Cone(3.0), measures.Gaussian()).theory("x").variance(), 4)
    2.0
    """

    compact: ClassVar[bool] = False
    slope: ClassVar[float | None] = None

    @abstractmethod
    def shape(self, squared: Floats) -> Floats:
        """g/amplitude as a function of r², for an array."""

    def profile(self, lag: Coordinates) -> Any:
        squared: Any = sum(u * u for u in self.frame(tuple(lag)).own(lag))
        values, amplitude = self.shape(squared), getattr(self, "amplitude", 1)
        if self.compact and self.custom:
            values = np.where(squared <= _RIM, values, 0.0)
        return values if amplitude == 1 else amplitude * values

    def extent(self, space: Names) -> tuple[Floats, Floats]:
        half = self.scales(space) * (1.0 if self.compact else math.inf)
        return -half, half

    def meets(self, space: Names, low: Sequence[Floats], high: Sequence[Floats]) -> Any:
        frame = self.frame(space)
        if frame.turned or not self.compact:
            return True
        nearest = {n: np.clip(0.0, a, b) for n, a, b in zip(space, low, high, strict=True)}
        return sum(u * u for u in frame.own(nearest)) < 1

    def holder_constants(self, space: Names) -> Holder | None:
        if self.slope is None:
            return None
        steepest = abs(getattr(self, "amplitude", 1)) * self.slope
        return steepest / float(self.frame(space).sizes.min()), 1.0


@dataclass(frozen=True)
class Epanechnikov(RadialKernel):
    """amplitude·(1 − r²/radius²) within the radius."""

    radius: Size
    amplitude: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    size_field = "radius"
    compact = True
    single_bump = True
    slope = 2.0

    def shape(self, squared: Floats) -> Floats:
        return np.maximum(1 - squared, 0.0)


@dataclass(frozen=True)
class Ball(RadialKernel):
    """amplitude within the radius, its rim included."""

    radius: Size
    amplitude: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    size_field = "radius"
    compact = True

    def shape(self, squared: Floats) -> Floats:
        return np.where(squared <= _RIM, 1.0, 0.0)


@dataclass(frozen=True)
class Exponential(RadialKernel):
    """amplitude·exp(−r/length)."""

    length: Size
    amplitude: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    size_field = "length"
    single_bump = True
    slope = 1.0

    def shape(self, squared: Floats) -> Floats:
        return np.exp(-np.sqrt(squared))


@dataclass(frozen=True)
class Gaussian(RadialKernel):
    """amplitude·exp(−r²/2σ²)."""

    sigma: Size
    amplitude: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    size_field = "sigma"
    single_bump = True
    slope = math.exp(-0.5)

    def shape(self, squared: Floats) -> Floats:
        return np.exp(-0.5 * squared)

    def averages(self, space: Names, low: Sequence[Floats], high: Sequence[Floats]) -> Any:
        frame = self.frame(space)
        if frame.turned:
            return None
        mean = self.amplitude
        for a, b, sigma in zip(low, high, frame.sizes, strict=True):
            # Mirrored into the left tail, where the distribution function keeps its digits.
            left, right = np.minimum(a, -b) / sigma, np.minimum(b, -a) / sigma
            mass = math.sqrt(2 * math.pi) * (special.ndtr(right) - special.ndtr(left))
            mean = mean * (mass / (right - left))
        return mean
