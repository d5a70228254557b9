"""Two variables on one noise. Each may be right by itself, and the two not belong together."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dfield._check.expectations import frequencies
from dfield._check.field import Field
from dfield._check.predictions import Predictions
from dfield._check.report import Report
from dfield._check.undoing import BOUNDS, UndoneField
from dfield._check.variable import tallies_of
from dfield._geometry.domains import Domain
from dfield._methods.base import Approximation
from dfield._methods.sums import ComputedSum
from dfield._model.algebra import Expression, Sum, Term
from dfield._model.peeling import peeled

#: The share of the points at which two views of one sum may disagree. `Marginal` moves a few.
_STRAYS = 0.01
_ROUNDING = 1e-9


class Undone(NamedTuple):
    """A variable as a sum of terms, and whether it shows only between which bounds that lay."""

    field: UndoneField
    terms: Sum
    merged: bool

    @classmethod
    def of(cls, values: xr.DataArray, expression: Expression, domain: Domain) -> "Undone":
        steps, terms = peeled(expression, domain)
        return cls(UndoneField(values, domain, steps), terms, any(step.merges for step in steps))

    @property
    def factors(self) -> dict[Any, float]:
        return {term: factor for factor, term in self.terms.parts}

    @property
    def noises(self) -> set[Any]:
        return {term.noise or term for term in self.factors}

    def comparable(self, other: "Undone") -> bool:
        """Whether the dependence of the two can be tested."""
        return not (self.merged or other.merged) or self.multiple_of(other) is not None

    def multiple_of(self, other: "Undone") -> float | None:
        own, others = self.factors, other.factors
        ratios = [own[term] / others[term] for term in own] if own.keys() == others.keys() else []
        return ratios[0] if ratios and np.allclose(ratios, ratios[0], rtol=1e-12, atol=0) else None


def disagreement(
    first: Undone,
    second: Undone,
    found: Mapping[Term, Approximation],
    domain: Domain,
    chance: float,
) -> Report | None:
    """Why the two do not belong together, if they do not. A right pair fails with this `chance`."""
    if (factor := first.multiple_of(second)) is not None:
        share = _share_apart(_Difference(first.field, factor, second.field))
        reason = f"both come from one sum of terms, but differ at {100 * share:.3g} % of the points"
        return Report("fail", reason) if share > _STRAYS else None
    factor = _cancelling(first, second, found, domain)
    total = first.terms.plus(second.terms.times(-factor))
    size = max(abs(f) for f, _ in first.terms.parts)
    terms = Sum(tuple((f, term) for f, term in total.parts if abs(f) > 1e-14 * size))
    computed = ComputedSum(terms, found, domain)
    predictions = Predictions(computed)
    predictions.differences = False
    tallies = tallies_of(_Difference(first.field, factor, second.field), computed, predictions)
    chance /= sum(2 * len(tally.expectation.u) for tally in tallies)
    rows = tuple(row for tally in tallies for row in tally.comparisons(chance))
    worst = max(row.deviation for row in rows)
    reason = (
        f"the law of a weighted difference X of the two is {worst:.3g} margins from the model's"
    )
    return Report("fail", reason, comparisons=rows) if worst > 1 else None


def _cancelling(
    first: Undone, second: Undone, found: Mapping[Term, Approximation], domain: Domain
) -> float:
    """The factor that takes a common term out of the difference, or else evens out their widths."""
    for term, factor in first.factors.items():
        if term in second.factors:
            return factor / second.factors[term]
    totals = (ComputedSum(one.terms, found, domain) for one in (first, second))
    last = int(np.prod(domain.shape)) - 1
    own, other = (frequencies(total.law(last), total.exponent)[-2] for total in totals)
    return float(other / own)


class _Difference(Field):
    """Bounds on first − factor·second."""

    def __init__(self, first: UndoneField, factor: float, second: UndoneField) -> None:
        super().__init__(first._values, first._dims[1:])
        self.dtype = BOUNDS
        self._first_field, self._factor, self._second = first, factor, second

    def tiles(self, shape: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Any]]:
        pairs = zip(self._first_field.tiles(shape), self._second.tiles(shape), strict=True)
        ends = ("high", "low") if self._factor > 0 else ("low", "high")
        for (corner, first), (_, second) in pairs:
            bounds = np.empty(first.shape, BOUNDS)
            for end, other, outwards in zip(("low", "high"), ends, (-1, 1), strict=True):
                taken = self._factor * second[other]
                with np.errstate(invalid="ignore"):
                    slack = _ROUNDING * outwards * (np.abs(first[end]) + np.abs(taken))
                    bounds[end] = first[end] - taken + slack
                bounds[end][np.isnan(bounds[end])] = outwards * np.inf
            yield corner, bounds


def _share_apart(difference: _Difference) -> float:
    tiles = difference.tiles(difference.tile_shape(difference.shape[1:]))
    apart = sum(np.count_nonzero((each["low"] > 0) | (each["high"] < 0)) for _, each in tiles)
    return float(apart / np.prod(difference.shape, dtype=float))
