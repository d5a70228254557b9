"""Where to cut a kernel whose support is endless."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dfield._arrays import Coordinates, Floats
from dfield._methods.accuracy import Tolerance
from dfield._methods.nodes import sample_row
from dfield._methods.problem import Problem, Tail
from dfield._model.integrands import Integrands
from dfield._weights import Lattice

#: The cut raises the error by this share at most, if the tail fades quickly.
_RAISE = 0.01
#: A tail is slow if that needs this many times the reach that the tolerance needs.
_SLOW = 8
#: The share of the tolerance's s-th power that a slow tail gets.
_SLOW_SHARE = 0.75
#: With no tolerance, a slow tail is cut at the default one, or else at this many cells.
_DEFAULT_CELLS = 2**18
_FARTHEST = 1e12


def rounded_reach(reach: float, farthest: float = _FARTHEST) -> float:
    """The next on a fixed ladder, so that rounding on another machine gives the same cut."""
    return 2 ** (math.ceil(32 * math.log2(min(reach, farthest))) / 32)


@dataclass(frozen=True, eq=False)
class TailCut:
    """Makes lattices whose reach suits their cell."""

    problem: Problem
    node: str
    tolerance: Tolerance
    slack: float = 0.0
    stretch: float = 1.0

    def further(self) -> "TailCut":
        return replace(self, stretch=1.5 * self.stretch)

    def lattice(self, cell: Floats) -> Lattice:
        lattice = Lattice(self.problem.kernel, self.problem.space, cell, self.node, 0.0, self.slack)
        if not self.problem.tails:
            return replace(lattice, reach=1.0)
        reach = max(self._reach(lattice, tail) for tail in self.problem.tails)
        return replace(lattice, reach=rounded_reach(self.stretch * reach))

    def _reach(self, lattice: Lattice, tail: Tail) -> float:
        s, fading = self.problem.exponents[0], tail.decay
        tol, rtol = self.tolerance.or_default()
        allowed = min(rtol**s * fading.total, tol**s / tail.control if tail.control else math.inf)
        # The profile of the tail knows of one norm and one density only.
        simple = self.problem.measure.homogeneous and len(self.problem.exponents) == 1
        slow = fading.reach(allowed * (_SLOW_SHARE if simple else 0.05))
        near = reach_within(lattice, tail.t, _DEFAULT_CELLS, fading.reach(0.02 * fading.total))
        quick = fading.reach(_RAISE * s * self._inner_error(replace(lattice, reach=near), tail))
        if quick < _SLOW * max(slow, fading.reach(fading.total / 2)):
            return quick
        if self.tolerance.given:
            return slow
        affordable = reach_within(lattice, tail.t, _DEFAULT_CELLS, slow)
        return min(slow, max(affordable, fading.reach(fading.total / 4)))

    def _inner_error(self, lattice: Lattice, tail: Tail) -> float:
        """∫|f − f̃|^s over the lattice's cells."""
        footprint, s = lattice.footprints(tail.t), self.problem.exponents[0]
        if footprint.counts()[0] > 16 * _DEFAULT_CELLS:
            return 0.0  # its bounded part alone is too large to try
        rule, exact, approximate, outside = sample_row(
            footprint, footprint.row(), s, 2**12, poles=False
        )
        inner = slice(len(exact) - outside)
        return float(rule.weight[inner] @ np.abs(exact - approximate)[inner] ** s)


def reach_within(lattice: Lattice, t: Coordinates, cells: float, wanted: float) -> float:
    """The `wanted` reach, or else about the largest whose footprints at `t` have so many cells."""
    integrands = Integrands.at(lattice.kernel, lattice.space, t)

    def fits(reach: float) -> bool:
        low, high = integrands.cut(reach)
        return bool(((high - low) / lattice.cell + 1).prod(axis=1).max() <= cells)

    wanted = min(wanted, _FARTHEST)
    if fits(wanted):
        return wanted
    low, high = -128.0, 0.0
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(wanted * 2**middle) else (low, middle)
    return wanted * 2**low
