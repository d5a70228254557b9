"""The normal inverse Gaussian basis."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._model.arrays import Coordinates, Floats
from dfield._model.cells import Cells
from dfield._model.validation import positive, real, settle
from dfield._random.gaussian import gaussian
from dfield._random.inverse_gaussian import inverse_gaussian
from dfield._random.stream import Stream
from dfield.measures._base import Scalable


@dataclass(frozen=True)
class NormalInverseGaussian(Scalable):
    """NIG(α, β, δ·v, μ·v) on volume v: N(μv + βT, T) with T inverse Gaussian."""

    alpha: float
    beta: float = 0.0
    delta: float = 1.0
    mu: float = 0.0

    def __post_init__(self) -> None:
        alpha, beta = positive("alpha", self.alpha), real("beta", self.beta)
        if not abs(beta) < alpha:
            raise ValueError(f"beta must be smaller in size than alpha = {alpha!r}, got {beta!r}")
        delta, mu = positive("delta", self.delta), real("mu", self.mu)
        settle(self, alpha=alpha, beta=beta, delta=delta, mu=mu)

    @property
    def _gamma(self) -> float:
        return math.sqrt(self.alpha - self.beta) * math.sqrt(self.alpha + self.beta)

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        delta = self.delta * volume
        time = inverse_gaussian(
            stream.branch(0), cells.index, delta / self._gamma, delta * self._gamma
        )
        return gaussian(stream.branch(1), cells.index, self.mu * volume + self.beta * time, time)

    def check_volume(self, volume: float) -> None:
        self._check_size("mean mixing variance", volume, self.delta, 1 / self._gamma)
        self._check_size("squared delta", volume, self.delta, self.delta, power=2)

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        normal = u * (2j * self.beta - u)
        root = np.sqrt(self._gamma**2 - normal)
        return 1j * self.mu * u + self.delta * normal / (self._gamma + root)

    def unit_mean(self, x: Coordinates | None = None) -> float:
        return self.mu + self.delta * self.beta / self._gamma

    def unit_variance(self, x: Coordinates | None = None) -> float:
        return self.delta / self._gamma * (self.alpha / self._gamma) ** 2
