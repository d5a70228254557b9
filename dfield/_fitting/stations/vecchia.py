"""The Gaussian likelihood in Vecchia's approximation, and cross-validation by kriging."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from dfield._arrays import Floats, Integers
from dfield._fitting.stations.covariances import covariance_of, own_axes, square_of
from dfield._fitting.stations.kriging import Known, Neighbourhoods, between
from dfield._fitting.stations.links import LINKS, Inside
from dfield._fitting.stations.network import Sites
from dfield._fitting.stations.scoring import Latest, Terms, minimise
from dfield._fitting.stations.variants import Estimate, Variant
from dfield._fitting.unknowns import Values
from dfield._geometry.roles import in_role_order

#: Neighbours of each point: in general, and past `_MANY` points.
_NEIGHBOURS, _FEWER_NEIGHBOURS, _MANY = 30, 20, 20_000
#: The least share of the variance that a nugget keeps. Without it smooth kernels krige wildly.
LEAST_NUGGET = 1e-6
_SCORES = np.linspace(-4.5, 4.5, 121)
#: Priors, by their median and the deviation of their logarithm. Real fields are seldom smooth.
_LOGNORMAL = {"kernel.nu": (0.7, 0.7), "transform.power": (1.0, 0.5)}


class Pairs:
    """The distinct pairs of some neighbourhoods, and the covariances of the latest kernels."""

    def __init__(self, sites: Sites, sets: Neighbourhoods) -> None:
        self.sets, self._axes = sets, sites.axes
        self._lags = np.c_[np.zeros(len(sites.axes)), sites.lags(sets.ends)]
        #: A nugget has one value at one location, however often that is measured.
        self.together = ~self._lags[:, 1:].any(axis=0)
        self._latest = Latest()

    def overlaps(self, kernel: Any) -> tuple[float, Floats]:
        """∫ g², and ∫ g(u) g(u + lag) du for each pair."""
        return self._latest.of(kernel, self._overlaps)

    def _overlaps(self, kernel: Any) -> tuple[float, Floats]:
        found = covariance_of(kernel, self._axes)(self._lags)
        return float(found[0]), found[1:]


class GaussianFit:
    """One family on the Gaussian measure.

    The search counts the mean, the variance and the nugget in the spread that the data have inside
    the transform. So it knows no units, and a change of the transform leaves them about right.

    A `cautious` fit is for prediction: weak priors keep it from a nugget of 0, and from an extreme
    smoothness or power, unless the data insist. They weigh about as much as a few observations.
    """

    def __init__(self, sites: Sites, family: Variant, *, cautious: bool = False) -> None:
        self.sites, self.family, self._cautious = sites, replace(family, spread=1.0), cautious
        self.link = LINKS[family.transform](sites)
        self._keys = [unknown.key for unknown in family.free]
        self.low, self.high = self.family.bounds()
        if "nugget.variance" in self._keys:
            self.low[self._keys.index("nugget.variance")] = math.log(LEAST_NUGGET)
        #: The link's parameter, by its place in the search, unless it is fixed.
        dial = self.link.dial
        self._dials = {self._keys.index(dial.key): dial} if dial and dial.key in self._keys else {}
        for at, one in self._dials.items():
            self.low[at], self.high[at] = one.low, one.high
        #: Where the last search ended.
        self._position: Floats | None = None

    def at_least(self, key: str, value: float) -> None:
        """Raise the bound of a parameter that is searched for by its logarithm."""
        if key in self._keys:
            self.low[self._keys.index(key)] = math.log(value)

    def run(self, most: int) -> Estimate:
        """Maximise the likelihood of at most so many points, each given its neighbours."""
        targets = self.sites.across_scales(most)
        size = _NEIGHBOURS if len(targets) <= _MANY else _FEWER_NEIGHBOURS
        unit = self._unit()
        for _ in range(3):
            sets = Neighbourhoods.earlier(scaled(self.sites, unit), targets, size)
            terms = _Likelihood(self, Pairs(self.sites, sets))
            start = self._start(terms) if self._position is None else self._position
            optimum = minimise(terms, start, self.low, self.high)
            self._position = optimum.position
            # Which points are near depends on the kernel's proportions.
            before, unit = unit, self._unit()
            if np.linalg.cond(np.linalg.solve(before, unit)) < 1.5:
                break
        family = replace(self.family, spread=self._read(optimum.position)[1])
        # Each term is given those before it, so their gradients are uncorrelated.
        scores = optimum.scores - optimum.scores.mean(axis=0)
        return Estimate.at(optimum, lambda: scores.T @ scores, family, self.values, self.high)

    def _unit(self) -> Floats:
        if self._position is not None:
            return own_axes(self.family.kernel_of(self.values(self._position)), self.sites.axes)
        spans = np.array(self.sites.sampling.spans)
        return np.diag(spans if self.family.directed else np.ones(len(spans)))

    def values(self, position: Floats) -> dict[str, float]:
        return self._read(position)[0]

    def _read(self, position: Floats) -> tuple[dict[str, float], float]:
        """The values at a position of the search, and the spread that they are counted in."""
        values = self.family.values(position)
        values |= {dial.key: dial.value(position[at]) for at, dial in self._dials.items()}
        square = square_of(self.family.kernel_of(values), self.sites.axes)
        if self.link.standardises:
            centre, spread = 0.0, math.sqrt(square * values["measure.variance"])
        else:
            some = self.link.inside(values, self.sites.first(2000)).high
            if np.ptp(some) == 0:
                some = self.link.inside(values, self.sites.first(len(self.sites))).high
            centre, spread = float(some.mean()), float(some.std())
        factors = {"measure.variance": spread**2 / square, "nugget.variance": spread**2}
        values |= {key: float(values[key] * f) for key, f in factors.items() if key in self._keys}
        if "mean" in self._keys:
            values["mean"] = centre + spread * values["mean"]
        return values, spread

    def priors(self, position: Floats) -> Terms:
        """A term for each. The nugget's share of the variance is gamma, of shape and rate ½."""
        rows = []
        for key, number in zip(self._keys, position, strict=True) if self._cautious else ():
            if key in _LOGNORMAL:
                median, deviation = _LOGNORMAL[key]
                score = (number - math.log(median)) / deviation
                rows.append((score**2 / 2, score, 1.0))
            elif key == "nugget.variance":
                rows.append(((math.exp(number) - number) / 2, number, math.exp(number) / 2))
        losses, outputs, weights = np.reshape(rows, (-1, 3)).T
        return Terms(losses, np.c_[outputs, 0 * outputs], np.c_[weights, 0 * weights])

    def _start(self, terms: "_Likelihood") -> Floats:
        """The best of a few sizes, and then of a few directions."""

        def best(trials: Iterator[dict[str, float]]) -> dict[str, float]:
            return min(trials, key=lambda values: terms(self._placed(values)).losses.sum())

        found = best(self.family.start_at(sizes) for sizes in self._sizes())
        return self._placed(best(self._turned(found)))

    def _sizes(self) -> Iterator[Floats]:
        steps, spans = np.array(self.sites.sampling.steps), np.array(self.sites.sampling.spans)
        for share in np.geomspace(min(steps[0] / spans[0], 0.1) / 2, 0.4, 5):
            yield share * spans
            if self.family.anisotropic and not self.sites.sampling.time:
                yield np.full(len(spans), share * spans.max())

    def _turned(self, values: dict[str, float]) -> Iterator[dict[str, float]]:
        """At equal sizes the angle has no effect, so a search would not find a diagonal."""
        yield values
        if "kernel.angle" in self._keys:
            x, y = (
                next(key for key in values if key.count(".") > 1 and key.endswith(f".{axis}"))
                for axis in in_role_order(self.sites.axes, self.sites.sampling.dated)[:2]
            )
            size = math.sqrt(values[x] * values[y])
            for angle in (-45.0, 0.0, 45.0, 90.0):
                yield values | {x: 1.4 * size, y: size / 1.4, "kernel.angle": angle}

    def _placed(self, values: Values) -> Floats:
        position = self.family.numbers({**values, "measure.variance": 0.9})
        for at, dial in self._dials.items():
            position[at] = dial.start
        return np.clip(position, self.low, self.high)

    def predict(self, values: Values, pairs: Pairs, inside: Inside) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each target, inside the transform."""
        kernel = self.family.kernel_of(values)
        square, overlaps = pairs.overlaps(kernel)
        scale, nugget = values["measure.variance"], values.get("nugget.variance", 0.0)
        mean = values["mean"]
        if self.link.standardises:
            total = scale * square + nugget
            mean, scale, nugget = 0.0, scale / total, nugget / total
        covariances = scale * overlaps
        covariances[pairs.together] += nugget
        known = Known(inside.low - mean, inside.high - mean, inside.noise)
        means, deviations = pairs.sets.predict(scale * square + nugget, covariances, known)
        return means + mean, deviations

    def left_out(self, estimate: Estimate, targets: Integers) -> tuple[Floats, Floats]:
        """The CRPS of each target given the others, and its error inside in standard deviations."""
        places = scaled(self.sites, own_axes(estimate.kernel, self.sites.axes))
        sets = Neighbourhoods.others(places, targets, _NEIGHBOURS)
        inside = self.link.inside_without_target(estimate.values, sets.members)
        means, deviations = self.predict(estimate.values, Pairs(self.sites, sets), inside)
        inner = means[:, None] + deviations[:, None] * _SCORES
        misses = self.link.outside(estimate.values, inner, targets)
        misses -= self.sites.values[targets, None]
        # The CRPS is twice the mean of the quantiles' pinball losses.
        shares = np.exp(-(_SCORES**2) / 2)
        scores = 2 * (misses * ((misses > 0) - special.ndtr(_SCORES))) @ (shares / shares.sum())
        return scores, (inside.high[:, -1] - means) / deviations


class _Likelihood:
    def __init__(self, fit: GaussianFit, pairs: Pairs) -> None:
        self._fit, self._pairs = fit, pairs
        self._inside = Latest()

    def _undone(self, outer: Values) -> Inside:
        return self._fit.link.inside(outer, self._pairs.sets.members)

    def __call__(self, position: Floats) -> Terms:
        values = self._fit.values(position)
        outer = {key: value for key, value in values.items() if key.startswith("transform.")}
        inside = self._inside.of(outer, self._undone)
        means, deviations = self._fit.predict(values, self._pairs, inside)
        low, high = ((bound[:, -1] - means) / deviations for bound in inside[:2])
        bounded = low != high
        widths = np.log(deviations) - inside.log_slope[:, -1]
        closed = np.isfinite(high - low)
        scores = np.where(np.isfinite(high), np.where(closed, (low + high) / 2, high), low)
        losses, weights = scores**2 / 2 + widths + math.log(2 * math.pi) / 2, np.ones(len(low))
        logs, weights[bounded] = between(low[bounded], high[bounded])
        losses[bounded] = -logs
        own = losses, np.c_[scores, widths], np.c_[weights, weights * closed]
        return Terms(*map(np.concatenate, zip(own, self._fit.priors(position), strict=True)))


def scaled(sites: Sites, unit: Floats) -> Floats:
    """The points along the kernel's own axes, in its sizes."""
    return np.linalg.solve(unit, sites.places.T).T
