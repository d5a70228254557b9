"""The law of a weighted sum of independent increments."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dfield._arrays import Coordinates, Floats
from dfield._model.components import Component
from dfield._quadrature.rules import Rule
from dfield.measures._base import Measure, StableLaw

#: A rough law keeps this many of the largest weights, and as many stand for the others.
_ROUGH_TERMS = 128
#: How far quadrature may leave φ from its true value, for each unit of |ln φ|.
_QUADRATURE = 5e-4
_BATCH = 2**18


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

    def components(self) -> list[Component]:
        """Independent parts on homogeneous measures, each in few terms, that add up to this law."""
        parts = []
        for measure, density in self.measure._components(self.x):
            volumes = self.volumes * density
            used = (np.abs(self.weights) > 1e-100 * self.unit) & (volumes > 0)
            if used.any():
                parts.append(Component(measure, self.weights[used], volumes[used]))
        return parts

    def _part(self, which: Any) -> "Law":
        x = self.x and {name: values[which] for name, values in self.x.items()}
        return replace(self, weights=self.weights[which], volumes=self.volumes[which], x=x)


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
