"""The one job of this layer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

from numpy.typing import NDArray

from dfield._model.boxes import Box
from dfield._numerics.noise import Noise

#: The increments that an operator holds at once, unless a single footprint needs more.
NOISE_AT_ONCE = 2**22


class Operator(ABC):
    """The linear map from increments to the field."""

    #: How the sum is done, as the plan says it.
    technique: ClassVar[str]

    @property
    def weighs_each_point(self) -> bool:
        """Whether a chunk's work is per point, which favours few points and many realisations."""
        return False

    @abstractmethod
    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        """Fill `out`, of shape (realizations, *window), with the field at these output indices."""

    def explain(self, shape: tuple[int, ...]) -> str:
        """How a window of this shape is summed."""
        return self.technique

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        """The bytes needed, beside the result, for a window of this shape."""
        return 8 * (6 * NOISE_AT_ONCE + (realizations + 16) * math.prod(shape))


def batches(count: int, size: float) -> Iterator[slice]:
    """Slices of `count` items, each of at most `size` but at least one."""
    step = max(int(size), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
