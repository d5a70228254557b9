"""Rising sets of cell indices along one axis: a range where there are no gaps, else an array."""

import functools
from bisect import bisect_left
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np

from dfield._arrays import Floats, Integers

Indices: TypeAlias = range | Integers
#: The product of one set for each axis.
Sets: TypeAlias = tuple[Indices, ...]
Result = TypeVar("Result")


def cached_for_ranges(function: Callable[..., Result]) -> Callable[..., Result]:
    """Far up the tree, every level and every chunk asks about the same few cells."""
    cached = functools.lru_cache(maxsize=512)(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Result:
        try:
            return cached(*arguments)
        except TypeError:  # an array has no hash
            return function(*arguments)

    return call


def listed(indices: Indices) -> Integers:
    if isinstance(indices, range):
        return indices.start + indices.step * np.arange(len(indices), dtype=np.int64)
    return indices


def compact(indices: Indices) -> Indices:
    """A set that is not empty, in the form that the functions below take."""
    if isinstance(indices, range) and indices.step == 1:
        return indices
    first, last = int(indices[0]), int(indices[-1])
    return range(first, last + 1) if last - first + 1 == len(indices) else listed(indices)


def parents_of(indices: Indices) -> Indices:
    if isinstance(indices, range):
        return range(indices.start >> 1, (indices.stop + 1) >> 1)
    return _distinct(indices >> 1)


def union(one: Indices, other: Indices) -> Indices:
    for outer, inner in ((one, other), (other, one)):
        if isinstance(outer, range) and outer.start <= inner[0] and inner[-1] < outer.stop:
            return outer
    if isinstance(one, range) and isinstance(other, range):
        hull = range(min(one.start, other.start), max(one.stop, other.stop))
        if hull.stop - hull.start <= len(one) + len(other):
            return hull
    both = np.concatenate((listed(one), listed(other)))
    both.sort(kind="stable")  # which merges two rising runs in linear time
    return _distinct(both)


def _distinct(indices: Integers) -> Indices:
    new = np.empty(indices.size, bool)
    new[0], new[1:] = True, indices[1:] != indices[:-1]
    return compact(indices[new])


def places_within(indices: Indices, window: range) -> slice:
    """Where in the set the indices lie that are in the window."""
    if isinstance(indices, range):
        return slice(bisect_left(indices, window.start), bisect_left(indices, window.stop))
    return slice(*indices.searchsorted((window.start, window.stop)).tolist())


def select(values: Floats, held: Sets, wanted: Sets) -> Floats:
    """From values (realisations, *held), those of a subset. The result may be a view."""
    cuts, gaps = _selection(held, wanted)
    values = values[cuts]
    for axis, places in gaps:
        values = values.take(places, axis)
    return values


@cached_for_ranges
def _selection(held: Sets, wanted: Sets) -> tuple[tuple[slice, ...], list[tuple[int, Any]]]:
    cuts, gaps = [slice(None)] * (len(held) + 1), []
    for axis, (whole, part) in enumerate(zip(held, wanted, strict=True), 1):
        if isinstance(part, range):
            cuts[axis] = places_within(whole, part)
        elif len(part) < len(whole):
            dense = isinstance(whole, range)
            gaps.append((axis, part - whole[0] if dense else np.searchsorted(whole, part)))
    return tuple(cuts), gaps


@cached_for_ranges
def intersection(sets: Sets, box: tuple[range, ...]) -> tuple[tuple[slice, ...], Sets] | None:
    """Where in (realisations, *sets) the cells lie that are in the box, and those cells, if any."""
    cuts, shared = [slice(None)], []
    for indices, window in zip(sets, box, strict=True):
        cut = places_within(indices, window)
        if cut.start == cut.stop:
            return None
        cuts.append(cut)
        shared.append(compact(indices[cut]))
    return tuple(cuts), tuple(shared)
