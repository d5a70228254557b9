"""How often values lie below thresholds, and two values on opposite sides of one.

No rising transform changes these events, so they serve where the transform cannot be undone: at the
zeros of `Positive`, and under `Marginal`. A model's chances come from its characteristic function:

    sign(y) = (2/π) ∫ sin(uy) du/u,  over u > 0.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import interpolate, special

from dfield import transforms
from dfield._arrays import Floats
from dfield._fitting.families import Family
from dfield._fitting.grids.contrasts import PER_OCTAVE, Contrast, Contrasts, ladder, rung_of
from dfield._fitting.grids.evidence import Evidence, Statistics, averaged, slack_patterns
from dfield._fitting.grids.pilot import ATOM, Pilot
from dfield._fitting.grids.raster import Tuples
from dfield._fitting.unknowns import Values

_CROSSED = (0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97)
_TAILS = (0.002, 0.008, 0.992, 0.998)
_STEP = math.log(2) / PER_OCTAVE
#: Around the frequency at which φ begins to fall: for one point, and for two.
_WIDE, _NARROW = np.arange(-130, 50), np.arange(-68, 44)
#: Far thresholds make faster waves, so the law of one point is interpolated between the rungs.
_FINE = np.arange(_WIDE[0], _WIDE[-1], 0.5)
#: A statistic is kept if this many blocks see its event.
_MIN_EVENTS = 8


def _ratios(count: int = 14) -> tuple[Floats, Floats]:
    """For ∫ dr/r over (0, 1). The nodes crowd at 1, where X − rX′ becomes a small difference."""
    s, weights = np.polynomial.legendre.leggauss(count)
    angle = math.pi / 4 * (s + 1)
    return np.sin(angle) ** 2, weights * math.pi / 2 / np.tan(angle)


_RATIOS, _RATIO_WEIGHTS = _ratios()


class Crossings(Statistics):
    """The logit of each share below a threshold, and the logarithm of each share of crossings."""

    label = "misfit of exceedances"

    def __init__(self, pilot: Pilot, diagonal: bool, *, even: bool) -> None:
        """With an `even` kernel, two points may swap their parts, which halves the work."""
        self.thresholds, self.crossed = _thresholds(pilot.sample)
        self.lags, origin = pilot.lags(diagonal), (0,) * len(pilot.halves)
        self.below = np.searchsorted(pilot.sample, self.thresholds, "right") / len(pilot.sample)
        prepare = partial(_classes, self.thresholds)
        single = partial(_below, range(len(self.thresholds)))
        self.tuples = [Tuples(origin, 1, (1,) * len(origin), single, prepare)] + [
            Tuples(steps, 2, strides, partial(_between, self.crossed), prepare)
            for steps, _, strides in self.lags
        ]
        pairs = [(1.0, sign * r) for sign in (-1, 1) for r in _RATIOS]
        pairs += [] if even else [pair[::-1] for pair in pairs]
        self._sums = np.sum(pairs, axis=1)
        self._weights = np.resize(np.r_[_RATIO_WEIGHTS, -_RATIO_WEIGHTS], len(pairs)) * (1 + even)
        contrasts = [Contrast(lag.steps, pair) for lag in self.lags for pair in pairs]
        self.contrasts = Contrasts(
            [Contrast(origin, (1.0,)), *contrasts], pilot.raster.grid, pilot.widths
        )

    def measure(self, sums: Sequence[Floats]) -> Evidence:
        means, errors = zip(*(averaged(each[0], each[1:]) for each in sums), strict=True)
        self.below = means[0]
        #: By lag and crossed threshold.
        self.shares = np.array(means[1:])
        shares, parts = np.concatenate(means).clip(1e-12, 1 - 1e-12), np.concatenate(errors)
        single = np.arange(len(shares)) < len(self.below)
        observed = np.where(single, special.logit(shares), np.log(shares))
        slopes = 1 / shares / np.where(single, 1 - shares, 1)
        events = np.concatenate([(each[1:] > 0) & (each[1:] < each[0]) for each in sums])
        kept = events.reshape(len(events), -1).sum(axis=1) >= _MIN_EVENTS
        return Evidence(observed, (parts.T * slopes).T, sums[0][0], self._slack(), kept)

    def _slack(self) -> Floats:
        """As for `Characteristic`. Crossings go as the root of a difference's variance."""
        far = 2 * self.below[self.crossed] * (1 - self.below[self.crossed])
        middle = np.argmax(far)
        loss = np.minimum((far[middle] / self.shares[:, middle].clip(1e-9)) ** 2, 20) / 2
        rows = np.repeat(slack_patterns(loss), len(self.crossed), axis=0)
        rows = np.vstack([np.zeros((len(self.below), rows.shape[1])), rows])
        return np.hstack([rows, np.diag(0.002 + 0.3 * rows[:, 0])])

    def predict(self, family: Family, values: Values) -> Floats:
        return self._statistics(*self.chances(family, values))

    def _statistics(self, below: Floats, crossing: Floats) -> Floats:
        return np.r_[special.logit(below.clip(1e-9, 1 - 1e-9)), np.log(crossing.clip(1e-9)).ravel()]

    def freedoms(self, family: Family, values: Values) -> Floats | None:
        """`Marginal` gives any shares below the thresholds, and the crossings move with them."""
        if family.transform is not transforms.Marginal:
            return None
        step, count = 1e-3, len(self.below)
        moved = self.chances(family, values, special.expit(special.logit(self.below) + step))
        slopes = (self._statistics(*moved) - self.predict(family, values)) / step
        owners = np.r_[np.arange(count), np.tile(self.crossed, len(self.lags))]
        return slopes[:, None] * (owners[:, None] == np.arange(count))

    def chances(
        self, family: Family, values: Values, below: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Of lying below each threshold; and of a crossing, by lag and crossed threshold."""
        rung = rung_of(1 / self.contrasts.spread(family, values))
        (law,) = self.contrasts.logarithms(family, values, rung + _WIDE, 1)
        u, law = ladder(rung + _FINE), interpolate.CubicSpline(_WIDE, np.nan_to_num(law))(_FINE)
        if family.transform is transforms.Marginal:
            below = self.below if below is None else below
            levels = _quantiles(u, law, below)
        else:
            levels = self._undone(family, values) - values["mean"]
            below = _cdf(u, law, levels)
        laws = self.contrasts.logarithms(family, values, rung + _NARROW)[1:]
        laws = laws.reshape(len(self.lags), len(self._sums), 1, -1)
        shifts = np.multiply.outer(
            np.outer(self._sums, levels[self.crossed]), ladder(rung + _NARROW)
        )
        waves = _resolved(laws, shifts, np.cos).sum(axis=-1, dtype=float)
        agreement = 2 / math.pi**2 * _STEP * (self._weights @ waves)
        return below, (1 - agreement) / 2

    def _undone(self, family: Family, values: Values) -> Floats:
        if family.transform is transforms.Exp:
            return np.log(self.thresholds)
        power = values.get("transform.power", 1.0)
        return self.thresholds if power == 1 else self.thresholds ** (1 / power)

    def latent(self, family: Family, values: Values) -> tuple[float, float]:
        if family.transform is transforms.Marginal:
            return 0.0, self.contrasts.spread(family, values)
        if len(self.thresholds) < 3:
            raise ValueError(
                "the data have too few distinct values for transforms.Positive; "
                "use transforms.Marginal"
            )
        middle = np.argsort(np.abs(self.below - 0.5), kind="stable")[:4]
        scores = special.ndtri(self.below[middle])
        spread, centre = np.polyfit(scores, self._undone(family, values)[middle], 1)
        return float(centre), float(spread)


def _thresholds(sample: Floats) -> tuple[Floats, Any]:
    """Distinct values, and which of them are crossed. An atom at the low end is the first."""
    atom = np.searchsorted(sample, sample[0], "right")
    atom = atom if atom > max(ATOM * len(sample), 1) else 0
    rest = sample[atom:]
    crossed, tails = (rest[(np.array(p) * len(rest)).astype(int)] for p in (_CROSSED, _TAILS))
    if atom > 0.05 * len(sample):
        crossed, tails = crossed[2:], np.r_[crossed[1], tails[2:]]
    crossed = np.r_[sample[: min(atom, 1)], crossed]
    crossed = crossed[crossed < sample[-1]]
    crossed = crossed if crossed.size else sample[sample < sample[-1]][-1:]
    thresholds = np.unique(np.r_[crossed, tails[tails < sample[-1]]])
    return thresholds, np.flatnonzero(np.isin(thresholds, crossed))


def _classes(thresholds: Floats, values: Floats) -> Any:
    return sum((values > threshold for threshold in thresholds), np.zeros(values.shape, np.uint8))


def _below(numbers: Sequence[int], classes: Sequence[Any], complete: Any) -> Iterator[Any]:
    return ((classes[0] <= int(k)) & complete for k in numbers)


def _between(numbers: Sequence[int], classes: Sequence[Any], complete: Any) -> Iterator[Any]:
    low, high = np.minimum(*classes), np.maximum(*classes) * complete
    return ((low <= int(k)) & (high > int(k)) for k in numbers)


def _resolved(laws: Any, shifts: Floats, wave: Any) -> Any:
    """|φ|·wave(arg φ − shifts), faded where it turns too fast to be sampled, or to count."""
    phases = (laws.imag - shifts).clip(-1e6, 1e6).astype(np.float32)
    # A normal distribution function of the turn from rung to rung, in radians.
    z = np.minimum((np.abs(np.gradient(phases, axis=-1)) - 2.35) / 0.56, 7)
    sizes = np.exp(laws.real.clip(-40).astype(np.float32))
    return sizes * wave(phases) / (1 + np.exp(z * (1.5976 + 0.0706 * z * z)))


def _cdf(u: Floats, law: Any, x: Floats) -> Floats:
    return 0.5 - _STEP / math.tau * _resolved(law, np.outer(x, u), np.sin).sum(axis=-1, dtype=float)


def _quantiles(u: Floats, law: Any, p: Floats) -> Floats:
    """By bisection, on a scale that is linear at the law's centre and logarithmic far out."""
    middle = np.searchsorted(_FINE, 0)
    centre, unit = law[middle].imag / u[middle], 1 / u[middle]
    low, high, rows = np.full(len(p), -16.0), np.full(len(p), 16.0), np.arange(len(p))
    for _ in range(5):
        places = np.linspace(low, high, 9, axis=1)
        found = _cdf(u, law, centre + unit * np.sinh(places.ravel())).reshape(places.shape)
        k = (found[:, 1:-1] < p[:, None]).sum(axis=1)
        low, high = places[rows, k], places[rows, k + 1]
        under, over = found[rows, k], found[rows, k + 1]
    share = ((p - under) / np.maximum(over - under, 1e-12)).clip(0, 1)
    return centre + unit * np.sinh(low + share * (high - low))
