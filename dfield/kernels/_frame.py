"""Sizes along a kernel's own axes, and the rotation that turns those axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dfield._model.arrays import Coordinates, Floats
from dfield._model.roles import in_role_order
from dfield._model.validation import real
from dfield.kernels._base import Names

Angle: TypeAlias = float | tuple[float, float, float] | None


def checked_angle(angle: Any) -> Angle:
    if angle is None:
        return None
    if isinstance(angle, Sequence | np.ndarray) and not isinstance(angle, str):
        if len(angle) != 3:
            raise ValueError(f"angle is one number, or three in 3-D, got {angle!r}")
        about_z, about_y, about_x = (real("angle", part) for part in angle)
        return about_z, about_y, about_x
    return real("angle", angle)


def turned_axes(angle: Angle, space: Names) -> dict[str, str]:
    """The axes that play x, y and z to an angle."""
    count = 0 if angle is None else 3 if isinstance(angle, tuple) else 2
    return dict(zip("xyz"[:count], in_role_order(space), strict=False))


class Frame(NamedTuple):
    """The columns of `turn` are the kernel's own axes, with `sizes` along them."""

    sizes: Floats
    turn: Floats

    @classmethod
    def of(cls, sizes: Floats, angle: Angle, space: Names) -> "Frame":
        turn = np.eye(len(space))
        if angle is None:
            return cls(sizes, turn)
        angles = angle if isinstance(angle, tuple) else (angle,)
        needed = 2 if len(angles) == 1 else 3
        if len(space) < needed:
            raise ValueError(f"angle={angle} needs {needed} axes or more, got {', '.join(space)}")
        x, y, *z = [space.index(name) for name in turned_axes(angle, space).values()]
        planes = [(x, y), (z[0], x), (y, z[0])] if z else [(x, y)]
        for (a, b), radians in zip(planes, np.radians(angles), strict=True):
            step = np.eye(len(space))
            step[a, a] = step[b, b] = np.cos(radians)
            step[b, a], step[a, b] = np.sin(radians), -np.sin(radians)
            turn = turn @ step
        return cls(sizes, turn)

    @property
    def turned(self) -> bool:
        return not np.array_equal(self.turn, np.eye(len(self.sizes)))

    def own(self, lag: Coordinates) -> list[Any]:
        """The lag along the kernel's own axes, in units of its sizes."""
        lags = list(lag.values())
        return [
            sum(u * share for u, share in zip(lags, column, strict=True) if share) / size
            for column, size in zip(self.turn.T, self.sizes, strict=True)
        ]

    def ellipsoid(self) -> Floats:
        """Half the widths of the box around the unit ball."""
        return np.hypot.reduce(np.abs(self.turn * self.sizes), axis=1)
