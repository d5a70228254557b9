"""Finding a column by a name that may be typed otherwise than in the table."""

import codecs
import contextlib
import re
import unicodedata
from collections.abc import Callable, Sequence

#: Tried on a name that is asked for. No code page is guessed for the file as a whole.
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman")
_CODE_PAGES_EAST = ("gbk", "cp932", "cp949", "big5")
_UNITS = re.compile(r"\s*(\(.*\)|\[.*\])\s*$")


def _western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("dfield.western", _western)


def lenient(raw: bytes) -> str:
    """UTF-8, with any other byte as a Western letter. Digits are the same in all code pages."""
    return raw.decode("utf-8", "dfield.western")


def without_units(name: str) -> str:
    """ "rain (mm)" is "rain"."""
    return _UNITS.sub("", name) or name


def units_in(name: str) -> str:
    found = _UNITS.search(name)
    return found[1][1:-1].strip() if found else ""


def matches(name: str, headings: Sequence[str]) -> list[int]:
    """The places of the headings that are closest to this name, if any means it."""
    spellings = {name}
    for page in () if name.isascii() else _CODE_PAGES + _CODE_PAGES_EAST:
        with contextlib.suppress(UnicodeEncodeError):
            spellings.add(lenient(name.encode(page)))
    folded = set(map(_folded, spellings))
    tests: list[Callable[[str], bool]] = [
        lambda heading: heading == name,
        lambda heading: _folded(heading) in folded,
        lambda heading: _folded(without_units(heading)) in folded,
    ]
    found = ([place for place, heading in enumerate(headings) if test(heading)] for test in tests)
    return next(filter(None, found), [])


def _folded(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name)).casefold()
