"""The Haar transform of blocks of cells, and a sparse matrix of coefficients applied to it."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pywt
from numpy.typing import NDArray
from scipy import sparse

from dfield._arrays import Floats, Integers
from dfield._geometry.cells import (
    Box,
    box_between,
    flat_indices,
    overlap,
    shape_of,
    size_of,
    slices,
)
from dfield._operators.base import NOISE_AT_ONCE, Operator, Rates, batches
from dfield._operators.noise import Noise
from dfield._weights import Row

#: Reconstructed weights this far below the largest are what rounding leaves of a zero.
ROUNDING = 1e-14
#: Nanoseconds: to sort a term, to transform a cell, and for a product.
_PER_TERM, _PER_CELL, _PER_PRODUCT = 100.0, 12.0, 0.5


@dataclass(frozen=True)
class Haar:
    """Orthonormal Haar wavelets on cubes of 2^levels cells a side.

    Arrays of cells are (B, n_1, …, n_d), with sides that are whole blocks. Their terms are
    (B, blocks, cells in a block): a block's mean first, then its wavelets from coarse to fine.
    """

    levels: int
    dimensions: int

    @property
    def side(self) -> int:
        return 2**self.levels

    @property
    def _axes(self) -> range:
        return range(-self.dimensions, 0)

    @property
    def _kinds(self) -> list[str]:
        """PyWavelets' names for the mean and for the 2^d − 1 wavelets of a level."""
        return ["".join(kind) for kind in itertools.product("ad", repeat=self.dimensions)]

    def forward(self, cells: Floats) -> Floats:
        d = self.dimensions
        split = cells.reshape(
            len(cells), *(n for m in cells.shape[1:] for n in (m // self.side, self.side))
        )
        order = (0, *range(1, 2 * d, 2), *range(2, 2 * d + 1, 2))
        means = split.transpose(order).reshape(len(cells), -1, *[self.side] * d)
        parts: list[Floats] = []
        for _ in range(self.levels):
            bands = pywt.dwtn(means, "haar", "periodization", self._axes)
            means, *wavelets = (bands[kind] for kind in self._kinds)
            parts = wavelets + parts
        return np.concatenate([p.reshape(*p.shape[:2], -1) for p in (means, *parts)], axis=2)

    def inverse(self, terms: Floats, shape: tuple[int, ...]) -> Floats:
        d, lead = self.dimensions, terms.shape[:2]
        means = terms[..., :1].reshape(*lead, *[1] * d)
        for level in range(self.levels):
            wavelets = np.moveaxis(self._level(terms, level), 2, 0)
            bands = dict(zip(self._kinds, (means, *wavelets), strict=True))
            means = pywt.idwtn(bands, "haar", "periodization", self._axes)
        split = means.reshape(len(terms), *(n // self.side for n in shape), *[self.side] * d)
        order = (0, *(a for axis in range(1, d + 1) for a in (axis, axis + d)))
        return split.transpose(order).reshape(len(terms), *shape)

    def _level(self, terms: Floats, level: int) -> Floats:
        """A view (B, blocks, 2^d − 1, 2^level, …) of one level's wavelets."""
        d = self.dimensions
        part = terms[..., 2 ** (level * d) : 2 ** ((level + 1) * d)]
        return part.reshape(*terms.shape[:2], 2**d - 1, *[2**level] * d)

    def importance(self, terms: Floats, s: float, *, nested: bool) -> Floats:
        """‖coefficient·Ψ‖_s^s, up to a common factor in each row.

        If `nested`, a term counts as much as any beside or below it. What is kept is then a set of
        averages over dyadic cubes, which is never negative where the kernel is not.
        """
        d = self.dimensions
        largest = np.abs(terms).max(axis=(1, 2), keepdims=True)
        keys = (np.abs(terms) / np.where(largest, largest, 1.0)) ** s
        below: Any = 0.0
        for level in reversed(range(self.levels)):
            part = self._level(keys, level)
            part *= 2.0 ** (level * d * (s / 2 - 1))
            if nested:
                part[...] = np.maximum(part.max(axis=2), below)[:, :, None]
                pooled = part[:, :, 0].reshape(
                    *keys.shape[:2], *[max(2**level // 2, 1), min(2**level, 2)] * d
                )
                below = pooled.max(axis=tuple(range(3, 2 * d + 2, 2)))
        if nested and self.levels:
            keys[..., 0] = np.maximum(keys[..., 0], below.reshape(keys.shape[:2]))
        return keys


def without_rounding(weights: Floats, largest: Any) -> Floats:
    """A huge increment would turn the remains of a cancelled weight into a wrong field."""
    return np.where(np.abs(weights) > ROUNDING * largest, weights, 0.0)


@dataclass(frozen=True, eq=False)
class Numbering:
    """How terms are numbered: by tile, then by block within the tile, then within the block.

    Blocks are anchored at the origin. A tile is the box of blocks that is transformed at once.
    Increments outside `hull` count as 0, so no weight leaks to cells that no kernel meets.
    """

    haar: Haar
    hull: Box
    #: The first block, the blocks in a tile and the number of tiles, on each axis.
    origin: Integers
    blocks: Integers
    tiles: Integers

    @classmethod
    def over(cls, haar: Haar, hull: Box, tile_cells: int) -> "Numbering":
        origin = np.array([k.start // haar.side for k in hull])
        span = np.array([-(-k.stop // haar.side) for k in hull]) - origin
        blocks = np.minimum(span, max(int(tile_cells ** (1 / len(hull)) / haar.side), 1))
        numbering = cls(haar, hull, origin, blocks, -(-span // blocks))
        if math.prod(map(int, numbering.tiles)) * numbering.tile_terms >= 2**62:
            raise ValueError("the points span too many cells for Wavelet to number; use Step")
        return numbering

    @property
    def tile_shape(self) -> tuple[int, ...]:
        return tuple(int(n) * self.haar.side for n in self.blocks)

    @property
    def tile_terms(self) -> int:
        return math.prod(self.tile_shape)

    def columns(self, block: Integers, term: Integers) -> Integers:
        """The columns of these terms of the blocks (n, d)."""
        tile, inner = np.divmod(block - self.origin, self.blocks)
        within = np.ravel_multi_index(tuple(inner.T), self.blocks) * self.haar.side ** len(
            self.hull
        )
        return np.ravel_multi_index(tuple(tile.T), self.tiles) * self.tile_terms + within + term

    def cells(self, tile: int) -> Box:
        first = self.origin + np.array(np.unravel_index(tile, self.tiles)) * self.blocks
        return box_between(first * self.haar.side, (first + self.blocks) * self.haar.side)

    def weights(self, terms: Floats, largest: Floats) -> Floats:
        """Rows of one tile's terms as weights on its cells."""
        by_block = terms.reshape(len(terms), int(self.blocks.prod()), -1)
        floor = largest.reshape(-1, *[1] * len(self.hull))
        return without_rounding(self.haar.inverse(by_block, self.tile_shape), floor)


@dataclass(frozen=True, eq=False)
class HaarMatrix:
    """Row i holds `values[starts[i]:starts[i + 1]]`; `largest[i]` is its largest weight."""

    numbering: Numbering
    starts: Integers
    columns: Integers
    values: Floats
    largest: Floats
    nonnegative: bool

    def row(self, flat: int, footprint: Box) -> Row:
        """The weights on the blocks that meet `footprint`."""
        numbering, side = self.numbering, self.numbering.haar.side
        padded = tuple(range(k.start // side * side, -(-k.stop // side) * side) for k in footprint)
        box = overlap(padded, numbering.hull)
        weights = np.zeros(tuple(map(len, box)))
        entries = slice(self.starts[flat], self.starts[flat + 1])
        tiles, within = np.divmod(self.columns[entries], numbering.tile_terms)
        for tile in np.unique(tiles):
            terms = np.zeros((1, numbering.tile_terms))
            terms[0, within[tiles == tile]] = self.values[entries][tiles == tile]
            cells = numbering.cells(tile)
            shared = overlap(cells, box)
            rebuilt = numbering.weights(terms, self.largest[[flat]])[0]
            weights[slices(shared, box)] = rebuilt[slices(shared, cells)]
        return Row(np.array([k.start for k in box]), weights)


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

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        matrix, flat = self.matrix, flat_indices(window, self.shape)
        counts = matrix.starts[flat + 1] - matrix.starts[flat]
        rows = np.repeat(np.arange(len(flat)), counts)
        entries = np.arange(len(rows)) + (matrix.starts[flat] - counts.cumsum() + counts)[rows]
        tiles, columns = np.divmod(matrix.columns[entries], matrix.numbering.tile_terms)
        order = np.argsort(tiles, kind="stable")
        numbers, starts = np.unique(tiles[order], return_index=True)
        total = np.zeros((len(flat), len(noise)))
        for tile, own in zip(numbers, np.split(order, starts[1:]), strict=False):
            points, row = np.unique(rows[own], return_inverse=True)
            shape = len(points), matrix.numbering.tile_terms
            part = sparse.csr_array((matrix.values[entries[own]], (row, columns[own])), shape)
            total[points] += self._on_tile(noise, int(tile), part, flat[points])
        if matrix.nonnegative:  # only rounding can fall below 0
            np.maximum(total, 0.0, out=total)
        out[...] = total.T.reshape(out.shape)

    def work(self, window: Box, realizations: int, rates: Rates) -> float:
        share = size_of(window) / math.prod(self.shape)
        terms, numbering = share * self.matrix.values.size, self.matrix.numbering
        cells = max(share * size_of(numbering.hull), numbering.tile_terms)
        return terms * _PER_TERM + realizations * (
            cells * (rates.draw + _PER_CELL) + terms * _PER_PRODUCT
        )

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        share = math.prod(shape) / math.prod(self.shape)
        return super().scratch(shape, 2 * realizations) + int(
            self.matrix.values.size * (16 + 64 * share)
        )

    def _on_tile(self, noise: Noise, tile: int, part: sparse.csr_array, points: Integers) -> Floats:
        """The tile's share of the field, (points, realizations)."""
        numbering = self.matrix.numbering
        cells, used = numbering.cells(tile), np.unique(part.indices)
        limit = _HARMLESS * numbering.haar.side ** (len(cells) / 2)
        compact, total = part[:, used], np.empty((len(points), len(noise)))
        wild: list[int] = []
        for group in batches(len(noise), NOISE_AT_ONCE / len(used)):
            terms = np.empty((len(used), group.stop - group.start))
            for some in batches(terms.shape[1], _IN_CACHE / numbering.tile_terms):
                increments, spread = self._read(noise.part(group).part(some), cells)
                wild += (group.start + some.start + np.flatnonzero(~(spread <= limit))).tolist()
                terms[:, some] = (
                    numbering.haar.forward(increments).reshape(len(spread), -1)[:, used].T
                )
            total[:, group] = compact @ terms
        for group in batches(len(wild), NOISE_AT_ONCE / numbering.tile_terms):
            blocks = [
                self._read(noise.part(slice(i, i + 1)), cells)[0].ravel() for i in wild[group]
            ]
            increments = np.stack(blocks, axis=1)
            for some in batches(len(points), NOISE_AT_ONCE / 4 / numbering.tile_terms):
                weights = numbering.weights(part[some].toarray(), self.matrix.largest[points[some]])
                total[some, wild[group]] = weights.reshape(len(weights), -1) @ increments
        return total

    def _read(self, noise: Noise, cells: Box) -> tuple[Floats, Floats]:
        """The tile's increments, and each realisation's largest over its typical one."""
        inside = overlap(cells, self.matrix.numbering.hull)
        increments = noise.read(inside)
        flat = increments.reshape(len(noise), -1)
        largest = np.maximum(flat.max(axis=1), -flat.min(axis=1))
        sizes = np.sort(np.abs(flat[:, :: flat.shape[1] // 128 | 1]), axis=1)
        with np.errstate(divide="ignore"):
            spread = np.where(largest, largest / sizes[:, sizes.shape[1] // 4], 0.0)
        if inside != cells:
            padded = np.zeros((len(noise), *shape_of(cells)))
            padded[:, *slices(inside, cells)] = increments
            return padded, spread
        return increments, spread
