"""The kernel whose spectrum is the root of a given one, band by band, and how well it matches."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from dfield._arrays import Floats, Integers
from dfield.kernels._bands import OVERLAP, Bands, Lines, below_nyquist, fourier_sum, outer
from dfield.kernels._splines import PADDING, refined, response

#: The most values in one array that is transformed.
MAX_LAGS = 2**25
#: By the number of axes that are not periodic, the sizes to try, and the lags checked per octave.
_SIZES = {1: (256, 2048, 16384), 2: (96, 192, 384, 768), 3: (48, 72, 96, 128), 4: (32,)}
_PER_OCTAVE = {1: 32, 2: 8, 3: 2, 4: 1}
#: The variogram may be off by 0.5 %, less a margin for the lags between those that are checked.
_VARIOGRAM_RTOL = 4e-3
#: The rounding of a covariance, as a share of the variance.
_ROUNDING = 2e-14
#: A spline's aliases matter in this many finer bands.
_ALIASED = 4
#: A root that needs a larger rtol than this is not worth improving.
_FAR_OFF = 0.1
#: Within this factor of rtol, larger arrays are tried even if the last were no better.
_NEAR = 5
#: The levels that are added to see whether a kernel reaches further than its covariance.
_FURTHER = 5


class Target(ABC):
    """What a kernel is to match, on a lattice of step 1 and in the basis of `bands`."""

    bands: Bands

    @abstractmethod
    def spectrum(self, level: int) -> Floats:
        """Σ C(n)·exp(−2πi f·n) at a level's frequencies, wherever its window is not 0."""

    @abstractmethod
    def covariance(self, lags: Lines) -> Floats:
        """C on the product of these lines of lags."""


class Root(NamedTuple):
    """A kernel as the `NestedSplines` on some bands."""

    bands: Bands
    #: Each band's own part.
    parts: list[Floats]
    #: The variance that each band should have.
    variances: Floats
    mismatch: float = 0.0
    #: The least `rtol` that both the covariance and the variogram meet.
    rtol: float = 0.0

    def arrays(self) -> Floats:
        """At each level, the sum of its own part and all coarser ones."""
        if len(self.parts) == 1:
            return self.parts[0][None]
        padding = [(0, 0) if exact else (PADDING, PADDING) for exact in self.bands.periodic]
        arrays = np.pad(self.parts, [(0, 0), *padding])
        for level in range(self.bands.top, 0, -1):
            coarse, strides = arrays[level], self.bands.strides(level)
            for axis in np.flatnonzero(strides > 1):
                coarse = refined(coarse, int(axis), strides[axis])
            arrays[level - 1] += coarse
        return arrays


def best_root(
    target_on: Callable[[Bands], Target],
    frames: Sequence[tuple[Floats, Floats]],
    periods: Integers,
    rtol: float,
) -> Root:
    """The first root that meets `rtol`, on ever larger arrays, or else the nearest.

    `target_on` may raise the top level. Each frame is a basis, with the target's length along each
    column. `periods` are in steps, and 0 on a plain axis.
    """
    periodic, (first, *larger) = periods > 0, _SIZES[int(np.sum(periods == 0))]
    found: list[Root] = []

    def met(basis: Floats, delays: Floats, size: int, top: int = 0) -> bool:
        target = target_on(Bands(basis, delays, np.where(periodic, periods, size), periodic, top))
        plain, products = _measured(root(target), target)
        found.append(plain)
        if rtol < plain.rtol < _FAR_OFF:
            found.append(_measured(_balanced(plain, products), target)[0])
        return found[-1].rtol <= rtol

    for basis, lengths in frames:
        delays = np.log2(lengths[~periodic].max() / lengths).round() * ~periodic
        tried = [(each.bands.basis.tolist(), each.bands.delays.tolist()) for each in found]
        if (basis.tolist(), delays.tolist()) not in tried and met(basis, delays, first):
            return found[-1]
    # The root of a spectrum that is 0 at frequency 0 has a crease there, and so a longer tail.
    best = min(found, key=lambda each: each.rtol)
    bands, top = best.bands, min(best.bands.top + _FURTHER, best.bands.last_level - _FURTHER)
    if met(bands.basis, bands.delays, first, top):
        return found[-1]
    top *= found[-1].rtol < best.rtol / 2
    for size in larger:
        if np.where(periodic, periods, size).prod(dtype=float) * (bands.top + 1) > MAX_LAGS:
            break
        before = min(each.rtol for each in found)
        if met(bands.basis, bands.delays, size, top):
            break
        if found[-1].rtol > max(_NEAR * rtol, 0.8 * before):
            break
    return min(found, key=lambda each: each.rtol)


def first_size(periods: Integers) -> float:
    """The number of values in the smallest array that will be tried."""
    size = _SIZES.get(int(np.sum(periods == 0)), (1,))[0]
    return float(np.where(periods > 0, periods, size).prod(dtype=float))


def root(target: Target) -> Root:
    bands = target.bands
    variances: list[float] = []
    parts: list[Floats] = []
    for level in range(bands.top, -1, -1):
        spectrum, frequencies = target.spectrum(level), bands.frequencies(level)
        power = spectrum * bands.weights(level)
        below, above = -np.minimum(power, 0).sum(), np.maximum(power, 0).sum()
        variances.insert(0, above - below)
        # Such a band holds the rounding of a smooth covariance, whose root would be rough.
        noise = below > above / 2
        amplitude = np.sqrt(np.maximum(spectrum, 0)) * (not noise)
        # The splines of the next levels have aliases in this band, which it takes back.
        for other, part in enumerate(parts[:_ALIASED], level + 1):
            aliases = fourier_sum(part, bands.strides(other), frequencies, response)
            aliases[below_nyquist(frequencies, bands.strides(other))] = 0
            amplitude -= aliases
        gains = outer(list(map(response, frequencies, bands.strides(level))))
        parts.insert(0, _synthesis(bands, level, amplitude * bands.window(level) / gains))
    return Root(bands, parts, np.array(variances))


def _synthesis(bands: Bands, level: int, amplitude: Floats) -> Floats:
    full = np.zeros([*bands.sizes[:-1], bands.sizes[-1] // 2 + 1])
    full[np.ix_(*bands.numbers(level))] = amplitude
    array = fft.fftshift(fft.irfftn(full, tuple(bands.sizes)))
    # On a plain axis the first lag has no negative.
    return array[tuple(slice(0 if exact else 1, None) for exact in bands.periodic)]


def finer(bands: Bands) -> Bands:
    """The bands on other and closer frequencies, where a root's errors show."""
    return replace(bands, sizes=np.where(bands.periodic, bands.sizes, bands.sizes * 5 // 4 | 1))


def _balanced(found: Root, products: Floats) -> Root:
    """With the parts scaled so that each band has its variance.

    Where a spectrum ripples, as the spherical model's does, neighbouring parts see different
    ripples, and their sum loses power.
    """
    gains = np.ones(len(found.parts))
    for _ in range(4):
        variances = products @ gains @ gains
        ratios = np.divide(found.variances, variances, np.ones_like(gains), where=variances > 0)
        gains *= np.sqrt(np.clip(ratios, 0.9, 1.1))
    return found._replace(parts=[g * part for g, part in zip(gains, found.parts, strict=True)])


def _measured(found: Root, target: Target) -> tuple[Root, Floats]:
    """The root with its errors, and within each band the inner product of any two parts."""
    bands, aliases = finer(found.bands), []
    products = np.zeros((bands.top + 1,) * 3)

    def spectrum(level: int) -> Floats:
        frequencies = bands.frequencies(level)
        near = slice(max(level - OVERLAP, 0), min(level + _ALIASED, bands.top) + 1)
        others = enumerate(found.parts[near], near.start)
        parts = np.array(
            [fourier_sum(p, bands.strides(i), frequencies, response) for i, p in others]
        )
        rows, own = parts.reshape(len(parts), -1), parts[level - near.start]
        products[level, near, near] = rows * bands.weights(level).ravel() @ rows.T
        axes = zip(np.ix_(*frequencies), bands.strides(level), strict=True)
        images = sum(
            (f * s / (1 - f * s)) ** 8 + (f * s / (1 + f * s)) ** 8 for f, s in axes if s > 1
        )
        aliases.append((own**2 * images * bands.volumes(level)).sum())
        return parts.sum(axis=0) ** 2

    lags = _probes(found.bands)
    ours, theirs = bands.covariance(spectrum, lags), target.covariance(lags)
    zero = tuple(int(np.searchsorted(line, 0)) for line in lags)
    variance, error = theirs[zero], ours - theirs
    mismatch = float((np.abs(error).max() + sum(aliases)) / variance)
    rounding = _ROUNDING * variance
    variogram = np.maximum(variance - theirs, rounding)
    off = float(((np.abs(error - error[zero]) - rounding) / variogram).max())
    rtol = max(mismatch, off / 4 * (off > _VARIOGRAM_RTOL))
    return found._replace(mismatch=mismatch, rtol=rtol), products


def _probes(bands: Bands) -> list[Floats]:
    """By axis, every small lag and some in each octave, out to twice the kernel's reach."""
    lines = []
    density = _PER_OCTAVE[len(bands.sizes)]
    reaches = np.where(bands.periodic, bands.sizes // 2, bands.sizes * bands.strides(bands.top))
    for reach in np.maximum(reaches, 1):
        count = min(density * math.ceil(math.log2(reach)), 2 ** (20 // len(reaches))) + 1
        line = np.unique(np.geomspace(1, reach, count).round())
        lines.append(np.r_[-line[::-1], 0, line])
    return [*lines[:-1], lines[-1][lines[-1] >= 0]]


def looser(found: Root) -> str:
    """The remedy of a larger rtol, if the root is near enough for that to be one."""
    if found.rtol >= _FAR_OFF:
        return ""
    digit = 10.0 ** math.floor(math.log10(found.rtol))
    return f"give rtol={math.ceil(1.3 * found.rtol / digit) * digit:.2g}, or "
