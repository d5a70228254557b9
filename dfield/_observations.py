"""Measured values at points, to fit a model to or to condition a field on."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dfield._arguments import real, require
from dfield._arrays import Floats, Integers
from dfield._display import Displayed
from dfield._geometry.alignment import aligned
from dfield._geometry.axis import named_axes
from dfield._geometry.dates import calendar_of, is_dated, to_ticks
from dfield._geometry.points import Points
from dfield._tables.columns import Conventions, Table
from dfield._tables.opening import as_table


class Observations(Displayed):
    """Values that were measured at some points.

    A missing value (NaN, None or masked) is skipped, and counted in `skipped`. An exact value that
    is repeated at one location is kept once, and its repeats are counted in `repeated`.

    Parameters
    ----------
    values : array_like
        One for each point. On the dimensions of `Points.like`, a DataArray goes by its labels.
    points : Points
        Where they were measured. They need not be output points.
    error : float or array_like
        The standard deviation of independent Gaussian measurement noise, for all values or for
        each. With 0 the value is exact.

    Examples
    --------
    >>> wells = Observations([0.21, np.nan, 0.18], Points(y=[0, 4, 9], x=[3, 1, 7]), error=0.01)
    >>> len(wells), wells.skipped
    (2, 1)
    """

    def __init__(self, values: Any, points: Points, error: Any = 0.0) -> None:
        require(points, Points, "points must be a dfield.Points, as in Points(y=ys, x=xs)")
        self._take(values, points, error, "number {}".format)

    def _take(self, values: Any, points: Points, error: Any, row: Callable[[int], str]) -> None:
        given = _numbers("values", values, points)
        known = np.flatnonzero(~np.isnan(given))
        if not len(known):
            raise ValueError(f"there is nothing to go on: all {given.size:,} values are missing")
        errors = _numbers("error", error, points, broadcast=True)
        for name, numbers, rule in (("values", given, "finite"), ("error", errors, "0 or more")):
            bad = known[~np.isfinite(numbers[known]) | ((numbers[known] < 0) & (name == "error"))]
            if len(bad):
                raise ValueError(f"{name} must be {rule}, got {numbers[bad[0]]} at {row(bad[0])}")
        kept = _distinct(known, given, errors, points, row)
        #: How many values were missing.
        self.skipped = given.size - len(known)
        #: How many exact values were left out as repeats.
        self.repeated = len(known) - len(kept)
        self.values, self.error = _frozen(given[kept]), _frozen(errors[kept])
        self.points = points.take(kept)

    @staticmethod
    def from_table(
        table_or_path: Any,
        value: str,
        axes: str | Sequence[str] | Mapping[str, str],
        *,
        error: float | str = 0.0,
        unit: str | None = None,
        missing: Any = None,
        decimal: str | None = None,
        day_first: bool | None = None,
    ) -> "Observations":
        """The observations in some columns of a table, one in each row.

        Rows without a value are skipped and counted. Whatever could be read in two ways is refused,
        with its line and column and the option that settles it.

        Parameters
        ----------
        table_or_path : path, pandas.DataFrame, xarray.Dataset or mapping of columns
            A path leads to NetCDF, Zarr, or text such as CSV, whose separator, encoding and header
            are found. In a dataset, each entry of `value` is a row, whatever its dimensions.
        value : str
            The column of values. Case, spaces and units in brackets make no difference to a name.
        axes : sequence of str, or mapping
            The columns of coordinates. A mapping such as {"y": "north", "x": "east"} gives the
            axes other names than their columns.
        error : float or str
            The standard deviation of measurement noise, or the column that holds it.
        unit : {"days", "hours", "minutes", "seconds"}, optional
            The unit that the model counts time in. A column of dates needs it.
        missing : float, str or a list of those, optional
            What else stands for "no value", beside an empty cell, NA, NaN and the like. Unless it
            is given, if only as [], a stray number such as −9999 is refused.
        decimal : {".", ","}, optional
            The decimal mark, for a column such as 1,234 that does not show it.
        day_first : bool, optional
            Whether 01/02/2024 is in February, for a column that does not show it.

        Examples
        --------
        >>> from pathlib import Path
        >>> _ = Path("gauges.csv").write_text("East;North;Rain\\n0;5;1,5\\n3;2;NA\\n8;1;0,25\\n")
        >>> gauges = Observations.from_table("gauges.csv", "rain", {"y": "north", "x": "east"})
        >>> gauges.values.tolist(), gauges.skipped
        ([1.5, 0.25], 1)
        """
        columns, conventions = axis_columns(axes), Conventions(missing, decimal, day_first)
        table = as_table(table_or_path, wanted_columns(value, columns, error))
        return tabulated(table, value, columns, error, unit, conventions)

    @property
    def digest(self) -> str:
        """Equal for equal values, errors and places, in the same order. Stores record it.

        Examples
        --------
        >>> one, other = (Observations([0.2], Points(x=[3]), error) for error in (0.0, 0.1))
        >>> one.digest == other.digest
        False
        """
        return digest_of(self.values, self.error, self.points.labels)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        skipped = f"; {self.skipped:,} missing were skipped" if self.skipped else ""
        return f"<{len(self):,} Observations in {', '.join(self.points.names)}{skipped}>"

    @property
    def _lines(self) -> list[tuple[str, str]]:
        left_out = {"missing": self.skipped, "repeated": self.repeated}
        notes = "".join(f"; {n:,} {why} left out" for why, n in left_out.items() if n)
        return [
            ("count", f"{len(self):,}{notes}"),
            ("values", _span(self.values)),
            ("error", _span(self.error) if self.error.any() else "none: the values are exact"),
            *((f"axis {name}", _span(line)) for name, line in self.points.labels.items()),
        ]


def _span(line: Any) -> str:
    low, high = (str(end) if is_dated(line) else f"{end:.10g}" for end in (line.min(), line.max()))
    return low if low == high else f"{low} to {high}"


def digest_of(values: Floats, errors: Floats, labels: Mapping[str, Any]) -> str:
    """Neither the order of the axes nor the unit of time matters."""
    axes = sorted(labels.items())
    kinds = [[name, is_dated(line), calendar_of(line)] for name, line in axes]
    digest = hashlib.sha256(json.dumps(kinds).encode())
    for line in (values, errors, *(line for _, line in axes)):
        words = to_ticks(line).astype("<i8") if is_dated(line) else (line + 0.0).astype("<f8")
        digest.update(words.tobytes())
    return digest.hexdigest()[:32]


def axis_columns(axes: Any) -> dict[str, str]:
    return named_axes(axes, "column", "a table of observations")


def wanted_columns(value: Any, axes: Mapping[str, Any], error: Any) -> list[str]:
    """The value's comes first."""
    names = [value, *axes.values(), *[error] * isinstance(error, str)]
    for name in names:
        require(name, str | int, "a column goes by its name")
    return list(map(str, names))


def tabulated(
    table: Table,
    value: str,
    axes: Mapping[str, Any],
    error: Any,
    unit: str | None,
    conventions: Conventions,
) -> Observations:
    """`Observations.from_table` on a table that has been opened."""
    places = [table.find(name) for name in wanted_columns(value, axes, error)]
    if twice := [table.headings[place] for place in places if places.count(place) > 1]:
        raise ValueError(f"the column {twice[0]!r} is named twice among value, axes and error")
    values = table.numbers(places[0], None, conventions)
    if not len(rows := np.flatnonzero(~np.isnan(values))):
        raise ValueError(f"{table.source} has no value in its column {value!r}")
    table.require_whole(rows)
    own = dict(zip(axes, places[1:], strict=False))
    labels = {axis: table.labels(place, rows, conventions) for axis, place in own.items()}
    dated = [table.headings[own[axis]] for axis in axes if is_dated(labels[axis])]
    if dated and unit is None:
        raise ValueError(
            f"the column {dated[0]!r} of {table.source} holds dates: state the unit that the model "
            'counts time in, as in unit="days"'
        )
    if unit is not None and not dated:
        raise ValueError(
            f"a unit is for dates, and no axis in {table.source} holds any. If a spreadsheet "
            "wrote them as numbers such as 45292, format them as dates and save it again"
        )
    if isinstance(error, str):
        error = table.numbers(places[-1], rows, conventions)
        if (bad := ~(error >= 0)).any():
            rule = "a value needs an error of 0 or more"
            raise table.error(places[-1], int(rows[bad.argmax()]), rule)
    else:
        error = real("error", error, 0)
    points = Points(**labels, **{"unit": unit} if unit else {})
    found = Observations.__new__(Observations)  # so that a refusal names the table's own rows
    try:
        found._take(values[rows], points, error, lambda number: table.row(rows[number]))
    except ValueError as refusal:
        raise ValueError(f"{table.source}: {refusal}") from None
    found.skipped = len(values) - len(rows)
    return found


def _numbers(name: str, given: Any, points: Points, *, broadcast: bool = False) -> Floats:
    """A flat array, with NaN for what is missing."""
    # A plain list of points has no labels to go by.
    if points.dims != Points.dims and {*getattr(given, "dims", ())} == {*points.dims}:
        given = aligned(given, points.dims, points, f"the DataArray of {name}")
        given = given.transpose(*points.dims)
    try:
        if hasattr(given, "to_numpy") and not hasattr(given, "dims"):  # pandas has its own NA
            given = given.to_numpy(np.float64, na_value=np.nan)
        if np.asarray(given).dtype.kind not in "biufO":
            raise TypeError
        numbers = np.ma.filled(np.ma.asarray(given, np.float64), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, got {given!r:.80}") from None
    if broadcast and not numbers.ndim:
        numbers = np.full(points.shape, numbers)
    if np.atleast_1d(numbers).shape != points.shape:
        raise ValueError(
            f"{name} must have the shape of the points, {points.shape}, got {numbers.shape}"
        )
    return numbers.ravel()


def _distinct(
    known: Any, values: Floats, errors: Floats, points: Points, row: Callable[[int], str]
) -> Any:
    """`known` without the repeats of an exact value."""
    exact = known[errors[known] == 0]
    places = np.stack(list(points.positions(exact).values()), axis=1) + 0.0
    twins = exact[first_at_place(places)]
    if len(clashes := np.flatnonzero(values[exact] != values[twins])):
        a, b = twins[clashes[0]], exact[clashes[0]]
        raise ValueError(
            f"the values {values[a]:.15g} ({row(a)}) and {values[b]:.15g} ({row(b)}) are both at "
            f"{points.label(a)}. Give the measurement `error`, average them, or add the axis in "
            "which they differ"
        )
    return np.setdiff1d(known, exact[twins != exact])


def first_at_place(places: Floats) -> Integers:
    """For each of the positions (n, d), the number of the first one that equals it."""
    _, first, which = np.unique(places, axis=0, return_index=True, return_inverse=True)
    return first[which.ravel()]


def _frozen(values: Floats) -> Floats:
    values.flags.writeable = False
    return values
