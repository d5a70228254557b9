"""The one object that users hold."""

import copy
import json
import secrets
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from dfield import _storage
from dfield._approximation.methods import Exact, Method, Step, Wavelet
from dfield._approximation.problem import Problem
from dfield._graph.arrays import field_array, increments_array
from dfield._graph.assembly import Assembly, assemble
from dfield._graph.job import Job
from dfield._graph.labels import labelled, on_cells
from dfield._graph.points import points_dataset
from dfield._model.description import describe
from dfield._model.domain import Domain, Grid, Points, index_of
from dfield._model.theory import Theory
from dfield._model.validation import choice, integer
from dfield._plan import Plan, cautions, plan_of
from dfield._random.stream import MAX_REALIZATION, MAX_SEED
from dfield._storage.location import Location
from dfield._storage.manifest import find
from dfield._storage.runner import logger
from dfield._storage.writing import WORKER_TIMEOUT
from dfield.kernels._base import Kernel
from dfield.measures._base import Measure

_INCREMENTS_PER_CHUNK = 2**22


class Simulation:
    """The field X(t) = ∫ f_t(x) Λ(dx), for a kernel f and a measure Λ, on a Grid or at Points.

    Making one checks and plans everything, and computes nothing of the field.

    `method` is `Step`, `Wavelet` or `Exact`; by default `Exact()` for shot noise, else `Step()`.
    `seed` is drawn if None. `realizations` is a count or a range of their numbers; None gives
    number 0, without that dimension. `chunks` maps dimensions to sizes. `halo` is "overlap" (chunks
    share increments through `map_overlap`), "regenerate" (each draws its own) or "auto".
    """

    def __init__(
        self,
        kernel: Kernel,
        measure: Measure,
        domain: Domain,
        *,
        method: Method | None = None,
        seed: int | None = None,
        realizations: int | range | None = None,
        dtype: Any = "float64",
        chunks: Mapping[str, Any] | str = "auto",
        halo: str = "auto",
    ) -> None:
        _require(kernel, Kernel, "kernel must come from dfield.kernels, as in Epanechnikov(1.0)")
        _require(measure, Measure, "measure must come from dfield.measures, as in Stable(1.5)")
        _require(domain, Grid | Points, "domain must be a dfield.Grid or dfield.Points")
        _require(
            method, Step | Wavelet | Exact | None, "method must be Step(), Wavelet() or Exact()"
        )
        numbers = _numbers(realizations)
        problem = Problem(kernel, measure, domain, len(numbers or [0]))
        if method is None:
            method = Step() if measure.point_cell(len(problem.space)) is None else Exact()
        self._method, self._seed_drawn = method, seed is None
        self._assembly = assemble(
            problem,
            method,
            seed=secrets.randbits(53) if seed is None else integer("seed", seed, 0, MAX_SEED),
            realizations=numbers,
            dtype=_float_type(dtype),
            chunks=chunks,
            halo=choice("halo", halo, ("auto", "overlap", "regenerate")),
        )
        self._kernel = kernel
        self._options: dict[str, Any] = {"chunks": copy.copy(chunks), "halo": halo}
        self._plan = plan_of(self._assembly, method)
        for caution in cautions(self._assembly, method):
            warnings.warn(caution, stacklevel=2)

    @property
    def kernel(self) -> Kernel:
        return self._problem.given

    @property
    def measure(self) -> Measure:
        return self._problem.measure

    @property
    def domain(self) -> Domain:
        return self._problem.domain

    @property
    def method(self) -> Method:
        return self._method

    @property
    def seed(self) -> int:
        """As given or drawn. A drawn seed gives way to that of a store which `to_zarr` resumes."""
        return self._job.seed

    @property
    def plan(self) -> Plan:
        """What will be done, its error, its bytes and its memory."""
        return self._plan

    @property
    def theory(self) -> Theory:
        """The moments and laws of the model itself."""
        hull = self._assembly.approximation.weights.lattice.interior(self._assembly.hull)
        return Theory(self.kernel, self.measure, self.domain, self._problem.space, hull)

    def to_xarray(self) -> xr.Dataset:
        """The lazy dataset, with the variable "field"."""
        job, given = self._job, self._assembly.chunking.given
        sizes = tuple(given.get(dim, size) for dim, size in zip(job.dims, job.chunks, strict=True))
        return labelled(job, field_array(job, splits=normalize_chunks(sizes, job.shape)))

    def to_zarr(
        self,
        store: Any,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
        repair: bool = False,
        shards: Mapping[str, int] | None = None,
        compression: str | None = None,
        progress: Callable[[int, int], None] | None = None,
        worker_timeout: float = WORKER_TIMEOUT,
    ) -> None:
        """Write what the store lacks of the field, on the current Dask client or scheduler.

        `store` is a path, a URL or a Zarr store. One that holds another model is refused, unless
        `overwrite` replaces it. `repair` reads every chunk and draws damaged ones again. `shards`
        maps dimensions to the size of a stored object; `compression` is "none", "lz4" or "zstd".
        `progress(done, total)` is called as objects are written. The run fails once a cluster has
        had no workers for `worker_timeout` seconds.
        """
        self._write(
            store,
            overwrite=overwrite,
            storage_options=storage_options,
            repair=repair,
            shards=shards,
            compression=compression,
            progress=progress,
            worker_timeout=worker_timeout,
        )

    def increments(self) -> xr.DataArray:
        """Λ(Δ_k) on every cell that the field needs, lazily, with cell centres as coordinates."""
        hull = self._problem.hull(self._assembly.approximation.weights.lattice, exhaustive=True)
        room = _INCREMENTS_PER_CHUNK // min(
            self._job.chunks[0] if self._job.realizations else 1, 1024
        )
        chunks = [round(room ** (1 / len(hull)))] * len(hull)
        return on_cells("increments", self._job, increments_array(self._job, hull, chunks), hull)

    def weights(self, /, **point: Any) -> xr.DataArray:
        """f̃_t at the output point with these coordinates, on the cells where it may be non-zero.

        Its product with `increments()`, summed over space, is the field at that point.
        """
        if isinstance(self.method, Exact):
            raise ValueError("Exact() has no weights on cells: see points(), or use Step()")
        row = self._assembly.approximation.weights.row(index_of(self.domain, point))
        return on_cells("weights", self._job, row.weights.copy(), row.box)

    def points(self) -> xr.Dataset:
        """For `Exact`, the measure's points within reach of the field, with their marks."""
        if not isinstance(self.method, Exact):
            raise ValueError(f"only Exact() has points; {self.method} has increments()")
        hull = self._problem.hull(self._assembly.approximation.weights.lattice, exhaustive=True)
        return points_dataset(self._job, hull)

    def __repr__(self) -> str:
        return f"Simulation(seed={self.seed})\n{self.plan}"

    @property
    def _job(self) -> Job:
        return self._assembly.job

    @property
    def _problem(self) -> Problem:
        return self._assembly.approximation.weights.problem

    def _write(self, store: Any, **options: Any) -> Job:
        assembly = self._assembly
        if options.get("overwrite") is not True:
            assembly = self._as_stored(store, options.get("storage_options"))
        job = assembly.job
        automatic = [dim for dim in job.dims if dim not in assembly.chunking.given]
        written = _storage.write(
            job, store, adopt_seed=self._seed_drawn, adopt_chunks=automatic, **options
        )
        if assembly is not self._assembly:
            self._plan = plan_of(assembly, self.method)
        self._assembly = assembly._replace(job=replace(job, seed=written.seed))
        return written

    def _as_stored(self, store: Any, storage_options: Any) -> Assembly:
        """The plan for the store's reading of the same coordinates, so that its field goes on."""
        domain, kernel = self.domain, self._kernel
        literal = getattr(kernel, "_literal", None)
        if not (literal or getattr(domain, "literal", None)):
            return self._assembly
        model = _stored_model(store, storage_options)
        if isinstance(domain, Grid):
            domain = domain.as_stored(model)
        if literal and model and describe(kernel) != model.get("kernel"):
            kernel = other if describe(other := literal()) == model.get("kernel") else kernel
        if domain is self.domain and kernel is self._kernel:
            return self._assembly
        logger.info("The store was made from another reading of these coordinates, and keeps it.")
        job = self._job
        return assemble(
            Problem(kernel, self.measure, domain, self._problem.realizations),
            self.method,
            seed=job.seed,
            realizations=job.realizations,
            dtype=job.dtype,
            **self._options,
        )


def _stored_model(store: Any, storage_options: Any) -> dict[str, Any]:
    """Empty if there is none. What is wrong with a store is for the write to say."""
    try:
        manifest = find(Location(store, storage_options))
        return {} if manifest is None else dict(json.loads(manifest.attrs["model"]))
    except (KeyError, TypeError, ValueError):
        return {}


def _require(value: Any, kind: Any, rule: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{rule}, got {value!r}")


def _numbers(realizations: Any) -> range | None:
    if realizations is None:
        return None
    if not isinstance(realizations, range):
        return range(integer("realizations", realizations, 1, 2**40))
    if not realizations or realizations.step < 0 or realizations[2**40 :]:
        raise ValueError(
            f"realizations must be a rising range of 1 to 2^40 numbers, got {realizations}"
        )
    for number in (realizations[0], realizations[-1]):
        integer("a realization's number", number, 0, MAX_REALIZATION)
    return realizations


def _float_type(dtype: Any) -> np.dtype[Any]:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = dtype
    return np.dtype(choice("dtype", name, ("float64", "float32")))
