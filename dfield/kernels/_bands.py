"""Dyadic bands of a lattice's frequencies, which are counted in cycles per step.

Level ℓ has a coarser lattice with up to 2^ℓ steps between its points, and the band of frequencies
that this lattice holds well and the next does not. The bands' windows add up to 1.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dfield._arrays import Floats, Integers

#: No array reaches further than this many steps, which float64 still counts exactly.
MAX_REACH = 2.0**50
#: A level's window falls from 1 to 0 between these frequencies, in cycles per stride.
_PASS, _STOP, _SHARPNESS = 0.05, 0.35, 9.0
#: Bands that are more levels apart than this do not overlap.
OVERLAP = 3
_LARGEST_MATRIX = 2**17

Lines = Sequence[Floats]


@dataclass(frozen=True, eq=False)
class Bands:
    """The levels from 0 to `top`, on a lattice with this `basis`."""

    basis: Floats
    #: By axis, the last level with stride 1. A function's long axes are thinned out first.
    delays: Floats
    #: By axis, the number of points in one period of a level's Fourier sums.
    sizes: Integers
    periodic: Any
    top: int = 0

    def strides(self, level: int) -> Floats:
        return np.exp2(np.where(self.periodic, 0, np.maximum(level - self.delays, 0)))

    @property
    def last_level(self) -> int:
        """The highest that stays within MAX_REACH."""
        widest = (np.abs(self.basis) @ np.where(self.periodic, 0, self.sizes / 2)).max()
        return math.floor(math.log2(MAX_REACH / widest))

    def numbers(self, level: int) -> list[Integers]:
        """A level's frequencies in cycles per period. The last axis has no negative ones."""
        lines = []
        for size, stride in zip(self.sizes, self.strides(level), strict=True):
            most = size // 2 if stride == 1 else int(_STOP * size)
            lines.append(np.arange(-most, min(most + 1, size - most)))
        return [*lines[:-1], np.arange(1 - lines[-1][0])]

    def frequencies(self, level: int) -> list[Floats]:
        periods = self.sizes * self.strides(level)
        return [k / period for k, period in zip(self.numbers(level), periods, strict=True)]

    def lowpass(self, level: int, frequencies: Lines) -> Floats:
        """The sum of the windows from this level up."""
        return outer(
            [
                np.ones_like(f) if s == 1 else taper((abs(f) * s - _PASS) / (_STOP - _PASS))
                for f, s in zip(frequencies, self.strides(level), strict=True)
            ]
        )

    def window(self, level: int) -> Floats:
        frequencies = self.frequencies(level)
        low = self.lowpass(level, frequencies)
        return low if level == self.top else low - self.lowpass(level + 1, frequencies)

    def volumes(self, level: int) -> Floats:
        """What each frequency on the last axis stands for in an integral, its negative included."""
        k = self.numbers(level)[-1]
        return np.where(2 * k % self.sizes[-1], 2, 1) / (self.sizes * self.strides(level)).prod()

    def weights(self, level: int) -> Floats:
        """Those of a level's frequencies in an integral over all bands."""
        return self.window(level) * self.volumes(level)

    def covariance(self, spectrum: Callable[[int], Floats], lags: Lines) -> Floats:
        """∫ spectrum·exp(2πi f·lag) df on the product of rising lines of lags."""
        total = np.zeros([len(line) for line in lags])
        for level in range(self.top + 1):
            values = spectrum(level) * self.weights(level)
            halves = self.sizes * self.strides(level) / 2
            near = tuple(_within(*pair) for pair in zip(lags, halves, strict=True))
            for f, line, part in zip(self.frequencies(level), lags, near, strict=True):
                values = np.tensordot(values, np.exp(2j * np.pi * np.outer(f, line[part])), (0, 0))
            total[near] += values.real
        return total


def below_nyquist(frequencies: Lines, strides: Floats) -> tuple[slice, ...]:
    """Where the frequencies are such that a lattice with these strides holds them."""
    return tuple(_within(f, 0.5 / s) for f, s in zip(frequencies, strides, strict=True))


def fourier_sum(
    array: Floats, strides: Floats, frequencies: Lines, gain: Callable[[Floats, float], Any]
) -> Floats:
    """That of an even array about its middle, times `gain(frequencies, stride)` on each axis."""
    # The sums over the other axes at a negative first lag are conjugates of those at a positive.
    halved = array.ndim > 1 and len(array) % 2
    values: Any = array[len(array) // 2 :] if halved else array
    for axis in reversed(range(array.ndim)):
        if halved and not axis:
            values = np.concatenate([values[..., :0:-1].conj(), values], axis=-1)
        f, stride = frequencies[axis], strides[axis]
        values = np.moveaxis(_fourier(values, f * stride, gain(f, stride)), -1, 0)
    return values.real


def _fourier(values: Any, frequencies: Floats, gain: Any) -> Any:
    """The sums along the last axis, counted from its middle, at evenly spaced frequencies."""
    size, count = values.shape[-1], len(frequencies)
    if size * count > _LARGEST_MATRIX and count > 1:
        from scipy import signal  # slow to import

        ends = [frequencies[0], frequencies[-1]]
        sums = signal.zoom_fft(values, ends, count, fs=1, endpoint=True)
        return sums * (gain * np.exp(2j * np.pi * (size // 2) * frequencies))
    matrix = gain * _waves(size, frequencies.tobytes())
    rows = values.reshape(-1, size)
    sums = rows @ matrix if np.iscomplexobj(rows) else (rows @ matrix.view(float)).view(complex)
    return sums.reshape(*values.shape[:-1], count)


@functools.lru_cache(maxsize=32)
def _waves(size: int, frequencies: bytes) -> Any:
    return np.exp(-2j * np.pi * np.outer(np.arange(size) - size // 2, np.frombuffer(frequencies)))


def _within(line: Floats, limit: float) -> slice:
    return slice(np.searchsorted(line, -limit), np.searchsorted(line, limit, "right"))


def combined(matrix: Floats, lines: Lines) -> list[Any]:
    """The components of matrix·v for every v in the product of the lines."""
    mesh = np.ix_(*lines)
    return [sum(m * line for m, line in zip(row, mesh, strict=True) if m) for row in matrix]


def outer(lines: Lines) -> Floats:
    return functools.reduce(np.multiply.outer, lines)


def taper(x: Floats, sharpness: float = _SHARPNESS) -> Floats:
    """1 up to x = 0 and 0 from x = 1, by the integral of Kaiser's window.

    Its spectrum is about exp(−sharpness) beyond 2·sharpness radians per unit of x.
    """
    return _taper(x.tobytes(), sharpness)


@functools.lru_cache(maxsize=32)
def _taper(points: bytes, sharpness: float) -> Floats:
    x = np.frombuffer(points)
    values = (x <= 0).astype(np.float64)
    between = (x > 0) & (x < 1)
    values[between] = _kaiser_integral(sharpness)(x[between])
    return values


@functools.cache
def _kaiser_integral(sharpness: float) -> Any:
    window = np.polynomial.Chebyshev.interpolate(
        lambda x: special.i0(2 * sharpness * np.sqrt(x * (1 - x))), 20 + int(sharpness), [0, 1]
    )
    integral = window.integ(lbnd=1)
    return integral / integral(0)
