"""Quadrature rules, and the nodes that they are made of."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers


class Series(NamedTuple):
    """The nodes of the last two stages of an endless refinement, towards a pole or infinity.

    Their sums are continued as a geometric series; at a ratio of `limit` it counts as divergent.
    """

    previous: Integers
    last: Integers
    limit: float


@dataclass(frozen=True)
class Rule:
    """∫ f ≈ Σ weight·f(x), with x of shape (d, nodes)."""

    x: Floats
    weight: Floats
    series: tuple[Series, ...] = ()

    @classmethod
    def join(cls, rules: Sequence["Rule"]) -> "Rule":
        starts = np.cumsum([0, *(len(rule.weight) for rule in rules)])
        series = tuple(
            Series(one.previous + start, one.last + start, one.limit)
            for rule, start in zip(rules, starts, strict=False)
            for one in rule.series
        )
        x = np.concatenate([rule.x for rule in rules], axis=1)
        return cls(x, np.concatenate([rule.weight for rule in rules]), series)

    def integrate(self, values: Any) -> Any:
        """The integral, or infinity if it diverges."""
        terms = self.weight * values
        total = terms.sum()
        for previous, last, limit in self.series:
            before, after = np.abs(terms[previous]).sum(), np.abs(terms[last]).sum()
            if after < limit * before:
                total = total + terms[last].sum() * after / (before - after)
            elif after > 1e-5 * np.abs(terms).sum():
                return math.inf
        return total

    def continued(self, values: Floats) -> Floats:
        """Weights in which the last stage of each series also stands for the stages beyond it."""
        weight, terms = self.weight.copy(), np.abs(self.weight * values)
        for previous, last, limit in self.series:
            before, after = terms[previous].sum(), terms[last].sum()
            if after < limit * before:
                weight[last] *= before / (before - after)
        return weight


@functools.lru_cache(maxsize=16)
def low_discrepancy(count: int, dimensions: int) -> Floats:
    """Points (d, count) in the unit cube, of which every run is evenly spread.

    They are multiples of the powers of the generalised golden ratio, modulo 1. The error that
    they measure chooses the cell, so another sequence, such as one of SciPy's, would change fields.
    """
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    strides = ratio ** -np.arange(1.0, dimensions + 1)
    points: Any = (0.5 + strides[:, None] * np.arange(1, count + 1)) % 1
    points.flags.writeable = False
    return points


def gauss_nodes(count: int) -> tuple[Floats, Floats]:
    """Gauss–Legendre nodes on [−1, 1], and weights in proportion to theirs.

    Increments depend on the last bit of these, so the short rules are not left to an eigensolver.
    """
    if count == 2:
        return np.array([-1.0, 1.0]) * math.sqrt(1 / 3), np.ones(2)
    if count == 3:
        return np.array([-2.0, 0.0, 2.0]) * math.sqrt(0.15), np.array([5.0, 8.0, 5.0])
    return np.polynomial.legendre.leggauss(count)
