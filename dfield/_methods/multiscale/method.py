"""The multiscale method."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dfield import _margins as margins
from dfield._arguments import Size, checked_size, per_axis, positive, set_fields
from dfield._arrays import Floats
from dfield._geometry.cells import snapped
from dfield._methods.accuracy import Tolerance
from dfield._methods.base import Approximation, Method, Remedies, on_lattice
from dfield._methods.cell_search import MAX_FOOTPRINT, Search
from dfield._methods.multiscale.at_points import at_points
from dfield._methods.multiscale.bands import FADED
from dfield._methods.multiscale.design import design, signed_design
from dfield._methods.multiscale.in_space import in_space
from dfield._methods.multiscale.on_grid import OnGrid
from dfield._methods.multiscale.on_tree import OnTree
from dfield._methods.multiscale.outliers import outliers
from dfield._methods.multiscale.placement import MAX_REFINEMENT, Placement
from dfield._methods.multiscale.targets import Limits, PinnedTarget, Target
from dfield._methods.multiscale.varying_at_points import PointSearch
from dfield._methods.multiscale.varying_on_grid import GridSearch
from dfield._methods.problem import Problem, TooCostly
from dfield._methods.worst import Worst
from dfield._model.decay import on_domain
from dfield._operators.levels import LevelSums
from dfield._weights import Lattice
from dfield.kernels._varying import Warping

#: From this ratio of a kernel's box to a cube on its shortest side, cells take its proportions.
_LOPSIDED = 64
#: A kernel of up to so many cells is cheap in any shape.
_SMALL = 2**17
#: The most cells under a fractional kernel on one level; its cost is that for every point.
_MAX_PINNED = 2**22


@dataclass(frozen=True)
class Multiscale(Method):
    """Use fine cells near each output point and coarse ones far from it.

    The cells form a tree, in which each increment is exactly the sum of those of its halves. So a
    wide or a rough kernel costs about as much as a small smooth one, and a grid that is 2^k times
    finer zooms into the same realisation. That holds for stationary and fractional kernels, on a
    grid and at points. `kernels.Varying` is a blend of stationary kernels, and on a grid so is any
    kernel that changes slowly with t. Any other model gets the one level of the tree that meets the
    tolerances.

    Parameters
    ----------
    rtol : float
        The limit on `plan.relative_error`.
    difference_rtol : float
        On a grid, the limit on `plan.difference_error`. 20 % there is about 4 % of a variogram.
    cell : float or mapping, optional
        The size of a cell of level 0, or its size by axis name; level ℓ has cell·2^ℓ. By default it
        is the grid's step, halved on the narrow axes of a very long or flat kernel, and at points a
        power of two in the kernel's proportions. Fields with one seed and one family of cells see
        the same noise.

    Examples
    --------
    >>> model = Model(kernels.Exponential(5000.0), measures.Stable(1.5))
    >>> plan = simulate(model, Grid(y=Axis(0, 1, 100), x=Axis(0, 1, 100)), method=Multiscale()).plan
    >>> plan.relative_error <= 0.05, plan.difference_error <= 0.2, len(plan.levels) > 1
    (True, True, True)
    """

    one_lattice = False

    rtol: float = 0.05
    difference_rtol: float = 0.2
    cell: Size | None = None

    def __post_init__(self) -> None:
        set_fields(self, **{n: positive(n, getattr(self, n)) for n in ("rtol", "difference_rtol")})
        if self.cell is not None:
            set_fields(self, cell=checked_size("cell", self.cell))

    def approximate(self, problem: Problem) -> Approximation:
        if problem.shared and self.cell is None:
            common = dict(zip(problem.space, problem.common_cell.tolist(), strict=True))
            return replace(self, cell=common).approximate(problem)
        family = problem.steps if self.cell is None else per_axis("cell", self.cell, problem.space)
        if not problem.domain.axes:
            return self._at_points(problem, family)
        if self.cell is None and problem.suits_levels and problem.stationary:
            family = _in_proportion(problem)
        limits, fixed = Limits(self.rtol, self.difference_rtol), self.cell is not None
        nodes = (problem.suits_levels or problem.blends) and _nodes(problem, family, fixed=fixed)
        if not nodes:
            return self._on_one_level(problem, family)
        placement = Placement.of(problem, *nodes)
        if problem.blends:
            return _blended(problem, placement, limits) or self._on_one_level(problem, family)
        (cell, base, phase, first, strides), steps = placement, placement.steps
        target = Target(problem, problem.kernel, cell, phase, steps)
        if pinned := problem.kernel._pinned(problem.space):
            target = PinnedTarget(problem, pinned[0], cell, phase, steps, pinned[1])
        may_wrap = problem.domain.periods and problem.kernel is problem.given
        if may_wrap and not problem.fits_periods(FADED * target.reach(limits)):
            raise TooCostly("the kernel is wider than a periodic axis, so it must be wrapped")
        signed = target.signed()
        chosen = signed and signed_design(signed, limits)
        if signed and signed.sign and signed.sign.vital and not chosen:
            with contextlib.suppress(ValueError):
                return self._on_one_level(problem, family)
        kept, chosen = bool(chosen), chosen or design(target, limits)
        nonnegative = problem.measure.nonnegative and chosen.nonnegative
        sums = LevelSums(chosen.stencils, first, strides, nonnegative)
        lattice = Lattice(problem.kernel, problem.space, cell, "average", chosen.reach)
        found = OnGrid(problem, lattice, chosen.errors, sums, base=base)
        found.require_drawable()
        return replace(found, signed=kept)

    def remedies(self, approximation: Approximation) -> Remedies:
        return Remedies()

    def _at_points(self, problem: Problem, family: Floats) -> Approximation:
        if problem.suits_levels:
            return at_points(problem, _shaped(problem) if self.cell is None else family, self.rtol)
        measure = problem.measure
        # The knots of a blend span only the parameters that the output points have.
        blends = measure.homogeneous and measure._splits and problem.sites is None
        if blends and (warping := _warping(problem)):
            family = _shaped_for_all(problem, warping) if self.cell is None else family
            if found := PointSearch(problem, warping, self.rtol, family).run():
                return found
        return self._on_one_level(problem, family)

    def _on_one_level(self, problem: Problem, family: Floats) -> Approximation:
        """The search for a cell knows the error of values, so that is tightened until both fit."""
        rtol, seen = self.rtol, None
        if problem.kernel._custom and not problem.stationary:
            problem = replace(problem, suspects=outliers(problem))
        while True:
            try:
                found = on_lattice(problem, *self._search(problem, family, rtol))
            except TooCostly as error:
                raise ValueError(self._refusal(problem, error, seen)) from None
            seen = found.errors.difference
            if seen is None or seen <= self.difference_rtol:
                break
            rtol = found.errors.accuracy.relative * min(max(self.difference_rtol / seen, 0.25), 0.9)
        ratio = found.lattice.cell[0] / family[0]
        base = round(math.log2(ratio)) if math.isfinite(ratio) else 0
        return OnTree(problem, found.lattice, found.errors, found.operator, found.rows, base=base)

    def _refusal(self, problem: Problem, error: TooCostly, seen: float | None) -> str:
        message = str(error)
        if seen is not None:
            message = (
                f"difference_rtol={self.difference_rtol:g} would cost too much on this model. "
                f"In reach: difference_rtol={margins.OFFERED_TOLERANCE * seen:.2g}"
            )
        if problem.suits_levels and not problem.stationary:
            message += (
                ". Or shift the grid so that its points are whole multiples of its steps: "
                "a fractional kernel gets many levels only there"
            )
        return message

    def _search(self, problem: Problem, family: Floats, rtol: float) -> tuple[Lattice, Worst]:
        """Within the family of cells if that is affordable, and else with any cell."""
        pinned = problem.kernel._pinned(problem.space)
        limit = _MAX_PINNED if pinned else MAX_FOOTPRINT
        search = partial(Search, problem, "center", Tolerance(rtol=rtol), limit=limit)
        try:
            return search(family=family).run()
        except TooCostly:
            if self.cell is not None or pinned:
                raise
        return search().run()


def _blended(problem: Problem, placement: Placement, limits: Limits) -> Approximation | None:
    """A blend of stationary kernels, unless it would be dearer than one level."""
    if warping := _warping(problem):
        return GridSearch(problem, warping, limits, placement).run()
    with contextlib.suppress(TooCostly):
        return in_space(problem, placement, limits)
    return None


def _warping(problem: Problem) -> Warping | None:
    kernel: Any = problem.kernel
    if not (warping := kernel._warping(problem.space)):
        return None
    zero = dict.fromkeys(problem.space, np.zeros(1))
    return warping._replace(kernel=on_domain(warping.kernel, problem.domain, zero))


def _shaped(problem: Problem) -> Floats:
    """Without a grid, powers of two in about the kernel's proportions."""
    if problem.kernel._pinned(problem.space) or len(problem.space) == 1:
        return np.ones(len(problem.space))
    widths = problem.widths
    return np.exp2(np.floor(np.log2(widths / widths.min())))


def _shaped_for_all(problem: Problem, warping: Warping) -> Floats:
    """One family for every knot. It decides the realisation, so the points have no say in it."""
    angular = [one.meaning.angular for one in warping.varying]
    family = _shaped(replace(problem, kernel=warping.given([0.0 if a else 1.0 for a in angular])))
    if warping.plane and any(angular):
        family[[*warping.plane]] = family[[*warping.plane]].min()
    return family


def _in_proportion(problem: Problem) -> Floats:
    """The grid's steps, halved on the axes on which a very long or flat kernel is narrow.

    Levels halve all axes at once, so a band is as many times longer than wide as the kernel is.
    """
    widths = problem.widths / problem.steps
    lopsided = widths.prod() > _SMALL and (widths / widths.min()).prod() >= _LOPSIDED
    if not lopsided or problem.domain.periods:
        return problem.steps
    halvings = np.zeros(len(widths), int)
    while 2 ** halvings.sum() < MAX_REFINEMENT:
        cells = np.ldexp(widths, halvings)
        if (cells / cells.min()).prod() < _LOPSIDED / 2:
            break
        halvings[cells.argmin()] += 1
    return np.ldexp(problem.steps, -halvings)


def _nodes(problem: Problem, family: Floats, *, fixed: bool) -> tuple[Floats, int] | None:
    """The coarsest cell that puts every output point on a node, and its level, if there is one."""
    coarsest = math.floor(math.log2((problem.steps / family).min()) + 1e-6)
    cells = [(np.ldexp(family, level), level) for level in range(coarsest, coarsest - 7, -1)]
    if not fixed:
        cells += [(family / parts, 0) for parts in range(3, 21)]
    start = np.concatenate(list(problem.at([0]).values()))
    pinned = problem.kernel._pinned(problem.space)
    for cell, level in cells:
        strides = problem.domain.strides(problem.space, cell)
        if strides is None or abs(math.prod(strides)) > MAX_REFINEMENT:
            continue
        if not (pinned and (snapped(start / cell) % 1).any()):  # 0 must be a node too
            return cell, level
    return None
