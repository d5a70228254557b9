"""Measures with jumps, by the composite likelihood of values, differences and kriging errors.

Each contrast is sorted into classes, whose chances follow from its characteristic function. That
needs no moment and no density. A Gaussian fit to the ranks, which no tail upsets, gives the start.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dfield import measures, transforms
from dfield._arrays import Floats, Integers
from dfield._fitting.stations.combinations import (
    FREQUENCIES,
    Contrasts,
    chances,
    classes_of,
    crps,
    kriging_errors,
)
from dfield._fitting.stations.covariances import own_axes, square_of
from dfield._fitting.stations.kriging import Neighbourhoods
from dfield._fitting.stations.links import LINKS
from dfield._fitting.stations.network import Sites
from dfield._fitting.stations.scoring import Optimum, Terms, minimise
from dfield._fitting.stations.variants import Estimate, Variant
from dfield._fitting.stations.vecchia import LEAST_NUGGET, GaussianFit, Pairs, scaled
from dfield._fitting.unknowns import MEASURES, Values
from dfield.kernels._base import StationaryKernel

#: The most points that anchor contrasts, and that the start is fitted to.
_MOST, _PILOT = 3000, 1000
#: The search for the measure stays within this factor of its start, in logarithms.
_LEEWAY = 9.0
_REPLICAS = 100


def refusal(sites: Sites, family: Variant) -> str | None:
    """Why these data cannot be fitted on this measure."""
    name = family.measure.__name__
    if family.transform is transforms.Marginal:
        return f"at scattered points, Marginal is only fitted on the Gaussian measure, not {name}"
    if family.transform is transforms.Positive and (
        "transform.power" not in family.fixed or sites.values.min() <= 0
    ):
        return (
            f"at scattered points, Positive on the measure {name} needs values above 0 and a fixed "
            '"transform.power"; the Gaussian measure needs neither'
        )
    values, counts = np.unique(sites.values, return_counts=True)
    if counts.max() > 0.4 * len(sites):
        return (
            f"{counts.max():,} of the {len(sites):,} values are {values[counts.argmax()]:g}, and "
            f"the measure {name} repeats no value; use the Gaussian one with Positive or Marginal"
        )
    return None


class JumpFit:
    """One family on a measure with jumps."""

    def __init__(self, sites: Sites, family: Variant) -> None:
        self.sites = sites
        inside = LINKS[family.transform](sites).inside(family.held, sites.first(len(sites)))
        self.centre = float(np.median(inside.high))
        self.data, self.noise = inside.high - self.centre, inside.noise
        self.family = replace(family, spread=_spread(self.data))
        self.keys = [unknown.key for unknown in family.free]
        self._last: dict[str, float] | None = None

    def run(self, most: int) -> Estimate:
        targets = self.sites.first(min(most, _MOST))
        values = self._last or self._pilot()
        for _ in range(3):
            kernel = self.family.kernel_of(values)
            terms = _Likelihood(self, targets, values)
            start = terms.position(values) if self._last else self._start(terms, values)
            low, high = self._bounds(start)
            optimum = minimise(terms, start, low, high, self.family.steps(values))
            self._last = values = terms.values(optimum.position)
            if self._alike(kernel, self.family.kernel_of(values)):
                break
        return Estimate.at(optimum, partial(terms.spread, optimum), self.family, terms.values, high)

    def _alike(self, laid_out: StationaryKernel, found: StationaryKernel) -> bool:
        """Whether the nodes of one kernel still cover the other."""
        units = (own_axes(kernel, self.sites.axes) for kernel in (laid_out, found))
        growth = np.linalg.svd(np.linalg.solve(*units), compute_uv=False)
        return bool(growth.max() < 1.5 and growth.min() > 0.4)

    def scaled(self, values: Values) -> Floats:
        return scaled(self.sites, own_axes(self.family.kernel_of(values), self.sites.axes))

    def _pilot(self) -> dict[str, float]:
        """The kernel, and the nugget, of a Gaussian fit to the ranks."""
        fixed = {k: v for k, v in self.family.fixed.items() if k.startswith("kernel.")}
        family = replace(
            self.family,
            measure=measures.Gaussian,
            transform=transforms.Marginal,
            nugget=True,
            fixed=fixed,
        )
        ranked = GaussianFit(self.sites, family)
        for unknown in self.family.free:
            if unknown.key == "kernel.nu":
                ranked.at_least(unknown.key, math.exp(unknown.low))
        found = ranked.run(_PILOT)
        ratio = found.values["nugget.variance"] / found.family.spread**2
        values = {k: v for k, v in found.values.items() if k.startswith("kernel.")}
        share = np.clip(ratio / (1 + ratio), 1e-3, 0.5)
        return values | {"nugget.variance": float(share) * self.family.spread**2}

    def _start(self, terms: "_Likelihood", pilot: Values) -> Floats:
        """The best of a few tails and scales."""
        square, trials = square_of(self.family.kernel_of(pilot), self.sites.axes), []
        for excess, factor in ((0.5, 1.0), (4.0, 1.0), (4.0, 3.0), (30.0, 0.5), (30.0, 10.0)):
            variance = factor * self.family.spread**2 * terms.volume / square
            measure = MEASURES[self.family.measure].start(terms.volume, variance, excess)
            values = {f"measure.{name}": value for name, value in measure.items()}
            position = terms.position({**values, **pilot, "mean": 0.0, **self.family.held})
            trials.append(np.where(np.array(self.keys) == "mean", 0.0, position))
        return min(trials, key=lambda position: terms(position).losses.sum())

    def _bounds(self, start: Floats) -> tuple[Floats, Floats]:
        low, high = self.family.bounds()
        for i, unknown in enumerate(self.family.free):
            if unknown.key == "nugget.variance":
                low[i] = math.log(LEAST_NUGGET)
            elif unknown.key.startswith("measure.") and unknown.log:
                low[i], high[i] = start[i] - _LEEWAY, start[i] + _LEEWAY
        return low, high

    def contrasts(
        self, sets: Neighbourhoods, values: Values, nodes: int, variance: float
    ) -> Contrasts:
        """A value, a difference, or with more neighbours a kriging error, scaled to about 1.

        `variance` stands for that of the field without its nugget.
        """
        kernel, pairs = self.family.kernel_of(values), Pairs(self.sites, sets)
        nugget = max(values.get("nugget.variance", 0.0), LEAST_NUGGET * variance)
        if sets.members.shape[1] > 2:
            weights = kriging_errors(pairs, kernel, self.noise / variance, nugget / variance)
        else:
            weights = np.broadcast_to([-1.0, 1.0][-sets.members.shape[1] :], sets.members.shape)
        found = Contrasts(self.sites, pairs, weights, kernel, nodes)
        squares = found.squares(kernel) * variance / pairs.overlaps(kernel)[0]
        scales = np.sqrt(squares + found.noise(nugget, self.noise) + 1e-12 * variance)
        found.rescale(scales * (_spread(found.of(self.data) / scales) or 1.0))
        return found

    def exponents(self, contrasts: Contrasts, values: Values, location: float) -> np.ndarray:
        """`location` is the field's mean, if it has one, counted from the data's median."""
        kernel, measure = self.family.kernel_of(values), self.family.measure_of(values)
        noise = contrasts.noise(values.get("nugget.variance", 0.0), self.noise)
        shifts = location * contrasts.weights.sum(axis=1)
        found = contrasts.exponents(kernel, measure) + 1j * np.outer(shifts, FREQUENCIES)
        return found - np.outer(noise, FREQUENCIES**2 / 2)

    def left_out(self, estimate: Estimate, targets: Integers) -> tuple[Floats, Floats]:
        """The CRPS of kriging with the true law of its error, and that error in its scale.

        A conditioned simulation is sharper than that, so the score is a cautious one.
        """
        values, kernel = estimate.values, estimate.kernel
        lone = Neighbourhoods(targets[:, None], len(self.sites))
        alone = self.contrasts(lone, values, 32, 1.0)
        location = values["mean"] - self.centre + self.drift(alone, values)
        # The variance of the Gaussian law with the same characteristic function at a low frequency.
        k = int(np.searchsorted(FREQUENCIES, 0.25))
        exponent = alone.exponents(kernel, self.family.measure_of(values))[:, k].real
        variance = float(np.mean(-2 * exponent / (FREQUENCIES[k] * alone.weights[:, 0]) ** 2))
        sets = Neighbourhoods.others(self.scaled(values), targets, 16)
        errors = self.contrasts(sets, values, 128, variance)
        found = errors.of(self.data)
        return crps(self.exponents(errors, values, location), found) / errors.weights[:, -1], found

    def drift(self, alone: Contrasts, values: Values) -> float:
        """What the measure's own mean adds to the field's."""
        mean = self.family.measure_of(values).unit_mean() or 0.0
        return mean and mean * alone.mass(self.family.kernel_of(values)) / alone.weights.mean()


class _Likelihood:
    """The search's mean is that of the whole field, and its stable scale that on a kernel's volume.

    Otherwise they would have to follow the other parameters along narrow, curved valleys.
    """

    def __init__(self, fit: JumpFit, targets: Integers, values: Values) -> None:
        self._fit, sites, places = fit, fit.sites, fit.scaled(values)
        d, variance = len(sites.axes), fit.family.spread**2
        kernel = fit.family.kernel_of(values)
        self.volume = 2**d * abs(float(np.linalg.det(own_axes(kernel, sites.axes))))
        # On one axis close points are common, and their difference lives on the kernel's rim.
        nodes = 384 if d == 1 else 128
        sets = [
            (Neighbourhoods(targets[:, None], len(sites)), 16),
            (Neighbourhoods.others(places, targets, 1), nodes),
            (Neighbourhoods.apart(places, targets), nodes),
            (Neighbourhoods.others(places, targets, d + 3), 3 * nodes // 2),
        ]
        self.kinds = [fit.contrasts(each, values, count, variance) for each, count in sets]
        self._classes = self._classified(fit.data)

    def _classified(self, data: Floats) -> Floats:
        return classes_of(np.concatenate([kind.of(data) for kind in self.kinds]))

    def spread(self, optimum: Optimum) -> Floats:
        """The covariance of the gradient, from simulations of the model at the same points.

        The data's own blocks would not do: they seldom hold the large jumps that matter most.
        """
        fit, position = self._fit, optimum.position
        used = np.unique(np.concatenate([kind.members.ravel() for kind in self.kinds]))
        model = fit.family.latent(self.values(position))
        slopes = optimum.slopes * (2 / self(position).outputs.ravel())
        data, gradients = np.zeros(len(fit.sites)), []
        for field in fit.sites.replicas(model, used, np.sqrt(fit.noise), _REPLICAS):
            data[used] = field - fit.centre
            gradients.append(slopes @ self._classified(data).ravel())
        centred = np.array(gradients) - np.mean(gradients, axis=0)
        return centred.T @ centred / (_REPLICAS - 1)

    def _factor(self, values: Values) -> float:
        free = "measure.scale" in self._fit.keys
        return self.volume ** (-1 / values["measure.alpha"]) if free else 1.0

    def _offset(self, values: Values) -> float:
        return self._fit.centre - self._fit.drift(self.kinds[0], values)

    def values(self, position: Floats) -> dict[str, float]:
        values = self._fit.family.values(position)
        if "measure.scale" in values:
            values["measure.scale"] *= self._factor(values)
        if "mean" in self._fit.keys:
            values["mean"] += self._offset(values)
        return values

    def position(self, values: Values) -> Floats:
        values = dict(values)
        values["mean"] -= self._offset(values)
        if "measure.scale" in values:
            values["measure.scale"] /= self._factor(values)
        return self._fit.family.numbers(values)

    def __call__(self, position: Floats) -> Terms:
        values = self.values(position)
        location = values["mean"] - self._offset(values)
        exponents = [self._fit.exponents(kind, values, location) for kind in self.kinds]
        found = chances(np.concatenate(exponents))
        losses = -(self._classes * np.log(found)).sum(axis=1)
        return Terms(losses, 2 * np.sqrt(found), np.ones(found.shape))


def _spread(values: Floats) -> float:
    """The standard deviation of a centred Gaussian sample, in a way that no tail upsets."""
    return float(np.quantile(np.abs(values), 0.6827))
