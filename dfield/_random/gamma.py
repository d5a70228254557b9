"""Gamma variates: Ahrens and Dieter's method GS below shape 1, Marsaglia and Tsang's from there.

A whole block makes its first attempt against a cheap bound, which settles most cells. The rest are
packed together, so that their exact tests and further attempts are vectorised too.
"""

import math
from typing import Any

import numpy as np

from dfield._compile import compiled, inlined
from dfield._random.counters import (
    BLOCK,
    Counters,
    bit_buffers,
    fill_bits,
    fill_listed_bits,
    fill_values,
    per_cell,
    sample,
)
from dfield._random.elementary import exp, log, log1p, polynomial
from dfield._random.philox import BELOW_ONE, fine_uniform, normal, uniform
from dfield._random.stream import Stream

_UNSETTLED = -1.0
_INVERSE_E = 0.36787944117144233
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


@compiled
def _fill_small(cells: Counters, shapes: Any, scale: float, out: Any) -> None:
    low, high = bit_buffers()
    shape, work, waiting = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK, np.uint16)
    for first in range(0, out.size, BLOCK):
        part = out[first : first + BLOCK]
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        fill_values(shapes, first, part.size, shape)
        for i in range(part.size):
            part[i] = _small_logarithm(shape[i], low[i])
        for i in range(part.size):
            x = exp(part[i])
            part[i] = scale * x if uniform(high[i]) <= 1.0 - x else _UNSETTLED
        count, attempt = _list_unsettled(part, shape, waiting, work), np.int64(0)
        while count:
            fill_listed_bits(cells, first, waiting[:count], attempt, low, high)
            for i in range(_padded(count)):
                work[i] = scale * _small_attempt(work[i], low[i], high[i])
            count, attempt = _settle(part, shape, waiting[:count], work), attempt + 1


@inlined
def _small_logarithm(shape: float, bits: Any) -> float:
    """ln x for a proposal x ≤ 1, and inf for a larger one."""
    # A tiny shape gives a value that matters only with a tiny chance, so count from that end.
    excess = shape * _INVERSE_E - fine_uniform(bits) * (1.0 + shape * _INVERSE_E)
    logarithm = log1p(excess if excess > -BELOW_ONE else -BELOW_ONE) / shape
    return logarithm if excess <= 0.0 else math.inf


@inlined
def _small_attempt(shape: float, low: Any, high: Any) -> float:
    near = exp(_small_logarithm(shape, low))
    far = -log(fine_uniform(low) * (1.0 / shape + _INVERSE_E))
    x, bound = (near, -near) if near <= 1.0 else (far, (shape - 1.0) * log(far))
    return x if log(uniform(high)) <= bound else _UNSETTLED


@compiled
def _fill_large(cells: Counters, shapes: Any, scale: float, out: Any) -> None:
    low, high = bit_buffers()
    shape, work, waiting = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK, np.uint16)
    z = np.empty(BLOCK)
    for first in range(0, out.size, BLOCK):
        part = out[first : first + BLOCK]
        fill_values(shapes, first, part.size, shape)
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        for i in range(part.size):
            z[i] = normal(low[i], high[i])
        fill_bits(cells, first, part.size, np.int64(1), low, high)
        for i in range(part.size):
            x, square = _large_proposal(shape[i], z[i])[0], z[i] * z[i]
            part[i] = scale * x if uniform(low[i]) < 1.0 - 0.0331 * square * square else _UNSETTLED
        count, attempt = _list_unsettled(part, shape, waiting, work), np.int64(0)
        while count:
            fill_listed_bits(cells, first, waiting[:count], attempt, low, high)
            for i in range(_padded(count)):
                z[i] = normal(low[i], high[i])
            fill_listed_bits(cells, first, waiting[:count], attempt + 1, low, high)
            for i in range(_padded(count)):
                work[i] = scale * _large_attempt(work[i], z[i], uniform(low[i]))
            count, attempt = _settle(part, shape, waiting[:count], work), attempt + 2


@inlined
def _large_proposal(shape: float, z: float) -> tuple[float, float]:
    """The proposal d(1 + w)³, and w."""
    d = shape - 1.0 / 3.0
    w = z / (3.0 * math.sqrt(d))
    return d * ((1.0 + w) * (1.0 + w) * (1.0 + w)), w


@inlined
def _large_attempt(shape: float, z: float, u: float) -> float:
    x, w = _large_proposal(shape, z)
    # The usual bound z²/2 + d(1 − v + ln v) cancels for huge shapes; 3d·remainder is what is left.
    series = (w * w) * (w * w) * polynomial(w, _LOG_REMAINDER)
    direct = log1p(w) - w * (1.0 - w * (0.5 - w / 3.0))
    remainder = series if abs(w) < 0.01 else direct
    return x if (x > 0.0) & (log(u) < (shape - 1.0 / 3.0) * (3.0 * remainder)) else _UNSETTLED


@inlined
def _padded(count: int) -> int:
    """Whole vectors: working on rubbish past the list is quicker than a scalar remainder."""
    return (count + 7) & -8


@inlined
def _list_unsettled(part: Any, shape: Any, waiting: Any, work: Any) -> int:
    """List the cells without a value in `waiting`, and their shapes in `work`."""
    count = 0
    for i in range(part.size):
        waiting[np.uint64(count)] = i
        count += part[i] < 0.0
    for i in range(count):
        work[i] = shape[waiting[i]]
    return count


@inlined
def _settle(part: Any, shape: Any, waiting: Any, work: Any) -> int:
    """Take an attempt's results from `work`, and list the cells that need another."""
    count = 0
    for i in range(waiting.size):
        cell, value = waiting[i], work[i]
        part[cell] = value
        waiting[np.uint64(count)], work[np.uint64(count)] = cell, shape[cell]
        count += value < 0.0
    return count
