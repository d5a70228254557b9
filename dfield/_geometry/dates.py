"""Dates, as NumPy's datetimes or in one of cftime's calendars, and the numbers behind them.

A `calendar` of None stands for NumPy's datetimes. A tick is the resolution of a date: a nanosecond
for NumPy, and a microsecond for cftime.
"""

import re
from collections.abc import Mapping
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from dfield._arguments import choice
from dfield._arrays import Integers

#: Nanoseconds in each unit that dates can be measured in.
TIME_UNITS = {
    "days": 86_400 * 10**9,
    "hours": 3_600 * 10**9,
    "minutes": 60 * 10**9,
    "seconds": 10**9,
}
#: The CF calendars, each with the name that cftime gives it.
CALENDARS = {
    **{name: name for name in ("360_day", "noleap", "all_leap", "julian", "standard")},
    "proleptic_gregorian": "proleptic_gregorian",
    "365_day": "noleap",
    "366_day": "all_leap",
    "gregorian": "standard",
}
_NUMPY_ATTRS = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
_CFTIME_UNITS = "microseconds since 1970-01-01"
#: Text such as "20240102", which NumPy would take for a year.
_COMPACT = re.compile(r"\s*\d{5,}(?![\d-])")
_ISO = re.compile(
    r"(-?\d{4,6})(?:-(\d\d)(?:-(\d\d)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d)(?:\.(\d{1,6}))?)?)?)?)?)?"
)


def calendar_of(values: Any) -> str | None:
    """The calendar of cftime's dates, and None for anything else."""
    values = np.asarray(values)
    return getattr(values.flat[0], "calendar", None) if values.size else None


def is_dated(values: Any) -> bool:
    """Whether these are dates of any kind other than text."""
    values = np.asarray(values)
    if values.dtype.kind != "O" or not values.size:
        return values.dtype.kind == "M"
    return isinstance(values.flat[0], date | np.datetime64) or calendar_of(values) is not None


def calendar_for(values: Any, calendar: Any) -> str | None:
    """The calendar that was asked for, or else that of the values."""
    calendar = calendar_of(values) if calendar is None else calendar
    return None if calendar is None else CALENDARS[choice("calendar", calendar, CALENDARS)]


def as_dates(values: Any, calendar: str | None) -> Any:
    """An array of dates in this calendar, from dates or ISO text."""
    values = np.asarray(values)
    if calendar is not None:
        dates = [_in_calendar(value, calendar) for value in values.flat]
        return np.array(dates, object).reshape(values.shape)
    if values.dtype.kind != "M":
        dates = [_numpy_date(value) for value in values.flat]
        _in_range(np.array(dates, "M8[s]"))  # nanoseconds would overflow in silence
        return np.array(dates, "M8[ns]").reshape(values.shape)
    return _in_range(values)


def _numpy_date(value: Any) -> np.datetime64:
    if calendar := getattr(value, "calendar", None):
        raise ValueError(f"{value} is in the {calendar} calendar; give a NumPy datetime or text")
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC).replace(tzinfo=None)
    try:
        if isinstance(value, str | date | np.datetime64) and not _COMPACT.match(str(value)):
            return np.datetime64(getattr(value, "asm8", value))  # pandas has nanoseconds
    except ValueError:
        pass
    raise ValueError(f'expected a date such as "2024-06-01T12:00", got {str(value)!r}')


def _in_range(dates: Any) -> Any:
    if np.isnat(dates).any():
        raise ValueError("expected a date, got NaT; drop or fill missing dates")
    check_years(dates, 'give calendar="proleptic_gregorian"')
    return dates.astype("M8[ns]")


def check_years(dates: Any, remedy: str) -> None:
    """Refuse NumPy dates that nanoseconds cannot count."""
    for extreme in (np.fmin, np.fmax) if dates.size else ():
        end = extreme.reduce(np.ravel(dates))
        if not np.isnat(end) and not 1678 <= end.astype("M8[Y]").astype(np.int64) + 1970 <= 2261:
            raise ValueError(
                f"expected a date from 1678 to 2261, got {end}; for other years {remedy}"
            )


def _in_calendar(value: Any, calendar: str) -> Any:
    if (own := getattr(value, "calendar", None)) == calendar:
        return value
    if own is not None:
        raise ValueError(f"{value} is in the {own} calendar; give a date in {calendar}, or text")
    text = str(value.astype("M8[us]") if isinstance(value, np.datetime64) else value).strip()
    if isinstance(value, str | date | np.datetime64) and (found := _ISO.fullmatch(text)):
        year, month, day, *clock, fraction = found.groups()
        parts = [year, month or 1, day or 1, *(part or 0 for part in clock)]
        try:
            microsecond = int((fraction or "").ljust(6, "0"))
            return _cftime().datetime(*map(int, parts), microsecond, calendar=calendar)
        except ValueError:
            pass
    raise ValueError(
        f'expected a date of the {calendar} calendar, such as "2024-06-01T12:00", got {text!r}'
    )


def ticks_per(unit: str, calendar: str | None) -> int:
    """The number of ticks in one unit."""
    return TIME_UNITS[unit] // (1 if calendar is None else 1000)


def to_ticks(dates: Any) -> Integers:
    """Ticks since 1970 began, in the dates' own calendar."""
    if (calendar := calendar_of(dates)) is None:
        return np.asarray(dates, "M8[ns]").astype(np.int64)
    dates = np.asarray(dates)
    ticks = _cftime().date2num(dates.ravel(), _CFTIME_UNITS, calendar)
    return np.asarray(ticks, np.int64).reshape(dates.shape)


def from_ticks(ticks: Any, calendar: str | None) -> Any:
    """Undoes `to_ticks`."""
    ticks = np.asarray(ticks, np.int64)
    if calendar is None:
        return ticks.astype("M8[ns]")
    dates = _cftime().num2date(ticks.ravel(), _CFTIME_UNITS, calendar) if ticks.size else []
    return np.asarray(dates, object).reshape(ticks.shape)


def since_epoch(dates: Any, unit: str) -> Any:
    """Dates as numbers of `unit` since 1970, so that all windows share one lattice."""
    return ticks_in(to_ticks(dates), unit, calendar_of(dates))


def ticks_in(ticks: Any, unit: str, calendar: str | None) -> Any:
    """Ticks as numbers of `unit`."""
    size = ticks_per(unit, calendar)
    whole, rest = np.divmod(ticks, size)
    return whole + rest / size


def date_text(position: float, unit: str, calendar: str | None) -> str:
    """The date at so many `unit` since 1970, to the second."""
    seconds = round(position * TIME_UNITS[unit] / 10**9)
    if calendar is None:
        return str(np.datetime64(seconds, "s"))
    return str(from_ticks(seconds * 10**6, calendar).item().isoformat())


def tick_attrs(calendar: str | None) -> dict[str, str]:
    """The CF attributes from which xarray reads ticks as dates."""
    return {"units": _CFTIME_UNITS, "calendar": calendar} if calendar else dict(_NUMPY_ATTRS)


def decoded(values: Any, attrs: Mapping[str, Any]) -> Any:
    """Dates if `attrs` say that the values are ticks, and else the values themselves."""
    if values.dtype == np.int64:
        for calendar in (None, *CALENDARS.values()):
            if tick_attrs(calendar).items() <= attrs.items():
                return from_ticks(values, calendar)
    return values


def _cftime() -> Any:
    try:
        import cftime
    except ImportError:
        raise ImportError("a calendar needs the package cftime: pip install cftime") from None
    return cftime
