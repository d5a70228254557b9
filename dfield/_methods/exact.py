"""Shot noise summed over its points: the only error is a cut-off tail."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._geometry.cells import size_of
from dfield._methods.accuracy import Comparison
from dfield._methods.base import Approximation, Method, Remedies
from dfield._methods.nodes import Sample
from dfield._methods.problem import Problem, TooCostly, footprint_size
from dfield._methods.tails import rounded_reach
from dfield._methods.worst import Errors, Worst, largest
from dfield._model.law import Law
from dfield._model.whole_space import rule_over_space
from dfield._operators.shots import ShotNoise, Shots, ShotSource
from dfield._weights import Lattice, Row

#: The relative error that a cut-off tail leaves, unless it fades so slowly that this takes
#: `_FARTHEST` times the reach that holds half of the kernel.
_TAIL = 1e-6
_FARTHEST = 2**12
#: The most points under one kernel.
_MAX_SHOTS = 1e8
_MAX_LISTED = 2**27
_POINTS = 8
#: What one point's comparison costs, counted in cells.
_COST = 2**18


@dataclass(frozen=True)
class Exact(Method):
    """Sum the kernel over the points of a Poisson or compound Poisson measure.

    There are no cells. The only error is an endless kernel's tail, which is cut at a relative
    error of 1e-6. The time follows the number of points times the kernel's size.

    Examples
    --------
    >>> model = Model(kernels.Epanechnikov(5.0), measures.Poisson(0.1))
    >>> simulate(model, Grid(x=Axis(0, 1, 100)), method=Exact()).plan.error
    0.0
    """

    def approximate(self, problem: Problem) -> Approximation:
        lattice, farthest = _point_lattice(problem)
        alike = problem.stationary and problem.measure.homogeneous
        flats = [0] if alike else sorted({*problem.test_points[:_POINTS].tolist(), *farthest})
        compare = partial(_compare, problem, lattice)
        comparisons = [compare(flat) for flat in flats]
        accuracies = [one.accuracy(bounded=False) for one in comparisons]
        worst, accuracy = int(np.argmax([one.error for one in accuracies])), largest(accuracies)
        if not accuracy.error:
            alike, accuracy = True, accuracy._replace(bound=0.0)
        found = Worst(
            accuracy, flats[worst], comparisons[worst], problem.size if alike else len(flats)
        )
        errors = Errors.of(problem, found, None if alike else compare, _COST)
        operator = ShotNoise(lattice, problem.domain, ShotSource(problem.stretches))
        return _Shots(problem, lattice, errors, operator)

    def remedies(self, approximation: Approximation) -> Remedies:
        advice = "the kernel's tail fades too slowly to be summed, so give it a bounded support"
        advice += ", or use Multiscale()" * (
            approximation.problem.suits_levels and approximation.problem.measure._splits
        )
        return Remedies(advice, advice)


class _Shots(Approximation):
    """The lattice's cells are only those in which the points are drawn."""

    @cached_property
    def periods(self) -> tuple[range | None, ...]:
        return (None,) * len(self.lattice.space)

    @property
    def stationary(self) -> bool:
        problem = self.problem
        return problem.stationary and problem.measure.homogeneous and bool(problem.domain.axes)

    def row(self, flat: int) -> Row:
        raise ValueError("Exact() has no weights on cells: see points(), or use Step()")

    def points(self, noise: Any) -> tuple[Integers, Floats, Floats]:
        hull = self.problem.hull(self.lattice, exhaustive=True)
        volume = size_of(hull) * len(noise) * self.lattice.volume
        if (expected := volume * self.problem.measure.point_intensity()) > _MAX_LISTED:
            raise ValueError(
                f"the field has about {expected:.2g} points, too many to list; the same seed gives "
                "the same points on a smaller window or for fewer realizations"
            )
        low, high = np.array([(k.start, k.stop) for k in hull]).T * noise.cell
        none = Shots(np.zeros(0, np.int64), np.zeros((0, len(hull))), np.zeros(0))
        found = ShotSource(self.problem.stretches).within(noise, low, high)
        return Shots(*map(np.concatenate, zip(none, *found, strict=True)))

    def law(self, flat: int, base: int | None = None) -> Law:
        t = self.problem.at([flat if base is None else base, flat])
        lag = None if base is None else {name: line[1] - line[0] for name, line in t.items()}
        law = self.integrals.law({name: line[0] for name, line in t.items()}, lag)
        return replace(law, tail=self.errors.accuracy.error)

    def cut_law(self, flat: int) -> Law:
        sample = _compare(self.problem, self.lattice, flat).sample
        x = dict(zip(self.lattice.space, sample.rule.x, strict=True))
        return Law(self.problem.measure, sample.approximate, sample.rule.weight, x)

    def notes(self) -> Iterator[tuple[str, str]]:
        yield from ()


def _point_lattice(problem: Problem) -> tuple[Lattice, list[int]]:
    """The measure's own cells with a cut for the tail, and the points that decided the cut."""
    measure, dimensions = problem.measure, len(problem.space)
    side = measure.point_cell(dimensions)
    if side is None:
        raise ValueError(
            f"Exact() sums over the points of a Poisson or compound Poisson measure, and "
            f"measures.{type(measure).__name__} has none that can be listed (a density given as a "
            "function needs its maximum= for that); use Step() or Wavelet()"
        )
    s, farthest = problem.exponents[0], _FARTHEST ** (1 / dimensions)
    reaches = [
        min(decay.reach(_TAIL**s * decay.total), farthest * decay.reach(decay.total / 2))
        for decay in (tail.decay for tail in problem.tails)
    ]
    reach = rounded_reach(max(reaches, default=1.0))
    lattice = Lattice(problem.kernel, problem.space, np.full(dimensions, side), "center", reach)
    shots = footprint_size(problem, lattice) * lattice.volume * measure.point_intensity()
    if shots > _MAX_SHOTS:
        raise TooCostly(
            f"Exact() would sum about {shots:.2g} points of measures.{type(measure).__name__} "
            "under each kernel; use Step(), which counts them by cell"
        )
    return lattice, [tail.flat for tail in problem.tails]


def _compare(problem: Problem, lattice: Lattice, flat: int) -> Comparison:
    footprint = lattice.footprints(problem.at([flat]))
    integrands = footprint.integrands
    rule, tail = rule_over_space(integrands, problem.exponents[0], lattice.reach, effort=2**10)
    exact = integrands.off_poles(0, rule.x)
    kept = np.where(np.arange(len(exact)) < len(exact) - tail, exact, 0.0)
    low, high = integrands.cut(lattice.reach)

    def within_cut(x: Floats) -> Floats:
        return integrands.off_poles(0, x) * ((x >= low.T) & (x <= high.T)).all(axis=0)

    return Comparison(footprint, Sample(rule, exact, kept, tail), problem.measure, within_cut)
