"""The points of a Poisson or compound Poisson measure, within a box of space."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dfield._model.arrays import Floats, Integers
from dfield._model.boxes import box_between, size_of, slabs
from dfield._model.cells import Cells
from dfield._numerics.noise import DrawnNoise
from dfield._numerics.operator import batches

_CELLS_AT_ONCE = 2**14


class Shots(NamedTuple):
    """Each point's place among the realisations, its position (n, d) and its mark."""

    realization: Integers
    position: Floats
    mark: Floats


@dataclass(frozen=True)
class ShotSource:
    """On a periodic axis, `periods` holds the stretch (low, high) whose points repeat."""

    periods: tuple[tuple[float, float] | None, ...]

    def within(self, noise: DrawnNoise, low: Floats, high: Floats) -> Iterator[Shots]:
        """The points in [low, high], in batches; any two come in the same order in every box."""
        images = (_images(*ends) for ends in zip(low, high, self.periods, strict=True))
        for image in itertools.product(*images):
            first, last, shift = np.array(image).T
            box = box_between(np.floor(first / noise.cell), np.ceil(last / noise.cell))
            for some in batches(len(noise), _CELLS_AT_ONCE / max(size_of(box), 1)):
                for slab in slabs(box, _CELLS_AT_ONCE):
                    cells = Cells(noise.names, noise.cell, slab)
                    number, position, mark = noise.measure.points(noise.part(some).stream, cells)
                    inside = ((position >= first) & (position < last)).all(axis=1)
                    if inside.any():
                        yield Shots(
                            number[inside] + some.start, position[inside] + shift, mark[inside]
                        )


def _images(low: float, high: float, period: tuple[float, float] | None) -> list[tuple[float, ...]]:
    """Stretches (first, last, shift) which, once shifted, make up [low, high]."""
    if period is None:
        return [(low, high, 0.0)]
    start, stop = period
    turns = range(
        math.floor((low - start) / (stop - start)), math.ceil((high - start) / (stop - start))
    )
    shifts = (turn * (stop - start) for turn in turns)
    return [(max(low - shift, start), min(high - shift, stop), shift) for shift in shifts]
