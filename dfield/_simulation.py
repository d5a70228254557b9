"""The object that users hold, and the function that makes one."""

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import xarray as xr
from dask.array.core import normalize_chunks

from dfield import _storage
from dfield._arguments import require
from dfield._display import Displayed, one_line
from dfield._effort import in_seconds
from dfield._geometry.domains import Domain
from dfield._graph.job import Job
from dfield._graph.labels import labelled, on_cells, on_points
from dfield._graph.lazy import increments_array, variable_arrays
from dfield._joint_plan import JointPlan
from dfield._methods.base import Approximation, Method
from dfield._methods.multiscale.method import Multiscale
from dfield._model.algebra import Expression, Term
from dfield._model.model import Model
from dfield._model.theory import Theory
from dfield._observations import Observations
from dfield._plan import Plan
from dfield._planning import Planned, cautions, plan_variables, term_alone
from dfield._rereading import as_stored
from dfield._storage.chains import with_all_chains
from dfield._storage.runner import WORKER_TIMEOUT, logger
from dfield._variables import checked_options, checked_variables
from dfield.kernels._base import Kernel
from dfield.measures._base import Measure

_INCREMENTS_PER_CHUNK = 2**22


def simulate(
    model: Expression | Mapping[str, Expression],
    domain: Domain,
    *,
    given: Observations | Mapping[str, Observations] | None = None,
    method: Method | None = None,
    seed: int | None = None,
    realizations: int | range | None = None,
    dtype: Any = "float64",
    chunks: Mapping[str, Any] | str = "auto",
    halo: str = "auto",
    attrs: Mapping[str, Mapping[str, Any]] | None = None,
    sweeps: int | None = None,
) -> "Simulation":
    """Plan a model's variables on a domain. Everything is checked, and nothing is drawn yet.

    Parameters
    ----------
    model : Model, or a mapping of names to models
        Each may also be a sum, a multiple or a transform of models, nuggets and means. Without a
        name the variable is "field". A term that several variables have is computed once.
    domain : Grid or Points
        Where the variables are wanted.
    given : Observations, or a mapping of variables to Observations, optional
        The realisations are then drawn from the model's law given these values.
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
    attrs : mapping, optional
        By variable, attributes of your own, such as {"rain": {"units": "mm"}}.
    sweeps : int, optional
        Where `given` needs a Markov chain, its length before the first realisation. By default 200
        on noise with jumps, and otherwise 48. Raise it if a warning says so.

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
    >>> both = {"height": 100 + 2 * model, "rain": transforms.Positive(model)}
    >>> sim = simulate(both, Grid(x=Axis(0, 1, 80)), attrs={"rain": {"units": "mm"}})
    >>> sim.to_xarray().rain.units
    'mm'
    """
    sim = Simulation.__new__(Simulation)
    method = Multiscale() if method is None else method
    options = {"realizations": realizations, "dtype": dtype, "chunks": chunks, "halo": halo}
    sim._begin(model, domain, method, seed, attrs=attrs, given=given, sweeps=sweeps, **options)
    return sim


class Simulation(Displayed):
    """The field X(t) = ∫ f_t(x) Λ(dx) on a domain: planned, and computed when it is asked for.

    `simulate` makes one from a `Model`, or from several variables. What belongs to one kernel and
    one measure, such as `weights`, is then a member of each `term`.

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
        options = {"realizations": realizations, "dtype": dtype, "chunks": chunks, "halo": halo}
        self._begin(Model(kernel, measure), domain, method, seed, **options)

    def _begin(
        self, model: Any, domain: Domain, method: Method | None, seed: int | None, **options: Any
    ) -> None:
        require(domain, Domain, "domain must be a dfield.Grid or dfield.Points")
        require(method, Method | None, "method must be Step(), Multiscale(), Wavelet() or Exact()")
        variables = checked_variables(model, domain)
        checked = checked_options(list(variables), seed, **options)
        self._planned: Planned = plan_variables(variables, domain, method, checked)
        self._seed_drawn, self._is_term, self._weighed = seed is None, False, False
        for text in cautions(self._planned):
            warnings.warn(text, stacklevel=3)
        posterior = self._job.posterior
        if posterior and posterior.system.in_memory:  # else that is slow, and the plan comes first
            self._weigh_observations()

    def _weigh_observations(self) -> None:
        """Once, before any work that would rest on them."""
        posterior = self._job.posterior
        if posterior and not self._weighed:
            if (seconds := posterior.seconds(len(self._job.numbers))) > 30:
                logger.info("Honouring the observations takes about %s.", in_seconds(seconds))
            if text := posterior.unlikely():
                warnings.warn(text, stacklevel=4)
        self._weighed = True

    @property
    def variables(self) -> Mapping[str, Expression]:
        """The model of each variable, by its name."""
        return dict(self._variables)

    @property
    def given(self) -> Mapping[str, Observations]:
        """The observations of each variable that has any."""
        return dict(self._job.observed)

    @property
    def model(self) -> Expression:
        """That of the only variable."""
        if len(self._variables) > 1:
            raise ValueError(
                f"this simulation has the variables {list(self._variables)}; take one model from "
                "sim.variables, as in sim.variables[name].theory(sim.domain)"
            )
        return next(iter(self._variables.values()))

    @property
    def kernel(self) -> Kernel:
        """The functions f_t."""
        return self._lone.kernel

    @property
    def measure(self) -> Measure:
        """The noise Λ."""
        return self._lone.measure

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
    def plan(self) -> Plan | JointPlan:
        """What will be done, its error, its bytes and its memory."""
        return self._planned.plan

    @property
    def theory(self) -> Theory:
        """The moments and laws of the model itself, by default at the first output point."""
        model: Any = self.model
        found = self._planned.approximations.get(model)
        return model.theory(self.domain) if found is None else model._theory_of(found.integrals)

    def term(self, model: Term) -> "Simulation":
        """One term of a whole model by itself, with the noise that it has in the whole.

        Parameters
        ----------
        model : Model or Nugget
            As it appears in any variable.

        Examples
        --------
        >>> rock = Model(kernels.Pyramid(20.0), measures.Gamma(1.0))
        >>> sim = simulate(Nugget(0.1) + 2 * rock, Grid(x=Axis(0, 1, 100)), method=Step())
        >>> sim.term(rock).weights(x=5).shape
        (40,)
        """
        planned = self._planned
        if not isinstance(model, Term) or model not in planned.terms:
            raise ValueError(f"{model!r:.200} is not one of the terms {list(planned.terms)!r:.600}")
        if not planned.job.whole:
            return self
        twin = copy.copy(self)
        twin._planned, twin._is_term = term_alone(planned, model), True
        return twin

    def to_xarray(self) -> xr.Dataset:
        """The lazy dataset, with each variable, and the model in its attributes.

        Where observations need Markov chains, those are run first, on the current Dask scheduler.

        Examples
        --------
        >>> model = Model(kernels.Pyramid(20.0), measures.Gamma(1.0))
        >>> sim = simulate(model, Grid(x=Axis(0, 1, 100)), method=Step(), seed=1)
        >>> sim.to_xarray().field.sel(x=slice(10, 19)).values.shape
        (10,)
        """
        job, given = self._ready(), self._planned.chunking.given
        sizes = tuple(given.get(dim, size) for dim, size in zip(job.dims, job.chunks, strict=True))
        return labelled(job, variable_arrays(job, normalize_chunks(sizes, job.shape)))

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
        """Write what the store lacks of the variables, on the current Dask client or scheduler.

        Run it again to resume, with a larger domain to grow the store, or with further variables at
        the end to add them.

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
        self._ready()
        job = self._job_with(source=source, cell=cell)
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
        return on_cells("weights", self._job_with(cell=cell), values, indices)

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
    def _lines(self) -> list[tuple[str, str]]:
        return [("seed", str(self.seed)), ("domain", one_line(self.domain)), *self.plan._lines]

    @property
    def _job(self) -> Job:
        return self._planned.job

    @property
    def _variables(self) -> Mapping[str, Expression]:
        return self._planned.variables

    def _ready(self) -> Job:
        """The job, once it holds the results of all its chains."""
        self._weigh_observations()
        self._planned = self._planned._replace(job=with_all_chains(self._job))
        return self._job

    def _job_with(self, **changes: Any) -> Job:
        return replace(self._job, terms=(replace(self._job.terms[0], **changes),))

    @property
    def _lone(self) -> Model:
        first, *others = self._variables.values()
        if others or not isinstance(first, Model):
            raise ValueError(
                "only a lone Model has one kernel and measure, with weights, increments and "
                "points; ask for those of a Model in this simulation, as in sim.term(model).weights"
            )
        return first

    @property
    def _approximation(self) -> Approximation:
        return self._planned.approximations[self._lone]

    def _write(self, store: Any, **options: Any) -> None:
        if self._is_term:
            raise ValueError(
                "a term's noise depends on its place in the whole model, so it cannot be stored "
                "alone; give it to simulate as a further variable"
            )
        self._weigh_observations()
        planned = self._planned
        if options.get("overwrite") is not True:
            planned = as_stored(planned, store, options.get("storage_options"))
        job = planned.job
        automatic = [dim for dim in job.dims if dim not in planned.chunking.given]
        written = _storage.write(
            job, store, adopt_seed=self._seed_drawn, adopt_chunks=automatic, **options
        )
        self._planned = planned._replace(job=replace(job, seed=written.seed))
