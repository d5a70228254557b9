"""Correlation of blocks of noise with a stencil, accurate at every point."""

from dfield._numerics.convolution.convolver import Convolver, cost

__all__ = ["Convolver", "cost"]
