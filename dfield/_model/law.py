"""The law of a weighted sum of independent increments."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dfield._arrays import Coordinates, Floats
from dfield._quadrature.rules import Rule
from dfield.measures._base import Measure, StableLaw

#: A rough law keeps this many of the largest weights, and as many stand for the others.
_ROUGH_TERMS = 128


#: How far quadrature may leave φ from its true value, for each unit of |ln φ|.
_QUADRATURE = 5e-4


_BATCH = 2**18

#: Bins of weights are this narrow in ln |w| at the largest weights, and widen away from them.
_BIN = 1 / 128
#: A measure that has its jumps in a table sums it exactly for this many frequencies at a time.
_EXACT_BATCH = 512
#: Such a sum takes about as long as this many values of a closed form.
_TABLE_COST = 1500
#: A spline takes a second to make. It is kept with its measure, whose id then stays its own.
_INTERPOLANTS: dict[int, tuple[Measure, Callable[[Floats], Any]]] = {}
_KEPT = 8


@dataclass(frozen=True)
class Law:
    """Y = Σ w_k Λ(Δ_k), so ln φ(u) = Σ v_k ψ(u·w_k) for φ(u) = E exp(iuY).

    The Δ_k are the cells of the simulation, and then the law is exact. For `Exact()` they are the
    nodes of a quadrature rule, and `tail` is the error of the part that was cut off.
    """

    measure: Measure
    weights: Floats
    volumes: Floats
    #: Where each cell is; None once cells have been merged.
    x: Coordinates | None
    tail: float | None = None
    #: The share by which ln φ differs between the points that this law stands for.
    spread: float = 0.0

    @property
    def unit(self) -> float:
        return float(np.abs(self.weights).max(initial=0.0)) or 1.0

    def terms(self, u: Any) -> Any:
        """Each cell's part of ln φ(u)."""
        with np.errstate(over="ignore"):
            return self.volumes * self.measure.cumulant(u * self.weights, self.x)

    def logarithm(self, u: Floats) -> Any:
        """ln φ(u)."""
        if not self.weights.size:
            return np.zeros(len(u), complex)
        # A measure without a closed form is far quicker on one large array than on many small.
        batches = np.array_split(u[:, None], min(len(u) * self.weights.size // _BATCH + 1, len(u)))
        return np.concatenate([self.terms(batch).sum(axis=1) for batch in batches]).astype(complex)

    def uncertainty(self, u: Floats, logarithm: Any) -> Floats:
        """How far φ(u) may be from that of a right field."""
        if self.tail is None:
            return self.spread * np.abs(logarithm.real) * np.exp(logarithm.real)
        return _QUADRATURE * np.abs(logarithm) + 2 * u * self.tail

    def rough(self) -> "Law":
        """A law of few terms whose |φ| is near this one's."""
        count = self.weights.size
        if count <= 2 * _ROUGH_TERMS:
            return self
        order = np.argsort(-np.abs(self.weights))
        starts = np.r_[:_ROUGH_TERMS, _ROUGH_TERMS : count : count // _ROUGH_TERMS]
        kept = self._part(order[(starts + np.append(starts[1:], count)) // 2])
        return replace(kept, volumes=np.add.reduceat(self.volumes[order], starts))

    def merged(self) -> "Law":
        """The same law in fewer terms: where place does not matter, equal weights are one."""
        law = self._part((self.weights != 0) & (self.volumes > 0))
        if not self.measure.homogeneous:
            return law
        # A rule's many nodes count as equal within 0.1 %; about their mean, that costs only 1e-7.
        mantissa, exponent = np.frexp(law.weights)
        keys = law.weights if self.tail is None else np.ldexp(np.rint(mantissa * 2**11), exponent)
        which = np.unique(keys, return_inverse=True)[1]
        volumes: Any = np.bincount(which, law.volumes)
        weights = np.bincount(which, law.volumes * law.weights) / volumes
        return replace(law, weights=weights, volumes=volumes, x=None)

    def components(self) -> list["Component"]:
        """Independent parts on homogeneous measures, each in few terms, that add up to this law."""
        parts = []
        for measure, density in self.measure.components(self.x):
            volumes = self.volumes * density
            used = (np.abs(self.weights) > 1e-100 * self.unit) & (volumes > 0)
            if used.any():
                parts.append(Component(measure, self.weights[used], volumes[used]))
        return parts

    def _part(self, which: Any) -> "Law":
        x = self.x and {name: values[which] for name, values in self.x.items()}
        return replace(self, weights=self.weights[which], volumes=self.volumes[which], x=x)


class Component:
    """Σ w_k Λ(Δ_k) on a homogeneous measure, with nearby weights merged, for inverting its φ."""

    def __init__(self, measure: Measure, weights: Floats, volumes: Floats) -> None:
        self.measure = measure
        #: A bin's width in ln |w| is 0 where the kernel is flat, and all its weights are one.
        self.weights, self.volumes, self._widths = _binned(weights, volumes)
        self.flat = self._widths == 0
        self._rate = measure.jump_rate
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


class StableParameters(NamedTuple):
    """S_α(scale, β, location) in the Samorodnitsky–Taqqu form, which is SciPy's S1."""

    alpha: float
    beta: float
    scale: float
    location: float


def stable_parameters(rule: Rule, values: Floats, law: StableLaw) -> StableParameters:
    """The law of ∫ f dΛ, from f at the rule's nodes."""
    unit = float(np.abs(values).max()) or 1.0
    mass = law.control * np.abs(values / unit) ** law.alpha
    total = float(rule.integrate(mass))
    beta = float(rule.integrate(mass * law.beta * np.sign(values))) / total if total else 0.0
    location = 0.0
    if law.alpha == 1:
        shift = law.control * law.beta * special.xlogy(values, np.abs(values))
        location -= 2 / math.pi * float(rule.integrate(shift))
    return StableParameters(
        law.alpha, min(max(beta, -1.0), 1.0), unit * total ** (1 / law.alpha), location
    )
