"""`Varying` on a grid: each knot is a convolution, on the patches where it has a share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dfield._arrays import Floats
from dfield._geometry.cells import Box, tiles
from dfield._methods.multiscale.blended import Blended, Index, Knot, Knots, envelope
from dfield._methods.multiscale.design import Design, cheapest
from dfield._methods.multiscale.in_parameters import KnotSearch, Table
from dfield._methods.multiscale.placement import Placement
from dfield._methods.multiscale.probes import Probes, Verdict
from dfield._methods.multiscale.targets import Limits, RoughTarget
from dfield._methods.problem import Problem
from dfield._methods.worst import Errors
from dfield._operators.blend import Term
from dfield._operators.levels import LevelSums
from dfield.kernels._varying import Warped, Warping

#: By dimension, the side of the patches on which a knot's field is computed if any point needs it.
_PATCH = {1: 2**14, 2: 256, 3: 48, 4: 16}
#: A knot's part of a patch is a whole number of these fractions of each side.
_PARTS = 4


@dataclass(frozen=True, eq=False)
class InParameters(Knots):
    table: Table[Knot]

    def terms(self, window: Box) -> Iterator[Term]:
        for patch in tiles(window, [_PATCH[len(window)]] * len(window)):
            for given, knot in self.table.shares(self.domain.positions_in(patch)):
                share = np.array(given, ndmin=len(patch), copy=None)
                box, cut = _used_part(patch, share)
                yield Term(knot.sums, box, share[cut])

    def shares(self, index: Index) -> list[tuple[float, Knot]]:
        return [(share.item(), knot) for share, knot in self.table.shares(self.at(index))]

    def frozen(self, index: Index) -> Warped:
        return self.table.frozen(self.at(index))

    def __str__(self) -> str:
        return str(self.table)


def _used_part(patch: Box, share: Floats) -> tuple[Box, tuple[slice, ...]]:
    """The box in which a share is not 0, and its place. Few shapes arise, so spectra are reused."""
    used, unit, cut = share != 0, _PATCH[len(patch)] // _PARTS, []
    for axis, size in enumerate(share.shape):
        found = np.flatnonzero(used.any(axis=tuple(a for a in range(share.ndim) if a != axis)))
        length = -((found[0] - found[-1] - 1) // unit) * unit
        start = max(min(found[0], size - length), 0)
        cut.append(slice(start, start + length) if size > 1 else slice(None))
    return tuple(k[part] for k, part in zip(patch, cut, strict=True)), tuple(cut)


class GridSearch(KnotSearch[Design]):
    def __init__(
        self, problem: Problem, warping: Warping, asked: Limits, placement: Placement
    ) -> None:
        super().__init__(problem, warping, asked)
        self._placement = placement

    def _designed(self, stationary: Problem, limits: Limits) -> Design:
        where = self._placement
        target = RoughTarget(stationary, stationary.kernel, where.cell, where.phase, where.steps)
        return cheapest(target, limits, [])

    def _errors(self, design: Design) -> tuple[float, float]:
        return design.errors.accuracy.relative, design.errors.difference or 0.0

    def _refusal(self, cause: str) -> str:
        return (
            f"rtol={self.asked.values:g}, difference_rtol={self.asked.differences:g} {cause}. "
            "Raise the tolerances, or use steps in the kernel's proportions"
        )

    def _octaves(self, widths: Floats) -> int:
        return int(np.clip(np.log2((widths / self._placement.cell).max()) + 3, 4, 40))

    def _knots(self, table: Table[Design]) -> InParameters:
        *_, first, strides = self._placement
        knots = {
            key: Knot(LevelSums(one.stencils, first, strides, False), one.rows, one.inner)
            for key, one in table.knots.items()
        }
        return InParameters(
            self.problem.domain, self._placement, Table(table.warping, table.scales, knots)
        )

    def _verdict(self, table: Table[Design], suspects: Sequence[Index]) -> Verdict:
        return Probes(self.problem, self._knots(table)).verdict(suspects, self.asked)

    def _blended(self, table: Table[Design], errors: Errors) -> Blended:
        problem, designs = self.problem, table.knots.values()
        stencils = envelope([design.stencils for design in designs])
        nonnegative = problem.measure.nonnegative and all(one.nonnegative for one in designs)
        return Blended.of(problem, self._knots(table), stencils, errors, self.reach, nonnegative)
