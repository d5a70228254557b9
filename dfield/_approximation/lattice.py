"""A kernel laid on cells: which cells each f_t meets, and its weight on each."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dfield._approximation.averages import cell_averages
from dfield._model.arrays import Coordinates, Floats, Integers
from dfield._model.boxes import Box, along, box_between, slabs, slices
from dfield._model.cells import FUZZ, snapped
from dfield._model.sections import Sections
from dfield.kernels._base import Kernel, Names, StationaryKernel

_MAX_INDEX = 2**50
_IN_CACHE = 2**15


class Row(NamedTuple):
    """f̃_t for one point: its weights on a box of cells that starts at `first`."""

    first: Integers
    weights: Floats

    @property
    def box(self) -> Box:
        return box_between(self.first, self.first + self.weights.shape)

    def at(self, cells: Integers) -> Floats:
        """The weights of the cells (n, d), which are 0 outside the box."""
        flat: Any = 0
        inside: Any = True
        for line, first, size in zip(cells.T, self.first, self.weights.shape, strict=True):
            index = line - first
            flat, inside = flat * size + index, inside & (index >= 0) & (index < size)
        return self.weights.ravel().take(flat, mode="clip") * inside


@dataclass(frozen=True, eq=False)
class Lattice:
    """`reach` is where an endless support is cut, as in `Sections.cut`."""

    kernel: Kernel
    space: Names
    cell: Floats
    node: str
    reach: float
    #: How far a cell average may be off, where that spares work.
    slack: float = 0.0

    @property
    def volume(self) -> float:
        return float(self.cell.prod())

    def interior(self, box: Box) -> tuple[Floats, Floats]:
        """Two corners just inside these cells."""
        low, high = np.array([(k.start + 1e-6, k.stop - 1e-6) for k in box]).T * self.cell
        return low, high

    def place(self, t: Coordinates) -> "Footprints":
        shift = np.zeros((1, len(self.space)), np.int64)
        if isinstance(self.kernel, StationaryKernel):
            # Counting from the point's own cell keeps every digit of the lag, however far out.
            position = self._in_cells(np.stack([t[name] for name in self.space], axis=-1))
            shift = np.floor(position).astype(np.int64)
            t = dict(zip(self.space, ((position - shift) * self.cell).T, strict=True))
        sections = Sections.at(self.kernel, self.space, t)
        low, high = (self._in_cells(corner) for corner in sections.cut(self.reach))
        first = np.floor(low).astype(np.int64)
        stop = np.where(high > low, np.ceil(high), first).astype(np.int64)
        return Footprints(self, sections, shift, first + shift, stop + shift)

    def _in_cells(self, x: Floats) -> Floats:
        """x/h, with what is nearly an edge or a centre made exactly so."""
        position = x / self.cell
        if not (np.abs(position) < _MAX_INDEX).all():
            raise ValueError(
                f"cells of size {self.cell.min():g} are too small for positions as far out as "
                f"{np.abs(x).max():g}; use larger cells, or move the window nearer to 0"
            )
        return snapped(position)


@dataclass(frozen=True, eq=False)
class Footprints:
    """The cells from `first` to `stop`, each (B, d), that B points' kernels meet.

    `sections` measures positions from the cell `shift`, which is (B, d) or (1, d).
    """

    lattice: Lattice
    sections: Sections
    shift: Integers
    first: Integers
    stop: Integers

    def __len__(self) -> int:
        return len(self.first)

    def take(self, rows: Any) -> "Footprints":
        shift = self.shift if len(self.shift) == 1 else self.shift[rows]
        first, stop = self.first[rows], self.stop[rows]
        return replace(self, sections=self.sections.take(rows), shift=shift, first=first, stop=stop)

    def counts(self) -> Floats:
        """The number of cells in each footprint."""
        return (self.stop - self.first).prod(axis=1, dtype=np.float64)

    def hull(self) -> Box:
        """The smallest box that holds every footprint; never empty."""
        return box_between(
            self.first.min(axis=0), np.maximum(self.stop, self.first + 1).max(axis=0)
        )

    def row(self) -> Row:
        """The weights of a single point, on its own cells."""
        return Row(self.first[0], self.weights_on(self.hull())[0])

    def cells_of(self, x: Floats) -> Integers:
        """The cells (n, d) that hold a single point's own positions (d, n)."""
        index = np.clip(np.floor(x.T / self.lattice.cell), -_MAX_INDEX, _MAX_INDEX)
        return index.astype(np.int64) + self.shift[0]

    def weights_at(self, cells: Integers) -> Floats:
        """A single point's weights on the cells (n, d)."""
        return (
            self.take(np.zeros(len(cells), np.int64)).weights(cells, (1,) * cells.shape[1]).ravel()
        )

    def weights_on(self, box: Box) -> Floats:
        """Every point's weights on one box of cells."""
        return self.weights(np.array([[k.start for k in box]]), tuple(map(len, box)))

    def weights(self, origin: Integers, shape: tuple[int, ...], *, doubt: bool = False) -> Floats:
        """Weights (B, *shape) from the cells `origin`, (B, d) or (1, d); 0 outside a footprint.

        With `doubt`, an estimate of how far quadrature leaves each cell average from the true one.
        """
        whole = tuple(map(range, (len(self), *shape)))
        out = np.empty((len(self), *shape))
        for part in slabs(whole, _IN_CACHE):
            rows, *_ = where = slices(part, whole)
            start = origin if len(origin) == 1 else origin[rows]
            index = [start[:, [a]] + np.arange(k.start, k.stop) for a, k in enumerate(part[1:])]
            out[where] = self.take(rows)._weights(index, doubt)
        return out

    def _weights(self, index: list[Integers], doubt: bool) -> Floats:
        d = len(index)
        local = [along(k - self.shift[:, [a]], a, d) for a, k in enumerate(index)]
        rows = np.arange(len(self)).reshape(-1, *[1] * d)
        if self.lattice.node == "average":
            cell, slack = self.lattice.cell, self.lattice.slack
            values = cell_averages(self.sections, rows, local, cell, slack)[doubt]
        else:
            values = self._at_nodes(rows, local)
        for axis, k in enumerate(index):
            own = (k >= self.first[:, [axis]]) & (k < self.stop[:, [axis]])
            if not own.all():
                values = np.where(along(own, axis, d), values, 0.0)
        return values

    def _at_nodes(self, rows: Integers, local: list[Integers]) -> Floats:
        lattice, sections = self.lattice, self.sections
        offset = 0.5 if lattice.node == "center" else 0.0
        x = []
        for name, k, size in zip(lattice.space, local, lattice.cell, strict=True):
            line = (k + offset) * size
            if name in sections.t:  # a node that misses t by rounding would give a pole's flank
                t = sections.t[name][rows]
                hit = np.abs(line - t) <= FUZZ * size + 1e-15 * np.abs(t)
                line = np.where(hit, t, line) if hit.any() else line
            x.append(line)
        values = sections.values(rows, x, poles=True)
        if math.isfinite(values.max() - values.min()):
            return values
        poles = np.isinf(values)
        at_poles, *cells = (np.broadcast_to(a, poles.shape)[poles] for a in (rows, *local))
        values[poles] = cell_averages(sections, at_poles, cells, lattice.cell)[0]
        return values
