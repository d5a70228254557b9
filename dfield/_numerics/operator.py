"""The one job of this layer."""

from typing import Any, Protocol

from numpy.typing import NDArray

from dfield._numerics.noise import Box, Noise


class Operator(Protocol):
    """The linear map from increments to the field."""

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        """Fill `out`, of shape (realizations, *window), with the field at these output indices."""
