"""The theory of a whole model: independent noises, means, and transforms of further variables."""

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from dfield._arrays import Coordinates, Floats
from dfield._geometry.domains import Domain
from dfield._geometry.parameter import Parameter
from dfield._model.law import StableParameters
from dfield._model.noises import Noise, distribution
from dfield._model.places import Point, each_lag, lags_on, moved, shape_of


class Probabilities(Protocol):
    """A law on the line. Its methods take and give flat arrays."""

    def cdf(self, x: Floats) -> Floats: ...

    def below(self, x: Floats) -> Floats:
        """P(X < x)."""

    def pdf(self, x: Floats) -> Floats: ...

    def quantile(self, p: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Transformed:
    """A function of other variables. Subclasses say what is known of it."""

    name: str
    inner: Sequence["RandomVariable"]

    def mean(self, at: Point) -> float:
        raise self.unknown("mean")

    def variance(self, at: Point) -> float:
        raise self.unknown("variance")

    def distribution(self, at: Point) -> Probabilities:
        raise self.unknown("law")

    def exponent(self, at: Point) -> "RandomVariable":
        """The Gaussian variable of which this is the exponential, since covariances need one."""
        raise self.unknown("covariance")

    @property
    def sources(self) -> set[Hashable]:
        return set().union(*(variable.sources for variable in self.inner))

    def unknown(self, what: str) -> ValueError:
        return ValueError(
            f"the {what} of transforms.{self.name} is not known for this model; estimate it from a "
            "simulation, or ask the theory of the model inside the transform"
        )


@dataclass(frozen=True, eq=False)
class RandomVariable:
    """constant + Σ factor·mean + Σ noise + Σ factor·transformed, on a domain."""

    domain: Domain
    #: By the noise's name, or by the term if it has none. They are independent.
    noises: Mapping[Hashable, Noise] = field(default_factory=dict)
    transformed: tuple[tuple[float, Transformed], ...] = ()
    means: tuple[tuple[float, Parameter], ...] = ()
    constant: float = 0.0

    def times(self, factor: float) -> "RandomVariable":
        return RandomVariable(
            self.domain,
            {key: noise.times(factor) for key, noise in self.noises.items()},
            tuple((factor * own, part) for own, part in self.transformed),
            tuple((factor * own, mean) for own, mean in self.means),
            factor * self.constant,
        )

    def plus(self, other: "RandomVariable") -> "RandomVariable":
        noises = dict(self.noises)
        for key, noise in other.noises.items():
            noises[key] = noises[key].plus(noise) if key in noises else noise
        transformed, means = self.transformed + other.transformed, self.means + other.means
        return RandomVariable(
            self.domain, noises, transformed, means, self.constant + other.constant
        )

    @property
    def sources(self) -> set[Hashable]:
        """The keys of all noises that this depends on."""
        return set(self.noises).union(*(part.sources for _, part in self.transformed))

    def gaussian(self, at: Point) -> bool:
        return not self.transformed and all(noise.gaussian(at) for noise in self.noises.values())

    def offset(self, t: Coordinates) -> Any:
        """The part that is not random."""
        t = {name: np.asarray(line) for name, line in t.items()}
        return sum((factor * mean.at(t) for factor, mean in self.means), self.constant)

    def mean(self, at: Point) -> float:
        means = [factor * part.mean(at) for factor, part in self.transformed]
        return float(self.offset(at) + sum(means) + sum(n.mean(at) for n in self.noises.values()))

    def variance(self, at: Point) -> float:
        total = sum(noise.variance(at) for noise in self.noises.values())
        total += sum(factor**2 * part.variance(at) for factor, part in self.transformed)
        for (f, a), (g, b) in itertools.combinations(self._parts(), 2):
            total += 2 * f * g * _covariance(a, b, lags_on(self.domain, {}), at)
        return float(total)

    def covariance(self, other: "RandomVariable", lags: Coordinates, at: Point) -> Any:
        pairs = itertools.product(self._parts(), other._parts())
        terms = (f * g * _covariance(a, b, lags, at) for (f, a), (g, b) in pairs)
        return sum(terms, np.zeros(shape_of(lags)))

    def variogram(self, lags: Coordinates, at: Point) -> Any:
        if self.transformed:
            covariance = self.covariance(self, lags, at)
            return (self.variance(at) + _at_lags(self.variance, lags, at)) / 2 - covariance
        terms = (noise.variogram(lags, at) for noise in self.noises.values())
        return sum(terms, np.zeros(shape_of(lags)))

    def logarithm(self, u: Floats, at: Point, lags: Coordinates | None) -> Any:
        """That of the characteristic function at a point, or of the differences over `lags`."""
        self.require_linear("characteristic function")
        shift = self.offset(at)
        if lags is not None:
            shift = np.broadcast_to(self.offset(moved(at, lags)) - shift, shape_of(lags))
        return sum((noise.logarithm(u, at, lags) for noise in self.noises.values()), 1j * u * shift)

    def distribution(self, at: Point) -> Probabilities:
        shift = float(self.offset(at))
        if not self.transformed:
            return _Affine(distribution(list(self.noises.values()), at), 1.0, shift)
        (factor, part), *others = self.transformed
        if others or self.noises:
            raise ValueError(
                f"the law of a sum of transforms.{part.name} and other random parts is not known; "
                "estimate it from a simulation"
            )
        return _Affine(part.distribution(at), factor, shift)

    def stable_parameters(self, at: Point) -> StableParameters:
        self.require_linear("stable law")
        laws = []
        for noise in self.noises.values():
            if (law := noise.stable_parameters(at)) is None:
                raise ValueError(
                    f"a field on measures.{type(noise.summand(at).law.measure).__name__} is not "
                    "stable; see its characteristic_function"
                )
            laws.append(law)
        alphas, betas, scales, locations = np.reshape(laws, (-1, 4)).T
        if len(set(alphas)) != 1:
            raise ValueError(
                f"a sum is stable only if its terms have one alpha, got {alphas.tolist()}; see its "
                "characteristic_function"
            )
        alpha, unit = float(alphas[0]), scales.max() or 1.0
        shares = (scales / unit) ** alpha
        beta, scale = shares @ betas / (shares.sum() or 1.0), unit * shares.sum() ** (1 / alpha)
        location = locations.sum() + self.offset(at)
        return StableParameters(alpha, float(beta), float(scale), float(location))

    def require_linear(self, what: str) -> None:
        if self.transformed:
            raise self.transformed[0][1].unknown(what)

    def _parts(self) -> list[tuple[float, "RandomVariable | Transformed"]]:
        return [(1.0, RandomVariable(self.domain, self.noises)), *self.transformed]

    def exponent(self, at: Point) -> None:
        """None, since as one of `_parts` this holds only noises and is no exponential."""


def joint_logarithm(parts: Sequence[tuple[Floats, RandomVariable, Point]], at: Point) -> Any:
    """ln E exp(i Σ u·X(at + lag)), over parts (u, X, lag) whose u have one shape."""
    shared: dict[Hashable, list[tuple[Floats, Noise, Point]]] = {}
    for u, variable, lag in parts:
        variable.require_linear("characteristic function")
        for key, noise in variable.noises.items():
            shared.setdefault(key, []).append((u, noise, lag))
    shift = sum(u * variable.offset(moved(at, lag)) for u, variable, lag in parts)
    return sum((group[0][1].joint_logarithm(group, at) for group in shared.values()), 1j * shift)


def _covariance(a: Any, b: Any, lags: Coordinates, at: Point) -> Any:
    """Of two `_parts`. For Gaussian X and Y, Cov(exp X, Y) = E exp X · Cov(X, Y)."""
    if a.sources.isdisjoint(b.sources):
        return 0.0
    x, y = a.exponent(at), b.exponent(at)
    first, second = (x or a).noises, (y or b).noises
    found = sum(first[key].covariance(second[key], lags, at) for key in first if key in second)
    found = np.expm1(found) if x and y else found
    return found * (a.mean(at) if x else 1.0) * (_at_lags(b.mean, lags, at) if y else 1.0)


def _at_lags(moment: Callable[[Point], float], lags: Coordinates, at: Point) -> Any:
    return np.reshape([moment(moved(at, lag)) for lag in each_lag(lags)], shape_of(lags))


@dataclass(frozen=True)
class _Affine:
    """The law of shift + factor·X."""

    inner: Probabilities
    factor: float
    shift: float

    def cdf(self, x: Floats) -> Floats:
        own = self._own(x)
        return self.inner.cdf(own) if self.factor > 0 else 1 - self.inner.below(own)

    def below(self, x: Floats) -> Floats:
        own = self._own(x)
        return self.inner.below(own) if self.factor > 0 else 1 - self.inner.cdf(own)

    def pdf(self, x: Floats) -> Floats:
        return self.inner.pdf(self._own(x)) / abs(self.factor)

    def quantile(self, p: Floats) -> Floats:
        # Where the cdf is flat at p, the least value is X's greatest.
        own = p if self.factor > 0 else 1 - p + 1e-9 * np.minimum(p, 1 - p)
        return self.shift + self.factor * self.inner.quantile(own)

    def _own(self, x: Floats) -> Floats:
        """Atoms lie mostly on whole numbers, which rounding must not make a value miss."""
        own = (x - self.shift) / self.factor
        whole = np.rint(own)
        return np.where((self.shift + self.factor * whole == x) | _near(own, whole), whole, own)


def _near(values: Floats, whole: Floats) -> Any:
    return np.isclose(values, whole, rtol=8 * math.ulp(1.0), atol=0)
