"""Rising functions of one model."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dfield._arguments import positive, require, set_fields
from dfield._arrays import Floats
from dfield._geometry.domains import Domain
from dfield._model.algebra import Expression, Sum, Term
from dfield._model.formulas import Drawn, Formula, Positions
from dfield._model.operands import scalar
from dfield._model.places import reals
from dfield._model.preimages import Undoing, before_classes, before_exp, before_positive
from dfield._model.random_variable import RandomVariable, Transformed
from dfield.transforms._laws import Classified, Exponentiated, Rectified
from dfield.transforms._rounding import rounded

#: Up to this many thresholds, comparing with each is quicker than a search.
_FEW = 24


@dataclass(frozen=True, eq=False, repr=False)
class Transform(Expression):
    """A function of one model."""

    model: Expression

    def __post_init__(self) -> None:
        name = type(self).__name__
        set_fields(self, model=scalar(self.model))
        require(self.model, Expression, f"{name} needs a model, as in Model(kernel, measure)")

    def _operands(self) -> Sequence[Expression]:
        return (self.model,)

    @abstractmethod
    def _transformed(self, inner: RandomVariable) -> Transformed:
        """What is known of this function of the model's variable."""

    def _random_variable(self, domain: Domain) -> RandomVariable:
        return RandomVariable(
            domain, transformed=((1.0, self._transformed(self.model._random_variable(domain))),)
        )


class Monotone(Transform):
    """A function that never falls, and is the same at every point."""

    @abstractmethod
    def _function(self) -> Callable[[Any], Any]:
        """It goes to workers, so it does not hold the model."""

    def _formula(self, domain: Domain, number: Callable[[Term], int]) -> Formula:
        return _Applied(self._function(), self._argument(domain)._formula(domain, number))

    def _argument(self, domain: Domain) -> Expression:
        """What the function is applied to."""
        return rounded(self.model, domain) if self._probes().size else self.model


@dataclass(frozen=True)
class _Applied:
    function: Callable[[Any], Any]
    inner: Formula

    def __call__(self, terms: Drawn, t: Positions) -> Any:
        return self.function(np.asarray(self.inner(terms, t), np.float64))


@dataclass(frozen=True, eq=False, repr=False)
class Exp(Monotone):
    """exp(X). A value that overflows stops the simulation with an error.

    Parameters
    ----------
    model : Model, Nugget, transform, or a sum of these
        X.

    Examples
    --------
    >>> normal = Model(kernels.Matern(1.5, 10.0), measures.Gaussian())
    >>> theory = transforms.Exp(normal - 0.5).theory("x")
    >>> round(theory.mean(), 4), round(theory.variance(), 4), round(theory.quantile(0.5), 4)
    (1.0, 1.7183, 0.6065)
    """

    _on_lost_tail = "refuse"

    def _function(self) -> Callable[[Any], Any]:
        return _exponential

    def _undoing(self, domain: Domain) -> Undoing:
        return Undoing(self.model, before_exp, least=0.0)

    def _transformed(self, inner: RandomVariable) -> Transformed:
        return Exponentiated("Exp", [inner])

    def _ranking(self) -> Sum | None:
        return self.model._ranking()

    def _trial(self, spread: Floats) -> Any:
        return np.exp(np.clip(self.model._trial(spread), -200, 200))


def _exponential(values: Floats) -> Floats:
    try:
        with np.errstate(over="raise", under="ignore"):
            return np.exp(values)
    except FloatingPointError:
        raise OverflowError(
            f"transforms.Exp overflows: its model reaches {values.max():.6g}, and float64 ends at "
            "exp(709.78). Scale the model down, or lower its mean. A stable term also needs jumps "
            "that all go down, as with beta=-1 under a kernel and a factor that are never negative"
        ) from None


@dataclass(frozen=True, eq=False, repr=False)
class Positive(Monotone):
    """max(X, 0)^power, which is exactly 0 wherever X ≤ 0.

    Parameters
    ----------
    model : Model, Nugget, transform, or a sum of these
        X.
    power : float, default 1
        Above 0.

    Examples
    --------
    >>> normal = Model(kernels.Matern(1.5, 10.0), measures.Gaussian())
    >>> round(transforms.Positive(normal - 1.0, power=2).theory("x").cdf(0.0), 4)  # the dry share
    0.8413
    """

    power: float = 1.0

    _on_lost_tail = "warn"

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, power=positive("power", self.power))

    def _function(self) -> Callable[[Any], Any]:
        return partial(_positive_part, self.power)

    def _undoing(self, domain: Domain) -> Undoing:
        return Undoing(self._argument(domain), partial(before_positive, self.power), merges=True)

    def _probes(self) -> Floats:
        return np.zeros(1)

    def _transformed(self, inner: RandomVariable) -> Transformed:
        return Rectified("Positive", [inner], self.power)

    def _trial(self, spread: Floats) -> Any:
        return np.maximum(spread, 0.0)


def _positive_part(power: float, values: Floats) -> Floats:
    result = np.maximum(values, 0.0)
    try:
        with np.errstate(over="raise", under="ignore"):
            return result if power == 1 else result**power
    except FloatingPointError:
        raise OverflowError(
            f"transforms.Positive overflows: its model reaches {values.max():.6g}, too much for "
            f"the power {power:g}. Scale the model down, or lower the power"
        ) from None


@dataclass(frozen=True, eq=False, repr=False)
class Classes(Monotone):
    """The number of thresholds that X exceeds: 0 up to the first, 1 up to the second, and so on.

    The values are int8, or int16 for more than 127 thresholds.

    Parameters
    ----------
    model : Model, Nugget, transform, or a sum of these
        X.
    thresholds : float or sequence of float
        Strictly rising. The model's quantiles give classes of chosen shares.

    Examples
    --------
    >>> rock = Model(kernels.Ball(10.0), measures.Gamma(0.1))
    >>> facies = transforms.Classes(rock, rock.theory("x").quantile([0.2, 0.7]))
    >>> facies.theory("x").cdf([0, 1, 2]).round(4).tolist()
    [0.2, 0.7, 1.0]
    """

    thresholds: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        values = np.atleast_1d(reals("thresholds", self.thresholds))
        if values.ndim != 1 or not 0 < values.size < 2**15:
            raise ValueError(
                f"thresholds must be a list of 1 to 32,767 numbers, got the shape {values.shape}"
            )
        if (wrong := np.flatnonzero(np.diff(values) <= 0)).size:
            before, after = values[wrong[0] :][:2]
            raise ValueError(
                f"thresholds must rise strictly, but {after:g} follows {before:g}; sort them, and "
                "drop repeats"
            )
        set_fields(self, thresholds=tuple(values.tolist()))

    @property
    def dtype(self) -> str:
        return "int8" if len(self.thresholds) < 2**7 else "int16"

    def _function(self) -> Callable[[Any], Any]:
        # A count times 0.1 is 0.3 only up to rounding, and does not exceed that threshold.
        raised = tuple(x + 4 * math.ulp(x) * bool(x) for x in self.thresholds)
        return partial(_classes, raised, self.dtype)

    def _undoing(self, domain: Domain) -> Undoing:
        return Undoing(
            self._argument(domain), partial(before_classes, self.thresholds), merges=True
        )

    def _probes(self) -> Floats:
        return np.arange(len(self.thresholds), dtype=float)

    def _transformed(self, inner: RandomVariable) -> Transformed:
        return Classified("Classes", [inner], np.array(self.thresholds))

    def _trial(self, spread: Floats) -> Any:
        return (spread.argsort() % (len(self.thresholds) + 1)).astype(self.dtype)


def _classes(thresholds: Sequence[float], dtype: str, values: Floats) -> Any:
    if len(thresholds) > _FEW:
        return np.searchsorted(thresholds, values).astype(dtype)
    classes = np.zeros(values.shape, dtype)
    for threshold in thresholds:
        classes += values > threshold
    return classes
