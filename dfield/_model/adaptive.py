"""A rule that follows an integrand into its poles, be they points, lines or surfaces."""

from collections.abc import Callable

import numpy as np

from dfield._model.arrays import Floats, Integers
from dfield._model.quadrature import MAX_DEPTH, Rule, Series, compare_rules, halves, paired_rules

#: A box may hold a pole once its doubt is this share of its integral, and its halves stay suspect
#: down to the second share.
_SUSPECT, _STILL_SUSPECT = 1e-2, 3e-4


def adapted_rule(
    function: Callable[[Floats], Floats], low: Floats, width: Floats, tolerance: float, crowd: int
) -> Rule:
    """A rule on the boxes (low, width), each (d, n), halved while their doubt is over `tolerance`.

    About `crowd` boxes at most are halved at once. Of ordinary ones the worst go on. Boxes along a
    line of poles double with each halving and must all be followed, so a sample stands for them.
    """
    # Halving stops while the nodes are still distinct numbers.
    digits = np.log2(width / np.maximum(np.abs(low), width)).min() + 39
    depth = int(np.clip(digits, 16, MAX_DEPTH))
    nodes, gauss = paired_rules(len(low))
    copies, suspect, high = np.ones(low.shape[1]), np.zeros(low.shape[1], bool), None
    x, weights, levels = [], [], []
    for level in range(depth):  # the series stands in for the boxes that are left at the end
        points = low[..., None] + width[..., None] * nodes[:, None]
        values = function(points)
        mean, doubt = compare_rules(values.T, gauss)
        if high is None:
            high = 2 * np.median(mean[mean > 0]) if mean.any() else 0.0
        volume = copies * width.prod(axis=0)
        rough = doubt > np.where(suspect, _STILL_SUSPECT, _SUSPECT) * mean
        split = doubt * volume > tolerance
        suspect = split & rough & (values.max(axis=1) > high)
        plain = np.flatnonzero(split & ~suspect)
        split[plain[np.argsort(-(doubt * volume)[plain], kind="stable")[crowd:]]] = False
        x.append(points[:, ~split, :gauss].reshape(len(low), -1))
        weights.append(np.repeat(volume[~split] / gauss, gauss))
        levels.append(np.full(len(weights[-1]), level))
        if not split.any():
            return Rule(np.concatenate(x, axis=1), np.concatenate(weights))
        chosen, chance = _thinned(np.flatnonzero(suspect), (mean * volume)[suspect], crowd)
        copies[chosen] /= chance
        going = np.union1d(chosen, np.flatnonzero(split & ~suspect))
        low, width = halves(low[:, going], width[:, going])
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
