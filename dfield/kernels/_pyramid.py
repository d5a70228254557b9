"""The product of tent functions."""

import functools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dfield._arguments import Size
from dfield._arrays import Coordinates, Floats, Names
from dfield._compile import compiled
from dfield.kernels._base import Holder
from dfield.kernels._frame import Angle, FramedKernel
from dfield.kernels._lines import Lines, outer_product


@dataclass(frozen=True)
class Pyramid(FramedKernel):
    """A product of tents, amplitude·Π(1 − |u_i|/radius) where every |u_i| is within the radius.

    Here u_i is the lag t − x on axis i. Outside that box the kernel is 0.

    Parameters
    ----------
    radius : float or mapping of str to float
        Half the width of the base, in the axes' units: one number, or one for each axis by name.
    amplitude : float, default 1
        The value at lag 0.
    angle : float or (float, float, float), optional
        Degrees by which the kernel's own axes are turned, from x towards y. Three angles turn
        them about z, y and x.

    Examples
    --------
    >>> theory = Model(kernels.Pyramid(3.0), measures.Gaussian()).theory("x")
    >>> theory.covariance([0.0, 3.0, 6.0]).round(4).tolist()
    [2.0, 0.5, 0.0]
    """

    radius: Size
    amplitude: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    _value_times = (6.0, 0.7)
    _single_bump = True
    size_field = "radius"

    def profile(self, lag: Coordinates) -> Any:
        return math.prod(map(_tent, self.frame(tuple(lag)).own(lag)), start=self.amplitude)

    def _on_lines(self, space: Names, lines: Lines) -> Floats:
        frame = self.frame(space)
        if frame.turned:
            lags = (u.reshape(-1) for u in frame.own_on(lines))
            return functools.reduce(_times_tent, lags, np.full(1, self.amplitude))
        first, *others = map(_tent, frame.own(dict(zip(space, lines, strict=True))))
        return outer_product([self.amplitude * first, *others])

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

    def _overlaps(self, lag: Coordinates) -> tuple[Any, Any]:
        frame = self.frame(tuple(lag))
        shared, lost = self.amplitude**2 * (2 / 3 * frame.sizes).prod(), 0.0
        for u in frame.own(lag):  # two tents overlap in a cubic B-spline
            r = np.minimum(np.abs(u), 2.0)
            near, far = 0.75 * r * r * (2 - r), (2 - r) ** 3 / 4
            lost = lost + shared * np.where(r < 1, near, 1 - far)
            shared = shared * np.where(r < 1, 1 - near, far)
        return shared, lost

    def holder_constants(self, space: Names) -> Holder:
        return abs(self.amplitude) * math.hypot(*(1 / self.frame(space).sizes)), 1.0


def _tent(u: Any) -> Any:
    return np.maximum(1 - np.abs(u), 0.0)


@compiled
def _times_tent(factor: Floats, u: Floats) -> Floats:
    """factor·tent(u), written over u. One factor may stand for all."""
    for i in range(u.size):
        u[i] = factor[i if factor.size > 1 else 0] * max(1.0 - abs(u[i]), 0.0)
    return u


def _under_right_half(a: Floats, b: Floats) -> Floats:
    a, b = np.clip(a, 0, 1), np.clip(b, 0, 1)
    return (b - a) * (1 - (a + b) / 2)
