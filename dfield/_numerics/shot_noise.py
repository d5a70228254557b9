"""X(t) = Σ mark·f_t(point), summed over the points themselves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import sparse

from dfield._approximation.lattice import Lattice
from dfield._compile import compiled
from dfield._model.arrays import Floats, Integers
from dfield._model.boxes import Box, along, flat_indices, shape_of
from dfield._model.domain import Domain, Grid
from dfield._model.sections import Sections
from dfield._numerics.noise import DrawnNoise, Noise
from dfield._numerics.operator import Operator, batches
from dfield._numerics.patches import patches
from dfield._numerics.shots import Shots, ShotSource
from dfield.kernels._base import StationaryKernel

_IN_CACHE = 2**15


@dataclass(frozen=True, eq=False)
class ShotNoise(Operator):
    lattice: Lattice
    domain: Domain
    source: ShotSource

    technique = "the kernel summed over the measure's points"

    @property
    def weighs_each_point(self) -> bool:
        return not (
            isinstance(self.domain, Grid) and isinstance(self.lattice.kernel, StationaryKernel)
        )

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        assert isinstance(noise, DrawnNoise)
        if isinstance(self.domain, Grid) and not self.weighs_each_point:
            total = (
                out if out.dtype == np.float64 and out.flags.c_contiguous else np.empty(out.shape)
            )
            total[...] = 0
            self._stamp(noise, self.domain, window, total)
        else:
            total = self._gather(noise, window)
        if total is not out:
            out[...] = total.reshape(out.shape)

    def _stamp(self, noise: DrawnNoise, grid: Grid, window: Box, total: Floats) -> None:
        """Add each shot's kernel to the grid points around it."""
        lattice, axes, d = self.lattice, list(grid.axes.values()), len(window)
        at_zero = Sections.at(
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
        sections = Sections.at(lattice.kernel, lattice.space, t)
        low, high = sections.cut(lattice.reach)
        # Patches are judged on cells that suit the kernel, which the measure's own need not.
        widths = np.median(high - low, axis=0)
        cell = np.maximum(
            widths / 8, np.maximum(1e-9 * np.abs([low, high]).max(axis=(0, 1)), 1e-100)
        )
        footprints = Lattice(lattice.kernel, lattice.space, cell, "center", lattice.reach).place(t)
        per_cell = noise.measure.point_intensity() * len(noise) * cell.prod()

        def whole(points: int, hull: float, cells: float) -> bool:
            return (points + 8) * hull <= 1.6 * cells + 8 * cells / points + _IN_CACHE / per_cell

        total = np.zeros((len(noise), len(low)))
        for rows in patches(footprints, whole):
            for shots in self.source.within(noise, low[rows].min(axis=0), high[rows].max(axis=0)):
                marks = _by_realization(shots, len(noise))
                for some in batches(len(rows), 4 * _IN_CACHE / len(shots.mark)):
                    values = self._values(sections, rows[None, some], shots.position.T[..., None])
                    total[:, rows[some]] += marks @ values
        return total

    def _values(self, sections: Sections, rows: Any, x: Any) -> Floats:
        """f_t(x), and 0 past the cut."""
        values = sections.values(rows, x)
        if sections.bounded:
            return values
        low, high = sections.take(np.ravel(rows)).cut(self.lattice.reach)
        for line, a, b in zip(x, low.T, high.T, strict=True):
            kept = (line >= a.reshape(np.shape(rows))) & (line <= b.reshape(np.shape(rows)))
            values = values if kept.all() else values * kept
        return values


def _by_realization(shots: Shots, count: int) -> sparse.csr_array:
    columns = np.arange(len(shots.mark))
    return sparse.csr_array((shots.mark, (shots.realization, columns)), (count, len(columns)))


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
