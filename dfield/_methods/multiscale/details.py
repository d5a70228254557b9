"""The stencils below level 0: where a cell's average is too crude, its halves correct it."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import fft, ndimage

from dfield._arrays import Floats, Integers
from dfield._geometry.cells import Box, overlap, shape_of, slices
from dfield._methods.multiscale.bands import Averages, Bands, Profile
from dfield._methods.problem import TooCostly
from dfield._operators.base import batches
from dfield._weights import Row

_VALUES_AT_ONCE = 2**18
#: Halving stops at a level that holds less than this share of the error that is left.
_NEGLIGIBLE = 0.03
#: A kernel must be this many cells wide before their errors can be told.
_NARROW = 6
#: Once neighbours' halved cells meet, all are drawn anyway, so smaller errors are worth mending.
_IF_DRAWN_ANYWAY = 1 / 32


@dataclass(eq=False)
class Details:
    """Halves the cells of level 0, and their halves, wherever that mends enough of the error."""

    profile: Profile
    bands: Bands
    s: float
    deepest: int
    #: The cells from one output point to the next, if the halves are to be drawn.
    steps: tuple[int, ...] | None
    #: The last level's share in the error that `halved` left.
    last_share: float = 0.0
    _known: dict[int, Averages] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._known[0], spread = self.bands.averages, self.bands.averages.spread
        # Where neighbouring cells have like errors, these cancel in a difference. Past the
        # box there are none.
        around = (
            ndimage.maximum_filter(spread, 3),
            ndimage.minimum_filter(spread, 3, mode="constant"),
        )
        self._felt = (1 - around[1] / np.where(around[0], around[0], 1.0)) ** self.s
        self._resolved = self._resolving_level()
        if self._resolved:
            self._felt = np.ones_like(spread)
            box = self._under_kernel(self._resolved)
            spread = self.profile.averages(box, self._resolved).spread
        self._unit = float(spread.max()) or 1.0

    def _resolving_level(self) -> int:
        """A narrow kernel slips between a cell's nodes, so all of it is halved down to here."""
        low, high = self.profile.box()
        width, bands = (high - low).min(), self.bands
        exact = bands.averages.mean.any() and not bands.averages.spread.any()
        if exact or len(bands.rows) > 1 or not 0 < width < _NARROW:
            return 0
        level = math.floor(math.log2(width / _NARROW))
        if level < -self.deepest:
            raise TooCostly(f"cells more than 2^{self.deepest} times finer than the grid")
        return level

    def _under_kernel(self, level: int) -> Box:
        return self.profile.cells(*self.profile.box(), level)

    def _children(self, parents: Box, level: int) -> Box:
        later = (self.profile.place(level) >= 0.5).tolist()
        return tuple(
            range(2 * k.start - b, 2 * k.stop - b) for k, b in zip(parents, later, strict=True)
        )

    def _averages(self, box: Box, level: int) -> tuple[Floats, Floats]:
        """The mean and the spread on these cells."""
        known = self._known.get(level)
        if known is None or overlap(box, known.box) != box:
            known = self._known[level] = self.profile.averages(box, level, known)
        return known.mean[slices(box, known.box)], known.spread[slices(box, known.box)]

    def halved(self, thresholds: Floats) -> tuple[list[tuple[Box, Box]], Floats]:
        """For each level down, the parents to halve and their children; and the errors left.

        The parents are the box around all cells whose error passes a threshold. There is one for
        values and one for differences, as s-th powers and shares of the first level's worst cell.
        """
        box, found, left = self._known[0].box, [], np.zeros(2)
        for level in range(0, self._resolved, -1):
            parents = overlap(box, self._under_kernel(level))
            box = self._children(parents, level)
            found.append((parents, box))
        for level in itertools.count(self._resolved, -1):
            volume = math.ldexp(1.0, (level - self._resolved) * len(box))
            own = (self._averages(box, level)[1] / self._unit) ** self.s * volume
            errors = np.stack([own, own * self._felt[self._ancestors(box, level)]])
            here = errors.reshape(2, -1).sum(axis=1)
            parents = _around(box, errors, thresholds)
            if not parents or level == -self.deepest or (here <= _NEGLIGIBLE * left).all():
                break
            if self.steps and all(
                len(k) >= r << -level for k, r in zip(parents, self.steps, strict=True)
            ):
                parents = _around(box, errors, thresholds * _IF_DRAWN_ANYWAY)
            errors[:, *slices(parents, box)] = 0
            box = self._children(parents, level)
            found.append((parents, box))
            left += errors.reshape(2, -1).sum(axis=1)
        self.last_share = float((here / np.where(left + here, left + here, 1.0)).max())
        return found, left + here

    def _ancestors(self, box: Box, level: int) -> tuple[Integers, ...]:
        """Where these cells lie in the arrays of level 0."""
        centres = zip(
            self.profile.centres(box, level), self.profile.phase, self._known[0].box, strict=True
        )
        return tuple(
            np.clip(np.floor(x + at).astype(int) - k.start, 0, len(k) - 1) for x, at, k in centres
        )

    def rows(self, halved: list[tuple[Box, Box]]) -> dict[int, Row]:
        """All the stencils, with these cells halved."""
        boxes = [self._known[0].box, *(children for _, children in halved)]
        means = [self._averages(box, -depth)[0].copy() for depth, box in enumerate(boxes)]
        rows = dict(self.bands.rows)
        for depth, (parents, children) in reversed(list(enumerate(halved))):
            pairs = means[depth + 1].reshape([n for k in parents for n in (len(k), 2)])
            parent = means[depth][slices(parents, boxes[depth])]
            if self.s >= 1:  # below that, a pole may have no average
                parent[...] = pairs.mean(axis=tuple(range(1, pairs.ndim, 2)))
            details = pairs - parent.reshape([n for k in parents for n in (len(k), 1)])
            rows[-depth - 1] = Row(
                np.array([k.start for k in children]), details.reshape(shape_of(children))
            )
        rows[0] = Row(rows[0].first, rows[0].weights + (means[0] - self.bands.averages.mean))
        return rows


def _around(box: Box, errors: Floats, thresholds: Floats) -> Box:
    """The part of a box that holds all cells over a threshold; () if there are none."""
    crude = np.nonzero((errors[0] > thresholds[0]) | (errors[1] > thresholds[1]))
    return tuple(k[i.min() : i.max() + 1] for k, i in zip(box, crude, strict=True) if i.size)


def remainder_of(rows: Mapping[int, Row]) -> Row:
    """Weights on level 0 whose field has the covariance that all the finer levels give together.

    Details have mean 0 in their parent, so on Gaussian noise they are independent of each other and
    of level 0. On the nodes, a level is the sum of one moving average for each place within a cell.
    """
    parts = [_covariance(row.weights, level) for level, row in rows.items() if level < 0]
    d = parts[0].ndim
    shape = [fft.next_fast_len(n + 8, real=True) for n in np.max([p.shape for p in parts], axis=0)]
    covariance = np.zeros(shape)
    for part in parts:
        covariance[np.ix_(*(fft.ifftshift(np.arange(n) - n // 2) for n in part.shape))] += part
    spectrum = np.maximum(fft.rfftn(covariance).real, 0.0)
    root = fft.fftshift(fft.irfftn(np.sqrt(spectrum), shape))
    kept, squares = [], np.square(root)
    for axis, n in enumerate(shape):
        along = squares.sum(axis=tuple(a for a in range(d) if a != axis))
        cut = min(int(np.searchsorted(np.cumsum(along), 1e-5 * along.sum())), n // 2)
        kept.append(range(cut, min(2 * (n // 2) - cut + 1, n)))
    first = np.array([k.start - n // 2 for k, n in zip(kept, shape, strict=True)])
    return Row(first, root[tuple(slice(k.start, k.stop) for k in kept)].copy())


def _covariance(details: Floats, level: int) -> Floats:
    """That of one level's details between nodes, in the order of an FFT and on unit noise."""
    d, volume = details.ndim, math.ldexp(1.0, level * details.ndim)
    strides = [min(2**-level, n) for n in details.shape]
    padded = np.pad(details, [(0, -n % r) for n, r in zip(details.shape, strides, strict=True)])
    places = padded.reshape(
        [n for m, r in zip(padded.shape, strides, strict=True) for n in (m // r, r)]
    )
    places = places.transpose(*range(1, 2 * d, 2), *range(0, 2 * d, 2)).reshape(
        -1, *places.shape[::2]
    )
    shape = [fft.next_fast_len(2 * n - 1, real=True) for n in places.shape[1:]]
    power = sum(
        np.square(np.abs(fft.rfftn(places[some], shape))).sum(axis=0)
        for some in batches(len(places), _VALUES_AT_ONCE / math.prod(shape))
    )
    return volume * fft.irfftn(power, shape)
