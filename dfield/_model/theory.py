"""The law of the model itself, before any approximation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfield._arrays import Coordinates, Floats
from dfield._model.distribution import SMALLEST_TAIL, Distribution
from dfield._model.integrals import Integrals, Place, common_shape, reals
from dfield._model.law import Law, StableParameters, stable_parameters


@dataclass(frozen=True, eq=False, repr=False)
class Theory:
    """The moments and laws of X(t) = ∫ f_t dΛ, from ln E exp(iuX(t)) = ∫ ψ(u·f_t(x)) dx.

    Get one from `Model.theory` or `Simulation.theory`. It describes the model itself, before any
    approximation. Positions and lags map axis names to values; on one axis, a bare value will do.
    Numbers give a number, and arrays an array. What does not exist, or cannot be computed
    accurately, raises ValueError.

    Examples
    --------
    >>> theory = Model(kernels.Ball(1.0), measures.Gamma(1.5)).theory("x")
    >>> round(theory.mean(), 4), round(theory.covariance(1.0), 4), round(theory.quantile(0.99), 4)
    (3.0, 1.5, 8.4059)
    """

    _integrals: Integrals
    #: The distribution at the position that was last asked for.
    _latest: dict[tuple[float, ...], Distribution] = field(default_factory=dict, init=False)

    def mean(self, at: Place | None = None) -> float:
        """E X(at) = ∫ f_at(x)·m dx, where m is the measure's mean on a unit volume.

        Parameters
        ----------
        at : mapping of str to float, optional
            The position; by default the domain's first point, or the origin.

        Examples
        --------
        >>> round(Model(kernels.LevyProcess(), measures.Poisson(2.0)).theory("t").mean(at=3.0), 4)
        6.0
        """
        rule, (values,), x, *_ = self._integrals.nodes(1.0, at)
        unit = self._unit("mean", self._integrals.measure.unit_mean(x))
        return float(_finite("mean", rule.integrate(unit * values)))

    def variance(self, at: Place | None = None) -> float:
        """Var X(at) = ∫ f_at(x)²·v dx, where v is the measure's variance on a unit volume.

        Parameters
        ----------
        at : mapping of str to float, optional
            The position; by default the domain's first point, or the origin.

        Examples
        --------
        >>> round(Model(kernels.Pyramid(3.0), measures.Gaussian()).theory("x").variance(), 4)
        2.0
        """
        if (closed := self._closed_form("variance", self._integrals.lags({}), at)) is not None:
            return float(closed)
        rule, (values,), x, *_ = self._integrals.nodes(2.0, at)
        unit = self._unit("variance", self._integrals.measure.unit_variance(x))
        return float(_finite("variance", rule.integrate(unit * values**2)))

    def covariance(self, lag: Any, at: Place | None = None) -> Any:
        """Cov(X(at), X(at + lag)) = ∫ f_at(x)·f_(at+lag)(x)·v dx, with v as in `variance`.

        Parameters
        ----------
        lag : mapping of str to array_like
            Distances by axis name, which broadcast together; 0 on an axis that is left out.
        at : mapping of str to float, optional
            The position; by default the domain's first point, or the origin.

        Examples
        --------
        >>> theory = Model(kernels.Matern(0.5, 5.0), measures.Gaussian()).theory(["y", "x"])
        >>> theory.covariance({"x": [0.0, 3.0], "y": [[0.0], [4.0]]}).round(3).tolist()
        [[1.0, 0.549], [0.449, 0.368]]
        """
        return self._second_moment("covariance", lag, at)

    def variogram(self, lag: Any, at: Place | None = None) -> Any:
        """The semivariogram ½·Var(X(at + lag) − X(at)) = ½ ∫ (f_(at+lag)(x) − f_at(x))²·v dx.

        Here v is as in `variance`. For a stationary field this is the variance less the covariance.
        Each value is accurate relative to its own size, to 1 % at worst, however short the lag.
        Without a closed form, lags on one ray from 0 share a few integrals; others take one each.

        Parameters
        ----------
        lag : mapping of str to array_like
            Distances by axis name, which broadcast together; 0 on an axis that is left out.
        at : mapping of str to float, optional
            The position; by default the domain's first point, or the origin.

        Examples
        --------
        >>> brownian = Model(kernels.LevyProcess(), measures.Gaussian()).theory("t")
        >>> brownian.variogram([1.0, 4.0], at=2.0).round(4).tolist()
        [0.5, 2.0]
        """
        return self._second_moment("variogram", lag, at)

    def characteristic_function(self, u: Any, at: Place | None = None, lag: Any = None) -> Any:
        """E exp(iu·X(at)) = exp ∫ ψ(u·f_at(x)) dx, or with a `lag` that of X(at + lag) − X(at).

        Over lags, its logarithm has the accuracy and the cost that `variogram` describes.

        Parameters
        ----------
        u : array_like
            The frequencies, which broadcast against the lags.
        at : mapping of str to float, optional
            The position; by default the domain's first point, or the origin.
        lag : mapping of str to array_like, optional
            Distances by axis name, which broadcast together; 0 on an axis that is left out.

        Examples
        --------
        >>> cauchy = Model(kernels.Ball(1.0), measures.Stable(1.0)).theory("x")
        >>> np.log(cauchy.characteristic_function(1.0, lag=[0.25, 5.0]).real).round(4).tolist()
        [-0.5, -4.0]
        """
        u, cumulant = reals("u", u), self._integrals.measure.cumulant
        if lag is None:
            rule, (values,), x, *_ = self._integrals.nodes(None, at)
            logarithms = [rule.integrate(cumulant(v * values, x)) for v in u.flat]
            return np.exp(np.array(logarithms, complex).reshape(u.shape))
        lags = self._integrals.lags(lag)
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

            result[places] = self._integrals.over_lags(
                None, at, lags, terms, table.shape[1], interpolate=bool((table == table[0]).all())
            )
        return np.exp(result.reshape(shape))

    def cdf(self, x: Any, at: Place | None = None) -> Any:
        """P(X(at) ≤ x) = ½ − (1/π) ∫₀^∞ Im(exp(−iux)·φ(u))/u du, for φ(u) = E exp(iu·X(at)).

        Probabilities down to 1e-6 keep their leading digits, in both tails.

        Parameters
        ----------
        x : array_like
            The field's values.
        at : mapping of str to float, optional
            The position; by default the domain's first point, or the origin.

        Examples
        --------
        >>> counts = Model(kernels.Ball(1.0), measures.Poisson(0.5)).theory("x")
        >>> counts.cdf([-1, 0, 1]).round(4).tolist()
        [0.0, 0.3679, 0.7358]
        """
        x = reals("x", x, infinite=True)
        return _shaped(self._distribution(at).cdf(x.ravel()), x.shape)

    def pdf(self, x: Any, at: Place | None = None) -> Any:
        """The density of X(at), (1/π) ∫₀^∞ Re(exp(−iux)·φ(u)) du, for φ(u) = E exp(iu·X(at)).

        Shot noise may be exactly 0, and the density leaves that probability out. A law on one side
        of 0 is given the density 0 at 0 itself. A discrete law has no density, and is refused.

        Parameters
        ----------
        x : array_like
            The field's values.
        at : mapping of str to float, optional
            The position; by default the domain's first point, or the origin.

        Examples
        --------
        >>> normal = Model(kernels.Pyramid(1.5), measures.Gaussian()).theory("x")
        >>> normal.pdf([0.0, 1.0]).round(4).tolist()
        [0.3989, 0.242]
        """
        x = reals("x", x, infinite=True)
        return _shaped(self._distribution(at).pdf(x.ravel()), x.shape)

    def quantile(self, p: Any, at: Place | None = None) -> Any:
        """The least x with P(X(at) ≤ x) ≥ p.

        Parameters
        ----------
        p : array_like
            Probabilities, from 1e-10 to 1 − 1e-10.
        at : mapping of str to float, optional
            The position; by default the domain's first point, or the origin.

        Examples
        --------
        >>> normal = Model(kernels.Pyramid(1.5), measures.Gaussian()).theory("x")
        >>> normal.quantile([1e-6, 0.975]).round(4).tolist()
        [-4.7534, 1.96]
        """
        p = reals("p", p)
        if (bad := (p < SMALLEST_TAIL) | (p > 1 - SMALLEST_TAIL)).any():
            raise ValueError(
                f"p must be between {SMALLEST_TAIL:g} and 1 − {SMALLEST_TAIL:g}, got {p[bad][0]}"
            )
        return _shaped(self._distribution(at).quantile(p.ravel()), p.shape)

    def stable_parameters(self, at: Place | None = None) -> StableParameters:
        """The `alpha`, `beta`, `scale` and `location` of X(at) on a stable measure, as SciPy's S1.

        With the measure's scale σ, the field's is σ·(∫ |f_at(x)|^α dx)^(1/α).

        Parameters
        ----------
        at : mapping of str to float, optional
            The position; by default the domain's first point, or the origin.

        Examples
        --------
        >>> law = Model(kernels.Ball(4.0), measures.Stable(1.5)).theory("x").stable_parameters()
        >>> law.alpha, round(law.scale, 4)
        (1.5, 4.0)
        """
        rule, (values,), x, *_ = self._integrals.nodes(None, at)
        if (law := self._integrals.measure.stable_law(x)) is None:
            raise ValueError(
                f"a field on measures.{type(self._integrals.measure).__name__} is not stable; "
                "see its characteristic_function"
            )
        return stable_parameters(rule, values, law)

    def _second_moment(self, name: str, lag: Any, at: Any) -> Any:
        lags = self._integrals.lags(lag)
        shape = next(iter(lags.values())).shape
        if (closed := self._closed_form(name, lags, at)) is not None:
            closed = np.array(np.broadcast_to(closed, shape))
            if (lost := np.isnan(closed)).any():
                closed[lost] = self._integrated(name, {n: v[lost] for n, v in lags.items()}, at)
            return _shaped(closed, shape)
        return _shaped(self._integrated(name, lags, at), shape)

    def _integrated(self, name: str, lags: Coordinates, at: Any) -> Any:
        def terms(row: int, first: Floats, second: Floats, x: Any) -> list[Floats]:
            unit = self._unit(name, self._integrals.measure.unit_variance(x))
            return [
                unit / 2 * (second - first) ** 2 if name == "variogram" else unit * first * second
            ]

        results = self._integrals.over_lags(
            2.0, at, lags, terms, 1, differences=name == "variogram"
        )
        return _finite(name, results.real[:, 0])

    def _closed_form(self, name: str, lags: Coordinates, at: Any) -> Any:
        """The variance, covariance or variogram, or None if it has to be integrated.

        It is NaN at lags where rounding would leave too few digits.
        """
        integrals = self._integrals
        kernel: Any = integrals.kernel
        if integrals.self_similar:
            return self._fractional(name, lags, at)
        if not (kernel.stationary and integrals.measure.homogeneous) or integrals.domain.periods:
            return None
        integrals.point(at)  # it changes nothing here, but a wrong one is still refused
        if name != "variogram":
            values = kernel.autocorrelation(lags)
        elif not kernel.custom and hasattr(kernel, "overlaps"):
            values = (kernel.overlaps(lags) or (None, None))[1]
        elif (values := kernel.autocorrelation(lags)) is not None:
            square = kernel.autocorrelation(integrals.lags({}))
            moved = np.any([line != 0 for line in lags.values()], axis=0)
            values = np.where(square - values < 1e-11 * square, math.nan, square - values)
            values = np.where(moved, values, 0.0)
        if values is None:
            return None
        return self._unit(name, integrals.measure.unit_variance()) * values

    def _fractional(self, name: str, lags: Coordinates, at: Any) -> Any:
        """The moments of g(t − x) − g(−x) for g(u) = c·‖u‖^p, or on one axis for c·u₊^p."""
        integrals, d = self._integrals, len(lags)
        kernel: Any = integrals.kernel
        g, p = kernel.pinned(integrals.space)
        hurst, point = p + d / 2, np.array(list(integrals.point(at).values()))
        if kernel.custom or not 0 < hurst < 1:
            return None
        if kernel.causal_power is not None:
            square = math.gamma(p + 1) ** 2 / math.gamma(2 * hurst + 1) / math.sin(math.pi * hurst)
        else:
            # By Parseval, since the transform of ‖u‖^p is a multiple of ‖ξ‖^(−p − d).
            square = 2 * math.pi ** (d / 2) * (math.gamma((p + d) / 2) / math.gamma(-p / 2)) ** 2
            square *= math.gamma(1 - hurst) / hurst / math.gamma(hurst + d / 2)
        c = g.profile(dict(zip(lags, np.eye(d)[0], strict=True)))
        half = self._unit(name, integrals.measure.unit_variance()) * c**2 * square / 2
        lag = np.stack(list(lags.values()), axis=-1)
        between, first, second = (
            half * np.linalg.norm(v, axis=-1) ** (2 * hurst) for v in (lag, point, point + lag)
        )
        return between if name == "variogram" else first + second - between

    def _distribution(self, at: Any) -> Distribution:
        integrals, measure = self._integrals, self._integrals.measure
        key = tuple(integrals.point(at).values())
        if known := self._latest.get(key):
            return known
        rule, (values,), x, *_ = nodes = integrals.nodes(None, at)
        mass = integrals.mass(nodes)
        _finite("law", rule.integrate(mass))
        law = Law(measure, values, rule.continued(mass), x)
        found = Distribution([law], truncated=not integrals.bounded(at))
        # The weights were continued for one power of the kernel, which need not serve for ψ.
        if rule.series:
            terms = measure.cumulant(found.frequency * values, x)
            if not abs(rule.integrate(terms) - law.volumes @ terms) < 1e-3:
                raise ValueError(
                    "the law cannot be computed: on this measure, the kernel's tail or pole is "
                    "barely integrable or not at all; use a kernel that fades faster"
                )
        self._latest.clear()
        self._latest[key] = found
        return found

    def _unit(self, name: str, moment: Any) -> Any:
        if moment is None:
            raise ValueError(
                f"the {name} does not exist: {self._integrals.measure!r} has tails too heavy for it"
            )
        return moment


def _finite(name: str, integral: Any) -> Any:
    if np.isinf(integral).any():
        raise ValueError(f"the {name} does not exist: the kernel's integral for it diverges")
    return integral


def _shaped(values: Any, shape: tuple[int, ...]) -> Any:
    return np.reshape(values, shape) if shape else float(np.ravel(values)[0])
