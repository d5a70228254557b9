"""Whole models: sums, multiples and pointwise functions of terms, with means."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from dfield._arguments import real
from dfield._arrays import Coordinates, Floats
from dfield._geometry.domains import Domain


class Formula(Protocol):
    """A variable on a chunk, from its terms there. It is pickled, and changes no argument."""

    def __call__(self, terms: Callable[[int], Floats], t: Callable[[], Coordinates]) -> Any:
        """`terms(i)` is float64 of shape (realizations, *chunk). `t()` broadcasts to the chunk."""


class Expression(ABC):
    """Anything that can be simulated. `+`, `-`, and `*` and `/` by a number make further ones."""

    # NumPy's numbers then leave the arithmetic to this class.
    __array_ufunc__ = None

    @abstractmethod
    def terms(self) -> Iterator["Term"]:
        """The random parts, from left to right, each as often as it occurs."""

    @abstractmethod
    def formula(self, domain: Domain, number: Callable[["Term"], int]) -> Formula:
        """How to compute this from its numbered terms. Refuses what cannot be on the domain."""

    @abstractmethod
    def linear_parts(self) -> Iterator["Sum"]:
        """The sums of terms alone that this is a function of: itself, if it has no transform."""

    @property
    def dtype(self) -> str | None:
        """That of the values, unless they are real numbers."""
        return None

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
        return Sum.of(self).times(real("a model's factor", factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Sum":
        return Sum.of(self).times(1 / real("a model's divisor", divisor))


class Term(Expression):
    """A random part that is drawn as a whole. Equal terms are one field."""

    #: Terms with one name share their noise. Without a name, a term has noise of its own.
    noise: str | None

    def terms(self) -> Iterator["Term"]:
        yield self

    def formula(self, domain: Domain, number: Callable[["Term"], int]) -> Formula:
        return _Drawn(number(self))

    def linear_parts(self) -> Iterator["Sum"]:
        yield Sum.of(self)


@dataclass(frozen=True)
class _Drawn:
    number: int

    def __call__(self, terms: Callable[[int], Floats], t: Callable[[], Coordinates]) -> Floats:
        return terms(self.number)


@dataclass(frozen=True)
class Sum(Expression):
    """constant + Σ factor·part. No part is itself a `Sum`, and no two parts are equal."""

    parts: tuple[tuple[float, Expression], ...] = ()
    constant: float = 0.0

    @classmethod
    def of(cls, value: Any) -> "Sum":
        if isinstance(value, Sum):
            return value
        if isinstance(value, numbers.Real):
            return cls((), real("a model's mean", value))
        return cls(((1.0, value),))

    def plus(self, other: "Sum") -> "Sum":
        parts = list(self.parts)
        for factor, part in other.parts:
            known = [each for _, each in parts]
            if part in known:
                parts[known.index(part)] = parts[known.index(part)][0] + factor, part
            else:
                parts.append((factor, part))
        return Sum(tuple(parts), self.constant + other.constant)

    def times(self, factor: float) -> "Sum":
        return Sum(tuple((factor * own, part) for own, part in self.parts), factor * self.constant)

    def terms(self) -> Iterator[Term]:
        return (term for _, part in self.parts for term in part.terms())

    def formula(self, domain: Domain, number: Callable[[Term], int]) -> Formula:
        return _Added([(f, part.formula(domain, number)) for f, part in self.parts], self.constant)

    def linear_parts(self) -> Iterator["Sum"]:
        if own := tuple((f, part) for f, part in self.parts if isinstance(part, Term)):
            yield Sum(own)
        for _, part in self.parts:
            if not isinstance(part, Term):
                yield from part.linear_parts()


@dataclass(frozen=True)
class _Added:
    parts: Sequence[tuple[float, Formula]]
    constant: float

    def __call__(self, terms: Callable[[int], Floats], t: Callable[[], Coordinates]) -> Any:
        return sum((factor * part(terms, t) for factor, part in self.parts), self.constant)
