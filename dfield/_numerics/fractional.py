"""Fractional motion on a grid, whose steps are a moving average."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfield._approximation.lattice import Lattice, Row
from dfield._model.axis import Axis
from dfield._model.boxes import Box
from dfield._model.cells import FUZZ
from dfield._numerics.moving import MovingAverage
from dfield._numerics.noise import HeldNoise, Noise
from dfield._numerics.operator import NOISE_AT_ONCE, Operator, batches
from dfield.kernels._fractional import FractionalMotion


@dataclass(frozen=True, eq=False)
class SummedSteps(Operator):
    """The chunk's first value is summed directly, and the rest step by step from there."""

    lattice: Lattice
    axis: Axis
    refinement: int
    cells: int

    technique = "a running sum of steps, which are a moving average"

    @staticmethod
    def suits(lattice: Lattice, axis: Axis) -> bool:
        """The points must be cell edges at or after 0, so that all share one cut and one phase.

        A steep pole is left out too: its steps cancel, and would cost the running sum its digits.
        """
        assert isinstance(lattice.kernel, FractionalMotion)
        if lattice.kernel.hurst - 1 / lattice.kernel.alpha < -0.8:
            return False
        start = axis.origin / lattice.cell[0]
        on_edges = abs(start - round(start)) <= FUZZ
        return lattice.node != "average" and on_edges and start >= 0 and axis.step > 0

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        return super().scratch(shape, realizations) + 160 * self.cells

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        (indices,), r = window, self.refinement
        points = self.axis.positions([indices[0], max(indices[-1] - 1, 0), indices[-1]])
        footprints = self.lattice.place({self.lattice.space[0]: points})
        (cells,) = footprints.hull()
        first, before, last = footprints.weights_on((cells,))
        steps = len(indices) - 1
        # Earlier steps reach past the cut, where increments count as 0.
        padding = r * max(steps - 1, 0)
        moving = MovingAverage(Row(np.array([cells.start - padding]), last - before), (r,))
        for some in batches(len(noise), NOISE_AT_ONCE / len(cells)):
            increments = noise.part(some).read((cells,))
            values = np.empty((len(increments), len(indices)))
            values[:, 0] = [np.dot(line, first) for line in increments]
            if steps:
                padded = HeldNoise(
                    np.pad(increments, [(0, 0), (padding, 0)]), (cells.start - padding,)
                )
                moving.apply(padded, (range(steps),), values[:, 1:])
            out[some] = values.cumsum(axis=1)
