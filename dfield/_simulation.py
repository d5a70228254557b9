"""The object that users hold, and the function that makes one."""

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
from dfield._arguments import choice, integer, require
from dfield._description import describe
from dfield._geometry.domains import Domain
from dfield._graph.job import Job
from dfield._graph.labels import labelled, on_cells, on_points
from dfield._graph.lazy import field_array, increments_array
from dfield._methods.base import Approximation, Method
from dfield._methods.multiscale.method import Multiscale
from dfield._model.model import Model
from dfield._model.theory import Theory
from dfield._plan import Plan, caution
from dfield._planning import Options, Planned, plan_field
from dfield._random.stream import MAX_REALIZATION, MAX_SEED
from dfield._storage.location import Location
from dfield._storage.manifest import find
from dfield._storage.runner import WORKER_TIMEOUT, logger
from dfield.kernels._base import Kernel
from dfield.measures._base import Measure

_INCREMENTS_PER_CHUNK = 2**22


def simulate(
    model: Model,
    domain: Domain,
    *,
    method: Method | None = None,
    seed: int | None = None,
    realizations: int | range | None = None,
    dtype: Any = "float64",
    chunks: Mapping[str, Any] | str = "auto",
    halo: str = "auto",
) -> "Simulation":
    """Plan a model's field on a domain. Everything is checked, and nothing is drawn yet.

    Parameters
    ----------
    model : Model
        The field.
    domain : Grid or Points
        Where it is wanted.
    method : Multiscale, Step, Wavelet or Exact, optional
        How the integral becomes a sum. By default `Multiscale()`.
    seed : int, optional
        From 0 to 2^128 − 1. If left out it is drawn, and recorded in `seed` and in the output.
    realizations : int or range, optional
        How many realisations, or their numbers. By default number 0, without that dimension.
    dtype : {"float64", "float32"}
        The field is computed in float64 and rounded once.
    chunks : mapping or "auto"
        By dimension, a size, a tuple of sizes or −1 for all.
    halo : {"auto", "overlap", "regenerate"}
        Whether chunks share increments through `map_overlap` or each draws its own. The field has
        the same bits either way.

    Returns
    -------
    Simulation
        Read its `plan`, then call `to_xarray` or `to_zarr`.

    Examples
    --------
    >>> model = Model(kernels.Epanechnikov(16.0), measures.Stable(1.5))
    >>> sim = simulate(model, Grid(y=Axis(0, 1, 50), x=Axis(0, 1, 80)), seed=7, realizations=3)
    >>> sim.to_xarray().field.shape
    (3, 50, 80)
    """
    require(model, Model, "model must be a dfield.Model(kernel, measure)")
    sim = Simulation.__new__(Simulation)
    method = Multiscale() if method is None else method
    sim._begin(model, domain, method, seed, realizations, dtype, chunks, halo)
    return sim


class Simulation:
    """The field X(t) = ∫ f_t(x) Λ(dx) on a domain: planned, and computed when it is asked for.

    `simulate` makes one from a `Model`.

    Parameters
    ----------
    kernel : kernels.Kernel
        The functions f_t.
    measure : measures.Measure
        The noise Λ.
    domain : Grid or Points
        Where the field is wanted.
    method : Multiscale, Step, Wavelet or Exact, optional
        How the integral becomes a sum. By default `Exact()` for shot noise, else `Step()`; or
        `Multiscale()` where that one would cost too much.
    seed : int, optional
        From 0 to 2^128 − 1. If left out it is drawn, and recorded in `seed` and in the output.
    realizations : int or range, optional
        How many realisations, or their numbers. By default number 0, without that dimension.
    dtype : {"float64", "float32"}
        The field is computed in float64 and rounded once.
    chunks : mapping or "auto"
        By dimension, a size, a tuple of sizes or −1 for all.
    halo : {"auto", "overlap", "regenerate"}
        Whether chunks share increments through `map_overlap` or each draws its own. The field has
        the same bits either way.

    Examples
    --------
    >>> sim = Simulation(kernels.Gaussian(8.0), measures.Gamma(2.0), Grid(x=Axis(0, 1, 500)))
    >>> bool(sim.to_xarray().field.min() > 0)
    True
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
        self._begin(Model(kernel, measure), domain, method, seed, realizations, dtype, chunks, halo)

    def _begin(self, model: Model, domain: Domain, method: Method | None, *given: Any) -> None:
        require(domain, Domain, "domain must be a dfield.Grid or dfield.Points")
        require(method, Method | None, "method must be Step(), Multiscale(), Wavelet() or Exact()")
        seed, realizations, dtype, chunks, halo = given
        self._model, self._seed_drawn = model, seed is None
        self._options = Options(
            secrets.randbits(53) if seed is None else integer("seed", seed, 0, MAX_SEED),
            _numbers(realizations),
            _float_type(dtype),
            copy.copy(chunks),
            choice("halo", halo, ("auto", "overlap", "regenerate")),
        )
        self._planned = plan_field(model, domain, method, self._options)
        if text := caution(self._approximation, self.method):
            warnings.warn(text, stacklevel=3)

    @property
    def model(self) -> Model:
        """The kernel and the measure."""
        return self._model

    @property
    def kernel(self) -> Kernel:
        """The functions f_t."""
        return self._model.kernel

    @property
    def measure(self) -> Measure:
        """The noise Λ."""
        return self._model.measure

    @property
    def domain(self) -> Domain:
        """The output points."""
        return self._job.domain

    @property
    def method(self) -> Method:
        """As given, or the default."""
        return self._planned.method

    @property
    def seed(self) -> int:
        """As given or drawn. A drawn seed gives way to that of a store which `to_zarr` resumes."""
        return self._job.seed

    @property
    def plan(self) -> Plan:
        """What will be done, its error, its bytes and its memory."""
        return self._planned.plan

    @property
    def theory(self) -> Theory:
        """The moments and laws of the model itself, by default at the first output point."""
        return Theory(self._approximation.integrals)

    def to_xarray(self) -> xr.Dataset:
        """The lazy dataset, with the variable "field" and the model in its attributes.

        Examples
        --------
        >>> model = Model(kernels.Pyramid(20.0), measures.Gamma(1.0))
        >>> sim = simulate(model, Grid(x=Axis(0, 1, 100)), method=Step(), seed=1)
        >>> sim.to_xarray().field.sel(x=slice(10, 19)).values.shape
        (10,)
        """
        job, given = self._job, self._planned.chunking.given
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

        Run it again to resume, or with a larger domain to grow the store.

        Parameters
        ----------
        store : path, URL or Zarr store
            One that holds another field is refused.
        overwrite : bool
            Replace a dfield store, whatever it holds.
        storage_options : mapping, optional
            For the driver of a URL.
        repair : bool
            Read every chunk, and draw damaged ones again.
        shards : mapping, optional
            By dimension, the size of a stored object that holds several chunks.
        compression : {"none", "lz4", "zstd"}, optional
            By default none, or that of the store.
        progress : callable, optional
            Called with (done, total) as objects are written.
        worker_timeout : float
            The run fails once a cluster has had no workers for this many seconds.

        Examples
        --------
        >>> model = Model(kernels.Pyramid(20.0), measures.Gamma(1.0))
        >>> sim = simulate(model, Grid(x=Axis(0, 1, 100)), method=Step(), seed=1)
        >>> sim.to_zarr("field.zarr")
        >>> xr.open_zarr("field.zarr").attrs["dfield_status"]
        'complete'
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

    def increments(self, level: int | str | None = None) -> xr.DataArray:
        """Λ(Δ_k) on every cell that the field needs, lazily, with cell centres as coordinates.

        Parameters
        ----------
        level : int or "remainder", optional
            One of `plan.levels`, or the noise of a Gaussian remainder. By default the finest level.

        Examples
        --------
        >>> model = Model(kernels.Pyramid(20.0), measures.Gamma(1.0))
        >>> sim = simulate(model, Grid(x=Axis(0, 1, 100)), method=Step(), seed=1)
        >>> sim.increments().x.values[:2].tolist()
        [-19.5, -18.5]
        """
        source, cell, hull = self._approximation.increments(level)
        job = replace(self._job, source=source, cell=cell)
        room = _INCREMENTS_PER_CHUNK // min(job.chunks[0] if job.realizations else 1, 1024)
        chunks = [round(room ** (1 / len(hull)))] * len(hull)
        return on_cells("increments", job, increments_array(job, hull, chunks), hull)

    def weights(self, level: int | str | None = None, /, **point: Any) -> xr.DataArray:
        """f̃_t at one output point, on the cells where it may be non-zero.

        Its product with `increments()`, summed over space, is the field at that point, but for
        a Gaussian remainder. So is the sum of those products over the levels.

        Parameters
        ----------
        level : int or "remainder", optional
            One of `plan.levels`, or the remainder. By default the sum of all levels, on the finest
            cells. It may be given by name, unless an axis or a dimension is called "level".
        **point : float or date
            The point's coordinates by axis name. On `Points`, its number as `point` will do;
            on `Points.like`, so will its label or index on each dimension.

        Examples
        --------
        >>> model = Model(kernels.Pyramid(20.0), measures.Gamma(1.0))
        >>> sim = simulate(model, Grid(x=Axis(0, 1, 100)), method=Step(), seed=1)
        >>> by_hand = (sim.weights(x=5) * sim.increments()).sum()
        >>> np.allclose(by_hand, sim.to_xarray().field.sel(x=5))
        True
        """
        if "level" not in (*self.domain.names, *self.domain.dims):
            level = point.pop("level", level)
        cell, indices, values = self._approximation.weights(self.domain.index_of(point), level)
        return on_cells("weights", replace(self._job, cell=cell), values, indices)

    def points(self) -> xr.Dataset:
        """For `Exact`, the measure's points within reach of the field, with their marks.

        Examples
        --------
        >>> model = Model(kernels.Pyramid(5.0), measures.Poisson(0.1))
        >>> sim = simulate(model, Grid(x=Axis(0, 1, 100)), method=Exact(), seed=1)
        >>> set(sim.points().mark.values.tolist())
        {1.0}
        """
        return on_points(self._job, *self._approximation.points(self._job.noise(slice(None))))

    def __repr__(self) -> str:
        return f"Simulation(seed={self.seed})\n{self.plan}"

    @property
    def _job(self) -> Job:
        return self._planned.job

    @property
    def _approximation(self) -> Approximation:
        return self._planned.approximation

    def _write(self, store: Any, **options: Any) -> Job:
        planned = self._planned
        if options.get("overwrite") is not True:
            planned = self._as_stored(store, options.get("storage_options"))
        job = planned.job
        automatic = [dim for dim in job.dims if dim not in planned.chunking.given]
        written = _storage.write(
            job, store, adopt_seed=self._seed_drawn, adopt_chunks=automatic, **options
        )
        self._planned = planned._replace(job=replace(job, seed=written.seed))
        return written

    def _as_stored(self, store: Any, storage_options: Any) -> Planned:
        """The plan for the store's reading of the same coordinates, so that its field goes on."""
        reread = self.kernel._reread
        if not (reread or self.domain.literal):
            return self._planned
        stored, kernel = _stored_model(store, storage_options), self.kernel
        domain = self.domain.as_stored(stored)
        if reread and stored and describe(kernel) != stored.get("kernel"):
            kernel = other if describe(other := reread(stored)) == stored.get("kernel") else kernel
        if domain is self.domain and kernel is self.kernel:
            return self._planned
        logger.info("The store was made from another reading of these coordinates, and keeps it.")
        options = self._options._replace(seed=self.seed)
        return plan_field(Model(kernel, self.measure), domain, self.method, options)


def _stored_model(store: Any, storage_options: Any) -> dict[str, Any]:
    """Empty if there is none. What is wrong with a store is for the write to say."""
    try:
        manifest = find(Location(store, storage_options))
        return {} if manifest is None else dict(json.loads(manifest.attrs["model"]))
    except (KeyError, TypeError, ValueError):
        return {}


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
