"""What the error of the kernel means for X − X̃ at the point where it is largest."""

import math
from typing import NamedTuple

import numpy as np

from dfield._approximation.accuracy import Comparison
from dfield._model.theory import StableParameters, stable_parameters


class Moments(NamedTuple):
    """Each is None where it does not exist."""

    bias: float | None = None
    rms: float | None = None
    stable: StableParameters | None = None


def error_moments(comparison: Comparison, error: float) -> Moments:
    """`error` replaces the sample's own figure where both are the same thing."""
    rule, difference = comparison.sample.rule, comparison.difference
    measure, x = comparison.measure, comparison.x
    exponents = [s for s, _ in measure.norms(x)]
    stable = bias = rms = None
    if (law := measure.stable_law(x)) is not None:
        stable = stable_parameters(rule, difference, law)
        if exponents == [law.alpha]:
            stable = stable._replace(scale=error)
    if (mean := measure.unit_mean(x)) is not None:
        bias = float(rule.integrate(mean * difference)) + 0.0
    if bias is not None and (variance := measure.unit_variance(x)) is not None:
        deviation = math.sqrt(rule.integrate(variance * difference**2))
        if stable is not None:
            deviation = math.sqrt(2) * error
        rms = math.hypot(error if exponents == [2] and stable is None else deviation, bias)
    bias, rms = (v if v is None or math.isfinite(v) else None for v in (bias, rms))
    return Moments(bias, rms, stable)


def mean_absolute(law: StableParameters, p: float) -> float:
    """(E|Z|^p)^(1/p) for a stable Z, with 0 < p < α, or any p > 0 at α = 2."""
    alpha, beta, scale, location = law
    if alpha == 1 and scale and (beta or location):
        return scale * _skewed_cauchy(
            beta, location / scale + 2 / math.pi * beta * math.log(scale), p
        )
    logarithm = p * math.log(2) + math.lgamma((1 + p) / 2) - math.log(math.pi) / 2
    if alpha < 2:
        skew = beta * math.tan(math.pi * alpha / 2) if alpha != 1 else 0.0
        logarithm += math.lgamma(1 - p / alpha) - math.lgamma(1 - p / 2)
        logarithm += p / (2 * alpha) * math.log1p(skew**2)
        logarithm += math.log(math.cos(p / alpha * math.atan(skew)))
    return scale * math.exp(logarithm / p)


def _skewed_cauchy(beta: float, location: float, p: float) -> float:
    """No closed form at α = 1, so E|Z|^p ∝ ∫ (1 − Re φ(u))/u^(1+p) du is set beside Cauchy's."""
    log_u = np.linspace(-60, 4, 2**16)
    u = np.exp(log_u)
    phase = u * (location - 2 / math.pi * beta * log_u)
    extra = float(np.trapezoid(2 * np.sin(phase / 2) ** 2 * np.exp(-u - p * log_u), log_u))
    factor = 2 / math.pi * math.gamma(1 + p) * math.sin(math.pi * p / 2)
    return (1 / math.cos(math.pi * p / 2) + factor * extra) ** (1 / p)
