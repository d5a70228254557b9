"""A field's values as normal scores, Φ⁻¹(F(x)), in a table."""

import math
from typing import Any

import numpy as np
from scipy import special

from dfield._arrays import Floats
from dfield._model.distribution import SMALLEST_TAIL, Distribution
from dfield.measures._normal_scores import FARTHEST, scores
from dfield.transforms._table import TOLERANCE, Table, refined

#: The share of the points that an atom may put at a wrong value.
_MISPLACED = 1e-3
#: The law must be known from this probability to its complement. Past that, it may be continued.
_BULK = 1e-3
#: Stands for the numbers next to 0.
_TINY = 1e-300
#: A simulation leaves up to this share of the law's width where the model is exactly 0.
_ROUNDING = 1e-12


def score_table(law: Distribution, target: Table) -> Table:
    """Refuses a law with an atom that the `target` would have to split."""
    if law.lattice:
        points, above = law.lattice
        kept = np.diff(above, prepend=0.0) > 0
        points, above = points[kept], above[kept]
        below = np.r_[0.0, above[:-1]]
        _require_whole(points, below, above, target)
        # A simulated value is near a point, and seldom on it.
        borders = np.r_[points[0], np.repeat(points[1:] / 2 + points[:-1] / 2, 2), points[-1]]
        return Table(borders, np.repeat(_scores((below + above) / 2), 2))
    x, z = _continuous(law)
    if law.atom > SMALLEST_TAIL:
        x, z = _with_atom(law, x, z, target)
    if not x.size:
        raise _unknown()
    z = np.maximum.accumulate(z)
    ends_in_atom = law.sign if law.atom > SMALLEST_TAIL else 0
    if ends_in_atom >= 0:
        x, z = _continued(x, z, law.sign < 0)
    if ends_in_atom <= 0:
        x, z = (-line[::-1] for line in _continued(-x[::-1], -z[::-1], law.sign > 0))
    return Table(x, z)


def _with_atom(law: Distribution, x: Floats, z: Floats, target: Table) -> tuple[Floats, Floats]:
    """All of the atom at 0 gets its middle score, and so does what lies outside the support."""
    ends = np.array([-_ROUNDING, _ROUNDING]) / law.frequency
    below, above = p = law.estimate(ends)[0]
    _require_whole(np.zeros(1), p[:1], p[1:], target)
    middle = (below + above) / 2
    own = [middle if law.sign > 0 else below, middle, middle, middle if law.sign < 0 else above]
    left, right = x < ends[0], x > ends[1]
    return (
        np.r_[x[left], np.repeat(ends, 2), x[right]],
        np.r_[z[left], _scores(np.array(own)), z[right]],
    )


def _scores(p: Any) -> Floats:
    return scores(p, 1 - p)


def _continuous(law: Distribution) -> tuple[Floats, Floats]:
    """Values other than 0 and their scores, as far as those are accurate."""

    def function(x: Floats) -> Floats:
        """±∞ in the tails past that, and NaN elsewhere."""
        p, error = law.estimate(x)
        tail = np.minimum(p, 1 - p)
        known = (error <= 3e-3 * tail) & (tail >= SMALLEST_TAIL)
        return np.where(
            known, _scores(p), np.where(tail < 0.1, np.copysign(np.inf, p - 0.5), np.nan)
        )

    def rough(x: Floats, z: Floats) -> Any:
        straight = z[0] + (z[2] - z[0]) * ((x[1] - x[0]) / (x[2] - x[0]))
        # 1 − p has few digits left in the far tails.
        noise = 1e-13 * np.exp(np.minimum(z[1] ** 2, 50) / 2)
        bent = (np.abs(straight - z[1]) > TOLERANCE + noise) | (z[2] - z[0] > 0.25)
        inner = np.isfinite(z).all(axis=0)
        wide = x[2] - x[0] > 1e-4 * np.minimum(np.abs(x[1]), 1 / law.frequency)
        return np.where(inner, bent & (z[2] - z[0] > TOLERANCE), wide & ~(z[0] == z[2]))

    def middle(low: Floats, high: Floats) -> Floats:
        geometric = np.sign(low) * np.sqrt(np.abs(low)) * np.sqrt(np.abs(high))
        return np.where(np.sign(low) == np.sign(high), geometric, low / 2 + high / 2)

    marks = np.union1d(law.landmarks(), [-_TINY, _TINY])
    sides = [marks[side * marks >= _TINY] for side in (-1, 1) if side != -law.sign]
    x, z = np.concatenate([refined(side, function, rough, middle) for side in sides], axis=1)
    known = np.flatnonzero(np.isfinite(z))
    gaps = np.diff(special.ndtr(z[known]))[np.diff(known) > 1]
    if (gaps > law.atom + _MISPLACED).any():
        raise _unknown()
    return x[known], z[known]


def _continued(x: Floats, z: Floats, negative: bool) -> tuple[Floats, Floats]:
    """The upper tail goes on as a generalised Pareto law through three of its last quantiles.

    That is exact for a power and for an exponential. A tail that ends at 0 is taken in ln |x|.
    """
    depth = -special.log_ndtr(-z[-1])
    if depth < -math.log(_BULK):
        raise _unknown()
    step = depth / 8
    last = Table(z, x)(-special.ndtri_exp(-depth + step * np.array([2.0, 1.0, 0.0])))
    further = np.arange(z[-1], FARTHEST, 0.01)[1:]
    steps = (-special.log_ndtr(-further) - depth) / step
    with np.errstate(all="ignore"):
        last = -np.log(-last) if negative else last
        before, after = np.diff(last)
        growth = np.log(after / before)
        more = last[2] + after * steps * special.exprel(growth * steps) / special.exprel(-growth)
        more = -np.exp(-more) if negative else more
    kept = (np.abs(more) < 1 / _TINY) & (more > x[-1])
    return np.r_[x, more[kept]], np.r_[z, further[kept]]


def _require_whole(values: Floats, below: Floats, above: Floats, target: Table) -> None:
    low, high = target(_scores(below + _MISPLACED / 2)), target(_scores(above - _MISPLACED / 2))
    if (split := (low < high) & (above - below > _MISPLACED)).any():
        worst = np.argmax(split * (above - below))
        raise ValueError(
            f"Marginal cannot give this distribution: the model's random part is exactly "
            f"{values[worst]:g} with probability {above[worst] - below[worst]:.3g}, and no "
            f"function spreads one value from {low[worst]:.4g} to {high[worst]:.4g}. Add a small "
            "Nugget to the model, or give a distribution that has as much mass at one value"
        )


def _unknown() -> ValueError:
    return ValueError(
        "Marginal cannot compute the model's law: it piles up too sharply, mostly near 0. Add a "
        "small Nugget to the model, or use a wider kernel or a denser measure"
    )
