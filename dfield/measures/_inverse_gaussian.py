"""The inverse Gaussian basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._model.arrays import Coordinates, Floats
from dfield._model.cells import Cells
from dfield._model.validation import positive, settle
from dfield._random.inverse_gaussian import inverse_gaussian
from dfield._random.stream import Stream
from dfield.measures._base import Scalable


@dataclass(frozen=True)
class InverseGaussian(Scalable):
    """IG(mean·v, shape·v²) on volume v, whose variance is v·mean³/shape."""

    mean: float
    shape: float

    def __post_init__(self) -> None:
        settle(self, mean=positive("mean", self.mean), shape=positive("shape", self.shape))

    @property
    def nonnegative(self) -> bool:
        return True

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        precision = self.shape / self.mean * volume
        return inverse_gaussian(stream, cells.index, self.mean * volume, precision)

    def check_volume(self, volume: float) -> None:
        self._check_size("mean", volume, self.mean)
        self._check_size("shape", volume, self.shape, power=2)

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        linear = 2j * self.mean * np.asarray(u)
        return linear / (1 + np.sqrt(1 - linear * (self.mean / self.shape)))

    def unit_mean(self, x: Coordinates | None = None) -> float:
        return self.mean

    def unit_variance(self, x: Coordinates | None = None) -> float:
        return self.mean * self.mean * (self.mean / self.shape)
