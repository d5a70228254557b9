"""Gaussian white noise."""

from dataclasses import dataclass
from typing import Any

from dfield._arguments import positive, real, set_fields
from dfield._arrays import Coordinates, Floats
from dfield._geometry.cells import Cells
from dfield._random.gaussian import gaussian
from dfield._random.splits.bridges import split_gaussian
from dfield._random.splits.halving import Halving, State, split
from dfield._random.stream import Stream
from dfield.measures._base import Measure
from dfield.measures._clocks import Mixture


@dataclass(frozen=True)
class Gaussian(Measure):
    """Gaussian white noise: N(mean·v, variance·v) on a set of volume v.

    ψ(u) = iu·mean − variance·u²/2.

    Parameters
    ----------
    mean : float
        The mean on a unit volume.
    variance : float
        The variance on a unit volume, above 0.

    Examples
    --------
    >>> measure = measures.Gaussian(mean=1.0, variance=0.5)
    >>> theory = Model(kernels.Ball(2.0), measure).theory("x")
    >>> round(theory.mean(), 3), round(theory.variance(), 3)
    (4.0, 2.0)
    """

    mean: float = 0.0
    variance: float = 1.0

    def __post_init__(self) -> None:
        set_fields(self, mean=real("mean", self.mean), variance=positive("variance", self.variance))

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        return gaussian(stream, cells.index, self.mean * volume, self.variance * volume)

    def _mixture(self) -> Mixture:
        return Mixture(self.variance, self.mean)

    def _halve(self, halving: Halving, state: State, volume: float) -> State:
        return split(split_gaussian, halving, state, self.variance * volume)

    def check_volume(self, volume: float) -> None:
        self._check_size("variance", volume, self.variance)
        if abs(self.mean) > self.variance:
            self._check_size("mean", volume, self.mean)

    def _draw_time(self, volume: float) -> float:
        return 3.5

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        return u * (1j * self.mean - 0.5 * self.variance * u)

    def unit_mean(self, x: Coordinates | None = None) -> float:
        return self.mean

    def unit_variance(self, x: Coordinates | None = None) -> float:
        return self.variance
