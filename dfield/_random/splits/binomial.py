"""Splits of counts: binomial for a Poisson sum, and beta-binomial for a negative binomial one.

Up to 128 fair coins are bits to be counted. Otherwise a small mean is drawn by inversion, and a
large one by Hörmann's method BTRS.
"""

import math
from typing import Any

import numpy as np
from numba import types

from dfield._compile import compiled, inlined, intrinsic
from dfield._random.counters import BLOCK, bit_buffers
from dfield._random.elementary import exp, expm1, log, log1p
from dfield._random.philox import fine_uniform, uniform
from dfield._random.poisson import log_chance
from dfield._random.splits.bridges import fill_beta_shares, ordered
from dfield._random.splits.halving import Parents, Step, cell_bits, fill_bits, place, prepare

_COINS, _LARGE_MEAN = 128.0, 16.0


@compiled
def split_poisson(step: Step, sums: Any, out: Any) -> None:
    """Binomial(s, 1/2)."""
    cells, children = prepare(step)
    low, high = bit_buffers()
    left, right = np.empty(BLOCK), np.empty(BLOCK)
    for first in range(0, sums.size, BLOCK):
        part = sums[first : first + BLOCK]
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        large = 0
        for i in range(part.size):
            large += part[i] > _COINS
            coins = np.int32(min(part[i], _COINS))
            heads = float(np.int32(_ones(low[i], coins) + _ones(high[i], coins - 64)))
            left[i], right[i] = heads, part[i] - heads
        for i in range(part.size if large else 0):
            if part[i] > _COINS:
                right[i] = part[i] - _large(cells, first + i, 0, part[i], 0.5, low[i], high[i])
                left[i] = part[i] - right[i]  # exact, also where the line above has to round
        place(children, first, part.size, left, right, out)


@compiled
def split_negative_binomial(step: Step, sums: Any, shape: float, out: Any) -> None:
    """Binomial(s, Beta(shape, shape)), with the shape of one half."""
    cells, children = prepare(step)
    low, high = bit_buffers()
    share, left, right = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    for first in range(0, sums.size, BLOCK):
        part = sums[first : first + BLOCK]
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        fill_beta_shares(low, high, shape, share[: part.size])
        fill_bits(cells, first, part.size, np.int64(1), low, high)
        for i in range(part.size):
            left[i] = part[i] * log1p(-abs(share[i]))
        for i in range(part.size):
            left[i], right[i] = exp(left[i]), -expm1(left[i]) - fine_uniform(low[i])
        for i in range(part.size):
            n, p = part[i], abs(share[i])
            if n * p < _LARGE_MEAN:
                left[i] = _invert(n, p, left[i], right[i])
            else:
                left[i] = _large(cells, first + i, 1, n, p, low[i], high[i])
        for i in range(part.size):
            left[i], right[i] = ordered(left[i], part[i], share[i])
        place(children, first, part.size, left, right, out)


@intrinsic
def _population(context: Any, bits: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, _, args: builder.ctpop(args[0])


@inlined
def _ones(bits: Any, count: int) -> int:
    """The ones among the highest `count` bits; the count may lie outside 0 to 64."""
    ones = _population(bits >> np.uint64(64 - min(max(count, 1), 64)))
    return ones if count > 0 else 0


@inlined
def _invert(n: float, p: float, chance: float, margin: float) -> float:
    """Count the k with P(N > k) > U, given `chance` = P(N = 0) and `margin` = P(N > 0) − U."""
    k = 0.0
    # Rounding can leave a margin that the remaining chances never use up.
    while margin > 0.0 and k < n and chance > 1e-12 * margin:
        chance *= (n - k) * p / ((k + 1.0) * (1.0 - p))
        k, margin = k + 1.0, margin - chance
    return k


@inlined
def _large(
    cells: Parents, number: int, attempt: int, n: float, p: float, low: Any, high: Any
) -> float:
    """Binomial(n, p) for p ≤ 1/2, starting from the bits of this attempt."""
    mean = n * p
    spread, whole = math.sqrt(mean * (1.0 - p)), np.floor(mean)
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(low) - 0.5, uniform(high)
        edge = 0.5 - abs(u)
        k = whole + np.floor((2.0 * a / edge + b) * u + (mean - whole + 0.5))
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return k
        if 0.0 <= k <= n:
            height = v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)
            if log(height) <= _log_weight(k, n, mean) - _log_weight(np.floor(mean + p), n, mean):
                return k
        attempt += 1
        low, high = cell_bits(cells, number, attempt)


@compiled
def _log_weight(k: float, n: float, mean: float) -> float:
    """ln P(N = k) up to a constant, as that of two Poisson counts which add up to n."""
    return log_chance(k, mean) + log_chance(n - k, n - mean)
