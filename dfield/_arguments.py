"""Checks on arguments. Each returns the clean value, or says what was given and what is allowed."""

import difflib
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from dfield._arrays import Floats


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {number}")
    if not low <= number <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {allowed}, got {number!r}")
    return number


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {number!r}")
    return number


def integer(name: str, value: Any, low: int, high: int) -> int:
    """A whole number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must be between {low} and {high:,}, got {value}")
    return int(value)


def choice(name: str, value: Any, allowed: Iterable[str]) -> str:
    """One of a few words."""
    words = list(allowed)
    if isinstance(value, str) and value in words:
        return value
    close = difflib.get_close_matches(str(value).lower(), words, n=1)
    hint = f"; did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {', '.join(map(repr, words))}, got {value!r}{hint}")


def frozen(name: str, law: Any) -> Any:
    """A frozen distribution of one variable with valid parameters."""
    if getattr(law, "numargs", None) == 0:  # as made by rv_histogram or rv_discrete(values=…)
        law = law()
    if not all(hasattr(law, part) for part in ("dist", "kwds", "ppf")):
        raise TypeError(
            f"{name} must be a frozen SciPy distribution, such as scipy.stats.expon(scale=2), "
            f"got {law!r}"
        )
    ends = np.asarray(law.support(), np.float64)
    if ends.shape != (2,) or np.isnan(ends).any():
        raise ValueError(
            f"{name} must have one valid value for each parameter, but {law.dist.name} got "
            f"{(*law.args, *law.kwds.values())}"
        )
    return law


def set_fields(instance: object, **values: Any) -> None:
    """Store checked values on a frozen dataclass, from its `__post_init__`."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


Size: TypeAlias = float | Mapping[str, float]


def checked_size(name: str, given: Any, *, infinite: bool = False) -> Size:
    def length(label: str, value: Any) -> float:
        unbounded = infinite and isinstance(value, float) and value == math.inf
        return value if unbounded else positive(label, value)

    if isinstance(given, Mapping):
        return {axis: length(f"{name}[{axis!r}]", value) for axis, value in given.items()}
    return length(name, given)


def per_axis(name: str, size: Size, axes: Sequence[str]) -> Floats:
    if not isinstance(size, Mapping):
        return np.full(len(axes), size)
    for axis in size:
        choice(f"an axis name in {name}", axis, axes)
    if missing := [axis for axis in axes if axis not in size]:
        raise ValueError(f"{name} gives no size for axis {missing[0]!r}; give one for every axis")
    return np.array([size[axis] for axis in axes])


def require(value: Any, kind: Any, rule: str) -> None:
    """A value of this type."""
    if not isinstance(value, kind):
        raise TypeError(f"{rule}, got {value!r}")
