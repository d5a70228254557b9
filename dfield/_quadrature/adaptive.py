"""Adaptive integration: boxes are halved where two rules of equal order disagree."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._quadrature.rules import Rule, Series, gauss_nodes

#: f(owner, x) on boxes that descend from those numbered `owner`; x is (d, boxes, nodes).
Integrand = Callable[[Integers, Floats], Floats]

MAX_DEPTH = 40
# A centre and near-corners, weighted to be exact for cubics as the Gauss nodes are. They see a
# jump that clips a corner, yet stay off the edges, where poles lie.
_NEAR_CORNER = 0.499
_CORNER_SHARE = 1 / (12 * _NEAR_CORNER**2)
#: A box may hold a pole once its uncertainty is this share of its integral, and its halves stay
#: suspect down to the second share.
_SUSPECT, _STILL_SUSPECT = 1e-2, 3e-4


def paired_rules(dimensions: int) -> tuple[Floats, int]:
    """Nodes (d, n) in the unit cube, and how many of them, at the start, are Gauss nodes."""
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=dimensions))).T
    gauss, centre = gauss_nodes(2)[0][1] / 2, np.zeros((dimensions, 1))
    return 0.5 + np.hstack([signs * gauss, signs * _NEAR_CORNER, centre]), 2**dimensions


def compare_rules(values: Any, gauss: int) -> tuple[Floats, Floats]:
    """The Gauss mean and its distance from the other rule, from values at `paired_rules`."""
    mean: Any = sum(values[:gauss]) / gauss
    other = _CORNER_SHARE / gauss * sum(values[gauss:-1]) + (1 - _CORNER_SHARE) * values[-1]
    return mean, np.abs(mean - other)


class Boxes(NamedTuple):
    """Corners and sides, each (d, n), and the number of the box that each descends from."""

    owner: Integers
    low: Floats
    width: Floats

    @classmethod
    def of(cls, low: Floats, width: Floats) -> "Boxes":
        return cls(np.arange(low.shape[1]), low, width)

    @classmethod
    def between(cls, edges: Sequence[Floats]) -> "Boxes":
        """The boxes between these edges on each axis."""
        lows, widths = [line[:-1] for line in edges], [np.diff(line) for line in edges]
        low, width = (np.stack(np.meshgrid(*lines, indexing="ij")) for lines in (lows, widths))
        return cls.of(low.reshape(len(edges), -1), width.reshape(len(edges), -1))

    @property
    def volume(self) -> Floats:
        return self.width.prod(axis=0)

    def halves(self, which: Any = slice(None)) -> "Boxes":
        """Each chosen box as 2^d boxes, which follow each other."""
        low, width = self.low[:, which], self.width[:, which] / 2
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(low)))).T
        low = (low[..., None] + width[..., None] * corners[:, None]).reshape(len(low), -1)
        count = corners.shape[1]
        return Boxes(np.repeat(self.owner[which], count), low, np.repeat(width, count, axis=1))

    def examine(self, function: Integrand) -> tuple[Floats, Floats, Floats, Floats]:
        """Each box's Gauss nodes, its largest value, its mean and the uncertainty of that."""
        nodes, gauss = paired_rules(len(self.low))
        points = self.low[..., None] + self.width[..., None] * nodes[:, None]
        values = function(self.owner, points).T
        return points[..., :gauss], values.max(axis=0), *compare_rules(values, gauss)


def integrals(
    function: Integrand, boxes: Boxes, tolerance: Floats, crowd: int
) -> Iterator[tuple[int, Integers, Floats, Floats]]:
    """Many integrals at once, each to its owner's tolerance and regardless of the others.

    Yields the depth, owners, integrals and uncertainties of the boxes that are done. An owner never
    has more than `crowd` boxes halved at once; only its worst go on.
    """
    for depth in range(MAX_DEPTH + 1):
        *_, mean, uncertainty = boxes.examine(function)
        owner, integral, uncertainty = boxes.owner, mean * boxes.volume, uncertainty * boxes.volume
        split, bar = (uncertainty > tolerance[owner]) & (depth < MAX_DEPTH), tolerance
        while (crowded := np.bincount(owner[split], minlength=len(bar)) > crowd).any():
            bar = np.where(crowded, 4 * bar + 1e-300, bar)
            split &= uncertainty > bar[owner]
        yield depth, owner[~split], integral[~split], uncertainty[~split]
        if not split.any():
            return
        boxes = boxes.halves(split)


def adapted_rule(
    function: Callable[[Floats], Floats], boxes: Boxes, tolerance: float, crowd: int
) -> Rule:
    """One rule that follows a function into its poles, be they points, lines or surfaces.

    About `crowd` boxes at most are halved at once. Of ordinary ones the worst go on. Boxes along a
    line of poles double with each halving and must all be followed, so a sample stands for them.
    """
    # Halving stops while the nodes are still distinct numbers.
    digits = np.log2(boxes.width / np.maximum(np.abs(boxes.low), boxes.width)).min() + 39
    depth, gauss = int(np.clip(digits, 16, MAX_DEPTH)), 2 ** len(boxes.low)
    copies, suspect, high = np.ones(len(boxes.owner)), np.zeros(len(boxes.owner), bool), None
    x, weights, levels = [], [], []
    for level in range(depth):  # the series stands in for the boxes that are left at the end
        points, largest, mean, uncertainty = boxes.examine(lambda _, x: function(x))
        if high is None:
            high = 2 * np.median(mean[mean > 0]) if mean.any() else 0.0
        volume = copies * boxes.volume
        rough = uncertainty > np.where(suspect, _STILL_SUSPECT, _SUSPECT) * mean
        split = uncertainty * volume > tolerance
        suspect = split & rough & (largest > high)
        plain = np.flatnonzero(split & ~suspect)
        split[plain[np.argsort(-(uncertainty * volume)[plain], kind="stable")[crowd:]]] = False
        x.append(points[:, ~split].reshape(len(points), -1))
        weights.append(np.repeat(volume[~split] / gauss, gauss))
        levels.append(np.full(len(weights[-1]), level))
        if not split.any():
            return Rule(np.concatenate(x, axis=1), np.concatenate(weights))
        chosen, chance = _thinned(np.flatnonzero(suspect), (mean * volume)[suspect], crowd)
        copies[chosen] /= chance
        going = np.union1d(chosen, np.flatnonzero(split & ~suspect))
        boxes = boxes.halves(going)
        copies, suspect = np.repeat(copies[going], gauss), np.repeat(suspect[going], gauss)
    stage = (depth - 1 - np.concatenate(levels)) // (depth // 4)
    series = Series(np.flatnonzero(stage == 1), np.flatnonzero(stage == 0), 0.98 ** (depth // 4))
    return Rule(np.concatenate(x, axis=1), np.concatenate(weights), (series,))


def _thinned(boxes: Integers, mass: Floats, count: int) -> tuple[Integers, Floats]:
    """About `count` of the boxes, at even steps through their mass, and each one's chance."""
    if len(boxes) <= count:
        return boxes, np.ones(len(boxes))
    chance = np.clip(count * mass / (mass.sum() or 1.0), 0.01, 1.0)
    # In a scrambled order, since even steps would fall in with the pattern of a box's halves.
    order = np.argsort(np.arange(len(boxes)) * 0.6180339887498949 % 1)
    taken = order[np.diff(np.floor(np.cumsum(chance[order]) + 0.5), prepend=0) > 0]
    return boxes[taken], chance[taken]
