"""Stable variates in the S1 form, by the method of Chambers, Mallows and Stuck.

With U uniform, W exponential, T = tan(πα/2) and β ≥ 0 their formula for α ≠ 1 becomes

    ±(1 + β²T²)^(1/2α) · sin π(αU − g)/sin πU · (sin π(|1 − α|U + |g|)/(W sin πU))^((1 − α)/α),

where tan πg = (1 − β)T/(1 + βT²) and the sign is that of 1 − α. No angle near π/2 is ever formed,
so the tails keep their digits and α may come as close to 1 as it likes. β = 1 gives g = 0 exactly,
so that for α < 1 no factor is negative. A negative β mirrors both U and the result.
"""

import math
from typing import Any

import numpy as np

from dfield._compile import compiled
from dfield._random.counters import (
    BLOCK,
    Counters,
    bit_buffers,
    fill_bits,
    fill_values,
    per_cell,
    sample,
)
from dfield._random.elementary import TINY, arctan2, exp, fma, log, sinpi, sinpi_positive
from dfield._random.philox import uniform
from dfield._random.stream import Stream


def stable(
    stream: Stream, index: tuple[range, ...], alpha: float, beta: Any, scale: float, volume: Any
) -> Any:
    """S_α(scale·volume^(1/α), β, 0) on each cell."""
    betas, volumes = per_cell(beta), per_cell(volume)
    if alpha == 1:
        return sample(_fill_cauchy_like, stream, index, betas, scale * volumes)
    return sample(_fill, stream, index, alpha, betas, *_constants(alpha, betas, scale, volumes))


@compiled
def _constants(alpha: float, betas: Any, scale: float, volumes: Any) -> tuple[Any, Any]:
    """g, and all that stands before the first sine."""
    sine, cosine = sinpi(0.5 * alpha), sinpi(0.5 * (1.0 - alpha))
    size = max(betas.size, volumes.size)
    tilts, factors = np.empty(size), np.empty(size)
    for i in range(size):
        beta, volume = betas[min(i, betas.size - 1)], volumes[min(i, volumes.size - 1)]
        skew = abs(beta)
        rise, run = (1.0 - skew) * sine * cosine, cosine * cosine + skew * sine * sine
        tilts[i] = arctan2(rise, run) / math.pi
        slope = skew * sine / cosine
        exponent = (0.5 * log(1.0 + slope * slope) + log(volume)) / alpha
        factor = exp(exponent + log(scale)) if volume >= TINY else 0.0
        factors[i] = factor if (alpha < 1.0) == (beta >= 0.0) else -factor
    return tilts, factors


@compiled
def _fill(cells: Counters, alpha: float, betas: Any, tilts: Any, factors: Any, out: Any) -> None:
    low, high = bit_buffers()
    beta, tilt, factor = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    work = np.empty(BLOCK)
    gap, power = abs(1.0 - alpha), (1.0 - alpha) / alpha
    for first in range(0, out.size, BLOCK):
        part = out[first : first + BLOCK]
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        fill_values(betas, first, part.size, beta)
        fill_values(tilts, first, part.size, tilt)
        fill_values(factors, first, part.size, factor)
        # In short loops the processor overlaps the long chains of successive vectors.
        for i in range(part.size):
            work[i] = -log(uniform(high[i]))
        for i in range(part.size):
            u = uniform(low[i]) if beta[i] >= 0.0 else 1.0 - uniform(low[i])
            shared = 1.0 / (work[i] * sinpi_positive(u))
            part[i] = sinpi(fma(alpha, u, -tilt[i])) * (work[i] * shared)
            work[i] = sinpi_positive(fma(gap, u, abs(tilt[i]))) * shared
        for i in range(part.size):
            work[i] = power * log(work[i])
        for i in range(part.size):
            part[i] = factor[i] * (part[i] * exp(work[i]))


@compiled
def _fill_cauchy_like(cells: Counters, betas: Any, scales: Any, out: Any) -> None:
    """α = 1: σ(−m cot πU − (2/π) β ln(W sin(πU)/(mσ))), with m = 1 − β + 2βU."""
    low, high = bit_buffers()
    beta, scale, work = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    for first in range(0, out.size, BLOCK):
        part = out[first : first + BLOCK]
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        fill_values(betas, first, part.size, beta)
        fill_values(scales, first, part.size, scale)
        for i in range(part.size):
            work[i] = -log(uniform(high[i]))
        for i in range(part.size):
            u, skew = uniform(low[i]), beta[i]
            lever = (1.0 - abs(skew)) + 2.0 * abs(skew) * (u if skew >= 0.0 else 1.0 - u)
            ratio = lever / sinpi_positive(u)
            part[i] = ratio * sinpi(u - 0.5)
            work[i] = ratio / work[i]
        for i in range(part.size):
            shift = 2.0 / math.pi * beta[i] * (log(work[i]) + log(scale[i]))
            part[i] = scale[i] * (part[i] + shift)
