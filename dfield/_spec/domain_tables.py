"""Grids, points and templates from their tables."""

import re
from collections.abc import Collection, Mapping
from datetime import date
from typing import Any

import numpy as np

from dfield._geometry.auxiliary import DTYPES, TEXT, Auxiliary
from dfield._geometry.axis import Axis, check_names
from dfield._geometry.dates import CALENDARS, TIME_UNITS, as_dates, check_years
from dfield._geometry.domains import Grid
from dfield._geometry.points import Points
from dfield._geometry.templates import check_auxiliary
from dfield._spec.keys import Key, shown
from dfield._spec.parts import array
from dfield._spec.scalars import flag, instant, number, verbatim, whole

_AXIS = "{ start = 0.0, step = 1.0, size = 1024 }"
_DATE = re.compile(r"\s*-?\d{4,6}-\d\d")
_AXIS_KEYS = ("start", "step", "stop", "size", "unit", "calendar", "periodic", "attrs")


def grid(given: Any, place: Key) -> Grid:
    table = place.table(given, f"{{ x = {_AXIS} }}")
    axes = {name: _axis(axis, place / name) for name, axis in table.items()}
    with place.blamed():
        return Grid(**axes)


def reference_system(given: Any, place: Key, axes: tuple[str, ...]) -> dict[str, Any]:
    """One table of CF attributes under the name of its coordinate, or just the CRS as text."""
    if isinstance(given, str):
        given = {"spatial_ref": {"spatial_ref": given}}
    example = '{ spatial_ref = { crs_wkt = "..." } }'
    if len(place.table(given, example)) != 1 or given.keys() & set(axes):
        raise place.error(f"expected one coordinate that is not an axis, as in {example}")
    with place.blamed():
        check_names(given, "a crs")
    return {name: verbatim(place.table(attrs, example)) for name, attrs in given.items()}


def auxiliaries(
    given: Any, place: Key, sizes: Mapping[str, int], taken: Collection[str], *, text: bool = False
) -> dict[str, Auxiliary]:
    """Coordinates on the dimensions of `sizes`, under names that are not `taken`."""
    table = place.table(given, "{ height = { data = 2.0 } }")
    if twice := table.keys() & {*taken}:
        raise place.error(f"{min(twice)!r} already names an axis or the crs; choose another name")
    return {n: _auxiliary(n, entry, place / n, sizes, text) for n, entry in table.items()}


def _auxiliary(
    name: str, given: Any, place: Key, sizes: Mapping[str, int], text: bool
) -> Auxiliary:
    table = place.table(given, '{ dims = ["y", "x"], data = { file = "lat.npy" } }')
    entries = place.entries(table, ("dims", "dtype", "data", "attrs", "calendar"), ["data"])
    dims, at = entries.get("dims", ([name] if name in sizes else [], place))
    dims = tuple(
        dim if dim in list(sizes) else at.word(dim, sizes, "dimension" if text else "axis")
        for dim in (dims if isinstance(dims, list) else [dims])
    )
    dtype, at = entries.get("dtype", (None, place))
    dtype = None if dtype is None else at.word(dtype, (*DTYPES, *[TEXT] * text), "dtype")
    calendar, at = entries.get("calendar", (None, place))
    calendar = None if calendar is None else CALENDARS[at.word(calendar, CALENDARS, "calendar")]
    attrs, at = entries.get("attrs", ({}, place))
    attrs = verbatim(at.table(attrs, '{ units = "m" }'))
    data = _data(*entries["data"], dtype, calendar)
    with place.blamed():
        check_auxiliary(name, dims, tuple(sizes))
        values = np.asarray(data)
        shape = tuple(sizes[dim] for dim in dims)
        if values.shape != shape or len(set(dims)) < len(dims):
            raise ValueError(f"the data have the shape {values.shape}, and dims={dims} has {shape}")
        if calendar:
            values = as_dates(values, calendar)
        elif values.dtype.kind == "M":
            check_years(values, 'give calendar = "proleptic_gregorian"')
        elif dtype:
            values = _cast(values, dtype)
        return Auxiliary.of(dims, values, attrs, text=text)


def _data(given: Any, place: Key, dtype: str | None, calendar: str | None) -> Any:
    """Numbers, dates or text, in lists or in a file. Text is never taken for anything else."""
    if isinstance(given, np.ndarray):
        return given
    if isinstance(given, dict):
        return array(given, place)
    items = np.array(given, object)
    first = items.flat[0] if items.size else None
    if dtype == TEXT:
        if not all(isinstance(item, str) for item in items.flat):
            raise place.error(f"expected text in quotes, in rows of one length, got {shown(given)}")
        return items
    if not _is_date(first):
        return array(given, place)
    with place.blamed():
        dates = [str(instant(item)) for item in items.flat]
        return as_dates(dates, calendar).reshape(items.shape)


def _cast(values: Any, dtype: str) -> Any:
    if dtype == TEXT:
        return values if values.dtype.kind in "OSTU" else values.astype(str)
    with np.errstate(all="ignore"):
        cast = values.astype(dtype)
    if cast.dtype.kind in "iu" and values.dtype.kind in "iuf" and (cast != values).any():
        raise ValueError(f"the data do not fit {dtype}; choose another dtype")
    return cast


def _is_date(value: Any) -> bool:
    return isinstance(value, date) or (isinstance(value, str) and bool(_DATE.match(value)))


def points(given: Any, place: Key) -> Points:
    table = place.table(given, "{ x = [0.5, 2.0] }")
    words: dict[str, Any] = {"unit": TIME_UNITS, "calendar": CALENDARS}
    options = {
        key: (place / key).word(table[key], words[key], key)
        for key in words
        if key in table and isinstance(number(table[key], place / key), str)
    }
    coordinates = {n: _line(line, place / n) for n, line in table.items() if n not in options}
    with place.blamed(table):
        return Points(**coordinates, **options)


def _line(given: Any, place: Key) -> Any:
    """Numbers, or dates if the first entry is one."""
    entries = given if isinstance(given, list) else [given]
    first = number(entries[0], place) if entries else None
    if _is_date(first):
        with place.blamed():
            return [str(instant(entry)) for entry in entries]
    return array(given, place)


def _axis(given: Any, place: Key) -> Axis:
    table = place.table(given, _AXIS)
    entries = place.entries(table, _AXIS_KEYS, ["start", "size"])
    if ("step" in entries) == ("stop" in entries) or {"stop", "unit"} <= entries.keys():
        raise place.error("give either 'step' or, on an axis of plain numbers, 'stop'")
    options: dict[str, Any] = {}
    if "unit" in entries:
        unit, at = entries["unit"]
        options["unit"] = at.word(unit, TIME_UNITS, "unit of time")
    if "calendar" in entries:
        calendar, at = entries["calendar"]
        options["calendar"] = at.word(calendar, CALENDARS, "calendar")
    if "periodic" in entries:
        options["periodic"] = flag(entries["periodic"][0])
    if "attrs" in entries:
        options["attrs"] = verbatim(entries["attrs"][0])
    start = entries["start"][0] if "unit" in entries else number(*entries["start"])
    step = number(*entries["step" if "step" in entries else "stop"])
    size = whole(*entries["size"])
    with place.blamed(table):
        if "stop" in entries:
            return Axis.linspace(start, step, size, **options)
        return Axis(instant(start) if "unit" in entries else start, step, size, **options)
