"""From a claimed store in any state to a complete one."""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from dfield._graph.job import Job
from dfield._storage.array import Index, StoredArray
from dfield._storage.batches import Mask, by_need, indices, label_writes, writes
from dfield._storage.chains import stages, with_chains
from dfield._storage.claim import Claim
from dfield._storage.manifest import COMPLETE, UNFINISHED, Manifest, as_json, stored_array
from dfield._storage.observed import save_observations
from dfield._storage.preflight import sweep
from dfield._storage.runner import Runner, logger
from dfield._storage.seams import in_rows_of, prove_near_observations
from dfield._storage.survey import DAMAGED, MISSING, PRESENT, SHORT, States, examine_all, listed

#: Called with the number of the variables' objects that are done, and of all.
Progress: TypeAlias = Callable[[int, int], None]

#: One pass writes everything, unless another run's objects are withdrawn meanwhile.
_MOST_PASSES = 4
_MOST_NAMED = 20


def survey(claim: Claim, manifest: Manifest, *, tidy: bool = False) -> dict[str, States]:
    """Which objects exist, for each array."""
    return {array.name: listed(claim.location, array, tidy=tidy) for array in manifest.arrays}


def all_present(states: Mapping[str, States]) -> bool:
    return all((each == PRESENT).all() for each in states.values())


def outdated(claim: Claim, manifest: Manifest) -> list[StoredArray]:
    """The arrays whose own zarr.json is not what the manifest says."""
    return [array for array in manifest.arrays if stored_array(claim.location, array.name) != array]


def update_metadata(claim: Claim) -> bool:
    """Bring the backup, and then each array's zarr.json, up to the manifest; false if they were."""
    behind = not claim.backed_up(claim.manifest())
    if behind:
        claim.back_up()
    arrays = outdated(claim, claim.manifest())
    for array in arrays:
        claim.put(array.metadata_key, as_json(array.document()))
    return behind or bool(arrays)


class Filling:
    """Each step leaves the store in a state from which any later run can go on."""

    def __init__(
        self, job: Job, shared: Any, claim: Claim, runner: Runner, progress: Progress | None
    ) -> None:
        self._job, self._shared, self._claim, self._runner = job, shared, claim, runner
        self._progress = progress or (lambda done, total: None)
        self._begun = False
        #: Whether this run has written anything.
        self.changed = False

    def run(self, *, repair: bool) -> None:
        claim = self._claim
        for passes in range(_MOST_PASSES):
            self.changed |= update_metadata(claim)
            self.changed |= save_observations(claim, self._job)
            if repair and not passes:
                self._redraw_unsound((0,), self._progress)
            if (corner := claim.manifest().recheck_from) is not None:
                self._redraw_unsound(corner, None)
            manifest = claim.manifest()
            states = survey(claim, manifest)
            if all_present(states):
                self._mark(COMPLETE)
                # A superseded writer that withdrew an object just now found no mark to clear.
                states = survey(claim, manifest, tidy=True)
                if all_present(states):
                    sweep(claim.location)
                    return
            self._mark(UNFINISHED)
            self._write(manifest, states, lambda each: each == MISSING)
        raise RuntimeError(
            f"objects keep disappearing from {claim.location}; something else is changing it"
        )

    def _mark(self, status: str) -> None:
        if self._claim.manifest().status != status:
            self._claim.update(status=status)
            self.changed = True

    def _redraw_unsound(self, corner: Index, progress: Progress | None) -> None:
        """Existing objects come first, so that a later run need not read the new ones."""
        claim, manifest = self._claim, self._claim.manifest()
        states = examine_all(self._runner, claim, manifest, corner, progress)
        for array in manifest.arrays:
            for index in itertools.islice(indices(states[array.name] == DAMAGED), _MOST_NAMED):
                logger.info("Drawing %s again, which is damaged.", array.key(index))
        if any((each >= SHORT).any() for each in states.values()):
            row = min(next(indices(states[a.name] >= SHORT), a.grid)[0] for a in manifest.fields)
            claim.update(status=UNFINISHED, recheck_from=corner if len(corner) > 1 else (row,))
            self._write(manifest, states, lambda each: each >= SHORT)
        elif manifest.recheck_from is None:
            return
        claim.update(recheck_from=None, resized_from=None)

    def _write(
        self, manifest: Manifest, states: dict[str, States], chosen: Callable[[States], Mask]
    ) -> None:
        """Coordinates come first, so that an unfinished store can be looked at."""
        claim, fields = self._claim, {array.name: array for array in manifest.fields}
        done = sum(int(np.count_nonzero(states[name] == PRESENT)) for name in fields)
        total, noun = sum(states[name].size for name in fields), manifest.field.noun
        if done and not self._begun:
            logger.info("%s of %s %s are there already.", f"{done:,}", f"{total:,}", noun)
        self._begun = True
        self._progress(done, total)

        counted = itertools.count(done + 1)

        def receive(names: list[str], _: None) -> None:
            for _name in names:
                self._progress(next(counted), total)

        for array in manifest.labels:
            work = label_writes(self._shared, claim, array, chosen(states[array.name]))
            self._runner.run(work, lambda _: None)
        for names, mask in by_need({name: chosen(states[name]) for name in fields}):
            arrays = [fields[name] for name in names]
            for numbers, part in stages(self._job, mask, manifest.field.object_shape[0]):
                job = with_chains(self._job, self._runner, numbers)
                shared = self._shared if job is self._job else self._runner.share(job)
                for field in manifest.fields if job.chained else ():
                    finished = (states[field.name] == PRESENT) & in_rows_of(job, part)
                    prove_near_observations(self._runner, job, shared, claim, field, finished)
                self._runner.run(writes(job, shared, claim, arrays, part), partial(receive, names))
