"""Where to cut a kernel whose support is endless."""

import functools
import math
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dfield._approximation.accuracy import Tolerance, not_integrable
from dfield._approximation.lattice import Lattice
from dfield._approximation.problem import Problem
from dfield._approximation.sample import sample_row
from dfield._model.arrays import Coordinates, Floats
from dfield._model.scans import radii
from dfield._model.sections import Sections
from dfield._model.tails import Decay, decay

#: The cut raises the error by this share at most, if the tail fades quickly.
_RAISE = 0.01
#: A tail is slow if that needs this many times the reach that the tolerance needs.
_SLOW = 8
#: The share of the tolerance's s-th power that a slow tail gets.
_SLOW_SHARE = 0.75
#: With no tolerance, a slow tail is cut at this relative error, or else at this many cells.
_DEFAULT = Tolerance(rtol=0.05)
_DEFAULT_CELLS = 2**18
_FARTHEST = 1e12
_PROBES = 6


def rounded_reach(reach: float) -> float:
    """The next on a fixed ladder, so that rounding on another machine gives the same cut."""
    return 2 ** (math.ceil(32 * math.log2(min(reach, _FARTHEST))) / 32)


class _Probe(NamedTuple):
    flat: int
    t: Coordinates
    decay: Decay
    control: float


@dataclass(frozen=True, eq=False)
class Cutter:
    """Makes lattices whose reach suits their cell."""

    problem: Problem
    node: str
    tolerance: Tolerance
    slack: float = 0.0
    stretch: float = 1.0

    def further(self) -> "Cutter":
        return replace(self, stretch=1.5 * self.stretch)

    def lattice(self, cell: Floats) -> Lattice:
        lattice = Lattice(self.problem.kernel, self.problem.space, cell, self.node, 0.0, self.slack)
        if not self.probes:
            return replace(lattice, reach=1.0)
        reach = max(self._reach(lattice, probe) for probe in self.probes)
        return replace(lattice, reach=rounded_reach(self.stretch * reach))

    @functools.cached_property
    def probes(self) -> list[_Probe]:
        problem, s = self.problem, self.problem.exponents[0]
        probes = []
        for flat in _telling_points(problem):
            t = problem.at([flat])
            if problem.stationary:  # a moving average is cut alike wherever it is evaluated
                t = {name: np.zeros(1) for name in t}
            fading = decay(Sections.at(problem.kernel, problem.space, t), s)
            if math.isinf(fading.total):
                raise ValueError(not_integrable(problem.kernel, problem.measure, s))
            control = float(np.max(problem.measure.norms(problem.inside([flat]))[0][1]))
            if fading.total:
                probes.append(_Probe(flat, t, fading, control))
        return probes

    def _reach(self, lattice: Lattice, probe: _Probe) -> float:
        s, fading = self.problem.exponents[0], probe.decay
        tol, rtol = self.tolerance if self.tolerance.given else _DEFAULT
        allowed = min(rtol**s * fading.total, tol**s / probe.control if probe.control else math.inf)
        # The profile of the tail knows of one norm and one density only.
        simple = self.problem.measure.homogeneous and len(self.problem.exponents) == 1
        slow = fading.reach(allowed * (_SLOW_SHARE if simple else 0.05))
        near = reach_within(lattice, probe.t, _DEFAULT_CELLS, fading.reach(0.02 * fading.total))
        quick = fading.reach(_RAISE * s * self._inner_error(replace(lattice, reach=near), probe))
        if quick < _SLOW * max(slow, fading.reach(fading.total / 2)):
            return quick
        if self.tolerance.given:
            return slow
        affordable = reach_within(lattice, probe.t, _DEFAULT_CELLS, slow)
        return min(slow, max(affordable, fading.reach(fading.total / 4)))

    def _inner_error(self, lattice: Lattice, probe: _Probe) -> float:
        """∫|f − f̃|^s over the lattice's cells."""
        footprint, s = lattice.place(probe.t), self.problem.exponents[0]
        if footprint.counts()[0] > 16 * _DEFAULT_CELLS:
            return 0.0  # its bounded part alone is too large to try
        rule, exact, approximate, tail = sample_row(
            footprint, footprint.row(), s, 2**12, poles=False
        )
        inner = slice(len(exact) - tail)
        return float(rule.weight[inner] @ np.abs(exact - approximate)[inner] ** s)


def _telling_points(problem: Problem) -> list[int]:
    """A few output points with endless support, among them those that reach furthest."""
    flats = problem.probes[: 1 if problem.stationary else None]
    sections = Sections.at(problem.kernel, problem.space, problem.at(flats))
    endless = (np.isinf(sections.low) | np.isinf(sections.high)).any(axis=1)
    flats, sections = flats[endless], sections.take(endless)
    if not (problem.kernel.custom and flats.size):
        return flats[:_PROBES].tolist()
    found = radii(sections, problem.exponents[0], 0.99)
    foreign = [axis for axis, name in enumerate(problem.space) if name not in problem.domain.names]
    adrift = (np.isinf(sections.low) & np.isinf(sections.high) & (found == 0))[:, foreign]
    if adrift.any(axis=1).sum() > min(0.1 * len(flats) + 1, len(flats) - 1):
        warnings.warn(
            "the kernel was found to be 0 at many output points. An endless support is searched "
            "from 0 on an axis that t does not have; if the kernel is far from there, give bounds",
            stacklevel=2,
        )
    furthest = np.argsort(-found, axis=0, kind="stable")[:2].ravel()
    return list(dict.fromkeys([*flats[:_PROBES].tolist(), *flats[furthest].tolist()]))


def reach_within(lattice: Lattice, t: Coordinates, cells: float, wanted: float) -> float:
    """The `wanted` reach, or else about the largest whose footprints at `t` have so many cells."""
    sections = Sections.at(lattice.kernel, lattice.space, t)

    def fits(reach: float) -> bool:
        low, high = sections.cut(reach)
        return bool(((high - low) / lattice.cell + 1).prod(axis=1).max() <= cells)

    wanted = min(wanted, _FARTHEST)
    if fits(wanted):
        return wanted
    low, high = -128.0, 0.0
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(wanted * 2**middle) else (low, middle)
    return wanted * 2**low
