"""The increments of every tile's box: one descent through the tree, taking many boxes at a time."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._compile import compiled
from dfield._geometry.axis import MAX_DIMENSIONS
from dfield._geometry.cells import box_between, shape_of
from dfield._operators.level_noise import LevelNoise
from dfield._operators.tiles import CACHED_CELLS, SMALLEST, Tiling
from dfield._operators.tree import ROOTS, Splitting
from dfield._random.splits.halving import State


class Boxes(NamedTuple):
    """Tiles of one level that have one size and one route, by their numbers."""

    level: int
    tiles: Integers
    #: The first cell of each box.
    corners: Integers
    #: Of shape (realizations, tiles, *box).
    increments: Floats


def tile_increments(noise: LevelNoise, tiling: Tiling) -> Iterator[Boxes]:
    """Every box on the levels that have a stencil, once for each term of the measure."""
    if not noise.measure._splits:
        yield from _read(noise, tiling)
        return
    for term, stream in noise.measure._branches(noise.stream):
        tree = Splitting.of(term, stream, noise.cell, noise.changes.get(stream.path))
        yield from _Descent(tree, tiling).run()


def _batches(tiling: Tiling, level: int, tiles: range, realizations: int) -> Iterator[range]:
    """Runs of tiles whose boxes stay in the cache."""
    exponents = tiling.tiles[level].exponents[tiles.start : tiles.stop]
    ends = np.cumsum(tiling.ladder[level].prices.cells[exponents]) * realizations
    cuts = np.flatnonzero(np.diff(ends // CACHED_CELLS)) + 1
    return (tiles[a:b] for a, b in itertools.pairwise([0, *cuts.tolist(), len(tiles)]))


def _alike(tiling: Tiling, level: int, batch: range) -> Iterator[tuple[Integers, tuple[int, ...]]]:
    """The tiles of each size and route, and the shape of their boxes."""
    _, exponents, by_nodes = tiling.tiles[level]
    kinds = 2 * exponents[batch.start : batch.stop] + by_nodes[batch.start : batch.stop]
    for kind in np.flatnonzero(np.bincount(kinds)).tolist():
        shape = tiling.ladder[level].margin.shape(kind // 2)
        yield batch.start + np.flatnonzero(kinds == kind), shape


def _read(noise: LevelNoise, tiling: Tiling) -> Iterator[Boxes]:
    for batch in _batches(tiling, 0, range(len(tiling.tiles[0].exponents)), len(noise)):
        for tiles, shape in _alike(tiling, 0, batch):
            corners = tiling.corners(0, tiles)
            boxes = [noise.read(box_between(corner, corner + shape)) for corner in corners]
            yield Boxes(0, tiles, corners, np.stack(boxes, axis=1))


class _Held(NamedTuple):
    """The state of a run of tiles, with their boxes one after another for each realisation."""

    #: The first point of each tile.
    starts: Integers
    corners: Integers
    shapes: Integers
    places: Integers
    state: State

    def cut(self, starts: Integers, corners: Integers, shape: tuple[int, ...]) -> State:
        """Boxes of this shape, each out of the tile that holds the point `starts`."""
        tiles = np.searchsorted(self.starts, starts, "right") - 1
        where = self.places[tiles], self.shapes[tiles], corners - self.corners[tiles]
        sides = np.array((1,) * (MAX_DIMENSIONS - len(shape)) + shape)
        return tuple(_cut(array, *where, sides) for array in self.state)


class _Descent:
    """Depth first, so that each level holds one batch at a time and none is drawn twice."""

    def __init__(self, tree: Splitting, tiling: Tiling) -> None:
        self._tree, self._tiling, self._count = tree, tiling, len(tree.stream.realizations)
        margin, side = tiling.ladder[tiling.top].margin, 2**SMALLEST
        box = tuple(range((-side - a) // 2, (side + b) // 2) for a, b in zip(*margin, strict=True))
        levels = range(tiling.top, max(-tree.offset, 0) - 1, -1)
        nearest = np.abs(tiling.positions).max(axis=1).min()
        touched = [n for n in levels if np.ldexp(nearest, -n) <= self._widest(n) + len(ROOTS)]
        wanted = {tiling.top + 1: box} | dict.fromkeys(touched, (ROOTS,) * len(box))
        first, *roots = tree.states(wanted)
        self._roots = dict(zip(touched, roots, strict=True))
        zero, corner = np.zeros(1, np.int64), np.array([[k.start for k in box]])
        state = tuple(array.reshape(self._count, -1) for array in first)
        self._first = _Held(zero, corner, np.array([shape_of(box)]), zero, state)

    def _widest(self, level: int) -> int:
        exponent = int(self._tiling.tiles[level].exponents.max())
        return max(self._tiling.ladder[level].margin.shape(exponent))

    def run(self) -> Iterator[Boxes]:
        tiling = self._tiling
        pending = self._below(tiling.top, 0, len(tiling.order), self._first)
        while pending:
            level, batch, above = pending.pop()
            starts, parts = tiling.tiles[level].starts, []
            for tiles, shape in _alike(tiling, level, batch):
                corners = tiling.corners(level, tiles)
                state = self._split(level, above, starts[tiles], corners, shape)
                parts.append((tiles - batch.start, corners, state))
                if tiling.ladder[level].stencil:
                    yield Boxes(level, tiles, corners, state[0])
            if level:
                held = self._held(starts[batch.start : batch.stop], parts)
                pending += self._below(level - 1, starts[batch.start], starts[batch.stop], held)

    def _below(
        self, level: int, first: int, stop: int, held: _Held
    ) -> list[tuple[int, range, _Held]]:
        """The batches of a level that hold the points from `first` to `stop`."""
        starts = self._tiling.tiles[level].starts
        tiles = range(*np.searchsorted(starts, np.array([first, stop], starts.dtype)))
        return [(level, batch, held) for batch in _batches(self._tiling, level, tiles, self._count)]

    def _split(
        self, level: int, above: _Held, starts: Integers, corners: Integers, shape: tuple[int, ...]
    ) -> State:
        halves = tuple(n // 2 for n in shape)
        coarse, fine = tuple(map(range, halves)), tuple(map(range, shape))
        parents = above.cut(starts, corners >> 1, halves)
        state = self._tree.halved(parents, level + self._tree.offset, coarse, fine, corners)
        if level in self._roots:
            overwrite_roots(state, corners, self._roots[level])
        return state

    def _held(self, starts: Integers, parts: list[tuple[Integers, Integers, State]]) -> _Held:
        corners, shapes = np.empty((2, len(starts), parts[0][1].shape[1]), np.int64)
        places, used = np.empty(len(starts), np.int64), 0
        for tiles, own, state in parts:
            corners[tiles], shapes[tiles] = own, state[0].shape[2:]
            places[tiles] = used + state[0][0, 0].size * np.arange(len(tiles))
            used += state[0][0].size
        flat = [[array.reshape(self._count, -1) for array in state] for *_, state in parts]
        joined = flat[0] if len(flat) == 1 else map(np.hstack, zip(*flat, strict=True))
        return _Held(starts, corners, shapes, places, tuple(joined))


def overwrite_roots(state: State, corners: Integers, roots: State) -> None:
    """The cells around the origin are drawn, or summed, and not split."""
    shape = state[0].shape[2:]
    near = np.flatnonzero(((corners < ROOTS.stop) & (corners + shape > ROOTS.start)).all(axis=1))
    cells = np.indices(roots[0].shape[1:]).reshape(len(shape), -1).T + ROOTS.start
    index = cells - corners[near, None]
    tile, cell = np.nonzero(((index >= 0) & (index < shape)).all(axis=2))
    where: Any = (slice(None), near[tile], *index[tile, cell].T)
    for array, drawn in zip(state, roots, strict=True):
        array[where] = drawn.reshape(len(drawn), -1)[:, cell]


@compiled
def _cut(source: Floats, places: Integers, shapes: Integers, corners: Integers, sides: Any) -> Any:
    """From each box of `shapes` at its place in `source`, the part with these four `sides`."""
    d, strides, done = shapes.shape[1], np.zeros(4, np.int64), 0
    out = np.empty(len(source) * len(places) * sides.prod())
    for values in source:
        for tile in range(len(places)):
            first, stride = places[tile], 1
            for axis in range(d - 1, -1, -1):
                first += corners[tile, axis] * stride
                strides[axis + 4 - d], stride = stride, stride * shapes[tile, axis]
            for a in range(sides[0]):
                for b in range(sides[1]):
                    for c in range(sides[2]):
                        row = first + a * strides[0] + b * strides[1] + c * strides[2]
                        for i in range(sides[3]):
                            out[np.uint64(done + i)] = values[np.uint64(row + i)]
                        done += sides[3]
    return out
