"""The coordinates and attributes of a field's dataset."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dfield._graph.job import REALIZATION, Job
from dfield._model.axis import Axis
from dfield._model.domain import Grid

#: Longer axes get a lazy coordinate, which xarray does not index.
MAX_INDEXED_SIZE = 2**25
_LAZY_CHUNK = 2**22


def coordinates(job: Job) -> dict[str, xr.Variable]:
    """The dataset's coordinates; those of very long axes are Dask arrays."""
    coords = {}
    if (numbers := job.realizations) is not None:
        coords[REALIZATION] = xr.Variable(
            REALIZATION, np.arange(numbers.start, numbers.stop, numbers.step)
        )
    if not isinstance(job.domain, Grid):
        return coords | {n: xr.Variable("point", v) for n, v in job.domain.coordinates.items()}
    for name, axis in job.domain.axes.items():
        coords[name] = xr.Variable(name, _labels(axis), dict(axis.attrs))
    return coords | {name: xr.Variable((), 0, dict(crs)) for name, crs in job.domain.crs.items()}


def field_attrs(job: Job) -> dict[str, str]:
    """The attributes of the variable `field`."""
    crs = job.domain.crs if isinstance(job.domain, Grid) else {}
    return {"grid_mapping": name for name in crs}  # noqa: B035


def labelled(job: Job, field: Any) -> xr.Dataset:
    """The dataset that holds the array `field`."""
    coords = coordinates(job)
    lazy = {name: coords.pop(name) for name in list(coords) if coords[name].chunks}
    dataset = xr.Dataset({"field": (job.dims, field, field_attrs(job))}, coords, job.attrs)
    return dataset.assign_coords(xr.Coordinates(lazy, indexes={})) if lazy else dataset


def _labels(axis: Axis) -> Any:
    if axis.size <= MAX_INDEXED_SIZE:
        return axis.labels()
    index = da.arange(axis.size, chunks=_LAZY_CHUNK)
    return index.map_blocks(
        lambda part: axis.labels(slice(part[0], part[-1] + 1)), meta=axis.labels(slice(0))
    )
