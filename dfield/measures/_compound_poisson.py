"""The compound Poisson basis, and the table of its jumps."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from dfield._arguments import frozen, positive, set_fields
from dfield._arrays import Coordinates, Floats, Integers
from dfield._description import shown
from dfield._geometry.cells import Cells
from dfield._random.jumps import jump_uniforms
from dfield._random.poisson import poisson
from dfield._random.stream import Stream
from dfield.measures._base import Measure
from dfield.measures._bins import Bins, heavy_norm
from dfield.measures._scatter import Scatter

#: Every jump is drawn, so a cell may hold no more than this many on average.
MAX_JUMPS = 10**6
_BATCH = 2**18
#: The common laws whose quantiles SciPy need not search for.
_EXPLICIT_QUANTILES = (
    *("expon", "uniform", "norm", "lognorm", "pareto", "genpareto", "lomax", "weibull_min"),
    *("laplace", "cauchy", "logistic", "gumbel_r", "genextreme", "rayleigh"),
)


@dataclass(frozen=True)
class CompoundPoisson(Measure):
    """The sum of Poi(intensity·v) independent jumps J on a set of volume v.

    ψ(u) = intensity·(E exp(iuJ) − 1). The field is shot noise with random amplitudes, which
    `Exact()` sums point by point.

    Parameters
    ----------
    intensity : float
        The mean number of jumps in a unit volume, above 0.
    jumps : frozen SciPy distribution
        The law of J, continuous or discrete, such as `scipy.stats.expon(scale=2)`.

    Examples
    --------
    >>> measure = measures.CompoundPoisson(intensity=0.5, jumps=stats.expon(scale=2))
    >>> theory = Model(kernels.Ball(2.0), measure).theory("x")
    >>> round(theory.mean(), 3), round(theory.variance(), 3)
    (4.0, 16.0)
    """

    intensity: float
    jumps: Any
    _moments: tuple[float, float] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        set_fields(
            self, intensity=positive("intensity", self.intensity), jumps=frozen("jumps", self.jumps)
        )
        with np.errstate(all="ignore"):
            set_fields(self, _moments=tuple(map(float, self.jumps.stats("mv"))))
        # What cannot be drawn is refused here, and not by the planner or a worker.
        if _is_discrete(self.jumps):
            set_fields(self, _table=_tabulate(self.jumps))
        self.norms()

    def __repr__(self) -> str:
        return f"CompoundPoisson(intensity={self.intensity!r}, jumps={shown(self.jumps)})"

    @property
    def nonnegative(self) -> bool:
        return bool(self.jumps.support()[0] >= 0)

    @cached_property
    def _table(self) -> Bins:
        return _tabulate(self.jumps)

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
        if _is_discrete(self.jumps):  # SciPy searches for each such quantile, slowly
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

    @property
    def _jump_rate(self) -> float:
        return self.intensity * (1 - (float(self.jumps.pmf(0)) if _is_discrete(self.jumps) else 0))

    def point_intensity(self) -> float:
        return self.intensity

    def scatter(self, stream: Stream, cells: Cells, volume: float) -> Scatter:
        counts = poisson(stream, cells.index, self.intensity * volume).astype(np.int64).reshape(-1)
        return Scatter.spread(stream, cells, counts, self._marks(stream, cells, counts))

    def fingerprint(self, cells: Cells) -> list[float]:
        if _is_named(self.jumps):
            return super().fingerprint(cells)
        quantiles = self.jumps.ppf([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]).tolist()
        moments = [moment for moment in self._moments if math.isfinite(moment)]
        return quantiles + moments + super().fingerprint(cells)

    def _draw_time(self, volume: float) -> float:
        quick = _is_discrete(self.jumps) or self.jumps.dist.name in _EXPLICIT_QUANTILES
        return 20.0 + (70.0 if quick else 500.0) * self.intensity * volume

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        return self.intensity * self._table.cumulant(u)

    def unit_mean(self, x: Coordinates | None = None) -> float | None:
        # For some laws SciPy evaluates the formula for a moment where it has ceased to hold.
        mean = self._moments[0]
        exists = self.unit_variance() is not None or _tail_index(self._table) > 1
        return self.intensity * mean if exists and math.isfinite(mean) else None

    def unit_variance(self, x: Coordinates | None = None) -> float | None:
        mean, variance = self._moments
        exists = 0 <= variance < math.inf and math.isfinite(mean)
        return self.intensity * (variance + mean * mean) if exists else None

    def norms(self, x: Coordinates | None = None) -> list[tuple[float, Any]]:
        if (variance := self.unit_variance()) is not None:
            return [(2.0, variance)]
        index = _tail_index(self._table)
        if index < 0.099:
            raise ValueError(
                f"the jumps of CompoundPoisson have a tail like x^-{index:.2g}, too heavy for "
                "float64; use a distribution whose tail index is at least 0.1"
            )
        s = heavy_norm(min(index, 2.0))
        return [(s, self.intensity * float(self._table.integrals(lambda x: np.abs(x) ** s).sum()))]


_MAX_ATOMS = 2**21
_MISSING_MASS = 1e-11


def _is_discrete(jumps: Any) -> bool:
    """Whether the law is made of atoms."""
    return hasattr(jumps.dist, "pmf")


def _is_named(jumps: Any) -> bool:
    """Whether SciPy has this law under its name, so that name and arguments say all."""
    from scipy import stats  # slow to import; whoever has a distribution has done so

    return type(getattr(stats, jumps.dist.name, None)) is type(jumps.dist)


def _tail_index(table: Bins) -> float:
    """The a with P(|J| > x) ≈ x^(−a) far out, or inf for a bounded law."""
    near, far = (table.reach[np.searchsorted(table.mass_before[1:], p)] for p in (1e-6, 1e-9))
    return math.log(1e3) / math.log(far / near) if far > near > 0 else math.inf


def _tabulate(jumps: Any) -> Bins:
    """The law as a table."""
    return _atoms(jumps) if _is_discrete(jumps) else _quantiles(jumps)


def _quantiles(jumps: Any) -> Bins:
    """Bins between quantiles, which crowd together in both tails."""
    tails = expit(np.linspace(-34.0, 0.0, 1701))
    centres = (tails[:-1] + tails[1:]) / 2
    parts = []
    for quantile in (jumps.ppf, jumps.isf):
        with np.errstate(all="ignore"):
            edges, medians = quantile(tails), quantile(centres)
            middle, half = (edges[:-1] + edges[1:]) / 2, np.abs(np.diff(edges)) / 2
            # By Simpson's rule the bin's mean lies two thirds of the way from middle to median.
            tilt = np.where(half > 0, 2 * (medians - middle) / half, 0.0)
        parts.append(np.array([middle, half, tilt, np.diff(tails)]))
    table = np.concatenate(parts, axis=1)
    usable = np.isfinite(table).all(axis=0)
    if table[3, ~usable].sum() > 1e-9:
        raise ValueError(
            f"the jumps' distribution {jumps.dist.name} has quantiles that are not finite; "
            "use one with a lighter tail"
        )
    middle, half, tilt, mass = table[:, usable]
    return Bins.ordered(middle, half, tilt, mass, compensated=False)


def _atoms(jumps: Any) -> Bins:
    if hasattr(jumps.dist, "xk"):
        sizes, mass = jumps.dist.xk + (jumps.support()[0] - jumps.dist.xk[0]), jumps.dist.pk
    else:
        sizes, mass = _lattice(jumps)
    zeros = np.zeros(sizes.size)
    return Bins.ordered(sizes.astype(np.float64), zeros, zeros, mass, compensated=False)


def _lattice(jumps: Any) -> tuple[Any, Any]:
    """Widen a window around the median until next to nothing lies at its ends or beyond."""
    median, count = jumps.median(), 64
    while count <= _MAX_ATOMS:
        sizes = median + np.arange(-count // 2, count // 2)
        mass = jumps.pmf(sizes)
        if mass.sum() > 0.999 and (mass[0] + mass[-1]) * count < _MISSING_MASS:
            return sizes, mass
        count *= 8
    raise ValueError(
        f"the jumps' distribution {jumps.dist.name} spreads over more than {_MAX_ATOMS:,} values; "
        "use a continuous one, such as scipy.stats.pareto"
    )
