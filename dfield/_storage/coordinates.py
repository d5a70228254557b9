"""How a dataset's coordinates are encoded in a store."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dfield._graph.job import Job, Region
from dfield._model.auxiliary import Auxiliary
from dfield._model.dates import is_dated, to_ticks
from dfield._model.domain import Grid
from dfield._storage.array import StoredArray


def encoding(variable: xr.Variable) -> tuple[str, dict[str, Any]]:
    """The stored data type, and the attributes from which xarray decodes the values."""
    if variable.dtype.kind in "iuf":
        return variable.dtype.name, dict(variable.attrs)
    first = Auxiliary.of((), variable[(0,) * variable.ndim].values, variable.attrs)
    return first.values.dtype.name, dict(first.attrs)


def encoded_values(job: Job, array: StoredArray, region: Region) -> NDArray[Any]:
    """One chunk of a coordinate of the job's domain."""
    domain, name = job.domain, array.name
    if not isinstance(domain, Grid):
        labels = domain.labels[name][region]
    elif name in domain.axes:
        labels = domain.axes[name].labels(region[0])
    elif name in domain.coords:
        labels = np.asarray(domain.coords[name].values[region])
    else:  # the scalar that carries the CRS
        labels = np.zeros((), array.dtype)
    return to_ticks(labels) if is_dated(labels) else labels
