"""From a stream and a box of cells to each cell's bits.

SHA-256 of (seed, dimensions, path) gives a key and a 128-bit state. The realisation and then each
cell index in turn is added to the state's low half, and Philox permutes the sum. The last state is
the cell's bits; further attempts add their number to the high half before that last permutation.

Only that last step is taken per cell, and it has one key for the whole box. So samplers work on
flat blocks that run across rows and realisations, and short rows vectorise as well as long ones.
"""

import hashlib
import struct
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dfield._compile import compiled, inlined
from dfield._random.philox import LANES, RUN, philox, philox_lanes, store_run
from dfield._random.stream import Stream

#: Cells that a sampler takes at a time: a few arrays of this size stay in the fastest caches.
BLOCK = 1024


class Counters(NamedTuple):
    """Cell i of row r has the counter (low[r] + i·step, high[r]). Cells are numbered in C order."""

    key: Any
    low: NDArray[np.uint64]
    high: NDArray[np.uint64]
    step: Any
    length: int


def counters(stream: Stream, index: tuple[range, ...]) -> Counters:
    """The counters of the cells with these indices, in each of the stream's realisations."""
    words = [*root_state(stream.seed, len(index), stream.path)]
    for indices in (stream.realizations, *index):
        words += (indices.start % 2**64, indices.step % 2**64, len(indices))
    packed = np.array(words, np.uint64)
    low, high = _rows(packed)
    return Counters(packed[0], low, high, packed[-2], len(index[-1]))


def sample(
    sampler: Callable[..., None], stream: Stream, index: tuple[range, ...], *parameters: Any
) -> NDArray[np.float64]:
    """Run `sampler(counters, *parameters, flat output)` on a box of cells."""
    out = np.empty((len(stream.realizations), *map(len, index)))
    if out.size:
        sampler(counters(stream, index), *parameters, out.reshape(-1))
    return out


def per_cell(values: Any) -> NDArray[np.float64]:
    """A parameter as samplers take it: one value, one for each cell, or one for each draw."""
    return np.array(values, np.float64, order="C").reshape(-1)


@lru_cache(maxsize=256)
def root_state(seed: int, dimensions: int, path: tuple[int, ...]) -> tuple[int, ...]:
    """The key, and the low and high halves of the first state."""
    name = int(seed).to_bytes(16, "little") + struct.pack(f"<{len(path) + 1}q", dimensions, *path)
    return struct.unpack_from("<3Q", hashlib.sha256(name).digest())


@compiled
def _rows(words: Any) -> tuple[Any, Any]:
    """`words` holds the key, the root state, and then (start, step, length) for each level."""
    low, high, rows = np.empty(1, np.uint64), np.empty(1, np.uint64), 1
    low[0], high[0] = words[1], words[2]
    for level in range(3, words.size - 3, 3):
        start, step, length = words[level], words[level + 1], int(np.int64(words[level + 2]))
        parent_low, parent_high, parents, rows = low, high, rows, rows * length
        low, high = np.empty(rows + LANES, np.uint64), np.empty(rows + LANES, np.uint64)
        for parent in range(parents):
            for i in range(0, length, RUN):
                row = parent * length + i
                store_run(low, row, parent_low[parent] + start + np.uint64(i) * step, step)
                store_run(high, row, parent_high[parent], 0)
        for row in range(0, rows, LANES):
            philox_lanes(words[0], low, high, row)
    last_start = words[words.size - 3]
    for row in range(rows):
        low[row] += last_start
    return low, high


@inlined
def bit_buffers() -> tuple[Any, Any]:
    """Room for `fill_bits`."""
    return np.empty(BLOCK + RUN, np.uint64), np.empty(BLOCK + RUN, np.uint64)


@compiled
def fill_bits(cells: Counters, first: int, count: int, attempt: int, low: Any, high: Any) -> None:
    """The bits of `count` ≤ BLOCK cells from number `first` on."""
    row, column, done = first // cells.length, first % cells.length, 0
    while done < count:
        start = cells.low[row] + np.uint64(column) * cells.step
        upper = cells.high[row] + np.uint64(attempt)
        taken = min(cells.length - column, count - done)
        # Whole runs and lanes overshoot into the buffers' spare room, so no remainder is left.
        for i in range(0, taken, RUN):
            store_run(low, done + i, start + np.uint64(i) * cells.step, cells.step)
            store_run(high, done + i, upper, 0)
        row, column, done = row + 1, 0, done + taken
    for i in range(0, count, LANES):
        philox_lanes(cells.key, low, high, i)


@inlined
def counter(cells: Counters, number: int, attempt: int) -> tuple[Any, Any]:
    """The counter of one cell, before its last permutation."""
    row = np.uint64(number) // np.uint64(cells.length)
    column = np.uint64(number) - row * np.uint64(cells.length)
    return cells.low[row] + column * cells.step, cells.high[row] + np.uint64(attempt)


@inlined
def cell_bits(cells: Counters, number: int, attempt: int) -> tuple[Any, Any]:
    """The bits of one cell."""
    low, high = counter(cells, number, attempt)
    return philox(cells.key, low, high)


@compiled
def fill_listed_bits(
    cells: Counters, first: int, listed: Any, attempt: int, low: Any, high: Any
) -> None:
    """The bits of the cells with the numbers `first + listed`."""
    for i in range(listed.size):
        low[i], high[i] = counter(cells, first + listed[i], attempt)
    for i in range(0, listed.size, LANES):
        philox_lanes(cells.key, low, high, i)


@inlined
def fill_values(values: Any, first: int, count: int, block: Any) -> None:
    """A `per_cell` parameter for the same cells. Blocks must come in order, the largest first."""
    if values.size > 1:
        place = first % values.size
        for i in range(count):
            block[i] = values[place]
            place = place + 1 if place + 1 < values.size else 0
    elif first == 0:
        for i in range(count):
            block[i] = values[0]
