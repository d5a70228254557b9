"""A user's labels, numbers or dates, and the positions that kernels see for them."""

from typing import Any

import numpy as np

from dfield._arguments import real
from dfield._geometry.dates import as_dates, calendar_for, is_dated, since_epoch


def as_position(name: str, value: Any, unit: str | None, calendar: str | None) -> float:
    value = np.asarray(getattr(value, "values", value))[()]
    if unit is not None and np.asarray(value).dtype.kind not in "iuf":
        return float(since_epoch(as_dates(value, calendar), unit))
    return real(f"the position on axis {name!r}", value)


def as_positions(labels: Any, unit: str | None) -> Any:
    """Labels as kernels see them. Dates without a unit match no position."""
    if not is_dated(labels):
        return labels
    return np.full(labels.shape, np.nan) if unit is None else since_epoch(labels, unit)


def checked_labels(name: str, given: Any, unit: str | None, calendar: str | None) -> Any:
    if hasattr(getattr(given, "dtype", None), "tz"):
        # Unless they are asked for in UTC, each of pandas's zoned dates becomes an object.
        given = np.asarray(given.data if hasattr(given, "dims") else given, given.dtype.base)
    values = np.atleast_1d(given)
    text = values.dtype.kind in "UO" and values.size and isinstance(values.flat[0], str)
    dated = is_dated(values) or (unit and text)
    if values.dtype.kind not in "iuf" and not dated:
        remedy = '; divide them by a unit, such as np.timedelta64(1, "h")'
        raise TypeError(
            f"coordinate {name!r} must hold numbers, or dates along with a unit, got values of "
            f"type {values.dtype}{remedy if values.dtype.kind == 'm' else ''}"
        )
    if values.ndim != 1 or not values.size:
        raise ValueError(
            f"coordinate {name!r} must be 1-D and not empty, got shape {values.shape}"
            f"{'; Points.like takes coordinates of any shape' if values.size else ''}"
        )
    if dated:
        return _dates(name, values, unit, calendar)
    if np.ma.is_masked(values):
        raise ValueError(f"coordinate {name!r} has masked values; drop those points")
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        raise ValueError(f"coordinate {name!r} must be finite, got {values[bad[0]]} at {bad[0]}")
    numbers = np.array(values, np.float64)
    numbers.flags.writeable = False
    return numbers


def _dates(name: str, values: Any, unit: str | None, calendar: str | None) -> Any:
    if unit is None:
        raise ValueError(
            f"coordinate {name!r} holds dates: state the unit that the kernel and the measure "
            'count time in, as in Points(..., unit="hours"); no axis can then be called "unit"'
        )
    if np.ma.is_masked(values):
        raise ValueError(f"coordinate {name!r} has masked dates; drop those points")
    try:
        dates = as_dates(values, calendar_for(values, calendar))
    except ValueError as error:
        raise ValueError(f"coordinate {name!r}: {error}") from None
    dates.flags.writeable = False
    return dates
