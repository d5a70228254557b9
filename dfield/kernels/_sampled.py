"""Kernels given by their values on a lattice of lags."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import fft, ndimage

from dfield._arguments import Size, checked_size, choice, per_axis, real, set_fields
from dfield._arrays import Coordinates, Floats, Names
from dfield._geometry.axis import check_names
from dfield._geometry.templates import axis_like
from dfield.kernels._base import Holder, Kernel, StationaryKernel
from dfield.kernels._splines import NestedSplines


@dataclass(frozen=True, eq=False)
class Sampled(StationaryKernel):
    """g(start + i·step) = array[i], interpolated in between and 0 beyond.

    Parameters
    ----------
    array : array_like
        The kernel's values, in 1 to 4 dimensions.
    step : float or mapping
        The distance between the values, for all axes or by axis name.
    axes : sequence of str, optional
        The names of the array's dimensions. By default they are the grid's, in order.
    start : mapping, optional
        The lag of the first value, by axis name. By default the array is centred on lag 0.
    interpolation : {"linear", "nearest"}
        How the kernel runs between the values. "linear" falls to 0 over one step past the edge.
    mismatch : float, optional
        Set by `from_covariance` and `from_spectrum`, and only a record.
    coarser : array_like, optional
        With "nearest", further arrays of the same shape and the same middle entry, which continue
        a wide kernel outwards. A cell takes its value from the first array that covers it.
    strides : array_like, optional
        For each coarser array, the cells from one entry to the next along each axis. Where that is
        above 1, the entries are the coefficients of a cubic B-spline.
    basis : array_like, optional
        With "nearest", a matrix of whole numbers with determinant ±1. Its columns are the
        directions of the arrays' axes, in cells, about the middle entry.

    Examples
    --------
    >>> kernel = kernels.Sampled([1.0, 3.0], 0.5, start={"x": 0.0})
    >>> kernel.profile({"x": np.array([0.0, 0.25, 0.75])}).tolist()
    [1.0, 2.0, 1.5]
    """

    array: Any
    step: Size
    _: KW_ONLY
    axes: Sequence[str] | None = None
    start: Mapping[str, float] | None = None
    interpolation: str = "linear"
    mismatch: float | None = None
    coarser: Any = None
    strides: Any = None
    basis: Any = None

    _value_times = (50.0, 45.0)
    _splines: ClassVar[NestedSplines | None] = None

    def __post_init__(self) -> None:
        array = np.asarray(self.array)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"a kernel's array must hold real numbers, got {array.dtype}")
        if not 1 <= array.ndim <= 4 or not array.size:
            raise ValueError(f"a kernel's array needs 1 to 4 dimensions, got shape {array.shape}")
        if not np.isfinite(array).all() or np.ma.is_masked(self.array):
            raise ValueError("a kernel's array holds NaN, infinity or masked values; fill them")
        array = array.astype(np.float64)
        array.flags.writeable = False
        choice("interpolation", self.interpolation, ("linear", "nearest"))
        set_fields(self, array=array, step=checked_size("step", self.step))
        if self.axes is not None:
            check_names(self.axes, "a kernel's array")
            set_fields(self, axes=tuple(self.axes))
        if self.start is not None:
            if not isinstance(self.start, Mapping):
                raise TypeError(f"start must map axis names to lags, got {self.start!r}")
            set_fields(self, start={name: real("start", lag) for name, lag in self.start.items()})
        if self.mismatch is not None:
            set_fields(self, mismatch=real("mismatch", self.mismatch, 0))
        if any(part is not None for part in (self.coarser, self.strides, self.basis)):
            self._nest()

    def _nest(self) -> None:
        if self.interpolation != "nearest":
            raise ValueError('coarser, strides and basis need interpolation="nearest"')
        splines = NestedSplines.checked(self.array, self.coarser, self.strides, self.basis)
        wide, sheared = len(splines.arrays) > 1, self.basis is not None
        set_fields(
            self,
            _splines=splines,
            array=splines.arrays[0],
            coarser=splines.arrays[1:] if wide else None,
            strides=splines.strides[1:].astype(np.int64) if wide else None,
            basis=splines.basis.astype(np.int64) if sheared else None,
        )

    def __getstate__(self) -> dict[str, Any]:
        # `_reread` may hold a function that cannot be pickled, and the splines are a second copy.
        return vars(self) | {"_reread": None, "_splines": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.coarser is not None or self.basis is not None:
            self._nest()

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _layout(self, space: Names) -> tuple[Floats, Floats, Floats]:
        """The array in the order of `space`, its first lag and its step."""
        axes = tuple(self.axes or space)
        if sorted(axes) != sorted(space) or len(axes) != self.array.ndim:
            raise ValueError(
                f"the kernel's array has {self.array.ndim} dimensions, named {self.axes}, "
                f"but the field has the axes {space}"
            )
        array = self.array.transpose([axes.index(name) for name in space])
        step = per_axis("step", self.step, space)
        if self.start is None:
            return array, -step * (np.array(array.shape) - 1) / 2, step
        return array, per_axis("start", self.start, space), step

    def _least_lag(self, space: Names) -> Floats | None:
        return None if self.mismatch is None else per_axis("step", self.step, space)

    def profile(self, lag: Coordinates) -> Any:
        array, start, step = self._layout(tuple(lag))
        # The nudge settles ties between two samples alike on every path.
        nudge = 1e-9 * (self.interpolation == "nearest")
        index = [(u - a) / h + nudge for u, a, h in zip(lag.values(), start, step, strict=True)]
        if self._splines is not None:
            cells = [np.floor(i + 0.5) - n // 2 for i, n in zip(index, array.shape, strict=True)]
            return self._splines.at([cells[list(lag).index(name)] for name in self.axes or lag])
        order = int(self.interpolation == "linear")
        return ndimage.map_coordinates(
            array, np.broadcast_arrays(*index), order=order, mode="grid-constant"
        )

    def autocorrelation(self, lag: Coordinates) -> Any:
        """The array's own autocorrelation, as the coefficients of a B-spline.

        That of a cell is the linear B-spline, and that of a linear interpolant's hat the cubic one.
        """
        if self._splines is not None:
            return None
        array, _, step = self._layout(tuple(lag))
        shape = [fft.next_fast_len(2 * n - 1, real=True) for n in array.shape]
        sums = fft.irfftn(np.abs(fft.rfftn(array, shape)) ** 2, shape) * step.prod()
        sums = sums[np.ix_(*(np.arange(1 - n, n) for n in array.shape))]
        steps = np.broadcast_arrays(*(u / h for u, h in zip(lag.values(), step, strict=True)))
        index = [
            np.clip(k, -n - 2, n + 2).ravel() + n - 1
            for k, n in zip(steps, array.shape, strict=True)
        ]
        order = 3 if self.interpolation == "linear" else 1
        values = ndimage.map_coordinates(
            sums, index, order=order, mode="grid-constant", prefilter=False
        )
        return values.reshape(steps[0].shape)

    def _cells(self, space: Names, points: Floats) -> tuple[Floats, Floats] | None:
        """Positions (d, n) and volumes that integrate the kernels of one or two `points`, (B, d).

        Each position lies where both kernels are constant. The sum is exact for one array, and
        runs in strides where coarser ones take over. None unless the interpolation is "nearest".
        """
        if self.interpolation != "nearest":
            return None
        array, start, step = self._layout(space)
        names = list(self.axes or space)
        splines = self._splines or NestedSplines.checked(self.array, None, None, None)
        k, counts = _strided_cells(splines)
        basis = splines.basis[[names.index(name) for name in space]]
        middle, cells = start + np.array(array.shape) // 2 * step, basis @ k
        if len(points) == 1:
            return (points[0] - middle)[:, None] - step[:, None] * cells, counts * step.prod()
        whole, part = np.divmod((points[1] - points[0]) / step, 1.0)
        shape, strides = np.array(self.array.shape)[:, None], splines.strides[-1][:, None]

        def claim(k: Floats) -> Floats:
            """The two kernels share the space in this proportion, so each keeps its own peak."""
            index = k / strides + shape // 2
            covered = ((index >= 0) & (index <= shape - 1)).all(axis=0)
            return covered / (1 + ((k * strides.min() / strides) ** 2).sum(axis=0)) ** 3

        x, volumes, own = [], [], claim(k)
        for corner in itertools.product((0, 1), repeat=len(space)):
            if not (share := np.where(corner, part, 1 - part).prod()):
                continue
            offset = (whole + corner)[:, None]
            apart = np.rint(np.linalg.solve(basis, offset))
            # The middle of the part of a cell that the second kernel sees `offset` cells further.
            centre = (points[0] - middle - step * (np.array(corner) - part) / 2)[:, None]
            for moved, other in ((cells, k + apart), (cells - offset, k - apart)):
                x.append(centre - step[:, None] * moved)
                volumes.append(share * step.prod() * counts * own / (own + claim(other)))
        return np.hstack(x), np.concatenate(volumes)

    def extent(self, space: Names) -> tuple[Floats, Floats]:
        array, start, step = self._layout(space)
        if self._splines is not None:
            low, high = (self._in_order(end, space) for end in self._splines.bounds())
            middle = start + np.array(array.shape) // 2 * step
            return middle + (low - 0.5) * step, middle + (high + 0.5) * step
        rim = 1.0 if self.interpolation == "linear" else 0.5
        return start - rim * step, start + (np.array(array.shape) - 1 + rim) * step

    def bounds(self, t: Coordinates, space: Names) -> tuple[Floats, Floats]:
        """A wide kernel has faded long before its arrays end, so it is cut like an endless one."""
        if self.coarser is None:
            return super().bounds(t, space)
        return Kernel.bounds(self, t, space)

    def scales(self, space: Names) -> Floats:
        if self._splines is None:
            return super().scales(space)
        return self._in_order(self._splines.spread, space) * self._layout(space)[2]

    def _in_order(self, by_dimension: Floats, space: Names) -> Floats:
        return by_dimension[[list(self.axes or space).index(name) for name in space]]

    def holder_constants(self, space: Names) -> Holder | None:
        if self.interpolation != "linear":
            return None
        array, _, step = self._layout(space)
        rises = [np.abs(np.diff(array, 1, a, 0, 0)).max() for a in range(array.ndim)]
        return math.hypot(*(rises / step)), 1.0

    def __repr__(self) -> str:
        shape = "×".join(map(str, self.array.shape))
        match = "" if self.mismatch is None else f", mismatch={self.mismatch:.2g}"
        more = "" if self.coarser is None else f" and {len(self.coarser)} coarser"
        return f"Sampled(<{shape} array{more}>, step={self.step}{match})"


def _strided_cells(splines: NestedSplines) -> tuple[Floats, Floats]:
    """The places (d, n) of the arrays' entries, and how many cells each stands for.

    Each array hands over to the next gradually, since a sum in strides needs a smooth summand.
    """
    shape, last = np.array(splines.arrays.shape[1:])[:, None], splines.strides[-1][:, None]
    index = np.indices(splines.arrays.shape[1:]).reshape(len(shape), -1) - shape // 2

    def window(k: Floats, strides: Floats) -> Floats:
        depth = np.clip(2 - 2 * np.abs(k) / np.maximum((shape - 1) // 2 * strides, 1), 0, 1)
        return np.where(strides < last, np.sin(np.pi / 2 * depth) ** 2, 1.0).prod(axis=0)

    places, counts, finer = [], [], None
    for strides in splines.strides[..., None]:
        k = index * strides
        share = window(k, strides) - (0 if finer is None else window(k, finer))
        places.append(k[:, share > 0])
        counts.append(share[share > 0] * strides.prod())
        finer = strides
    return np.hstack(places), np.concatenate(counts)


def from_array(array: Any, step: Size | None = None, *, interpolation: str = "linear") -> Sampled:
    """The kernel through an array's values.

    Parameters
    ----------
    array : array_like or xarray.DataArray
        The kernel's values. A DataArray's evenly spaced coordinates are its lags.
    step : float or mapping, optional
        The distance between the values of an array without coordinates, which is centred on lag 0.
    interpolation : {"linear", "nearest"}
        How the kernel runs between the values.

    Examples
    --------
    >>> kernels.from_array([1.0, 2.0, 1.0], 0.5)
    Sampled(<3 array>, step=0.5)
    """
    if step is not None:
        if any(name in array.coords for name in getattr(array, "dims", ())):
            raise ValueError("a DataArray's coordinates are its lags, so it takes no step")
        return Sampled(array, step, axes=getattr(array, "dims", None), interpolation=interpolation)
    if not hasattr(array, "dims") or any(name not in array.coords for name in array.dims):
        raise ValueError("an array without coordinates needs a step, as in from_array(array, 0.5)")
    array = array.sortby(list(array.dims))
    axes = {name: axis_like(name, array[name]) for name in array.dims}

    def on(lags: Mapping[str, Any]) -> Sampled:
        return Sampled(
            array.values,
            {name: line.step for name, line in lags.items()},
            axes=tuple(lags),
            start={name: line.start for name, line in lags.items()},
            interpolation=interpolation,
        )

    kernel = on(axes)
    set_fields(kernel, _reread=lambda _: on({name: axis.literal for name, axis in axes.items()}))
    return kernel
