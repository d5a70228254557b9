"""The law of the model itself, before any approximation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dfield._model.arrays import Coordinates, Floats
from dfield._model.domain import Domain, Grid, position_of
from dfield._model.quadrature import Rule
from dfield._model.sections import Sections
from dfield._model.validation import choice, real
from dfield._model.whole import bulk_reach, whole_rule
from dfield._model.wrapped import wrap
from dfield.kernels._base import Kernel, Names, StationaryKernel
from dfield.measures._base import Measure, StableLaw

Place = Mapping[str, Any]

_EFFORT = 2**14


class StableParameters(NamedTuple):
    """S_α(scale, β, location) in the Samorodnitsky–Taqqu form, which is SciPy's S1."""

    alpha: float
    beta: float
    scale: float
    location: float


def stable_parameters(rule: Rule, values: Floats, law: StableLaw) -> StableParameters:
    """The law of ∫ f dΛ, from f at the rule's nodes."""
    unit = float(np.abs(values).max()) or 1.0
    mass = law.control * np.abs(values / unit) ** law.alpha
    total = float(rule.integrate(mass))
    beta = float(rule.integrate(mass * law.beta * np.sign(values))) / total if total else 0.0
    location = 0.0
    if law.alpha == 1:
        shift = law.control * law.beta * special.xlogy(values, np.abs(values))
        location -= 2 / math.pi * float(rule.integrate(shift))
    return StableParameters(
        law.alpha, min(max(beta, -1.0), 1.0), unit * total ** (1 / law.alpha), location
    )


def where_known(measure: Measure, space: Names, x: Floats, box: Any) -> Coordinates:
    """The positions `x`, (d, …), moved into the `box` if the measure is not known at them all."""
    positions = dict(zip(space, x, strict=True))
    try:
        measure.norms(positions)
    except ValueError:
        return {
            name: np.clip(line, *ends) for name, line, *ends in zip(space, x, *box, strict=True)
        }
    return positions


class _Integral(NamedTuple):
    """A rule, the kernels of one or two points at its nodes, and where the measure is asked."""

    rule: Rule
    values: Floats
    x: Coordinates | None


@dataclass(frozen=True, eq=False, repr=False)
class Theory:
    """Moments and laws of X(t) = ∫ f_t dΛ, by adaptive quadrature.

    `at` maps axis names to positions and defaults to the first output point; `lag` maps axis names
    to distances, which default to 0. A moment that does not exist raises ValueError.
    """

    _kernel: Kernel
    _measure: Measure
    _domain: Domain
    _space: Names
    #: The corners of the cells in use, past which a density is continued if it is not known.
    _hull: tuple[Floats, Floats]

    def mean(self, at: Place | None = None) -> float:
        """E X(at)."""
        rule, (values,), x = self._integral(1.0, at)
        return self._moment("mean", rule, self._measure.unit_mean(x), values)

    def variance(self, at: Place | None = None) -> float:
        """Var X(at)."""
        rule, (values,), x = self._integral(2.0, at)
        return self._moment("variance", rule, self._measure.unit_variance(x), values**2)

    def covariance(self, lag: Place | float, at: Place | None = None) -> float:
        """Cov(X(at), X(at + lag))."""
        rule, (first, second), x = self._integral(2.0, at, lag)
        variance = self._measure.unit_variance(x)
        self._moment("covariance", rule, variance, first**2 + second**2)
        return self._moment("covariance", rule, variance, first * second)

    def characteristic_function(
        self, u: Any, at: Place | None = None, lag: Place | float | None = None
    ) -> Any:
        """E exp(iu·X(at)), or with a `lag` that of X(at + lag) − X(at). `u` may be an array."""
        frequencies = np.asarray(u, np.float64)
        if not np.isfinite(frequencies).all():
            raise ValueError(f"u must be finite, got {u!r}")
        rule, values, x = self._integral(None, at, lag)
        combined = values[0] if lag is None else values[1] - values[0]
        logarithms = [
            rule.integrate(self._measure.cumulant(v * combined, x)) for v in frequencies.flat
        ]
        return np.exp(np.array(logarithms, complex).reshape(frequencies.shape))

    def stable_parameters(self, at: Place | None = None) -> StableParameters:
        """The index, skewness, scale and location of X(at) on a stable measure."""
        rule, (values,), x = self._integral(None, at)
        if (law := self._measure.stable_law(x)) is None:
            raise ValueError(
                f"a field on measures.{type(self._measure).__name__} is not stable; "
                "see its characteristic_function"
            )
        return stable_parameters(rule, values, law)

    @property
    def _periods(self) -> dict[str, float]:
        axes = self._domain.axes if isinstance(self._domain, Grid) else {}
        return {name: abs(axis.step) * axis.size for name, axis in axes.items() if axis.periodic}

    def _moment(self, name: str, rule: Rule, unit: Any, values: Floats) -> float:
        if unit is None:
            raise ValueError(
                f"the {name} does not exist: {self._measure!r} has tails too heavy for it"
            )
        result = float(rule.integrate(unit * values))
        if math.isinf(result):
            raise ValueError(f"the {name} does not exist: the kernel's integral for it diverges")
        return result

    def _integral(self, s: float | None, at: Place | None, lag: Any = None) -> _Integral:
        """Adapted to |f|^s, or by default to the measure's own norm."""
        t, shift = self._points(at, lag)
        sections = Sections.at(self._kernel, self._space, t)
        if s is None:
            s = self._measure.norms(self._positions(np.mean(self._hull, axis=0)[:, None]))[0][0]
        reach = bulk_reach(sections, s)
        sections = wrap(sections, self._periods, reach)

        def control(x: Floats) -> Any:
            shifted = (x.T + shift).T
            return self._measure.norms(self._positions(shifted))[0][1]

        rule, _ = whole_rule(sections, s, reach, effort=_EFFORT, control=control)
        values = sections.off_poles(np.arange(len(sections.low))[:, None], rule.x[:, None])
        return _Integral(rule, values, self._positions(rule.x + shift[:, None]))

    def _points(self, at: Place | None, lag: Any) -> tuple[Coordinates, Floats]:
        """One or two points t, and what was subtracted from them to keep a lag's digits."""
        domain = self._domain
        point = {name: float(v[0]) for name, v in domain.positions(np.zeros(1, np.int64)).items()}
        for name, value in _by_axis("at", at, domain.names).items():
            point[name] = position_of(domain, name, value)
        shift = np.zeros(len(self._space))
        if isinstance(self._kernel, StationaryKernel):
            shift, point = np.array(list(point.values())), dict.fromkeys(point, 0.0)
        if lag is None:
            return {name: np.array([value]) for name, value in point.items()}, shift
        other = dict(point)
        for name, value in _by_axis("lag", lag, domain.names).items():
            distance = real(f"lag[{name!r}]", value)
            other[name] += math.remainder(distance, self._periods.get(name, math.inf))
        return {name: np.array([point[name], other[name]]) for name in point}, shift

    def _positions(self, x: Floats) -> Coordinates | None:
        if self._measure.homogeneous:
            return None
        return where_known(self._measure, self._space, x, self._hull)


def _by_axis(role: str, given: Any, names: Names) -> Place:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(names) > 1:
            raise TypeError(f"{role} must map axis names to numbers, as in {{{names[-1]!r}: 1.0}}")
        return {names[0]: given}
    return {choice(f"an axis name in {role}", name, names): value for name, value in given.items()}
