"""Integrals out to infinity, in shells that double in size."""

from collections.abc import Callable

import numpy as np

from dfield._arrays import Floats
from dfield._quadrature.rules import Rule, Series, low_discrepancy

#: The corners, each (d,), of the box that is kept at a given reach.
Corners = Callable[[float], tuple[Floats, Floats]]

#: Past this, a user's difference of two powers is lost in rounding; the series goes on from there.
_SHELLS_PAST_PEAK = 28
_MAX_SHELLS, _EMPTY_SHELLS = 96, 12


def shells(
    boxes: Corners,
    density: Callable[[Floats], Floats],
    reach: float,
    count: int,
    inside: float,
    *,
    thorough: bool = False,
) -> Rule:
    """A rule for all that lies outside `boxes(reach)`, with `count` nodes for each side of a shell.

    It goes out until the shells form a geometric series, or `density` adds nothing to the mass so
    far, of which `inside` is given. If `thorough`, it then looks on for a second lobe.
    """
    inner = boxes(reach)
    dimensions = len(inner[0])
    unit = (
        (np.arange(count)[None] + 0.5) / count
        if dimensions == 1
        else low_discrepancy(count, dimensions)
    )
    rules: list[Rule] = []
    masses: list[float] = []
    faded = 0
    while len(rules) < _MAX_SHELLS:
        outer = boxes(reach * 2.0 ** (len(rules) + 1))
        rule, inner = _between(inner, outer, unit), outer
        try:
            masses.append(float(rule.integrate(density(rule.x))))
        except ValueError:
            if faded < 2:
                raise
            return Rule.join(rules)  # a function may well be undefined that far out
        rules.append(rule)
        faded = faded + 1 if masses[-1] < 1e-15 * (inside + sum(masses)) else 0
        if faded >= (_EMPTY_SHELLS if thorough else 2):
            return Rule.join(rules[: len(rules) - faded + 2])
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
