"""A stationary kernel as one stencil on each level of the tree.

Level 0 has a node in every cell, and the output points are some of those nodes. Level ℓ > 0 keeps
every 2^ℓ-th node, and its field is interpolated to the nodes between, one halving at a time. Below
level 0, each output point takes a few small cells around itself.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from dfield._arrays import Floats
from dfield._weights import Row

#: Halfway between the middle two of four nodes, the share of each of those and of each outer one:
#: by the cubic through all four, and by a line, which has no negative share.
Midpoint: TypeAlias = tuple[float, float]
CUBIC, LINEAR = (9 / 16, -1 / 16), (0.5, 0.0)
#: A point takes its value from the nodes at these offsets from the last node at or before it.
NEIGHBOURS = range(-2, 4)


@functools.cache
def _coarsening(midpoint: Midpoint) -> Floats:
    """For a point after an even or an odd node: from its shares in `NEIGHBOURS` to a level up."""
    steps = np.zeros((2, len(NEIGHBOURS), len(NEIGHBOURS)))
    for odd, (column, offset) in itertools.product((0, 1), enumerate(NEIGHBOURS)):
        row = (odd + offset) // 2 - NEIGHBOURS.start
        if (odd + offset) % 2:
            steps[odd, row - 1 : row + 3, column] = [*midpoint[::-1], *midpoint]
        else:
            steps[odd, row, column] = 1
    return steps


def shares(node: int, top: int, midpoint: Midpoint) -> Floats:
    """For each level up to `top`, the shares of its `NEIGHBOURS` in a node of level 0."""
    found, steps = np.zeros((top + 1, len(NEIGHBOURS))), _coarsening(midpoint)
    found[0, -NEIGHBOURS.start] = 1
    for level in range(top):
        found[level + 1] = steps[node >> level & 1] @ found[level]
    return found


def cells_per_point(rows: Mapping[int, Row], steps: Sequence[int], *, sparse: bool = True) -> float:
    """The increments that a point adds to a large window. If `sparse`, none are drawn unused."""
    fine = (
        np.minimum(np.ldexp(np.abs(steps), -level), row.weights.shape if sparse else np.inf).prod()
        for level, row in rows.items()
        if level < 0
    )
    return float(abs(math.prod(steps)) + sum(fine))


@dataclass(frozen=True, eq=False)
class Stencils:
    """By level, the weights of a node, counted from the cell of that level which holds the node."""

    rows: Mapping[int, Row]
    #: Where in its cell of level 0 each node lies, from 0 to 1.
    phase: tuple[float, ...]
    #: Whether the value at node 0 is taken off.
    pinned: bool = False
    #: Weights on a second, independent noise of level 0, which stands for all finer levels.
    remainder: Row | None = None
    #: How a level is interpolated to the one below.
    midpoint: Midpoint = CUBIC

    def cell_of(self, node: Sequence[int], level: int) -> list[int]:
        """The cell that holds a node of level 0."""
        if level >= 0:
            return [j >> level for j in node]
        places = zip(node, self.phase, strict=True)
        return [(j << -level) + math.floor(math.ldexp(at, -level)) for j, at in places]

    def weights(self, node: Sequence[int], level: int | None) -> list[Row]:
        """Boxes whose sum is a node's weights on one level, or with None on the remainder."""
        stencil = self.remainder if level is None else self.rows[level]
        assert stencil is not None
        cell, level = np.array(self.cell_of(node, level or 0)), level or 0
        at_origin = [Row(stencil.first, -stencil.weights)] if self.pinned else []
        if level <= 0:
            return [Row(cell + stencil.first, stencil.weights), *at_origin]
        lines = [shares(j, level, self.midpoint)[-1] for j in node]
        first = cell + stencil.first + NEIGHBOURS.start
        if not (self.pinned and all(-k in NEIGHBOURS for k in cell)):
            return [Row(first, _blended(stencil.weights, lines)), *at_origin]
        # On far levels the origin's share is nearly 1, and what it lacks must keep its digits. So
        # the point is taken to the origin one axis at a time.
        terms = []
        for axis, origin in enumerate(-cell - NEIGHBOURS.start):
            alone = np.eye(len(NEIGHBOURS))[origin]
            others = lines[axis] * (1 - alone)
            lines[axis] = others - alone * others.sum()
            terms.append(_blended(stencil.weights, lines))
            lines[axis] = alone
        return [Row(first, np.sum(terms, axis=0))]


def _blended(weights: Floats, lines: Sequence[Floats]) -> Floats:
    """The sum of a stencil at neighbouring nodes, with these shares along each axis."""
    weights = np.pad(weights, (0, len(NEIGHBOURS) - 1))
    for axis, line in enumerate(lines):
        weights = ndimage.convolve1d(weights, line, axis, mode="constant", origin=-(len(line) // 2))
    return weights
