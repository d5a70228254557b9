"""The kernel that gives a covariance: the root of its spectrum on the grid's lattice."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from dfield._arguments import positive, real, set_fields
from dfield._arrays import Floats, Names
from dfield._geometry.axis import check_names
from dfield._geometry.cells import snapped
from dfield._geometry.domains import Grid
from dfield._geometry.roles import in_role_order, named_roles
from dfield.kernels._sampled import Sampled

#: The largest lattice of lags that is transformed.
_MAX_LAGS = 2**25

Covariance = Callable[[list[Floats]], Floats]


def from_covariance(
    covariance: Any, grid: Grid | Mapping[str, float], *, rtol: float = 1e-3
) -> Sampled:
    """The kernel whose field has this covariance, on a measure of unit variance.

    It is the root of the covariance's spectrum on the grid's lattice, and is constant on the
    grid's cells, so `Step()` simulates it without error.

    Parameters
    ----------
    covariance : callable or gstools.CovModel
        A function of the distance, a function of `lag` as for `Stationary`, or a GSTools model.
    grid : Grid or mapping
        The grid, or its steps by axis name.
    rtol : float
        The limit on the kernel's `mismatch`: the largest difference from `covariance` at any lag
        of the grid, as a share of the variance.

    Examples
    --------
    >>> grid = Grid(x=Axis(0.0, 1.0, 100))
    >>> kernel = kernels.from_covariance(lambda r: 2 * np.exp(-r / 5), grid)
    >>> sim = simulate(Model(kernel, measures.Gaussian()), grid, method=Step(), seed=1)
    >>> round(float((sim.weights(x=0) ** 2).sum()), 2)
    2.0
    """
    rtol = real("rtol", rtol, 1e-10, 0.5)
    names, origin, step = _lattice(grid)
    roles = _gstools_roles(covariance, names, grid) if hasattr(covariance, "cov_spatial") else {}
    function = _as_function(covariance, names, roles)
    half = _half_widths(function, step, rtol)
    while (count := math.prod(2 * half)) <= _MAX_LAGS:
        target = _on_lattice(function, step, half)
        spectrum = fft.rfftn(target).real
        kernel = fft.irfftn(np.sqrt(np.maximum(spectrum, 0) / step.prod()), target.shape)
        for share in (0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5):  # the smallest stencil that matches
            kept = np.ceil(half * share).astype(int) - 1
            array = kernel[np.ix_(*(np.arange(-k, k + 1) for k in kept))]
            mismatch = _mismatch(array, target, step)
            if mismatch <= rtol:
                # Shifting a kernel changes no covariance, so its pixels are put on the cells.
                phase = origin / step - np.floor(snapped(origin / step))
                start = (phase - 0.5 - kept) * step
                sampled = Sampled(
                    array,
                    dict(zip(names, step.tolist(), strict=True)),
                    axes=names,
                    start=dict(zip(names, start.tolist(), strict=True)),
                    interpolation="nearest",
                    mismatch=mismatch,
                )
                set_fields(sampled, _roles=roles)
                if isinstance(grid, Grid) and grid.literal:
                    set_fields(sampled, _reread=partial(_reread, covariance, grid, rtol))
                return sampled
        _require_definite(target, spectrum, half, rtol)
        half = 2 * half
    raise ValueError(
        f"the covariance fades too slowly to be matched within rtol={rtol:g}: that takes over "
        f"{count:.2g} lags of this grid; raise rtol, or use a coarser grid or a shorter range"
    )


def _reread(covariance: Any, grid: Grid, rtol: float, model: Mapping[str, Any]) -> Sampled:
    """The kernel on a store's reading of the grid. A store of another window has its own."""
    stored = grid.as_stored(model)
    other = stored if stored.axes != grid.axes else grid.literal
    return from_covariance(covariance, other or grid, rtol=rtol)


def _lattice(grid: Any) -> tuple[Names, Floats, Floats]:
    if isinstance(grid, Grid):
        origin, step = np.array([(axis.origin, abs(axis.step)) for axis in grid.axes.values()]).T
        return grid.names, origin, step
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a Grid or map axis names to steps, got {grid!r}")
    check_names(grid, "from_covariance")
    step = np.array([positive(f"the step of {name!r}", size) for name, size in grid.items()])
    return tuple(grid), np.zeros_like(step), step


def _as_function(covariance: Any, names: Names, roles: Mapping[str, str]) -> Covariance:
    if roles:
        raw = _from_gstools(covariance, [names.index(name) for name in roles.values()])
    elif callable(covariance):

        def raw(lags: list[Floats]) -> Any:
            try:
                return covariance(dict(zip(names, lags, strict=True)))
            except (TypeError, AttributeError):  # no arithmetic works on a mapping
                return covariance(np.sqrt(sum(lag * lag for lag in lags)))
    else:
        raise TypeError(f"covariance must be a function or a GSTools model, got {covariance!r}")

    def function(lags: list[Floats]) -> Floats:
        try:
            with np.errstate(all="ignore"):
                values = np.broadcast_arrays(raw(lags), *lags)[0]
        except KeyError as error:
            raise ValueError(f"the covariance asks for axis {error}, not among {names}") from error
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise ValueError("the covariance must be real and finite at every lag, 0 included")
        return values.astype(np.float64)

    return function


def _gstools_roles(model: Any, names: Names, grid: Any) -> dict[str, str]:
    """The axis for each of the model's dimensions, in the model's order."""
    if model.latlon:
        raise ValueError("a GSTools model on latitude and longitude is not stationary on a grid")
    if model.dim != len(names):
        raise ValueError(
            f"the GSTools model has dim={model.dim}, but the grid has the axes {names}"
        )
    named, dated = named_roles(names), list(getattr(grid, "dated", ()))
    time = dated[0] if len(dated) == 1 else named.get("time")
    roles = ["x", "y", "z", "fourth axis"][: len(names)]
    if model.temporal:
        unnamed = [name for name in names if name not in named.values()]
        roles[-1], guess = "time", (unnamed or in_role_order(names)[::-1])[0]
        if time is None and len(unnamed) != 1:
            warnings.warn(
                f"no axis is plainly time, so the temporal GSTools model takes {guess!r} for it; "
                "call the right one 'time'",
                stacklevel=3,
            )
        time = time or guess
    return dict(zip(roles, in_role_order(names, time), strict=True))


def _from_gstools(model: Any, order: list[int]) -> Covariance:
    def function(lags: list[Floats]) -> Floats:
        full = np.broadcast_arrays(*lags)
        position = np.stack([full[axis].ravel() for axis in order])
        values = model.cov_spatial(position) + model.nugget * ~position.any(axis=0)
        return values.reshape(full[0].shape)

    return function


def _half_widths(function: Covariance, step: Floats, rtol: float) -> Any:
    """How many steps along each axis the covariance needs to fade, with room for the kernel."""
    variance = float(function([np.zeros(1)] * len(step))[0])
    if variance <= 0:
        raise ValueError(f"this is no covariance: its value at lag 0 is {variance:g}")
    counts = np.unique(np.geomspace(1, _MAX_LAGS, 800).round())
    half = []
    for axis, unit in enumerate(np.diag(step)):
        size = np.abs(function([counts * part for part in unit]))
        if size.max() > variance * (1 + 1e-9):
            lag = counts[size.argmax()] * step[axis]
            raise ValueError(f"this is no covariance: it is larger at lag {lag:g} than at lag 0")
        last = counts[size > rtol * variance].max(initial=1)
        half.append(fft.next_fast_len(int(2 * last) + 4, real=True))
    return np.array(half, np.float64)


def _on_lattice(function: Covariance, step: Floats, half: Any) -> Floats:
    lines = [fft.ifftshift(np.arange(-n, n)) * h for n, h in zip(half, step, strict=True)]
    lags = list(np.meshgrid(*lines, indexing="ij", sparse=True))
    target = function(lags)
    if np.abs(target - function([-lag for lag in lags])).max() > 1e-9 * target.flat[0]:
        raise ValueError("this is no covariance: it differs between a lag and its negative")
    return target


def _mismatch(array: Floats, target: Floats, step: Floats) -> float:
    """The array spans at most half of the lattice, so its own covariance does not wrap."""
    covariance = fft.irfftn(np.abs(fft.rfftn(array, target.shape)) ** 2, target.shape) * step.prod()
    return float(np.abs(covariance - target).max() / target.flat[0])


def _require_definite(target: Floats, spectrum: Floats, half: Any, rtol: float) -> None:
    """Once a function has faded at the lattice's edge, a negative spectrum is its own."""
    edge = max(np.abs(target.take(int(n), axis)).max() for axis, n in enumerate(half))
    negative = -np.minimum(spectrum, 0).sum() / np.abs(spectrum).sum()
    if negative > rtol / 2 and edge < 1e-3 * rtol * target.flat[0]:
        raise ValueError(
            f"this is no covariance in {target.ndim}-D: it is not positive definite "
            f"({negative:.2%} of its spectrum is negative)"
        )
