"""The gamma basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log1p

from dfield._model.arrays import Coordinates, Floats
from dfield._model.cells import Cells
from dfield._model.validation import positive, settle
from dfield._random.gamma import gamma
from dfield._random.stream import Stream
from dfield.measures._base import Scalable


@dataclass(frozen=True)
class Gamma(Scalable):
    """Γ(shape·v, rate) on volume v."""

    shape: float
    rate: float = 1.0

    def __post_init__(self) -> None:
        settle(self, shape=positive("shape", self.shape), rate=positive("rate", self.rate))

    @property
    def nonnegative(self) -> bool:
        return True

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        return gamma(stream, cells.index, self.shape * volume, self.rate)

    def check_volume(self, volume: float) -> None:
        self._check_size("shape", volume, self.shape)
        self._check_size("mean", volume, self.shape, 1 / self.rate)

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        # Unlike NumPy's, SciPy's complex log1p keeps the digits of a tiny real part.
        return -self.shape * log1p(-1j * np.asarray(u) / self.rate)

    def unit_mean(self, x: Coordinates | None = None) -> float:
        return self.shape / self.rate

    def unit_variance(self, x: Coordinates | None = None) -> float:
        return self.shape / self.rate / self.rate
