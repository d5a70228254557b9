"""The errors of stencils on many levels, at any node and between any two.

Positions count cells of level 0 from the output point, so one rule serves every point. Each level
has nodes of its own where its stencil is rough, and shells go on inwards and outwards.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from dfield._arrays import Floats, Integers
from dfield._compile import compiled
from dfield._geometry.axis import MAX_DIMENSIONS
from dfield._methods.accuracy import norm_of
from dfield._methods.lags import shared
from dfield._methods.multiscale.bands import Profile
from dfield._methods.nodes import choose_cells
from dfield._operators.level_stencils import CUBIC, NEIGHBOURS, Midpoint, shares
from dfield._quadrature.rules import Rule, Series, low_discrepancy
from dfield._quadrature.shells import shells
from dfield._weights import Row

#: Where the error lies: in the fine cells around the point, in the bands, or past the top stencil.
REGIONS = ("fine cells", "bands", "tail")
_INNER_SHELLS = 16
#: So many cells on each side of the point get nodes of their own.
_NEAR = 2
#: Below these shares of its values, a difference is only rounding: within one kernel, and between
#: the kernels of two points, which have lost digits to their positions.
_EQUAL, _ALIKE = 1e-13, 1e-11
_TINY = np.finfo(float).tiny
_ALONE = np.eye(len(NEIGHBOURS))[-NEIGHBOURS.start]


class Seat(NamedTuple):
    """By level, where a point lies in its cell on one axis, and its `NEIGHBOURS`' shares in it."""

    place: Floats
    shares: Floats


class Lookup:
    """The sum of the stencils, as a function of position, for any node."""

    def __init__(self, rows: Mapping[int, Row], phase: Floats, midpoint: Midpoint = CUBIC) -> None:
        self.levels, self._phase, self._midpoint = np.array(list(rows)), phase, midpoint
        #: Whether the weights differ from node to node.
        self.banded = max(rows) > 0
        pad = [(0, 0), (MAX_DIMENSIONS - len(phase), 0)]
        self._first = np.pad([row.first for row in rows.values()], pad).astype(np.float64)
        self._shape = np.pad([row.weights.shape for row in rows.values()], pad, constant_values=1)
        self._values = np.concatenate([row.weights.ravel() for row in rows.values()], dtype=float)
        self._starts = np.cumsum([0, *self._shape.prod(axis=1)])

    def __call__(self, x: Floats, node: Sequence[Any]) -> Floats:
        return self.seated(x, [self.seat(*pair) for pair in zip(node, self._phase, strict=True)])

    def seat(self, j: Any, phase: float) -> Seat:
        """That of the node j on one axis."""
        levels, up = self.levels, np.maximum(self.levels, 0)
        within = [math.ldexp(j % 2**n + phase, -n) for n in up.tolist()]
        place = np.where(levels < 0, np.ldexp(phase, up - levels) % 1, within)
        return Seat(place, shares(j, up.max(), self._midpoint)[up])

    def seated(self, x: Floats, seats: Sequence[Seat]) -> Floats:
        """For a point with these seats on the axes."""
        place = np.full((len(self.levels), MAX_DIMENSIONS), 0.5)
        blend = np.tile(_ALONE, (*place.shape, 1))
        for axis, seat in enumerate(seats, MAX_DIMENSIONS - len(seats)):
            place[:, axis], blend[:, axis] = seat
        table = np.ldexp(1.0, -self.levels), place, self._first, self._shape, self._starts, blend
        return _look_up(np.ascontiguousarray(x.T), *table, self._values)


@compiled
def _look_up(
    x: Floats,
    scale: Floats,
    place: Floats,
    first: Floats,
    shape: Integers,
    starts: Integers,
    blend: Floats,
    values: Floats,
) -> Floats:
    out, lead = np.zeros(len(x)), 4 - x.shape[1]
    last, low, high = np.zeros(4, np.int64), np.zeros(4, np.int64), np.zeros(4, np.int64)
    # Most positions lie in the few coarse cells around the node, whose sums are kept.
    keys, totals = np.empty(16, np.int64), np.empty(16)
    for level in range(len(scale)):
        # The neighbours that have any share, which below level 1 is the node alone.
        least, most = np.full(4, 5), np.zeros(4, np.int64)
        for axis in range(4):
            for m in range(6):
                if blend[level, axis, m] != 0:
                    least[axis], most[axis] = min(least[axis], m), m
        n, share = shape[level], blend[level]
        last[:], low[:], high[:] = 2, 2, 3
        keys[:] = -1
        for i in range(len(x)):
            reached, key = True, 0
            for axis in range(lead, 4):
                cell = np.floor(place[level, axis] + x[i, axis - lead] * scale[level])
                cell += 2 - first[level, axis]
                if not least[axis] <= cell < n[axis] + most[axis]:
                    reached = False
                    break
                last[axis] = int(cell)
                key = key * (n[axis] + 7 | 1) + last[axis]
            if not reached:
                continue
            if keys[key % 16] == key:
                out[i] += totals[key % 16]
                continue
            for axis in range(lead, 4):
                low[axis] = max(least[axis], last[axis] - n[axis] + 1)
                high[axis] = min(most[axis], last[axis]) + 1
            total = 0.0
            for a in range(low[0], high[0]):
                for b in range(low[1], high[1]):
                    for c in range(low[2], high[2]):
                        row = ((last[0] - a) * n[1] + last[1] - b) * n[2] + last[2] - c
                        end, along = starts[level] + row * n[3] + last[3], 0.0
                        for m in range(low[3], high[3]):
                            along += share[3, m] * values[end - m]
                        total += share[0, a] * share[1, b] * share[2, c] * along
            out[i] += total
            keys[key % 16], totals[key % 16] = key, total
    return out


class Reading(NamedTuple):
    """An error, the norm that it is relative to, and its parts in each of the `REGIONS`."""

    error: float
    size: float
    parts: Floats
    #: Nodes, with the error's values there, and the kernel's.
    rule: Rule
    miss: Floats
    exact: Floats
    #: A typical value of the kernel, and the lag of a difference.
    unit: float
    lag: Any = None

    @property
    def relative(self) -> float:
        return self.error / self.size if self.size else 0.0


@dataclass(frozen=True, eq=False)
class Gauge:
    """A rule for all of space, with g at its nodes, and the stencils to compare with it."""

    profile: Profile
    norms: list[tuple[float, float]]
    #: On each axis, the period in cells, or 0.
    periods: Floats
    rule: Rule
    exact: Floats
    region: Integers
    lookup: Lookup

    @classmethod
    def of(
        cls,
        profile: Profile,
        rows: Mapping[int, Row],
        inner: Floats,
        norms: list[tuple[float, float]],
        periods: Floats,
        count: int,
        outer: tuple[float, float] | None = None,
        midpoint: Midpoint = CUBIC,
    ) -> "Gauge":
        """On about `count` nodes. For a kernel without an end, `outer` is a distance at which the
        nodes stop, and the factor by which the last octave stands for all beyond it."""
        s, d = norms[0][0], len(inner)
        among, (low, high) = _among_levels(profile, rows, s, count)
        core = math.ldexp(1.0, min(rows) - 1)
        inner_shells = inwards(core, d, max(8 * d, min(count // 128, 64)), _INNER_SHELLS)
        rules = [_kept(among, np.abs(among.x).max(axis=0) >= core), inner_shells]
        low, high = np.minimum(low, -core), np.maximum(high, core)
        if outer is None and not profile.at_zero.bounded:
            mass = float(rules[0].integrate(np.abs(profile(rules[0].x)) ** s))
            middle, half = (low + high) / 2, (high - low) / 2
            rules.append(
                shells(
                    lambda factor: (middle - factor * half, middle + factor * half),
                    lambda x: np.abs(profile(x)) ** s,
                    1.0,
                    max(count // 256, 8),
                    mass,
                    thorough=profile.at_zero.kernel._custom,
                )
            )
        rule = Rule.join(rules)
        exact = profile(rule.x)
        weight = rule.continued((np.abs(exact) / (np.abs(exact).max() or 1.0)) ** s)
        if outer is not None:
            distance = np.sqrt(np.square(rule.x.T * profile.cell).sum(axis=1)) / outer[0]
            weight = weight * np.where(distance > 0.5, outer[1], 1.0) * (distance <= 1)
        beyond = (np.clip(rule.x.T, low, high) != rule.x.T).any(axis=1)
        region = np.where(beyond, 2, (np.abs(rule.x.T) > inner).any(axis=1))
        used = weight > 0
        rule = Rule(rule.x[:, used], weight[used] * profile.cell.prod())
        lookup = Lookup(rows, profile.phase, midpoint)
        return cls(profile, norms, periods, rule, exact[used], region[used], lookup)

    def thinned(self, factor: int) -> "Gauge":
        """On every so many of the nodes."""
        some = slice(factor // 2, None, factor)
        rule = Rule(self.rule.x[:, some], self.rule.weight[some] * some.step)
        return replace(self, rule=rule, exact=self.exact[some], region=self.region[some])

    def value(self, node: Sequence[Any]) -> Reading:
        """The error of X at a node."""
        miss = self.exact - self.lookup(self.rule.x, node)
        return self._reading(self.rule, miss, self.region, self.exact, self.rule.weight)

    def difference(
        self, node: Sequence[Any], lag: Sequence[Any], other: "Gauge | None" = None
    ) -> Reading:
        """That of X at `node + lag`, less X at `node`. The first may have an `other` kernel."""
        ends = (self, node), (other or self, [j + k for j, k in zip(node, lag, strict=True)])
        unit, sides = self._unit, []
        for sign, ((own, here), (far, there)) in zip((-1, 1), (ends, ends[::-1]), strict=True):
            x = far._in_period(own.rule.x + sign * np.array(lag, float)[:, None])
            exact, weights = far.profile(x), (own.lookup(own.rule.x, here), far.lookup(x, there))
            share, miss, step = shared(own.exact, weights[0], exact, weights[1], unit)
            # The errors' shares flicker from cell to cell, so the size goes by the kernels' own.
            held = np.square(own.exact / np.maximum(np.hypot(own.exact, exact), _TINY))
            weight, signed = own.rule.weight, sign * unit
            sides.append((share * weight, held * weight, signed * miss, signed * step, own.region))
        share, held, miss, step, region = map(np.concatenate, zip(*sides, strict=True))
        if np.abs(step).max() < (_ALIKE * unit if other else _EQUAL * np.abs(self.exact).min()):
            miss = step = 0 * step
        rule = Rule(np.hstack([gauge.rule.x for gauge, _ in ends]), share)
        return self._reading(rule, miss, region, step, held)._replace(lag=np.array(lag))

    def _in_period(self, x: Floats) -> Floats:
        """On periodic axes, the images of these positions that are nearest to the kernel."""
        for axis in np.flatnonzero(self.periods):
            middle = sum(corner[axis] for corner in self.profile.box()) / 2
            x[axis] -= self.periods[axis] * np.round((x[axis] - middle) / self.periods[axis])
        return x

    @cached_property
    def _unit(self) -> float:
        """A typical value, so that no power under- or overflows."""
        order = np.argsort(np.abs(self.exact))
        sizes = np.abs(self.exact[order])
        mass = np.cumsum(self.rule.weight[order] * (sizes / (sizes[-1] or 1.0)) ** self.norms[0][0])
        return float(sizes[np.searchsorted(mass, mass[-1] / 2)]) or 1.0

    def _reading(
        self, rule: Rule, miss: Floats, region: Integers, exact: Floats, weight: Floats
    ) -> Reading:
        """The error is integrated by `rule`, and the size with `weight` on the same nodes."""
        unit, exponents = self._unit, [s for s, _ in self.norms]
        by_region = [
            np.bincount(region, c * rule.weight * np.abs(miss / unit) ** s, len(REGIONS))
            for s, c in self.norms
        ]
        sizes = [c * (weight * np.abs(exact / unit) ** s).sum() for s, c in self.norms]
        error, size = (float(unit * norm_of(p, exponents)) for p in (map(sum, by_region), sizes))
        if not math.isfinite(error + size):
            raise ValueError("the field's scale is too large for float64; change the units")
        return Reading(error, size, unit * norm_of(by_region, exponents), rule, miss, exact, unit)


def _among_levels(
    profile: Profile, rows: Mapping[int, Row], s: float, count: int
) -> tuple[Rule, tuple[Floats, Floats]]:
    """Each level's own nodes, weighted by the density of all; and the corners of the top box."""
    d, x = len(profile.cell), []
    densities: dict[int, Row] = {}
    each = max(count // (len(rows) + 2), count // 128)
    for level, row in rows.items():
        fringe = len(NEIGHBOURS) // 2 * (level > 0)  # interpolation spreads a stencil so far
        weights, first = np.pad(row.weights, fringe), row.first - fringe
        number = each * (2 if level in (0, max(rows)) else 1)
        chosen, density = _chosen(weights, s, number)
        if level == 0:  # at a jump, these few cells hold most of a difference between neighbours
            index = np.arange(weights.size).reshape(weights.shape)
            near = index[tuple(slice(max(-k - _NEAR, 0), max(_NEAR + 1 - k, 0)) for k in first)]
            more = each // max(near.size, 1)
            chosen = np.concatenate([chosen, np.repeat(near, more)])
            density.flat[near] += more
        cells = (first - profile.place(level))[:, None] + np.unravel_index(chosen, weights.shape)
        x.append(np.ldexp(cells + low_discrepancy(len(chosen), d), level))
        densities[level] = Row(first, np.ldexp(density, -level * d))
    nodes, top = np.concatenate(x, axis=1), max(rows)
    low = densities[top].first - profile.place(top)
    corners = np.ldexp(low, top), np.ldexp(low + densities[top].weights.shape, top)
    places = np.transpose([profile.place(level) for level in rows])
    total = Lookup(densities, profile.phase).seated(nodes, [Seat(at, _ALONE) for at in places])
    return Rule(nodes, np.divide(1, total, out=np.zeros_like(total), where=total > 0)), corners


def _chosen(weights: Floats, s: float, count: int) -> tuple[Integers, Floats]:
    """The cells of about `count` nodes, and how many nodes each cell can expect."""
    if weights.size <= count:
        each = count // weights.size
        return np.repeat(np.arange(weights.size), each), np.full(weights.shape, float(each))
    # Values err where the stencil is steep, and differences where it bends.
    guides = weights, ndimage.laplace(weights, mode="constant")
    chosen, chances = zip(*(choose_cells(guide, s, count // 2) for guide in guides), strict=True)
    return np.concatenate(chosen), count // 2 * np.add(*chances, dtype=float)


def _kept(rule: Rule, which: Any) -> Rule:
    return Rule(rule.x[:, which], rule.weight[which])


def inwards(core: float, dimensions: int, pairs: int, halvings: int) -> Rule:
    """The cube of this half-width around the point, in shells that halve towards a pole there."""
    unit = 2 * low_discrepancy(pairs, dimensions) - 1
    unit = unit[:, np.abs(unit).max(axis=0) >= 0.5]
    unit = np.hstack([unit, -unit])  # a one-sided kernel jumps at the point, so both sides count
    sizes, count = core * 0.5 ** np.arange(halvings), unit.shape[1]
    volumes = (2 * sizes) ** dimensions * (1 - 0.5**dimensions)
    last = np.arange(count) + (halvings - 1) * count
    x = (unit[:, None] * sizes[:, None]).reshape(dimensions, -1)
    return Rule(x, np.repeat(volumes / count, count), (Series(last - count, last, 0.999),))
