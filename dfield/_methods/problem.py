"""A model on a domain, and what follows from it before any cell is chosen."""

import copy
import functools
import math
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dfield._arguments import set_fields
from dfield._arrays import Coordinates, Floats, Integers, Names
from dfield._geometry.cells import Box, flat_indices, hull_of, slabs, snapped
from dfield._geometry.domains import Domain
from dfield._methods.accuracy import not_integrable
from dfield._model.decay import Decay, decay, on_domain, radii
from dfield._model.integrals import inside
from dfield._model.integrands import Integrands
from dfield._model.periodic import Wrapped
from dfield._quadrature.rules import low_discrepancy
from dfield._weights import Lattice
from dfield.kernels._base import Kernel
from dfield.measures._base import Measure

#: The most output points at which the error is measured.
MAX_TEST_POINTS = 1024
_DENSITY_POINTS = 2**16
_TAILS = 6


class Tail(NamedTuple):
    """How the kernel fades at one output point, and the measure's weight in its norm there."""

    flat: int
    t: Coordinates
    decay: Decay
    control: float


@dataclass(frozen=True, eq=False)
class Problem:
    kernel: Kernel
    measure: Measure
    domain: Domain
    realizations: int
    #: Whether other terms may integrate the same Λ, so that it must not depend on the kernel.
    shared: bool = False
    #: The positions (n, d) at which the term is observed, on the domain's axes.
    sites: Floats | None = None
    #: Output points at which the error must be measured.
    suspects: tuple[int, ...] = ()
    #: The kernel as it was given, before any wrapping.
    given: Kernel = field(init=False)

    def __post_init__(self) -> None:
        kernel = on_domain(self.kernel, self.domain, self.at(self.even_points(8)))
        set_fields(self, kernel=kernel, given=kernel)

    @functools.cached_property
    def stretches(self) -> tuple[tuple[float, float] | None, ...]:
        """On each periodic axis, the stretch of space that repeats."""
        found = {}
        for name, period in self.domain.periods.items():
            if not (self.stationary and self.measure.homogeneous):
                raise ValueError(
                    f"axis {name!r} is periodic, which needs a stationary kernel and a measure "
                    "that is the same everywhere; make the axis plain"
                )
            axis = self.domain.axes[name]
            low = float(axis.positions([0, axis.size - 1]).min())
            found[name] = low, low + period
        return tuple(found.get(name) for name in self.space)

    def unwrapped(self) -> "Problem":
        """The problem with its kernel as it was given."""
        return self._with_kernel(self.given)

    def wrapped(self) -> "Problem":
        """The problem with its kernel wrapped around the periodic axes.

        A period starts on a cell's edge, so that no cell lies under both of its ends.
        """
        windows = {
            name: (
                (float(snapped(axis.origin / h)) % 1 - axis.size // 2) * h,
                axis.size * h,
            )
            for (name, axis), h in zip(self.domain.axes.items(), self.steps.tolist(), strict=True)
            if axis.periodic
        }
        return self._with_kernel(Wrapped.of(self.kernel, self.space, windows))

    def _with_kernel(self, kernel: Kernel) -> "Problem":
        twin = copy.copy(self)
        if kernel is not self.kernel:
            vars(twin).pop("tails", None)
            set_fields(twin, kernel=kernel)
        return twin

    def fits_periods(self, reach: float) -> bool:
        """Whether the kernel, cut at this reach, is no wider than any periodic axis."""
        low, high = Integrands.at(self.kernel, self.space, self.at([0])).cut(reach)
        periods = np.array([self.domain.periods.get(name, math.inf) for name in self.space])
        return bool((high - low <= periods * (1 + 1e-9)).all())

    @functools.cached_property
    def space(self) -> Names:
        return self.kernel.space(self.at([0]))

    @property
    def size(self) -> int:
        return math.prod(self.domain.shape)

    @property
    def stationary(self) -> bool:
        return self.kernel._stationary

    @property
    def bounded(self) -> bool:
        """Whether the kernel's support is, at the points where the error is measured."""
        return Integrands.at(self.kernel, self.space, self.at(self.test_points[:64])).bounded

    @property
    def suits_levels(self) -> bool:
        """Whether `Multiscale` would use many levels, and so do better than one lattice."""
        moving = self.stationary or (self.kernel._pinned(self.space) and self.measure._splits)
        return bool(moving and self.measure.homogeneous)

    @property
    def blends(self) -> bool:
        """Whether `Multiscale` would try a blend of stationary kernels."""
        varies = self.kernel._custom and not self.stationary and not self.kernel._pinned(self.space)
        return varies and self.measure.homogeneous and tuple(self.domain.axes) == self.space

    def at(self, flat: Integers | list[int]) -> Coordinates:
        return self.domain.positions(np.asarray(flat))

    def at_origin(self, kernel: Kernel | None = None) -> Integrands:
        """The kernel, or another one on the same axes, at t = 0."""
        zero = dict.fromkeys(self.space, np.zeros(1))
        return Integrands.at(self.kernel if kernel is None else kernel, self.space, zero)

    @functools.cached_property
    def tails(self) -> list[Tail]:
        """Those of a few output points; none if the support is bounded."""
        s, tails = self.exponents[0], []
        for flat in _telling_points(self):
            t = self.at([flat])
            if self.stationary:  # a moving average is cut alike wherever it is evaluated
                t = {name: np.zeros(1) for name in t}
            fading = decay(Integrands.at(self.kernel, self.space, t), s)
            if math.isinf(fading.total):
                raise ValueError(not_integrable(self.kernel, self.measure, s))
            control = float(np.max(self.measure.norms(self.inside([flat]))[0][1]))
            if fading.total:
                tails.append(Tail(flat, t, fading, control))
        return tails

    @property
    def widths(self) -> Floats:
        """The kernel's width on each axis, which sets the cells' proportions."""
        reach = max((one.decay.reach(one.decay.total / 2) for one in self.tails), default=1.0)
        t = self.at(self.test_points[:64])
        low, high = Integrands.at(self.kernel, self.space, t).cut(min(reach, 1e100))
        widths = (high - low).max(axis=0)
        # Rounded, so that where the window lies cannot tip a ratio over a whole number.
        return np.where(widths > 0, widths.astype(np.float32), 1.0).astype(np.float64)

    @functools.cached_property
    def steps(self) -> Floats:
        """The grid's step on each axis of x, or NaN where it has none."""
        axes = self.domain.axes
        return np.array([abs(axes[n].step) if n in axes else math.nan for n in self.space])

    @property
    def common_cell(self) -> Floats:
        """The cell of level 0 for a shared noise."""
        return np.where(np.isnan(self.steps), 1.0, self.steps)

    def spacing(self, cell: Floats) -> float:
        """In these cells, how near a quarter of the observed sites are to their next one."""
        if self.sites is None or self.space != self.domain.names:
            return math.inf
        from scipy.spatial import KDTree  # slow to import

        places = np.unique(self.sites, axis=0) / cell
        return float(np.quantile(KDTree(places).query(places, [2])[0], 0.25, method="lower"))

    def convolves(self, cell: Floats) -> bool:
        """Whether one stencil serves every output point."""
        return self.stationary and self.domain.strides(self.space, cell) is not None

    @functools.cached_property
    def exponents(self) -> list[float]:
        """The s of each of the measure's norms."""
        return [s for s, _ in self.measure.norms(self.inside([0]))]

    def inside(self, flat: Integers | list[int]) -> Coordinates | None:
        """A place in each of these points' supports, if the measure needs to be told one."""
        if self.measure.homogeneous:
            return None
        centre = inside(Integrands.at(self.kernel, self.space, self.at(flat)))
        return dict(zip(self.space, centre.T, strict=True))

    @functools.cached_property
    def test_points(self) -> Integers:
        """Output points at which to measure the error, the likeliest to be worst coming first."""
        points = [*self.suspects, *self.domain.extremes(), *self._densest()]
        points += [*self.even_points(MAX_TEST_POINTS)]
        return np.array(list(dict.fromkeys(map(int, points))))

    def even_points(self, count: int) -> Integers:
        """All output points if there are at most `count`; any first few are evenly spread."""
        # Points count as one list, so that their shape has no say in the plan.
        shape = np.array(self.domain.shape if self.domain.axes else [self.size])
        index = (low_discrepancy(count, len(shape)) * shape[:, None]).astype(np.int64)
        flat = np.ravel_multi_index(tuple(index), tuple(shape))
        if self.size > count:
            return flat
        flat = np.concatenate([flat, np.arange(self.size)])
        return flat[np.sort(np.unique(flat, return_index=True)[1])]

    def _densest(self) -> Integers:
        if self.measure.homogeneous:
            return np.zeros(0, np.int64)
        flat = self.even_points(_DENSITY_POINTS if self.stationary else 4 * MAX_TEST_POINTS)
        control = np.broadcast_to(self.measure.norms(self.inside(flat))[0][1], flat.shape)
        return flat[np.argsort(-control, kind="stable")[:4]]

    def hull(self, lattice: Lattice, *, exhaustive: bool = False) -> Box:
        """The cells that the field needs.

        The extreme points settle this, except for a user's support, which may move in any way and
        is only sampled unless the search is `exhaustive`.
        """
        hull = lattice.footprints(self.at(self.test_points)).hull()
        if exhaustive and self.kernel._custom and not self.stationary:
            for part in slabs(tuple(map(range, self.domain.shape)), 2**18):
                more = lattice.footprints(self.at(flat_indices(part, self.domain.shape))).hull()
                hull = hull_of([hull, more])
        return hull


def _telling_points(problem: Problem) -> list[int]:
    """A few output points with endless support, among them those that reach furthest."""
    flats = problem.test_points[: 1 if problem.stationary else None]
    integrands = Integrands.at(problem.kernel, problem.space, problem.at(flats))
    endless = (np.isinf(integrands.low) | np.isinf(integrands.high)).any(axis=1)
    flats, integrands = flats[endless], integrands.take(endless)
    if not (problem.kernel._reach_unknown and flats.size):
        return flats[:_TAILS].tolist()
    found = radii(integrands, problem.exponents[0], 0.99)
    foreign = [axis for axis, name in enumerate(problem.space) if name not in problem.domain.names]
    adrift = (np.isinf(integrands.low) & np.isinf(integrands.high) & (found == 0))[:, foreign]
    if adrift.any(axis=1).sum() > min(0.1 * len(flats) + 1, len(flats) - 1):
        warnings.warn(
            "the kernel was found to be 0 at many output points. An endless support is searched "
            "from 0 on an axis that t does not have; if the kernel is far from there, give bounds",
            stacklevel=2,
        )
    furthest = np.argsort(-found, axis=0, kind="stable")[:2].ravel()
    return list(dict.fromkeys([*flats[:_TAILS].tolist(), *flats[furthest].tolist()]))


def footprint_size(problem: Problem, lattice: Lattice) -> float:
    """The most cells under one kernel, found without counting in integers that might overflow."""
    t = problem.at(problem.test_points[: 1 if problem.stationary else 64])
    low, high = Integrands.at(problem.kernel, problem.space, t).cut(lattice.reach)
    with np.errstate(over="ignore"):
        return float(np.maximum((high - low) / lattice.cell, 1).prod(axis=1).max())


class TooCostly(ValueError):
    """A method could approximate the model, but only with more memory or time than is allowed."""
