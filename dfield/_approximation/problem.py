"""A model on a domain, and what follows from it before any cell is chosen."""

import copy
import functools
import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from dfield._approximation.lattice import Lattice
from dfield._model.arrays import Coordinates, Floats, Integers
from dfield._model.boxes import Box, box_between, flat_indices, slabs
from dfield._model.cells import snapped
from dfield._model.domain import Domain, Grid
from dfield._model.quadrature import spread
from dfield._model.scans import with_own_scales
from dfield._model.validation import settle
from dfield.kernels._base import Kernel, Names, StationaryKernel
from dfield.kernels._wrapped import Wrapped
from dfield.measures._base import Measure

#: The most output points at which the error is measured.
MAX_PROBES = 1024
_DENSITY_PROBES = 2**16


@dataclass(frozen=True, eq=False)
class Problem:
    kernel: Kernel
    measure: Measure
    domain: Domain
    realizations: int
    #: The kernel as it was given, before any wrapping.
    given: Kernel = field(init=False)

    def __post_init__(self) -> None:
        kernel = with_own_scales(self.kernel, self.at(self.spread(8)))
        settle(self, kernel=kernel, given=kernel)

    def wrapped(self) -> "Problem":
        """The problem with its kernel wrapped around the periodic axes.

        A period starts on a cell's edge, so that no cell lies under both of its ends.
        """
        assert isinstance(self.domain, Grid)
        windows = {
            name: (
                (float(snapped(axis.origin / h)) % 1 - axis.size // 2) * h,
                axis.size * h,
            )
            for (name, axis), h in zip(self.domain.axes.items(), self.steps.tolist(), strict=True)
            if axis.periodic
        }
        twin = copy.copy(self)
        settle(twin, kernel=Wrapped.of(self.kernel, self.space, windows))
        return twin

    @functools.cached_property
    def space(self) -> Names:
        return self.kernel.space(self.at([0]))

    @property
    def size(self) -> int:
        return math.prod(self.domain.shape)

    @property
    def stationary(self) -> bool:
        return isinstance(self.kernel, StationaryKernel)

    def at(self, flat: Integers | list[int]) -> Coordinates:
        return self.domain.positions(np.asarray(flat))

    @functools.cached_property
    def steps(self) -> Floats:
        """The grid's step on each axis of x, or NaN where it has none."""
        axes = self.domain.axes if isinstance(self.domain, Grid) else {}
        return np.array([abs(axes[n].step) if n in axes else math.nan for n in self.space])

    def refinement(self, cell: Floats) -> tuple[int, ...] | None:
        """Cells per grid step on each axis, if every output point sits alike on the lattice."""
        ratio = self.steps / cell
        if self.space != self.domain.names or not np.isfinite(ratio).all():
            return None
        whole = np.round(ratio)
        slip = np.abs(ratio - whole)
        fits = (slip <= 1e-15 * ratio) | (slip * self.domain.shape <= 1e-9)
        return tuple(map(int, whole)) if (fits & (whole >= 1)).all() else None

    def convolves(self, cell: Floats) -> bool:
        """Whether one stencil serves every output point."""
        return self.stationary and self.refinement(cell) is not None

    @functools.cached_property
    def exponents(self) -> list[float]:
        """The s of each of the measure's norms."""
        return [s for s, _ in self.measure.norms(self.inside([0]))]

    def inside(self, flat: Integers | list[int]) -> Coordinates | None:
        """A place in each of these points' supports, if the measure needs to be told one."""
        if self.measure.homogeneous:
            return None
        t = self.at(flat)
        low, high = self.kernel.bounds(t, self.space)
        centre = np.clip(self.kernel.anchor(t, self.space), low, high)
        finite = np.isfinite(low) & np.isfinite(high)
        np.add(low / 2, high / 2, out=centre, where=finite)
        return dict(zip(self.space, centre.T, strict=True))

    @functools.cached_property
    def probes(self) -> Integers:
        """Output points at which to measure the error, the likeliest to be worst coming first."""
        points = [*self._extremes(), *self._densest(), *self.spread(MAX_PROBES)]
        return np.array(list(dict.fromkeys(map(int, points))))

    def spread(self, count: int) -> Integers:
        """All output points if there are at most `count`; any first few are evenly spread."""
        shape = np.array(self.domain.shape)
        index = (spread(count, len(shape)) * shape[:, None]).astype(np.int64)
        flat = np.ravel_multi_index(tuple(index), self.domain.shape)
        if self.size > count:
            return flat
        flat = np.concatenate([flat, np.arange(self.size)])
        return flat[np.sort(np.unique(flat, return_index=True)[1])]

    def _extremes(self) -> list[int]:
        """The corners, and the points next to the origin, where a process has barely begun."""
        if not isinstance(self.domain, Grid):
            lines = self.domain.coordinates.values()
            ends = [int(end) for line in lines for end in (line.argmax(), line.argmin())]
            return ends + [int(np.where(line, np.abs(line), np.inf).argmin()) for line in lines]
        axes, shape = self.domain.axes.values(), self.domain.shape
        corners = list(itertools.product(*((axis.size - 1, 0) for axis in axes)))
        for offset in (1, 0, -1):
            near = (round(-axis.origin / axis.step) + offset for axis in axes)
            corners.append(tuple(min(max(i, 0), n - 1) for i, n in zip(near, shape, strict=True)))
        return [int(np.ravel_multi_index(corner, shape)) for corner in corners]

    def _densest(self) -> Integers:
        if self.measure.homogeneous:
            return np.zeros(0, np.int64)
        flat = self.spread(_DENSITY_PROBES if self.stationary else 4 * MAX_PROBES)
        control = np.broadcast_to(self.measure.norms(self.inside(flat))[0][1], flat.shape)
        return flat[np.argsort(-control, kind="stable")[:4]]

    def hull(self, lattice: Lattice, *, exhaustive: bool = False) -> Box:
        """The cells that the field needs.

        The extreme points settle this, except for a user's support, which may move in any way and
        is only sampled unless the search is `exhaustive`.
        """
        hull = lattice.place(self.at(self.probes)).hull()
        if exhaustive and self.kernel.custom and not self.stationary:
            for part in slabs(tuple(map(range, self.domain.shape)), 2**18):
                more = lattice.place(self.at(flat_indices(part, self.domain.shape))).hull()
                ends = np.array([[(k.start, k.stop) for k in box] for box in (hull, more)])
                hull = box_between(ends[..., 0].min(axis=0), ends[..., 1].max(axis=0))
        return hull
