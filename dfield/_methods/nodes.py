"""Nodes at which f_t and f̃_t are compared, placed where they differ."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dfield._arrays import Floats, Integers
from dfield._compile import compiled
from dfield._model.integrands import Integrands
from dfield._quadrature.adaptive import Boxes, adapted_rule
from dfield._quadrature.rules import Rule, low_discrepancy
from dfield._quadrature.shells import shells
from dfield._weights import Footprints, Row

#: The share of nodes spread evenly, for what the differences between weights do not reveal.
_EVEN_SHARE = 0.25
_IN_CACHE = 2**16


class Sample(NamedTuple):
    """A rule over all of space, with f_t and f̃_t at its nodes; the last `tail` are cut off."""

    rule: Rule
    exact: Floats
    approximate: Floats
    tail: int = 0

    @classmethod
    def join(cls, samples: list["Sample"]) -> "Sample":
        rules, exact, approximate, tails = zip(*samples, strict=True)
        return cls(Rule.join(rules), np.concatenate(exact), np.concatenate(approximate), sum(tails))


def sample_row(footprint: Footprints, row: Row, s: float, count: int, *, poles: bool) -> Sample:
    """About `count` nodes in the row's cells, and more beside `poles` and in the cut-off tail."""
    integrands, cell = footprint.integrands, footprint.lattice.cell
    start = row.first - footprint.shift[0]
    edges = [
        (k + np.arange(n + 1)) * h for k, n, h in zip(start, row.weights.shape, cell, strict=True)
    ]
    (low, high), (near, far) = _ends(integrands), integrands.cut(footprint.lattice.reach)
    # Nodes spread over whole cells would miss an endless kernel that is far narrower than they.
    narrow = far[0] - near[0] < cell / 2
    ends = np.where(narrow, near[0], low), np.where(narrow, far[0], high)
    covered = [line.clip(a, b) for line, a, b in zip(edges, *ends, strict=True)]
    parts = [
        *_on_support(integrands, covered, row.weights, s, count, poles),
        _off_support(edges, covered, row.weights),
    ]
    if not integrands.bounded:
        mass = sum(float(part.rule.weight @ np.abs(part.exact) ** s) for part in parts)
        corners = np.array([[line[0], line[-1]] for line in covered]).T
        parts.append(sample_tail(footprint, corners, s, max(count // 128, 32), mass))
    return Sample.join(parts)


def _ends(integrands: Integrands) -> tuple[Floats, Floats]:
    return integrands.low[0], integrands.high[0]


def _on_support(
    integrands: Integrands, edges: list[Floats], weights: Floats, s: float, count: int, poles: bool
) -> list[Sample]:
    """Cells are drawn by their roughness, and each gets pairs of nodes that mirror each other.

    Mirroring cancels the slope within a cell, which would otherwise drown the bias.
    """
    pairs = count // 2
    chosen, odds, total = _choose(weights, s, pairs)
    chance = odds.ravel()[chosen] / total
    index = np.unravel_index(chosen, weights.shape)
    low = np.array([line[k] for line, k in zip(edges, index, strict=True)])
    width = np.array([line[1:][k] for line, k in zip(edges, index, strict=True)]) - low
    unit = low_discrepancy(pairs, len(edges))
    x = np.concatenate([low + width * unit, low + width * (1 - unit)], axis=1)
    weight = np.concatenate([width.prod(axis=0) / (count * chance)] * 2)
    exact, approximate = integrands.values(0, x), np.concatenate([weights.ravel()[chosen]] * 2)
    if not poles:
        return [Sample(Rule(x, weight), exact, approximate)]
    terms = weight * np.abs(exact - approximate) ** s
    # A cell with few nodes also stands for its neighbours, so it cannot be replaced alone.
    eligible = np.tile((pairs * chance >= 4) & (width > 0).all(axis=0), 2)
    cells = pole_cells(chosen[pole_nodes(terms, exact, eligible) % pairs])
    weight[np.tile(np.isin(chosen, cells), 2)] = 0.0
    parts = [Sample(Rule(x, weight), exact, approximate)]
    if cells.size:
        typical = np.quantile(terms, 0.75) * count
        precision = 2e-6 * typical, max(count // 2 ** (len(edges) + 5), 64)
        parts.append(Sample(*zoom(integrands, edges, weights, cells, s, precision)))
    return parts


def choose_cells(weights: Floats, s: float, count: int) -> tuple[Integers, Floats]:
    """Flat indices, at even steps through the cumulated chances, and every cell's chance."""
    chosen, odds, total = _choose(weights, s, count)
    return chosen, odds / total


def _choose(weights: Floats, s: float, count: int) -> tuple[Integers, NDArray[Any], np.float64]:
    """The chosen cells, every cell's odds, and the sum of those."""
    odds, chosen = _roughness(weights, s), np.empty(count, np.int64)
    even = odds.mean(dtype=np.float64) * _EVEN_SHARE / (1 - _EVEN_SHARE) or 1.0
    return chosen, odds, np.float64(_step_through(odds.reshape(-1), even, chosen))


def _roughness(weights: Floats, s: float) -> NDArray[np.float32]:
    """For each cell, Σ|its weight − a neighbour's|^s, in units of the largest weight."""
    inner = [slice(1, -1)] * weights.ndim
    scaled = np.zeros([n + 2 for n in weights.shape], np.float32)
    np.divide(weights, max(weights.max(), -weights.min()) or 1.0, out=scaled[*inner])
    roughness = np.zeros(weights.shape, np.float32)
    rows = max(_IN_CACHE // weights[0].size, 4)
    for first in range(0, len(weights), rows):
        slab, part = scaled[first : first + rows + 2], roughness[first : first + rows]
        for axis in range(weights.ndim):
            lines = slab[*inner[:axis], :, *inner[axis + 1 :]]
            ahead, behind = ((*[slice(None)] * axis, k) for k in (slice(1, None), slice(-1)))
            steps = np.abs(lines[ahead] - lines[behind]) ** np.float32(s)
            part += steps[ahead] + steps[behind]
    return roughness


@compiled
def _step_through(odds: Any, even: float, chosen: Integers) -> float:
    """Add `even` to the odds, choose at even steps through their running sum, and return it."""
    total = 0.0
    for cell in range(odds.size):
        odds[cell] = odds[cell] + even
        total += odds[cell]
    cell, passed = 0, np.float64(odds[0])
    for node in range(chosen.size):
        while passed < (node + 0.5) * (total / chosen.size) and cell + 1 < odds.size:
            cell += 1
            passed += odds[cell]
        chosen[node] = cell
    return total


def _off_support(edges: list[Floats], covered: list[Floats], weights: Floats) -> Sample:
    """One node for each cell's part outside the support, where f is 0 and f̃ is not."""
    shares = [(a[1:] - a[:-1]) / (b[1:] - b[:-1]) for a, b in zip(covered, edges, strict=True)]
    short = [share < 1 - 1e-9 for share in shares]
    if not any(line.any() for line in short):
        return Sample(Rule(np.zeros((len(edges), 0)), np.zeros(0)), np.zeros(0), np.zeros(0))
    index = np.nonzero(functools.reduce(np.logical_or.outer, short) & (weights != 0))
    share: Any = math.prod(line[k] for line, k in zip(shares, index, strict=True))
    volume = math.prod(line[1] - line[0] for line in edges)
    x = np.array([(line[k] + line[k + 1]) / 2 for line, k in zip(edges, index, strict=True)])
    return Sample(Rule(x, (1 - share) * volume), np.zeros(len(share)), weights[index])


def sample_tail(
    footprint: Footprints, corners: Floats, s: float, count: int, mass: float
) -> Sample:
    """The endless part of the support outside `corners`, (2, d), inside which |f|^s has `mass`."""
    integrands = footprint.integrands
    low, high = _ends(integrands)
    span = corners[1] - corners[0]
    margin = span / np.where(np.isinf(low) & np.isinf(high), 2, 1)

    def boxes(factor: float) -> tuple[Floats, Floats]:
        grown = (factor - 1) * margin
        return (
            np.where(np.isinf(low), corners[0] - grown, low),
            np.where(np.isinf(high), corners[1] + grown, high),
        )

    rule = shells(boxes, lambda x: np.abs(integrands.values(0, x)) ** s, 1.0, count, mass)
    return Sample(rule, integrands.values(0, rule.x), np.zeros(len(rule.weight)), len(rule.weight))


def sample_sheet(footprint: Footprints, count: int) -> Sample:
    """A Lévy sheet and its weights are both constant on 3^d boxes, however many cells they span."""
    integrands, cell = footprint.integrands, footprint.lattice.cell
    stretches = []
    for a, h in enumerate(cell):
        first, stop = footprint.first[0, a], footprint.stop[0, a]
        inner = np.array([first, first + 1, stop - 1, stop]) * h
        ends = [integrands.low[0, a], integrands.high[0, a]]
        edges = np.unique([*inner, *(e for e in ends if np.abs(e - inner).min() > 1e-9 * h)])
        stretches.append(list(itertools.pairwise(edges)))
    boxes = np.array(list(itertools.product(*stretches))).T
    low, width = boxes[0], boxes[1] - boxes[0]
    middle = low + width / 2
    weights = footprint.weights_at(footprint.cells_of(middle))
    nodes = max(count // 64, 4)  # only a density varies within a box
    x = low[..., None] + width[..., None] * low_discrepancy(nodes, len(cell))[:, None]
    rule = Rule(x.reshape(len(cell), -1), np.repeat(width.prod(axis=0) / nodes, nodes))
    return Sample(rule, np.repeat(integrands.values(0, middle), nodes), np.repeat(weights, nodes))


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
    integrands: Integrands,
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
        approximate, exact = weights[tuple(index)], integrands.values(0, x, poles=True)
        return np.where(np.isinf(exact), approximate, exact), approximate

    index = np.unravel_index(cells, weights.shape)
    low = np.array([line[k] for line, k in zip(edges, index, strict=True)])
    width = np.array([line[k + 1] for line, k in zip(edges, index, strict=True)]) - low
    boxes = Boxes.of(low, width).halves()
    if len(cells) * 4 ** len(edges) <= 4 * _MAX_CELLS:
        boxes = boxes.halves()
    rule = adapted_rule(lambda x: np.abs(np.subtract(*pair(x))) ** s, boxes, *precision)
    return rule, *pair(rule.x)
