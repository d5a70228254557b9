"""The observations that a store's field is conditioned on: a group of arrays for each variable.

They are few, and a run has them in memory. So the client compares each object with what it should
be, whatever state the store is in, and nothing needs to remember which are sound.
"""

import contextlib
import json
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from dfield._geometry.dates import decoded, is_dated, to_ticks
from dfield._graph.job import Job
from dfield._observations import Observations, digest_of
from dfield._storage.array import METADATA, StoredArray
from dfield._storage.claim import Claim
from dfield._storage.codec import Bytes, decode, encode
from dfield._storage.coordinates import encoding
from dfield._storage.location import Location
from dfield._storage.manifest import GIVEN, GROUP, LITTER, Manifest, as_json, stored_array

#: One variable's values, their errors, and the numbers or dates on each axis, by name.
Columns: TypeAlias = dict[str, Any]

VALUE, ERROR, ROW = "value", "error", "observation"


def columns_of(observations: Observations) -> Columns:
    return {VALUE: observations.values, ERROR: observations.error, **observations.points.labels}


def axes_of(columns: Columns) -> Columns:
    return {name: line for name, line in columns.items() if name not in (VALUE, ERROR)}


def recorded(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attribute `given` of a store or a dataset. Anything else of that name is the user's."""
    try:
        record = {"observations": {}} | json.loads(attrs.get(GIVEN, "{}"))
        own = {
            name: {"count": int(one["count"]), "digest": str(one["digest"])}
            for name, one in record["observations"].items()
        }
        sweeps = record.get("sweeps") and int(record["sweeps"])
        return {"observations": own, "sweeps": sweeps, "levels": record.get("levels")}
    except (LookupError, TypeError, ValueError, AttributeError):
        return {"observations": {}, "sweeps": None, "levels": None}


def observed_arrays(job: Job, taken: tuple[str, ...]) -> tuple[StoredArray, ...]:
    """`taken` names the store's other arrays."""
    clashes = [name for name in (*taken, *job.dims) if name.casefold() == GIVEN or name == ROW]
    clashes += [name for name in job.domain.names if name.casefold() in (VALUE, ERROR, ROW)]
    if job.observed and clashes:
        raise ValueError(
            f"a store needs the name {clashes[0]!r} for its observations; give the variable, axis "
            "or dimension of that name another one"
        )
    arrays = []
    for variable, observations in job.observed.items():
        shape, placed = (len(observations),), {"coordinates": " ".join(job.domain.names)}
        for name, line in sorted(columns_of(observations).items()):
            dtype, attrs = encoding(xr.Variable(ROW, line))
            attrs |= placed if name in (VALUE, ERROR) else {}
            path = f"{GIVEN}/{variable}/{name}"
            arrays.append(StoredArray(path, (ROW,), shape, dtype, shape, None, "none", attrs))
    return tuple(arrays)


def stale_objects(location: Location, manifest: Manifest, job: Job) -> dict[str, Bytes | bytes]:
    """What must be written, by key, for the store to hold the job's observations."""
    stale: dict[str, Bytes | bytes] = dict(_stale_metadata(location, manifest))
    for array in manifest.observed:
        _, variable, name = array.name.split("/")
        line = columns_of(job.observed[variable])[name]
        data = encode(array, (0,), [to_ticks(line) if is_dated(line) else line + 0.0])
        found = location.get(key := array.key((0,)))
        if found is None or not np.array_equal(found, data):
            stale[key] = data
    return stale


def _stale_metadata(location: Location, manifest: Manifest) -> Iterator[tuple[str, bytes]]:
    for group in manifest.groups:
        data, kind = location.get(key := f"{group}/{METADATA}"), None
        with contextlib.suppress(LookupError, TypeError, ValueError):
            kind = None if data is None else json.loads(data.tobytes())["node_type"]
        if kind != "group":
            yield key, as_json(GROUP)
    for array in manifest.observed:
        if stored_array(location, array.name) != array:
            yield array.metadata_key, as_json(array.document())


def save_observations(claim: Claim, job: Job) -> bool:
    """False if the store held them already."""
    if not job.observed:
        return False
    stale = stale_objects(claim.location, claim.manifest(), job)
    for key, data in stale.items():
        claim.put(key, data)
    claim.location.discard(filter(LITTER.search, claim.location.keys([GIVEN])))
    return bool(stale)


def read_observations(location: Location, manifest: Manifest) -> dict[str, Columns | None]:
    """By variable; None for one whose observations are missing or damaged."""
    return {name: _read(location, manifest, name)[0] for name in _variables(manifest)}


def _variables(manifest: Manifest) -> list[str]:
    return [group.partition("/")[2] for group in manifest.groups[1:]]


def unsound_objects(location: Location, manifest: Manifest) -> list[str]:
    """The keys of those that are missing or damaged."""
    keys = [key for key, _ in _stale_metadata(location, manifest)]
    for variable in _variables(manifest):
        keys += _read(location, manifest, variable)[1]
    return keys


def _read(
    location: Location, manifest: Manifest, variable: str
) -> tuple[Columns | None, list[str]]:
    """The columns, or else the keys at fault. The digest also finds values that were edited."""
    arrays = [array for array in manifest.observed if array.name.split("/")[1] == variable]
    lines = {array.key((0,)): _line(location, array) for array in arrays}
    if unread := [key for key, line in lines.items() if line is None]:
        return None, unread
    columns = {key.split("/")[2]: line for key, line in lines.items()}
    with contextlib.suppress(LookupError, ValueError):
        digest = digest_of(columns[VALUE], columns[ERROR], axes_of(columns))
        if digest == recorded(manifest.attrs)["observations"][variable]["digest"]:
            return columns, []
    return None, list(lines)


def _line(location: Location, array: StoredArray) -> Any:
    data = location.get(array.key((0,)))
    try:
        block = None if data is None else next(decode(array, (0,), data))
        return None if block is None else decoded(block, array.attrs)
    except ValueError:
        return None


def given_differences(location: Location, stored: Manifest, job: Job) -> Iterator[str]:
    """One phrase for each way in which the job is conditioned otherwise than the store's field."""
    old, new = recorded(stored.attrs), recorded(job.attrs)
    theirs, ours = old["observations"], new["observations"]
    for name in {**theirs, **ours}:
        counts = [f"{side[name]['count']:,}" if name in side else "no" for side in (theirs, ours)]
        if counts[0] != counts[1]:
            here = counts[1] if name in ours else "none"
            yield f"{name!r} is given {counts[0]} observations in the store and {here} here"
        elif theirs[name] != ours[name]:
            detail = _first_change(_read(location, stored, name)[0], job.observed[name])
            yield f"{name!r} is given other observations than in the store{detail}"
    if theirs and ours and old["sweeps"] != new["sweeps"]:
        sweeps = (side["sweeps"] or "not given" for side in (old, new))
        yield "sweeps is {} in the store and {} here".format(*sweeps)
    if old["levels"] and new["levels"] and old["levels"] != new["levels"]:
        yield (
            f"the chains sample the noise up to the levels {old['levels']} in the store and "
            f"{new['levels']} here (a wider kernel on an observed noise changes its realisations)"
        )


def _first_change(theirs: Columns | None, observations: Observations) -> str:
    ours = columns_of(observations)
    if theirs is None or theirs.keys() != ours.keys():
        return ""
    rows = [sorted(zip(*(map(str, side[n]) for n in ours), strict=True)) for side in (theirs, ours)]
    if rows[0] == rows[1]:
        return " (the same rows in another order, which gives other realisations)"
    for name in (*axes_of(ours), VALUE, ERROR):
        pairs = enumerate(zip(map(str, theirs[name]), map(str, ours[name]), strict=True))
        for row, (old, new) in pairs:
            if old != new:
                at = observations.points.label(row)
                return f" (at {at}, the {name} is {old} in the store and {new} here)"
    return ""
