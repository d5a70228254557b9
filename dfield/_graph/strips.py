"""Chunks one after another within a task, where neighbours share halos through `map_overlap`.

They share along one axis only. Across two, a whole row of chunks would have to be held at once.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

from dask.core import flatten
from dask.local import get_sync
from dask.optimization import cull
from dask.task_spec import DataNode
from numpy.typing import NDArray

from dfield._graph.job import Job, Region
from dfield._graph.lazy import field_array

#: The most chunks in one graph. A longer strip would share only a sixteenth more of its halos.
STRIP_CHUNKS = 16


def chunk_values(job: Job, regions: Iterable[Region]) -> Iterator[NDArray[Any]]:
    """The field on each of these chunks. Memory does not grow with their number."""
    if job.halo != "overlap":
        yield from map(job.block, regions)
        return
    for strip in _strips(job, regions):
        if len(strip) == 1:
            yield job.block(strip[0])
        else:
            yield from _overlapping(job, strip)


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


def _overlapping(job: Job, strip: list[Region]) -> Iterator[NDArray[Any]]:
    """Left to itself Dask might draw far ahead, so it is asked for one chunk at a time."""
    field = field_array(
        job, tuple(slice(a.start, b.stop) for a, b in zip(strip[0], strip[-1], strict=True))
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
