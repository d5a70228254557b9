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
    if isinstance(method, Exact):
        approximation = approximate_exactly(problem)
    elif isinstance(method, Step):
        approximation = approximate_by_steps(problem, method)
    else:
        approximation = approximate_by_wavelets(problem, method)
    weights = approximation.weights
    lattice, hull = weights.lattice, problem.hull(weights.lattice)
    _require_room_in_periods(weights, stretches, exact=isinstance(method, Exact))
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


def _require_room_in_periods(weights: Weights, stretches: Stretches, *, exact: bool) -> None:
    """A kernel that overlapped itself would change the marginal law, and the stated error."""
    lattice = weights.lattice
    if not any(stretches):
        return
    low, high = lattice.place(weights.problem.at([0])).sections.cut(lattice.reach)
    for name, stretch, width in zip(lattice.space, stretches, (high - low)[0], strict=True):
        if stretch is not None and width > (period := stretch[1] - stretch[0]) * (1 + 1e-9):
            raise ValueError(
                f"the kernel is {width:g} wide on the periodic axis {name!r}, whose period is "
                f"{period:g}; use a longer axis or a narrower kernel"
            )
    if weights.stencil is None and not exact:
        raise ValueError("a periodic axis needs cells that divide the grid's step on every axis")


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
