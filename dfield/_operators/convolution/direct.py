"""Sums taken term by term: for a whole tile, for one point, and for the large increments."""

import numpy as np
from numba import types

from dfield._compile import compiled
from dfield._operators.convolution.taps import Taps
from dfield._operators.convolution.vectors import (
    DOUBLE,
    LANES,
    VECTOR,
    Integer,
    Vector,
    emitted,
    gather,
    lane_bits,
    lane_sum,
    load,
    load_one,
    lowest_bit,
    plus_product,
    spread,
    vector,
)
from dfield._operators.convolution.views import View, locate

BATCH = 8 * VECTOR  # bytes of results that `sum_tile` keeps in registers
_SUMS = types.UniTuple(vector, BATCH // VECTOR)


@emitted(_SUMS)
def _plus_tap(sums: tuple[Vector, ...], tap: Vector, noise: Integer) -> list[Vector]:
    return [total.plus_product(tap, (noise + k * VECTOR).load()) for k, total in enumerate(sums)]


@emitted()
def _store_all(address: Integer, sums: tuple[Vector, ...]) -> None:
    for k, total in enumerate(sums):
        total.store(address + k * VECTOR)


@compiled
def sum_tile(tile: View, taps: Taps, shape: tuple[int, int, int, int]) -> None:
    """Replace a C-ordered tile of noise by the results, which fill its corner of this shape.

    The tile is treated as one long row, so short axes waste no lanes. A result needs only noise at
    or after its own place, which allows working in place. Up to `BATCH` bytes beyond are touched.
    """
    zero, runs = spread(0.0), taps.runs
    end = locate(tile, (shape[0] - 1, shape[1] - 1, shape[2] - 1, shape[3]))
    for offset in range(0, end - tile.address, BATCH):
        sums = (zero, zero, zero, zero, zero, zero, zero, zero)
        for r in range(len(runs)):
            index = runs[r, 0], runs[r, 1], runs[r, 2], runs[r, 3]
            weights, noise = locate(taps.weights, index), locate(tile, index) + offset
            for at in range(0, runs[r, 4] * DOUBLE, DOUBLE):
                sums = _plus_tap(sums, load_one(weights + at), noise + at)
        _store_all(tile.address + offset, sums)


@emitted(vector)
def _plus_size(total: Vector, left: Vector, right: Vector) -> Vector:
    return total.plus_product(abs(left), abs(right))


@compiled
def sum_point(
    noise: View, taps: Taps, point: tuple[int, int, int, int], floor: float, estimate: float
) -> float:
    """The direct sum at a point, or `estimate` as soon as the terms' sizes pass `floor`."""
    runs, stride = taps.runs, noise.strides[3]
    offset = locate(noise, point) - noise.address
    total = size = spread(0.0)
    for r in range(len(runs)):
        index, length = (runs[r, 0], runs[r, 1], runs[r, 2], runs[r, 3]), runs[r, 4]
        weights, increments = locate(taps.weights, index), locate(noise, index) + offset
        part = part_size = spread(0.0)  # partial sums overlap in time and keep round-off low
        for j in range(0, length, LANES):
            w = load(weights + j * DOUBLE)
            x = gather(increments + j * stride, stride, length - j)
            part, part_size = plus_product(part, w, x), _plus_size(part_size, w, x)
        total, size = plus_product(total, part, 1.0), plus_product(size, part_size, 1.0)
        if lane_sum(size) > floor:
            return estimate
    return lane_sum(total)  # type: ignore[no-any-return]


@emitted(types.int64)
def _spike_lanes(values: Vector, threshold: Vector) -> Integer:
    return lane_bits(values.builder, values.builder.not_(abs(values).compare("<=", threshold)))


@emitted()
def _add_reversed(target: Integer, weights: Integer, count: Integer, spike: Vector) -> None:
    """target[i] += spike · weights[−i] for i < count ≤ 8, reading the eight up to weights[0]."""
    taps = (weights - (VECTOR - DOUBLE)).load()
    old = target.load()
    new = old.plus_product(taps.shuffle(taps, range(LANES)[::-1]), spike)
    new.where(count.first_lanes(), old).store(target)


@compiled
def add_spikes(
    noise: View, stencil: View, threshold: float, spiky: np.ndarray, values: View
) -> None:
    """Add the stencil of each increment above the threshold in the rows listed in `spiky`.

    A vector's width after each row of `values` must be safe to touch.
    """
    (m0, m1, m2, m3), (n0, n1, n2, n3) = stencil.shape, values.shape
    width, stride = noise.shape[3], noise.strides[3]
    for number in range(len(spiky)):
        a, b, c = spiky[number, 0], spiky[number, 1], spiky[number, 2]
        row = locate(noise, (a, b, c))
        for start in range(0, width, LANES):
            lanes = _spike_lanes(gather(row + start * stride, stride, width - start), threshold)
            while lanes:
                d = start + lowest_bit(lanes)
                lanes &= lanes - 1
                spike = load_one(row + d * stride)
                first, stop = max(0, d - m3 + 1), min(n3, d + 1)
                for i in range(max(0, a - m0 + 1), min(n0, a + 1)):
                    for j in range(max(0, b - m1 + 1), min(n1, b + 1)):
                        for k in range(max(0, c - m2 + 1), min(n2, c + 1)):
                            target = locate(values, (i, j, k))
                            weights = locate(stencil, (a - i, b - j, c - k, d))
                            for e in range(first, stop, LANES):
                                at = e * DOUBLE
                                _add_reversed(target + at, weights - at, stop - e, spike)
