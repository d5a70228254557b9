"""The errors of a blend: its weights at chosen output points, against those points' own kernels."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from dfield import _margins as margins
from dfield._arrays import Floats
from dfield._methods.multiscale.bands import Profile
from dfield._methods.multiscale.blended import Index, Knots
from dfield._methods.multiscale.gauge import Gauge, Reading
from dfield._methods.multiscale.stated import stated_errors
from dfield._methods.multiscale.targets import Limits, spread_node
from dfield._methods.problem import Problem
from dfield._methods.worst import Errors
from dfield._quadrature.rules import low_discrepancy
from dfield._weights import Row, blank, summed

_RANKING_NODES, _STATED_NODES = 2**10, 2**13
#: The error depends on how a point sits in its coarse cells, so this many ways are tried.
_PLACES = 8
_FINALISTS = 2
_MAX_CELLS = 2**26

#: An output point, and another one further along an axis.
Pair = tuple[Index, Index]


class Verdict(NamedTuple):
    errors: Errors
    #: The shares of the limits that are taken, and the points with the largest errors.
    used: Floats
    worst: list[Index]


def worst_values(
    suspects: Sequence[Index],
    rough: Callable[[Index], Reading],
    careful: Callable[[Index], Reading],
) -> dict[Index, Reading]:
    """Rank the suspects roughly, then measure the worst of them with care."""
    found = {index: rough(index) for index in suspects}
    finalists = sorted(found, key=lambda index: -found[index].relative)[:_FINALISTS]
    finalists.append(max(found, key=lambda index: found[index].error))
    return {index: careful(index) for index in dict.fromkeys(finalists)}


def sampled_errors(
    problem: Problem, values: Iterable[Reading], difference: float | None, tried: int, banded: bool
) -> Errors:
    """The worst that was found among so many points, with a margin."""
    margin, values = margins.on_levels(problem.exponents[0]), list(values)
    worst = max(values, key=lambda reading: reading.error)
    relative = max(one.relative if one.size or not one.error else math.inf for one in values)
    errors = stated_errors(problem, worst, margin * relative, banded=banded)
    # The regions are those of a single knot, so a blend states no parts.
    return errors._replace(
        accuracy=errors.accuracy._replace(tail=0.0),
        difference=difference and margin * difference,
        points=tried,
        parts={},
    )


def blended_rows(
    profile: Profile, shares: Sequence[tuple[float, Mapping[int, Row]]]
) -> dict[int, Row]:
    """One point's stencils, ready for a gauge, from its shares in those of the knots."""
    rows = {
        level: summed((share, rows[level]) for share, rows in shares if level in rows)
        for level in sorted({level for _, rows in shares for level in rows})
    }
    return _covering(profile, rows)


@dataclass(eq=False)
class Probes:
    """On a grid, where differences count as well."""

    problem: Problem
    knots: Knots
    _gauges: dict[tuple[Index, int], Gauge] = field(default_factory=dict)

    def verdict(self, suspects: Sequence[Index], limits: Limits) -> Verdict:
        rough, careful = (partial(self._value, count=n) for n in (_RANKING_NODES, _STATED_NODES))
        values, tried = worst_values(suspects, rough, careful), dict.fromkeys(suspects)
        pairs = self._ranked(pair for index in tried for pair in self._pairs(index, 1))
        longer = self._ranked(self._longer(*pairs[0])) if pairs else []
        differences = {
            pair: self._difference(pair, _STATED_NODES).relative
            for pair in pairs[:_FINALISTS] + longer[:1]
        }
        difference = max(differences.values(), default=0.0)
        banded = any(gauge.lookup.banded for gauge in self._gauges.values())
        errors = sampled_errors(self.problem, values.values(), difference, len(tried), banded)
        used = np.divide([errors.accuracy.relative, errors.difference or 0.0], limits)
        return Verdict(errors, used, [*values, *(pair[0] for pair in differences)])

    def _pairs(self, index: Index, steps: int) -> Iterator[Pair]:
        for axis, size in enumerate(self.problem.domain.shape):
            if steps < size:
                start = min(index[axis], size - 1 - steps)
                one, other = (
                    (*index[:axis], k, *index[axis + 1 :]) for k in (start, start + steps)
                )
                yield one, other

    def _longer(self, one: Index, other: Index) -> Iterator[Pair]:
        """Along the same axis. Past the kernel's width, all lags have the error of the values."""
        axis = int(np.argmax(np.subtract(other, one)))
        rows = self.knots.shares(one)[0][1].rows
        width = rows[max(rows)].weights.shape[axis] * 2 ** max(rows)
        for power in range(1, int(width / self.knots.placement.steps[axis]).bit_length(), 2):
            yield from (
                pair for pair in self._pairs(one, 2**power) if pair[0][axis] < pair[1][axis]
            )

    def _ranked(self, pairs: Iterable[Pair]) -> list[Pair]:
        errors = {pair: self._difference(pair, _RANKING_NODES).relative for pair in pairs}
        return sorted(errors, key=lambda pair: -errors[pair])

    def _places(self, indices: Sequence[Index], count: int) -> list[list[int]]:
        """Nodes at which to put the first of these points."""
        banded = any(self._gauge(index, count).lookup.banded for index in indices)
        numbers = range(_PLACES) if banded and count > _RANKING_NODES else [1]
        return [spread_node(number, len(indices[0])) for number in numbers]

    def _value(self, index: Index, count: int) -> Reading:
        readings = map(self._gauge(index, count).value, self._places([index], count))
        return max(readings, key=lambda reading: reading.error)

    def _difference(self, pair: Pair, count: int) -> Reading:
        lag = (np.subtract(pair[1], pair[0]) * self.knots.placement.strides).tolist()
        one, other = (self._gauge(index, count) for index in pair)
        places = self._places(pair, count)
        if len(places) > 1:
            few = [self._gauge(index, _RANKING_NODES) for index in pair]
            places.sort(key=lambda node: -few[0].difference(node, lag, few[1]).relative)
        readings = (one.difference(node, lag, other) for node in places[:2])
        return max(readings, key=lambda reading: reading.relative)

    def _gauge(self, index: Index, count: int) -> Gauge:
        if (index, count) not in self._gauges:
            space, placement = self.problem.space, self.knots.placement
            at_zero = self.problem.at_origin(self.knots.frozen(index))
            profile = Profile(at_zero, placement.cell, placement.phase, 0.0, _MAX_CELLS)
            shares = self.knots.shares(index)
            rows = blended_rows(profile, [(share, knot.rows) for share, knot in shares])
            norms, periods = self.problem.measure.norms(), np.zeros(len(space))
            self._gauges[index, count] = Gauge.of(
                profile, rows, shares[0][1].inner, norms, periods, count
            )
        return self._gauges[index, count]


def _covering(profile: Profile, rows: dict[int, Row]) -> dict[int, Row]:
    """A gauge needs the top level's box to hold all the others, and a bounded support too."""
    corners, top = list(profile.box()), max(rows)
    for level, (first, weights) in rows.items():
        corners += [np.ldexp(first + n - profile.place(level), level) for n in (0, weights.shape)]
    box = profile.cells(np.min(corners, axis=0), np.max(corners, axis=0), top)
    return rows | {top: summed([(1.0, rows[top]), (0.0, blank(box))])}


def nested_rule(low: Floats, high: Floats, boxes: int, each: int) -> tuple[Floats, Floats]:
    """For B boxes (B, d), nodes (d, B, n) and weights (B, n), ever denser towards lag 0."""
    d, sizes = low.shape[1], 0.5 ** np.arange(boxes)
    centre = np.clip(0.0, low, high)
    unit, size = low_discrepancy(boxes * each, d)[:, None], np.repeat(sizes, each)
    below, above = ((end - centre).T[..., None] for end in (low, high))
    x = (below + (above - below) * unit) * size
    with np.errstate(all="ignore"):
        distance = np.nan_to_num(np.where(x < 0, x / below, x / above)).max(axis=0)
    within = np.maximum(np.searchsorted(-sizes, -distance, "right"), 1)
    density = np.cumsum(each / sizes**d)[within - 1]
    return x + centre.T[..., None], (high - low).prod(axis=1)[:, None] / density


def relative_errors(exact: Floats, approximate: Floats, weight: Floats, s: float) -> Floats:
    """Of values and of differences, (2, B), from kernels (points, B, n) whose first is the base."""
    unit = np.abs(exact).max(axis=(0, 2), keepdims=True)
    unit = np.where(unit > 0, unit, 1.0)
    powers = []
    for values in ((exact - approximate) / unit, exact / unit):
        values[1:] -= values[0]
        powers.append((weight * np.abs(values) ** s).sum(axis=-1))
    with np.errstate(all="ignore"):
        errors = np.where(powers[0] > 0, powers[0] / powers[1], 0.0) ** (1 / s)
    return np.array([errors[0], errors[1:].max(axis=0, initial=0.0)])
