"""The cheapest stencils that meet both tolerances."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dfield import _margins as margins
from dfield._arrays import Floats
from dfield._methods.multiscale.bands import FADED, FLAT, Bands, Profile
from dfield._methods.multiscale.details import Details, remainder_of
from dfield._methods.multiscale.gauge import Lookup
from dfield._methods.multiscale.signs import SignLost
from dfield._methods.multiscale.stated import named_parts, stated_errors
from dfield._methods.multiscale.targets import Limits, Readings, Target
from dfield._methods.problem import TooCostly
from dfield._methods.worst import Errors
from dfield._model.noises import is_gaussian
from dfield._operators.level_stencils import Stencils, cells_per_point
from dfield._weights import Row

#: By dimension, the radius of the narrowest bands that are tried.
FIRST_RADIUS = {1: 48, 2: 24, 3: 14, 4: 8}
#: The most cells in a stencil, and the most that may be spent on passing a tolerance by far.
_MAX_CELLS, _SPARE_CELLS = 2**25, 2**21
#: No design has so many times `_MAX_CELLS` on all its levels together.
_HOPELESS = 6
#: A stencil up to this size is as fast as bands.
_EXACT_CELLS = 2**17
#: Bands are made up to so many times wider, for the sake of a sign.
_MAX_WIDENING = 3
#: The most increments for one output point, and the deepest level that they may come from.
_MAX_PER_POINT, _DEEPEST = 2**16, 24
#: A remainder costs the same however deep it goes.
_DEEPEST_REMAINDER = 400
#: A Gaussian field's differences get this, if it comes cheap: under 1 % of the variogram.
_GAUSSIAN_DIFFERENCES = 0.075
#: Shares of the tolerance: for the bands, and for fine levels that are left out.
_BAND_SHARE, _DROPPED_SHARE = 0.85, 0.3
_STEERING_NODES, _STATED_NODES = 2**11, 2**13
_FINE, _BANDS, _ALL = slice(1), slice(1, 2), slice(None)


class Design(NamedTuple):
    stencils: Stencils
    errors: Errors
    #: Where an endless kernel ends.
    reach: float
    #: Whether the kernel was nowhere found to be negative.
    nonnegative: bool
    #: The stencils of all levels, with those that a remainder stands for, and `Bands.inner`.
    rows: Mapping[int, Row]
    inner: Floats


def design(target: Target, limits: Limits) -> Design:
    """Stencils within these limits, or a refusal that says what is in reach."""
    seen: list[Limits] = []
    try:
        return cheapest(target, limits, seen)
    except TooCostly as error:
        remedy = (
            "The kernel is too wide for its narrowest or sharpest part; use a coarser grid, or "
            "give a cell in the kernel's own proportions"
        )
        if offer := _offer(target, limits, seen, _takes_remainder(target)):
            remedy = f"In reach: rtol={offer.values:g}, difference_rtol={offer.differences:g}"
        asked = f"rtol={limits.values:g}, difference_rtol={limits.differences:g}"
        raise ValueError(f"{asked} would cost too much: {error}. {remedy}") from None


def signed_design(target: Target, limits: Limits) -> Design | None:
    """Stencils that keep the `target`'s sign, if there are any within these limits."""
    with contextlib.suppress(TooCostly):
        return cheapest(target, limits, [])
    return None


def cheapest(target: Target, limits: Limits, seen: list[Limits]) -> Design:
    """Raises `TooCostly`; `seen` then holds the errors of the designs that were affordable."""
    gaussian = _takes_remainder(target)
    if gaussian and limits.differences > _GAUSSIAN_DIFFERENCES:
        with contextlib.suppress(TooCostly):
            finer = limits._replace(differences=_GAUSSIAN_DIFFERENCES)
            return _Search(target, finer, _SPARE_CELLS, gaussian).run()
    return _Search(target, limits, _MAX_CELLS, gaussian, seen).run()


def _offer(target: Target, limits: Limits, seen: list[Limits], gaussian: bool) -> Limits | None:
    """Tolerances near the best errors that were seen, once a search has met them."""
    if not seen:
        return None
    best = np.array(min(seen, key=lambda errors: max(np.divide(errors, limits))))
    for factor in margins.OFFERED_TOLERANCE * np.array([1.0, 1.5, 3.0]):
        offer = Limits(*(float(f"{limit:.2g}") for limit in np.maximum(factor * best, limits)))
        with contextlib.suppress(TooCostly):
            _Search(target, offer, _MAX_CELLS, gaussian).run()
            return offer
    return None


def _require_hope(trend: list[tuple[int, float]], d: int) -> None:
    """From the weights of two designs, and how many times too large their errors are.

    The last steps towards the limit take minutes and gigabytes, so they are not taken in vain.
    """
    (few, large), (many, excess) = trend[0], trend[-1]
    if many > max(few, _SPARE_CELLS) and large > excess:
        needed = many * excess ** min(math.log(many / few) / math.log(large / excess), d)
        if needed > _HOPELESS * _MAX_CELLS:
            raise TooCostly(f"about {needed:.0e} weights")


def _takes_remainder(target: Target) -> bool:
    """A remainder has the right law for one kernel, but not jointly with another."""
    return is_gaussian(target.problem.measure) and not target.problem.shared


@dataclass(eq=False)
class _Search:
    """Widens the bands until their error fits, then halves cells until the rest does."""

    target: Target
    limits: Limits
    #: The most in one stencil.
    cells: int
    #: Whether the levels below 0 will be drawn as one remainder.
    gaussian: bool
    #: The errors of each design that was affordable.
    seen: list[Limits] = field(default_factory=list)

    def __post_init__(self) -> None:
        target = self.target
        self._s = target.problem.exponents[0]
        self._margin = margins.on_levels(self._s)
        reach = target.reach(self.limits)
        self._profile = Profile(target.at_zero, target.cell, target.phase, reach, self.cells)

    def run(self) -> Design:
        target = self.target
        whole = target.periods.any() or self._is_exact_and_small()
        radii = [math.inf if whole else FIRST_RADIUS[len(target.cell)]]
        while True:
            bands = target.bands(self._profile, radii)
            if not self._keeps_sign(bands.rows):
                radii = self._wider_for_sign(radii)
                continue
            found = self._with_details(bands)
            if isinstance(found, Design):
                return found
            if len(bands.rows) == 1:
                raise TooCostly("ever finer cells")
            radii = self._widened(radii, bands, found)

    def _keeps_sign(self, rows: Mapping[int, Row]) -> bool:
        return not (sign := self.target.sign) or sign.kept_on_grid(rows, self.target.phase)

    def _wider_for_sign(self, radii: list[float]) -> list[float]:
        """Wider bands err less. Where the kernel is 0 near its centre, only one level will do."""
        assert self.target.sign
        low, high = self._profile.box()
        if radii[-1] < _MAX_WIDENING * FIRST_RADIUS[len(low)]:
            return [1.4 * radius for radius in radii]
        if math.isinf(radii[0]) or not (
            self.target.sign.vital or (high - low).prod() <= _EXACT_CELLS
        ):
            raise SignLost
        return [math.inf]

    def _is_exact_and_small(self) -> bool:
        """A kernel that is constant on cells has no error on one level, and bands would add one."""
        low, high = self._profile.box()
        if not self.target.at_zero.bounded or (high - low).prod() > _EXACT_CELLS:
            return False
        centre = self._profile.averages((range(-2, 2),) * len(low), 0)
        return bool(centre.spread.max() <= 1e-14 * np.abs(centre.mean).max())

    def _with_details(self, bands: Bands) -> Design | Readings:
        """A design with these bands, or else the readings that show them to be too narrow."""
        target, s = self.target, self._s
        deepest = _DEEPEST_REMAINDER if self.gaussian else _DEEPEST
        details = Details(self._profile, bands, s, deepest, None if self.gaussian else target.steps)
        thresholds, before, trend = np.ones(2), math.inf, []
        halved, left = details.halved(thresholds)
        while True:
            rows = target.balanced(details.rows(halved))
            self._require_affordable(rows)
            readings = target.steering(
                target.gauge(self._profile, rows, bands.inner, _STEERING_NODES)
            )
            narrow = len(bands.rows) > 1 and self._used(readings, _BANDS).max() > _BAND_SHARE
            if self._used(readings).max() <= 1:
                # Where large stencils are halved throughout, the error lies along thin jumps.
                count = _STATED_NODES * min(
                    1 + rows[min(rows)].weights.size // 2**14 * (min(rows) < 0), 8
                )
                gauge = target.gauge(self._profile, rows, bands.inner, count)
                needed = self._without_idle_levels(rows, readings)
                for kept in [needed, rows] if len(needed) < len(rows) else [rows]:
                    if not self._keeps_sign(kept):
                        if kept is rows:
                            raise SignLost
                        continue
                    lookup = Lookup(kept, target.phase, target.midpoint)
                    readings = target.stated(replace(gauge, lookup=lookup))
                    if self._used(readings).max() <= 1:
                        return self._design(kept, readings, bands.inner)
            self.seen.append(Limits(*self._used(readings) * self.limits))
            whole, fine = self._used(readings) ** s, self._used(readings, _FINE) ** s
            over, room = whole > 1, 0.99**s - (whole - fine)
            stalled = whole.max() > 0.99 * before and thresholds.min() < 1e-6
            if narrow or stalled or (room[over] < 0.1).any() or not left[over].all():
                return readings
            trend.append((sum(row.weights.size for row in rows.values()), whole.max() ** (1 / s)))
            _require_hope(trend[-2:], len(target.cell))
            # What is left predicts the error well, but for a pole's own cell; hence modest steps.
            cut = np.clip(room / np.where(over, fine, 1.0), 0.1, 0.93)
            wanted, before = np.where(over, left * cut, np.inf), whole.max()
            while (left > wanted).any():
                factor = np.clip(wanted / np.where(left, left, 1.0), 0.1, 0.7)
                thresholds = np.where(left > wanted, thresholds * factor, thresholds)
                halved, left = details.halved(thresholds)
                if len(halved) == deepest and details.last_share > 0.8:
                    raise TooCostly(f"cells more than 2^{deepest} times finer than the grid")

    def _widened(self, radii: list[float], bands: Bands, readings: Readings) -> list[float]:
        """From the level on which the bands' error begins to matter."""
        s, excess = self._s, self._used(readings, _BANDS).max() / _BAND_SHARE
        first = max(bands.rows)
        for reading, limit in zip(readings, self.limits, strict=True):
            distance = np.abs(reading.rule.x.T / bands.inner).max(axis=1)
            order = np.argsort(distance)
            order = order[distance[order] > 1]
            mass = np.cumsum(
                (reading.rule.weight * np.abs(reading.miss / reading.unit) ** s)[order]
            )
            allowed = 0.1 * (limit * reading.size / (reading.parts[1] or 1.0)) ** s
            if mass.size and (past := np.searchsorted(mass, allowed * mass[-1])) < mass.size:
                first = min(first, math.floor(math.log2(distance[order[past]] * FLAT)))
        first = max(first - 1, 0) if excess > 1 else 0
        radii = radii + radii[-1:] * (first + 1 - len(radii))
        factor = min(max(1.05 * excess**0.9, 1.15), 3)
        return radii[:first] + [radius * factor for radius in radii[first:]]

    def _used(self, readings: Readings, regions: slice = _ALL) -> Floats:
        """The shares of the limits that the errors take, or their parts in some regions."""
        s = self._s
        errors = [
            one.error if regions == _ALL else math.fsum(one.parts[regions] ** s) ** (1 / s)
            for one in readings
        ]
        return self._margin * np.divide(errors, [one.size or 1.0 for one in readings]) / self.limits

    def _require_affordable(self, rows: Mapping[int, Row]) -> None:
        if self.gaussian:
            return
        measure, d = self.target.problem.measure, len(self.target.cell)
        top, finest = max(rows), min(rows)
        reached = math.ldexp(rows[top].weights.size, (top - finest) * d)
        if not measure._splits and reached > 8 * _MAX_CELLS:
            cause = f"measures.{type(measure).__name__} has no exact split, so {reached:.2g} fine"
            if self.seen:
                raise TooCostly(f"{cause} cells would be summed under the kernel")
            raise ValueError(
                f"{cause} cells would be summed under the kernel. Use a coarser grid, or a "
                "Gaussian, stable, gamma, Poisson, inverse Gaussian, NIG, variance gamma or "
                "negative binomial measure; for shot noise, Exact()"
            )
        per_point = cells_per_point(rows, self.target.steps, sparse=measure._splits)
        if per_point > _MAX_PER_POINT:
            raise TooCostly(f"{per_point:.2g} increments for each point")

    def _without_idle_levels(self, rows: dict[int, Row], readings: Readings) -> dict[int, Row]:
        """A kernel that is smooth near its centre needs no fine levels, which cost the most."""
        target, (s, c) = self.target, self.target.problem.measure.norms()[0]
        sizes = np.array([reading.size for reading in readings])
        if min(rows) < 0 or target.pinned or not sizes.all():
            return rows
        room = np.minimum(_DROPPED_SHARE**s, 1 - self._used(readings) ** s)
        for level in range(max(rows)):
            weights = rows[level].weights / sizes[0]
            steps = (
                np.abs(np.diff(weights, axis=axis)) * min(step / 2**level, 2) * sizes[0] / sizes[1]
                for axis, step in enumerate(target.steps)
            )
            powers = (np.abs(weights) ** s).sum(), max((step**s).sum() for step in steps)
            volume = math.ldexp(target.cell.prod(), level * weights.ndim)
            room = room - c * volume * np.divide(powers, np.power(self.limits, s))
            if room.min() < 0:
                break
            rows = {n: row for n, row in rows.items() if n != level}
        return target.balanced(rows)

    def _design(self, rows: dict[int, Row], readings: Readings, inner: Floats) -> Design:
        target, margin, differences = self.target, self._margin, readings.differences
        relative, difference = (self._used(readings) * self.limits).tolist()
        rows, values = target.completed(rows, readings.values, self.limits)
        errors = stated_errors(target.problem, values, relative, banded=max(rows) > 0)
        shares = named_parts(differences, margin, differences.size or 1.0)
        remainder = remainder_of(rows) if self.gaussian and min(rows) < 0 else None
        drawn = {level: row for level, row in rows.items() if level >= 0 or not self.gaussian}
        return Design(
            Stencils(
                drawn, tuple(target.phase.tolist()), target.pinned, remainder, target.midpoint
            ),
            errors._replace(difference=difference, difference_parts=shares),
            FADED * self._profile.reach,
            not target.pinned and bool(values.exact.min() >= 0),
            rows,
            inner,
        )
