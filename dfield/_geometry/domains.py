"""Where the field is wanted: what every domain provides, and the grid."""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from dfield._arrays import Floats, Integers, Names
from dfield._description import describe
from dfield._geometry.auxiliary import Auxiliary
from dfield._geometry.axis import Axis, check_names
from dfield._geometry.cells import Box, flat_indices, shape_of
from dfield._geometry.dates import decoded
from dfield._geometry.positions import as_position, as_positions
from dfield._geometry.templates import auxiliaries, axes_like, reference_system

MAX_POINTS = 10**16


class InWindow(dict[str, Floats]):
    """Positions of output points, with their indices on each dimension."""

    def __init__(self, positions: Mapping[str, Floats], window: Box) -> None:
        super().__init__(positions)
        self.window = window


class Domain(ABC):
    """The output points. They are numbered as in a flattened array of the given `shape`."""

    #: The axes that kernels see, and the dimensions of the field.
    names: Names
    dims: Names
    shape: tuple[int, ...]
    #: The axes that hold dates.
    dated: Names = ()
    #: The evenly spaced axes: all of them, or none.
    axes: Mapping[str, Axis] = MappingProxyType({})
    #: Attributes of the scalar coordinate that holds the CRS, under that coordinate's name.
    crs: Mapping[str, Mapping[str, Any]] = MappingProxyType({})
    #: The oldest store format whose readers cannot mistake a field on this domain.
    store_format = 1

    @abstractmethod
    def positions(self, flat: Integers) -> dict[str, Floats]:
        """The points with these numbers."""

    @abstractmethod
    def position_of(self, name: str, value: Any) -> float:
        """A position as kernels see it, from a number or, on an axis of dates, a date."""

    @abstractmethod
    def extremes(self) -> list[int]:
        """The outermost points, and those next to the origin, where a process has barely begun."""

    @abstractmethod
    def nearest(self, position: Mapping[str, float]) -> tuple[int, dict[str, float]]:
        """The point nearest to a position, and how far off on each axis still means that point."""

    @abstractmethod
    def other_coordinates(self) -> dict[str, tuple[Names, Any, dict[str, Any]]]:
        """The dimensions, labels and attributes of the dataset's coordinates, but for `axes`."""

    @abstractmethod
    def stored_labels(self, name: str, region: tuple[slice, ...]) -> Any:
        """Part of a coordinate, in numbers or dates."""

    @abstractmethod
    def has_labels(self, name: str, labels: Any) -> bool:
        """Whether an xarray Variable holds this coordinate, which is one of `sources`."""

    @abstractmethod
    def description(self) -> dict[str, Any]:
        """The domain's sections of a spec."""

    @property
    def sources(self) -> Mapping[str, str]:
        """For each axis, the dataset's coordinate that holds its positions."""
        return {name: name for name in self.names}

    def positions_in(self, window: Box) -> dict[str, Floats]:
        """The points with these indices on each dimension, as arrays that broadcast."""
        found = self.positions(flat_indices(window, self.shape))
        return InWindow({n: line.reshape(shape_of(window)) for n, line in found.items()}, window)

    def neighbour(self, flat: int) -> int:
        """Another point, close to this one."""
        return flat - 1 if flat % self.shape[-1] else min(flat + 1, math.prod(self.shape) - 1)

    @property
    def literal(self) -> "Domain | None":
        """For a domain with axes from a template, the one with their `Axis.literal` readings."""
        return None

    def as_stored(self, model: Mapping[str, Any]) -> "Domain":
        """The reading of this domain's template that a stored model has, or else this domain."""
        return self

    @property
    def periods(self) -> dict[str, float]:
        """The length of each periodic axis."""
        return {name: abs(a.step) * a.size for name, a in self.axes.items() if a.periodic}

    def strides(self, space: Names, cell: Floats) -> tuple[int, ...] | None:
        """The cells from each point to the next, if all sit alike on a lattice over `space`."""
        if tuple(self.axes) != space:
            return None
        ratio = np.array([axis.step for axis in self.axes.values()]) / cell
        whole = np.round(ratio)
        slip = np.abs(ratio - whole)
        fits = (slip <= 1e-15 * np.abs(ratio)) | (slip * self.shape <= 1e-9)
        return tuple(map(int, whole)) if (fits & (whole != 0)).all() else None

    def index_of(self, point: Mapping[str, Any]) -> int:
        """The number of the output point with these coordinates."""
        if set(point) != set(self.names):
            raise ValueError(f"an output point needs the axes {self.names}, got {tuple(point)}")
        wanted = {name: self.position_of(name, point[name]) for name in self.names}
        flat, slack = self.nearest(wanted)
        found = {name: float(line[0]) for name, line in self.positions(np.array([flat])).items()}
        if any(abs(found[name] - wanted[name]) > slack[name] for name in wanted):
            raise ValueError(f"{wanted} is not an output point; the nearest is {found}")
        return flat


def clock_of(domain: Domain, name: str) -> tuple[str | None, str | None]:
    """The unit and the calendar of an axis. Both are None unless it holds dates."""
    owner: Any = domain.axes.get(name, domain)
    return (owner.unit, owner.calendar) if name in domain.dated else (None, None)


class Grid(Domain):
    """Evenly spaced points, as in `Grid(y=Axis(...), x=Axis(...))`, in that dimension order.

    Parameters
    ----------
    **axes : Axis
        One to four axes, by name.

    Examples
    --------
    >>> Grid(y=Axis(0.0, 1.0, 20), x=Axis(0.0, 0.5, 30)).shape
    (20, 30)
    """

    def __init__(self, /, **axes: Axis) -> None:
        check_names(axes, "a Grid")
        for name, axis in axes.items():
            if not isinstance(axis, Axis):
                raise TypeError(f"axis {name!r} must be an Axis(start, step, size), got {axis!r}")
        self.axes = axes
        #: Scalar and auxiliary coordinates, which label the field and play no part in the model.
        self.coords: Mapping[str, Auxiliary] = {}
        self.crs = {}
        #: The CRS that dfield 0.1 read from the template, if there is one; it kept no `coords`.
        self._literal_crs: Mapping[str, Mapping[str, Any]] | None = None
        self.names = self.dims = tuple(axes)
        self.dated = tuple(name for name, axis in axes.items() if axis.unit)
        self.shape = tuple(axis.size for axis in axes.values())
        if math.prod(self.shape) > MAX_POINTS:
            raise ValueError(
                f"the grid has {math.prod(self.shape):.3g} points; the limit is {MAX_POINTS:.0e}"
            )

    @classmethod
    def like(
        cls,
        template: Any,
        *,
        unit: str | None = None,
        periodic: str | Collection[str] = (),
        step: float | Mapping[str, float] | None = None,
    ) -> "Grid":
        """The grid of an xarray object, with its labels, its other coordinates and its CRS.

        Each axis gets the simplest start and step that its labels allow within their rounding, so
        a tile of a template gives that part of the whole's field. A warning says when the labels
        cannot fix the step. A dimension of size 1 becomes a scalar coordinate.

        Parameters
        ----------
        template : xarray.DataArray or xarray.Dataset
            Its evenly spaced coordinates hold numbers, NumPy datetimes or cftime dates.
        unit : {"days", "hours", "minutes", "seconds"}, optional
            The unit that kernels and measures count time in. An axis of dates needs it.
        periodic : str or collection of str
            The axes that wrap around.
        step : float or mapping, optional
            The true step by axis name, or one for all axes of numbers. The labels give its sign,
            and must fit it. A dimension of size 1 that is named here stays an axis.

        Examples
        --------
        >>> import xarray as xr
        >>> tile = xr.Dataset(coords={"lon": np.float32([140.01, 140.02, 140.03])})
        >>> axis = Grid.like(tile).axes["lon"]
        >>> axis.start, axis.step
        (140.01, 0.01)
        """
        axes = axes_like(template, unit, periodic, step)
        grid = cls(**axes)
        grid.crs = reference_system(template)
        grid.coords = auxiliaries(template, axes, {*axes, *grid.crs})
        grid._literal_crs = reference_system(template, literal=True)
        return grid

    @property
    def literal(self) -> "Grid | None":
        axes = {name: found for name, axis in self.axes.items() if (found := axis.literal)}
        return self._reading({**self.axes, **axes}, bare=True) if axes else None

    def as_stored(self, model: Mapping[str, Any]) -> "Grid":
        stored = model.get("grid", {})
        axes = {name: axis.as_stored(stored.get(name, {})) for name, axis in self.axes.items()}
        bare = bool(stored) and "coords" not in model and model.get("crs", {}) == self._literal_crs
        reading = self._reading(axes, bare)
        return self if (axes == self.axes and not bare) or reading == self else reading

    def _reading(self, axes: Mapping[str, Axis], bare: bool) -> "Grid":
        grid = copy.copy(self)
        grid.axes = axes
        if bare and self._literal_crs is not None:
            grid.crs, grid.coords = self._literal_crs, {}
        return grid

    def has_labels(self, name: str, labels: Any) -> bool:
        axis = self.axes[name]
        ends = as_positions(decoded(labels[[0, -1]].values, labels.attrs), axis.unit)
        off = np.abs(ends - axis.positions([0, axis.size - 1])).max()
        return bool(4 * off <= abs(axis.step) or axis.size == 1)

    def positions(self, flat: Integers) -> dict[str, Floats]:
        indices = np.unravel_index(flat, self.shape)
        return {n: self.axes[n].positions(i) for n, i in zip(self.names, indices, strict=True)}

    def positions_in(self, window: Box) -> dict[str, Floats]:
        indices = np.ix_(*(np.arange(k.start, k.stop) for k in window))
        return {n: self.axes[n].positions(i) for n, i in zip(self.names, indices, strict=True)}

    def position_of(self, name: str, value: Any) -> float:
        return as_position(name, value, self.axes[name].unit, self.axes[name].calendar)

    def extremes(self) -> list[int]:
        axes = self.axes.values()
        corners = list(itertools.product(*((axis.size - 1, 0) for axis in axes)))
        for offset in (1, 0, -1):
            near = (round(-axis.origin / axis.step) + offset for axis in axes)
            corners.append(tuple(np.clip(list(near), 0, np.subtract(self.shape, 1))))
        return [int(np.ravel_multi_index(corner, self.shape)) for corner in corners]

    def nearest(self, position: Mapping[str, float]) -> tuple[int, dict[str, float]]:
        index = [round((position[name] - a.origin) / a.step) for name, a in self.axes.items()]
        slack = {name: 0.01 * abs(axis.step) for name, axis in self.axes.items()}
        return int(np.ravel_multi_index(index, self.shape, mode="clip")), slack

    def other_coordinates(self) -> dict[str, tuple[Names, Any, dict[str, Any]]]:
        others = {name: (extra.dims, *extra.labels()) for name, extra in self.coords.items()}
        return others | {name: ((), 0, dict(attrs)) for name, attrs in self.crs.items()}

    def stored_labels(self, name: str, region: tuple[slice, ...]) -> Any:
        if name in self.axes:
            return self.axes[name].labels(region[0])
        return np.asarray(self.coords[name].values[region] if name in self.coords else 0)

    def description(self) -> dict[str, Any]:
        parts = {"grid": self.axes, "crs": self.crs, "coords": self.coords}
        return describe({name: part for name, part in parts.items() if part})

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Grid) and self.names == other.names
        return same and self.description() == describe(other)

    def __hash__(self) -> int:
        return hash(tuple(self.axes.items()))

    def __repr__(self) -> str:
        return f"Grid({', '.join(f'{name}={axis!r}' for name, axis in self.axes.items())})"
