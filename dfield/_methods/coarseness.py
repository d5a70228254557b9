"""A kernel that matches a covariance on one lattice, on points that lie closer together."""

import math

import numpy as np
import scipy  # which loads `spatial` on first use, and so not at every start

from dfield._arrays import Floats
from dfield._methods.problem import Problem
from dfield._model.model import Model
from dfield.measures._gaussian import Gaussian

_SEARCHED = 2**16
#: In the lattice's steps, lags below this are too short for it.
_CLOSE = 0.9
#: The share of the variance that may lie within one step.
_SLIGHT = 0.01


def too_coarse(problem: Problem) -> str | None:
    """A warning, if the covariance changes within a step that the output points resolve."""
    step = problem.given._least_lag(problem.space)
    if step is None or not (close := _close_along(problem, step)).any():
        return None
    theory = Model(problem.given, Gaussian()).theory(problem.space)
    lags = [{name: size} for name, size, c in zip(problem.space, step, close, strict=True) if c]
    if (share := max(map(theory.variogram, lags)) / theory.variance()) <= _SLIGHT:
        return None
    steps = ", ".join(f"{name} {size:g}" for name, size in zip(problem.space, step, strict=True))
    return (
        f"the kernel was made for the steps {steps}, and these points lie closer together. "
        f"{share:.0%} of the variance lies within one step, where the variogram is only "
        "interpolated; give this domain to from_covariance or from_spectrum"
    )


def _close_along(problem: Problem, step: Floats) -> np.ndarray:
    """By axis, whether points may differ by less than a step."""
    if problem.domain.axes:
        return (np.abs(problem.steps) < _CLOSE * step) & (np.array(problem.domain.shape) > 1)
    t = problem.at(problem.even_points(_SEARCHED))
    x = np.unique(np.stack([t[name] for name in problem.space], axis=1) / step, axis=0)
    nearest = scipy.spatial.KDTree(x).query(x, [2], p=math.inf, distance_upper_bound=_CLOSE)[0]
    return np.full(len(step), np.isfinite(nearest).any())
