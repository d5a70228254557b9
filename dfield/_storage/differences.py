"""What sets the field that is asked for apart from the one in a store."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

from dfield._description import same_type
from dfield._graph.job import REALIZATION
from dfield._storage.array import StoredArray
from dfield._storage.manifest import Manifest
from dfield._version import is_first_release

#: Users' functions round differently from one CPU or NumPy version to the next.
_ROUNDING = 1e-9
#: Steps this close may be one step, worked out from the ends of two axes of different lengths.
_SAME_STEP = 1e-6
_LONGEST = 60
#: The sections of a model of which each has one, and what they stand for.
_DOMAINS = {"grid": "a grid", "points": "a list of points", "template": "a template's points"}

#: By coordinate, pairs of a description and that of its beginning.
Beginnings: TypeAlias = Mapping[str, list[tuple[Any, Any]]]


def differences(
    stored: Manifest, wanted: Manifest, beginnings: Beginnings, former: Mapping[str, Any]
) -> list[str]:
    """One phrase for each thing that keeps a run of `wanted` from going on in `stored`.

    `beginnings` pairs the description of each coordinate that is longer on one side with that of
    its beginning, which the other side must have. `former` is that of the `Job`.
    """
    old, new = _facts(stored.attrs), _facts(wanted.attrs)
    if is_first_release(stored.attrs.get("dfield_version")):
        _as_first_released(old, new, former)
    if ("template" in old) != ("template" in new):
        kinds = (next((v for k, v in _DOMAINS.items() if k in f), "unknown") for f in (old, new))
        return ["the domain is {} in the store and {} here".format(*kinds)]
    if ("variables" in old) != ("variables" in new):
        kinds = ("a whole model" if "variables" in facts else "one Model" for facts in (old, new))
        return ["the model is {} in the store and {} here".format(*kinds)]
    theirs, ours = (list(facts.get("variables", ())) for facts in (old, new))
    if theirs != ours[: len(theirs)]:
        return [f"{_phrase('variables', theirs, ours)} (a store can only gain some at the end)"]
    _ignore_added(old, new)
    found: list[str] = []
    if resized := _resized_axes(stored, wanted):
        found += _sizes(stored, wanted, resized, old.get("grid", {}))
        old, new = (_without_sizes(facts, resized, beginnings) for facts in (old, new))
        _ignore_rounding(old, new)
    found = _model_differences(old, new) + found + list(_realizations(stored, wanted))
    if stored.arrays:
        types = ((a.dtype, b.dtype) for a, b in zip(stored.fields, wanted.fields, strict=False))
        found += dict.fromkeys(_phrase("dtype", a, b) for a, b in types if a != b)
        # Chunks follow from the rest, so they are worth naming only if that is the same.
        found = found or list(_layouts(stored.field, wanted.field))
    if not found and list(old["cell"]) != list(new["cell"]):
        found.append(_phrase("the order of axes", list(old["cell"]), list(new["cell"])))
    return found


def open_differences(stored: Manifest, wanted: Manifest) -> list[str]:
    """What `differences` lets pass when the window changes, so that only values can settle it.

    Functions are probed at other points in another window, and a method may have to be told the
    cells that it chose by itself for the old one.
    """
    facts = _facts(stored.attrs), _facts(wanted.attrs)
    _ignore_added(*facts)
    old, new = ({key: each[key] for key in ("method", "cell", "fingerprint")} for each in facts)
    theirs, ours = old.pop("fingerprint"), new.pop("fingerprint")
    return list(_compare("", old, new)) + [
        f"the {part}'s function may have changed"
        for part in sorted({*theirs, *ours})
        if not _close(theirs.get(part, []), ours.get(part, []))
    ]


def spec_resumes(stored: Manifest, wanted: Manifest) -> bool:
    """Whether the store has the wanted types of parts, and its own spec is sure to resume it."""
    old, new = _facts(stored.attrs), _facts(wanted.attrs)
    parts = [old.get(key) for key in ("kernel", "measure", "variables", "method")]
    # dfield 0.1, which recorded no difference error, may have turned a kernel the other way.
    turned = not {"difference_error", "errors"} & {*stored.attrs} and any(_values(parts, "angle"))
    return (
        bool(stored.arrays)
        and _term_types(old) == _term_types(new)
        and not any(":" in str(kind) for kind in _values(parts, "type"))
        and not any(found for key in ("function", "sha256") for found in _values(parts, key))
        and not turned
    )


def _term_types(facts: dict[str, Any]) -> list[list[Any]]:
    """Those of the kernels and of the measures, in one Model or in a whole one."""
    models = facts.get("variables") or {key: facts.get(key) for key in ("kernel", "measure")}
    return [[*_values([*_values(models, key)], "type")] for key in ("kernel", "measure")]


def _as_first_released(old: dict[str, Any], new: dict[str, Any], former: Mapping[str, Any]) -> None:
    """Put `new` as dfield 0.1 would have. That said less of users' classes: values tell the rest.

    A store that has grown since has today's words.
    """
    for part, described in former.items():
        if not any(":" in str(kind) for kind in _values(old.get(part), "type")):
            new[part] = described
    # It took no fingerprint of a user's measure, but did of functions in the terms around it.
    theirs, ours = (facts["fingerprint"].get("measure", []) for facts in (old, new))
    if theirs and _among(theirs, ours):
        new["fingerprint"]["measure"] = theirs
    for name, axis in new.get("grid", {}).items():  # it cut a pandas date to microseconds
        start = old.get("grid", {}).get(name, {}).get("start")
        if isinstance(axis["start"], str) and start == axis["start"][:-3] + "000":
            axis["start"] = start


def _ignore_added(old: dict[str, Any], new: dict[str, Any]) -> None:
    """Take from `new` the variables at its end that `old` lacks, and the terms of those alone."""
    if len(new.get("variables", ())) > len(old.get("variables", ())):
        terms = {key.partition(".")[0] for key in old["cell"]}
        new["cell"] = {k: size for k, size in new["cell"].items() if k.partition(".")[0] in terms}
        for part in ("variables", "fingerprint"):
            new[part] = {key: value for key, value in new[part].items() if key in old[part]}


def _values(described: Any, key: str) -> Iterator[Any]:
    """All that a description holds under this key, at any depth."""
    if isinstance(described, dict):
        if key in described:
            yield described[key]
        described = list(described.values())
    for item in described if isinstance(described, list) else ():
        yield from _values(item, key)


def _model_differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    prints = old.pop("fingerprint", {}), new.pop("fingerprint", {})
    found = list(_compare("", old, new))
    # dfield 0.1 took no fingerprint of a user's class; then the values alone must tell.
    for part in sorted(prints[0]):
        told = any(phrase.startswith(part) for phrase in found)
        if not told and not _close(prints[0].get(part, []), prints[1].get(part, [])):
            found.append(f"the {part}'s function gives other values than the store's did")
    return found


def _resized_axes(stored: Manifest, wanted: Manifest) -> list[str]:
    old, new = stored.field.sizes if stored.arrays else {}, wanted.field.sizes
    return [dim for dim in old if dim != REALIZATION and new.get(dim, old[dim]) != old[dim]]


def _sizes(
    stored: Manifest, wanted: Manifest, resized: list[str], axes: Mapping[str, Any]
) -> Iterator[str]:
    for dim in resized:
        old, new, least = stored.field.sizes[dim], wanted.field.sizes[dim], stored.least_sizes[dim]
        phrase = _phrase(f"grid.{dim}.size" if dim in axes else f"the size of {dim!r}", old, new)
        if axes.get(dim, {}).get("periodic"):
            yield f"{phrase} (a periodic axis cannot change its size, which is its period)"
        elif new < least:
            yield f"{phrase} (the store can grow, but never shrinks below {least})"


def _without_sizes(
    facts: dict[str, Any], resized: list[str], beginnings: Beginnings
) -> dict[str, Any]:
    """What must hold for a window of any size. For the rest see `open_differences`."""

    def shortened(name: str, labels: Any) -> Any:
        return next((start for whole, start in beginnings.get(name, []) if labels == whole), labels)

    kept = {key: value for key, value in facts.items() if key not in ("method", "fingerprint")}
    for dim, axis in kept.get("grid", {}).items():
        if "stop" in axis:
            axis["step"] = (axis.pop("stop") - axis["start"]) / (axis["size"] - 1)
        if dim in resized:
            del axis["size"]
            axis.pop("attrs", None)  # some, such as actual_range, follow the size
    for name, labels in kept.get("points", {}).items():
        kept["points"][name] = shortened(name, labels)
    for name, entry in kept.get("coords", {}).items():
        entry["data"] = shortened(name, entry.get("data"))
        if name in resized:
            entry.get("attrs", {}).pop("actual_range", None)
    for dim in resized:
        kept.get("template", {}).get("sizes", {}).pop(dim, None)
    return kept


def _ignore_rounding(old: dict[str, Any], new: dict[str, Any]) -> None:
    """Give `new` those steps and cells of `old` that it has but for rounding."""
    places = [(old["cell"], new["cell"], name) for name in new["cell"]]
    places += [(old.get("grid", {}).get(d, {}), a, "step") for d, a in new.get("grid", {}).items()]
    for theirs, ours, key in places:
        if (
            key in theirs
            and key in ours
            and math.isclose(theirs[key], ours[key], rel_tol=_SAME_STEP)
        ):
            ours[key] = theirs[key]


def _facts(attrs: Mapping[str, Any]) -> dict[str, Any]:
    nested = {key: json.loads(attrs.get(key, "{}")) for key in ("method", "cell", "fingerprint")}
    nested["cell"] = dict(_flattened(nested["cell"]))
    return {**json.loads(attrs["model"]), "seed": int(attrs["seed"]), **nested}


def _flattened(table: Mapping[str, Any], path: str = "") -> Iterator[tuple[str, Any]]:
    """A whole model has cells for each term."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{path}{key}.")
        else:
            yield path + key, value


def _phrase(what: str, stored: Any, wanted: Any) -> str:
    return f"{what} is {_short(stored)} in the store and {_short(wanted)} here"


def _short(value: Any) -> str:
    text = "not given" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"


def _compare(path: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        if old.keys() == new.keys() == {"function"} and isinstance(old["function"], str):
            return  # a name is a label; the fingerprint compares functions
        if not same_type(old.get("type"), new.get("type")):
            yield _phrase(path, old.get("type"), new.get("type"))
            return
        for key in {**old, **new}:
            if key == "type":
                continue
            yield from _compare(f"{path}.{key}".lstrip("."), old.get(key), new.get(key))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for place, pair in enumerate(zip(old, new, strict=True)):
            if found := list(_compare(f"{path}[{place}]", *pair)):
                yield from found
                return
    elif old != new:
        yield _phrase(path, old, new)


def _close(old: list[Any], new: list[Any]) -> bool:
    return len(old) == len(new) and _among(old, new)


def _among(old: list[Any], new: list[Any]) -> bool:
    """Whether `new` has all the numbers of `old` up to rounding, in their order."""
    sizes = sorted(abs(value) for value in map(float, old) if value and math.isfinite(value))
    # A value that is 0 but for rounding is measured against a typical one.
    floor = 1e-3 * _ROUNDING * (sizes[len(sizes) // 2] if sizes else 0.0)

    def same(a: Any, b: Any) -> bool:
        return a == b or math.isclose(float(a), float(b), rel_tol=_ROUNDING, abs_tol=floor)

    rest = iter(new)
    return all(any(same(a, b) for b in rest) for a in old)


def _realizations(stored: Manifest, wanted: Manifest) -> Iterator[str]:
    old, new = stored.realizations, wanted.realizations
    if old == new:
        return
    phrase = _phrase("realizations", _counted(old), _counted(new))
    if old is None or new is None:
        yield phrase
    elif (old.start, old.step) != (new.start, new.step):
        yield f"{phrase} (a store can only gain further ones)"
    elif stored.arrays and len(new) < (least := stored.least_sizes[REALIZATION]):
        yield f"{phrase} (a store that has had {least} finished can only gain further ones)"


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
