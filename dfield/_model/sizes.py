"""A length that is one number, or a number for each axis."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from dfield._model.arrays import Floats
from dfield._model.validation import choice, positive

Size: TypeAlias = float | Mapping[str, float]


def checked_size(name: str, given: Any, *, infinite: bool = False) -> Size:
    def length(label: str, value: Any) -> float:
        unbounded = infinite and isinstance(value, float) and value == math.inf
        return value if unbounded else positive(label, value)

    if isinstance(given, Mapping):
        return {axis: length(f"{name}[{axis!r}]", value) for axis, value in given.items()}
    return length(name, given)


def per_axis(name: str, size: Size, axes: Sequence[str]) -> Floats:
    if not isinstance(size, Mapping):
        return np.full(len(axes), size)
    for axis in size:
        choice(f"an axis name in {name}", axis, axes)
    if missing := [axis for axis in axes if axis not in size]:
        raise ValueError(f"{name} gives no size for axis {missing[0]!r}; give one for every axis")
    return np.array([size[axis] for axis in axes])
