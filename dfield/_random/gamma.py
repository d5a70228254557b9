"""Gamma variates: Ahrens and Dieter's method GS below shape 1, Marsaglia and Tsang's from there.

A whole block makes its first attempt at once, against a cheap bound that settles most cells.
The rest go on one by one.
"""

import math
from typing import Any

import numpy as np

from dfield._compile import compiled, inlined
from dfield._random.counters import (
    BLOCK,
    Counters,
    bit_buffers,
    cell_bits,
    fill_bits,
    fill_values,
    per_cell,
    sample,
)
from dfield._random.elementary import exp, log, log1p, polynomial
from dfield._random.philox import BELOW_ONE, fine_uniform, normal, uniform
from dfield._random.stream import Stream

_UNSETTLED = -1.0
_INVERSE_E = 0.36787944117144233
# exp(−x) is at least this polynomial.
_BELOW_EXP = (1.0, -1.0, 1 / 2, -1 / 6, 1 / 24, -1 / 120)
# (ln(1 + w) − w + w²/2 − w³/3)/w⁴
_LOG_REMAINDER = tuple((-1) ** (n + 1) / n for n in range(4, 12))


def gamma(stream: Stream, index: tuple[range, ...], shape: Any, rate: float) -> Any:
    """Γ(shape, rate) on each cell. Values below 1e-307/rate come out as 0, and that is no retry."""
    shapes = per_cell(shape)
    if shapes.size == 1:
        return sample(
            _fill_small if shapes[0] < 1 else _fill_large, stream, index, shapes, 1 / rate
        )
    small = shapes < 1
    out = sample(_fill_small, stream, index, np.where(small, shapes, 0.0), 1 / rate)
    if not small.all():
        large = sample(_fill_large, stream, index, np.maximum(shapes, 1.0), 1 / rate)
        np.copyto(out.reshape(-1, small.size), large.reshape(-1, small.size), where=~small)
    return out


@inlined
def _small_logarithm(shape: float, bits: Any) -> float:
    """ln x for a proposal x ≤ 1, and inf for a larger one."""
    # A tiny shape gives a value that matters only with a tiny chance, so count from that end.
    excess = shape * _INVERSE_E - fine_uniform(bits) * (1.0 + shape * _INVERSE_E)
    logarithm = log1p(excess if excess > -BELOW_ONE else -BELOW_ONE) / shape
    return logarithm if excess <= 0.0 else math.inf


@inlined
def _small(cells: Counters, number: int, shape: float) -> float:
    attempt = 0
    while True:
        low, high = cell_bits(cells, number, attempt)
        logarithm = _small_logarithm(shape, low)
        if logarithm <= 0.0:
            x = exp(logarithm)
            if uniform(high) <= polynomial(x, _BELOW_EXP) or uniform(high) <= exp(-x):
                return x
        else:
            x = -log(fine_uniform(low) * (1.0 / shape + _INVERSE_E))
            if log(uniform(high)) <= (shape - 1.0) * log(x):
                return x
        attempt += 1


@compiled
def _fill_small(cells: Counters, shapes: Any, scale: float, out: Any) -> None:
    low, high = bit_buffers()
    shape = np.empty(BLOCK)
    for first in range(0, out.size, BLOCK):
        part = out[first : first + BLOCK]
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        fill_values(shapes, first, part.size, shape)
        for i in range(part.size):
            part[i] = _small_logarithm(shape[i], low[i])
        for i in range(part.size):
            x = exp(part[i])
            part[i] = scale * x if uniform(high[i]) <= polynomial(x, _BELOW_EXP) else _UNSETTLED
        for i in range(part.size):
            if part[i] < 0.0:
                part[i] = scale * _small(cells, first + i, shape[i])


@inlined
def _large_proposal(shape: float, z: float) -> tuple[float, float]:
    """The proposal d(1 + w)³, and w."""
    d = shape - 1.0 / 3.0
    w = z / (3.0 * math.sqrt(d))
    return d + d * (w * (3.0 + w * (3.0 + w))), w


@inlined
def _surely_accepted(z: float, u: float) -> bool:
    return u < 1.0 - 0.0331 * (z * z) * (z * z)


@inlined
def _large(cells: Counters, number: int, shape: float) -> float:
    attempt = 0
    while True:
        low, high = cell_bits(cells, number, attempt)
        z, u = normal(low, high), uniform(cell_bits(cells, number, attempt + 1)[0])
        x, w = _large_proposal(shape, z)
        if x > 0.0:
            # The usual test z²/2 + d(1 − v + ln v) cancels for huge shapes; this is what it leaves.
            if abs(w) < 0.01:
                remainder = (w * w) * (w * w) * polynomial(w, _LOG_REMAINDER)
            else:
                remainder = log1p(w) - w * (1.0 - w * (0.5 - w / 3.0))
            if _surely_accepted(z, u) or log(u) < (shape - 1.0 / 3.0) * (3.0 * remainder):
                return x
        attempt += 2


@compiled
def _fill_large(cells: Counters, shapes: Any, scale: float, out: Any) -> None:
    low, high = bit_buffers()
    shape = np.empty(BLOCK)
    for first in range(0, out.size, BLOCK):
        part = out[first : first + BLOCK]
        fill_values(shapes, first, part.size, shape)
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        for i in range(part.size):
            part[i] = normal(low[i], high[i])
        fill_bits(cells, first, part.size, np.int64(1), low, high)
        for i in range(part.size):
            x = _large_proposal(shape[i], part[i])[0]
            part[i] = scale * x if _surely_accepted(part[i], uniform(low[i])) else _UNSETTLED
        for i in range(part.size):
            if part[i] < 0.0:
                part[i] = scale * _large(cells, first + i, shape[i])
