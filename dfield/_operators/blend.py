"""A kernel that changes from point to point, as a blend of stationary ones on the same noise."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dfield._arrays import Floats
from dfield._geometry.cells import Box, shape_of, size_of, slices, tiles
from dfield._operators.base import NOISE_AT_ONCE, batches
from dfield._operators.convolution import CACHE_BYTES
from dfield._operators.level_noise import LevelNoise
from dfield._operators.level_stencils import Stencils
from dfield._operators.levels import LevelSums
from dfield._operators.noise import HeldNoise, Noise
from dfield._random.splits.index_sets import compact, select

#: Bytes for the shares of one part of a window, and for finding them.
_SHARES = 2**26
#: The points that stand for a window in estimating its work.
_SAMPLE = 2**18
#: Nanoseconds.
_PER_TERM, _PER_SHARE = 500_000.0, 6.0


class Term(NamedTuple):
    """A stationary field, and its share in a box of output points, against which it broadcasts."""

    sums: LevelSums
    box: Box
    share: Floats


class Mixture(Protocol):
    """f̃_t = Σ share_j(t) g̃_j(t − x), where each g̃_j is a stencil on every level."""

    def terms(self, window: Box) -> Iterator[Term]:
        """All that have a share in these output points."""


class Blend(LevelSums):
    """The increments are drawn once for all terms. The boxes of `stencils` hold all of theirs."""

    technique = "a blend of convolutions, on the same increments"

    def __init__(
        self,
        mixture: Mixture,
        stencils: Stencils,
        first: Sequence[int],
        strides: Sequence[int],
        nonnegative: bool,
    ) -> None:
        super().__init__(stencils, first, strides, nonnegative)
        self.mixture = mixture

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        nodes = self.nodes(tuple(map(range, self._tile(shape))))
        held = max(self._held(nodes), NOISE_AT_ONCE)
        return super().scratch(shape, realizations) + 16 * held + _SHARES + CACHE_BYTES

    def summing(self, window: Box, realizations: int) -> float:
        """From a corner of the window, since finding the terms is work itself."""
        corner = tuple(k[: round(_SAMPLE ** (1 / len(window)))] for k in window)
        times = [
            _PER_TERM + sums.summing(box, realizations) + _PER_SHARE * size_of(box)
            for sums, box, _ in self.mixture.terms(corner)
        ]
        return sum(times) * size_of(window) / size_of(corner)

    def _held(self, nodes: list[Box]) -> int:
        return sum(math.prod(map(len, lines)) for lines in self._wanted(nodes).values())

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        assert isinstance(noise, LevelNoise)
        for part in tiles(window, self._tile(shape_of(window))):
            nodes = self.nodes(part)
            for some in batches(len(noise), NOISE_AT_ONCE / self._held(nodes)):
                total = self._blended(self._drawn(noise.part(some), nodes), part)
                out[some, *slices(part, window)] = (
                    np.maximum(total, 0.0, out=total) if self.nonnegative else total
                )

    def _drawn(self, noise: LevelNoise, nodes: list[Box]) -> "_HeldLevels":
        cells, remainder = self._wanted(nodes), None
        if row := self.stencils.remainder:
            box = tuple(self.cells(nodes[0], row, 0))
            remainder = HeldNoise(noise.remainder.read(box), tuple(k.start for k in box))
        return _HeldLevels(cells, dict(noise.levels(cells)), remainder)

    def _blended(self, held: Any, window: Box) -> Floats:
        total = np.zeros((len(held), *shape_of(window)))
        rising = [slice(None, None, 1 if r > 0 else -1) for r in self.strides]
        for sums, box, share in self.mixture.terms(window):
            field = np.empty((len(held), *shape_of(box)))
            sums._sum(held, sums.nodes(box), field[:, *rising])
            field *= share
            total[:, *slices(box, window)] += field
        return total


@dataclass(frozen=True)
class _HeldLevels:
    """Stands in for a `LevelNoise`, with increments that are already drawn."""

    cells: Mapping[int, Sequence[Any]]
    values: Mapping[int, Floats]
    remainder: HeldNoise | None

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def levels(self, wanted: Mapping[int, Sequence[Any]]) -> Iterator[tuple[int, Floats]]:
        for level in sorted(wanted, reverse=True):
            held, part = (tuple(map(compact, sets[level])) for sets in (self.cells, wanted))
            yield level, select(self.values[level], held, part)
