"""What a method makes of a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dfield._approximation.accuracy import Accuracy
from dfield._approximation.lattice import Lattice, Row
from dfield._approximation.matrix import HaarMatrix
from dfield._approximation.moments import Moments
from dfield._approximation.problem import Problem
from dfield._model.domain import Grid


@dataclass(frozen=True, eq=False)
class Weights:
    """f̃_t for every output point: a moving `stencil`, a `matrix`, or else the lattice's own."""

    problem: Problem
    lattice: Lattice
    #: The weights of the first output point.
    stencil: Row | None = None
    matrix: HaarMatrix | None = None

    @property
    def strides(self) -> tuple[int, ...]:
        """The cells from one output point to the next, negative on a descending axis."""
        domain, refinement = self.problem.domain, self.problem.refinement(self.lattice.cell)
        assert isinstance(domain, Grid) and refinement is not None
        axes = domain.axes.values()
        return tuple(r if axis.step > 0 else -r for r, axis in zip(refinement, axes, strict=True))

    def row(self, flat: int) -> Row:
        if self.stencil is not None:
            index = np.array(np.unravel_index(flat, self.problem.domain.shape))
            return Row(self.stencil.first + index * self.strides, self.stencil.weights)
        footprint = self.lattice.place(self.problem.at([flat]))
        return footprint.row() if self.matrix is None else self.matrix.row(flat, footprint.hull())


@dataclass(frozen=True, eq=False)
class Approximation:
    weights: Weights
    accuracy: Accuracy
    moments: Moments
    #: The output points at which the error was measured, or that are known to share it.
    points: int
    #: The largest relative error of a difference, or None at points.
    difference: float | None
    #: Haar terms kept and computed.
    terms: tuple[int, int] | None = None
    #: The norm of each part of the error.
    parts: Mapping[str, float] = field(default_factory=dict)
