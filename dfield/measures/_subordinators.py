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
from dfield._random.splits.bridges import split_gamma, split_inverse_gaussian
from dfield._random.splits.halving import Halving, State, split
from dfield._random.stream import Stream
from dfield.measures._base import Measure


@dataclass(frozen=True)
class Gamma(Measure):
    """The gamma basis: Γ(shape·v, rate) on a set of volume v. It is never negative.

    ψ(u) = −shape·ln(1 − iu/rate). A unit volume has the mean shape/rate and the variance
    shape/rate².

    Parameters
    ----------
    shape : float
        The shape on a unit volume, above 0. The smaller it is, the more a few jumps dominate.
    rate : float
        The inverse of the scale, above 0.

    Examples
    --------
    >>> measure = measures.Gamma(shape=3.0, rate=2.0)
    >>> theory = Model(kernels.Ball(2.0), measure).theory("x")
    >>> round(theory.mean(), 3), round(theory.variance(), 3)
    (6.0, 3.0)
    """

    shape: float
    rate: float = 1.0

    def __post_init__(self) -> None:
        set_fields(self, shape=positive("shape", self.shape), rate=positive("rate", self.rate))

    @property
    def nonnegative(self) -> bool:
        return True

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        return gamma(stream, cells.index, self.shape * volume, self.rate)

    def _halve(self, halving: Halving, state: State, volume: float) -> State:
        return split(split_gamma, halving, state, self.shape * volume)

    def check_volume(self, volume: float) -> None:
        self._check_size("shape", volume, self.shape)
        self._check_size("mean", volume, self.shape, 1 / self.rate)

    def _draw_time(self, volume: float) -> float:
        return 8.0

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        # Unlike NumPy's, SciPy's complex log1p keeps the digits of a tiny real part.
        return -self.shape * log1p(-1j * np.asarray(u) / self.rate)

    def unit_mean(self, x: Coordinates | None = None) -> float:
        return self.shape / self.rate

    def unit_variance(self, x: Coordinates | None = None) -> float:
        return self.shape / self.rate / self.rate


@dataclass(frozen=True)
class InverseGaussian(Measure):
    """The inverse Gaussian basis: IG(mean·v, shape·v²) on a set of volume v. It is never negative.

    ψ(u) = (shape/mean)·(1 − √(1 − 2iu·mean²/shape)). A unit volume has the variance mean³/shape.

    Parameters
    ----------
    mean : float
        The mean on a unit volume, above 0.
    shape : float
        The shape λ on a unit volume, above 0. The larger it is, the closer the law is to Gaussian.

    Examples
    --------
    >>> measure = measures.InverseGaussian(mean=1.0, shape=2.0)
    >>> theory = Model(kernels.Ball(2.0), measure).theory("x")
    >>> round(theory.mean(), 3), round(theory.variance(), 3)
    (4.0, 2.0)
    """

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

    def _halve(self, halving: Halving, state: State, volume: float) -> State:
        precision = self.shape / self.mean * volume
        return split(split_inverse_gaussian, halving, state, self.mean * volume, precision)

    def check_volume(self, volume: float) -> None:
        self._check_size("mean", volume, self.mean)
        self._check_size("shape", volume, self.shape, power=2)

    def _draw_time(self, volume: float) -> float:
        return 8.0

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        linear = 2j * self.mean * np.asarray(u)
        return linear / (1 + np.sqrt(1 - linear * (self.mean / self.shape)))

    def unit_mean(self, x: Coordinates | None = None) -> float:
        return self.mean

    def unit_variance(self, x: Coordinates | None = None) -> float:
        return self.mean * self.mean * (self.mean / self.shape)
