"""A user's own function of several models."""

import contextlib
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arguments import set_fields
from dfield._arrays import Floats
from dfield._description import projections, shown
from dfield._display import Displayed
from dfield._geometry.domains import Domain
from dfield._model.algebra import Expression, Sum, Term
from dfield._model.formulas import Drawn, Formula, Positions
from dfield._model.operands import scalar
from dfield._model.random_variable import RandomVariable, Transformed
from dfield._quadrature.rules import low_discrepancy
from dfield.transforms._rounding import rounded

#: A function is tried on this many values of each of these sizes.
_TRIALS, _SIZES = 512, (1e-4, 1e-2, 0.3, 4.0, 50.0, 1e3)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Pointwise(Expression):
    """function(X₁, X₂, …) at each point, for a function of your own. It has no theory.

    Parameters
    ----------
    function : callable
        Takes a read-only array for each model, all of one shape, and returns finite real numbers of
        that shape. Each value must depend on the values at its own point alone.
    *models : Model, Nugget, transform, or a sum of these
        At least one. A number, a DataArray or a function of t may be among them.

    Examples
    --------
    >>> rock = Model(kernels.Ball(10.0), measures.Gamma(0.1))
    >>> transforms.Pointwise(np.multiply, Nugget(1.0), 2 * Nugget(3.0))
    Pointwise(multiply, Nugget(1.0), 2.0 * Nugget(3.0))
    >>> fading = transforms.Pointwise(np.multiply, rock, lambda t: np.exp(-t["x"] / 100))
    """

    function: Callable[..., Any]
    models: tuple[Expression, ...]

    _on_lost_tail = "warn"

    def __init__(self, function: Callable[..., Any], *models: Any) -> None:
        if not callable(function):
            raise TypeError(f"Pointwise takes a function and then models, got {function!r:.80}")
        operands = tuple(m if isinstance(m, Expression) else Sum.of(m) for m in map(scalar, models))
        if not any(operand._random for operand in operands):
            raise TypeError("Pointwise needs at least one model after its function")
        if not _takes(function, len(models)):
            raise TypeError(
                f"the function of Pointwise, {shown(function)}, cannot take {len(models)} "
                "array(s); give one model for each of its arguments"
            )
        set_fields(self, function=function, models=operands)

    def _operands(self) -> Sequence[Expression]:
        return self.models

    def _formula(self, domain: Domain, number: Callable[[Term], int]) -> Formula:
        self._require_pointwise()
        models = (rounded(model, domain) for model in self.models)
        return _Called(self.function, [model._formula(domain, number) for model in models])

    def _random_variable(self, domain: Domain) -> RandomVariable:
        inner = [model._random_variable(domain) for model in self.models]
        return RandomVariable(domain, transformed=((1.0, Transformed("Pointwise", inner)),))

    def _fingerprint(self, domain: Domain) -> list[float]:
        results = (self._tried(self._trials(size)) for size in _SIZES)
        own = [number for values in results for number in projections(np.arcsinh(values))]
        return own + super()._fingerprint(domain)

    def _trial(self, spread: Floats) -> Any:
        return self._tried([m._trial(np.roll(spread, k)) for k, m in enumerate(self.models)])

    def _trials(self, size: float) -> list[Any]:
        spreads = size * (2 * low_discrepancy(_TRIALS, len(self.models)) - 1)
        return [model._trial(spread) for model, spread in zip(self.models, spreads, strict=True)]

    def _tried(self, arguments: Sequence[Any]) -> Floats:
        """The function's values, or 0 where it fails: its models may never take these ones."""
        try:
            values = _call(self.function, [each[None] for each in arguments])[0]
        except _Unusable:
            raise
        except Exception:
            return np.zeros(len(arguments[0]))
        return np.where(np.isfinite(values), values, 0.0)

    def _require_pointwise(self) -> None:
        """Otherwise the field would depend on its chunks."""
        for arguments in map(self._trials, _SIZES):
            whole, some = self._tried(arguments), self._tried([each[:0:-37] for each in arguments])
            slack = 1e-6 * np.abs(whole).max()
            if whole.any() and some.any() and np.abs(some - whole[:0:-37]).max() > slack:
                raise ValueError(
                    f"the function of Pointwise, {shown(self.function)}, gives a value that "
                    "depends on other points or on chance, as with x.mean(); each must follow from "
                    "the models' values at its own point"
                )

    @property
    def _lines(self) -> Sequence[tuple[str, str | Displayed]]:
        arguments = [(f"argument {n}", model) for n, model in enumerate(self.models, start=1)]
        return [("function", shown(self.function)), *arguments]

    def __repr__(self) -> str:
        return f"Pointwise({', '.join(map(shown, (self.function, *self.models)))})"


def _takes(function: Callable[..., Any], count: int) -> bool:
    """Whether a function may take so many arguments. A ufunc would write into a further one."""
    if hasattr(function, "nin"):
        return bool(function.nin == count)
    try:
        with contextlib.suppress(ValueError):  # compiled functions may have no signature
            inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    return True


class _Unusable(TypeError, ValueError):
    """A function that is wrong whatever the arguments were."""


def _call(function: Callable[..., Any], arguments: Sequence[Any]) -> Floats:
    shape = np.broadcast_shapes(*map(np.shape, arguments))
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(*(np.broadcast_to(each, shape) for each in arguments)))
    except ValueError as error:
        if "read-only" not in str(error):
            raise
        raise _Unusable(
            f"the function of Pointwise, {shown(function)}, writes into a read-only argument, "
            "which other variables may share; return a new array, or work on a copy"
        ) from error
    if values.dtype.kind not in "biuf" or values.shape != shape:
        raise _Unusable(
            f"the function of Pointwise, {shown(function)}, must return real numbers in the shape "
            f"of its arguments, {shape}; got {values.dtype} in the shape {values.shape}"
        )
    return values.astype(np.float64, copy=not values.flags.writeable)


@dataclass(frozen=True)
class _Called:
    function: Callable[..., Any]
    inner: Sequence[Formula]

    def __call__(self, terms: Drawn, t: Positions) -> Floats:
        arguments = [formula(terms, t) for formula in self.inner]
        values = _call(self.function, arguments)
        if not (finite := np.isfinite(values)).all():
            first = finite.argmin()
            given = (f"{np.broadcast_to(each, values.shape).flat[first]:g}" for each in arguments)
            raise ValueError(
                f"the function of Pointwise, {shown(self.function)}, gives {values.flat[first]} "
                f"for ({', '.join(given)}); it must be finite for all values of its models"
            )
        return values
