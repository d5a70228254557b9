"""The stable basis."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import xlogy

from dfield._model.arrays import Coordinates, Floats
from dfield._model.cells import Cells
from dfield._model.validation import positive, real, settle
from dfield._random.stable import stable
from dfield._random.stream import Stream
from dfield.measures._base import Scalable, StableLaw

MIN_ALPHA = 0.1


@dataclass(frozen=True)
class Stable(Scalable):
    """S_α(scale·v^(1/α), β, 0) on volume v, in the form of Samorodnitsky and Taqqu (SciPy's S1)."""

    alpha: float
    beta: Any = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        alpha, scale = real("alpha", self.alpha, MIN_ALPHA, 2), positive("scale", self.scale)
        settle(self, alpha=alpha, beta=real("beta", self.beta, -1, 1), scale=scale)

    @property
    def nonnegative(self) -> bool:
        return self.alpha < 1 and self.beta == 1

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        return stable(stream, cells.index, self.alpha, self.beta, self.scale, volume)

    def check_volume(self, volume: float) -> None:
        self._check_size("scale", volume, self.scale, power=1 / self.alpha)

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        alpha, beta, control = self.stable_law(x)
        if alpha == 1:
            return -control * (np.abs(u) + 2j / math.pi * beta * xlogy(u, np.abs(u)))
        slope = math.sin(math.pi * min(alpha, 2 - alpha) / 2) / math.sin(math.pi * (1 - alpha) / 2)
        return -control * np.abs(u) ** alpha * (1 - 1j * slope * beta * np.sign(u))

    def unit_mean(self, x: Coordinates | None = None) -> float | None:
        return 0.0 if self.alpha > 1 else None

    def unit_variance(self, x: Coordinates | None = None) -> float | None:
        return 2 * self.scale**2 if self.alpha == 2 else None

    def norms(self, x: Coordinates | None = None) -> list[tuple[float, Any]]:
        skewed_cauchy = self.alpha == 1 and self.beta != 0
        return [(1.5 if skewed_cauchy else self.alpha, self.scale**self.alpha)]

    def stable_law(self, x: Coordinates | None = None) -> StableLaw:
        return StableLaw(self.alpha, self.beta, self.scale**self.alpha)
