"""The data of `dfield fit`: a grid or stations, with the columns that the flags leave open."""

import argparse
import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dfield._cli.plan import observation_lines
from dfield._fitting.grids.raster import with_realizations
from dfield._fitting.stations.network import rank_of
from dfield._geometry.dates import TIME_UNITS, calendar_of, is_dated, ticks_per, to_ticks
from dfield._geometry.domains import Domain, Grid
from dfield._geometry.points import Points
from dfield._geometry.roles import named_roles
from dfield._graph.job import REALIZATION
from dfield._observations import Observations, tabulated, wanted_columns
from dfield._spec.fitted import grid_around
from dfield._spec.given import inline_table
from dfield._storage.location import Location
from dfield._storage.observed import columns_of
from dfield._tables import guesses
from dfield._tables.columns import Conventions, Table
from dfield._tables.headings import units_in
from dfield._tables.opening import as_table, from_dataset, holds_dataset, open_dataset

#: Of a grid, about so many values are searched for a number that stands for "missing".
_SEARCHED = 2**20
_LAZILY: dict[str, Any] = {"chunks": {}, "decode_coords": "all"}


@dataclass(frozen=True)
class Data:
    """What `fit` takes, and what the spec needs beside the model."""

    values: Observations | xr.DataArray
    name: str
    attrs: Mapping[str, Any]
    domain: Domain
    unit: str | None
    notes: Sequence[str]
    #: The spec's table for scattered data.
    given: dict[str, Any] | None = None

    @property
    def mixed(self) -> bool:
        """Whether time or depth is one of several axes, so that no one length suits them all."""
        names, roles = self.domain.names, named_roles(self.domain.names)
        deep = "z" in roles
        if deep and isinstance(self.values, Observations):
            # One level, one well or one section cannot tell a size for each axis.
            places = np.column_stack([*self.values.points.coordinates.values()])
            deep = rank_of(places) == len(names)
        return len(names) > 1 and bool(self.domain.dated or "time" in roles or deep)


@contextlib.contextmanager
def read_data(args: argparse.Namespace, options: Mapping[str, Any] | None) -> Iterator[Data]:
    """A grid is read lazily, so its file stays open."""
    location = Location(args.data, options)
    marks = args.missing and [mark for mark in args.missing if mark != "none"]
    conventions = Conventions(marks, args.decimal, args.day_first)
    if (path := _path(args)) is None:
        opened = _open_url(location)
    elif holds_dataset(path):
        opened = open_dataset(path, **_LAZILY)
    else:
        named = [name for name in (args.value, *(args.axes or {}).values()) if name]
        yield _from_text(as_table(path, named), args, conventions)
        return
    with opened as dataset:
        yield _from_dataset(dataset, location.name, args, conventions)


def _path(args: argparse.Namespace) -> Path | None:
    """As it was typed, for messages. A URL has none, unless it begins with file://."""
    return Location(args.data).folder if "://" in args.data else Path(args.data).expanduser()


def _open_url(location: Location) -> xr.Dataset:
    store = location.store()
    try:
        return location.attempt("read", lambda: xr.open_zarr(store, **_LAZILY))
    except FileNotFoundError:
        raise ValueError(
            f"there is no Zarr store at {location}, and nothing else is read from a URL; download "
            "a table or a NetCDF file first"
        ) from None


def _from_text(table: Table, args: argparse.Namespace, conventions: Conventions) -> Data:
    kinds = {name: table.kind(place) for place, name in enumerate(table.headings)}
    value = args.value and table.headings[table.find(args.value)]
    error = _error(args, kinds, value)
    kinds.pop(value, None)
    kinds.pop(table.headings[table.find(error)] if isinstance(error, str) else "", None)
    axes = args.axes or _axes(table, kinds, bool(value), table.distinct)
    used = {table.headings[table.find(column)] for column in axes.values()}
    value = value or _value(table, {name: kinds[name] for name in kinds if name not in used})
    attrs = {"units": units} if (units := units_in(value)) else {}
    return _stations(table, value, axes, error, attrs, args, conventions)


def _from_dataset(
    dataset: xr.Dataset, source: str, args: argparse.Namespace, conventions: Conventions
) -> Data:
    dataset = with_realizations(dataset)
    kinds = {str(name): _kind(one) for name, one in dataset.variables.items() if one.size > 1}
    names = Table(source, list(kinds), lambda _: [], str)
    error = _error(args, kinds, args.value)
    placing = {error, *dataset.coords, *(args.axes or {}).values()}
    placing |= {name for role, name in named_roles(list(kinds)).items() if role in "xy"}
    others = {name: kind for name, kind in kinds.items() if name not in placing}
    value = names.headings[names.find(args.value)] if args.value else _value(names, others)
    array = dataset[value]
    attrs = {key: str(array.attrs[key]) for key in ("units", "long_name") if key in array.attrs}
    dims = [str(dim) for dim, size in array.sizes.items() if size > 1 and dim != REALIZATION]
    near = {n: k for n, k in kinds.items() if n != value and {*dataset[n].dims} <= {*dims}}
    if (axes := args.axes) is None:
        # Stations have their places in other variables than the labels of their dimension.
        places = {name for role, name in named_roles(list(near)).items() if role in "xy"}
        spatial = [dim for dim in dims if dim in near and named_roles([dim]).keys() - {"time"}]
        if places and not spatial:
            axes = _axes(names, near, True, lambda found: dataset[found[0]].size == array.size)
        else:
            axes = {dim: dim for dim in dims}
    notes = []
    if set(axes.values()) == set(dims) and not error:
        try:
            return _gridded(array, axes, attrs, source, args, conventions)
        except _NoGrid as reason:
            notes.append(f"The data are taken as scattered points, since {reason}")
    table = from_dataset(dataset, wanted_columns(value, axes, error), source)
    data = _stations(table, value, axes, error, attrs, args, conventions)
    return replace(data, notes=[*data.notes, *notes])


class _NoGrid(Exception):
    """The labels are not evenly spaced."""


def _gridded(
    array: xr.DataArray,
    axes: Mapping[str, str],
    attrs: Mapping[str, Any],
    source: str,
    args: argparse.Namespace,
    conventions: Conventions,
) -> Data:
    name = str(array.name)
    array = array.rename({dim: axis for axis, dim in axes.items() if axis != dim})
    dates = [array[axis].values for axis in axes if is_dated(array[axis].values)]
    unit = args.unit or (_unit(dates[0]) if dates else None)
    try:
        grid = Grid.like(array, unit=unit)
    except ValueError as error:
        raise _NoGrid(str(error).partition(";")[0].partition(". ")[0]) from None
    if conventions.missing is None:
        side = round(_SEARCHED ** (1 / max(len(axes), 1)))
        corner = array.isel({dim: slice(side if dim in axes else 1) for dim in array.dims})
        table = from_dataset(corner.to_dataset(), [name], source)
        table.numbers(table.find(name), None, conventions)
    else:
        marks = [mark for mark in conventions.missing if not isinstance(mark, str)]
        array = array.where(~array.isin(np.array(marks, np.result_type(array.dtype, np.float32))))
    sizes = " × ".join(f"{axis} {size:,}" for axis, size in array.sizes.items())
    notes = [f"{source}: {name} on a grid of {sizes}", *_remarks(grid, unit)]
    return Data(array, name, attrs, grid, unit, notes)


def _stations(
    table: Table,
    value: str,
    axes: Mapping[str, str],
    error: Any,
    attrs: Mapping[str, Any],
    args: argparse.Namespace,
    conventions: Conventions,
) -> Data:
    dated = any(table.holds_dates(table.find(column)) for column in axes.values())
    found = tabulated(
        table, value, axes, error, args.unit or ("days" if dated else None), conventions
    )
    points = found.points
    given: dict[str, Any]
    if points.dated and not args.unit:
        found.points = Points(**points.labels, unit=_unit(points.labels[points.dated[0]]))
    # Standard input may lead to a file, or to one that the shell has already deleted.
    if (path := _path(args)) and (path.resolve().is_file() or path.is_dir()):
        options = {key: getattr(conventions, key) for key in ("missing", "decimal", "day_first")}
        given = {"file": _seen_from(args.output, path), "value": value, "axes": dict(axes)}
        given |= {"error": error or None} | options
    else:  # a spec can read neither a pipe nor a URL
        given = inline_table(columns_of(found))
    grid, name = grid_around(found.points), guesses.short_name(value)
    columns = ", ".join(map(repr, axes.values())) + f", with the error {error!r}" * bool(error)
    notes = [f"{table.source}: {value!r} at {columns}", *observation_lines({name: found})]
    unit = found.points.unit
    return Data(found, name, attrs, grid, unit, notes + _remarks(grid, unit), given)


def _seen_from(spec: Path | None, path: Path) -> str:
    """Nothing tells where printed text will be saved, so it gets the whole path."""
    with contextlib.suppress(ValueError):  # on another drive
        if spec is not None:
            return Path(os.path.relpath(path.resolve(), spec.parent.resolve())).as_posix()
    return path.resolve().as_posix()


def _kind(variable: xr.Variable) -> str:
    if variable.dtype.kind in "biuf":
        return "numbers"
    return "dates" if is_dated(variable[(0,) * variable.ndim].values) else "text"


def _error(args: argparse.Namespace, kinds: Mapping[str, str], value: str | None) -> Any:
    if args.error is not None:
        return args.error
    return 0.0 if (found := guesses.guess_error(kinds)) in (None, value) else found


def _axes(
    table: Table, kinds: Mapping[str, str], has_value: bool, distinct: Callable[..., bool]
) -> dict[str, str]:
    if not (columns := guesses.guess_axes(kinds, has_value, distinct)):
        raise ValueError(
            f"the names in {table.source} do not say which are coordinates: it has "
            f"{table.listing()}. Give them as in --axes y=NAME,x=NAME, and the value with --value"
        )
    return {guesses.short_name(column): column for column in columns}


def _value(table: Table, kinds: Mapping[str, str]) -> str:
    if len(names := guesses.values_among(kinds)) != 1:
        which = f"could be {' or '.join(map(repr, names[:30]))}" if names else "is not plain"
        raise ValueError(
            f"the value in {table.source} {which}; choose it with --value. It has {table.listing()}"
        )
    return names[0]


def _unit(dates: Any) -> str:
    """The longest that is no longer than the usual step."""
    steps = np.diff(np.unique(to_ticks(dates)))
    usual = np.median(steps) if steps.size else np.inf
    return next((u for u in TIME_UNITS if ticks_per(u, calendar_of(dates)) <= usual), "seconds")


def _remarks(grid: Grid, unit: str | None) -> list[str]:
    notes = [f"Time is counted in {unit}."] * bool(grid.dated)
    notes += [
        f"The axis {name!r} holds plain numbers. If a spreadsheet wrote dates so, as in 45292, "
        "format them as dates and save it again."
        for name in grid.names
        if name.lower().startswith("date") and name not in grid.dated
    ]
    if {name.lower()[:3] for name in grid.names} >= {"lat", "lon"}:
        notes.append("Degrees are taken as plain distances; away from the equator, project them.")
    return notes
