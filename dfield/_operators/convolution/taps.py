"""What is worked out once about a stencil: its scale, and where its weight lies."""

import math
from typing import NamedTuple

import numpy as np

from dfield._operators.convolution.vectors import LANES
from dfield._operators.convolution.views import View

_RUN = 256  # taps
_OCTAVES = 64  # taps smaller than the largest by more than this certify nothing


class Taps(NamedTuple):
    """A C-ordered stencil with four axes, for compiled code."""

    weights: View
    values: np.ndarray  # of the view, with a vector of zeros at each end so that loads may run over
    runs: np.ndarray  # the four indices and the length of each piece of a row, heaviest first
    exponent: int  # the largest tap is in [1/2, 1) · 2^exponent
    norm: float  # Euclidean, in units of 2^exponent
    octaves: np.ndarray  # octaves[d] taps are in [1/2, 1) · 2^(exponent − d)
    size: int  # of the taps in `runs`


def describe(stencil: np.ndarray) -> Taps:
    """Describe a finite stencil."""
    memory = np.zeros(stencil.size + 2 * LANES)
    copy = memory[LANES:-LANES].reshape(stencil.shape)
    copy[...] = stencil
    sizes = np.abs(copy)
    exponent = math.frexp(sizes.max())[1]
    nonzero = sizes > 0
    depths = exponent - np.frexp(sizes[nonzero])[1]
    with np.errstate(under="ignore"):
        np.ldexp(sizes, -exponent, out=sizes)
        norm = math.sqrt(np.square(sizes).sum())
    runs = _runs(sizes, nonzero)
    view = View(copy.ctypes.data, copy.shape, copy.strides)
    octaves = np.bincount(depths[depths < _OCTAVES])
    return Taps(view, copy, runs, exponent, norm, octaves, int(runs[:, -1].sum()))


def _runs(sizes: np.ndarray, nonzero: np.ndarray) -> np.ndarray:
    """Cut the rows into pieces, and leave out those that are all zero."""
    width = sizes.shape[-1]
    starts = np.arange(0, width, _RUN)
    *row, piece = index = np.nonzero(np.logical_or.reduceat(nonzero, starts, axis=-1))
    weights = np.add.reduceat(sizes, starts, axis=-1)[index]
    runs = np.column_stack([*row, starts[piece], np.minimum(_RUN, width - starts[piece])])
    # A coarse sort leaves most runs next to their neighbours in memory.
    classes = np.frexp(np.maximum(weights / weights.max(initial=0.5), 2.0**-_OCTAVES) / 2)[1]
    return np.ascontiguousarray(runs[np.argsort(-classes // 4, kind="stable")])
