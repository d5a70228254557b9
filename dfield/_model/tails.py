"""Integrals over the endless part of a kernel's support, in shells that double in size."""

from collections.abc import Callable

import numpy as np

from dfield._model.arrays import Floats
from dfield._model.quadrature import Rule, Series, spread

#: The corners, each (d,), of the box that is kept at a given reach.
Boxes = Callable[[float], tuple[Floats, Floats]]

_SHELLS_AT_ONCE = 4
# Past this, a user's difference of two powers is lost in rounding; the series goes on from there.
_SHELLS_PAST_PEAK = 20
_MAX_SHELLS = 96


def shells(
    boxes: Boxes, density: Callable[[Floats], Floats], reach: float, count: int, inside: float = 0.0
) -> Rule:
    """A rule for all that lies outside `boxes(reach)`, with `count` nodes for each side of a shell.

    It goes out until `density` adds nothing to the mass so far, of which `inside` is given, or
    until the shells form a geometric series.
    """
    inner = boxes(reach)
    dimensions = len(inner[0])
    unit = (np.arange(count)[None] + 0.5) / count if dimensions == 1 else spread(count, dimensions)
    rules: list[Rule] = []
    masses: list[float] = []
    while len(rules) < _MAX_SHELLS:
        for _ in range(_SHELLS_AT_ONCE):
            outer = boxes(reach * 2.0 ** (len(rules) + 1))
            rules.append(_between(inner, outer, unit))
            masses.append(float(rules[-1].integrate(density(rules[-1].x))))
            inner = outer
        if max(masses[-2:]) < 1e-15 * (inside + sum(masses)):
            return Rule.join(rules)
        if any(masses) and len(masses) - np.argmax(masses) > _SHELLS_PAST_PEAK:
            break
    whole = Rule.join(rules)
    ends = np.cumsum([len(rule.weight) for rule in rules])
    series = Series(np.arange(ends[-5], ends[-3]), np.arange(ends[-3], ends[-1]), 0.99)
    return Rule(whole.x, whole.weight, (series,))


def _between(inner: tuple[Floats, Floats], outer: tuple[Floats, Floats], unit: Floats) -> Rule:
    """The shell as slabs, one for each side that grew."""
    low, high = outer[0].copy(), outer[1].copy()
    slabs = []
    for axis in range(len(low)):
        for start, stop in ((outer[0][axis], inner[0][axis]), (inner[1][axis], outer[1][axis])):
            if stop > start:
                low[axis], high[axis] = start, stop
                slabs.append((low.copy(), high - low))
        low[axis], high[axis] = inner[0][axis], inner[1][axis]
    x = [corner[:, None] + width[:, None] * unit for corner, width in slabs]
    weight = np.repeat([width.prod() / unit.shape[1] for _, width in slabs], unit.shape[1])
    return Rule(np.concatenate([unit[:, :0], *x], axis=1), weight)
