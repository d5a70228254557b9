"""Choose which increments of a tile are too large for the FFT.

An FFT spreads the round-off of its largest input over the whole tile. A point is right if its
terms |tap · increment| add up to a floor that is proportional to the norm of what went into the
FFT; otherwise it must be summed directly. From a sample of the tile this module finds the highest
floor that nearly every point reaches, then the highest threshold that keeps the norm within it.
The choice affects speed and never accuracy, since every point is checked afterwards.

Magnitudes are handled by octave, which is the exponent field of a double.
"""

import math

import numpy as np
from numba import types

from dfield._compile import compiled
from dfield._operators.convolution.taps import Taps
from dfield._operators.convolution.vectors import Integer, emitted
from dfield._operators.convolution.views import View, locate

# By Cauchy–Schwarz, a point's round-off is at most ‖stencil‖ ‖noise‖ times the relative errors, in
# the Euclidean norm, of three transforms. Each is a few times 2^-53 in practice; the bound allows
# ten, and the tests hold the worst inputs known to half of it.
ROUND_OFF = 2.0**-48
FLOOR = 1e9 * ROUND_OFF  # times both norms

OCTAVES = 2048
_BIAS = 1023  # the octave of 1
_REACH = 900  # thresholds, alone and times the stencil, stay within 2^±this, so nothing overflows
_RUN = 128  # neighbours sampled together, since each run starts with a cache miss
_LUCKY = 8  # this many of a sample's largest values say little about the rest of the tile


@emitted(types.int64)
def _octave(address: Integer) -> Integer:
    builder, word = address.builder, address.value.type
    exponent = builder.lshr(address.read(word), word(52))
    return Integer(builder, builder.and_(exponent, word(OCTAVES - 1)))


@compiled
def choose_threshold(noise: View, taps: Taps, counts: np.ndarray, shares: np.ndarray) -> float:
    """A power of two, or 0 if no increment should take the FFT. The arrays are scratch."""
    if taps.size == 0:
        return 0.0
    cells = noise.shape[0] * noise.shape[1] * noise.shape[2] * noise.shape[3]
    octave = 0
    for wanted in (max(taps.size // 32, 128), max(2 * taps.size, 512)):
        size, low, high = _sample(noise, wanted, counts)
        cap, above = high, counts[high]
        while cap > low and above < _LUCKY:
            cap -= 1
            above += counts[cap]
        if above < _LUCKY:
            octave = 0
            continue
        floor = _highest_floor(counts, size, low, cap, high, taps, shares)
        budget = floor - math.log2(FLOOR * taps.norm) - 0.5 * math.log2(cells / size)
        octave = _highest_threshold(counts, int(budget))
        if size == cells or octave - high >= high - cap + 4:  # far beyond the sample's tail
            break
    exponent = min(octave - _BIAS, _REACH, _REACH - taps.exponent)
    return math.ldexp(1.0, exponent) if exponent + min(taps.exponent, 0) >= -_REACH else 0.0


@compiled
def _sample(noise: View, wanted: int, counts: np.ndarray) -> tuple[int, int, int]:
    """Count evenly spread runs by octave. Return the sample's size and its range of octaves.

    Octave 0, which holds zeros and subnormal numbers, is left out of the counts and the range.
    """
    n0, n1, n2, width = noise.shape
    pieces = (width + _RUN - 1) // _RUN
    total = n0 * n1 * n2 * pieces
    chosen = min(total, wanted * pieces // width + 1)
    for octave in range(OCTAVES):
        counts[octave] = 0
    size, low, high = 0, OCTAVES - 1, 1
    for i in range(chosen):
        row, piece = divmod(i * total // chosen, pieces)
        start = locate(noise, (row // (n1 * n2), row // n2 % n1, row % n2))
        for column in range(piece * _RUN, min(width, (piece + 1) * _RUN)):
            octave = _octave(start + column * noise.strides[3])
            counts[np.uint64(octave)] += octave > 0
            size, low, high = size + 1, min(low, octave if octave else low), max(high, octave)
    return size, min(low, high), high


@compiled
def _highest_floor(
    counts: np.ndarray, size: int, low: int, cap: int, high: int, taps: Taps, shares: np.ndarray
) -> int:
    """The highest octave, for a stencil scaled to 1, that only one point in `taps.size` misses.

    At that rate the direct sums cost one product per point. A term counts as reaching the floor
    with chance min(1, (term / floor)²): small terms add up, though in square as signs may cancel.
    """
    beyond, below = 0, 0.0
    for octave in range(low, high + 1):
        beyond += counts[octave]
    shares[low - 1] = beyond / (size + 1)
    for octave in range(low, cap + 1):  # the mean chance of an increment against each octave
        shares[octave] = (beyond + below) / (size + 1)
        here = counts[octave] if octave < cap else beyond
        beyond, below = beyond - here, (below + here) / 4

    too_low = low - len(taps.octaves) - 16  # stays the answer if the noise is too sparse
    reached, missed = too_low, cap + 32
    while missed - reached > 1:
        floor, surprise = (reached + missed) // 2, 0.0
        for depth in range(len(taps.octaves)):
            octave = floor + depth  # tap and increment are both about √2 above their octaves' ends
            share = shares[min(max(octave, low - 1), cap)]
            share /= float(1 << min(2 * max(octave - cap, 0), 62))
            surprise += taps.octaves[depth] * (share if share < 0.5 else -math.log(1 - share))
        if surprise >= math.log(taps.size + 1):
            reached = floor
        else:
            missed = floor
    return reached if reached > too_low else -OCTAVES


@compiled
def _highest_threshold(counts: np.ndarray, budget: int) -> int:
    """The highest octave such that the sample's norm below it is within the octave `budget`."""
    energy = 0.0
    for octave in range(max(budget - 16, 0), min(budget, OCTAVES)):
        unit = 1.0 / (1 << 2 * (budget - octave))
        energy += 2 * counts[octave] * unit
        if energy + 4 * unit > 1:  # with one more value at the next threshold, for the unsampled
            return octave
    return min(budget, OCTAVES)
