"""Stencils whose sum has the kernel's sign, wherever a point lies in its cells.

A weight of the wrong sign turns a jump round. However small the weight is, a field whose jumps all
have one sign then loses its light tail, or its bound at 0.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dfield._arrays import Floats, Integers
from dfield._methods.problem import TooCostly
from dfield._model.integrands import Integrands
from dfield._model.sides import heavy_side, kernel_sign
from dfield._weights import Row, summed
from dfield.measures._base import Measure

#: Below this index, jumps are so large that the rounding of weights which cancel would show.
_WILD = 2 / 3
#: The share of each weight that must be left in the sum: then, and otherwise.
_LEFT, _ROUNDING = 1e-6, -1e-14


class SignLost(TooCostly):
    """No affordable stencils keep the kernel's sign."""


class Sign(NamedTuple):
    """The sign that the weights must keep."""

    value: int
    #: Whether the measure has one heavy tail, so that this is worth any cost.
    vital: bool
    #: The share of its terms' sizes that each total weight must have.
    margin: float

    @classmethod
    def of(cls, kernel: Integrands, measure: Measure) -> "Sign | None":
        """None unless the kernel has one sign, and so have the measure's jumps."""
        vital, s = bool(heavy_side(measure)), measure.norms()[0][0]
        if not (vital or measure.nonnegative):
            return None
        value = kernel_sign(kernel, s)
        return cls(value, vital, _LEFT if vital and s < _WILD else _ROUNDING) if value else None

    def kept_on_grid(self, rows: Mapping[int, Row], phase: Floats) -> bool:
        """With linear interpolation, a cell takes its weight from within one of its own place."""
        return self._kept(
            {
                level: self._least(row, 1, 1)
                if level > 0
                else self._least(row, 0, 0, np.floor(np.ldexp(phase, -level)).astype(np.int64))
                for level, row in rows.items()
            }
        )

    def kept_at_points(self, rows: Mapping[int, Row]) -> bool:
        """The spline reaches one cell further, and the point lies anywhere in its cell."""
        return self._kept({level: self._least(row, 1, 2) for level, row in rows.items()})

    def _least(self, row: Row, before: int, after: int, shift: Integers | int = 0) -> Row:
        """For each cell, the least weight from so many cells before it to so many after."""
        weights = self.value * row.weights - self.margin * np.abs(row.weights)
        if size := before + after:
            padded = np.pad(weights, (after, before))
            weights = ndimage.minimum_filter(
                padded, size + 1, mode="constant", origin=before - (size + 1) // 2
            )
        return Row(row.first + shift - after, weights)

    @staticmethod
    def _kept(bounds: Mapping[int, Row]) -> bool:
        """From the finest level up, each cell adds the least that any of its halves has."""
        total = bounds[min(bounds)]
        for level in range(min(bounds) + 1, max(bounds) + 1):
            total = _least_half(total)
            total = summed([(1.0, total), (1.0, bounds[level])]) if level in bounds else total
        return bool(total.weights.min() >= 0)


def _least_half(row: Row) -> Row:
    weights = np.pad(row.weights, [(k.start % 2, k.stop % 2) for k in row.box])
    pairs = weights.reshape([n for size in weights.shape for n in (size // 2, 2)])
    return Row(row.first >> 1, pairs.min(axis=tuple(range(1, pairs.ndim, 2))))
