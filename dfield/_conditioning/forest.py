"""The cells that observations see, as small tiles on several levels.

Every tile below the top level is a corner of a tile above it, halved. So the cells without
children, the leaves, divide up all the space that the tiles cover.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._compile import compiled, inlined
from dfield._geometry.axis import MAX_DIMENSIONS
from dfield._geometry.cells import along
from dfield._operators.convolution.vectors import (
    DOUBLE,
    LANES,
    VECTOR,
    load,
    load_one,
    plus_product,
    spread,
    store,
    store_one,
)

#: By dimension, a tile has 2 to this many cells along each axis.
BITS = {1: 6, 2: 3, 3: 2, 4: 2}
#: What `Cover.copy` does.
ADD_TO_TILES, ADD_TO_BOXES, SET_IN_BOXES = range(3)


class Cover:
    """The tiles that some boxes meet. `lines` holds, for each axis, their indices (boxes, n)."""

    def __init__(self, lines: Sequence[Integers]) -> None:
        self._lines, self._bits = lines, BITS[len(lines)]
        #: For each axis, the tiles (boxes, runs) in turn, and the run that each index is in.
        self.tiles, self._runs = zip(*(_runs(line >> self._bits) for line in lines), strict=True)

    def copy(
        self, boxes: Floats, rows: Floats, slots: Integers, how: int, scale: Any = 1.0
    ) -> None:
        """Between `boxes`, (R, boxes or 1, …), and `rows`, (R, tiles, cells), both in C order.

        `slots`, of shape (boxes, *runs), has the row of each tile, or −1 if it is to be passed by.
        """
        count, d, side = len(slots), len(self._lines), 1 << self._bits
        lacking = [np.zeros((count, 1), np.int64)] * (MAX_DIMENSIONS - d)
        runs = [run * math.prod(slots.shape[a + 2 :]) for a, run in enumerate(self._runs)]
        cells = [line % side * side ** (d - 1 - a) for a, line in enumerate(self._lines)]
        size = math.prod(line.shape[1] for line in self._lines)
        assert rows.flags.c_contiguous and (boxes.flags.c_contiguous or how == ADD_TO_TILES)
        boxes = np.require(boxes, np.float64, ["C", "W"]).reshape(len(rows), -1, size)
        tables = (tuple(map(np.ascontiguousarray, lacking + own)) for own in (runs, cells))
        scale = np.ones(count) * scale
        _copy(boxes, rows, np.ascontiguousarray(slots.reshape(count, -1)), *tables, scale, how)


def _runs(tiles: Integers) -> tuple[Integers, Integers]:
    run = np.zeros(tiles.shape, np.int64)
    np.cumsum(tiles[:, 1:] != tiles[:, :-1], axis=1, out=run[:, 1:])
    distinct = np.repeat(tiles[:, -1:], run.max() + 1, axis=1)
    np.put_along_axis(distinct, run, tiles, axis=1)
    return distinct, run


@compiled
def _copy(
    boxes: Floats, rows: Floats, slots: Integers, runs: Any, cells: Any, scale: Floats, how: int
) -> None:
    """Along the last axis, stretches of consecutive cells in one tile are taken at once."""
    width = runs[3].shape[1]
    starts = np.zeros(width + 1, np.int64)
    for b in range(len(slots)):
        run, cell, count = runs[3][b], cells[3][b], 0
        for m in range(1, width + 1):
            if m == width or run[m] != run[m - 1] or cell[m] != cell[m - 1] + 1:
                count += 1
                starts[count] = m
        for r in range(len(rows)):
            done = np.int64(boxes.ctypes.data) + r * boxes.strides[0]
            done += b % boxes.shape[1] * boxes.strides[1]
            own = np.int64(rows.ctypes.data) + r * rows.strides[0]
            for i in range(runs[0].shape[1]):
                for j in range(runs[1].shape[1]):
                    for k in range(runs[2].shape[1]):
                        line = runs[0][b, i] + runs[1][b, j] + runs[2][b, k]
                        first = own + DOUBLE * (cells[0][b, i] + cells[1][b, j] + cells[2][b, k])
                        for n in range(count):
                            start = np.uint64(starts[n])
                            slot = slots[b, np.uint64(line + run[start])]
                            if slot >= 0:
                                tile = first + slot * rows.strides[1] + DOUBLE * cell[start]
                                box = done + DOUBLE * starts[n]
                                _stretch(box, tile, starts[n + 1] - starts[n], scale[b], how)
                        done += DOUBLE * width


@inlined
def _stretch(box: int, tile: int, length: int, scale: float, how: int) -> None:
    source, target = (box, tile) if how == ADD_TO_TILES else (tile, box)
    while length >= LANES:
        before = spread(0.0) if how == SET_IN_BOXES else load(target)
        store(target, plus_product(before, spread(scale), load(source)))
        source, target, length = source + VECTOR, target + VECTOR, length - LANES
    for i in range(0, DOUBLE * length, DOUBLE):
        old = 0.0 if how == SET_IN_BOXES else load_one(target + i)
        store_one(target + i, old + scale * load_one(source + i))


class TileSet(NamedTuple):
    """Distinct tiles in C order, each as one number, made from its ranks along the `axes`."""

    axes: tuple[Integers, ...]
    keys: Integers

    @classmethod
    def of(cls, tiles: Sequence[Integers]) -> "TileSet":
        """From products, as in `Cover.tiles`."""
        axes = tuple(map(sorted_once, tiles))
        if math.prod(map(len, axes)) >= 2**62:
            raise ValueError("the observations are too many for their spread; use fewer")
        return cls(axes, sorted_once(cls(axes, axes[0])._keys(tiles)))

    @classmethod
    def joined(cls, parts: Iterable[Integers]) -> "TileSet":
        """From arrays (n, d)."""
        return cls.of(np.concatenate(list(parts)).T[:, :, None])  # type: ignore[arg-type]

    @property
    def indices(self) -> Integers:
        ranks = np.unravel_index(self.keys, tuple(map(len, self.axes)))
        return np.stack([axis[rank] for axis, rank in zip(self.axes, ranks, strict=True)], axis=1)

    def find(self, tiles: Sequence[Integers]) -> Integers:
        """The number of each tile of these products, or −1."""
        return _places(self.keys, self._keys(tiles))

    def _keys(self, tiles: Sequence[Integers]) -> Integers:
        keys: Any = 0
        for a, (axis, line) in enumerate(zip(self.axes, tiles, strict=True)):
            rank = along(_places(axis, line), a, len(tiles))
            keys = np.where((rank < 0) | (keys < 0), -1, keys * len(axis) + rank)
        return keys


def sorted_once(values: Integers) -> Integers:
    """As `np.unique`, whose hash table is ten times slower on these."""
    values = np.sort(values, axis=None)
    return values[np.r_[True, values[1:] != values[:-1]][: len(values)]]


def _places(rising: Integers, values: Integers) -> Integers:
    places = np.searchsorted(rising, values)
    return np.where(rising.take(places, mode="clip") == values, places, -1)


class Forest:
    """Tiles are numbered from the finest level up, and an array (tiles, cells) covers them all.

    `met` has tiles (n, d) by absolute level, and `volume` is that of a cell on level 0. With
    `rooted`, no cube at the origin is a leaf above level 0, since the tree does not split those.
    """

    def __init__(
        self, met: Mapping[int, list[Integers]], top: int, volume: float, *, rooted: bool = False
    ) -> None:
        self.top, self.volume, self.sets = top, volume, closed(met, top)
        for level in range(top, 0, -1) if rooted else ():
            tiles = self.sets[level].indices
            if not len(at_origin := tiles[np.isin(tiles, (-1, 0)).all(axis=1)]):
                break
            below = [self.sets[level - 1].indices] if level - 1 in self.sets else []
            self.sets[level - 1] = TileSet.joined([at_origin, *below])
        self.sets = dict(sorted(self.sets.items()))
        counts = [len(one.keys) for one in self.sets.values()]
        self._starts = dict(zip(self.sets, np.cumsum([0, *counts]).tolist(), strict=False))
        self.level = np.repeat(list(self.sets), counts)
        self.indices = np.concatenate([one.indices for one in self.sets.values()])
        self.dimensions = d = self.indices.shape[1]
        self.side = 1 << BITS[d]
        self.shape = len(self.level), self.side**d
        self.parent = np.full(len(self.level), -1)
        for level in range(min(self.sets), top):
            own = self.tiles_on(level)
            self.parent[own] = self.find(level + 1, self.indices[own].T[:, :, None] >> 1).ravel()
        #: A cell's parent is the cell `corner[tile] + half[cell]` of the tile `parent[tile]`.
        self.corner = self._flat((self.indices & 1).T * (self.side // 2))
        self.half = self._flat(np.indices([self.side] * d).reshape(d, -1) >> 1)

    def _flat(self, cells: Integers) -> Integers:
        return np.ravel_multi_index(tuple(cells), [self.side] * self.dimensions)

    def tiles_on(self, level: int) -> slice:
        return slice(self._starts[level], self._starts[level] + len(self.sets[level].keys))

    def find(self, level: int, tiles: Any) -> Integers:
        """The number of each tile of these products, or −1."""
        own = self.sets[level].find(tiles)
        return np.where(own < 0, -1, own + self._starts[level])

    @property
    def links(self) -> tuple[Integers, Integers, Integers]:
        return self.parent, self.corner, self.half

    @cached_property
    def volumes(self) -> Floats:
        """That of each tile's cells, in the shape (tiles, 1)."""
        return np.ldexp(self.volume, self.level * self.dimensions)[:, None]

    @cached_property
    def leaves(self) -> Integers:
        """The cells without children, counted through all tiles."""
        leaf, below = np.ones(self.shape, bool), self.parent >= 0
        leaf[self.parent[below, None], self.corner[below, None] + np.unique(self.half)] = False
        return np.flatnonzero(leaf)

    def summed(self, on_leaves: Floats) -> Floats:
        """On all cells."""
        values = np.zeros(self.shape)
        _sum_up(on_leaves, self.leaves, values, *self.links)
        return values

    def inherited(self, values: Floats) -> Floats:
        """On the leaves, the sum over each and its ancestors. `values` is used up."""
        _hand_down(values, *self.links)
        return values.reshape(-1)[self.leaves]

    def following(self, axis: int) -> tuple[Integers, Integers]:
        """For each leaf, the next one of its level along an axis or −1, and its own index there."""
        beyond = np.empty(len(self.level), np.int64)
        for level in self.sets:
            moved = (
                self.indices[own := self.tiles_on(level)] + np.eye(self.dimensions, dtype=int)[axis]
            )
            beyond[own] = self.find(level, moved.T[:, :, None]).ravel()
        tile, cell = np.divmod(self.leaves, self.shape[1])
        stride = self.side ** (self.dimensions - 1 - axis)
        place = cell // stride % self.side
        last = place == self.side - 1
        cell += np.where(last, stride - stride * self.side, stride)
        cells = np.where(last, beyond[tile], tile) * self.shape[1] + cell
        return _places(self.leaves, cells), self.indices[tile, axis] * self.side + place


def closed(met: Mapping[int, list[Integers]], top: int) -> dict[int, TileSet]:
    """These tiles, with their ancestors up to the level `top`."""
    sets: dict[int, TileSet] = {}
    for level in range(min(met), top + 1):
        parents = [sets[level - 1].indices >> 1] if sets else []
        sets[level] = TileSet.joined([*parents, *met.get(level, ())])
    return sets


@compiled
def _sum_up(
    on_leaves: Floats,
    leaves: Integers,
    values: Floats,
    parent: Integers,
    corner: Integers,
    half: Integers,
) -> None:
    flat = values.reshape(-1)
    for i in range(len(leaves)):
        flat[np.uint64(leaves[i])] = on_leaves[i]
    for tile in range(len(values)):
        if parent[tile] >= 0:
            above = values[parent[tile], corner[tile] :]
            for cell in range(len(half)):
                above[np.uint64(half[cell])] += values[tile, cell]


@compiled
def _hand_down(values: Floats, parent: Integers, corner: Integers, half: Integers) -> None:
    for tile in range(len(values) - 1, -1, -1):
        if parent[tile] >= 0:
            above = values[parent[tile], corner[tile] :]
            for cell in range(len(half)):
                values[tile, cell] += above[np.uint64(half[cell])]
