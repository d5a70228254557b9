"""The arrays that a job is stored in."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dfield._arguments import choice, integer
from dfield._geometry.auxiliary import TEXT_DTYPE
from dfield._graph.job import REALIZATION, Job, Region
from dfield._graph.labels import coordinates, field_attrs
from dfield._storage.array import COMPRESSIONS, StoredArray
from dfield._storage.coordinates import encoded_values, encoding
from dfield._storage.manifest import Manifest
from dfield._storage.observed import observed_arrays

#: A worker holds a whole object in memory, and Blosc takes less than 2 GiB.
MAX_OBJECT_BYTES = 2**31 - 2**20
#: The client keeps one byte for each object.
MAX_OBJECTS = 10**9

_COORDINATE_CHUNK = 2**20
_REALIZATION_CHUNK = 2**14


def shard_shape(job: Job, shards: Mapping[str, int]) -> tuple[int, ...]:
    """Sizes by dimension, rounded up to whole chunks."""
    if not isinstance(shards, Mapping):
        raise TypeError(
            f"shards must map dimensions to sizes, as in {{{job.dims[-1]!r}: 8192}}, got {shards!r}"
        )
    for dim in shards:
        choice("a dimension in shards", dim, job.dims)
    sizes = []
    for dim, size, chunk in zip(job.dims, job.shape, job.chunks, strict=True):
        wanted = integer(f"the shard size along {dim}", shards.get(dim, chunk), 1, 2**53)
        # Along `realization` a shard keeps room for further ones; in space it ends with the axis.
        sizes.append(-(-(wanted if dim == REALIZATION else min(wanted, size)) // chunk) * chunk)
    return tuple(sizes)


def manifest_for(job: Job, shards: tuple[int, ...] | None, compression: str) -> Manifest:
    """The manifest of a new store."""
    labels = coordinates(job)
    others = [name for name in labels if name not in job.dims]
    listed = {"coordinates": " ".join(others)} if others else {}
    layout = job.chunks, shards, choice("compression", compression, COMPRESSIONS)
    fields = [
        StoredArray(
            name, job.dims, job.shape, one.dtype.name, *layout, field_attrs(job, name) | listed
        )
        for name, one in job.variables.items()
    ]
    for field in fields:
        check_size(field)
    arrays = (*fields, *(_coordinate(name, variable) for name, variable in labels.items()))
    names, count = tuple(array.name for array in arrays), len(fields) if job.whole else None
    return Manifest(
        job.attrs,
        job.realizations,
        arrays,
        names,
        variables=count,
        observed=observed_arrays(job, names),
    )


def check_size(array: StoredArray) -> None:
    size = math.prod(array.object_shape) * np.dtype(array.dtype).itemsize
    if size > MAX_OBJECT_BYTES:
        raise ValueError(
            f"{array.noun} of {array.object_shape} take {size / 2**30:.3g} GiB each, and must "
            f"stay under 2 GiB; use smaller {array.noun}"
        )
    if (count := math.prod(array.grid)) > MAX_OBJECTS:
        raise ValueError(
            f"the store would have {count:.3g} objects, and the limit is {MAX_OBJECTS:.0e}; "
            "use larger chunks, or shards"
        )


def _coordinate(name: str, variable: xr.Variable) -> StoredArray:
    dtype, attrs = encoding(variable)
    chunks = [min(size, _COORDINATE_CHUNK) for size in variable.shape]
    while math.prod(chunks) > _COORDINATE_CHUNK:
        longest = chunks.index(max(chunks))
        chunks[longest] = -(-chunks[longest] // 2)
    if name == REALIZATION:
        chunks = [_REALIZATION_CHUNK]
    dims, compression = tuple(map(str, variable.dims)), "none" if dtype == TEXT_DTYPE else "lz4"
    return StoredArray(name, dims, variable.shape, dtype, tuple(chunks), None, compression, attrs)


def values(job: Job, array: StoredArray, region: Region) -> NDArray[Any]:
    """One chunk of any of the job's arrays."""
    if array.name in job.variables:
        return job.block(region, array.name)
    if array.name == REALIZATION and (numbers := job.realizations) is not None:
        # The numbers run on to the end of the chunk, so that extending never rewrites it.
        return numbers.start + numbers.step * (region[0].start + np.arange(array.chunks[0]))
    return encoded_values(job, array, region)
