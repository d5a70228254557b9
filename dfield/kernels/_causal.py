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
    """amplitude·exp(−rate·(t − x)) for x ≤ t; the autocorrelation is exp(−rate·|lag|)."""

    rate: float
    amplitude: float = 1.0

    def __post_init__(self) -> None:
        set_fields(
            self, rate=positive("rate", self.rate), amplitude=real("amplitude", self.amplitude)
        )

    def profile(self, lag: Coordinates) -> Any:
        (age,) = lag.values()
        return np.where(age >= 0, self.amplitude * np.exp(-self.rate * np.abs(age)), 0.0)

    def scales(self, space: Names) -> Floats:
        return np.array([1 / self.rate])

    def extent(self, space: Names) -> tuple[Floats, Floats]:
        require_one_axis(self, space)
        return np.zeros(1), np.full(1, math.inf)


@dataclass(frozen=True)
class AmbitCone(StationaryKernel):
    """amplitude·exp(−rate·τ) on the past cone 0 ≤ τ ≤ duration, r ≤ speed·τ.

    τ is the lag on the axis named by `time`, and r the distance on the others. With rate 0 the
    field is a trawl process: Λ of the cone.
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
