"""A table of named columns, whatever it came from. Errors name the place of a cell."""

import difflib
import functools
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arguments import choice, real, require, set_fields
from dfield._arrays import Floats, Integers
from dfield._geometry.dates import is_dated
from dfield._geometry.roles import named_roles
from dfield._tables import numerals, timestamps
from dfield._tables.headings import matches, without_units

_MOST_LISTED = 30
#: The kind of a column is told from so many cells.
_SAMPLE = 200


@dataclass(frozen=True)
class Conventions:
    """What a table may leave open. None means that the table itself must settle it."""

    missing: Any = None
    decimal: str | None = None
    day_first: bool | None = None
    calendar: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            choice("decimal", self.decimal, ".,")
        require(self.day_first, bool | None, "day_first must be true or false")
        if self.missing is not None:
            marks = self.missing if np.ndim(self.missing) else [self.missing]
            set_fields(
                self, missing=[m if isinstance(m, str) else real("missing", m) for m in marks]
            )


class Table:
    """`column(place)` gives numbers, dates or text, and `row(number)` names a row in a message."""

    def __init__(
        self,
        source: str,
        headings: Sequence[str],
        column: Callable[[int], Any],
        row: Callable[[int], str],
        separator: str | None = None,
    ) -> None:
        self.source, self.headings, self.row = source, list(headings), row
        self._column, self._separator = functools.cache(lambda at: _cleaned(column(at))), separator
        #: By row, why its cells may have slipped into other columns.
        self.doubts: dict[int, str] = {}

    def find(self, name: Any) -> int:
        """The place of the one column that this name means."""
        found = matches(str(name), self.headings)
        if len(found) > 1:
            places = " and ".join(f"{self.headings[at]!r} (number {at + 1})" for at in found)
            raise ValueError(f"{self.source} has the columns {places}; rename all but one")
        if not found:
            close = difflib.get_close_matches(str(name), self.headings, n=1)
            hint = f"did you mean {close[0]!r}? It" if close else "it"
            raise ValueError(f"{self.source} has no column {name!r}; {hint} has {self.listing()}")
        return found[0]

    def listing(self) -> str:
        names = [repr(name) for name in self.headings if name]
        return ", ".join(names[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)

    def error(self, place: int, row: int, message: str) -> ValueError:
        where = f"{self.source}, {self.row(row)}, column {self.headings[place]!r}"
        return ValueError(f"{where}: {message}")

    def require_whole(self, rows: Integers) -> None:
        if doubted := self.doubts.keys() & rows.tolist():
            raise ValueError(f"{self.source}, {self.row(min(doubted))} {self.doubts[min(doubted)]}")

    def distinct(self, names: Sequence[str]) -> bool:
        """Whether no two rows have the same cells in these columns."""
        rows = list(zip(*(self._column(self.find(name)) for name in names), strict=True))
        return len(set(rows)) == len(rows)

    def kind(self, place: int) -> str:
        """What most of its cells hold: "numbers", "dates", "text" or "nothing"."""
        column = self._column(place)
        if not isinstance(column, list):
            return (
                "dates" if is_dated(column) else "numbers" if column.dtype.kind == "f" else "text"
            )
        cells = [cell for cell in column if not numerals.is_missing(cell)][:_SAMPLE]
        for kind, test in (("dates", timestamps.is_date), ("numbers", numerals.resembles_number)):
            if 2 * sum(map(test, cells)) > len(cells):
                return kind
        return "text" if cells else "nothing"

    def numbers(
        self,
        place: int,
        rows: Integers | None,
        conventions: Conventions,
        *,
        coordinate: bool = False,
    ) -> Floats:
        """On all rows, or on those that have a value. What is missing is NaN."""
        values, refusal = self._part(place, rows, conventions)
        if isinstance(values, list):
            usual = functools.partial(self._usual_mark, values)
            values = numerals.numbers(values, conventions.decimal, usual, refusal)
        elif values.dtype.kind != "f":
            raise TypeError(
                f"the column {self.headings[place]!r} of {self.source} must hold real numbers, "
                f"got values of type {values.dtype}"
            )
        if (infinite := np.isinf(values)).any():
            raise refusal(int(infinite.argmax()), "the number is not finite")
        if conventions.missing is not None:
            marks = [mark for mark in conventions.missing if not isinstance(mark, str)]
            with np.errstate(over="ignore"):
                marks += np.array(marks, np.float32).tolist()
            if (marked := np.isin(values, marks)).any() and rows is not None:
                raise refusal(
                    int(marked.argmax()),
                    f"{numerals.as_typed(values[marked][0])} was given as a mark for a missing "
                    "number, but this row has a value. Correct the row; or, if the number is real "
                    "here, leave the missing values empty and give no such mark",
                )
            return np.where(marked, np.nan, values)
        if (row := numerals.placeholder(values, coordinate)) is not None:
            mark = numerals.as_typed(values[row])
            raise refusal(
                row,
                f"{mark} lies far from the other numbers, and often stands for a missing one. If "
                f"it does, give missing={mark} (--missing={mark}); if it is real, give missing=[] "
                "(--missing=none)",
            )
        return values

    def holds_dates(self, place: int, rows: Integers | None = None) -> bool:
        """20240131 is a date only in a column that is named like one."""
        if (kind := self.kind(place)) != "numbers":
            return kind == "dates"
        if "time" not in named_roles([without_units(self.headings[place])]):
            return False
        cells = _as_text(self._part(place, rows, Conventions())[0])
        return all(timestamps.is_compact(cell) or numerals.is_missing(cell) for cell in cells)

    def labels(self, place: int, rows: Integers, conventions: Conventions) -> Any:
        """A coordinate's numbers or dates on rows that have a value."""
        values, refusal = self._part(place, rows, conventions)
        if not self.holds_dates(place, rows):
            gaps = np.isnan(values := self.numbers(place, rows, conventions, coordinate=True))
        elif isinstance(values, list) or not is_dated(values):
            cells = _as_text(values)
            if not (gaps := np.array([*map(numerals.is_missing, cells)])).any():
                if (day_first := conventions.day_first) is None:  # skipped rows can tell it too
                    day_first = timestamps.shown_order(_as_text(self._column(place)))
                return timestamps.dates(cells, day_first, conventions.calendar, refusal)
        else:
            gaps = np.array([date is None for date in values]) | (values != values)
        if gaps.any():
            more = f" (nor have {gaps.sum() - 1:,} more)" * int(gaps.sum() > 1)
            message = f"this row has a value but no coordinate{more}; fill it in or remove the row"
            raise refusal(int(gaps.argmax()), message)
        return values

    def _part(
        self, place: int, rows: Integers | None, conventions: Conventions
    ) -> tuple[Any, numerals.Refusal]:
        column = self._column(place)
        chosen = np.arange(len(column)) if rows is None else rows
        if isinstance(column, list):
            words = {mark for mark in conventions.missing or () if isinstance(mark, str)}
            column = ["" if column[row] in words else column[row] for row in chosen.tolist()]
        else:
            column = column[chosen]
        return column, lambda row, message: self.error(place, int(chosen[row]), message)

    def _usual_mark(self, cells: Sequence[str], sign: str) -> str | None:
        """The decimal mark for a column in which `sign` may also set off thousands.

        Some files have points in their coordinates and commas in their values. So other columns
        can show that the sign is a decimal mark, but seldom that it is none.
        """
        places = [at for at in range(len(self.headings)) if self.kind(at) == "numbers"]
        texts = [column for column in map(self._column, places) if isinstance(column, list)]
        marks = set().union(*map(numerals.decimal_marks, texts))
        if marks == {sign} or (marks == {"."} and self._separator == ","):
            return min(marks)
        # Thousands would hardly be in every cell.
        everywhere = all(sign in cell or numerals.is_missing(cell) for cell in cells)
        if sign == ",":
            natural = self._separator == ";" and everywhere
        else:
            natural = self._separator in (None, ",", " ") or (self._separator != ";" and everywhere)
        return sign if natural and not marks else None


def _cleaned(given: Any) -> Any:
    """An array of floats or dates, or a list of plain text."""
    if isinstance(given, Cells):
        return list(given)
    if hasattr(dtype := getattr(given, "dtype", None), "tz"):
        given = np.asarray(given, dtype.base)  # type: ignore[union-attr]
    values = np.ma.asarray(given) if np.ma.isMaskedArray(given) else np.asarray(given)
    if values.dtype.kind in "biuf":
        return np.ma.filled(values.astype(np.float64), np.nan)
    if values.dtype.kind not in "OSTU":
        return np.ma.filled(values, values.dtype.type("NaT")) if np.ma.is_masked(values) else values
    items = [
        item.decode("utf-8", "replace") if isinstance(item, bytes) else item
        for item in values.tolist()
    ]
    if all(item is None or isinstance(item, numbers.Real) for item in items):
        return np.array(items, np.float64)
    if any(hasattr(item, "calendar") for item in items[:_SAMPLE]):
        return np.array([item if hasattr(item, "calendar") else None for item in items], object)
    return [numerals.plain(str(item)) for item in items]


def _as_text(values: Any) -> list[str]:
    if isinstance(values, list):
        return values
    return [repr(value).removesuffix(".0") for value in values.tolist()]


class Cells(list[str]):
    """Text that is plain already."""
