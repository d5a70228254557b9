"""The tempered stable basis."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import log1p

from dfield._arguments import positive, real, set_fields
from dfield._arrays import Coordinates, Floats
from dfield._geometry.cells import Cells
from dfield._random.gaussian import gaussian
from dfield._random.stream import Stream
from dfield._random.tempered import tempered
from dfield.measures._base import Measure
from dfield.measures._levy_density import SMALLEST, tabulate
from dfield.measures._split_jumps import SplitJumps
from dfield.measures._stable import MIN_ALPHA

#: Limits on volume·(scale·rate)^α. Above the first, a cell's spread is lost in the rounding of its
#: mean; below the second, a cell's jumps are smaller than those in the table.
_MAX_EXACT_WEIGHT, _MIN_TABLE_WEIGHT = 1e20, 1e-30


@dataclass(frozen=True)
class TemperedStable(Measure):
    """`Stable(alpha, beta, scale)` with its Lévy density multiplied by exp(−rate·|x|).

    That density is C·(1 + β·sign x)·|x|^(−1 − α)·exp(−rate·|x|), with
    C = scale^α·Γ(1 + α)·sin(πα/2)/π, so all moments are finite. For α < 1 the measure is the sum of
    its jumps, drawn exactly. For α ≥ 1 it has mean 0, and its small jumps are replaced by a
    Gaussian as in `Triplet`.

    Parameters
    ----------
    alpha : float
        The index α, from 0.1 to 2.
    rate : float
        The inverse of the size from which jumps become rare, above 0.
    beta : float
        The skewness β, from −1 to 1. With α < 1 and β = 1 no increment is negative.
    scale : float
        The scale of the stable measure on a unit volume, above 0.

    Examples
    --------
    >>> measure = measures.TemperedStable(alpha=0.5, rate=2.0, beta=1.0)
    >>> theory = Model(kernels.Ball(2.0), measure).theory("x")
    >>> round(theory.mean(), 3), round(theory.variance(), 3)
    (2.0, 0.5)
    """

    alpha: float
    rate: float
    beta: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        set_fields(
            self, alpha=real("alpha", self.alpha, MIN_ALPHA, 2), beta=real("beta", self.beta, -1, 1)
        )
        set_fields(self, rate=positive("rate", self.rate), scale=positive("scale", self.scale))
        real("scale·rate", self.scale * self.rate, 1e-140, 1e140)

    @property
    def nonnegative(self) -> bool:
        return self.alpha < 1 and self.beta == 1

    @property
    def _weight(self) -> float:
        """Λ·rate on volume v is the measure with scale 1 and rate 1 on volume v·weight."""
        return (self.scale * self.rate) ** self.alpha

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        if self.alpha == 2:
            return gaussian(stream, cells.index, 0.0, 2 * self.scale * self.scale * volume)
        if self.alpha >= 1:
            standard = _standard(self.alpha, self.beta).draw(stream, cells, volume * self._weight)
            return standard / self.rate
        out = np.zeros((len(stream.realizations), *cells.shape))
        for branch, sign in enumerate((1, -1)):
            if share := (1 + sign * self.beta) / 2:
                law = (self.alpha, self.scale, self.rate, share * volume)
                out += sign * tempered(stream.branch(branch), cells.index, *law)
        return out

    def check_volume(self, volume: float) -> None:
        self._check_size("scale", volume, self.scale, power=1 / self.alpha)
        weight = volume * self._weight
        start = f"TemperedStable has (scale·rate)^alpha times the cell's volume = {weight:.3g}"
        if self.alpha < 1 and weight > _MAX_EXACT_WEIGHT:
            raise ValueError(f"{start}, above {_MAX_EXACT_WEIGHT:g}; use Gaussian or smaller cells")
        if 1 <= self.alpha < 2 and weight < _MIN_TABLE_WEIGHT:
            raise ValueError(f"{start}, below {_MIN_TABLE_WEIGHT:g}; use Stable or larger cells")

    def approximation(self, volume: float) -> dict[str, float]:
        if not 1 <= self.alpha < 2:
            return {}
        figures = _standard(self.alpha, self.beta).approximation(volume * self._weight)
        figures["jump_cut"] /= self.rate
        figures["small_jump_variance"] *= self._weight / self.rate / self.rate
        return figures

    def _draw_time(self, volume: float) -> float:
        if 1 <= self.alpha < 2:
            return _standard(self.alpha, self.beta).draw_time(volume * self._weight)
        return 3.5 if self.alpha == 2 else 50.0 + 400.0 * min(volume * self._weight, 1.0)

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        w, gap = np.asarray(u) / self.rate, self.alpha - 1
        logarithm = log1p(-1j * w)
        if gap < 0:
            right = np.expm1(self.alpha * logarithm) / gap
        else:  # ((1 − iw)^α − 1 + iαw)/(α − 1), in a form that holds its digits near α = 1
            right = (1 - 1j * w) * (np.expm1(gap * logarithm) / gap if gap else logarithm) + 1j * w
        return self._weight * _factor(self.alpha) * (right.real + 1j * self.beta * right.imag)

    def unit_mean(self, x: Coordinates | None = None) -> float:
        if self.alpha >= 1:
            return 0.0
        return self.beta * self.unit_variance() * self.rate / (1 - self.alpha)

    def unit_variance(self, x: Coordinates | None = None) -> float:
        return self._weight * self.alpha * _factor(self.alpha) / self.rate / self.rate


def _factor(alpha: float) -> float:
    """(1 − α)/cos(πα/2), which is 2/π at α = 1."""
    return 2 / math.pi / float(np.sinc((1 - alpha) / 2))


@lru_cache(maxsize=16)
def _standard(alpha: float, beta: float) -> SplitJumps:
    """The measure with scale 1 and rate 1, for 1 ≤ α < 2."""
    height = alpha * _factor(alpha) / math.gamma(2 - alpha)

    def density(x: Floats) -> Floats:
        size = np.abs(x)
        return height * (1 + beta * np.sign(x)) / 2 * np.exp(-size) * size ** (-1 - alpha)

    table = tabulate(density)
    return SplitJumps(-table.shift[0], 0.0, table, height * SMALLEST ** (2 - alpha) / (2 - alpha))
