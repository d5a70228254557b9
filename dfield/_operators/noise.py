"""Where a block's increments come from: drawn on the spot, or cut from an array at hand."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._geometry.cells import Box, Cells
from dfield._random.splits.halving import State
from dfield._random.splits.index_sets import listed
from dfield._random.stream import Stream
from dfield.measures._base import Measure


class Noise(Protocol):
    """Λ for some realisations."""

    def __len__(self) -> int:
        """The number of realisations."""

    def part(self, which: slice) -> "Noise":
        """Some of the realisations."""

    def read(self, box: Box) -> Floats:
        """The increments of these cells, realisations first. The caller must not change them."""


class Change(Protocol):
    """What observations do to one term of a measure. Both methods change `state` in place."""

    def apply(self, stream: Stream, level: int, lines: Sequence[Integers], state: State) -> None:
        """On boxes that were drawn on a lattice, or split from their changed parents.

        `lines` holds, for each axis, the indices (boxes, n) of cells on an absolute level.
        """

    def apply_to_roots(self, stream: Stream, level: int, box: Box, state: State) -> None:
        """On cells around the tree's origin, which take nothing from their parents."""


#: By the path of a term's stream.
Changes: TypeAlias = Mapping[tuple[int, ...], Change]


def absolute_level(cell: Sequence[float]) -> int:
    """On level 0, a cell's first side is within a factor √2 of 1."""
    fraction, exponent = math.frexp(cell[0])
    return exponent - (fraction < math.sqrt(0.5))


def lines_of(sets: Sequence[Any], offsets: Integers | None = None) -> list[Integers]:
    """A product of indices as one box, or as one box from each of the `offsets`."""
    lines = [listed(k)[None] for k in sets]
    return lines if offsets is None else [k + offsets[:, [a]] for a, k in enumerate(lines)]


@dataclass(frozen=True)
class DrawnNoise:
    """Draws whatever is asked for. On a periodic axis, `periods` holds the cells that repeat."""

    measure: Measure
    names: tuple[str, ...]
    cell: tuple[float, ...]
    periods: tuple[range | None, ...]
    stream: Stream
    changes: Changes = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.stream.realizations)

    def part(self, which: slice) -> "DrawnNoise":
        stream = replace(self.stream, realizations=self.stream.realizations[which])
        return replace(self, stream=stream)

    def read(self, box: Box) -> Floats:
        return self._read(box, 0)

    def _read(self, box: Box, axis: int) -> Floats:
        if axis == len(box):
            return self._draw(Cells(self.names, self.cell, box))
        pieces = [
            self._read((*box[:axis], piece, *box[axis + 1 :]), axis + 1)
            for piece in _wrapped(box[axis], self.periods[axis])
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=axis + 1)

    def _draw(self, cells: Cells) -> Floats:
        if not self.changes:
            return self.measure.draw(self.stream, cells)
        total = None
        for term, stream in self.measure._branches(self.stream):
            own, change = term.draw(stream, cells), self.changes[stream.path]
            change.apply(stream, absolute_level(self.cell), lines_of(cells.index), (own,))
            total = own if total is None else np.add(total, own, out=total)
        assert total is not None
        return total


def _wrapped(indices: range, period: range | None) -> list[range]:
    """The runs of cells inside the period that stand for `indices`."""
    if period is None or not indices:
        return [indices]
    runs = []
    while indices:
        start = period.start + (indices.start - period.start) % len(period)
        runs.append(range(start, period.stop, indices.step)[: len(indices)])
        indices = indices[len(runs[-1]) :]
    return runs


@dataclass(frozen=True)
class HeldNoise:
    """Increments already drawn; `values[:, 0, ..., 0]` belongs to the cell `origin`."""

    values: Floats
    origin: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.values)

    def part(self, which: slice) -> "HeldNoise":
        return replace(self, values=self.values[which])

    def read(self, box: Box) -> Floats:
        cut = (
            slice(k.start - o, k.stop - o, k.step) for k, o in zip(box, self.origin, strict=True)
        )
        return self.values[(slice(None), *cut)]
