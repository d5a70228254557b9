"""The step method."""

import math

import numpy as np

from dfield._approximation.accuracy import Tolerance
from dfield._approximation.cut import Cutter
from dfield._approximation.lattice import Lattice
from dfield._approximation.methods import Step, Wavelet
from dfield._approximation.moments import error_moments
from dfield._approximation.problem import Problem
from dfield._approximation.result import Approximation, Weights
from dfield._approximation.search import Search, footprint_size
from dfield._approximation.survey import differences, survey
from dfield._model.sizes import per_axis
from dfield.kernels._levy import LevySheet

#: For `Wavelet()`, and for `Step()` on an axis where the domain has no step.
DEFAULT_TOLERANCE = Tolerance(rtol=0.05)
#: The most cells under one kernel when the cell is given: 1 GiB of weights.
_MAX_STENCIL = 2**27


def tolerance_of(method: Step | Wavelet) -> Tolerance:
    return Tolerance(method.tol or math.inf, method.rtol or math.inf)


def approximate_by_steps(problem: Problem, method: Step) -> Approximation:
    tolerance, found = tolerance_of(method), None
    cell = problem.steps if method.cell is None else per_axis("cell", method.cell, problem.space)
    if tolerance.given or np.isnan(cell).any():
        search = Search(problem, method.node, tolerance if tolerance.given else DEFAULT_TOLERANCE)
        lattice, found = search.run()
    else:
        lattice = Cutter(problem, method.node, tolerance).lattice(cell)
        if not isinstance(problem.kernel, LevySheet):  # running sums need no stencil
            advice = "use larger cells, a coarser grid or a smaller kernel"
            require_room(problem, lattice, _MAX_STENCIL, advice)
    stencil = lattice.place(problem.at([0])).row() if problem.convolves(lattice.cell) else None
    weights = Weights(problem, lattice, stencil)
    found = found or survey(problem, lattice, None if stencil is None else weights.row)
    moments = error_moments(found.comparison, found.accuracy.error)
    parts = {"tail": found.accuracy.tail} if found.accuracy.tail else {}
    difference = differences(problem, lattice, found, None if stencil is None else weights.row)
    return Approximation(weights, found.accuracy, moments, found.points, difference, parts=parts)


def require_room(problem: Problem, lattice: Lattice, limit: float, advice: str) -> None:
    cells = footprint_size(problem, lattice)
    if cells > limit:
        raise ValueError(
            f"the kernel's stencil covers {cells:.3g} cells, or {8 * cells / 2**30:.3g} GiB "
            f"of memory; the limit is {limit:.3g} cells, so {advice}"
        )
