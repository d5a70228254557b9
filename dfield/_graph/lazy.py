"""Variables, their terms and their increments as lazy Dask arrays."""

import itertools
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from numpy.typing import NDArray

from dfield._arrays import Floats
from dfield._geometry.cells import Box, shape_of
from dfield._graph.job import Job, Region
from dfield._operators.base import Halo
from dfield._operators.noise import HeldNoise

#: For each dimension, the size of every chunk along it.
Splits = tuple[tuple[int, ...], ...]


def variable_arrays(job: Job, splits: Splits) -> dict[str, da.Array]:
    """Every variable, on layers of terms that they share. The job reaches each worker once."""
    handle, region = _shared(job), tuple(slice(0, size) for size in job.shape)
    terms = [term_array(job, number, region, handle, splits) for number in range(len(job.terms))]
    cuts = _Cuts([_edges(0, sizes) for sizes in splits])
    arrays = {}
    for name, variable in job.variables.items():
        own = [terms[number] for number in variable.terms]
        if variable.formula is None and own[0].dtype == variable.dtype:
            arrays[name] = own[0]
        else:
            # Dask would take a name that is given as text for a key of the graph.
            function = partial(_combined, name)
            arrays[name] = _generated(
                function, "variable", splits, variable.dtype, *own, job=handle, cuts=cuts
            )
    return arrays


def term_array(
    job: Job, number: int, region: Region, handle: Any = None, splits: Splits | None = None
) -> da.Array:
    """A term on a region made of whole chunks, in its own halo mode. `handle` holds the job."""
    splits = splits or normalize_chunks(job.chunks, tuple(s.stop - s.start for s in region))
    handle, term = _shared(job) if handle is None else handle, job.terms[number]
    edges = [_edges(part.start, sizes) for part, sizes in zip(region, splits, strict=True)]
    if term.halo == "overlap" and term.operator.halo:
        return _with_overlap(job, number, term.operator.halo, handle, edges).rechunk(splits)
    dtype, cuts = job.term_dtype(number), _Cuts(edges)
    return _generated(_regenerated, "field", splits, dtype, job=handle, number=number, cuts=cuts)


def increments_array(job: Job, hull: Box, chunks: Sequence[int]) -> da.Array:
    """The first term's Λ on the cells of `hull`, realisations first if the job has those."""
    lead = len(job.shape) - len(job.domain.shape)
    splits = normalize_chunks((*job.chunks[:lead], *chunks), (*job.shape[:lead], *shape_of(hull)))
    starts = [0] * lead + [k.start for k in hull]
    cuts = _Cuts([_edges(start, sizes) for start, sizes in zip(starts, splits, strict=True)])
    return _generated(
        _drawn, "increments", splits, np.float64, job=_shared(job), number=0, cuts=cuts
    )


@dataclass(frozen=True, eq=False)
class _Cuts:
    """The edges of the blocks on each dimension, in a wrapper that Dask does not search through."""

    edges: Sequence[NDArray[np.int64]]

    def region(self, block_id: Sequence[int]) -> Region:
        pairs = zip(self.edges, block_id, strict=True)
        return tuple(slice(int(line[i]), int(line[i + 1])) for line, i in pairs)


def _edges(start: int, sizes: Sequence[int]) -> NDArray[np.int64]:
    return start + np.cumsum([0, *sizes])


def _name(kind: str) -> str:
    # Hashing would cost a pass over the stencil, and cannot tell users' closures apart reliably.
    return f"{kind}-{uuid.uuid4().hex}"


def _shared(job: Job) -> Any:
    return dask.delayed(job, name=_name("job"), traverse=False)


def _generated(
    function: Any, kind: str, splits: Splits, dtype: Any, *arrays: da.Array, **arguments: Any
) -> da.Array:
    meta = np.empty((0,) * len(splits), dtype)
    return da.map_blocks(
        function, *arrays, name=_name(kind), chunks=splits, dtype=dtype, meta=meta, **arguments
    )


def _combined(name: str, *terms: Any, job: Job, cuts: _Cuts, block_id: Any = None) -> NDArray[Any]:
    numbered = dict(zip(job.variables[name].terms, terms, strict=True))
    return job.combined(name, cuts.region(block_id), numbered)


def _regenerated(job: Job, number: int, cuts: _Cuts, block_id: Any = None) -> NDArray[Any]:
    return job.term_block(number, cuts.region(block_id))


def _drawn(job: Job, number: int, cuts: _Cuts, block_id: Any = None) -> Floats:
    """Falling edges run from the top of a cell to the bottom of one, and give a mirrored block."""
    which, space = job.split(cuts.region(block_id))
    block = job.noise(which, number).read(tuple(range(*sorted((s.start, s.stop))) for s in space))
    block = block[:, *(slice(None, None, 1 if s.stop > s.start else -1) for s in space)]
    return block if job.realizations is not None else block[0]


def _with_overlap(job: Job, number: int, needed: Halo, handle: Any, edges: list[Any]) -> da.Array:
    """Each chunk of noise starts with its output chunk's first cell, so the halo is one-sided.

    The last chunk holds the cells past the window, so no boundary mode has to invent any.
    """
    lead = len(edges) - len(needed.strides)
    cells = needed.cells(tuple(range(line[0], line[-1]) for line in edges[lead:]))
    groups, noise_edges, depth = edges[:lead], edges[:lead], {}
    for axis, (line, stride, span, width) in enumerate(
        zip(edges[lead:], needed.strides, cells, needed.shape, strict=True), lead
    ):
        halo = max(width - abs(stride), 0)
        groups.append(_wide_enough(line, halo / abs(stride)))
        ends = (span.start, span.stop) if stride > 0 else (span.stop, span.start)
        noise_edges.append(np.append(ends[0] + stride * (groups[-1][:-1] - line[0]), ends[1]))
        depth[axis] = (0, halo if len(groups[-1]) > 2 else 0)
    splits, cuts, dtype = _sizes(noise_edges), _Cuts(noise_edges), job.term_dtype(number)
    noise = _generated(
        _drawn, "increments", splits, np.float64, job=handle, number=number, cuts=cuts
    )
    return da.map_overlap(
        _overlapped,
        noise,
        depth=depth,
        boundary="none",
        trim=False,
        allow_rechunk=False,
        align_arrays=False,
        name=_name("field"),
        chunks=_sizes(groups),
        dtype=dtype,
        meta=np.empty((0,) * len(edges), dtype),
        job=handle,
        number=number,
        groups=_Cuts(groups),
        cuts=_Cuts(edges),
    )


def _sizes(edges: list[Any]) -> Splits:
    return tuple(tuple(np.abs(np.diff(line)).tolist()) for line in edges)


def _wide_enough(edges: NDArray[np.int64], width: float) -> NDArray[np.int64]:
    """`map_overlap` reaches one chunk away only, so chunks narrower than the halo are grouped."""
    kept = [edges[0]]
    for edge in edges[1:-1]:
        if edge - kept[-1] >= width:
            kept.append(edge)
    return np.array([*kept, edges[-1]])


def _overlapped(
    noise: Floats, job: Job, number: int, groups: _Cuts, cuts: _Cuts, block_id: Any = None
) -> NDArray[Any]:
    """A term on one group of chunks, each computed just as it would be alone."""
    needed, group = job.terms[number].operator.halo, groups.region(block_id)
    assert needed is not None
    noise = noise if job.realizations is not None else noise[None]
    noise = noise[:, *(slice(None, None, 1 if r > 0 else -1) for r in needed.strides)]
    cells = needed.cells(tuple(range(s.start, s.stop) for s in job.split(group)[1]))
    ends = zip(cells, needed.strides, noise.shape[1:], strict=True)
    held = HeldNoise(noise, tuple(k.start if r > 0 else k.stop - n for k, r, n in ends))
    inner = (
        range(*np.searchsorted(line, (s.start, s.stop)))
        for line, s in zip(cuts.edges, group, strict=True)
    )
    regions = [cuts.region(index) for index in itertools.product(*inner)]
    if len(regions) == 1:
        return job.term_block(number, group, held)
    out = np.empty([s.stop - s.start for s in group], job.term_dtype(number))
    for region in regions:
        where = (
            slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, group, strict=True)
        )
        out[*where] = job.term_block(number, region, held)
    return out
