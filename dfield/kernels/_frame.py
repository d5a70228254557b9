"""Sizes along a kernel's own axes, and the rotation that turns those axes."""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from dfield._arguments import checked_size, per_axis, real, set_fields
from dfield._arrays import Coordinates, Floats, Names
from dfield._geometry.roles import in_role_order
from dfield.kernels._base import StationaryKernel
from dfield.kernels._lines import Lines, outer_sum

Angle: TypeAlias = float | tuple[float, float, float] | None


class Frame(NamedTuple):
    """The columns of `turn` are the kernel's own axes, with `sizes` along them."""

    sizes: Floats
    turn: Floats
    turned: bool

    @classmethod
    def of(cls, sizes: Floats, angle: Angle, space: Names, time: str | None) -> "Frame":
        if angle is None:
            return cls(sizes, _identity(len(space)), False)
        turn = _identity(len(space))
        angles = angle if isinstance(angle, tuple) else (angle,)
        needed = 2 if len(angles) == 1 else 3
        if len(space) < needed:
            raise ValueError(f"angle={angle} needs {needed} axes or more, got {', '.join(space)}")
        x, y, *z = [space.index(name) for name in in_role_order(space, time)[:needed]]
        planes = [(x, y), (z[0], x), (y, z[0])] if z else [(x, y)]
        for (a, b), radians in zip(planes, np.radians(angles), strict=True):
            step = np.eye(len(space))
            step[a, a] = step[b, b] = np.cos(radians)
            step[b, a], step[a, b] = np.sin(radians), -np.sin(radians)
            turn = turn @ step
        return cls(sizes, turn, not np.array_equal(turn, _identity(len(space))))

    def own(self, lag: Coordinates) -> list[Any]:
        """The lag along the kernel's own axes, in units of its sizes."""
        lags = list(lag.values())
        if not self.turned:
            return [u / size for u, size in zip(lags, self.sizes, strict=True)]
        return [
            sum(u * share for u, share in zip(lags, column, strict=True) if share) / size
            for column, size in zip(self.turn.T, self.sizes, strict=True)
        ]

    def own_on(self, lines: Lines) -> Iterator[Floats]:
        """`own` on boxes of lags, each axis as a new array (B, Π n)."""
        for column, size in zip(self.turn.T, self.sizes, strict=True):
            lag = outer_sum([line * share for line, share in zip(lines, column, strict=True)])
            yield np.divide(lag, size, out=lag)

    def squares_on(self, lines: Lines) -> Floats:
        """r² on boxes of lags, as a new flat array."""
        if not self.turned:
            scaled = (line / size for line, size in zip(lines, self.sizes, strict=True))
            return outer_sum([np.square(u, out=u) for u in scaled]).reshape(-1)
        squares = (np.square(u, out=u) for u in self.own_on(lines))
        return functools.reduce(operator.iadd, squares).reshape(-1)

    def ellipsoid(self) -> Floats:
        """Half the widths of the box around the unit ball."""
        return np.hypot.reduce(np.abs(self.turn * self.sizes), axis=1)


@functools.cache
def _identity(dimensions: int) -> Floats:
    identity = np.eye(dimensions)
    identity.flags.writeable = False
    return identity


class FramedKernel(StationaryKernel):
    """A kernel with sizes along its own axes, which an `angle` may turn."""

    #: The attribute that holds the size; without one, the size is 1.
    size_field: ClassVar[str | None] = None

    def __post_init__(self) -> None:
        if name := self.size_field:
            set_fields(self, **{name: checked_size(name, getattr(self, name))})
        if hasattr(self, "amplitude"):
            set_fields(self, amplitude=real("amplitude", self.amplitude))
        if hasattr(self, "angle"):
            set_fields(self, angle=_checked_angle(self.angle))

    def frame(self, space: Names) -> Frame:
        name = self.size_field
        sizes = per_axis(name, getattr(self, name), space) if name else np.ones(len(space))
        return Frame.of(sizes, getattr(self, "angle", None), space, self._dated)

    def _distance_and_weight(self, lag: Coordinates) -> tuple[Any, float]:
        """|lag| in units of the sizes, and the factor that those and the amplitude give to ∫ g²."""
        frame = self.frame(tuple(lag))
        distance = functools.reduce(np.hypot, frame.own(lag), 0.0)
        return distance, getattr(self, "amplitude", 1) ** 2 * frame.sizes.prod()

    def scales(self, space: Names) -> Floats:
        return self.frame(space).ellipsoid()

    def _own_axes(self, space: Names) -> Floats:
        frame = self.frame(space)
        return frame.turn * frame.sizes

    def _roles(self, space: Names) -> dict[str, str]:
        angle = getattr(self, "angle", None)
        count = 0 if angle is None else 3 if isinstance(angle, tuple) else 2
        return dict(zip("xyz"[:count], in_role_order(space, self._dated), strict=False))

    @property
    def _reach_unknown(self) -> bool:
        return False

    def space(self, t: Coordinates) -> Names:
        self.frame(tuple(t))
        return tuple(t)


def _checked_angle(angle: Any) -> Angle:
    if angle is None:
        return None
    if isinstance(angle, Sequence | np.ndarray) and not isinstance(angle, str):
        if len(angle) != 3:
            raise ValueError(f"angle is one number, or three in 3-D, got {angle!r}")
        about_z, about_y, about_x = (real("angle", part) for part in angle)
        return about_z, about_y, about_x
    return real("angle", angle)
