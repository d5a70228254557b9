"""How fine the cells must be at each distance from a point, from a survey of the kernel's slopes.

A cell's error follows the slope across it. So halving cells is worth most where the kernel is
steep, and the fewest cells for a given error come from halving wherever the gain passes one price.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats
from dfield._methods.multiscale.bands import Profile
from dfield._methods.multiscale.gauge import inwards
from dfield._methods.problem import TooCostly

#: By dimension, the survey's pairs of nodes in each octave of distance.
_PAIRS = {1: 64, 2: 96, 3: 192, 4: 256}
#: Cells may be so many halvings finer than the kernel's bulk.
DEEPEST = 44
_BINS_PER_OCTAVE = 8
#: A slope is taken over this share of the distance from the point, so that it sees jumps.
_STEP = 1 / 16
#: A level holds the kernel up to about this share of its radius, where its window falls.
_HELD = 0.95
_LEAST_RADIUS = 3
_WORTH = 0.5
#: Within so many of the finest cells of the point, the error is that of a pole or a peak.
CORE = 3.0
_PRICES = np.exp2(np.arange(0, -48, -0.25))[:, None]


class Grading(NamedTuple):
    """The finest level, and from there up the radius of each level in its own cells."""

    finest: int
    radii: list[float]
    #: The s-th power of the error that the survey expects in the core and outside it.
    expected: Floats
    cells: float


@dataclass(eq=False)
class Survey:
    """Errors are s-th powers, as shares of the kernel's own; `bulk` is its width in cells."""

    profile: Profile
    s: float
    bulk: float

    def __post_init__(self) -> None:
        low, high = self.profile.box()
        widths, d = np.maximum(-low, high), len(low)
        self._aspect, self._widest = widths / widths.min(), float(widths.min())
        self._top = math.ceil(math.log2(self._widest / _LEAST_RADIUS))
        self._lowest = math.floor(math.log2(self.bulk)) - DEEPEST
        rule = inwards(self._widest, d, _PAIRS[d], self._top - self._lowest + 4)
        distance, x = np.linalg.norm(rule.x, axis=0), rule.x * self._aspect[:, None]
        values, step = self.profile(x), _STEP * distance
        rises = np.array([self.profile(x + step * way[:, None]) - values for way in np.eye(d)])
        unit = max(np.abs(values).max(), np.abs(rises).max()) or 1.0
        # A jump through the point itself has no slope. But it spoils the cell that holds the
        # point, and each coarser level has to bridge it.
        odd = np.abs(values - self.profile(-x)) / (2 * unit)
        rise = np.maximum(np.linalg.norm(rises / unit, axis=0), _STEP * odd)
        mass = rule.weight * np.abs(values / unit) ** self.s
        total = mass.sum() or 1.0
        self._sloping = rule.weight * (rise / step / math.sqrt(12)) ** self.s / total
        # Where a cell is too large for its slope to hold across it, all of the kernel is error.
        self._whole = np.maximum(mass, rule.weight * (rise / 2) ** self.s) / total
        self._odd = rule.weight * odd**self.s / total
        self._distance = distance
        octaves = np.ceil(np.log2(distance) * _BINS_PER_OCTAVE).astype(int)
        self._bin = octaves - octaves.min()
        self._edges = np.exp2(np.arange(octaves.min(), octaves.max() + 1) / _BINS_PER_OCTAVE)
        self._errors = functools.cache(self._errors_on)

    def _errors_on(self, level: int) -> Any:
        """By distance, the error with this level's cells."""
        errors = np.minimum(self._sloping * 2.0 ** (level * self.s), self._whole)
        errors = np.maximum(errors, self._odd * (self._distance < 2.0 ** (level - 1)))
        return np.bincount(self._bin, errors, len(self._edges))

    def cheapest(self, allowed: float, trust: Floats) -> Grading:
        """`trust` holds the true error over the survey's, in the core and outside it.

        Dense points pay for the finest level everywhere, so a finer one must halve the cells.
        """
        levels = range(self._top, self._lowest - 1, -1)
        finest = next(
            (n for n in levels if self._parts(n, self._errors(n)) @ trust < allowed), None
        )
        if finest is None:
            raise TooCostly(f"cells more than 2^{DEEPEST} times finer than the kernel")
        best = self._graded(finest, allowed, trust)
        while best.finest > self._lowest:
            if (finer := self._graded(best.finest - 1, allowed, trust)).cells > best.cells * _WORTH:
                break
            best = finer
        return best

    def _parts(self, finest: int, errors: Floats) -> Floats:
        core = np.searchsorted(self._edges, math.ldexp(CORE, finest), "right")
        return np.stack([errors[..., :core].sum(axis=-1), errors[..., core:].sum(axis=-1)], axis=-1)

    def _cells(self, radius: Floats) -> Any:
        """Those that an isolated point draws on a level."""
        return math.prod(2 * radius * aspect + 6 for aspect in self._aspect)

    def _graded(self, finest: int, allowed: float, trust: Floats) -> Grading:
        """At each price, a level reaches as far as it pays; the highest price that fits wins."""
        first = max(int(np.searchsorted(self._edges, math.ldexp(_LEAST_RADIUS * _HELD, finest))), 1)
        first = min(first, len(self._edges) - 1)
        edges, rows = self._edges[first:], np.arange(len(_PRICES))
        outside = np.full(len(_PRICES), self._errors(max(self._top, finest))[first:].sum())
        radii, reached = [], np.zeros(len(_PRICES), int)
        for level in range(finest, self._top):
            gains = np.cumsum((self._errors(level + 1) - self._errors(level))[first:])
            radius = np.maximum(np.ldexp(edges, -level) / _HELD, _LEAST_RADIUS)
            worth = gains - _PRICES * allowed * self._cells(radius)
            reached = np.maximum(reached, worth.argmax(axis=1))
            outside -= gains[reached]
            radii.append(radius[reached])
        inner = self._errors(finest) * (np.arange(len(self._edges)) < first)
        expected = self._parts(finest, inner) + np.stack([0 * rows, outside], axis=-1)
        fits = expected @ trust <= allowed
        chosen = int(fits.argmax()) if fits.any() else -1
        return self._completed(
            finest, [float(radius[chosen]) for radius in radii], expected[chosen]
        )

    def _completed(self, finest: int, wanted: list[float], expected: Floats) -> Grading:
        """Radii are odd, which fills a tile's box, and each level covers the one below it."""
        radii, cells = [0.0], 0.0
        for level, radius in enumerate([*wanted, math.inf], finest):
            radii.append(2 * np.ceil((max(radius, radii[-1] / 2 + 2) - 1.4) / 2) + 1)
            whole = math.ldexp(self._widest, -level)
            cells += float(self._cells(np.minimum(radii[-1], whole)))
            if whole <= self.profile.top_room * radii[-1]:
                break
        return Grading(finest, [*radii[1:-1], math.inf], expected, cells)
