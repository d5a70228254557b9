"""Sums over scattered boxes of increments, each with weights of its own."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from dfield._arrays import Floats, Integers
from dfield._compile import compiled, inlined
from dfield._operators.convolution.vectors import (
    DOUBLE,
    LANES,
    VECTOR,
    Integer,
    Vector,
    emitted,
    lane_sum,
    load,
    plus_product,
    spread,
    vector,
)

_AXES = 4


def box_sums(weights: Floats, corners: Integers, increments: Floats) -> Floats:
    """Σ weights·increments for each of B boxes and R realisations, as (R, B).

    `weights` is (B, *box) and `increments` is (R, *tile). The boxes start at the `corners` (B, d)
    of the tile, none of them negative. Whatever reaches past the tile is left out.
    """
    lift = _AXES - corners.shape[1]
    padded = np.zeros((len(corners), _AXES), np.int64)
    padded[:, lift:] = corners
    weights, increments = (
        np.ascontiguousarray(a, np.float64).reshape(len(a), *[1] * lift, *a.shape[1:])
        for a in (weights, increments)
    )
    out = np.empty((len(increments), len(weights)))
    _fill_sums(weights, padded, increments, out)
    return out


@compiled
def _fill_sums(weights: Any, corners: Any, increments: Any, out: Any) -> None:
    sides, tile = weights.shape, increments.shape
    for r in range(len(increments)):
        for box in range(len(weights)):
            a, b, c, d = corners[box, 0], corners[box, 1], corners[box, 2], corners[box, 3]
            rows, length = min(sides[3], tile[3] - c), min(sides[4], tile[4] - d)
            total = spread(0.0)
            for i in range(min(sides[1], tile[1] - a)):
                for j in range(min(sides[2], tile[2] - b)):
                    left = _address(weights, box, i, j, 0)
                    right = _address(increments, r, a + i, b + j, c) + DOUBLE * d
                    for _ in range(rows):
                        total = plus_product(total, _row(left, right, length), spread(1.0))
                        left, right = left + DOUBLE * sides[4], right + DOUBLE * tile[4]
            out[r, box] = lane_sum(total)


@inlined
def _address(array: Any, n: int, i: int, j: int, k: int) -> int:
    """That of the row array[n, i, j, k]."""
    shape = array.shape
    row = ((n * shape[1] + i) * shape[2] + j) * shape[3] + k
    return np.int64(array.ctypes.data) + DOUBLE * shape[4] * row  # type: ignore[no-any-return]


@inlined
def _row(left: int, right: int, length: int) -> Any:
    """The products of two runs of doubles, summed by lane."""
    total = spread(0.0)
    while length > LANES:
        total = plus_product(total, load(left), load(right))
        left, right, length = left + VECTOR, right + VECTOR, length - LANES
    return plus_product(total, _load_first(left, length), _load_first(right, length))


@emitted(vector)
def _load_first(address: Integer, count: Integer) -> Vector:
    """The first `count` doubles at an address, then zeros. Nothing else is read."""
    builder, doubles = address.builder, ir.VectorType(ir.DoubleType(), LANES)
    operands = address.pointer(doubles), ir.IntType(32)(1), count.first_lanes(), doubles(None)
    signature = ir.FunctionType(doubles, [operand.type for operand in operands])
    name = f"llvm.masked.load.v{LANES}f64.p0"
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return Vector(builder, builder.call(function, operands))
