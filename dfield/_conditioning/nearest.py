"""For a measure that cannot be conditioned, the nearest one that can."""

import math

import numpy as np

from dfield.measures._base import Measure

_POSSIBLE = "Gaussian, NormalInverseGaussian, VarianceGamma and symmetric Stable noise"


def refusal(measure: Measure) -> str:
    name, start = type(measure).__name__, f"only {_POSSIBLE} can be conditioned"
    if not measure.homogeneous:
        return (
            f"{start}, and only the first may vary in space, as this {name} does. The nearest "
            "are Inhomogeneous(Gaussian(), density), or a plain measure under kernels.Varying"
        )
    advice = ". For values above 0, put transforms.Exp or Marginal around the model"
    return (
        f"{start}, and not this {name}. The nearest that works is measures.{_nearest(measure)}"
        f"{advice * measure.nonnegative}"
    )


def _nearest(measure: Measure) -> str:
    """With the same tails if there is no variance, and else with about the first four moments."""
    if (variance := measure.unit_variance()) is None:
        alpha, control = measure.norms()[0]
        if law := measure.stable_law():
            alpha, _, control = law
        return f"Stable({alpha:.3g}, scale={control ** (1 / alpha):.3g})"
    mean, deviation = measure.unit_mean(), math.sqrt(variance)
    skewness, kurtosis = _shape(measure, deviation)
    if kurtosis < 1e-3:
        return f"Gaussian({mean:.3g}, {variance:.3g})"
    # The jumps of an NIG measure are never all on one side.
    slant = min(skewness**2 / max(3 * kurtosis - 4 * skewness**2, 1e-9), 0.8)
    ratio, steepness = math.copysign(math.sqrt(slant), skewness), 3 * (1 + 4 * slant) / kurtosis
    gamma = math.sqrt(steepness / (variance * (1 - slant)))
    alpha, delta = gamma / math.sqrt(1 - slant), steepness / gamma
    numbers = alpha, ratio * alpha, delta, mean - delta * ratio * alpha / gamma
    return f"NormalInverseGaussian({', '.join(f'{number + 0.0:.3g}' for number in numbers)})"


def _shape(measure: Measure, deviation: float) -> tuple[float, float]:
    """Skewness and excess kurtosis, from the cumulant where its series has begun to hold."""
    for u in 0.5 ** np.arange(1, 24):
        once, twice = measure.cumulant(np.array([u, 2 * u]) / deviation)
        kurtosis = 2 * (twice - 4 * once).real / u**4
        if kurtosis * u * u < 0.01:
            break
    return -(twice - 2 * once).imag / u**3, kurtosis
