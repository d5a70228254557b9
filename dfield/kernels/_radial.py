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
from dfield._compile import compiled
from dfield._random.elementary import exp
from dfield.kernels._base import Holder
from dfield.kernels._frame import Angle, FramedKernel
from dfield.kernels._lines import Lines
from dfield.kernels._matern import matern_correlation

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

    _value_times = (6.0, 1.0)
    compact: ClassVar[bool] = False
    slope: ClassVar[float | None] = None

    @abstractmethod
    def shape(self, squared: Floats) -> Floats:
        """g/amplitude as a function of r², for an array."""

    def profile(self, lag: Coordinates) -> Any:
        squared: Any = sum(u * u for u in self.frame(tuple(lag)).own(lag))
        values, amplitude = self.shape(squared), getattr(self, "amplitude", 1)
        if self.compact and self._custom:
            values = np.where(squared <= _RIM, values, 0.0)
        return values if amplitude == 1 else amplitude * values

    def extent(self, space: Names) -> tuple[Floats, Floats]:
        half = self._methods.scales(space) * (1.0 if self.compact else math.inf)
        return -half, half

    @property
    def _ellipsoidal(self) -> bool:
        return self.compact and type(self).profile is RadialKernel.profile

    def _radius(self, lag: Coordinates) -> Any:
        return (
            None if self._custom else np.sqrt(sum(u * u for u in self.frame(tuple(lag)).own(lag)))
        )

    def meets(self, space: Names, low: Sequence[Floats], high: Sequence[Floats]) -> Any:
        frame = self.frame(space)
        if frame.turned or not self._ellipsoidal:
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
    """A parabolic bump, amplitude·(1 − r²/radius²) within the radius and 0 outside.

    Here r is the length of the lag t − x. Values more than two radii apart are independent.

    Parameters
    ----------
    radius : float or mapping of str to float
        Where the kernel ends, in the axes' units: one number, or one for each axis by name.
    amplitude : float, default 1
        The value at lag 0.
    angle : float or (float, float, float), optional
        Degrees by which the kernel's own axes are turned, from x towards y. Three angles turn
        them about z, y and x.

    Examples
    --------
    >>> theory = Model(kernels.Epanechnikov(3.0), measures.Gaussian()).theory("x")
    >>> theory.covariance([0.0, 3.0, 6.0]).round(4).tolist()
    [3.2, 1.1, 0.0]
    """

    radius: Size
    amplitude: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    size_field = "radius"
    compact = True
    _single_bump = True
    slope = 2.0

    def shape(self, squared: Floats) -> Floats:
        return np.maximum(1 - squared, 0.0)

    def _on_lines(self, space: Names, lines: Lines) -> Floats:
        return _parabola(self.frame(space).squares_on(lines), self.amplitude)

    def _overlaps(self, lag: Coordinates) -> tuple[Any, Any]:
        distance, weight = self._distance_and_weight(lag)
        d, a = len(lag), np.minimum(distance / 2, 1.0)
        square = weight * 8 * _ball_volume(d) / ((d + 2) * (d + 4))
        # Slices across the lag leave integrals of powers of 1 − w², from w = a to 1.
        power, q = (d + 3) / 2, a * a
        shared, lost = _lens(power, q)
        rest = 2 * a * (1 - q) ** power / special.beta(0.5, power) - (d + 4) * q * shared
        return square * np.maximum(shared + rest, 0.0), square * np.maximum(lost - rest, 0.0)


@dataclass(frozen=True)
class Ball(RadialKernel):
    """The constant amplitude within the radius, its rim included, and 0 outside.

    X(t) is amplitude·Λ of the ball around t, so it has the measure's own kind of law.

    Parameters
    ----------
    radius : float or mapping of str to float
        Where the kernel ends, in the axes' units: one number, or one for each axis by name.
    amplitude : float, default 1
        The value at lag 0.
    angle : float or (float, float, float), optional
        Degrees by which the kernel's own axes are turned, from x towards y. Three angles turn
        them about z, y and x.

    Examples
    --------
    >>> discs = Model(kernels.Ball(1.0), measures.Poisson(2.0))
    >>> round(discs.theory(["y", "x"]).variance() / math.pi, 4)
    2.0
    """

    radius: Size
    amplitude: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    size_field = "radius"
    compact = True

    def shape(self, squared: Floats) -> Floats:
        return np.where(squared <= _RIM, 1.0, 0.0)

    def _on_lines(self, space: Names, lines: Lines) -> Floats:
        return _plateau(self.frame(space).squares_on(lines), self.amplitude)

    def _overlaps(self, lag: Coordinates) -> tuple[Any, Any]:
        distance, weight = self._distance_and_weight(lag)
        shared, lost = _lens((len(lag) + 1) / 2, np.minimum(distance / 2, 1.0) ** 2)
        square = weight * _ball_volume(len(lag))
        return square * shared, square * lost


@dataclass(frozen=True)
class Exponential(RadialKernel):
    """A peak without an end, amplitude·exp(−r/length).

    Here r is the length of the lag t − x. On d axes the covariance is Matérn's with ν = d/2 + 1;
    for an exponential covariance, use `Matern(0.5, length)`.

    Parameters
    ----------
    length : float or mapping of str to float
        The distance over which it falls by a factor e, in the axes' units: one number, or one for
        each axis by name.
    amplitude : float, default 1
        The value at lag 0.
    angle : float or (float, float, float), optional
        Degrees by which the kernel's own axes are turned, from x towards y. Three angles turn
        them about z, y and x.

    Examples
    --------
    >>> theory = Model(kernels.Exponential(1.0), measures.Gaussian()).theory("x")
    >>> round(theory.covariance(1.0), 4)  # (1 + lag)·exp(−lag)
    0.7358
    """

    length: Size
    amplitude: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    size_field = "length"
    _single_bump = True
    slope = 1.0

    def shape(self, squared: Floats) -> Floats:
        return np.exp(-np.sqrt(squared))

    def _on_lines(self, space: Names, lines: Lines) -> Floats:
        return _peak(self.frame(space).squares_on(lines), self.amplitude)

    def _overlaps(self, lag: Coordinates) -> tuple[Any, Any]:
        distance, weight = self._distance_and_weight(lag)
        d = len(lag)
        shared, lost = matern_correlation(d / 2 + 1, distance)
        square = weight * _ball_volume(d) * math.factorial(d) / 2**d
        return square * shared, square * lost


@dataclass(frozen=True)
class Gaussian(RadialKernel):
    """A smooth bell, amplitude·exp(−r²/2σ²).

    Here r is the length of the lag t − x. The field's correlation at distance h is exp(−h²/4σ²).

    Parameters
    ----------
    sigma : float or mapping of str to float
        The standard deviation σ, in the axes' units: one number, or one for each axis by name.
    amplitude : float, default 1
        The value at lag 0.
    angle : float or (float, float, float), optional
        Degrees by which the kernel's own axes are turned, from x towards y. Three angles turn
        them about z, y and x.

    Examples
    --------
    >>> layers = kernels.Gaussian({"y": 1.0, "x": 5.0}, angle=90)
    >>> theory = Model(layers, measures.Gaussian()).theory(["y", "x"])
    >>> round(theory.covariance({"y": 10.0}) / theory.variance(), 4)
    0.3679
    """

    sigma: Size
    amplitude: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    size_field = "sigma"
    _single_bump = True
    slope = math.exp(-0.5)

    def shape(self, squared: Floats) -> Floats:
        return np.exp(-0.5 * squared)

    def _on_lines(self, space: Names, lines: Lines) -> Floats:
        return _bell(self.frame(space).squares_on(lines), self.amplitude)

    def _overlaps(self, lag: Coordinates) -> tuple[Any, Any]:
        distance, weight = self._distance_and_weight(lag)
        square, exponent = weight * math.pi ** (len(lag) / 2), -(np.minimum(distance, 99) ** 2) / 4
        return square * np.exp(exponent), -square * np.expm1(exponent)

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


# Each is amplitude·shape(r²), written over r².


@compiled
def _parabola(squared: Floats, amplitude: float) -> Floats:
    for i in range(squared.size):
        squared[i] = amplitude * max(1.0 - squared[i], 0.0)
    return squared


@compiled
def _plateau(squared: Floats, amplitude: float) -> Floats:
    for i in range(squared.size):
        squared[i] = amplitude if squared[i] <= _RIM else 0.0
    return squared


@compiled
def _peak(squared: Floats, amplitude: float) -> Floats:
    for i in range(squared.size):
        squared[i] = amplitude * exp(-math.sqrt(squared[i]))
    return squared


@compiled
def _bell(squared: Floats, amplitude: float) -> Floats:
    for i in range(squared.size):
        squared[i] = amplitude * exp(-0.5 * squared[i])
    return squared


def _ball_volume(dimensions: int) -> float:
    return math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)


def _lens(power: float, q: Any) -> tuple[Any, Any]:
    """The shares of ∫ (1 − w²)^(power − 1) over [0, 1] that lie above and below w = √q."""
    below = special.betainc(0.5, power, q)
    return 1 - below, below
