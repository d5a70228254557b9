"""The stable basis."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import xlogy

from dfield._arguments import positive, real, set_fields
from dfield._arrays import Coordinates, Floats
from dfield._geometry.cells import Cells
from dfield._random.splits.bridges import split_gaussian
from dfield._random.splits.halving import Halving, State, split
from dfield._random.splits.stable_halves import split_stable
from dfield._random.splits.stable_table import stable_table
from dfield._random.stable import stable
from dfield._random.stream import Stream
from dfield.measures._base import MAX_EXPONENT, Measure, StableLaw
from dfield.measures._clocks import Mixture, StableClock
from dfield.measures._profile import Constant, Profile, Quantity, profile, weighted_averages

MIN_ALPHA = 0.1
_BETA = Quantity("beta", "Stable", -1.0, 1.0, "bring it into that range, as with np.clip")


@dataclass(frozen=True)
class Stable(Measure):
    """The stable basis: S_α(scale·v^(1/α), β, 0) on a set of volume v.

    The form is that of Samorodnitsky and Taqqu, which SciPy calls S1:

        ψ(u) = −|scale·u|^α·(1 − iβ·sign(u)·tan(πα/2))     for α ≠ 1,
        ψ(u) = −|scale·u|·(1 + iβ·sign(u)·(2/π)·ln|u|)     for α = 1.

    Parameters
    ----------
    alpha : float
        The index α, from 0.1 to 2. Below 2 the tails fall like |x|^(−α), and there is no variance.
        At 2 the law is Gaussian, with the variance 2·scale²·v.
    beta : float, DataArray or callable
        The skewness β, from −1 to 1. It may vary in space: give a DataArray, or a function of a
        mapping from axis names to arrays. A cell then has the average of β over it.
    scale : float
        The scale on a unit volume, above 0.

    Examples
    --------
    >>> model = Model(kernels.Ball(4.0), measures.Stable(alpha=1.5, beta=0.5))
    >>> law = model.theory("x").stable_parameters()
    >>> law.alpha, round(law.beta, 3), round(law.scale, 3)
    (1.5, 0.5, 4.0)
    """

    alpha: float
    beta: Any = field(default=0.0, compare=False)
    scale: float = 1.0
    _skewness: Profile = field(init=False, repr=False)

    def __post_init__(self) -> None:
        alpha, scale = real("alpha", self.alpha, MIN_ALPHA, 2), positive("scale", self.scale)
        if alpha * abs(math.log10(scale)) > MAX_EXPONENT:
            raise ValueError(
                f"scale^alpha must lie between 1e-{MAX_EXPONENT} and 1e{MAX_EXPONENT}, got "
                f"scale = {scale!r}; move a factor into the kernel's amplitude"
            )
        skewness = profile(self.beta, _BETA)
        set_fields(self, alpha=alpha, beta=skewness.source, scale=scale, _skewness=skewness)

    @property
    def homogeneous(self) -> bool:
        return isinstance(self._skewness, Constant)

    @property
    def nonnegative(self) -> bool:
        return self.alpha < 1 and self.homogeneous and self.beta == 1

    @property
    def _takes_density(self) -> bool:
        return True

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        beta = self._skewness.averages(cells)
        return stable(stream, cells.index, self.alpha, beta, self.scale, volume)

    def draw_weighted(self, stream: Stream, cells: Cells, density: Profile) -> Floats:
        if self.homogeneous or isinstance(density, Constant):
            return super().draw_weighted(stream, cells, density)
        beta = weighted_averages(self._skewness, density, cells)
        volume = self._volumes(cells, density)
        return stable(stream, cells.index, self.alpha, beta, self.scale, volume)

    @property
    def _splits(self) -> bool:
        return super()._splits and self.homogeneous

    def _mixture(self) -> Mixture | None:
        if self.alpha == 2:
            return Mixture(2 * self.scale**2)
        if not self.homogeneous or self.beta:
            return None
        return Mixture(2 * self.scale**2, clock=StableClock(self.alpha / 2))

    def _halve(self, halving: Halving, state: State, volume: float) -> State:
        if self.alpha == 2:
            return split(split_gaussian, halving, state, 2 * self.scale * self.scale * volume)
        law = self.alpha, float(self.beta)
        return split(split_stable, halving, state, stable_table(*law), *law, self.scale, volume)

    def validate_on(self, cells: Cells, volume: float) -> None:
        super().validate_on(cells, volume)
        self._skewness.check(cells)

    def fingerprint(self, cells: Cells) -> list[float]:
        return self._skewness.fingerprint(cells) + super().fingerprint(cells)

    def check_volume(self, volume: float) -> None:
        self._check_size("scale", volume, self.scale, power=1 / self.alpha)

    def _draw_time(self, volume: float) -> float:
        return 7.0

    def _split_time(self, volume: float) -> float:
        return 20.0

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        alpha, beta, control = Stable.stable_law(self, x)  # a subclass may have none
        if alpha == 1:
            return -control * (np.abs(u) + 2j / math.pi * beta * xlogy(u, np.abs(u)))
        slope = math.sin(math.pi * min(alpha, 2 - alpha) / 2) / math.sin(math.pi * (1 - alpha) / 2)
        return -control * np.abs(u) ** alpha * (1 - 1j * slope * beta * np.sign(u))

    def unit_mean(self, x: Coordinates | None = None) -> float | None:
        return 0.0 if self.alpha > 1 else None

    def unit_variance(self, x: Coordinates | None = None) -> float | None:
        return 2 * self.scale**2 if self.alpha == 2 else None

    def norms(self, x: Coordinates | None = None) -> list[tuple[float, Any]]:
        skewed_cauchy = self.alpha == 1 and not (self.homogeneous and self.beta == 0)
        return [(1.5 if skewed_cauchy else self.alpha, self.scale**self.alpha)]

    def stable_law(self, x: Coordinates | None = None) -> StableLaw:
        return StableLaw(self.alpha, self._skewness.at(x), self.scale**self.alpha)

    def _components(self, x: Coordinates | None = None) -> list[tuple[Measure, Any]]:
        if self.homogeneous:
            return [(self, 1.0)]
        beta = self._skewness.at(x)
        return [(Stable(self.alpha, sign, self.scale), (1 + sign * beta) / 2) for sign in (1, -1)]
