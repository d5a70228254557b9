"""X(t) = Σ mark·f_t(point), summed over the points of a Poisson or compound Poisson measure."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import sparse

from dfield._arrays import Floats, Integers
from dfield._compile import compiled
from dfield._geometry.cells import (
    Box,
    Cells,
    along,
    box_between,
    flat_indices,
    shape_of,
    size_of,
    slabs,
)
from dfield._geometry.domains import Domain
from dfield._model.integrands import Integrands
from dfield._operators.base import CHUNK_VALUES, Operator, Rates, batches
from dfield._operators.noise import DrawnNoise, Noise
from dfield._operators.weighted import patches
from dfield._weights import Lattice

_CELLS_AT_ONCE = 2**14


class Shots(NamedTuple):
    """Each point's place among the realisations, its position (n, d) and its mark."""

    realization: Integers
    position: Floats
    mark: Floats


@dataclass(frozen=True)
class ShotSource:
    """On a periodic axis, `periods` holds the stretch (low, high) whose points repeat."""

    periods: tuple[tuple[float, float] | None, ...]

    def within(self, noise: DrawnNoise, low: Floats, high: Floats) -> Iterator[Shots]:
        """The points in [low, high], in batches; any two come in the same order in every box."""
        images = (_images(*ends) for ends in zip(low, high, self.periods, strict=True))
        for image in itertools.product(*images):
            first, last, shift = np.array(image).T
            box = box_between(np.floor(first / noise.cell), np.ceil(last / noise.cell))
            for some in batches(len(noise), _CELLS_AT_ONCE / max(size_of(box), 1)):
                for slab in slabs(box, _CELLS_AT_ONCE):
                    cells = Cells(noise.names, noise.cell, slab)
                    number, position, mark = noise.measure._methods.points(
                        noise.part(some).stream, cells
                    )
                    inside = ((position >= first) & (position < last)).all(axis=1)
                    if inside.any():
                        yield Shots(
                            number[inside] + some.start, position[inside] + shift, mark[inside]
                        )


def _images(low: float, high: float, period: tuple[float, float] | None) -> list[tuple[float, ...]]:
    """Stretches (first, last, shift) which, once shifted, make up [low, high]."""
    if period is None:
        return [(low, high, 0.0)]
    start, stop = period
    turns = range(
        math.floor((low - start) / (stop - start)), math.ceil((high - start) / (stop - start))
    )
    shifts = (turn * (stop - start) for turn in turns)
    return [(max(low - shift, start), min(high - shift, stop), shift) for shift in shifts]


_IN_CACHE = 2**15
#: The points that stand for a window in estimating its work, and the nanoseconds for a patch.
_SAMPLE, _PATCH_TIME = 64, 600_000.0
#: The points in a chunk, and what each takes in positions and corners.
_POINTS_AT_ONCE, _BYTES_PER_AXIS = 2**21, 64
#: Setting up a patch of points takes about as long as this many kernel values.
_PER_PATCH = 2**17


@dataclass(frozen=True, eq=False)
class ShotNoise(Operator):
    lattice: Lattice
    domain: Domain
    source: ShotSource

    technique = "the kernel summed over the measure's points"

    @property
    def _stamps(self) -> bool:
        return bool(self.domain.axes) and self.lattice.kernel._stationary

    def chunk_points(self, realizations: int, footprint: float) -> float:
        """Points in no order thin out as a chunk shrinks, and then share fewer shots."""
        if self._stamps:
            return CHUNK_VALUES
        return max(super().chunk_points(realizations, footprint), _POINTS_AT_ONCE / realizations)

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        positions = 0 if self._stamps else _BYTES_PER_AXIS * len(self.lattice.space)
        return super().scratch(shape, realizations) + positions * math.prod(shape)

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        assert isinstance(noise, DrawnNoise)
        if self._stamps:
            total = (
                out if out.dtype == np.float64 and out.flags.c_contiguous else np.empty(out.shape)
            )
            total[...] = 0
            self._stamp(noise, self.domain, window, total)
        else:
            total = self._gather(noise, window)
        if total is not out:
            out[...] = total.reshape(out.shape)

    def work(self, window: Box, realizations: int, rates: Rates) -> float:
        lattice, shape = self.lattice, self.domain.shape
        picks = np.linspace(0, 1, _SAMPLE) * (1 + np.arange(len(window)) * _SAMPLE // 3)[:, None]
        index = [
            k.start + (u * 0.999 % 1 * len(k)).astype(int)
            for k, u in zip(window, picks, strict=True)
        ]
        t = self.domain.positions(np.ravel_multi_index(index, shape))
        low, high = Integrands.at(lattice.kernel, lattice.space, t).cut(lattice.reach)
        reached = (high - low).prod(axis=1).mean() * size_of(window)
        hull, points = (high.max(axis=0) - low.min(axis=0)).prod(), size_of(window)
        value = lattice.kernel._value_time(on_cells=False) * (0.8 if self._stamps else 2.0)
        density = realizations * rates.intensity
        total = (
            density * (reached * value + min(reached, hull) * rates.shot) + realizations * points
        )
        if self._stamps:
            return total
        # A patch grows until its wasted kernel values cost as much as setting it up.
        patches = min(
            math.sqrt(density * hull * points / _PER_PATCH), hull / (reached or 1) * points
        )
        return total + min(patches, points) * _PATCH_TIME * (3 if patches < points else 1)

    def _stamp(self, noise: DrawnNoise, grid: Domain, window: Box, total: Floats) -> None:
        """Add each shot's kernel to the grid points around it."""
        lattice, axes, d = self.lattice, list(grid.axes.values()), len(window)
        at_zero = Integrands.at(
            lattice.kernel, lattice.space, {n: np.zeros(1) for n in lattice.space}
        )
        (low,), (high,) = at_zero.cut(lattice.reach)
        origin, step = np.array([(axis.origin, axis.step) for axis in axes]).T
        start, stop = np.array([(k.start, k.stop) for k in window]).T
        ends = origin + step * np.array([start, stop - 1])
        sides = np.minimum((high - low) / np.abs(step) + 1 + 1e-9, stop - start).astype(np.int64)
        # For each axis, every run of grid points that a shot can reach.
        runs = [
            sliding_window_view(axis.positions(np.arange(k.start, k.stop)), n)
            for axis, k, n in zip(axes, window, sides, strict=True)
        ]
        lift = (1,) * (4 - d)
        target = total.reshape(len(total), *lift, *shape_of(window))
        for shots in self.source.within(noise, ends.min(axis=0) + low, ends.max(axis=0) + high):
            nearest = (shots.position - np.where(step > 0, high, low) - origin) / step
            corners = np.clip(np.ceil(nearest), start, stop - sides).astype(np.int64) - start
            offsets = np.pad(corners, [(0, 0), (4 - d, 0)])
            for some in batches(len(corners), 2 * _IN_CACHE / sides.prod()):
                x = [
                    along(shots.position[some, a, None] - runs[a][corners[some, a]], a, d)
                    for a in range(d)
                ]
                values = np.ascontiguousarray(self._values(at_zero, 0, x))
                stamps = values.reshape(len(values), *lift, *sides)
                _add(target, shots.realization[some], offsets[some], shots.mark[some], stamps)

    def _gather(self, noise: DrawnNoise, window: Box) -> Floats:
        """Evaluate each patch of output points at all the shots near it."""
        lattice, t = self.lattice, self.domain.positions(flat_indices(window, self.domain.shape))
        integrands = Integrands.at(lattice.kernel, lattice.space, t)
        low, high = integrands.cut(lattice.reach)
        # Patches are judged on cells that suit the kernel, which the measure's own need not.
        widths = np.median(high - low, axis=0)
        cell = np.maximum(
            widths / 8, np.maximum(1e-9 * np.abs([low, high]).max(axis=(0, 1)), 1e-100)
        )
        footprints = Lattice(
            lattice.kernel, lattice.space, cell, "center", lattice.reach
        ).footprints(t)
        per_cell = noise.measure.point_intensity() * len(noise) * cell.prod()

        def whole(points: int, hull: float, cells: float) -> bool:
            return (points + 8) * hull <= 1.6 * cells + 8 * cells / points + _PER_PATCH / per_cell

        total = np.zeros((len(noise), len(low)))
        for rows in patches(footprints, whole):
            own, places = integrands.take(rows), np.arange(len(rows))
            for shots in self.source.within(noise, low[rows].min(axis=0), high[rows].max(axis=0)):
                marks = _by_realization(shots, len(noise))
                for some in batches(len(rows), 4 * _IN_CACHE / len(shots.mark)):
                    values = self._values(own, places[None, some], shots.position.T[..., None])
                    total[:, rows[some]] += marks @ values
        return total

    def _values(self, integrands: Integrands, rows: Any, x: Any) -> Floats:
        """f_t(x), and 0 past the cut."""
        values = integrands.values(rows, x)
        if integrands.bounded:
            return values
        low, high = integrands.take(np.ravel(rows)).cut(self.lattice.reach)
        for line, a, b in zip(x, low.T, high.T, strict=True):
            kept = (line >= a.reshape(np.shape(rows))) & (line <= b.reshape(np.shape(rows)))
            values = values if kept.all() else values * kept
        return values


def _by_realization(shots: Shots, count: int) -> sparse.csr_array:
    columns = np.argsort(shots.realization, kind="stable")
    starts = np.searchsorted(shots.realization[columns], np.arange(count + 1))
    return sparse.csr_array((shots.mark[columns], columns, starts), (count, len(columns)))


@compiled
def _add(
    total: Floats, realization: Integers, corner: Integers, mark: Floats, stamps: Floats
) -> None:
    for shot in range(len(stamps)):
        a, b, c, d = corner[shot]
        height, length = mark[shot], stamps.shape[4]
        for i, j, k in np.ndindex(stamps.shape[1:4]):
            line = total[realization[shot], a + i, b + j, c + k, d : d + length]
            stamp = stamps[shot, i, j, k]
            for m in range(length):
                line[m] += height * stamp[m]
