"""The coarsest cell that meets a tolerance, or a refusal that says what is in reach."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dfield import _margins as margins
from dfield._arrays import Floats
from dfield._methods.accuracy import Accuracy, Tolerance
from dfield._methods.problem import Problem, TooCostly, footprint_size
from dfield._methods.tails import TailCut, reach_within
from dfield._methods.worst import Worst, estimate, worst_error
from dfield._weights import Lattice

#: The most cells under one kernel that a tolerance may ask for.
MAX_FOOTPRINT = 2**25
#: The most increments or kernel values that refining may cost: hours on one core.
_MAX_WORK = 2**40
#: Footprints up to this size are measured in a blink, so the search extrapolates from there.
_CHEAP = 2**19
#: With fewer divisions of the step, the error is too erratic to bisect, so each number is tried.
_ERRATIC = 32
#: A relative error above this is not worth offering.
USELESS = 0.8
_TAIL_AT_MOST, _MAX_STRETCH = 0.95, 1000


class _CutTooNear(Exception):
    """The search has to start again, with the tail cut further out."""


@dataclass
class Search:
    """With n divisions, the step is cut into n cells on the axis that needs it most."""

    problem: Problem
    node: str
    tolerance: Tolerance
    #: The share of the tolerance that the cells may use.
    share: float = 1.0
    #: The most cells under one kernel.
    limit: float = MAX_FOOTPRINT
    slack: float = 0.0
    #: Keeps the cell to these sizes times a power of two; NaN leaves an axis's size open.
    family: Floats | None = None
    _seen: dict[int, Accuracy] = field(default_factory=dict)
    _suspects: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._target = self.tolerance.scaled(self.share)
        self._cut = TailCut(self.problem, self.node, self._target, self.slack)
        widths, steps = self.problem.widths, self.problem.steps
        if self.family is None and self.problem.shared:
            self.family = self.problem.common_cell
        self._base = np.where(np.isnan(steps), 2 ** np.ceil(np.log2(widths)), steps)
        if self.family is not None:
            family = np.where(np.isnan(self.family), self._base, self.family)
            self._base = family * 2 ** np.floor(np.log2((self._base / family).min()) + 1e-6)
        coarseness = self._base / widths
        self._pace = coarseness / coarseness.max() if self.family is None else np.ones(len(widths))

    def run(self) -> tuple[Lattice, Worst]:
        while True:
            try:
                return self._climb()
            except _CutTooNear:
                self._cut = self._cut.further()
                self._seen.clear()

    def _check_cut(self, accuracy: Accuracy) -> Accuracy:
        """No cell mends a tail that a density, or a point that was not tried, makes too heavy."""
        used = self._target.share_of(accuracy.tail, accuracy.relative_tail)
        if used > _TAIL_AT_MOST and self._cut.stretch < _MAX_STRETCH:
            raise _CutTooNear
        return accuracy

    def _climb(self) -> tuple[Lattice, Worst]:
        divisions = self._first_passing()
        while True:
            lattice = self._affordable(divisions)
            found = worst_error(self.problem, lattice)
            used = self._target.used(found.accuracy)
            if used <= 1:
                return lattice, found
            self._suspects.append(found.worst)
            self._check_cut(found.accuracy)
            self._seen = {n: one for n, one in self._seen.items() if n < divisions / 2}
            self._seen[divisions] = found.accuracy
            divisions = max(divisions + 1, math.floor(divisions * min(used, 4)))

    def _cell(self, divisions: int) -> Floats:
        if self.family is not None:
            return self._base / 2 ** (divisions - 1).bit_length()
        return self._base / np.ceil(divisions * self._pace * (1 - 1e-6))

    def _used(self, divisions: int) -> float:
        if self.family is not None:
            divisions = 2 ** (divisions - 1).bit_length()
        if divisions not in self._seen:
            lattice = self._affordable(divisions)
            self._seen[divisions] = self._check_cut(estimate(self.problem, lattice, self._suspects))
        return self._target.used(self._seen[divisions]) / margins.ESTIMATE

    def _first_passing(self) -> int:
        failing, divisions = 0, 1
        while self._used(divisions) > 1:
            failing, divisions = divisions, self._next(divisions)
        while divisions - failing > max(1, divisions // 200):
            # The error is near a power of the divisions, so its logarithms are interpolated.
            above, below = math.log(self._used(failing)), math.log(self._used(divisions) or 1e-9)
            part = min(max(above / (above - below), 0.1), 0.9) if above < math.inf else 0.5
            middle = min(
                max(round(failing * (divisions / failing) ** part), failing + 1), divisions - 1
            )
            failing, divisions = (
                (middle, divisions) if self._used(middle) > 1 else (failing, middle)
            )
        smooth = self.problem.kernel.holder_constants(self.problem.space) is not None
        for lower in range(1, min(divisions, 8 if smooth else _ERRATIC)):
            if not self.problem.convolves(self._cell(lower)):
                break  # the worst of many points is not erratic
            if self._cells(self._affordable(lower)) <= _CHEAP / 8 and self._used(lower) <= 1:
                return lower
        return divisions

    def _next(self, divisions: int) -> int:
        """Extrapolate, but measure a large cheap lattice before trusting a far extrapolation."""
        used = self._used(divisions)
        earlier = max((n for n in self._seen if n <= divisions / 2), default=None)
        rate = 1.0
        if earlier is not None and math.isfinite(used):
            rate = min(max(math.log(self._used(earlier) / used, divisions / earlier), 0.05), 1.0)
        wanted = max(
            divisions + 1,
            divisions * min(used, 1e6 if rate < 0.3 else 1e30) ** (1 / rate) * margins.OVERSHOOT,
        )
        lattice = self._affordable(divisions)
        cells, root = self._cells(lattice), 1 / len(self._pace)
        room = min(_CHEAP / cells, 1 / self._load(lattice, 1.0)) ** root
        if room >= 2 or wanted <= divisions * room:
            return max(divisions + 1, math.ceil(min(wanted, divisions * min(room, 16))))
        growth = float((np.ceil(wanted * self._pace) / np.ceil(divisions * self._pace)).prod())
        if self._load(lattice, growth) > 1:
            raise TooCostly(self._refusal(lattice, growth))
        return math.ceil(wanted)

    def _affordable(self, divisions: int) -> Lattice:
        lattice = self._cut.lattice(self._cell(divisions))
        if self._load(lattice, 1.0) <= 1:
            return lattice
        if not self._seen:  # even the grid's own step is too much, so see what a nearer cut gives
            t = self.problem.at(self.problem.test_points[:64])
            reach = reach_within(lattice, t, min(_CHEAP, self.limit / 4), lattice.reach)
            shorter = replace(lattice, reach=reach)
            if self._load(shorter, 1.0) <= 1:
                accuracy = estimate(self.problem, shorter, [])
                slack = 1.5 ** (1 / self.problem.exponents[0])
                self._seen[divisions] = Accuracy(
                    slack * accuracy.error, slack * accuracy.relative, None, 0, 0
                )
        raise TooCostly(self._refusal(lattice, 1.0))

    def _cells(self, lattice: Lattice) -> float:
        """What measuring the error at one point costs."""
        return 1.0 if lattice.kernel._cumulative else footprint_size(self.problem, lattice)

    def _work(self, lattice: Lattice) -> float:
        """The increments drawn, or the kernel values computed if those are more."""
        problem, cells = self.problem, footprint_size(self.problem, lattice)
        if lattice.kernel._cumulative:
            return cells * problem.realizations
        if problem.convolves(lattice.cell):
            per_point = min(float((self._base / lattice.cell).prod()), cells)
            return per_point * problem.size * problem.realizations
        return cells * problem.size

    def _load(self, lattice: Lattice, growth: float) -> float:
        """The cost over its limit, if the lattice had `growth` times as many cells."""
        memory = self._cells(lattice) / self.limit
        refined = growth > 1 or (lattice.cell < self._base).any()
        allowed = max(_MAX_WORK, 256 * self.problem.size * self.problem.realizations)
        return growth * max(memory, self._work(lattice) / allowed if refined else 0.0)

    def _refusal(self, lattice: Lattice, growth: float) -> str:
        limits = {n: v for n, v in self.tolerance._asdict().items() if v < math.inf}
        cells = footprint_size(self.problem, lattice) * growth
        asked = ", ".join(f"{name}={value:g}" for name, value in limits.items())
        message = (
            f"{asked} would cost too much: "
            f"about {cells:.2g} cells under the kernel ({8 * cells / 2**30:.2g} GiB of weights) "
            f"and {self._work(lattice) * growth:.2g} terms in all"
        )
        if not self._seen:
            return f"{message}. The grid's own step is too fine for this kernel; use a coarser grid"
        best = min(self._seen.values(), key=self._target.used)
        if best.relative > USELESS:
            return f"{message}. Raise the tolerance, which also cuts the kernel's tail nearer"
        reached = {"tol": best.error, "rtol": best.relative}
        advice = (
            f"{n}={max(v, margins.OFFERED_TOLERANCE * reached[n] / self.share):.2g}"
            for n, v in limits.items()
        )
        return f"{message}. In reach: {', '.join(advice)}"


def require_room(problem: Problem, lattice: Lattice, limit: float, advice: str) -> None:
    cells = footprint_size(problem, lattice)
    if cells > limit:
        raise TooCostly(
            f"the kernel's stencil covers {cells:.3g} cells, or {8 * cells / 2**30:.3g} GiB "
            f"of memory; the limit is {limit:.3g} cells, so {advice}"
        )
