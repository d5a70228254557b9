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
from dfield._random.philox import philox
from dfield._random.stream import Stream

#: Cells that a sampler takes at a time: a few arrays of this size fit in the first-level cache.
BLOCK = 512
# Rows are laid into a block in whole runs of this length, which leaves no scalar remainder.
_RUN = 8


class Counters(NamedTuple):
    """Cell i of row r has the counter (low[r] + i·step, high[r]). Cells are numbered in C order."""

    key: Any
    low: NDArray[np.uint64]
    high: NDArray[np.uint64]
    step: Any
    length: int


def counters(stream: Stream, index: tuple[range, ...]) -> Counters:
    """The counters of the cells with these indices, in each of the stream's realisations."""
    words = [*_root(stream.seed, len(index), stream.path)]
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
def _root(seed: int, dimensions: int, path: tuple[int, ...]) -> tuple[int, ...]:
    name = int(seed).to_bytes(16, "little") + struct.pack(f"<{len(path) + 1}q", dimensions, *path)
    return struct.unpack_from("<3Q", hashlib.sha256(name).digest())


@compiled
def _rows(words: Any) -> tuple[Any, Any]:
    """`words` holds the key, the root state, and then (start, step, length) for each level."""
    key, low, high = words[0], np.empty(1, np.uint64), np.empty(1, np.uint64)
    low[0], high[0] = words[1], words[2]
    for level in range(3, words.size - 3, 3):
        start, step, length = words[level], words[level + 1], np.int64(words[level + 2])
        parent_low, parent_high = low, high
        low, high = np.empty(low.size * length, np.uint64), np.empty(low.size * length, np.uint64)
        for parent in range(parent_low.size):
            for i in range(length):
                low[parent * length + i] = parent_low[parent] + start + np.uint64(i) * step
                high[parent * length + i] = parent_high[parent]
        for row in range(low.size):
            low[row], high[row] = philox(key, low[row], high[row])
    for row in range(low.size):
        low[row] += words[words.size - 3]
    return low, high


@inlined
def bit_buffers() -> tuple[Any, Any]:
    """Room for `fill_bits`."""
    return np.empty(BLOCK + _RUN, np.uint64), np.empty(BLOCK + _RUN, np.uint64)


@compiled
def fill_bits(cells: Counters, first: int, count: int, attempt: int, low: Any, high: Any) -> None:
    """The bits of `count` ≤ BLOCK cells from number `first` on."""
    row, column, done = first // cells.length, first % cells.length, 0
    while done < count:
        start = cells.low[row] + np.uint64(column) * cells.step
        upper = cells.high[row] + np.uint64(attempt)
        taken = min(cells.length - column, count - done)
        for run in range(0, taken, _RUN):
            for i in range(_RUN):
                low[np.uint64(done + run + i)] = start + np.uint64(run + i) * cells.step
            for i in range(_RUN):
                high[np.uint64(done + run + i)] = upper
        row, column, done = row + 1, 0, done + taken
    for i in range(count):
        low[i], high[i] = philox(cells.key, low[i], high[i])


@inlined
def cell_bits(cells: Counters, number: int, attempt: int) -> tuple[Any, Any]:
    """The bits of one cell."""
    row, column = np.uint64(number) // np.uint64(cells.length), np.uint64(number)
    column -= row * np.uint64(cells.length)
    low = cells.low[row] + column * cells.step
    return philox(cells.key, low, cells.high[row] + np.uint64(attempt))


@compiled
def fill_values(values: Any, first: int, count: int, block: Any) -> None:
    """A `per_cell` parameter for the same cells. Blocks must come in order, the largest first."""
    if values.size == 1 and first > 0:
        return
    place = first % values.size
    for i in range(count):
        block[i] = values[place]
        place = place + 1 if place + 1 < values.size else 0
