"""Knots for any kernel that changes slowly with t: its own weights at every so many grid points.

Every output point is screened, so that nothing narrower than the knots' gaps goes unseen.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfield import _margins as margins
from dfield._arrays import Coordinates, Floats, Integers, Names
from dfield._geometry.cells import Box, box_between
from dfield._methods.accuracy import Tolerance
from dfield._methods.multiscale.blended import Blended, Index, Knot, Knots
from dfield._methods.multiscale.placement import MAX_REFINEMENT, Placement
from dfield._methods.multiscale.probes import Probes, nested_rule, relative_errors
from dfield._methods.multiscale.screen import Screen, Spacing
from dfield._methods.multiscale.targets import Limits
from dfield._methods.problem import Problem, footprint_size
from dfield._methods.tails import TailCut
from dfield._methods.worst import Errors
from dfield._model.integrands import Integrands
from dfield._operators.blend import Term
from dfield._operators.level_stencils import Stencils
from dfield._operators.levels import LevelSums
from dfield._weights import Lattice, Row, blank
from dfield.kernels._base import Kernel, StationaryKernel

#: A knot costs as much as this many kernel values, and as those of this many points.
_KNOT_VALUES, _KNOT_POINTS = 2**15, 4
_MAX_CELLS = 2**22
#: Stencils are padded to multiples of this, so that many share one layout of their convolution.
_PADDING = 8
_SAMPLE, _NODES_PER_BOX, _SUSPECTS, _ROUNDS = 32, 128, 2, 6
#: The share of a tolerance that an estimate may take, since the stated error is measured anew.
_AIM = 0.97


@dataclass(frozen=True, eq=False)
class _Frozen(StationaryKernel):
    """The kernel of one output point, at every point."""

    own: Integrands

    custom = True

    def profile(self, lag: Coordinates) -> Any:
        return self.own.values(0, [self.own.t[name][0] - u for name, u in lag.items()], poles=True)

    def extent(self, space: Names) -> tuple[Floats, Floats]:
        t = np.concatenate([self.own.t[name] for name in space])
        return t - self.own.high[0], t - self.own.low[0]


@dataclass(frozen=True, eq=False)
class InSpace(Knots):
    lattice: Lattice
    spacings: Sequence[Spacing]
    #: For the points that planning did not screen.
    screen: Screen | None = None

    def terms(self, window: Box) -> Iterator[Term]:
        if self.screen:
            self.screen.require_smooth(window)
        lines = [list(spacing.hats(k)) for spacing, k in zip(self.spacings, window, strict=True)]
        hats = list(itertools.product(*lines))
        for hat, knot in zip(hats, self._knots([[k for k, *_ in h] for h in hats]), strict=True):
            _, box, shares = zip(*hat, strict=True)
            yield Term(knot.sums, box, functools.reduce(np.multiply.outer, shares))

    def shares(self, index: Index) -> list[tuple[float, Knot]]:
        lines = [one.hats(range(k, k + 1)) for one, k in zip(self.spacings, index, strict=True)]
        hats = list(itertools.product(*lines))
        shares = [math.prod(share.item() for *_, share in hat) for hat in hats]
        return list(zip(shares, self._knots([[k for k, *_ in h] for h in hats]), strict=True))

    def _knots(self, indices: Sequence[Sequence[int]]) -> Iterator[Knot]:
        _, _, phase, first, strides = self.placement
        footprints = self.lattice.footprints(self.at(np.transpose(indices)))
        starts = footprints.first - (first + np.multiply(indices, strides))
        sizes = np.maximum(footprints.stop - footprints.first, 1)
        for number, shape in enumerate((sizes + -sizes % _PADDING).tolist()):
            own = footprints.take([number])
            rows = {0: Row(starts[number], own.weights(own.first, tuple(shape))[0])}
            sums = LevelSums(Stencils(rows, tuple(phase.tolist())), first, strides, False)
            yield Knot(sums, rows, np.array(shape, float))

    def frozen(self, index: Index) -> Kernel:
        return _Frozen(self.integrands(index))

    def estimate(self, indices: Integers, s: float) -> Floats:
        """Roughly, the relative errors (2, B) of values and of differences at the points (d, B)."""
        (d, count), cell = indices.shape, self.lattice.cell[:, None, None]
        last, moves = np.array(self.domain.shape)[:, None] - 1, np.eye(d, dtype=np.int64)[..., None]
        # The points, and then their next neighbours along each axis, at the points' own nodes.
        everyone = np.hstack([indices, *np.minimum(indices + moves, last)])
        own, rows = self.integrands(everyone), np.arange(everyone.shape[1])[:, None]
        lags, weight = self.rule(own.take(slice(count)))
        x = np.tile(np.array(list(own.t.values()))[:, :count, None] + lags, (1, d + 1, 1))
        centres = (np.floor(x / cell) + 0.5) * cell
        blend: Floats = np.zeros(x.shape[1:])
        for corner in itertools.product(*map(Spacing.around, self.spacings, everyone)):
            knot = self.integrands([k for k, _ in corner])
            shifts = [(knot.t[name] - own.t[name])[:, None] for name in knot.t]
            share = np.prod([share for _, share in corner], axis=0)
            blend += share[:, None] * knot.off_poles(rows, centres + shifts)
        exact, blend = (each.reshape(d + 1, count, -1) for each in (own.off_poles(rows, x), blend))
        return relative_errors(exact, blend, weight, s)

    def rule(self, own: Integrands) -> tuple[Floats, Floats]:
        """Offsets (d, B, n) from each point, in and around its support, and their weights."""
        t, cell = np.stack(list(own.t.values()), axis=1), self.lattice.cell
        low, high = own.cut(self.lattice.reach)
        margin = 0.03 * (high - low) + cell * self.placement.steps
        boxes = max(int(np.log2(((high - low + margin) / cell).max())) - 3, 2)
        return nested_rule(low - t - margin, high - t + margin, boxes, _NODES_PER_BOX)

    def integrands(self, indices: Any) -> Integrands:
        return Integrands.at(self.lattice.kernel, self.lattice.space, self.at(indices))

    def __str__(self) -> str:
        axes = zip(self.domain.names, self.spacings, strict=True)
        gaps = " and ".join(f"every {one.gap:,} of {name}" for name, one in axes if one.gap)
        return f"linear, between the kernels at {gaps}" if gaps else "none: the kernel only moves"


def in_space(problem: Problem, placement: Placement, limits: Limits) -> Blended | None:
    """None if the kernel changes too quickly for a blend to be cheaper than each point's sum."""
    cut = TailCut(problem, "center", Tolerance(rtol=min(limits) / 2))
    suspects: list[Index] = []
    while math.prod(placement.steps) <= MAX_REFINEMENT:
        lattice = cut.lattice(placement.cell)
        if footprint_size(problem, lattice) > _MAX_CELLS:
            return None
        search = _Search(problem, placement, lattice, limits, suspects)
        if found := search.run():
            return found
        if search.too_rough:
            return None
        placement = Placement.of(problem, placement.cell / 2, placement.base - 1)
    return None


@dataclass(eq=False)
class _Search:
    """For the widest gaps between knots, on one size of cell."""

    problem: Problem
    placement: Placement
    lattice: Lattice
    limits: Limits
    #: Points at which an earlier try erred the most.
    suspects: list[Index]
    #: Whether the search failed although the cells left most of the tolerance to the blend.
    too_rough: bool = False

    def __post_init__(self) -> None:
        problem, placement = self.problem, self.placement
        self._s, shape = problem.exponents[0], problem.domain.shape
        self._aim = _AIM / margins.on_levels(self._s)
        self._sample = np.array(np.unravel_index(problem.even_points(_SAMPLE), shape))
        # Counted from node 0, so that knots lie alike in every window.
        origins = [-(j // r) if r > 0 else j // -r for j, r in zip(*placement[3:], strict=True)]
        spacings = [Spacing(1, origin, n) for origin, n in zip(origins, shape, strict=True)]
        self._everywhere = InSpace(problem.domain, placement, self.lattice, spacings)

    def run(self) -> Blended | None:
        for _ in range(_ROUNDS):
            if (knots := self._widest()) is None:
                return None
            suspects, screen = self._screen(knots).survey()
            points = self._points(knots, suspects)
            used, masses = self._used(knots, points), self._masses[1].sum(axis=1)
            worst = np.argsort(-used, axis=1, kind="stable")[:, :_SUSPECTS]
            # The error itself is largest where the kernel is large too.
            largest = np.nan_to_num(masses * used[0, : len(masses)] ** self._s).argmax()
            chosen = [*map(tuple, points.T[np.append(worst, largest)].tolist())]
            verdict = Probes(self.problem, knots).verdict(chosen, self.limits)
            if verdict.used.max() <= 1:
                return self._blended(knots, screen, verdict.errors)
            self.suspects += verdict.worst
            seen = self._used(knots, np.transpose(verdict.worst)).max()
            self._aim = min(self._aim, 0.95 * seen) if seen <= self._aim else self._aim
        self.too_rough = True
        return None

    def _blended(self, knots: InSpace, screen: Screen, errors: Errors) -> Blended:
        low, high = screen.corners / self.lattice.cell + self.placement.phase
        box = box_between(np.floor(low) - 1, np.ceil(high) + 1 + _PADDING)
        stencils = Stencils({0: blank(box)}, tuple(self.placement.phase.tolist()))
        knots = replace(knots, screen=None if screen.complete else screen)
        return Blended.of(self.problem, knots, stencils, errors, self.lattice.reach)

    def _spaced(self, gaps: Sequence[int]) -> InSpace:
        spacings = zip(self._everywhere.spacings, gaps, strict=True)
        return replace(self._everywhere, spacings=[one._replace(gap=gap) for one, gap in spacings])

    def _points(self, knots: InSpace, more: Sequence[Index] = ()) -> Integers:
        """Values err the most halfway between knots, and differences next to them."""
        halfway = np.arange(self._sample.shape[1]) % 2
        sample = []
        for spacing, line in zip(knots.spacings, self._sample, strict=True):
            below, above = spacing.bracket(line)
            sample.append(below + halfway * (above - below) // 2 if spacing.gap else line)
        known = np.array([*self.suspects, *more], np.int64).reshape(-1, len(sample))
        return np.hstack([sample, known.T])

    def _used(self, knots: InSpace, points: Integers | None = None) -> Floats:
        points = self._points(knots) if points is None else points
        return knots.estimate(points, self._s) / np.array(self.limits)[:, None]

    def _widest(self) -> InSpace | None:
        """Gaps are doubled in turn, from 1 up, so that none can hit on a period of the kernel's."""
        gaps, shape = [1] * len(self._sample), self.problem.domain.shape
        points = self._points(self._everywhere)
        least = self._used(self._everywhere, points)
        if least.max() > self._aim:
            return None
        for axis in range(len(gaps)):
            trial = [*gaps[:axis], 0, *gaps[axis + 1 :]]
            if np.allclose(self._used(self._spaced(trial), points), least, rtol=0, atol=1e-6):
                gaps = trial
        growing = [axis for axis, gap in enumerate(gaps) if gap]
        while growing:
            axis = growing.pop(0)
            trial = [*gaps[:axis], 2 * gaps[axis], *gaps[axis + 1 :]]
            if self._used(self._spaced(trial)).max() <= self._aim:
                gaps = trial
                growing += [axis] * (gaps[axis] < 2 * shape[axis])
        served = math.prod(gap or 2**10 for gap in gaps)
        values = served * footprint_size(self.problem, self.lattice)
        if served >= _KNOT_POINTS and values >= _KNOT_VALUES:
            return self._spaced(gaps)
        self.too_rough = least.max() < 0.6
        return None

    @functools.cached_property
    def _masses(self) -> tuple[Floats, Floats]:
        """For the sample, offsets (d, B, n) and each one's part in ∫|f|^s."""
        own = self._everywhere.integrands(self._sample)
        lags, weight = self._everywhere.rule(own)
        x = np.array(list(own.t.values()))[..., None] + lags
        values = np.abs(own.off_poles(np.arange(len(weight))[:, None], x))
        return lags, weight * (values / (values.max() or 1.0)) ** self._s

    def _screen(self, knots: InSpace) -> Screen:
        lags, mass = self._masses
        spread = (np.abs(lags) * mass).sum(axis=2) / np.maximum(mass.sum(axis=1), 1e-300)
        bulk = 4 * spread.max(axis=1) + self.lattice.cell
        return Screen(self.problem.domain, self.lattice, knots.spacings, bulk)
