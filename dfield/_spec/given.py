"""The section `given`: observations from a file or from the spec itself, and back again."""

import json
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dfield._geometry.dates import TIME_UNITS, is_dated
from dfield._geometry.domains import Domain, clock_of
from dfield._geometry.points import Points
from dfield._observations import Observations, axis_columns, tabulated, wanted_columns
from dfield._spec import domain_tables
from dfield._spec.keys import Entries, Key, spelling
from dfield._spec.parts import array
from dfield._spec.references import beside
from dfield._spec.scalars import flag, number, whole
from dfield._storage.observed import ERROR, VALUE, Columns, axes_of
from dfield._tables.columns import Conventions
from dfield._tables.opening import as_table

_FROM_FILE = ("file", "value", "axes", "error", "unit", "missing", "decimal", "day_first")
_INLINE = ("values", "points", "error")
_EXAMPLE = '{ file = "wells.csv", value = "porosity" }'


def given_options(given: Any, place: Key, variables: Collection[str], domain: Domain) -> Any:
    """The arguments `given` and `sweeps` of `simulate`."""
    table, options = dict(place.table(given, _EXAMPLE)), {}
    for key in [key for key in table if spelling(key) == "sweeps"]:
        if not isinstance(table[key], dict):
            options["sweeps"] = whole(table.pop(key), place / key)
    own_keys = {spelling(key) for key in table if key not in variables} & {*_FROM_FILE, *_INLINE}
    if table and not own_keys and all(isinstance(value, dict) for value in table.values()):
        found = {}
        for key, own in table.items():
            name = key if key in variables else (place / key).word(key, variables, "variable")
            if name in found:
                raise (place / key).error(f"{name!r} is given twice")
            found[name] = _observations(own, place / key, domain)
    elif len(variables) > 1:
        raise place.error(
            f"say which of {list(variables)} was observed, as in [given.{next(iter(variables))}]"
        )
    else:
        found = dict.fromkeys(variables, _observations(table, place, domain))
    return options | {"given": found}


def _observations(table: dict[str, Any], place: Key, domain: Domain) -> Observations:
    for key in table:
        if spelling(key) == "sweeps":
            raise (place / key).error("one chain serves all variables; move this up into [given]")
    keys = set(map(spelling, table))
    if "file" in keys:
        return _from_file(place.entries(table, _FROM_FILE, ["value"]), place, domain)
    if keys & {"values", "points"}:
        return _inline(place.entries(table, _INLINE, ["values", "points"]), place, domain)
    place.entries(table, dict.fromkeys(_FROM_FILE + _INLINE))
    raise place.error("give a 'file' and its column as 'value', or else 'values' and 'points'")


def _from_file(entries: Entries, place: Key, domain: Domain) -> Observations:
    path, given = beside(*entries["file"]), {key: value for key, (value, _) in entries.items()}
    unit, calendar = _time_of(domain)
    if "unit" in entries:
        if unit is None:
            raise entries["unit"][1].error("the domain has no axis of dates; remove this line")
        unit = entries["unit"][1].word(given["unit"], TIME_UNITS, "unit of time")
    error = number(*entries["error"]) if "error" in entries else 0.0
    with place.blamed(entries):
        axes = axis_columns(given.get("axes", domain.names))
        conventions = Conventions(
            _marks(*entries["missing"]) if "missing" in entries else None,
            given.get("decimal"),
            flag(given.get("day_first")),
            calendar,
        )
        wanted = wanted_columns(given["value"], axes, error)
    _require_axes(axes, entries.get("axes", (None, place))[1], domain)
    with place.blamed():
        table = as_table(path, wanted)
        for axis, column in axes.items():
            if table.holds_dates(table.find(column)) != (dated := axis in domain.dated):
                raise ValueError(
                    f"the axis {axis!r} holds {'dates' if dated else 'numbers'}, and the column "
                    f"{column!r} of {path.name} does not"
                )
        return tabulated(table, given["value"], axes, error, unit, conventions)


def _marks(given: Any, place: Key) -> list[Any]:
    return [number(mark, place) for mark in (given if isinstance(given, list) else [given])]


def _inline(entries: Entries, place: Key, domain: Domain) -> Observations:
    (given, at), (unit, calendar) = entries["points"], _time_of(domain)
    options = {key: word for key, word in {"unit": unit, "calendar": calendar}.items() if word}
    points = domain_tables.points(options | at.table(given, "{ x = [0.5, 2.0] }"), at)
    _require_axes(points.names, at, domain)
    values, error = array(*entries["values"]), array(*entries.get("error", (0.0, place)))
    with place.blamed(entries):
        return Observations(values, points, error)


def _require_axes(axes: Collection[str], place: Key, domain: Domain) -> None:
    if set(axes) != set(domain.names):
        example = ", ".join(f"{axis} = ..." for axis in domain.names)
        raise place.error(
            f"the domain has the axes {list(domain.names)}, and the observations {list(axes)}; "
            f"give each of the domain's, as in {{ {example} }}"
        )


def _time_of(domain: Domain) -> tuple[str | None, str | None]:
    """The unit and the calendar of its dates, if it has any."""
    return clock_of(domain, domain.dated[0]) if domain.dated else (None, None)


def restored(columns: Columns, domain: Domain) -> Observations:
    """From what a store holds."""
    unit = {"unit": _time_of(domain)[0]} if domain.dated else {}
    return Observations(columns[VALUE], Points(**axes_of(columns), **unit), columns[ERROR])


def inline_table(columns: Columns) -> dict[str, Any]:
    errors = np.unique(columns[ERROR])
    return {
        "values": columns[VALUE].tolist(),
        "error": errors.item() if len(errors) == 1 else columns[ERROR].tolist(),
        "points": {name: listed(line) for name, line in axes_of(columns).items()},
    }


def printed_given(
    observed: Mapping[str, Columns | None], room: int, blanks: list[str]
) -> dict[str, Any]:
    """A table for each variable, with a blank for what is lost or takes over `room` characters."""
    tables: dict[str, Any] = {}
    for name, columns in observed.items():
        what = f"the file of the observations of {json.dumps(name)}"
        if columns is None:
            blanks.append(f"{what}, which are missing or damaged in the store")
            tables[name] = {"file": "", "value": ""}
        elif (size := len(json.dumps(table := inline_table(columns))) + 1000) <= room:
            tables[name], room = table, room - size
        else:
            blanks.append(f"{what}: their folder in the store, below given, will do")
            tables[name] = {"file": "", "value": VALUE, "error": ERROR, "missing": []}
    return tables


def listed(values: Any) -> Any:
    return (values.astype(str) if is_dated(values) else values).tolist()
