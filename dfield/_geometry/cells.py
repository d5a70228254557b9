"""Boxes of indices, of cells or of output points, and the cells of the endless lattice."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dfield._arrays import Floats, Integers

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


#: Positions closer than this many cells are one position, told apart by rounding alone.
FUZZ = 1e-9


def snapped(position: Any) -> Floats:
    """Positions counted in cells, with what is nearly an edge or a centre made exactly so."""
    nearest = np.round(2 * position) / 2
    near = np.abs(position - nearest) <= FUZZ + 1e-15 * np.abs(position)
    return np.where(near, nearest, position)


@dataclass(frozen=True)
class Cells:
    """The cells Δ_k = Π [k_i h_i, (k_i + 1) h_i), with k_i from `index[i]` and h = `size`.

    Indices may be negative or past 2^32, and a range may have any positive step.
    """

    names: tuple[str, ...]
    size: tuple[float, ...]
    index: tuple[range, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(indices) for indices in self.index)

    @property
    def volume(self) -> float:
        """The volume of one cell."""
        return math.prod(self.size)

    def centres(self) -> dict[str, Floats]:
        """The cells' centres by axis name, as arrays that broadcast to `shape`."""
        lines = [
            (np.arange(k.start, k.stop, k.step) + 0.5) * h
            for k, h in zip(self.index, self.size, strict=True)
        ]
        return dict(zip(self.names, np.meshgrid(*lines, indexing="ij", sparse=True), strict=True))


def hull_of(boxes: Iterable[Box]) -> Box:
    """The smallest box that holds these."""
    axes = zip(*boxes, strict=True)
    return tuple(range(min(k.start for k in ks), max(k.stop for k in ks)) for ks in axes)
