"""Numbers for the jumps inside cells. A cell's jump number j has the bits of its attempt j."""

import math
from typing import Any

import numpy as np

from dfield._compile import compiled, inlined
from dfield._random.counters import (
    BLOCK,
    Counters,
    bit_buffers,
    cell_bits,
    counter,
    counters,
    per_cell,
    sample,
)
from dfield._random.elementary import from_bits, to_bits
from dfield._random.philox import LANES, RUN, fine_uniform, philox_lanes, store_run, uniform
from dfield._random.stream import Stream

#: A guide to the bins has a slot for each run of masses that agree in all but their last bits:
#: 128 slots to an octave, for 16 octaves.
_SLOT_BITS, _SLOTS = 45, 2**11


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
    """Jumps are made a block at a time, whichever cells they belong to, and added in order."""
    low, high = bit_buffers()
    bins, sizes = np.empty(BLOCK + RUN, np.uint64), np.empty(BLOCK)
    most = 0
    for i in range(drawn.size):
        most = max(most, int(drawn[i]))
    guide = _guide(before, most)
    for i in range(out.size):
        out[i] = 0.0
    cell = jump = np.int64(0)
    while cell < out.size:
        listed = _list_jumps(cells, counts, drawn, cell, jump, low, high, bins)
        for i in range(0, listed, LANES):
            philox_lanes(cells.key, low, high, i)
        for i in range(listed):
            sizes[i] = fine_uniform(low[i]) * before[bins[i]]
        for i in range(listed):
            bins[i] = _locate(before, guide, bins[i], sizes[i])
        for i in range(listed):
            k = bins[i]
            c = tilt[k] + 4.0 * uniform(high[i]) - 2.0
            sizes[i] = middle[k] + half[k] * c / (1.0 + math.sqrt(abs(1.0 + tilt[k] * c)))
        cell, jump = _add_jumps(sizes, counts, cell, jump, out)


@inlined
def _list_jumps(
    cells: Counters, counts: Any, drawn: Any, cell: int, jump: int, low: Any, high: Any, bins: Any
) -> int:
    """The counters of up to BLOCK jumps from this one on, and the bins that each is drawn from."""
    listed = 0
    while cell < counts.size and listed < BLOCK:
        taken = min(int(counts[cell]) - jump, BLOCK - listed)
        if taken:
            lower, upper = counter(cells, cell, jump)
            limit = np.uint64(drawn[cell % drawn.size])
            for i in range(0, taken, RUN):
                store_run(low, listed + i, lower, 0)
                store_run(high, listed + i, upper + np.uint64(i), 1)
                store_run(bins, listed + i, limit, 0)
        cell, jump, listed = cell + 1, 0, listed + taken
    return listed


@inlined
def _add_jumps(sizes: Any, counts: Any, cell: Any, jump: Any, out: Any) -> tuple[Any, Any]:
    """Add the listed jumps to their cells, and return the cell and the jump that come next."""
    done = 0
    while cell < counts.size:
        left, total = int(counts[cell]) - jump, out[cell]
        taken = min(left, BLOCK - done)
        for i in range(done, done + taken):
            total += sizes[np.uint64(i)]
        out[cell], done = total, done + taken
        if taken < left:
            return cell, jump + taken
        cell, jump = cell + 1, 0
    return cell, jump


@inlined
def _guide(before: Any, bins: int) -> tuple[int, Any]:
    """The number of the first slot, and the bin that each slot starts in.

    Masses grow about geometrically from bin to bin, as the slots do, so most slots meet one bin or
    two. The first slot also takes all the masses below it.
    """
    first = max((to_bits(before[bins]) >> _SLOT_BITS) + 1 - _SLOTS, 0)
    starts, k = np.empty(_SLOTS + 1, np.uint64), 0
    for slot in range(_SLOTS + 1):
        edge = from_bits((first + slot) << _SLOT_BITS)
        while slot and k + 1 < bins and before[k + 1] <= edge:
            k += 1
        starts[slot] = k
    return first, starts


@inlined
def _locate(before: Any, guide: tuple[int, Any], bins: Any, mass: float) -> Any:
    """The last k < bins with before[k] ≤ mass."""
    first, starts = guide
    one, slot = np.uint64(1), np.uint64(max((to_bits(mass) >> _SLOT_BITS) - first, 0))
    k, last = starts[slot], starts[slot + one]
    while last > k + one:
        between = (k + last) >> one
        k, last = (between, last) if before[between] <= mass else (k, between)
    return min(last if before[last] <= mass else k, bins - one)
