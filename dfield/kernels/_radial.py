"""Kernels that depend on the distance r alone, measured in units of their size."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from dfield._model.arrays import Coordinates, Floats
from dfield._model.sizes import Size, checked_size, per_axis
from dfield._model.validation import real, settle
from dfield.kernels._base import Holder, Names, StationaryKernel
from dfield.kernels._frame import Angle, Frame, checked_angle, turned_axes


class RadialKernel(StationaryKernel):
    """A subclass names the field that holds its size and gives its `shape`."""

    size_field: ClassVar[str]
    #: Whether the kernel is 0 past r = 1.
    compact: ClassVar[bool] = False
    #: The largest |d shape/dr|.
    slope: ClassVar[float | None] = None
    amplitude: float
    angle: Angle

    def __post_init__(self) -> None:
        size = checked_size(self.size_field, getattr(self, self.size_field))
        amplitude, angle = real("amplitude", self.amplitude), checked_angle(self.angle)
        settle(self, **{self.size_field: size}, amplitude=amplitude, angle=angle)

    @abstractmethod
    def shape(self, squared: Floats) -> Floats:
        """g/amplitude as a function of r²."""

    def frame(self, space: Names) -> Frame:
        sizes = per_axis(self.size_field, getattr(self, self.size_field), space)
        return Frame.of(sizes, self.angle, space)

    def roles(self, space: Names) -> dict[str, str]:
        return turned_axes(self.angle, space)

    def profile(self, lag: Coordinates) -> Any:
        squared: Any = sum(u * u for u in self.frame(tuple(lag)).own(lag))
        values = self.shape(squared)
        return values if self.amplitude == 1 else self.amplitude * values

    def scales(self, space: Names) -> Floats:
        return self.frame(space).ellipsoid()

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
        return abs(self.amplitude) * self.slope / float(self.frame(space).sizes.min()), 1.0


@dataclass(frozen=True)
class Epanechnikov(RadialKernel):
    """amplitude·(1 − r²/radius²) within the radius."""

    radius: Size
    amplitude: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    size_field = "radius"
    compact = True
    gentle = True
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
        # Cell centres often lie on the rim, and rounding must not decide on which side.
        return np.where(squared <= 1 + 1e-10, 1.0, 0.0)


@dataclass(frozen=True)
class Exponential(RadialKernel):
    """amplitude·exp(−r/length)."""

    length: Size
    amplitude: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    size_field = "length"
    gentle = True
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
    gentle = True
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
