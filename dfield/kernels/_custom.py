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
    """A moving average of your own: f_t(x) = func(t − x) within the radius, and 0 outside.

    Parameters
    ----------
    func : callable
        Takes the lag t − x, a mapping from axis names to arrays that broadcast, and returns the
        kernel's values. An integrable pole is allowed; NaN is not.
    radius : float or mapping of str to float
        The kernel is 0 unless every |lag_i| is within this: one number, or one for each axis by
        name. It may be `math.inf`.
    holder : (float, float), optional
        (C, γ) with |g(u) − g(v)| ≤ C‖u − v‖^γ everywhere and 0 < γ ≤ 1, which adds an error bound.

    Examples
    --------
    >>> kernel = kernels.Stationary(lambda lag: np.cos(lag["x"]), radius=math.pi / 2)
    >>> round(Model(kernel, measures.Gamma(1.0)).theory("x").mean(), 4)
    2.0
    """

    func: Callable[[Coordinates], Any]
    radius: Size
    _: KW_ONLY
    holder: Holder | None = None

    custom = _reach_unknown = True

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
    """Any kernel of your own: f_t(x) = func(t, x) for x in the support, and 0 elsewhere.

    Parameters
    ----------
    func : callable
        Takes `t` and `x`, mappings from axis names to arrays that broadcast, and returns the
        kernel's values. The axes of x need not be those of t.
    support : mapping of str to (float, float), or callable
        (low, high) for each axis of x, or a function of `t` that returns such a mapping. An end
        may be infinite.
    holder : (float, float), optional
        (C, γ) with |f_t(x) − f_t(y)| ≤ C‖x − y‖^γ for every t and 0 < γ ≤ 1, which adds an error
        bound.

    Examples
    --------
    A Brownian bridge, whose variance is t·(1 − t):

    >>> bridge = kernels.General(lambda t, x: (x["t"] < t["t"]) - t["t"], {"t": (0, 1)})
    >>> round(Model(bridge, measures.Gaussian()).theory("t").variance(at=0.2), 4)
    0.16
    """

    func: Callable[[Coordinates, Coordinates], Any]
    support: Support | Callable[[Coordinates], Support]
    _: KW_ONLY
    holder: Holder | None = None

    custom = _reach_unknown = True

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
