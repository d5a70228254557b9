"""Approximations whose increments are those of the tree: on one level of it, or on many."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._geometry.cells import Box, Cells, hull_of
from dfield._methods.base import Approximation
from dfield._methods.multiscale.node_shares import node_stamps
from dfield._methods.stamps import Nodes, Stamps
from dfield._model.integrals import Integrals
from dfield._model.integrands import Integrands
from dfield._model.law import Law
from dfield._model.noises import is_gaussian
from dfield._operators.levels import NEIGHBOURS, LevelNoise, LevelSums, Stencils, cells_per_point
from dfield._operators.noise import Noise
from dfield._random.stream import Stream
from dfield._weights import Row, collected, places_among

#: The most cells on which a point's weights on all levels are given as one array.
_MAX_JOINED = 2**24


#: The name of the level of the remainder.
REMAINDER = "remainder"


@dataclass(frozen=True, eq=False, kw_only=True)
class OnTree(Approximation):
    """Weights on the tree's increments. The lattice is its level number `base`."""

    on_tree = True

    base: int
    #: How many levels below its own finest a measure without a split is drawn, for other terms.
    deeper: int = 0

    @property
    def cell(self) -> dict[str, float]:
        return {name: math.ldexp(size, -self.base) for name, size in super().cell.items()}

    @property
    def levels(self) -> tuple[int, ...]:
        return (self.base,)

    @cached_property
    def periods(self) -> tuple[range | None, ...]:
        """Those of a shared noise start on a whole step, which is an edge on every level."""
        own, problem = super().periods, self.problem
        if not problem.shared:
            return own
        axes = zip(own, problem.stretches, problem.steps, self.lattice.cell, strict=True)
        return tuple(
            cells
            and ends
            and range(k := math.floor(ends[0] / step + 0.25) * round(step / h), k + len(cells))
            for cells, ends, step, h in axes
        )

    @property
    def family(self) -> Hashable:
        exponent = math.frexp(self.lattice.cell[0])[1]
        return "tree", tuple(np.ldexp(self.lattice.cell, -exponent).tolist())

    @property
    def drawn_cell(self) -> dict[str, float]:
        return {name: math.ldexp(size, -self.deeper) for name, size in super().drawn_cell.items()}

    @property
    def source(self) -> Callable[[Stream], Noise]:
        return self._source(0)

    def _source(self, level: int) -> Callable[[Stream], LevelNoise]:
        names, cell = self.lattice.space, tuple(self.lattice.cell.tolist())
        finest = self.levels[0] - self.base - self.deeper
        return partial(LevelNoise, self.problem.measure, names, cell, self.periods, finest, level)


@dataclass(frozen=True, eq=False, kw_only=True)
class ManyLevels(OnTree, ABC):
    """Weights on several levels. A subclass says where its points lie, and what each one takes."""

    stencils: Stencils
    #: Whether the stencils were made to keep the kernel's sign.
    signed: bool = False

    @property
    def keeps_sign(self) -> bool:
        return self.signed

    @property
    def family(self) -> Hashable:
        """A remainder stands for fine levels of this kernel alone."""
        return None if self.stencils.remainder else super().family

    @property
    def levels(self) -> tuple[int, ...]:
        return tuple(sorted(level + self.base for level in self.stencils.rows))

    @cached_property
    def cells(self) -> Cells:
        level = min(self.stencils.rows)
        return Cells(
            self.lattice.space,
            tuple(np.ldexp(self.lattice.cell, level).tolist()),
            self._hull(level),
        )

    @property
    def footprint(self) -> float:
        return sum(row.weights.size for row in self.stencils.rows.values())

    @property
    def integrals(self) -> Integrals:
        return Integrals(self.problem.given, self.problem.measure, self.problem.domain)

    def require_drawable(self) -> None:
        """The measure checks the finest cells itself."""
        top = max(self.stencils.rows)
        if max(max(-k.start, k.stop) for k in self.cells.index) >= 2**61:
            raise ValueError(
                f"cells of size {min(self.cells.size):.3g} cannot be numbered this far from 0; "
                "move the domain nearer, or loosen the tolerances"
            )
        if self.problem.measure.splits:
            with np.errstate(over="ignore"):
                volume = float(np.ldexp(self.lattice.volume, (top + 8) * len(self.lattice.space)))
            try:
                self.problem.measure.check_volume(volume)
            except ValueError as error:
                raise ValueError(
                    f"the kernel needs levels up to {top}, which float64 cannot hold: {error}. A "
                    "kernel that fades faster, or a larger rtol, needs fewer"
                ) from error

    @abstractmethod
    def _hull(self, level: int | None) -> Box:
        """The cells that the field needs on one level, or with None for the remainder."""

    @abstractmethod
    def _node(self, flat: int) -> list[Any]:
        """An output point, as `_rows` knows it."""

    @abstractmethod
    def _rows(self, node: Sequence[Any], level: int | None) -> list[Row]:
        """Boxes whose sum is a node's weights on one level, or with None on the remainder."""

    def _own(self, level: Any) -> int | None:
        """A user's name for a level, as the stencils count it."""
        if level == REMAINDER and self.stencils.remainder:
            return None
        return self.checked_level(level, [REMAINDER] * bool(self.stencils.remainder)) - self.base

    def _sizes(self, level: int | None) -> dict[str, float]:
        return dict(
            zip(self.lattice.space, np.ldexp(self.lattice.cell, level or 0).tolist(), strict=True)
        )

    def increments(self, level: Any) -> tuple[Callable[[Stream], Noise], dict[str, float], Box]:
        if level is not None:
            own = self._own(level)
            source = self._source(own or 0)
            return (
                (partial(_remainder, source) if own is None else source),
                self._sizes(own),
                self._hull(own),
            )
        finest = min(self.stencils.rows)
        hull = hull_of([_refined(self._hull(n), n - finest) for n in self.stencils.rows])
        self._require_few(hull, 2**40)
        return self._source(finest), self._sizes(finest), hull

    def weights(self, flat: int, level: Any) -> tuple[dict[str, float], Sequence[Any], Floats]:
        """For a field that starts from 0, the cells between there and the point are left out."""
        chosen = list(self.stencils.rows) if level is None else [self._own(level)]
        finest = min(n or 0 for n in chosen)
        rows = [(row, (n or 0) - finest) for n in chosen for row in self._rows(self._node(flat), n)]
        boxes = [_refined(row.box, halvings) for row, halvings in rows]
        self._require_few(max(boxes, key=_cells_in), max(_MAX_JOINED, 2 * rows[0][0].weights.size))
        lines = [
            np.unique(np.concatenate([np.arange(k.start, k.stop) for k in ranges]))
            for ranges in zip(*boxes, strict=True)
        ]
        total = np.zeros(list(map(len, lines)))
        for (row, halvings), box in zip(rows, boxes, strict=True):
            where = (
                slice(*np.searchsorted(line, (k.start, k.stop)))
                for line, k in zip(lines, box, strict=True)
            )
            total[*where] += np.kron(row.weights, np.ones([2**halvings] * len(box)))
        return self._sizes(finest), lines, total

    def _require_few(self, box: Box, limit: float) -> None:
        if _cells_in(box) > limit:
            raise ValueError(
                f"all levels together would take {_cells_in(box):.2g} of the finest cells; ask "
                f"for one level at a time, from {self.levels[0]} to {self.levels[-1]}"
            )

    def law(self, flat: int, base: int | None = None) -> Law:
        """A point's weights depend a little on how it sits in its coarse cells, so the law of a
        stationary field is the mean over a few points, and their spread is its uncertainty."""
        pair = [(self._node(flat), 1)] + ([] if base is None else [(self._node(base), -1)])
        shifts = (
            (0, 0x1555555, 0x3779B97, 0x209E667)
            if self.stationary and max(self.stencils.rows) > 0
            else (0,)
        )
        laws = [
            self._law([([j + shift for j in node], sign) for node, sign in pair])
            for shift in shifts
        ]
        s, unit = self.problem.exponents[0], laws[0].unit
        sizes = [float(law.volumes @ np.abs(law.weights / unit) ** s) for law in laws]
        shift = np.repeat(shifts, [len(law.weights) for law in laws])
        return Law(
            self.problem.measure,
            np.concatenate([law.weights for law in laws]),
            np.concatenate([law.volumes for law in laws]) / len(laws),
            {
                n: np.concatenate([law.x[n] for law in laws]) - shift * h
                for n, h in self._sizes(0).items()
            },
            spread=float(np.ptp(sizes)) / (max(sizes) or 1.0),
        )

    def _law(self, terms: list[tuple[list[int], int]]) -> Any:
        """From the top down, each cell adds its parent's weight and takes a share of its volume."""
        d = len(self.lattice.space)
        parts: list[tuple[Integers, Floats, Floats, int]] = []
        for level, cells, weights in reversed(list(self._with_parents(terms))):
            if parts:
                above, inherited, volumes, _ = parts[-1]
                parent = places_among(above, cells >> 1)
                weights += inherited[parent]
                np.subtract.at(volumes, parent, 0.5**d)
            parts.append((cells, weights, np.ones(len(weights)), level))
        if self.stencils.remainder:  # in two halves of opposite sign, so that it has no mean
            cells, weights = self._collected(terms, None)
            parts += [(cells, sign * weights, np.full(len(weights), 0.5), 0) for sign in (1, -1)]
        x = (
            np.concatenate([np.ldexp(cells + 0.5, level) for cells, *_, level in parts])
            * self.lattice.cell
        )
        return Law(
            self.problem.measure,
            np.concatenate([weights for _, weights, *_ in parts]),
            np.concatenate([np.ldexp(v, level * d) for *_, v, level in parts])
            * self.lattice.volume,
            dict(zip(self.lattice.space, x.T, strict=True)),
        )

    def _with_parents(
        self, terms: list[tuple[list[int], int]]
    ) -> Iterator[tuple[int, Integers, Floats]]:
        """From the finest level up, its cells and weights, with the parents of all finer cells."""
        parents = np.zeros((0, len(self.lattice.space)), np.int64)
        for level in sorted(self.stencils.rows):
            cells, weights = self._collected(terms, level)
            cells, weights = collected(
                np.vstack([cells, parents]), np.append(weights, np.zeros(len(parents)))
            )
            parents = cells >> 1
            yield level, cells, weights

    def _collected(
        self, terms: list[tuple[list[int], int]], level: int | None
    ) -> tuple[Integers, Floats]:
        rows = [(row, sign) for node, sign in terms for row in self._rows(node, level)]
        cells = np.concatenate(
            [
                row.first + np.indices(row.weights.shape).reshape(len(row.first), -1).T
                for row, _ in rows
            ]
        )
        for axis, period in enumerate(self.periods):
            if period is not None and len(terms) > 1:
                cells[:, axis] %= len(period) << -(level or 0)
        return collected(cells, np.concatenate([sign * row.weights.ravel() for row, sign in rows]))

    def notes(self) -> Iterator[tuple[str, str]]:
        rows, levels = self.stencils.rows, self.levels
        sizes = ", ".join(f"{name} {size:.6g}" for name, size in self.cell.items())
        yield "cell", f"{sizes} on level 0, and twice as large on each level above"
        shapes = [(" x ".join(map(str, rows[n - self.base].weights.shape)), n) for n in levels]
        runs = [
            (shape, [n for _, n in run])
            for shape, run in itertools.groupby(shapes, lambda pair: pair[0])
        ]
        stencils = (f"{shape} on {ns[0]}" + f" to {ns[-1]}" * (len(ns) > 1) for shape, ns in runs)
        yield "levels", f"{levels[0]} to {levels[-1]}, with stencils of {', '.join(stencils)}"
        if self.stencils.remainder:
            variance = self.problem.measure.unit_variance() * self.lattice.volume
            deviation = math.sqrt(variance * self._remainder_size())
            yield (
                "remainder",
                f"all finer levels are drawn as one Gaussian field with a standard deviation of "
                f"{deviation:.3g}. It is no error, but a zoom draws it anew",
            )
        yield from self._fine_notes()
        if not self.problem.measure.splits:
            yield (
                "increments",
                "the measure has no exact split, so coarse cells are sums of the finest",
            )
        yield from self.measure_notes()

    @abstractmethod
    def _fine_notes(self) -> Iterator[tuple[str, str]]:
        """What the plan says of the finest cells."""

    def _remainder_size(self) -> float:
        """The sum of the squares of its weights."""
        assert self.stencils.remainder
        return float(np.square(self.stencils.remainder.weights).sum()) * (1 + self.stencils.pinned)


@dataclass(frozen=True, eq=False, kw_only=True)
class OnGrid(ManyLevels):
    """The output points are nodes of level 0."""

    anywhere = False

    sums: LevelSums

    def _hull(self, level: int | None) -> Box:
        row = self.stencils.remainder if level is None else self.stencils.rows[level]
        assert row is not None
        nodes = self.sums.nodes(tuple(map(range, self.problem.domain.shape)))[0]
        if level is not None and level > 0:
            ends = ((k[0] >> level, k[-1] >> level) for k in nodes)
            nodes = tuple(range(a + NEIGHBOURS.start, b + NEIGHBOURS.stop) for a, b in ends)
        box = tuple(self.sums.cells(nodes, row, level or 0, sparse=False))
        return hull_of([box, row.box]) if self.stencils.pinned else box

    def _node(self, flat: int) -> list[int]:
        return self.sums.node(list(map(int, np.unravel_index(flat, self.problem.domain.shape))))

    def _rows(self, node: Sequence[int], level: int | None) -> list[Row]:
        return self.stencils.weights(node, level)

    @property
    def nodes(self) -> Nodes:
        return Nodes(np.concatenate(list(self.problem.at([0]).values())), self.lattice.cell)

    def stamps_of(self, nodes: Integers, shares: Floats) -> Iterator[Stamps]:
        return node_stamps(self.stencils, nodes + self.sums.first, shares)

    def _fine_notes(self) -> Iterator[tuple[str, str]]:
        if self.levels[0] < self.base:
            count = cells_per_point(self.stencils.rows, self.sums.strides)
            text = f"{count:,.0f} increments for each point"
            jumps = not is_gaussian(self.problem.measure)
            if jumps and self.problem.stationary and np.isinf(self._at_zero()).any():
                text += (
                    ". With jumps, the kernel's pole makes the field unbounded and costly; "
                    "kernels.from_covariance defines the model on the grid instead"
                )
            yield "fine cells", text

    def _at_zero(self) -> Floats:
        zero = dict.fromkeys(self.lattice.space, np.zeros(1))
        return Integrands.at(self.problem.kernel, self.lattice.space, zero).values(
            0, list(zero.values()), poles=True
        )


def _remainder(source: Callable[[Stream], LevelNoise], stream: Stream) -> Noise:
    return source(stream).remainder


def _refined(box: Box, halvings: int) -> Box:
    return tuple(range(k.start << halvings, k.stop << halvings) for k in box)


def _cells_in(box: Box) -> float:
    return math.prod(float(k.stop - k.start) for k in box)
