"""The law of the model itself, before any approximation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dfield._arguments import require
from dfield._arrays import Coordinates
from dfield._model.distribution import SMALLEST_TAIL
from dfield._model.law import StableParameters
from dfield._model.places import (
    Place,
    Point,
    common_shape,
    each_lag,
    lags_on,
    point_on,
    reals,
    shape_of,
)
from dfield._model.random_variable import Probabilities, RandomVariable, joint_logarithm


class Theory:
    """The moments and laws of X(t) = ∫ f_t dΛ, from ln E exp(iuX(t)) = ∫ ψ(u·f_t(x)) dx.

    Get one from the `theory` of a model, a sum, a transform or a `Simulation`. It describes the
    model itself, before any approximation. Positions and lags map axis names to values; on one
    axis, a bare value will do. Numbers give a number, and arrays an array. What does not exist, is
    not known, or cannot be computed accurately, raises ValueError.

    Examples
    --------
    >>> theory = Model(kernels.Ball(1.0), measures.Gamma(1.5)).theory("x")
    >>> round(theory.mean(), 4), round(theory.covariance(1.0), 4), round(theory.quantile(0.99), 4)
    (3.0, 1.5, 8.4059)
    """

    def __init__(self, variable: RandomVariable, expression: Any) -> None:
        self._variable, self._expression = variable, expression
        #: The position that was last asked for, and the distribution there.
        self._latest: tuple[Point, Probabilities] | None = None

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
        return self._variable.mean(self._point(at))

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
        return self._variable.variance(self._point(at))

    def covariance(self, lag: Any, at: Place | None = None, other: Any = None) -> Any:
        """Cov(X(at), X(at + lag)) = ∫ f_at(x)·f_(at+lag)(x)·v dx, with v as in `variance`.

        Parameters
        ----------
        lag : mapping of str to array_like
            Distances by axis name, which broadcast together; 0 on an axis that is left out.
        at : mapping of str to float, optional
            The position; by default the domain's first point, or the origin.
        other : model, optional
            Another field Y, for the cross-covariance Cov(X(at), Y(at + lag)). Two different kernels
            on one noise take an integral for each lag.

        Examples
        --------
        >>> theory = Model(kernels.Matern(0.5, 5.0), measures.Gaussian()).theory(["y", "x"])
        >>> theory.covariance({"x": [0.0, 3.0], "y": [[0.0], [4.0]]}).round(3).tolist()
        [[1.0, 0.549], [0.449, 0.368]]
        """
        lags = self._lags(lag)
        (second,) = [self._variable] if other is None else self._others([other])
        return _shaped(self._variable.covariance(second, lags, self._point(at)), shape_of(lags))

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
        lags = self._lags(lag)
        return _shaped(self._variable.variogram(lags, self._point(at)), shape_of(lags))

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
        u, lags = reals("u", u), None if lag is None else self._lags(lag)
        if lags is not None:
            common_shape({"u": u, "lag": next(iter(lags.values()))})
        return np.exp(self._variable.logarithm(u, self._point(at), lags))

    def joint_characteristic_function(
        self, u: Any, others: Sequence[Any], lags: Any = None, at: Place | None = None
    ) -> Any:
        """E exp i(u₀·X(at) + u₁·Y₁(at + lag₁) + u₂·Y₂(at + lag₂) + …).

        Parameters
        ----------
        u : sequence of array_like
            The frequencies for this field and for each of the others, which broadcast together.
        others : sequence of models
            The Y, without transforms. This field's own model may be among them.
        lags : sequence of mappings of str to float, optional
            One lag for each of the others; by default all are 0.
        at : mapping of str to float, optional
            The position; by default the domain's first point, or the origin.

        Examples
        --------
        >>> narrow, wide = (Model(kernels.Ball(r), measures.Stable(1.0), "rock") for r in (1, 3))
        >>> joint = narrow.theory("x").joint_characteristic_function([1, [1, -1]], [wide], [0.5])
        >>> np.log(joint.real).round(3).tolist()
        [-8.0, -4.0]
        """
        require(others, list | tuple, "others must be a list of models")
        lags = [None] * len(others) if lags is None else lags
        for name, given, count in (("u", u, len(others) + 1), ("lags", lags, len(others))):
            if not isinstance(given, list | tuple | np.ndarray) or len(given) != count:
                raise ValueError(
                    f"with {len(others)} other model(s), {name} must be a list of {count}, "
                    f"got {given!r:.80}"
                )
        lines = {f"u[{k}]": reals(f"u[{k}]", line) for k, line in enumerate(u)}
        shape, steps = common_shape(lines), [self._lags(lag) for lag in (None, *lags)]
        if any(map(shape_of, steps)):
            raise ValueError("each of the lags must be a single one, not an array")
        rows = zip(lines.values(), [self._variable, *self._others(others)], steps, strict=True)
        parts = [(np.broadcast_to(v, shape), each, each_lag(lag)[0]) for v, each, lag in rows]
        return np.exp(joint_logarithm(parts, self._point(at)))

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
        return self._variable.stable_parameters(self._point(at))

    def _point(self, at: Place | None) -> Point:
        return point_on(self._variable.domain, at)

    def _lags(self, lag: Any) -> Coordinates:
        return lags_on(self._variable.domain, lag)

    def _others(self, others: Sequence[Any]) -> list[RandomVariable]:
        return self._expression._companions(others, self._variable.domain)

    def _distribution(self, at: Place | None) -> Probabilities:
        point = self._point(at)
        if self._latest is None or self._latest[0] != point:
            self._latest = point, self._variable.distribution(point)
        return self._latest[1]


def _shaped(values: Any, shape: tuple[int, ...]) -> Any:
    return np.reshape(values, shape) if shape else float(np.ravel(values)[0])
