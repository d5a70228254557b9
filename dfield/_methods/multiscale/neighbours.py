"""How near scattered points are to each other, and the error of their differences."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads `spatial` on first use, and so not at every start

from dfield import _margins as margins
from dfield._arrays import Floats
from dfield._methods.multiscale.gauge import Gauge
from dfield._methods.problem import Problem
from dfield._quadrature.rules import low_discrepancy

#: The points among which neighbours are sought, and those whose neighbour is.
_SEARCHED, _ASKED = 2**14, 64
#: Points that are more cells apart than this differ with about the error of their values.
_RESOLVED = 4.0
_PLACES = 3


class Neighbours(NamedTuple):
    """A typical distance to the nearest point, and the relative error of that difference."""

    distance: float
    error: float


def neighbours(problem: Problem, cell: Floats, gauge: Gauge) -> Neighbours | None:
    """None if the finest `cell` resolves most of them."""
    t = problem.at(np.unique(problem.even_points(_SEARCHED)))
    x = np.stack([t[name] for name in problem.space], axis=1) / cell
    asked = x[:: len(x) // _ASKED + 1]
    distances, nearest = scipy.spatial.KDTree(x, balanced_tree=False).query(asked, [2])
    apart = np.flatnonzero((distances > 0) & np.isfinite(distances))
    if not apart.size:
        return None
    middle = apart[np.argsort(distances[apart, 0])[len(apart) // 2]]
    thinned = (len(x) / problem.size) ** (1 / len(cell))
    lag = (x[nearest[middle, 0]] - asked[middle]) * thinned
    if np.linalg.norm(lag) > _RESOLVED:
        return None
    places = 2**10 * low_discrepancy(_PLACES + 1, len(cell)).T[1:]
    error = max(gauge.difference(place.tolist(), lag.tolist()).relative for place in places)
    margin = margins.on_levels(problem.exponents[0])
    return Neighbours(float(np.linalg.norm(lag * cell)), margin * error)
