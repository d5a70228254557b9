"""The Haar transform of blocks of cells, and the choice of the terms worth keeping."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pywt

from dfield._model.arrays import Floats

#: Reconstructed weights this far below the largest are what rounding leaves of a zero.
ROUNDING = 1e-14
_OCTAVES, _HALVINGS = 48, 9


@dataclass(frozen=True)
class Haar:
    """Orthonormal Haar wavelets on cubes of 2^levels cells a side.

    Arrays of cells are (B, n_1, …, n_d), with sides that are whole blocks. Their terms are
    (B, blocks, cells in a block): a block's mean first, then its wavelets from coarse to fine.
    """

    levels: int
    dimensions: int

    @property
    def side(self) -> int:
        return 2**self.levels

    @property
    def _axes(self) -> range:
        return range(-self.dimensions, 0)

    @property
    def _kinds(self) -> list[str]:
        """PyWavelets' names for the mean and for the 2^d − 1 wavelets of a level."""
        return ["".join(kind) for kind in itertools.product("ad", repeat=self.dimensions)]

    def forward(self, cells: Floats) -> Floats:
        d = self.dimensions
        split = cells.reshape(
            len(cells), *(n for m in cells.shape[1:] for n in (m // self.side, self.side))
        )
        order = (0, *range(1, 2 * d, 2), *range(2, 2 * d + 1, 2))
        means = split.transpose(order).reshape(len(cells), -1, *[self.side] * d)
        parts: list[Floats] = []
        for _ in range(self.levels):
            bands = pywt.dwtn(means, "haar", "periodization", self._axes)
            means, *wavelets = (bands[kind] for kind in self._kinds)
            parts = wavelets + parts
        return np.concatenate([p.reshape(*p.shape[:2], -1) for p in (means, *parts)], axis=2)

    def inverse(self, terms: Floats, shape: tuple[int, ...]) -> Floats:
        d, lead = self.dimensions, terms.shape[:2]
        means = terms[..., :1].reshape(*lead, *[1] * d)
        for level in range(self.levels):
            wavelets = np.moveaxis(self._level(terms, level), 2, 0)
            bands = dict(zip(self._kinds, (means, *wavelets), strict=True))
            means = pywt.idwtn(bands, "haar", "periodization", self._axes)
        split = means.reshape(len(terms), *(n // self.side for n in shape), *[self.side] * d)
        order = (0, *(a for axis in range(1, d + 1) for a in (axis, axis + d)))
        return split.transpose(order).reshape(len(terms), *shape)

    def _level(self, terms: Floats, level: int) -> Floats:
        """A view (B, blocks, 2^d − 1, 2^level, …) of one level's wavelets."""
        d = self.dimensions
        part = terms[..., 2 ** (level * d) : 2 ** ((level + 1) * d)]
        return part.reshape(*terms.shape[:2], 2**d - 1, *[2**level] * d)

    def importance(self, terms: Floats, s: float, *, nested: bool) -> Floats:
        """‖coefficient·Ψ‖_s^s, up to a common factor in each row.

        If `nested`, a term counts as much as any beside or below it. What is kept is then a set of
        averages over dyadic cubes, which is never negative where the kernel is not.
        """
        d = self.dimensions
        largest = np.abs(terms).max(axis=(1, 2), keepdims=True)
        keys = (np.abs(terms) / np.where(largest, largest, 1.0)) ** s
        below: Any = 0.0
        for level in reversed(range(self.levels)):
            part = self._level(keys, level)
            part *= 2.0 ** (level * d * (s / 2 - 1))
            if nested:
                part[...] = np.maximum(part.max(axis=2), below)[:, :, None]
                pooled = part[:, :, 0].reshape(
                    *keys.shape[:2], *[max(2**level // 2, 1), min(2**level, 2)] * d
                )
                below = pooled.max(axis=tuple(range(3, 2 * d + 2, 2)))
        if nested and self.levels:
            keys[..., 0] = np.maximum(keys[..., 0], below.reshape(keys.shape[:2]))
        return keys


def drop_terms(
    haar: Haar, weights: Floats, keys: Floats, terms: Floats, affordable: Callable[[Floats], Any]
) -> Floats:
    """Zero each row's least important terms, as long as their sum is `affordable`.

    That sum is judged as a function on the cells, since the sum of the terms' norms is far larger.
    The threshold is found by halving, and only thresholds that passed are ever used.
    """
    top = keys.max(axis=(1, 2))
    low, high = np.full(len(keys), -float(_OCTAVES)), np.ones(len(keys))
    passed = np.zeros(len(keys))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        threshold = top * 2**middle
        dropped = haar.inverse(terms * (keys <= threshold[:, None, None]), weights.shape[1:])
        fits = affordable(dropped)
        passed = np.where(fits, threshold, passed)
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return np.where(keys > passed[:, None, None], terms, 0.0)


def without_rounding(weights: Floats, largest: Any) -> Floats:
    """A huge increment would turn the remains of a cancelled weight into a wrong field."""
    return np.where(np.abs(weights) > ROUNDING * largest, weights, 0.0)
