"""The kernel that gives a covariance: the root of its spectrum on the grid's lattice."""

import math
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from dfield._arguments import real, set_fields
from dfield._arrays import Floats, Names
from dfield._geometry.domains import Domain, Grid
from dfield._geometry.roles import in_role_order, named_roles
from dfield.kernels._basis import Function, reduced_basis, widths
from dfield.kernels._pixelation import Pixelation, of_vectors
from dfield.kernels._resolution import resolved, variance_of
from dfield.kernels._rings import DISTANCES, Rings, require_even
from dfield.kernels._root import MAX_LAGS, Root, best_root, looser
from dfield.kernels._sampled import Sampled

#: A lattice of this many lags takes little time, and stands in for a larger one in a trial.
_FEW_LAGS = 2**17
#: A trial's mismatch is at most this many times the lattice's own, unless it is below the floor.
_TRIAL_MARGIN, _TRIAL_FLOOR = 2.0, 2e-4
#: At points, the share of rtol for lags between the lattice's, and that for a nugget's width.
_BETWEEN_LAGS = 0.1


def from_covariance(
    covariance: Any,
    domain: Domain | Mapping[str, float] | None = None,
    *,
    rtol: float = 1e-3,
    grid: Grid | Mapping[str, float] | None = None,
) -> Sampled:
    """The kernel whose field has this covariance, on a measure of unit variance.

    It is the root of the covariance's spectrum on the grid's lattice, and is constant on the
    grid's cells, so `Step()` simulates it without error. A kernel too wide for one array is held
    as several at doubling steps, and its variogram is then within 0.5 % at every lag as well (or
    5·rtol, if that is more).

    For `Points`, the lattice is so fine that the covariance holds between any two of them, and a
    nugget becomes a peak that is narrower than their least distance. Simulate it with `Multiscale`.

    Parameters
    ----------
    covariance : callable or gstools.CovModel
        A function of the distance, a function of `lag` as for `Stationary`, or a GSTools model.
    domain : Grid, Points or mapping
        Where the field is wanted, or a grid's steps by axis name.
    rtol : float
        The limit on the kernel's `mismatch`: the largest difference from `covariance` at any lag
        of the domain, as a share of the variance.
    grid : Grid or mapping, optional
        Another name for `domain`.

    Examples
    --------
    >>> grid = Grid(x=Axis(0.0, 1.0, 100))
    >>> kernel = kernels.from_covariance(lambda r: 2 * np.exp(-r / 5), grid)
    >>> sim = simulate(Model(kernel, measures.Gaussian()), grid, method=Step(), seed=1)
    >>> round(float((sim.weights(x=0) ** 2).sum()), 2)
    2.0
    """
    rtol = real("rtol", rtol, 1e-10, 0.5)
    if (domain is None) == (grid is None):
        raise TypeError("from_covariance needs one domain: a Grid, Points, or steps by axis name")
    domain = grid if domain is None else domain
    if isinstance(domain, Domain) and not domain.axes:
        return _at_points(covariance, domain, rtol)
    cells = Pixelation.of(domain, "from_covariance")
    function, roles = _as_function(covariance, cells.names, domain)
    if found := _on_one_lattice(function, cells.step, rtol):
        kernel = cells.kernel(*found)
    else:
        kernel = cells.kernel_of(_in_bands(function, cells.step, rtol, "use a coarser grid"))
    set_fields(kernel, _given_roles=roles)
    return cells.rereadable(kernel, partial(from_covariance, covariance, rtol=rtol))


def _at_points(covariance: Any, points: Domain, rtol: float) -> Sampled:
    function, roles = _as_function(covariance, points.names, points)
    slack = _BETWEEN_LAGS * rtol
    function, step = resolved(function, points, slack)
    root = _in_bands(function, step, rtol - 2 * slack, "use a smoother covariance")
    cells = Pixelation(points.names, step / 2, step, None)
    kernel = cells.kernel_of(root._replace(mismatch=root.mismatch + 2 * slack))
    set_fields(kernel, _given_roles=roles)
    return kernel


def _on_one_lattice(function: Function, step: Floats, rtol: float) -> tuple[Floats, float] | None:
    """The smallest stencil that matches and its mismatch, unless that takes too many lags."""
    half, hopeful = _half_widths(function, step, rtol), False
    while (count := math.prod(2 * half)) <= MAX_LAGS:
        if count > 2 * _FEW_LAGS and not (hopeful := hopeful or _trial(function, step, half, rtol)):
            break
        target = _on_lattice(function, step, half)
        spectrum = fft.rfftn(target).real
        for array, mismatch in _stencils(target, spectrum, step):
            if mismatch <= rtol:
                return array, mismatch
        _require_definite(target, spectrum, half, rtol)
        half = 2 * half
    return None


def _stencils(target: Floats, spectrum: Floats, step: Floats) -> Iterator[tuple[Floats, float]]:
    kernel = fft.irfftn(np.sqrt(np.maximum(spectrum, 0) / step.prod()), target.shape)
    for share in (0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5):
        kept = np.ceil(np.array(target.shape) / 2 * share).astype(int) - 1
        array = kernel[np.ix_(*(np.arange(-k, k + 1) for k in kept))]
        yield array, _mismatch(array, target, step)


def _trial(function: Function, step: Floats, half: Any, rtol: float) -> bool:
    """Whether the largest lattice may do. The tails decide that, and a coarse copy has them too."""
    while math.prod(4 * half) <= MAX_LAGS:
        half = 2 * half
    few, room = half.copy(), float(_FEW_LAGS)
    for done, axis in enumerate(np.argsort(half)):
        even = fft.next_fast_len(math.ceil(room ** (1 / (len(half) - done)) / 4), real=True) * 2
        few[axis] = min(half[axis], even)
        room /= 2 * few[axis]
    coarse = step * half / few
    target = _on_lattice(function, coarse, few)
    found = _stencils(target, fft.rfftn(target).real, coarse)
    return any(mismatch <= max(_TRIAL_MARGIN * rtol, _TRIAL_FLOOR) for _, mismatch in found)


def _in_bands(function: Function, step: Floats, rtol: float, remedy: str) -> Root:
    def in_steps(lags: list[Floats]) -> Floats:
        return function([lag * size for lag, size in zip(lags, step, strict=True)])

    d = len(step)
    basis = reduced_basis(in_steps, d, DISTANCES)
    frames = [(basis, widths(in_steps, basis, DISTANCES)), (np.eye(d), np.ones(d))]
    found = best_root(partial(Rings, in_steps, rtol), frames, np.zeros(d, np.int64), rtol)
    if found.rtol <= rtol:
        return found
    raise ValueError(
        f"no kernel matches this within rtol={rtol:g}: either it is not positive definite in "
        f"{d}-D, or it spans too many steps for that precision, as happens with creases or ripples "
        f"away from lag 0; in that case {looser(found)}{remedy}"
    )


def _as_function(covariance: Any, names: Names, domain: Any) -> tuple[Function, dict[str, str]]:
    """With the axis that plays each of a GSTools model's dimensions."""
    roles = _gstools_roles(covariance, names, domain) if hasattr(covariance, "cov_spatial") else {}
    if roles:
        raw = _from_gstools(covariance, [names.index(name) for name in roles.values()])
    elif callable(covariance):
        raw = of_vectors(covariance, names, "covariance")
    else:
        raise TypeError(f"covariance must be a function or a GSTools model, got {covariance!r}")

    def function(lags: list[Floats]) -> Floats:
        with np.errstate(all="ignore"):
            values = np.broadcast_arrays(raw(lags), *lags)[0]
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise ValueError("the covariance must be real and finite at every lag, 0 included")
        return values.astype(np.float64)

    return function, roles


def _gstools_roles(model: Any, names: Names, grid: Any) -> dict[str, str]:
    """The axis for each of the model's dimensions, in the model's order."""
    if model.latlon:
        raise ValueError("a GSTools model on latitude and longitude is not stationary in them")
    if model.dim != len(names):
        raise ValueError(
            f"the GSTools model has dim={model.dim}, but the domain has the axes {names}"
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
                stacklevel=4,
            )
        time = time or guess
    return dict(zip(roles, in_role_order(names, time), strict=True))


def _from_gstools(model: Any, order: list[int]) -> Function:
    def function(lags: list[Floats]) -> Floats:
        full = np.broadcast_arrays(*lags)
        position = np.stack([full[axis].ravel() for axis in order])
        values = model.cov_spatial(position) + model.nugget * ~position.any(axis=0)
        return values.reshape(full[0].shape)

    return function


def _half_widths(function: Function, step: Floats, rtol: float) -> Any:
    """How many steps along each axis the covariance needs to fade, with room for the kernel."""
    variance = variance_of(function, len(step))
    counts = np.unique(np.geomspace(1, MAX_LAGS, 800).round())
    half = []
    for axis, unit in enumerate(np.diag(step)):
        size = np.abs(function([counts * part for part in unit]))
        if size.max() > variance * (1 + 1e-9):
            lag = counts[size.argmax()] * step[axis]
            raise ValueError(f"this is no covariance: it is larger at lag {lag:g} than at lag 0")
        last = counts[size > rtol * variance].max(initial=1)
        half.append(fft.next_fast_len(int(2 * last) + 4, real=True))
    return np.array(half, np.float64)


def _on_lattice(function: Function, step: Floats, half: Any) -> Floats:
    lines = [fft.ifftshift(np.arange(-n, n)) * h for n, h in zip(half, step, strict=True)]
    lags = list(np.meshgrid(*lines, indexing="ij", sparse=True))
    target = function(lags)
    require_even(target, function([-lag for lag in lags]), target.flat[0])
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
