"""The furthest that a field can go into a light tail, by Chernoff's bound.

A few spikes hardly move a characteristic function, and yet ruin an exponential.
"""

import math
from typing import Any

import numpy as np

from dfield._arrays import Floats
from dfield._check.field import Field
from dfield._methods.sums import Independent
from dfield._model.law import Law
from dfield._model.noises import is_gaussian
from dfield._model.sides import sign_of
from dfield.measures._base import Measure

#: The least share by which ln E exp(θX) is raised, since the weights differ from point to point.
_ROOM = 0.05
#: How far rounding may move a value, as a share of the largest.
_ROUNDING = 1e-9


def spike(field: Field, law: Independent, chance: float) -> str | None:
    """A value of a field that has been read, which a right one has with at most this `chance`."""
    surprise, law = math.log(2 * math.prod(field.shape) / chance), law.merged()
    slack = _ROUNDING * max((abs(x) for x in field.range if math.isfinite(x)), default=0.0)
    theta = np.exp2(np.arange(-60.0, 60.0, 0.5)) / law.unit
    for side, reached in zip((-1, 1), field.range, strict=True):
        with np.errstate(all="ignore"):
            logarithm = sum(_logarithm(part, side, theta) for part in law.parts)
            limit = float(np.nan_to_num((logarithm + surprise) / theta, nan=math.inf).min())
        if side * reached > limit + slack:
            tail = "upper" if side > 0 else "lower"
            return (
                f"the sum of terms reaches {reached:.4g}, but its {tail} tail is light, "
                f"and in a field of this size ends before {side * limit:.4g}"
            )
    return None


def _logarithm(law: Law, side: int, theta: Floats) -> Any:
    """At least ln E exp(θ·side·X), for θ > 0."""
    parts = (
        _on_measure(measure, side * law.weights, law.volumes * density, theta)
        for measure, density in law.measure._components(law.x)
    )
    return sum(part + (_ROOM + 3 * law.spread) * np.abs(part) for part in parts)


def _on_measure(measure: Measure, weights: Floats, volumes: Floats, theta: Floats) -> Any:
    if is_gaussian(measure):
        mean, variance = measure.unit_mean() * weights, measure.unit_variance() * weights**2
        return theta * (volumes @ mean) + theta**2 * (volumes @ variance) / 2
    sign, sizes, stable = sign_of(weights), np.abs(weights), measure.stable_law()
    if stable and stable.beta * sign == -1:
        alpha, _, control = stable
        if alpha == 1:
            logs = np.log(theta) * (volumes @ sizes) + volumes @ (sizes * np.log(sizes))
            return 2 / math.pi * control * theta * logs
        return -control * theta**alpha * (volumes @ sizes**alpha) / math.cos(math.pi * alpha / 2)
    return np.full(theta.shape, 0.0 if measure.nonnegative and sign < 0 else math.inf)
