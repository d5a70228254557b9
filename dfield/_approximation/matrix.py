"""Every output point's Haar coefficients, as one sparse matrix."""

import math
from dataclasses import dataclass

import numpy as np

from dfield._approximation.haar import Haar, without_rounding
from dfield._approximation.lattice import Row
from dfield._model.arrays import Floats, Integers
from dfield._model.boxes import Box, box_between, overlap, slices


@dataclass(frozen=True, eq=False)
class Layout:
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
    def over(cls, haar: Haar, hull: Box, tile_cells: int) -> "Layout":
        origin = np.array([k.start // haar.side for k in hull])
        span = np.array([-(-k.stop // haar.side) for k in hull]) - origin
        blocks = np.minimum(span, max(int(tile_cells ** (1 / len(hull)) / haar.side), 1))
        layout = cls(haar, hull, origin, blocks, -(-span // blocks))
        if math.prod(map(int, layout.tiles)) * layout.tile_terms >= 2**62:
            raise ValueError("the points span too many cells for Wavelet to number; use Step")
        return layout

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

    layout: Layout
    starts: Integers
    columns: Integers
    values: Floats
    largest: Floats
    nonnegative: bool

    def row(self, flat: int, footprint: Box) -> Row:
        """The weights on the blocks that meet `footprint`."""
        layout, side = self.layout, self.layout.haar.side
        padded = tuple(range(k.start // side * side, -(-k.stop // side) * side) for k in footprint)
        box = overlap(padded, layout.hull)
        weights = np.zeros(tuple(map(len, box)))
        entries = slice(self.starts[flat], self.starts[flat + 1])
        tiles, within = np.divmod(self.columns[entries], layout.tile_terms)
        for tile in np.unique(tiles):
            terms = np.zeros((1, layout.tile_terms))
            terms[0, within[tiles == tile]] = self.values[entries][tiles == tile]
            cells = layout.cells(tile)
            shared = overlap(cells, box)
            rebuilt = layout.weights(terms, self.largest[[flat]])[0]
            weights[slices(shared, box)] = rebuilt[slices(shared, cells)]
        return Row(np.array([k.start for k in box]), weights)
