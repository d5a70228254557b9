"""Running the chains of a conditioned job on Dask, before its chunks need them."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dfield._display import in_bytes
from dfield._graph.job import Job
from dfield._storage.batches import Mask
from dfield._storage.runner import Runner, current_runner, logger

#: A store is written in stages, for which the chains' results take up to so many bytes.
_STAGE_BYTES = 2**29
#: The most bytes of chains' results behind a lazy dataset.
_MAX_HELD = 2**32
#: Without a log, progress goes to the terminal once chains have run for this many seconds.
_QUIET_SECONDS = 2.0


def with_all_chains(job: Job) -> Job:
    """For a lazy dataset. The chains run on the current scheduler."""
    if not (job.posterior and job.chained):
        return job
    if (size := len(job.numbers) * job.posterior.bytes_each) > _MAX_HELD:
        raise ValueError(
            f"the chains of {len(job.numbers):,} realizations would take {in_bytes(size)} of "
            "memory; use to_zarr, which runs them in stages, or a range of fewer"
        )
    return with_chains(job, current_runner(), job.numbers)


def with_chains(job: Job, runner: Runner, numbers: Sequence[int]) -> Job:
    """The job, holding what these realisations owe to chains; itself if that is nothing new."""
    posterior = job.posterior
    if posterior is None or not (tasks := posterior.tasks(job.seed, numbers)):
        return job
    runs: list[Any] = []
    began = time.monotonic()

    def receive(run: Any) -> None:
        runs.append(run)
        text = f"{len(runs):,} of {len(tasks):,} chains are done."
        logger.info(text)
        if _watched() and time.monotonic() - began > _QUIET_SECONDS:
            print(f"\r{text}", end="\n" * (len(runs) == len(tasks)), file=sys.stderr, flush=True)

    logger.info(
        "Running %s chain%s for the observations.", f"{len(tasks):,}", "s" * (len(tasks) > 1)
    )
    runner.run_each(_run, runner.share((posterior, job.seed)), tasks, receive)
    if text := posterior.unconverged(runs):
        warnings.warn(text, stacklevel=2)
    return replace(job, posterior=posterior.holding(job.seed, runs))


def _watched() -> bool:
    """Whether someone sits at a terminal or a notebook, and has no log that shows progress."""
    logged = logger.isEnabledFor(logging.INFO) and logger.hasHandlers()
    return not logged and ("ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty()))


def _run(shared: tuple[Any, int], numbers: Sequence[int]) -> Any:
    posterior, seed = shared
    return posterior.run(seed, numbers)


def stages(job: Job, chosen: Mask, each: int) -> Iterator[tuple[Sequence[int], Mask]]:
    """Parts of the chosen objects, with the realisations whose chains must come first.

    An object holds `each` realisations.
    """
    if not (job.posterior and job.chained and job.realizations):
        yield job.numbers, chosen
        return
    rows = np.flatnonzero(chosen.reshape(len(chosen), -1).any(axis=1))
    size = max(_STAGE_BYTES // (each * job.posterior.bytes_each), 1)
    for some in np.split(rows, range(size, len(rows), size)):
        own = np.zeros_like(chosen)
        own[some] = chosen[some]
        yield [n for k in some.tolist() for n in job.realizations[k * each :][:each]], own
