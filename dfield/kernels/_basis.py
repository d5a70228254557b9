"""The basis of the lattice in which an anisotropic function is nearly aligned with the axes."""

import itertools
from collections.abc import Callable

import numpy as np

from dfield._arrays import Floats

Function = Callable[[list[Floats]], Floats]

_MOST_SWEEPS = 20
#: Larger entries would cost a lag's digits.
_LARGEST_ENTRY = 2**10


def crossing(function: Function, direction: Floats, height: float, scan: Floats) -> float:
    """The last t within the rising `scan` at which |function(t·direction)| reaches `height`."""
    for _ in range(4):
        above = np.flatnonzero(np.abs(function([scan * part for part in direction])) >= height)
        if not above.size or above[-1] == len(scan) - 1:
            return float(scan[-1 if above.size else 0])
        scan = np.linspace(scan[above[-1]], scan[above[-1] + 1], 128)
    return float(scan[0])


def half_height(function: Function, dimensions: int, scan: Floats) -> float:
    """Half of what the function reaches along every axis."""
    return min(function([scan * part for part in unit]).max() for unit in np.eye(dimensions)) / 2


def reduced_basis(function: Function, dimensions: int, scan: Floats) -> Floats:
    """Whole columns that span the lattice, and are nearly orthogonal as the function sees them.

    It is Gauss's reduction, in the norm whose unit ball is where the function has half its height.
    """
    height, basis = half_height(function, dimensions, scan), np.eye(dimensions)

    def square(vector: Floats) -> float:
        return crossing(function, vector, height, scan) ** -2

    for _ in range(_MOST_SWEEPS):
        before = basis.copy()
        for i, j in itertools.permutations(range(dimensions), 2):
            one, other = basis[:, i], basis[:, j]
            times = np.round((square(one + other) - square(one - other)) / (4 * square(other)))
            shorter = one - times * other
            small = times and np.abs(shorter).max() <= _LARGEST_ENTRY
            if small and square(shorter) < 0.9 * square(one):
                basis[:, i] = shorter
        if np.array_equal(basis, before):
            break
    return basis


def widths(function: Function, basis: Floats, scan: Floats) -> Floats:
    """The multiple of each column at which the function has half its height."""
    height = half_height(function, len(basis), scan)
    return np.array([crossing(function, column, height, scan) for column in basis.T])
