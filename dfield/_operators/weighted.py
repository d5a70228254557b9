"""Any kernel at any points: its weights, computed patch by patch, times the increments."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfield._arrays import Floats, Integers
from dfield._geometry.cells import Box, flat_indices, overlap, shape_of, size_of, slabs, slices
from dfield._geometry.domains import Domain
from dfield._operators.base import NOISE_AT_ONCE, Operator, batches
from dfield._operators.convolution.scattered import box_sums
from dfield._operators.noise import Noise
from dfield._weights import Footprints, Lattice

#: Enough weights for a matrix product to run at full speed.
_WEIGHTS_AT_ONCE = 2**21
_IN_CACHE = 2**16
_FEW_CELLS = 2**12
#: From this many on, a matrix product gains more than its weights on a whole patch cost.
_MANY_REALIZATIONS = 32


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

        summed = _sum_by_point if self._by_point(len(noise)) else _sum_by_patch
        total = np.empty((len(noise), len(footprints)))
        for rows in patches(footprints, shares_noise):
            total[:, rows] = summed(footprints.take(rows), noise, room)
        out[...] = total.reshape(out.shape)

    def _by_point(self, realizations: int) -> bool:
        """A moving average's footprints have one size, so they stack with next to no waste."""
        return self.lattice.kernel.stationary and realizations < _MANY_REALIZATIONS


def _sum_by_point(footprints: Footprints, noise: Noise, room: int) -> Floats:
    """Each point's weights on its own cells."""
    total = np.zeros((len(noise), len(footprints)))
    for tile in slabs(footprints.hull(), room):
        low, high = np.array([(k.start, k.stop) for k in tile]).T
        first = np.maximum(footprints.first, low)
        spans = np.minimum(footprints.stop, high) - first
        rows = np.flatnonzero((spans > 0).all(axis=1))
        if not rows.size:
            continue
        # In the order of the cells, a point finds most of its increments in the cache.
        rows = rows[np.argsort(np.ravel_multi_index((first[rows] - low).T, shape_of(tile)))]
        increments, inside, first = noise.read(tile), footprints.take(rows), first[rows]
        whole = tuple(map(range, (len(rows), *spans[rows].max(axis=0))))
        for part in slabs(whole, _IN_CACHE):
            some, *_ = slices(part, whole)
            origin = first[some] + [k.start for k in part[1:]]
            weights = inside.take(some).block(origin, shape_of(part[1:]))
            total[:, rows[some]] += box_sums(weights, origin - low, increments)
    return total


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
        low, high = first[:, rows], stop[:, rows]
        spans = np.maximum(high.max(axis=1) - low.min(axis=1), 1)
        if len(rows) == 1 or whole(len(rows), spans.prod(dtype=np.float64), counts[rows].sum()):
            yield rows
            continue
        axis = (spans / np.maximum((high - low).mean(axis=1), 1)).argmax()
        order = np.argsort(low[axis] + high[axis], kind="stable")
        pending += [rows[order[len(rows) // 2 :]], rows[order[: len(rows) // 2]]]
