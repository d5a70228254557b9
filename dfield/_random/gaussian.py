"""Normal variates, by Box and Muller's method."""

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
from dfield._random.elementary import fma, log, sinpi_central
from dfield._random.philox import uniform
from dfield._random.stream import Stream


def gaussian(stream: Stream, index: tuple[range, ...], mean: Any, variance: Any) -> Any:
    """N(mean, variance) on each cell."""
    return sample(_fill, stream, index, per_cell(mean), per_cell(variance))


@compiled
def _fill(cells: Counters, means: Any, variances: Any, out: Any) -> None:
    low, high = bit_buffers()
    mean, variance = np.empty(BLOCK), np.empty(BLOCK)
    for first in range(0, out.size, BLOCK):
        part = out[first : first + BLOCK]
        fill_bits(cells, first, part.size, np.int64(0), low, high)
        fill_values(means, first, part.size, mean)
        fill_values(variances, first, part.size, variance)
        for i in range(part.size):
            part[i] = log(uniform(low[i]))
        for i in range(part.size):
            radius = math.sqrt(-2.0 * variance[i] * part[i])
            part[i] = fma(radius, sinpi_central(uniform(high[i]) - 0.5), mean[i])
