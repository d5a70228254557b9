"""Writing a field to a store: anew, or on from where an earlier run stopped."""

import contextlib
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import dask
import numpy as np

from dfield._arguments import positive
from dfield._graph.chunking import task_memory
from dfield._graph.job import Job
from dfield._storage.array import METADATA, StoredArray
from dfield._storage.batches import Mask
from dfield._storage.claim import Claim
from dfield._storage.differences import open_differences
from dfield._storage.filling import Filling, Progress, all_present, outdated, survey
from dfield._storage.location import Location
from dfield._storage.manifest import CLEARING, COMPLETE, Manifest, find, read
from dfield._storage.observed import save_observations, stale_objects
from dfield._storage.ownership import find_own
from dfield._storage.preflight import check_store, check_versions, probe
from dfield._storage.proof import prove, prove_appended
from dfield._storage.request import Request
from dfield._storage.resizing import resize, with_figures
from dfield._storage.runner import WORKER_TIMEOUT, LocalRunner, Runner, current_runner, logger
from dfield._storage.seams import prove_near_observations
from dfield._storage.survey import PRESENT, listed

#: To check a finished store, the client computes chunks itself if each takes fewer bytes than this.
_CLIENT_MEMORY = 2**29


def write(
    job: Job,
    store: Any,
    *,
    overwrite: bool = False,
    repair: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    shards: Mapping[str, int] | None = None,
    compression: str | None = None,
    progress: Progress | None = None,
    worker_timeout: float = WORKER_TIMEOUT,
    adopt_seed: bool = False,
    adopt_chunks: Collection[str] = (),
    cluster: Callable[[], AbstractContextManager[Any]] = contextlib.nullcontext,
) -> Job:
    """Write what the store lacks of the job's field, and return the job as it was written.

    The options up to `worker_timeout` are those of `Simulation.to_zarr`.

    A store that the job continues along any dimensions grows. One that is kept must first prove
    to hold this very field, for which a few of its chunks are computed again.

    With `adopt_seed` an existing store's seed replaces the job's, and its chunks do along the
    dimensions in `adopt_chunks`. `cluster()` is entered once the input has passed all checks and
    there is work to do; that runs on the Dask scheduler current then.
    """
    _check_options(overwrite, repair, progress)
    worker_timeout = positive("worker_timeout", worker_timeout)
    location = Location(store, storage_options)
    location.check_writable()
    request = Request(
        job, location, overwrite, repair, shards, compression, adopt_seed, adopt_chunks
    )
    job, manifest = request.resolve(find_own(location))
    for field in manifest.fields:
        given = job.variables[field.name].attrs if field.name in job.variables else {}
        if keys := [key for key, value in given.items() if field.attrs.get(key) != value]:
            text = "%r in %s keeps its first attributes, not the new %s; overwrite replaces them."
            logger.warning(text, field.name, location, ", ".join(keys))
    finished = not repair and _finished(location, manifest, job)
    if finished and _fits_client(job, manifest):
        for field in manifest.fields:
            prove(LocalRunner(dask.get), job, job, Claim(location, manifest.checksum), field)
        logger.info("%s already holds this field; nothing was changed.", location)
        return job
    with contextlib.ExitStack() as running:
        with probe(location) as key:
            running.enter_context(cluster())
            runner = current_runner(worker_timeout, watched=getattr(progress, "live", False))
            check_versions(runner)
            check_store(runner, location, key)
            job, shared, manifest = _take(request, runner)
        filling = Filling(job, shared, Claim(location, manifest.checksum), runner, progress)
        filling.run(repair=repair)
    if (repair or finished) and not filling.changed:
        verdict = "is sound" if repair else "already holds this field"
        logger.info("%s %s; nothing was changed.", location, verdict)
    else:
        logger.info("%s is complete.", location)
    return job


def _check_options(overwrite: Any, repair: Any, progress: Any) -> None:
    for name, value in {"overwrite": overwrite, "repair": repair}.items():
        if not isinstance(value, bool):
            raise TypeError(f"{name} must be True or False, got {value!r}")
    if overwrite and repair:
        raise ValueError("overwrite replaces a store and repair keeps it; give only one of them")
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function of (done, total), got {progress!r}")


def _finished(location: Location, manifest: Manifest, job: Job) -> bool:
    claim = Claim(location, manifest.checksum)
    marked = manifest.status == COMPLETE and claim.backed_up(manifest)
    present = marked and all_present(survey(claim, manifest))
    return present and not (outdated(claim, manifest) or stale_objects(location, manifest, job))


def _fits_client(job: Job, manifest: Manifest) -> bool:
    stored = math.prod(manifest.field.object_shape) * job.dtype.itemsize
    return stored + task_memory(job) < _CLIENT_MEMORY


def _take(request: Request, runner: Runner) -> tuple[Job, Any, Manifest]:
    """Give the store the manifest that is asked for. It is read again, since time has passed.

    Returns the job, what stands for it in tasks, and that manifest.
    """
    location = request.location
    if find(location) is None:
        job, wanted = request.resolve(None)
        location.put_if_absent(METADATA, wanted.serialized())
        written = (location.children(f"{array.name}/c") for array in wanted.fields)
        if read(location).checksum == wanted.checksum and not any(written):
            # At once, so that `dfield spec` has them even if the run gets no further.
            save_observations(Claim(location, wanted.checksum), job)
            return job, runner.share(job), wanted
    claim = Claim(location, read(location).checksum)
    stored = find_own(location) or claim.manifest()
    job, wanted = request.resolve(stored)
    shared = runner.share(job)
    if request.overwrite or stored.status == CLEARING:
        _clear(location, stored, wanted)
        wanted.save(location)
        return job, shared, wanted
    # Of a store that is lowered, the job can compute only what stays.
    common = tuple(map(min, stored.field.shape, job.shape))
    reasons = open_differences(stored, wanted)
    fields = [replace(field, shape=common) for field in stored.fields]
    proved = [prove(runner, job, shared, claim, field, reasons) for field in fields]
    for field in fields if job.posterior else ():
        prove_near_observations(runner, job, shared, claim, field, _first_row(claim, job, field))
    if stored.appended:
        prove_appended(runner, shared, claim, stored)
    if wanted is not stored:
        resize(runner, job, shared, claim, stored, wanted)
    elif stored.recovered:
        logger.info("Restoring %s from %s.", METADATA, stored.backup_key)
        wanted.save(location)
    elif not any(proved) and (attrs := with_figures(stored.attrs, job.attrs)) != stored.attrs:
        # All values will be this code's, so the error must be that which it states.
        claim.update(attrs=attrs)
        claim.back_up()
    return job, shared, wanted


def _first_row(claim: Claim, job: Job, field: StoredArray) -> Mask:
    """The finished objects of the first realisations that have any."""
    finished = listed(claim.location, field) == PRESENT
    if job.realizations is not None:
        finished[np.argmax(finished.reshape(len(finished), -1).any(axis=1)) + 1 :] = False
    return finished


def _clear(location: Location, stored: Manifest, wanted: Manifest) -> None:
    """The old arrays leave the manifest first, so that no reader takes them for the new field."""
    clearing = replace(
        wanted,
        arrays=(),
        observed=(),
        names=stored.folders,
        variables=stored.variables,
        status=CLEARING,
    )
    clearing.save(location)
    for name in stored.folders:
        Claim(location, clearing.checksum).delete_array(name)
