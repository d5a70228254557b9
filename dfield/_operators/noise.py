"""Where a block's increments come from: drawn on the spot, or cut from an array at hand."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dfield._arrays import Floats
from dfield._geometry.cells import Box, Cells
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


@dataclass(frozen=True)
class DrawnNoise:
    """Draws whatever is asked for. On a periodic axis, `periods` holds the cells that repeat."""

    measure: Measure
    names: tuple[str, ...]
    cell: tuple[float, ...]
    periods: tuple[range | None, ...]
    stream: Stream

    def __len__(self) -> int:
        return len(self.stream.realizations)

    def part(self, which: slice) -> "DrawnNoise":
        stream = replace(self.stream, realizations=self.stream.realizations[which])
        return replace(self, stream=stream)

    def read(self, box: Box) -> Floats:
        return self._read(box, 0)

    def _read(self, box: Box, axis: int) -> Floats:
        if axis == len(box):
            return self.measure.draw(self.stream, Cells(self.names, self.cell, box))
        pieces = [
            self._read((*box[:axis], piece, *box[axis + 1 :]), axis + 1)
            for piece in _wrapped(box[axis], self.periods[axis])
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=axis + 1)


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
