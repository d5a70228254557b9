"""The variance gamma basis."""

from dataclasses import dataclass
from typing import Any

from scipy.special import log1p

from dfield._model.arrays import Coordinates, Floats
from dfield._model.cells import Cells
from dfield._model.validation import positive, real, settle
from dfield._random.gamma import gamma
from dfield._random.gaussian import gaussian
from dfield._random.stream import Stream
from dfield.measures._base import Scalable


@dataclass(frozen=True)
class VarianceGamma(Scalable):
    """N(μv + θT, σ²T) on volume v, with T gamma of mean v and variance ν·v."""

    sigma: float
    nu: float
    theta: float = 0.0
    mu: float = 0.0

    def __post_init__(self) -> None:
        settle(self, sigma=positive("sigma", self.sigma), nu=positive("nu", self.nu))
        settle(self, theta=real("theta", self.theta), mu=real("mu", self.mu))

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        time = gamma(stream.branch(0), cells.index, volume / self.nu, 1 / self.nu)
        mean, variance = self.mu * volume + self.theta * time, self.sigma * self.sigma * time
        return gaussian(stream.branch(1), cells.index, mean, variance)

    def check_volume(self, volume: float) -> None:
        self._check_size("shape", volume, 1 / self.nu)
        self._check_size("variance", volume, self.sigma, self.sigma)

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        normal = u * (1j * self.theta - 0.5 * self.sigma**2 * u)
        return 1j * self.mu * u - log1p(-self.nu * normal) / self.nu

    def unit_mean(self, x: Coordinates | None = None) -> float:
        return self.mu + self.theta

    def unit_variance(self, x: Coordinates | None = None) -> float:
        return self.sigma**2 + self.nu * self.theta**2
