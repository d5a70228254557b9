"""Whether two values are the same, where `==` would raise or look only at addresses."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from dfield._description import Part, distribution_parameters

#: What a family of SciPy's holds that is no part of its law.
_INCIDENTAL = {"_random_state", "_ctor_param", "__doc__"}


def same(a: Any, b: Any) -> bool:
    """Arrays, distributions, kernels and measures go by content, and functions by identity."""
    if a is b:
        return True
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    if type(a) is type(b) and (contents := _contents(a)) is not None:
        return same(contents, _contents(b))
    try:
        if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
            return np.array_equal(a, b, equal_nan=np.asarray(a).dtype.kind in "fc")
        return bool(a.equals(b) if hasattr(a, "equals") else a == b or (a != a and b != b))
    except (TypeError, ValueError):  # a user's class may compare arrays with ==
        return False


def _contents(value: Any) -> Any:
    """All that makes an object what it is, or None if that is not known."""
    if isinstance(value, Part):
        return _arguments(value)
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        # A histogram's data are in the family, and not among the parameters.
        family = {k: v for k, v in value.dist.__getstate__().items() if k not in _INCIDENTAL}
        return type(value.dist), family, distribution_parameters(value)
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return None


def _arguments(part: Part) -> dict[str, Any]:
    """The constructor's arguments; and all attributes, unless those arguments surely say all."""
    cls = type(part)
    names = inspect.signature(cls).parameters
    kept = {name: getattr(part, name) for name in names if hasattr(part, name)}
    if len(kept) == len(names) and "__dataclass_fields__" in vars(cls):
        return kept
    return kept | {
        name: value
        for name, value in vars(part).items()
        if not isinstance(getattr(cls, name, None), functools.cached_property)
    }
