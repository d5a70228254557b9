"""The law of a sum of computed terms at a point, or of its difference between two."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._geometry.domains import Domain
from dfield._methods.base import Approximation
from dfield._methods.entries import disjoint
from dfield._model.algebra import Sum, Term
from dfield._model.law import Law
from dfield._model.stack import stacked
from dfield.measures._gaussian import Gaussian

#: Factors, and the terms that they multiply.
Members = Sequence[tuple[float, Approximation]]


@dataclass(frozen=True)
class Independent:
    """The law of a sum of independent parts."""

    parts: Sequence[Law]

    @property
    def unit(self) -> float:
        return max((part.unit for part in self.parts if part.weights.any()), default=1.0)

    def logarithm(self, u: Floats) -> Any:
        return sum(part.logarithm(u) for part in self.parts)

    def uncertainty(self, u: Floats, logarithm: Any) -> Any:
        """Each part's, times |φ| of the others."""
        own = [logarithm] if len(self.parts) == 1 else [part.logarithm(u) for part in self.parts]
        return sum(
            part.uncertainty(u, its) * np.exp(np.minimum((logarithm - its).real, 0))
            for part, its in zip(self.parts, own, strict=True)
        )

    def rough(self) -> "Independent":
        return Independent([part.rough() for part in self.parts])

    def merged(self) -> "Independent":
        return Independent([part.merged() for part in self.parts])


class ComputedSum:
    """Σ factor·term, with each term as the method computes it."""

    def __init__(self, terms: Sum, found: Mapping[Term, Approximation], domain: Domain) -> None:
        self.domain = domain
        self._noises: dict[Any, list[tuple[float, Approximation]]] = {}
        self._deviations: dict[Any, float] = {}
        term: Any
        for factor, term in terms.parts:
            key = term.noise or term
            if term in found:
                self._noises.setdefault(key, []).append((factor, found[term]))
            else:
                deviation = factor * math.sqrt(term.variance)
                self._deviations[key] = self._deviations.get(key, 0.0) + deviation
        self._terms = [one for members in self._noises.values() for _, one in members]
        self.stationary = bool(domain.axes) and all(one.stationary for one in self._terms)
        self.exponent = min([1.0, *(one.problem.exponents[0] for one in self._terms)])

    def errors(self) -> tuple[float | None, float | None]:
        """The worst relative errors, of values and of differences. Shared noise may cancel."""
        values: list[Any] = [one.errors.accuracy.relative for one in self._terms]
        differences: list[Any] = [one.errors.difference for one in self._terms]
        if not values or len(self._noises) < len(values) or None in values:
            return None, None
        return max(values), None if None in differences else max(differences)

    def law(self, flat: int, base: int | None = None) -> Independent:
        parts = [_on_one_noise(members, flat, base) for members in self._noises.values()]
        return self._with_nuggets(parts, flat, base)

    def values(self, flat: int) -> Independent:
        """Like `law`, without what `Exact` cuts off a kernel that has its noise to itself."""
        parts = [
            _on_one_noise(own, flat, None)
            if own[1:]
            else _scaled(own[0][1].cut_law(flat), own[0][0])
            for own in self._noises.values()
        ]
        return self._with_nuggets(parts, flat, None)

    def _with_nuggets(self, parts: list[Law], flat: int, base: int | None) -> Independent:
        if self._deviations:
            copies = 1.0
            if base is not None:
                places = self.domain.positions(np.array([flat, base])).values()
                copies = 2.0 * any(here != there for here, there in places)
            weights = np.array([math.hypot(*self._deviations.values()) * math.sqrt(copies)])
            parts.append(Law(Gaussian(), weights, np.ones(1), {}))
        return Independent(parts)


def _on_one_noise(members: Members, flat: int, base: int | None) -> Law:
    laws = [_scaled(found.law(flat, base), factor) for factor, found in members]
    if len(laws) == 1:
        return laws[0]
    if any(law.tail is not None for law in laws):
        return replace(_on_nodes(members, flat, base), tail=sum(law.tail or 0.0 for law in laws))
    joint = _on_cells(members, [(flat, 1)] + ([] if base is None else [(base, -1)]))
    s = members[0][1].problem.exponents[0]
    size, *sizes = (law.volumes @ np.abs(law.weights / joint.unit) ** s for law in (joint, *laws))
    # One point stands for all here, and may lie at either end of the terms' spreads.
    spread = 2 * sum(law.spread * own for law, own in zip(laws, sizes, strict=True))
    return replace(joint, spread=float(spread / (size or 1.0)))


def _scaled(law: Law, factor: float) -> Law:
    return replace(law, weights=factor * law.weights, tail=law.tail and abs(factor) * law.tail)


def _on_nodes(members: Members, flat: int, base: int | None) -> Law:
    """Exact sums have the law of the continuous model, from one rule for all kernels."""
    problem = members[0][1].problem
    t = problem.at([flat if base is None else base, flat])
    at = {name: float(line[0]) for name, line in t.items()}
    ends = [(1, {name: float(line[1] - line[0]) for name, line in t.items()})]
    ends = [(-1, dict.fromkeys(at, 0.0))] * (base is not None) + ends
    rows = [(found.integrals, end) for _, found in members for _, end in ends]
    nodes = stacked(rows, None, at, paired=base is not None)
    factors = np.array([sign * factor for factor, _ in members for sign, _ in ends])
    x = nodes.x or dict(zip(problem.space, nodes.rule.x, strict=True))
    return Law(problem.measure, factors @ nodes.values, nodes.rule.weight, x)


def _on_cells(members: Members, points: Sequence[tuple[int, int]]) -> Law:
    """From the weights of all terms on all their levels, at points that each have a sign."""
    first = members[0][1]
    space, cell = first.lattice.space, first.weights(points[0][0], first.levels[0])[0]
    unit = np.ldexp([cell[name] for name in space], -first.levels[0])
    used = [level for _, found in members for level in found.levels]
    levels = range(min(used), max(used) + 1)

    def on_level(level: int) -> tuple[Integers, Floats]:
        entries = [(np.zeros((0, len(space)), np.int64), np.zeros(0))] + [
            _entries(found, flat, level, sign * factor)
            for factor, found in members
            for flat, sign in points
            if level in found.levels
        ]
        cells, weights = map(np.concatenate, zip(*entries, strict=True))
        return cells, weights

    sides = (np.ldexp(unit, level) for level in levels)
    layers = list(zip(disjoint(map(on_level, levels)), sides, strict=True))
    x = np.concatenate([(layer.cells + 0.5) * side for layer, side in layers])
    return Law(
        first.problem.measure,
        np.concatenate([layer.weights for layer, _ in layers]),
        np.concatenate([layer.shares * side.prod() for layer, side in layers]),
        dict(zip(space, x.T, strict=True)),
    )


def _entries(found: Approximation, flat: int, level: int, factor: float) -> tuple[Integers, Floats]:
    sizes, lines, weights = found.weights(flat, level)
    indices = []
    for name, line, at in zip(sizes, lines, np.nonzero(weights), strict=True):
        index, period = np.asarray(line, np.int64)[at], found.problem.domain.periods.get(name)
        indices.append(index % max(round(period / sizes[name]), 1) if period else index)
    return np.stack(indices, axis=-1), factor * weights[weights != 0]
