"""How a dataset's coordinates are encoded in a store."""

from typing import Any

import xarray as xr
from numpy.typing import NDArray

from dfield._geometry.auxiliary import TEXT_DTYPE, Auxiliary
from dfield._geometry.dates import is_dated, to_ticks
from dfield._graph.job import Job, Region
from dfield._storage.array import StoredArray


def encoding(variable: xr.Variable) -> tuple[str, dict[str, Any]]:
    """The stored data type, and the attributes from which xarray decodes the values."""
    if variable.dtype.kind in "iuf":
        return variable.dtype.name, dict(variable.attrs)
    first = Auxiliary.of((), variable[(0,) * variable.ndim].values, variable.attrs, text=True)
    dtype = first.values.dtype
    return TEXT_DTYPE if dtype.kind == TEXT_DTYPE else dtype.name, dict(first.attrs)


def encoded_values(job: Job, array: StoredArray, region: Region) -> NDArray[Any]:
    """One chunk of a coordinate of the job's domain."""
    labels = job.domain.stored_labels(array.name, region)
    return to_ticks(labels) if is_dated(labels) else labels
