"""A model's kernels at a position and at lags from it, on nodes that integrate them."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dfield._arguments import choice, real, set_fields
from dfield._arrays import Coordinates, Floats, Integers, Names
from dfield._geometry.domains import Domain
from dfield._model.integrands import Integrands
from dfield._model.law import Law
from dfield._model.periodic import wrap
from dfield._model.whole_space import (
    bulk_reach,
    mass_edges,
    product_integrals,
    product_rules,
    rule_over_space,
)
from dfield._quadrature.rules import Rule
from dfield.kernels._base import Kernel
from dfield.measures._base import Measure

_EFFORT = 2**14
#: Up to this many lags get an adapted rule each.
_FEW_LAGS = 4
#: By dimension, the steps of a shared mesh across one kernel, for which 1,000 lags take no longer
#: than some five adapted rules.
_STEPS = {1: 128, 2: 12, 3: 4, 4: 4}
#: The same for a cumulant function, whose complex values cost more.
_CUMULANT_STEPS = {1: 96, 2: 8, 3: 4, 4: 4}
#: By dimension, the share of a kernel's mass by which a shared mesh may be off.
_TRUSTED = {1: 0.01, 2: 0.025, 3: 0.04, 4: 0.04}
_NODES_AT_ONCE = 2**16

#: Values by axis name, or on one axis a bare value.
Place = Mapping[str, Any] | float
#: Integrands, from the numbers of the lags, the two kernels, and where the measure is asked.
Terms = Callable[[Any, Floats, Floats, Coordinates | None], Iterable[Any]]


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

    def __post_init__(self) -> None:
        set_fields(self, space=self.kernel.space(self.domain.positions(np.zeros(1, np.int64))))

    def law(self, at: Place | None, lag: Any = None) -> Law:
        """That of X(at), or with a `lag` that of X(at + lag) − X(at)."""
        rule, values, x, shift, _ = self.nodes(None, at, lag)
        x = x or dict(zip(self.space, rule.x + shift[:, None], strict=True))
        return Law(
            self.measure, values[0] if lag is None else values[1] - values[0], rule.weight, x
        )

    def nodes(self, s: float | None, at: Place | None, lag: Any = None) -> Nodes:
        """For one `lag` at most; adapted to |f|^s, or by default to the measure's own norm."""
        return self._nodes(s, *self._points(at, None if lag is None else self.lags(lag)))

    def mass(self, nodes: Nodes) -> Floats:
        """What the rule for one point was adapted to, at its nodes."""
        return self._mass(nodes.s, nodes.values[0], nodes.x)

    def bounded(self, at: Place | None) -> bool:
        """Whether the kernel's support is."""
        return Integrands.at(self.kernel, self.space, self._points(at, None)[0]).bounded

    def lags(self, lag: Any) -> Coordinates:
        """A user's lags as an array of one shape for every axis."""
        given = _by_axis("lag", lag, self.domain.names)
        lines = {name: reals(f"lag[{name!r}]", value) for name, value in given.items()}
        shape = common_shape({f"lag[{name!r}]": line for name, line in lines.items()})
        for name, period in self.domain.periods.items():
            if name in lines:
                lines[name] = lines[name] - period * np.rint(lines[name] / period)
        return {name: np.broadcast_to(lines.get(name, 0.0), shape) for name in self.domain.names}

    def point(self, at: Place | None) -> dict[str, float]:
        """A user's position as a number for every axis."""
        domain = self.domain
        point = {name: float(v[0]) for name, v in domain.positions(np.zeros(1, np.int64)).items()}
        for name, value in _by_axis("at", at, domain.names).items():
            point[name] = domain.position_of(name, value)
        return point

    def over_lags(
        self, s: float | None, at: Place | None, lags: Coordinates, terms: Terms, count: int
    ) -> Any:
        """The integrals (lags, count) of the `terms`; infinite if |f|^s diverges for a given s.

        A few lags get an adapted rule each. Many share a mesh, but for those on which it fails.
        """
        t, shift = self._points(at, lags)
        size = next(iter(lags.values())).size
        results, done = np.zeros((size, count), complex), np.zeros(size, bool)
        if size > _FEW_LAGS:
            for rows, values, good in self._on_shared_mesh(s, t, shift, terms):
                results[rows], done[rows] = values, good
        for row in np.flatnonzero(~done):
            pair = {name: line[[0, row + 1]] for name, line in t.items()}
            rule, (first, second), x, *_ = self._nodes(s, pair, shift)
            results[row] = [rule.integrate(term) for term in terms(row, first, second, x)]
            if s and math.isinf(rule.integrate(self._mass(s, first, x) + self._mass(s, second, x))):
                return np.full_like(results, math.inf)
        return results

    def _on_shared_mesh(
        self, s: float | None, t: Coordinates, shift: Floats, terms: Terms
    ) -> Iterator[tuple[Integers, Any, Any]]:
        """Batches of lags, their integrals, and whether those can be trusted.

        The mesh of a lag joins edges that suit the first point's kernel with like ones that move
        with the lag. It is trusted if it finds the kernels' masses, which adapted rules supply.
        """
        uniform = self.kernel.stationary and self.measure.homogeneous
        # Otherwise the moving edges come from the farthest point, and are tried on another.
        order = np.argsort(sum(np.abs(line - line[0]) for line in t.values()), kind="stable")[1:]
        order = np.roll(order, -(len(order) // 2))
        trial, far = (0, 0) if uniform else (order[0], order[(len(order) - 1) // 2])
        known = {
            row: self._nodes(s, {name: line[[row]] for name, line in t.items()}, shift)
            for row in {0, trial, far}
        }
        totals = {row: one.rule.integrate(self.mass(one)) for row, one in known.items()}
        if not (totals[0] or totals[far]) or math.isinf(sum(totals.values())):
            return
        steps = (_STEPS if s else _CUMULANT_STEPS)[len(self.space)]
        s, plain = known[0].s, Integrands.at(self.kernel, self.space, t)
        sources = (0 if totals[0] else far), (far if totals[far] else 0)
        fixed, moving = (self._edges(plain, row, known[row], steps) for row in sources)
        both = np.broadcast_to(fixed[sources[0]], moving.shape), moving
        edges, integrands = np.concatenate(both, axis=2), plain
        if periods := self.domain.periods:
            reach = bulk_reach(plain.take([0]), s)
            integrands = wrap(plain, periods, reach)
            edges = _folded(edges, integrands, periods, reach)
        edges.sort(axis=2)
        dimensions = len(self.space)
        step = max(_NODES_AT_ONCE // (3 * edges.shape[2]) ** dimensions, 1)
        for start in range(0, len(order), step):
            points = order[start : start + step]
            x, weights = product_rules(edges[points])
            column = points.reshape(-1, *[1] * dimensions)
            first, second = integrands.off_poles(0, x), integrands.off_poles(column, x)
            where = self._positions([line + by for line, by in zip(x, shift, strict=True)])
            found = product_integrals(self._mass(s, first, where), weights)
            good = np.abs(found - totals[0]) <= _TRUSTED[dimensions] * totals[0]
            if trial and not start:
                tried = product_integrals(self._mass(s, second, where), weights)[0]
                if abs(tried - totals[trial]) > _TRUSTED[dimensions] * totals[trial]:
                    return
            values = [
                product_integrals(v, weights) for v in terms(column - 1, first, second, where)
            ]
            # The mesh errs alike on a uniform kernel's mass and on the terms, so that divides out.
            gain = totals[0] / np.where(good, found, totals[0]) if uniform else 1.0
            yield points - 1, (np.array(values) * gain).T, good

    def _edges(self, integrands: Integrands, row: int, nodes: Nodes, steps: int) -> Floats:
        """Edges (points, d, m) that suit the kernel of the point `row`, moved to every point."""
        mass = nodes.rule.weight * self.mass(nodes)
        own = mass_edges(nodes.rule.x, mass, steps)
        low, high = integrands.low, integrands.high
        places = np.stack([integrands.t.get(n, np.zeros(len(low))) for n in self.space], axis=1)
        edges = own + (places - places[row])[..., None]
        # A kernel that fills its box may jump at the box's sides.
        for end, side in ((0, low), (-1, high)):
            fills = np.abs(own[:, end] - side[row]) < np.ptp(own, axis=1) / 8
            edges[..., end] = np.where(fills, side, edges[..., end])
        return np.clip(edges, low[..., None], high[..., None])

    def _mass(self, s: float, values: Floats, x: Coordinates | None) -> Floats:
        power = np.abs(values) ** s
        return power if x is None else power * self.measure.norms(x)[0][1]

    def _nodes(self, s: float | None, t: Coordinates, shift: Floats) -> Nodes:
        integrands = Integrands.at(self.kernel, self.space, t)
        if s is None:
            s = self.measure.norms(self._positions((inside(integrands)[0] + shift)[:, None]))[0][0]
        reach = bulk_reach(integrands, s)
        integrands = wrap(integrands, self.domain.periods, reach)

        def control(x: Floats) -> Any:
            shifted = (x.T + shift).T
            return self.measure.norms(self._positions(shifted))[0][1]

        rule, _ = rule_over_space(integrands, s, reach, effort=_EFFORT, control=control)
        values = integrands.off_poles(np.arange(len(integrands.low))[:, None], rule.x[:, None])
        return Nodes(rule, values, self._positions(rule.x + shift[:, None]), shift, s)

    def _points(self, at: Place | None, lags: Coordinates | None) -> tuple[Coordinates, Floats]:
        """The points `at` and `at` + lags, and what was subtracted to keep a lag's digits."""
        point, shift = self.point(at), np.zeros(len(self.space))
        if self.kernel.stationary:
            shift, point = np.array(list(point.values())), dict.fromkeys(point, 0.0)
        steps = {name: np.append(0.0, lags[name] if lags else []) for name in point}
        return {name: point[name] + steps[name] for name in point}, shift

    def _positions(self, x: Any) -> Coordinates | None:
        if self.measure.homogeneous:
            return None
        return where_known(self.measure, self.space, x, self.hull)


def _folded(
    edges: Floats, integrands: Integrands, periods: Mapping[str, float], reach: float
) -> Floats:
    """The edges within the one period that holds the kernels, and those of that period."""
    low, high = integrands.cut(reach)
    ends = np.stack([low.min(axis=0), high.max(axis=0)], axis=1)
    for axis, name in enumerate(integrands.space):
        if period := periods.get(name):
            edges[:, axis] -= period * np.rint((edges[:, axis] - ends[axis].mean()) / period)
    return np.concatenate([edges, np.broadcast_to(ends, (len(edges), *ends.shape))], axis=2)


def reals(name: str, given: Any, *, infinite: bool = False) -> Floats:
    """A number or an array of numbers, as an array."""
    values = np.asarray(given)
    if values.dtype.kind not in "iuf":
        if values.ndim:
            raise TypeError(f"{name} must be a number or an array of numbers, got {given!r}")
        values = np.asarray(real(name, given))
    if (bad := np.isnan(values) if infinite else ~np.isfinite(values)).any():
        raise ValueError(
            f"{name} must be {'a number' if infinite else 'finite'}, got {values[bad][0]}"
        )
    return values.astype(np.float64)


def common_shape(arrays: Mapping[str, Floats]) -> tuple[int, ...]:
    """The shape to which the named arrays broadcast."""
    try:
        return np.broadcast_shapes(*(values.shape for values in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{values.shape} for {name}" for name, values in arrays.items())
        raise ValueError(f"the arrays must broadcast together, got the shapes {shapes}") from None


def _by_axis(role: str, given: Any, names: Names) -> Mapping[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(names) > 1:
            raise TypeError(f"{role} must map axis names to numbers, as in {{{names[-1]!r}: 1.0}}")
        return {names[0]: given}
    return {choice(f"an axis name in {role}", name, names): value for name, value in given.items()}
