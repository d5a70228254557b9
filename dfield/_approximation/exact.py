"""Shot noise summed over its points: the only error is a cut-off tail."""

from functools import partial

import numpy as np

from dfield._approximation.accuracy import Comparison, Tolerance
from dfield._approximation.cut import Cutter, rounded_reach
from dfield._approximation.differences import difference_error
from dfield._approximation.lattice import Lattice
from dfield._approximation.moments import error_moments
from dfield._approximation.problem import Problem
from dfield._approximation.result import Approximation, Weights
from dfield._approximation.sample import Sample
from dfield._approximation.search import footprint_size
from dfield._approximation.survey import largest
from dfield._model.arrays import Floats
from dfield._model.whole import whole_rule

#: The relative error that a cut-off tail leaves, unless it fades so slowly that this takes
#: `_FARTHEST` times the reach that holds half of the kernel.
_TAIL = 1e-6
_FARTHEST = 2**12
#: The most points under one kernel.
_MAX_SHOTS = 1e8
_PROBES = 8
#: What one point's comparison costs, counted in cells.
_COST = 2**18


def approximate_exactly(problem: Problem) -> Approximation:
    measure, dimensions = problem.measure, len(problem.space)
    side = measure.point_cell(dimensions)
    if side is None:
        raise ValueError(
            f"Exact() sums over the points of a Poisson or compound Poisson measure, and "
            f"measures.{type(measure).__name__} has none that can be listed (a density given as a "
            "function needs its maximum= for that); use Step() or Wavelet()"
        )
    s, farthest = problem.exponents[0], _FARTHEST ** (1 / dimensions)
    probes = Cutter(problem, "center", Tolerance()).probes
    reaches = [
        min(decay.reach(_TAIL**s * decay.total), farthest * decay.reach(decay.total / 2))
        for decay in (probe.decay for probe in probes)
    ]
    reach = rounded_reach(max(reaches, default=1.0))
    lattice = Lattice(problem.kernel, problem.space, np.full(dimensions, side), "center", reach)
    shots = footprint_size(problem, lattice) * lattice.volume * measure.point_intensity()
    if shots > _MAX_SHOTS:
        raise ValueError(
            f"Exact() would sum about {shots:.2g} points of measures.{type(measure).__name__} "
            "under each kernel; use Step(), which counts them by cell"
        )
    alike = problem.stationary and measure.homogeneous
    flats = [0] if alike else {*problem.probes[:_PROBES].tolist(), *(p.flat for p in probes)}
    comparisons = [_compare(problem, lattice, flat) for flat in sorted(flats)]
    accuracies = [one.accuracy(bounded=False) for one in comparisons]
    worst, accuracy = int(np.argmax([one.error for one in accuracies])), largest(accuracies)
    if not (error := accuracy.error):
        accuracy = accuracy._replace(bound=0.0)
    points = problem.size if alike or not error else len(comparisons)
    moments, parts = error_moments(comparisons[worst], error), {"tail": error} if error else {}
    other = None if alike or not error else partial(_compare, problem, lattice)
    difference = difference_error(problem, sorted(flats)[worst], comparisons[worst], other, _COST)
    weights = Weights(problem, lattice)
    return Approximation(weights, accuracy, moments, points, difference, parts=parts)


def _compare(problem: Problem, lattice: Lattice, flat: int) -> Comparison:
    footprint = lattice.place(problem.at([flat]))
    sections = footprint.sections
    rule, tail = whole_rule(sections, problem.exponents[0], lattice.reach, effort=2**10)
    exact = sections.off_poles(0, rule.x)
    kept = np.where(np.arange(len(exact)) < len(exact) - tail, exact, 0.0)
    low, high = sections.cut(lattice.reach)

    def within_cut(x: Floats) -> Floats:
        return sections.off_poles(0, x) * ((x >= low.T) & (x <= high.T)).all(axis=0)

    return Comparison(footprint, Sample(rule, exact, kept, tail), problem.measure, within_cut)
