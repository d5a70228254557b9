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
    row, waiting = np.empty(BLOCK, np.uint16), np.empty(BLOCK, np.uint16)
    unsettled = np.empty((BLOCK, 2), np.int64)
    core, row_at, rows, inverse = table.density.core, table.row_at, table.rows, 1.0 / sigma
    for first in range(0, sums.size, BLOCK):
        part, count = sums[first : first + BLOCK], 0
        for i in range(part.size):
            h[i] = y[i] = (0.5 * part[i] - shift) * inverse
        for i in range(part.size):
            row[i], sign[i] = row_at[tick(h[i], core, row_at.size)], 0.0
            waiting[np.uint64(count)] = i
            count += rows[row[i], COUNT] > 0
        for attempt in range(_MAX_ATTEMPTS):
            if count == part.size:
                fill_bits(cells, first, count, attempt, low, high)
            else:
                fill_listed_bits(cells, first, waiting[:count], attempt, low, high)
            count = _propose(table, waiting[:count], row, h, low, high, y, sign, unsettled)
            count = _test(table, unsettled[:count], row, h, low, high, y, waiting, work)
            if not count:
                break
        for i in range(count):
            sign[waiting[i]] = 0.0
        for i in range(part.size):
            half = fma(sigma, y[i], shift) if sign[i] else 0.5 * part[i]
            y[i], work[i] = ordered(half, part[i], sign[i])
        place(children, first, part.size, y, work, out)


@inlined
def _propose(
    table: Table,
    waiting: Any,
    row: Any,
    h: Any,
    low: Any,
    high: Any,
    y: Any,
    sign: Any,
    unsettled: Any,
) -> int:
    """Set y and the sign, and list what the squeeze does not settle. No branch is to be guessed."""
    rows, entries, edges, count = table.rows, table.entries, table.edges, 0
    for i in range(waiting.size):
        cell, bits = waiting[i], np.int64(high[i])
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
        value = fma((edges[strip + np.uint64(1)] - edge) * 2.0**-47, along, edge)
        y[cell], sign[cell] = value, float((bits >> 15 & 2) - 1)
        unsettled[np.uint64(count), 0], unsettled[np.uint64(count), 1] = i << 16 | cell, start + j
        count += ((bits >> 8 & 0xFF) >= squeeze) | (rows[r, SIDE] * (value - h[cell]) > 0.0)
    return count


@inlined
def _test(
    table: Table,
    unsettled: Any,
    row: Any,
    h: Any,
    low: Any,
    high: Any,
    y: Any,
    waiting: Any,
    work: Any,
) -> int:
    """List in `waiting` the cells whose proposal is rejected."""
    core, piece_at, polynomials = table.density
    rows, envelopes, count = table.rows, table.envelopes, 0
    for k in range(len(unsettled)):
        i = np.uint64(unsettled[k, 0] >> 16)
        bits = (np.int64(high[i]) & 0xFFFF) << 16 | np.int64(low[i]) & 0xFFFF
        work[k] = (bits + 0.5) * 2.0**-32
    for k in range(len(unsettled)):
        work[k] = log(work[k])
    for k in range(len(unsettled)):
        cell = np.uint64(unsettled[k, 0] & 0xFFFF)
        height = interpolated(core, piece_at, polynomials, y[cell])
        if abs(h[cell]) < table.reach:
            height += interpolated(core, piece_at, polynomials, 2.0 * h[cell] - y[cell])
        above = work[k] + envelopes[np.uint64(unsettled[k, 1])] > height
        waiting[np.uint64(count)] = cell
        count += above | (rows[row[cell], SIDE] * (y[cell] - h[cell]) > 0.0)
    return count
