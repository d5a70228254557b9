"""Opening a store as a dataset."""

import json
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
from dfield._storage.array import METADATA, TIME_ATTRS, StoredArray
from dfield._storage.codec import decode
from dfield._storage.location import Location
from dfield._storage.manifest import CLEARING, COMPLETE, STATUS, read
from dfield._storage.observed import Columns, read_observations, recorded

UNFINISHED_ADVICE = "the store is unfinished; run its spec again to finish it"
_FAULTS, _OBSERVED = "dfield_faults", "dfield_observed"


def open_field(
    store: Any, storage_options: Mapping[str, Any] | None = None, *, complete: bool = True
) -> xr.Dataset:
    """The store's dataset, from checked metadata. A window of it costs only its own chunks.

    With `complete=False` the store may be unfinished or damaged, which `flaw` then tells. A short
    coordinate that is not all there is left out; a long one is read only when it is used.
    """
    location = Location(store, storage_options)
    manifest = read(location)
    unfinished = manifest.status != COMPLETE and not manifest.recovered
    if manifest.status == CLEARING or (complete and unfinished):
        raise ValueError(
            f"{location} is unfinished: its run is still going, or was stopped; "
            "run the same spec again to finish it"
        )
    lazy, loaded = {}, {}
    faults = [f"its {METADATA} has lost dfield's attributes"] if manifest.recovered else []
    for array in manifest.labels:
        variable = _variable(location, array)
        if variable.size > MAX_INDEXED_SIZE:
            lazy[array.name] = variable
        elif (coordinate := read_coordinate(location, array)) is not None:
            loaded[array.name] = coordinate
        elif manifest.status == COMPLETE:
            faults.append(coordinate_fault(array.name))
    observed = read_observations(location, manifest)
    if manifest.status == COMPLETE:
        lost = (name for name, columns in observed.items() if columns is None)
        faults += [f"its observations of {name!r} are not sound" for name in lost]
    if faults and complete:
        raise OSError(f"cannot open {location}: {advice(faults[0])}")
    if (numbers := manifest.realizations) is not None:
        lazy.pop(REALIZATION, None)
        loaded[REALIZATION] = xr.Variable(
            REALIZATION, np.arange(numbers.start, numbers.stop, numbers.step)
        )
    fields = {array.name: _variable(location, array) for array in manifest.fields}
    dataset = xr.Dataset(fields, loaded, {**manifest.attrs, STATUS: manifest.status})
    dataset = dataset.assign_coords(xr.Coordinates(lazy, indexes={}))
    dataset.encoding[_FAULTS] = faults
    dataset.encoding[_OBSERVED] = observed
    return dataset


def stored_observations(dataset: xr.Dataset) -> dict[str, Columns | None]:
    """For each variable that was given any. Only a dataset from `open_field` holds them."""
    named = dict.fromkeys(recorded(dataset.attrs)["observations"])
    return named | dataset.encoding.get(_OBSERVED, {})


def flaw(dataset: xr.Dataset) -> str | None:
    """What is known to be wrong with the store behind a dataset, and what to do about it."""
    if faults := dataset.encoding.get(_FAULTS):
        return advice(faults[0])
    return None if dataset.attrs.get(STATUS, COMPLETE) == COMPLETE else UNFINISHED_ADVICE


def template_axes(dataset: xr.Dataset) -> dict[str, str]:
    """For a field on `Points.like`, the coordinate that places each axis. Otherwise nothing."""
    try:
        axes = json.loads(dataset.attrs["model"])["template"]["axes"]
        return {axis: str(name) for axis, name in axes.items()}
    except (LookupError, TypeError, ValueError, AttributeError):
        return {}


def coordinate_fault(name: object) -> str:
    return f"its coordinate {name!r} lacks a sound chunk"


def advice(fault: str) -> str:
    return f"the store is damaged: {fault}; `dfield verify` says more, and its --repair mends it"


def read_coordinate(location: Location, array: StoredArray) -> xr.Variable | None:
    """A whole coordinate in memory, or None if it lacks a sound chunk."""
    variable, labels = _variable(location, array), read_labels(location, array)
    return None if labels is None else variable.copy(data=labels.astype(variable.dtype, copy=False))


def read_labels(location: Location, array: StoredArray) -> NDArray[Any] | None:
    """A whole coordinate as stored, or None: Zarr reads a missing chunk of integers as labels."""
    labels = np.empty(array.shape, array.dtype)
    for index in np.ndindex(*array.grid):
        if (data := location.get(array.key(index))) is None:
            return None
        try:
            blocks = list(decode(array, index, data))
        except ValueError:
            return None
        for (_, region), block in zip(array.regions(index), blocks, strict=True):
            if block is None:
                return None
            labels[region] = block
    return labels


def chunk_sizes(field: xr.DataArray) -> dict[str, int]:
    """The unit in which values are read: Dask's chunk, else the store's, else a single value."""
    if field.chunks:
        return {str(dim): sizes[0] for dim, sizes in field.chunksizes.items()}
    stored = field.encoding.get("chunks") or ()
    sizes = stored if len(stored) == field.ndim else [1] * field.ndim
    return {str(d): min(size, n) for (d, n), size in zip(field.sizes.items(), sizes, strict=True)}


def _variable(location: Location, array: StoredArray) -> xr.Variable:
    attrs = {key: value for key, value in array.attrs.items() if key != "coordinates"}
    dtype = "object" if array.text else array.dtype
    if array.dated:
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
