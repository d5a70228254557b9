"""The coordinates and attributes of a field's dataset."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dfield._arrays import Floats, Integers
from dfield._graph.job import REALIZATION, Job

#: Longer axes get a lazy coordinate, which xarray does not index.
MAX_INDEXED_SIZE = 2**25
_LAZY_CHUNK = 2**22


def coordinates(job: Job) -> dict[str, xr.Variable]:
    """The dataset's coordinates; those of very long axes are Dask arrays."""
    coords = _realizations(job)
    for name, axis in job.domain.axes.items():
        coords[name] = xr.Variable(name, _line(axis.labels, axis.size), dict(axis.attrs))
    return coords | {n: xr.Variable(*parts) for n, parts in job.domain.other_coordinates().items()}


def field_attrs(job: Job, name: str) -> dict[str, Any]:
    """The attributes of one of the job's variables."""
    crs = job.domain.crs
    return {**job.variables[name].attrs, **({"grid_mapping": next(iter(crs))} if crs else {})}


def labelled(job: Job, arrays: Mapping[str, Any]) -> xr.Dataset:
    """The dataset that holds these arrays, by the names of their variables."""
    variables = {n: xr.Variable(job.dims, a, field_attrs(job, n)) for n, a in arrays.items()}
    return _dataset(variables, coordinates(job), job.attrs)


def on_cells(name: str, job: Job, values: Any, cells: Sequence[Any]) -> xr.DataArray:
    """Values with the cells' centres as coordinates, after the realisations if they have those."""
    coords = _realizations(job) if values.ndim > len(cells) else {}
    for (axis, size), indices in zip(job.terms[0].cell.items(), cells, strict=True):
        coords[axis] = xr.Variable(axis, _line(partial(_centres, indices, size), len(indices)))
    return _dataset({name: xr.Variable(tuple(coords), values)}, coords, {})[name]


def on_points(job: Job, number: Integers, position: Floats, mark: Floats) -> xr.Dataset:
    """Marks along `point`, with their positions (n, d) and their realisations as coordinates."""
    lines = zip(job.terms[0].cell, position.T, strict=True)
    coords = {name: ("point", line) for name, line in lines}
    if job.realizations is not None:
        coords[REALIZATION] = ("point", job.realizations.start + job.realizations.step * number)
    return xr.Dataset({"mark": ("point", mark)}, coords)


def _realizations(job: Job) -> dict[str, xr.Variable]:
    if (numbers := job.realizations) is None:
        return {}
    return {REALIZATION: xr.Variable(REALIZATION, _line(partial(_counted, numbers), len(numbers)))}


def _counted(numbers: range, part: slice) -> Integers:
    return np.arange(numbers[part].start, numbers[part].stop, numbers.step)


def _centres(indices: range | Integers, size: float, part: slice) -> Floats:
    return ((_counted(indices, part) if isinstance(indices, range) else indices[part]) + 0.5) * size


def _line(labels: Callable[[slice], Any], size: int) -> Any:
    if size <= MAX_INDEXED_SIZE:
        return labels(slice(None))
    index = da.arange(size, chunks=_LAZY_CHUNK)
    return index.map_blocks(
        lambda part: labels(slice(part[0], part[-1] + 1)), meta=labels(slice(0))
    )


def _dataset(variables: dict[str, xr.Variable], coords: dict[str, Any], attrs: Any) -> xr.Dataset:
    lazy = {key: line for key, line in coords.items() if line.chunks}
    dataset = xr.Dataset(variables, {k: v for k, v in coords.items() if k not in lazy}, attrs)
    return dataset.assign_coords(xr.Coordinates(lazy, indexes={})) if lazy else dataset
