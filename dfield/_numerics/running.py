"""Lévy processes and sheets, by running sums."""

import itertools
import math
import threading
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dfield._approximation.lattice import Lattice
from dfield._model.arrays import Floats, Integers
from dfield._model.boxes import Box, shape_of, slices, tiles
from dfield._model.cells import FUZZ
from dfield._model.domain import Domain, Grid
from dfield._numerics.noise import DrawnNoise, Noise
from dfield._numerics.operator import Operator, batches
from dfield.kernels._levy import LevySheet

_TILE_CELLS = 2**18
_CACHE_BYTES = 2**27

Index = tuple[int, ...]


class _Taps(NamedTuple):
    """On one axis: outputs that take a `share` of the running sum up to the cell `last`."""

    outputs: Integers
    last: Integers
    share: Floats


class RunningSums(Operator):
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

    def __reduce__(self) -> Any:
        return RunningSums, (self.lattice, self.domain, self.hull)

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        return _CACHE_BYTES + 8 * (32 * _TILE_CELLS + realizations * math.prod(shape))

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        assert isinstance(noise, DrawnNoise) and isinstance(self.lattice.kernel, LevySheet)
        for part in tiles(window, [4 * _TILE_CELLS] * len(window)):
            total = self._sums(noise, part)
            np.multiply(total, self.lattice.kernel.amplitude, out=out[:, *slices(part, window)])

    def _sums(self, noise: DrawnNoise, window: Box) -> Floats:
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
        footprints = replace(self.lattice, kernel=LevySheet(), space=(name,), cell=cell).place(
            {name: t}
        )
        outermost = np.where(t[:, None] > 0, footprints.stop - 1, footprints.first)
        part = np.abs(footprints.weights(outermost, (1,))[:, 0])
        return (footprints.stop - footprints.first)[:, 0] - 1, part

    def _taps(self, axis: int, indices: range) -> dict[int, dict[int, list[_Taps]]]:
        """By side of the origin and by tile. A point inside a cell takes part of two sums."""
        name, flat = self.lattice.space[axis], np.arange(indices.start, indices.stop)
        if isinstance(self.domain, Grid):
            t = self.domain.axes[name].positions(flat)
        else:
            t = self.domain.coordinates[name][flat]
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
        self, noise: DrawnNoise, signs: Index, indices: Iterator[Index]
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

    def _increments(self, noise: DrawnNoise, signs: Index, index: Index) -> Floats:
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
