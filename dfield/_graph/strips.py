"""Chunks one after another within a task, where neighbours share halos through `map_overlap`.

They share along one axis only. Across two, a whole row of chunks would have to be held at once.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from dask.core import flatten
from dask.local import get_sync
from dask.optimization import cull
from dask.task_spec import DataNode
from numpy.typing import NDArray

from dfield._graph.job import Job, Region
from dfield._graph.lazy import term_array

#: The most chunks in one graph. A longer strip would share only a sixteenth more of its halos.
STRIP_CHUNKS = 16


def chunk_values(
    job: Job, regions: Iterable[Region], names: Sequence[str]
) -> Iterator[NDArray[Any]]:
    """On each of these chunks, each of these variables, with each of their terms computed once.

    Memory does not grow with the number of chunks.
    """
    numbers = sorted({number for name in names for number in job.variables[name].terms})
    regions, *copies = itertools.tee(regions, 1 + len(numbers))
    streams = {n: _term_values(job, n, own) for n, own in zip(numbers, copies, strict=True)}
    for region in regions:
        terms = {number: next(stream) for number, stream in streams.items()}
        for name in names:
            yield job.combined(name, region, terms)
        del terms


def _term_values(job: Job, number: int, regions: Iterable[Region]) -> Iterator[NDArray[Any]]:
    sharing = job.terms[number].halo == "overlap"
    for strip in _strips(job, regions) if sharing else ([region] for region in regions):
        if len(strip) == 1:
            yield job.term_block(number, strip[0])
        else:
            yield from _overlapping(job, number, strip)


def _strips(job: Job, regions: Iterable[Region]) -> Iterator[list[Region]]:
    strip: list[Region] = []
    for region in regions:
        if strip and not (len(strip) < STRIP_CHUNKS and _continues(job, strip, region)):
            yield strip
            strip = []
        strip.append(region)
    if strip:
        yield strip


def _continues(job: Job, strip: list[Region], region: Region) -> bool:
    """Whether the chunk comes next along the strip's one axis, which must be an axis of space."""
    moved = [axis for axis, part in enumerate(region) if part != strip[0][axis]]
    if len(moved) != 1 or job.dims[axis := moved[0]] not in job.domain.dims:
        return False
    last = strip[-1]
    return region == (*last[:axis], slice(last[axis].stop, region[axis].stop), *last[axis + 1 :])


def _overlapping(job: Job, number: int, strip: list[Region]) -> Iterator[NDArray[Any]]:
    """Left to itself Dask might draw far ahead, so it is asked for one chunk at a time."""
    field = term_array(
        job, number, tuple(slice(a.start, b.stop) for a, b in zip(strip[0], strip[-1], strict=True))
    )
    keys, graph = list(flatten(field.__dask_keys__())), dict(field.__dask_graph__())
    parts: list[dict[Any, Any]] = [cull(graph, [key])[0] for key in keys]
    parts.append({})
    held: dict[Any, Any] = {}
    for key, (part, following) in zip(keys, itertools.pairwise(parts), strict=True):
        shared = [name for name in part if name in following]
        results = list(get_sync(part | held, [key, *shared], callbacks=[]))
        held = {name: DataNode(name, results.pop()) for name in reversed(shared)}
        yield results.pop()
