"""An approximation whose increments are those of the tree."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dfield._methods.base import Approximation
from dfield._operators.level_noise import LevelNoise
from dfield._operators.noise import Noise
from dfield._random.stream import Stream


@dataclass(frozen=True, eq=False, kw_only=True)
class OnTree(Approximation):
    """Weights on the tree's increments. The lattice is its level number `base`."""

    on_tree = True

    base: int
    #: How many levels below its own finest a measure without a split is drawn, for other terms.
    deeper: int = 0

    @property
    def cell(self) -> dict[str, float]:
        return {name: math.ldexp(size, -self.base) for name, size in super().cell.items()}

    @property
    def levels(self) -> tuple[int, ...]:
        return (self.base,)

    @cached_property
    def periods(self) -> tuple[range | None, ...]:
        """Those of a shared noise start on a whole step, which is an edge on every level."""
        own, problem = super().periods, self.problem
        if not problem.shared:
            return own
        axes = zip(own, problem.stretches, problem.steps, self.lattice.cell, strict=True)
        return tuple(
            cells
            and ends
            and range(k := math.floor(ends[0] / step + 0.25) * round(step / h), k + len(cells))
            for cells, ends, step, h in axes
        )

    @property
    def family(self) -> Hashable:
        exponent = math.frexp(self.lattice.cell[0])[1]
        return "tree", tuple(np.ldexp(self.lattice.cell, -exponent).tolist())

    @property
    def drawn_cell(self) -> dict[str, float]:
        return {name: math.ldexp(size, -self.deeper) for name, size in super().drawn_cell.items()}

    @property
    def source(self) -> Callable[[Stream], Noise]:
        return self._source(0)

    def _source(self, level: int) -> Callable[[Stream], LevelNoise]:
        names, cell = self.lattice.space, tuple(self.lattice.cell.tolist())
        finest = self.levels[0] - self.base - self.deeper
        return partial(LevelNoise, self.problem.measure, names, cell, self.periods, finest, level)
