"""Any kernel at any points: its weights, computed patch by patch, times the increments.

A moving average gives each point weights on its own cells. Where many realisations share crowded
points, and for other kernels, a patch's weights on all its cells make a matrix product instead.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dfield._arrays import Floats, Integers
from dfield._geometry.cells import Box, flat_indices, overlap, shape_of, size_of, slabs, slices
from dfield._geometry.domains import Domain
from dfield._operators.base import NOISE_AT_ONCE, Operator, Rates, batches
from dfield._operators.convolution.box_sums import Places, box_sums
from dfield._operators.noise import Noise
from dfield._weights import Footprints, Lattice

#: Enough weights for a matrix product to run at full speed.
_WEIGHTS_AT_ONCE = 2**21
_IN_CACHE = 2**18
_FEW_CELLS = 2**12
#: The most increments in a pool of several tiles.
_POOLED = 2**18
#: Matrix products repay their wasted weights from this many realisations and uses of a cell on.
_MANY_REALIZATIONS, _MANY_USES = 32, 2**17
#: The points that stand for a window in estimating its work.
_SAMPLE = 2**10
#: Nanoseconds, and the kernel values in a patch's matrix for each that counts.
_PER_PRODUCT, _PER_POINT, _PER_READ, _WASTED = 0.2, 500.0, 80_000.0, 1.4


class Tile(NamedTuple):
    """Cells that are drawn at once, and the points that may need them."""

    box: Box
    rows: Integers


@dataclass(frozen=True, eq=False)
class WeightedSum(Operator):
    """Each weight is computed once and used for all the realisations of the chunk."""

    lattice: Lattice
    domain: Domain

    technique = "each point's weights times the increments"

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        footprints = self.lattice.footprints(
            self.domain.positions(flat_indices(window, self.domain.shape))
        )
        room = max(NOISE_AT_ONCE // len(noise), 16)

        def shares_noise(points: int, hull: float, cells: float) -> bool:
            return hull <= min(room, cells + _FEW_CELLS) or tight(points, hull, cells)

        total = np.zeros((len(noise), len(footprints)))
        tiles: list[Tile] = []
        for rows in patches(footprints, shares_noise):
            hull = footprints.hull(rows)
            if _suits_matrices(footprints, rows, hull, len(noise)):
                total[:, rows] = _sum_by_patch(footprints.take(rows), noise, room)
            else:
                tiles += [Tile(box, rows) for box in slabs(hull, room)]
        for pool in _pools(tiles, _POOLED // len(noise)):
            rows, sums = _sum_by_point(footprints, pool, noise)
            np.add.at(total.T, rows, sums.T)
        out[...] = total.reshape(out.shape)

    def work(self, window: Box, realizations: int, rates: Rates) -> float:
        lattice, flat = self.lattice, flat_indices(window, self.domain.shape)
        some = flat if lattice.kernel._stationary else flat[:: len(flat) // _SAMPLE | 1]
        footprints = lattice.footprints(self.domain.positions(some))
        weights = footprints.counts().mean() * len(flat)
        spans = np.maximum((footprints.stop - footprints.first).mean(axis=0), 1)
        groups = len(np.unique(footprints.first // spans, axis=0)) * len(flat) / len(some)
        hull = math.prod(float(k.stop - k.start) for k in footprints.hull())
        drawn = min(hull, weights, groups * (2 * spans).prod())
        value = lattice.kernel._value_time(on_cells=lattice.node != "average")
        value *= 2 ** (len(spans) + 1) if lattice.node == "average" else 1
        value *= 1 if lattice.kernel._stationary else _WASTED
        reads = min(groups, drawn / _FEW_CELLS) * _PER_READ
        each = drawn * rates.draw + weights * _PER_PRODUCT
        return weights * value + realizations * each + reads + len(flat) * _PER_POINT


def _suits_matrices(footprints: Footprints, rows: Integers, hull: Box, realizations: int) -> bool:
    if not footprints.lattice.kernel._stationary:  # footprints of many sizes do not stack well
        return True
    if realizations < _MANY_REALIZATIONS:
        return False
    uses = realizations * len(rows) * math.prod(shape_of(footprints.hull(rows[:1])))
    return uses >= _MANY_USES * size_of(hull)


def _pools(tiles: list[Tile], limit: int) -> Iterator[list[Tile]]:
    """Small tiles go together, so that points far apart still share calls of the kernel."""
    pool: list[Tile] = []
    cells = 0
    for tile in tiles:
        if pool and cells + size_of(tile.box) > limit:
            yield pool
            pool, cells = [], 0
        pool.append(tile)
        cells += size_of(tile.box)
    if pool:
        yield pool


def _sum_by_point(
    footprints: Footprints, pool: list[Tile], noise: Noise
) -> tuple[Integers, Floats]:
    """The points that meet each tile, and their sums there, from weights on their own cells."""
    low = np.array([[k.start for k in tile.box] for tile in pool])
    sides = np.array([shape_of(tile.box) for tile in pool])
    rows, owner, spans = _meetings(footprints, pool, low, sides)
    total = np.zeros((len(noise), len(rows)))
    if not rows.size:
        return rows, total
    read = [noise.read(tile.box).reshape(len(noise), -1) for tile in pool]
    increments = np.concatenate(read, axis=1) if len(read) > 1 else read[0]
    starts = np.cumsum(sides.prod(axis=1)) - sides.prod(axis=1)
    starts, low, sides = (a.take(owner, axis=0) for a in (starts, low, sides))
    footprints, whole = footprints.take(rows), tuple(map(range, (len(rows), *spans)))
    first = np.maximum(footprints.first, low)
    for part in slabs(whole, _IN_CACHE):
        some, *_ = slices(part, whole)
        origin = first[some] + [k.start for k in part[1:]]
        weights = footprints.take(some).weights(origin, shape_of(part[1:]))
        places = Places(starts[some], sides[some], origin - low[some])
        total[:, some] += box_sums(weights, places, increments)
    return rows, total


def _meetings(
    footprints: Footprints, pool: list[Tile], low: Integers, sides: Integers
) -> tuple[Integers, Integers, list[int]]:
    """The point and the tile of each pair that meet, and the most cells that any share by axis.

    They come in the order of the cells, so that a point finds most of its increments in the cache.
    """
    rows = np.concatenate([tile.rows for tile in pool])
    owner = np.repeat(np.arange(len(pool)), [len(tile.rows) for tile in pool])
    order, meets, spans = owner, np.ones(len(rows), bool), []
    for axis in range(low.shape[1]):
        start, side = low[owner, axis], sides[owner, axis]
        first = np.maximum(footprints.first[rows, axis] - start, 0)
        span = np.minimum(footprints.stop[rows, axis] - start, side) - first
        order, meets = order * sides[:, axis].max() + first, meets & (span > 0)
        spans.append(span)
    kept = np.flatnonzero(meets)
    kept = kept[np.argsort(order[kept], kind="stable")]
    return rows[kept], owner[kept], [span[kept].max(initial=0) for span in spans]


def _sum_by_patch(footprints: Footprints, noise: Noise, room: int) -> Floats:
    """The weights of neighbouring points on all the cells of their patch, as one matrix."""
    total = np.zeros((len(noise), len(footprints)))
    groups = [(rows, footprints.take(rows)) for rows in patches(footprints, tight)]
    for tile in slabs(footprints.hull(), room):
        increments = noise.read(tile)
        for rows, group in groups:
            box = overlap(group.hull(), tile)
            if not size_of(box):
                continue
            block = increments[:, *slices(box, tile)].reshape(len(noise), -1)
            for some in batches(len(rows), _WEIGHTS_AT_ONCE / size_of(box)):
                weights = group.take(some).weights_on(box)
                total[:, rows[some]] += block @ weights.reshape(len(weights), -1).T
    return total


#: Below this many kernel values, a further split costs more in overhead than it saves.
_SMALL = 2**15

#: Whether a group may stay whole, from its points, the cells in its hull and its footprints' sum.
Verdict = Callable[[int, float, float], bool]


def tight(points: int, hull: float, cells: float) -> bool:
    """Little is wasted by evaluating every point's kernel on the whole hull."""
    return points * hull <= max(1.6 * cells, _SMALL)


def patches(footprints: Footprints, whole: Verdict) -> Iterator[Integers]:
    """Halve the points across their widest spread until each group may stay `whole`."""
    counts, pending = footprints.counts(), [np.arange(len(footprints))]
    first, stop = footprints.first.T.copy(), footprints.stop.T.copy()
    while pending:
        rows = pending.pop()
        if len(rows) == 1:
            yield rows
            continue
        low, high = first.take(rows, axis=1), stop.take(rows, axis=1)
        spans = np.maximum(high.max(axis=1) - low.min(axis=1), 1)
        if whole(len(rows), spans.prod(dtype=np.float64), counts[rows].sum()):
            yield rows
            continue
        axis = (spans / np.maximum((high - low).sum(axis=1) / len(rows), 1)).argmax()
        order = np.argsort(low[axis] + high[axis], kind="stable")
        pending += [rows[order[len(rows) // 2 :]], rows[order[: len(rows) // 2]]]
