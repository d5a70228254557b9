"""Numbers for the jumps inside cells. A cell's jump number j has the bits of its attempt j."""

import math
from typing import Any

import numpy as np

from dfield._compile import compiled, inlined
from dfield._random.counters import Counters, cell_bits, counters, per_cell, sample
from dfield._random.philox import fine_uniform, uniform
from dfield._random.stream import Stream


def jump_uniforms(stream: Stream, index: tuple[range, ...], counts: Any, first: int = 0) -> Any:
    """Two uniform numbers for each jump, shape (2, jumps); cell `first + i` has `counts[i]`."""
    out = np.empty((2, counts.sum()))
    if out.size:
        _fill_uniforms(counters(stream, index), first, counts, out)
    return out


def binned_sums(
    stream: Stream, index: tuple[range, ...], counts: Any, drawn: Any, table: tuple[Any, ...]
) -> Any:
    """For each cell, the sum of `counts` jumps from the first `drawn` bins of a table.

    The table holds the mass before each bin and after the last, and the bins' middles, half widths
    and tilts. On a bin mapped to [−1, 1] the density is (1 + tilt·y)/2.
    """
    return sample(_fill_sums, stream, index, counts.reshape(-1), per_cell(drawn), *table)


@compiled
def _fill_uniforms(cells: Counters, first: int, counts: Any, out: Any) -> None:
    done = 0
    for i in range(counts.size):
        for jump in range(counts[i]):
            low, high = cell_bits(cells, first + i, jump)
            out[0, done], out[1, done] = uniform(low), uniform(high)
            done += 1


@compiled
def _fill_sums(
    cells: Counters,
    counts: Any,
    drawn: Any,
    before: Any,
    middle: Any,
    half: Any,
    tilt: Any,
    out: Any,
) -> None:
    for i in range(out.size):
        bins, total = int(drawn[i % drawn.size]), 0.0
        for jump in range(int(counts[i])):
            low, high = cell_bits(cells, i, jump)
            k = _locate(before, bins, fine_uniform(low) * before[bins])
            c = tilt[k] + 4.0 * uniform(high) - 2.0
            total += middle[k] + half[k] * c / (1.0 + math.sqrt(abs(1.0 + tilt[k] * c)))
        out[i] = total


@inlined
def _locate(before: Any, bins: int, mass: float) -> Any:
    """The last k < bins with before[k] ≤ mass, with no branch for the processor to guess wrong."""
    k = np.uint64(0)
    while bins > 1:
        step = bins >> 1
        k += np.uint64(step) * np.uint64(before[k + np.uint64(step)] <= mass)
        bins -= step
    return k
