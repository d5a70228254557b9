"""Sums over scattered boxes of increments, each with weights of its own."""

from typing import Any, NamedTuple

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


class Places(NamedTuple):
    """Where B boxes lie among increments that are held flat, one tile after another."""

    #: Of each box's tile: its first entry (B,), and its sides (B, d).
    starts: Integers
    sides: Integers
    #: Of each box within its tile, (B, d); none is negative.
    corners: Integers


def box_sums(weights: Floats, places: Places, increments: Floats) -> Floats:
    """Σ weights·increments for each of B boxes and R realisations, as (R, B).

    `weights` is (B, *box) and `increments` is (R, n). What reaches past its tile is left out.
    """
    lift = _AXES + 1 - weights.ndim
    weights = np.ascontiguousarray(weights).reshape(len(weights), *[1] * lift, *weights.shape[1:])
    out = np.empty((len(increments), len(weights)))
    _fill_sums(weights, *places, np.ascontiguousarray(increments, np.float64), out)
    return out


@compiled
def _fill_sums(
    weights: Any, starts: Any, sides: Any, corners: Any, increments: Any, out: Any
) -> None:
    count, n0, n1, n2, n3 = weights.shape
    weights_at, increments_at = np.int64(weights.ctypes.data), np.int64(increments.ctypes.data)
    for r in range(len(increments)):
        for box in range(count):
            m0, m1, m2, m3 = _lifted(sides, box, 1)
            a, b, c, d = _lifted(corners, box, 0)
            tile_at = increments_at + DOUBLE * (r * increments.shape[1] + starts[box])
            total, length = spread(0.0), min(n3, m3 - d)
            for i in range(min(n0, m0 - a)):
                for j in range(min(n1, m1 - b)):
                    left = weights_at + DOUBLE * ((box * n0 + i) * n1 + j) * n2 * n3
                    right = tile_at + DOUBLE * ((((a + i) * m1 + b + j) * m2 + c) * m3 + d)
                    for _ in range(min(n2, m2 - c)):
                        total = plus_product(total, run_products(left, right, length), spread(1.0))
                        left, right = left + DOUBLE * n3, right + DOUBLE * m3
            out[r, box] = lane_sum(total)


@inlined
def _lifted(table: Any, row: int, filler: int) -> tuple[int, int, int, int]:
    """A row of d numbers as the last of four."""
    d = table.shape[1]
    return (
        table[row, d - 4] if d > 3 else filler,
        table[row, d - 3] if d > 2 else filler,
        table[row, d - 2] if d > 1 else filler,
        table[row, d - 1],
    )


@inlined
def run_products(left: int, right: int, length: int) -> Any:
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
