"""Pointwise functions taken backwards: from bounds on a value to bounds on the argument."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats
from dfield._model.formulas import Formula, Positions

#: A value is above the first and at most the second. NaN marks one that cannot occur.
Bounds = tuple[Floats, Floats]


class Undoing(NamedTuple):
    """How to get from an expression's values to those of the one inside it."""

    inner: Any
    preimage: Callable[[Floats, Floats, Positions], Bounds]
    #: Whether a stretch of arguments with a chance of its own gives one value.
    merges: bool = False
    #: That of a function which is a straight line, or else 0.
    slope: float = 0.0
    #: No value is this low, though one may round to it.
    least: float = -np.inf


def widened(low: Floats, high: Floats, dtype: Any = np.float64, size: Any = 0.0) -> Bounds:
    """With room for the rounding of the values, and of an operand of this `size`."""
    info = np.finfo(dtype)
    eps, least = 2 * float(info.eps), float(info.smallest_subnormal)
    low, high = (np.clip(end, -1e308, 1e308) for end in (low, high))
    return low - eps * (np.abs(low) + size) - least, high + eps * (np.abs(high) + size) + least


def before_affine(factor: float, mean: Formula, low: Floats, high: Floats, t: Positions) -> Bounds:
    no_terms: dict[int, Floats] = {}
    shift = mean(no_terms.__getitem__, t)
    low, high = widened(low - shift, high - shift, size=4 * np.abs(shift))
    return (low / factor, high / factor) if factor > 0 else (high / factor, low / factor)


def before_exp(low: Floats, high: Floats, t: Positions) -> Bounds:
    low, high = widened(low, high)
    return np.log(np.maximum(low, 0.0)), np.log(high)


def before_positive(power: float, low: Floats, high: Floats, t: Positions) -> Bounds:
    return (
        np.where(low < 0, -np.inf, low ** (1 / power)),
        np.where(high < 0, np.nan, high ** (1 / power)),
    )


def before_classes(thresholds: Any, low: Floats, high: Floats, t: Positions) -> Bounds:
    edges, count = np.r_[-np.inf, thresholds, np.inf], len(thresholds)
    first, last = np.maximum(np.ceil(low), 0), np.minimum(np.floor(high), count)
    possible = first <= last
    first, last = (np.where(possible, number, 0).astype(int) for number in (first, last))
    return edges[first], np.where(possible, edges[last + 1], np.nan)
