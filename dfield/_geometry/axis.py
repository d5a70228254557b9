"""One evenly spaced axis of a grid."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from dfield._arguments import choice, integer, real, set_fields
from dfield._arrays import Floats
from dfield._description import describe
from dfield._geometry.dates import (
    TIME_UNITS,
    as_dates,
    calendar_for,
    from_ticks,
    since_epoch,
    ticks_per,
    to_ticks,
)
from dfield._geometry.spacing import Spacing, continues, same_lattice

MAX_AXIS_SIZE = 2**40
MAX_DIMENSIONS = 4


def is_storable(name: Any) -> bool:
    """Whether this can name an array in a Zarr store."""
    return (
        isinstance(name, str)
        and name.isprintable()
        and name.strip(". ") not in ("", "zarr.json")
        and not name.startswith("__")
        and not {"/", "\\"} & set(name)
    )


def check_names(names: Collection[Any], owner: str) -> None:
    """Axis names become dimension names and keys in a store."""
    if not 1 <= len(names) <= MAX_DIMENSIONS:
        raise ValueError(f"{owner} needs 1 to {MAX_DIMENSIONS} named axes, got {len(names)}")
    for name in names:
        if name in ("field", "realization"):
            raise ValueError(f"{name!r} is taken by the dataset; give the axis another name")
        if not is_storable(name):
            raise ValueError(f"{name!r} cannot name an axis in a Zarr store; use a plain word")


def named_axes(axes: Any, what: str, owner: str) -> dict[str, str]:
    """For each axis the name of `what` holds it, from one name, several, or a mapping."""
    axes = [axes] if isinstance(axes, str) else axes
    ordered = isinstance(axes, Iterable) and not isinstance(axes, set | frozenset)
    names = list(axes.values() if isinstance(axes, Mapping) else axes) if ordered else []
    if not ordered or not all(isinstance(name, str | int) for name in names):
        raise TypeError(
            f'axes must name {what}s in order, as in ["lat", "lon"] or {{"y": "lat", "x": "lon"}}, '
            f"got {axes!r:.80}"
        )
    if len(set(names := list(map(str, names)))) < len(names):
        raise ValueError(f"axes must name each {what} once, got {names}")
    sources = dict(zip(axes if isinstance(axes, Mapping) else names, names, strict=True))
    check_names(sources, owner)
    return sources


@dataclass(frozen=True)
class Axis:
    """The points start + i·step for 0 ≤ i < size.

    Parameters
    ----------
    start : float, date or str
        The first point. With a `unit` it is a date: NumPy's, Python's, cftime's or ISO text.
    step : float or timedelta
        The distance between points, which may be negative.
    size : int
        The number of points.
    unit : {"days", "hours", "minutes", "seconds"}, optional
        Makes the coordinate hold dates. `step`, kernels and measures then count time in this
        unit, from the start of 1970.
    calendar : str, optional
        A CF calendar such as "360_day" or "noleap", which needs the package cftime. By default it
        is that of a cftime `start`; otherwise the dates are NumPy's.
    periodic : bool
        Whether the field repeats after size·|step|.
    attrs : mapping
        Attributes of the coordinate.

    Examples
    --------
    >>> Axis(10.0, -0.5, 3).labels().tolist()
    [10.0, 9.5, 9.0]
    >>> Axis("1970-01-02", 6, 4, unit="hours").origin
    24.0
    """

    start: Any
    step: float
    size: int
    _: KW_ONLY
    unit: str | None = None
    calendar: str | None = None
    periodic: bool = False
    attrs: Mapping[str, Any] = field(default_factory=dict, hash=False)
    _labels: Any = field(default=None, init=False, repr=False, compare=False)
    #: The last label, where start + (size − 1)·step misses it by rounding.
    _stop: float | None = field(default=None, init=False, repr=False, compare=False)
    #: From a template, the start and step through its first and last labels: see `literal`.
    _literal: tuple[Any, float] | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        size = integer("an axis's size", self.size, 1, MAX_AXIS_SIZE)
        set_fields(self, calendar=calendar_for(self.start, self.calendar))
        start, step = self._dated() if self.unit is not None else (self.start, self.step)
        if self.unit is None:
            if self.calendar or isinstance(start, np.datetime64) or hasattr(start, "isoformat"):
                raise ValueError(f'an axis that starts at {start} needs a unit, as in unit="hours"')
            start = real("an axis's start", start)
        step = real("an axis's step", step)
        if not isinstance(self.periodic, bool):
            raise TypeError(f"periodic must be true or false, got {self.periodic!r}")
        if not isinstance(self.attrs, Mapping):
            raise TypeError(f"an axis's attrs must be a mapping, got {self.attrs!r}")
        set_fields(self, start=start, step=step, size=size, attrs=describe(self.attrs))
        if step == 0:
            raise ValueError("an axis's step must not be 0")
        far = max(abs(self.origin), abs(self.origin + step * (size - 1)))
        if not far < abs(step) * 2**46:
            raise ValueError(
                f"float64 cannot tell points {abs(step):g} apart at {far:g}; "
                "move the axis nearer to 0 or use a larger step"
            )
        if self.unit is not None and far * ticks_per(self.unit, self.calendar) >= 2**63:
            years = "-290,000 and 290,000" if self.calendar else "1678 and 2261"
            raise ValueError(f"a datetime axis must lie between the years {years}")

    def _dated(self) -> tuple[Any, Any]:
        unit = choice("an axis's unit", self.unit, TIME_UNITS)
        try:
            start = as_dates(self.start, self.calendar).reshape(())[()]
        except ValueError as error:
            raise ValueError(f"an axis with a unit starts at a date: {error}") from None
        step: Any = self.step
        if isinstance(step, np.timedelta64) or hasattr(step, "total_seconds"):
            step = float(np.timedelta64(step) / np.timedelta64(TIME_UNITS[unit], "ns"))
        return start, step

    @classmethod
    def linspace(cls, start: float, stop: float, size: int, **options: Any) -> "Axis":
        """The points start + i·(stop − start)/(size − 1) for 0 ≤ i < size.

        Parameters
        ----------
        start, stop : float
            The first point and the last.
        size : int
            The number of points, at least 2.
        **options : bool or mapping
            `periodic` and `attrs`, as for `Axis`.

        Examples
        --------
        >>> Axis.linspace(0.0, 1.0, 5).labels().tolist()
        [0.0, 0.25, 0.5, 0.75, 1.0]
        """
        size, stop = (
            integer("the size of Axis.linspace", size, 2, MAX_AXIS_SIZE),
            real("stop", stop),
        )
        axis = cls(start, (stop - real("start", start)) / (size - 1), size, **options)
        if axis.labels(slice(-1, None))[0] != stop:
            set_fields(axis, _stop=stop)
        return axis

    @property
    def origin(self) -> float:
        """The first point as a number, in the units that kernels see."""
        return self.start if self.unit is None else float(since_epoch(self.start, self.unit))

    def positions(self, index: Any) -> Floats:
        """The points with these indices, as numbers."""
        values = self.origin + self.step * np.asarray(index)
        # Processes start at 0, so a point must not miss it by rounding alone.
        return np.where(np.abs(values) <= 1e-15 * abs(self.origin), 0.0, values)

    def relabelled(self, labels: Any, literal: tuple[Any, float] | None) -> "Axis":
        """This axis under a template's labels, which differ from its points by rounding alone."""
        axis = replace(self)
        if not np.array_equal(axis.labels(), labels):
            set_fields(axis, _labels=np.array(labels))
        set_fields(axis, _literal=literal)
        return axis

    def respaced(self, start: Any, step: float) -> "Axis":
        """This axis's labels on another reading of their start and step."""
        return replace(self, start=start, step=step).relabelled(self.labels(), self._literal)

    @property
    def literal(self) -> "Axis | None":
        """For an axis from a template, the one that dfield 0.1 read there, and its stores hold."""
        return None if self._literal is None else self.respaced(*self._literal)

    def as_stored(self, stored: Mapping[str, Any]) -> "Axis":
        """With a store's start and step, if they are another reading of the template's labels."""
        if (literal := self.literal) is None:
            return self
        try:
            other, size = self.respaced(stored["start"], stored["step"]), int(stored["size"])
        except (LookupError, TypeError, ValueError):
            return self
        theirs, own, former = (Spacing(a.origin, a.step) for a in (other, self, literal))
        same = any(same_lattice(ours, theirs, self.size) for ours in (own, former))
        rounded = self.unit is None and continues(theirs, size, own, self.labels())
        return other if same or rounded else self

    def labels(self, part: slice = slice(None)) -> Any:
        """The coordinate's values: numbers, or datetimes on an axis with a unit."""
        if self._labels is not None:
            return self._labels[part]
        if self.unit is None:
            values = np.arange(*part.indices(self.size), dtype=np.float64)
            values *= self.step
            values += self.start
            if self._stop is not None and self.size - 1 in range(self.size)[part]:
                values[range(self.size)[part].index(self.size - 1)] = self._stop
            return values
        step = round(self.step * ticks_per(self.unit, self.calendar))
        ticks = to_ticks(self.start) + step * np.arange(*part.indices(self.size))
        return from_ticks(ticks, self.calendar)

    def description(self) -> dict[str, Any]:
        options = {name: getattr(self, name) for name in ("unit", "calendar", "periodic", "attrs")}
        given = {name: value for name, value in options.items() if value}
        spacing = {"step": self.step} if self._stop is None else {"stop": self._stop}
        return describe({"start": self.start, **spacing, "size": self.size, **given})
