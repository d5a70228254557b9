"""How the increments that an operator reads are changed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfield._arrays import Floats, Integers
from dfield._conditioning.draws import Draw
from dfield._conditioning.forest import ADD_TO_BOXES, SET_IN_BOXES, Cover, sorted_once
from dfield._conditioning.memo import Memo
from dfield._conditioning.sources import Source
from dfield._geometry.cells import Box
from dfield._operators.base import NOISE_AT_ONCE, batches
from dfield._operators.noise import lines_of
from dfield._operators.tree import ROOTS
from dfield._operators.white import WhiteNoise
from dfield._random.splits.halving import State
from dfield._random.stream import Stream

#: For a seed, those of some realisations.
Draws = Callable[[int, range], Sequence[Draw]]


@dataclass(frozen=True, eq=False)
class Replacement:
    """Noise with a clock takes the chain's state. Finer cells are then split from that."""

    source: Source
    draws: Draws

    def apply(self, stream: Stream, level: int, lines: Sequence[Integers], state: State) -> None:
        forest, cover = self.source.sight.forest, Cover(lines)
        if level in forest.sets and (slots := forest.find(level, cover.tiles)).max() >= 0:
            for r, draw in enumerate(self.draws(stream.seed, stream.realizations)):
                for array, values in zip(state, draw.states[self.source.path], strict=False):
                    cover.copy(array[r : r + 1], values[None], slots, SET_IN_BOXES)

    def apply_to_roots(self, stream: Stream, level: int, box: Box, state: State) -> None:
        self.apply(stream, level, lines_of(box), state)


@dataclass(frozen=True, eq=False)
class Shift:
    """Gaussian noise gains V·Wᵀ·a. A split shares out what a parent has gained, so each level
    adds only its own part of the weights, whose mean over every parent is 0."""

    source: Source
    draws: Draws
    memo: Memo
    #: Whether the weights of all observations are at hand. If not, their sum is kept instead.
    at_hand: bool

    def apply(self, stream: Stream, level: int, lines: Sequence[Integers], state: State) -> None:
        forest, cover = self.source.sight.forest, Cover(lines)
        if level not in forest.sets or (slots := forest.find(level, cover.tiles)).max() < 0:
            return
        tiles = sorted_once(slots[slots >= 0])
        slots = np.where(slots < 0, -1, np.searchsorted(tiles, slots))
        for some in batches(len(state[0]), NOISE_AT_ONCE / len(tiles) / forest.shape[1]):
            rows = self._rows(stream.seed, stream.realizations[some], tiles)
            rows *= self.source.law.variance * self.source.volumes[tiles]
            cover.copy(state[0][some], rows, slots, ADD_TO_BOXES)

    def _rows(self, seed: int, numbers: range, tiles: Integers) -> Floats:
        if self.at_hand:
            return self._combined(seed, numbers, tiles)
        return np.stack([self._everywhere(seed, number)[tiles] for number in numbers])

    def _everywhere(self, seed: int, number: int) -> Floats:
        tiles = np.arange(self.source.sight.forest.shape[0])
        return self.memo.get(
            (self.source.path, seed, number),
            lambda: self._combined(seed, range(number, number + 1), tiles)[0],
        )

    def _combined(self, seed: int, numbers: range, tiles: Integers) -> Floats:
        factors = np.array([draw.factors for draw in self.draws(seed, numbers)])
        rows = np.zeros((len(numbers), len(tiles), self.source.sight.forest.shape[1]))
        for tiled in self.source.sight:
            tiled.add_combined(factors, tiles, rows)
        return rows

    def apply_to_roots(self, stream: Stream, level: int, box: Box, state: State) -> None:
        if level <= self.source.sight.forest.top:
            gains = self.memo.get(stream, lambda: self._at_roots(stream))[level]
            own = (slice(k.start - ROOTS.start, k.stop - ROOTS.start) for k in box)
            np.add(state[0], gains[:, *own], out=state[0])

    def _at_roots(self, stream: Stream) -> Floats:
        """The whole gain, on every level from 0 to the top."""
        forest = self.source.sight.forest
        d, parents = forest.dimensions, [(k >> 1) - ROOTS.start for k in ROOTS]
        gains = np.zeros((forest.top + 2, len(stream.realizations), *[len(ROOTS)] * d))
        for level in range(forest.top, -1, -1):
            gains[level] = gains[level + 1][:, *np.ix_(*[parents] * d)] / 2**d
            self.apply(stream, level, lines_of([ROOTS] * d), (gains[level],))
        return gains


@dataclass(frozen=True, eq=False)
class SeenWhiteNoise(WhiteNoise):
    """A nugget that has been observed at the output points `flat`, which are these `cells`."""

    flat: Integers
    cells: Integers

    def apply(self, noise: Any, window: Box, out: NDArray[Any]) -> None:
        super().apply(noise, window, out)
        index = np.array(np.unravel_index(self.flat, self.domain.shape)).T
        index -= [k.start for k in window]
        inside = ((index >= 0) & (index < out.shape[1:])).all(axis=1)
        if inside.any():
            gains = np.zeros((len(out), np.count_nonzero(inside)))
            change = noise.changes[noise.stream.path]
            change.apply(noise.stream, 0, [self.cells[None, inside]], (gains,))
            out[:, *index[inside].T] += self.deviation * gains
