"""The points of a Poisson process, cell by cell."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._geometry.cells import Cells
from dfield._random.jumps import jump_uniforms
from dfield._random.stream import Stream

#: The most points that a cell of side `cell_side` holds on average.
POINTS_PER_CELL = 16
#: Branch 0 of a stream is left for the marks.
_FIRST_PLACE_BRANCH = 1


def cell_side(intensity: float, dimensions: int) -> float | None:
    """The largest power of two whose cube holds at most POINTS_PER_CELL points on average."""
    if intensity == math.inf:
        return None
    return power_of_two(POINTS_PER_CELL / intensity, dimensions) if intensity else 1.0


def power_of_two(limit: float, power: int = 1) -> float:
    """The largest power of two h with h^power ≤ limit."""
    return math.ldexp(1.0, (math.frexp(limit)[1] - 1) // power)


class Scatter(NamedTuple):
    """Points in the order of their cells."""

    #: The cell's place in the flattened array of shape (realizations, *cells.shape).
    cell: Integers
    #: Uniform numbers: a row for the place along each axis, and a last one for thinning.
    uniforms: Floats
    marks: Floats

    @classmethod
    def spread(cls, stream: Stream, cells: Cells, counts: Integers, marks: Floats) -> "Scatter":
        """Place `counts` points uniformly in each cell."""
        rows = len(cells.index) + 1
        pairs = [
            jump_uniforms(stream.branch(_FIRST_PLACE_BRANCH + pair), cells.index, counts)
            for pair in range((rows + 1) // 2)
        ]
        return cls(np.repeat(np.arange(counts.size), counts), np.concatenate(pairs)[:rows], marks)

    @classmethod
    def union(cls, parts: Sequence["Scatter"]) -> "Scatter":
        """All the points; within a cell, those of earlier parts come first."""
        joined = cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
        return joined.select(np.argsort(joined.cell, kind="stable"))

    def select(self, which: Any) -> "Scatter":
        return Scatter(self.cell[which], self.uniforms[:, which], self.marks[which])

    def positions(self, cells: Cells) -> Floats:
        """The points' coordinates, of shape (n, d)."""
        out, rest = np.empty((self.cell.size, len(cells.index))), self.cell
        for axis, (indices, size) in reversed(
            [*enumerate(zip(cells.index, cells.size, strict=True))]
        ):
            rest, place = np.divmod(rest, len(indices))
            k = indices.start + indices.step * place
            # Far from the origin, rounding could carry a point into the next cell.
            out[:, axis] = np.minimum(k + self.uniforms[axis], np.nextafter(k + 1, -np.inf)) * size
        return out

    def sums(self, stream: Stream, cells: Cells) -> Floats:
        """The sum of the marks in each cell."""
        shape = (len(stream.realizations), *cells.shape)
        return np.bincount(self.cell, self.marks, math.prod(shape)).astype(float).reshape(shape)
