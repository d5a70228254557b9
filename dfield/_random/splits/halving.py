"""One step down the tree: every cell of a product set is cut in two along one axis.

A cell's bits come from its realisation and its indices as in `counters`. Before the last
permutation, 2^32 times the step's number is added to the high half, beside the attempt.

A split runs through the cells in flat blocks. It takes their bits from `fill_bits`, works out both
halves, and hands them to `place`, which keeps those that are wanted.

One step can also take many boxes of one shape, each moved by its own offset.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._compile import compiled, inlined
from dfield._random.counters import root_state
from dfield._random.philox import LANES, RUN, philox, philox_lanes, store_run
from dfield._random.splits.index_sets import Sets, cached_for_ranges
from dfield._random.stream import Stream

#: The increments, and then whatever else a measure needs to split them.
State: TypeAlias = tuple[Floats, ...]

#: Below this many parents, a row is not worth the start of a vector loop.
_LONG_ROW = 16
_NONE, _FLAT = np.empty(0, np.int64), np.ndarray.ravel
# What `Step.lines` holds of each set. The offset is into `Step.listed`, or −1 for a range.
_START, _STEP, _SIZE, _OFFSET = range(4)


class Step(NamedTuple):
    """`lines` describes the realisations, the coarse sets and the fine sets, in that order.

    The axes after `axis` are fine already. `offsets`, (boxes, d), counts fine cells. Its entries
    are even, and those of the last axis multiples of 4, so that no pair of halves is cut apart.
    """

    root: Any
    lines: Integers
    listed: Integers
    offsets: Integers
    axis: int
    number: int


class Halving(NamedTuple):
    """A step, and the shape of its result."""

    step: Step
    shape: tuple[int, ...]


def halvings(
    stream: Stream, level: int, coarse: Sets, fine: Sets, offsets: Integers | None = None
) -> Iterator[Halving]:
    """The steps from the parents of `fine` to `fine`, which lies on this absolute level.

    The last axis comes first, so that the larger steps write long rows. With `offsets`, arrays
    have an axis for the boxes after that for the realisations.
    """
    root, lines, listed, shapes = _packed(stream, coarse, fine)
    boxes = () if offsets is None else (len(offsets),)
    offsets = np.zeros((1, len(fine)), np.int64) if offsets is None else offsets
    for axis in reversed(range(len(fine))):
        step = Step(root, lines, listed, offsets, axis, level * len(fine) + axis)
        yield Halving(step, (shapes[axis][0], *boxes, *shapes[axis][1:]))


@cached_for_ranges
def _packed(stream: Stream, coarse: Sets, fine: Sets) -> tuple[Any, Integers, Integers, Any]:
    lines: list[int] = []
    dimensions, arrays, offset = len(fine), [], 0
    for indices in (stream.realizations, *coarse, *fine):
        if isinstance(indices, range):
            lines += (indices.start, indices.step, len(indices), -1)
        else:
            lines += (0, 0, len(indices), offset)
            arrays.append(indices)
            offset += len(indices)
    root = np.array(root_state(stream.seed, dimensions, stream.path), np.uint64)
    sizes = tuple(lines[_SIZE::4])
    shapes = [sizes[: axis + 1] + sizes[axis + 1 + dimensions :] for axis in range(dimensions)]
    listed = np.concatenate(arrays) if arrays else _NONE
    return root, np.array(lines, np.int64).reshape(-1, 4), listed, shapes


def split(kernel: Callable[..., None], halving: Halving, state: State, *parameters: Any) -> State:
    """Run `kernel(step, *flat state, *parameters, *flat output)`."""
    out = tuple(map(np.empty, [halving.shape] * len(state)))
    kernel(halving.step, *map(_FLAT, state), *parameters, *map(_FLAT, out))
    return out


class Line(NamedTuple):
    """A set of `size` indices: those listed, or if none are, those from `start` on."""

    start: int
    size: int
    indices: Any


class Parents(NamedTuple):
    """The cell of row r with the index k in `line` has the counter (low[r] + k, high[r]).

    Of `low`, the part `moved` is the offset of the row's box.
    """

    key: Any
    low: Any
    high: Any
    line: Line
    moved: Any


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
def prepare(step: Step) -> tuple[Parents, Children]:
    """Where a step's bits come from, and where its halves go."""
    root, lines, listed, offsets, axis, number = step
    dimensions, boxes = len(lines) // 2, len(offsets)
    low, high, rows = np.empty(1, np.uint64), np.empty(1, np.uint64), 1
    low[0], high[0] = root[1], root[2]
    moved = np.empty(0, np.int64)
    for k in range(dimensions):
        line = k + dimensions if k > axis + 1 else k
        copies = boxes if k == 0 else 1  # each box starts from its realisation's state
        length, above_low, above_high, above = lines[line, _SIZE] * copies, low, high, rows
        rows *= length
        low, high = np.empty(rows + LANES, np.uint64), np.empty(rows + LANES, np.uint64)
        for i in range(length):
            index = np.uint64(_index(lines, listed, line, i // copies))
            for parent in range(above):
                row = np.uint64(parent * length + i)
                low[row], high[row] = above_low[parent] + index, above_high[parent]
        for first in range(0, rows, LANES):
            philox_lanes(root[0], low, high, first)
        moved, each = np.empty(rows, np.int64), rows // (lines[0, _SIZE] * boxes)
        for box in range(rows // each):
            offset = offsets[box % boxes, k] >> (k <= axis)
            for r in range(box * each, (box + 1) * each):
                moved[np.uint64(r)] = offset
                low[np.uint64(r)] += np.uint64(offset)
    for r in range(rows):
        high[r] += np.uint64(number << 32)
    last = dimensions if axis == dimensions - 1 else 2 * dimensions
    fine, inner = axis + 1 + dimensions, 1
    for line in range(fine + 1, len(lines)):
        inner *= lines[line, _SIZE]
    cells = Parents(root[0], low, high, _line(lines, listed, last), moved)
    return cells, _layout(_line(lines, listed, fine), inner)[1]


@inlined
def _line(lines: Any, listed: Any, line: int) -> Line:
    offset, size = lines[line, _OFFSET], lines[line, _SIZE]
    indices = listed[offset : offset + size] if offset >= 0 else listed[:0]
    return Line(lines[line, _START], size, indices)


@inlined
def _layout(line: Line, inner: int) -> tuple[Line, Children]:
    """The parents of a set, and where their halves lie in it."""
    start, size, indices = line
    slots, above = np.empty(2 * indices.size, np.int64), np.empty(indices.size, np.int64)
    count = 0 if indices.size else ((start & 1) + size + 1) >> 1
    for i in range(indices.size):
        if i == 0 or indices[i] >> 1 != above[count - 1]:
            above[count], slots[2 * count], slots[2 * count + 1] = indices[i] >> 1, -1, -1
            count += 1
        slots[2 * count - 2 + (indices[i] & 1)] = i
    return Line(start >> 1, count, above[:count]), Children(count, size, inner, start & 1, slots)


@inlined
def paired(cells: Parents) -> tuple[Parents, Children]:
    """Pairs of cells 2k and 2k + 1 along the last axis, with the bits of k, for `interleave`."""
    line, members = _layout(cells.line, np.int64(1))
    low, moved = cells.low.copy(), cells.moved >> 1
    for r in range(len(moved)):
        low[r] -= np.uint64(moved[r])
    return Parents(cells.key, low, cells.high, line, moved), members


@compiled
def fill_bits(cells: Parents, first: int, count: int, attempt: int, low: Any, high: Any) -> None:
    """The bits of `count` ≤ BLOCK cells from number `first` on."""
    offset, length, columns = cells.line
    row, column, done = first // length, first % length, 0
    while done < count:
        start, upper = cells.low[row], cells.high[row] + np.uint64(attempt)
        taken = min(length - column, count - done)
        for i in range(0, taken, RUN):
            store_run(low, done + i, start + np.uint64(offset + column + i), 1)
            store_run(high, done + i, upper, 0)
        for i in range(taken if columns.size else 0):
            low[np.uint64(done + i)] = start + np.uint64(columns[np.uint64(column + i)])
        row, column, done = row + 1, 0, done + taken
    for i in range(0, count, LANES):
        philox_lanes(cells.key, low, high, i)


@inlined
def _counter(cells: Parents, number: int, attempt: int) -> tuple[Any, Any]:
    offset, length, columns = cells.line
    row = np.uint64(number) // np.uint64(length)
    column = np.uint64(number) - row * np.uint64(length)
    index = np.uint64(columns[column]) if columns.size else np.uint64(offset) + column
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
def interleave(children: Children, first: int, count: int, left: Any, right: Any, out: Any) -> int:
    """Like `place` where `inner` is 1, but from the start of `out`. Returns how many it wrote."""
    parents, size, _, skipped, slots = children
    if not slots.size and size == 2 * parents:  # no half is lacking, so the rows run on
        for i in range(count):
            out[np.uint64(2 * i)], out[np.uint64(2 * i + 1)] = left[i], right[i]
        return 2 * count
    parent, done, written = first % parents, 0, 0
    while done < count:
        taken = min(parents - parent, count - done)
        if slots.size or taken < _LONG_ROW:
            for i in range(taken):
                one, other = _places(slots, skipped, size, parent + i)
                if one >= 0:
                    out[np.uint64(written)], written = left[np.uint64(done + i)], written + 1
                if other >= 0:
                    out[np.uint64(written)], written = right[np.uint64(done + i)], written + 1
        else:  # only the two ends can lack a half
            if parent or not skipped:
                out[written], written = left[done], written + 1
            target, ones, others = out[written:], left[done + 1 :], right[done:]
            for i in range(taken - 1):
                target[2 * i], target[2 * i + 1] = others[i], ones[i]
            written += 2 * taken - 2
            if 2 * (parent + taken) - skipped <= size:
                out[written], written = others[taken - 1], written + 1
        parent, done = 0, done + taken
    return written


@compiled
def place(children: Children, first: int, count: int, left: Any, right: Any, out: Any) -> None:
    """Write the wanted halves of `count` cells from number `first` on."""
    parents, size, inner, skipped, slots = children
    line, column = first // inner, first % inner
    base, parent, done = line // parents * size, line % parents, 0
    if inner == 1:
        one, other = _places(slots, skipped, size, parent)
        interleave(children, first, count, left, right, out[base + (one if one >= 0 else other) :])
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
