"""Where the field is wanted: on a grid, or at scattered points."""

import math
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np

from dfield._model.arrays import Floats, Integers
from dfield._model.axis import Axis, since_epoch
from dfield._model.description import describe
from dfield._model.like import axes_like, reference_system
from dfield._model.validation import integer, real

MAX_DIMENSIONS = 4
MAX_POINTS = 10**16


def check_names(names: Collection[Any], owner: str) -> None:
    """Axis names become dimension names and keys in a store."""
    if not 1 <= len(names) <= MAX_DIMENSIONS:
        raise ValueError(f"{owner} needs 1 to {MAX_DIMENSIONS} named axes, got {len(names)}")
    for name in names:
        if name in ("field", "realization"):
            raise ValueError(f"{name!r} is taken by the dataset; give the axis another name")
        if (
            not isinstance(name, str)
            or not name.isprintable()
            or name.strip(". ") in ("", "zarr.json")
            or name.startswith("__")
            or {"/", "\\"} & set(name)
        ):
            raise ValueError(f"{name!r} cannot name an axis in a Zarr store; use a plain word")


class Grid:
    """Evenly spaced points, as in `Grid(y=Axis(...), x=Axis(...))`, in that dimension order."""

    def __init__(self, /, **axes: Axis) -> None:
        check_names(axes, "a Grid")
        for name, axis in axes.items():
            if not isinstance(axis, Axis):
                raise TypeError(f"axis {name!r} must be an Axis(start, step, size), got {axis!r}")
        self.axes: Mapping[str, Axis] = axes
        #: Attributes of the scalar coordinate that holds the CRS, under that coordinate's name.
        self.crs: Mapping[str, Mapping[str, Any]] = {}
        self.names = self.dims = tuple(axes)
        self.shape = tuple(axis.size for axis in axes.values())
        if math.prod(self.shape) > MAX_POINTS:
            raise ValueError(
                f"the grid has {math.prod(self.shape):.3g} points; the limit is {MAX_POINTS:.0e}"
            )

    @classmethod
    def like(
        cls, template: Any, *, unit: str | None = None, periodic: str | Collection[str] = ()
    ) -> "Grid":
        """The grid of an xarray object, with its coordinates' attributes and its CRS.

        A datetime axis needs the `unit` that kernels and measures count time in. `periodic` names
        the axes that wrap around.
        """
        grid = cls(**axes_like(template, unit, periodic))
        grid.crs = reference_system(template)
        return grid

    def positions(self, flat: Integers) -> dict[str, Floats]:
        """The points with these indices into the flattened grid."""
        indices = np.unravel_index(flat, self.shape)
        return {n: self.axes[n].positions(i) for n, i in zip(self.names, indices, strict=True)}

    def description(self) -> dict[str, Any]:
        return describe({"grid": self.axes, **({"crs": self.crs} if self.crs else {})})

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Grid) and self.names == other.names
        return same and self.description() == describe(other)

    def __hash__(self) -> int:
        return hash(tuple(self.axes.items()))

    def __repr__(self) -> str:
        return f"Grid({', '.join(f'{name}={axis!r}' for name, axis in self.axes.items())})"


class Points:
    """Scattered points, as in `Points(y=array, x=array)`, along the dimension `point`."""

    dims = ("point",)

    def __init__(self, /, **coordinates: Any) -> None:
        check_names(coordinates, "Points")
        if "point" in coordinates:
            raise ValueError("'point' is taken by the dataset; give the axis another name")
        self.coordinates = {name: _coordinate(name, given) for name, given in coordinates.items()}
        sizes = {name: len(values) for name, values in self.coordinates.items()}
        if len(set(sizes.values())) > 1:
            raise ValueError(f"the coordinates of Points must have one length, got {sizes}")
        self.names = tuple(coordinates)
        self.shape: tuple[int, ...] = (sizes[self.names[0]],)

    def positions(self, flat: Integers) -> dict[str, Floats]:
        """The points with these indices."""
        return {name: values[flat] for name, values in self.coordinates.items()}

    def description(self) -> dict[str, Any]:
        return describe({"points": self.coordinates})

    def __repr__(self) -> str:
        return f"<{self.shape[0]} Points in {', '.join(self.names)}>"


def _coordinate(name: str, given: Any) -> Floats:
    values = np.atleast_1d(given)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"coordinate {name!r} must hold numbers, got values of type {values.dtype}")
    if values.ndim != 1 or not values.size:
        raise ValueError(f"coordinate {name!r} must be 1-D and not empty, got shape {values.shape}")
    bad = np.flatnonzero(~np.isfinite(values) | np.ma.getmaskarray(values))
    if bad.size:
        raise ValueError(f"coordinate {name!r} must be finite, got {values[bad[0]]} at {bad[0]}")
    copy = np.array(values, np.float64)
    copy.flags.writeable = False
    return copy


Domain: TypeAlias = Grid | Points


def position_of(domain: Domain, name: str, value: Any) -> float:
    """A position as kernels see it, from a number or, on a datetime axis, a date."""
    value = np.asarray(getattr(value, "values", value))[()]
    unit = domain.axes[name].unit if isinstance(domain, Grid) else None
    if unit is not None and not isinstance(value, np.integer | np.floating):
        return float(since_epoch(np.datetime64(value), unit))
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
