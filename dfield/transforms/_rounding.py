"""A term whose values lie on a lattice, such as a count, put back onto it.

Its computed values are near the lattice's points and seldom on them. A threshold on such a point
would split them by the sign of their error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dfield._arrays import Floats
from dfield._geometry.domains import Domain
from dfield._model.algebra import Expression, Sum, Term
from dfield._model.formulas import Drawn, Formula, Positions
from dfield._model.preimages import Bounds, Undoing
from dfield._model.random_variable import RandomVariable

#: A bound within this many steps of a point is meant to be that point.
_NEAR = 1e-6


def rounded(model: Expression, domain: Domain) -> Expression:
    """The model, with each of its own terms that lies on a lattice rounded to that."""
    total = Sum.of(model)
    spans = [part._span(domain) for _, part in total.parts]
    if not any(spans):
        return model
    pairs = zip(total.parts, spans, strict=True)
    return Sum(
        tuple((f, _Rounded(p, span, np.sign(f)) if span else p) for (f, p), span in pairs),
        total.constant,
    )


@dataclass(frozen=True, eq=False, repr=False)
class _Rounded(Expression):
    term: Expression
    step: float
    #: That of the term's factor.
    sign: float

    def _operands(self) -> Sequence[Expression]:
        return (self.term,)

    def _formula(self, domain: Domain, number: Callable[[Term], int]) -> Formula:
        return _Nearest(self.term._formula(domain, number), self.step)

    def _random_variable(self, domain: Domain) -> RandomVariable:
        return self.term._random_variable(domain)

    def _undoing(self, domain: Domain) -> Undoing:
        return Undoing(self.term, partial(_before_rounding, self.step, self.sign), merges=True)


@dataclass(frozen=True)
class _Nearest:
    inner: Formula
    step: float

    def __call__(self, terms: Drawn, t: Positions) -> Floats:
        return self.step * np.rint(self.inner(terms, t) / self.step)


def _before_rounding(step: float, sign: float, low: Floats, high: Floats, t: Positions) -> Bounds:
    """A point on a bound is included at the upper one, or after a negative factor at the lower.

    Bounds that close in on one value include it at both.
    """
    narrow = high - low < step / 2
    low = np.floor(low / step + _NEAR * np.where(narrow, -1, sign))
    high = np.floor(high / step + _NEAR * np.where(narrow, 1, sign))
    return step * (low + 0.5), step * (high + 0.5)
