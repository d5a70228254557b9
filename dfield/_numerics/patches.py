"""Groups of output points whose kernels cover nearly the same cells."""

from collections.abc import Callable, Iterator

import numpy as np

from dfield._approximation.lattice import Footprints
from dfield._model.arrays import Integers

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
