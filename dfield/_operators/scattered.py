"""A stationary kernel as one stencil on each level of the tree, at any points.

Every cell of every level has a node at its centre, where the stencil gives a value. A point takes
the quadratic B-spline over those values, on each level. Dense points share their nodes, which are
then one convolution. For a sparse point the spline is moved onto the stencil, which leaves one sum.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dfield._arrays import Floats, Integers, Names
from dfield._compile import compiled, inlined
from dfield._geometry.cells import Box, along, flat_indices
from dfield._geometry.domains import Domain
from dfield._operators.base import Operator, Rates, batches
from dfield._operators.convolution import CACHE_BYTES, Convolver
from dfield._operators.convolution.box_sums import run_products
from dfield._operators.convolution.vectors import (
    DOUBLE,
    LANES,
    VECTOR,
    lane_sum,
    load,
    plus_product,
    spread,
    store,
)
from dfield._operators.level_noise import LevelNoise
from dfield._operators.noise import Noise
from dfield._operators.tile_noise import Boxes, tile_increments
from dfield._operators.tiles import CACHED_CELLS, SMALLEST, Ladder, Tiling
from dfield._weights import Row

#: Points that are tiled at once. The more, the more increments they share.
_POINTS_AT_ONCE = 2**21
#: Nanoseconds: to copy a cell, for a batch of tiles, and to sort and tile a point.
_PER_CELL, _PER_CALL, _PER_POINT = 1.0, 250_000.0, 200.0
#: A chunk that takes longer than this is halved, unless that raises the work by this factor.
_LONG, _WASTE = 4e9, 1.2
#: Nanoseconds on all levels for each of the finest cells, where all are drawn.
_CROWDED = 10.0
#: Once a block this large has been freed, glibc keeps smaller ones instead of mapping each anew.
_KEPT_BYTES = 2**24
_PLAIN = Rates(4.0, 4.0, 0.0, 0.0)


@inlined
def spline(place: Any) -> tuple[Any, Any, Any]:
    """The shares of the node before, of the cell's own and of the next, at a place from 0 to 1."""
    return 0.5 * (1.0 - place) * (1.0 - place), 0.5 + place * (1.0 - place), 0.5 * place * place


def row_at(stencil: Row, position: Floats) -> Row:
    """The weights of a point on one level, with its position counted in that level's cells."""
    cell, place = np.divmod(position, 1)
    weights = np.pad(stencil.weights, 1)
    for axis, at in enumerate(place):
        weights = ndimage.convolve1d(weights, spline(at), axis, mode="constant")
    return Row(cell.astype(np.int64) + stencil.first - 1, weights)


def spline_shares(positions: Floats) -> tuple[Integers, Floats]:
    """For positions (n, d) in cells, the first of the nodes around each, and all their shares."""
    cells, places = np.divmod(positions, 1)
    lines = (along(np.stack(spline(at), axis=1), a, len(cells.T)) for a, at in enumerate(places.T))
    return cells.astype(np.int64) - 1, math.prod(lines, start=np.ones(1))


class ScatteredSums(Operator):
    """`rows` holds the stencils from level 0 up. With `nonnegative`, nothing falls below 0."""

    technique = "a stencil on each level, interpolated to the points"
    #: Whether the value at 0 is taken off.
    pinned = False

    def __init__(
        self, rows: Mapping[int, Row], domain: Domain, space: Names, cell: Floats, nonnegative: bool
    ) -> None:
        self.rows, self.domain, self.space, self.cell = rows, domain, space, cell
        self.nonnegative = nonnegative

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached properties."""
        return {name: value for name, value in vars(self).items() if not hasattr(type(self), name)}

    @property
    def tiled(self) -> Mapping[int, Row]:
        """The stencils that are summed tile by tile."""
        return self.rows

    @cached_property
    def _ladder(self) -> Ladder:
        return Ladder({level: row.box for level, row in self.tiled.items()})

    @cached_property
    def _convolvers(self) -> dict[int, Convolver]:
        return {level: Convolver(row.weights) for level, row in self.tiled.items()}

    @cached_property
    def _padded(self) -> dict[int, Floats]:
        return {level: np.pad(row.weights, (0, 2)) for level, row in self.tiled.items()}

    def positions(self, flat: Integers) -> Floats:
        """Those of some output points, (n, d), in cells of level 0."""
        t = self.domain.positions(flat)
        return np.stack([t[name] for name in self.space], axis=-1) / self.cell

    @cached_property
    def extremes(self) -> Floats:
        """Positions that span all those whose cells are needed."""
        return self.positions(np.array(self.domain.extremes()))

    def weights(self, position: Floats, level: int) -> list[Row]:
        """Boxes whose sum is the weights on one level, for one of the `positions`."""
        return [row_at(self.rows[level], np.ldexp(position, -level))]

    def chunk_points(self, realizations: int, footprint: float) -> float:
        """As many as share increments, or else as make a few seconds of work."""
        count = min(math.prod(self.domain.shape), _POINTS_AT_ONCE)
        levels = (self._ladder[level].prices for level in range(self._ladder.top + 1))
        isolated = count * sum(prices.draws[SMALLEST] for prices in levels)
        crowded = (np.ptp(self.extremes, axis=0) + self.rows[0].weights.shape).prod() * _CROWDED
        if min(isolated, crowded) <= _LONG:
            return _POINTS_AT_ONCE
        work, points = self._work(np.arange(count), 1, _PLAIN), _POINTS_AT_ONCE
        while work > _LONG and count > 256:
            half = 2 ** (count - 1).bit_length() // 2
            if (less := self._work(np.arange(half), 1, _PLAIN)) / half > _WASTE * work / count:
                break
            work, count, points = less, half, half
        return points

    def work(self, window: Box, realizations: int, rates: Rates) -> float:
        flat = flat_indices(window, self.domain.shape)
        some = flat[:_POINTS_AT_ONCE]
        return self._work(some, realizations, rates) * len(flat) / len(some)

    def _work(self, flat: Integers, realizations: int, rates: Rates) -> float:
        tiling = Tiling(self.positions(flat), self._ladder, from_roots=rates.split is not None)
        cells = [tiling.cells(level).sum() for level in tiling.tiles]
        together = min(max(CACHED_CELLS // max(*cells, len(flat)), 1), realizations)
        calls = sum(1 + together * n // CACHED_CELLS for n in cells) * realizations / together
        sums = sum(self._ladder[n].prices.sums(tiling.tiles[n]) for n in self.tiled)
        each = sum(cells) * (rates.on_level(0, 1) + _PER_CELL) + sums
        return realizations * each + calls * _PER_CALL + len(flat) * _PER_POINT

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        levels = [self._ladder[level] for level in range(self._ladder.top + 1)]
        held = [max(level.prices.cells[-1], 2 * CACHED_CELLS) for level in levels]
        points = min(math.prod(shape), _POINTS_AT_ONCE)
        each = 48 * len(self.space) + 48 + 6 * len(levels) + 8 * realizations
        return (
            int(8 * (2 * sum(held) + 6 * max(held)) + min(8 * sum(held), CACHE_BYTES))
            + points * each
        )

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        assert isinstance(noise, LevelNoise)
        flat = flat_indices(window, self.domain.shape)
        total = np.empty((len(noise), len(flat)))
        for some in batches(len(flat), _POINTS_AT_ONCE):
            self._sum(noise, self.positions(flat[some]), total[:, some])
        out[...] = (np.maximum(total, 0.0, out=total) if self.nonnegative else total).reshape(
            out.shape
        )

    def _sum(self, noise: LevelNoise, positions: Floats, out: Floats) -> None:
        np.empty(_KEPT_BYTES, np.uint8)
        tiling = Tiling(positions, self._ladder, from_roots=noise.measure._splits)
        widest = max(tiling.cells(level).sum() for level in tiling.tiles)
        for some in batches(len(noise), CACHED_CELLS / max(widest, len(positions))):
            total = np.zeros((some.stop - some.start, len(positions)))
            for boxes in tile_increments(noise.part(some), tiling):
                self._add(tiling, boxes, total)
            out[some, tiling.order] = total

    def _add(self, tiling: Tiling, boxes: Boxes, total: Floats) -> None:
        level, tiles, corners, increments = boxes
        stencil, (starts, exponents, by_nodes) = self.rows[level], tiling.tiles[level]
        points = tiling.positions, math.ldexp(1.0, -level), starts, tiles
        shape = increments.shape[2:]
        if not by_nodes[tiles[0]]:
            weights = self._padded[level]
            table = weights.ravel(), np.array(weights.shape), _strides(weights.shape)
            values = np.ascontiguousarray(increments).reshape(*increments.shape[:2], -1)
            rows = _offsets((*weights.shape[:-1], 1), shape)
            _add_sums(
                *points, corners + 1 - stencil.first, values, _strides(shape), rows, *table, total
            )
            return
        side, before = 2 ** int(exponents[tiles[0]]) + 2, self._ladder[level].margin.before
        used = (
            slice(b - 1 + k.start, b - 2 + k.stop + side)
            for b, k in zip(before, stencil.box, strict=True)
        )
        nodes = np.empty((len(total) * len(tiles), *[side] * len(shape)))
        self._convolvers[level].apply(increments.reshape(-1, *shape)[:, *used], nodes)
        values, near = (
            nodes.reshape(len(total), len(tiles), -1),
            _offsets((*[3] * (len(shape) - 1), 1), nodes.shape[1:]),
        )
        _add_splines(*points, corners + before, values, _strides(nodes.shape[1:]), near, total)


def _strides(shape: tuple[int, ...]) -> Integers:
    return np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])


def _offsets(part: tuple[int, ...], shape: tuple[int, ...]) -> Integers:
    """Those of a box's entries, in a flattened array of this shape."""
    return flat_indices(tuple(map(range, part)), shape)


@compiled
def _add_splines(
    positions: Floats,
    scale: float,
    starts: Any,
    tiles: Integers,
    origins: Integers,
    nodes: Floats,
    strides: Integers,
    near: Integers,
    total: Floats,
) -> None:
    """A point in the cell `origins[tile]` takes that tile's first `nodes`."""
    shares, last = np.empty(len(near)), len(strides) - 1
    for tile in range(len(tiles)):
        for point in range(np.uint64(starts[tiles[tile]]), np.uint64(starts[tiles[tile] + 1])):
            first, count, shares[0] = 0, 1, 1.0
            for axis in range(last - 1, -1, -1):
                cell, (before, own, after) = _placed(positions[point, np.uint64(axis)] * scale)
                first += (cell - origins[tile, np.uint64(axis)]) * strides[np.uint64(axis)]
                for i in range(count):
                    share = shares[i]
                    shares[i] = before * share
                    shares[np.uint64(i + count)] = own * share
                    shares[np.uint64(i + 2 * count)] = after * share
                count *= 3
            cell, (before, own, after) = _placed(positions[point, np.uint64(last)] * scale)
            first += cell - origins[tile, np.uint64(last)]
            for r in range(len(total)):
                value = 0.0
                for i in range(len(near)):
                    k, one = np.uint64(first + near[i]), np.uint64(1)
                    row = before * nodes[r, tile, k] + own * nodes[r, tile, k + one]
                    value += shares[i] * (row + after * nodes[r, tile, k + one + one])
                total[r, point] += value


@inlined
def _placed(position: float) -> tuple[Any, tuple[float, float, float]]:
    """A point's cell, and its shares in the nodes around that."""
    cell = np.floor(position)
    return np.int64(cell), spline(position - cell)


@compiled
def _add_sums(
    positions: Floats,
    scale: float,
    starts: Any,
    tiles: Integers,
    origins: Integers,
    increments: Floats,
    strides: Integers,
    rows: Integers,
    weights: Floats,
    shape: Integers,
    steps: Integers,
    total: Floats,
) -> None:
    """A point in the cell `origins[tile]` takes that tile's first `increments`.

    The stencil ends in two zeros on each axis, so moving it along any axis is one flat loop.
    """
    lead, size, width = 2 * steps[0], len(weights), shape[-1]
    stages = np.zeros((len(shape) + 1, lead + size + LANES))
    stages[0, lead : lead + size] = weights
    stages_at, increments_at = np.int64(stages.ctypes.data), np.int64(increments.ctypes.data)
    for tile in range(len(tiles)):
        for point in range(starts[tiles[tile]], starts[tiles[tile] + 1]):
            first, moved = 0, stages_at + DOUBLE * lead
            for axis in range(len(shape)):
                cell, shares = _placed(positions[point, axis] * scale)
                first += (cell - origins[tile, axis]) * strides[axis]
                _move(moved, DOUBLE * steps[axis], shares, size, moved + stages.strides[0])
                moved += stages.strides[0]
            for r in range(len(total)):
                at = increments_at + r * increments.strides[0] + tile * increments.strides[1]
                sums = spread(0.0)
                for row in range(len(rows)):
                    left, right = moved + DOUBLE * row * width, at + DOUBLE * (first + rows[row])
                    sums = plus_product(sums, run_products(left, right, width), spread(1.0))
                total[r, point] += lane_sum(sums)


@inlined
def _move(
    source: int, step: int, shares: tuple[float, float, float], size: int, target: int
) -> None:
    """The sum of three copies of `size` doubles, each a `step` of bytes later than the last."""
    before, own, after = spread(shares[0]), spread(shares[1]), spread(shares[2])
    for i in range(0, DOUBLE * size, VECTOR):
        total = plus_product(spread(0.0), before, load(source + i))
        total = plus_product(total, own, load(source + i - step))
        store(target + i, plus_product(total, after, load(source + i - 2 * step)))
