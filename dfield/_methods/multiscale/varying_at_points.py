"""`Varying` at scattered points: each knot's field is computed at the points that share in it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from dfield import _margins as margins
from dfield._arrays import Floats
from dfield._methods.multiscale.at_points import MAX_CELLS, AtPoints
from dfield._methods.multiscale.blended import Index, envelope
from dfield._methods.multiscale.in_parameters import KnotSearch, Table
from dfield._methods.multiscale.point_design import Centred, PointDesign, Trial, moving_design
from dfield._methods.multiscale.probes import Verdict, blended_rows, sampled_errors, worst_values
from dfield._methods.multiscale.targets import Limits, Target
from dfield._methods.problem import Problem
from dfield._methods.worst import Errors
from dfield._operators.level_stencils import Stencils
from dfield._operators.scattered import ScatteredSums
from dfield._operators.scattered_blend import PointKnot, ScatteredBlend
from dfield._weights import Lattice, Row
from dfield.kernels._varying import Warping

#: No grid sets a scale, and a rough kernel has weight on all of them.
_OCTAVES = 40
#: In the time that it takes to plan a knot, one level evaluates a stencil's worth of so many
#: weights. Its own cells are several times as many, since they cover every way a kernel may turn.
_WEIGHTS_PER_KNOT = 2**18
#: With more cells under one kernel, the search for one level is itself slow.
_FEW_CELLS = 2**18


@dataclass(frozen=True, eq=False, kw_only=True)
class BlendedAtPoints(AtPoints):
    """Its `stencils` hold no weights, only the boxes in which those of every knot lie."""

    @property
    def sums(self) -> ScatteredBlend:
        return cast(ScatteredBlend, self.operator)

    def _node(self, flat: int) -> list[int]:
        """Its number, since a parameter may jump within the rounding of a position in cells."""
        return [flat]

    def _rows(self, node: Sequence[int], level: int | None) -> list[Row]:
        assert level is not None
        return self.sums.weights_of(node[0], level)

    def notes(self) -> Iterator[tuple[str, str]]:
        yield "blend", str(self.sums.mixture)
        yield from super().notes()


class PointSearch(KnotSearch[PointDesign]):
    """Each knot has a finest level of its own, among the cells `family`·2^ℓ."""

    def __init__(self, problem: Problem, warping: Warping, rtol: float, family: Floats) -> None:
        super().__init__(problem, warping, Limits(rtol, math.inf))
        self._family = family

    def _designed(self, stationary: Problem, limits: Limits) -> PointDesign:
        return moving_design(stationary, self._family, limits.values, MAX_CELLS)

    def _errors(self, design: PointDesign) -> tuple[float, float]:
        s = self.problem.exponents[0]
        return margins.raised(design.reading.relative, margins.LEVELS, s), 0.0

    def _refusal(self, cause: str) -> str:
        return f"rtol={self.asked.values:g} {cause}. Raise it"

    def _octaves(self, widths: Floats) -> int:
        return _OCTAVES

    def _pays(self, knots: int, known: Sequence[PointDesign]) -> bool:
        """A few points under a smooth kernel are done before the knots would be planned."""
        tops = (max(design.rows.items()) for design in known)
        cells = max(row.weights.size << level * len(self._family) for level, row in tops)
        planning = (knots - len(known)) * _WEIGHTS_PER_KNOT
        return cells > _FEW_CELLS or cells * self.problem.size > planning

    def _trial(self, table: Table[PointDesign], index: Index) -> Trial:
        """One point's blend as a stationary design, so that it is measured as one."""
        problem, d = self.problem, len(self._family)
        t = problem.at([int(np.ravel_multi_index(index, problem.domain.shape))])
        shares = [(share.item(), design) for share, design in table.shares(t)]
        finest = min(design.finest for _, design in shares)
        cell = np.ldexp(self._family, finest)
        target = Target(problem, table.frozen(t), cell, np.full(d, 0.5), (1,) * d)
        profile = Centred(target.at_zero, cell, target.phase, 0.0, math.inf)
        rows = blended_rows(profile, [(share, _counted(one, finest)) for share, one in shares])
        return Trial(target, profile, rows, np.zeros(d))

    def _verdict(self, table: Table[PointDesign], suspects: Sequence[Index]) -> Verdict:
        values = worst_values(
            suspects,
            lambda index: self._trial(table, index).steering(),
            lambda index: self._trial(table, index).stated(),
        )
        banded = all(len(design.rows) > 1 for design in table.knots.values())
        errors = sampled_errors(self.problem, values.values(), None, len(suspects), banded)
        return Verdict(errors, np.divide([errors.accuracy.relative, 0.0], self.asked), [*values])

    def _blended(self, table: Table[PointDesign], errors: Errors) -> BlendedAtPoints:
        problem, designs = self.problem, table.knots.values()
        finest = min(design.finest for design in designs)
        cell, centre = np.ldexp(self._family, finest), (0.5,) * len(self._family)
        stencils = envelope([Stencils(_counted(design, finest), centre) for design in designs])
        knots = {key: self._knot(design, finest) for key, design in table.knots.items()}
        signs = (design.reading.exact.min() >= 0 for design in designs)
        sums = ScatteredBlend(
            Table(table.warping, table.scales, knots),
            stencils.rows,
            problem.domain,
            problem.space,
            cell,
            problem.measure.nonnegative and all(signs),
        )
        lattice = Lattice(problem.kernel, problem.space, cell, "average", self.reach)
        found = BlendedAtPoints(problem, lattice, errors, sums, base=finest)
        found.require_drawable()
        return found

    def _knot(self, design: PointDesign, finest: int) -> PointKnot:
        problem, cell = self.problem, np.ldexp(self._family, design.finest)
        sums = ScatteredSums(design.rows, problem.domain, problem.space, cell, False)
        return PointKnot(sums, design.finest - finest)


def _counted(design: PointDesign, finest: int) -> Mapping[int, Row]:
    """Its stencils, with the family's level `finest` as level 0."""
    return {level + design.finest - finest: row for level, row in design.rows.items()}
