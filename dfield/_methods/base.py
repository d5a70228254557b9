"""What every method provides, and the approximation that it makes of a model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dfield._arrays import Coordinates, Floats, Integers
from dfield._description import Part
from dfield._geometry.cells import Box, Cells
from dfield._methods.entries import collected
from dfield._methods.problem import Problem, TooCostly, footprint_size
from dfield._methods.stamps import Nodes, Stamps, of_footprints, of_rows
from dfield._methods.worst import Errors, Rows, Worst, errors_on, worst_error
from dfield._model.decay import decay
from dfield._model.integrals import Integrals
from dfield._model.integrands import Integrands
from dfield._model.law import Law
from dfield._model.sides import sign_of
from dfield._operators.base import Operator
from dfield._operators.moving import Interleaved, MovingAverage
from dfield._operators.noise import DrawnNoise, Noise
from dfield._operators.running import RunningSums, SummedSteps
from dfield._operators.weighted import WeightedSum
from dfield._random.stream import Stream
from dfield._weights import Lattice, Row

#: Each serves some kernels and domains, far faster than a `WeightedSum`.
_QUICK_OPERATORS = (RunningSums, SummedSteps, Interleaved)


class Remedies(NamedTuple):
    """What to do about a large error of values and of differences; None to accept it."""

    values: str | None = None
    differences: str | None = None


class Method(Part, ABC):
    """A way to turn the integral into a sum."""

    #: Whether all its cells have one size, so that a wide or a rough kernel is dear.
    one_lattice: ClassVar[bool] = True

    @abstractmethod
    def approximate(self, problem: Problem) -> "Approximation":
        """Choose the weights, and measure their error."""

    def remedies(self, approximation: "Approximation") -> Remedies:
        """The advice in a warning."""
        if approximation.problem.suits_levels:
            return Remedies(differences="use the method Multiscale(), which keeps it")
        finer = {name: float(f"{size / 4:.15g}") for name, size in approximation.cell.items()}
        size = next(iter(finer.values())) if len(set(finer.values())) == 1 else finer
        return Remedies(differences=f"use finer cells, as in Step(cell={size})")


@dataclass(frozen=True, eq=False)
class Approximation:
    """f̃_t for every output point, its error, and the operator that sums it."""

    #: Whether the increments are those of the tree, and not drawn cell by cell.
    on_tree: ClassVar[bool] = False
    #: Whether `stamps_at` gives the weights of any point. If not, only `nodes` have any.
    anywhere: ClassVar[bool] = True

    problem: Problem
    lattice: Lattice
    errors: Errors
    operator: Operator
    #: The weights by output point, unless they are the lattice's own.
    rows: Rows | None = None
    #: The terms of a series that were kept and computed.
    terms: tuple[int, int] | None = None

    @property
    def cell(self) -> dict[str, float]:
        """That of level 0."""
        return self.lattice.sizes

    @cached_property
    def cells(self) -> Cells:
        """Those that the field needs, as far as a sample of its points shows."""
        return Cells(
            self.lattice.space, tuple(self.lattice.cell.tolist()), self.problem.hull(self.lattice)
        )

    @property
    def integrals(self) -> Integrals:
        problem, hull = self.problem, self.lattice.interior(self.cells.index)
        return Integrals(problem.given, problem.measure, problem.domain, hull)

    @cached_property
    def periods(self) -> tuple[range | None, ...]:
        """On each periodic axis, the cells that repeat."""
        problem = self.problem
        if problem.domain.periods and not problem.convolves(self.lattice.cell):
            raise ValueError(
                "a periodic axis needs cells that divide the grid's step on every axis"
            )
        return tuple(
            ends and range(k := math.floor(ends[0] / h + 0.25), k + round((ends[1] - ends[0]) / h))
            for ends, h in zip(problem.stretches, self.lattice.cell, strict=True)
        )

    @property
    def source(self) -> Callable[[Stream], Noise]:
        """Λ for a seed and some realisations."""
        cells = self.cells
        return partial(DrawnNoise, self.problem.measure, cells.names, cells.size, self.periods)

    @property
    def family(self) -> Hashable:
        """Equal where one stream gives the same Λ; None if no other approximation can have it."""
        return "lattice", self.cells.size, self.periods

    @property
    def drawn_cell(self) -> dict[str, float]:
        """The finest cell on which increments are drawn."""
        return dict(zip(self.cells.names, self.cells.size, strict=True))

    @property
    def footprint(self) -> float:
        """The most cells under one kernel."""
        return footprint_size(self.problem, self.lattice)

    @property
    def levels(self) -> tuple[int, ...]:
        """Those that have weights, from fine to coarse."""
        return (0,)

    def checked_level(self, level: Any, others: Sequence[str] = ()) -> int:
        if isinstance(level, bool) or level not in self.levels:
            first, last = self.levels[0], self.levels[-1]
            allowed = " or ".join([f"{first}" + f" to {last}" * (last > first), *map(repr, others)])
            raise ValueError(f"level must be {allowed}, as in plan.levels, got {level!r}")
        return int(level)

    def increments(self, level: Any) -> tuple[Callable[[Stream], Noise], dict[str, float], Box]:
        """Λ on a level or by default the finest, its cell, and the cells that the field needs."""
        self.checked_level(self.levels[0] if level is None else level)
        return self.source, self.lattice.sizes, self.problem.hull(self.lattice, exhaustive=True)

    def weights(self, flat: int, level: Any) -> tuple[dict[str, float], Sequence[Any], Floats]:
        """A cell, the indices on each axis and one point's weights there.

        They are those of a level, or by default those of all levels, on the finest cells.
        """
        self.checked_level(self.levels[0] if level is None else level)
        row = self.row(flat)
        return self.lattice.sizes, row.box, row.weights.copy()

    def row(self, flat: int) -> Row:
        """f̃_t at one output point."""
        if self.rows is not None:
            return self.rows(flat)
        return self.lattice.footprints(self.problem.at([flat])).row()

    @property
    def nodes(self) -> Nodes | None:
        """Points a cell apart that sit alike in their cells, if those lie on the field's axes."""
        domain, lattice = self.problem.domain, self.lattice
        if lattice.space != domain.names:
            return None
        first = np.concatenate(list(self.problem.at([0]).values()))
        return Nodes(
            first if domain.strides(lattice.space, lattice.cell) else 0 * first, lattice.cell
        )

    def stamps_at(self, t: Coordinates, flat: Integers) -> Iterator[Stamps]:
        """The weights of points that have these numbers in the output, or −1 if they have none."""
        given = (flat >= 0) & (self.rows is not None)
        yield from of_rows(0, ((i, self.row(int(flat[i]))) for i in np.flatnonzero(given).tolist()))
        if len(others := np.flatnonzero(~given)):
            footprints = self.lattice.footprints({name: line[others] for name, line in t.items()})
            yield from of_footprints(others, footprints)

    def stamps_of(self, nodes: Integers, shares: Floats) -> Iterator[Stamps]:
        """The weights of sums over boxes of `nodes`, each from a first one and with its shares."""
        assert self.nodes is not None
        owner, *offset = np.nonzero(shares)
        places = self.nodes.start + (nodes[owner] + np.transpose(offset)) * self.nodes.spacing
        footprints = self.lattice.footprints(dict(zip(self.lattice.space, places.T, strict=True)))
        for stamps in of_footprints(np.arange(len(owner)), footprints):
            yield stamps._replace(
                owner=owner[stamps.owner], factor=shares[shares != 0][stamps.owner]
            )

    def points(self, noise: Any) -> tuple[Integers, Floats, Floats]:
        """The realisation, position and mark of each of the measure's points near the field."""
        raise ValueError("only Exact() has points; the other methods have increments()")

    @property
    def stationary(self) -> bool:
        """Whether the computed values have one law at every point, and so do their differences."""
        return self.problem.convolves(self.lattice.cell) and self.problem.measure.homogeneous

    def law(self, flat: int, base: int | None = None) -> Law:
        """That of the computed value at one output point, less the one at `base`."""
        cells, weights = self.row(flat).entries()
        if base is not None:
            others, taken = self.row(base).entries()
            cells, weights = np.concatenate([cells, others]), np.concatenate([weights, -taken])
            for axis, period in enumerate(self.periods):
                if period is not None:
                    cells[:, axis] = period.start + (cells[:, axis] - period.start) % len(period)
            cells, weights = collected(cells, weights)
        x = dict(zip(self.lattice.space, ((cells + 0.5) * self.lattice.cell).T, strict=True))
        return Law(self.problem.measure, weights, np.full(len(weights), self.lattice.volume), x)

    def cut_law(self, flat: int) -> Law:
        """Like `law`, where that is the model's own and so does not end at the kernel's cut."""
        return self.law(flat)

    @property
    def keeps_sign(self) -> bool:
        """Whether a kernel of one sign has weights of that sign. Part of a series may not."""
        rows = map(self.row, self.problem.even_points(16).tolist())
        return self.terms is None or all(sign_of(row.weights) for row in rows)

    def caution(self) -> str | None:
        """A warning, with its remedy, of a fault that the stated errors do not show."""
        return None

    def notes(self) -> Iterator[tuple[str, str]]:
        """The method's own lines in the plan."""
        sizes = ", ".join(f"{name} {size:.6g}" for name, size in self.lattice.sizes.items())
        if halo := self.operator.halo:
            steps = " x ".join(str(abs(r)) for r in halo.strides)
            stencil = " x ".join(f"{n:,}" for n in halo.shape)
            yield "cell", f"{sizes}; {steps} to a grid step; the stencil has {stencil}"
        else:
            yield "cell", f"{sizes}; up to about {self.footprint:,.0f} cells under one kernel"
        if self.terms is not None:
            yield "terms", f"{self.terms[0]:,} kept of {self.terms[1]:,} computed"
        yield from self.measure_notes()

    def measure_notes(self) -> Iterator[tuple[str, str]]:
        if figures := self.problem.measure.approximation(self.cells.volume):
            shown = (f"{name.replace('_', ' ')} {value:.3g}" for name, value in figures.items())
            yield "increments", f"approximate: {', '.join(shown)}"


def on_lattice(problem: Problem, lattice: Lattice, found: Worst | None = None) -> Approximation:
    """The approximation by a lattice's own weights, whose worst error may already be `found`."""
    operator: Operator
    rows = None
    if problem.convolves(lattice.cell):
        operator, rows = moved(problem, lattice, lattice.footprints(problem.at([0])).row())
    else:
        hull = problem.hull(lattice)
        quick = (kind.of(lattice, problem.domain, hull) for kind in _QUICK_OPERATORS)
        operator = next(filter(None, quick), None) or WeightedSum(lattice, problem.domain)
    errors = errors_on(problem, lattice, found or worst_error(problem, lattice, rows), rows)
    return Approximation(problem, lattice, errors, operator, rows)


def moved(problem: Problem, lattice: Lattice, stencil: Row) -> tuple[Operator, Rows]:
    """The first output point's weights, moved across the grid."""
    strides = problem.domain.strides(lattice.space, lattice.cell)
    assert strides is not None
    operator = MovingAverage(stencil, strides)
    return operator, partial(operator.row, problem.domain.shape)


def approximate(method: Method, problem: Problem) -> Approximation:
    """The method's approximation, after wrapping a kernel that is wider than a periodic axis."""
    if not any(problem.stretches):
        return method.approximate(problem)
    integrands = Integrands.at(problem.kernel, problem.space, problem.at([0]))
    fading = None if integrands.bounded else decay(integrands, problem.exponents[0])
    if problem.fits_periods(0.0 if fading is None else fading.reach(fading.total / 2)):
        try:
            found = method.approximate(problem)
        except TooCostly:
            if problem.fits_periods(math.inf):
                raise
        else:
            if problem.fits_periods(found.lattice.reach):
                return found
    return method.approximate(problem.wrapped())
