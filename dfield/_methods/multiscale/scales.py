"""The values of a `Varying` kernel's parameters on a domain, and the knots around them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dfield._arrays import Coordinates, Floats, Integers
from dfield._compile import compiled
from dfield._geometry.cells import Box, shape_of, slabs
from dfield._geometry.parameter import Parameter, short_turn
from dfield._methods.problem import Problem

#: The knots that have a share in a point, counted from the last one at or before it.
AROUND = range(-1, 3)
#: Planning reads the parameters at every point of a field up to this size.
PLANNED = 2**24
_SAMPLE, _SLAB = 2**16, 2**16
#: Knots serve a function's values this much beyond those of a sample.
_HEADROOM = 1.1

#: A knot's number on each scale.
Key: TypeAlias = tuple[int, ...]


class Scale(NamedTuple):
    """One parameter's knots, of which `divisions` make a `period`, or else a factor of 4."""

    parameter: Parameter
    period: float | None
    divisions: int

    def coordinate(self, values: Any) -> Floats:
        """Knots are at whole numbers. Rounded, so that a last digit cannot call for another one."""
        turns = values / self.period if self.period else np.log2(values) / 2
        return np.asarray(np.rint(turns * (self.divisions * 2.0**32)) / 2.0**32)

    def value(self, coordinate: Any) -> Any:
        turns = coordinate / self.divisions
        return turns * self.period if self.period else 4.0**turns

    def key(self, knot: Any) -> Any:
        return knot % self.divisions if self.period else knot

    def shares(self, t: Coordinates) -> list[tuple[int, Floats]]:
        """The keys of the knots that have a share in these points, and those shares."""
        place = self.coordinate(self.parameter.at(t))
        first = math.floor(place.min()) + AROUND.start
        count = math.floor(place.max()) + AROUND.stop - first
        count = min(count, self.divisions) if self.period else count
        shares, used = np.zeros((count, place.size)), np.zeros(count, bool)
        _cubic_shares(place.ravel() - first, shares, used)
        return [
            (self.key(first + k), shares[k].reshape(place.shape))
            for k in np.flatnonzero(used).tolist()
        ]

    def __str__(self) -> str:
        gap = f"{self.value(1):.3g}°" if self.period else f"a factor of {self.value(1):.3g}"
        return f"{gap} apart in {self.parameter.meaning.name}"


@compiled
def _cubic_shares(places: Floats, shares: Floats, used: Any) -> None:
    """Lagrange's weights of the four knots around each place. The rows of `shares` wrap around."""
    for i in range(len(places)):
        below = int(places[i])
        u, row = places[i] - below, below - 1
        row = row if row < len(shares) else row % len(shares)
        outer, inner = u * (u - 1) * (1 / 6), (u + 1) * (u - 2) / 2
        for share in (outer * (2 - u), inner * (u - 1), -inner * u, outer * (u + 1)):
            if share:
                shares[row, i], used[row] = share, True
            row = row + 1 if row + 1 < len(shares) else 0


@dataclass(frozen=True, eq=False)
class Survey:
    """What the `parameters` are on a problem's domain."""

    problem: Problem
    parameters: Sequence[Parameter]

    @property
    def complete(self) -> bool:
        return self.problem.size <= PLANNED

    @cached_property
    def sample(self) -> Integers:
        return np.append(self.problem.domain.extremes(), self.problem.even_points(_SAMPLE))

    def read(self, flats: Integers) -> list[Floats]:
        t = self.problem.at(flats)
        return [np.broadcast_to(one.at(t), flats.shape) for one in self.parameters]

    def places(self, scales: Sequence[Scale], flats: Integers) -> Floats:
        """The coordinates (p, n) of these points among the knots."""
        return np.array([*map(Scale.coordinate, scales, self.read(flats))])

    def _slabs(self) -> Iterator[tuple[Box, Coordinates]]:
        domain = self.problem.domain
        for slab in slabs(tuple(map(range, domain.shape)), _SLAB):
            yield slab, domain.positions_in(slab)

    @cached_property
    def peaks(self) -> Integers:
        """Points among which each stretch is at its least and at its greatest."""
        stretches = [one for one in self.parameters if not one.meaning.angular]
        flats = [self.sample]
        for slab, t in self._slabs() if self.complete and stretches else ():
            for one in stretches:
                values = np.broadcast_to(one.at(t), shape_of(slab))
                index = np.unravel_index([values.argmin(), values.argmax()], values.shape)
                index = tuple(k.start + i for k, i in zip(slab, index, strict=True))
                flats.append(np.ravel_multi_index(index, self.problem.domain.shape))
        some = np.concatenate(flats)
        lines = (np.broadcast_to(one.at(self.problem.at(some)), some.shape) for one in stretches)
        return some.take([0, *(int(k) for line in lines for k in (line.argmin(), line.argmax()))])

    def span(self, stretch: Parameter) -> Floats:
        """The least and the greatest factor that knots must serve."""
        values = stretch.at(self.problem.at(self.peaks))
        ends = np.array([np.min(values), np.max(values)])
        if self.complete:
            return ends
        known = stretch.extremes(self.problem.at(self.problem.domain.extremes()))
        return known if known.size else ends * [1 / _HEADROOM, _HEADROOM]

    def keys(self, scales: Sequence[Scale], limit: int) -> set[Key] | None:
        """The knots that output points need, or that they may need; None past a `limit`."""
        cells = self._cells(scales) if self.complete and scales else self._all_cells(scales)
        keys: set[Key] = set()
        for cell in cells:
            around = ([s.key(k + n) for n in AROUND] for s, k in zip(scales, cell, strict=True))
            keys.update(itertools.product(*around))
            if len(keys) > limit:
                return None
        return keys

    def _cells(self, scales: Sequence[Scale]) -> Iterator[Key]:
        seen: set[Key] = set()
        for _, t in self._slabs():
            lines = (np.floor(scale.coordinate(scale.parameter.at(t))) for scale in scales)
            below = np.array(np.broadcast_arrays(*lines)).reshape(len(scales), -1)
            below = below[:, np.append(True, (below[:, 1:] != below[:, :-1]).any(axis=0))]
            new = {*zip(*map(np.ndarray.tolist, below.astype(np.int64)), strict=True)} - seen
            seen |= new
            yield from new

    def _all_cells(self, scales: Sequence[Scale]) -> Iterator[Key]:
        def line(scale: Scale) -> range:
            if scale.period:
                return range(scale.divisions)
            low, high = map(math.floor, scale.coordinate(self.span(scale.parameter)))
            return range(low, high + 1)

        return itertools.product(*map(line, scales))

    def slopes(self, scales: Sequence[Scale]) -> Integers:
        """Points where the parameters move most in one step, and by fractions of a knot's gap."""
        shape, flats = self.problem.domain.shape, self.sample
        here, moves = self.places(scales, flats), np.zeros(len(flats))
        for axis, size in enumerate(shape):
            stride = math.prod(shape[axis + 1 :])
            there = self.places(scales, flats + stride * (flats // stride % size < size - 1))
            for scale, move in zip(scales, there - here, strict=True):
                short = short_turn(move, scale.divisions) if scale.period else move
                moves = np.maximum(moves, np.abs(short))
        return flats[[np.abs(moves - size).argmin() for size in (0.1, 0.3, 1.0, moves.max())]]
