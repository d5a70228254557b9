"""A sparse matrix of Haar coefficients, applied to the Haar transform of the increments."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfield._approximation.matrix import HaarMatrix
from dfield._model.arrays import Floats, Integers
from dfield._model.boxes import Box, flat_indices, overlap, shape_of, slices
from dfield._numerics.noise import Noise
from dfield._numerics.operator import NOISE_AT_ONCE, Operator, batches

#: The transform spreads an increment's rounding over its block. That is harmless up to this many
#: times the typical increment, and more in proportion to the root of the block's size.
_HARMLESS = 1e5
_IN_CACHE = 2**16


@dataclass(frozen=True, eq=False)
class HaarSum(Operator):
    """Where one increment dwarfs the rest, the tile's weights are rebuilt and summed directly."""

    matrix: HaarMatrix
    shape: tuple[int, ...]

    technique = "a sparse matrix times the Haar transform of the increments"

    @property
    def weighs_each_point(self) -> bool:
        return True

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        matrix, flat = self.matrix, flat_indices(window, self.shape)
        counts = matrix.starts[flat + 1] - matrix.starts[flat]
        rows = np.repeat(np.arange(len(flat)), counts)
        entries = np.arange(len(rows)) + (matrix.starts[flat] - counts.cumsum() + counts)[rows]
        tiles, columns = np.divmod(matrix.columns[entries], matrix.layout.tile_terms)
        order = np.argsort(tiles, kind="stable")
        numbers, starts = np.unique(tiles[order], return_index=True)
        total = np.zeros((len(flat), len(noise)))
        for tile, own in zip(numbers, np.split(order, starts[1:]), strict=False):
            points, row = np.unique(rows[own], return_inverse=True)
            shape = len(points), matrix.layout.tile_terms
            part = sparse.csr_array((matrix.values[entries[own]], (row, columns[own])), shape)
            total[points] += self._on_tile(noise, int(tile), part, flat[points])
        if matrix.nonnegative:  # only rounding can fall below 0
            np.maximum(total, 0.0, out=total)
        out[...] = total.T.reshape(out.shape)

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        share = math.prod(shape) / math.prod(self.shape)
        return super().scratch(shape, 2 * realizations) + int(
            self.matrix.values.size * (16 + 64 * share)
        )

    def _on_tile(self, noise: Noise, tile: int, part: sparse.csr_array, points: Integers) -> Floats:
        """The tile's share of the field, (points, realizations)."""
        layout = self.matrix.layout
        cells, used = layout.cells(tile), np.unique(part.indices)
        limit = _HARMLESS * layout.haar.side ** (len(cells) / 2)
        compact, total = part[:, used], np.empty((len(points), len(noise)))
        wild: list[int] = []
        for group in batches(len(noise), NOISE_AT_ONCE / len(used)):
            terms = np.empty((len(used), group.stop - group.start))
            for some in batches(terms.shape[1], _IN_CACHE / layout.tile_terms):
                increments, spread = self._read(noise.part(group).part(some), cells)
                wild += (group.start + some.start + np.flatnonzero(~(spread <= limit))).tolist()
                terms[:, some] = layout.haar.forward(increments).reshape(len(spread), -1)[:, used].T
            total[:, group] = compact @ terms
        for group in batches(len(wild), NOISE_AT_ONCE / layout.tile_terms):
            blocks = [
                self._read(noise.part(slice(i, i + 1)), cells)[0].ravel() for i in wild[group]
            ]
            increments = np.stack(blocks, axis=1)
            for some in batches(len(points), NOISE_AT_ONCE / 4 / layout.tile_terms):
                weights = layout.weights(part[some].toarray(), self.matrix.largest[points[some]])
                total[some, wild[group]] = weights.reshape(len(weights), -1) @ increments
        return total

    def _read(self, noise: Noise, cells: Box) -> tuple[Floats, Floats]:
        """The tile's increments, and each realisation's largest over its typical one."""
        inside = overlap(cells, self.matrix.layout.hull)
        increments = noise.read(inside)
        flat = increments.reshape(len(noise), -1)
        largest = np.maximum(flat.max(axis=1), -flat.min(axis=1))
        probes = np.sort(np.abs(flat[:, :: flat.shape[1] // 128 | 1]), axis=1)
        with np.errstate(divide="ignore"):
            spread = np.where(largest, largest / probes[:, probes.shape[1] // 4], 0.0)
        if inside != cells:
            padded = np.zeros((len(noise), *shape_of(cells)))
            padded[:, *slices(inside, cells)] = increments
            return padded, spread
        return increments, spread
