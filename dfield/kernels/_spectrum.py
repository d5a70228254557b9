"""The kernel that gives a power spectrum."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dfield._arguments import real
from dfield._arrays import Floats, Integers
from dfield._geometry.domains import Grid
from dfield.kernels._bands import Bands, Lines, combined
from dfield.kernels._basis import Function, reduced_basis, widths
from dfield.kernels._pixelation import Pixelation, of_vectors
from dfield.kernels._root import (
    MAX_LAGS,
    Root,
    Target,
    best_root,
    finer,
    first_size,
    looser,
    root,
)
from dfield.kernels._sampled import Sampled

#: The frequencies, in cycles per step, at which a spectrum is scanned.
_FREQUENCIES = np.exp2(np.arange(-160, -3) / 4)
#: The share of rtol that the frequencies below the top level may take.
_LEFT_OUT = 0.2


def from_spectrum(power: Any, grid: Grid | Mapping[str, float], *, rtol: float = 1e-3) -> Sampled:
    """The kernel whose field has the power spectrum S, on a measure of unit variance.

    The covariance is C(h) = (2π)^−d ∫ S(k)·exp(i k·h) dk. The wavenumber k is in radians per unit
    of the axis, and runs from −π/step to π/step on each. On a periodic axis the integral is a sum
    over k = 2π·fftfreq(size, step). If all axes are periodic, the mean of
    |fftn(field)|²·(cell volume)/(number of points) is exactly S(k).

    Parameters
    ----------
    power : callable or array_like
        S, as a function of |k|, a function of a mapping from axis names to wavenumbers, or an array
        of the grid's shape in the order of `numpy.fft.fftn`. It must be the same at k and −k. If it
        is not finite at k = 0, it counts as 0 there, so a periodic field has no power in its mean.
    grid : Grid or mapping
        The grid, or for a function its steps by axis name.
    rtol : float
        The limit on the kernel's `mismatch`, as for `from_covariance`.

    Examples
    --------
    >>> grid = Grid(x=Axis(0.0, 1.0, 64, periodic=True))
    >>> kernel = kernels.from_spectrum(lambda k: k ** (-5 / 3), grid)
    >>> k = 2 * np.pi * np.fft.rfftfreq(64)[1:]
    >>> np.allclose(np.abs(np.fft.rfft(kernel.array)[1:]) ** 2, k ** (-5 / 3))
    True
    """
    rtol = real("rtol", rtol, 1e-10, 0.5)
    cells = Pixelation.of(grid, "from_spectrum")
    if callable(power):
        axes = cells.grid.axes.values() if cells.grid else ()
        periods = np.array([a.size * a.periodic for a in axes] or [0] * len(cells.names))
        function = _from_function(power, cells)
    else:
        function, periods = _from_table(power, cells)
    if (count := first_size(periods)) > MAX_LAGS:
        raise ValueError(
            f"the kernel would need {count:.3g} values, and the limit is {MAX_LAGS:,}; use fewer "
            "points, or a function on axes that are not periodic"
        )
    if periods.all():
        d = len(periods)
        found = root(_Spectrum(function, Bands(np.eye(d), np.zeros(d), periods, periods > 0)))
        _require_power(np.abs(found.parts[0]).max())
    else:
        found = _in_bands(function, periods, rtol)
    return cells.rereadable(cells.kernel_of(found), partial(from_spectrum, power, rtol=rtol))


def _from_function(power: Any, cells: Pixelation) -> Function:
    raw = of_vectors(power, cells.names, "spectrum")

    def function(frequencies: list[Floats]) -> Floats:
        k = [2 * np.pi * f / step for f, step in zip(frequencies, cells.step, strict=True)]
        with np.errstate(all="ignore"):
            return _checked(np.broadcast_arrays(raw(k), *k)[0], k) / cells.step.prod()

    return function


def _from_table(power: Any, cells: Pixelation) -> tuple[Function, Integers]:
    """The table as a function, and its shape. Its kernel is as wide as the grid."""
    if cells.grid is None:
        raise TypeError("power must be a function, or an array along with a Grid of its shape")
    if set(getattr(power, "dims", ())) == set(cells.names):
        for name in set(cells.names) & set(power.coords):
            if power[name].values[0] != 0:
                raise ValueError(f"power must start at wavenumber 0 along {name!r}; use ifftshift")
        power = power.transpose(*cells.names)
    table, shape = np.asarray(power), cells.grid.shape
    if table.shape != shape or np.ma.is_masked(power):
        raise ValueError(
            f"power must be a function, or an unmasked array of the grid's shape {shape} in the "
            f"order of numpy.fft.fftn; got shape {table.shape}"
        )
    steps = [axis.step for axis in cells.grid.axes.values()]
    k = np.ix_(*(2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(shape, steps, strict=True)))
    table = _checked(table, list(k)) / cells.step.prod()
    signed = np.sign(steps) * shape  # a falling axis has its wavenumbers the other way round

    def function(frequencies: list[Floats]) -> Floats:
        return table[
            tuple(np.rint(f * n).astype(int) for f, n in zip(frequencies, signed, strict=True))
        ]

    return function, np.array(shape)


def _checked(values: Any, k: list[Floats]) -> Floats:
    if values.dtype.kind not in "biuf":
        raise TypeError(f"the spectrum must be real, got values of type {values.dtype}")
    values = values.astype(np.float64)
    for index in np.argwhere(~(np.isfinite(values) & (values >= 0)))[:2]:
        value, at = values[*index], [float(np.broadcast_to(a, values.shape)[*index]) for a in k]
        if any(at) or value < 0:
            raise ValueError(
                f"the spectrum must be finite and not negative, got {value:g} at the wavenumber "
                f"({', '.join(f'{part:g}' for part in at)}); only k = 0 may be a pole"
            )
        values[*index] = 0.0
    return values


def _require_power(total: float) -> None:
    if not total > 0:
        raise ValueError(
            "the spectrum is 0 at every wavenumber that was tried; on this grid they run up to "
            "π/step, in radians per unit"
        )


class _Spectrum(Target):
    """`function` takes frequencies in cycles per step, along the grid's axes."""

    def __init__(self, function: Function, bands: Bands) -> None:
        self._function, self.bands = function, bands

    def spectrum(self, level: int) -> Floats:
        dual: Any = np.linalg.inv(self.bands.basis).T.round()
        folded = [f - np.rint(f) for f in combined(dual, self.bands.frequencies(level))]
        values, mirrored = self._function(folded), self._function([-f for f in folded])
        if (np.abs(values - mirrored) > 1e-5 * values + 1e-12 * values.max()).any():
            raise ValueError(
                "the spectrum of a real field must be the same at k and −k; take the mean of the "
                "two, and give an array in the order of numpy.fft.fftn, with k = 0 first"
            )
        if not any((np.abs(f) == 0.5).any() for f in folded):
            return values
        # On the lattice, −π/step and π/step are one wavenumber.
        return (values + self._function([np.where(abs(f) == 0.5, -f, f) for f in folded])) / 2

    def covariance(self, lags: Lines) -> Floats:
        bands = replace(finer(finer(self.bands)), top=self.bands.top + 2)
        return bands.covariance(_Spectrum(self._function, bands).spectrum, lags)


def _with_top(function: Function, rtol: float, bands: Bands) -> _Spectrum:
    """The top level is the first below which closer frequencies no longer change the variance."""
    scan = replace(bands, sizes=np.where(bands.periodic, bands.sizes, bands.sizes // 2))
    target, own, passed = _Spectrum(function, scan), [], []
    for level in range(bands.last_level + 2):
        power, lines = target.spectrum(level) * scan.volumes(level), scan.frequencies(level)
        own.append((power * scan.lowpass(level, lines)).sum())
        passed.append((power * scan.lowpass(level + 1, lines)).sum())
    changes = np.subtract(own[1:], passed[:-1])
    _require_power(variance := own[0] + changes.sum())
    unsettled = np.cumsum(np.abs(changes)[::-1]) > _LEFT_OUT * rtol * variance
    if unsettled[0]:
        raise ValueError(
            "the spectrum has too much power near k = 0: its variance is infinite, or lies beyond "
            "1e14 steps; level it off there, as in (k**2 + k0**2) ** (-5 / 6), or make every axis "
            "periodic"
        )
    return _Spectrum(function, replace(bands, top=max(int(unsettled.sum()), bands.top)))


def _in_bands(function: Function, periods: Integers, rtol: float) -> Root:
    d = len(periods)
    dual = np.eye(d) if periods.any() else reduced_basis(function, d, _FREQUENCIES)
    lengths = 1 / widths(function, dual, _FREQUENCIES)
    frames = [(np.linalg.inv(dual).T.round() + 0.0, lengths), (np.eye(d), np.ones(d))]
    found = best_root(partial(_with_top, function, rtol), frames, periods, rtol)
    if found.rtol > rtol:
        raise ValueError(
            f"no kernel matches the spectrum within rtol={rtol:g}, as happens with sharp edges and "
            f"narrow peaks; {looser(found)}smooth it, give it as an array, or make every axis "
            "periodic"
        )
    return found
