"""Boxes of indices, of cells or of output points."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from dfield._model.arrays import Integers

#: The indices along each axis.
Box: TypeAlias = tuple[range, ...]


def box_between(first: Any, stop: Any) -> Box:
    return tuple(range(int(a), int(b)) for a, b in zip(first, stop, strict=True))


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(map(len, box))


def size_of(box: Box) -> int:
    return math.prod(map(len, box))


def overlap(one: Box, other: Box) -> Box:
    return tuple(
        range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )


def slices(part: Box, whole: Box) -> tuple[slice, ...]:
    """Where `part` lies in an array that covers `whole`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, whole, strict=True)
    )


def slabs(box: Box, limit: int) -> Iterator[Box]:
    """Cut a box into parts of at most `limit` entries, which follow each other in C order."""
    sides, room = [], max(limit, 1)
    for indices in reversed(box):
        sides.append(max(1, min(len(indices), room)))
        room //= max(len(indices), 1)
    return tiles(box, sides[::-1])


def tiles(box: Box, sides: Sequence[int]) -> Iterator[Box]:
    """Cut a box into parts with these sides, in C order."""
    runs = ([k[i : i + n] for i in range(0, len(k), n)] for k, n in zip(box, sides, strict=True))
    return itertools.product(*runs)


def flat_indices(box: Box, shape: Sequence[int]) -> Integers:
    """The box's entries as indices into a flattened array of this shape."""
    lines = (np.arange(k.start, k.stop) for k in box)
    return np.ravel_multi_index(np.ix_(*lines), shape).ravel()


def along(line: Any, axis: int, dimensions: int) -> Any:
    """Values (B, n) for one axis, shaped to broadcast against (B, n_1, …, n_d)."""
    return line.reshape(len(line), *(-1 if a == axis else 1 for a in range(dimensions)))
