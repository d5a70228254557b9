"""The Poisson basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arguments import positive, set_fields
from dfield._arrays import Coordinates, Floats
from dfield._geometry.cells import Cells
from dfield._random.poisson import poisson
from dfield._random.splits.binomial import split_poisson
from dfield._random.splits.halving import Halving, State, split
from dfield._random.stream import Stream
from dfield.measures._base import Measure
from dfield.measures._scatter import Scatter


@dataclass(frozen=True)
class Poisson(Measure):
    """The number of points of a Poisson process: Poi(intensity·v) on a set of volume v.

    ψ(u) = intensity·(exp(iu) − 1). The field is shot noise, which `Exact()` sums point by point.

    Parameters
    ----------
    intensity : float
        The mean number of points in a unit volume, above 0.

    Examples
    --------
    >>> measure = measures.Poisson(intensity=3.0)
    >>> theory = Model(kernels.Ball(2.0), measure).theory("x")
    >>> round(theory.mean(), 3), round(theory.variance(), 3)
    (12.0, 12.0)
    """

    intensity: float

    def __post_init__(self) -> None:
        set_fields(self, intensity=positive("intensity", self.intensity))

    @property
    def nonnegative(self) -> bool:
        return True

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        return poisson(stream, cells.index, self.intensity * volume)

    def _halve(self, halving: Halving, state: State, volume: float) -> State:
        return split(split_poisson, halving, state)

    def check_volume(self, volume: float) -> None:
        self._check_size("mean", volume, self.intensity)

    def _draw_time(self, volume: float) -> float:
        return count_time(self.intensity * volume)

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        return self.intensity * np.expm1(1j * np.asarray(u))

    def unit_mean(self, x: Coordinates | None = None) -> float:
        return self.intensity

    def unit_variance(self, x: Coordinates | None = None) -> float:
        return self.intensity

    def norms(self, x: Coordinates | None = None) -> list[tuple[float, Any]]:
        return [(1.0, self.intensity)]

    def point_intensity(self) -> float:
        return self.intensity

    def scatter(self, stream: Stream, cells: Cells, volume: float) -> Scatter:
        counts = self.draw_on(stream, cells, volume).astype(np.int64).reshape(-1)
        return Scatter.spread(stream, cells, counts, np.ones(counts.sum()))


def count_time(mean: float) -> float:
    """The nanoseconds for one Poisson count."""
    return 5.0 + min(2.0 * mean, 35.0)
