"""From an approximation to a job that workers can compute."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dfield._approximation.exact import approximate_exactly
from dfield._approximation.methods import Exact, Method, Step
from dfield._approximation.problem import Problem
from dfield._approximation.record import record
from dfield._approximation.result import Approximation, Weights
from dfield._approximation.search import footprint_size
from dfield._approximation.step import approximate_by_steps
from dfield._approximation.wavelet import approximate_by_wavelets
from dfield._graph.chunking import Chunking, choose_chunks, choose_halo
from dfield._graph.job import REALIZATION, Job
from dfield._model.boxes import Box
from dfield._model.cells import Cells
from dfield._model.domain import Grid
from dfield._model.sections import Sections
from dfield._model.tails import decay
from dfield._numerics.choice import operator_for
from dfield._numerics.operator import Operator
from dfield._numerics.shot_noise import ShotNoise
from dfield._numerics.shots import ShotSource


class Assembly(NamedTuple):
    job: Job
    approximation: Approximation
    #: The cells that the field needs.
    hull: Box
    chunking: Chunking
    halo_reason: str


def assemble(
    problem: Problem,
    method: Method,
    *,
    seed: int,
    realizations: range | None,
    dtype: np.dtype[Any],
    chunks: Any,
    halo: str,
) -> Assembly:
    domain, stretches = problem.domain, _periodic_stretches(problem)
    approximation = _approximate_within(problem, method, stretches)
    weights, problem = approximation.weights, approximation.weights.problem
    lattice, hull = weights.lattice, problem.hull(weights.lattice)
    if any(stretches) and weights.stencil is None and not isinstance(method, Exact):
        raise ValueError("a periodic axis needs cells that divide the grid's step on every axis")
    if isinstance(method, Exact):
        operator: Operator = ShotNoise(lattice, domain, ShotSource(stretches))
        periods: tuple[range | None, ...] = (None,) * len(hull)
    else:
        operator, periods = operator_for(weights, hull), _periods(weights, stretches)
    cells = Cells(lattice.space, tuple(lattice.cell.tolist()), hull)
    problem.measure.validate(cells)

    lead = {} if realizations is None else {REALIZATION: len(realizations)}
    shape = lead | dict(zip(domain.dims, domain.shape, strict=True))
    chunking = choose_chunks(chunks, shape, len(lead), operator, footprint_size(problem, lattice))
    job = Job(
        operator=operator,
        measure=problem.measure,
        domain=domain,
        cell=dict(zip(cells.names, cells.size, strict=True)),
        periods=periods,
        seed=seed,
        realizations=realizations,
        dtype=dtype,
        chunks=chunking.sizes,
        halo=halo,
        record=record(approximation, method, cells),
    )
    mode, reason = choose_halo(job, halo)
    return Assembly(replace(job, halo=mode), approximation, hull, chunking, reason)


Stretches = tuple[tuple[float, float] | None, ...]


def _periodic_stretches(problem: Problem) -> Stretches:
    """On each periodic axis, the stretch of space that repeats."""
    axes = problem.domain.axes if isinstance(problem.domain, Grid) else {}
    stretches = {}
    for name, axis in axes.items():
        if axis.periodic:
            if not (problem.stationary and problem.measure.homogeneous):
                raise ValueError(
                    f"axis {name!r} is periodic, which needs a stationary kernel and a measure "
                    "that is the same everywhere; make the axis plain"
                )
            low = float(axis.positions([0, axis.size - 1]).min())
            stretches[name] = low, low + abs(axis.step) * axis.size
    return tuple(stretches.get(name) for name in problem.space)


def _approximate(problem: Problem, method: Method) -> Approximation:
    if isinstance(method, Exact):
        return approximate_exactly(problem)
    if isinstance(method, Step):
        return approximate_by_steps(problem, method)
    return approximate_by_wavelets(problem, method)


def _approximate_within(problem: Problem, method: Method, stretches: Stretches) -> Approximation:
    """A kernel that would overlap itself on a periodic axis is wrapped first."""
    if not any(stretches):
        return _approximate(problem, method)
    sections = Sections.at(problem.kernel, problem.space, problem.at([0]))
    periods = np.array([s[1] - s[0] if s else math.inf for s in stretches])

    def fits(reach: float) -> bool:
        low, high = sections.cut(reach)
        return bool((high - low <= periods * (1 + 1e-9)).all())

    fading = None if sections.bounded else decay(sections, problem.exponents[0])
    if fits(0.0 if fading is None else fading.reach(fading.total / 2)):
        try:
            found = _approximate(problem, method)
        except ValueError:
            if fits(math.inf):
                raise
        else:
            if fits(found.weights.lattice.reach):
                return found
    return _approximate(problem.wrapped(), method)


def _periods(weights: Weights, stretches: Stretches) -> tuple[range | None, ...]:
    """The cells that repeat."""
    periods: list[range | None] = []
    for stretch, size in zip(stretches, weights.lattice.cell, strict=True):
        if stretch is None:
            periods.append(None)
        else:
            first = math.floor(stretch[0] / size + 0.25)
            periods.append(range(first, first + round((stretch[1] - stretch[0]) / size)))
    return tuple(periods)
