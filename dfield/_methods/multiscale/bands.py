"""A stationary kernel g cut into bands, one for each level from 0 up.

Let G_0 = g, and let G_(ℓ+1) be g with its inner part, up to R cells of level ℓ, replaced smoothly
by a polynomial fitted to g just there. The band G_ℓ − G_(ℓ+1) is then R cells in radius and smooth
on its own level. Rings cut out by windows alone would have the same radius, but steep sides, which
ruin the differences between neighbouring points.

Positions count cells of level 0 from the output point.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._geometry.cells import (
    Box,
    box_between,
    overlap,
    shape_of,
    size_of,
    slabs,
    slices,
    snapped,
)
from dfield._methods.problem import TooCostly
from dfield._model.integrands import Integrands
from dfield._operators.level_stencils import NEIGHBOURS
from dfield._quadrature.rules import gauss_nodes, low_discrepancy
from dfield._weights import Row

#: A window is 1 up to this share of its radius.
FLAT = 0.5
_DEGREE, _FITTED_CELLS = 4, 2000
#: An endless kernel fades out between its reach and this many times as far.
FADED = 1.3
#: Over fewer cells than this, fading would be no smoother than an end.
_FADING_CELLS = 2
_CORNER = 0.499
_IN_CACHE = 2**15


@dataclass(frozen=True, eq=False)
class Averages:
    """The mean of g on each cell of a box, and how far g departs from that within the cell."""

    box: Box
    #: The mean, the mean distance from it at the nodes, and the larger distance at two corners.
    values: Floats

    @property
    def mean(self) -> Floats:
        return self.values[0]

    @functools.cached_property
    def spread(self) -> Floats:
        """A corner sees a jump that the other nodes miss, but must not make too much of a pole."""
        spread = np.empty(shape_of(self.box))
        for part in slabs(self.box, _IN_CACHE):
            where = slices(part, self.box)
            mean, at_nodes, at_corners = self.values[:, *where]
            jump = np.minimum(at_corners, 4 * np.abs(mean).max() or np.inf)
            spread[where] = np.maximum(at_nodes, jump / (2 * len(part) + 2))
        return spread


def _outside(inner: Box, box: Box) -> list[Box]:
    """Boxes that make up the rest of a box, around an `inner` part of it."""
    parts = (
        (*inner[:axis], side, *box[axis + 1 :])
        for axis, (own, whole) in enumerate(zip(inner, box, strict=True))
        for side in (range(whole.start, own.start), range(own.stop, whole.stop))
    )
    return [part for part in parts if all(part)]


@dataclass(frozen=True, eq=False)
class Profile:
    """The kernel g, as seen from a node at `phase` within its cell of level 0."""

    at_zero: Integrands
    cell: Floats
    phase: Floats
    #: Where an endless support begins to fade, as in `Integrands.cut`.
    reach: float
    #: The most cells in one stencil.
    limit: float

    #: The top band may be this much wider than the others, rather than have another above it.
    top_room: ClassVar[float] = 1.5

    def __call__(self, x: Sequence[Any] | Floats) -> Floats:
        return self.at_zero.off_poles(0, [line * h for line, h in zip(x, self.cell, strict=True)])

    def box(self, stretch: float = FADED) -> tuple[Floats, Floats]:
        """The corners of all that is kept."""
        low, high = self.at_zero.cut(stretch * self.reach)
        return low[0] / self.cell, high[0] / self.cell

    def place(self, level: int) -> Floats:
        """Where a node lies in its cell of this level."""
        return np.ldexp(self.phase, -level) % 1

    def cells(self, low: Floats, high: Floats, level: int) -> Box:
        """Those of a level that lie between two corners, counted from the node's own."""
        first, stop = (snapped(np.ldexp(x, -level) + self.place(level)) for x in (low, high))
        self.require_room(np.prod(np.ceil(stop) - np.floor(first)))
        return box_between(np.floor(first), np.maximum(np.ceil(stop), np.floor(first) + 1))

    def require_room(self, cells: float) -> None:
        if not cells <= self.limit:
            raise TooCostly(f"over {cells:.2g} weights on one level")

    def centres(self, box: Box, level: int) -> tuple[Floats, ...]:
        lines = (
            np.arange(k.start, k.stop) + 0.5 - at
            for k, at in zip(box, self.place(level), strict=True)
        )
        return np.ix_(*(np.ldexp(line, level) for line in lines))

    def averages(self, box: Box, level: int, earlier: "Averages | None" = None) -> "Averages":
        """By Gauss's rule. The cells that are among the `earlier` ones are not evaluated again."""
        self.require_room(size_of(box))
        gauss = list(itertools.product(np.ldexp(gauss_nodes(2)[0] / 2, level), repeat=len(box)))
        corners = [[math.ldexp(side, level)] * len(box) for side in (-_CORNER, _CORNER)]
        found, missing = np.empty((3, *shape_of(box))), [box]
        if earlier and all(known := overlap(box, earlier.box)):
            found[:, *slices(known, box)] = earlier.values[:, *slices(known, earlier.box)]
            missing = _outside(known, box)
        for part in (part for each in missing for part in slabs(each, _IN_CACHE)):
            centres = self.centres(part, level)
            values = np.array([self(list(map(np.add, centres, at))) for at in gauss + corners])
            mean = values[:-2].mean(axis=0)
            gaps = np.abs(values - mean)
            found[:, *slices(part, box)] = mean, gaps[:-2].mean(axis=0), gaps[-2:].max(axis=0)
        return Averages(box, found)

    def inside(self, x: Sequence[Floats], values: Floats, radius: Floats) -> "Inside":
        """What the levels above see of g within a radius, from its `values` on a box of cells."""
        return Inside.nearest(x, values, radius)

    def fading(self, x: Sequence[Floats]) -> Any:
        """1 within the reach, falling smoothly to 0 at the box's endless sides."""
        factor: Any = 1.0
        for axis, line in enumerate(x):
            for near, far in zip(self.box(1.0), self.box(), strict=True):
                if abs(far[axis] - near[axis]) >= _FADING_CELLS:
                    factor = factor * _step((line - near[axis]) / (far[axis] - near[axis]))
        return factor


def _step(u: Floats) -> Floats:
    """1 up to 0, and 0 from 1 on, with two smooth derivatives."""
    u = np.clip(u, 0.0, 1.0)
    return np.maximum(1 - u * u * u * (10 + u * (6 * u - 15)), 0.0)  # rounding can pass 0


def _window(x: Sequence[Floats], radius: Floats, flat: float) -> Floats:
    distance = np.sqrt(sum((line / r) ** 2 for line, r in zip(x, radius, strict=True)))
    return _step((distance - flat) / (1 - flat))


@functools.cache
def _powers(dimensions: int) -> tuple[Integers, ...]:
    """By axis, the exponents of a polynomial's terms."""
    every = np.ndindex(*[_DEGREE + 1] * dimensions)
    return tuple(np.array([p for p in every if sum(p) <= _DEGREE]).T)


def _terms(x: Sequence[Floats], radius: Floats, cells: Integers) -> Any:
    """Those of a polynomial, at the cells of a box with these flat indices."""
    index = np.unravel_index(cells, [line.size for line in x])
    lines = zip(x, radius, index, _powers(len(x)), strict=True)
    return math.prod(np.vander(u.ravel() / r, _DEGREE + 1, True)[:, p][k] for u, r, k, p in lines)


def _some(cells: Integers, count: int) -> Integers:
    if len(cells) <= count:
        return cells
    return cells[(low_discrepancy(count, 1)[0] * len(cells)).astype(int)]


class Inside(NamedTuple):
    """What takes g's place within a `radius`: a polynomial, blended in by the window."""

    radius: Floats
    flat: float
    coefficients: Floats

    @classmethod
    def _fitted(cls, radius: Floats, flat: float, terms: Floats, wanted: Floats) -> "Inside":
        coefficients = np.zeros([_DEGREE + 1] * len(radius))
        coefficients[_powers(len(radius))] = np.linalg.lstsq(terms, wanted, 1e-8)[0]
        return cls(radius, flat, coefficients)

    @classmethod
    def nearest(cls, x: Sequence[Floats], values: Floats, radius: Floats) -> "Inside":
        """Fitted to g where the window falls, which is best for differences."""
        window = _window(x, radius, FLAT).ravel()
        weight = window * (1 - window)
        ring = _some(np.flatnonzero(weight), _FITTED_CELLS)
        root = np.sqrt(weight[ring])
        terms = _terms(x, radius, ring) * root[:, None]
        return cls._fitted(radius, FLAT, terms, values.ravel()[ring] * root)

    @classmethod
    def flattest(cls, x: Sequence[Floats], values: Floats, radius: Floats, flat: float) -> "Inside":
        """With the least slopes in the smoothed copy of g, which is best for values."""
        window = _window(x, radius, flat)
        strides = np.cumprod([1, *window.shape[:0:-1]])[::-1]
        cells = _some(np.flatnonzero(window), _FITTED_CELLS // (2 * len(x)))
        ends = np.add.outer([0, *strides, *-strides], cells)
        share = window.ravel()[ends]
        terms = _terms(x, radius, ends.ravel()).reshape(*ends.shape, -1) * share[..., None]
        kept = values.ravel()[ends] * (1 - share)
        once = np.where(share[1:] > 0, math.sqrt(0.5), 1.0)  # a pair inside is met from both ends
        slopes = ((terms[1:] - terms[0]) * once[..., None]).reshape(-1, terms.shape[-1])
        return cls._fitted(radius, flat, slopes, ((kept[0] - kept[1:]) * once).ravel())

    def taken(self, x: Sequence[Floats], values: Floats) -> Floats:
        """g less the smoothed copy of it, from g's `values` on a box of cells."""
        polynomial = self.coefficients
        for line, r in zip(x, self.radius, strict=True):
            polynomial = np.tensordot(
                polynomial, np.vander(line.ravel() / r, _DEGREE + 1, True), (0, 1)
            )
        return _window(x, self.radius, self.flat) * (values - polynomial)


class Bands(NamedTuple):
    """The stencils from level 0 up, and g's own averages on level 0's cells."""

    rows: dict[int, Row]
    averages: Averages
    #: Within these half-widths, no coarser level adds much error.
    inner: Floats


def bands_of(profile: Profile, radii: Sequence[float], top: int | None = None) -> Bands:
    """`radii` count each level's cells on the narrowest axis; the last one holds from there on.

    A given `top` is an ordinary band, with no end to the kernel.
    """
    low, high = profile.box()
    widths = np.maximum(-low, high)
    # Rounded, so that the last digits cannot tip a radius over a whole number.
    aspect = (widths / widths.min()).astype(np.float32).astype(float)
    rows, before = {}, None
    for level in itertools.count() if top is None else range(top + 1):
        reach = np.ldexp(np.ceil(radii[min(level, len(radii) - 1)] * aspect), level)
        ending = top is None and bool((widths <= profile.top_room * reach * (1 + 1e-6)).all())
        first, last = (low, high) if ending else (-reach, reach)
        if ending and before is not None:  # it must hold the windows below it, with their fringes
            fringed = before.radius + 2**level * len(NEIGHBOURS) / 2
            first, last = np.minimum(low, -fringed), np.maximum(high, fringed)
        box = profile.cells(first, last, level)
        x = profile.centres(box, level)
        if level == 0:
            averages = profile.averages(box, 0)
        values = averages.mean if level == 0 else _coarse_averages(profile, x, level)
        inside = None if ending else profile.inside(x, values, reach)
        band = values * profile.fading(x) if inside is None else inside.taken(x, values)
        rows[level] = Row(
            np.array([k.start for k in box]), band - before.taken(x, values) if before else band
        )
        if inside is None:
            break
        before = inside
    inner = FLAT * np.ceil(radii[0] * aspect) if len(rows) > 1 else 2 * widths
    return Bands(rows, averages, inner)


def _coarse_averages(profile: Profile, x: Sequence[Floats], level: int) -> Floats:
    """Two nodes that mirror each other, since a centre is an edge of level 0, where g may jump."""
    offset = math.ldexp(0.23, level)
    return (profile([u - offset for u in x]) + profile([u + offset for u in x])) / 2
