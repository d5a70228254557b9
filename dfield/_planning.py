"""Where planning starts: model → approximation → chunks → the job that workers get."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dfield._description import describe, projections
from dfield._geometry.domains import Domain
from dfield._graph.chunking import Chunking, choose_chunks, choose_halo
from dfield._graph.job import REALIZATION, Job
from dfield._methods.base import Approximation, Method, approximate
from dfield._methods.exact import Exact
from dfield._methods.multiscale.method import Multiscale
from dfield._methods.problem import Problem, TooCostly
from dfield._methods.step import Step
from dfield._model.integrands import Integrands
from dfield._model.model import Model
from dfield._plan import Plan, plan_of
from dfield._quadrature.rules import low_discrepancy

_PAIRS = 2**16


class Options(NamedTuple):
    """What a simulation takes beside its model, its domain and its method."""

    seed: int
    realizations: range | None
    dtype: np.dtype[Any]
    chunks: Any
    halo: str


class Planned(NamedTuple):
    job: Job
    approximation: Approximation
    method: Method
    chunking: Chunking
    plan: Plan


def plan_field(model: Model, domain: Domain, method: Method | None, options: Options) -> Planned:
    numbers = options.realizations
    problem = Problem(model.kernel, model.measure, domain, len(numbers or [0]))
    method, approximation = _approximated(problem, method)
    source, operator = approximation.source, approximation.operator
    model.measure.validate(approximation.cells)

    lead = {} if numbers is None else {REALIZATION: len(numbers)}
    shape = lead | dict(zip(domain.dims, domain.shape, strict=True))
    chunking = choose_chunks(options.chunks, shape, len(lead), operator, approximation.footprint)
    job = Job(
        operator=operator,
        source=source,
        domain=domain,
        cell=approximation.cell,
        seed=options.seed,
        realizations=numbers,
        dtype=options.dtype,
        chunks=chunking.sizes,
        halo=options.halo,
        record=_record(approximation, method),
    )
    halo, reason = choose_halo(job, options.halo)
    job = replace(job, halo=halo)
    plan = plan_of(job, approximation, method, reason)
    return Planned(job, approximation, method, chunking, plan)


def _approximated(problem: Problem, given: Method | None) -> tuple[Method, Approximation]:
    """Without a method, shot noise is summed exactly and all else by steps, if those can be had."""
    shots = problem.measure.point_cell(len(problem.space)) is not None
    method = given or (Exact() if shots else Step())
    try:
        return method, approximate(method, problem)
    except TooCostly as error:
        if not (method.one_lattice and problem.suits_levels and problem.measure.splits):
            raise
        if given:
            raise ValueError(f"{error}. Multiscale() is made for wide and rough kernels") from None
    return _approximated(problem, Multiscale())


def _record(approximation: Approximation, method: Method) -> dict[str, Any]:
    """What a dataset says of its model, its method and its error."""
    problem, errors = approximation.problem, approximation.errors
    prints = {
        "kernel": _kernel_fingerprint(approximation),
        "measure": problem.measure.fingerprint(approximation.cells),
    }
    attributes = {
        "model": {"kernel": problem.given, "measure": problem.measure, **describe(problem.domain)},
        "method": method,
        "fingerprint": {name: values for name, values in prints.items() if values},
        "norm": problem.exponents[0],
        "error": errors.accuracy.error,
        "relative_error": errors.accuracy.relative,
        "difference_error": errors.difference,
        "error_bound": errors.accuracy.bound,
        "bias": errors.moments.bias,
        "rms_error": errors.moments.rms,
    }
    return {name: describe(value) for name, value in attributes.items() if value is not None}


def _kernel_fingerprint(approximation: Approximation) -> list[float]:
    """Numbers that change with a user's function, even where its name and its code do not."""
    problem, lattice = approximation.problem, approximation.lattice
    if not problem.kernel.custom:
        return []
    flats = np.zeros(1, np.int64) if problem.stationary else problem.even_points(_PAIRS // 4)
    t = {name: np.zeros(1) for name in problem.space} if problem.stationary else problem.at(flats)
    integrands = Integrands.at(problem.kernel, problem.space, t)
    rows = np.arange(_PAIRS) % len(flats)
    low, high = (corner[rows].T for corner in integrands.cut(lattice.reach))
    # Strides that differ from those of the points t, so that the pairs fill their joint space.
    unit = low_discrepancy(_PAIRS, len(low) + 5)[: len(low)]
    values = integrands.off_poles(rows, low + (high - low) * unit)
    prints = projections(values) + projections((high - low).ravel())
    if problem.convolves(lattice.cell) and approximation.operator.halo:
        prints += projections(approximation.row(0).weights.ravel())
    return prints
