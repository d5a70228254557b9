"""From a spec file's bytes, however an editor saved them, to its table."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

MAX_SPEC_BYTES = 16 * 2**20

#: What word processors, web pages and Python habits leave outside strings, with its plain form.
_STAND_INS = {
    **dict.fromkeys("\u00a0\u2009\u202f\u3000\f", " "),
    **dict.fromkeys("\u200b\ufeff\x1a", ""),
    "−": "-",
    "True": "true",
    "False": "false",
}
_TOKEN = re.compile(
    r'(?P<string>"""(?:[^\\]|\\.)*?"{3,5}|'
    r"'''.*?'{3,5}|"
    r'"(?:[^"\\\n]|\\.)*+"|'
    r"'[^'\n]*+')"
    r"|(?P<comment>(?:#|(?<![^\n])```)[^\n]*)"  # or the fence of a block copied from a manual
    r"|[“„‘](?P<curly>[\w .:+-]*+)[”“’]"
    r"|\b(?:True|False)\b(?![ \t]*[=.])"
    rf"|[{''.join(key for key in _STAND_INS if len(key) == 1)}]",
    re.DOTALL,
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_HINTS = {
    r"=\s*[-+]?\d+,\d": "write numbers with a decimal point and no commas, as in 1.5 or 4096",
    r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "a decimal point needs a digit on each side, as in 0.5",
    r"=\s*(?!true|false|inf|nan)[A-Za-z]": 'words go in quotes, as in type = "stable"',
    r"\{[^}]*$": "a table in braces must fit on one line; or use a [section]",
    r"^[^=]*\w\"?\s*:": "a spec is TOML, in which a line reads key = value",
}


def read_text(path: Path) -> str:
    """The file as plain TOML without comments, each line where it was."""
    with path.open("rb") as file:
        raw = file.read(MAX_SPEC_BYTES + 1)
    if len(raw) > MAX_SPEC_BYTES:
        raise ValueError(
            f"{path} is over the limit of {MAX_SPEC_BYTES // 2**20} MiB for a spec; "
            'keep large arrays beside it, as in { file = "values.npy" }'
        )
    text = _TOKEN.sub(_plain, re.sub(r"\r+\n|\r", "\n", _decoded(raw, path)))
    # No code page is guessed: comments are gone by now, and anywhere else the guess would matter.
    if odd := _UNDECODED.search(text):
        raise ValueError(
            f"{path}, line {line_at(text, odd.start())}: the byte 0x{ord(odd[0]) & 0xFF:02X} is "
            "not UTF-8, and its meaning depends on the code page; save the file as UTF-8"
        )
    return text


def parse(text: str, path: Path) -> dict[str, Any]:
    """The table in `text`; a syntax error shows the line."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(f"{path}: brackets are nested too deeply for a spec") from None
    except ValueError as error:
        raise ValueError(_syntax_error(str(error), text, path)) from None


def line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def _decoded(raw: bytes, path: Path) -> str:
    encoding = json.detect_encoding(raw)  # by the byte-order mark, else by where the zeros are
    try:
        text = raw.decode(encoding, "surrogateescape" if "utf-8" in encoding else "strict")
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{path} starts as {encoding.upper()} but breaks off at byte {error.start}; "
            "save it again as UTF-8"
        ) from None
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; a spec is TOML, as `dfield new` prints")
    return text


def _plain(token: re.Match[str]) -> str:
    if token["curly"] is not None:
        return f'"{token["curly"]}"'
    return "" if token["comment"] else token["string"] or _STAND_INS[token[0]]


def _syntax_error(message: str, text: str, path: Path) -> str:
    found = re.fullmatch(r"(.*) \(at (?:line (\d+), column (\d+)|end of document)\)", message)
    if not found:
        return f"{path}: {message}"
    lines = text.rstrip().split("\n")
    number = min(int(found[2] or len(lines)), len(lines))
    line = lines[number - 1]
    column = int(found[3] or len(line))
    near = line[max(column - 60, 0) : column + 40].strip()
    hint = next((f"; {hint}" for sign, hint in _HINTS.items() if re.search(sign, near)), "")
    cause = "this key is given twice" if "overwrite" in found[1] else f"not TOML ({found[1]})"
    return f"{path}, line {number}, column {column}: {cause} in {near!r}{hint}"
