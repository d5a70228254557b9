"""Opening a store as a dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.storage import StorePath

from dfield._graph.job import REALIZATION
from dfield._graph.labels import MAX_INDEXED_SIZE
from dfield._storage.array import StoredArray
from dfield._storage.layout import TIME_ATTRS
from dfield._storage.location import Location
from dfield._storage.manifest import CLEARING, COMPLETE, FIELD, STATUS, read


def open_field(
    store: Any, storage_options: Mapping[str, Any] | None = None, *, complete: bool = True
) -> xr.Dataset:
    """The store's dataset, from checked metadata. A window of it costs only its own chunks.

    With `complete=False` the store may be unfinished, and a damaged coordinate is left unread.
    """
    location = Location(store, storage_options)
    manifest = read(location)
    if manifest.status == CLEARING or (complete and manifest.status != COMPLETE):
        raise ValueError(
            f"{location} is unfinished: its run is still going, or was stopped; "
            "run the same spec again to finish it"
        )
    lazy = {array.name: _variable(location, array) for array in manifest.arrays}
    field, loaded = lazy.pop(FIELD), {}
    if (numbers := manifest.realizations) is not None:
        del lazy[REALIZATION]
        loaded[REALIZATION] = xr.Variable(
            REALIZATION, np.arange(numbers.start, numbers.stop, numbers.step)
        )
    for name in [name for name in lazy if lazy[name].size <= MAX_INDEXED_SIZE]:
        try:
            loaded[name] = lazy[name].compute()
            del lazy[name]
        except OSError:
            if complete:
                raise
    dataset = xr.Dataset({FIELD: field}, loaded, {**manifest.attrs, STATUS: manifest.status})
    return dataset.assign_coords(xr.Coordinates(lazy, indexes={}))


def chunk_sizes(field: xr.DataArray) -> dict[str, int]:
    """The unit in which values are read: Dask's chunk, else the store's, else a single value."""
    if field.chunks:
        return {str(dim): sizes[0] for dim, sizes in field.chunksizes.items()}
    stored = field.encoding.get("chunks") or ()
    sizes = stored if len(stored) == field.ndim else [1] * field.ndim
    return {str(d): min(size, n) for (d, n), size in zip(field.sizes.items(), sizes, strict=True)}


def _variable(location: Location, array: StoredArray) -> xr.Variable:
    attrs = {key: value for key, value in array.attrs.items() if key != "coordinates"}
    dtype = array.dtype
    if TIME_ATTRS.items() <= attrs.items():
        dtype = "datetime64[ns]"
        attrs = {key: value for key, value in attrs.items() if key not in TIME_ATTRS}
    data = indexing.LazilyIndexedArray(_Reader(location, array, dtype))
    return xr.Variable(array.dims, data, attrs, {"chunks": array.chunks})


class _Reader(BackendArray):
    """A Zarr array whose reads are retried, and fail with a message free of credentials.

    It is no Dask array, which would list all the store's chunks for each window that is read.
    """

    def __init__(self, location: Location, array: StoredArray, dtype: str) -> None:
        self._location, self._array = location, array
        self.shape, self.dtype = array.shape, np.dtype(dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> NDArray[Any]:
        basic = indexing.IndexingSupport.BASIC
        values = indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)
        return np.asarray(values).astype(self.dtype, copy=False)

    def _read(self, selection: Any) -> NDArray[Any]:
        location, name = self._location, self._array.name
        path = StorePath(location.store(), location.path(name))
        array = zarr.Array.from_dict(path, self._array.document())

        def values() -> NDArray[Any]:
            try:
                return np.asarray(array[selection])
            except ValueError as error:
                raise ValueError("a chunk is damaged; `dfield verify` says which") from error

        return location.attempt(f"read {name} in", values)
