"""Move a tile from the noise into scratch memory, and its results from there to the output."""

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from dfield._compile import compiled, inlined
from dfield._operators.convolution.direct import sum_point
from dfield._operators.convolution.taps import Taps
from dfield._operators.convolution.vectors import (
    DOUBLE,
    LANES,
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
    prefetch,
    spread,
    store,
    store_one,
    switch,
    vector,
)
from dfield._operators.convolution.views import View, locate

_AHEAD = 2  # rows; the CPU cannot guess where the next piece of a row starts


class Sieve(NamedTuple):
    """Increments whose size is outside [low, high] are loaded as 0, the others times `scale`."""

    low: float
    high: float
    scale: float


class Writing(NamedTuple):
    """How results reach the output."""

    single: bool  # it is float32
    add: bool


_Flags = tuple[Integer, Integer]  # stands in for `Writing`


@emitted(vector)
def _sift(values: Vector, sieve: tuple[Vector, ...]) -> Vector:
    low, high, scale = sieve
    kept = values.builder.and_(abs(values).compare(">=", low), abs(values).compare("<=", high))
    return values.where(kept) * scale


@emitted(vector)
def _flag_spikes(flags: Vector, values: Vector, threshold: Vector) -> Vector:
    return flags.where(abs(values).compare("<=", threshold), 1.0)


@compiled
def load_tile(noise: View, tile: View, sieve: Sieve, spiky: np.ndarray) -> tuple[float, int]:
    """Fill a tile with sifted noise and then zeros; the last row may run over by a vector.

    Return the sum of its squares, and how many rows with spikes (or NaN) were listed in `spiky`.
    """
    stride, ahead = noise.strides[3], _AHEAD * noise.strides[2]
    energy, count = spread(0.0), 0
    for a, b, c in np.ndindex(tile.shape[:3]):
        inside = a < noise.shape[0] and b < noise.shape[1] and c < noise.shape[2]
        width = noise.shape[3] if inside else 0
        source, target = locate(noise, (a, b, c)), locate(tile, (a, b, c))
        squares = flags = spread(0.0)
        column = 0
        while column < width:
            prefetch(source + column * stride + ahead)
            values = gather(source + column * stride, stride, width - column)
            kept = _sift(values, sieve)
            store(target + column * DOUBLE, kept)
            squares = plus_product(squares, kept, kept)
            flags = _flag_spikes(flags, values, sieve.high)
            column += LANES
        while column < tile.shape[3]:
            store(target + column * DOUBLE, 0.0)
            column += LANES
        energy = plus_product(energy, squares, 1.0)
        if lane_sum(flags):
            spiky[count, 0], spiky[count, 1], spiky[count, 2] = a, b, c
            count += 1
    return lane_sum(energy), count


@emitted(types.int64)
def _lanes_below(values: Vector, floor: Vector) -> Integer:
    return lane_bits(values.builder, abs(values).compare("<", floor))


@inlined
def _next_doubt(row: int, start: int, stop: int, floor: float) -> int:
    """The first column from `start` on whose value is below the floor, or at least `stop`."""
    while start < stop and floor < np.inf:
        lanes = _lanes_below(load(row + start * DOUBLE), floor)
        if lanes:
            return start + lowest_bit(lanes)
        start += LANES
    return start


def _write(address: Integer, value: ir.Value, narrow: ir.Type, writing: _Flags) -> None:
    builder, wide = address.builder, value.type
    is_single, is_added = writing
    for single in switch(is_single, (False, True)):
        stored = narrow if single else wide
        for add in switch(is_added, (False, True)):
            result = (
                builder.fadd(builder.fpext(address.read(stored), wide), value) if add else value
            )
            address.write(builder.fptrunc(result, stored))


@emitted()
def _write_all(address: Integer, values: Vector, writing: _Flags) -> None:
    _write(address, values.value, ir.VectorType(ir.FloatType(), LANES), writing)


@emitted()
def _write_one(address: Integer, value: Vector, writing: _Flags) -> None:
    _write(address, value.lane(0), ir.FloatType(), writing)


@compiled
def store_tile(
    values: View, out: View, writing: Writing, noise: View, taps: Taps, floor: float
) -> None:
    """Write results. One not as large as `floor` is first confirmed or replaced by `sum_point`.

    With an infinite floor every point is summed, whatever `values` holds. A vector's width after
    each of its rows must be safe to read.
    """
    width, stride, ahead = out.shape[3], out.strides[3], _AHEAD * out.strides[2]
    contiguous = stride == (DOUBLE // 2 if writing.single else DOUBLE)
    whole = width - width % LANES if contiguous else 0
    for a, b, c in np.ndindex(out.shape[:3]):
        source, target = locate(values, (a, b, c)), locate(out, (a, b, c))
        d = _next_doubt(source, 0, width, floor)
        while d < width:
            at = source + d * DOUBLE
            store_one(at, sum_point(noise, taps, (a, b, c, d), floor, load_one(at)))
            d = _next_doubt(source, d + 1, width, floor)
        for d in range(0, whole, LANES):
            prefetch(target + d * stride + ahead)
            _write_all(target + d * stride, load(source + d * DOUBLE), writing)
        for d in range(whole, width):
            _write_one(target + d * stride, load_one(source + d * DOUBLE), writing)
