"""The theory of that part of a sum which is drawn from one noise."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from dfield._arrays import Coordinates, Floats
from dfield._model.distribution import Distribution
from dfield._model.integrals import Nodes
from dfield._model.law import Law, StableParameters, stable_parameters
from dfield._model.moments import Moments, finite
from dfield._model.places import Point, each_lag, moved, shape_of
from dfield._model.spread import Level, Spread, spread_of, steady
from dfield._model.stack import stacked
from dfield._quadrature.rules import Rule
from dfield.measures._base import Measure
from dfield.measures._gaussian import Gaussian


class Summand(NamedTuple):
    """A law, the rule that it came from, and whether the smallest weights are missing."""

    law: Law
    rule: Rule | None
    truncated: bool


class Noise(ABC):
    """Y(t), a weighted sum of terms on one noise. Others that it meets are on the same noise."""

    @abstractmethod
    def times(self, factor: float) -> Self: ...

    @abstractmethod
    def plus(self, other: Self) -> Self: ...

    @abstractmethod
    def mean(self, at: Point) -> float: ...

    @abstractmethod
    def variance(self, at: Point) -> float: ...

    @abstractmethod
    def covariance(self, other: Self, lags: Coordinates, at: Point) -> Any:
        """Cov(Y(at), other(at + lag))."""

    @abstractmethod
    def variogram(self, lags: Coordinates, at: Point) -> Any: ...

    @abstractmethod
    def logarithm(self, u: Floats, at: Point, lags: Coordinates | None) -> Any:
        """ln E exp(iuY(at)), or with `lags` that of the differences."""

    @classmethod
    @abstractmethod
    def joint_logarithm(cls, parts: Sequence[tuple[Floats, Self, Point]], at: Point) -> Any:
        """ln E exp(i Σ u·Y(at + lag)), over parts (u, Y, lag) whose u have one shape."""

    @abstractmethod
    def summand(self, at: Point) -> Summand: ...

    @abstractmethod
    def stable_parameters(self, at: Point) -> StableParameters | None: ...

    @abstractmethod
    def gaussian(self, at: Point) -> bool: ...

    @abstractmethod
    def steady(self) -> Self | None:
        """A stationary field with this one's marginal law, if that is the same everywhere."""

    @abstractmethod
    def spread(self) -> Spread | None:
        """The mean and the variance as a function of t, if they have a closed form."""


@dataclass(frozen=True)
class White(Noise):
    """A multiple of independent standard normal values."""

    amplitude: float

    def times(self, factor: float) -> "White":
        return White(factor * self.amplitude)

    def plus(self, other: "White") -> "White":
        return White(self.amplitude + other.amplitude)

    def mean(self, at: Point) -> float:
        return 0.0

    def variance(self, at: Point) -> float:
        return self.amplitude**2

    def covariance(self, other: "White", lags: Coordinates, at: Point) -> Any:
        return self.amplitude * other.amplitude * ~_apart(lags)

    def variogram(self, lags: Coordinates, at: Point) -> Any:
        return self.amplitude**2 * _apart(lags)

    def logarithm(self, u: Floats, at: Point, lags: Coordinates | None) -> Any:
        return -(u**2) * (self.variance(at) / 2 if lags is None else self.variogram(lags, at))

    @classmethod
    def joint_logarithm(cls, parts: Sequence[tuple[Floats, "White", Point]], at: Point) -> Any:
        weights: dict[Any, Any] = {}
        for u, white, lag in parts:
            place = tuple(lag.values())
            weights[place] = weights.get(place, 0.0) + u * white.amplitude
        return -sum(weight**2 for weight in weights.values()) / 2

    def summand(self, at: Point) -> Summand:
        return Summand(Law(Gaussian(), np.array([self.amplitude]), np.ones(1), None), None, False)

    def stable_parameters(self, at: Point) -> StableParameters:
        return StableParameters(2.0, 0.0, abs(self.amplitude) / math.sqrt(2), 0.0)

    def gaussian(self, at: Point) -> bool:
        return True

    def steady(self) -> "White":
        return self

    def spread(self) -> Spread:
        return Level(0.0, self.amplitude**2)


@dataclass(frozen=True)
class Integrated(Noise):
    """∫ Σ factor·f_t dΛ. The `members` hold each term's factor and moments."""

    members: Mapping[Hashable, tuple[float, Moments]]

    @property
    def measure(self) -> Measure:
        return self._first.integrals.measure

    @property
    def _first(self) -> Moments:
        return next(iter(self.members.values()))[1]

    @property
    def _lone(self) -> tuple[float, Moments] | None:
        return next(iter(self.members.values())) if len(self.members) == 1 else None

    def times(self, factor: float) -> "Integrated":
        return Integrated({term: (factor * f, own) for term, (f, own) in self.members.items()})

    def plus(self, other: "Integrated") -> "Integrated":
        # A sum holds no term twice.
        return Integrated({**self.members, **other.members})

    def mean(self, at: Point) -> float:
        return sum(factor * own.mean(at) for factor, own in self.members.values())

    def variance(self, at: Point) -> float:
        if lone := self._lone:
            return lone[0] ** 2 * lone[1].variance(at)
        rule, (values,), x, *_ = self._nodes(2.0, at)
        return float(self._weighted("variance", rule, x, values**2))

    def covariance(self, other: "Integrated", lags: Coordinates, at: Point) -> Any:
        if self._lone and self.members.keys() == other.members.keys() and other._lone:
            factor = self._lone[0] * other._lone[0]
            return factor * self._first.second_moment("covariance", lags, at)

        def one(lag: Point) -> Any:
            parts = [(self, dict.fromkeys(at, 0.0)), (other, lag)]
            rule, (first, second), x, *_ = _together(parts, 2.0, at)
            self._weighted("covariance", rule, x, first**2 + second**2)
            return self._weighted("covariance", rule, x, first * second)

        return np.reshape([one(lag) for lag in each_lag(lags)], shape_of(lags))

    def variogram(self, lags: Coordinates, at: Point) -> Any:
        if lone := self._lone:
            return lone[0] ** 2 * lone[1].second_moment("variogram", lags, at)
        found = (self._difference(2.0, lag, at) for lag in each_lag(lags))
        halves = [self._weighted("variogram", n.rule, n.x, n.values[0] ** 2 / 2) for n in found]
        return np.reshape(halves, shape_of(lags))

    def logarithm(self, u: Floats, at: Point, lags: Coordinates | None) -> Any:
        if lone := self._lone:
            return lone[1].logarithm(lone[0] * u, at, lags)
        if lags is None:
            return self._cumulants(self._nodes(None, at), [u])
        steps = each_lag(lags)
        u, owners = np.broadcast_arrays(u, np.arange(len(steps)).reshape(shape_of(lags)))
        result = np.zeros(u.shape, complex)
        for k, lag in enumerate(steps):
            result[owners == k] = self._cumulants(self._difference(None, lag, at), [u[owners == k]])
        return result

    @classmethod
    def joint_logarithm(cls, parts: Sequence[tuple[Floats, "Integrated", Point]], at: Point) -> Any:
        (u, first, lag), *others = parts
        if not others:
            return first.logarithm(u, moved(at, lag), None)
        nodes = _together([(noise, lag) for _, noise, lag in parts], None, at)
        return first._cumulants(nodes, [u for u, _, _ in parts])

    def summand(self, at: Point) -> Summand:
        rule, (values,), x, *_ = nodes = self._nodes(None, at)
        finite("law", rule.integrate(mass := self._first.integrals.mass(nodes)))
        bounded = all(own.integrals.bounded(at) for _, own in self.members.values())
        return Summand(Law(self.measure, values, rule.continued(mass), x), rule, not bounded)

    def stable_parameters(self, at: Point) -> StableParameters | None:
        rule, (values,), x, *_ = self._nodes(None, at)
        law = self.measure.stable_law(x)
        return law and stable_parameters(rule, values, law)

    def gaussian(self, at: Point) -> bool:
        return all(map(is_gaussian, self._first.integrals.plain_measures(at)))

    def steady(self) -> "Integrated | None":
        if (lone := self._lone) and (twin := steady(lone[1])):
            return Integrated(dict.fromkeys(self.members, (lone[0], twin)))
        return self if all(own.stationary for _, own in self.members.values()) else None

    def spread(self) -> Spread | None:
        if twin := self.steady():
            origin = dict.fromkeys(self._first.integrals.domain.names, 0.0)
            mean = twin.mean(origin) if self.measure.unit_mean() else 0.0
            return Level(mean, twin.variance(origin))
        return spread_of(*lone) if (lone := self._lone) else None

    def _nodes(self, s: float | None, at: Point) -> Nodes:
        if lone := self._lone:
            nodes = lone[1].integrals.nodes(s, at)
            return nodes._replace(values=lone[0] * nodes.values)
        return _together([(self, dict.fromkeys(at, 0.0))], s, at)

    def _difference(self, s: float | None, lag: Point, at: Point) -> Nodes:
        factors, members = zip(*self.members.values(), strict=True)
        rows = [(own.integrals, end) for own in members for end in (dict.fromkeys(at, 0.0), lag)]
        nodes = stacked(rows, s, at, paired=True)
        return nodes._replace(values=[factors] @ (nodes.values[1::2] - nodes.values[::2]))

    def _weighted(self, name: str, rule: Rule, x: Coordinates | None, products: Floats) -> Any:
        unit = self._first.unit(name, self.measure.unit_variance(x))
        return finite(name, rule.integrate(unit * products))

    def _cumulants(self, nodes: Nodes, u: Sequence[Floats]) -> Any:
        """∫ ψ(Σ u·f), with an array of u for each row of the nodes."""
        table = np.reshape(u, (len(u), u[0].size)).T
        terms = (self.measure.cumulant(row @ nodes.values, nodes.x) for row in table)
        return np.array(list(map(nodes.rule.integrate, terms)), complex).reshape(u[0].shape)


def distribution(noises: Sequence[Noise], at: Point) -> Distribution:
    """That of a sum of independent noises."""
    summands = [noise.summand(at) for noise in noises]
    truncated = any(each.truncated for each in summands)
    found = Distribution([each.law for each in summands], truncated=truncated)
    # The weights were continued for one power of the kernel, which need not serve for ψ.
    for law, rule, _ in summands:
        if rule and rule.series:
            terms = law.measure.cumulant(found.frequency * law.weights, law.x)
            if not abs(rule.integrate(terms) - law.volumes @ terms) < 1e-3:
                raise ValueError(
                    "the law cannot be computed: on this measure, the kernel's tail or pole is "
                    "barely integrable or not at all; use a kernel that fades faster"
                )
    return found


def _together(parts: Sequence[tuple[Integrated, Point]], s: float | None, at: Point) -> Nodes:
    """A row of values for each part, at its lag."""
    rows = {
        (term, *lag.values()): (own.integrals, lag)
        for noise, lag in parts
        for term, (_, own) in noise.members.items()
    }
    nodes = stacked(list(rows.values()), s, at)
    values = dict(zip(rows, nodes.values, strict=True))
    sums = [
        sum(factor * values[term, *lag.values()] for term, (factor, _) in noise.members.items())
        for noise, lag in parts
    ]
    return nodes._replace(values=np.array(sums))


def _apart(lags: Coordinates) -> Any:
    return np.any([line != 0 for line in lags.values()], axis=0)


def is_gaussian(measure: Measure) -> bool:
    """Whether a homogeneous measure is Gaussian. With any jumps, Re ψ falls behind −v·u²/2."""
    if not (variance := measure.unit_variance()):
        return False
    u = np.array([1e-2, 1.0, 1e4, 1e8, 1e40])
    with np.errstate(all="ignore"):
        ratios = np.real(measure.cumulant(u / math.sqrt(variance))) / (-(u**2) / 2)
        return bool(np.ptp(ratios) < 1e-10)
