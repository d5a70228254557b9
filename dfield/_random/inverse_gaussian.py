"""Inverse Gaussian variates, by the method of Michael, Schucany and Haas."""

import math
from typing import Any

import numpy as np

from dfield._compile import compiled
from dfield._random.counters import (
    BLOCK,
    Counters,
    bit_buffers,
    fill_bits,
    fill_values,
    per_cell,
    sample,
)
from dfield._random.philox import fine_uniform, normal
from dfield._random.stream import Stream


def inverse_gaussian(stream: Stream, index: tuple[range, ...], mean: Any, precision: Any) -> Any:
    """The inverse Gaussian law with this mean and the variance mean²/precision, on each cell."""
    return sample(_fill, stream, index, per_cell(mean), per_cell(precision))


@compiled
def _fill(cells: Counters, means: Any, precisions: Any, out: Any) -> None:
    low, high = bit_buffers()
    mean, precision = np.empty(BLOCK), np.empty(BLOCK)
    for first in range(0, out.size, BLOCK):
        part = out[first : first + BLOCK]
        fill_values(means, first, part.size, mean)
        fill_values(precisions, first, part.size, precision)
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        for i in range(part.size):
            part[i] = normal(low[i], high[i])
        fill_bits(cells, first, part.size, np.int64(1), low, high)
        for i in range(part.size):
            # The two roots are mean/q and mean·q. The usual formula for the first cancels to 0.
            w = part[i] * part[i] / (2.0 * precision[i])
            q = 1.0 + w + math.sqrt(w) * math.sqrt(w + 2.0)
            part[i] = mean[i] * q if fine_uniform(low[i]) * (1.0 + q) < 1.0 else mean[i] / q
