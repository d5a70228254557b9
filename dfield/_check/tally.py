"""Running sums for one expectation, and how far chance can move their mean."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from dfield._arrays import Floats, Integers
from dfield._check.expectations import Expectation
from dfield._check.report import POWER, Comparison

#: Student's t is trusted from this many groups, if this many independent terms are far from 1.
_MIN_GROUPS = 8
_MIN_EVENTS = 30


@dataclass(frozen=True)
class Design:
    """How the values divide into groups that are independent, or nearly so."""

    groups: int
    #: The values split into sets of this many that share no increment.
    independent: float
    #: Makes up for the variance that dependence between neighbouring groups hides.
    inflation: float = 1.0


class Tally:
    """Sums of exp(iuY) − φ(u), turned so that φ is real. Arrays start with (real, imaginary)."""

    def __init__(self, quantity: str, expectation: Expectation, design: Design) -> None:
        self.quantity, self.expectation, self.design = quantity, expectation, design
        self.differences = False
        self.counts = np.zeros(design.groups)
        self.sums = np.zeros((2, len(expectation.u), design.groups))
        self.squares = np.zeros((2, len(expectation.u)))
        self.rounding = np.zeros(len(expectation.u))

    def add(self, groups: Integers, values: Any, base: Any = None) -> None:
        """Y is `values`, less `base`. Each row is in one of `groups` and has a column per place."""
        self.differences = base is not None
        y, blur = _blurred(values)
        if base is not None:
            # A difference of huge values has lost its digits, and must not count against the model.
            taken, more = _blurred(base)
            y, blur = y - taken, blur + more
        self.counts += np.bincount(groups, minlength=len(self.counts)) * y.shape[1]
        for k, (u, expected) in enumerate(
            zip(self.expectation.u, self.expectation.expected, strict=True)
        ):
            turns = np.clip(y, -1e18 / u, 1e18 / u) * (u / math.tau) - np.angle(expected) / math.tau
            angle = angles(turns)
            for part, terms in enumerate([np.cos(angle) - np.abs(expected), np.sin(angle)]):
                self._count(part, k, groups, terms)
            self.rounding[k] += (np.minimum(blur, 2 / u) * u).sum()

    def _count(self, part: int, k: int, groups: Integers, terms: Any) -> None:
        rows = terms.sum(axis=1, dtype=float)
        self.sums[part, k] += np.bincount(groups, rows, len(self.counts))
        self.squares[part, k] += np.square(terms).sum(dtype=float)

    def _outcome(self, chance: float) -> tuple[Floats, Floats, Floats, Floats]:
        """The deviations, the model's |φ|, the margins and the standard errors."""
        total = self.counts.sum()
        deviation = self.sums.sum(axis=-1) / total
        modulus = np.abs(self.expectation.expected).mean(axis=-1)
        margin, error = self._margins(deviation, modulus, chance)
        margin += self.rounding / total + self.expectation.uncertainty.mean(axis=-1) + 1e-6
        return deviation, modulus, margin, error

    def comparisons(self, chance: float) -> list[Comparison]:
        """Each part of each deviation passes its margin with at most this `chance`."""
        deviation, modulus, margin, error = self._outcome(chance)
        visible = margin[0] + ndtri(POWER) * error[0]
        u = np.exp(np.log(self.expectation.u).mean(axis=-1))
        return [
            Comparison(
                self.quantity,
                float(u[k]),
                float(modulus[k]),
                complex(modulus[k] + deviation[0, k], deviation[1, k]),
                complex(*margin[:, k]),
                _least_change(modulus[k], visible[k]),
            )
            for k in range(len(u))
        ]

    def _margins(self, deviation: Floats, modulus: Floats, chance: float) -> tuple[Floats, Floats]:
        """The margins and standard errors: by Bernstein's inequality, or from the groups."""
        variance, independent = self.expectation.variance(), self.design.independent
        error = np.sqrt(variance / independent)
        log = math.log(2 / chance)
        edge = np.stack([1 + modulus, np.ones_like(modulus)]) * log / 3
        margin = edge / independent + np.sqrt((edge / independent) ** 2 + 2 * log * error**2)
        used = np.count_nonzero(self.counts)
        if used < _MIN_GROUPS:
            return margin, error

        total = self.counts.sum()
        spread = np.square(self.sums - deviation[..., None] * self.counts).sum(axis=-1)
        spread *= self.design.inflation * used / (used - 1) / total**2
        observed = self.squares / total - deviation**2
        usable = (independent * (1 - modulus) >= _MIN_EVENTS) & (observed > 1e-12)
        observed = np.maximum(observed, 1e-12)
        # A sample short of rare events is off in its mean and too narrow at once, so the groups
        # give only the share of a term's variance that is left in the mean.
        share = np.maximum(spread / observed, 1 / total)
        grouped = np.sqrt(np.maximum(variance, observed) * share)
        student = -stdtrit(used - 1, chance / 2) * grouped + edge * share
        better = usable & (student < margin)
        return np.where(better, student, margin), np.where(better, grouped, error)


def angles(turns: Floats) -> Any:
    """In radians. Within one turn single precision is ample, and several times faster."""
    return ((turns - np.rint(turns)) * math.tau).astype(np.float32)


def _blurred(values: Any) -> tuple[Floats, Floats]:
    """Numbers, and how far each may be off. They come as stored, or as bounds."""
    if values.dtype.names is None:
        numbers = values.astype(float, copy=False)
        return numbers, 2 * float(np.finfo(values.dtype).eps) * np.abs(numbers)
    low, high = (np.clip(values[end], -1e300, 1e300) for end in values.dtype.names)
    return low / 2 + high / 2, high / 2 - low / 2


def _least_change(modulus: float, visible: float) -> float:
    """The δ for which 1 + δ times as much noise, and so φ^(1 + δ), is `visible` below φ."""
    return (
        math.log(modulus - visible) / math.log(modulus) - 1 if visible < modulus < 1 else math.inf
    )
