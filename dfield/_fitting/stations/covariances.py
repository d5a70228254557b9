"""∫ g(u) g(u + lag) du for many lags at once, and smoothly in the kernel's parameters."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from dfield._arrays import Floats, Names
from dfield._fitting.unknowns import is_framed, is_radial
from dfield.kernels._base import StationaryKernel

#: Takes lags as (axes, count).
Covariance: TypeAlias = Callable[[Floats], Floats]
#: By the number of axes, the cells on each side of a tabulated kernel.
_CELLS = {1: 2048, 2: 128, 3: 36, 4: 14}
_BATCH = 2**15


def covariance_of(kernel: StationaryKernel, axes: Names) -> Covariance:
    """In closed form if there is one, and else from a table."""
    if kernel._methods.autocorrelation(dict.fromkeys(axes, 0.0)) is not None:
        return _batched(
            lambda lags: kernel._methods.autocorrelation(dict(zip(axes, lags, strict=True)))
        )
    if np.isfinite(kernel.extent(axes)).all():
        return _batched(_on_cells(kernel, axes))
    if is_radial(type(kernel)):
        return _batched(_radial(kernel, axes))
    raise ValueError(
        f"at scattered points, fit needs the covariance of {type(kernel).__name__}: give it a "
        "bounded `extent` or an `autocorrelation`, or make it the `shape` of a RadialKernel"
    )


def square_of(kernel: StationaryKernel, axes: Names) -> float:
    """∫ g²."""
    return float(covariance_of(kernel, axes)(np.zeros((len(axes), 1)))[0])


def own_axes(kernel: Any, axes: Names) -> Floats:
    """A matrix whose columns are the kernel's axes, each as long as its size."""
    if is_framed(type(kernel)):
        frame = kernel.frame(axes)
        return frame.turn * frame.sizes
    reach = np.abs(kernel.extent(axes)).max(axis=0)
    return np.diag(np.where(np.isfinite(reach), reach, kernel._methods.scales(axes)))


def _batched(covariance: Covariance) -> Covariance:
    """Keeps the temporary arrays in the cache."""
    return lambda lags: np.concatenate(
        [covariance(lags[:, i : i + _BATCH]) for i in range(0, max(lags.shape[1], 1), _BATCH)]
    )


def _on_cells(kernel: StationaryKernel, axes: Names) -> Covariance:
    """Exact for the kernel as steps on cells that grow with it, so it is positive definite."""
    from scipy import fft, ndimage  # slow to import

    (low, high), count = kernel.extent(axes), _CELLS[len(axes)]
    cell = (high - low) / count
    lines = np.ix_(*(low[:, None] + cell[:, None] * (np.arange(count) + 0.5)))
    steps = np.broadcast_to(
        kernel.profile(dict(zip(axes, lines, strict=True))), [count] * len(axes)
    )
    power = np.abs(fft.rfftn(steps, [2 * count] * len(axes))) ** 2
    table = fft.fftshift(fft.irfftn(power)) * cell.prod()
    return lambda lags: ndimage.map_coordinates(
        table, lags / cell[:, None] + count, order=1, mode="grid-constant"
    )


def _radial(kernel: Any, axes: Names) -> Covariance:
    from scipy.interpolate import make_interp_spline  # slow to import

    d, step = len(axes), 0.125
    radii = np.exp(np.arange(-12 / d, 28, step))[:, None]
    angles, shares = _directions(d)
    volumes = step * radii**d * shares
    own = kernel.shape(radii**2)
    square = float((volumes * own**2).sum())
    logs, odds = np.arange(-7, 9.1, 0.25), []
    for distance in np.exp(logs):
        squared = (radii - distance) ** 2 + 4 * radii * distance * np.sin(angles / 2) ** 2
        # By symmetry, twice the part around one centre will do; it is cut off smoothly.
        part, other = volumes * squared**2 / (squared**2 + radii**4), kernel.shape(squared)
        drop, shared = (part * (own - other) ** 2).sum(), 2 * (part * own * other).sum()
        odds.append(math.log(drop / max(shared, 1e-30 * square)))
    spline = make_interp_spline(logs, odds, bc_type="natural")
    unit = own_axes(kernel, axes)
    square *= getattr(kernel, "amplitude", 1) ** 2 * abs(np.linalg.det(unit))

    def covariance(lags: Floats) -> Floats:
        at = np.log(np.linalg.norm(np.linalg.solve(unit, lags), axis=0) + 1e-100)
        inside = np.clip(at, logs[0], logs[-1])
        return square * special.expit(-spline(inside) - (at - inside) * spline(inside, 1))

    return covariance


def _directions(d: int) -> tuple[Floats, Floats]:
    """Angles from an axis, and the area of the unit sphere that each stands for."""
    if d == 1:
        return np.array([0.0, math.pi]), np.ones(2)
    cosines, shares = special.roots_gegenbauer(20, d / 2 - 1)
    return np.arccos(cosines), shares / shares.sum() * sphere_area(d)


def sphere_area(d: int) -> float:
    return 2 * math.pi ** (d / 2) / math.gamma(d / 2)
