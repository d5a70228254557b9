"""What each observation says of the sum of terms inside its variable's means and transforms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._conditioning.sites import Sites
from dfield._model.algebra import Expression, Sum, Term
from dfield._model.formulas import Formula
from dfield._model.peeling import Unknown, peeled
from dfield._model.preimages import Bounds, Undoing
from dfield._observations import Observations, first_at_place

#: The sum is known, up to Gaussian noise; or it is to be sampled, within the narrow bounds that an
#: error under a transform leaves, or within the wide ones of a zero or a class.
KNOWN, NARROW, WIDE = range(3)
#: Bounds that are this close, as a share of the data's spread, are one value.
_NARROW = 1e-4
#: A preimage makes an infinite bound a huge one.
_ENDLESS = 1e200
#: A value that no sum gives within so many of its errors is refused.
_REACH = 8


@dataclass(frozen=True, eq=False)
class Reading:
    """The observations of one variable."""

    given: Observations
    sites: Sites
    #: The sum of terms, without those whose factor is 0.
    total: Sum
    steps: Sequence[Undoing]
    formula: Formula

    @classmethod
    def of(cls, expression: Expression, given: Observations, sites: Sites) -> "Reading":
        try:
            steps, total = peeled(expression, sites.domain)
        except Unknown:
            raise ValueError(
                "it has a Pointwise function, or adds a transform to other random parts, and "
                "neither can be undone. Put all terms and nuggets inside one transform"
            ) from None
        if not total.parts:
            raise ValueError("nothing in it is random")
        _require_apart(given, sites)
        lead = total.parts[0][1]
        formula = expression._formula(sites.domain, lambda term: int(term == lead))
        return cls(given, sites, total, steps, formula)

    @property
    def factors(self) -> dict[Term, float]:
        return {next(part.terms()): factor for factor, part in self.total.parts}

    def bounds(self, low: Floats, high: Floats, rows: Any = slice(None)) -> Bounds:
        """On the sum, from those on the variable. The upper is NaN where there is no such sum."""
        possible, t = np.ones(len(low), bool), self._at(rows)
        low = np.nextafter(low, -np.inf)  # a preimage leaves out its lower end
        with np.errstate(all="ignore"):
            for step in self.steps:
                possible &= high > step.least
                ends = step.preimage(low, high, t)
                low, high = (np.where(np.abs(x) > _ENDLESS, x * np.inf, x) for x in ends)
                possible &= low <= high
        return low, np.where(possible, high, np.nan)

    def variable(self, sums: Floats, rows: Integers) -> Floats:
        """The way forward: the first term is given the whole sum, and the others nothing."""
        terms = np.zeros((1, len(rows))), sums[None] / self.total.parts[0][0]
        with np.errstate(all="ignore"):
            return np.asarray(self.formula(terms.__getitem__, self._at(rows)), np.float64)[0]

    def _at(self, rows: Any) -> Callable[[], dict[str, Floats]]:
        t = self.sites.take(rows).t
        return lambda: t

    @cached_property
    def knowledge(self) -> tuple[Integers, Floats, Floats, Floats, Floats]:
        """For each: its kind, a sum that fits, its bounds, and the deviation of a known one."""
        values, error = self.given.values, self.given.error
        linear = all(step.slope for step in self.steps)
        reach = np.zeros(len(values)) if linear else error.copy()
        while np.isnan((ends := self.bounds(values - reach, values + reach))[1]).any():
            wrong = np.isnan(ends[1])
            if (hopeless := wrong & (reach >= _REACH * error)).any():
                raise ValueError(self._impossible(np.flatnonzero(hopeless)))
            reach[wrong] *= 2
        low, high = ends
        finite = np.r_[low[np.isfinite(low)], high[np.isfinite(high)]]
        spread = float(np.median(np.abs(finite - np.median(finite)))) if len(finite) else 0.0
        known = linear | ((error == 0) & (high - low <= _NARROW * spread + 1e-12 * np.abs(high)))
        known &= np.isfinite(high - low)
        kinds = np.where(
            known, KNOWN, np.where((error > 0) & np.isfinite(high - low), NARROW, WIDE)
        )
        with np.errstate(invalid="ignore"):
            start = np.where(np.isfinite(high - low), low / 2 + high / 2, np.clip(0.0, low, high))
        if not linear:
            self._require_reached(np.flatnonzero(known), start)
        slope = np.abs(np.prod([step.slope for step in self.steps])) if linear else np.inf
        return kinds, start, low, high, error / slope

    def _require_reached(self, rows: Integers, sums: Floats) -> None:
        """A value that a transform jumps over has a preimage too, which gives a neighbour."""
        if not len(rows):
            return
        everything, values = self.given.values, self.given.values[rows]
        spread = np.median(np.abs(everything - np.median(everything))) or np.abs(everything).max()
        misses = np.abs(self.variable(sums[rows], rows) - values)
        if (wrong := misses > 10 * _NARROW * spread + 1e-6 * np.abs(values)).any():
            raise ValueError(self._impossible(rows[wrong]))

    def _impossible(self, rows: Integers) -> str:
        others = f", nor {len(rows) - 1:,} more of the values" * (len(rows) > 1)
        return (
            f"its transform cannot give the value {self.given.values[rows[0]]:.10g} at "
            f"{self.given.points.label(int(rows[0]))}{others}. Correct the data, or use a "
            "transform that can: Positive for zeros, Marginal with a law that covers them"
        )


def _require_apart(given: Observations, sites: Sites) -> None:
    """Places that were distinct may have become one point of a grid."""
    exact = np.flatnonzero(given.error == 0)
    twins = exact[first_at_place(sites.positions[exact])]
    if len(clashes := np.flatnonzero(given.values[exact] != given.values[twins])):
        a, b = int(twins[clashes[0]]), int(exact[clashes[0]])
        raise ValueError(
            f"the observations at {given.points.label(a)} and at {given.points.label(b)} differ, "
            "but count as one point of the grid, being a whole period or under a thousandth of a "
            "step apart. Give them an `error`, or average them"
        )
