"""From the bytes of a text file to its header and its rows of cells.

The separator and the header are those under which most rows fit. What surrounds a table, such as a
title, units or a footnote, is left out only where it cannot be data.
"""

import csv
import functools
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dfield._geometry.roles import named_roles
from dfield._tables.headings import lenient, matches, without_units
from dfield._tables.numerals import is_missing, is_number, plain, resembles_number
from dfield._tables.timestamps import is_date

#: In the order of preference. A space stands for any run of white space.
_SEPARATORS = ("\t", ";", "|", ",", " ")
#: The separator and the header are chosen from so many lines at the top.
_SAMPLE = 1000
#: So many rows that look like data may still lie above the header, and so many below are counted.
_FEW_ROWS = 30
_COMMENT = re.compile(r"\s*(#+|%+|//|```\w*)")
_WORD = re.compile(r'"([^"]*)"|(#\s.*)|(\S+)')
#: Units that are numbers, as CF writes those of a fraction or of salinity.
_RATIO = re.compile(r"1(e-\d)?")
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|mittelwert"
    r"|moyenne|итого|合计|合計)( ?\(.*\))?\W*",
    re.IGNORECASE,
)
_SIGNATURES = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"PAR1": "a Parquet file; read it with pandas, and give the DataFrame or save that as CSV",
}


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False

    @property
    def width(self) -> int:
        """Without empty cells at the end."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width

    @property
    def is_data(self) -> bool:
        return not self.comment and sum(map(_is_datum, self.cells)) >= 2


class Sheet(NamedTuple):
    headings: list[str]
    #: None has more cells than there are headings. Some may have fewer.
    rows: list[Row]
    separator: str


def read_sheet(raw: bytes, source: str, wanted: Sequence[str] = ()) -> Sheet:
    """`wanted` are names that the header should have."""
    lines = re.split(r"\r*\n|\r", _text(raw, source))
    separators: Sequence[str] = _SEPARATORS
    if told := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        separators, lines[0] = [told[1]], ""
    separator, header = _geo_eas(lines) or _layout(lines[:_SAMPLE], separators, wanted, source)
    headings = header.cells[: header.width]
    rows = [row for row in _rows(lines, separator, source) if row.line > header.line]
    comments = (row._replace(comment=False) for row in rows if row.comment)
    if hidden := [row.line for row in comments if row.width == len(headings) and row.is_data]:
        more = f", and so are {len(hidden) - 1:,} more that look like data" * (len(hidden) > 1)
        warnings.warn(f"{source}, line {hidden[0]} is left out as a comment{more}", stacklevel=2)
    rows = [row for row in rows if not row.comment and row.cells[: row.width] != headings]
    if not (rows := _without_footer(_without_units(rows), source)):
        raise ValueError(f"{source} has no rows below its header in line {header.line}")
    for row in rows:
        if row.width > len(headings):
            hints = {",": "; a number with a comma needs quotes", " ": "; put text in quotes"}
            raise ValueError(
                f"{source}, line {row.line} has {row.width} cells, and the header in line "
                f"{header.line} has {len(headings)}{hints.get(separator, '')}"
            )
    return Sheet(headings, rows, separator)


def _text(raw: bytes, source: str) -> str:
    for signature, kind in _SIGNATURES.items():
        if raw.startswith(signature):
            raise ValueError(f"{source} is {kind}")
    encoding = json.detect_encoding(raw)  # by the byte-order mark, else by where the zeros are
    try:
        text = lenient(raw) if "utf-8" in encoding else raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{source} starts as {encoding.upper()} but breaks off at byte {error.start}; "
            "save it again as UTF-8"
        ) from None
    if not (text := text.removeprefix("\ufeff")).strip():
        raise ValueError(f"{source} is empty")
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
        raise ValueError(f"{source} is not a text file, nor NetCDF; save the table as CSV")
    return text


@functools.lru_cache(4096)
def _is_datum(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _rows(lines: Sequence[str], separator: str, source: str | None) -> Iterator[Row]:
    """Those that hold anything. A quote that never closes is an error only with a `source`."""
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        mark = _COMMENT.match(line)
        # A spreadsheet's #N/A in the first column begins no comment.
        first = mark and re.split(r"[\s,;|]", line.strip())[0]
        comment = bool(first and not (is_missing(first) and first.strip("#/")))
        line = line[mark.end() :] if mark and comment else line
        if separator == " ":
            cells = [quoted or word for quoted, note, word in _WORD.findall(line) if not note]
        elif '"' not in line or comment:
            cells = line.split(separator)
        else:
            cells = _quoted(line, numbered, separator, source and f"{source}, line {number}")
        if any(cells := list(map(plain, cells))):
            yield Row(number, cells, comment)


def _quoted(
    line: str, following: Iterator[tuple[int, str]], separator: str, place: str | None
) -> list[str]:
    """A cell in quotes may go on over further lines, but may not swallow rows of data."""
    taken = []

    def lines() -> Iterator[str]:
        yield line + "\n"
        for _, text in following:
            taken.append(text)
            yield text + "\n"
        taken.append(f"0{separator}0{separator}")

    try:
        cells = next(csv.reader(lines(), delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = []
    swallowed = (text.partition('"')[0].split(separator)[:-1] for text in taken)
    if place and (not cells or any(Row(0, [*map(plain, c)]).is_data for c in swallowed)):
        raise ValueError(f'{place} opens a quote (") that it does not close')
    return cells


def _geo_eas(lines: Sequence[str]) -> tuple[str, Row] | None:
    """GSLIB's format: a title, the number of columns, and then a line for the name of each."""
    count = re.fullmatch(r"\s*(\d{1,3})\s*", lines[1]) if lines[1:] else None
    end = 2 + int(count[1]) if count else 0
    names = [plain(line) for line in lines[2:end]]
    if not names or len(lines) <= end or len(lines[end].split()) != len(names):
        return None
    return (
        None if any(_is_datum(w) for n in names for w in n.split()[:1]) else (" ", Row(end, names))
    )


def _layout(
    lines: Sequence[str], separators: Sequence[str], wanted: Sequence[str], source: str
) -> tuple[str, Row]:
    choices = [
        (merit, separator, header)
        for separator in separators
        for merit, header in _headers(list(_rows(lines, separator, None)), wanted)
    ]
    if not choices:
        raise ValueError(
            f"{source} has no header: it needs a line with the names of the columns, such as "
            "x,y,value, separated by commas, semicolons, tabs or spaces"
        )
    return max(choices, key=lambda choice: choice[0])[1:]


def _headers(rows: list[Row], wanted: Sequence[str]) -> Iterator[tuple[tuple[int, ...], Row]]:
    """Each row that could be the header, after what speaks for it."""
    data = [row for row in rows if row.is_data][: 2 * _FEW_ROWS]
    last = data[:_FEW_ROWS][-1].line if data else _SAMPLE
    for row in rows:
        if row.line > last:
            break
        words = {cell for cell in row.cells if cell and not (_is_datum(cell) or is_missing(cell))}
        named = sum(bool(matches(name, row.cells)) for name in wanted)
        roles = len(named_roles([without_units(word) for word in words]))
        complete = bool(wanted) and named == len(wanted)
        # Years may name columns, but only beside names that leave no doubt.
        if (width := row.width) < 2 or (
            any(map(_is_datum, row.cells)) and not complete and roles < 2
        ):
            continue
        fitting = [other.line for other in data if other.width <= width <= len(other.cells)]
        below = sum(line > row.line for line in fitting)
        yield (complete, below > 0, named, below, roles, not row.comment, len(words)), row


def _without_units(rows: list[Row]) -> list[Row]:
    """Rows at the top that have words, and no number, where the data have numbers."""
    first = next((row for row in rows if row.is_data), None)
    numeric = [_is_datum(cell) for cell in first.cells] if first else []

    def holds_units(row: Row) -> bool:
        cells = [cell for cell, number in zip(row.cells, numeric, strict=False) if number]
        ratios = [cell for cell in cells if _RATIO.fullmatch(cell)]
        words = [cell for cell in cells if not is_missing(cell) and cell not in ratios]
        numeral = any(_is_datum(w) or resembles_number(w) or re.match(r"\d{4}", w) for w in words)
        dashes = not "".join(row.cells).strip("-=: ")
        return dashes or (len(words) > len(ratios) and not numeral)

    return rows[next((k for k, row in enumerate(rows[:3]) if not holds_units(row)), 3) :]


def _without_footer(rows: list[Row], source: str) -> list[Row]:
    """Notes of one cell, and totals, whose sums of coordinates would pass for a place."""
    while rows:
        last = rows[-1]
        label = next(filter(None, last.cells))
        if _SUMMARY.fullmatch(label) or _adds_up(rows):
            warnings.warn(f"{source}, line {last.line} is left out as a summary", stacklevel=2)
        elif last.width > 1 or _is_datum(label):
            break
        rows.pop()
    return rows


def _adds_up(rows: list[Row]) -> bool:
    """Whether all numbers in the last row are the sums of a fair number of others."""
    places = [place for place, cell in enumerate(rows[-1].cells) if is_number(cell)]

    def is_sum(place: int) -> bool:
        cells = (row.cells[place].replace(",", ".") for row in rows if place < len(row.cells))
        *others, last = [float(c) for c in cells if re.fullmatch(r"-?\d+\.?\d*", c)] or [0.0]
        return len(others) > 4 and last != 0 and abs(sum(others) - last) <= 1e-6 * abs(last)

    return len(places) > 1 and all(map(is_sum, places))
