"""Text that is safe to show on any terminal."""

import codecs
import io
import sys
import unicodedata

_SPELLINGS = {
    **dict(zip("×·−–‖█░", "x*--|#.", strict=True)),
    **{"…": "...", "≤": "<=", "≥": ">=", "≠": "!=", "±": "+-", "→": "->"},
    **{"∫": "integral", "∞": "inf", "√": "sqrt"},
}
_DIRECTION_OVERRIDES = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def printable(text: str) -> str:
    """`text` without the characters that steer a terminal; line ends and tabs stay."""
    return "".join(
        character
        for character in text
        if character in "\n\t"
        or not (
            unicodedata.category(character) in ("Cc", "Cs")
            or unicodedata.bidirectional(character) in _DIRECTION_OVERRIDES
        )
    )


def tolerate_any_encoding() -> None:
    """Where the output cannot hold α or ≤, write alpha and <= instead of failing."""
    codecs.register_error("dfield.spell", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="dfield.spell")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


def _spelling(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        letter = name.split()[-1].replace("LAMDA", "LAMBDA")
        return letter.lower() if character.islower() else letter.title()
    if unicodedata.combining(character):
        return "~" if "TILDE" in name else ""
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    power = "^" if name.startswith("SUPERSCRIPT") else ""
    return _SPELLINGS.get(character) or power + plain or "?"
