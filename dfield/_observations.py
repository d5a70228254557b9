"""Measured values at points, to fit a model to or to condition a field on."""

import hashlib
from typing import Any

import numpy as np

from dfield._arguments import require
from dfield._arrays import Floats
from dfield._geometry.points import Points


class Observations:
    """Values that were measured at some points.

    A missing value (NaN, None or masked) is skipped, and counted in `skipped`. An exact value that
    is repeated at one location is kept once.

    Parameters
    ----------
    values : array_like
        One for each point.
    points : Points
        Where they were measured. They need not be output points.
    error : float or array_like
        The standard deviation of independent Gaussian measurement noise, for all values or for
        each. With 0 the value is exact.

    Examples
    --------
    >>> wells = Observations([0.21, np.nan, 0.18], Points(y=[0, 4, 9], x=[3, 1, 7]), error=0.01)
    >>> len(wells), wells.skipped
    (2, 1)
    """

    def __init__(self, values: Any, points: Points, error: Any = 0.0) -> None:
        require(points, Points, "points must be a dfield.Points, as in Points(y=ys, x=xs)")
        given = _numbers("values", values, points)
        known = np.flatnonzero(~np.isnan(given))
        if not len(known):
            raise ValueError(f"there is nothing to go on: all {given.size:,} values are missing")
        errors = _numbers("error", error, points, broadcast=True)
        for name, numbers, rule in (("values", given, "finite"), ("error", errors, "0 or more")):
            bad = known[~np.isfinite(numbers[known]) | ((numbers[known] < 0) & (name == "error"))]
            if len(bad):
                raise ValueError(f"{name} must be {rule}, got {numbers[bad[0]]} at {bad[0]}")
        kept = _distinct(known, given, errors, points)
        #: How many values were missing.
        self.skipped = given.size - len(known)
        self.values, self.error = _frozen(given[kept]), _frozen(errors[kept])
        self.points = points.take(kept)

    @property
    def digest(self) -> str:
        """Equal for equal values, errors and positions, in the same order."""
        lines = self.points.coordinates
        numbers = np.stack([self.values, self.error, *(lines[name] for name in sorted(lines))])
        text = repr(sorted(lines)).encode() + (numbers + 0.0).astype("<f8").tobytes()
        return hashlib.sha256(text).hexdigest()[:32]

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        skipped = f"; {self.skipped:,} missing were skipped" if self.skipped else ""
        return f"<{len(self):,} Observations in {', '.join(self.points.names)}{skipped}>"


def _numbers(name: str, given: Any, points: Points, *, broadcast: bool = False) -> Floats:
    """A flat array, with NaN for what is missing."""
    try:
        if hasattr(given, "to_numpy") and not hasattr(given, "dims"):  # pandas has its own NA
            given = given.to_numpy(np.float64, na_value=np.nan)
        if np.asarray(given).dtype.kind not in "biufO":
            raise TypeError
        numbers = np.ma.filled(np.ma.asarray(given, np.float64), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, got {given!r:.80}") from None
    if broadcast and not numbers.ndim:
        numbers = np.full(points.shape, numbers)
    if np.atleast_1d(numbers).shape != points.shape:
        raise ValueError(
            f"{name} must have the shape of the points, {points.shape}, got {numbers.shape}"
        )
    return numbers.ravel()


def _distinct(known: Any, values: Floats, errors: Floats, points: Points) -> Any:
    """`known` without the repeats of an exact value."""
    exact = known[errors[known] == 0]
    places = np.stack(list(points.positions(exact).values()), axis=1) + 0.0
    _, first, which = np.unique(places, axis=0, return_index=True, return_inverse=True)
    twins = exact[first[which.ravel()]]
    if len(clashes := np.flatnonzero(values[exact] != values[twins])):
        a, b = twins[clashes[0]], exact[clashes[0]]
        raise ValueError(
            f"the values {values[a]:.15g} and {values[b]:.15g}, numbers {a} and {b}, are both at "
            f"{points.label(a)}. Give the measurement `error`, average them, or add the axis in "
            "which they differ"
        )
    return np.setdiff1d(known, exact[twins != exact])


def _frozen(values: Floats) -> Floats:
    values.flags.writeable = False
    return values
