"""From a spec's table to its text."""

import re
from typing import Any

import tomlkit


def toml(table: dict[str, Any]) -> str:
    """A section for each part, in ASCII so that it survives any pipe or terminal."""

    def escaped(found: re.Match[str]) -> str:
        code = ord(found[0])
        return f"\\u{code:04X}" if code <= 0xFFFF else f"\\U{code:08X}"

    top, sections = [], []
    for key, value in without_nulls(table).items():
        if key in ("terms", "variables") and _holds_tables(value):
            sections += [line for name in value for line in _section(value[name], key, name)]
        elif key == "given" and not any(isinstance(one, str | list) for one in value.values()):
            own = {name: one for name, one in value.items() if isinstance(one, dict)}
            rest = {name: one for name, one in value.items() if name not in own}
            sections += _section(rest, key) if rest else []
            sections += [line for name in own for line in _section(own[name], key, name)]
        elif isinstance(value, dict) and key not in ("chunks", "realizations"):
            sections += _section(value, key)
        else:
            top.append(_assignment((key, value)))
    return re.sub(r"[^\n -~]", escaped, "\n".join([*top, *sections, ""]))


def _holds_tables(value: Any) -> bool:
    return isinstance(value, dict) and {*map(type, value.values())} == {dict}


def _section(table: dict[str, Any], *keys: str) -> list[str]:
    heading = ".".join(tomlkit.key(key).as_string() for key in keys)
    return ["", f"[{heading}]", *map(_assignment, table.items())]


def _assignment(item: tuple[str, Any]) -> str:
    return f"{tomlkit.key(item[0]).as_string()} = {_inline(item[1])}"


def _inline(value: Any) -> str:
    """On one line, as in { y = 8, x = 8 }. tomlkit's own arrays take 50 µs for each number."""
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(map(_assignment, value.items()))} }}"
    return repr(value) if type(value) in (int, float) else tomlkit.item(value).as_string()


def without_nulls(value: Any) -> Any:
    """TOML has no null. In a list, one is kept as text that no spec accepts for a number."""
    if isinstance(value, dict):
        return {key: without_nulls(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return [item if type(item) is float else without_nulls(item) for item in value]
    return "null" if value is None else value
