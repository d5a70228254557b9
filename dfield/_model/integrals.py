"""A model's kernels at one or two positions, on nodes that integrate them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dfield._arguments import choice, real, set_fields
from dfield._arrays import Coordinates, Floats, Names
from dfield._geometry.domains import Domain
from dfield._model.integrands import Integrands
from dfield._model.law import Law
from dfield._model.periodic import wrap
from dfield._model.whole_space import bulk_reach, rule_over_space
from dfield._quadrature.rules import Rule
from dfield.kernels._base import Kernel
from dfield.measures._base import Measure

_EFFORT = 2**14

Place = Mapping[str, Any]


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
        rule, values, x, shift = self.nodes(None, at, lag)
        x = x or dict(zip(self.space, rule.x + shift[:, None], strict=True))
        return Law(
            self.measure, values[0] if lag is None else values[1] - values[0], rule.weight, x
        )

    def nodes(self, s: float | None, at: Place | None, lag: Any = None) -> Nodes:
        """Adapted to |f|^s, or by default to the measure's own norm."""
        t, shift = self._points(at, lag)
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
        return Nodes(rule, values, self._positions(rule.x + shift[:, None]), shift)

    def _points(self, at: Place | None, lag: Any) -> tuple[Coordinates, Floats]:
        """One or two points t, and what was subtracted from them to keep a lag's digits."""
        domain = self.domain
        point = {name: float(v[0]) for name, v in domain.positions(np.zeros(1, np.int64)).items()}
        for name, value in _by_axis("at", at, domain.names).items():
            point[name] = domain.position_of(name, value)
        shift = np.zeros(len(self.space))
        if self.kernel.stationary:
            shift, point = np.array(list(point.values())), dict.fromkeys(point, 0.0)
        if lag is None:
            return {name: np.array([value]) for name, value in point.items()}, shift
        other = dict(point)
        for name, value in _by_axis("lag", lag, domain.names).items():
            distance = real(f"lag[{name!r}]", value)
            other[name] += math.remainder(distance, self.domain.periods.get(name, math.inf))
        return {name: np.array([point[name], other[name]]) for name in point}, shift

    def _positions(self, x: Floats) -> Coordinates | None:
        if self.measure.homogeneous:
            return None
        return where_known(self.measure, self.space, x, self.hull)


def _by_axis(role: str, given: Any, names: Names) -> Place:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(names) > 1:
            raise TypeError(f"{role} must map axis names to numbers, as in {{{names[-1]!r}: 1.0}}")
        return {names[0]: given}
    return {choice(f"an axis name in {role}", name, names): value for name, value in given.items()}
