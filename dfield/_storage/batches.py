"""The work on an array, cut into graphs whose size does not depend on the array's."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
from dask.task_spec import TaskRef
from distributed import Future
from numpy.typing import NDArray

from dfield._graph.job import REALIZATION, Job
from dfield._graph.lazy import field_array
from dfield._storage.array import Index, StoredArray
from dfield._storage.claim import Claim
from dfield._storage.codec import encode
from dfield._storage.layout import values
from dfield._storage.manifest import FIELD
from dfield._storage.runner import Batch, unique

#: True for each object of an array that is to be worked on.
Mask: TypeAlias = NDArray[np.bool_]

_OBJECTS_PER_BATCH = 32
#: With `map_overlap`, workers may hold much of a batch's noise at once, at 8 bytes a point.
_POINTS_PER_OVERLAP_BATCH = 2**26
_CHUNKS_PER_OVERLAP_BATCH = 64


def per_object(
    name: str, chosen: Mask, function: Callable[..., Any], *arguments: Any
) -> Iterator[Batch]:
    """One call `function(*arguments, index)` for each chosen object."""
    return each_object(name, indices(chosen), function, *arguments)


def each_object(
    name: str, chosen: Iterable[Index], function: Callable[..., Any], *arguments: Any
) -> Iterator[Batch]:
    """Like `per_object`, for objects that are given by their indices."""
    name, batch = unique(name), Batch()
    for index in chosen:
        batch.add((name, *index), function, *arguments, index)
        if len(batch.keys) == _OBJECTS_PER_BATCH:
            yield batch
            batch = Batch()
    if batch.keys:
        yield batch


def indices(chosen: Mask) -> Iterator[Index]:
    """Like `np.argwhere`, without holding them all."""
    flat, stride = chosen.reshape(-1), 2**16
    for start in range(0, flat.size, stride):
        for place in start + np.flatnonzero(flat[start : start + stride]):
            yield tuple(map(int, np.unravel_index(place, chosen.shape)))


def writes(
    job: Job, shared: Job | Future, claim: Claim, array: StoredArray, chosen: Mask
) -> Iterator[Batch]:
    """Tasks that draw and write the chosen objects, and return the array's name.

    `shared` stands for the job in them.
    """
    if array.name == FIELD and job.halo == "overlap":
        handle = shared if isinstance(shared, Future) else None
        return _overlapping(job, handle, claim, array, chosen)
    return per_object("draw", chosen, _draw, shared, claim, array)


def _draw(job: Job, claim: Claim, array: StoredArray, index: Index) -> str:
    blocks = (values(job, array, region) for _, region in array.regions(index))
    claim.put(array.key(index), encode(array, index, blocks))
    return array.name


def _store(claim: Claim, array: StoredArray, index: Index, *blocks: NDArray[Any]) -> str:
    claim.put(array.key(index), encode(array, index, blocks))
    return array.name


def _overlapping(
    job: Job, handle: Future | None, claim: Claim, array: StoredArray, chosen: Mask
) -> Iterator[Batch]:
    name, tile = unique("store"), _tile(array)
    for place in np.ndindex(*(-(-n // size) for n, size in zip(array.grid, tile, strict=True))):
        corner = np.multiply(place, tile)
        inside = np.argwhere(chosen[tuple(map(slice, corner, corner + tile))]) + corner
        if not inside.size:
            continue
        first, last = inside.min(axis=0), inside.max(axis=0)
        stop = np.minimum((last + 1) * array.object_shape, array.shape)
        region = tuple(map(slice, (first * array.object_shape).tolist(), stop.tolist()))
        field, batch = field_array(job, region, handle), Batch()
        needed = []
        for index in map(tuple, inside.tolist()):
            offset = (index - first) * array.slots
            keys = [(field.name, *(offset + slot).tolist()) for slot, _ in array.regions(index)]
            batch.add((name, *index), _store, claim, array, index, *map(TaskRef, keys))
            needed += keys
        batch.graph.update(field.__dask_optimize__(field.__dask_graph__(), needed))
        yield batch


def _tile(array: StoredArray) -> tuple[int, ...]:
    """Objects per batch along each dimension: near a cube in space, which shares most halos."""
    most = min(
        _POINTS_PER_OVERLAP_BATCH // math.prod(array.object_shape),
        _CHUNKS_PER_OVERLAP_BATCH // math.prod(array.slots),
    )
    tile = [1] * len(array.grid)
    while True:
        growing = [
            axis
            for axis, size in enumerate(tile)
            if size < array.grid[axis] and math.prod(tile) // size * (size + 1) <= most
        ]
        if not growing:
            return tuple(tile)
        tile[min(growing, key=lambda axis: (array.dims[axis] == REALIZATION, tile[axis]))] += 1
