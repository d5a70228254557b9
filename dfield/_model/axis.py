"""One evenly spaced axis of a grid."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from dfield._model.arrays import Floats
from dfield._model.description import describe
from dfield._model.validation import choice, integer, real, settle

MAX_AXIS_SIZE = 2**40
_NO_DATE = np.datetime64("NaT", "ns")
#: Nanoseconds in each unit that a datetime axis can be measured in.
TIME_UNITS = {
    "days": 86_400 * 10**9,
    "hours": 3_600 * 10**9,
    "minutes": 60 * 10**9,
    "seconds": 10**9,
}


def since_epoch(times: Any, unit: str) -> Any:
    """Datetimes as numbers of `unit` since 1970, so that all windows share one lattice."""
    whole, rest = np.divmod(np.asarray(times, "datetime64[ns]").astype(np.int64), TIME_UNITS[unit])
    return whole + rest / TIME_UNITS[unit]


@dataclass(frozen=True)
class Axis:
    """The points start + i·step for 0 ≤ i < size.

    With a `unit` ("days", "hours", "minutes" or "seconds"), `start` is a date and the coordinate
    holds datetimes; `step`, kernels and measures then count time in that unit. On a `periodic`
    axis the field repeats after size·|step|. `attrs` go to the coordinate.
    """

    start: Any
    step: float
    size: int
    _: KW_ONLY
    unit: str | None = None
    periodic: bool = False
    attrs: Mapping[str, Any] = field(default_factory=dict, hash=False)
    _labels: Any = field(default=None, init=False, repr=False, compare=False)
    #: The last label, where start + (size − 1)·step misses it by rounding.
    _stop: float | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        size = integer("an axis's size", self.size, 1, MAX_AXIS_SIZE)
        start, step = self._dated() if self.unit is not None else (self.start, self.step)
        if self.unit is None:
            if isinstance(start, np.datetime64) or hasattr(start, "isoformat"):
                raise ValueError(f'an axis that starts at {start} needs a unit, as in unit="hours"')
            start = real("an axis's start", start)
        step = real("an axis's step", step)
        if not isinstance(self.periodic, bool):
            raise TypeError(f"periodic must be true or false, got {self.periodic!r}")
        if not isinstance(self.attrs, Mapping):
            raise TypeError(f"an axis's attrs must be a mapping, got {self.attrs!r}")
        settle(self, start=start, step=step, size=size, attrs=describe(self.attrs))
        if step == 0:
            raise ValueError("an axis's step must not be 0")
        far = max(abs(self.origin), abs(self.origin + step * (size - 1)))
        if not far < abs(step) * 2**46:
            raise ValueError(
                f"float64 cannot tell points {abs(step):g} apart at {far:g}; "
                "move the axis nearer to 0 or use a larger step"
            )
        if self.unit is not None and far * TIME_UNITS[self.unit] >= 2**63:
            raise ValueError("a datetime axis must lie between the years 1678 and 2261")

    def _dated(self) -> tuple[np.datetime64, Any]:
        unit = choice("an axis's unit", self.unit, TIME_UNITS)
        try:
            start = np.datetime64(_NO_DATE if isinstance(self.start, int) else self.start)
        except ValueError:
            start = _NO_DATE
        if np.isnat(start) or not 1678 <= start.astype("datetime64[Y]").astype(int) + 1970 <= 2261:
            raise ValueError(
                'an axis with a unit starts at a date from 1678 to 2261, such as "2024-06-01T12:00"'
                f", got {self.start!r}"
            )
        step: Any = self.step
        if isinstance(step, np.timedelta64) or hasattr(step, "total_seconds"):
            step = float(np.timedelta64(step) / np.timedelta64(TIME_UNITS[unit], "ns"))
        return start.astype("datetime64[ns]"), step

    @classmethod
    def linspace(cls, start: float, stop: float, size: int, **options: Any) -> "Axis":
        """`size` points from `start` to `stop`, both included; `options` are as for Axis."""
        size, stop = (
            integer("the size of Axis.linspace", size, 2, MAX_AXIS_SIZE),
            real("stop", stop),
        )
        axis = cls(start, (stop - real("start", start)) / (size - 1), size, **options)
        if axis.labels(slice(-1, None))[0] != stop:
            settle(axis, _stop=stop)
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

    def relabelled(self, labels: Any) -> "Axis":
        """This axis under labels that differ from its points by rounding alone."""
        axis = replace(self)
        settle(axis, _labels=np.array(labels))
        return axis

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
        step = np.timedelta64(round(self.step * TIME_UNITS[self.unit]), "ns")
        return self.start + step * np.arange(*part.indices(self.size))

    def description(self) -> dict[str, Any]:
        options = {"unit": self.unit, "periodic": self.periodic, "attrs": self.attrs}
        given = {name: value for name, value in options.items() if value}
        spacing = {"step": self.step} if self._stop is None else {"stop": self._stop}
        return describe({"start": self.start, **spacing, "size": self.size, **given})
