"""Splits in closed form: Gaussian, gamma and inverse Gaussian, and Gaussians on those two clocks.

The smaller half of a gamma or inverse Gaussian sum has the share w with
(1 − 2w)²/(4w(1 − w)) = z², and the sign of z says which half it is. For gamma halves of shape a,
z·√(2a) has Student's law with 2a degrees of freedom, which Bailey's polar formula gives without
rejection. For inverse Gaussian halves of shape λ and the sum s, z is N(0, s/4λ).

One half is worked out and the other is the rest, so that they add up. It is the smaller that is
worked out, so that it keeps its digits beside a large jump. All parameters are those of one half.
"""

import math
from typing import Any

import numpy as np

from dfield._compile import compiled, inlined
from dfield._random.counters import BLOCK, bit_buffers
from dfield._random.elementary import TINY, expm1, fma, log, log1p, sinpi, sinpi_central
from dfield._random.philox import fine_uniform, uniform
from dfield._random.splits.halving import Step, fill_bits, interleave, paired, place, prepare


@compiled
def split_gaussian(step: Step, sums: Any, variance: float, out: Any) -> None:
    """s/2 ± N(0, variance/2). Two neighbours share one of Box and Muller's pairs."""
    cells, children = prepare(step)
    pairs, members = paired(cells)
    low, high = bit_buffers()
    noise, left, right = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    total, done = sums.size // members.size * members.parents, 0
    for first in range(0, total, BLOCK // 2):
        count = min(BLOCK // 2, total - first)
        fill_bits(pairs, first, count, np.int64(0), low, high)
        for i in range(count):
            left[i] = log(uniform(low[i]))
        for i in range(count):
            radius, angle = math.sqrt(-variance * left[i]), 2.0 * uniform(high[i])
            left[i], right[i] = radius * sinpi(angle), radius * sinpi(angle + 0.5)
        part = sums[done : done + interleave(members, first, count, left, right, noise)]
        for i in range(part.size):
            half = fma(0.5, part[i], noise[i])
            left[i], right[i] = half, part[i] - half
        place(children, np.int64(done), part.size, left, right, out)
        done += part.size


@compiled
def split_gamma(step: Step, sums: Any, shape: float, out: Any) -> None:
    """s·Beta(shape, shape)."""
    cells, children = prepare(step)
    low, high = bit_buffers()
    share, left, right = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    for first in range(0, sums.size, BLOCK):
        part = sums[first : first + BLOCK]
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        fill_beta_shares(low, high, shape, share[: part.size])
        _divide(part, share, left, right)
        place(children, first, part.size, left, right, out)


@compiled
def split_inverse_gaussian(step: Step, sums: Any, mean: float, precision: float, out: Any) -> None:
    """Halves with this mean and the variance mean²/precision."""
    cells, children = prepare(step)
    low, high = bit_buffers()
    share, left, right = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    for first in range(0, sums.size, BLOCK):
        part = sums[first : first + BLOCK]
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        _fill_inverse_gaussian_shares(low, high, part, mean, precision, share, left)
        _divide(part, share, left, right)
        place(children, first, part.size, left, right, out)


@compiled
def split_variance_gamma(
    step: Step,
    sums: Any,
    times: Any,
    shape: float,
    drift: float,
    variance: float,
    out: Any,
    out_times: Any,
) -> None:
    """N(drift + θT, variance·T) with a gamma time T. Given T and the sum, θ plays no part."""
    cells, children = prepare(step)
    low, high = bit_buffers()
    share, noise, left, right = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    for first in range(0, sums.size, BLOCK):
        part, time = sums[first : first + BLOCK], times[first : first + BLOCK]
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        fill_beta_shares(low, high, shape, share[: part.size])
        _divide(time, share, left, right)
        place(children, first, part.size, left, right, out_times)
        fill_bits(cells, first, part.size, np.int64(1), low, high)
        for i in range(part.size):
            noise[i] = log(uniform(low[i]))
        for i in range(part.size):
            radius = math.sqrt(-2.0 * variance * noise[i])
            noise[i] = radius * sinpi_central(uniform(high[i]) - 0.5)
        _bridge(part, time, share, noise, drift, left, right)
        place(children, first, part.size, left, right, out)


@compiled
def split_normal_inverse_gaussian(
    step: Step,
    sums: Any,
    times: Any,
    mean: float,
    precision: float,
    drift: float,
    out: Any,
    out_times: Any,
) -> None:
    """N(drift + βT, T) with an inverse Gaussian time T. Given T and the sum, β plays no part."""
    cells, children = prepare(step)
    low, high = bit_buffers()
    share, noise, left, right = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    for first in range(0, sums.size, BLOCK):
        part, time = sums[first : first + BLOCK], times[first : first + BLOCK]
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        _fill_inverse_gaussian_shares(low, high, time, mean, precision, share, noise)
        _divide(time, share, left, right)
        place(children, first, part.size, left, right, out_times)
        for i in range(part.size):  # the other normal number of Box and Muller's pair
            noise[i] *= sinpi(2.0 * uniform(high[i]) + 0.5)
        _bridge(part, time, share, noise, drift, left, right)
        place(children, first, part.size, left, right, out)


@inlined
def _share(z: float) -> float:
    """w with the sign of z, which is kept even where w is 0."""
    root = math.sqrt(fma(z, z, 1.0))
    return math.copysign(0.5 / (root * (root + abs(z))), z)


@inlined
def fill_beta_shares(low: Any, high: Any, shape: float, share: Any) -> None:
    """The smaller of B ~ Beta(shape, shape) and 1 − B, with a random sign."""
    # A tiny shape gives a share that matters only with a tiny chance, so count from that end.
    factor = -1.0 / shape
    for i in range(share.size):
        share[i] = factor * log1p(-fine_uniform(low[i]))
    for i in range(share.size):
        share[i] = math.sqrt(expm1(share[i])) * sinpi_central(uniform(high[i]) - 0.5)
    for i in range(share.size):
        share[i] = _share(share[i])


@inlined
def _fill_inverse_gaussian_shares(
    low: Any, high: Any, sums: Any, mean: float, precision: float, share: Any, radius: Any
) -> None:
    """Also leaves Box and Muller's radius."""
    factor = 0.5 / (math.sqrt(mean) * math.sqrt(precision))
    for i in range(sums.size):
        radius[i] = math.sqrt(-2.0 * log(uniform(low[i])))
    for i in range(sums.size):
        share[i] = factor * math.sqrt(sums[i]) * (radius[i] * sinpi(2.0 * uniform(high[i])))
    for i in range(sums.size):
        share[i] = _share(share[i])


@inlined
def ordered(half: float, total: float, sign: float) -> tuple[float, float]:
    """`half` and the rest; for a negative sign, the rest and `half`."""
    rest, swap = total - half, math.copysign(1.0, sign) < 0.0
    return rest if swap else half, half if swap else rest


@inlined
def _divide(sums: Any, share: Any, left: Any, right: Any) -> None:
    for i in range(sums.size):
        half = sums[i] * abs(share[i])
        left[i], right[i] = ordered(half if half >= TINY else 0.0, sums[i], share[i])


@inlined
def _bridge(
    sums: Any, times: Any, share: Any, noise: Any, drift: float, left: Any, right: Any
) -> None:
    """A Brownian bridge over the time T, read at wT."""
    for i in range(sums.size):
        w = abs(share[i])
        centre = fma(w, sums[i] - 2.0 * drift, drift)
        half = fma(math.sqrt(times[i] * w * (1.0 - w)), noise[i], centre)
        left[i], right[i] = ordered(half, sums[i], share[i])
