"""Tables from files, DataFrames, datasets and mappings."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dfield._tables.columns import Cells, Table
from dfield._tables.delimited import read_sheet

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def as_table(given: Any, wanted: Sequence[str] = ()) -> Table:
    """Of a dataset, the columns that are `wanted` decide which dimensions make the rows."""
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        if not holds_dataset(path):
            return _from_text(path, wanted)
        with open_dataset(path) as dataset:
            return from_dataset(dataset, wanted, str(path))
    if hasattr(given, "coords"):
        named = (
            given if hasattr(given, "data_vars") else given.to_dataset(name=given.name or wanted[0])
        )
        return from_dataset(named, wanted, "the dataset")
    if hasattr(given, "iloc") and hasattr(given, "columns"):
        levels = [name for name in given.index.names if name and name not in given.columns]
        frame = given.reset_index(levels) if levels else given
        names, index = [str(name).strip() for name in frame.columns], given.index
        return Table("the table", names, lambda at: frame.iloc[:, at], lambda n: f"row {index[n]}")
    if fields := getattr(getattr(given, "dtype", None), "names", None):
        given = {name: given[name] for name in fields}
    if not isinstance(given, Mapping):
        raise TypeError(
            "a table is a path, a pandas DataFrame, an xarray Dataset or a mapping of columns, "
            f"got {type(given).__name__}"
        )
    columns = list(given.values())
    table = Table("the table", [*map(str, given)], columns.__getitem__, "row {}".format)
    shapes = {name: np.shape(columns[table.find(name)]) for name in wanted}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise ValueError(f"the columns must be 1-D and of one length, got the shapes {shapes}")
    return table


def holds_dataset(path: Path) -> bool:
    """Whether it is NetCDF or Zarr, whatever its name."""
    if path.is_dir():
        return True
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as file:
        return file.read(4) in _NETCDF


def open_dataset(path: Path, **options: Any) -> Any:
    import xarray as xr

    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise ValueError(f"{path} is a folder, but no Zarr store; name a file in it")
        options |= {"engine": "zarr", "consolidated": False}
    try:
        return xr.open_dataset(path, **options)
    except (OSError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"xarray cannot open {path}: {cause}") from None


def _from_text(path: Path, wanted: Sequence[str]) -> Table:
    if (raw := path.read_bytes()).startswith(_NETCDF):
        raise ValueError(f"{path} is a pipe, and NetCDF can only be read from a file")
    headings, rows, separator = read_sheet(raw, str(path), wanted)

    def column(place: int) -> Cells:
        return Cells(row.cells[place] if place < len(row.cells) else "" for row in rows)

    table = Table(str(path), headings, column, lambda n: f"line {rows[n].line}", separator)
    # Only remarks may be left off at the end of a row. Otherwise any cell may be the lost one.
    short = {n: len(row.cells) for n, row in enumerate(rows) if len(row.cells) < len(headings)}
    kinds = [table.kind(place) for place in range(len(headings))] if short else []
    for number, count in short.items():
        if set(kinds[count:]) != {"text"}:
            table.doubts[number] = f"has {count} cells, and the header has {len(headings)}"
    return table


def from_dataset(dataset: Any, wanted: Sequence[str], source: str) -> Table:
    names = list(dict.fromkeys([*dataset.variables, *dataset.dims]))
    headings, columns = list(map(str, names)), dict[int, Any]()

    def row(number: int) -> str:
        index = zip(sizes, np.unravel_index(number, tuple(sizes.values())), strict=True)
        return f"[{', '.join(f'{dim}={at}' for dim, at in index)}]"

    table = Table(source, headings, lambda at: columns.get(at, []), row)
    variables = {at: dataset[names[at]].variable for at in map(table.find, wanted)}
    sizes = dict(next(iter(variables.values())).sizes)
    for place, variable in variables.items():
        if strays := [dim for dim in variable.dims if dim not in sizes]:
            raise ValueError(
                f"in {source}, {headings[place]!r} lies along {strays[0]!r}, and {wanted[0]!r} "
                f"only along {tuple(sizes)}"
            )
        columns[place] = variable.set_dims(sizes).values.ravel()
    return table
