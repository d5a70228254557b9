"""The fastest operator that gives an approximation's field."""

from dfield._approximation.result import Weights
from dfield._model.boxes import Box
from dfield._model.domain import Grid
from dfield._numerics.dense import WeightedSum
from dfield._numerics.fractional import SummedSteps
from dfield._numerics.interleaved import Interleaved
from dfield._numerics.moving import MovingAverage
from dfield._numerics.operator import Operator
from dfield._numerics.running import RunningSums
from dfield._numerics.sparse import HaarSum
from dfield.kernels._fractional import FractionalMotion
from dfield.kernels._levy import LevySheet


def operator_for(weights: Weights, hull: Box) -> Operator:
    lattice, domain = weights.lattice, weights.problem.domain
    if weights.stencil is not None:
        return MovingAverage(weights.stencil, weights.strides)
    if weights.matrix is not None:
        return HaarSum(weights.matrix, domain.shape)
    if isinstance(lattice.kernel, LevySheet) and len(domain.shape) == len(hull):
        return RunningSums(lattice, domain, hull)
    if isinstance(lattice.kernel, FractionalMotion) and isinstance(domain, Grid):
        (axis,), refinement = domain.axes.values(), weights.problem.refinement(lattice.cell)
        if refinement is not None and SummedSteps.suits(lattice, axis):
            return SummedSteps(lattice, axis, refinement[0], len(hull[0]))
    return Interleaved.of(weights) or WeightedSum(lattice, domain)
