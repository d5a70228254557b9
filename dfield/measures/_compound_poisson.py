"""The compound Poisson basis."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dfield._model.arrays import Coordinates, Floats, Integers
from dfield._model.cells import Cells
from dfield._model.validation import positive, settle
from dfield._random.jumps import jump_uniforms
from dfield._random.poisson import poisson
from dfield._random.stream import Stream
from dfield.measures._base import Scalable
from dfield.measures._bins import Bins, heavy_norm
from dfield.measures._jump_law import frozen, is_discrete, is_named, tabulate, tail_index
from dfield.measures._scatter import Scatter

#: Every jump is drawn, so a cell may hold no more than this many on average.
MAX_JUMPS = 10**6
_BATCH = 2**18


@dataclass(frozen=True)
class CompoundPoisson(Scalable):
    """The sum of Poi(intensity·v) independent `jumps`, a frozen SciPy distribution, on volume v."""

    intensity: float
    jumps: Any
    _moments: tuple[float, float] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        settle(self, intensity=positive("intensity", self.intensity), jumps=frozen(self.jumps))
        with np.errstate(all="ignore"):
            settle(self, _moments=tuple(map(float, self.jumps.stats("mv"))))
        # What cannot be drawn is refused here, and not by the planner or a worker.
        if is_discrete(self.jumps):
            settle(self, _table=tabulate(self.jumps))
        self.norms()

    def __repr__(self) -> str:
        named = (f"{name}={value}" for name, value in self.jumps.kwds.items())
        jumps = f"{self.jumps.dist.name}({', '.join([*map(str, self.jumps.args), *named])})"
        return f"CompoundPoisson(intensity={self.intensity!r}, jumps={jumps})"

    @property
    def nonnegative(self) -> bool:
        return bool(self.jumps.support()[0] >= 0)

    @cached_property
    def _table(self) -> Bins:
        return tabulate(self.jumps)

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        out = poisson(stream, cells.index, self.intensity * volume)
        sums = out.reshape(-1)
        counts = sums.astype(np.int64)
        ends, first = np.cumsum(counts), 0
        while first < counts.size:  # whole cells at a time, so batches change no bits
            stop = int(np.searchsorted(ends, ends[first] + _BATCH, side="right"))
            batch = counts[first:stop]
            cell = np.repeat(np.arange(batch.size), batch)
            sums[first:stop] = np.bincount(
                cell, self._marks(stream, cells, batch, first), batch.size
            )
            first = stop
        return out

    def _marks(self, stream: Stream, cells: Cells, counts: Integers, first: int = 0) -> Floats:
        chances = jump_uniforms(stream.branch(0), cells.index, counts, first)[0]
        if is_discrete(self.jumps):  # SciPy searches for each such quantile, slowly
            before = self._table.mass_before
            return self._table.middle[np.searchsorted(before[1:-1], chances * before[-1])]
        return np.asarray(self.jumps.ppf(chances), np.float64)

    def check_volume(self, volume: float) -> None:
        self._check_size("mean number of jumps", volume, self.intensity)
        if self.intensity * volume > MAX_JUMPS:
            raise ValueError(
                f"CompoundPoisson has {self.intensity * volume:.3g} jumps in a cell of volume "
                f"{volume:g}, and draws at most {MAX_JUMPS:,}; use smaller cells, or a Triplet, "
                "which replaces a crowd of jumps by a Gaussian"
            )

    def point_intensity(self) -> float:
        return self.intensity

    def scatter(self, stream: Stream, cells: Cells, volume: float) -> Scatter:
        counts = poisson(stream, cells.index, self.intensity * volume).astype(np.int64).reshape(-1)
        return Scatter.spread(stream, cells, counts, self._marks(stream, cells, counts))

    def fingerprint(self, cells: Cells) -> list[float]:
        if is_named(self.jumps):
            return []
        quantiles = self.jumps.ppf([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]).tolist()
        return quantiles + [moment for moment in self._moments if math.isfinite(moment)]

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        return self.intensity * self._table.cumulant(u)

    def unit_mean(self, x: Coordinates | None = None) -> float | None:
        # For some laws SciPy evaluates the formula for a moment where it has ceased to hold.
        mean = self._moments[0]
        exists = self.unit_variance() is not None or tail_index(self._table) > 1
        return self.intensity * mean if exists and math.isfinite(mean) else None

    def unit_variance(self, x: Coordinates | None = None) -> float | None:
        mean, variance = self._moments
        exists = 0 <= variance < math.inf and math.isfinite(mean)
        return self.intensity * (variance + mean * mean) if exists else None

    def norms(self, x: Coordinates | None = None) -> list[tuple[float, Any]]:
        if (variance := self.unit_variance()) is not None:
            return [(2.0, variance)]
        index = tail_index(self._table)
        if index < 0.099:
            raise ValueError(
                f"the jumps of CompoundPoisson have a tail like x^-{index:.2g}, too heavy for "
                "float64; use a distribution whose tail index is at least 0.1"
            )
        s = heavy_norm(min(index, 2.0))
        return [(s, self.intensity * float(self._table.integrals(lambda x: np.abs(x) ** s).sum()))]
