"""The points of a template, from a file or from the spec's own coordinates."""

from typing import Any

import xarray as xr

from dfield._geometry.axis import check_names
from dfield._geometry.dates import TIME_UNITS
from dfield._geometry.point_templates import checked_sources
from dfield._geometry.points import Points, ShapedPoints
from dfield._spec import domain_tables
from dfield._spec.keys import Entries
from dfield._spec.references import beside
from dfield._spec.scalars import whole
from dfield._tables.opening import open_dataset


def template(spec: Entries) -> Points:
    """From the sections `template`, `coords` and `crs`."""
    given, place = spec["template"]
    table = place.table(given, '{ file = "grid.nc", axes = ["lat", "lon"] }')
    entries = place.entries(table, ("axes", "unit", "file", "variable", "sizes"), ["axes"])
    if ("file" in entries) == ("sizes" in entries):
        raise place.error("give either a 'file', or 'sizes' along with [coords]")
    unit, at = entries.get("unit", (None, place))
    unit = None if unit is None else at.word(unit, TIME_UNITS, "unit of time")
    return (_from_file if "file" in entries else _from_coords)(spec, entries, unit)


def _from_file(spec: Entries, entries: Entries, unit: str | None) -> Points:
    for key in ("coords", "crs"):
        if key in spec:
            raise spec[key][1].error(f"a template in a file brings its own {key}")
    path = beside(*entries["file"])
    with entries["file"][1].blamed():
        dataset = open_dataset(path)
    with dataset:
        source: Any = dataset
        if "variable" in entries:
            name, at = entries["variable"]
            names = list(map(str, dataset.data_vars))
            source = _variable(dataset, name if name in names else at.word(name, names, "variable"))
        with spec["template"][1].blamed():
            return Points.like(source, entries["axes"][0], unit=unit)


def _variable(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """With its CRS, which xarray leaves among the dataset's variables."""
    crs = dataset[name].attrs.get("grid_mapping")
    return (dataset.set_coords(crs) if crs in dataset.data_vars else dataset)[name]


def _from_coords(spec: Entries, entries: Entries, unit: str | None) -> Points:
    if "variable" in entries:
        raise entries["variable"][1].error("only a template in a 'file' has variables")
    (given, at), place = entries["sizes"], spec["template"][1]
    sizes = {dim: whole(n, at / dim) for dim, n in at.table(given, "{ y = 40, x = 50 }").items()}
    for dim, size in sizes.items():
        with (at / dim).blamed():
            check_names([dim], "a dimension")
            if size < 1:
                raise ValueError(f"a size must be at least 1, got {size}")
    crs = domain_tables.reference_system(*spec["crs"], tuple(sizes)) if "crs" in spec else {}
    coords = domain_tables.auxiliaries(*spec.get("coords", ({}, place)), sizes, crs, text=True)
    with place.blamed():
        return ShapedPoints(sizes, checked_sources(entries["axes"][0], coords), coords, unit, crs)
