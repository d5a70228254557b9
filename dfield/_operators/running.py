"""Running sums: Lévy processes and sheets, and fractional motion from its steps."""

import itertools
import math
import threading
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dfield._arrays import Floats, Integers
from dfield._geometry.axis import Axis
from dfield._geometry.cells import FUZZ, Box, shape_of, size_of, slices, tiles
from dfield._geometry.domains import Domain
from dfield._operators.base import NOISE_AT_ONCE, Rates, WindowOperator, batches
from dfield._operators.moving import MovingAverage
from dfield._operators.noise import HeldNoise, Noise
from dfield._weights import Lattice, Row
from dfield.kernels._processes import LevySheet

_TILE_CELLS = 2**18
_CACHE_BYTES = 2**27

Index = tuple[int, ...]
#: Nanoseconds.
_PER_POINT, _PER_SUM = 15.0, 2.5


class _Taps(NamedTuple):
    """On one axis: outputs that take a `share` of the running sum up to the cell `last`."""

    outputs: Integers
    last: Integers
    share: Floats


class RunningSums(WindowOperator):
    """Sums run outwards from the origin, along one axis after another, tile by tile.

    A tile needs only the sums on its neighbours' far faces. Each process remembers those, so a run
    takes linear time, yet a chunk can still be computed alone, and with the same bits.
    """

    technique = "running sums from the origin"

    def __init__(self, lattice: Lattice, domain: Domain, hull: Box) -> None:
        self.lattice, self.domain, self.hull = lattice, domain, hull
        self._side = round(_TILE_CELLS ** (1 / len(hull)))
        self._faces: OrderedDict[Any, Floats] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    @classmethod
    def of(cls, lattice: Lattice, domain: Domain, hull: Box) -> "RunningSums | None":
        separable = len(domain.shape) == len(hull) == (len(domain.axes) or 1)
        suits = lattice.kernel._cumulative and separable
        return cls(lattice, domain, hull) if suits else None

    def __reduce__(self) -> Any:
        return RunningSums, (self.lattice, self.domain, self.hull)

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        return _CACHE_BYTES + 8 * (32 * _TILE_CELLS + realizations * math.prod(shape))

    def work(self, window: Box, realizations: int, rates: Rates) -> float:
        """Each process sums a cell once, so a window has its share of all."""
        share = size_of(window) / math.prod(self.domain.shape)
        cells = share * math.prod(float(k.stop - k.start) for k in self.hull)
        points = size_of(window) * _PER_POINT
        return realizations * (cells * (rates.draw + _PER_SUM * len(window)) + points) + points

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        inside, corner = (dict.fromkeys(self.lattice.space, np.float64(at)) for at in (0.5, 1))
        amplitude = self.lattice.kernel.values(corner, inside)
        for part in tiles(window, [4 * _TILE_CELLS] * len(window)):
            total = self._sums(noise, part)
            np.multiply(total, amplitude, out=out[:, *slices(part, window)])

    def _sums(self, noise: Noise, window: Box) -> Floats:
        total = np.zeros((len(noise), *shape_of(window)))
        axes = [self._taps(axis, indices) for axis, indices in enumerate(window)]
        tile = math.prod(min(self._side, len(k)) for k in self.hull)
        for signs in itertools.product(*axes):
            taps = [sides[sign] for sides, sign in zip(axes, signs, strict=True)]
            for some in batches(len(noise), _TILE_CELLS / tile):
                for index, sums in self._sweep(noise.part(some), signs, itertools.product(*taps)):
                    for choice in itertools.product(
                        *(t[i] for t, i in zip(taps, index, strict=True))
                    ):
                        outputs, last, shares = zip(*choice, strict=True)
                        terms = math.prod(np.ix_(*shares)) * sums[:, *_outer(last)]
                        total[some, *_outer(outputs)] += terms
        return total

    def _outermost(self, axis: int, t: Floats) -> tuple[Integers, Floats]:
        """The last cell that each point takes, counted from the origin, and its weight there."""
        name, cell = self.lattice.space[axis], self.lattice.cell[[axis]]
        edge = np.abs(t / cell)
        if np.abs(edge - edge.round()).max() <= FUZZ + 1e-15 * edge.max():
            return edge.round().astype(np.int64) - 1, np.ones(len(t))
        footprints = replace(self.lattice, kernel=LevySheet(), space=(name,), cell=cell).footprints(
            {name: t}
        )
        outermost = np.where(t[:, None] > 0, footprints.stop - 1, footprints.first)
        part = np.abs(footprints.weights(outermost, (1,))[:, 0])
        return (footprints.stop - footprints.first)[:, 0] - 1, part

    def _taps(self, axis: int, indices: range) -> dict[int, dict[int, list[_Taps]]]:
        """By side of the origin and by tile. A point inside a cell takes part of two sums."""
        name, flat = self.lattice.space[axis], np.arange(indices.start, indices.stop)
        axes = self.domain.axes
        t = axes[name].positions(flat) if axes else self.domain.positions(flat)[name]
        last, part = self._outermost(axis, t)
        sides: dict[int, dict[int, list[_Taps]]] = {}
        for sign, (cell, share) in itertools.product((1, -1), [(last - 1, 1 - part), (last, part)]):
            outputs = np.flatnonzero((sign * t > 0) & (cell >= 0) & (share != 0))
            outputs = outputs[np.argsort(cell[outputs], kind="stable")]
            numbers = cell[outputs] // self._side
            for own in filter(len, np.split(outputs, np.flatnonzero(np.diff(numbers)) + 1)):
                tile = int(cell[own[0]]) // self._side
                taps = _Taps(own, cell[own] - tile * self._side, sign * share[own])
                sides.setdefault(sign, {}).setdefault(tile, []).append(taps)
        return sides

    def _sweep(
        self, noise: Any, signs: Index, indices: Iterator[Index]
    ) -> Iterator[tuple[Index, Floats]]:
        """The running sums on these tiles, by way of the tiles whose faces are not remembered."""
        wanted = set(indices)
        needed, pending = set(wanted), list(wanted)
        faces: dict[tuple[Index, int], Floats | None] = {}
        while pending:
            for before, axis in _neighbours(pending.pop()):
                with self._lock:
                    faces[before, axis] = self._faces.get((noise.stream, signs, before, axis))
                if faces[before, axis] is None and before not in needed:
                    needed.add(before)
                    pending.append(before)
        for index in sorted(needed):
            sums = self._increments(noise, signs, index)
            carried = {axis: faces.pop((before, axis)) for before, axis in _neighbours(index)}
            for axis in range(len(index)):
                lines = np.moveaxis(sums, axis + 1, 0)
                if axis in carried:
                    lines[0] += carried[axis]
                np.cumsum(sums, axis=axis + 1, out=sums)
                face = lines[-1].copy()
                self._remember((noise.stream, signs, index, axis), face)
                if (index, axis) in faces:
                    faces[index, axis] = face
            if index in wanted:
                yield index, sums

    def _increments(self, noise: Noise, signs: Index, index: Index) -> Floats:
        """A tile's increments, ordered away from the origin."""
        box = []
        for sign, i, hull in zip(signs, index, self.hull, strict=True):
            near = i * self._side
            far = min(near + self._side, hull.stop if sign > 0 else -hull.start)
            box.append(range(near, far) if sign > 0 else range(-far, -near))
        return noise.read(tuple(box))[:, *(slice(None, None, sign) for sign in signs)].copy()

    def _remember(self, key: Any, face: Floats) -> None:
        overhead = 512
        with self._lock:
            if key not in self._faces:
                self._faces[key] = face
                self._bytes += face.nbytes + overhead
            while self._bytes > _CACHE_BYTES:
                self._bytes -= self._faces.popitem(last=False)[1].nbytes + overhead


def _neighbours(index: Index) -> list[tuple[Index, int]]:
    """The adjacent tiles nearer to the origin, each with the axis along which it lies."""
    return [((*index[:a], i - 1, *index[a + 1 :]), a) for a, i in enumerate(index) if i]


def _outer(lines: tuple[Integers, ...]) -> tuple[Any, ...]:
    """An index for every combination of these; slices where they will do, being much faster."""
    if all((np.diff(line) == 1).all() for line in lines):
        return tuple(slice(line[0], line[-1] + 1) for line in lines)
    return np.ix_(*lines)


@dataclass(frozen=True, eq=False)
class SummedSteps(WindowOperator):
    """The chunk's first value is summed directly, and the rest step by step from there."""

    lattice: Lattice
    axis: Axis
    refinement: int
    cells: int

    technique = "a running sum of steps, which are a moving average"

    @classmethod
    def of(cls, lattice: Lattice, grid: Domain, hull: Box) -> "SummedSteps | None":
        """The points must be cell edges at or after 0, so that all share one cut and one phase.

        A steep pole is left out too: its steps cancel, and would cost the running sum its digits.
        """
        power, strides = lattice.kernel._causal_power, grid.strides(lattice.space, lattice.cell)
        if power is None or power < -0.8 or strides is None or lattice.node == "average":
            return None
        (axis,) = grid.axes.values()
        start = axis.origin / lattice.cell[0]
        suits = abs(start - round(start)) <= FUZZ and start >= 0 and axis.step > 0
        return cls(lattice, axis, strides[0], len(hull[0])) if suits else None

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        return super().scratch(shape, realizations) + 160 * self.cells

    def work(self, window: Box, realizations: int, rates: Rates) -> float:
        steps = MovingAverage(
            Row(np.zeros(1, np.int64), np.broadcast_to(0.0, self.cells)), (self.refinement,)
        )
        weights = 3 * self.cells * self.lattice.kernel._value_time(on_cells=True)
        return weights + steps.work(window, realizations, rates)

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        (indices,), r = window, self.refinement
        points = self.axis.positions([indices[0], max(indices[-1] - 1, 0), indices[-1]])
        footprints = self.lattice.footprints({self.lattice.space[0]: points})
        (cells,) = footprints.hull()
        first, before, last = footprints.weights_on((cells,))
        steps = len(indices) - 1
        # Earlier steps reach past the cut, where increments count as 0.
        padding = r * max(steps - 1, 0)
        moving = MovingAverage(Row(np.array([cells.start - padding]), last - before), (r,))
        for some in batches(len(noise), NOISE_AT_ONCE / len(cells)):
            increments = noise.part(some).read((cells,))
            values = np.empty((len(increments), len(indices)))
            values[:, 0] = [np.dot(line, first) for line in increments]
            if steps:
                padded = HeldNoise(
                    np.pad(increments, [(0, 0), (padding, 0)]), (cells.start - padding,)
                )
                moving.apply(padded, (range(steps),), values[:, 1:])
            out[some] = values.cumsum(axis=1)
