"""Showing that this code gives the field that is in a store, by computing some of it again.

Attributes cannot show that: the same spec gives another field once a kernel's code or the planner
has changed. Nothing here writes.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfield._graph.job import Job, Region
from dfield._storage.array import Index, StoredArray
from dfield._storage.batches import Mask, each_object, indices
from dfield._storage.claim import Claim
from dfield._storage.codec import decode
from dfield._storage.layout import values
from dfield._storage.manifest import Manifest
from dfield._storage.runner import Runner, logger
from dfield._storage.survey import PRESENT, beyond, listed

#: What one object shows. A `BLANK` one is constant, as sparse shot noise often is with any kernel.
SAME, DIFFERENT, BLANK, UNREADABLE = range(4)

#: Objects to compare as a rule, and when the fields may differ.
_FEW, _MANY = 3, 12
#: After reading this many, any that showed something will do.
_LONG_SEARCH = 256
#: Above the rounding of float32, and 1000 times the bound on that of a sum in float64.
_ROUNDING = 1e-6
#: The share of values that may miss that, since huge terms can cancel at a point.
_STRAY_SHARE = 1e-3
#: Observations that nearly fix each other magnify rounding, which is allowed for up to this.
_MAGNIFIED = 1e-2
_BLOCK = 2**16


def prove(
    runner: Runner,
    job: Job,
    shared: Any,
    claim: Claim,
    field: StoredArray,
    reasons: Sequence[str] = (),
) -> bool:
    """Refuse a store whose finished chunks are not the job's; false if it has none to read.

    `shared` stands for the job in tasks. `reasons` are known reasons why the fields may differ.
    """
    order = _spread(listed(claim.location, field) == PRESENT)
    found: dict[int, list[Index]] = {SAME: [], DIFFERENT: [], BLANK: [], UNREADABLE: []}
    read = 0
    while True:
        same, different = len(found[SAME]), len(found[DIFFERENT])
        lacking = (_MANY if reasons or different else _FEW) - same - different
        if lacking <= 0 or different > 1 or (same + different and read >= _LONG_SEARCH):
            break
        count = max(lacking, min(len(found[BLANK]), _LONG_SEARCH))
        if not (some := list(itertools.islice(order, count))):
            break
        # Blank chunks are computed too at first, since this code may put something there.
        for index, verdict in compared(runner, some, _compare, shared, claim, field, read < _MANY):
            found[verdict].append(index)
        read += len(some)
    keys = [field.key(index) for index in sorted(found[DIFFERENT])]
    # Changed code changes many chunks. One alone, among others that agree, was written by hand.
    if keys and (reasons or len(keys) > 1 or same < 2):
        raise ValueError(_refusal(claim, keys, same, [*reasons, *chain_reasons(job)]))
    if keys:
        logger.warning(
            "%s in %s is not what this run computes there, though %d other %s are. It is taken "
            "for values that you wrote yourself.",
            *(keys[0], claim.location, same, field.noun),
        )
    if found[UNREADABLE] and read == len(found[UNREADABLE]):
        logger.warning(
            "None of the %s in %s can be read, so none was compared with this run's field. "
            "`dfield verify --repair` draws them again.",
            *(field.noun, claim.location),
        )
    return read > len(found[UNREADABLE])


def chain_reasons(job: Job) -> list[str]:
    """Why the same code may give other values, if its realisations come from chains."""
    reason = (
        "where exact observations nearly fix each other, a Markov chain can take another course "
        "with another CPU or another number of LAPACK threads, unless they have an `error`"
    )
    return [reason] if job.chained else []


def _refusal(claim: Claim, keys: list[str], same: int, reasons: Sequence[str]) -> str:
    known = f"Note that {'; '.join(reasons)}. " if reasons else ""
    return (
        f"{claim.location} holds a different field: this run computes other values than those in "
        f"{', '.join(keys[:_FEW])} ({len(keys)} of {len(keys) + same} compared), and adding to the "
        f"store would mix two fields. {known}Either the code of the kernel, the measure or dfield "
        "has changed since it was written, the method plans another size of window differently, or "
        "the values were edited. Go on with the code and the size that made the store, choose "
        "another path, or replace the store with --overwrite (overwrite=True)"
    )


def prove_appended(runner: Runner, shared: Any, claim: Claim, manifest: Manifest) -> None:
    """Refuse unless all that another program has appended is the job's: a run would replace it."""
    for before in manifest.arrays:
        array = before.resized(manifest.appended)
        if array == before:
            continue
        chosen = (listed(claim.location, array) == PRESENT) & beyond(before, array)
        for index, same in compared(runner, [*indices(chosen)], _all_same, shared, claim, array):
            if not same:
                raise ValueError(
                    f"another program has appended values to {claim.location} that are not this "
                    f"field's, as in {array.key(index)}. The run would replace them, so dfield "
                    "leaves the store alone; choose another path"
                )


def compared(runner: Runner, chosen: Sequence[Index], *call: Any) -> list[tuple[Index, Any]]:
    results: list[tuple[Index, Any]] = []
    runner.run(each_object("compare", chosen, *call), results.append)
    return results


def _spread(chosen: Mask) -> Iterator[Index]:
    """All chosen objects: the first, the last, and then so that any few lie far apart."""
    flat = chosen.reshape(-1)
    ends = np.cumsum([np.count_nonzero(flat[i : i + _BLOCK]) for i in range(0, flat.size, _BLOCK)])
    count = int(ends[-1])
    golden = itertools.count(round(0.382 * count))
    stride = next(step for step in golden if math.gcd(step, count) == 1)
    others = (rank for i in range(1, count) if (rank := i * stride % count) != count - 1)
    for rank in itertools.chain(sorted({0, count - 1}) if count else (), others):
        block = int(np.searchsorted(ends, rank, side="right"))
        places = block * _BLOCK + np.flatnonzero(flat[block * _BLOCK : (block + 1) * _BLOCK])
        yield tuple(map(int, np.unravel_index(places[rank - ends[block]], chosen.shape)))


def stored_chunks(
    claim: Claim, array: StoredArray, index: Index, labels: bool = False
) -> Iterator[tuple[Region, NDArray[Any]]]:
    """The chunks of an object that hold any value. Damage raises ValueError.

    With `labels`, the fill counts as a value.
    """
    data = claim.location.get(array.key(index))
    claim.manifest()  # the object may be that of a run which has replaced the store
    if data is not None:
        for (_, region), block in zip(
            array.regions(index), decode(array, index, data), strict=True
        ):
            if block is not None and (labels or array.written(block).any()):
                yield region, block


def _compare(
    job: Job, claim: Claim, field: StoredArray, blank_too: bool, index: Index
) -> tuple[Index, int]:
    """Of a shard, only the first chunk that is not blank is computed."""
    chunk, blank = None, True
    with contextlib.suppress(ValueError):
        for chunk in stored_chunks(claim, field, index):
            written = chunk[1][field.written(chunk[1])]
            if not (blank := not written.any() or (written.size > 1 and not np.ptp(written))):
                break
    if chunk is None:
        return index, UNREADABLE
    if (blank_too or not blank) and not gives(job, field, *chunk, _STRAY_SHARE):
        return index, DIFFERENT
    return index, BLANK if blank else SAME


def _all_same(job: Job, claim: Claim, array: StoredArray, index: Index) -> tuple[Index, bool]:
    floating = np.dtype(array.dtype).kind == "f"
    try:
        chunks = list(
            stored_chunks(claim, array, index, array.name not in job.variables and not floating)
        )
    except ValueError:
        return index, False
    if array.name in job.variables:
        return index, all(gives(job, array, region, block, 0.0) for region, block in chunks)
    pairs = [(b, values(job, array, region)[tuple(map(slice, b.shape))]) for region, b in chunks]
    return index, all(agree(*p, 0.0) if floating else np.array_equal(*p) for p in pairs)


def gives(
    job: Job,
    array: StoredArray,
    region: Region,
    stored: NDArray[Any],
    strays: float,
    rounding: float = _ROUNDING,
) -> bool:
    """Whether the job's values on a chunk `agree` with those that are stored."""
    try:
        computed = job.block(region, array.name)
    except OverflowError:  # the stored values fitted
        return False
    if classes := stored.dtype.kind != "f":  # which float32 holds exactly
        stored = np.where(array.written(stored), stored, np.nan).astype(np.float32)
    computed = computed.astype(stored.dtype, copy=False)
    if agree(stored, computed, strays, rounding):
        return True
    if not (job.posterior and job.seen(array.name)):
        return False
    more = min(job.posterior.rounding(job.seed, job.numbers[job.split(region)[0]]), _MAGNIFIED)
    if classes:  # about that share of the points lies so near to a threshold
        return agree(stored, computed, strays + more)
    return agree(stored, computed, strays, rounding + more)


def agree(
    stored: NDArray[Any],
    computed: NDArray[Any],
    strays: float = _STRAY_SHARE,
    rounding: float = _ROUNDING,
) -> bool:
    """Whether all but a share `strays` of the values that are not NaN are equal up to rounding.

    Each is measured against its own size plus the median size, never the largest, which with heavy
    tails would hide all the others. Zeros count neither towards the median nor towards the share.
    """
    telling = ~np.isnan(stored) & ((stored != 0) | (computed != 0))
    old, new = stored[telling], computed[telling]
    if not old.size:
        return True
    sizes = np.abs(new)
    with np.errstate(over="ignore"):
        allowed = rounding * sizes + (rounding * np.median(sizes) + np.finfo(old.dtype).tiny)
        return bool(np.count_nonzero(np.abs(old - new) > allowed) <= strays * old.size)
