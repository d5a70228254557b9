"""One Λ at every resolution: a cell's increment is drawn, and then split between its halves.

The stream knows only absolute levels. On level 0 of those, a cell's first side is within a factor
√2 of 1. From there up, the cells with all indices in −2 … 1 are independent roots, but for the 2^d
cubes at the origin: those are roots on level 0, and sums of their children above it. Every other
cell is split from its parent.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._geometry.cells import Box, Cells
from dfield._operators.noise import Change, Changes, absolute_level, lines_of
from dfield._random.splits.halving import State, halvings
from dfield._random.splits.index_sets import (
    Sets,
    compact,
    intersection,
    listed,
    parents_of,
    places_within,
    select,
    union,
)
from dfield._random.stream import Stream
from dfield.measures._base import Measure
from dfield.measures._summed import Summed

MAX_INDEX = 2**62
#: Branches of a term's stream that no measure uses.
_ROOT_BRANCH, _SPLIT_BRANCH = -2, -3
#: On every axis, the indices of the cells that are not split from a parent.
ROOTS, _ORIGIN = range(-2, 2), range(-1, 1)
#: The roots of several levels are drawn at once, up to this many.
_BATCH = 2**16


@dataclass(frozen=True)
class Tree:
    """Λ on the cells with the sides cell·2^ℓ, for every level ℓ.

    A term of the measure that has no split is drawn on the level `finest`, and summed above it.
    """

    measure: Measure
    names: tuple[str, ...]
    cell: tuple[float, ...]
    finest: int
    stream: Stream
    changes: Changes = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.stream.realizations)

    def read(self, box: Box) -> Floats:
        return next(self.levels({0: box}))[1]

    def levels(
        self, wanted: Mapping[int, Sequence[range | Integers]]
    ) -> Iterator[tuple[int, Floats]]:
        """Each level with its increments, from coarse to fine, in one descent.

        A level's cells are the product of one rising set of indices for each axis. The arrays have
        the shape (realizations, *sizes), are C-ordered, and are the caller's to change.

        On each axis the descent carries the indices that this level or any finer one needs. So
        levels that lie in different places along several axes are cheaper in separate calls.
        """
        order = sorted(wanted, reverse=True)
        splits = self.measure._splits
        for level in order:
            self._check(level, wanted[level], 0 if splits else int(level) - self.finest)
        filled = {
            int(level): tuple(map(compact, wanted[level]))
            for level in order
            if len(self) and all(map(len, wanted[level]))
        }
        terms = [self._term(*branch, filled) for branch in self.measure._branches(self.stream)]
        for level in order:
            if level in filled:
                total = next(terms[0])
                for term in terms[1:]:
                    total += next(term)
                yield level, total
                del total
            else:
                yield level, np.empty((len(self), *map(len, wanted[level])))

    def _check(self, level: int, sets: Sequence[range | Integers], depth: int) -> None:
        """`depth` is how many levels further down the cells lie that are drawn."""
        if len(sets) != len(self.cell):
            raise ValueError(
                f"level {level} needs a set of indices for each of {self.names}, got {len(sets)}"
            )
        if depth < 0:
            raise ValueError(
                f"this {type(self.measure).__name__} is summed from level {self.finest} up, so it "
                f"has no level {level}; lower `finest`"
            )
        limit = MAX_INDEX >> depth
        for k in sets:
            if isinstance(k, range):
                rising = k.step > 0
            else:
                rising = k.dtype == np.int64 and k.ndim == 1 and bool((k[1:] > k[:-1]).all())
            if not rising:
                raise ValueError(f"indices must be a rising range or int64 array, got {k!r}")
            if len(k) and not (limit and -limit <= k[0] and k[-1] <= limit):
                raise ValueError(
                    f"level {level} has indices from {k[0]} to {k[-1]}, and the cells that are "
                    "drawn must lie within 2^62 of the origin; use larger cells"
                )

    def _term(self, term: Measure, stream: Stream, wanted: Mapping[int, Sets]) -> Iterator[Floats]:
        if not term._splits:
            cell = tuple(math.ldexp(side, self.finest) for side in self.cell)
            return self._summed(Summed(term, self.names, cell, stream), wanted)
        tree = Splitting.of(term, stream, self.cell, self.changes.get(stream.path))
        return map(itemgetter(0), tree.states(wanted, 1))

    def _summed(self, summed: Summed, wanted: Mapping[int, Sets]) -> Iterator[Floats]:
        for level, sets in wanted.items():
            values, stream = summed.read(sets, level - self.finest), summed.stream
            if change := self.changes.get(stream.path):
                change.apply(stream, absolute_level(self.cell) + level, lines_of(sets), (values,))
            yield values


class Splitting(NamedTuple):
    """The tree of one term that splits. `offset` is the absolute level of the caller's level 0."""

    measure: Measure
    stream: Stream
    #: That of a cell on the absolute level 0.
    volume: float
    offset: int
    change: Change | None = None

    @classmethod
    def of(
        cls, measure: Measure, stream: Stream, cell: Sequence[float], change: Change | None = None
    ) -> "Splitting":
        offset = absolute_level(cell)
        volume = math.prod(math.ldexp(side, -offset) for side in cell)
        return cls(measure, stream, volume, offset, change)

    def states(self, wanted: Mapping[int, Sets], parts: int | None = None) -> Iterator[State]:
        """From coarse to fine, the first few `parts` of the state of these cells, or all."""
        return _descend(self, {level + self.offset: sets for level, sets in wanted.items()}, parts)

    def halved(
        self, state: State, level: int, coarse: Sets, fine: Sets, offsets: Integers | None = None
    ) -> State:
        """The cells `fine` on an absolute level, from their parents; roots are left wrong."""
        for halving in halvings(self.stream.branch(_SPLIT_BRANCH), level, coarse, fine, offsets):
            half = math.ldexp(self.volume, level * len(fine) + halving.step.axis)
            state = self.measure._halve(halving, state, half)
        if self.change:
            self.change.apply(self.stream, level, lines_of(fine, offsets), state)
        return state

    def changed(self, roots: State, level: int, box: Box) -> State:
        """Roots on an absolute level, as the observations leave them."""
        if self.change:
            roots = tuple(array.copy() for array in roots)
            self.change.apply_to_roots(self.stream, level, box, roots)
        return roots


def _descend(tree: Splitting, wanted: Mapping[int, Sets], parts: int | None) -> Iterator[State]:
    """Levels are absolute from here on."""
    measure, stream, volume, *_ = tree
    needed, parents = _ancestry(wanted)
    bottom, top = min(needed), max(needed)
    dimensions = len(needed[top])
    for level in (bottom, top):
        measure.check_volume(_scaled(volume, level * dimensions))
    roots = _Roots(measure, stream.branch(_ROOT_BRANCH), volume, needed[top])
    at_origin = {k for k in wanted if k > 0 and intersection(wanted[k], roots.cubes)}
    origin = roots.origin_sums(at_origin)
    lowest = next(k for k in range(max(bottom, 0), top + 1) if intersection(needed[k], roots.box))
    state: State = ()
    for level in range(top, bottom - 1, -1):
        sets = needed[level]
        if level >= 0 and _among_roots(sets):
            own = tree.changed(roots.at(level, lowest), level, roots.box)
            state = tuple(select(a, roots.box, sets).copy() for a in own)
        else:
            state = tuple([select(a, needed[level + 1], parents[level]) for a in state])
            state = tree.halved(state, level, parents[level], sets)
            if level >= lowest:  # what was split from the cubes at the origin does not count
                own = tree.changed(roots.at(level, lowest), level, roots.box)
                for array, drawn in zip(state, own, strict=True):
                    _overwrite(array, sets, drawn, roots.box)
        if level in wanted:
            values = tuple(_part(a, sets, wanted[level], level > bottom) for a in state[:parts])
            if level in origin:
                (sums,) = tree.changed((origin.pop(level),), level, roots.cubes)
                _overwrite(values[0], wanted[level], sums, roots.cubes)
            yield values
            del values


def _part(array: Floats, held: Sets, wanted: Sets, in_use: bool) -> Floats:
    values = select(array, held, wanted)
    shared = in_use and np.may_share_memory(values, array)
    return values.copy() if shared else np.ascontiguousarray(values)


def _ancestry(wanted: Mapping[int, Sets]) -> tuple[dict[int, Sets], dict[int, Sets]]:
    """For each level up to one of roots alone, the cells that are needed, and their parents."""
    needed: dict[int, Sets] = {}
    parents: dict[int, Sets] = {}
    level, highest = min(wanted), max(0, *wanted)
    sets = wanted[level]
    while True:
        needed[level] = sets
        if level >= highest and _among_roots(sets):
            return needed, parents
        sets = parents[level] = tuple(map(parents_of, sets))
        level += 1
        if level in wanted:
            sets = tuple(map(union, sets, wanted[level]))


class _Roots:
    """The roots of the orthants that the sets on the top level meet."""

    def __init__(self, measure: Measure, stream: Stream, volume: float, top: Sets) -> None:
        self._measure, self._stream, self._volume = measure, stream, volume
        self.box = tuple(range(-2 if k[0] < 0 else 0, 2 if k[-1] >= 0 else 0) for k in top)
        self.cubes = tuple(range(k.start // 2, k.stop // 2) for k in self.box)
        self._batch = max(1, _BATCH // (len(stream.realizations) * math.prod(map(len, self.box))))
        self._levels = range(0)
        self._held: State = ()

    def at(self, level: int, lowest: int) -> State:
        """The cells of `box`, for a descent to `lowest`. Those at the origin count on level 0."""
        if level not in self._levels:
            self._draw(range(max(lowest, level + 1 - self._batch), level + 1))
        return tuple([array[:, level - self._levels.start] for array in self._held])

    def _draw(self, levels: range) -> None:
        """The level is one more axis of the plain sampler's cells."""
        dimensions = len(self.box)
        cells = Cells(("",) * (dimensions + 1), (1.0,) * (dimensions + 1), (levels, *self.box))
        volumes = np.ldexp(self._volume, listed(levels) * dimensions)
        volumes = np.broadcast_to(volumes.reshape(-1, *[1] * dimensions), cells.shape)
        self._levels, self._held = levels, self._measure._draw_roots(self._stream, cells, volumes)

    def origin_sums(self, levels: set[int]) -> dict[int, Floats]:
        """The increments of the cubes at the origin, on these levels above 0."""
        sums: dict[int, Floats] = {}
        cubes = [places_within(k, _ORIGIN) for k in self.box]
        stop = max(levels) + 1 if levels else 0
        total: Any = 0.0
        for start in range(0, stop, self._batch):
            self._draw(range(start, min(start + self._batch, stop)))
            rings = self._held[0].copy()
            rings[(slice(None), slice(0 if start else 1, None), *cubes)] = 0.0
            for axis in range(2, rings.ndim):
                before = (slice(None),) * axis
                rings = rings[(*before, slice(0, None, 2))] + rings[(*before, slice(1, None, 2))]
            for k, level in enumerate(self._levels):
                sums[level + 1] = total = total + rings[:, k]
                if level not in levels:
                    sums.pop(level, None)
        return sums


def _scaled(volume: float, exponent: int) -> float:
    try:
        return math.ldexp(volume, exponent)
    except OverflowError:
        return math.inf


def _among_roots(sets: Sets) -> bool:
    return all(ROOTS.start <= k[0] and k[-1] < ROOTS.stop for k in sets)


def _overwrite(values: Floats, sets: Sets, source: Floats, box: Box) -> None:
    """Copy the cells that the box shares with the sets."""
    if shared := intersection(sets, box):
        values[shared[0]] = select(source, box, shared[1])
