"""Kernels that see only the past."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dfield._arguments import Size, checked_size, choice, per_axis, positive, real, set_fields
from dfield._arrays import Coordinates, Floats, Names
from dfield.kernels._base import StationaryKernel, require_one_axis


@dataclass(frozen=True)
class OrnsteinUhlenbeck(StationaryKernel):
    """A fading memory on one axis, amplitude·exp(−rate·(t − x)) for x ≤ t and 0 for x > t.

    The field is a Markov process, with the correlation exp(−rate·|lag|).

    Parameters
    ----------
    rate : float
        How quickly the past is forgotten, per unit of the axis; above 0.
    amplitude : float, default 1
        The value at lag 0.

    Examples
    --------
    >>> theory = Model(kernels.OrnsteinUhlenbeck(0.5), measures.Gamma(3.0)).theory("t")
    >>> round(theory.mean(), 4), round(theory.covariance(2.0) / theory.variance(), 4)
    (6.0, 0.3679)
    """

    rate: float
    amplitude: float = 1.0

    def __post_init__(self) -> None:
        set_fields(
            self, rate=positive("rate", self.rate), amplitude=real("amplitude", self.amplitude)
        )

    def profile(self, lag: Coordinates) -> Any:
        (age,) = lag.values()
        return np.where(age >= 0, self.amplitude * np.exp(-self.rate * np.abs(age)), 0.0)

    def _overlaps(self, lag: Coordinates) -> tuple[Any, Any]:
        (age,) = lag.values()
        square, exponent = self.amplitude**2 / (2 * self.rate), -self.rate * np.abs(age)
        return square * np.exp(exponent), -square * np.expm1(exponent)

    def scales(self, space: Names) -> Floats:
        return np.array([1 / self.rate])

    def extent(self, space: Names) -> tuple[Floats, Floats]:
        require_one_axis(self, space)
        return np.zeros(1), np.full(1, math.inf)


@dataclass(frozen=True)
class AmbitCone(StationaryKernel):
    """amplitude·exp(−rate·τ) on the past cone 0 ≤ τ ≤ duration, r ≤ speed·τ, and 0 outside.

    τ is the lag on the axis named by `time`, and r the distance on the others. With rate 0 the
    field is a trawl process: Λ of the cone.

    Parameters
    ----------
    speed : float or mapping of str to float
        How far the cone widens in a unit of time: one number, or one for each axis of space.
    duration : float
        How far the cone reaches into the past.
    rate : float, default 0
        How quickly the past fades, per unit of time; at least 0.
    amplitude : float, default 1
        The value at the cone's tip.
    time : str, default "time"
        The name of the axis of time. The field needs at least one other axis.

    Examples
    --------
    >>> trawl = Model(kernels.AmbitCone(speed=2.0, duration=3.0), measures.Poisson(1.0))
    >>> round(trawl.theory(["time", "x"]).mean(), 1)  # the cone's area
    18.0
    """

    speed: Size
    duration: float
    rate: float = 0.0
    amplitude: float = 1.0
    _: KW_ONLY
    time: str = "time"

    def __post_init__(self) -> None:
        set_fields(
            self,
            speed=checked_size("speed", self.speed),
            duration=positive("duration", self.duration),
            rate=real("rate", self.rate, 0),
            amplitude=real("amplitude", self.amplitude),
        )

    def _speeds(self, space: Names) -> dict[str, float]:
        choice("the time axis of AmbitCone", self.time, space)
        others = [name for name in space if name != self.time]
        if not others:
            raise ValueError(
                "AmbitCone needs an axis of space beside time; see kernels.OrnsteinUhlenbeck"
            )
        return dict(zip(others, per_axis("speed", self.speed, others), strict=True))

    def profile(self, lag: Coordinates) -> Any:
        age = lag[self.time]
        travel = sum((lag[name] / speed) ** 2 for name, speed in self._speeds(tuple(lag)).items())
        # Cell centres often lie on the cone's surface, and rounding must not decide on which side.
        alive = (age >= 0) & (age <= self.duration * (1 + 1e-10))
        height = np.where(alive, self.amplitude * np.exp(-self.rate * np.abs(age)), 0.0)
        return np.where(travel <= age * age * (1 + 1e-10), height, 0.0)

    def extent(self, space: Names) -> tuple[Floats, Floats]:
        speeds = self._speeds(space)
        low = np.array([-speeds.get(name, 0.0) for name in space])
        high = np.array([speeds.get(name, 1.0) for name in space])
        return low * self.duration, high * self.duration
