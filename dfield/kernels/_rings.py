"""The spectrum of a covariance of any range, from smooth rings at doubling radii.

Away from lag 0 a covariance is smooth at the scale of its distance from there. So each ring is
sampled on a lattice that is twice as coarse as the last, and has no spectrum beyond that lattice's.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dfield._arrays import Floats
from dfield.kernels._bands import (
    OVERLAP,
    Bands,
    Lines,
    below_nyquist,
    combined,
    fourier_sum,
    outer,
    taper,
)
from dfield.kernels._basis import Function, crossing
from dfield.kernels._root import Target

#: A ring's least radius in points. One that is large beside a band has ripples too fine for it.
_RADIUS = 28
#: The sharpness of a ring's edges per point of its radius, and the most that float64 can use.
_SHARPNESS, _SHARPEST = 0.55, 32.0
#: Where the covariance is below this share of rtol, it is let fall to 0.
_FADED = 0.2
#: A ring with less than this share of a coarser one's mass is lost in its rounding.
_NEGLIGIBLE = 1e-14
#: The distances, in steps, at which a covariance is scanned.
DISTANCES = np.exp2(np.arange(-40, 201) / 4)


class Rings(Target):
    """`function` takes lags in steps, along the grid's axes."""

    def __init__(self, function: Function, rtol: float, bands: Bands) -> None:
        self._function, self.bands = function, bands
        self._radius = int(np.clip(_RADIUS, bands.sizes[0] // 4, bands.sizes[0] * 2 // 3))
        self._index = np.arange(1.0 - self._radius, self._radius)
        self._variance = self.covariance([np.zeros(1)] * len(bands.sizes)).item()
        faded = _FADED * rtol * self._variance
        reach = [crossing(function, column, faded, DISTANCES) for column in bands.basis.T]
        least = max(self._first_level(np.array(reach), rtol), bands.top)
        self._rings: list[Floats] = []
        last = False
        while not last:
            level = len(self._rings)
            values = self._sampled(level, rtol)
            whole, inner = self._window(level, level), self._window(level - 1, level)
            last = level > least and np.abs(values * (whole - inner)).max() < faded
            ring = whole * (values if last else values - self._plateau(values, level + 1))
            self._rings.append(ring - inner * (values - self._plateau(values, level)))
        self._masses = [
            np.abs(ring).sum() * bands.strides(level).prod()
            for level, ring in enumerate(self._rings)
        ]
        self.bands = replace(bands, top=len(self._rings) - 2)

    def _first_level(self, reach: Floats, rtol: float) -> int:
        for level in range(self.bands.last_level + 1):
            if (reach <= self._radius * self.bands.strides(level)).all():
                return level
        raise _too_slow(rtol)

    def _sampled(self, level: int, rtol: float) -> Floats:
        if level > self.bands.last_level + 1:
            raise _too_slow(rtol)
        values = self.covariance([self._index * stride for stride in self.bands.strides(level)])
        require_even(values, np.flip(values), self._variance)
        return values

    def _window(self, level: int, lattice: int) -> Any:
        """That of all the rings up to `level`, on the points of the level `lattice`."""
        if level < 0:
            return 0.0
        ratios = self.bands.strides(lattice) / self.bands.strides(level)
        sharpness = min(_SHARPNESS * self._radius, _SHARPEST)
        return outer([taper(np.abs(self._index) * r / self._radius, sharpness) for r in ratios])

    def _plateau(self, values: Floats, level: int) -> Floats:
        """The values at lag 0 of the axes that this level thins out.

        They have no spectrum in finer bands. Without them the rings are as small as the variogram,
        and so are their errors.
        """
        middle = slice(self._radius - 1, self._radius)
        return values[tuple(middle if s > 1 else slice(None) for s in self.bands.strides(level))]

    def spectrum(self, level: int) -> Floats:
        frequencies = self.bands.frequencies(level)
        total = np.zeros([len(line) for line in frequencies])
        for index, ring in enumerate(self._rings[: level + OVERLAP + 2]):
            if self._masses[index] > _NEGLIGIBLE * self._masses[level]:
                strides = self.bands.strides(index)
                held = below_nyquist(frequencies, strides)
                lines = [line[part] for line, part in zip(frequencies, held, strict=True)]
                total[held] += fourier_sum(ring, strides, lines, lambda _, stride: stride)
        return total

    def covariance(self, lags: Lines) -> Floats:
        return self._function(combined(self.bands.basis, lags))


def require_even(values: Floats, mirrored: Floats, variance: float) -> None:
    if np.abs(values - mirrored).max() > 1e-9 * variance:
        raise ValueError("this is no covariance: it differs between a lag and its negative")


def _too_slow(rtol: float) -> ValueError:
    return ValueError(
        f"the covariance fades too slowly to be matched within rtol={rtol:g}: that takes over "
        "1e14 steps of this grid; raise rtol, or subtract the part that does not fade"
    )
