"""Large jumps drawn one by one, and small ones replaced by a Gaussian."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from dfield._arrays import Floats
from dfield._geometry.cells import Cells
from dfield._random.gaussian import gaussian
from dfield._random.jumps import binned_sums
from dfield._random.poisson import poisson
from dfield._random.stream import Stream
from dfield.measures._bins import Bins

#: The mean number of jumps drawn in a cell, unless there are fewer.
_FEWEST_JUMPS, _MOST_JUMPS = 8, 256
#: If a cell has no more jumps than this on average, none is replaced.
_ALL_JUMPS = 64
#: Within those limits, E Σ|small jumps|³/6 is kept below this times the cube of the cell's scale.
_THIRD_ORDER_ERROR = 5e-4
#: Nanoseconds.
_JUMP_TIME = 8.0


@dataclass(frozen=True, eq=False)
class SplitJumps:
    """The measure with this drift, variance and table of jumps.

    `variance_below` belongs to jumps that are too small for the table. The cut between large and
    small jumps follows each cell's own volume, so the cost of a cell is bounded.
    """

    drift: float
    variance: float
    table: Bins
    variance_below: float

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @cached_property
    def small_variance(self) -> Floats:
        """Entry k is the variance of the jumps that are left when k bins are drawn."""
        return self.table.from_each(lambda x: x * x) + self.variance_below

    @cached_property
    def _small_cubes(self) -> Floats:
        return self.table.from_each(lambda x: np.abs(x) * x * x)

    @cached_property
    def _weight(self) -> Floats:
        """∫ min(x²/size², 1) at the size of each bin."""
        weight = self.table.mass_before[:-1] + self.small_variance[:-1] / self.table.reach**2
        return np.maximum.accumulate(weight)

    def _scale(self, volume: Any) -> Any:
        """The size s of a cell's increment, from volume·∫ min(x²/s², 1) = 1."""
        k = np.searchsorted(self._weight[:-1], 1 / volume)
        return np.maximum(self.table.reach[k], np.sqrt(volume * self.small_variance[k]))

    def _bins_drawn(self, volume: Any) -> Any:
        volume, before = np.maximum(volume, 1e-300), self.table.mass_before
        with np.errstate(over="ignore"):
            scale = self._scale(volume)
            allowed = 6 * _THIRD_ORDER_ERROR * scale * scale * (scale / volume)
        accurate = np.searchsorted(-self._small_cubes, -allowed)
        fewest = np.searchsorted(before, _FEWEST_JUMPS / volume)
        most = np.searchsorted(before, _MOST_JUMPS / volume, side="right") - 1
        bins = np.minimum(np.maximum(accurate, fewest), most)
        # A bin and its mirror image go together, so that a symmetric law stays symmetric.
        falling = np.r_[-self.table.reach, 0.0]
        bins = np.searchsorted(falling, falling[bins])
        return np.where(before[-1] <= _ALL_JUMPS / volume, before.size - 1, bins)

    def draw(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        table, bins = self.table, self._bins_drawn(volume)
        counts = poisson(stream.branch(0), cells.index, volume * table.mass_before[bins])
        columns = (table.mass_before, table.middle, table.half, table.tilt)
        out = binned_sums(stream.branch(1), cells.index, counts, bins, columns)
        mean, variance = self.drift + table.shift[bins], self.variance + self.small_variance[bins]
        out += gaussian(stream.branch(2), cells.index, volume * mean, volume * variance)
        return out

    def draw_time(self, volume: float) -> float:
        return 60.0 + _JUMP_TIME * volume * self.table.mass_before[self._bins_drawn(volume)]

    def cumulant(self, u: Any) -> Any:
        """ψ(u) of the measure itself, with nothing replaced."""
        variance = self.variance + self.variance_below
        return u * (1j * self.drift - 0.5 * variance * u) + self.table.cumulant(u)

    def approximation(self, volume: float) -> dict[str, float]:
        """The cut, the variance replaced per unit volume, and max |φ − φ̃| on one cell."""
        bins = int(self._bins_drawn(volume))
        cut = float(self.table.reach[min(bins, self.table.mass.size - 1)])
        head = self.table.head(bins)
        drift = self.drift + self.table.shift[bins] - head.shift[bins]
        drawn = SplitJumps(drift, self.variance, head, self.small_variance[bins])
        scale = self._scale(volume)
        u = np.r_[np.geomspace(0.1, 30, 64) / scale, np.geomspace(0.1, 30, 64) / cut]
        error = np.abs(np.exp(volume * self.cumulant(u)) - np.exp(volume * drawn.cumulant(u))).max()
        return {
            "jump_cut": cut,
            "small_jump_variance": float(self.small_variance[bins]),
            "characteristic_error": float(error),
        }
