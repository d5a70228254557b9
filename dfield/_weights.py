"""A kernel laid on cells: which cells each f_t meets, and its weight on each."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from dfield._arrays import Coordinates, Floats, Integers, Names
from dfield._geometry.cells import (
    Box,
    along,
    box_between,
    hull_of,
    shape_of,
    slabs,
    slices,
    snapped,
)
from dfield._model.integrands import Integrands
from dfield._quadrature.adaptive import Boxes, compare_rules, integrals, paired_rules
from dfield.kernels._base import Kernel, StationaryKernel
from dfield.kernels._lines import hits, keep_within, lags_to_nodes

_MAX_INDEX = 2**50
#: Weights computed at once: by NumPy, with its many temporary arrays, and by compiled code.
_IN_CACHE, _COMPILED_AT_ONCE = 2**15, 2**18


class Row(NamedTuple):
    """f̃_t for one point: its weights on a box of cells that starts at `first`."""

    first: Integers
    weights: Floats

    @property
    def box(self) -> Box:
        return box_between(self.first, self.first + self.weights.shape)

    def entries(self) -> tuple[Integers, Floats]:
        """The cells (n, d) on which the weight is not 0, and those weights."""
        return np.argwhere(self.weights) + self.first, self.weights[self.weights != 0]

    def at(self, cells: Integers) -> Floats:
        """The weights of the cells (n, d), which are 0 outside the box."""
        flat: Any = 0
        inside: Any = True
        for line, first, size in zip(cells.T, self.first, self.weights.shape, strict=True):
            index = line - first
            flat, inside = flat * size + index, inside & (index >= 0) & (index < size)
        return self.weights.ravel().take(flat, mode="clip") * inside


def summed(terms: Iterable[tuple[float, Row]]) -> Row:
    """Σ factor·row, on the smallest box that holds all the rows."""
    terms = list(terms)
    hull = hull_of(row.box for _, row in terms)
    total = np.zeros(shape_of(hull))
    for factor, row in terms:
        total[slices(row.box, hull)] += factor * row.weights
    return Row(np.array([k.start for k in hull]), total)


def blank(box: Box) -> Row:
    """A row that only marks a box."""
    return Row(np.array([k.start for k in box]), np.zeros(shape_of(box), bool))


@dataclass(frozen=True, eq=False)
class Lattice:
    """`reach` is where an endless support is cut, as in `Integrands.cut`."""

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

    @property
    def offset(self) -> float:
        """Of a node from its cell's lower corner, in cells."""
        return 0.5 if self.node == "center" else 0.0

    @property
    def compiled(self) -> bool:
        """Whether the weights are a built-in moving average's values at the nodes."""
        return self.kernel._stationary and not self.kernel._custom and self.node != "average"

    @property
    def sizes(self) -> dict[str, float]:
        return dict(zip(self.space, self.cell.tolist(), strict=True))

    def interior(self, box: Box) -> tuple[Floats, Floats]:
        """Two corners just inside these cells."""
        low, high = np.array([(k.start + 1e-6, k.stop - 1e-6) for k in box]).T * self.cell
        return low, high

    def footprints(self, t: Coordinates) -> "Footprints":
        shift = np.zeros((1, len(self.space)), np.int64)
        if self.kernel._stationary:
            # Counting from the point's own cell keeps every digit of the lag, however far out.
            position = self._in_cells(np.stack([t[name] for name in self.space], axis=-1))
            shift = np.floor(position).astype(np.int64)
            t = dict(zip(self.space, ((position - shift) * self.cell).T, strict=True))
        integrands = Integrands.at(self.kernel, self.space, t)
        low, high = (self._in_cells(corner) for corner in integrands.cut(self.reach))
        first = np.floor(low).astype(np.int64)
        stop = np.where(high > low, np.ceil(high), first).astype(np.int64)
        return Footprints(self, integrands, shift, first + shift, stop + shift)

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

    `integrands` measures positions from the cell `shift`, which is (B, d) or (1, d).
    """

    lattice: Lattice
    integrands: Integrands
    shift: Integers
    first: Integers
    stop: Integers

    def __len__(self) -> int:
        return len(self.first)

    def take(self, rows: Any) -> "Footprints":
        shift = self.shift if len(self.shift) == 1 else self.shift[rows]
        first, stop = self.first[rows], self.stop[rows]
        return Footprints(self.lattice, self.integrands.take(rows), shift, first, stop)

    def counts(self) -> Floats:
        """The number of cells in each footprint."""
        return (self.stop - self.first).prod(axis=1, dtype=np.float64)

    def hull(self, rows: Any = slice(None)) -> Box:
        """The smallest box that holds every footprint, or those of some `rows`; never empty."""
        lines = zip(self.first[rows].T, self.stop[rows].T, strict=True)
        return tuple(range(first.min(), np.maximum(stop, first + 1).max()) for first, stop in lines)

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

    def weights(
        self, origin: Integers, shape: tuple[int, ...], *, uncertainty: bool = False
    ) -> Floats:
        """Weights (B, *shape) from the cells `origin`, (B, d) or (1, d); 0 outside a footprint.

        With `uncertainty`, how far quadrature may leave each cell average from the true one.
        """
        limit = _COMPILED_AT_ONCE if self.lattice.compiled else _IN_CACHE
        if 0 < len(self) * math.prod(shape) <= limit:
            return self._block(origin, shape, uncertainty)
        whole = tuple(map(range, (len(self), *shape)))
        out = np.empty((len(self), *shape))
        for part in slabs(whole, limit):
            rows, *_ = where = slices(part, whole)
            start = origin if len(origin) == 1 else origin[rows]
            start = start + np.array([k.start for k in part[1:]], np.int64)
            out[where] = self.take(rows)._block(start, shape_of(part[1:]), uncertainty)
        return out

    def _block(self, origin: Integers, shape: tuple[int, ...], uncertainty: bool) -> Floats:
        if self.lattice.compiled and (values := self._on_lines(origin, shape)) is not None:
            return values
        out = np.empty((len(self), *shape))
        index = [origin[:, [a]] + np.arange(n) for a, n in enumerate(shape)]
        out[...] = self._weights(index, uncertainty)
        return out

    def _on_lines(self, origin: Integers, shape: tuple[int, ...]) -> Floats | None:
        """The kernel at the nodes; None if one of them meets a pole, which needs more care."""
        lattice, nodes = self.lattice, origin - self.shift + self.lattice.offset
        lines = [
            lags_to_nodes(self.integrands.t[name], nodes[:, a], shape[a], lattice.cell[a])
            for a, name in enumerate(lattice.space)
        ]
        with np.errstate(all="ignore"):
            values = cast(StationaryKernel, lattice.kernel)._on_lines(lattice.space, lines)
        values = values.reshape(len(self), *shape)
        return values if keep_within(values, self.first - origin, self.stop - origin) else None

    def _weights(self, index: list[Integers], uncertainty: bool) -> Floats:
        d = len(index)
        local = [along(k - self.shift[:, [a]], a, d) for a, k in enumerate(index)]
        rows = np.arange(len(self)).reshape(-1, *[1] * d)
        if self.lattice.node == "average":
            cell, slack = self.lattice.cell, self.lattice.slack
            values = cell_averages(self.integrands, rows, local, cell, slack)[uncertainty]
        else:
            values = self._at_nodes(rows, local)
        for axis, k in enumerate(index):
            own = (k >= self.first[:, [axis]]) & (k < self.stop[:, [axis]])
            if not own.all():
                values = np.where(along(own, axis, d), values, 0.0)
        return values

    def _at_nodes(self, rows: Integers, local: list[Integers]) -> Floats:
        lattice, integrands = self.lattice, self.integrands
        x = []
        for name, k, size in zip(lattice.space, local, lattice.cell, strict=True):
            line = (k + lattice.offset) * size
            if name in integrands.t:
                t = integrands.t[name][rows]
                hit = hits(line, t, size)
                line = np.where(hit, t, line) if hit.any() else line
            x.append(line)
        values = integrands.values(rows, x, poles=True)
        if math.isfinite(values.max() - values.min()):
            return values
        poles = np.isinf(values)
        at_poles, *cells = (np.broadcast_to(a, poles.shape)[poles] for a in (rows, *local))
        values[poles] = cell_averages(integrands, at_poles, cells, lattice.cell)[0]
        return values


# By dimension, the uncertainty left in a part of a cell, relative to the kernel's size there.
# Following a jump costs 2^(d−1) times more with each halving, so more axes get less precision.
_PRECISION = {1: 1e-8, 2: 3e-5, 3: 2e-3, 4: 1e-2}
_CROWD = 64
#: An integral that lies mostly past this many halvings diverges.
_DEEP = 24
_CELLS_AT_ONCE = 1024


def cell_averages(
    integrands: Integrands,
    rows: Integers,
    index: Sequence[Integers],
    cell: Floats,
    slack: float = 0.0,
) -> tuple[Floats, Floats]:
    """The mean of f_t over each cell, and the uncertainty in it. `rows` broadcasts against `index`.

    An uncertainty below `slack` is always accepted. A cell's result does not depend on the others.
    The rules have positive weights and exact second moments, so the Hölder bound for true averages
    holds for these as well.
    """
    low = [k * size for k, size in zip(index, cell, strict=True)]
    high = [(k + 1) * size for k, size in zip(index, cell, strict=True)]
    if isinstance(integrands.kernel, StationaryKernel):
        exact = integrands.kernel._methods.averages(
            integrands.space, *lags(integrands, rows, low, high)
        )
        if exact is not None:
            return exact, np.zeros_like(exact)
    # Only the part inside the support is integrated, which makes a jump at its edge exact.
    for axis in range(len(cell)):
        ends = integrands.low[rows, axis], integrands.high[rows, axis]
        low[axis], high[axis] = np.clip(low[axis], *ends), np.clip(high[axis], *ends)
    width = [b - a for a, b in zip(low, high, strict=True)]
    mean, uncertainty = _means(integrands, rows, low, width, slack)
    covered = math.prod(part / size for part, size in zip(width, cell, strict=True))
    return mean * covered, uncertainty * covered


def lags(
    integrands: Integrands, rows: Any, low: Sequence[Floats], high: Sequence[Floats]
) -> tuple[list[Floats], list[Floats]]:
    """The lowest and highest t − x on boxes of x."""
    t = [integrands.t[name][rows] for name in integrands.space]
    return [a - b for a, b in zip(t, high, strict=True)], [
        a - b for a, b in zip(t, low, strict=True)
    ]


def _means(
    integrands: Integrands, rows: Integers, low: list[Floats], width: list[Floats], slack: float
) -> tuple[Floats, Floats]:
    nodes, gauss = paired_rules(len(low))
    values = [
        integrands.off_poles(rows, [a + w * u for a, w, u in zip(low, width, node, strict=True)])
        for node in nodes.T
    ]
    mean, uncertainty = compare_rules(values, gauss)
    allowed = np.maximum(_PRECISION[len(low)] * np.abs(values[:-1]).max(axis=0), slack)
    rough = np.nonzero((uncertainty > allowed) & (math.prod(width) > 0))

    for start in range(0, len(rough[0]), _CELLS_AT_ONCE):
        some = tuple(index[start : start + _CELLS_AT_ONCE] for index in rough)
        at, *lines = (np.broadcast_to(a, mean.shape)[some] for a in (rows, *low, *width))
        corner, sides = np.reshape(lines, (2, len(low), -1))
        volume, count = sides.prod(axis=0), len(at)
        sums = np.zeros((3, count))
        for depth, owner, integral, unsure in integrals(
            lambda owner, x, at=at: integrands.off_poles(at[owner, None], x),  # type: ignore[misc]
            Boxes.of(corner, sides),
            allowed[some] * volume,
            _CROWD,
        ):
            deep = np.abs(integral) * (depth > _DEEP)
            sums += [np.bincount(owner, v, count) for v in (integral, unsure, deep)]
        # A pole in L^s with s < 1 may have no average; the first estimate is then a fair weight.
        exists = sums[2] <= np.abs(sums[0]) / 2
        mean[some], uncertainty[some] = np.where(
            exists, sums[:2] / volume, (mean[some], uncertainty[some])
        )
    return mean, uncertainty
