"""A stationary kernel on a grid whose step is a simple fraction of cells."""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfield._approximation.result import Weights
from dfield._model.boxes import Box, size_of
from dfield._model.domain import Grid
from dfield._numerics.convolution import CACHE_BYTES
from dfield._numerics.moving import MovingAverage
from dfield._numerics.noise import Noise
from dfield._numerics.operator import Operator

_MAX_PERIOD, _MAX_STENCILS, _MAX_WEIGHTS = 16, 256, 2**24
#: With fewer points to each stencil, computing every point's own weights is as quick.
_MIN_POINTS = 64


@dataclass(frozen=True, eq=False)
class Interleaved(Operator):
    """If q steps make a whole number of cells, every q-th point shares a stencil."""

    periods: tuple[int, ...]
    #: The moving average over the points that start at each offset.
    parts: dict[tuple[int, ...], MovingAverage]

    technique = "interleaved moving averages"

    @classmethod
    def of(cls, weights: Weights) -> "Interleaved | None":
        problem, grid = weights.problem, weights.problem.domain
        if not (problem.stationary and isinstance(grid, Grid)):
            return None
        ratios = problem.steps / weights.lattice.cell
        fractions = [Fraction(ratio).limit_denominator(_MAX_PERIOD) for ratio in ratios]
        periods = tuple(fraction.denominator for fraction in fractions)
        count = math.prod(periods)
        cells = size_of(weights.lattice.place(problem.at([0])).hull())
        strides = problem.refinement(weights.lattice.cell / periods)
        if strides is None or count > min(
            _MAX_STENCILS, problem.size / _MIN_POINTS, _MAX_WEIGHTS / cells
        ):
            return None
        signed = tuple(
            int(math.copysign(r, a.step)) for r, a in zip(strides, grid.axes.values(), strict=True)
        )
        offsets = itertools.product(*map(range, map(min, periods, grid.shape)))
        rows = {at: weights.row(int(np.ravel_multi_index(at, grid.shape))) for at in offsets}
        return cls(periods, {at: MovingAverage(row, signed) for at, row in rows.items()})

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        for offset, moving in self.parts.items():
            axes = list(zip(window, offset, self.periods, strict=True))
            where = [slice((a - k.start) % q, None, q) for k, a, q in axes]
            own = tuple(range(-((a - k.start) // q), -((a - k.stop) // q)) for k, a, q in axes)
            if size_of(own):
                moving.apply(noise, own, out[:, *where])

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        own = tuple(-(-n // q) for n, q in zip(shape, self.periods, strict=True))
        each = next(iter(self.parts.values())).scratch(own, realizations)
        return each + min((len(self.parts) - 1) * each, CACHE_BYTES)
