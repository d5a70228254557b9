"""A stationary or a fractional kernel on many levels, at scattered points."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from dfield import _margins as margins
from dfield._arrays import Coordinates, Floats, Integers
from dfield._geometry.cells import Box
from dfield._methods.cell_search import USELESS
from dfield._methods.multiscale.many_levels import ManyLevels
from dfield._methods.multiscale.neighbours import Neighbours, neighbours
from dfield._methods.multiscale.pinned_design import pinned_design
from dfield._methods.multiscale.point_design import PointDesign, moving_design, signed_design
from dfield._methods.multiscale.stated import stated_errors
from dfield._methods.problem import Problem, TooCostly
from dfield._methods.stamps import Stamps, of_rows, of_stencil
from dfield._operators.level_stencils import Stencils
from dfield._operators.pinned import PinnedSums
from dfield._operators.scattered import ScatteredSums, spline_shares
from dfield._weights import Lattice, Row

#: The most cells in one stencil, and in one that a refusal offers, which must be quick to find.
MAX_CELLS, _OFFERED_CELLS = 2**24, 2**21
#: Past this error between neighbours, a quarter of their variogram is lost.
_SMOOTHED = 0.5


def at_points(problem: Problem, family: Floats, rtol: float) -> "AtPoints":
    """With cells of the sizes `family`·2^ℓ, or else a refusal that says what is in reach."""
    signed = problem.stationary and signed_design(problem, family, rtol, MAX_CELLS)
    chosen = signed or _designed(problem, family, rtol)
    cell, space, domain = np.ldexp(family, chosen.finest), problem.space, problem.domain
    if problem.stationary:
        nonnegative = bool(problem.measure.nonnegative and chosen.reading.exact.min() >= 0)
        sums = ScatteredSums(chosen.rows, domain, space, cell, nonnegative)
    else:
        sums = PinnedSums(chosen.rows, domain, space, cell)
    lattice = Lattice(problem.kernel, space, cell, "average", chosen.reach)
    relative = margins.on_levels(problem.exponents[0]) * chosen.reading.relative
    errors = stated_errors(problem, chosen.reading, relative, banded=len(chosen.rows) > 1)
    found = AtPoints(problem, lattice, errors, sums, base=chosen.finest)
    found.require_drawable()
    return replace(found, signed=bool(signed), neighbours=neighbours(problem, cell, chosen.gauge))


def _designed(problem: Problem, family: Floats, rtol: float) -> PointDesign:
    design = moving_design if problem.stationary else pinned_design
    try:
        return design(problem, family, rtol, MAX_CELLS)
    except TooCostly as error:
        message = f"rtol={rtol:g} would cost too much at points: {error}"
    if not problem.measure._splits:
        message += f", as measures.{type(problem.measure).__name__} has no exact split"
    while (rtol := float(f"{2 * rtol:.2g}")) < USELESS:
        with contextlib.suppress(TooCostly):
            design(problem, family, rtol, _OFFERED_CELLS)
            raise ValueError(f"{message}. In reach: rtol={rtol:g}")
    raise ValueError(f"{message}. The kernel is too wide for its narrowest or sharpest part")


@dataclass(frozen=True, eq=False, kw_only=True)
class AtPoints(ManyLevels):
    """The output points lie anywhere, and level 0 is the finest."""

    neighbours: Neighbours | None = None

    @property
    def sums(self) -> ScatteredSums:
        return cast(ScatteredSums, self.operator)

    @property
    def stencils(self) -> Stencils:
        return Stencils(self.sums.rows, (), self.sums.pinned)

    def caution(self) -> str | None:
        if not self.neighbours or self.neighbours.error <= _SMOOTHED:
            return None
        remedy = "lower rtol, or use a Grid"
        if not self.problem.stationary:
            remedy = "subtract an origin that lies among the points, since the field starts from 0"
        return f"{self._between_neighbours()}, so the field is too smooth there; {remedy}"

    def _between_neighbours(self) -> str:
        assert self.neighbours
        return (
            f"differences between neighbouring points, about {self.neighbours.distance:.2g} apart, "
            f"have a relative error of {100 * self.neighbours.error:.0f} %"
        )

    def _node(self, flat: int) -> list[Any]:
        return self.sums.positions(np.array([flat]))[0].tolist()

    def _rows(self, node: Sequence[Any], level: int | None) -> list[Row]:
        assert level is not None
        return self.sums.weights(np.array(node), level)

    @property
    def nodes(self) -> None:
        """Its finest level follows the observations instead."""
        return None

    def stamps_at(self, t: Coordinates, flat: Integers) -> Iterator[Stamps]:
        positions = np.stack([t[name] for name in self.lattice.space], axis=-1) / self.lattice.cell
        for level, stencil in self.sums.rows.items():
            if self.stencils.pinned:
                rows = (self.sums.weights(position, level) for position in positions)
                yield from of_rows(level, ((i, row) for i, own in enumerate(rows) for row in own))
            else:
                yield of_stencil(level, stencil, *spline_shares(np.ldexp(positions, -level)))

    def _hull(self, level: int | None) -> Box:
        assert level is not None
        x = np.ldexp(self.sums.extremes, -level)
        ends = zip(x.min(axis=0), x.max(axis=0), self.sums.rows[level].box, strict=True)
        return tuple(
            range(math.floor(a) + k.start - 2, math.floor(b) + k.stop + 2) for a, b, k in ends
        )

    def _fine_notes(self) -> Iterator[tuple[str, str]]:
        yield (
            "resolution",
            f"the field is smooth within about {self.lattice.cell.min():.3g}, the finest cell; "
            "nearer points may differ too little, and a smaller rtol mends that",
        )
        if self.neighbours:
            yield "neighbours", self._between_neighbours()
