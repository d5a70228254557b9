"""Increments of large cells, as sums of those drawn on small ones."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from dfield._arrays import Floats, Integers, Names
from dfield._geometry.cells import Cells, slabs
from dfield._random.splits.index_sets import Indices, Sets, compact, listed
from dfield._random.stream import Stream
from dfield.measures._base import Measure

#: Increments that are drawn at a time, unless there are more realisations than this.
_BATCH = 2**18


@dataclass(frozen=True)
class Summed:
    """`measure`, drawn on cells with the sides `cell`."""

    measure: Measure
    names: Names
    cell: tuple[float, ...]
    stream: Stream

    def read(self, sets: Sets, depth: int) -> Floats:
        """The increments of cells that are 2^depth times as wide.

        Halves are added in pairs, axis by axis and level by level, so batches change no bits.
        """
        count, dimensions = len(self.stream.realizations), len(sets)
        if not depth:
            return self._draw(sets)
        out = np.empty((count, *map(len, sets)))
        room = max(_BATCH // count, 2**dimensions)
        down = min(depth, (room.bit_length() - 1) // dimensions)
        for slab in slabs(tuple(range(len(k)) for k in sets), room >> down * dimensions):
            cuts = [slice(k.start, k.stop) for k in slab]
            finer = tuple(_descendants(k[cut], down) for k, cut in zip(sets, cuts, strict=True))
            values = self.read(finer, depth - down)
            for axis in [*range(1, dimensions + 1)] * down:
                before = (slice(None),) * axis
                values = values[(*before, slice(0, None, 2))] + values[(*before, slice(1, None, 2))]
            out[(slice(None), *cuts)] = values
        return out

    def _draw(self, sets: Sets) -> Floats:
        pieces = [_progressions(indices) for indices in sets]
        out = np.empty((len(self.stream.realizations), *map(len, sets)))
        for piece in itertools.product(*pieces):
            cuts, box = zip(*piece, strict=True)
            values = self.measure.draw(self.stream, Cells(self.names, self.cell, box))
            if math.prod(map(len, pieces)) == 1:
                return values
            out[(slice(None), *cuts)] = values
        return out


def _descendants(indices: Indices, depth: int) -> Indices:
    if isinstance(indices, range):
        return range(indices.start << depth, indices.stop << depth)
    return compact(((listed(indices) << depth)[:, None] + np.arange(1 << depth)).ravel())


def _progressions(indices: Indices) -> list[tuple[slice, range]]:
    """A set as few ranges, with their places: its runs, or strides across them if they repeat."""
    if isinstance(indices, range):
        return [(slice(None), indices)]
    starts = [0, *(np.flatnonzero(np.diff(indices) != 1) + 1).tolist(), len(indices)]
    # The first run may be cut short, so the second gives the period.
    period = starts[2] - starts[1] if len(starts) > 2 else len(indices)
    if period < len(starts) - 1:
        steps = indices[period:] - indices[:-period]
        if (steps == steps[0]).all():
            return [_piece(indices, slice(k, None, period), int(steps[0])) for k in range(period)]
    return [_piece(indices, slice(*ends), 1) for ends in itertools.pairwise(starts)]


def _piece(indices: Integers, cut: slice, step: int) -> tuple[slice, range]:
    return cut, range(int(indices[cut][0]), int(indices[cut][-1]) + 1, step)
