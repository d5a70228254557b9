"""Move a tile from the noise into scratch memory, and its results from there to the output."""

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from dfield._compile import compiled
from dfield._numerics.convolution.boxes import Box, locate
from dfield._numerics.convolution.direct import sum_point
from dfield._numerics.convolution.taps import Taps
from dfield._numerics.convolution.vectors import (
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
    plus_product,
    prefetch,
    spread,
    store,
    switch,
    vector,
)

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
def load_tile(noise: Box, tile: Box, sieve: Sieve, spiky: np.ndarray) -> tuple[float, int]:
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


@emitted(types.boolean)
def _any_below(values: Vector, floor: Vector) -> Integer:
    bits = lane_bits(values.builder, abs(values).compare("<", floor))
    return Integer(values.builder, bits.compare("!=", 0))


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
    values: Box, out: Box, writing: Writing, noise: Box, taps: Taps, floor: float
) -> None:
    """Write results. One not as large as `floor` is first confirmed or replaced by `sum_point`.

    With an infinite floor every point is summed, whatever `values` holds.
    """
    width, stride, ahead = out.shape[3], out.strides[3], _AHEAD * out.strides[2]
    contiguous = stride == (DOUBLE // 2 if writing.single else DOUBLE)
    whole = width - width % LANES if contiguous and floor < np.inf else 0
    for a, b, c in np.ndindex(out.shape[:3]):
        source, target = locate(values, (a, b, c)), locate(out, (a, b, c))
        column = 0
        while column < width:
            while column < whole:
                results = load(source + column * DOUBLE)
                if _any_below(results, floor):
                    break
                prefetch(target + column * stride + ahead)
                _write_all(target + column * stride, results, writing)
                column += LANES
            for d in range(column, min(width, column + LANES)):
                result = load_one(source + d * DOUBLE)
                if abs(result) < floor or floor == np.inf:
                    result = sum_point(noise, taps, (a, b, c, d), floor, result)
                _write_one(target + d * stride, result, writing)
            column += LANES
