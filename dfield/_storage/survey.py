"""Which of an array's objects exist, by listing them, and which are sound, by reading them."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dfield._storage.array import Index, StoredArray
from dfield._storage.batches import Mask, per_object
from dfield._storage.claim import Claim
from dfield._storage.codec import decode
from dfield._storage.location import Location
from dfield._storage.manifest import LITTER, Manifest
from dfield._storage.runner import Runner

#: One of these for each object of an array.
States: TypeAlias = NDArray[np.uint8]
#: `SHORT` is an object without all its values, as the last one is while a store is extended.
MISSING, PRESENT, SHORT, DAMAGED = range(4)

#: A listing is split by prefix to bound its memory, but each should be worth its request.
_FEWEST_PER_LISTING = 32
_LISTINGS_AT_ONCE = 16


def listed(location: Location, array: StoredArray, *, tidy: bool = False) -> States:
    """Each object as MISSING or PRESENT. `tidy` deletes what killed writers left."""
    states = np.zeros(array.grid, np.uint8)
    prefixes = _prefixes(location, array)
    while some := list(itertools.islice(prefixes, _LISTINGS_AT_ONCE)):
        for key in location.keys(some):
            if (index := array.index(key)) is not None:
                states[index] = PRESENT
            elif tidy and LITTER.search(key):
                location.discard([key])
    return states


def _prefixes(location: Location, array: StoredArray) -> Iterator[str]:
    grid = array.grid
    deep = [d for d in range(1, len(grid)) if math.prod(grid[d:]) >= _FEWEST_PER_LISTING]
    if not deep:
        yield array.name
        return
    for row in filter(str.isdecimal, location.children(f"{array.name}/c")):
        for rest in np.ndindex(*grid[1 : max(deep)]):
            yield array.key((int(row), *rest))


def past(array: StoredArray, corner: Index) -> Mask:
    """The objects at or past `corner` along any of the dimensions that it names."""
    chosen = np.ones(array.grid, np.bool_)
    if corner:
        chosen[tuple(map(slice, corner))] = False
    return chosen


def first_changed(old: StoredArray, new: StoredArray) -> Index:
    """Along each dimension, the first object that holds more in the array `new` than in `old`."""
    sizes = zip(old.shape, new.shape, new.object_shape, new.grid, strict=True)
    return tuple(before // side if after > before else n for before, after, side, n in sizes)


def beyond(old: StoredArray, new: StoredArray) -> Mask:
    """The objects of `new` that reach past the shape of `old`."""
    return past(new, first_changed(old, new))


def examine_all(
    runner: Runner,
    claim: Claim,
    manifest: Manifest,
    corner: Index = (),
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, States]:
    """Like `listed` for each array, but the workers read the coordinates' objects, and those of
    the variables at or past `corner`."""
    states = {array.name: listed(claim.location, array) for array in manifest.arrays}

    def chosen(array: StoredArray, corner: Index) -> Mask:
        return np.asarray((states[array.name] == PRESENT) & past(array, corner))

    total = sum(int(np.count_nonzero(chosen(array, corner))) for array in manifest.fields)
    done = itertools.count(1)

    def receive(name: str, variable: bool, result: tuple[Index, int]) -> None:
        index, states[name][index] = result
        if variable and progress is not None:
            progress(next(done), total)

    for array in (*manifest.labels, *manifest.fields):
        variable = array in manifest.fields
        mask = chosen(array, corner if variable else ())
        work = per_object("verify", mask, _inspect, claim, array, variable)
        runner.run(work, partial(receive, array.name, variable))
    return states


def _inspect(claim: Claim, array: StoredArray, variable: bool, index: Index) -> tuple[Index, int]:
    claim.manifest()
    data = claim.location.get(array.key(index))
    if data is None:
        return index, MISSING
    try:
        for block in decode(array, index, data):
            if block is None or (variable and not array.written(block).all()):
                return index, SHORT
    except ValueError:
        return index, DAMAGED
    return index, PRESENT
