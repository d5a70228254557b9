"""Whole models: sums, multiples and pointwise functions of terms, with means.

The classes need each other, since arithmetic on any of them gives a `Sum`.
"""

import dataclasses
import numbers
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal, NoReturn

import numpy as np

from dfield._arguments import real, require, set_fields
from dfield._arrays import Floats
from dfield._description import describe, shown, type_name
from dfield._display import Displayed
from dfield._geometry.domains import Domain
from dfield._geometry.parameter import Meaning, Parameter, parameter
from dfield._model.equality import same
from dfield._model.formulas import Added, Formula, Given, Taken
from dfield._model.operands import no_function, on_models, scalar
from dfield._model.places import as_domain
from dfield._model.preimages import Undoing, before_affine
from dfield._model.random_variable import RandomVariable
from dfield._model.theory import Theory


class Expression(Displayed):
    """Anything that can be simulated. `+`, `-`, and `*` and `/` by a number make further ones.

    Each subclass is a frozen dataclass, whose fields give its equality, description and repr.
    """

    #: What to do if a method gives a heavy tail to a term in this, whose model has a light one.
    _on_lost_tail: ClassVar[Literal["accept", "warn", "refuse"]] = "accept"

    @abstractmethod
    def _formula(self, domain: Domain, number: Callable[["Term"], int]) -> Formula:
        """How to compute this from its numbered terms. Refuses what cannot be on the domain."""

    @abstractmethod
    def _random_variable(self, domain: Domain) -> RandomVariable:
        """What its theory is computed from."""

    def theory(self, axes: Sequence[str] | str | Domain) -> Theory:
        """The model's own moments and laws. Nothing is planned or drawn.

        Parameters
        ----------
        axes : sequence of str, str, Grid or Points
            The names of the field's axes. Positions then default to the origin. A domain also
            brings its first point as that default, its dates and its periodic axes.

        Examples
        --------
        >>> model = Model(kernels.OrnsteinUhlenbeck(rate=0.5), measures.Gaussian())
        >>> round(model.theory("t").covariance(2.0), 4)
        0.3679
        """
        check_noises([self])
        return Theory(self._random_variable(as_domain(axes)), self)

    def _companions(self, others: Sequence[Any], domain: Domain) -> list[RandomVariable]:
        """The variables of other models, for a joint theory with this one."""
        for other in others:
            require(other, Expression, "the other field must be a model")
        check_noises([self, *others])
        return [other._random_variable(domain) for other in others]

    def _ranking(self) -> "Sum | None":
        """A sum of terms alone, with which this rises strictly at each point, if there is one."""
        return None

    def _undoing(self, domain: Domain) -> Undoing | None:
        """The way back to the one random expression of which this is a monotone function."""
        return None

    def _probes(self) -> Floats:
        """Values whose chances a small error may move, since this is steep or jumps at them."""
        return np.zeros(0)

    def _span(self, domain: Domain) -> float | None:
        """For a term whose values are whole multiples of a number, that number."""
        return None

    def _trial(self, spread: Floats) -> Any:
        """Values that this might take, from numbers of any sign, to try a user's function on."""
        return spread

    def _operands(self) -> Sequence["Expression"]:
        """The expressions that this is made of."""
        return ()

    def _expressions(self) -> Iterator["Expression"]:
        """This one and all that it is made of, from the inside out."""
        yield from (part for operand in self._operands() for part in operand._expressions())
        yield self

    def terms(self) -> Iterator["Term"]:
        """The random parts, from left to right, each as often as it occurs."""
        return (term for operand in self._operands() for term in operand.terms())

    def _linear_parts(self) -> Iterator["Sum"]:
        """The sums of terms alone that this is a function of: itself, if it has no transform."""
        return (part for operand in self._operands() for part in operand._linear_parts())

    def _fingerprint(self, domain: Domain) -> list[float]:
        """Numbers that tell a user's means and transforms apart. Those of terms need cells."""
        return [number for operand in self._operands() for number in operand._fingerprint(domain)]

    def description(self) -> dict[str, Any]:
        """Strict JSON, in the form that a spec gives. Equal terms have equal descriptions."""
        given = {name: value for name, value in self._arguments().items() if value is not None}
        return {"type": type_name(type(self))} | describe(given)

    @property
    def dtype(self) -> str | None:
        """That of the values, unless they are real numbers."""
        return None

    @property
    def _random(self) -> bool:
        """Whether there is any term."""
        return any(True for _ in self.terms())

    def _arguments(self) -> dict[str, Any]:
        own: Any = self
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(own)}

    @property
    def _lines(self) -> Sequence[tuple[str, str | Displayed]]:
        return [
            (name, value if isinstance(value, Expression) else shown(value))
            for name, value in self._arguments().items()
            if value is not None
        ]

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and same(self._arguments(), other._arguments())

    def __hash__(self) -> int:
        return hash((type(self), *self._operands()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(shown, self._arguments().values()))})"

    def __add__(self, other: Any) -> "Sum":
        return Sum.of(self).plus(Sum.of(other))

    def __radd__(self, other: Any) -> "Sum":
        return Sum.of(other).plus(Sum.of(self))

    def __sub__(self, other: Any) -> "Sum":
        return Sum.of(self).plus(Sum.of(other).times(-1.0))

    def __rsub__(self, other: Any) -> "Sum":
        return Sum.of(other).plus(-self)

    def __neg__(self) -> "Sum":
        return Sum.of(self).times(-1.0)

    def __mul__(self, factor: Any) -> "Sum":
        return Sum.of(self).times(_factor("multiply", factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Sum":
        if not (divisor := _factor("divide", divisor)):
            raise ZeroDivisionError("a model cannot be divided by 0")
        return Sum.of(self).times(1 / divisor)

    def __pow__(self, exponent: Any) -> NoReturn:
        raise no_function("power")

    def __rpow__(self, base: Any) -> NoReturn:
        raise no_function("exp")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        """NumPy's numbers leave their arithmetic to this class."""
        return on_models(self, ufunc.__name__, inputs, plain=method == "__call__" and not options)


class Term(Expression):
    """A random part that is drawn as a whole. Equal terms are one field."""

    #: Terms with one name share their noise. Without a name, a term has noise of its own.
    noise: str | None

    def __post_init__(self) -> None:
        if self.noise is not None and not (isinstance(self.noise, str) and self.noise):
            raise TypeError(f'noise must be a name such as "rock", or None, got {self.noise!r}')

    @property
    @abstractmethod
    def _basis(self) -> Any:
        """What must be the same in all terms that share their noise."""

    def terms(self) -> Iterator["Term"]:
        yield self

    def _formula(self, domain: Domain, number: Callable[["Term"], int]) -> Formula:
        return Taken(number(self))

    def _linear_parts(self) -> Iterator["Sum"]:
        yield Sum.of(self)

    def _ranking(self) -> "Sum":
        return Sum.of(self)

    def __hash__(self) -> int:
        """Kernels may hold mappings and arrays, which have no hash."""
        return hash((type(self), self.noise, *map(type, self._arguments().values())))

    def __repr__(self) -> str:
        given = [repr(value) for name, value in self._arguments().items() if name != "noise"]
        named = [f"noise={self.noise!r}"] if self.noise else []
        return f"{type(self).__name__}({', '.join(given + named)})"


def check_noises(expressions: Iterable[Expression]) -> None:
    """Refuse a name that is given to noises of different laws."""
    first: dict[str, Term] = {}
    for term in (term for expression in expressions for term in expression.terms()):
        if term.noise and not same(
            (known := first.setdefault(term.noise, term))._basis, term._basis
        ):
            raise ValueError(
                f"the noise {term.noise!r} cannot be shared by {known!r:.200} and {term!r:.200}: "
                "models with one name need equal measures, and a Nugget shares only with a "
                "Nugget; give one of them another name"
            )


@dataclass(frozen=True, eq=False, repr=False)
class Mean(Expression):
    """A DataArray or a function of t."""

    values: Any

    def __post_init__(self) -> None:
        found = parameter(self.values, Meaning("mean", "the model", dated=True))
        set_fields(self, values=found.source, _parameter=found)

    def on(self, domain: Domain) -> Parameter:
        return vars(self)["_parameter"].on(domain)

    def _formula(self, domain: Domain, number: Callable[[Term], int]) -> Formula:
        (found := self.on(domain)).try_on(domain)
        return Given(found)

    def _random_variable(self, domain: Domain) -> RandomVariable:
        return RandomVariable(domain, means=((1.0, self.on(domain)),))

    def _undoing(self, domain: Domain) -> Undoing | None:
        return Sum.of(self)._undoing(domain)

    def _fingerprint(self, domain: Domain) -> list[float]:
        return self.on(domain).fingerprint(domain)

    def __repr__(self) -> str:
        return shown(self.values)


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Expression):
    """constant + Σ factor·part. No part is itself a `Sum`, and no two parts are equal.

    A part with the factor 0 stays, so that the terms after it keep their noise.
    """

    parts: tuple[tuple[float, Expression], ...] = ()
    constant: float = 0.0

    def __post_init__(self) -> None:
        parts = tuple((real("a model's factor", factor), part) for factor, part in self.parts)
        set_fields(self, parts=parts, constant=real("a model's mean", self.constant) + 0.0)

    @classmethod
    def of(cls, value: Any) -> "Sum":
        """An expression or a mean, as a sum."""
        if isinstance(value := scalar(value), Sum):
            return value
        if isinstance(value, Expression):
            return cls(((1.0, value),))
        if isinstance(value, numbers.Real):
            return cls((), real("a model's mean", value))
        if hasattr(value, "dims") or (callable(value) and not isinstance(value, type)):
            return cls(((1.0, Mean(value)),))
        if hasattr(value, "shape"):
            # xarray hands over a DataArray on the left without its coordinates.
            raise TypeError(
                "an array needs coordinates to be a mean: give a DataArray, and put it after the "
                "model, as in `model + array` or `-model + array`"
            )
        raise TypeError(
            "only a model, a number, a DataArray or a function of t can be added to a model, "
            f"got {value!r:.80}"
        )

    def plus(self, other: "Sum") -> "Sum":
        factors = {part: factor for factor, part in self.parts}
        for factor, part in other.parts:
            factors[part] = factors.get(part, 0.0) + factor
        return Sum(tuple((f, part) for part, f in factors.items()), self.constant + other.constant)

    def times(self, factor: float) -> "Sum":
        return Sum(tuple((factor * own, part) for own, part in self.parts), factor * self.constant)

    def _operands(self) -> list[Expression]:
        return [part for _, part in self.parts]

    def _formula(self, domain: Domain, number: Callable[[Term], int]) -> Formula:
        return Added([(f, part._formula(domain, number)) for f, part in self.parts], self.constant)

    def _random_variable(self, domain: Domain) -> RandomVariable:
        total = RandomVariable(domain, constant=self.constant)
        for factor, part in self.parts:
            total = total.plus(part._random_variable(domain).times(factor)) if factor else total
        return total

    def _ranking(self) -> "Sum | None":
        random = tuple((f, part) for f, part in self.parts if f and part._random)
        if all(isinstance(part, Term) for _, part in random):
            return Sum(random)
        (factor, part), *others = random
        inner = None if others else part._ranking()
        return inner and inner.times(np.sign(factor))

    def _undoing(self, domain: Domain) -> Undoing | None:
        random = tuple((f, part) for f, part in self.parts if f and part._random)
        fixed = Sum(tuple((f, part) for f, part in self.parts if not part._random), self.constant)
        no_terms: list[Term] = []
        mean = fixed._formula(domain, no_terms.index)
        if all(isinstance(part, Term) for _, part in random):
            return Undoing(Sum(random), partial(before_affine, 1.0, mean), slope=1.0)
        (factor, part), *others = random
        return None if others else Undoing(part, partial(before_affine, factor, mean), slope=factor)

    def _trial(self, spread: Floats) -> Any:
        values = (f * part._trial(np.roll(spread, k)) for k, (f, part) in enumerate(self.parts))
        return sum(values, np.full(spread.shape, self.constant))

    def _linear_parts(self) -> Iterator["Sum"]:
        if own := tuple((f, part) for f, part in self.parts if isinstance(part, Term)):
            yield Sum(own)
        for _, part in self.parts:
            if not isinstance(part, Term):
                yield from part._linear_parts()

    def description(self) -> dict[str, Any]:
        parts = [part.description() | ({} if f == 1 else {"factor": f}) for f, part in self.parts]
        constant = {"constant": self.constant} if self.constant else {}
        return {"type": "sum", "parts": parts} | constant

    @property
    def _lines(self) -> Sequence[tuple[str, str | Displayed]]:
        parts = [(f"{factor:+g} ×", part) for factor, part in self.parts]
        constant = [("constant", f"{self.constant:g}")] if self.constant or not parts else []
        return [*constant, *parts]

    def __repr__(self) -> str:
        text = repr(self.constant) if self.constant or not self.parts else ""
        for factor, part in self.parts:
            text += (" - " if factor < 0 else " + ") if text else "-" * (factor < 0)
            text += repr(part) if abs(factor) == 1 else f"{abs(factor)!r} * {part!r}"
        return text


def _factor(operation: str, value: Any) -> float:
    if isinstance(value := scalar(value), numbers.Real):
        return real("a model's factor", value)
    raise TypeError(
        f"only a number can {operation} a model, got {shown(value):.80}; for another model, a "
        f"DataArray or a function of t, use transforms.Pointwise(np.{operation}, model, other)"
    )
