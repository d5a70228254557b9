"""One step down the tree: every cell of a product set is cut in two along one axis.

A cell's bits come from its realisation and its indices as in `counters`. Before the last
permutation, 2^32 times the step's number is added to the high half, beside the attempt.

A split runs through the cells in flat blocks. It takes their bits from `fill_bits`, works out both
halves, and hands them to `place`, which keeps those that are wanted.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._compile import compiled, inlined
from dfield._random.counters import root_state
from dfield._random.philox import LANES, RUN, philox, philox_lanes, store_run
from dfield._random.splits.index_sets import Sets
from dfield._random.stream import Stream

#: The increments, and then whatever else a measure needs to split them.
State: TypeAlias = tuple[Floats, ...]

_NONE = np.empty(0, np.int64)
# What `Halving.lines` holds of each set. The offset is into `Halving.listed`, or −1 for a range.
_START, _STEP, _SIZE, _OFFSET = range(4)


class Halving(NamedTuple):
    """`lines` describes the realisations, the coarse sets and the fine sets, in that order.

    The axes after `axis` are fine already. `shape` is that of the result.
    """

    root: Any
    lines: Integers
    listed: Integers
    axis: int
    number: int
    shape: Integers


def halvings(stream: Stream, level: int, coarse: Sets, fine: Sets) -> Iterator[Halving]:
    """The steps from the parents of `fine` to `fine`, which lies on this absolute level.

    The last axis comes first, so that the larger steps write long rows.
    """
    dimensions, lines, arrays, offset = len(fine), [], [], 0
    for indices in (stream.realizations, *coarse, *fine):
        if isinstance(indices, range):
            lines += (indices.start, indices.step, len(indices), -1)
        else:
            lines += (0, 0, len(indices), offset)
            arrays.append(indices)
            offset += len(indices)
    root = np.array(root_state(stream.seed, dimensions, stream.path), np.uint64)
    table = np.array(lines, np.int64).reshape(-1, 4)
    listed = np.concatenate(arrays) if arrays else _NONE
    shape = table[: dimensions + 1, _SIZE]
    for axis in reversed(range(dimensions)):
        shape = shape.copy()
        shape[axis + 1] = len(fine[axis])
        yield Halving(root, table, listed, axis, level * dimensions + axis, shape)


def split(kernel: Callable[..., None], halving: Halving, state: State, *parameters: Any) -> State:
    """Run `kernel(halving, *flat state, *parameters, *flat output)`."""
    shape = halving.shape.tolist()
    out = [np.empty(shape) for _ in state]
    kernel(halving, *[a.ravel() for a in state], *parameters, *[a.ravel() for a in out])
    return tuple(out)


class Parents(NamedTuple):
    """Cell i of row r has the counter (low[r] + columns[i], high[r]); no `columns` means i."""

    key: Any
    low: Any
    high: Any
    columns: Any
    length: int


class Children(NamedTuple):
    """Parents are laid out as (any, `parents`, `inner`), and children as (any, `size`, `inner`).

    `slots` holds the places of each parent's two children, or −1. Without gaps it is empty, and
    the places are 2p − `skipped` and the next.
    """

    parents: int
    size: int
    inner: int
    skipped: int
    slots: Any


@inlined
def _index(lines: Any, listed: Any, line: int, i: int) -> int:
    if lines[line, _OFFSET] < 0:
        return lines[line, _START] + i * lines[line, _STEP]
    return listed[lines[line, _OFFSET] + i]


@compiled
def prepare(halving: Halving) -> tuple[Parents, Children]:
    """Where a step's bits come from, and where its halves go."""
    root, lines, listed, axis = halving.root, halving.lines, halving.listed, halving.axis
    dimensions = len(lines) // 2
    low, high, rows = np.empty(1, np.uint64), np.empty(1, np.uint64), 1
    low[0], high[0] = root[1], root[2]
    for k in range(dimensions):
        line = k + dimensions if k > axis + 1 else k
        length, above_low, above_high, above = lines[line, _SIZE], low, high, rows
        rows *= length
        low, high = np.empty(rows + LANES, np.uint64), np.empty(rows + LANES, np.uint64)
        for i in range(length):
            index = np.uint64(_index(lines, listed, line, i))
            for parent in range(above):
                row = np.uint64(parent * length + i)
                low[row], high[row] = above_low[parent] + index, above_high[parent]
        for first in range(0, rows, LANES):
            philox_lanes(root[0], low, high, first)
    last = dimensions if axis == dimensions - 1 else 2 * dimensions
    length, offset = lines[last, _SIZE], lines[last, _OFFSET]
    for r in range(rows):
        low[r] += np.uint64(lines[last, _START])
        high[r] += np.uint64(halving.number << 32)
    columns = listed[offset : offset + length] if offset >= 0 else listed[:0]

    coarse, fine, inner = axis + 1, axis + 1 + dimensions, 1
    for line in range(fine + 1, len(lines)):
        inner *= lines[line, _SIZE]
    count, size = lines[coarse, _SIZE], lines[fine, _SIZE]
    slots = np.empty(2 * count if lines[fine, _OFFSET] >= 0 else 0, np.int64)
    for i in range(slots.size):
        slots[i] = -1
    parent, before = -1, 0
    for i in range(size if slots.size else 0):
        child = listed[lines[fine, _OFFSET] + i]
        parent += (i == 0) | (child >> 1 != before >> 1)
        slots[2 * parent + (child & 1)], before = i, child
    children = Children(count, size, inner, lines[fine, _START] & 1, slots)
    return Parents(root[0], low, high, columns, length), children


@compiled
def fill_bits(cells: Parents, first: int, count: int, attempt: int, low: Any, high: Any) -> None:
    """The bits of `count` ≤ BLOCK cells from number `first` on."""
    row, column, done, columns = first // cells.length, first % cells.length, 0, cells.columns
    while done < count:
        start, upper = cells.low[row], cells.high[row] + np.uint64(attempt)
        taken = min(cells.length - column, count - done)
        for i in range(0, taken, RUN):
            store_run(low, done + i, start + np.uint64(column + i), 1)
            store_run(high, done + i, upper, 0)
        for i in range(taken if columns.size else 0):
            low[np.uint64(done + i)] = start + np.uint64(columns[np.uint64(column + i)])
        row, column, done = row + 1, 0, done + taken
    for i in range(0, count, LANES):
        philox_lanes(cells.key, low, high, i)


@inlined
def _counter(cells: Parents, number: int, attempt: int) -> tuple[Any, Any]:
    row = np.uint64(number) // np.uint64(cells.length)
    column = np.uint64(number) - row * np.uint64(cells.length)
    index = np.uint64(cells.columns[column]) if cells.columns.size else column
    return cells.low[row] + index, cells.high[row] + np.uint64(attempt)


@inlined
def cell_bits(cells: Parents, number: int, attempt: int) -> tuple[Any, Any]:
    """The bits of one cell."""
    low, high = _counter(cells, number, attempt)
    return philox(cells.key, low, high)


@compiled
def fill_listed_bits(
    cells: Parents, first: int, listed: Any, attempt: int, low: Any, high: Any
) -> None:
    """The bits of the cells with the numbers `first + listed`."""
    for i in range(listed.size):
        low[i], high[i] = _counter(cells, first + listed[i], attempt)
    for i in range(0, listed.size, LANES):
        philox_lanes(cells.key, low, high, i)


@compiled
def place(children: Children, first: int, count: int, left: Any, right: Any, out: Any) -> None:
    """Write the wanted halves of `count` cells from number `first` on."""
    parents, size, inner, skipped, slots = children
    line, column = first // inner, first % inner
    base, parent, done = line // parents * size, line % parents, 0
    if inner == 1:
        for i in range(count):
            one, other = _places(slots, skipped, size, parent)
            if one >= 0:
                out[np.uint64(base + one)] = left[i]
            if other >= 0:
                out[np.uint64(base + other)] = right[i]
            parent += 1
            if parent == parents:
                base, parent = base + size, 0
        return
    while done < count:
        taken = min(inner - column, count - done)
        one, other = _places(slots, skipped, size, parent)
        if one >= 0:
            _copy(left, done, out, (base + one) * inner + column, taken)
        if other >= 0:
            _copy(right, done, out, (base + other) * inner + column, taken)
        parent, column, done = parent + 1, 0, done + taken
        if parent == parents:
            base, parent = base + size, 0


@inlined
def _places(slots: Any, skipped: int, size: int, parent: int) -> tuple[int, int]:
    if slots.size:
        return slots[np.uint64(2 * parent)], slots[np.uint64(2 * parent + 1)]
    one = 2 * parent - skipped
    return one, one + 1 if one + 1 < size else -1


@inlined
def _copy(source: Any, start: int, target: Any, first: int, count: int) -> None:
    for i in range(count):
        target[np.uint64(first + i)] = source[np.uint64(start + i)]
