"""Rules for integrals over boxes: evenly spread points, and adaptive bisection."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dfield._model.arrays import Floats, Integers

#: f(owner, x) for boxes that descend from the boxes numbered `owner`; x is (d, boxes, nodes).
Integrand = Callable[[Integers, Floats], Floats]

MAX_DEPTH = 40
# A centre and near-corners, weighted to be exact for cubics as the Gauss nodes are. They see a
# jump that clips a corner, yet stay off the edges, where poles lie.
_NEAR_CORNER = 0.499
_CORNER_SHARE = 1 / (12 * _NEAR_CORNER**2)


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
def spread(count: int, dimensions: int) -> Floats:
    """Points (d, count) in the unit cube, of which every run is evenly spread.

    They are multiples of the powers of the generalised golden ratio, modulo 1.
    """
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    strides = ratio ** -np.arange(1.0, dimensions + 1)
    points: Any = (0.5 + strides[:, None] * np.arange(1, count + 1)) % 1
    points.flags.writeable = False
    return points


def paired_rules(dimensions: int) -> tuple[Floats, int]:
    """Nodes (d, n) in the unit cube, and how many of them, at the start, are Gauss nodes."""
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=dimensions))).T
    centre = np.zeros((dimensions, 1))
    return 0.5 + np.hstack([signs / math.sqrt(12), signs * _NEAR_CORNER, centre]), 2**dimensions


class Leaves(NamedTuple):
    """Boxes that need no further halving."""

    depth: int
    owner: Integers
    low: Floats
    width: Floats
    integral: Floats
    doubt: Floats


def bisect(
    function: Integrand,
    boxes: tuple[Integers, Floats, Floats],
    tolerance: Floats,
    crowd: int,
) -> Iterator[Leaves]:
    """Halve boxes (owner, low, width) until two rules agree within their owner's tolerance.

    An owner never has more than `crowd` boxes halved at once; only its worst go on. What happens
    to one owner does not depend on the others.
    """
    owner, low, width = boxes
    nodes, gauss = paired_rules(len(low))
    for level in range(MAX_DEPTH + 1):
        values = function(owner, low[..., None] + width[..., None] * nodes[:, None])
        mean, doubt = compare_rules(np.moveaxis(values, -1, 0), gauss)
        volume = width.prod(axis=0)
        integral, doubt = mean * volume, doubt * volume
        split = (doubt > tolerance[owner]) & (level < MAX_DEPTH)
        bar = tolerance
        while (crowded := np.bincount(owner[split], minlength=len(bar)) > crowd).any():
            bar = np.where(crowded, 4 * bar + 1e-300, bar)
            split &= doubt > bar[owner]
        done = ~split
        yield Leaves(level, owner[done], low[:, done], width[:, done], integral[done], doubt[done])
        if not split.any():
            return
        low, width = halves(low[:, split], width[:, split])
        owner = np.repeat(owner[split], gauss)


def compare_rules(values: Any, gauss: int) -> tuple[Floats, Floats]:
    """The Gauss mean and its distance from the other rule, from values at `paired_rules`."""
    mean: Any = sum(values[:gauss]) / gauss
    other = _CORNER_SHARE / gauss * sum(values[gauss:-1]) + (1 - _CORNER_SHARE) * values[-1]
    return mean, np.abs(mean - other)


def halves(low: Floats, width: Floats) -> tuple[Floats, Floats]:
    """Each of the boxes (d, n) as 2^d boxes, which follow each other."""
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(low)))).T
    low = (low[..., None] + width[..., None] / 2 * corners[:, None]).reshape(len(low), -1)
    return low, np.repeat(width / 2, corners.shape[1], axis=1)


def mesh(edges: Sequence[Floats]) -> tuple[Floats, Floats]:
    """The boxes (low, width), each (d, n), between these edges on each axis."""
    lows, widths = [line[:-1] for line in edges], [np.diff(line) for line in edges]
    low, width = (np.stack(np.meshgrid(*lines, indexing="ij")) for lines in (lows, widths))
    return low.reshape(len(edges), -1), width.reshape(len(edges), -1)
