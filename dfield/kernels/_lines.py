"""Boxes of lags, each given by one line of lags on every axis.

A box of n^d lags has only d·n distinct coordinates. What depends on one axis is worked out on its
line, and the lines are then combined. Sums and products are taken in the order in which NumPy
broadcasts them, so a kernel's rim falls on the same side of every node as it does in `profile`.
"""

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from dfield._arrays import Floats
from dfield._compile import compiled

#: For each axis, an array (B, n) with a line for each of B boxes.
Lines: TypeAlias = Sequence[Floats]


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
