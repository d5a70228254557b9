"""The mean of a kernel over cells, in closed form or by adaptive quadrature."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfield._model.arrays import Floats, Integers
from dfield._model.quadrature import bisect, compare_rules, paired_rules
from dfield._model.sections import Sections
from dfield.kernels._base import StationaryKernel

# By dimension, the doubt left in a part of a cell, relative to the kernel's size on that cell.
# Following a jump costs 2^(d−1) times more with each halving, so more axes get less precision.
_PRECISION = {1: 1e-8, 2: 3e-5, 3: 2e-3, 4: 1e-2}
_CROWD = 64
#: An integral that lies mostly past this many halvings diverges.
_DEEP = 24
_CELLS_AT_ONCE = 1024


def cell_averages(
    sections: Sections, rows: Integers, index: Sequence[Integers], cell: Floats, slack: float = 0.0
) -> tuple[Floats, Floats]:
    """The mean of f_t over each cell, and the doubt in it. `rows` broadcasts against `index`.

    A doubt below `slack` is always accepted. A cell's result does not depend on the others. The
    rules have positive weights and exact second moments, so the Hölder bound for true averages
    holds for these as well.
    """
    low = [k * size for k, size in zip(index, cell, strict=True)]
    high = [(k + 1) * size for k, size in zip(index, cell, strict=True)]
    if isinstance(sections.kernel, StationaryKernel):
        exact = sections.kernel.averages(sections.space, *lags(sections, rows, low, high))
        if exact is not None:
            return exact, np.zeros_like(exact)
    # Only the part inside the support is integrated, which makes a jump at its edge exact.
    for axis in range(len(cell)):
        ends = sections.low[rows, axis], sections.high[rows, axis]
        low[axis], high[axis] = np.clip(low[axis], *ends), np.clip(high[axis], *ends)
    width = [b - a for a, b in zip(low, high, strict=True)]
    mean, doubt = _means(sections, rows, low, width, slack)
    covered = math.prod(part / size for part, size in zip(width, cell, strict=True))
    return mean * covered, doubt * covered


def lags(
    sections: Sections, rows: Any, low: Sequence[Floats], high: Sequence[Floats]
) -> tuple[list[Floats], list[Floats]]:
    """The lowest and highest t − x on boxes of x."""
    t = [sections.t[name][rows] for name in sections.space]
    return [a - b for a, b in zip(t, high, strict=True)], [
        a - b for a, b in zip(t, low, strict=True)
    ]


def _means(
    sections: Sections, rows: Integers, low: list[Floats], width: list[Floats], slack: float
) -> tuple[Floats, Floats]:
    nodes, gauss = paired_rules(len(low))
    values = [
        sections.off_poles(rows, [a + w * u for a, w, u in zip(low, width, node, strict=True)])
        for node in nodes.T
    ]
    mean, doubt = compare_rules(values, gauss)
    allowed = np.maximum(_PRECISION[len(low)] * np.abs(values[:-1]).max(axis=0), slack)
    rough = np.nonzero((doubt > allowed) & (math.prod(width) > 0))

    for start in range(0, len(rough[0]), _CELLS_AT_ONCE):
        some = tuple(index[start : start + _CELLS_AT_ONCE] for index in rough)
        at, *lines = (np.broadcast_to(a, mean.shape)[some] for a in (rows, *low, *width))
        corner, sides = np.reshape(lines, (2, len(low), -1))
        volume, count = sides.prod(axis=0), len(at)
        sums = np.zeros((3, count))
        for leaves in bisect(
            lambda owner, x, at=at: sections.off_poles(at[owner, None], x),  # type: ignore[misc]
            (np.arange(count), corner, sides),
            allowed[some] * volume,
            _CROWD,
        ):
            deep = np.abs(leaves.integral) * (leaves.depth > _DEEP)
            sums += [
                np.bincount(leaves.owner, v, count) for v in (leaves.integral, leaves.doubt, deep)
            ]
        # A pole in L^s with s < 1 may have no average; the first estimate is then a fair weight.
        exists = sums[2] <= np.abs(sums[0]) / 2
        mean[some], doubt[some] = np.where(exists, sums[:2] / volume, (mean[some], doubt[some]))
    return mean, doubt
