"""Which cells of each noise the observations see, and with what weights."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._conditioning.between import Between
from dfield._conditioning.forest import BITS, Cover, Forest, TileSet, closed
from dfield._conditioning.memo import Memo
from dfield._conditioning.sites import Sites
from dfield._conditioning.tiled import Patches, Tiled
from dfield._geometry.cells import Box, hull_of
from dfield._methods.base import Approximation
from dfield._methods.stamps import Stamps
from dfield._operators.noise import absolute_level

#: So many shards are kept at hand while the others pass by.
HELD = 12
#: The weights of the observations in a range, on one noise.
Supply: TypeAlias = Callable[[range], Iterator[Patches]]


@dataclass(frozen=True, eq=False)
class Use:
    """A term as some observations, the rising `rows`, have it: with `factors`, at `sites`."""

    found: Approximation
    rows: Integers
    factors: Floats
    sites: Sites
    #: Each site's number in the output, or −1; and how sites follow from nodes, if any do.
    numbers: Integers
    between: Between | None

    @classmethod
    def of(cls, found: Approximation, rows: Integers, factors: Floats, sites: Sites) -> "Use":
        numbers = sites.numbers()
        return cls(found, rows, factors, sites, numbers, Between.of(found, sites, numbers >= 0))

    def patches(self, shard: range, *, remainder: bool = False) -> Iterator[Patches]:
        own = np.arange(*np.searchsorted(self.rows, (shard.start, shard.stop)))
        for some, stamps in self._stamps(own):
            if (stamps.level is None) == remainder:
                yield self._placed(some[stamps.owner], stamps)

    @property
    def size(self) -> float:
        """About how many weights all its observations have, counting whole tiles."""
        some = np.unique(np.linspace(0, len(self.rows) - 1, 8).astype(np.int64))
        side = 1 << BITS[len(self.found.lattice.space)]
        sizes = (
            len(s.owner) * np.add(s.shape, side, dtype=float).prod() for _, s in self._stamps(some)
        )
        return sum(sizes) * len(self.rows) / len(some)

    def _stamps(self, own: Integers) -> Iterator[tuple[Integers, Stamps]]:
        between, found = self.between, self.found
        off = np.isin(own, between.off) if between else np.zeros(len(own), bool)
        for some, blended in ((own[~off], not found.anywhere), (own[off], True)):
            if not len(some):
                continue
            if between and blended:
                all_stamps = found.stamps_of(between.first[some], between.shares[some])
            else:
                all_stamps = found.stamps_at(self.sites.take(some).t, self.numbers[some])
            yield from ((some, stamps) for stamps in all_stamps)

    def _placed(self, own: Integers, stamps: Stamps) -> Patches:
        level, lines = stamps.level or 0, []
        for first, size, period in zip(
            stamps.first.T, stamps.shape, self.found.periods, strict=True
        ):
            line = first[:, None] + np.arange(size)
            if period is not None:
                start = period.start << -level
                line = start + (line - start) % (len(period) << -level)
            lines.append(line)
        level += absolute_level(self.found.lattice.cell.tolist())
        return Patches(
            level, self.rows[own], self.factors[own] * stamps.factor, lines, stamps.weights
        )


def on_own_cells(groups: Sequence[tuple[Integers, Integers, Floats]]) -> Supply:
    """For cells in one long line. Each group has rising rows, their first cells and weights."""
    return partial(_on_own_cells, groups)


def _on_own_cells(
    groups: Sequence[tuple[Integers, Integers, Floats]], shard: range
) -> Iterator[Patches]:
    for rows, first, weights in groups:
        if len(own := np.flatnonzero((rows >= shard.start) & (rows < shard.stop))):
            lines = [first[own, None] + np.arange(weights.shape[1])]
            yield Patches(0, rows[own], np.ones(len(own)), lines, weights[own].copy)


def joined(uses: Sequence[Use], remainder: bool, shard: range) -> Iterator[Patches]:
    for use in uses:
        yield from use.patches(shard, remainder=remainder)


class Sight:
    """The weights on one noise. They are made a shard of observations at a time, when needed."""

    def __init__(
        self,
        supply: Supply,
        shards: Sequence[range],
        memo: Memo,
        volume: float,
        top: int = 0,
        *,
        rooted: bool = False,
    ) -> None:
        self._supply, self.shards, self._memo = supply, shards, memo
        met: dict[int, list[Integers]] = defaultdict(list)
        tops: dict[int, Integers] = {}
        boxes: list[Box] = []
        for number, shard in enumerate(shards):
            own: dict[int, list[Integers]] = defaultdict(list)
            for patches in supply(shard):
                own[patches.level].append(TileSet.of(Cover(patches.lines).tiles).indices)
                met[patches.level].append(own[patches.level][-1])
                boxes.append(tuple(range(k.min(), k.max() + 1) for k in patches.lines))
            if own:
                tops[number] = closed(own, top)[top].indices
        self.forest = forest = Forest(met, top, volume, rooted=rooted)
        #: If there is one level, a box around its cells that have weights.
        self.hull = hull_of(boxes)
        earliest = np.full(forest.shape[0], len(shards))
        #: For each shard that sees this noise, the first one that may see the same cells.
        self.reach: dict[int, int] = {}
        for number, indices in tops.items():
            tiles = forest.find(top, indices.T[:, :, None]).ravel()
            earliest[tiles] = np.minimum(earliest[tiles], number)
            self.reach[number] = int(earliest[tiles].min())

    def tiled(self, number: int) -> Tiled:
        shard = self.shards[number]
        return self._memo.get(
            (self.forest, number), lambda: Tiled.of(self.forest, shard, self._supply(shard))
        )

    def meetings(self) -> Iterator[tuple[int, int]]:
        """Pairs of shards that may see the same cells, in an order that makes few of them twice."""
        numbers = list(self.reach)
        for start in range(0, len(numbers), HELD):
            held = numbers[start : start + HELD]
            for j in reversed(numbers[: start + HELD]):
                yield from ((i, j) for i in held if self.reach[i] <= j <= i)

    def __iter__(self) -> Iterator[Tiled]:
        return map(self.tiled, self.reach)
