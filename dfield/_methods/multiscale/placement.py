"""Where a grid's points lie among the tree's cells."""

from typing import NamedTuple

import numpy as np

from dfield._arrays import Floats
from dfield._geometry.cells import snapped
from dfield._methods.problem import Problem

#: The most cells of level 0 for one output point.
MAX_REFINEMENT = 64


class Placement(NamedTuple):
    """Output i is the node `first + i·strides`, at `phase` in a `cell` of the level `base`."""

    cell: Floats
    base: int
    phase: Floats
    first: list[int]
    strides: tuple[int, ...]

    @classmethod
    def of(cls, problem: Problem, cell: Floats, base: int) -> "Placement":
        strides = problem.domain.strides(problem.space, cell)
        assert strides is not None
        start = snapped(np.concatenate(list(problem.at([0]).values())) / cell)
        # Rounded, so that every window on one lattice has the very same phase.
        carry, phase = np.divmod(np.round(start % 1 * 2**28) / 2**28, 1)
        return cls(cell, base, phase, [int(j) for j in np.floor(start) + carry], strides)

    @property
    def steps(self) -> tuple[int, ...]:
        return tuple(map(abs, self.strides))
