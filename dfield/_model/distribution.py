"""The distribution function, density and quantiles of a sum of independent `Law`s."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfield._arrays import Floats
from dfield._model.components import Component, lattice_span
from dfield._model.inversion import Inversion, Logarithm
from dfield._model.law import Law

#: Quantiles are given for probabilities this far from 0 and 1.
SMALLEST_TAIL = 1e-10
#: A value is refused if its estimated error exceeds both this share of it and the second number.
_RELATIVE, _ABSOLUTE = 1e-2, 1e-8
#: The most values of a cumulant function, and of φ, that one inversion may take.
_WORK, _FREQUENCIES = 10**7, 40_000
_MAX_LATTICE = 2**22


class Distribution:
    """The law of a sum of independent `laws`. Its methods take and give flat arrays.

    If they are `truncated` from an endless kernel, the smallest weights are missing. The sum then
    has no atom at 0, and is not known very near to it.
    """

    def __init__(self, laws: Sequence[Law], *, truncated: bool = False) -> None:
        self._parts = parts = [part for law in laws for part in law.components()]
        #: 1 if the law is never negative, −1 if it is never positive, or else 0.
        self.sign = _sign(parts)
        self._atom = math.exp(-sum(part.jump_rate for part in parts))
        self._truncated = truncated
        #: The values of a discrete law, and its cdf at them.
        self.lattice: tuple[Floats, Floats] | None = None
        #: A frequency at which φ has begun to fall.
        self.frequency = 1.0
        if not parts:
            self.lattice = np.zeros(1), np.ones(1)
            return
        sizes = np.abs(np.concatenate([part.weights for part in parts]))
        if span := span_of(parts):
            self.lattice = _on_lattice(self.logarithm, span)
            self.frequency = 1 / np.ptp(self.lattice[0])
            return
        self._refuse_near_lattice()
        budget = min(_WORK // sum(part.cost for part in parts), _FREQUENCIES)
        self._inversion = Inversion(self.logarithm, self._atom, 1 / sizes.max(), budget)
        self.frequency = self._inversion.frequency
        self._blind = truncated * 10 * sizes.min() / sizes.max() / self.frequency

    def logarithm(self, u: Floats) -> Any:
        """ln φ(u)."""
        return sum((part.logarithm(u) for part in self._parts), np.zeros(len(u), complex))

    def cdf(self, x: Floats) -> Floats:
        if self.lattice:
            points, below = self.lattice
            # A value such as 3 × 0.1 must count as the lattice point that it stands for.
            return np.r_[0.0, below][np.searchsorted(points - 1e-14 * np.abs(points), x, "right")]
        values, error = self.estimate(x)
        _require_accuracy("cdf", x, error, np.minimum(values, 1 - values), _ABSOLUTE)
        return values

    def below(self, x: Floats) -> Floats:
        """P(X < x)."""
        if self.lattice:
            points, below = self.lattice
            return np.r_[0.0, below][np.searchsorted(points + 1e-14 * np.abs(points), x)]
        return np.maximum(self.cdf(x) - self.atom * (x == 0), 0.0)

    @property
    def atom(self) -> float:
        """The probability of exactly 0, for a law on no lattice."""
        return 0.0 if self._truncated else self._atom

    def landmarks(self) -> Floats:
        """Rising values that span a law on no lattice."""
        return self._inversion.landmarks()

    def pdf(self, x: Floats) -> Floats:
        """The density of all but an atom at 0."""
        if self.lattice:
            raise ValueError(
                "the law is discrete, so it has no pdf; differences of its cdf give the "
                "probability of each value"
            )
        values, error = self._inversion.pdf(x)
        error = error + np.where(np.abs(x) < self._blind, self._unknown() / (self._blind or 1), 0)
        outside = (self.sign != 0) & (self.sign * np.sign(x) <= 0)
        values, error = np.where(outside, 0.0, [np.maximum(values, 0.0), error])
        _require_accuracy("pdf", x, error, values, _ABSOLUTE * self.frequency)
        return values

    def quantile(self, p: Floats) -> Floats:
        """The least x with cdf(x) ≥ p."""
        from scipy.optimize.elementwise import find_root  # slow to import, and no worker needs it

        if self.lattice:
            points, below = self.lattice
            return points[np.searchsorted(below, p - 1e-14)]
        marks = self._inversion.landmarks()
        above = np.searchsorted(np.maximum.accumulate(self.estimate(marks)[0]), p)
        above = np.clip(above, 1, len(marks) - 1)
        at_zero = self.estimate(np.zeros(1))[0]
        rest = (p > at_zero) | (p <= at_zero - self.atom)
        found = find_root(
            lambda x, p: self.estimate(x.ravel())[0].reshape(x.shape) - p,
            (marks[above[rest] - 1], marks[above[rest]]),
            args=(p[rest],),
            tolerances={"xrtol": 1e-14, "fatol": 2e-15},
            maxiter=60,
        )
        x, error = np.zeros(len(p)), np.zeros(len(p))
        x[rest] = np.nan_to_num(found.x)
        reached, error[rest] = self.estimate(x[rest])
        error[rest] += np.abs(reached - p[rest])
        _require_accuracy("quantile", p, error, np.minimum(p, 1 - p), 0.0)
        return x

    def estimate(self, x: Floats) -> tuple[Floats, Floats]:
        """The cdf of a law on no lattice, and its error."""
        # A law that is never negative has cdf(−x) = 0, and the difference keeps more digits near 0.
        values, error = (self._inversion.within if self.sign > 0 else self._inversion.cdf)(x)
        values = np.clip(values + self._atom * (x >= 0), 0.0, 1.0)
        error = error + (np.abs(x) < self._blind) * self._unknown()
        if not self.sign:
            return values, error
        outside = self.sign * np.sign(x) <= 0
        known = 1.0 if self.sign < 0 else (x == 0) * self.atom
        return np.where(outside, known, values), np.where(outside, 0.0, error)

    def _unknown(self) -> float:
        """About the probability of the values so near to 0 that the missing weights matter."""
        if self._blind < 1e-300:
            return 0.0
        return float(np.exp(self.logarithm(np.array([1 / self._blind])).real[0]))

    def _refuse_near_lattice(self) -> None:
        """Close to a lattice, φ dies away and returns in peaks that panels would step over."""
        for part in self._parts:
            if part.span and part.flat.any():
                u = 2 * math.pi / part.span / np.abs(part.weights[part.flat][:64])
                peak, trough = self.logarithm(u).real, self.logarithm(u / 2).real
                if (peak > np.maximum(trough + 14, -20)).any():
                    raise ValueError(
                        "the law is close to a lattice but not on one, with peaks too sharp to be "
                        "computed from its characteristic function; estimate it from a simulation"
                    )


def span_of(parts: Sequence[Component]) -> float | None:
    """The step of the lattice on which their sum lies, if there is one."""
    if not (parts and all(part.span and part.flat.all() for part in parts)):
        return None
    unit = min(np.abs(part.weights).min() * (part.span or math.inf) for part in parts)
    return lattice_span(lambda u: sum(part.logarithm(u) for part in parts), unit)


def _sign(parts: Sequence[Component]) -> int:
    """1 for a sum that is never negative, −1 for one that is never positive, or else 0."""
    if all(part.measure.nonnegative for part in parts):
        for sign in (1, -1):
            if all((sign * part.weights > 0).all() for part in parts):
                return sign
    return 0


def _on_lattice(logarithm: Logarithm, span: float) -> tuple[Floats, Floats]:
    """The multiples of `span` that hold the law, and its distribution function at them."""
    count = 256
    while count <= _MAX_LATTICE:
        angles = 2 * math.pi / count * np.arange(count // 2 + 1)
        logs = logarithm(angles / span)
        first = round(logs[1].imag / angles[1]) - count // 2
        mass = np.fft.irfft(np.exp(logs - 1j * first * angles).conj(), count)
        # The transform folds the law into the window. Mass from outside would show at its ends,
        # or else in φ between the transform's frequencies.
        between = 0.618 * angles[1]
        phi = np.exp(logarithm(np.array([between / span]))[0] - 1j * first * between)
        missed = abs(mass @ np.exp(1j * between * np.arange(count)) - phi)
        if missed < 1e-12 + 1e-14 * abs(first) / count:
            below = np.maximum.accumulate(np.clip(np.cumsum(mass), 0.0, 1.0))
            below[below < 1e-14], below[-1] = 0.0, 1.0
            return span * (first + np.arange(count)), below
        count *= 2
    raise ValueError(
        f"the law spreads over more than {_MAX_LATTICE:,} points of a lattice; use a continuous "
        "measure of the same mean and variance"
    )


def _require_accuracy(name: str, given: Floats, error: Floats, size: Floats, floor: float) -> None:
    if (bad := ~(error <= np.maximum(_RELATIVE * size, floor))).any():
        raise ValueError(
            f"the {name} at {given[bad][0]:g} cannot be computed to {_RELATIVE:.0%}: it lies too "
            "far in a tail, or too near a point where the law piles up; ask nearer to the bulk"
        )
