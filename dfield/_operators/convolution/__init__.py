"""Correlation of blocks of noise with a stencil, accurate at every point."""

from dfield._operators.convolution.convolver import CACHE_BYTES, Convolver, cost

__all__ = ["CACHE_BYTES", "Convolver", "cost"]
