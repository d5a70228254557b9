"""The law of Y = Σ c_j·X(t + h_j): ln E exp(iuY) = ∫ ψ(u·Σ c_j·g(h_j − x)) dx.

The weights Σ c_j·g(h_j − x) are gathered on a ladder of sizes 2^(k/4). Frequencies lie on the same
ladder, so ψ is needed at a few hundred places, however many contrasts and nodes there are.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._compile import compiled
from dfield._fitting.families import Family
from dfield._fitting.grids.cubature import nodes
from dfield._fitting.unknowns import Values
from dfield._geometry.domains import Grid
from dfield._random.elementary import log
from dfield.measures._gaussian import Gaussian

PER_OCTAVE = 4
#: Weights below 2^−44 of the largest are left out.
_RUNGS = 44 * PER_OCTAVE
_REMEMBERED = 12


def ladder(rungs: Any) -> Floats:
    return np.exp2(np.asarray(rungs) / PER_OCTAVE)


def rung_of(size: Any) -> Any:
    return np.rint(np.log2(size) * PER_OCTAVE).astype(np.int64)


class Contrast(NamedTuple):
    """Σ factors[j]·X(t + j·lag), with the lag in steps of the grid."""

    lag: tuple[int, ...]
    factors: tuple[float, ...]


class Weights(NamedTuple):
    """For each contrast, the volume on which the weight is ±ladder(first + column)."""

    first: int
    total: Floats
    #: That of positive weights, less that of negative ones.
    signed: Floats


class Contrasts:
    """The laws of several contrasts, of which the first is X(t) itself."""

    def __init__(self, contrasts: Sequence[Contrast], grid: Grid, widths: Floats) -> None:
        self._grid, self._widths = grid, widths
        self._factors = np.array([(*c.factors, 0, 0)[:3] for c in contrasts], float)
        apart = (np.arange(3) - np.arange(3)[:, None]) * (self._factors != 0)[:, None]
        apart *= (self._factors != 0)[:, :, None]
        shifts = apart[..., None] * np.array([c.lag for c in contrasts])[:, None, None]
        shifts, rows = np.unique(shifts.reshape(-1, len(grid.names)), axis=0, return_inverse=True)
        self._shifts = shifts * np.array([axis.step for axis in grid.axes.values()])
        #: For each contrast and each two of its points, the shift from one to the other.
        self._rows = rows.reshape(apart.shape)
        self._known: dict[tuple[str, bool], Weights] = {}

    def logarithms(
        self, family: Family, values: Values, rungs: Integers, count: int | None = None
    ) -> Any:
        """ln φ without the mean, for the first `count` contrasts at each of ladder(rungs)."""
        measure = family.measure_of(values)
        normal = family.measure is Gaussian and not measure.unit_mean()
        first, total, signed = self._weights(family.kernel_of(values), normal)
        low = int(rungs.min())
        psi = measure.cumulant(ladder(first + np.arange(low, rungs.max() + _RUNGS)))
        places = np.arange(_RUNGS)[:, None] + (rungs - low)
        found = total[:count] @ psi.real[places] + 1j * (signed[:count] @ psi.imag[places])
        squares = np.square(self._factors[:count]).sum(axis=1, keepdims=True)
        return found - values.get("nugget.variance", 0.0) / 2 * squares * ladder(rungs) ** 2

    def spread(self, family: Family, values: Values) -> float:
        """The 1/u at which |φ| of X(t) falls to about 0.6, which is σ for a Gaussian law."""
        rungs = rung_of(1 / family.spread) + np.arange(-400, 400, 8)
        levels = -self.logarithms(family, values, rungs, 1)[0].real
        levels = np.log(np.fmax.accumulate(np.fmax(levels, 1e-300)).clip(max=1e300))
        return float(ladder(-np.interp(math.log(0.5), levels, rungs)))

    def _weights(self, kernel: Any, normal: bool) -> Weights:
        """A search moves the measure's parameters one by one, while the kernel stays."""
        key = repr(kernel), normal
        if key not in self._known:
            if len(self._known) >= _REMEMBERED:
                del self._known[next(iter(self._known))]
            kernel = kernel._knowing(None, next(iter(self._grid.dated), None))
            self._known[key] = (normal and self._from_covariance(kernel)) or self._from_rule(kernel)
        return self._known[key]

    def _from_covariance(self, kernel: Any) -> Weights | None:
        """On a Gaussian measure only ∫ weight² counts, which most kernels know in closed form."""
        overlaps = kernel._methods.autocorrelation(
            dict(zip(self._grid.names, self._shifts.T, strict=True))
        )
        if overlaps is None:
            return None
        squares = np.einsum("cj,cjk,ck->c", self._factors, overlaps[self._rows], self._factors)
        top, total = int(rung_of(math.sqrt(overlaps.max()))), np.zeros((len(squares), _RUNGS))
        total[:, -1] = np.maximum(squares, 1e-15 * overlaps.max()) / ladder(top) ** 2
        return Weights(top - _RUNGS + 1, total, np.zeros_like(total))

    def _from_rule(self, kernel: Any) -> Weights:
        names = self._grid.names
        lags, volumes = nodes(kernel, names, self._widths)
        table = self._profile(kernel, lags[:, None] + self._shifts.T[:, :, None])
        if not (np.isfinite(table).all() and table.any()):
            raise ValueError(f"{kernel!r} must be finite, and not 0 everywhere")
        first = int(rung_of(4 * np.abs(table).max())) + 4 - _RUNGS
        sizes, squares = ladder(np.arange(_RUNGS)), np.zeros((len(self._factors), 2, _RUNGS))
        _gather(table / ladder(first), volumes, self._rows, self._factors, squares)
        total, signed = squares.sum(axis=1) / sizes**2, (squares[:, 0] - squares[:, 1]) / sizes**2
        # ∫ weight is Σ c_j·∫ g. A measure's drift can be large, and would magnify any error in it.
        excess = signed @ sizes - self._factors.sum(axis=1) * (signed[0] @ sizes)
        signed -= (excess / np.maximum(total @ sizes**2, 1e-300))[:, None] * total * sizes
        return Weights(first, total, signed)

    def _profile(self, kernel: Any, lags: Floats) -> Floats:
        names = self._grid.names
        low, high = (end[:, None, None] for end in kernel.extent(names))
        with np.errstate(all="ignore"):
            values = kernel.profile(dict(zip(names, lags, strict=True)))
        if kernel._custom:  # its formula need not hold outside its extent
            return np.where(((lags >= low) & (lags <= high)).all(axis=0), values, 0.0)
        return values


@compiled
def _gather(table: Floats, volumes: Floats, rows: Integers, factors: Floats, out: Floats) -> None:
    """Add each node's volume·weight² to the four rungs around its weight, by cubic interpolation.

    The rule is laid around each point of a contrast in turn, which takes the share g_j²/Σ g_k².
    """
    weights, places, masses = np.empty(len(volumes)), np.empty(len(volumes)), np.empty(len(volumes))
    for c in range(len(factors)):
        f0, f1, f2 = factors[c, 0], factors[c, 1], factors[c, 2]
        has1, has2 = 1.0 * (f1 != 0), 1.0 * (f2 != 0)
        for j in range(3):
            if factors[c, j] == 0:
                continue
            g0, g1, g2 = table[rows[c, j, 0]], table[rows[c, j, 1]], table[rows[c, j, 2]]
            own = table[rows[c, j, j]]
            for n in range(len(volumes)):
                weights[n] = f0 * g0[n] + f1 * g1[n] + f2 * g2[n]
                everyone = g0[n] * g0[n] + has1 * g1[n] * g1[n] + has2 * g2[n] * g2[n] + 1e-300
                masses[n] = volumes[n] * own[n] * own[n] / everyone * weights[n] * weights[n]
            for n in range(len(volumes)):
                places[n] = log(max(abs(weights[n]), 1.0)) * (PER_OCTAVE / math.log(2))
            for n in range(len(volumes)):
                k = np.int64(places[n])
                if k >= 1:
                    t, mass, side = places[n] - k, masses[n] / 6, 1 if weights[n] < 0 else 0
                    out[c, side, k - 1] -= mass * t * (t - 1) * (t - 2)
                    out[c, side, k] += 3 * mass * (t + 1) * (t - 1) * (t - 2)
                    out[c, side, k + 1] -= 3 * mass * (t + 1) * t * (t - 2)
                    out[c, side, k + 2] += mass * (t + 1) * t * (t - 1)
