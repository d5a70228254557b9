"""What stencils are designed for: a stationary field, or one that starts from 0.

Nothing here depends on the window, but for the stated error of the second.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dfield._arrays import Floats
from dfield._methods.accuracy import not_integrable
from dfield._methods.multiscale.bands import Bands, Profile, bands_of
from dfield._methods.multiscale.gauge import Gauge, Reading
from dfield._methods.multiscale.signs import Sign
from dfield._methods.problem import Problem
from dfield._methods.tails import rounded_reach
from dfield._model.decay import Decay, decay
from dfield._model.integrands import Integrands
from dfield._model.whole_space import bulk_reach, rule_over_space
from dfield._operators.base import batches
from dfield._operators.level_stencils import CUBIC, LINEAR, Midpoint
from dfield._quadrature.rules import Rule
from dfield._weights import Row
from dfield.kernels._base import Kernel

#: The share of the tolerance at which an endless kernel begins to fade.
_TAIL_SHARE = 0.15
#: The share of the tolerance by which its tail may lower the field's scale.
_SCALE_SHARE = 0.1
#: The error depends on how a node sits in its coarse cells, so this many are tried.
_NODES = 10


class Limits(NamedTuple):
    """On the relative errors of values and of differences."""

    values: float
    differences: float


class Readings(NamedTuple):
    """The worst of each that was found."""

    values: Reading
    differences: Reading


def spread_node(number: int, dimensions: int, bits: int = 60) -> list[int]:
    """One of a sequence that is evenly spread within the cells of every level."""
    odd = (0x9E3779B97F4A7C15, 0x6A09E667F3BCC909, 0xBB67AE8584CAA73B, 0x3C6EF372FE94F82B)
    return [number * factor % 2**bits for factor in odd[:dimensions]]


def _worst(readings: Iterable[Reading]) -> Reading:
    return max(readings, key=lambda reading: reading.relative)


@dataclass(frozen=True, eq=False)
class Target:
    """A moving average with the kernel g. Output points are `steps` cells of level 0 apart."""

    problem: Problem
    kernel: Kernel
    cell: Floats
    phase: Floats
    steps: tuple[int, ...]
    #: That of all weights, if they must have one.
    sign: Sign | None = field(default=None, kw_only=True)

    #: Whether the value at node 0 is taken off.
    pinned: ClassVar[bool] = False
    #: The bits of the nodes at which errors are measured.
    node_bits: ClassVar[int] = 60

    @cached_property
    def at_zero(self) -> Integrands:
        return self.problem.at_origin(self.kernel)

    def signed(self) -> "Target | None":
        """This target with the kernel's sign, if the field has a light tail which depends on it."""
        if self.pinned or not (sign := Sign.of(self.at_zero, self.problem.measure)):
            return None
        return replace(self, sign=sign)

    @property
    def midpoint(self) -> Midpoint:
        return LINEAR if self.sign else CUBIC

    @cached_property
    def periods(self) -> Floats:
        """On each axis, the period in cells, or 0."""
        lengths = [self.problem.domain.periods.get(name, 0.0) for name in self.problem.space]
        return np.round(lengths / self.cell)

    @cached_property
    def _decay(self) -> Decay | None:
        """Refuses a kernel whose integral against the measure does not exist."""
        tails = self.problem.tails
        if tails and self._drifts and math.isinf(decay(self.at_zero, 1.0).total):
            raise ValueError(not_integrable(self.problem.given, self.problem.measure, 1.0))
        return tails[0].decay if tails else None

    @property
    def _drifts(self) -> bool:
        law = self.problem.measure.stable_law()
        return bool(self.problem.measure.unit_mean()) or (law is not None and law.alpha == 1)

    def reach(self, limits: Limits) -> float:
        """Where an endless kernel begins to fade."""
        if self._decay is None:
            return 1.0
        s, limit = self.problem.exponents[0], min(limits)
        # Losing a share p of ∫|g|^s lowers the field's scale by p/s, which for a small s is far
        # more than the error, p^(1/s).
        share = min((_TAIL_SHARE * limit) ** s, _SCALE_SHARE * limit * s)
        return rounded_reach(self._decay.far_reach(share * self._decay.total), math.inf)

    def bands(self, profile: Profile, radii: Sequence[float]) -> Bands:
        return bands_of(profile, radii)

    def gauge(self, profile: Profile, rows: Mapping[int, Row], inner: Floats, count: int) -> Gauge:
        norms = self.problem.measure.norms()
        return Gauge.of(profile, rows, inner, norms, self.periods, count, midpoint=self.midpoint)

    def node(self, number: int) -> list[int]:
        return spread_node(number, len(self.cell), self.node_bits)

    def lags(self, steps: int) -> list[list[int]]:
        """So many steps along each axis."""
        return (steps * np.diag(self.steps)).tolist()

    def steering(self, gauge: Gauge) -> Readings:
        """At one node, and one step away from it."""
        node = self.node(1)
        return Readings(gauge.value(node), _worst(gauge.difference(node, k) for k in self.lags(1)))

    def stated(self, gauge: Gauge) -> Readings:
        """A part of the rule picks the nodes and lags that are then measured on all of it."""
        few = gauge.thinned(7)
        nodes = sorted(self._nodes(gauge), key=lambda node: -few.value(node).relative)
        return Readings(_worst(map(gauge.value, nodes[:2])), self._differences(gauge, few))

    def _nodes(self, gauge: Gauge) -> list[list[int]]:
        return [self.node(number) for number in range(_NODES if gauge.lookup.banded else 1)]

    def _differences(self, gauge: Gauge, few: Gauge) -> Reading:
        def worst_first(pairs: Iterable[tuple[list[int], list[int]]]) -> list[Any]:
            return sorted(pairs, key=lambda pair: -few.difference(*pair).relative)

        longest = self._longest_lags()
        by_lag = worst_first(
            (self.node(1), lag)
            for power in range(min(int(max(longest)).bit_length(), 50) + 1)
            for lag, most in zip(self.lags(2**power), longest, strict=True)
            if power == 0 or 2**power <= most
        )
        # The ranking is rough, and single steps are nearly always the worst, so one is kept.
        single = next(lag for _, lag in by_lag if lag in self.lags(1))
        finalists = by_lag[1:2]
        for lag in {tuple(by_lag[0][1]), tuple(single)}:
            finalists += worst_first((node, list(lag)) for node in self._nodes(gauge))[:3]
        return _worst(gauge.difference(*pair) for pair in finalists)

    @property
    def bulk(self) -> Floats:
        """The sides of a box that holds most of the kernel."""
        reach = 1.0 if self._decay is None else 2 * self._decay.reach(self._decay.total / 2)
        (low,), (high,) = self.at_zero.cut(reach)
        return high - low

    def _longest_lags(self) -> Floats:
        """In steps. Past the kernel's bulk, all lags have the error of the values."""
        return np.where(self.periods, self.periods / 2, 2 * self.bulk / self.cell) / self.steps

    @cached_property
    def _mass(self) -> float:
        """∫g, in cells."""
        at_zero = self.at_zero
        rule, _ = rule_over_space(at_zero, 1.0, bulk_reach(at_zero, 1.0), effort=2**13)
        return float(rule.integrate(at_zero.off_poles(0, rule.x)) / self.cell.prod())

    def balanced(self, rows: dict[int, Row]) -> dict[int, Row]:
        """Under a wide kernel a mean dwarfs the spread, so the top band makes up any lost mass."""
        top, d = max(rows), len(self.cell)
        if top == 0 or not self.problem.measure.unit_mean():
            return rows
        lost = self._mass - sum(math.ldexp(row.weights.sum(), n * d) for n, row in rows.items())
        first, weights = rows[top]
        added = np.abs(weights) * math.ldexp(lost / (np.abs(weights).sum() or 1.0), -top * d)
        return rows | {top: Row(first, weights + added)}

    def completed(
        self, rows: dict[int, Row], values: Reading, limits: Limits
    ) -> tuple[dict[int, Row], Reading]:
        """All the stencils, and the largest error of a value on the domain."""
        return rows, values


@dataclass(frozen=True, eq=False)
class RoughTarget(Target):
    """One part of a field whose error is measured as a whole, so that a rough figure will do."""

    _RULE = 2**11

    def gauge(self, profile: Profile, rows: Mapping[int, Row], inner: Floats, count: int) -> Gauge:
        return super().gauge(profile, rows, inner, min(count, self._RULE))

    def stated(self, gauge: Gauge) -> Readings:
        return self.steering(gauge)


@dataclass(frozen=True, eq=False)
class PinnedTarget(Target):
    """g(t − x) − g(−x), with g a power of this `degree`. Each value is a difference from node 0."""

    degree: float

    pinned = True
    # Errors are measured near 0, where the far levels keep their digits: on so many levels, with a
    # rule out to 2^22 cells and lags up to 2^9 steps. From there on the field is self-similar.
    node_bits = 13
    _LEVELS, _REACH, _LAG = 30, 2.0**22, 2**9
    #: The levels serve points up to so many doublings from 0, so that no window changes them.
    _SPAN = 46

    @property
    def fall(self) -> float:
        """How much less of a difference's s-th power lies in each further octave."""
        return 2 ** ((self.degree - 1) * self.problem.exponents[0] + len(self.cell))

    def reach(self, limits: Limits) -> float:
        s, d = self.problem.exponents[0], len(self.cell)
        pole = self.degree * self.problem.exponents[-1] + d <= 0
        if self.fall >= 1 or pole or (self._drifts and self.degree + d > 1):
            failing = self.problem.exponents[-1] if pole else s if self.fall >= 1 else 1.0
            raise ValueError(not_integrable(self.problem.given, self.problem.measure, failing))
        return 1.0

    def bands(self, profile: Profile, radii: Sequence[float]) -> Bands:
        bands = bands_of(profile, [max(radii)], top=1)
        return bands._replace(rows=self.continued(bands.rows, self._LEVELS))

    def continued(self, rows: Mapping[int, Row], top: int) -> dict[int, Row]:
        """A power's bands are copies of the first."""
        first, weights = rows[1]
        copies = {n: Row(first, weights * 2 ** (self.degree * (n - 1))) for n in range(1, top + 1)}
        return {level: row for level, row in rows.items() if level <= 0} | copies

    def gauge(self, profile: Profile, rows: Mapping[int, Row], inner: Floats, count: int) -> Gauge:
        outer = self._REACH * (self.cell * self.steps).max(), 1 / (1 - self.fall)
        return Gauge.of(
            profile, rows, inner, self.problem.measure.norms(), self.periods, count, outer
        )

    def steering(self, gauge: Gauge) -> Readings:
        zero = [0] * len(self.cell)
        near = _worst(gauge.difference(zero, lag) for lag in self.lags(1))
        return Readings(_worst([near, gauge.difference(zero, self.node(1))]), near)

    def stated(self, gauge: Gauge) -> Readings:
        points = [*self.lags(1), self.lags(self._LAG)[0], self.node(1), self.node(2)]
        values = _worst(gauge.difference([0] * len(self.cell), point) for point in points)
        return Readings(values, _worst([self._differences(gauge, gauge.thinned(7)), values]))

    def _longest_lags(self) -> Floats:
        return np.full(len(self.cell), self._LAG)

    def balanced(self, rows: dict[int, Row]) -> dict[int, Row]:
        return rows

    def completed(
        self, rows: dict[int, Row], values: Reading, limits: Limits
    ) -> tuple[dict[int, Row], Reading]:
        """The levels go on until a twentieth of the tolerance is left at the furthest point."""
        problem, d, s = self.problem, len(self.cell), self.problem.exponents[0]
        top = self._SPAN + math.ceil(s * math.log(min(limits) / 20) / math.log(self.fall))
        if top * max(d / s, abs(self.degree)) > 900:
            raise ValueError(
                f"{problem.given} fades so slowly that it needs {top:,} levels, and the top ones "
                "are beyond float64; choose a smaller hurst, or a larger alpha"
            )
        stretch = _farthest(problem) / np.linalg.norm(values.lag * self.cell)
        height, growth = (
            stretch**power if stretch else 0.0 for power in (self.degree, self.degree + d / s)
        )
        return self.continued(rows, top), values._replace(
            error=values.error * growth,
            parts=values.parts * growth,
            rule=Rule(values.rule.x, values.rule.weight * stretch**d),
            miss=values.miss * height,
        )


def _farthest(problem: Problem) -> float:
    """The largest distance from 0. Among scattered points, that need be no axis's extreme."""
    domain = problem.domain
    every = (np.arange(some.start, some.stop) for some in batches(problem.size, 2**20))
    groups = [np.array(domain.extremes())] if domain.axes else every
    return max(np.linalg.norm([*problem.at(flats).values()], axis=0).max() for flats in groups)
