"""The product of tent functions."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dfield._arguments import Size
from dfield._arrays import Coordinates, Floats, Names
from dfield.kernels._base import Holder
from dfield.kernels._frame import Angle, FramedKernel


@dataclass(frozen=True)
class Pyramid(FramedKernel):
    """amplitude·Π(1 − |u_i|/radius) where every |u_i| is within the radius."""

    radius: Size
    amplitude: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    single_bump = True
    size_field = "radius"

    def profile(self, lag: Coordinates) -> Any:
        tents = (np.maximum(1 - np.abs(u), 0.0) for u in self.frame(tuple(lag)).own(lag))
        return math.prod(tents, start=self.amplitude)

    def extent(self, space: Names) -> tuple[Floats, Floats]:
        frame = self.frame(space)
        half = np.abs(frame.turn) @ frame.sizes
        return -half, half

    def averages(self, space: Names, low: Sequence[Floats], high: Sequence[Floats]) -> Any:
        frame = self.frame(space)
        if frame.turned:
            return None
        mean = self.amplitude
        for a, b, radius in zip(low, high, frame.sizes, strict=True):
            a, b = a / radius, b / radius
            mean = mean * ((_under_right_half(a, b) + _under_right_half(-b, -a)) / (b - a))
        return mean

    def holder_constants(self, space: Names) -> Holder:
        return abs(self.amplitude) * math.hypot(*(1 / self.frame(space).sizes)), 1.0


def _under_right_half(a: Floats, b: Floats) -> Floats:
    a, b = np.clip(a, 0, 1), np.clip(b, 0, 1)
    return (b - a) * (1 - (a + b) / 2)
