"""What sets the field that is asked for apart from the one in a store."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

from dfield._storage.array import StoredArray
from dfield._storage.manifest import COMPLETE, Manifest

#: Users' functions round differently from one CPU or NumPy version to the next.
_ROUNDING = 1e-9
_LONGEST = 60


def differences(stored: Manifest, wanted: Manifest) -> list[str]:
    """One phrase for each thing that keeps a run of `wanted` from going on in `stored`."""
    old, new = _facts(stored.attrs), _facts(wanted.attrs)
    probes = old.pop("fingerprint"), new.pop("fingerprint")
    found = list(_compare("", old, new))
    for part in sorted({*probes[0], *probes[1]}):
        told = any(phrase.startswith(part) for phrase in found)
        if not told and not _close(probes[0].get(part, []), probes[1].get(part, [])):
            found.append(f"the {part}'s function gives other values than the store's did")
    maybe_finished = stored.status == COMPLETE or stored.recovered
    found += _realizations(stored.realizations, wanted.realizations, maybe_finished)
    if stored.arrays:
        found += _compare("", {"dtype": stored.field.dtype}, {"dtype": wanted.field.dtype})
        # Chunks follow from the rest, so they are worth naming only if that is the same.
        found = found or list(_layouts(stored.field, wanted.field))
    return found


def _facts(attrs: Mapping[str, Any]) -> dict[str, Any]:
    nested = {key: json.loads(attrs.get(key, "{}")) for key in ("method", "cell", "fingerprint")}
    return {**json.loads(attrs["model"]), "seed": int(attrs["seed"]), **nested}


def _phrase(what: str, stored: Any, wanted: Any) -> str:
    return f"{what} is {_short(stored)} in the store and {_short(wanted)} here"


def _short(value: Any) -> str:
    text = "not given" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"


def _compare(path: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        if old.keys() == new.keys() == {"function"}:
            return  # a name is a label; the fingerprint compares functions
        if old.get("type") != new.get("type"):
            yield _phrase(path, old.get("type"), new.get("type"))
            return
        for key in {**old, **new}:
            yield from _compare(f"{path}.{key}".lstrip("."), old.get(key), new.get(key))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for place, pair in enumerate(zip(old, new, strict=True)):
            if found := list(_compare(f"{path}[{place}]", *pair)):
                yield from found
                return
    elif old != new:
        yield _phrase(path, old, new)


def _close(old: list[Any], new: list[Any]) -> bool:
    if len(old) != len(new):
        return False
    pairs = [(float(a), float(b)) for a, b in zip(old, new, strict=True) if a != b]
    sizes = sorted(abs(value) for value in map(float, old) if value and math.isfinite(value))
    # A value that is 0 but for rounding is measured against a typical one.
    floor = 1e-3 * _ROUNDING * (sizes[len(sizes) // 2] if sizes else 0.0)
    return all(math.isclose(a, b, rel_tol=_ROUNDING, abs_tol=floor) for a, b in pairs)


def _realizations(stored: range | None, wanted: range | None, finished: bool) -> Iterator[str]:
    if stored == wanted:
        return
    phrase = _phrase("realizations", _counted(stored), _counted(wanted))
    if stored is None or wanted is None:
        yield phrase
    elif (stored.start, stored.step) != (wanted.start, wanted.step):
        yield f"{phrase} (a store can only gain further ones)"
    elif finished and len(wanted) < len(stored):
        yield f"{phrase} (a finished store can only gain further ones)"


def _counted(numbers: range | None) -> int | str | None:
    if numbers is None:
        return None
    return len(numbers) if (numbers.start, numbers.step) == (0, 1) else repr(numbers)


def _layouts(stored: StoredArray, wanted: StoredArray) -> Iterator[str]:
    if stored.dims != wanted.dims:
        yield _phrase("the order of dimensions", stored.dims, wanted.dims)
    else:
        yield from _compare("", _layout(stored), _layout(wanted))


def _layout(array: StoredArray) -> dict[str, Any]:
    return {
        "chunks": dict(zip(array.dims, array.chunks, strict=True)),
        "shards": array.shards and dict(zip(array.dims, array.shards, strict=True)),
        "compression": array.compression,
    }
