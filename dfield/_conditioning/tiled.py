"""The weights W of some observations, on the tiles of a `Forest`.

An observation's weight at a place is the sum of its values on all levels there. That sum stays the
same if the mean of some cells' values is moved to their parent. With means weighted by the cells'
variances V, the levels are then uncorrelated, and W·V·Wᵀ is a sum over the tiles.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._compile import compiled
from dfield._conditioning.forest import ADD_TO_TILES, Cover, Forest, sorted_once
from dfield._operators.convolution.vectors import (
    DOUBLE,
    VECTOR,
    lane_sum,
    load,
    plus_product,
    spread,
)


class Patches(NamedTuple):
    """Boxes on an absolute level. Each adds `factor` times its weights to those of its `owner`."""

    level: int
    owner: Integers
    factor: Floats
    #: For each axis, the cells' indices (boxes, n).
    lines: list[Integers]
    weights: Callable[[], Floats]


@dataclass(frozen=True, eq=False)
class Tiled:
    """Each row of `values` is one owner's on one tile. The rows are in the order of the tiles."""

    forest: Forest
    #: The observations, of which `owner` counts the first as 0.
    rows: range
    #: The first row of each tile; and for each row, its owner and that one's row in the parent.
    starts: Integers
    owner: Integers
    above: Integers
    values: Floats

    @classmethod
    def of(cls, forest: Forest, rows: range, all_patches: Iterable[Patches]) -> "Tiled":
        """With levels that are uncorrelated if V is the volume."""
        count, placed = len(rows), []
        by_level: dict[int, list[Integers]] = defaultdict(list)
        for patches in all_patches:
            cover = Cover(patches.lines)
            keys = forest.find(patches.level, cover.tiles) * count
            keys += (patches.owner - rows.start).reshape(-1, *[1] * forest.dimensions)
            by_level[patches.level].append(keys.ravel())
            placed.append((patches, cover, keys))

        def raised(keys: Integers) -> Integers:
            return forest.parent[keys // count] * count + keys % count

        levels = [np.zeros(0, np.int64)]
        for level in forest.sets:
            levels.append(sorted_once(np.concatenate([raised(levels[-1]), *by_level[level]])))
        pairs = np.concatenate(levels)
        values = np.zeros((len(pairs), forest.shape[1]))
        for patches, cover, keys in placed:
            slots = np.searchsorted(pairs, keys)
            cover.copy(patches.weights()[None], values[None], slots, ADD_TO_TILES, patches.factor)
        starts = np.searchsorted(pairs, np.arange(forest.shape[0] + 1) * count)
        above = np.searchsorted(pairs, raised(pairs))
        return cls(forest, rows, starts, pairs % count, above, values).centred(forest.volumes)

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def centred(self, variances: Floats, out: Floats | None = None) -> "Tiled":
        """With uncorrelated levels, in `out` or in place. V is (tiles, cells), or (tiles, 1)."""
        if out is not None:
            out[...] = self.values
        values = self.values if out is None else out
        _centre(values, variances, self.starts, self.above, *self.forest.links)
        return replace(self, values=values)

    def add_products(self, other: "Tiled", variances: Floats, out: Floats) -> None:
        """W·V·Wᵀ, of weights that are `centred` for V. With itself, only the lower triangle."""
        sides = ((one.starts, one.owner, one.values) for one in (self, other))
        _add_products(*sides, variances, self.rows == other.rows, out)

    def applied(self, increments: Floats) -> Floats:
        """W·Λ, for increments on all cells."""
        out = np.zeros(len(self.rows))
        _apply(self.starts, self.owner, self.values, increments, out)
        return out

    def add_combined(self, factors: Floats, tiles: Integers, out: Floats) -> None:
        """The values of Wᵀ·a on some tiles, for each row a of `factors` over all observations."""
        own = np.ascontiguousarray(factors[:, self.rows.start : self.rows.stop])
        _combine(self.starts, self.owner, self.values, own, tiles, out)

    def on_leaves(self, factors: Floats) -> Floats:
        """Wᵀ·a."""
        values = np.zeros((1, *self.forest.shape))
        self.add_combined(factors[None], np.arange(values.shape[1]), values)
        return self.forest.inherited(values[0])

    def columns(self, leaves: Integers) -> Floats:
        """The weights (leaves, observations) of some leaves, by their numbers."""
        out, forest = np.zeros((len(leaves), len(self.rows))), self.forest
        _columns(self.starts, self.owner, self.values, forest.leaves[leaves], *forest.links, out)
        return out


@compiled
def _centre(
    values: Floats,
    variances: Floats,
    starts: Integers,
    above: Integers,
    parent: Integers,
    corner: Integers,
    half: Integers,
) -> None:
    size, wide = len(half), min(variances.shape[1] - 1, 1)
    children = np.argsort(half, kind="mergesort").astype(np.uint64)
    each = np.count_nonzero(half == 0)
    shares = np.empty(size)
    for tile in range(len(parent)):
        if parent[tile] < 0 or starts[tile] == starts[tile + 1]:
            continue
        for i in range(size):
            whole = variances[parent[tile], (corner[tile] + half[children[i]]) * wide]
            shares[i] = variances[tile, np.int64(children[i]) * wide] / whole
        for row in range(starts[tile], starts[tile + 1]):
            own, target = values[row], values[above[row], corner[tile] :]
            for first in range(0, size, each):
                mean = 0.0
                for i in range(np.uint64(first), np.uint64(first + each)):
                    mean += shares[i] * own[children[i]]
                for i in range(np.uint64(first), np.uint64(first + each)):
                    own[children[i]] -= mean
                target[np.uint64(half[children[np.uint64(first)]])] += mean


@compiled
def _add_products(left: Any, right: Any, variances: Floats, lower: bool, out: Floats) -> None:
    """Four rows at a time, since each row that they meet has to be loaded."""
    (starts, owner, values), (other_starts, other_owner, other_values) = left, right
    size, wide = values.shape[1], min(variances.shape[1] - 1, 1)
    scaled, spare, length = np.zeros((4, size)), np.zeros(out.shape[1]), DOUBLE * size
    scaled_at, other_at = np.int64(scaled.ctypes.data), np.int64(other_values.ctypes.data)
    for tile in range(len(starts) - 1):
        if other_starts[tile] == other_starts[tile + 1]:
            continue
        stop = starts[tile + 1]
        for row in range(starts[tile], stop, 4):
            for k in range(min(4, stop - row)):
                for cell in range(size):
                    scaled[k, cell] = values[row + k, cell] * variances[tile, cell * wide]
            first = out[owner[row]]
            second = out[owner[row + 1]] if row + 1 < stop else spare
            third = out[owner[row + 2]] if row + 2 < stop else spare
            fourth = out[owner[row + 3]] if row + 3 < stop else spare
            end = min(row + 4, stop) if lower else other_starts[tile + 1]
            for other in range(other_starts[tile], end):
                a = b = c = d = spread(0.0)
                for i in range(0, length, VECTOR):
                    line = load(other_at + other * length + i)
                    a = plus_product(a, line, load(scaled_at + i))
                    b = plus_product(b, line, load(scaled_at + length + i))
                    c = plus_product(c, line, load(scaled_at + 2 * length + i))
                    d = plus_product(d, line, load(scaled_at + 3 * length + i))
                column = np.uint64(other_owner[other])
                first[column] += lane_sum(a)
                second[column] += lane_sum(b)
                third[column] += lane_sum(c)
                fourth[column] += lane_sum(d)
    scaled[0, 0] = 0.0  # keeps the array alive while it is read by address


@compiled
def _apply(starts: Integers, owner: Integers, values: Floats, cells: Floats, out: Floats) -> None:
    length = DOUBLE * values.shape[1]
    values_at, cells_at = np.int64(values.ctypes.data), np.int64(cells.ctypes.data)
    for tile in range(len(starts) - 1):
        for row in range(starts[tile], starts[tile + 1]):
            total = spread(0.0)
            for i in range(0, length, VECTOR):
                line = load(values_at + row * length + i)
                total = plus_product(total, line, load(cells_at + tile * length + i))
            out[owner[row]] += lane_sum(total)


@compiled
def _combine(
    starts: Integers, owner: Integers, values: Floats, factors: Floats, tiles: Integers, out: Floats
) -> None:
    for k in range(len(tiles)):
        for r in range(len(out)):
            target = out[r, k]
            for row in range(starts[tiles[k]], starts[tiles[k] + 1]):
                factor, own = factors[r, owner[row]], values[row]
                for cell in range(len(target)):
                    target[cell] += factor * own[cell]


@compiled
def _columns(
    starts: Integers,
    owner: Integers,
    values: Floats,
    cells: Integers,
    parent: Integers,
    corner: Integers,
    half: Integers,
    out: Floats,
) -> None:
    for k in range(len(cells)):
        tile, cell = divmod(cells[k], len(half))
        while tile >= 0:
            for row in range(starts[tile], starts[tile + 1]):
                out[k, owner[row]] += values[row, cell]
            tile, cell = parent[tile], corner[tile] + half[cell]
