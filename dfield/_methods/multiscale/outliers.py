"""The output points whose kernels are least like the rest, which an even sample would miss."""

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._methods.problem import Problem
from dfield._model.integrands import Integrands
from dfield._operators.base import batches

#: The points that are looked at, in all and at a time.
_MOST, _AT_ONCE = 2**22, 2**15
#: A kernel is read at these shares of its width from its point.
_DISTANCES = 0.4 * 0.5 ** np.arange(6)


def outliers(problem: Problem) -> tuple[int, ...]:
    """Those whose kernel falls the fastest, has the narrowest support, and is the largest."""
    flats = np.arange(problem.size) if problem.size <= _MOST else problem.even_points(_MOST)
    widths = problem.widths
    scores = np.hstack([_scores(problem, flats[k], widths) for k in batches(len(flats), _AT_ONCE)])
    return tuple(flats[scores.argmax(axis=1)].tolist())


def _scores(problem: Problem, flats: Integers, widths: Floats) -> Floats:
    own = Integrands.at(problem.kernel, problem.space, problem.at(flats))
    centre = np.clip(problem.kernel.anchor(own.t, own.space), own.low, own.high)
    # To both sides in turn, for a kernel that has only one.
    sides = (-1.0) ** np.arange(len(_DISTANCES)) * _DISTANCES / np.sqrt(len(widths))
    x = centre.T[:, None] + np.multiply.outer(widths, sides)[..., None]
    sizes = np.abs(own.off_poles(np.arange(len(flats))[None], x))
    peak = sizes.max(axis=0)
    falls = np.where(peak > 0, -sizes.sum(axis=0) / np.where(peak > 0, peak, 1.0), -np.inf)
    spans = ((own.high - own.low) / widths).min(axis=1)
    return np.array([falls, np.where(spans > 0, -spans, -np.inf), peak])
