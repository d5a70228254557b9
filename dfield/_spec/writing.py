"""A spec's table as TOML text, in ASCII so that it survives any pipe or terminal."""

import re
from typing import Any

_SECTIONS = ("kernel", "measure", "method", "grid", "crs", "coords", "points")
_VALUES_PER_LINE = 4


def toml(table: dict[str, Any]) -> str:
    """Options first, then a section for each part."""
    sections = {key: table[key] for key in _SECTIONS if isinstance(table.get(key), dict)}
    lines = _pairs({key: value for key, value in table.items() if key not in sections})
    for name, section in sections.items():
        lines += ["", f"[{name}]", *_pairs(section)]
    return "\n".join(lines) + "\n"


def literal(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_pairs(value))} }}" if value else "{}"
    if isinstance(value, list | tuple):
        return _array([literal(item) for item in value])
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63):
        return repr(value)
    return '"' + re.sub(r'["\\]|[^ -~]', _escape, str(value)) + '"'


def _pairs(table: dict[str, Any]) -> list[str]:
    return [
        f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else literal(key)} = {literal(value)}"
        for key, value in table.items()
        if value is not None  # TOML has no null
    ]


def _array(items: list[str]) -> str:
    if sum(map(len, items)) <= 60:
        return f"[{', '.join(items)}]"
    count = 1 if items[0][0] in "[{" else _VALUES_PER_LINE
    rows = "".join(f"\n{', '.join(items[i : i + count])}," for i in range(0, len(items), count))
    return "[" + rows.replace("\n", "\n  ") + "\n]"


def _escape(found: re.Match[str]) -> str:
    code = ord(found[0])
    if found[0] in '"\\':
        return f"\\{found[0]}"
    return f"\\u{code:04X}" if code <= 0xFFFF else f"\\U{code:08X}"
