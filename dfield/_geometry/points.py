"""Points anywhere: in a list, or in the shape of a template."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dfield._arguments import choice, integer
from dfield._arrays import Floats, Integers, Names
from dfield._description import describe
from dfield._geometry.auxiliary import Auxiliary
from dfield._geometry.axis import check_names
from dfield._geometry.dates import TIME_UNITS, calendar_of, decoded, is_dated, ticks_in
from dfield._geometry.domains import MAX_POINTS, Domain
from dfield._geometry.point_templates import check_source, dims_like, source_like, sources_like
from dfield._geometry.positions import as_position, as_positions, checked_labels
from dfield._geometry.templates import auxiliaries, reference_system


class Points(Domain):
    """Scattered points, as in `Points(y=array, x=array)`, along the dimension `point`.

    `Points.like` takes them from an xarray object instead, and keeps its shape.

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

    dims: Names = ("point",)
    #: Each axis's positions, as an array that broadcasts to `shape`.
    _lines: Mapping[str, Floats]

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
        self._lines = {name: as_positions(line, unit) for name, line in self.labels.items()}
        sizes = {name: len(values) for name, values in self._lines.items()}
        if len(set(sizes.values())) > 1:
            raise ValueError(f"the coordinates of Points must have one length, got {sizes}")
        self.names = tuple(coordinates)
        self.dated = tuple(name for name in self.names if is_dated(self.labels[name]))
        self.shape = (sizes[self.names[0]],)

    @staticmethod
    def like(
        template: Any, axes: str | Sequence[str] | Mapping[str, str], *, unit: str | None = None
    ) -> "Points":
        """The points of an xarray object: uneven axes, a curvilinear grid, a mesh or stations.

        The field keeps the template's dimensions, its coordinates and its CRS. Its values are
        those of plain `Points` on the named coordinates, broadcast and flattened.

        Parameters
        ----------
        template : xarray.DataArray or xarray.Dataset
            The field has all the dimensions of a DataArray, and repeats along any that no axis
            spans. Of a Dataset it has those that the axes span.
        axes : str, sequence of str, or mapping
            One to four coordinates of any shape, or variables of a Dataset, that hold finite
            numbers or dates. A mapping such as {"y": "lat_rho", "x": "lon_rho"} gives them other
            names for kernels and measures. Their order is part of what a seed means.
        unit : {"days", "hours", "minutes", "seconds"}, optional
            The unit that kernels and measures count time in. An axis of dates needs it.

        Examples
        --------
        >>> coords = {"depth": [0.0, 5.0, 20.0], "east": ("well", [3.0, 8.0]), "well": ["A", "B"]}
        >>> template = xr.DataArray(np.zeros((3, 2)), coords, ("depth", "well"))
        >>> points = Points.like(template, {"z": "depth", "x": "east"})
        >>> model = Model(kernels.Epanechnikov(10.0), measures.Gaussian())
        >>> simulate(model, points, seed=1).to_xarray().field.sel(well="B").shape
        (3,)
        """
        sources = sources_like(template, axes)
        crs = reference_system(template)
        dims = dims_like(template, sources.values(), crs)
        coords = {name: source_like(template, name, dims) for name in sources.values()}
        # A Dataset may hold several grids, and the coordinates of the others are not missed.
        others = {dim for dim, size in template.sizes.items() if dim not in dims and size != 1}
        foreign = [name for name, labels in template.coords.items() if others & {*labels.dims}]
        coords |= auxiliaries(template, dims, {*coords, *crs, *foreign}, text=True)
        return ShapedPoints({dim: template.sizes[dim] for dim in dims}, sources, coords, unit, crs)

    @property
    def coordinates(self) -> dict[str, Floats]:
        """The positions of all points as kernels see them, in one flat array for each axis."""
        return {n: np.broadcast_to(line, self.shape).reshape(-1) for n, line in self._lines.items()}

    def positions(self, flat: Integers) -> dict[str, Floats]:
        index = np.unravel_index(flat, self.shape) if len(self.shape) > 1 else flat
        return {n: np.broadcast_to(line, self.shape)[index] for n, line in self._lines.items()}

    def take(self, flat: Integers) -> "Points":
        """The points with these numbers, as a plain list."""
        index = np.unravel_index(flat, self.shape)
        labels = {n: np.broadcast_to(self._labels(n), self.shape)[index] for n in self.names}
        return Points(**labels, **({"unit": self.unit} if self.dated else {}))

    def label(self, flat: int) -> str:
        """One point, as a message names it."""
        labels = self.take(np.array([flat])).labels
        return ", ".join(f"{name}={line[0]}" for name, line in labels.items())

    def _labels(self, name: str) -> Any:
        """An axis's numbers or dates, as an array that broadcasts to `shape`."""
        return self.labels[name]

    def position_of(self, name: str, value: Any) -> float:
        unit = self.unit if name in self.dated else None
        return as_position(name, value, unit, self.calendar)

    def extremes(self) -> list[int]:
        return list(self._extremes)

    @functools.cached_property
    def _extremes(self) -> list[int]:
        lines = self._lines.values()
        ends = [self._flat(line, end) for line in lines for end in (line.argmax(), line.argmin())]
        return ends + [self._flat(line, _least_but_zero(np.abs(line))) for line in lines]

    def _flat(self, part: Floats, index: Any) -> int:
        """The first point to which this entry of an array broadcasts."""
        return int(np.ravel_multi_index(np.unravel_index(index, part.shape), self.shape))

    def _distances(self, position: Mapping[str, float]) -> list[Floats]:
        """Terms of the squared distance that share no dimension, so each can be searched alone."""
        terms: list[Floats] = []
        for name, at in position.items():
            term, apart = (self._lines[name] - at) ** 2, []
            for other in terms:
                if np.minimum(term.shape, other.shape).max() > 1:
                    term = term + other
                else:
                    apart.append(other)
            terms = [*apart, term]
        return terms

    def nearest(self, position: Mapping[str, float]) -> tuple[int, dict[str, float]]:
        flat = sum(self._flat(term, term.argmin()) for term in self._distances(position))
        return flat, {n: self._rounding(n) * np.abs(line).max() for n, line in self._lines.items()}

    def _rounding(self, name: str) -> float:
        return 1e-9

    def neighbour(self, flat: int) -> int:
        """The nearest point that lies elsewhere, if there is one."""
        here = {name: float(at[0]) for name, at in self.positions(np.array([flat])).items()}
        own, found = np.array(np.unravel_index(flat, self.shape)), []
        for term in self._distances(here):
            index = np.unravel_index(_least_but_zero(term), term.shape)
            moved = np.where(np.greater(term.shape, 1), index, own)
            found.append((term[index] or np.inf, int(np.ravel_multi_index(moved, self.shape))))
        return min(found)[1]

    def index_of(self, point: Mapping[str, Any]) -> int:
        if set(point) == {"point"}:
            return integer("point", point["point"], 0, math.prod(self.shape) - 1)
        return super().index_of(point)

    def other_coordinates(self) -> dict[str, tuple[Names, Any, dict[str, Any]]]:
        return {name: (self.dims, labels, {}) for name, labels in self.labels.items()}

    def stored_labels(self, name: str, region: tuple[slice, ...]) -> Any:
        return self.labels[name][region]

    def has_labels(self, name: str, labels: Any) -> bool:
        found = as_positions(decoded(labels.values, labels.attrs), self.unit)
        rtol = 1e-12 if is_dated(self.labels[name]) else 1e-6
        return np.allclose(found, self._lines[name], rtol=rtol, atol=0)

    def description(self) -> dict[str, Any]:
        options = {"unit": self.unit, "calendar": self.calendar}
        return describe({"points": self.labels | {k: v for k, v in options.items() if v}})

    def __repr__(self) -> str:
        return f"<{self.shape[0]} Points in {', '.join(self.names)}>"


class ShapedPoints(Points):
    """Points on any dimensions, placed by some of a dataset's coordinates.

    Each coordinate is held once, as a store holds it, and only on its own dimensions.
    """

    # A reader of format 1 would take these dimensions for evenly spaced axes.
    store_format = 2

    def __init__(
        self,
        sizes: Mapping[str, int],
        sources: Mapping[str, str],
        coords: Mapping[str, Auxiliary],
        unit: str | None,
        crs: Mapping[str, Mapping[str, Any]],
    ) -> None:
        self.names, self.dims, self.shape = tuple(sources), tuple(sizes), tuple(sizes.values())
        self._sources, self.coords, self.crs = dict(sources), coords, crs
        self.unit = None if unit is None else choice("unit", unit, TIME_UNITS)
        if not 1 <= (count := math.prod(self.shape)) <= MAX_POINTS or not sizes:
            raise ValueError(
                f"a template needs a dimension and 1 to {MAX_POINTS:.0e} points, and this one has "
                f"the sizes {dict(sizes)}{'; add one with expand_dims' if count == 1 else ''}"
            )
        for name in sources.values():
            check_source(name, coords[name], unit)
        firsts = {axis: coords[name].first() for axis, name in sources.items()}
        self.dated = tuple(axis for axis, first in firsts.items() if is_dated(first))
        calendars = {calendar_of(firsts[axis]) for axis in self.dated}
        if unit and not calendars:
            raise ValueError(f"a unit is for dates, and none of the axes {self.names} holds any")
        if len(calendars) > 1:
            raise ValueError(f"the axes {self.dated} need one calendar; convert one of them")
        self.calendar = next(iter(calendars), None)

    @property
    def sources(self) -> Mapping[str, str]:
        return self._sources

    @functools.cached_property
    def _lines(self) -> Mapping[str, Floats]:  # type: ignore[override]
        return {axis: self._line(axis) for axis in self.names}

    def _line(self, axis: str) -> Floats:
        source = self.coords[self._sources[axis]]
        values = source.values
        if self.unit and axis in self.dated:
            values = ticks_in(values, self.unit, self.calendar)
        return self._spread(source, np.asarray(values, np.float64))

    def _labels(self, name: str) -> Any:
        source = self.coords[self._sources[name]]
        return self._spread(source, np.asarray(source.labels()[0]))

    def _spread(self, source: Auxiliary, values: Any) -> Any:
        order = [source.dims.index(dim) for dim in self.dims if dim in source.dims]
        spread = tuple(slice(None) if dim in source.dims else None for dim in self.dims)
        return values.transpose(order)[spread]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lines"}

    def _rounding(self, name: str) -> float:
        return 1e-7 if self.coords[self._sources[name]].values.dtype == np.float32 else 1e-9

    def index_of(self, point: Mapping[str, Any]) -> int:
        """Beside its axes and its number, its dimensions name a point, as in xarray's `sel`."""
        if set(point) in ({"point"}, set(self.names)):
            return super().index_of(point)
        sizes = dict(zip(self.dims, self.shape, strict=True))
        if not {dim for dim in sizes if sizes[dim] > 1} <= point.keys() <= sizes.keys():
            raise ValueError(
                f"an output point needs the axes {self.names}, the dimensions {self.dims} or its "
                f"number as 'point', got {tuple(point)}"
            )
        index = [self._index(d, point[d], n) if d in point else 0 for d, n in sizes.items()]
        return int(np.ravel_multi_index(index, self.shape))

    def _index(self, dim: str, label: Any, size: int) -> int:
        if dim not in self.coords or self.coords[dim].dims != (dim,):
            return integer(dim, label, 0, size - 1)
        if (index := self.coords[dim].find(label)) is None:
            raise ValueError(f"{label!r} is not a label of {dim!r}")
        return index

    def other_coordinates(self) -> dict[str, tuple[Names, Any, dict[str, Any]]]:
        others = {name: (labels.dims, *labels.labels()) for name, labels in self.coords.items()}
        return others | {name: ((), 0, dict(attrs)) for name, attrs in self.crs.items()}

    def stored_labels(self, name: str, region: tuple[slice, ...]) -> Any:
        return self.coords[name].values[*region, ...] if name in self.coords else np.asarray(0)

    def has_labels(self, name: str, labels: Any) -> bool:
        own = self.coords[name]
        if set(labels.dims) != set(own.dims):
            return False
        found = as_positions(decoded(labels.transpose(*own.dims).values, labels.attrs), self.unit)
        if self.unit and is_dated(own.first()):
            wanted = ticks_in(own.values, self.unit, self.calendar)
            return np.allclose(found, wanted, rtol=1e-12, atol=0)
        return np.allclose(found, own.values, rtol=1e-6, atol=0)

    def description(self) -> dict[str, Any]:
        sizes = dict(zip(self.dims, self.shape, strict=True))
        template = {"sizes": sizes, "axes": self._sources} | (
            {"unit": self.unit} if self.unit else {}
        )
        parts = {"template": template, "crs": self.crs, "coords": self.coords}
        return describe({name: part for name, part in parts.items() if part})

    def __repr__(self) -> str:
        sizes = " x ".join(f"{dim} {size}" for dim, size in zip(self.dims, self.shape, strict=True))
        return f"<{sizes} Points in {', '.join(self.names)}>"


def _least_but_zero(sizes: Floats) -> int:
    return int(np.where(sizes, sizes, np.inf).argmin())
