"""Where the field is wanted: on a grid, or at scattered points."""

import copy
import math
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np

from dfield._model.arrays import Floats, Integers
from dfield._model.auxiliary import Auxiliary
from dfield._model.axis import Axis, check_names
from dfield._model.dates import (
    TIME_UNITS,
    as_dates,
    calendar_for,
    calendar_of,
    decoded,
    is_dated,
    since_epoch,
)
from dfield._model.description import describe
from dfield._model.like import auxiliaries, axes_like, literal_axis, reference_system
from dfield._model.spacing import Spacing, same_lattice
from dfield._model.validation import choice, integer, real

MAX_POINTS = 10**16


class Grid:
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
        self.axes: Mapping[str, Axis] = axes
        #: Attributes of the scalar coordinate that holds the CRS, under that coordinate's name.
        self.crs: Mapping[str, Mapping[str, Any]] = {}
        #: Scalar and auxiliary coordinates, which label the field and play no part in the model.
        self.coords: Mapping[str, Auxiliary] = {}
        #: For a grid from a template, that template as dfield 0.1 read it: with axes through the
        #: first and last labels, and without further coordinates. Its stores hold this grid.
        self.literal: Grid | None = None
        self.names = self.dims = tuple(axes)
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
        grid.literal = cls(**{n: literal_axis(a, template[n].values) for n, a in axes.items()})
        grid.literal.crs = reference_system(template, literal=True)
        return grid

    def as_stored(self, model: Mapping[str, Any]) -> "Grid":
        """The reading of this grid's template that a stored model has, or else this grid."""
        for reading in (self, self.literal) if self.literal else ():
            if reading.crs == model.get("crs", {}) and bool(reading.coords) == ("coords" in model):
                try:
                    axes = {n: _stored_axis(a, model["grid"][n]) for n, a in reading.axes.items()}
                except (LookupError, TypeError, ValueError):
                    continue
                if axes != reading.axes:
                    reading = copy.copy(reading)
                    reading.axes = axes
                return reading
        return self

    def has_labels(self, name: str, labels: Any) -> bool:
        """Whether an xarray Variable begins and ends where this axis does."""
        axis = self.axes[name]
        ends = _positions(decoded(labels[[0, -1]].values, labels.attrs), axis.unit)
        off = np.abs(ends - axis.positions([0, axis.size - 1])).max()
        return bool(4 * off <= abs(axis.step) or axis.size == 1)

    def positions(self, flat: Integers) -> dict[str, Floats]:
        """The points with these indices into the flattened grid."""
        indices = np.unravel_index(flat, self.shape)
        return {n: self.axes[n].positions(i) for n, i in zip(self.names, indices, strict=True)}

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


def _stored_axis(axis: Axis, stored: Mapping[str, Any]) -> Axis:
    """The axis with the stored start and step, which may differ from its own by rounding alone."""
    other = axis.respaced(stored["start"], stored["step"])
    if not same_lattice(
        Spacing(axis.origin, axis.step), Spacing(other.origin, other.step), axis.size
    ):
        raise ValueError("the store has another lattice")
    return other


class Points:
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
        self.labels = {n: _labels(n, given, unit, calendar) for n, given in coordinates.items()}
        dated = [values for values in self.labels.values() if is_dated(values)]
        calendars = {calendar_of(values) for values in dated}
        if not dated and (unit or calendar):
            raise ValueError("a unit and a calendar are for dates, and no coordinate holds any")
        if len(calendars) > 1 or (any(calendars) and "calendar" in coordinates):
            raise ValueError("the dates of Points need one calendar, and no axis of that name")
        self.calendar = next(iter(calendars), None)
        #: The values of each coordinate as kernels see them.
        self.coordinates = {name: _positions(line, unit) for name, line in self.labels.items()}
        sizes = {name: len(values) for name, values in self.coordinates.items()}
        if len(set(sizes.values())) > 1:
            raise ValueError(f"the coordinates of Points must have one length, got {sizes}")
        self.names = tuple(coordinates)
        self.shape: tuple[int, ...] = (sizes[self.names[0]],)

    def positions(self, flat: Integers) -> dict[str, Floats]:
        """The points with these indices."""
        return {name: values[flat] for name, values in self.coordinates.items()}

    def has_labels(self, name: str, labels: Any) -> bool:
        """Whether an xarray Variable holds this coordinate."""
        found = _positions(decoded(labels.values, labels.attrs), self.unit)
        rtol = 1e-12 if is_dated(self.labels[name]) else 1e-6
        return np.allclose(found, self.coordinates[name], rtol=rtol, atol=0)

    def description(self) -> dict[str, Any]:
        options = {"unit": self.unit, "calendar": self.calendar}
        return describe({"points": self.labels | {k: v for k, v in options.items() if v}})

    def __repr__(self) -> str:
        return f"<{self.shape[0]} Points in {', '.join(self.names)}>"


def _positions(labels: Any, unit: str | None) -> Any:
    """Labels as kernels see them. Dates without a unit match no position."""
    if not is_dated(labels):
        return labels
    return np.full(labels.shape, np.nan) if unit is None else since_epoch(labels, unit)


def _labels(name: str, given: Any, unit: str | None, calendar: str | None) -> Any:
    values = np.atleast_1d(given)
    text = values.dtype.kind in "UO" and values.size and isinstance(values.flat[0], str)
    dated = is_dated(values) or (unit and text)
    if values.dtype.kind not in "iuf" and not dated:
        raise TypeError(
            f"coordinate {name!r} must hold numbers, or dates along with a unit, got values of "
            f"type {values.dtype}"
        )
    if values.ndim != 1 or not values.size:
        raise ValueError(f"coordinate {name!r} must be 1-D and not empty, got shape {values.shape}")
    if dated:
        return _dates(name, values, unit, calendar)
    bad = np.flatnonzero(~np.isfinite(values) | np.ma.getmaskarray(values))
    if bad.size:
        raise ValueError(f"coordinate {name!r} must be finite, got {values[bad[0]]} at {bad[0]}")
    numbers = np.array(values, np.float64)
    numbers.flags.writeable = False
    return numbers


def _dates(name: str, values: Any, unit: str | None, calendar: str | None) -> Any:
    if unit is None:
        raise ValueError(
            f"coordinate {name!r} holds dates: state the unit that the kernel and the measure "
            'count time in, as in Points(..., unit="hours"); no axis can then be called "unit"'
        )
    if np.ma.is_masked(values):
        raise ValueError(f"coordinate {name!r} has masked dates; drop those points")
    try:
        dates = as_dates(values, calendar_for(values, calendar))
    except ValueError as error:
        raise ValueError(f"coordinate {name!r}: {error}") from None
    dates.flags.writeable = False
    return dates


Domain: TypeAlias = Grid | Points


def position_of(domain: Domain, name: str, value: Any) -> float:
    """A position as kernels see it, from a number or, on a datetime axis, a date."""
    value = np.asarray(getattr(value, "values", value))[()]
    if isinstance(domain, Grid):
        unit, calendar = domain.axes[name].unit, domain.axes[name].calendar
    else:
        unit, calendar = domain.unit if is_dated(domain.labels[name]) else None, domain.calendar
    if unit is not None and np.asarray(value).dtype.kind not in "iuf":
        return float(since_epoch(as_dates(value, calendar), unit))
    return real(f"the position on axis {name!r}", value)


def index_of(domain: Domain, point: Mapping[str, Any]) -> int:
    """The flat index of the output point with these coordinates, or with this `point` number."""
    if isinstance(domain, Points) and set(point) == {"point"}:
        return integer("point", point["point"], 0, domain.shape[0] - 1)
    if set(point) != set(domain.names):
        raise ValueError(f"an output point needs the axes {domain.names}, got {tuple(point)}")
    wanted = {name: position_of(domain, name, point[name]) for name in domain.names}
    if isinstance(domain, Grid):
        axes = domain.axes
        index = [round((wanted[name] - axis.origin) / axis.step) for name, axis in axes.items()]
        flat = int(np.ravel_multi_index(index, domain.shape, mode="clip"))
        slack = {name: 0.01 * abs(axis.step) for name, axis in axes.items()}
    else:
        flat = int(np.argmin(sum((domain.coordinates[n] - v) ** 2 for n, v in wanted.items())))
        slack = {name: 1e-9 * np.abs(line).max() for name, line in domain.coordinates.items()}
    found = {name: float(line[0]) for name, line in domain.positions(np.array([flat])).items()}
    if any(abs(found[name] - wanted[name]) > slack[name] for name in wanted):
        raise ValueError(f"{wanted} is not an output point; the nearest is {found}")
    return flat
