"""The approximation of a kernel that varies with t by a blend of stationary kernels, its knots."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dfield._arrays import Coordinates, Floats, Integers
from dfield._geometry.cells import Box, hull_of
from dfield._geometry.domains import Domain
from dfield._methods.multiscale.on_grid import OnGrid
from dfield._methods.multiscale.placement import Placement
from dfield._methods.problem import Problem
from dfield._methods.stamps import Nodes, Stamps, of_rows
from dfield._methods.worst import Errors
from dfield._operators.blend import Blend, Term
from dfield._operators.level_stencils import Stencils
from dfield._operators.levels import LevelSums
from dfield._weights import Lattice, Row, blank, summed
from dfield.kernels._base import Kernel

#: An output point's index on each dimension of the field.
Index: TypeAlias = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Knot:
    """A stationary kernel's stencils."""

    sums: LevelSums
    #: Those of all levels, with the ones that a remainder stands for.
    rows: Mapping[int, Row]
    #: Within these half-widths, no coarser level adds much error.
    inner: Floats


@dataclass(frozen=True, eq=False)
class Knots(ABC):
    """Stationary kernels, and the share of each in every output point. Workers get a copy."""

    domain: Domain
    placement: Placement

    @abstractmethod
    def terms(self, window: Box) -> Iterator[Term]:
        """The fields that have a share in these output points."""

    @abstractmethod
    def shares(self, index: Index) -> list[tuple[float, Knot]]:
        """The same for one point."""

    @abstractmethod
    def frozen(self, index: Index) -> Kernel:
        """The true kernel of one point, moved to t = 0."""

    @abstractmethod
    def __str__(self) -> str:
        """Where the knots lie, as the plan says it."""

    def at(self, index: Any) -> Coordinates:
        """The position of a point, or those of the points (d, B), as an array for each axis."""
        axes = zip(self.domain.axes.items(), index, strict=True)
        return {name: axis.positions(np.atleast_1d(k)) for (name, axis), k in axes}


@dataclass(frozen=True, eq=False, kw_only=True)
class Blended(OnGrid):
    """Its `stencils` hold no weights, only the boxes in which those of every knot lie."""

    knots: Knots

    @classmethod
    def of(
        cls,
        problem: Problem,
        knots: Knots,
        stencils: Stencils,
        errors: Errors,
        reach: float,
        nonnegative: bool = False,
    ) -> "Blended":
        cell, base, _, first, strides = knots.placement
        sums = Blend(knots, stencils, first, strides, nonnegative)
        lattice = Lattice(problem.kernel, problem.space, cell, "average", reach)
        found = cls(problem, lattice, errors, sums, base=base, knots=knots)
        found.require_drawable()
        return found

    def _rows(self, node: Sequence[int], level: int | None) -> list[Row]:
        axes = zip(node, self.sums.first, self.sums.strides, strict=True)
        found = []
        for share, knot in self.knots.shares(tuple((j - first) // r for j, first, r in axes)):
            stencils = knot.sums.stencils
            if stencils.remainder if level is None else level in stencils.rows:
                found += [Row(k, share * weights) for k, weights in stencils.weights(node, level)]
        return found or [Row(k, 0.0 * w) for k, w in self.stencils.weights(node, level)]

    @property
    def nodes(self) -> Nodes:
        """The output points, since the knots span only the parameters that those have."""
        spacing = self.lattice.cell * self.sums.strides
        return Nodes(super().nodes.start, spacing, self.problem.domain.shape)

    def stamps_of(self, nodes: Integers, shares: Floats) -> Iterator[Stamps]:
        terms = [
            (owner, shares[owner, *offset], self.sums.node(nodes[owner] + offset))
            for owner, *offset in np.argwhere(shares).tolist()
        ]
        for level in [*self.stencils.rows, *[None] * bool(self.stencils.remainder)]:
            rows: dict[int, list[tuple[float, Row]]] = defaultdict(list)
            for owner, share, node in terms:
                rows[owner] += [(share, row) for row in self._rows(node, level)]
            yield from of_rows(level, ((owner, summed(own)) for owner, own in rows.items()))

    def _remainder_size(self) -> float:
        sample = np.unravel_index(self.problem.even_points(1)[0], self.problem.domain.shape)
        weights = self._collected([(self.sums.node(list(map(int, sample))), 1)], None)[1]
        return float(np.square(weights).sum())

    def notes(self) -> Iterator[tuple[str, str]]:
        yield "blend", str(self.knots)
        yield from super().notes()


def envelope(stencils: Sequence[Stencils]) -> Stencils:
    """Boxes around these, on every level from their finest to their coarsest."""
    levels, phase = {level for one in stencils for level in one.rows}, stencils[0].phase
    rows = {
        level: blank(hull_of(one.rows[level].box for one in stencils if level in one.rows))
        if level in levels
        else blank((range(1),) * len(phase))
        for level in range(min(levels), max(levels) + 1)
    }
    remainders = [one.remainder.box for one in stencils if one.remainder]
    return Stencils(rows, phase, remainder=blank(hull_of(remainders)) if remainders else None)
