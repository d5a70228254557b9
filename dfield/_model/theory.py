"""The law of the model itself, before any approximation."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arrays import Floats
from dfield._model.integrals import Integrals, Place
from dfield._model.law import StableParameters, stable_parameters
from dfield._quadrature.rules import Rule


@dataclass(frozen=True, eq=False, repr=False)
class Theory:
    """Moments and laws of X(t) = ∫ f_t dΛ, by adaptive quadrature.

    `at` maps axis names to positions and defaults to the first output point; `lag` maps axis names
    to distances, which default to 0. A moment that does not exist raises ValueError.
    """

    _integrals: Integrals

    def mean(self, at: Place | None = None) -> float:
        """E X(at)."""
        rule, (values,), x, _ = self._integrals.nodes(1.0, at)
        return self._moment("mean", rule, self._integrals.measure.unit_mean(x), values)

    def variance(self, at: Place | None = None) -> float:
        """Var X(at)."""
        rule, (values,), x, _ = self._integrals.nodes(2.0, at)
        return self._moment("variance", rule, self._integrals.measure.unit_variance(x), values**2)

    def covariance(self, lag: Place | float, at: Place | None = None) -> float:
        """Cov(X(at), X(at + lag))."""
        rule, (first, second), x, _ = self._integrals.nodes(2.0, at, lag)
        variance = self._integrals.measure.unit_variance(x)
        self._moment("covariance", rule, variance, first**2 + second**2)
        return self._moment("covariance", rule, variance, first * second)

    def characteristic_function(
        self, u: Any, at: Place | None = None, lag: Place | float | None = None
    ) -> Any:
        """E exp(iu·X(at)), or with a `lag` that of X(at + lag) − X(at). `u` may be an array."""
        frequencies = np.asarray(u, np.float64)
        if not np.isfinite(frequencies).all():
            raise ValueError(f"u must be finite, got {u!r}")
        rule, values, x, _ = self._integrals.nodes(None, at, lag)
        combined = values[0] if lag is None else values[1] - values[0]
        logarithms = [
            rule.integrate(self._integrals.measure.cumulant(v * combined, x))
            for v in frequencies.flat
        ]
        return np.exp(np.array(logarithms, complex).reshape(frequencies.shape))

    def stable_parameters(self, at: Place | None = None) -> StableParameters:
        """The index, skewness, scale and location of X(at) on a stable measure."""
        rule, (values,), x, _ = self._integrals.nodes(None, at)
        if (law := self._integrals.measure.stable_law(x)) is None:
            raise ValueError(
                f"a field on measures.{type(self._integrals.measure).__name__} is not stable; "
                "see its characteristic_function"
            )
        return stable_parameters(rule, values, law)

    def _moment(self, name: str, rule: Rule, unit: Any, values: Floats) -> float:
        if unit is None:
            raise ValueError(
                f"the {name} does not exist: {self._integrals.measure!r} has tails too heavy for it"
            )
        result = float(rule.integrate(unit * values))
        if math.isinf(result):
            raise ValueError(f"the {name} does not exist: the kernel's integral for it diverges")
        return result
