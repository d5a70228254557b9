"""Changing a store's size along any dimensions, or adding variables. Nothing is ever deleted.

The manifest changes in one write. Before it, all that lies past the old size is made the new
field's, which no reader can see yet. After it, the store is an unfinished one like any other.
"""

import contextlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dfield._description import describe
from dfield._graph.job import FIGURES, REALIZATION, Job
from dfield._graph.labels import coordinates
from dfield._storage.array import Index, StoredArray
from dfield._storage.batches import per_object, writes
from dfield._storage.claim import Claim
from dfield._storage.codec import decode, encode
from dfield._storage.differences import Beginnings
from dfield._storage.filling import update_metadata
from dfield._storage.layout import check_size, values
from dfield._storage.location import Location
from dfield._storage.manifest import IDENTITY, UNFINISHED, Manifest
from dfield._storage.reading import read_coordinate, read_labels
from dfield._storage.runner import Runner, logger
from dfield._storage.survey import PRESENT, beyond, first_changed, listed


def beginnings(location: Location, stored: Manifest, job: Job) -> Beginnings:
    """For `differences`: each listed coordinate that is longer on one side, whole and cut short."""
    if not stored.arrays or stored.field.dims != job.dims or stored.field.shape == job.shape:
        return {}
    common = dict(zip(job.dims, map(min, stored.field.shape, job.shape), strict=True))
    # An axis is described by its start and its step, and may be too long to hold.
    unlisted = {REALIZATION, *job.domain.axes, *json.loads(stored.attrs["model"]).get("grid", ())}
    pairs, ours = {}, coordinates(job)
    for array in stored.labels:
        if not array.dims or array.name in unlisted:
            continue
        shared, longer = array.resized(common), []
        if shared != array:
            longer = _stored_forms(location, array)
        elif (shown := ours.get(array.name)) is not None and shown.dims == array.dims:
            whole = tuple(slice(0, size) for size in shown.shape)
            longer = [shown.values, values(job, array, whole)] if shown.shape != array.shape else []
        start = tuple(map(slice, shared.shape))
        pairs[array.name] = [(describe(form), describe(form[start])) for form in longer]
    return pairs


def _stored_forms(location: Location, array: StoredArray) -> list[Any]:
    """A coordinate's values as a dataset shows them and as they are stored; a model has either."""
    shown = read_coordinate(location, array)
    return [] if shown is None else [shown.values, read_labels(location, array)]


def with_figures(attrs: Mapping[str, Any], ours: Mapping[str, Any]) -> dict[str, Any]:
    """`attrs` with the error figures of `ours` in place of its own."""
    kept = {key: value for key, value in attrs.items() if key in ours or key not in FIGURES}
    return kept | {key: ours[key] for key in FIGURES if key in ours}


def resized(stored: Manifest, wanted: Manifest) -> Manifest:
    """The store's layout and its user's additions, with the size and the model of `wanted`."""
    fresh = {array.name: array for array in wanted.arrays}
    arrays = []
    for old in stored.arrays:
        array = old.resized(wanted.field.sizes)
        if array != old and old not in stored.fields and fresh[old.name].dtype == old.dtype:
            array = replace(array, attrs={**old.attrs, **fresh[old.name].attrs})
        arrays.append(array)
    field = arrays[0]
    check_size(field)
    # Part-full objects at the old edge stay until they are replaced by fuller ones.
    corner = list(first_changed(stored.field, field))
    for axis, pending in enumerate(stored.recheck_from or ()):
        corner[axis] = min(corner[axis], pending)
    while len(corner) > 1 and corner[-1] >= field.grid[len(corner) - 1]:
        corner.pop()
    return replace(
        stored,
        attrs=_with_model(stored, wanted),
        realizations=wanted.realizations,
        arrays=tuple(arrays),
        status=UNFINISHED,
        recheck_from=tuple(corner),
        earlier_shape=tuple({**stored.least_sizes, **stored.appended}.values()),
        resized_from=stored.checksum,
    )


def extended(stored: Manifest, wanted: Manifest) -> Manifest:
    """The store as it is, with the further variables and the model of `wanted`."""
    arrays = (*stored.fields, *wanted.fields[len(stored.fields) :], *stored.labels)
    return replace(
        stored,
        attrs=_with_model(stored, wanted),
        arrays=arrays,
        names=tuple(array.name for array in arrays),
        variables=wanted.variables,
        status=UNFINISHED,
        resized_from=stored.checksum,
        # The next run clears this, and `resized_from` with it. It names no object.
        recheck_from=stored.recheck_from or stored.field.grid[:1],
    )


def _with_model(stored: Manifest, wanted: Manifest) -> dict[str, Any]:
    identity = {key: wanted.attrs[key] for key in IDENTITY if key in wanted.attrs}
    return with_figures(stored.attrs, wanted.attrs) | identity


def resize(
    runner: Runner, job: Job, shared: Any, claim: Claim, stored: Manifest, wanted: Manifest
) -> None:
    """Take the store from one manifest to the other. `claim` holds for the store as it is."""
    old, new = stored.field, wanted.field
    changes = ", ".join(_changes(old, new))
    labels = [array for array in wanted.labels if array not in stored.arrays]
    if not stored.appended:
        update_metadata(claim)  # so that they are never more than one manifest behind
    if added := [array.name for array in wanted.fields[len(stored.fields) :]]:
        logger.info("Adding %s.", ", ".join(map(repr, added)))
    elif new.shape > old.shape:
        logger.info("Growing %s.", changes)
        for pair in zip(stored.fields, wanted.fields, strict=True):
            _replace_leftovers(runner, job, shared, claim, *pair)
        _correct_coordinates(runner, shared, claim, labels)
    else:
        logger.warning(
            "Lowering the unfinished store %s: %s. What it has computed past that is hidden, not "
            "deleted; a run of the larger size gives it again.",
            *(claim.location, changes),
        )
    claim.manifest()
    wanted.save(claim.location)
    # Until now a run of another size was free to write them too.
    _correct_coordinates(runner, shared, Claim(claim.location, wanted.checksum), labels)


def _changes(old: StoredArray, new: StoredArray) -> Iterator[str]:
    for dim, before, after in zip(old.dims, old.shape, new.shape, strict=True):
        if before != after:
            yield f"{dim!r} from {before:,} to {after:,}"


def _replace_leftovers(
    runner: Runner, job: Job, shared: Any, claim: Claim, old: StoredArray, new: StoredArray
) -> None:
    """Values past the old size, as a lowering leaves, may be of other points or other code."""
    suspects = (listed(claim.location, new) == PRESENT) & beyond(old, new)
    leftovers = np.zeros_like(suspects)
    runner.run(
        per_object("inspect", suspects, _has_leftovers, claim, old, new),
        lambda result: leftovers.__setitem__(*result),
    )
    runner.run(writes(job, shared, claim, [new], leftovers), lambda _: None)


def _has_leftovers(
    claim: Claim, old: StoredArray, new: StoredArray, index: Index
) -> tuple[Index, bool]:
    if (data := claim.location.get(new.key(index))) is None:
        return index, False
    with contextlib.suppress(ValueError):  # damage is mended once the store has grown
        for (_, region), block in zip(new.regions(index), decode(new, index, data), strict=True):
            if block is not None:
                written = new.written(block)
                inside = (max(n - part.start, 0) for n, part in zip(old.shape, region, strict=True))
                written[tuple(map(slice, inside))] = False
                if written.any():
                    return index, True
    return index, False


def _correct_coordinates(
    runner: Runner, shared: Any, claim: Claim, arrays: list[StoredArray]
) -> None:
    for array in arrays:
        chosen = np.ones(array.grid, np.bool_)
        runner.run(per_object("label", chosen, _correct, shared, claim, array), lambda _: None)


def _correct(job: Job, claim: Claim, array: StoredArray, index: Index) -> None:
    """A short chunk of integers looks like a full one, so its bytes are compared."""
    blocks = (values(job, array, region) for _, region in array.regions(index))
    data, found = encode(array, index, blocks), claim.location.get(array.key(index))
    if found is None or not np.array_equal(found, data):
        claim.put(array.key(index), data)
