"""The negative binomial basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log1p

from dfield._model.arrays import Coordinates, Floats
from dfield._model.cells import Cells
from dfield._model.validation import positive, real, settle
from dfield._random.gamma import gamma
from dfield._random.poisson import poisson
from dfield._random.stream import Stream
from dfield.measures._base import Scalable


@dataclass(frozen=True)
class NegativeBinomial(Scalable):
    """SciPy's nbinom(shape·v, probability) on volume v: Poisson with a gamma mean."""

    shape: float
    probability: float

    def __post_init__(self) -> None:
        probability = real("probability", self.probability)
        if not 0 < probability < 1:
            raise ValueError(f"probability must lie strictly between 0 and 1, got {probability!r}")
        settle(self, shape=positive("shape", self.shape), probability=probability)

    @property
    def nonnegative(self) -> bool:
        return True

    @property
    def _odds(self) -> float:
        return self.probability / (1 - self.probability)

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        mean = gamma(stream.branch(0), cells.index, self.shape * volume, self._odds)
        return poisson(stream.branch(1), cells.index, mean)

    def check_volume(self, volume: float) -> None:
        self._check_size("shape", volume, self.shape)
        self._check_size("mean", volume, self.shape, 1 / self._odds)
        self._check_size("jump size", 1.0, 1 / self._odds)

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        return -self.shape * log1p(-np.expm1(1j * np.asarray(u)) / self._odds)

    def unit_mean(self, x: Coordinates | None = None) -> float:
        return self.shape / self._odds

    def unit_variance(self, x: Coordinates | None = None) -> float:
        return self.unit_mean() / self.probability
