"""The start and step behind a coordinate's labels, which may have been rounded.

Cells are anchored at 0, so an error in the step is multiplied by the distance from there, counted
in steps. A tile cannot measure its step that well. But people choose simple steps, so the simplest
one that the labels allow is taken, provided that it is unlikely to fit them by chance.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats
from dfield._geometry.cells import snapped

#: No label is further than this many steps from its point, however it was rounded.
_MOST_ROUNDING = 0.1
#: Labels within this many steps of their points are even, whatever moved them.
_NOISE = 1e-4
#: A field that may be shifted by more than this many steps is worth a warning.
_MATERIAL = 0.01
#: Chances of an accidental fit: low enough to correct exact labels, to trust, and to guess by.
_CERTAIN, _CONVINCING, _PLAUSIBLE = 1e-4, 5e-3, 0.3
#: A lattice that needs the labels to be rounded must be this much simpler than one that does not.
_ROUNDING_COST = 16
#: Steps and offsets up to this cost are such as people type.
_TYPED = 1000
#: Up to this many rounded labels often have equal gaps by accident.
_FEW = 12


class Spacing(NamedTuple):
    start: float
    step: float
    #: By how many steps the labels leave the field's place open, if that matters; else 0.
    uncertainty: float = 0.0


class _Fit(NamedTuple):
    start: Fraction
    step: Fraction
    #: p·q, for a step of p/q times a power of ten.
    step_cost: int
    #: The number of equal parts of a step that it takes to reach the start from 0.
    offset_cost: int
    #: About how likely arbitrary labels are to fit a lattice that is as simple.
    chance: float

    @property
    def cost(self) -> int:
        return self.step_cost * self.offset_cost


def literal_spacing(labels: Any) -> Spacing:
    """The line through the first label and the last."""
    return Spacing(float(labels[0]), (float(labels[-1]) - float(labels[0])) / (len(labels) - 1))


def same_lattice(one: Spacing, other: Spacing, size: int) -> bool:
    """Whether only the rounding of float64 tells the two apart, from 0 to the axis's end."""
    far = abs(one.start) + size * abs(one.step)
    slack = 1e-10 * abs(one.step) + 4e-16 * far
    return max(abs(one.start - other.start), far * abs(other.step / one.step - 1)) <= slack


def continues(stored: Spacing, size: int, own: Spacing, labels: Any) -> bool:
    """Whether a reading of the first `size` labels differs from `own` by their rounding alone."""
    error, step = 2 * label_error(labels), abs(own.step)
    far = abs(own.start) + len(labels) * step
    drift = abs(stored.step - own.step)
    return (
        abs(stored.start - own.start) <= min(error, _MATERIAL * step)
        and drift * (min(size, len(labels)) - 1) <= 2 * error
        and drift * far <= _MATERIAL * step**2
    )


def label_error(labels: Any) -> float:
    """How far rounding may have moved a label, as far as the labels show."""
    if labels.dtype.kind != "f":
        return 0.0
    line = _Labels(labels, literal_spacing(labels).step)
    fitting = (t for t in line.tolerances() if line.miss <= 2 * t)
    return next(fitting, line.exact) if line.binary or line.miss > line.exact else line.exact


def read_spacing(labels: Any, step: float | None = None) -> Spacing | None:
    """The simplest lattice that the labels allow, with this step if given. None if none fits."""
    if not np.isfinite(labels).all():
        return None
    if step is not None:
        return _with_step(_Labels(labels, step), step)
    literal = literal_spacing(labels)
    line = _Labels(labels, literal.step)
    if literal.step == 0 or not line.even():
        return None
    if labels.dtype.kind != "f":
        return literal
    fit, uncertainty = _best_fit(line)
    if fit is None or fit.step_cost > 100:
        uncertainty = max(uncertainty, _hidden_rounding(line))
    found = literal
    if fit is not None:
        uncertainty = max(uncertainty, _rival_decimals(line, fit))
        simple = Spacing(float(fit.start), float(fit.step))
        found = literal if same_lattice(literal, simple, len(labels)) else simple
    return _on_whole_steps(line, found)._replace(
        uncertainty=uncertainty if uncertainty > _MATERIAL else 0.0
    )


class _Labels:
    """Labels about `step` apart, and the precisions to which they may have been rounded."""

    def __init__(self, labels: Any, step: float) -> None:
        self.values: Floats = labels.astype(np.float64)
        self.index = np.arange(len(labels), dtype=np.float64)
        self.step, self.far = abs(step), float(np.abs(self.values).max())
        self.span = abs(float(self.values[-1] - self.values[0]))
        self.miss = float(np.abs(self.values - self.values[0] - step * self.index).max())
        self.narrow = labels.dtype.kind == "f" and labels.dtype.itemsize < 8
        #: The error of float64 arithmetic, which may have begun far from this tile.
        self.exact = 2 * math.ulp(self.far) + 1e-11 * self.step
        rounded = labels.dtype.kind == "f" and self.step > 0
        self.binary = self._binary_resolution(labels) if rounded else 0.0
        self.decimal = self._decimal_resolution() if rounded else 0.0
        self.noisy = rounded and self.miss <= _NOISE * self.step

    def _binary_resolution(self, labels: Any) -> float:
        """That of float32, if it holds the labels. Sums near 0 keep that of their larger terms."""
        with np.errstate(over="ignore"):
            narrow = labels if self.narrow else labels.astype(np.float32)
        if not np.array_equal(narrow, self.values):
            return 0.0
        resolution = coarser = float(np.spacing(np.abs(narrow).max()))
        while coarser < self.step and not np.fmod(self.values, 2 * coarser).any():
            coarser *= 2
        return coarser if coarser <= 2e-3 * self.step else resolution

    def _decimal_resolution(self) -> float:
        """One in the last decimal place. Whole numbers count things, and are not rounded."""
        error = max(self.binary / 2, 2 * math.ulp(self.far))
        for places in range(16):
            if 10.0**-places < 4 * error:
                break
            if np.abs(self.values - self.values.round(places)).max() <= error:
                return 10.0**-places if places and 10.0**-places < self.step / 8 else 0.0
        return 0.0

    @property
    def drifted(self) -> float:
        """The error of `numpy.arange` in float64, which rounds the step once and multiplies."""
        return min(
            2 * math.ulp(self.far) * self.far / self.step + 1e-7 * self.step, _NOISE * self.step
        )

    def tolerances(self) -> list[float]:
        """Errors that rounding may have left in the labels, rising."""
        found = [self.binary / 2, 2 * self.binary]
        found.append(self.decimal and (self.decimal + self.binary) / 2)
        if self.miss > 2 * max(*found, self.exact) and (self.noisy or self._summed()):
            found.append(2 * self.miss)
        most = _MOST_ROUNDING * self.step
        return sorted({min(each, most) + self.exact for each in found if each})

    def _summed(self) -> bool:
        """Whether the gaps differ no more than those of a running sum in float32."""
        return bool(self.binary and np.ptp(np.diff(self.values)) <= 2 * self.binary)

    def even(self) -> bool:
        error = min(2 * max([self.exact, *self.tolerances()]), _MOST_ROUNDING * self.step)
        return self.miss <= error + 1e-6 * self.step

    def starts(self, step: float, tolerance: float) -> tuple[float, float]:
        """The least and the greatest start with which this step meets every label."""
        rest = self.values - step * self.index
        return float(rest.max()) - tolerance, float(rest.min()) + tolerance

    def shift(self, error: float) -> float:
        """By how many steps this error in the step moves the labels against the cells."""
        return abs(error) * self.far / self.step**2


def _best_fit(line: _Labels) -> tuple[_Fit | None, float]:
    """The fit to adopt, if any, and by how many steps the field may be misplaced."""
    close = [t for t in (line.exact, line.exact + line.drifted) if line.miss <= 2 * t]
    exact = _cheapest(_fits(line, t, _CERTAIN) for t in close)
    tolerances = [t for t in line.tolerances() if line.miss <= 2 * t]
    rounded = _cheapest(_fits(line, t, _PLAUSIBLE) for t in tolerances)
    gaps, even = len(line.values) - 1, line.miss <= line.exact + line.drifted
    typed = exact is not None and exact.step_cost <= _TYPED
    single = line.narrow or (line.binary and not typed)
    error = next(iter(tolerances), line.exact) if single or not even else line.exact
    uncertainty = line.shift(2 * error / gaps)
    if exact is not None and (typed or not single):
        if rounded is None:
            return exact, uncertainty * bool(single)
        if rounded.step == exact.step:
            sure = not single or rounded.chance <= _CONVINCING
            return exact if exact.offset_cost <= _TYPED else rounded, uncertainty * (not sure)
        gap = line.shift(float(rounded.step - exact.step))
        if exact.cost <= _ROUNDING_COST * rounded.cost or not (single or _on_half_steps(rounded)):
            return exact, uncertainty if single else gap * (rounded.chance <= _CONVINCING)
        uncertainty = max(uncertainty, gap)
    if single and even and not (rounded and _on_half_steps(rounded)):
        # numpy.arange rounds its step to float32 and multiplies. Its tiles agree on that step,
        # but drift from the simple one that was meant, which a very short tile cannot show.
        meant = next(_steps(line.step - line.binary, line.step + line.binary))
        if _count(meant[0]) * 2 * line.binary / line.step <= 10 * _CONVINCING:
            drift = line.shift(float(meant[1]) - line.step)
            if drift > _MATERIAL and not (rounded and rounded.chance <= _CERTAIN):
                return None, drift
    if rounded is None or (even and not single and not _on_half_steps(rounded)):
        return None, uncertainty
    return rounded, uncertainty * (rounded.chance > _CONVINCING)


def _hidden_rounding(line: _Labels) -> float:
    """The shift that a few labels may hide, if their step takes all of several decimal places."""
    if not line.decimal or len(line.values) > _FEW or line.miss > line.exact + line.binary:
        return 0.0
    digits = round(line.step / line.decimal)
    if digits <= 100 or digits % 25 == 0:  # halving gives steps such as 0.28125
        return 0.0
    return line.shift(line.decimal / (len(line.values) - 1))


def _rival_decimals(line: _Labels, fit: _Fit) -> float:
    """The shift if a step such as 1/120 stands for a few of its decimals, such as 0.008333.

    The fraction is beyond uncertainty if it puts the labels on half steps with one rounding.
    """
    step, tolerances = abs(fit.step), line.tolerances()
    if not tolerances or 10**20 % step.denominator == 0:
        return 0.0
    points = float(fit.start) + float(fit.step) * line.index
    once = (line.binary + line.decimal) / 2 + line.exact
    if _on_half_steps(fit) and np.abs(line.values - points).max() <= once:
        return 0.0
    for digits in range(3, 12):
        unit = Fraction(10) ** (math.ceil(math.log10(step)) - digits)
        for rival in (step // unit * unit, (step // unit + 1) * unit):
            low, high = line.starts(math.copysign(rival, fit.step), tolerances[-1])
            if low <= high:
                return line.shift(float(rival - step))
    return 0.0


def _on_whole_steps(line: _Labels, found: Spacing) -> Spacing:
    """The lattice through 0, if the labels allow it and it is all but the one that was found.

    A point just short of a cell's edge lies in another cell, so tiles must agree on that side.
    """
    place = np.float64(found.start / found.step)
    whole = round(place)
    if snapped(place) == whole or abs(place - whole) > _MATERIAL:
        return found
    counts = whole + line.index
    end = np.abs(counts).argmax()
    step = float(line.values[end] / counts[end])
    rounded = line.binary or line.miss > line.exact
    error = max([line.exact, *(line.tolerances() if rounded else ())])
    if np.abs(line.values - step * counts).max() > 2 * error:
        return found
    return Spacing(whole * step, step)


def _on_half_steps(fit: _Fit) -> bool:
    return fit.offset_cost <= 2


def _cheapest(groups: Iterator[Iterator[_Fit]]) -> _Fit | None:
    fits = (fit for group in groups for fit in group)
    return min(fits, key=lambda fit: (fit.cost, fit.chance), default=None)


def _fits(line: _Labels, tolerance: float, most_chance: float) -> Iterator[_Fit]:
    """Simple lattices that pass within `tolerance` of every label."""
    error = 2 * tolerance / (len(line.values) - 1)
    width, sign = 2 * error / line.step, 1 if line.values[-1] > line.values[0] else -1
    if not error < line.step / 2:
        return
    # An offset speaks for a step only so far from 0 that other steps would have other offsets.
    offsets = width * float(np.abs(line.values).min()) / line.step
    window = 2 * tolerance / line.step
    for cost, step in _steps(line.step - error, line.step + error):
        chance = _count(cost) * width
        if chance * window > most_chance:
            return
        low, high = line.starts(sign * float(step), tolerance)
        if low <= high:
            start, parts = _simplest_start(low, high, step)
            chance *= min(1.0, window / max(min(1 / parts, offsets), window))
            if chance <= most_chance:
                yield _Fit(start, sign * step, cost, parts, chance)


def _count(cost: int) -> float:
    """About how many steps of at most this cost lie within a factor e of each other."""
    return cost * (1 + math.log(cost)) / 4 + 0.5


def _steps(low: float, high: float) -> Iterator[tuple[int, Fraction]]:
    """The three simplest numbers in an interval, with their costs."""
    costs: dict[Fraction, int] = {}
    size = round(math.log10(high))
    for power in range(size - 10, size + 6):
        scale = Fraction(10) ** power
        ratio = _simplest_fraction(Fraction(max(low, high / 4)) / scale, Fraction(high) / scale)
        cost = ratio.numerator * ratio.denominator
        costs[ratio * scale] = min(cost, costs.get(ratio * scale, cost))
    return iter(sorted((cost, step) for step, cost in costs.items())[:3])


def _simplest_fraction(low: Fraction, high: Fraction) -> Fraction:
    """The fraction with the least denominator, by continued fractions, for 0 < low ≤ high."""
    if math.ceil(low) <= high:
        return Fraction(math.ceil(low))
    whole = math.floor(low)
    return whole + 1 / _simplest_fraction(1 / (high - whole), 1 / (low - whole))


def _simplest_start(low: float, high: float, step: Fraction) -> tuple[Fraction, int]:
    """A start in the interval, and its cost, which is the same for all points of a lattice.

    It is a whole number of half steps from 0, or else from the shortest decimal that will do.
    """
    middle = (Fraction(low) + Fraction(high)) / 2
    size = math.ceil(math.log10(step))
    decimals = {(Fraction(10) ** (size - places) / step).denominator for places in range(13)}
    for parts in sorted({1, 2, *decimals, *(2 * each for each in decimals)}):
        start = round(middle * parts / step) * step / parts
        if low <= start <= high:
            return start, parts
    return middle, 10**14


def _with_step(line: _Labels, step: float) -> Spacing | None:
    ratio = next(_steps(abs(step) - math.ulp(step), abs(step) + math.ulp(step)))[1]
    found: list[tuple[int, Fraction]] = []
    for tolerance in (line.exact, line.exact + line.drifted, *line.tolerances()):
        low, high = line.starts(step, tolerance)
        if low <= high and tolerance <= _MOST_ROUNDING * line.step + line.exact:
            start, parts = _simplest_start(low, high, ratio)
            found.append((parts * (_ROUNDING_COST if found else 1), start))
    return Spacing(float(min(found)[1]), step) if found else None
