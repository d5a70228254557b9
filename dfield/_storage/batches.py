"""What a task does with a batch of an array's objects: write them, or call a function on each."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from distributed import Future
from numpy.typing import NDArray

from dfield._graph.job import Job
from dfield._graph.strips import STRIP_CHUNKS, chunk_values
from dfield._storage.array import Index, StoredArray
from dfield._storage.claim import Claim
from dfield._storage.codec import encode
from dfield._storage.layout import values
from dfield._storage.manifest import FIELD
from dfield._storage.work import Work

#: True for each object of an array that is to be worked on.
Mask: TypeAlias = NDArray[np.bool_]


def per_object(name: str, chosen: Mask, function: Callable[..., Any], *arguments: Any) -> Work:
    """One call `function(*arguments, index)` for each chosen object."""
    count = int(np.count_nonzero(chosen))
    return Work(name, indices(chosen), count, _each, (function, *arguments))


def each_object(
    name: str, chosen: Sequence[Index], function: Callable[..., Any], *arguments: Any
) -> Work:
    """Like `per_object`, for objects that are given by their indices."""
    return Work(name, iter(chosen), len(chosen), _each, (function, *arguments))


def _each(function: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
    *fixed, batch = arguments
    return (function(*fixed, index) for index in batch)


def indices(chosen: Mask) -> Iterator[Index]:
    """Like `np.argwhere`, without holding them all."""
    if not chosen.ndim:
        yield from [()] * bool(chosen)
        return
    flat, stride = chosen.reshape(-1), 2**14
    for start in range(0, flat.size, stride):
        places = start + np.flatnonzero(flat[start : start + stride])
        lines = (line.tolist() for line in np.unravel_index(places, chosen.shape))
        yield from zip(*lines, strict=True)


def writes(job: Job, shared: Job | Future, claim: Claim, array: StoredArray, chosen: Mask) -> Work:
    """Draw the chosen objects, and write each as soon as it is whole.

    `shared` stands for the job in the tasks.
    """
    sharing = array.name == FIELD and job.halo == "overlap"
    together = -(-STRIP_CHUNKS // math.prod(array.slots)) if sharing else 1
    count = int(np.count_nonzero(chosen))
    return Work("write", indices(chosen), count, _write, (shared, claim, array), together)


def _write(job: Job, claim: Claim, array: StoredArray, batch: Sequence[Index]) -> Iterator[None]:
    regions = (region for index in batch for _, region in array.regions(index))
    if array.name == FIELD:
        blocks = chunk_values(job, regions)
    else:
        blocks = (values(job, array, region) for region in regions)
    for index in batch:
        own = itertools.islice(blocks, sum(1 for _ in array.regions(index)))
        claim.put(array.key(index), encode(array, index, own))
        yield None
