"""A lattice on which a covariance serves scattered points, which have no step of their own."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads `spatial` on first use, and so not at every start

from dfield._arrays import Floats
from dfield._geometry.domains import Domain
from dfield.kernels._basis import Function

#: The lags at which a covariance is scanned along each axis.
_LAGS = np.exp2(np.arange(-480, 481) / 4)
#: As shares of the covariance's length: points this near are one place, and no nugget is wider.
_SAME_PLACE, _WIDEST = 2.0**-24, 2.0**-5
#: What a covariance loses within this share of the points' least distance is its nugget.
_NUGGET = 2.0**-12
#: Past this share of its reach, a covariance has left any nugget behind.
_BODY = 2.0**-18
#: More points than this are taken to be as near as they may be, which saves looking.
_MAX_SEARCHED = 2**20


class Resolved(NamedTuple):
    """A covariance that the points cannot tell from the given one, and steps that resolve it."""

    function: Function
    step: Floats


def resolved(function: Function, points: Domain, slack: float) -> Resolved:
    """Neither a step nor the nugget's width changes the covariance by more than a share `slack`."""
    d = len(points.names)
    variance = variance_of(function, d)
    lengths = np.array([_length(_along(function, axis, d), slack * variance) for axis in range(d)])
    least = 0.0
    if variance - _at(function, _BODY * lengths) > slack * variance / 4:
        apart = _least_distance(points, lengths)
        function, least = _with_wide_nugget(function, lengths, apart, slack), 8 * _NUGGET * apart
    kept = (variance - _along(function, axis, d) <= slack * variance / d for axis in range(d))
    steps = [_LAGS[max(int(near.argmin()) - 1, 0)] if not near.all() else 1.0 for near in kept]
    return Resolved(function, np.exp2(np.floor(np.log2(np.maximum(steps, least * lengths)))))


def variance_of(function: Function, dimensions: int) -> float:
    if (variance := float(function([np.zeros(1)] * dimensions)[0])) <= 0:
        raise ValueError(f"this is no covariance: its value at lag 0 is {variance:g}")
    return variance


def _along(function: Function, axis: int, dimensions: int) -> Floats:
    return function([_LAGS * (a == axis) for a in range(dimensions)])


def _at(function: Function, lags: Floats) -> float:
    """The largest value at one of these lags along its own axis."""
    return float(function(list(np.diag(lags))).max())


def _length(values: Floats, faded: float) -> float:
    """Where all but the nugget has halved; 1 if there is nothing else."""
    reached = np.flatnonzero(np.abs(values) > faded)
    if not reached.size:
        return 1.0
    if reached[-1] == len(values) - 1:
        raise ValueError(
            "the covariance does not fade along one of the axes; subtract the part that stays"
        )
    height = values[_BODY * _LAGS[reached[-1]] <= _LAGS].max()
    return float(_LAGS[np.flatnonzero(values >= height / 2)[-1]])


def _least_distance(points: Domain, lengths: Floats) -> float:
    """Between distinct places, in these lengths, rounded down to a power of two."""
    if (count := math.prod(points.shape)) > _MAX_SEARCHED:
        return _SAME_PLACE
    x = np.stack(list(points.positions(np.arange(count)).values()), axis=-1) / lengths
    places = np.unique(np.round((x - x[0]) / _SAME_PLACE), axis=0) * _SAME_PLACE
    nearest = scipy.spatial.KDTree(places).query(places, [2], distance_upper_bound=_WIDEST)[0].min()
    return 2.0 ** math.floor(math.log2(min(nearest, _WIDEST)))


def _with_wide_nugget(function: Function, lengths: Floats, apart: float, slack: float) -> Function:
    """The jump at lag 0 becomes a bell that has faded at the distance `apart`."""
    variance, rest = variance_of(function, len(lengths)), _at(function, _NUGGET * apart * lengths)
    steepness = -math.log(slack) / apart**2

    def widened(lags: list[Floats]) -> Floats:
        squared = sum((lag / length) ** 2 for lag, length in zip(lags, lengths, strict=True))
        bell = (variance - rest) * np.exp(-steepness * squared)
        return bell + np.where(squared < (_NUGGET * apart) ** 2, rest, function(lags))

    return widened
