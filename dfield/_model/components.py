"""A sum of increments of one homogeneous measure, in few terms, for inverting its φ."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dfield._arrays import Floats
from dfield.measures._base import Measure

#: Bins of weights are this narrow in ln |w| at the largest weights, and widen away from them.
_BIN = 1 / 128
#: A measure that has its jumps in a table sums it exactly for this many frequencies at a time.
_EXACT_BATCH = 512
#: Such a sum takes about as long as this many values of a closed form.
_TABLE_COST = 1500
#: A spline takes a second to make. It is kept with its measure, whose id then stays its own.
_INTERPOLANTS: dict[int, tuple[Measure, Callable[[Floats], Any]]] = {}
_KEPT = 8


class Component:
    """Σ w_k Λ(Δ_k) on a homogeneous measure, with nearby weights merged."""

    def __init__(self, measure: Measure, weights: Floats, volumes: Floats) -> None:
        self.measure = measure
        #: A bin's width in ln |w| is 0 where the kernel is flat, and all its weights are one.
        self.weights, self.volumes, self._widths = _binned(weights, volumes)
        self.flat = self._widths == 0
        self._rate = measure._jump_rate
        self.jump_rate = self._rate * float(self.volumes.sum())
        #: The step of the lattice on which the measure lives, if there is one.
        self.span = lattice_span(self._exact, 1.0)
        #: The work for one frequency, counted in values of a closed cumulant function.
        self.cost = len(self.weights)
        self._cumulant: Callable[[Floats], Any] = measure.cumulant
        # A table interpolates large batches, too coarsely for tails, and slowly where ψ ripples.
        probe = np.geomspace(1, 2, 2 * _EXACT_BATCH)
        if not np.allclose(measure.cumulant(probe), self._exact(probe), rtol=1e-13, atol=0):
            if self.cost <= 4:
                self._cumulant, self.cost = self._exact, _TABLE_COST * self.cost
            elif math.isfinite(self._rate):
                self._cumulant = self._interpolated

    def logarithm(self, u: Floats) -> Any:
        """ln φ(u)."""
        batches = np.array_split(u[:, None], len(u) * len(self.weights) // 2**15 + 1)
        with np.errstate(all="ignore"):
            return np.concatenate([self._terms(b * self.weights) @ self.volumes for b in batches])

    def _terms(self, u: Floats) -> Any:
        if not self.span:
            return self._cumulant(u)
        period = 2 * math.pi / self.span
        values = self._cumulant(u - period * np.rint(u / period))
        if self.flat.all() or math.isinf(self._rate):
            return values
        # Merged weights would give shot noise atoms that it does not have, so each jump is spread
        # over its bin, by a filter that keeps the first three moments.
        spread = np.minimum((0.5 * self._widths * self.span * u) ** 2, 50.0)
        lost = -np.expm1(-spread) - spread * np.exp(-spread)
        return values - lost * (values + self._rate)

    def _exact(self, u: Floats) -> Any:
        batches = np.array_split(u.ravel(), u.size // _EXACT_BATCH + 1)
        return np.concatenate([self.measure.cumulant(b) for b in batches]).reshape(u.shape)

    def _interpolated(self, u: Floats) -> Any:
        if (known := _INTERPOLANTS.get(id(self.measure))) is None:
            if len(_INTERPOLANTS) >= _KEPT:
                _INTERPOLANTS.clear()
            known = _INTERPOLANTS[id(self.measure)] = self.measure, self._interpolant()
        return known[1](u)

    def _interpolant(self) -> Callable[[Floats], Any]:
        """ψ of a finite number of jumps, by a spline in ln u."""
        from scipy.interpolate import PPoly, make_interp_spline  # slow to import

        scan = np.arange(-340.0, 120.0, 2.0)
        values = self._exact(np.exp(scan)) / self._rate
        moving = scan[(np.abs(values) > 1e-18) & (np.abs(values + 1) > 1e-13)]
        top = math.log(1.01 * math.pi / self.span) if self.span else moving[-1] + 4
        knots = np.arange(top, moving[0] - 2, -1 / 8)[::-1]
        values = self._exact(np.exp(knots))
        rough = np.arange(len(knots) - 1)
        for _ in range(10):
            middles = (knots[rough] + knots[rough + 1]) / 2
            exact = self._exact(np.exp(middles))
            miss = np.abs(make_interp_spline(knots, values, 7)(middles) - exact)
            knots, values = (
                np.insert(knots, rough + 1, middles),
                np.insert(values, rough + 1, exact),
            )
            # Where not all can be halved, the lowest frequencies matter most.
            left = (rough + np.arange(len(rough)))[miss > 1e-8 * np.abs(exact)][:256]
            rough = np.union1d(left, left + 1)
        spline = make_interp_spline(knots, values, 7)
        pieces = PPoly([spline(knots[:-1], k) / math.factorial(k) for k in range(7, -1, -1)], knots)

        def cumulant(u: Floats) -> Any:
            logs = np.log(np.abs(u))
            values = pieces(np.clip(logs, knots[0], knots[-1]))
            values[logs < knots[0]], values[logs > knots[-1]] = 0.0, -self._rate
            return np.where(u < 0, values.conj(), values)

        return cumulant


def lattice_span(logarithm: Callable[[Floats], Any], unit: float) -> float | None:
    """The largest `unit`/k, k ≤ 100, on whose multiples the law with this ln φ lives, if any."""
    periods: Any = 2 * math.pi / unit * np.arange(1, 101)
    size = np.abs(logarithm(0.382 * periods[:8])).max()
    found = np.flatnonzero(np.abs(logarithm(periods)) < 1e-10 * size)
    return unit / (found[0] + 1) if found.size else None


def _binned(weights: Floats, volumes: Floats) -> tuple[Floats, Floats, Floats]:
    """Weights, volumes and bin widths. Two weights stand for a bin, and keep three moments."""
    sizes = np.abs(weights)
    # Not the very largest weight, which at a pole is far above all that matter.
    top = np.quantile(sizes, 0.99, weights=sizes * volumes, method="inverted_cdf")
    depth = np.log(sizes / top)
    keys = 2 * np.rint(np.sign(depth) * np.log1p(np.abs(depth)) / _BIN) + (weights < 0)
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    volume, offset = np.bincount(which, volumes), weights / weights[first][which] - 1
    shares = volumes / volume[which]
    mean = np.bincount(which, shares * offset)
    variance, third = (np.bincount(which, shares * (offset - mean[which]) ** k) for k in (2, 3))
    single = variance < 1e-24
    lean = third / np.where(single, 1.0, 2 * variance)
    gap = np.where(single, 0.0, np.sqrt(variance + lean**2))
    upper = np.where(single, 1.0, 0.5 - lean / np.where(single, 1.0, 2 * gap))
    flat = single & (single.all() | (volume > 0.01 * volume.sum()) & (np.bincount(which) > 64))
    width = np.where(flat, 0.0, _BIN * (1 + np.abs(depth[first])))
    merged = (weights[first] * (1 + mean + lean + np.array([gap, -gap]))).ravel()
    parts = np.r_[volume * upper, volume * (1 - upper)]
    return merged[parts > 0], parts[parts > 0], np.tile(width, 2)[parts > 0]
