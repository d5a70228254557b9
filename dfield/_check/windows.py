"""A store's field without Dask, which would list all the chunks for each window that is read."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from dfield._storage import open_field
from dfield._storage.location import Location
from dfield._storage.manifest import read
from dfield._storage.reading import _Reader


def open_for_windows(store: Any, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """The dataset of a store, finished or not, in which a window costs only its own chunks."""
    dataset = open_field(store, storage_options, complete=False)
    location, field = Location(store, storage_options), dataset["field"].variable
    data = indexing.LazilyIndexedArray(_Windows(_Reader(location, read(location).field)))
    return dataset.assign(field=xr.Variable(field.dims, data, field.attrs, field.encoding))


def chunk_sizes(field: xr.DataArray) -> dict[str, int]:
    """The unit in which values are read: Dask's chunk, else the store's, else a single value."""
    if field.chunks:
        return {str(dim): sizes[0] for dim, sizes in field.chunksizes.items()}
    stored = field.encoding.get("chunks") or ()
    sizes = stored if len(stored) == field.ndim else [1] * field.ndim
    return {str(d): min(size, n) for (d, n), size in zip(field.sizes.items(), sizes, strict=True)}


class _Windows(BackendArray):
    def __init__(self, reader: _Reader) -> None:
        self._reader, self.shape, self.dtype = reader, reader.shape, reader.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._reader.__getitem__)
