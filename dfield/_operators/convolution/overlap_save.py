"""Overlap-save: cut a block into tiles, and take each through scratch memory.

On the FFT path a tile is loaded without its spikes (the increments above its threshold) and
correlated, and the spikes' stencils are added directly. Each point is then certified before it is
stored. Its error is below 1e-9 × the tile's floor, so it is right if the sizes of its terms add up
to the floor. That is evident when the value itself is as large. For the few other points the terms
are summed, heaviest first, until they reach the floor; if they never do, that sum is the result.
"""

import math
from typing import NamedTuple

import numpy as np

from dfield._compile import compiled
from dfield._operators.convolution.direct import add_spikes, sum_tile
from dfield._operators.convolution.fft import correlate
from dfield._operators.convolution.staging import Sieve, Writing, load_tile, store_tile
from dfield._operators.convolution.tables import Tables
from dfield._operators.convolution.taps import Taps
from dfield._operators.convolution.threshold import FLOOR, OCTAVES, choose_threshold
from dfield._operators.convolution.views import View, window

# Increments this far below the threshold are dropped, as subnormal numbers are slow. The floor
# allows for an extra squared norm of this size, which covers them many times over.
_NEGLIGIBLE = 2.0**-200


class Batch(NamedTuple):
    """The realisations of one call."""

    size: int
    noise: View  # of the first realisation
    noise_stride: int
    out: View
    out_stride: int
    writing: Writing


@compiled
def run_tiles(
    batch: Batch, taps: Taps, tile: View, by_point: bool, tables: Tables | None, spectrum: int
) -> None:
    """Compute every tile: by FFT given `tables`, else directly, a tile or a point at a time.

    A tile has the shape of the noise it takes, or with `by_point` of the results it gives.
    """
    (t0, t1, t2, t3), (n0, n1, n2, n3) = tile.shape, batch.out.shape
    m0, m1, m2, m3 = (1, 1, 1, 1) if by_point else taps.weights.shape
    s0, s1, s2, s3 = steps = t0 - m0 + 1, t1 - m1 + 1, t2 - m2 + 1, t3 - m3 + 1
    spiky = np.empty((t0 * t1 * t2, 3), np.int64)
    counts, shares = np.empty(OCTAVES, np.int64), np.empty(OCTAVES, np.float64)
    grid = batch.size, -(-n0 // s0), -(-n1 // s1), -(-n2 // s2), -(-n3 // s3)
    for r, a, b, c, d in np.ndindex(grid):
        corner = a * s0, b * s1, c * s2, d * s3
        noise = window(batch.noise, r * batch.noise_stride, corner, tile.shape)
        out = window(batch.out, r * batch.out_stride, corner, steps)
        if tables is not None:
            threshold = choose_threshold(noise, taps, counts, shares)
            sieve = Sieve(_NEGLIGIBLE * threshold, threshold, 1 / threshold if threshold else 0.0)
            energy, spikes = load_tile(noise, tile, sieve, spiky)
            unit = math.ldexp(threshold, taps.exponent)
            if energy:
                correlate(tables, tile, out.shape, spectrum, unit, np.bool_(False))
            floor = FLOOR * taps.norm * math.sqrt(energy + _NEGLIGIBLE) * unit
        elif by_point:
            threshold, spikes, floor = math.inf, 0, math.inf
        else:
            threshold, floor = math.inf, 0.0
            _, spikes = load_tile(noise, tile, Sieve(0.0, threshold, 1.0), spiky)
            sum_tile(tile, taps, out.shape)
        values = View(tile.address, out.shape, tile.strides)
        add_spikes(noise, taps.weights, threshold, spiky[:spikes], values)
        store_tile(values, out, batch.writing, noise, taps, floor)
