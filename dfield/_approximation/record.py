"""What a dataset says of its model, its method and its error."""

from typing import Any

import numpy as np

from dfield._approximation.methods import Method
from dfield._approximation.result import Approximation, Weights
from dfield._model.arrays import Floats
from dfield._model.cells import Cells
from dfield._model.description import describe
from dfield._model.quadrature import spread
from dfield._model.sections import Sections

#: The attributes that state the error. They may change with the window, and not all are always set.
FIGURES = (
    "norm",
    "error",
    "relative_error",
    "difference_error",
    "error_bound",
    "bias",
    "rms_error",
)
_PAIRS = 2**16


def record(approximation: Approximation, method: Method, cells: Cells) -> dict[str, Any]:
    """`cells` is all that the field needs."""
    weights, accuracy, moments = (
        approximation.weights,
        approximation.accuracy,
        approximation.moments,
    )
    problem = weights.problem
    probes = {"kernel": _kernel_probes(weights), "measure": problem.measure.fingerprint(cells)}
    attributes = {
        "model": {
            "kernel": describe(problem.given),
            "measure": describe(problem.measure),
            **problem.domain.description(),
        },
        "method": describe(method),
        "fingerprint": {name: values for name, values in probes.items() if values},
        "norm": problem.exponents[0],
        "error": accuracy.error,
        "relative_error": accuracy.relative,
        "difference_error": approximation.difference,
        "error_bound": accuracy.bound,
        "bias": moments.bias,
        "rms_error": moments.rms,
    }
    return {name: describe(value) for name, value in attributes.items() if value is not None}


def _kernel_probes(weights: Weights) -> list[float]:
    """Numbers that change with a user's function, even where its name and its code do not."""
    problem, lattice = weights.problem, weights.lattice
    if not problem.kernel.custom:
        return []
    flats = np.zeros(1, np.int64) if problem.stationary else problem.spread(_PAIRS // 4)
    t = {name: np.zeros(1) for name in problem.space} if problem.stationary else problem.at(flats)
    sections = Sections.at(problem.kernel, problem.space, t)
    rows = np.arange(_PAIRS) % len(flats)
    low, high = (corner[rows].T for corner in sections.cut(lattice.reach))
    # Strides that differ from those of the points t, so that the pairs fill their joint space.
    unit = spread(_PAIRS, len(low) + 5)[: len(low)]
    values = sections.off_poles(rows, low + (high - low) * unit)
    probes = _projections(values) + _projections((high - low).ravel())
    return (
        probes
        if weights.stencil is None
        else probes + _projections(weights.stencil.weights.ravel())
    )


def _projections(values: Floats) -> list[float]:
    """Sums with no cancellation in them, so that equal values agree to rounding on any machine."""
    shares = np.arange(1, len(values) + 1) * 0.7548776662466927 % 1
    return [float(np.abs(values) @ shares), float((np.abs(values) + values / 2) @ (1 - shares))]
