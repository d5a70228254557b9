"""The product of tent functions."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dfield._model.arrays import Coordinates, Floats
from dfield._model.sizes import Size, checked_size, per_axis
from dfield._model.validation import real, settle
from dfield.kernels._base import Holder, Names, StationaryKernel
from dfield.kernels._frame import Angle, Frame, checked_angle, turned_axes


@dataclass(frozen=True)
class Pyramid(StationaryKernel):
    """amplitude·Π(1 − |u_i|/radius) where every |u_i| is within the radius."""

    radius: Size
    amplitude: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    gentle = True

    def __post_init__(self) -> None:
        radius, amplitude = checked_size("radius", self.radius), real("amplitude", self.amplitude)
        settle(self, radius=radius, amplitude=amplitude, angle=checked_angle(self.angle))

    def _frame(self, space: Names) -> Frame:
        return Frame.of(per_axis("radius", self.radius, space), self.angle, space)

    def roles(self, space: Names) -> dict[str, str]:
        return turned_axes(self.angle, space)

    def profile(self, lag: Coordinates) -> Any:
        tents = (np.maximum(1 - np.abs(u), 0.0) for u in self._frame(tuple(lag)).own(lag))
        return math.prod(tents, start=self.amplitude)

    def extent(self, space: Names) -> tuple[Floats, Floats]:
        frame = self._frame(space)
        half = np.abs(frame.turn) @ frame.sizes
        return -half, half

    def averages(self, space: Names, low: Sequence[Floats], high: Sequence[Floats]) -> Any:
        frame = self._frame(space)
        if frame.turned:
            return None
        mean = self.amplitude
        for a, b, radius in zip(low, high, frame.sizes, strict=True):
            a, b = a / radius, b / radius
            mean = mean * ((_under_right_half(a, b) + _under_right_half(-b, -a)) / (b - a))
        return mean

    def holder_constants(self, space: Names) -> Holder:
        return abs(self.amplitude) * math.hypot(*(1 / self._frame(space).sizes)), 1.0


def _under_right_half(a: Floats, b: Floats) -> Floats:
    a, b = np.clip(a, 0, 1), np.clip(b, 0, 1)
    return (b - a) * (1 - (a + b) / 2)
