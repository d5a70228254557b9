"""The moments and the cumulant function of one integral ∫ f_t dΛ."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfield._arrays import Coordinates, Floats
from dfield._model.integrals import Integrals
from dfield._model.places import Point, common_shape, shape_of


@dataclass(frozen=True, eq=False)
class Moments:
    """They come in closed form where there is one, and else from the `integrals`."""

    integrals: Integrals
    #: The mean and the variance, where they are the same at every point.
    _known: dict[str, float] = field(default_factory=dict, init=False)

    @property
    def stationary(self) -> bool:
        return self.integrals.kernel._stationary and self.integrals.measure.homogeneous

    def mean(self, at: Point) -> float:
        return self._remembered(self._mean, at)

    def variance(self, at: Point) -> float:
        return self._remembered(self._variance, at)

    def _remembered(self, moment: Callable[[Point], float], at: Point) -> float:
        if not (self.stationary and moment.__name__ in self._known):
            self._known[moment.__name__] = moment(at)
        return self._known[moment.__name__]

    def _mean(self, at: Point) -> float:
        rule, (values,), x, *_ = self.integrals.nodes(1.0, at)
        unit = self.unit("mean", self.integrals.measure.unit_mean(x))
        return float(finite("mean", rule.integrate(unit * values)))

    def _variance(self, at: Point) -> float:
        if (closed := self._closed_form("variance", self.integrals.lags({}), at)) is not None:
            return float(closed)
        rule, (values,), x, *_ = self.integrals.nodes(2.0, at)
        unit = self.unit("variance", self.integrals.measure.unit_variance(x))
        return float(finite("variance", rule.integrate(unit * values**2)))

    def logarithm(self, u: Floats, at: Point, lags: Coordinates | None) -> Any:
        """ln E exp(iuY), where Y is X(at), or with `lags` X(at + lag) − X(at)."""
        cumulant = self.integrals.measure.cumulant
        if lags is None:
            rule, (values,), x, *_ = self.integrals.nodes(None, at)
            logarithms = [rule.integrate(cumulant(v * values, x)) for v in u.flat]
            return np.array(logarithms, complex).reshape(u.shape)
        line = next(iter(lags.values()))
        shape = common_shape({"u": u, "lag": line})
        result = np.zeros(math.prod(shape), complex)
        if result.size:
            # A row for each lag, so that its kernels are evaluated once for all its frequencies.
            owners = np.broadcast_to(np.arange(line.size).reshape(line.shape), shape)
            places = np.argsort(owners, axis=None, kind="stable").reshape(line.size, -1)
            table = np.broadcast_to(u, shape).ravel()[places]

            def terms(row: int, first: Floats, second: Floats, x: Any) -> Iterator[Any]:
                difference = second - first
                # ψ is dear, and is 0 on all that lies outside both supports.
                used = difference != 0 if x is None else ...
                for column in table.T:
                    values = np.zeros(difference.shape, complex)
                    values[used] = cumulant((column[row] * difference)[used], x)
                    yield values

            result[places] = self.integrals.over_lags(
                None, at, lags, terms, table.shape[1], interpolate=bool((table == table[0]).all())
            )
        return result.reshape(shape)

    def second_moment(self, name: str, lags: Coordinates, at: Point) -> Floats:
        """The covariance or the variogram."""
        shape = shape_of(lags)
        if (closed := self._closed_form(name, lags, at)) is not None:
            closed = np.array(np.broadcast_to(closed, shape))
            if (lost := np.isnan(closed)).any():
                closed[lost] = self._integrated(name, {n: v[lost] for n, v in lags.items()}, at)
            return closed
        return self._integrated(name, lags, at).reshape(shape)

    def _integrated(self, name: str, lags: Coordinates, at: Point) -> Any:
        def terms(row: int, first: Floats, second: Floats, x: Any) -> list[Floats]:
            unit = self.unit(name, self.integrals.measure.unit_variance(x))
            return [
                unit / 2 * (second - first) ** 2 if name == "variogram" else unit * first * second
            ]

        results = self.integrals.over_lags(2.0, at, lags, terms, 1, differences=name == "variogram")
        return finite(name, results.real[:, 0])

    def _closed_form(self, name: str, lags: Coordinates, at: Point) -> Any:
        """The variance, covariance or variogram, or None if it has to be integrated.

        It is NaN at lags where rounding would leave too few digits.
        """
        integrals = self.integrals
        kernel: Any = integrals.kernel
        if integrals.self_similar:
            return self._fractional(name, lags, at)
        if not (kernel._stationary and integrals.measure.homogeneous) or integrals.domain.periods:
            return None
        if name != "variogram":
            values = kernel._methods.autocorrelation(lags)
        elif overlaps := kernel._overlaps(lags):
            values = overlaps[1]
        elif (values := kernel._methods.autocorrelation(lags)) is not None:
            square = kernel._methods.autocorrelation(integrals.lags({}))
            moved = np.any([line != 0 for line in lags.values()], axis=0)
            values = np.where(square - values < 1e-11 * square, math.nan, square - values)
            values = np.where(moved, values, 0.0)
        if values is None:
            return None
        return self.unit(name, integrals.measure.unit_variance()) * values

    def _fractional(self, name: str, lags: Coordinates, at: Point) -> Any:
        """The moments of g(t − x) − g(−x) for g(u) = c·‖u‖^p, or on one axis for c·u₊^p."""
        integrals, d = self.integrals, len(lags)
        kernel: Any = integrals.kernel
        g, p = kernel._pinned(integrals.space)
        hurst, point = p + d / 2, np.array(list(integrals.point(at).values()))
        if not 0 < hurst < 1:
            return None
        if kernel._causal_power is not None:
            square = math.gamma(p + 1) ** 2 / math.gamma(2 * hurst + 1) / math.sin(math.pi * hurst)
        else:
            # By Parseval, since the transform of ‖u‖^p is a multiple of ‖ξ‖^(−p − d).
            square = 2 * math.pi ** (d / 2) * (math.gamma((p + d) / 2) / math.gamma(-p / 2)) ** 2
            square *= math.gamma(1 - hurst) / hurst / math.gamma(hurst + d / 2)
        c = g.profile(dict(zip(lags, np.eye(d)[0], strict=True)))
        half = self.unit(name, integrals.measure.unit_variance()) * c**2 * square / 2
        lag = np.stack(list(lags.values()), axis=-1)
        between, first, second = (
            half * np.linalg.norm(v, axis=-1) ** (2 * hurst) for v in (lag, point, point + lag)
        )
        return between if name == "variogram" else first + second - between

    def unit(self, name: str, moment: Any) -> Any:
        if moment is None:
            raise ValueError(
                f"the {name} does not exist: {self.integrals.measure!r} has tails too heavy for it"
            )
        return moment


def finite(name: str, integral: Any) -> Any:
    if np.isinf(integral).any():
        raise ValueError(f"the {name} does not exist: the kernel's integral for it diverges")
    return integral
