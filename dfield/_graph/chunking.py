"""The size of chunks, and how each gets its halo."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dfield._arguments import choice, integer
from dfield._geometry.cells import size_of
from dfield._graph.job import SLAB, Job, PlannedTerm
from dfield._operators.base import CHUNK_VALUES, Halo, Operator

#: The realisations that share one evaluation of the weights.
_SHARING = 1024
#: `map_overlap` holds several chunks of noise at once, and builds its whole graph before any slice.
_MAX_OVERLAP_CELLS, _MAX_OVERLAP_CHUNKS = 2**24, 1024
_MAX_CHUNK_BYTES = 2**35
#: A task's graph, its manifest and other small objects.
_BOOKKEEPING = 2**20
_MAX_CHUNKS_PER_AXIS = 2**22
#: A formula's intermediate arrays and positions, each on one slab.
_FORMULA_ARRAYS = 32


class Chunking(NamedTuple):
    """The regular size on each dimension; `given` holds the user's own, which may be ragged."""

    sizes: tuple[int, ...]
    given: dict[str, int | tuple[int, ...]]


def choose_chunks(
    chunks: Any, shape: Mapping[str, int], lead: int, operator: Operator, footprint: float
) -> Chunking:
    """The first `lead` dimensions of `shape` (none or one) count realisations."""
    given = _given(chunks, shape)
    fixed = {d: max(c) if isinstance(c, tuple) else c for d, c in given.items()}
    dims = list(shape)
    count = min(shape[dims[0]], fixed.get(dims[0], _SHARING)) if lead else 1
    sides = np.array([min(fixed.get(d, shape[d]), shape[d]) for d in dims[lead:]], np.float64)
    halo, target = operator.halo, operator.chunk_points(count, footprint)
    widths = halo.widths if halo else np.ones(len(sides))
    free = np.array([d not in fixed for d in dims[lead:]])
    while sides.prod() > target and (spare := free * (sides > 1) * sides / widths).any():
        axis = spare.argmax()
        sides[axis] = 2 ** (math.ceil(math.log2(sides[axis])) - 1)
    sizes = tuple(map(int, sides))
    if lead:
        block = (sides + widths).prod() if halo else sides.prod()
        automatic = min(max(int(CHUNK_VALUES // block), 1), shape[dims[0]])
        sizes = (fixed.get(dims[0], automatic), *sizes)
    for dim, size in zip(dims, sizes, strict=True):
        if shape[dim] / size > _MAX_CHUNKS_PER_AXIS:
            raise ValueError(
                f"{dim!r} would have {shape[dim] / size:.2g} chunks; use larger chunks"
            )
    return Chunking(sizes, given)


def _given(chunks: Any, shape: Mapping[str, int]) -> dict[str, int | tuple[int, ...]]:
    if isinstance(chunks, str) and chunks == "auto":
        return {}
    if not isinstance(chunks, Mapping):
        raise TypeError(f'chunks must be "auto" or map dimensions to sizes, got {chunks!r}')
    given: dict[str, int | tuple[int, ...]] = {}
    for dim, size in chunks.items():
        whole, name = shape[choice("a dimension in chunks", dim, shape)], f"chunks[{dim!r}]"
        if isinstance(size, tuple | list):
            given[dim] = sizes = tuple(integer(name, part, 1, whole) for part in size)
            if sum(sizes) != whole:
                raise ValueError(f"{name} must add up to {whole}, got {sum(sizes)}")
        elif size != "auto":
            given[dim] = whole if size == -1 else integer(name, size, 1, 2**53)
    return given


def _chunk(job: Job) -> tuple[int, tuple[int, ...]]:
    """The realisations in the largest chunk, and its shape in space."""
    which, space = job.split(
        tuple(slice(0, min(pair)) for pair in zip(job.chunks, job.shape, strict=True))
    )
    return which.stop, tuple(part.stop for part in space)


def chunk_count(job: Job) -> int:
    return math.prod(-(-size // chunk) for size, chunk in zip(job.shape, job.chunks, strict=True))


def technique(job: Job, term: PlannedTerm) -> str:
    return term.operator.explain(_chunk(job)[1])


def choose_halo(job: Job, term: PlannedTerm, asked: str) -> tuple[str, str | None]:
    """The mode, and what the plan says of it: nothing, where there was nothing to choose.

    Both modes give the same bits.
    """
    halo = term.operator.halo
    if asked == "auto" and (halo is None or _chunk(job)[1] == job.domain.shape):
        return "regenerate", None
    if asked == "regenerate":
        reason = "as asked"
    elif halo is None:
        reason = "since chunks can share it only where one stencil moves over a grid"
    elif asked == "overlap" or not (reason := _against_overlap(job, halo)):
        return "overlap", 'neighbouring chunks share the noise along their edges ("overlap")'
    return "regenerate", f'each chunk draws the noise past its edges anew ("regenerate"), {reason}'


def _against_overlap(job: Job, halo: Halo) -> str:
    count, shape = _chunk(job)
    axes = zip(shape, job.domain.shape, map(abs, halo.strides), halo.shape, strict=True)
    if any(chunk < size and chunk * r < width - r for chunk, size, r, width in axes):
        return "since the kernel is wider than a chunk"
    if count * size_of(halo.cells(tuple(map(range, shape)))) > _MAX_OVERLAP_CELLS:
        return "since a chunk's noise is too large to hold"
    if chunk_count(job) > _MAX_OVERLAP_CHUNKS:
        return f"since sharing it saves no time past {_MAX_OVERLAP_CHUNKS:,} chunks"
    return ""


def task_memory(job: Job) -> int:
    """The bytes that a task needs to compute and write its chunks, however many they are.

    Refuses what no ordinary worker has.
    """
    count, shape = _chunk(job)
    points = count * math.prod(shape)
    held = sum(points * job.term_dtype(number).itemsize for number in range(len(job.terms)))
    # The terms are computed in turn, and then each variable that is not one of them.
    scratch = [term.operator.scratch(shape, count) for term in job.terms]
    if len(job.variables) > 1 or any(one.formula for one in job.variables.values()):
        scratch.append(8 * (points + _FORMULA_ARRAYS * SLAB))
    computing = held + points + max(scratch)
    halos = {
        n: h for n, t in enumerate(job.terms) if t.halo == "overlap" and (h := t.operator.halo)
    }
    least = computing + sum(2 * _noise_bytes(halo, count, shape) for halo in halos.values())
    if least > _MAX_CHUNK_BYTES:
        raise ValueError(
            f"one chunk needs {least / 2**30:.3g} GiB of memory, and the limit is "
            f'{_MAX_CHUNK_BYTES >> 30} GiB; use smaller chunks, larger cells or halo="regenerate"'
        )
    strips = sum(
        max(_strip_bytes(job, halo, axis, job.term_dtype(n)) for axis in range(len(shape)))
        for n, halo in halos.items()
    )
    # Writing takes each stored object, a padded copy of a chunk at the edge, and a compressed one.
    chunks = [points * variable.dtype.itemsize for variable in job.variables.values()]
    return computing + sum(chunks) + 2 * max(chunks) + strips + _BOOKKEEPING


def _noise_bytes(halo: Halo, count: int, shape: Sequence[int]) -> int:
    return 8 * count * size_of(halo.cells(tuple(map(range, shape))))


def _strip_bytes(job: Job, halo: Halo, axis: int, dtype: np.dtype[Any]) -> int:
    """A block's increments, the next block's, and the first again with its halo joined on.

    Chunks that are narrower than the halo make up a block together, and wait for their turn.
    """
    count, shape = _chunk(job)
    stride, side = abs(halo.strides[axis]), shape[axis]
    chunks = max(math.ceil((halo.shape[axis] - stride) / stride / side), 1)
    block = (*shape[:axis], min(chunks * side, job.domain.shape[axis]), *shape[axis + 1 :])
    waiting = count * math.prod(block) * dtype.itemsize if chunks > 1 else 0
    return 3 * _noise_bytes(halo, count, block) + 2 * waiting
