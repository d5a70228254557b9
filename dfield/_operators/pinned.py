"""A field that starts from 0, at any points: each level's value at a point, less that at 0.

On far levels both values are huge and nearly equal. But there all points lie in the cells that
touch 0, where a spline is one polynomial, so it is enough to leave out its constant term.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dfield._arrays import Floats, Names
from dfield._geometry.cells import Box, size_of
from dfield._geometry.domains import Domain
from dfield._operators.base import NOISE_AT_ONCE, Rates, batches
from dfield._operators.level_noise import LevelNoise
from dfield._operators.levels import PER_LEVEL
from dfield._operators.scattered import ScatteredSums, row_at
from dfield._weights import Row

#: The nodes that the two cells at 0 take, on each axis.
_NODES = range(-2, 2)
_ABOVE = np.array([[0, 0.5, 0.5, 0], [0, -1, 1, 0], [0, 0.5, -1, 0.5]])
#: By side of 0 and by power of the distance from it, the shares of the `_NODES`.
_SHARES = np.concatenate([_ABOVE, _ABOVE[:, ::-1]])
_POWERS = len(_ABOVE)


def _monomials(position: Floats) -> Floats:
    """For positions within a cell of 0, (n,), what multiplies each row of the `_SHARES`."""
    powers = np.abs(position[:, None]) ** np.arange(_POWERS)
    return np.hstack([powers * (position >= 0)[:, None], powers * (position < 0)[:, None]])


class PinnedSums(ScatteredSums):
    pinned = True

    def __init__(self, rows: Mapping[int, Row], domain: Domain, space: Names, cell: Floats) -> None:
        super().__init__(rows, domain, space, cell, False)
        #: From this level up, every point is within a cell of 0.
        self.depth = max(math.frexp(np.abs(self.extremes).max())[1], 1)
        self._degrees = (np.indices([2 * _POWERS] * len(space)) % _POWERS).sum(axis=0)

    @cached_property
    def extremes(self) -> Floats:
        return np.vstack([self.positions(np.array(self.domain.extremes())), 0 * self.cell])

    @property
    def tiled(self) -> Mapping[int, Row]:
        return {level: row for level, row in self.rows.items() if level < self.depth}

    def weights(self, position: Floats, level: int) -> list[Row]:
        stencil = self.rows[level]
        if level < self.depth or np.abs(np.ldexp(position, -level)).max() > 1:
            origin = row_at(stencil, 0 * position)
            return [*super().weights(position, level), Row(origin.first, -origin.weights)]
        lines = _monomials(np.ldexp(position, -level))
        shares = math.prod(np.ix_(*lines)) * (self._degrees > 0)
        # Not by scipy.signal, which takes most of a second to import.
        shape = stencil.weights.shape
        weights = np.zeros([n + len(_NODES) - 1 for n in shape])
        for node, share in np.ndenumerate(_along_each(shares, _SHARES)):
            where = tuple(slice(k, k + n) for k, n in zip(node, shape, strict=True))
            weights[where] += share * stencil.weights
        return [Row(stencil.first + _NODES.start, weights)]

    def work(self, window: Box, realizations: int, rates: Rates) -> float:
        d, cells = len(self.space), max(row.weights.size for row in self.rows.values())
        each = realizations * cells * (rates.on_level(0, d) + 0.5 * len(_NODES) ** d)
        near_zero = len(self.rows) * (each + 3 * d * PER_LEVEL)
        polynomials = size_of(window) * (100.0 * d + 3.0 * realizations * self._degrees.size)
        return super().work(window, realizations, rates) + near_zero + polynomials

    def _sum(self, noise: LevelNoise, positions: Floats, out: Floats) -> None:
        super()._sum(noise, positions, out)
        largest = max(row.weights.size for row in self.rows.values())
        for some in batches(len(noise), NOISE_AT_ONCE / 8 / largest):
            polynomial, at_zero = self._near_zero(noise.part(some))
            out[some] -= at_zero[:, None]
            for part in batches(len(positions), NOISE_AT_ONCE / 8 / polynomial.size):
                lines = map(_monomials, np.ldexp(positions[part], -self.depth).T)
                values: Any = polynomial[..., None]
                for line in reversed(list(lines)):
                    values = (values * line.T).sum(axis=-2)
                out[some, part] += values
        out[:, ~positions.any(axis=1)] = 0.0

    def _near_zero(self, noise: LevelNoise) -> tuple[Floats, Floats]:
        """The far levels as a polynomial on the level `depth`, and the others' value at 0."""
        d = len(self.space)
        boxes = {
            level: [range(k.start + _NODES.start, k.stop + _NODES.stop - 1) for k in row.box]
            for level, row in self.rows.items()
        }
        polynomial, at_zero = np.zeros((len(noise), *self._degrees.shape)), np.zeros(len(noise))
        products = "...{0},{0}->...".format("ijkl"[:d])
        for level, block in noise.levels(boxes):
            weights = self.rows[level].weights
            views = sliding_window_view(block, weights.shape, tuple(range(1, d + 1)))
            terms = _along_each(np.einsum(products, views, weights), _SHARES.T, 1)
            if level < self.depth:
                at_zero += terms.reshape(len(terms), -1)[:, 0]
            else:
                polynomial = np.ldexp(polynomial, -self._degrees) + terms * (self._degrees > 0)
        return polynomial, at_zero


def _along_each(values: Floats, matrix: Floats, first: int = 0) -> Floats:
    """Every axis from the `first` on, multiplied by a matrix."""
    for _ in range(first, values.ndim):
        values = (np.moveaxis(values, first, -1)[..., None] * matrix).sum(axis=-2)
    return values
