"""From a Lévy density to a table of jumps, with the checks that it is one."""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from dfield._arrays import Floats
from dfield._quadrature.rules import gauss_nodes
from dfield.measures._bins import Bins

#: The table holds the jumps with SMALLEST ≤ |x| ≤ LARGEST.
SMALLEST, LARGEST = 2.0**-128, 2.0**200
_BINS_PER_OCTAVE = 16
_MAX_HALVINGS, _MAX_BINS = 30, 2**17
#: How far the density may stray from a line across a bin, relative to its size there.
_MISFIT = 5e-3
# Two probes without weight find a step that lies outside the Gauss nodes.
_NODES, _WEIGHTS = gauss_nodes(5)
_NODES, _WEIGHTS = np.r_[_NODES, -0.9999, 0.9999], np.r_[_WEIGHTS, 0.0, 0.0]


@dataclass(frozen=True)
class Tail:
    """Beyond LARGEST the density falls as |x|^(−1 − index), from `right` and `left` there."""

    index: float
    right: float
    left: float

    def moment(self, power: float, *, signed: bool = False) -> float:
        """∫ |x|^power beyond LARGEST, for a power below the index."""
        height = self.right - self.left if signed else self.right + self.left
        return height * LARGEST ** (power + 1) / (self.index - power)


@dataclass(frozen=True)
class LevyDensity:
    """A user's function of the jump size. Every value handed out has been checked."""

    function: Callable[[Floats], Any]
    #: On the left and on the right, the size from which the density is taken to be 0.
    limits: tuple[float, float] = (math.inf, math.inf)

    @classmethod
    def of(cls, function: Any) -> "LevyDensity":
        """Forgive the 0·inf of a formula such as x³·exp(−x), where it has long since died away."""
        if not callable(function):
            raise TypeError(f"levy_density must be a function of the jump size, got {function!r}")
        sizes, limits = _edges()[_edges() >= 1], []
        for sign in (-1, 1):
            values = cls(function)._evaluate(sign * sizes)
            last = np.argmin(np.isfinite(values)) - 1
            limits.append(sizes[last] if last >= 0 and 0 <= values[last] < 1e-100 else math.inf)
        return cls(function, (limits[0], limits[1]))

    def _evaluate(self, x: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(x)).astype(np.float64, casting="same_kind")
            return np.broadcast_to(values, x.shape)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "levy_density must take an array of jump sizes and return real numbers of its "
                f"shape, as NumPy's functions do; it failed: {error}"
            ) from error

    def __call__(self, x: Floats) -> Floats:
        inside = (-self.limits[0] < x) & (x < self.limits[1])
        values = np.where(inside, self._evaluate(x.reshape(-1)).reshape(x.shape), 0.0)
        bad = ~((values >= 0) & (values < math.inf))
        if bad.any():
            worst = np.argmin(np.abs(np.log(np.abs(x[bad]))))
            raise _no_density(
                f"it is {values[bad][worst]:g} at x = {x[bad][worst]:g}, and must be finite and "
                "at least 0 on both sides of 0; for one side only, use np.where(x > 0, ..., 0)"
            )
        return values

    def _power_law(self, size: float) -> Tail:
        (right, further_right), (left, further_left) = self(size * np.array([[1.0, 2], [-1, -2]]))
        near, far = right + left, further_right + further_left
        if min(near, far) < 1e-290:
            return Tail(math.inf, 0.0, 0.0)
        return Tail(math.log2(near / far) - 1, right, left)

    def tail(self) -> Tail:
        """The jumps that are too large for the table."""
        tail = self._power_law(LARGEST)
        if tail.index < 0.0999:
            raise _no_density(
                f"far out it goes like |x|^{-1 - tail.index:.3g}; it must be integrable there, "
                "and for float64 fall at least like |x|^-1.1; temper it, as with exp(-|x|)"
            )
        return tail

    def variance_below(self, table: Bins) -> float:
        """∫ x² over the jumps that are too small for the table."""
        index, right, left = astuple(self._power_law(SMALLEST))
        if index == math.inf:
            return 0.0
        if index < 2 - 1e-6:
            variance = (right + left) * SMALLEST**3 / (2 - index)
            small = table.integrals(lambda x: x * x * (np.abs(x) < 1)).sum()
            steady = abs(self._power_law(math.sqrt(SMALLEST)).index - index) < (2 - index) / 100
            if steady or variance <= 1e-6 * small:
                return variance
        raise _no_density(
            f"near 0 it goes like |x|^{-1 - index:.3g}, and x² times it must be integrable "
            "there; let it grow like |x|^-p with p < 3"
        )


def tabulate(density: Callable[[Floats], Floats]) -> Bins:
    """Halve bins until the density is close to a line on each, or has no weight that matters."""
    edges = _edges()
    middle, half = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    middle, half = np.r_[middle, -middle], np.r_[half, half]
    tilt, mass, misfit = _fit(density, middle, half)
    negligible = 1e-6 * np.tile(_weight_near(edges[1:], mass.reshape(2, -1).sum(axis=0)), 2)
    parts = []
    for halvings in range(_MAX_HALVINGS + 1):
        rough = misfit > _MISFIT * np.maximum(mass, negligible)
        if halvings == _MAX_HALVINGS:
            rough &= mass > 1e3 * negligible
        parts.append(np.array([middle, half, tilt, mass])[:, ~rough])
        if not rough.any():
            middle, half, tilt, mass = np.concatenate(parts, axis=1)
            return Bins.ordered(middle, half, tilt, mass, compensated=True)
        if rough.sum() > _MAX_BINS:
            break
        middle, half, negligible = middle[rough], half[rough] / 2, negligible[rough]
        middle = np.r_[middle - half, middle + half]
        half, negligible = np.tile(half, 2), np.tile(negligible, 2)
        tilt, mass, misfit = _fit(density, middle, half)
    raise _no_density(
        f"it cannot be integrated near x = {middle[np.argmax(misfit)]:g}; "
        "give a function that is bounded and piecewise smooth away from 0"
    )


def _edges() -> Floats:
    octaves = np.arange(math.frexp(SMALLEST)[1] - 1, math.frexp(LARGEST)[1] - 1)
    steps = 1 + np.arange(_BINS_PER_OCTAVE) / _BINS_PER_OCTAVE
    return np.r_[np.ldexp(steps, octaves[:, None]).reshape(-1), LARGEST]


def _fit(density: Callable[[Floats], Floats], middle: Floats, half: Floats) -> tuple[Any, Any, Any]:
    """Each bin's tilt, its mass, and the density's largest miss of that line, as a mass."""
    values = density(middle[:, None] + half[:, None] * _NODES) * half[:, None]
    mass, moment = (values * _WEIGHTS).sum(axis=1), (values * (_WEIGHTS * _NODES)).sum(axis=1)
    misfit = np.abs(2 * values - mass[:, None] - 3 * moment[:, None] * _NODES).max(axis=1)
    return np.divide(3 * moment, mass, out=np.zeros_like(mass), where=mass > 0), mass, misfit


def _weight_near(sizes: Floats, mass: Floats) -> Floats:
    """∫ min(x²/size², 1) for each of the rising sizes: all that matters to sums of that size."""
    return np.cumsum(mass * sizes**2) / sizes**2 + np.cumsum(mass[::-1])[::-1]


def _no_density(reason: str) -> ValueError:
    return ValueError(
        f"the levy_density of Triplet is not a Lévy density that can be drawn: {reason}"
    )
