"""Running the chains of a conditioned job on Dask, before its chunks need them."""

import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dfield._graph.job import Job
from dfield._storage.batches import Mask
from dfield._storage.runner import Runner, logger

#: A store is written in stages, for which the chains' results take up to so many bytes.
_STAGE_BYTES = 2**29
#: Without a log, progress goes to the terminal once chains have run for this many seconds.
_QUIET_SECONDS = 2.0


def with_chains(job: Job, runner: Runner, numbers: Sequence[int]) -> Job:
    """The job, holding what these realisations owe to chains; itself if that is nothing new."""
    given = job.given
    if given is None or not (tasks := given.tasks(job.seed, numbers)):
        return job
    runs: list[Any] = []
    began = time.monotonic()

    def receive(run: Any) -> None:
        runs.append(run)
        text = f"{len(runs):,} of {len(tasks):,} chains are done."
        logger.info(text)
        if not logger.hasHandlers() and time.monotonic() - began > _QUIET_SECONDS:
            print(f"\r{text}", end="\n" * (len(runs) == len(tasks)), file=sys.stderr, flush=True)

    logger.info(
        "Running %s chain%s for the observations.", f"{len(tasks):,}", "s" * (len(tasks) > 1)
    )
    runner.run_each(_run, runner.share((given, job.seed)), tasks, receive)
    return replace(
        job, given=given.holding(job.seed, runs, lambda t: warnings.warn(t, stacklevel=2))
    )


def _run(shared: tuple[Any, int], numbers: Sequence[int]) -> Any:
    given, seed = shared
    return given.run(seed, numbers)


def stages(job: Job, chosen: Mask, each: int) -> Iterator[tuple[Sequence[int], Mask]]:
    """Parts of the chosen objects, with the realisations whose chains must come first.

    An object holds `each` realisations.
    """
    if job.given is None or not job.given.bytes_each or job.realizations is None:
        yield [0] * (job.realizations is None), chosen
        return
    rows = np.flatnonzero(chosen.reshape(len(chosen), -1).any(axis=1))
    size = max(_STAGE_BYTES // (each * job.given.bytes_each), 1)
    for some in np.split(rows, range(size, len(rows), size)):
        own = np.zeros_like(chosen)
        own[some] = chosen[some]
        yield [n for k in some.tolist() for n in job.realizations[k * each :][:each]], own
