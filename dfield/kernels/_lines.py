"""Boxes of lags, each given by one line of lags on every axis.

A box of n^d lags has only d·n distinct coordinates. What depends on one axis is worked out on its
line, and the lines are then combined. Sums and products are taken in the order in which NumPy
broadcasts them, so a kernel's rim falls on the same side of every node as it does in `profile`.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._compile import compiled, inlined
from dfield._geometry.cells import FUZZ

#: For each axis, an array (B, n) with a line for each of B boxes.
Lines: TypeAlias = Sequence[Floats]


@inlined
def hits(node: Any, t: Any, size: float) -> Any:
    """Whether a node is t. One that missed it by rounding would give a pole's flank."""
    return np.abs(node - t) <= FUZZ * size + 1e-15 * np.abs(t)


def lags_to_nodes(t: Floats, first: Floats, count: int, size: float) -> Floats:
    """t − x on one axis, for `count` nodes x from `first` on, which is counted in cells."""
    out = np.empty((len(t), count))
    # One layout of the arrays means one compilation.
    _fill_lags(np.array(t, np.float64), np.array(first), size, out)
    return out


@compiled
def _fill_lags(t: Floats, first: Floats, size: float, out: Floats) -> None:
    for point in range(len(out)):
        for k in range(out.shape[1]):
            node = (first[point] + k) * size
            out[point, k] = 0.0 if hits(node, t[point], size) else t[point] - node


def keep_within(values: Floats, first: Integers, stop: Integers) -> bool:
    """Set each box to 0 outside its entries from `first` to `stop`. Is all the rest finite?"""
    first, stop = np.ascontiguousarray(first), np.ascontiguousarray(stop)
    return bool(_keep_within(values.reshape(-1), np.array(values.shape[1:]), first, stop))


@compiled
def _keep_within(values: Floats, sides: Integers, first: Integers, stop: Integers) -> bool:
    size = values.size // len(first)
    for point in range(len(first)):
        inner = size
        for axis in range(len(sides)):
            length, inner = inner, inner // sides[axis]
            low = min(max(first[point, axis], 0), sides[axis]) * inner
            high = min(max(stop[point, axis], 0), sides[axis]) * inner
            if high - low < length:
                for start in range(point * size, (point + 1) * size, length):
                    for i in range(start, start + low):
                        values[np.uint64(i)] = 0.0
                    for i in range(start + high, start + length):
                        values[np.uint64(i)] = 0.0
    finite = True
    for i in range(values.size):
        finite &= abs(values[i]) < math.inf
    return finite


def outer_sum(lines: Lines) -> Floats:
    """For each box, the sums of one entry from every line: (B, Π n), in C order."""
    return functools.reduce(functools.partial(_outer, False), lines)


def outer_product(lines: Lines) -> Floats:
    """Like `outer_sum`, with products."""
    return functools.reduce(functools.partial(_outer, True), lines)


def _outer(multiply: bool, left: Floats, right: Floats) -> Floats:
    out = np.empty((len(left), left.shape[1] * right.shape[1]))
    _fill_outer(multiply, left, right, out)
    return out


@compiled
def _fill_outer(multiply: bool, left: Any, right: Any, out: Any) -> None:
    # NumPy takes several times as long over rows this short.
    length = np.uint64(right.shape[1])
    for box in range(len(left)):
        for i in range(left.shape[1]):
            value, start = left[box, i], np.uint64(i) * length
            for j in range(length):
                out[box, start + j] = value * right[box, j] if multiply else value + right[box, j]
