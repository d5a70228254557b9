"""Poisson variates: by inversion for small means, and by Hörmann's method PTRS for large ones."""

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
from dfield._random.elementary import exp, expm1, log, polynomial
from dfield._random.philox import fine_uniform, uniform
from dfield._random.stream import Stream

_LARGE_MEAN = 16.0
# k·(ln k! − Stirling's formula) in 1/k²
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
# (artanh(v) − v)/v³ in v²
_ARTANH = tuple(1 / n for n in range(3, 19, 2))


def poisson(stream: Stream, index: tuple[range, ...], mean: Any) -> Any:
    """Poi(mean) on each cell, as floats."""
    return sample(_fill, stream, index, per_cell(mean))


@compiled
def _fill(cells: Counters, means: Any, out: Any) -> None:
    low, high = bit_buffers()
    mean, chance, margin = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    for first in range(0, out.size, BLOCK):
        part = out[first : first + BLOCK]
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        fill_values(means, first, part.size, mean)
        large = 0
        for i in range(part.size):
            large += mean[i] >= _LARGE_MEAN
            chance[i] = exp(-mean[i]) if mean[i] < _LARGE_MEAN else 0.0
            margin[i] = -expm1(-mean[i]) - fine_uniform(low[i])
        _invert(mean, chance, margin, part)
        for i in range(part.size if large else 0):
            if mean[i] >= _LARGE_MEAN:
                part[i] = _large(cells, first + i, mean[i], low[i], high[i])


@inlined
def _invert(mean: Any, chance: Any, margin: Any, counts: Any) -> None:
    """Count the k with P(N > k) > U, given `chance` = P(N = 0) and `margin` = P(N > 0) − U."""
    for i in range(counts.size):
        counts[i] = 0.0
    k, rising = 0.0, 1
    while rising:
        k, rising = k + 1.0, 0
        inverse = 1.0 / k
        for i in range(counts.size):
            # Rounding can leave a margin that the remaining chances never use up.
            more = (margin[i] > 0.0) & (chance[i] > 1e-12 * margin[i])
            rising += more
            counts[i] += 1.0 if more else 0.0
            chance[i] = chance[i] * (mean[i] * inverse) if more else 0.0
            margin[i] -= chance[i]


@inlined
def _large(cells: Counters, number: int, mean: float, low: Any, high: Any) -> float:
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    whole = np.floor(mean)
    attempt = 0
    while True:
        u, v = uniform(low) - 0.5, uniform(high)
        edge = 0.5 - abs(u)
        k = whole + np.floor((2.0 * a / edge + b) * u + (mean - whole + 0.43))
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
            return k
        if k >= 0.0 and (edge >= 0.013 or v <= edge):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if log(height) <= log_chance(k, mean):
                return k
        attempt += 1
        low, high = cell_bits(cells, number, attempt)


@inlined
def log_chance(k: float, mean: float) -> float:
    """ln P(N = k), in Loader's saddle-point form, whose terms do not cancel for huge means."""
    if k < 12.0:
        ratio = 1.0
        for factor in range(1, int(k) + 1):
            ratio *= mean / factor
        return log(ratio) - mean
    v = (k - mean) / (k + mean)
    if abs(v) < 0.1:
        deviance = v * (k - mean + 2.0 * k * v * v * polynomial(v * v, _ARTANH))
    else:
        deviance = k * log(k / mean) + mean - k
    return -deviance - 0.5 * log(2.0 * math.pi * k) - polynomial(1.0 / (k * k), _STIRLING) / k
