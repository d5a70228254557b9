"""A model's kernels at a position and at lags from it, on nodes that integrate them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dfield._arguments import set_fields
from dfield._arrays import Coordinates, Floats, Integers, Names
from dfield._geometry.domains import Domain
from dfield._model.integrands import Integrands
from dfield._model.law import Law
from dfield._model.periodic import wrap
from dfield._model.places import ROUNDING, Place, Point, lags_on, point_on
from dfield._model.rays import FIRST_KNOTS, along_ray, rays
from dfield._model.whole_space import bulk_reach, mass_sample, rule_across_jumps, rule_over_space
from dfield._quadrature.rules import Rule
from dfield.kernels._base import Kernel
from dfield.measures._base import Measure

EFFORT = 2**14
#: By dimension, how closely two interpolants between lags must agree; above the integrals' noise.
_TOLERANCE = {1: 5e-4, 2: 2e-3, 3: 5e-3, 4: 1e-2}
_SCREEN_NODES = 512

#: Integrands, from the number of the lag, the two kernels, and where the measure is asked.
Terms = Callable[[int, Floats, Floats, Coordinates | None], Iterable[Any]]


def where_known(measure: Measure, space: Names, x: Floats, box: Any) -> Coordinates:
    """The positions `x`, (d, …), moved into the `box` if the measure is not known at them all."""
    positions = dict(zip(space, x, strict=True))
    try:
        measure.norms(positions)
    except ValueError:
        if box is None:
            raise
        return {
            name: np.clip(line, *ends) for name, line, *ends in zip(space, x, *box, strict=True)
        }
    return positions


def inside(integrands: Integrands) -> Floats:
    """A place (B, d) in each support."""
    low, high = integrands.low, integrands.high
    centre = np.clip(integrands.kernel.anchor(integrands.t, integrands.space), low, high)
    return np.add(low / 2, high / 2, out=centre, where=np.isfinite(low) & np.isfinite(high))


class Nodes(NamedTuple):
    """A rule, the kernels of one or two points at its nodes, and where the measure is asked."""

    rule: Rule
    values: Floats
    x: Coordinates | None
    #: What turns the rule's nodes into positions.
    shift: Floats
    #: The rule is adapted to |f|^s.
    s: float


@dataclass(frozen=True, eq=False)
class Integrals:
    """Integrals of a model's kernels, at positions that are named as a domain names them."""

    kernel: Kernel
    measure: Measure
    domain: Domain
    #: The corners of the cells in use, past which a density is continued if it is not known.
    hull: tuple[Floats, Floats] | None = None
    space: Names = field(init=False)
    #: A stationary kernel's `bulk_reach` for each power, which is the same at every point.
    _reaches: dict[float, float] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        set_fields(self, space=self.kernel.space(self.domain.positions(np.zeros(1, np.int64))))

    def law(self, at: Place | None, lag: Any = None) -> Law:
        """That of X(at), or with a `lag` that of X(at + lag) − X(at)."""
        t, shift = self._points(at, None if lag is None else self.lags(lag))
        rule, values, x, *_ = self._nodes(None, t, shift, effort=EFFORT)
        x = x or dict(zip(self.space, rule.x + shift[:, None], strict=True))
        return Law(
            self.measure, values[0] if lag is None else values[1] - values[0], rule.weight, x
        )

    def nodes(self, s: float | None, at: Place | None) -> Nodes:
        """For one point; adapted to |f|^s, or by default to the measure's own norm."""
        t, shift = self._points(at, None)
        point = np.concatenate(list(t.values()))
        if not (self.self_similar and point.any()):
            return self._nodes(s, t, shift)
        nodes = self._from_origin(s, point, {})
        return nodes._replace(values=nodes.values[1:])

    @property
    def self_similar(self) -> bool:
        """Whether the field starts from 0, with differences that are alike at every scale."""
        return self.measure.homogeneous and self.kernel._pinned(self.space) is not None

    def mass(self, nodes: Nodes) -> Floats:
        """What the rule for one point was adapted to, at its nodes."""
        return self._mass(nodes.s, nodes.values[0], nodes.x)

    def bounded(self, at: Place | None) -> bool:
        """Whether the kernel's support is."""
        return Integrands.at(self.kernel, self.space, self._points(at, None)[0]).bounded

    def plain_measures(self, at: Point) -> list[Measure]:
        """The homogeneous measures that make up the measure, without their densities."""
        kernel = Integrands.at(self.kernel, self.space, {n: np.array([v]) for n, v in at.items()})
        return [part for part, _ in self.measure._components(self._positions(inside(kernel).T))]

    def lags(self, lag: Any) -> Coordinates:
        """A user's lags as an array of one shape for every axis."""
        return lags_on(self.domain, lag)

    def point(self, at: Place | None) -> dict[str, float]:
        """A user's position as a number for every axis."""
        return point_on(self.domain, at)

    def over_lags(
        self,
        s: float | None,
        at: Place | None,
        lags: Coordinates,
        terms: Terms,
        count: int,
        *,
        differences: bool = True,
        interpolate: bool = True,
    ) -> Any:
        """The integrals (lags, count) of the `terms`; infinite if |f|^s diverges for a given s.

        With `differences`, the terms depend on the difference of the two kernels alone, and vanish
        with it. To `interpolate` between lags, they must not depend on the lag's number.
        """
        vectors = self._equivalent(np.stack([line.ravel() for line in lags.values()], axis=1))
        results = np.zeros((len(vectors), count), complex)
        if not len(vectors):
            return results
        if not differences:
            vectors = np.where(
                np.abs(vectors) < ROUNDING * np.abs(vectors).max(axis=0), 0.0, vectors
            )
        if s and self.kernel._stationary and self.measure.homogeneous:
            # A second moment is even in the lag, so opposite rays are one.
            leading = vectors[np.arange(len(vectors)), (vectors != 0).argmax(axis=1)]
            vectors = vectors * np.sign(leading)[:, None]
        t, shift = self._points(at, dict(zip(lags, vectors.T, strict=True)))
        scaled = differences and self.self_similar
        known: dict[Any, Nodes] = {}

        def integrate(row: int) -> Any:
            pair = {name: line[[0, row + 1]] for name, line in t.items()}
            if scaled and vectors[row].any():
                nodes = self._from_origin(s, vectors[row], known)
            else:
                nodes = self._nodes(s, pair, shift)
            rule, (first, second), x, *_ = nodes
            if s and math.isinf(rule.integrate(self._mass(s, first, x) + self._mass(s, second, x))):
                raise OverflowError
            return [rule.integrate(term) for term in terms(row, first, second, x)]

        def on_ray(rows: Integers) -> Any:
            lengths = np.abs(vectors[rows]).max(axis=1)
            if differences and not lengths.any() and len(rows) < len(vectors):
                return 0.0
            if not interpolate:
                return [integrate(row) for row in rows]
            # Lags that differ by rounding alone would spoil the interpolation.
            keys = np.log(lengths + 1e-300).round(11)
            _, first, which = np.unique(keys, return_index=True, return_inverse=True)
            rows = rows[first]
            if len(rows) <= FIRST_KNOTS:
                return np.array([integrate(row) for row in rows])[which]
            points = {name: line[np.r_[0, rows + 1]] for name, line in t.items()}
            return along_ray(
                lengths[first],
                lambda k: integrate(rows[k]),
                np.zeros((len(rows), 1)) if scaled else self._screen(s, points, shift),
                _TOLERANCE[len(self.space)],
                signed=not differences,
            )[which]

        try:
            for rows in rays(vectors):
                results[rows] = on_ray(rows)
        except OverflowError:
            results[:] = math.inf
        return results

    def _equivalent(self, lags: Floats) -> Floats:
        """Lags (n, d) with the same integrals, on one ray if the direction does not matter."""
        if not (self.kernel._stationary and self.measure.homogeneous) or self.domain.periods:
            return lags
        unit = np.eye(len(self.space))[-1:]
        length, unit_length = (
            self.kernel._radius(dict(zip(self.space, v.T, strict=True))) for v in (lags, unit)
        )
        return lags if length is None else (length / unit_length)[:, None] * unit

    def _from_origin(self, s: float | None, lag: Floats, known: dict[Any, Nodes]) -> Nodes:
        """A self-similar field's nodes for the points 0 and `lag`, scaled from a lag of length 1.

        Those for each direction are kept in `known`.
        """
        length = math.hypot(*lag)
        direction = lag / length
        if (key := tuple(direction.round(10))) not in known:
            known.clear()
            t = {n: np.array([0.0, u]) for n, u in zip(self.domain.names, direction, strict=True)}
            known[key] = self._nodes(s, t, np.zeros(len(lag)))
        nodes, pinned = known[key], self.kernel._pinned(self.space)
        assert pinned
        rule = nodes.rule
        rule = replace(rule, x=rule.x * length, weight=rule.weight * length ** len(lag))
        return nodes._replace(rule=rule, values=nodes.values * length ** pinned[1])

    def _screen(self, s: float | None, t: Coordinates, shift: Floats) -> Floats:
        """For each point after the first, how unlike the first's its kernel and its mass are."""
        origin = {name: line[:1] for name, line in t.items()}
        nodes = self._nodes(s, origin, shift, effort=EFFORT // 16)
        if not (mass := nodes.rule.weight * self.mass(nodes)).any():
            origin = {name: line[-1:] for name, line in t.items()}
            nodes = self._nodes(s, origin, shift, effort=EFFORT // 16)
            mass = nodes.rule.weight * self.mass(nodes)
        x = nodes.rule.x[:, None, mass_sample(mass, _SCREEN_NODES)]
        plain = Integrands.at(self.kernel, self.space, t)
        periods = self.domain.periods
        wrapped = wrap(plain, periods, bulk_reach(plain.take([0]), nodes.s)) if periods else plain
        moves = np.array([t[n] - origin[n] if n in t else 0 * plain.low[:, 0] for n in self.space])

        def unlike(a: Floats, b: Floats) -> Floats:
            return (np.abs(a - b) / (np.abs(a) + np.abs(b) + 1e-300)).mean(axis=-1)

        def masses(rows: Integers, x: Floats) -> Floats:
            where = self._positions((x.T + shift).T)
            return self._mass(nodes.s, plain.off_poles(rows, x), where)

        parts, start = [], np.zeros((1, 1), np.int64)
        first, own = wrapped.off_poles(start, x), masses(start, x + moves[:, start])
        for rows in np.array_split(np.arange(1, len(plain.low))[:, None], len(plain.low) // 64 + 1):
            columns = [unlike(first, wrapped.off_poles(rows, x))]
            if not (self.kernel._stationary and self.measure.homogeneous):
                columns.append(unlike(own, masses(rows, x + moves[:, rows])))
            parts.append(np.array(columns).T)
        return np.vstack(parts)

    def _mass(self, s: float, values: Floats, x: Coordinates | None) -> Floats:
        power = np.abs(values) ** s
        return power if x is None else power * self.measure.norms(x)[0][1]

    def _nodes(self, s: float | None, t: Coordinates, shift: Floats, effort: int = 0) -> Nodes:
        """With an `effort` the rule has about so many boxes, and does not resolve jumps."""
        integrands = Integrands.at(self.kernel, self.space, t)
        if s is None:
            s = self.measure.norms(self._positions((inside(integrands)[0] + shift)[:, None]))[0][0]
        if effort or not self.kernel._stationary:
            reach = bulk_reach(integrands, s)
        elif (reach := self._reaches.get(s, 0.0)) == 0:
            reach = self._reaches[s] = bulk_reach(integrands.take([0]), s)
        integrands = wrap(integrands, self.domain.periods, reach)

        def control(x: Floats) -> Any:
            shifted = (x.T + shift).T
            return self.measure.norms(self._positions(shifted))[0][1]

        if effort:
            rule, _ = rule_over_space(integrands, s, reach, effort=effort, control=control)
        elif cells := self._cells(integrands):
            rule = cells
        else:
            rule = rule_across_jumps(integrands, s, reach, effort=EFFORT, control=control)
        values = integrands.off_poles(np.arange(len(integrands.low))[:, None], rule.x[:, None])
        return Nodes(rule, values, self._positions(rule.x + shift[:, None]), shift, s)

    def _cells(self, integrands: Integrands) -> Rule | None:
        """The kernel's own rule, if it is constant on cells."""
        kernel = integrands.kernel
        # A wide kernel's cells are small against any density, but a plain array's need not be.
        if not kernel._stationary or (integrands.bounded and not self.measure.homogeneous):
            return None
        found = kernel._cells(self.space, np.stack([integrands.t[n] for n in self.space], axis=1))
        return found and Rule(*found)

    def _points(self, at: Place | None, lags: Coordinates | None) -> tuple[Coordinates, Floats]:
        """The points `at` and `at` + lags, and what was subtracted to keep a lag's digits."""
        point, shift = self.point(at), np.zeros(len(self.space))
        if self.kernel._stationary:
            shift, point = np.array(list(point.values())), dict.fromkeys(point, 0.0)
        steps = {name: np.append(0.0, lags[name] if lags else []) for name in point}
        return {name: point[name] + steps[name] for name in point}, shift

    def _positions(self, x: Any) -> Coordinates | None:
        if self.measure.homogeneous:
            return None
        return where_known(self.measure, self.space, x, self.hull)
