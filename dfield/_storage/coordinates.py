"""How a dataset's coordinates are encoded in a store."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dfield._graph.job import Job, Region
from dfield._model.domain import Grid
from dfield._storage.array import TIME_ATTRS, StoredArray


def encoding(variable: xr.Variable) -> tuple[str, dict[str, Any]]:
    """The stored data type, and the attributes from which xarray decodes the values."""
    dated = variable.dtype.kind == "M"
    return "int64" if dated else variable.dtype.name, variable.attrs | (TIME_ATTRS if dated else {})


def encoded_values(job: Job, array: StoredArray, region: Region) -> NDArray[Any]:
    """One chunk of a coordinate of the job's domain."""
    if not region:  # the scalar that carries the CRS
        return np.zeros((), array.dtype)
    if not isinstance(job.domain, Grid):
        return job.domain.coordinates[array.name][region]
    labels = job.domain.axes[array.name].labels(region[0])
    return labels.astype("datetime64[ns]").view(np.int64) if labels.dtype.kind == "M" else labels
