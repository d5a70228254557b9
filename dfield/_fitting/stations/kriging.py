"""Many small kriging problems at once: each point from a few of its neighbours.

With the neighbours taken among earlier points, the predictions multiply to Vecchia's approximation
of the likelihood. With the nearest of all other points they are a cross-validation.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._compile import compiled, inlined

#: This share of the variance is added to each value, so that smooth kernels can be factorised.
_JITTER = 1e-10
#: In standard deviations: a shorter interval counts as a point, and no bound lies further out.
_NARROW, _FAR = 1e-3, 30.0
_ROOT_2PI = math.sqrt(2 * math.pi)


class Known(NamedTuple):
    """Bounds on each member of each set, equal for an exact value, and its own noise's variance."""

    low: Floats
    high: Floats
    noise: Floats


class Neighbourhoods:
    """Sets of points, as rows of `members`. A set's target comes last, and −1 is an empty place.

    Sets overlap, so the covariance of each pair of points is computed once and then looked up.
    """

    def __init__(self, members: Integers, count: int) -> None:
        self.members, self.targets, self._count = members, members[:, -1], count

    @classmethod
    def earlier(cls, places: Floats, targets: Integers, size: int) -> "Neighbourhoods":
        """The `size` nearest among the points before each of the rising `targets`."""
        members = np.full((len(targets), size + 1), -1)
        members[:, -1] = targets
        start, end = 0, 2 * size
        while start < len(targets):
            # Four fifths of these points are earlier, so twice `size` of them are enough.
            stop = int(np.searchsorted(targets, end))
            found = _nearest(places[:end], targets[start:stop], 2 * size)
            members[start:stop, :-1] = _first(found, found < targets[start:stop, None], size)
            start, end = stop, end + end // 4 + 1
        return cls(members, len(places))

    @classmethod
    def others(cls, places: Floats, targets: Integers, size: int) -> "Neighbourhoods":
        """The `size` nearest points but the target itself, the nearest last."""
        found = _nearest(places, targets, size + 1)
        found = _first(found, found != targets[:, None], size)
        return cls(np.c_[found[:, ::-1], targets], len(places))

    @classmethod
    def apart(cls, places: Floats, targets: Integers) -> "Neighbourhoods":
        """One other point, as near as there is one to a random distance of 0.3 to 3."""
        from scipy.spatial import KDTree  # slow to import

        rng = np.random.default_rng(0)
        moves = rng.standard_normal((len(targets), places.shape[1]))
        moves *= (3 * 0.1 ** rng.random(len(targets)) / np.linalg.norm(moves, axis=1))[:, None]
        found = KDTree(places).query(places[targets] + moves, 2)[1]
        return cls(np.c_[_first(found, found != targets[:, None], 1), targets], len(places))

    @cached_property
    def _pairs(self) -> tuple[Integers, Integers]:
        flat = self.members.ravel()
        order = np.argsort(flat, kind="stable")
        starts = np.searchsorted(flat[order], np.arange(self._count + 1))
        return _number_pairs(self.members, order, starts)

    @property
    def ends(self) -> Integers:
        """The two points of each distinct pair, (pairs, 2)."""
        return self._pairs[1]

    def predict(self, variance: float, covariances: Floats, known: Known) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each target, noise included, in a centred field.

        Neighbours that are only bounded enter one by one, each as the Gaussian value that leaves
        the same mean and variance as its bounds do (Mendell and Elston's approximation).
        """
        diagonal = known.noise + variance * (1 + _JITTER)
        low, high = np.ascontiguousarray(known.low), np.ascontiguousarray(known.high)
        return _predict(self.members, self._pairs[0], covariances, diagonal, low, high)

    def matrices(self, variance: float, covariances: Floats) -> Floats:
        """Each set's covariance matrix, without noise. An empty place is independent."""
        size = self.members.shape[1]
        rows, columns = np.tril_indices(size, -1)
        matrices = np.tile(variance * np.eye(size), (len(self.members), 1, 1))
        entries = np.r_[covariances, 0.0][self._pairs[0]]
        matrices[:, rows, columns] = matrices[:, columns, rows] = entries
        return matrices


def _nearest(places: Floats, targets: Integers, count: int) -> Integers:
    from scipy.spatial import KDTree  # slow to import

    return KDTree(places).query(places[targets], range(1, min(count, len(places)) + 1))[1]


def _first(found: Integers, wanted: np.ndarray, size: int) -> Integers:
    """The first `size` wanted entries of each row, and −1 where there are fewer."""
    order = np.argsort(~wanted, axis=1, kind="stable")[:, :size]
    kept = np.take_along_axis(np.where(wanted, found, -1), order, axis=1)
    return np.pad(kept, ((0, 0), (0, size - kept.shape[1])), constant_values=-1)


@inlined
def _entry(a: int, b: int) -> int:
    """Where the pair of two places of a set lies in its packed lower triangle."""
    return max(a, b) * (max(a, b) - 1) // 2 + min(a, b)


@compiled
def _number_pairs(members: Integers, order: Integers, starts: Integers) -> tuple[Any, Any]:
    """`order[starts[p]:starts[p + 1]]` are the places in `members` that hold the point p."""
    sets, size = members.shape
    numbers = np.full((sets, size * (size - 1) // 2), -1, np.int32)
    ends = np.empty((numbers.size, 2), np.int32)
    latest, count = np.full(len(starts), -1, np.int32), 0
    for point in range(len(starts) - 1):
        first = count
        for place in order[starts[point] : starts[point + 1]]:
            row, a = place // size, place % size
            for b in range(size):
                other = members[row, b]
                if 0 <= other < point:
                    if latest[other] < first:
                        latest[other], ends[count, 0], ends[count, 1] = count, point, other
                        count += 1
                    numbers[row, _entry(a, b)] = latest[other]
    return numbers, ends[:count].copy()


@inlined
def _truncated(low: float, high: float) -> tuple[float, float, float]:
    """A standard normal value between bounds: ln of its chance, its mean and 1 − its variance."""
    sign = 1.0
    if low + high > 0:  # the left tail keeps its digits
        sign, low, high = -1.0, -high, -low
    if high - low < _NARROW:
        middle = (low + high) / 2
        return math.log((high - low) / _ROOT_2PI) - middle * middle / 2, sign * middle, 1.0
    if high < -_FAR:
        return -high * high / 2 - math.log(-high * _ROOT_2PI), sign * high, 1.0
    high = min(high, _FAR)
    chance, density = math.erfc(-high / math.sqrt(2)) / 2, math.exp(-high * high / 2) / _ROOT_2PI
    first, second = -density, high * density
    if low > -_FAR - 5:
        density = math.exp(-low * low / 2) / _ROOT_2PI
        chance -= math.erfc(-low / math.sqrt(2)) / 2
        first, second = first + density, second - low * density
    mean = first / chance
    return math.log(chance), sign * mean, min(max(mean * mean + second / chance, 0.0), 1.0)


@compiled
def between(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """ln of the chance that a standard normal value is between bounds, and the variance lost."""
    logs, lost = np.empty(len(low)), np.empty(len(low))
    for i in range(len(low)):
        logs[i], _, lost[i] = _truncated(low[i], high[i])
    return logs, lost


@compiled
def _predict(
    members: Integers,
    numbers: Integers,
    covariances: Floats,
    diagonal: Floats,
    low: Floats,
    high: Floats,
) -> tuple[Floats, Floats]:
    sets, size = members.shape
    means, deviations = np.empty(sets), np.empty(sets)
    order, mean = np.empty(size, np.int64), np.empty(size)
    matrix, column = np.zeros((size, size + 3)), np.zeros(size + 3)
    for s in range(sets):
        # The places are used up from the last, so exact values, which go first, are put there.
        order[0], count = size - 1, 1
        for exact in (False, True):
            for a in range(size - 1):
                if members[s, a] >= 0 and (low[s, a] == high[s, a]) == exact:
                    order[count] = a
                    count += 1
        for i in range(count):
            mean[i], matrix[i, i] = 0.0, diagonal[s, order[i]]
            for j in range(i):
                matrix[i, j] = covariances[np.uint32(numbers[s, _entry(order[i], order[j])])]
        for k in range(count - 1, 0, -1):
            a = order[k]
            unit = 1 / math.sqrt(max(matrix[k, k], 1e-3 * _JITTER * diagonal[s, a]))
            shift, lost = (low[s, a] - mean[k]) * unit, 1.0
            if low[s, a] != high[s, a]:
                _, shift, lost = _truncated(shift, (high[s, a] - mean[k]) * unit)
            for i in range(k):
                column[i] = matrix[k, i] * unit
                mean[i] += column[i] * shift
            for i in range(np.uint64(k)):
                factor = lost * column[i]
                for j in range(i + np.uint64(1)):
                    matrix[i, j] -= factor * column[j]
        means[s] = mean[0]
        deviations[s] = math.sqrt(max(matrix[0, 0], 1e-3 * _JITTER * diagonal[s, size - 1]))
    return means, deviations
