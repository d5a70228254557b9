"""An independent Gaussian value at each location, as a fixed function of its coordinates.

As for a cell's indices, the realisation and then the bits of each coordinate in turn are added to
a state, which Philox permutes.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfield._arrays import Floats
from dfield._compile import compiled
from dfield._geometry.axis import Axis
from dfield._geometry.cells import Box, size_of
from dfield._geometry.domains import Domain
from dfield._operators.base import Rates, WindowOperator
from dfield._random.counters import BLOCK, bit_buffers, root_state
from dfield._random.elementary import log, sinpi_central
from dfield._random.philox import LANES, philox_lanes, uniform

#: A grid's positions are rounded to so many decimal digits below the first of its step.
_DIGITS = 6
_NANOSECONDS = 8.0


@dataclass(frozen=True, eq=False)
class WhiteNoise(WindowOperator):
    """It takes only the stream of the noise that it is given."""

    technique = "an independent value at each location"

    domain: Domain
    deviation: float

    def apply(self, noise: Any, window: Box, out: NDArray[Any]) -> None:
        stream, domain = noise.stream, self.domain
        key, *root = map(np.uint64, root_state(stream.seed, len(domain.names), stream.path))
        numbers = stream.realizations
        leading = [np.arange(numbers.start, numbers.stop, numbers.step, dtype=np.uint64)]
        lines = domain.positions_in(window)
        if domain.axes:  # the points of a row share all but their last permutation
            *others, last = (_bits(canonical(domain.axes[n], x.ravel())) for n, x in lines.items())
            leading, words = leading + others, last[None]
        else:
            words = np.stack([_bits(line.ravel()) for line in lines.values()])
        low, high = (np.array([half]) for half in root)
        for line in leading:
            low, high = _extended(key, low, high, line)
        direct = out.dtype == np.float64 and out.flags.c_contiguous
        values = out if direct else np.empty(out.shape)
        _fill(key, low, high, words, self.deviation, values.reshape(-1))
        if not direct:
            out[...] = values

    def work(self, window: Box, realizations: int, rates: Rates) -> float:
        return _NANOSECONDS * realizations * size_of(window)

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        return 8 * math.prod(shape) * (5 * realizations + 4 * len(self.domain.names))


def canonical(axis: Axis, x: Floats) -> Floats:
    """One number for a point in every window, though start + i·step rounds differently in each."""
    if axis.periodic:
        period = abs(axis.step) * axis.size
        x = x - period * np.floor((x + 10.0**-_DIGITS * abs(axis.step)) / period)
    digits = _DIGITS - math.floor(math.log10(abs(axis.step)) + 1e-9)
    with np.errstate(all="ignore"):
        rounded = np.round(x, digits)
    return np.where(np.isfinite(rounded), rounded, x)


def _bits(x: Floats) -> NDArray[np.uint64]:
    """Adding 0 makes one number of −0 and 0."""
    return (np.asarray(x, np.float64) + 0.0).view(np.uint64)


@compiled
def _extended(key: Any, low: Any, high: Any, words: Any) -> tuple[Any, Any]:
    """The states that follow from each of these with each word."""
    count = low.size * words.size
    lows, highs = np.zeros(count + LANES, np.uint64), np.zeros(count + LANES, np.uint64)
    for row in range(low.size):
        for i in range(words.size):
            lows[row * words.size + i], highs[row * words.size + i] = low[row] + words[i], high[row]
    for i in range(0, count, LANES):
        philox_lanes(key, lows, highs, i)
    return lows[:count], highs[:count]


@compiled
def _fill(key: Any, lows: Any, highs: Any, words: Any, deviation: float, out: Any) -> None:
    """A value for each state with each column of `words`, in blocks that run across the states."""
    low, high = bit_buffers()
    length = words.shape[1]
    for first in range(0, out.size, BLOCK):
        part = out[first : first + BLOCK]
        for axis in range(len(words)):
            row, column, done = first // length, first % length, 0
            while done < part.size:
                taken = min(length - column, part.size - done)
                run, line = low[done : done + taken], words[axis, column : column + taken]
                if axis == 0:
                    run[:], high[done : done + taken] = lows[row], highs[row]
                for i in range(taken):
                    run[i] += line[i]
                row, column, done = row + 1, 0, done + taken
            for i in range(0, part.size, LANES):
                philox_lanes(key, low, high, i)
        for i in range(part.size):
            part[i] = log(uniform(low[i]))
        for i in range(part.size):
            radius = deviation * math.sqrt(-2.0 * part[i])
            part[i] = radius * sinpi_central(uniform(high[i]) - 0.5)
