"""A kernel that changes from point to point, as a blend of stationary ones at scattered points."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from dfield._arrays import Coordinates, Floats, Integers, Names
from dfield._geometry.cells import Box, flat_indices
from dfield._geometry.domains import Domain
from dfield._operators.base import Rates, batches
from dfield._operators.level_noise import LevelNoise
from dfield._operators.noise import Noise
from dfield._operators.scattered import ScatteredSums
from dfield._weights import Row

#: The shares that are held at once, each with its point's number.
_SHARES_AT_ONCE = 2**23
#: A mixture gives every knot's share in every point, so it is asked about few at a time.
_ASKED_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class PointKnot:
    """A stationary field, whose finest cells are those of the blend's `level`."""

    sums: ScatteredSums
    level: int


class PointMixture(Protocol):
    """f̃_t = Σ share_j(t) g̃_j(t − x)."""

    @property
    def width(self) -> int:
        """The most knots that have a share in one point."""

    def shares(self, t: Coordinates) -> Iterator[tuple[Floats, PointKnot]]:
        """Those that have a share in any of these points, against which it broadcasts."""


class ScatteredBlend(ScatteredSums):
    """Each knot descends the one tree to its own points. The boxes of `rows` hold all of theirs."""

    technique = "a blend of stencils on each level, interpolated to the points"

    def __init__(
        self,
        mixture: PointMixture,
        rows: Mapping[int, Row],
        domain: Domain,
        space: Names,
        cell: Floats,
        nonnegative: bool,
    ) -> None:
        super().__init__(rows, domain, space, cell, nonnegative)
        self.mixture = mixture

    def weights_of(self, flat: int, level: int) -> list[Row]:
        """Boxes whose sum is one output point's weights on one level."""
        point, found = np.array([flat]), []
        for share, knot in self.mixture.shares(self.domain.positions(point)):
            if level - knot.level in knot.sums.rows:
                rows = knot.sums.weights(knot.sums.positions(point)[0], level - knot.level)
                found += [Row(first, share.item() * weights) for first, weights in rows]
        cell = np.floor(np.ldexp(self.positions(point)[0], -level)).astype(np.int64)
        return found or [Row(cell, np.zeros([1] * len(cell)))]

    def chunk_points(self, realizations: int, footprint: float) -> float:
        return min(super().chunk_points(realizations, footprint), self._points_at_once)

    @property
    def _points_at_once(self) -> int:
        return _SHARES_AT_ONCE // self.mixture.width

    def _work(self, flat: Integers, realizations: int, rates: Rates) -> float:
        terms = self.terms(flat)
        return sum(knot.sums._work(flat[own], realizations, rates) for knot, own, _ in terms)

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        points = math.prod(shape)
        shares = min(points * self.mixture.width, _SHARES_AT_ONCE)
        return super().scratch(shape, realizations) + 32 * shares + 16 * realizations * points

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        assert isinstance(noise, LevelNoise)
        flat = flat_indices(window, self.domain.shape)
        total = np.zeros((len(noise), len(flat)))
        for some in batches(len(flat), self._points_at_once):
            for knot, points, shares in self.terms(flat[some]):
                field = np.empty((len(noise), len(points)))
                own = replace(noise, cell=tuple(knot.sums.cell.tolist()))
                knot.sums._sum(own, knot.sums.positions(flat[some][points]), field)
                field *= shares
                total[:, some.start + points] += field
        if self.nonnegative:
            np.maximum(total, 0.0, out=total)
        out[...] = total.reshape(out.shape)

    def terms(self, flat: Integers) -> Iterator[tuple[PointKnot, Integers, Floats]]:
        """Each knot that these output points need, which of them do, and its shares in those."""
        found: dict[PointKnot, list[Sequence[Any]]] = defaultdict(list)
        for some in batches(len(flat), _ASKED_AT_ONCE):
            for share, knot in self.mixture.shares(self.domain.positions(flat[some])):
                shares = np.broadcast_to(share, some.stop - some.start)
                points = np.flatnonzero(shares)
                found[knot].append((some.start + points, shares[points]))
        for knot, parts in found.items():
            points, shares = map(np.concatenate, zip(*parts, strict=True))
            yield knot, points, shares
