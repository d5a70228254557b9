"""Measures whose jumps all have one sign. Under a kernel of one sign, one tail is then light."""

import numpy as np

from dfield._arrays import Coordinates, Floats
from dfield._model.integrands import Integrands
from dfield._model.whole_space import bulk_reach, rule_over_space
from dfield.measures._base import Measure

#: A weight below this share of the largest is rounding.
_ROUNDING = 1e-13


def heavy_side(measure: Measure, x: Coordinates | None = None) -> int:
    """1 if only the upper tail is too heavy for a variance, −1 if only the lower is, or else 0."""
    sides = {
        _side(part)
        for part, density in measure._components(x)
        if np.any(density) and part.unit_variance() is None
    }
    return sides.pop() if len(sides) == 1 else 0


def _side(measure: Measure) -> int:
    law = measure.stable_law()
    return int(law.beta) if law and abs(law.beta) == 1 else int(measure.nonnegative)


def kernel_sign(kernel: Integrands, s: float) -> int:
    """That of the kernel at one point, where its s-th power has any mass."""
    rule, _ = rule_over_space(kernel, s, bulk_reach(kernel, s), effort=2**10)
    return sign_of(kernel.off_poles(0, rule.x))


def sign_of(values: Floats) -> int:
    """1 if none of the values is negative, −1 if none is positive, or else 0."""
    least, most = float(values.min(initial=0.0)), float(values.max(initial=0.0))
    return int(-least < _ROUNDING * most) - int(most < -_ROUNDING * least)
