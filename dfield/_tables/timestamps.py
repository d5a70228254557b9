"""Dates as they are written in tables."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfield._geometry.dates import as_dates
from dfield._tables.numerals import Refusal

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = (
    r"(?:(?:t|,? +|_)(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(day + _CLOCK, re.IGNORECASE)
    for day in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<first>\d\d?)([-/.]) ?(?P<next>\d\d?)\2 ?(?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)\.?[- /]?(?P<month>[a-z]{3,9})\.?,?[- /]?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
        r"(?P<year>\d{4})-(?P<month>0[1-9]|1[012])",
    )
]
#: As in 20240131 or 202401311200. These are also numbers.
_COMPACT = re.compile(
    r"(?P<year>(?:1[6-9]|2[0-2])\d\d)(?P<month>0[1-9]|1[012])(?P<day>0[1-9]|[12]\d|3[01])"
    r"(?:T?(?P<hour>[01]\d|2[0-4])(?:(?P<minute>[0-5]\d)(?P<second>[0-5]\d)?)?(?P<zone>Z)?)?"
)
_EXAMPLE = "as in 2024-01-31 or 2024-01-31 18:00"
_Parts = dict[str, str]


def is_date(cell: str) -> bool:
    """Whether it has the form of one that is not also a number."""
    return any(form.fullmatch(cell) for form in _FORMS) or ("T" in cell and is_compact(cell))


def is_compact(cell: str) -> bool:
    return bool(_COMPACT.fullmatch(cell))


def shown_order(cells: Sequence[str]) -> bool | None:
    """Whether the day comes first, if a number above 12 tells it."""
    for found in filter(None, map(_FORMS[1].fullmatch, dict.fromkeys(cells))):
        if max(first := int(found["first"]), int(found["next"])) > 12:
            return first > 12
    return None


def dates(
    cells: Sequence[str], day_first: bool | None, calendar: str | None, refusal: Refusal
) -> Any:
    """A column of cells, none of them missing. Dates with a time zone are moved to UTC."""
    rows: dict[str, int] = {}
    for row, cell in enumerate(cells):
        rows.setdefault(cell, row)
    parts = {cell: _parts(cell, row, refusal) for cell, row in rows.items()}
    for cell, own in parts.items() if day_first is None else ():
        if int(own.get("first", 0)) != int(own.get("next", 0)):
            raise refusal(
                rows[cell],
                f"{cell!r} can have the day or the month first, and no date in the column settles "
                "it; give day_first as true or false (--day-first, --no-day-first), or write dates "
                + _EXAMPLE,
            )
    zoned = {"zone" in own: cell for cell, own in reversed(parts.items())}
    if len(zoned) > 1:
        raise refusal(
            rows[zoned[False]],
            f"{zoned[False]!r} has no time zone, and {zoned[True]!r} has; give all one or none",
        )
    found = {}
    for cell, own in parts.items():
        try:
            found[cell] = _date(own, bool(day_first), calendar)
        except ValueError as error:
            order = f", read with the {'day' if day_first else 'month'} first," * ("first" in own)
            limit = f" ({error})" if "1678" in str(error) else ""
            raise refusal(rows[cell], f"{cell!r}{order} is no valid date{limit}") from None
    return np.array([found[cell] for cell in cells])


def _parts(cell: str, row: int, refusal: Refusal) -> _Parts:
    found = next(filter(None, (form.fullmatch(cell) for form in (*_FORMS, _COMPACT))), None)
    if found is None:
        raise refusal(row, f"{cell[:40]!r} is not a date; write it {_EXAMPLE}")
    parts = {name: text.lower() for name, text in found.groupdict().items() if text}
    if len(parts["year"]) < 4:
        raise refusal(row, f"{cell!r} does not say its century; write the year in full, {_EXAMPLE}")
    if parts.get("month", "").isalpha():
        months = [n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(parts["month"])]
        if not months:
            raise refusal(row, f"{cell!r} has no English month; write it {_EXAMPLE}")
        parts["month"] = str(months[0])
    return parts


def _date(parts: _Parts, day_first: bool, calendar: str | None) -> Any:
    day, month = parts.get("day", "1"), parts.get("month", "")
    if "first" in parts:
        day, month = (parts["first"], parts["next"])[:: 1 if day_first else -1]
    hour, minute = int(parts.get("hour", 0)), int(parts.get("minute", 0))
    second = parts.get("second", "00").replace(",", ".")
    if "half" in parts:
        if not 1 <= hour <= 12:
            raise ValueError(hour)
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    minutes = 0
    if (hour, minute, float(second)) == (24, 0, 0):  # the end of a day, as gauges report it
        hour, minutes = 0, 24 * 60
    if offset := re.search(r"([-+])(\d\d):?(\d\d)?", parts.get("zone", "")):
        minutes -= int(offset[1] + "1") * (60 * int(offset[2]) + int(offset[3] or 0))
    text = f"{parts['year']}-{int(month):02}-{int(day):02}T{hour:02}:{minute:02}:{second}"
    shift = np.timedelta64(minutes, "m")
    if calendar is None and 1678 < int(parts["year"]) < 2261:  # far quicker than the full check
        return np.datetime64(text, "ns") + shift
    return as_dates(text, calendar)[()] + (shift.item() if calendar else shift)
