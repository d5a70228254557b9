"""Numbers, flags and dates as people type them."""

import re
from datetime import UTC, date, datetime, time
from typing import Any

from dfield._spec.keys import Key, shown

_WHOLE = re.compile(r"[-+]?\d+(_\d+)*")
_NUMERAL = re.compile(r"[-+]?((\d+(_\d+)*\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?|nan)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?\d[\d.]*([,'\s][\d.]+)+")


def number(value: Any, place: Key) -> Any:
    """A quoted number as that number, and anything else as it is."""
    if not isinstance(value, str) or len(value) > 400:
        return value
    text = value.strip().replace("−", "-")
    if _GROUPED.fullmatch(text):
        raise place.error(
            f"{shown(value)} can be read in more than one way; "
            "write numbers with a decimal point and no separators, as in 1.5 or 4096"
        )
    if _NUMERAL.fullmatch(text):
        return int(text) if _WHOLE.fullmatch(text) else float(text)
    return value


def whole(value: Any, place: Key) -> int:
    """4096, 4096.0 or "4096"."""
    found = number(value, place)
    if isinstance(found, float) and found.is_integer():
        if abs(found) > 2**53:
            raise place.error(f"{found:g} is too large to be exact; write all its digits")
        return int(found)
    if isinstance(found, bool) or not isinstance(found, int):
        raise place.error(f"expected a whole number, got {shown(value)}")
    return found


def flag(value: Any) -> Any:
    """A quoted true or false as that flag, and anything else as it is."""
    word = value.strip().lower() if isinstance(value, str) else None
    return word == "true" if word in ("true", "false") else value


def instant(value: Any) -> Any:
    """A date as text; one with a time zone is moved to UTC, as NumPy has no zones."""
    if isinstance(value, str):
        value = value.strip()
        if not re.search(r":\d\d(\.\d+)?(Z|[-+]\d\d:?\d\d)$", value):
            return value
        value = datetime.fromisoformat(value)
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC).replace(tzinfo=None)
    return value.isoformat() if isinstance(value, date) else value


def verbatim(value: Any) -> Any:
    """Attributes keep what was typed, but for dates, which JSON lacks."""
    if isinstance(value, dict):
        return {key: verbatim(item) for key, item in value.items()}
    if isinstance(value, list):
        return [verbatim(item) for item in value]
    return value.isoformat() if isinstance(value, date | time) else value
