"""The law of one value of a field, or of the difference of two."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dfield._model.arrays import Coordinates, Floats
from dfield._model.theory import Theory
from dfield.measures._base import Measure

#: The search for frequencies takes this many of the largest weights, and as many of the others.
_ROUGH_TERMS = 128
#: How far the theory's quadrature may be off in φ, for each unit of |ln φ|.
_QUADRATURE = 5e-4


class Law(Protocol):
    """The characteristic function φ of a quantity Y."""

    @property
    def unit(self) -> float:
        """A size of Y from which to start looking for its true size."""

    def exact(self, u: Floats) -> Any:
        """φ(u)."""

    def rough(self, u: Floats) -> Any:
        """Something quick whose modulus is near |φ(u)|."""

    def doubt(self, u: Floats) -> Floats:
        """How far `exact` may be from the φ of a right field."""


@dataclass(frozen=True)
class CellSum:
    """Y = Σ w_k Λ(Δ_k), so ln φ(u) = Σ v_k ψ(u·w_k). This holds for what is stored, cells and all."""

    measure: Measure
    weights: Floats
    volumes: Floats
    x: Coordinates | None

    @property
    def unit(self) -> float:
        return float(np.abs(self.weights).max(initial=0.0)) or 1.0

    def terms(self, u: float) -> Any:
        """Each cell's part of ln φ(u)."""
        with np.errstate(over="ignore"):
            return self.volumes * self.measure.cumulant(u * self.weights, self.x)

    def exact(self, u: Floats) -> Any:
        if not self.weights.size:
            return np.ones(len(u), complex)
        return np.exp([complex(self.terms(frequency).sum()) for frequency in u])

    def rough(self, u: Floats) -> Any:
        if self.weights.size <= 2 * _ROUGH_TERMS:
            return self.exact(u)
        order = np.argsort(-np.abs(self.weights))
        runs = np.arange(len(order))
        runs = np.append(runs[:_ROUGH_TERMS], runs[_ROUGH_TERMS :: len(runs) // _ROUGH_TERMS + 1])
        kept = order[(runs + np.append(runs[1:], len(order))) // 2]
        x = self.x and {name: values[kept] for name, values in self.x.items()}
        volumes = np.add.reduceat(self.volumes[order], runs)
        return replace(self, weights=self.weights[kept], volumes=volumes, x=x).exact(u)

    def doubt(self, u: Floats) -> Floats:
        return np.zeros(len(u))

    def merged(self) -> "CellSum":
        """The same law in fewer terms: where place does not matter, equal weights are one."""
        if self.x is not None:
            return self
        weights, which = np.unique(self.weights, return_inverse=True)
        return replace(self, weights=weights, volumes=np.bincount(which, self.volumes))


@dataclass(frozen=True)
class Integral:
    """Y in the continuous model, which is what `Exact()` stores but for a tail of size `error`."""

    theory: Theory
    at: dict[str, float]
    lag: dict[str, float] | None
    error: float
    unit: float = 1.0

    def exact(self, u: Floats) -> Any:
        return self.theory.characteristic_function(u, self.at, self.lag)

    rough = exact

    def doubt(self, u: Floats) -> Floats:
        # The phase turns by u times the mean, which the slope near 0 gives without wrapping.
        tiny = 1e-3 * u[:1]
        turning = u * np.abs(np.angle(self.exact(tiny))) / tiny
        return _QUADRATURE * (1 + turning) + 2 * u * self.error
