"""Stencils for scattered points: the fewest cells that meet the tolerance wherever a point lies.

Nothing here depends on the output points, so adding some changes none of the others.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from dfield import _margins as margins
from dfield._arrays import Floats
from dfield._methods.multiscale.bands import FADED, Inside, Profile, bands_of
from dfield._methods.multiscale.gauge import Gauge, Lookup, Reading, Seat
from dfield._methods.multiscale.grading import CORE, Grading, Survey
from dfield._methods.multiscale.signs import Sign, SignLost
from dfield._methods.multiscale.targets import Limits, Target
from dfield._methods.problem import Problem, TooCostly
from dfield._operators.level_stencils import NEIGHBOURS
from dfield._operators.scattered import spline
from dfield._quadrature.rules import low_discrepancy
from dfield._weights import Row

#: A window is 1 up to this share of its radius.
_FLAT = 0.7
#: Undoes the smoothing of the spline, to second order.
_SHARPENING = np.array([-1.0, 10.0, -1.0]) / 8
_STEERING_NODES, _STATED_NODES = 2**11, 2**13
#: The ways in which a point can sit in its cells that are tried.
_POSITIONS = 16
#: The search aims at this share of the tolerance, and takes whatever is above the second.
_AIM, _NEAR_ENOUGH = 0.98, 0.88
#: The true error over the survey's, in the core and outside it, as it is for a typical pole.
_TRUST = 0.53, 0.97
_MAX_ROUNDS = 24
#: For observations: the cells from one to the next, the most levels that are added for that, and
#: by dimension the least radius of a band, whose own error must be small beside the finer ones.
_BETWEEN_SITES, _FOR_SITES, _RADII = 3, 10, {1: 21.0, 2: 13.0, 3: 7.0, 4: 3.0}
#: For the sake of a sign, bands are widened by these factors, or one level of this size is used.
_WIDENINGS, _SMALL = (1.0, 1.5, 2.25, 3.4), 2**13


class Centred(Profile):
    """Every level has its nodes at the centres of its cells."""

    def place(self, level: int) -> Floats:
        return self.phase


class _Flattened(Centred):
    """Only values count, so bands can be narrow."""

    top_room = 1.1

    def inside(self, x: Sequence[Floats], values: Floats, radius: Floats) -> Inside:
        return Inside.flattest(x, values, radius, _FLAT)


class SplineLookup(Lookup):
    def seat(self, j: Any, phase: float) -> Seat:
        """That of the position j, counted in cells of level 0."""
        place = np.ldexp(j, -self.levels) % 1
        shares = np.zeros((len(place), len(NEIGHBOURS)))
        shares[:, -1 - NEIGHBOURS.start : 2 - NEIGHBOURS.start] = np.transpose(spline(place))
        return Seat(place, shares)


def sharpened(row: Row, fringe: int) -> Row:
    """A band has faded at its edge, but the top one needs a `fringe` of cells."""
    weights = np.pad(row.weights, fringe)
    for axis in range(weights.ndim):
        weights = ndimage.convolve1d(weights, _SHARPENING, axis, mode="constant")
    return Row(row.first - fringe, weights)


class PointDesign(NamedTuple):
    """Stencils from the family's level `finest` up, and the worst error that was found."""

    finest: int
    rows: dict[int, Row]
    reading: Reading
    #: Where an endless kernel ends.
    reach: float
    #: For further readings.
    gauge: Gauge


def moving_design(problem: Problem, family: Floats, rtol: float, cells: int) -> PointDesign:
    """For a stationary kernel, with so many `cells` on a level, of the sizes `family`·2^ℓ."""
    return _Search(problem, family, rtol, cells).run()


def signed_design(problem: Problem, family: Floats, rtol: float, cells: int) -> PointDesign | None:
    """The same with weights of the kernel's sign, if the field needs that and it can be had."""
    search = _Search(problem, family, rtol, cells)
    with contextlib.suppress(TooCostly):
        return search.run() if search.take_sign() else None
    return None


class Trial(NamedTuple):
    target: Target
    profile: Profile
    rows: dict[int, Row]
    inner: Floats

    def gauge(self, count: int) -> Gauge:
        gauge = self.target.gauge(self.profile, self.rows, self.inner, count)
        return replace(gauge, lookup=SplineLookup(self.rows, self.profile.phase))

    def positions(self) -> list[list[float]]:
        """Evenly spread in the cells of every level. A corner and a centre are often the worst."""
        d = len(self.inner)
        spread = np.ldexp(low_discrepancy(_POSITIONS, d).T, min(max(self.rows), 24))
        special = np.floor(spread[1]), np.floor(spread[2]) + 0.5, np.zeros(d)
        return np.vstack([*special, spread[3:]]).tolist()

    def steering(self, gauge: Gauge | None = None) -> Reading:
        gauge = gauge or self.gauge(_STEERING_NODES)
        return max(map(gauge.value, self.positions()[:4]), key=_relative)

    def stated(self) -> Reading:
        # In a large stencil, the error may lie along a thin jump.
        gauge = self.gauge(_STATED_NODES * min(1 + self.rows[0].weights.size // 2**15, 8))
        few = gauge.thinned(5)
        ranked = sorted(self.positions(), key=lambda at: -few.value(at).relative)
        return max(map(gauge.value, ranked[:4]), key=_relative)


def _signed_trial(target: Target, sign: Sign, profile: Profile, radii: Sequence[float]) -> Trial:
    """The spline has no negative share, but sharpening would add some."""
    low, high = profile.box()
    whole = [math.inf] * (sign.vital or bool((high - low).prod() <= _SMALL))
    for factor in (*_WIDENINGS, *whole):
        bands = bands_of(profile, [factor * radius for radius in radii])
        if sign.kept_at_points(rows := target.balanced(bands.rows)):
            return Trial(target, profile, rows, bands.inner)
    raise SignLost


def _relative(reading: Reading) -> float:
    return reading.relative


@dataclass(eq=False)
class _Search:
    """Follows the survey, and corrects it by what each of its designs turns out to give."""

    problem: Problem
    family: Floats
    rtol: float
    cells: int

    def __post_init__(self) -> None:
        problem, d = self.problem, len(self.family)
        self._s = problem.exponents[0]
        self._margin = margins.on_levels(self._s)
        self._target = Target(problem, problem.kernel, self.family, np.full(d, 0.5), (1,) * d)
        self._reach = self._target.reach(Limits(self.rtol, math.inf))

    def take_sign(self) -> Sign | None:
        self._target = self._target.signed() or self._target
        return self._target.sign

    def _profile(self, level: int) -> Profile:
        target, cell = self._target, np.ldexp(self.family, level)
        return _Flattened(target.at_zero, cell, target.phase, self._reach, self.cells)

    def run(self) -> PointDesign:
        survey = Survey(self._profile(0), self._s, float((self._target.bulk / self.family).min()))
        allowed, trust = (_AIM * self.rtol / self._margin) ** self._s, np.array(_TRUST)
        tried: list[Grading] = []
        for _ in range(_MAX_ROUNDS):
            grading = self._resolving(survey.cheapest(allowed, trust))
            again = any(grading[:2] == other[:2] for other in tried)
            tried.append(grading)
            trial = self._built(grading)
            gauge = trial.gauge(_STEERING_NODES)
            reading = trial.steering(gauge)
            loose = self._used(reading) < _NEAR_ENOUGH and len(tried) == 1
            if self._used(reading) <= 1 and not loose:
                reading = trial.stated()
                if self._used(reading) <= 1:
                    return PointDesign(
                        grading.finest, trial.rows, reading, FADED * self._reach, gauge
                    )
            # A crude design says little of a far finer one, so the correction is a modest one.
            trust = np.minimum(self._trust(grading, reading), trust * 2 ** (1 + self._s / 2))
            allowed *= 1.0 if loose else (0.85 if again else 0.98) ** self._s
        raise TooCostly("ever finer cells")

    def _resolving(self, grading: Grading) -> Grading:
        """Observations leave only the field's detail open, however small a part of it that is."""
        if math.isinf(spacing := self.problem.spacing(self.family)):
            return grading
        needed = math.floor(math.log2(spacing / _BETWEEN_SITES))
        more, least = int(np.clip(grading.finest - needed, 0, _FOR_SITES)), _RADII[len(self.family)]
        radii = [max(radius, least) for radius in [0.0] * more + grading.radii]
        return grading._replace(finest=grading.finest - more, radii=radii)

    def _used(self, reading: Reading) -> float:
        return self._margin * reading.relative / self.rtol

    def _built(self, grading: Grading) -> Trial:
        """Without a split, a coarse cell is a sum of the finest, and more levels gain nothing."""
        profile = self._profile(grading.finest)
        radii = grading.radii if self.problem.measure._splits else [math.inf]
        target = replace(self._target, cell=profile.cell)
        if target.sign:
            return _signed_trial(target, target.sign, profile, radii)
        bands = bands_of(profile, radii)
        top = max(bands.rows)
        rows = {level: sharpened(row, int(level == top)) for level, row in bands.rows.items()}
        return Trial(target, profile, target.balanced(rows), bands.inner)

    def _trust(self, grading: Grading, reading: Reading) -> Floats:
        mass = reading.rule.weight * np.abs(reading.miss / reading.unit) ** self._s
        parts = np.bincount(np.linalg.norm(reading.rule.x, axis=0) > CORE, mass, 2)
        parts = parts * (reading.relative**self._s / (parts.sum() or 1.0))
        slight = 0.02 * (parts.sum() + grading.expected.sum()) or 1.0
        if grading.expected[1] < slight:  # what spills out of the core says nothing of the rest
            return np.full(2, (parts.sum() + slight) / (grading.expected.sum() + slight))
        return (parts + slight) / (grading.expected + slight)
