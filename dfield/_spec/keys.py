"""Where in a spec a value stands, so that every message can say so."""

import difflib
import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

from dfield._spec.text import line_at

#: Under the proper spelling of each key, its value and its place.
Entries: TypeAlias = dict[str, tuple[Any, "Key"]]

_MARK = "dfield-line-mark"
#: Finding a line parses the text once for each candidate; past this many bytes, do without.
_SEARCH_BYTES = 2**21


@dataclass(frozen=True)
class Key:
    """A path of keys in a spec. Without a `folder`, the spec may not refer to code or files."""

    source: str
    text: str = ""
    folder: Path | None = None
    keys: tuple[str | int, ...] = ()
    #: What the spec has imported. A function equals only itself, so each is loaded once.
    imported: dict[tuple[str, str], Any] = field(default_factory=dict, compare=False)

    def __truediv__(self, key: str | int) -> "Key":
        return replace(self, keys=(*self.keys, key))

    @property
    def path(self) -> str:
        """As in `measure.terms[1].alpha`."""
        steps = (f"[{key}]" if isinstance(key, int) else f".{key}" for key in self.keys)
        return "".join(steps).removeprefix(".")

    def __str__(self) -> str:
        line = self._line()
        return ", ".join(filter(None, [self.source, f"line {line}" if line else "", self.path]))

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self}: {message}")

    @contextmanager
    def blamed(self, keys: Collection[str] = ()) -> Iterator[None]:
        """Put this place, or the one key that the message names, before a refusal from within."""
        try:
            yield
        except (ValueError, TypeError) as error:
            subject = re.split(r"[,;:]", str(error))[0]
            named = [key for key in keys if re.search(rf"\b{re.escape(key)}\b", subject, re.I)]
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{self / named[0] if len(named) == 1 else self}: {error}") from error

    def word(self, given: Any, allowed: Collection[str], what: str) -> str:
        """The one of `allowed` that `given` spells."""
        words = {spelling(word): word for word in allowed}
        if isinstance(given, str) and spelling(given) in words:
            return words[spelling(given)]
        close = difflib.get_close_matches(spelling(str(given)[:80]), words, n=1)
        hint = f"; did you mean {words[close[0]]!r}?" if close else "."
        choices = f"Choose from {', '.join(allowed)}" if allowed else "None is taken here"
        raise self.error(f"unknown {what} {shown(given)}{hint} {choices}")

    def table(self, value: Any, example: str) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise self.error(f"expected a table such as {example}, got {shown(value)}")
        return value

    def entries(
        self, table: dict[str, Any], allowed: Collection[str], required: Collection[str] = ()
    ) -> Entries:
        """Refuses a key that is unknown, given twice or missing."""
        entries: Entries = {}
        for key, value in table.items():
            name = key if key in allowed else (self / key).word(key, allowed, "key")
            if name in entries:
                raise (self / key).error(f"{name!r} is given twice")
            entries[name] = value, self / key
        if missing := [repr(name) for name in required if name not in entries]:
            raise self.error(f"missing {' and '.join(missing)}")
        return entries

    def _line(self) -> int | None:
        """tomllib keeps no positions, so rename each likely key and see which one moves here."""
        keys = list(self.keys)
        while keys and isinstance(keys[-1], int):
            keys.pop()
        if not keys:
            return None
        pattern = rf"(?<![\w-]){re.escape(str(keys.pop()))}(?=[\"']?[ \t]*[=.\]])"
        for tried, found in enumerate(re.finditer(pattern, self.text)):
            if tried * len(self.text) > _SEARCH_BYTES:
                break
            if _marked(self.text[: found.start()] + _MARK + self.text[found.end() :], keys):
                return line_at(self.text, found.start())
        return None


def spelling(word: str) -> str:
    """Letter case and width, separators and British spelling make no difference to a name."""
    word = unicodedata.normalize("NFKC", word)
    return re.sub(r"[\s_-]", "", word).casefold().replace("isation", "ization")


def shown(value: Any) -> str:
    """A value for a message, cut to a readable length."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _marked(text: str, keys: list[str | int]) -> bool:
    try:
        value: Any = tomllib.loads(text)
        for key in keys:
            value = value[key]
        return _MARK in value
    except (ValueError, LookupError, TypeError):
        return False
