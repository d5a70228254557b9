"""The split of a stable sum, by rejection from the envelope in `stable_table`.

A whole block proposes at once, and the squeeze settles most cells. The rest are packed together for
the test against the density, and for further attempts.

An attempt's 128 bits are used as follows. The highest 48 of the low word choose the strip, and the
highest 47 of the high word the place in it. The next says which half this is. The lowest 16 of both
words decide whether it is accepted.
"""

import math
from typing import Any

import numpy as np

from dfield._compile import compiled, inlined
from dfield._random.counters import BLOCK, bit_buffers
from dfield._random.elementary import exp, fma, log
from dfield._random.splits.bridges import ordered
from dfield._random.splits.halving import Step, fill_bits, fill_listed_bits, place, prepare
from dfield._random.splits.stable_density import tangent
from dfield._random.splits.stable_table import (
    ALIAS_SHIFT,
    CHANCE_BITS,
    CHANCE_SHIFT,
    COUNT,
    FIRST,
    SIDE,
    START,
    Table,
    interpolated,
    tick,
)

#: A sum that is still not split after this many attempts is cut evenly, as is one without a row.
#: Only rounding leads so far into a light tail, where the halves are all but equal.
_MAX_ATTEMPTS = 2**14


@compiled
def split_stable(
    step: Step,
    sums: Any,
    table: Table,
    alpha: float,
    beta: float,
    scale: float,
    volume: float,
    out: Any,
) -> None:
    """Halves that are S_α(scale·volume^(1/α), β, 0), for α < 2."""
    cells, children = prepare(step)
    if alpha == 1.0:
        sigma = scale * volume
        shift = 2.0 / math.pi * beta * sigma * log(sigma)
    else:
        sigma = exp(log(volume) / alpha + log(scale))
        shift = sigma * (beta * tangent(alpha)) if table.shifted else 0.0
    low, high = bit_buffers()
    h, y, sign, work = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    row, waiting = np.empty(BLOCK, np.uint64), np.empty(BLOCK, np.int64)
    core, row_at, rows, inverse = table.density.core, table.row_at, table.rows, 1.0 / sigma
    for first in range(0, sums.size, BLOCK):
        part = sums[first : first + BLOCK]
        for i in range(part.size):
            h[i], sign[i] = (0.5 * part[i] - shift) * inverse, 0.0
            row[i] = tick(h[i], core, row_at.size)
        for i in range(part.size):
            row[i] = row_at[row[i]]
            waiting[i] = i if rows[row[i], COUNT] else -1
        count = _pack(waiting[: part.size])
        for attempt in range(_MAX_ATTEMPTS):
            if count == part.size:
                fill_bits(cells, first, count, attempt, low, high)
            else:
                fill_listed_bits(cells, first, waiting[:count], attempt, low, high)
            _propose(table, waiting[:count], row, low, high, y, sign)
            count = _pack(waiting[:count])
            _test(table, waiting[:count], row, h, low, high, y, work)
            count = _pack(waiting[:count])
            if not count:
                break
        for i in range(count):
            sign[waiting[i]] = 0.0
        for i in range(part.size):
            half = fma(sigma, y[i], shift) if sign[i] else 0.5 * part[i]
            y[i], work[i] = ordered(half, part[i], sign[i])
        place(children, first, part.size, y, work, out)


@inlined
def _pack(waiting: Any) -> int:
    """Drop the negative entries. Inside the loops below, this would stall each turn on the last."""
    count = 0
    for i in range(waiting.size):
        entry = waiting[i]
        waiting[np.uint64(count)] = entry
        count += entry >= 0
    return count


@inlined
def _propose(table: Table, waiting: Any, row: Any, low: Any, high: Any, y: Any, sign: Any) -> None:
    """Set y and the sign of the waiting cells, without a branch that would have to be guessed.

    Those that the squeeze accepts become −1. The others get their entry and the place of their
    bits, from bits 32 and 16 up.
    """
    rows, entries, edges = table.rows, table.entries, table.edges
    for i in range(waiting.size):
        cell, bits = np.uint64(waiting[i]), np.int64(high[i])
        r = row[cell]
        choice = np.int64(low[i] >> np.uint64(16)) * rows[r, COUNT]
        j, start = choice >> 48, rows[r, START]
        entry = entries[np.uint64(start + j)]
        luck = (choice >> (48 - CHANCE_BITS)) & ((1 << CHANCE_BITS) - 1)
        aliased = ((entry >> CHANCE_SHIFT) - 1 - luck) >> 63
        j += (((entry >> ALIAS_SHIFT) & 0xFFF) - j) & aliased
        squeeze = (entry >> (aliased & 8)) & 0xFF
        strip = np.uint64(rows[r, FIRST] + j)
        edge, along = edges[strip], float(np.int64(high[i] >> np.uint64(17))) + 0.5
        y[cell] = fma((edges[strip + np.uint64(1)] - edge) * 2.0**-47, along, edge)
        sign[cell] = float((bits >> 15 & 2) - 1)
        waiting[i] |= (start + j) << 32 | i << 16 | ((bits >> 8 & 0xFF) - squeeze) >> 63


@inlined
def _test(
    table: Table, waiting: Any, row: Any, h: Any, low: Any, high: Any, y: Any, work: Any
) -> None:
    """Turn what `_propose` left into the cell's number if it is rejected, and else into −1."""
    core, piece_at, polynomials = table.density
    rows, envelopes = table.rows, table.envelopes
    for k in range(waiting.size):
        i = np.uint64(waiting[k] >> 16 & 0xFFFF)
        bits = (np.int64(high[i]) & 0xFFFF) << 16 | np.int64(low[i]) & 0xFFFF
        work[k] = (bits + 0.5) * 2.0**-32
    for k in range(waiting.size):
        work[k] = log(work[k])
    for k in range(waiting.size):
        work[k] += envelopes[np.uint64(waiting[k] >> 32)]
        waiting[k] &= 0xFFFF
    for k in range(waiting.size):
        work[k] -= interpolated(core, piece_at, polynomials, y[np.uint64(waiting[k])])
    for k in range(waiting.size):
        cell = np.uint64(waiting[k])
        if abs(h[cell]) < table.reach:
            work[k] -= interpolated(core, piece_at, polynomials, 2.0 * h[cell] - y[cell])
        rejected = (work[k] > 0.0) | (rows[row[cell], SIDE] * (y[cell] - h[cell]) > 0.0)
        waiting[k] |= np.int64(rejected) - 1
