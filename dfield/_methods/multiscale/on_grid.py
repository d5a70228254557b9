"""A stationary or a fractional kernel on many levels, on a grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._geometry.cells import Box, hull_of
from dfield._methods.multiscale.many_levels import ManyLevels
from dfield._methods.multiscale.node_shares import node_stamps
from dfield._methods.stamps import Nodes, Stamps
from dfield._model.noises import is_gaussian
from dfield._operators.level_stencils import NEIGHBOURS, Stencils, cells_per_point
from dfield._operators.levels import LevelSums
from dfield._weights import Row


@dataclass(frozen=True, eq=False, kw_only=True)
class OnGrid(ManyLevels):
    """The output points are nodes of level 0."""

    anywhere = False

    @property
    def sums(self) -> LevelSums:
        return cast(LevelSums, self.operator)

    @property
    def stencils(self) -> Stencils:
        return self.sums.stencils

    def _hull(self, level: int | None) -> Box:
        row = self.stencils.remainder if level is None else self.stencils.rows[level]
        assert row is not None
        nodes = self.sums.nodes(tuple(map(range, self.problem.domain.shape)))[0]
        if level is not None and level > 0:
            ends = ((k[0] >> level, k[-1] >> level) for k in nodes)
            nodes = tuple(range(a + NEIGHBOURS.start, b + NEIGHBOURS.stop) for a, b in ends)
        box = tuple(self.sums.cells(nodes, row, level or 0, sparse=False))
        return hull_of([box, row.box]) if self.stencils.pinned else box

    def _node(self, flat: int) -> list[int]:
        return self.sums.node(list(map(int, np.unravel_index(flat, self.problem.domain.shape))))

    def _rows(self, node: Sequence[int], level: int | None) -> list[Row]:
        return self.stencils.weights(node, level)

    @property
    def nodes(self) -> Nodes:
        return Nodes(np.concatenate(list(self.problem.at([0]).values())), self.lattice.cell)

    def stamps_of(self, nodes: Integers, shares: Floats) -> Iterator[Stamps]:
        return node_stamps(self.stencils, nodes + self.sums.first, shares)

    def _fine_notes(self) -> Iterator[tuple[str, str]]:
        if self.levels[0] < self.base:
            count = cells_per_point(self.stencils.rows, self.sums.strides)
            text = f"{count:,.0f} increments for each point"
            jumps = not is_gaussian(self.problem.measure)
            if jumps and self.problem.stationary and self._has_pole():
                text += (
                    ". With jumps, the kernel's pole makes the field unbounded and costly; "
                    "kernels.from_covariance defines the model on the grid instead"
                )
            yield "fine cells", text

    def _has_pole(self) -> bool:
        at_zero = self.problem.at_origin()
        return bool(np.isinf(at_zero.values(0, list(at_zero.t.values()), poles=True)).any())
