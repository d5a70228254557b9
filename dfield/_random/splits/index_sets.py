"""Rising sets of cell indices along one axis: a range where there are no gaps, else an array."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from dfield._arrays import Floats, Integers

Indices: TypeAlias = range | Integers
#: The product of one set for each axis.
Sets: TypeAlias = Sequence[Indices]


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
    cuts: list[slice] = [slice(None)]
    gaps: list[tuple[int, Any]] = []
    for axis, (whole, part) in enumerate(zip(held, wanted, strict=True), 1):
        if isinstance(part, range) and isinstance(whole, range):
            cuts.append(slice(part.start - whole.start, part.stop - whole.start))
        elif len(part) == len(whole):
            cuts.append(slice(None))
        elif isinstance(part, range):
            cuts.append(places_within(whole, part))
        else:
            cuts.append(slice(None))
            dense = isinstance(whole, range)
            gaps.append((axis, part - whole[0] if dense else np.searchsorted(whole, part)))
    values = values[tuple(cuts)]
    for axis, places in gaps:
        values = values.take(places, axis)
    return values
