"""The tree's increments as operators read them: on any level, and around periodic axes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dfield._arrays import Floats, Integers, Names
from dfield._geometry.cells import Box
from dfield._operators.noise import Changes, DrawnNoise
from dfield._operators.tree import Tree
from dfield._random.stream import Stream
from dfield.measures._base import Measure
from dfield.measures._gaussian import Gaussian

#: No measure uses this branch of a stream, and nor does the tree.
REMAINDER_BRANCH = -4


@dataclass(frozen=True)
class LevelNoise:
    """Λ on every level, and the remainder's noise. `read` gives the cells of one `level`."""

    measure: Measure
    names: Names
    cell: tuple[float, ...]
    #: On each periodic axis, the cells of level 0 that repeat.
    periods: tuple[range | None, ...]
    finest: int
    level: int
    stream: Stream
    changes: Changes = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.stream.realizations)

    def part(self, which: slice) -> "LevelNoise":
        stream = replace(self.stream, realizations=self.stream.realizations[which])
        return replace(self, stream=stream)

    def read(self, box: Box) -> Floats:
        return next(self.levels({self.level: box}))[1]

    def levels(self, wanted: Mapping[int, Sequence[Any]]) -> Iterator[tuple[int, Floats]]:
        """From coarse to fine, the increments at each level's rising indices on every axis."""
        folded = {
            level: [_folded(*pair, level) for pair in zip(index, self.periods, strict=True)]
            for level, index in wanted.items()
        }
        tree = Tree(self.measure, self.names, self.cell, self.finest, self.stream, self.changes)
        for level, values in tree.levels({n: [k for k, _ in axes] for n, axes in folded.items()}):
            for axis, (_, places) in enumerate(folded[level], start=1):
                values = values if places is None else values.take(places, axis)
            yield level, values

    @property
    def remainder(self) -> DrawnNoise:
        measure = Gaussian(0.0, self.measure.unit_variance())
        stream = self.stream.branch(REMAINDER_BRANCH)
        return DrawnNoise(measure, self.names, self.cell, self.periods, stream, self.changes)


def _folded(indices: Any, period: range | None, level: int) -> tuple[Any, Integers | None]:
    """The cells inside a period that stand for `indices`, and each one's place among them."""
    if period is None:
        return indices, None
    start, length = period.start << -level, len(period) << -level
    return np.unique(start + (np.asarray(indices) - start) % length, return_inverse=True)
