"""A measure on jump sizes as a table: bins on which the density is linear, or atoms."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from dfield._arrays import Floats
from dfield._quadrature.rules import gauss_nodes

#: Where |ux| is below this, exp(iux) is replaced by its series up to the fourth power.
_SERIES_LIMIT = 2e-3
#: For more distinct arguments than this, a cumulant is interpolated.
_DIRECT_SIZE = 512
#: Each spline spans this much of ln u.
_SEGMENT = 2.0
_MAX_KNOTS = 2**12
_INTERPOLATION_ERROR = 1e-5


@dataclass(frozen=True, eq=False)
class Bins:
    """On a bin mapped to [−1, 1] the density is mass·(1 + tilt·y)/2. The largest jumps come first.

    `compensated` jumps up to size 1 have their mean taken off, as in the Lévy–Khintchine formula.
    """

    middle: Floats
    half: Floats
    tilt: Floats
    mass: Floats
    compensated: bool

    @classmethod
    def ordered(
        cls, middle: Floats, half: Floats, tilt: Floats, mass: Floats, *, compensated: bool
    ) -> "Bins":
        """From bins in any order, leaving out the empty ones."""
        order = np.argsort(-(np.abs(middle) + half), kind="stable")
        order = order[mass[order] > 0]
        return cls(
            middle[order], half[order], np.clip(tilt[order], -1, 1), mass[order], compensated
        )

    def __getstate__(self) -> dict[str, Any]:
        """What is cached is larger than the table, and quicker to work out than to send."""
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def head(self, count: int) -> "Bins":
        """The `count` bins of the largest jumps."""
        middle, half, tilt, mass = (
            a[:count] for a in (self.middle, self.half, self.tilt, self.mass)
        )
        return Bins(middle, half, tilt, mass, self.compensated)

    @cached_property
    def reach(self) -> Floats:
        """The largest |x| in each bin."""
        return np.abs(self.middle) + self.half

    def integrals(self, function: Callable[[Floats], Floats]) -> Floats:
        """∫ function over each bin, by the two-point Gauss rule."""
        y = gauss_nodes(2)[0][1]
        low, high = function(self.middle - y * self.half), function(self.middle + y * self.half)
        return self.mass * ((1 - y * self.tilt) * low + (1 + y * self.tilt) * high) / 2

    @cached_property
    def mass_before(self) -> Floats:
        """Entry k is the mass of the first k bins."""
        return np.r_[0.0, np.cumsum(self.mass)]

    def from_each(self, function: Callable[[Floats], Floats]) -> Floats:
        """Entry k is ∫ function over the bins from k on."""
        return _sums_from(self.integrals(function))

    @cached_property
    def shift(self) -> Floats:
        """Entry k is the drift that is left when the bins from k on are centred."""
        means = self.integrals(lambda x: x)
        taken = self.compensated & (np.abs(self.middle) < 1)
        return _sums_from(means * ~taken) - np.r_[0.0, np.cumsum(means * taken)]

    def cumulant(self, u: Any) -> Any:
        """∫ (exp(iux) − 1), less iux where that is compensated."""
        u = np.asarray(u, np.float64)
        sizes, place = np.unique(np.abs(u), return_inverse=True)
        values, positive = np.zeros(sizes.size, complex), sizes > 0
        direct = sizes.size <= _DIRECT_SIZE
        values[positive] = (self._direct if direct else self._interpolated)(sizes[positive])
        values = values[place].reshape(u.shape)
        return np.where(u < 0, values.conj(), values)

    @cached_property
    def _moments(self) -> list[Floats]:
        return [self.from_each(np.polynomial.Polynomial.basis(power)) for power in (2, 3, 4)]

    def _direct(self, sizes: Floats) -> Any:
        large = np.searchsorted(-self.reach, -_SERIES_LIMIT / sizes)
        second, third, fourth = (moments[large] for moments in self._moments)
        w = 1j * sizes
        values = w * (self.shift[large] + w * (second / 2 + w * (third / 6 + w * fourth / 24)))
        for i, (u, count) in enumerate(zip(sizes, large, strict=True)):
            z = u * self.half[:count]
            even = np.sinc(z / np.pi)
            odd = np.divide(even - np.cos(z), z, out=z / 3, where=z > 1e-3)
            waves = np.exp(1j * u * self.middle[:count]) * (even + 1j * self.tilt[:count] * odd)
            values[i] += (self.mass[:count] * (waves - 1)).sum()
        return values

    def _interpolated(self, sizes: Floats) -> Any:
        """By a spline in ln u where one has proved good, and directly elsewhere. `sizes` rise."""
        logs, values = np.log(sizes), np.empty(sizes.size, complex)
        segments, starts = np.unique(logs // _SEGMENT, return_index=True)
        for segment, start, stop in zip(segments, starts, [*starts[1:], sizes.size], strict=True):
            part = slice(start, stop)
            if segment not in self._splines:
                self._splines[segment] = self._spline(segment * _SEGMENT)
            spline, uncertain = self._splines[segment]
            values[part] = spline(logs[part])
            rough = uncertain[np.searchsorted(spline.x[1:-1], logs[part])]
            values[part][rough] = self._direct(sizes[part][rough])
        return values

    @cached_property
    def _splines(self) -> dict[float, tuple[Any, Any]]:
        """Theory asks for one frequency after another, at much the same arguments."""
        return {}

    def _spline(self, start: float) -> tuple[Any, Any]:
        """Halve intervals until the spline predicts their middles; flag those where it does not."""
        from scipy.interpolate import CubicSpline  # slow to import, and no worker needs it

        knots = np.linspace(start, start + _SEGMENT, 17)
        values = self._direct(np.exp(knots))
        floor = 1e-3 * np.abs(values).max() + 1e-290
        uncertain = np.ones(knots.size - 1, bool)
        while uncertain.any() and knots.size < _MAX_KNOTS:
            after = np.flatnonzero(uncertain) + 1
            middles = (knots[after - 1] + knots[after]) / 2
            exact = self._direct(np.exp(middles))
            miss = np.abs(CubicSpline(knots, values)(middles) - exact)
            uncertain[after - 1] = miss > _INTERPOLATION_ERROR * (np.abs(exact) + floor)
            uncertain = np.insert(uncertain, after, uncertain[after - 1])
            knots, values = np.insert(knots, after, middles), np.insert(values, after, exact)
        return CubicSpline(knots, values), uncertain


def heavy_norm(tail_index: float) -> float:
    """An s ≤ 1 for jumps without a variance, far enough below their index for a modest E|J|^s."""
    return min(1.0, round(0.75 * tail_index, 2))


def _sums_from(terms: Floats) -> Floats:
    return np.r_[np.cumsum(terms[::-1])[::-1], 0.0]
