"""The gamma and the inverse Gaussian basis, which are never negative."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log1p

from dfield._arguments import positive, set_fields
from dfield._arrays import Coordinates, Floats
from dfield._geometry.cells import Cells
from dfield._random.gamma import gamma
from dfield._random.inverse_gaussian import inverse_gaussian
from dfield._random.stream import Stream
from dfield.measures._base import Measure


@dataclass(frozen=True)
class Gamma(Measure):
    """Γ(shape·v, rate) on volume v."""

    shape: float
    rate: float = 1.0

    def __post_init__(self) -> None:
        set_fields(self, shape=positive("shape", self.shape), rate=positive("rate", self.rate))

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


@dataclass(frozen=True)
class InverseGaussian(Measure):
    """IG(mean·v, shape·v²) on volume v, whose variance is v·mean³/shape."""

    mean: float
    shape: float

    def __post_init__(self) -> None:
        set_fields(self, mean=positive("mean", self.mean), shape=positive("shape", self.shape))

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
