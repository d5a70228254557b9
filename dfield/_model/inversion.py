"""Fourier inversion of a characteristic function, by Filon quadrature.

On each panel of frequencies, φ is a linear phase times a polynomial, and that is integrated exactly
against exp(−iux). Panels double in width, so heavy tails and a slowly fading φ take few of them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import special

from dfield._arrays import Floats

Logarithm = Callable[[Floats], Any]

_TERMS = 20
_NODES = legendre.leggauss(_TERMS)[0]
_FIT = np.linalg.inv(legendre.legvander(_NODES, _TERMS - 1)).T
#: Up to this many radians in half a panel, the fine rule is exact; past it, integration by parts.
_SLOW = 60
_FINE, _FINE_WEIGHTS = legendre.leggauss(64)
_AT_FINE = legendre.legvander(_FINE, _TERMS - 1).T * _FINE_WEIGHTS
#: By end, polynomial and order, the derivatives of Legendre's polynomials at −1 and 1.
_DERIVATIVES = np.array(
    [legendre.legval([-1, 1], legendre.legder(np.eye(_TERMS), k)) for k in range(_TERMS)]
).T
#: Where φ is this near to 1 or to its limit, the panels end.
_NEGLIGIBLE = 1e-14
#: The error, as a probability, at which a panel is done, and from which it counts as rippling.
_TOLERANCE, _RIPPLE = 1e-12, 1e-8
#: The probability that may lie in detail too fine for the panels.
_UNRESOLVED = 1e-3
#: For the pdf and the cdf: fading φ out at the frequency U blurs the law over this distance × 1/U.
_BLUR = (40, 200)
_POINTS_AT_ONCE = 256


class Panels(NamedTuple):
    """φ(u) − atom = exp(i·slope·(u − middle))·p(u), with p given by its `values` at Gauss nodes."""

    middle: Floats
    half: Floats
    slope: Floats
    values: Any
    #: How far p is from a polynomial, and how far rounding alone would put it.
    error: Floats
    rounding: Floats

    @classmethod
    def of(cls, logarithm: Logarithm, atom: float, middle: Floats, half: Floats) -> "Panels":
        offsets = half[:, None] * _NODES
        logs = logarithm((middle[:, None] + offsets).ravel()).reshape(offsets.shape)
        slope = (logs[:, -1] - logs[:, 0]).imag / (2 * offsets[:, -1])
        phi = np.exp(logs)
        values = (phi - atom) * np.exp(-1j * slope[:, None] * offsets)
        error = np.abs(values @ _FIT[:, -2:]).sum(axis=1)
        return cls(middle, half, slope, values, error, 1e-14 * np.abs(phi * logs).max(axis=1))

    @property
    def nodes(self) -> Floats:
        return self.middle[:, None] + self.half[:, None] * _NODES

    @property
    def shares(self) -> Floats:
        """The errors as probabilities."""
        return self.error * self.half / self.middle

    def take(self, which: Any) -> "Panels":
        return Panels(*(part[which] for part in self))


class Inversion:
    """The law with ln φ = `logarithm`, less an `atom` at 0, from at most about `budget` values.

    The search for the frequencies that matter starts at `start`.
    """

    def __init__(self, logarithm: Logarithm, atom: float, start: float, budget: int) -> None:
        self._mass, count = 1 - atom, budget // _TERMS
        edges, logs = _octaves(logarithm, atom, start, count // 2)
        decay = np.maximum.accumulate(-logs.real)
        #: Where φ has begun to fall; its inverse is the width of the law's bulk.
        self.frequency = float(edges[np.searchsorted(decay, min(0.5, decay[-1] / 4))])
        self._first = edges[0]
        self._panels = panels = _refined(logarithm, atom, edges, self.frequency, count)
        self._whole = self._tapered = Transform(panels, abs(np.exp(logs[-1]) - atom))
        # Kinks in the law make φ ripple for ever. Where the panels cease to follow that, they would
        # ring into the tails, so away from the law's sharpest point φ is faded out before then.
        self._sharp = 0.0
        rough = (panels.middle - panels.half)[panels.shares > _RIPPLE]
        if rough.size and rough[0] > 30 * self.frequency:
            kept = panels.take(panels.middle < rough[0])
            taper = np.exp(-32 * (kept.nodes / rough[0]) ** 8)
            faded = kept._replace(values=kept.values * taper, error=kept.error * taper[:, 0])
            self._tapered, self._sharp = Transform(faded, 0.0), 1 / rough[0]

    def landmarks(self) -> Floats:
        """Rising values that span the law, and crowd together where it has fine detail."""
        middle, half, slope, *_ = self._panels
        step = 0.25 / (middle + half)
        return np.unique(np.r_[0.0, step, -step, slope + step, slope - step])

    def cdf(self, x: Floats) -> tuple[Floats, Floats]:
        """Gil-Pelaez's mass/2 − (1/π) ∫ Im(exp(−iux) φ(u))/u du, and an estimate of its error."""
        total, error, far = self._integral(x, 1)
        start = special.sici(self._first * np.where(far, 0.0, x))[0]
        values = self._mass * (0.5 + start / math.pi) - total.imag
        return np.where(far, self._mass * (x > 0), values), error

    def within(self, x: Floats) -> tuple[Floats, Floats]:
        """cdf(x) − cdf(−x) and its error, from which that of frequencies below 1/x drops out."""
        (above, error), (below, _) = self.cdf(x), self.cdf(-x)
        middle, half, slope, *_ = panels = self._panels
        # Panels that turn slowly at both x and −x have their whole share in that error.
        count = int(np.argmax(np.r_[np.abs(slope) * half > 3, True]))
        low = np.searchsorted(middle[:count], 0.01 / np.maximum(np.abs(x), 1e-300))
        cancelled = 0.99 * 2 / math.pi * np.r_[0.0, np.cumsum(panels.shares)][low]
        return above - below, np.maximum(error - cancelled, error / 100)

    def pdf(self, x: Floats) -> tuple[Floats, Floats]:
        """(1/π) ∫ Re(exp(−iux) φ(u)) du, and an estimate of its error."""
        total, error, far = self._integral(x, 0)
        start = self._first / math.pi * np.sinc(self._first / math.pi * np.where(far, 0.0, x))
        return np.where(far, 0.0, total.real + self._mass * start), error

    def _integral(self, x: Floats, power: int) -> tuple[Any, Floats, Any]:
        """(1/π) ∫ exp(−iux) φ(u)/u^power over the panels, its error, and where x is past all."""
        far = np.abs(x) >= 0.49 / self._first
        total, error = np.zeros(len(x), complex), np.zeros(len(x))
        sharp = np.abs(x - self._panels.slope[-1]) < _BLUR[power] * self._sharp
        for transform, which in ((self._whole, sharp), (self._tapered, ~sharp)):
            chosen = np.flatnonzero(which & ~far)
            for start in range(0, len(chosen), _POINTS_AT_ONCE):
                rows = chosen[start : start + _POINTS_AT_ONCE]
                with np.errstate(over="ignore"):
                    total[rows], error[rows] = transform(x[rows], power)
        return total / math.pi, error / math.pi, far


class Transform:
    """∫ exp(−iux) φ(u)/u^power du over the `panels`, at whose end |φ| has fallen to `left`."""

    def __init__(self, panels: Panels, left: float) -> None:
        self._panels, self._left = panels, left
        values = panels.values * panels.half[:, None]
        self._series = [values @ _FIT, values / panels.nodes @ _FIT]
        self._moments = [self._low_moments(series) for series in self._series]

    def __call__(self, x: Floats, power: int) -> tuple[Any, Floats]:
        """The integrals, for a power of 0 or 1, and estimates of their errors."""
        middle, half, slope, _, misfit, _ = self._panels
        series, moments, tops = self._series[power], self._moments[power], middle + half
        # The panels on which ux is below 1 are summed at once, by the series of exp(−iux).
        last = np.searchsorted(tops[1 : len(moments)], 1 / np.maximum(np.abs(x), 1e-300))
        total = polynomial.polyval(-1j * x * tops[last], moments[last].T, tensor=False)
        omega = (slope - x[:, None]) * half
        summed = np.arange(len(half)) <= last[:, None]
        slow = summed | (np.abs(omega) <= _SLOW)

        row, k = np.nonzero(slow & ~summed)
        waves = np.exp(1j * omega[row, k, None] * _FINE)
        parts = (series[k] @ _AT_FINE * waves).sum(axis=1)
        np.add.at(total, row, parts * np.exp(-1j * middle[k] * x[row]))

        # By parts, a fast panel leaves only terms at its ends. Those between two fast panels
        # cancel, so they are left out, and with them phases that rounding has made meaningless.
        ends = (-1, slow[:, :-1] & ~slow[:, 1:]), (1, slow[:, 1:] & ~slow[:, :-1])
        for (side, borders), derivatives in zip(ends, _DERIVATIVES, strict=True):
            row, k = np.nonzero(borders)
            k = k + (side < 0)
            z = 1j / omega[row, k]
            parts = -z * polynomial.polyval(z, (series[k] @ derivatives).T, tensor=False)
            phase = side * omega[row, k] - middle[k] * x[row]
            np.add.at(total, row, side * parts * np.exp(1j * phase))

        errors = misfit * 2 * half / middle**power
        felt = slow / np.maximum(np.abs(omega) / 4, 1.0)
        return total, felt @ errors + slow[:, -1] * self._left * tops[-1] ** (1 - power)

    def _low_moments(self, series: Any) -> Any:
        """Row j holds the integrals times (u/top)^k/k!, up to the top of panel j."""
        middle, half, slope, *_ = self._panels
        count = int(np.argmax(np.r_[np.abs(slope) * half > _SLOW / 2, True]))
        tops, k = middle + half, np.arange(_TERMS)
        moments = np.zeros((count, _TERMS), complex)
        for j in range(count):
            values = series[j] @ _AT_FINE * np.exp(1j * slope[j] * half[j] * _FINE)
            moments[j] = values @ ((middle[j] + half[j] * _FINE[:, None]) / tops[j]) ** k
            if j:
                moments[j] += moments[j - 1] * (tops[j - 1] / tops[j]) ** k
        return moments / special.factorial(k)


def _octaves(logarithm: Logarithm, atom: float, start: float, most: int) -> tuple[Floats, Any]:
    """Frequencies that double, from where φ leaves 1 to where it has faded, and ln φ at them."""
    steps = np.exp2(np.arange(1.0, 9.0))
    u = np.array([start])
    logs = logarithm(u)
    while not abs(logs[0]) < _NEGLIGIBLE and u[0] > 1e-290:
        lower = u[0] / steps[::-1]
        u, logs = np.r_[lower, u], np.r_[logarithm(lower), logs]
    if not abs(logs[0]) < _NEGLIGIBLE:
        raise ValueError("the law's tails reach beyond float64; rescale the kernel or the measure")

    def alive() -> Any:
        return ~(np.abs(np.exp(logs) - atom) < _NEGLIGIBLE)

    def usable() -> Any:
        """A drift turns φ ever faster, until rounding takes its phase."""
        return np.isfinite(logs) & (np.abs(logs.imag) < 1e11)

    while alive()[-2:].any() and usable().all() and u[-1] < 1e290 and len(u) < most:
        higher = u[-1] * steps
        u, logs = np.r_[u, higher], np.r_[logs, logarithm(higher)]
    stop = int(np.argmin(np.r_[usable(), False]))
    first = max(int(np.argmax(np.abs(logs) >= _NEGLIGIBLE)) - 1, 0)
    stop = min(stop, np.flatnonzero(alive()[:stop]).max(initial=first) + 2)
    return u[first:stop], logs[first:stop]


def _refined(
    logarithm: Logarithm, atom: float, edges: Floats, frequency: float, count: int
) -> Panels:
    """The panels between the edges, of which the worst are halved until `count` have been made."""
    panels = Panels.of(logarithm, atom, (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2)
    count -= len(edges)
    while True:
        # High frequencies hardly reach the tails, so there an error counts against φ's own size.
        height = np.minimum(panels.middle, 1e4 * frequency) / frequency
        relaxed = np.minimum(_TOLERANCE * height**2 / 100, 1e-3 * np.abs(panels.values).max(axis=1))
        excess = panels.shares / (_TOLERANCE + relaxed + panels.rounding)
        worst = np.argsort(-excess)[: min((excess > max(1, excess.max() / 100)).sum(), count // 2)]
        if not worst.size or count < 2:
            break
        middle, half = panels.middle[worst], panels.half[worst] / 2
        new = Panels.of(logarithm, atom, np.r_[middle - half, middle + half], np.tile(half, 2))
        kept = panels.take(np.delete(np.arange(len(excess)), worst))
        panels = Panels(*map(np.concatenate, zip(kept, new, strict=True)))
        count -= 2 * len(worst)
    if not panels.shares.sum() < _UNRESOLVED:
        raise ValueError(
            "the law has atoms away from 0 that lie on no lattice, or peaks too sharp to be "
            "computed from its characteristic function; estimate it from a simulation"
        )
    return panels.take(np.argsort(panels.middle))
