"""A stationary kernel on periodic axes, for points whose kernels meet round the back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dfield._model.arrays import Coordinates, Floats
from dfield._model.sections import Sections
from dfield.kernels._base import Kernel, Names
from dfield.kernels._wrapped import Wrapped


def wrap(sections: Sections, periods: Mapping[str, float], reach: float) -> Sections:
    """`sections`, whose first point is 0, wrapped onto one period wherever they span more."""
    low, high = sections.cut(reach)
    windows = {
        name: (-(low[0, axis] + high[0, axis] + periods[name]) / 2, periods[name])
        for axis, name in enumerate(sections.space)
        if name in periods and high[:, axis].max() - low[:, axis].min() > periods[name]
    }
    if not windows:
        return sections
    wrapped = Wrapped.of(sections.kernel, sections.space, windows)
    return Sections.at(_OnePeriod(wrapped), sections.space, sections.t)


@dataclass(frozen=True)
class _OnePeriod(Kernel):
    """Every point's kernel on the period of x around 0."""

    wrapped: Wrapped

    def values(self, t: Coordinates, x: Coordinates) -> Any:
        return self.wrapped.repeated({name: t[name] - x[name] for name in x})

    def bounds(self, t: Coordinates, space: Names) -> tuple[Floats, Floats]:
        periodic = self.wrapped.windows
        return self.wrapped.bounds({n: 0 * v if n in periodic else v for n, v in t.items()}, space)

    def scales(self, space: Names) -> Floats:
        return self.wrapped.scales(space)
