"""Positive α-stable variates with α < 1, tempered by exp(−x), exactly and at bounded cost.

The law has the Laplace transform exp(−m((1 + s)^α − 1)). Kanter writes the untempered variate as
α·m·r(U)·Y^(−b), with b = (1 − α)/α, U uniform, Y·(1 − α)·m·r(U) exponential and r ≥ 1. For small m
it is kept with probability exp(−variate), which is e^(−m) on average. For larger m, the tempered
pair (U, Y) is drawn from its density, proportional to

    r·exp(−m(r − 1))·exp(−m·r·h(Y)),   h(y) = (1 − α)(y − 1) + α(y^(−b) − 1).

Since r − 1 ≥ ln r ≥ α(1 − α)(πU)²/2, the first part lies below a normal curve. Since h ≥ 0 is
convex, the second lies below a flat top with two exponential tails. Their product is the envelope.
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
from dfield._random.elementary import TINY, exp, expm1, log, log1p, sinpi_positive
from dfield._random.philox import normal, uniform
from dfield._random.stream import Stream

_LOG_LARGE_MASS = 0.4


def tempered(
    stream: Stream, index: tuple[range, ...], alpha: float, scale: float, rate: float, volume: Any
) -> Any:
    """S_α(scale·volume^(1/α), 1, 0) with its density multiplied by exp(−rate·x), on each cell."""
    return sample(_fill, stream, index, alpha, scale, rate, per_cell(volume))


@compiled
def _fill(cells: Counters, alpha: float, scale: float, rate: float, volumes: Any, out: Any) -> None:
    low, high = bit_buffers()
    volume, log_mass = np.empty(BLOCK), np.empty(BLOCK)
    log_rate = log(rate)
    unit_log_mass = alpha * (log(scale) + log_rate) - log(sinpi_positive(0.5 * (1.0 - alpha)))
    for first in range(0, out.size, BLOCK):
        part = out[first : first + BLOCK]
        fill_values(volumes, first, part.size, volume)
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        for i in range(part.size):
            log_mass[i] = unit_log_mass + log(volume[i]) if volume[i] >= TINY else -math.inf
        for i in range(part.size):
            part[i] = _log_stable(alpha, log_mass[i], low[i], high[i])
        fill_bits(cells, first, part.size, np.int64(1), low, high)
        for i in range(part.size):
            kept = (log_mass[i] < _LOG_LARGE_MASS) & _survives(part[i], low[i])
            part[i] = exp(part[i] - log_rate) if kept else -1.0
        for i in range(part.size):
            if part[i] < 0.0 and log_mass[i] < _LOG_LARGE_MASS:
                part[i] = exp(_retry(cells, first + i, alpha, log_mass[i]) - log_rate)
            elif part[i] < 0.0:
                part[i] = _large(cells, first + i, alpha, exp(log_mass[i])) / rate


@inlined
def _log_r(alpha: float, u: float) -> float:
    rest, sine = 1.0 - alpha, sinpi_positive(u)
    direct = alpha * log(sinpi_positive(alpha * u) / (alpha * sine))
    direct += rest * log(sinpi_positive(rest * u) / (rest * sine))
    # Near 0 those terms cancel, and a large m would magnify what rounding leaves.
    p, square = alpha * rest, (math.pi * u) * (math.pi * u)
    w = (1.0 - p) * square
    return p * square * (0.5 + w * (1.0 / 36.0 + w / 405.0)) if u < 0.005 else direct


@inlined
def _log_stable(alpha: float, log_mass: float, low: Any, high: Any) -> float:
    rest = 1.0 - alpha
    spread = rest * log(rest / -log(uniform(high)))
    return log(alpha) + (log_mass + _log_r(alpha, uniform(low)) + spread) / alpha


@inlined
def _survives(logarithm: float, bits: Any) -> bool:
    return exp(logarithm) <= -log(uniform(bits))


@inlined
def _retry(cells: Counters, number: int, alpha: float, log_mass: float) -> float:
    attempt = 2
    while True:
        low, high = cell_bits(cells, number, attempt)
        logarithm = _log_stable(alpha, log_mass, low, high)
        if _survives(logarithm, cell_bits(cells, number, attempt + 1)[0]):
            return logarithm
        attempt += 2


@inlined
def _h(alpha: float, t: float) -> float:
    """h(1 + t)."""
    return (1.0 - alpha) * t + alpha * expm1((alpha - 1.0) / alpha * log1p(t))


@inlined
def _tail(alpha: float, mass: float, t: float) -> tuple[float, float]:
    """Where the tangent to m·h at 1 + t meets 0, and its inverse slope."""
    length = 1.0 / (mass * (alpha - 1.0) * expm1(-log1p(t) / alpha))
    return t - mass * _h(alpha, t) * length, length


@inlined
def _large(cells: Counters, number: int, alpha: float, mass: float) -> float:
    width = math.sqrt(alpha / (mass * (1.0 - alpha)))
    left, left_length = _tail(alpha, mass, -min(width, 0.5))
    right, right_length = _tail(alpha, mass, width + width * width)
    curvature = (mass - 1.0) * alpha * (1.0 - alpha) * math.pi * math.pi
    attempt = 0
    while True:
        low, high = cell_bits(cells, number, attempt)
        z = normal(low, high) if curvature > 1.5 else 0.0
        u = abs(z) / math.sqrt(curvature) if curvature > 1.5 else uniform(low)
        low, high = cell_bits(cells, number, attempt + 1)
        place = uniform(low) * (right - left + right_length - left_length)
        t, depth = left + place, 0.0
        if t > right:
            depth = -log(uniform(high))
            on_left = t - right < -left_length
            t = left + depth * left_length if on_left else right + depth * right_length
        if u < 1.0 and t > -1.0:
            log_r = _log_r(alpha, u)
            excess = expm1(log_r)
            target = log_r - mass * (excess + (1.0 + excess) * _h(alpha, t))
            chance = uniform(cell_bits(cells, number, attempt + 2)[0])
            if log(chance) <= target + 0.5 * z * z + depth:
                return alpha * mass * exp(log_r + (alpha - 1.0) / alpha * log1p(t))
        attempt += 3
