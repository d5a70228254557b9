"""Parts of a model as strict JSON, in the form that a spec file gives them."""

import dataclasses
import hashlib
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dfield._model.dates import calendar_of

#: Larger arrays are recorded by digest, since attributes are read whole at every opening.
MAX_INLINE_VALUES = 10_000


def type_name(cls: type) -> str:
    """`NormalInverseGaussian` is `normal_inverse_gaussian`."""
    return re.sub(r"(?<!^)(?=[A-Z])", "_", cls.__name__).lower()


def describe(value: Any) -> Any:
    """A dataclass gives its type and fields, leaving out those that are None."""
    if hasattr(value, "description"):
        return value.description()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        if callable(value):
            return _function(value)
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
        given = {name: describe(field) for name, field in fields.items() if field is not None}
        return {"type": type_name(type(value)), **given}
    if hasattr(value, "dims") and hasattr(value, "coords"):
        coords = {str(dim): describe(value[dim].values) for dim in value.dims}
        return {"dims": list(coords), "coords": coords, "data": describe(value.values)}
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        return _distribution(value)
    if hasattr(value, "calendar") and hasattr(value, "isoformat"):
        return value.isoformat()
    if isinstance(value, np.ndarray) and calendar_of(value):
        value = np.array(describe(value.tolist()))  # the bytes of objects are only addresses
    if isinstance(value, np.ndarray) and value.size > MAX_INLINE_VALUES:
        digest = hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()
        return {"shape": list(value.shape), "sha256": digest}
    if isinstance(value, np.ndarray | np.generic):
        return describe((value.astype(str) if value.dtype.kind == "M" else value).tolist())
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if callable(value):
        return _function(value)
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # JSON has no infinity
    if isinstance(value, int) and abs(value) > 2**53:
        return str(value)  # other readers would round it
    return value


def _distribution(frozen: Any) -> dict[str, Any]:
    """Parameters go by name and defaults are left out, so that one law has one description."""
    defaults = {"loc": 0, "scale": 1}
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), *defaults]
    given = describe(dict(zip(names, frozen.args, strict=False)) | frozen.kwds)
    kept = [name for name in names if given.get(name) not in (None, defaults.get(name))]
    return {"distribution": frozen.dist.name, "kwds": {name: given[name] for name in kept}}


def _function(value: Any) -> dict[str, str]:
    """The name is a label only: the fingerprint tells one function from another."""
    name = getattr(value, "__qualname__", type(value).__qualname__)
    return {"function": f"{getattr(value, '__module__', None)}:{name}"}
