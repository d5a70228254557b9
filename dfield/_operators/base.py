"""What every operator provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dfield._arrays import Floats
from dfield._geometry.cells import Box, size_of
from dfield._operators.noise import Noise

#: The increments that an operator holds at once, unless a single footprint needs more.
NOISE_AT_ONCE = 2**22
#: Values in an automatic chunk: 32 MiB of float64, and some tens of milliseconds.
CHUNK_VALUES = 2**22
#: Where each point has its own weights, the most of those in a chunk, and the most points.
_CHUNK_WEIGHTS, _CHUNK_POINTS = 2**31, 2**18


class Halo(NamedTuple):
    """Output i takes a box of cells of the given `shape`, from the cell `first + i·strides`."""

    first: tuple[int, ...]
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def cells(self, window: Box) -> Box:
        """The cells that these output indices take."""
        return tuple(
            range(k + min(r * i[0], r * i[-1]), k + max(r * i[0], r * i[-1]) + n)
            for k, n, r, i in zip(*self, window, strict=True)
        )

    @property
    def widths(self) -> Floats:
        """The box's sides in output steps, or a few steps if it is smaller."""
        return np.maximum(np.divide(self.shape, np.abs(self.strides)), 8)


class Rates(NamedTuple):
    """A fixed model of the time that noise takes, in nanoseconds."""

    #: For an increment of the finest cells that is drawn, and one that is split, if it can be.
    draw: float
    split: float | None
    #: The measure's points in a unit volume, and the time for one.
    intensity: float
    shot: float

    def on_level(self, halvings: int, dimensions: int) -> float:
        """For an increment of the tree, so many levels above the finest."""
        return math.ldexp(self.draw, halvings * dimensions) if self.split is None else self.split


class Operator(ABC):
    """The linear map from increments to the field."""

    #: How the sum is done, as the plan says it.
    technique: ClassVar[str]

    @abstractmethod
    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        """Fill `out`, of shape (realizations, *window), with the field at these output indices."""

    @property
    def halo(self) -> Halo | None:
        """The cells that a window needs, if they move with it, so that chunks can share them."""
        return None

    def chunk_points(self, realizations: int, footprint: float) -> float:
        """The points in a good chunk, given the most cells under one kernel.

        By default the work is per point, which favours few points and many realisations.
        """
        return max(min(_CHUNK_POINTS, CHUNK_VALUES / realizations, _CHUNK_WEIGHTS / footprint), 256)

    def explain(self, shape: tuple[int, ...]) -> str:
        """How a window of this shape is summed."""
        return self.technique

    def work(self, window: Box, realizations: int, rates: Rates) -> float:
        """About how many nanoseconds `apply` takes. By default, one increment for each point."""
        return realizations * size_of(window) * rates.draw

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        """The bytes needed, beside the result, for a window of this shape."""
        return 8 * (6 * NOISE_AT_ONCE + (realizations + 16) * math.prod(shape))


class WindowOperator(Operator):
    """An operator whose work is shared by the points of a window, which favours large chunks."""

    def chunk_points(self, realizations: int, footprint: float) -> float:
        return CHUNK_VALUES


def batches(count: int, size: float) -> Iterator[slice]:
    """Slices of `count` items, each of at most `size` but at least one."""
    step = max(int(size), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
