"""Scattered points gathered into tiles, level by level, so that few increments are drawn.

A tile is an aligned cube of 2^m cells that holds points. Its increments are drawn on a box, the
tile with a margin. Dense points share large tiles, and an isolated one has a small tile of its own.
Each tile lies within one of the level above. The choice changes the time, never an increment.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._compile import compiled
from dfield._geometry.cells import Box
from dfield._operators.convolution import cost

#: The exponent of the smallest tile. Its side is what a box must be aligned to on the last axis.
SMALLEST = 2
#: A box of this many cells stays in the cache.
CACHED_CELLS = 2**18
#: The `gaps` between points on two sides of 0, which no tile spans.
_APART = 127
# A fixed model of the time in nanoseconds, so that the choice of tiles never depends on timing.
_PER_CELL, _PER_ROW, _PER_TILE = 4.0, 25.0, 60.0
_PER_POINT, _PER_NODE, _PER_WEIGHT, _PER_STENCIL_ROW = 10.0, 1.0, 0.12, 3.0


class Margin(NamedTuple):
    """On each axis, the cells of a tile's box before the tile and after it."""

    before: tuple[int, ...]
    after: tuple[int, ...]

    @classmethod
    def holding(cls, before: Any, after: Any) -> "Margin":
        """The least that has so many cells, and that the tree can split as a whole."""
        grain = np.array([2] * (len(before) - 1) + [2**SMALLEST])
        ends = (-(-np.maximum(cells, 0) // grain) * grain for cells in (before, after))
        return cls(*(tuple(cells.tolist()) for cells in ends))

    def shape(self, exponent: int) -> tuple[int, ...]:
        return tuple(a + b + 2**exponent for a, b in zip(*self, strict=True))


class Tiles(NamedTuple):
    """Those of one level. Tile i holds the sorted points from `starts[i]` to `starts[i + 1]`."""

    starts: Any
    exponents: Any
    #: Whether the stencil is taken to all of a tile's nodes, rather than to each of its points.
    by_nodes: Any


class Prices(NamedTuple):
    """By exponent, a box's cells and the time to draw them, and to sum at all the tile's nodes."""

    cells: Floats
    draws: Floats
    nodes: Floats
    #: The time for a point, from the nodes or from the increments.
    interpolated: float
    summed: float

    def sums(self, tiles: Tiles) -> float:
        points = np.diff(tiles.starts)
        from_nodes = self.nodes[tiles.exponents] + points * self.interpolated
        return float(np.where(tiles.by_nodes, from_nodes, points * self.summed).sum())


@dataclass(frozen=True, eq=False)
class Level:
    """What the tiles of a level must hold. `stencil` is its box of cells, if it has one."""

    margin: Margin
    stencil: Box | None

    @cached_property
    def prices(self) -> Prices:
        d, taps = len(self.margin.before), tuple(map(len, self.stencil or ()))
        most = max(1.5 * CACHED_CELLS, 2**d * math.prod(self.margin.shape(SMALLEST)))
        shapes = [self.margin.shape(m) for m in range(21)]
        shapes = [shape for shape in shapes if math.prod(shape) <= most]
        cells = np.array([math.prod(shape) for shape in shapes], float)
        draws = _PER_TILE + cells * (_PER_CELL + _PER_ROW / np.array(shapes)[:, -1])
        if not taps:
            return Prices(cells, draws, np.full(len(cells), math.inf), 0.0, 0.0)
        # Below the stencil's own size, an FFT is nearly all margin.
        nodes = [
            cost(taps, (2**m + 2,) * d)[0] if 2**m >= max(min(taps) / 8, 8) else math.inf
            for m in range(len(cells))
        ]
        weights = math.prod(n + 2 for n in taps)
        summed = weights * (_PER_WEIGHT * (d + 1) + _PER_STENCIL_ROW / (taps[-1] + 2))
        interpolated = _PER_POINT + _PER_NODE * 3**d
        return Prices(cells, draws, np.array(nodes), interpolated, 2 * _PER_POINT + summed)


class Ladder:
    """The levels from 0 up, without end. Each holds its stencil, and the parents of all below."""

    def __init__(self, stencils: Mapping[int, Box]) -> None:
        self._stencils, self.top = stencils, max(stencils)
        self._levels: dict[int, Level] = {}

    def __getitem__(self, number: int) -> Level:
        for n in range(len(self._levels), number + 1):
            stencil, below = self._stencils.get(n), self._levels.get(n - 1)
            # A point takes the nodes of its own cell and of the two beside it.
            own = [[1 - k.start for k in stencil], [k.stop for k in stencil]] if stencil else 0
            margin = Margin.holding(*np.maximum(own, np.array(below.margin) // 2 if below else 0))
            same = below and (margin, stencil) == (below.margin, below.stencil)
            self._levels[n] = below if below and same else Level(margin, stencil)
        return self._levels[number]


class Tiling:
    """Points (n, d), counted in cells of level 0, in an order that keeps every tile together."""

    def __init__(self, positions: Floats, ladder: Ladder, *, from_roots: bool) -> None:
        """With `from_roots`, the levels go up to one on which a tile holds an orthant's points."""
        cells = np.floor(positions).astype(np.int64)
        self.order = _z_order(cells)
        self.positions, self.ladder = positions.take(self.order, axis=0), ladder
        gaps = _gaps(np.floor(self.positions).astype(np.int64))
        farthest = int(max(cells.max(), -cells.min())).bit_length()
        self.top = max(ladder.top, farthest - SMALLEST) if from_roots else 0
        above = Tiles(
            np.array([0, len(cells)], np.int32),
            np.array([SMALLEST - 1 if from_roots else 64], np.int8),
            None,
        )
        self.tiles: dict[int, Tiles] = {}
        for level in range(self.top, -1, -1):
            prices = ladder[level].prices
            above = Tiles(*_cheapest(gaps, above.starts, above.exponents, level, *prices[1:]))
            self.tiles[level] = above

    def cells(self, level: int) -> Floats:
        """The size of each box on a level."""
        return self.ladder[level].prices.cells[self.tiles[level].exponents]

    def corners(self, level: int, which: Any) -> Integers:
        """The first cells (n, d) of some of a level's boxes."""
        tiles = self.tiles[level]
        exponents = tiles.exponents[which, None].astype(np.int64)
        cells = np.floor(np.ldexp(self.positions.take(tiles.starts[which], axis=0), -level)).astype(
            np.int64
        )
        return (cells >> exponents << exponents) - self.ladder[level].margin.before


def _z_order(cells: Integers) -> Integers:
    (count, d), index_bits = cells.shape, len(cells).bit_length()
    low, high = np.array([(line.min(), line.max()) for line in cells.T]).T
    bits = int((high - low).max()).bit_length()
    cells, width = cells - (low >> bits << bits), 63 // d
    words = [_interleaved(cells, first, width) for first in range(SMALLEST, bits + 1, width)]
    if len(words) == 1 and d * (bits + 1 - SMALLEST) + index_bits < 64:
        # Sorting numbers is ten times as fast as finding their order.
        return np.sort(words[0] << index_bits | np.arange(count)) & (1 << index_bits) - 1
    return np.lexsort(words) if words else np.arange(count)


@compiled
def _interleaved(cells: Integers, first: int, width: int) -> Integers:
    """So many bits of each index from the `first` up, taking the axes in turn."""
    count, d = cells.shape
    spread, codes = np.zeros(256, np.int64), np.zeros(count, np.int64)
    for byte in range(256):
        for bit in range(8):
            spread[byte] |= (byte >> bit & 1) << (bit * d)
    for i in range(count):
        for axis in range(d):
            rest, shift = cells[i, axis] >> first & ((1 << width) - 1), d - 1 - axis
            while rest:
                codes[i] |= spread[rest & 255] << shift
                rest, shift = rest >> 8, shift + 8 * d
    return codes


@compiled
def _gaps(cells: Integers) -> Any:
    """For each point, the exponent of the least aligned cube that it shares with the one before."""
    gaps = np.zeros(len(cells), np.int8)
    for i in range(1, len(cells)):
        differing, length = 0, 0
        for axis in range(cells.shape[1]):
            differing |= cells[i, axis] ^ cells[i - 1, axis]
        while differing > 0:
            differing, length = differing >> 1, length + 1
        gaps[i] = _APART if differing < 0 else length
    return gaps


@compiled
def _cheapest(
    gaps: Any,
    starts: Any,
    exponents: Any,
    level: int,
    draws: Floats,
    nodes: Floats,
    interpolated: float,
    summed: float,
) -> tuple[Any, Any, Any]:
    """Within the tiles above, a cube is halved for as long as some finer tiling beats it."""
    found, sizes = np.empty(len(gaps) + 1, np.int32), np.empty(len(gaps), np.int8)
    by_nodes, count = np.empty(len(gaps), np.bool_), 0
    stops, cuts = np.empty(len(draws) + 1, np.int64), np.empty(len(draws), np.int64)
    for parent in range(len(exponents)):
        largest = m = min(exponents[parent] + 1, len(draws) - 1)
        first, stops[m + 1] = np.int64(starts[parent]), starts[parent + 1]
        while first < starts[parent + 1]:
            stop, cuts[: m + 1] = first + 1, 0
            while stop < stops[m + 1] and gaps[stop] <= min(level + m, _APART - 1):
                cuts[max(gaps[stop] - level, 0)] += 1
                stop += 1
            points, tiles, best, least = stop - first, 1, m, math.inf
            for n in range(m, SMALLEST - 1, -1):
                sums = min(tiles * nodes[n] + points * interpolated, points * summed)
                if tiles * draws[n] + sums < least:
                    best, least = n, tiles * draws[n] + sums
                tiles += cuts[n]
            if best < m:
                stops[best + 1 if points == 1 else m : m + 1] = stop
                m = best if points == 1 else m - 1
                continue
            found[count], sizes[count] = first, m
            by_nodes[count] = nodes[m] + points * interpolated < points * summed
            first, count = stop, count + 1
            while m < largest and first == stops[m + 1]:
                m += 1
    found[count] = len(gaps)
    return found[: count + 1].copy(), sizes[:count].copy(), by_nodes[:count].copy()
