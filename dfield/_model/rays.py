"""Integrals at many lags on a ray from 0, interpolated between a few that are computed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dfield._arrays import Floats, Integers

#: A ray starts from this many computed lags.
FIRST_KNOTS = 6
#: How far a screening value, which lies between 0 and 1, may be from its interpolant.
_SCREEN_TOLERANCE = 0.03


def rays(lags: Floats) -> list[Integers]:
    """The numbers of the lags, (n, d), in groups of one direction. Lags of 0 are a group."""
    scaled = lags / np.maximum(np.abs(lags).max(axis=0), 1e-300)
    directions = scaled / np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1e-300)
    which = np.unique(directions.round(10) + 0.0, axis=0, return_inverse=True)[1].ravel()
    return np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])


def along_ray(
    distances: Floats,
    integrate: Callable[[int], Any],
    screen: Floats,
    tolerance: float,
    *,
    signed: bool,
) -> Any:
    """The integrals (n, k) at n rising distances, from `integrate` at as few as will do.

    A gap is halved until interpolants from its two sides agree, to `tolerance` of the value's own
    size. `signed` values may pass through 0, so a tenth of the largest is added to that size. The
    real parts of the others keep one sign.

    The `screen`, (n, m), holds rough values that are cheap at every lag. They must be interpolated
    well too, so that a narrow feature cannot hide between the computed lags.
    """
    # Logarithmic at short lags, where the integrals are powers, and even at long ones.
    x = np.log(distances) + 4 * distances / distances[-1]
    first = np.searchsorted(x, np.linspace(x[0], x[-1], FIRST_KNOTS)).clip(0, len(x) - 1)
    wanted = set(first.tolist())
    known: dict[int, Any] = {}
    while len(wanted) < FIRST_KNOTS:
        wanted.add(min(set(range(FIRST_KNOTS)) - wanted))
    while True:
        known |= {row: integrate(row) for row in sorted(wanted)}
        knots = np.array(sorted(known))
        values: Any = np.array([known[row] for row in knots], np.complex128)
        if signed:
            unit = np.abs(values).max(axis=0) / 10 + 1e-300
            found, error = _interpolated(x, knots, np.arcsinh(values / unit))
        else:
            unit = np.sign(values.real.sum(axis=0) + 1e-300)
            logarithms = np.log(values * unit + 1e-300)
            # A power of the distance is taken out, since it is not a polynomial in x.
            power = (logarithms[1] - logarithms[0]).real / np.diff(np.log(distances[knots[:2]]))
            trend = np.log(distances / (distances + distances[-1] / 4))[:, None] * power.clip(0, 2)
            found, error = _interpolated(x, knots, logarithms - trend[knots])
            found += trend
        missed = np.abs(_interpolated(x, knots, screen[knots])[0] - screen).max(axis=1)
        excess = np.maximum(error.max(axis=1) / tolerance, missed / _SCREEN_TOLERANCE)
        excess[knots] = 0.0
        worst = np.maximum.reduceat(excess, knots[:-1])
        if worst.max() <= 1:
            results = unit * (np.sinh(found) if signed else np.exp(found))
            results[knots] = values
            return results
        # A kink spoils its neighbours' interpolants too, so the worst gaps go first.
        gaps = np.flatnonzero(worst > max(1.0, worst.max() / 1.5))
        low, high = knots[gaps], knots[gaps + 1]
        wanted = set(np.searchsorted(x, (x[low] + x[high]) / 2).clip(low + 1, high - 1).tolist())


def _interpolated(x: Floats, knots: Integers, values: Any) -> tuple[Any, Floats]:
    """The mean of two quartics through the nearest knots, and their distance."""
    gap = np.searchsorted(knots, np.arange(len(x)), side="right") - 1
    first = np.clip(gap - 2, 0, len(knots) - 6)
    both = []
    for start in (first, first + 1):
        places = [x[knots[start + k]] for k in range(5)]
        weights = [
            np.prod([(x - b) / (a - b) for b in places if b is not a], axis=0) for a in places
        ]
        both.append(sum(w[:, None] * values[start + k] for k, w in enumerate(weights)))
    return (both[0] + both[1]) / 2, np.abs(both[0] - both[1])
