"""The unconditioned increments on a forest's cells, in the shape (realizations, tiles, cells)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dfield._arrays import Floats
from dfield._conditioning.forest import ADD_TO_TILES, Cover, Forest, TileSet
from dfield._geometry.cells import Cells, box_between, overlap
from dfield._geometry.points import Points
from dfield._operators.base import batches
from dfield._operators.noise import DrawnNoise, lines_of
from dfield._operators.tile_noise import overwrite_roots
from dfield._operators.tree import ROOTS, Splitting
from dfield._operators.white import WhiteNoise
from dfield._random.splits.halving import State
from dfield._random.stream import Stream
from dfield.measures._base import Measure
from dfield.measures._gaussian import Gaussian

#: The increments that are split at once, and about as many as are drawn at once.
_CACHED = 2**16


def on_tree(measure: Measure, cell: tuple[float, ...], forest: Forest, stream: Stream) -> Floats:
    """Each tile is split from a corner of its parent, from the tiles around the origin down."""
    tree, d, side = Splitting.of(measure, stream, cell), forest.dimensions, forest.side
    highest = forest.indices[forest.tiles_on(forest.top)]
    top = max(forest.top + int(np.abs(highest).max()).bit_length(), 0)
    crown = Forest({forest.top: [highest]}, top, 1.0)
    near = {
        level
        for own in (forest, crown)
        for level in own.level[np.isin(own.indices, (-1, 0)).all(axis=1)].tolist()
        if 0 <= level < top
    }
    wanted = {top: (range(-side, side),) * d} | dict.fromkeys(sorted(near)[::-1], (ROOTS,) * d)
    first, *others = tree.states({level - tree.offset: box for level, box in wanted.items()})
    roots = dict(zip(list(wanted)[1:], others, strict=True))
    count, cover = len(stream.realizations), Cover(lines_of(wanted[top]))
    values = np.zeros((count, *crown.shape))
    cover.copy(first[0][:, None], values, crown.find(top, cover.tiles), ADD_TO_TILES)
    _descend(tree, crown, values, roots)
    out = np.empty((count, *forest.shape))
    out[:, forest.tiles_on(forest.top)] = values[:, crown.tiles_on(forest.top)]
    _descend(tree, forest, out, roots)
    return out


def _descend(tree: Splitting, forest: Forest, values: Floats, roots: dict[int, State]) -> None:
    d, side, quarter = forest.dimensions, forest.side, np.unique(forest.half)
    coarse, fine = (range(side // 2),) * d, (range(side),) * d
    flat = values.reshape(len(values), -1)
    for level in range(forest.top - 1, min(forest.sets) - 1, -1):
        own = forest.tiles_on(level)
        for some in batches(own.stop - own.start, _CACHED / values[:, 0].size):
            tiles = slice(own.start + some.start, own.start + some.stop)
            starts = forest.parent[tiles] * forest.shape[1] + forest.corner[tiles]
            parents, corners = flat.take(starts[:, None] + quarter, 1), forest.indices[tiles] * side
            state = tree.halved((parents,), level, coarse, fine, corners)
            if level in roots:
                overwrite_roots(state, corners, roots[level])
            values[:, tiles] = state[0].reshape(len(values), len(corners), -1)


def on_lattice(measure: Measure, hull: Cells, forest: Forest, stream: Stream) -> Floats:
    """The cells outside the `hull` are left at 0, since a density may not be known there."""
    return on_tiles(partial(measure.draw, stream), len(stream.realizations), hull, forest)


def on_tiles(read: Callable[[Cells], Any], count: int, hull: Cells, forest: Forest) -> Floats:
    """For a forest of one level. Tiles that lie near each other are read as one box."""
    out, d = np.zeros((count, *forest.shape)), forest.dimensions
    coarse = forest.indices // round((_CACHED / forest.shape[1]) ** (1 / d))
    groups = TileSet.joined([coarse]).find(list(coarse.T[:, :, None])).ravel()
    order = np.argsort(groups, kind="stable")
    for tiles in np.split(forest.indices[order], np.flatnonzero(np.diff(groups[order])) + 1):
        box = box_between(tiles.min(axis=0) * forest.side, (tiles.max(axis=0) + 1) * forest.side)
        cells = replace(hull, index=overlap(box, hull.index))
        values, cover = (
            np.broadcast_to(read(cells), (count, *cells.shape)),
            Cover(lines_of(cells.index)),
        )
        cover.copy(values[:, None], out, forest.find(forest.top, cover.tiles), ADD_TO_TILES)
    return out


def at_places(places: Points, forest: Forest, stream: Stream) -> Floats:
    """A nugget's own values, with one cell for each place."""
    count, size = len(stream.realizations), places.shape[0]
    out, noise = np.zeros((count, *forest.shape)), DrawnNoise(Gaussian(), (), (), (), stream)
    WhiteNoise(places, 1.0).apply(noise, (range(size),), out.reshape(count, -1)[:, :size])
    return out
