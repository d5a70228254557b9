"""An approximation with weights on many levels: its increments, weights, law and notes."""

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
from dfield._methods.entries import collected, disjoint
from dfield._methods.multiscale.on_tree import OnTree
from dfield._model.integrals import Integrals
from dfield._model.law import Law
from dfield._operators.level_noise import LevelNoise
from dfield._operators.level_stencils import Stencils
from dfield._operators.noise import Noise
from dfield._random.stream import Stream
from dfield._weights import Row

#: The most cells on which a point's weights on all levels are given as one array.
_MAX_JOINED = 2**24
#: The name of the level of the remainder.
_REMAINDER = "remainder"


@dataclass(frozen=True, eq=False, kw_only=True)
class ManyLevels(OnTree, ABC):
    """Weights on several levels. A subclass says where its points lie, and what each one takes."""

    #: Whether the stencils were made to keep the kernel's sign.
    signed: bool = False

    @property
    @abstractmethod
    def stencils(self) -> Stencils:
        """Those of the operator."""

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
        if self.problem.measure._splits:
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
        if level == _REMAINDER and self.stencils.remainder:
            return None
        return self.checked_level(level, [_REMAINDER] * bool(self.stencils.remainder)) - self.base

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
        """That of a sum over nodes, each with a sign."""
        d, levels = len(self.lattice.space), sorted(self.stencils.rows)
        layers = disjoint(self._collected(terms, level) for level in levels)
        parts = [(*layer, level) for layer, level in zip(layers, levels, strict=True)][::-1]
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
        if not self.problem.measure._splits:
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


def _remainder(source: Callable[[Stream], LevelNoise], stream: Stream) -> Noise:
    return source(stream).remainder


def _refined(box: Box, halvings: int) -> Box:
    return tuple(range(k.start << halvings, k.stop << halvings) for k in box)


def _cells_in(box: Box) -> float:
    return math.prod(float(k.stop - k.start) for k in box)
