"""Where models meet NumPy and xarray, which would take them for elements of an array."""

from collections.abc import Sequence
from typing import Any

import numpy as np

#: By ufunc, the method of a model on the left, and that of one on the right.
_METHODS = {
    "add": ("__add__", "__radd__"),
    "subtract": ("__sub__", "__rsub__"),
    "multiply": ("__mul__", "__rmul__"),
    "divide": ("__truediv__", ""),
    "negative": ("__neg__", ""),
}
_EXP = "transforms.Exp(model), and for another base, transforms.Exp(np.log(10) * model)"
_POSITIVE = "transforms.Positive(model, power), which is max(model, 0)**power"
_TRANSFORMS = {"exp": _EXP, "exp2": _EXP, "power": _POSITIVE, "maximum": _POSITIVE}


def scalar(value: Any) -> Any:
    """What an array without dimensions holds: `data.mean()` a number, and a product a model."""
    return np.asarray(value)[()] if getattr(value, "shape", None) == () else value


def on_models(model: Any, ufunc: str, inputs: Sequence[Any], *, plain: bool) -> Any:
    """A ufunc of these `inputs`, among which is the `model`."""
    side = int(inputs[0] is not model)
    if plain and ufunc in ("equal", "not_equal"):
        return ufunc == "not_equal"
    if plain and ufunc in _METHODS and (method := _METHODS[ufunc][side]):
        return getattr(model, method)(*inputs[:side], *inputs[side + 1 :])
    raise no_function("exp" if side and ufunc == "power" else ufunc)


def no_function(ufunc: str) -> TypeError:
    """The error for a function that only a transform can apply."""
    own = f"transforms.Pointwise(np.{ufunc}, ...), which takes any function"
    return TypeError(
        f"a model has no values until it is simulated; use {_TRANSFORMS.get(ufunc, own)}"
    )
