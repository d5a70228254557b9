"""Showing that a conditioned realisation goes on as it began, before a run adds to it.

The proof takes chunks from anywhere, but observations change the field only near themselves, and
each chain can take another course on its own. Nothing here writes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dfield._graph.job import Job
from dfield._storage.array import Index, StoredArray
from dfield._storage.batches import Mask
from dfield._storage.claim import Claim
from dfield._storage.proof import chain_reasons, compared, gives, stored_chunks
from dfield._storage.runner import Runner

#: The observations may reach only a few of a chunk's values, so none may stray. This is therefore
#: wide enough for huge terms that cancel, and yet far below what another course of a chain changes.
_ROUNDING = 1e-3


def prove_near_observations(
    runner: Runner, job: Job, shared: Any, claim: Claim, field: StoredArray, finished: Mask
) -> None:
    """In each row of realisations, compare the `finished` object nearest to an observation."""
    if not (job.seen(field.name) and finished.any()):
        return
    chosen = list(_nearest(job, field, finished))
    for index, same in sorted(compared(runner, chosen, _goes_on, shared, claim, field)):
        if not same:
            known = "".join(f"Note that {reason}. " for reason in chain_reasons(job))
            raise ValueError(
                f"{claim.location} holds a different field near its observations: this run "
                f"computes other values than those in {field.key(index)}, and adding to the store "
                f"would leave a seam. {known}Go on with the machines and the code that made the "
                "store, or replace it with --overwrite (overwrite=True)"
            )


def in_rows_of(job: Job, chosen: Mask) -> Mask:
    """Broadcasts to all objects that hold a realisation of a chosen one."""
    space = range(chosen.ndim - len(job.domain.shape), chosen.ndim)
    return np.asarray(chosen.any(axis=tuple(space), keepdims=True))


def _nearest(job: Job, field: StoredArray, finished: Mask) -> Iterator[Index]:
    from scipy.spatial import KDTree  # slow to import

    assert job.posterior is not None
    d = len(job.domain.shape)
    points = np.unravel_index(job.posterior.telling_points(), job.domain.shape)
    # In these units an object is a unit cube, so the maximum norm tells how far a point is from it.
    tree = KDTree((np.stack(points, axis=1) + 0.5) / field.object_shape[-d:])
    for row in np.ndindex(*finished.shape[:-d]):
        if len(objects := np.argwhere(finished[row])):
            distances = tree.query(objects + 0.5, p=np.inf)[0]
            yield (*row, *objects[distances.argmin()].tolist())


def _goes_on(job: Job, claim: Claim, field: StoredArray, index: Index) -> tuple[Index, bool]:
    try:
        chunks = list(stored_chunks(claim, field, index))
    except ValueError:  # damage shows nothing
        return index, True
    return index, all(gives(job, field, *chunk, 0.0, _ROUNDING) for chunk in chunks)
