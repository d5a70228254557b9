"""Steps of a chain for the variances V of the leaves, with Λ integrated out.

Each V is a function of a standard normal score. A round offers every leaf a new score, by a rule
under which old and new are exchangeable, so that only the likelihood of the sums decides. Offers
that matter most are judged one by one, and those that hardly matter all at once. Which is which
depends on the old and the new score alike, so the choice keeps the chain's law.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from dfield._arrays import Floats, Integers
from dfield._compile import compiled
from dfield._conditioning.draws import Dice
from dfield._conditioning.skyline import Skyline, backward, forward
from dfield._conditioning.system import System
from dfield._operators.base import batches
from dfield.measures._clocks import SCORES

Mask = NDArray[np.bool_]
#: How much of a score's variance a small step renews.
_STEPS = (0.01, 0.06, 0.3)
#: Two leaves that trade their scores are up to 2 to this power apart, less one.
_DISTANCES = 4
#: The matrix is summed anew once an entry has shrunk by this factor, which costs it digits.
_SHRUNK = 1e3
#: An offer that matters more than this is never one of many.
_SMALL = 0.3


class Clocks:
    """The scores of the leaves of all sources that have a clock, one source after another."""

    def __init__(self, system: System, dice: Dice) -> None:
        self._sources, self._dice = system.clocked, dice
        self._tiled = [source.sight.tiled(0) for source in self._sources]
        self._scratch = [np.empty_like(tiled.values) for tiled in self._tiled]
        self._fixed_mean, fixed = system.moments()
        self._fixed = fixed.blocks[0, 0]
        counts = [len(tiled.forest.leaves) for tiled in self._tiled]
        self._ends = np.cumsum([0, *counts])
        self._skews = np.repeat([source.law.skew for source in self._sources], counts)
        self._tabulate()
        self._following: dict[tuple[int, int], tuple[Integers, Integers]] = {}
        self._scores = dice.normal(self._ends[-1])
        self._variances = self._at(self._scores)
        self._sum_anew()
        #: For a sweep, the exponential numbers that decide which offers are judged.
        self._luck = np.zeros(0)
        #: How much the likelihood feels a unit of each V, and the limit for offers judged at once.
        self._pull, self._probes, self._limit = np.zeros(self._ends[-1]), 0, 1e-3

    def _tabulate(self) -> None:
        tables: list[Floats] = []
        numbers = []
        for sight, law, *_ in self._sources:
            assert law.clock is not None
            forest = sight.forest
            volumes, which = np.unique(forest.volumes[:, 0], return_inverse=True)
            numbers.append(len(tables) + which[forest.leaves // forest.shape[1]])
            tables += [law.clock.logarithms(v) + math.log(law.variance) for v in volumes.tolist()]
        self._tables, self._table_of = np.array(tables), np.concatenate(numbers)

    def _at(self, scores: Floats) -> Floats:
        logarithms = _looked_up(self._tables, self._table_of, scores, SCORES[0], SCORES[-1])
        return np.exp(logarithms, out=logarithms)

    @property
    def variances(self) -> list[Floats]:
        """By source."""
        return np.split(self._variances.copy(), self._ends[1:-1])

    def _moments(self, variances: Floats) -> tuple[Floats, Floats]:
        mean, matrix = self._fixed_mean.copy(), self._fixed.copy()
        parts = self._sources, self._tiled, self._scratch, np.split(variances, self._ends[1:-1])
        for source, tiled, scratch, own in zip(*parts, strict=True):
            everywhere = tiled.forest.summed(own)
            centred = tiled.centred(everywhere, scratch)
            centred.add_products(centred, everywhere, matrix)
            if source.law.skew:
                mean += source.law.skew * tiled.applied(everywhere)
        return mean, matrix

    def _sum_anew(self) -> None:
        self.mean, self._matrix = self._moments(self._variances)
        self.factor, self._peak = Skyline.factor_of(self._matrix), self._matrix.diagonal().copy()

    def exact_factor(self) -> Skyline:
        """Free of the rounding that updates leave. The chain is not disturbed."""
        return Skyline.factor_of(self._moments(self._variances)[1])

    def log_likelihood(self, sums: Floats) -> float:
        return _log_likelihood(self.factor, sums - self.mean)

    def sweep(self, sums: Floats, *, tuning: bool) -> None:
        if tuning:
            self._probe(sums)
        dice, count = self._dice, len(self._scores)
        self._luck = dice.exponential(count)
        size, axis, distance, phase = dice.below(len(_STEPS), 12, _DISTANCES, 2)
        self._offer(sums, dice.normal(count), together=True, tuning=tuning)
        step = _STEPS[size]
        self._offer(sums, math.sqrt(1 - step) * self._scores + math.sqrt(step) * dice.normal(count))
        self._trade(sums, self._pairs(axis, distance, phase))

    def _probe(self, sums: Floats) -> None:
        """A random estimate of wᵀ·K⁻¹·w for every leaf, and the data's own pull, averaged."""
        noise = backward(self.factor.blocks[0, 0], self._dice.normal(len(sums)))
        probes = noise, self.factor.solve(sums - self.mean)
        squares = sum(np.concatenate([t.on_leaves(a) for t in self._tiled]) ** 2 for a in probes)
        self._probes += 1
        self._pull += (squares / 2 - self._pull) * max(1 / self._probes, 0.1)

    def _influence(self, change: Floats, pull: Floats, skews: Floats) -> Floats:
        change = np.abs(change)
        return change * (pull + np.abs(skews) * np.sqrt(pull)) if skews.any() else change * pull

    def _offer(
        self, sums: Floats, scores: Floats, *, together: bool = False, tuning: bool = False
    ) -> None:
        variances, luck = self._at(scores), self._luck
        influence = self._influence(variances - self._variances, self._pull, self._skews)
        if together:
            small = (influence < _SMALL) & (luck * influence**2 < self._limit)
            taken = self._judge_together(sums, small, scores, variances)
            self._limit = min(self._limit * ((1.25 if taken else 0.7) if tuning else 1), 1.0)
            influence[small] = 0.0
        chosen = _foremost(influence, luck, len(sums))
        self._judge(sums, chosen[:, None], scores[chosen, None], variances[chosen, None])

    def _trade(self, sums: Floats, pairs: Integers) -> None:
        first, second = pairs.T
        change, pull = self._variances[first] - self._variances[second], self._pull[pairs].sum(1)
        influence = self._influence(change, pull, self._skews[first])
        pairs = pairs[_foremost(influence, self._luck, len(sums) // 2)]
        self._judge(sums, pairs, self._scores[pairs[:, ::-1]], self._variances[pairs[:, ::-1]])

    def _pairs(self, axis: int, distance: int, phase: int) -> Integers:
        """Leaves of one size, 2^distance apart along an axis, each in at most one pair."""
        found = []
        for number, tiled in enumerate(self._tiled):
            key = number, axis % tiled.forest.dimensions
            if key not in self._following:
                self._following[key] = tiled.forest.following(key[1])
            found.append(self._ends[number] + _paired(*self._following[key], distance, phase))
        return np.concatenate(found)

    def _judge_together(self, sums: Floats, some: Mask, scores: Floats, variances: Floats) -> bool:
        variances = np.where(some, variances, self._variances)
        mean, matrix = self._moments(variances)
        try:
            factor = Skyline.factor_of(matrix)
        except linalg.LinAlgError:  # these variances leave the sums no room at all
            return False
        gain = _log_likelihood(factor, sums - mean) - self.log_likelihood(sums)
        if taken := bool(gain > -self._dice.exponential(1)[0]):
            self._scores, self._variances = np.where(some, scores, self._scores), variances
            self.mean, self._matrix, self.factor = mean, matrix, factor
            self._peak = matrix.diagonal().copy()
        return taken

    def _judge(self, sums: Floats, leaves: Integers, scores: Floats, variances: Floats) -> None:
        """Each row is one offer. A batch is judged in the small space that its weights span."""
        luck, width = self._dice.exponential(len(leaves)), leaves.shape[1]
        for some in batches(len(leaves), max(128, len(sums) // 3) // width):
            own, lower = leaves[some].ravel(), self.factor.blocks[0, 0]
            columns, skews = self._columns(own), self._skews[own]
            white = forward(lower, np.column_stack([columns.T, sums - self.mean]))
            products = white.T @ white
            changes = variances[some].ravel() - self._variances[own]
            taken = np.repeat(_judged(products, changes, skews, luck[some]), width)
            if taken.any():
                self._scores[own[taken]] = scores[some].ravel()[taken]
                self._variances[own[taken]] = variances[some].ravel()[taken]
                self._update(columns[taken], changes[taken], skews[taken])

    def _columns(self, leaves: Integers) -> Floats:
        out = np.empty((len(leaves), len(self.mean)))
        for tiled, start, stop in zip(self._tiled, self._ends, self._ends[1:], strict=False):
            own = (leaves >= start) & (leaves < stop)
            out[own] = tiled.columns(leaves[own] - start)
        return out

    def _update(self, columns: Floats, changes: Floats, skews: Floats) -> None:
        self.mean = self.mean + (skews * changes) @ columns
        self._peak += np.maximum(changes, 0) @ columns**2
        self._matrix += (columns.T * changes) @ columns
        if (self._peak > _SHRUNK * self._matrix.diagonal()).any():
            return self._sum_anew()
        try:
            self.factor = Skyline.factor_of(self._matrix)
        except linalg.LinAlgError:
            self._sum_anew()


def _log_likelihood(factor: Skyline, gaps: Floats) -> float:
    return -0.5 * (factor.log_determinant + float(np.square(factor.whitened(gaps)).sum()))


def _foremost(influence: Floats, luck: Floats, count: int) -> Integers:
    """A sample in proportion to influence, in rising order. Few observations get some more."""
    keys, count = np.minimum(influence, 3.0), max(count, 24)
    least = keys.sum() / (2 * count)  # about twice as many pass this, unless a few hold the sum
    keys /= luck[: len(keys)]
    for _ in range(8):
        if len(chosen := np.flatnonzero(keys > least)) >= count:
            break
        least /= 8
    return np.sort(chosen[np.argsort(-keys[chosen], kind="stable")[:count]])


@compiled
def _looked_up(tables: Floats, which: Integers, scores: Floats, low: float, high: float) -> Floats:
    """Linear between the entries, and on past the ends."""
    out, last = np.empty(len(scores)), tables.shape[1] - 1
    for i in range(len(scores)):
        place = (scores[i] - low) * (last / (high - low))
        table, k = np.uint64(which[i]), np.uint64(min(max(place, 0.0), last - 1.0))
        below = tables[table, k]
        out[i] = below + (place - k) * (tables[table, k + np.uint64(1)] - below)
    return out


@compiled
def _paired(following: Integers, index: Integers, distance: int, phase: int) -> Integers:
    pairs, count = np.empty((len(index), 2), np.int64), 0
    for leaf in range(len(index)):
        if (index[leaf] >> distance) & 1 == phase:
            other = leaf
            for _ in range(1 << distance):
                other = following[other]
                if other < 0:
                    break
            if other >= 0:
                pairs[count, 0], pairs[count, 1], count = leaf, other, count + 1
    return pairs[:count]


@compiled
def _judged(products: Floats, changes: Floats, skews: Floats, luck: Floats) -> Mask:
    """Which offers are taken. `products` is that of the weights, and last the gaps, under K⁻¹.

    Of two changes the rise is made first, so that the fall does not empty a direction.
    """
    width, last, taken = len(changes) // len(luck), len(changes), np.zeros(len(luck), np.bool_)
    own, line = np.empty((width + 1, width + 1)), np.empty(last + 1)
    places = np.full(width + 1, last)
    for offer in range(len(luck)):
        first = offer * width
        for k in range(width):
            places[k] = first + (k if changes[first] > 0 else width - 1 - k)
        for i in range(width + 1):
            for j in range(width + 1):
                own[i, j] = products[places[i], places[j]]
        gain = 0.0
        for k in range(width):
            gain += _changed(own, k, 0, changes[places[k]], skews[places[k]], line)
        if gain > -luck[offer]:
            taken[offer] = True
            for place in places[:width]:
                _changed(products, place, first, changes[place], skews[place], line)
    return taken


@compiled
def _changed(
    products: Floats, k: int, first: int, change: float, skew: float, line: Floats
) -> float:
    """Add to the variance of leaf k, in the rows and columns from `first` on; returns the gain."""
    last, shift = len(products) - 1, skew * change
    size, pull = products[k, k], products[k, last]
    growth = 1 + change * size
    if not growth > 1e-9:
        return -math.inf
    for i in range(first, last):
        line[i] = products[k, i]
        products[i, last] -= shift * line[i]
    line[last] = pull - shift * size
    for i in range(first, last):
        row, source, factor = products[i, first:], line[first:], change / growth * line[i]
        for j in range(len(row)):
            row[j] -= factor * source[j]
    square = shift * (shift * size - 2 * pull) - change / growth * line[last] ** 2
    return -0.5 * (math.log(growth) + square)
