"""A stationary kernel on periodic axes, for points whose kernels meet round the back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._model.arrays import Coordinates, Floats
from dfield._model.sections import Sections
from dfield.kernels._base import Kernel, Names


def wrap(sections: Sections, periods: Mapping[str, float], reach: float) -> Sections:
    """`sections`, whose first point is 0, restricted to one period wherever they span more."""
    low, high = sections.cut(reach)
    windows = {
        axis: ((low[0, axis] + high[0, axis] - periods[name]) / 2, periods[name])
        for axis, name in enumerate(sections.space)
        if name in periods and high[:, axis].max() - low[:, axis].min() > periods[name]
    }
    if not windows:
        return sections
    return Sections.at(_Wrapped(sections.take([0]), windows), sections.space, sections.t)


@dataclass(frozen=True)
class _Wrapped(Kernel):
    at_zero: Sections
    #: By axis number, where the period starts and its length.
    windows: Mapping[int, tuple[float, float]]

    def values(self, t: Coordinates, x: Coordinates) -> Any:
        offsets = [x[name] - t[name] for name in x]
        for axis, (start, period) in self.windows.items():
            offsets[axis] = start + np.mod(offsets[axis] - start, period)
        return self.at_zero.values(0, offsets, poles=True)

    def bounds(self, t: Coordinates, space: Names) -> tuple[Floats, Floats]:
        low, high = self.at_zero.kernel.bounds(t, space)
        for axis, (start, period) in self.windows.items():
            low[:, axis], high[:, axis] = start, start + period
        return low, high

    def scales(self, space: Names) -> Floats:
        return self.at_zero.kernel.scales(space)
