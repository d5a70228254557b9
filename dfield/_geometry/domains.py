"""Where the field is wanted: on a grid, or at scattered points."""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from dfield._arguments import choice, integer
from dfield._arrays import Floats, Integers, Names
from dfield._description import describe
from dfield._geometry.auxiliary import Auxiliary
from dfield._geometry.axis import Axis, check_names
from dfield._geometry.dates import (
    TIME_UNITS,
    calendar_of,
    decoded,
    is_dated,
)
from dfield._geometry.positions import as_position, as_positions, checked_labels
from dfield._geometry.templates import auxiliaries, axes_like, reference_system

MAX_POINTS = 10**16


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
        """Whether an xarray Variable holds the coordinate of this axis."""

    @abstractmethod
    def description(self) -> dict[str, Any]:
        """The domain's sections of a spec."""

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
        grid.coords = auxiliaries(template, axes, grid.crs)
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


class Points(Domain):
    """Scattered points, as in `Points(y=array, x=array)`, along the dimension `point`.

    Parameters
    ----------
    **coordinates : array_like
        One to four arrays of one length, by axis name. They hold numbers or, with a `unit`, dates:
        NumPy's, Python's, pandas's, cftime's or ISO text.
    unit : {"days", "hours", "minutes", "seconds"}, optional
        The unit that kernels and measures count time in, from the start of 1970. If `unit` is
        given numbers instead, it is an axis like any other, and so is `calendar`.
    calendar : str, optional
        A CF calendar such as "360_day", for dates that are not cftime's already.

    Examples
    --------
    >>> points = Points(time=["1970-01-02", "1970-01-03T12"], x=[0.5, 2.0], unit="days")
    >>> points.coordinates["time"].tolist()
    [1.0, 2.5]
    """

    dims = ("point",)

    def __init__(self, /, **coordinates: Any) -> None:
        unit, calendar = (
            coordinates.pop(key)
            if key in coordinates and isinstance(coordinates[key], str | None)
            else None
            for key in ("unit", "calendar")
        )
        check_names(coordinates, "Points")
        if "point" in coordinates:
            raise ValueError("'point' is taken by the dataset; give the axis another name")
        self.unit = None if unit is None else choice("unit", unit, TIME_UNITS)
        #: The values of each coordinate as the dataset shows them: numbers or dates.
        self.labels = {
            n: checked_labels(n, given, unit, calendar) for n, given in coordinates.items()
        }
        dated = [values for values in self.labels.values() if is_dated(values)]
        calendars = {calendar_of(values) for values in dated}
        if not dated and (unit or calendar):
            raise ValueError("a unit and a calendar are for dates, and no coordinate holds any")
        if len(calendars) > 1 or (any(calendars) and "calendar" in coordinates):
            raise ValueError("the dates of Points need one calendar, and no axis of that name")
        self.calendar = next(iter(calendars), None)
        #: The values of each coordinate as kernels see them.
        self.coordinates = {name: as_positions(line, unit) for name, line in self.labels.items()}
        sizes = {name: len(values) for name, values in self.coordinates.items()}
        if len(set(sizes.values())) > 1:
            raise ValueError(f"the coordinates of Points must have one length, got {sizes}")
        self.names = tuple(coordinates)
        self.dated = tuple(name for name in self.names if is_dated(self.labels[name]))
        self.shape = (sizes[self.names[0]],)

    def positions(self, flat: Integers) -> dict[str, Floats]:
        return {name: values[flat] for name, values in self.coordinates.items()}

    def position_of(self, name: str, value: Any) -> float:
        unit = self.unit if name in self.dated else None
        return as_position(name, value, unit, self.calendar)

    def extremes(self) -> list[int]:
        lines = self.coordinates.values()
        ends = [int(end) for line in lines for end in (line.argmax(), line.argmin())]
        return ends + [int(np.where(line, np.abs(line), np.inf).argmin()) for line in lines]

    def nearest(self, position: Mapping[str, float]) -> tuple[int, dict[str, float]]:
        distances = sum((self.coordinates[name] - at) ** 2 for name, at in position.items())
        slack = {name: 1e-9 * np.abs(line).max() for name, line in self.coordinates.items()}
        return int(np.argmin(distances)), slack

    def index_of(self, point: Mapping[str, Any]) -> int:
        if set(point) == {"point"}:
            return integer("point", point["point"], 0, self.shape[0] - 1)
        return super().index_of(point)

    def other_coordinates(self) -> dict[str, tuple[Names, Any, dict[str, Any]]]:
        return {name: (self.dims, labels, {}) for name, labels in self.labels.items()}

    def stored_labels(self, name: str, region: tuple[slice, ...]) -> Any:
        return self.labels[name][region]

    def has_labels(self, name: str, labels: Any) -> bool:
        found = as_positions(decoded(labels.values, labels.attrs), self.unit)
        rtol = 1e-12 if is_dated(self.labels[name]) else 1e-6
        return np.allclose(found, self.coordinates[name], rtol=rtol, atol=0)

    def description(self) -> dict[str, Any]:
        options = {"unit": self.unit, "calendar": self.calendar}
        return describe({"points": self.labels | {k: v for k, v in options.items() if v}})

    def __repr__(self) -> str:
        return f"<{self.shape[0]} Points in {', '.join(self.names)}>"
