"""The step method."""

from dataclasses import dataclass

import numpy as np

from dfield._arguments import Size, checked_size, choice, per_axis, set_fields
from dfield._methods.accuracy import Tolerance
from dfield._methods.base import Approximation, Method, Remedies, on_lattice
from dfield._methods.cell_search import Search, require_room
from dfield._methods.problem import Problem
from dfield._methods.sharing import after_search
from dfield._methods.tails import TailCut

#: The most cells under one kernel when the cell is given: 1 GiB of weights.
_MAX_STENCIL = 2**27


@dataclass(frozen=True)
class Step(Method):
    """Replace the kernel by a function that is constant on the cells of one lattice.

    With no argument the cell is the grid's step, and a warning says if that is too coarse.

    Parameters
    ----------
    cell : float or mapping, optional
        The size of a cell, or its size by axis name. It cannot be given with a tolerance.
    tol, rtol : float, optional
        Limits on `plan.error` and `plan.relative_error`. The cell is then the coarsest that divides
        the grid's step and meets both. A domain without a step takes rtol = 0.05 by default.
    node : {"center", "corner", "average"}
        A cell's weight is the kernel at its centre, at its lower corner, or its average there.

    Examples
    --------
    >>> model = Model(kernels.Gaussian(2.0), measures.Stable(1.5))
    >>> plan = simulate(model, Grid(x=Axis(0, 1, 100)), method=Step(rtol=0.03)).plan
    >>> plan.cell, plan.relative_error < 0.03
    ({'x': 0.25}, True)
    """

    cell: Size | None = None
    tol: float | None = None
    rtol: float | None = None
    node: str = "center"

    def __post_init__(self) -> None:
        choice("node", self.node, ("center", "corner", "average"))
        tolerance = Tolerance.of(self)
        if self.cell is not None:
            set_fields(self, cell=checked_size("cell", self.cell))
            if tolerance.given:
                raise ValueError("Step takes a cell or a tolerance, not both: each sets the other")

    def approximate(self, problem: Problem) -> Approximation:
        tolerance = Tolerance.of(self)
        cell = problem.steps if self.cell is None else per_axis("cell", self.cell, problem.space)
        if tolerance.given or np.isnan(cell).any():
            search = Search(problem, self.node, tolerance.or_default())
            return after_search(on_lattice(problem, *search.run()))
        lattice = TailCut(problem, self.node, tolerance).lattice(cell)
        if not problem.kernel._cumulative:  # running sums need no stencil
            advice = "use larger cells, a coarser grid or a smaller kernel"
            require_room(problem, lattice, _MAX_STENCIL, advice)
        return on_lattice(problem, lattice)

    def remedies(self, approximation: Approximation) -> Remedies:
        if self.cell is not None:
            return Remedies()
        advice = "give the step method a tolerance such as rtol=0.05, or accept it by giving a cell"
        advice = "use the method Multiscale(), " * approximation.problem.suits_levels + advice
        return (
            super()
            .remedies(approximation)
            ._replace(values=None if Tolerance.of(self).given else advice)
        )
