"""Labelled lines, as a table in a notebook and as text, and the words in them."""

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence

_WIDTH = 100
#: No colour is set, so the table follows the notebook's theme.
_CELL = "text-align:left;vertical-align:top;padding:0.2em 0.6em"
_LABEL = f"{_CELL};white-space:pre"
_TITLE = f"{_CELL};caption-side:top;color:inherit;font-weight:bold"
_TABLE = "margin:0;border-collapse:collapse;table-layout:auto"


class Displayed(ABC):
    """What a notebook shows as a table. All of its text is escaped here."""

    @property
    def _title(self) -> str:
        return type(self).__name__

    @property
    @abstractmethod
    def _lines(self) -> Sequence[Sequence["str | Displayed"]]:
        """Each is a label, and then texts or further tables. One without a label is a heading."""

    def _repr_html_(self) -> str:
        lines = self._lines
        columns = max(map(len, lines), default=0)
        rows = "".join(_row(line, columns) for line in lines)
        # The classes keep a notebook from reading dollar signs in users' text as mathematics.
        return (
            f'<table class="tex2jax_ignore mathjax_ignore" style="{_TABLE}">'
            f'<caption style="{_TITLE}">{_html(self._title)}</caption>{rows}</table>'
        )


class Printed(Displayed):
    """What also prints as its lines."""

    @property
    @abstractmethod
    def _lines(self) -> list[tuple[str, str]]: ...

    def __repr__(self) -> str:
        indent = max(len(label) for label, _ in self._lines) + 2
        return "\n".join(
            textwrap.fill(
                text, _WIDTH, initial_indent=label.ljust(indent), subsequent_indent=" " * indent
            )
            for label, text in self._lines
        )


def one_line(part: object) -> str:
    return textwrap.shorten(_printable(repr(part)), 3 * _WIDTH, placeholder=" ...")


def in_bytes(count: int) -> str:
    power = min((count.bit_length() - 1) // 10, 6)
    unit = ("B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")[power]
    return f"{count / 1024**power:.4g} {unit}"


def _row(line: Sequence[str | Displayed], columns: int) -> str:
    """The last cell fills the row."""
    label, *middle, last = map(_html, line)
    tag = "td" if label else "th"
    cells = [f'<th style="{_LABEL}">{label}</th>']
    cells += [f'<{tag} style="{_CELL}">{cell}</{tag}>' for cell in middle]
    cells.append(f'<{tag} style="{_CELL}" colspan="{columns - len(cells)}">{last}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"


def _html(cell: str | Displayed) -> str:
    return html.escape(_printable(cell)) if isinstance(cell, str) else cell._repr_html_()


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
