"""Cells with a pole, where evenly spread nodes miss much of the error."""

import numpy as np
from numpy.typing import NDArray

from dfield._model.adaptive import adapted_rule
from dfield._model.arrays import Floats, Integers
from dfield._model.quadrature import Rule, halves
from dfield._model.sections import Sections

#: A node that carries this many times its share of the error sits beside a pole.
_PEAK = 25
_MAX_PEAKS, _MAX_CELLS = 32, 4096


def pole_nodes(terms: Floats, exact: Floats, eligible: NDArray[np.bool_]) -> Integers:
    """The `eligible` nodes that betray a pole, from each one's term in the error and its f."""
    peaks = np.flatnonzero((terms > _PEAK * terms.mean()) & eligible)
    if not peaks.size:
        return peaks
    peaks = peaks[np.argsort(-terms[peaks], kind="stable")[: _MAX_PEAKS * 8]]
    size = np.abs(exact)
    high = np.quantile(size, 0.995)
    if size.max() <= 1.1 * high:
        return peaks[:_MAX_PEAKS]
    # Along a line of poles only some cells happen to have a peak, but all have large values.
    large = np.flatnonzero((size > 0.7 * high) & eligible)
    return np.concatenate([peaks, large[np.argsort(-size[large], kind="stable")]])


def pole_cells(cells: Integers) -> Integers:
    """The first of these flat indices, once each."""
    return cells[np.sort(np.unique(cells, return_index=True)[1])][:_MAX_CELLS]


def zoom(
    sections: Sections,
    edges: list[Floats],
    weights: Floats,
    cells: Integers,
    s: float,
    precision: tuple[float, int],
) -> tuple[Rule, Floats, Floats]:
    """A rule on these cells, with f and f̃ at its nodes; `precision` is a tolerance and a crowd."""

    def pair(x: Floats) -> tuple[Floats, Floats]:
        index = (
            np.searchsorted(line[1:-1], at, "right") for line, at in zip(edges, x, strict=True)
        )
        approximate, exact = weights[tuple(index)], sections.values(0, x, poles=True)
        return np.where(np.isinf(exact), approximate, exact), approximate

    index = np.unravel_index(cells, weights.shape)
    low = np.array([line[k] for line, k in zip(edges, index, strict=True)])
    width = np.array([line[k + 1] for line, k in zip(edges, index, strict=True)]) - low
    for _ in range(2 if len(cells) * 4 ** len(edges) <= 4 * _MAX_CELLS else 1):
        low, width = halves(low, width)
    rule = adapted_rule(lambda x: np.abs(np.subtract(*pair(x))) ** s, low, width, *precision)
    return rule, *pair(rule.x)
