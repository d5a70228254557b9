"""A quick look at the kernel of every output point, for what a blend of its neighbours would miss.

Each kernel is reduced to a few numbers: sums of some of its values, and one of its support's
corners. Where those depart from a line between the knots, so does the kernel.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._geometry.cells import Box, tiles
from dfield._geometry.domains import Domain
from dfield._methods.multiscale.blended import Index
from dfield._model.integrands import Integrands
from dfield._quadrature.rules import low_discrepancy
from dfield._weights import Lattice

#: Planning screens up to so many points. In a larger field, each chunk screens its own.
_PLANNED = 2**22
_PATCH = 2**15
#: The fewest and the most values that are read of each kernel.
_VALUES = 4, 64
#: The points that are named for each kind of departure, by a patch on each axis and in all.
_PER_PATCH, _SUSPECTS = 4, 16
#: A chunk is refused if it departs so many times as far as any point in the plan, and more.
_TOLERATED, _HARMLESS = 2.0, 1e-3
#: Where planning has not seen every support, the cells that are drawn reach this much further.
_HEADROOM = 0.1


class Spacing(NamedTuple):
    """Knots at `origin` + k·`gap`, and at both ends of an axis. A gap of 0 leaves one knot."""

    gap: int
    origin: int
    size: int

    def bracket(self, index: Integers) -> tuple[Integers, Integers]:
        """The knot at or before each point, and the one after that."""
        if not self.gap:
            return 0 * index, 0 * index
        below = index - (index - self.origin % self.gap) % self.gap
        return np.maximum(below, 0), np.minimum(below + self.gap, self.size - 1)

    def around(self, index: Integers) -> list[tuple[Integers, Floats]]:
        """Each point's knots, with their shares."""
        below, above = self.bracket(index)
        if self.gap < 2:
            return [(below, np.ones(len(index)))]
        share = (index - below) / np.maximum(above - below, 1)
        return [(below, 1 - share), (above, share)]

    def hats(self, window: range) -> Iterator[tuple[int, range, Floats]]:
        """Each knot that has a share in the window, the points in which it has one, and those."""
        around = self.around(np.arange(window.start, window.stop))
        for knot in np.unique([knots for knots, _ in around]).tolist():
            near = slice(around[-1][0].searchsorted(knot), around[0][0].searchsorted(knot, "right"))
            hat = np.sum([shares[near] * (knots[near] == knot) for knots, shares in around], axis=0)
            if (used := np.flatnonzero(hat)).size:
                kept = slice(used[0], used[-1] + 1)
                yield knot, window[near][kept], hat[kept]


class _Look(NamedTuple):
    """A patch's largest departures and its largest steps in them, each with its point."""

    departures: list[list[tuple[float, Index]]]
    #: Those (2, d) of all x − t.
    corners: Floats


@dataclass(frozen=True, eq=False)
class Screen:
    domain: Domain
    lattice: Lattice
    spacings: Sequence[Spacing]
    #: On each axis, how far from a point its kernel has much mass.
    bulk: Floats
    #: What a survey has seen: the largest departures, and the corners (2, d) of all x − t.
    departures: Sequence[float] = ()
    corners: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def complete(self) -> bool:
        return math.prod(self.domain.shape) <= _PLANNED

    def survey(self) -> tuple[list[Index], "Screen"]:
        """The points that depart the most, and a screen that knows what was seen."""
        looks = list(map(self._look, self._patches()))
        ranked = [
            sorted((one for look in looks for one in look.departures[kind]), reverse=True)
            for kind in range(2)
        ]
        corners = np.array([look.corners for look in looks])
        low, high = corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)
        room = 0.0 if self.complete else _HEADROOM * (high - low)
        seen = replace(
            self,
            departures=[kind[0][0] for kind in ranked],
            corners=np.array([low - room, high + room]),
        )
        return [index for kind in ranked for index in self._distinct(kind)], seen

    def _distinct(self, ranked: Sequence[tuple[float, Index]]) -> list[Index]:
        """The first few. Along an axis with a single knot, one point stands for its whole line."""
        found: dict[Index, Index] = {}
        for _, index in ranked:
            found.setdefault(
                tuple(k for k, one in zip(index, self.spacings, strict=True) if one.gap), index
            )
            if len(found) == _SUSPECTS:
                break
        return list(found.values())

    def require_smooth(self, window: Box) -> None:
        for patch in self._tiles(window):
            kinds, (low, high) = self._look(patch)
            departures = list(map(max, kinds))
            found = [
                index
                for (size, index), seen in zip(departures, self.departures, strict=True)
                if not size <= _TOLERATED * seen + _HARMLESS
            ]
            if found or (low < self.corners[0]).any() or (high > self.corners[1]).any():
                axes = zip(self.domain.axes.items(), [*found, departures[0][1]][0], strict=True)
                where = ", ".join(f"{n}={float(axis.positions(k)):g}" for (n, axis), k in axes)
                raise ValueError(
                    f"near {where} the kernel is wider, or changes faster with t, than in the "
                    "plan's sample of this large field, so the stated error would not hold; "
                    f"simulate windows of up to {_PLANNED:,} points, or use Step"
                )

    @property
    def _count(self) -> int:
        return int(np.clip(_PLANNED // math.prod(self.domain.shape), *_VALUES))

    def _tiles(self, window: Box) -> Iterator[Box]:
        """About cubes, so that a line in any direction crosses many."""
        sides, room = [1] * len(window), _PATCH * _VALUES[0] / self._count
        for done, axis in enumerate(np.argsort(list(map(len, window)))):
            sides[axis] = min(len(window[axis]), round(room ** (1 / (len(window) - done))))
            room /= sides[axis]
        return tiles(window, sides)

    def _patches(self) -> Iterator[Box]:
        """All, or else blocks that are evenly spread and lines along each axis."""
        shape = self.domain.shape
        if self.complete:
            yield from self._tiles(tuple(map(range, shape)))
            return
        d = len(shape)
        for number, place in enumerate(low_discrepancy(_PLANNED // _PATCH // 2, d).T):
            sides = [round(_PATCH ** (1 / d))] * d
            sides = (
                [_PATCH if a == number % d else 1 for a in range(d)] if number < 8 * d else sides
            )
            starts = [
                int(u * max(n - m + 1, 0)) for u, n, m in zip(place, shape, sides, strict=True)
            ]
            yield tuple(range(n)[k : k + m] for k, n, m in zip(starts, shape, sides, strict=True))
        yield from itertools.product(*((range(n)[:8], range(n)[-8:]) for n in shape))

    def _look(self, patch: Box) -> _Look:
        # With one more point on each axis, so that no step falls between two patches.
        lines = [
            np.arange(k.start, min(k.stop + 1, n))
            for k, n in zip(patch, self.domain.shape, strict=True)
        ]
        around = list(map(Spacing.around, self.spacings, lines))
        knots = [np.unique([k for k, _ in pairs]) for pairs in around]
        # Each patch reads other parts of the kernels.
        turn = sum(k.start * math.sqrt(n) for k, n in zip(patch, (2, 3, 5, 7), strict=False))
        unit = low_discrepancy(self._count, len(lines) + 1)
        unit = (unit + turn * np.sqrt([11, 13, 17, 19, 23])[: len(unit), None]) % 1
        own, sizes, corners = self._signatures(lines, unit)
        blend: Any
        blend, _, at_knots = self._signatures(knots, unit)
        for axis, (pairs, line) in enumerate(zip(around, knots, strict=True), 1):
            shape = (-1, *[1] * (len(lines) - axis))
            blend = sum(blend.take(line.searchsorted(k), axis) * a.reshape(shape) for k, a in pairs)
        with np.errstate(all="ignore"):
            departure = (own - blend) / (sizes + np.abs(blend) + 1e-300)
            steps = np.zeros(departure.shape[1:])
            for axis in range(len(lines)):
                step = np.abs(np.diff(departure, axis=axis + 1)).sum(axis=0)
                steps[*map(slice, step.shape)] += step
        found = [_largest(each, patch) for each in (np.abs(departure).sum(axis=0), steps)]
        both = np.array([corners, at_knots])
        return _Look(found, np.array([both[:, 0].min(axis=0), both[:, 1].max(axis=0)]))

    def _signatures(self, lines: Sequence[Integers], unit: Floats) -> tuple[Floats, Floats, Floats]:
        """On a product of indices: the numbers, their scales, and the corners of all x − t.

        Each column of `unit` gives a place in the support, and how far towards it a value is read.
        """
        kernel, space, shape = self.lattice.kernel, self.lattice.space, tuple(map(len, lines))
        axes = zip(self.domain.axes.items(), np.ix_(*lines), strict=True)
        t = {name: np.broadcast_to(axis.positions(k), shape).ravel() for (name, axis), k in axes}
        lows, highs = Integrands.at(kernel, space, t).cut(self.lattice.reach)
        distances, targets = np.minimum(0.1 + 1.4 * unit[0], 1), 0.01 + 0.98 * unit[1:]
        x, corners = {}, []
        box: Any = 0.0
        width: Any = 0.0
        for axis, (name, bulk, target) in enumerate(zip(space, self.bulk, targets, strict=True)):
            low, high = lows[:, axis] - t[name], highs[:, axis] - t[name]
            corners.append((low.min(), high.max()))
            centre = np.minimum(np.maximum(low, 0.0), high)
            low, high = np.maximum(low, centre - bulk), np.minimum(high, centre + bulk)
            mix = [np.ones(len(target)), 1 - distances, *(distances * [1 - target, target])]
            x[name] = np.transpose(mix) @ np.array([t[name], centre, low, high])
            box, width = box + 0.7**axis * (high - 0.6 * low), width + (high - low)
        # The plain sum shows a change of size, and those with signs a change of shape.
        signs = 1.0 - 2 * (
            np.arange(len(distances)) >> np.arange(1 + 2 * (len(distances) > 8))[:, None] & 1
        )
        shares = np.vstack([np.ones(len(distances)), signs * math.sqrt(len(distances)) / 2])
        with np.errstate(all="ignore"):
            values = np.broadcast_to(kernel.values(t, x), x[space[0]].shape)
            numbers, size = [*shares @ values, box], np.abs(values).sum(axis=0)
        sizes = [size] * len(shares) + [width]
        return (
            np.reshape(numbers, (-1, *shape)),
            np.reshape(sizes, (-1, *shape)),
            np.array(corners).T,
        )


def _largest(sizes: Floats, patch: Box) -> list[tuple[float, Index]]:
    """The largest in each of the worst few slices across each axis, with NaN above all."""
    found = []
    for axis in range(sizes.ndim):
        slices = np.moveaxis(sizes, axis, 0)
        for k in np.argsort(slices.max(axis=tuple(range(1, sizes.ndim))))[-_PER_PATCH:]:
            rest = np.unravel_index(slices[k].argmax(), slices.shape[1:])
            index = (*rest[:axis], k, *rest[axis:])
            point = tuple(line.start + int(i) for line, i in zip(patch, index, strict=True))
            found.append((math.inf if math.isnan(sizes[index]) else float(sizes[index]), point))
    return found
