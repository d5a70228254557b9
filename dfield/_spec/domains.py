"""Grids and points from their tables."""

from typing import Any

from dfield._model.axis import TIME_UNITS, Axis
from dfield._model.domain import Grid, Points, check_names
from dfield._spec.parts import array
from dfield._spec.place import Place
from dfield._spec.scalars import flag, instant, number, verbatim, whole

_AXIS = "{ start = 0.0, step = 1.0, size = 1024 }"
_AXIS_KEYS = ("start", "step", "stop", "size", "unit", "periodic", "attrs")


def grid(given: Any, place: Place) -> Grid:
    table = place.table(given, f"{{ x = {_AXIS} }}")
    axes = {name: _axis(axis, place / name) for name, axis in table.items()}
    with place.blamed():
        return Grid(**axes)


def reference_system(given: Any, place: Place, axes: tuple[str, ...]) -> dict[str, Any]:
    """One table of CF attributes under the name of its coordinate, or just the CRS as text."""
    if isinstance(given, str):
        given = {"spatial_ref": {"spatial_ref": given}}
    example = '{ spatial_ref = { crs_wkt = "..." } }'
    if len(place.table(given, example)) != 1 or given.keys() & set(axes):
        raise place.error(f"expected one coordinate that is not an axis, as in {example}")
    with place.blamed():
        check_names(given, "a crs")
    return {name: verbatim(place.table(attrs, example)) for name, attrs in given.items()}


def points(given: Any, place: Place) -> Points:
    table = place.table(given, "{ x = [0.5, 2.0] }")
    coordinates = {name: array(values, place / name) for name, values in table.items()}
    with place.blamed(table):
        return Points(**coordinates)


def _axis(given: Any, place: Place) -> Axis:
    table = place.table(given, _AXIS)
    entries = place.entries(table, _AXIS_KEYS, ["start", "size"])
    if ("step" in entries) == ("stop" in entries) or {"stop", "unit"} <= entries.keys():
        raise place.error("give either 'step' or, on an axis of plain numbers, 'stop'")
    options: dict[str, Any] = {}
    if "unit" in entries:
        unit, at = entries["unit"]
        options["unit"] = at.word(unit, TIME_UNITS, "unit of time")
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
