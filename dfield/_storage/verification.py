"""Checking a store against its checksums."""

import contextlib
import itertools
import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._storage.array import METADATA, StoredArray
from dfield._storage.batches import Mask, indices
from dfield._storage.claim import Claim
from dfield._storage.filling import Progress, outdated
from dfield._storage.location import Location
from dfield._storage.manifest import COMPLETE, Manifest, backup, read
from dfield._storage.observed import unsound_objects
from dfield._storage.preflight import check_versions
from dfield._storage.runner import WORKER_TIMEOUT, Runner, current_runner
from dfield._storage.survey import DAMAGED, MISSING, SHORT, examine_all

#: A huge store that has barely been begun lacks too many objects to name.
_MOST_NAMED = 1000
_MOST_PRINTED = 20


@dataclass(frozen=True)
class Verification:
    """What `verify` found. It is true if the store is complete and sound."""

    #: The store's path or URL, without credentials.
    store: str
    #: Whether the store bears the completion mark.
    complete: bool
    #: How many objects the store should have: metadata, and chunks or shards.
    objects: int
    missing_count: int
    damaged_count: int
    #: The keys of the first 1000 of each, such as "field/c/0/3".
    missing: tuple[str, ...]
    damaged: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return self.complete and not self.missing_count and not self.damaged_count

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        if self.ok:
            return f"{self.store} is complete; all {self.objects:,} objects are sound"
        mark = "marked complete" if self.complete else "unfinished"
        if not self.complete and METADATA in self.missing + self.damaged:
            mark = "not marked complete"
        counts = f"{self.missing_count:,} are missing and {self.damaged_count:,} are damaged"
        return "\n".join(
            [
                f"{self.store} is {mark}; of {self.objects:,} objects, {counts}",
                *_lines("missing", self.missing, self.missing_count),
                *_lines("damaged", self.damaged, self.damaged_count),
            ]
        )


def _lines(word: str, keys: tuple[str, ...], count: int) -> list[str]:
    more = [f"  and {count - _MOST_PRINTED:,} more {word}"] if count > _MOST_PRINTED else []
    return [f"  {word}: {key}" for key in keys[:_MOST_PRINTED]] + more


def verify(
    store: Any,
    storage_options: Mapping[str, Any] | None = None,
    *,
    progress: Progress | None = None,
) -> Verification:
    """Read every chunk of a store, its coordinates too, and report those missing or damaged.

    The reading is done on the current Dask client or scheduler, and nothing is written.
    `Simulation.to_zarr(store, repair=True)` mends what is found.

    Parameters
    ----------
    store : path, URL or Zarr store
        A store that dfield wrote.
    storage_options : mapping, optional
        For the driver of a URL.
    progress : callable, optional
        Called with (done, total) as the variables' objects are read.

    Returns
    -------
    Verification
        True if the store is complete and sound. Its `missing` and `damaged` name the objects.

    Examples
    --------
    >>> model = Model(kernels.Pyramid(20.0), measures.Gamma(1.0))
    >>> simulate(model, Grid(x=Axis(0, 1, 100)), method=Step(), seed=1).to_zarr("field.zarr")
    >>> report = verify("field.zarr")
    >>> bool(report), report.damaged
    (True, ())
    """
    return verify_on(contextlib.nullcontext, store, storage_options, progress, WORKER_TIMEOUT)


def verify_on(
    cluster: Callable[[], AbstractContextManager[Any]],
    store: Any,
    storage_options: Mapping[str, Any] | None,
    progress: Progress | None,
    worker_timeout: float,
) -> Verification:
    """`verify` within `cluster()`, which is entered once the store is known to be one."""
    location = Location(store, storage_options)
    manifest = read(location)
    with cluster():
        runner = current_runner(worker_timeout)
        check_versions(runner)
        return _verified(runner, location, manifest, progress)


def _verified(
    runner: Runner, location: Location, manifest: Manifest, progress: Progress | None
) -> Verification:
    claim = Claim(location, manifest.checksum)
    missing, damaged = _Findings(), _Findings()
    wrong = [METADATA] if manifest.recovered or not manifest.intact else []
    # A manifest that fails its own checksum is no measure for the backup.
    spare = claim.backed_up(manifest) if manifest.intact else backup(location, manifest.names[0])
    if manifest.arrays and not spare:
        wrong.append(manifest.backup_key)
    wrong += [array.metadata_key for array in outdated(claim, manifest)]
    for key in wrong + unsound_objects(location, manifest):
        (damaged if location.exists(key) else missing).add(key)
    found = examine_all(runner, claim, manifest, progress=progress)
    for array in manifest.arrays:
        states = found[array.name]
        missing.add_all(array, (states == MISSING) | (states == SHORT))
        damaged.add_all(array, states == DAMAGED)
    arrays = (*manifest.arrays, *manifest.observed)
    return Verification(
        store=location.name,
        complete=manifest.status == COMPLETE,
        objects=2 + len(manifest.groups) + sum(1 + math.prod(array.grid) for array in arrays),
        missing_count=missing.count,
        damaged_count=damaged.count,
        missing=tuple(missing.keys[:_MOST_NAMED]),
        damaged=tuple(damaged.keys[:_MOST_NAMED]),
    )


class _Findings:
    def __init__(self) -> None:
        self.count = 0
        self.keys: list[str] = []

    def add(self, key: str) -> None:
        self.count += 1
        self.keys.append(key)

    def add_all(self, array: StoredArray, chosen: Mask) -> None:
        self.count += int(np.count_nonzero(chosen))
        self.keys += map(array.key, itertools.islice(indices(chosen), _MOST_NAMED))
