"""Kernels from users' functions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dfield._arguments import Size, checked_size, per_axis, real, set_fields
from dfield._arrays import Coordinates, Floats, Names
from dfield._geometry.axis import check_names
from dfield.kernels._base import Holder, Kernel, StationaryKernel

Support = Mapping[str, tuple[Any, Any]]


@dataclass(frozen=True)
class Stationary(StationaryKernel):
    """g(lag) = func(lag) where every |lag_i| ≤ radius, and 0 elsewhere.

    `lag` = t − x maps axis names to arrays that broadcast. The radius may be `math.inf`.
    `holder` = (C, γ) states |g(u) − g(v)| ≤ C‖u − v‖^γ everywhere, which gives an error bound.
    """

    func: Callable[[Coordinates], Any]
    radius: Size
    _: KW_ONLY
    holder: Holder | None = None

    custom = reach_unknown = True

    def __post_init__(self) -> None:
        _require_callable(self.func, "func(lag)")
        radius = checked_size("radius", self.radius, infinite=True)
        set_fields(self, radius=radius, holder=_checked_holder(self.holder))

    def profile(self, lag: Coordinates) -> Any:
        return _call(self.func, "func", lag)

    def extent(self, space: Names) -> tuple[Floats, Floats]:
        half = per_axis("radius", self.radius, space)
        return -half, half

    def holder_constants(self, space: Names) -> Holder | None:
        return self.holder


@dataclass(frozen=True)
class General(Kernel):
    """f_t(x) = func(t, x) for x in the support, and 0 elsewhere.

    `t` and `x` map axis names to arrays that broadcast. `support` maps each axis of x to
    (low, high), or is a function of `t` that returns such a mapping; an end may be infinite.
    The axes of x need not be those of t. `holder` is as for `Stationary`, in x and for every t.
    """

    func: Callable[[Coordinates, Coordinates], Any]
    support: Support | Callable[[Coordinates], Support]
    _: KW_ONLY
    holder: Holder | None = None

    custom = reach_unknown = True

    def __post_init__(self) -> None:
        _require_callable(self.func, "func(t, x)")
        set_fields(self, holder=_checked_holder(self.holder))
        if not callable(self.support):
            ends = _ends(self.support, 1)
            set_fields(self, support={n: (float(a[0]), float(b[0])) for n, (a, b) in ends.items()})

    def space(self, t: Coordinates) -> Names:
        # Axes shared with t go first, in its order, so that all kernels index Λ alike.
        names = list(self._support(t))
        return (*(n for n in t if n in names), *(n for n in names if n not in t))

    def values(self, t: Coordinates, x: Coordinates) -> Any:
        return _call(self.func, "func", t, x)

    def bounds(self, t: Coordinates, space: Names) -> tuple[Floats, Floats]:
        ends = self._support(t)
        if set(ends) != set(space):
            raise ValueError(f"support must name the same axes at every t: {space}, {tuple(ends)}")
        low, high = (np.stack([ends[name][side] for name in space], axis=-1) for side in (0, 1))
        return low, high

    def holder_constants(self, space: Names) -> Holder | None:
        return self.holder

    def _support(self, t: Coordinates) -> dict[str, tuple[Floats, Floats]]:
        count = len(next(iter(t.values())))
        if not callable(self.support):
            return _ends(self.support, count)

        def at(i: int) -> dict[str, tuple[Floats, Floats]]:
            point = {name: values[i] for name, values in t.items()}
            return _ends(_call(self.support, "support", point), 1)

        try:
            ends = _ends(_call(self.support, "support", t), count)
        except (TypeError, ValueError):  # written for one point, as with max(0, t["x"])
            pass
        else:
            # A function that reduces over its points, as with t["x"].min(), would make the
            # kernel depend on the chunk.
            if all(
                np.array_equal([end[0] for end in pair], [end[i] for end in ends[name]])
                for i in {0, count - 1}
                for name, pair in at(i).items()
            ):
                return ends
        each = [at(i) for i in range(count)]
        sides = {name: np.concatenate([one[name] for one in each], axis=1) for name in each[0]}
        return {name: (low, high) for name, (low, high) in sides.items()}


def _ends(support: Any, count: int) -> dict[str, tuple[Floats, Floats]]:
    if not isinstance(support, Mapping):
        raise TypeError(f"support must map axis names to (low, high), got {support!r}")
    check_names(support, "a kernel's support")
    ends = {}
    for name, pair in support.items():
        try:
            low, high = (np.broadcast_to(np.asarray(end, np.float64), count) for end in pair)
        except (TypeError, ValueError):
            raise TypeError(f"support[{name!r}] must be (low, high), got {pair!r}") from None
        bad = np.flatnonzero(~((low <= high) & (low < math.inf) & (high > -math.inf)))
        if bad.size:
            raise ValueError(
                f"support[{name!r}] must have low ≤ high, got ({low[bad[0]]}, {high[bad[0]]})"
            )
        ends[name] = low, high
    return ends


def _call(function: Any, role: str, *arguments: Coordinates) -> Any:
    try:
        return function(*(dict(argument) for argument in arguments))
    except KeyError as error:
        axes = " and ".join(str(list(argument)) for argument in arguments)
        raise ValueError(
            f"the kernel's {role} asks for axis {error}, but is given {axes}"
        ) from error
    except (TypeError, AttributeError) as error:
        raise TypeError(
            f"the kernel's {role} failed with: {error}. Its arguments map axis names to arrays"
        ) from error


def _require_callable(func: Any, form: str) -> None:
    if not callable(func):
        raise TypeError(f"func must be a function {form}, got {func!r}")


def _checked_holder(holder: Any) -> Holder | None:
    if holder is None:
        return None
    if not isinstance(holder, tuple | list) or len(holder) != 2:
        raise TypeError(f"holder must be a pair (C, gamma), got {holder!r}")
    constant, exponent = real("holder's C", holder[0], 0), real("holder's gamma", holder[1])
    if not 0 < exponent <= 1:
        raise ValueError(f"holder's gamma must be above 0 and at most 1, got {exponent}")
    return constant, exponent
