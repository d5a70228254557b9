"""Boxes of cells on the endless lattice."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._model.arrays import Floats

#: Positions closer than this many cells are one position, told apart by rounding alone.
FUZZ = 1e-9


def snapped(position: Any) -> Floats:
    """Positions counted in cells, with what is nearly an edge or a centre made exactly so."""
    nearest = np.round(2 * position) / 2
    near = np.abs(position - nearest) <= FUZZ + 1e-15 * np.abs(position)
    return np.where(near, nearest, position)


@dataclass(frozen=True)
class Cells:
    """The cells Δ_k = Π [k_i h_i, (k_i + 1) h_i), with k_i from `index[i]` and h = `size`.

    Indices may be negative or past 2^32, and a range may have any positive step.
    """

    names: tuple[str, ...]
    size: tuple[float, ...]
    index: tuple[range, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(indices) for indices in self.index)

    @property
    def volume(self) -> float:
        """The volume of one cell."""
        return math.prod(self.size)

    def centres(self) -> dict[str, Floats]:
        """The cells' centres by axis name, as arrays that broadcast to `shape`."""
        lines = [
            (np.arange(k.start, k.stop, k.step) + 0.5) * h
            for k, h in zip(self.index, self.size, strict=True)
        ]
        return dict(zip(self.names, np.meshgrid(*lines, indexing="ij", sparse=True), strict=True))
