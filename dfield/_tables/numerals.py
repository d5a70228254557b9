"""Numbers as they are written in tables, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from dfield._arrays import Floats

#: Words for "no value", in lower case. Spreadsheets' errors are matched by their form.
_MISSING = re.compile(
    r"|[-+]?nan|n[./]?[ad]\.?|n\.?v\.?|k\.?a\.?|<na>|nat|null|none|nil|missing|no[ _]?data|\\n"
    r"|not available|unknown|[-.?*/]+|#+|-?1\.#(ind|qnan)0*|#[^\W\d][\w/.]*[!?]|#n/?[adv]|#nv"
)
_PLAIN = str.maketrans(
    dict.fromkeys("−–—－", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff\0\x1a", "")
    | {"．": ".", "，": ",", "＋": "+", "’": "'"}
)
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|(?!0)\d{{1,3}}([ '{other}])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
_AS_PYTHON = {
    mark: str.maketrans({mark: ".", other: "", " ": "", "'": "", "d": "e", "D": "e"})
    for mark, other in _OTHER.items()
}
#: What programs and instruments write in the place of a value: −999, 9999.9, 1e30 and the like.
_PLACEHOLDER = re.compile(r"-99+(\.9+|\.25)?|999+(\.9+)?|99\.9+|-?3276[678]|65535|-?214748364[78]")
_HUGE = 1e20

#: Makes the error for the cell in a row.
Refusal = Callable[[int, str], ValueError]


def plain(cell: str) -> str:
    """Without padding and typography. Unicode's own folding would turn 10² into 102."""
    return (cell if cell.isascii() and cell.isprintable() else cell.translate(_PLAIN)).strip()


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.lower()))


def is_number(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in _FORMS.values())


def resembles_number(cell: str) -> bool:
    """Also one that will be refused, such as <0.1 or (12)."""
    return is_number(cell) or bool(re.fullmatch(r"[<>≤≥(]? ?[-+]?\d[\d.,' ]*[)%-]?", cell))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell must have, since it is no number with the other one."""
    fits = ([mark for mark, form in _FORMS.items() if form.fullmatch(cell)] for cell in set(cells))
    return {marks[0] for marks in fits if len(marks) == 1}


def numbers(
    cells: Sequence[str], decimal: str | None, usual: Callable[[str], str | None], refusal: Refusal
) -> Floats:
    """A column of `plain` cells, with NaN for what is missing.

    Without `decimal` the column settles the mark. If it only has numbers such as 1,234, then
    `usual(sign)` gives the mark that the rest of the table makes certain, if any.
    """
    rows = {cell: row for row, cell in reversed([*enumerate(cells)])}
    written = sorted((cell for cell in rows if not is_missing(cell)), key=rows.__getitem__)
    fits = {mark: set(filter(form.fullmatch, written)) for mark, form in _FORMS.items()}
    for cell in written:
        if cell not in fits["."] and cell not in fits[","]:
            raise refusal(rows[cell], _no_number(cell))
    decisive = next((cell for cell in written if (cell in fits["."]) != (cell in fits[","])), None)
    reason = "which was asked for"
    if decimal is None and decisive is not None:
        decimal, reason = "." if decisive in fits["."] else ",", f"which {decisive!r} has"
    elif decimal is None:
        cell = next((cell for cell in written if "." in cell or "," in cell), "")
        if (decimal := usual("," if "," in cell else ".") if cell else ".") is None:
            small, large = cell.replace(",", "."), re.sub("[.,]", "", cell)
            raise refusal(
                rows[cell],
                f"{cell!r} can mean {small} or {large}, and nothing in the column settles it; give "
                'the decimal mark, as in decimal="," (--decimal ,)',
            )
    for cell in written:
        if cell not in fits[decimal]:
            raise refusal(
                rows[cell],
                f"{cell!r} is no number with a decimal {_NAMES[decimal]}, {reason}; "
                "write all numbers of a column in one way",
            )
    values = {cell: float(cell.translate(_AS_PYTHON[decimal])) for cell in written}
    return np.array([values.get(cell, math.nan) for cell in cells], np.float64)


def _no_number(cell: str) -> str:
    remedy = "write a plain number, or leave the cell empty if there is none"
    if cell[0] in "<>≤≥":
        remedy = "a limit cannot be used, so put a value in its place or leave the cell empty"
    elif re.fullmatch(r"\([\d.,' ]+\)|[\d.,' ]+-", cell):
        remedy = "write a negative number with a minus sign in front"
    return f"{cell[:40]!r} is not a number; {remedy}"


def placeholder(values: Floats, coordinate: bool) -> int | None:
    """The first row with a number that is commonly written for "missing" and fits no others.

    As a `coordinate`, 999 or −99 is too likely to be real.
    """
    distinct = np.unique(values[np.isfinite(values)])
    if not distinct.size:
        return None
    ends = {*distinct[:3].tolist(), *distinct[-3:].tolist()}
    huge = [end for end in ends if abs(end) >= _HUGE]
    nines = [end for end in ends if _PLACEHOLDER.fullmatch(as_typed(end))]
    nines = [end for end in nines if not (coordinate and -999 < end < 9999)]
    others = np.setdiff1d(distinct, huge + nines)
    if not others.size:
        return None
    low, high = others[0], others[-1]
    # The far tail of a stable field is huge too, but it is reached by steps.
    odd = [end for end in huge if abs(end) > 1e10 * max(-low, high) and len(huge) < 3]
    below = low - (high - low) / (1 if coordinate else 4)
    odd += [end for end in nines if not below <= end <= 2 * high - low or end < 0 <= low]
    return int(np.isin(values, odd).argmax()) if odd else None


def as_typed(value: float) -> str:
    """The fewest digits for a number, even if it has been through float32."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    exact = float(single) != value or 2**24 < abs(value) < 2**53
    return repr(float(value if exact else str(single))).removesuffix(".0")
