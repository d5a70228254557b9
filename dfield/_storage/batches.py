"""What a task does with a batch of an array's objects: write them, or call a function on each."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from distributed import Future
from numpy.typing import NDArray

from dfield._graph.job import Job
from dfield._graph.strips import STRIP_CHUNKS, chunk_values
from dfield._storage.array import Index, StoredArray
from dfield._storage.claim import Claim
from dfield._storage.codec import Encoder, encode
from dfield._storage.layout import values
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


def by_need(chosen: Mapping[str, Mask]) -> Iterator[tuple[list[str], Mask]]:
    """Each set of variables that are chosen together somewhere, and where just those are."""
    left = functools.reduce(np.logical_or, chosen.values()).copy()
    while (first := next(indices(left), None)) is not None:
        same = left.copy()
        for mask in chosen.values():
            same &= mask == mask[first]
        yield [name for name, mask in chosen.items() if mask[first]], same
        left &= ~same


def writes(
    job: Job, shared: Job | Future, claim: Claim, arrays: Sequence[StoredArray], chosen: Mask
) -> Work:
    """Draw the chosen objects of some variables together, and write each as soon as it is whole.

    `shared` stands for the job in the tasks.
    """
    numbers = (number for array in arrays for number in job.variables[array.name].terms)
    sharing = any(job.terms[number].halo == "overlap" for number in numbers)
    together = -(-STRIP_CHUNKS // math.prod(arrays[0].slots)) if sharing else 1
    count = int(np.count_nonzero(chosen))
    return Work("write", indices(chosen), count, _write, (shared, claim, tuple(arrays)), together)


def _write(
    job: Job, claim: Claim, arrays: Sequence[StoredArray], batch: Sequence[Index]
) -> Iterator[None]:
    regions = (region for index in batch for _, region in arrays[0].regions(index))
    blocks = chunk_values(job, regions, [array.name for array in arrays])
    for index in batch:
        encoders = [Encoder(array, index) for array in arrays]
        for _ in arrays[0].regions(index):
            for place in range(len(arrays)):
                encoders[place].add(next(blocks))
        for array in arrays:
            claim.put(array.key(index), encoders.pop(0).finish())
        yield None


def label_writes(shared: Job | Future, claim: Claim, array: StoredArray, chosen: Mask) -> Work:
    """Write the chosen objects of a coordinate."""
    return per_object("write", chosen, _write_labels, shared, claim, array)


def _write_labels(job: Job, claim: Claim, array: StoredArray, index: Index) -> None:
    blocks = (values(job, array, region) for _, region in array.regions(index))
    claim.put(array.key(index), encode(array, index, blocks))
