"""What every kernel provides."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from dfield._arguments import set_fields
from dfield._arrays import Coordinates, Floats, Names
from dfield._description import Part, outdated
from dfield._geometry.cells import along
from dfield.kernels._lines import Lines

#: (C, γ) with |f(x) − f(y)| ≤ C‖x − y‖^γ on all of space.
Holder: TypeAlias = tuple[float, float]


class Kernel(Part, ABC):
    """The base of all kernels f_t(x). Subclass it for one that is not a moving average.

    Only `values` is required. Give `bounds` too if the support is bounded: without it, the support
    is searched for outwards from t. `holder_constants` adds an error bound.

    Make the subclass a frozen dataclass, or keep each argument of `__init__` under its own name.
    A store then records the arguments and a fingerprint of the values, and a spec can name the
    class as `type = "module:Class"`. `General` does the same job for a plain function.

    A subclass of a built-in kernel keeps that one's support, unless it gives its own.

    Examples
    --------
    >>> @dataclass(frozen=True)
    ... class Fading(kernels.Kernel):
    ...     rate: float
    ...
    ...     def values(self, t, x):
    ...         return np.exp(-self.rate * t["x"] - (t["x"] - x["x"]) ** 2)
    >>> round(Model(Fading(0.5), measures.Gaussian()).theory("x").variance(at=2.0), 4)
    0.1696
    """

    # What the planner may rely on. A subclass need not set any of it.
    #: Whether f_t(x) depends on t − x alone.
    _stationary: ClassVar[bool] = False
    #: Whether a built-in kernel calls a user's function. Ask `_custom`.
    custom: ClassVar[bool] = False
    #: Whether the kernel is one bump of bounded slope, whose error takes few nodes to integrate.
    _single_bump: ClassVar[bool] = False
    #: Whether the kernel is a constant on the box between 0 and t, so that X is a running sum.
    _cumulative: ClassVar[bool] = False
    #: About how many nanoseconds a value takes, in general and in a moving average's own stencil.
    _value_times: ClassVar[tuple[float, float]] = (16.0, 16.0)
    # What a domain settles: the proportions of an endless support, and the axis of dates.
    _scales: Floats | None = None
    _dated: str | None = None
    _given_roles: Mapping[str, str] = MappingProxyType({})
    #: Makes this kernel from a stored model's reading of its coordinates: see `Domain.as_stored`.
    _reread: "Callable[[Mapping[str, Any]], Kernel] | None" = None

    _hideable = ("autocorrelation", "averages", "locate", "meets", "scales")
    _signatures = MappingProxyType({"autocorrelation": ("lag",)})
    _formulas = ("values", "profile", "shape", "bounds", "extent", "compact")
    _consequences = (
        *("autocorrelation", "averages", "_causal_power", "_cells", "_cumulative"),
        *("holder_constants", "_overlaps", "_pinned", "_single_bump", "slope", "_warping"),
    )

    @abstractmethod
    def values(self, t: Coordinates, x: Coordinates) -> Any:
        """f_t(x). Both map axis names to arrays, which broadcast against each other.

        A subclass's is only called within `bounds`. NaN is refused; an integrable pole is allowed.
        """

    def bounds(self, t: Coordinates, space: Names) -> tuple[Floats, Floats]:
        """The lower and the upper corners of boxes outside which f_t is 0; they may be infinite.

        `t` maps axis names to B positions and `space` names the d axes of x. Each result is (B, d).
        """
        endless = np.full(self.anchor(t, space).shape, math.inf)
        return -endless, endless

    def holder_constants(self, space: Names) -> Holder | None:
        """(C, γ) with |f_t(x) − f_t(y)| ≤ C‖x − y‖^γ everywhere, or None if there are none."""
        return None

    def space(self, t: Coordinates) -> Names:
        """The axes of x, by default those of t. Refuses axes that the kernel cannot work on."""
        return tuple(t)

    @property
    def _custom(self) -> bool:
        """Whether `values` is a user's code, of which nothing is taken on trust."""
        return not self._built_in or self.custom

    @property
    def _reach_unknown(self) -> bool:
        """Whether an endless support has to be searched for its bulk and its proportions."""
        return type(self).bounds is Kernel.bounds

    @property
    def _causal_power(self) -> float | None:
        """The p, if the kernel is a multiple of (t − x)₊^p − (−x)₊^p."""
        return None

    def _pinned(self, space: Names) -> "tuple[StationaryKernel, float] | None":
        """The g and the p, if the kernel is g(t − x) − g(−x) with g(λu) = λ^p g(u)."""
        return None

    def _warping(self, space: Names) -> Any:
        """For a stationary kernel that is stretched and turned at each point, its `Warping`."""
        return None

    def _cells(self, space: Names, points: Floats) -> tuple[Floats, Floats] | None:
        """For a kernel that is constant on cells, nodes and volumes that sum over them."""
        return None

    def _radius(self, lag: Coordinates) -> Any:
        """For a kernel that is known to depend on a lag's length alone, that length."""
        return None

    def _least_lag(self, space: Names) -> Floats | None:
        """For a kernel that was made to match a covariance on a lattice, that one's steps."""
        return None

    def _value_time(self, *, on_cells: bool) -> float:
        """In nanoseconds, for the plan's estimate of the work. A user's formula is a guess."""
        return (Kernel if self._custom else type(self))._value_times[on_cells]

    def anchor(self, t: Coordinates, space: Names) -> Floats:
        """The points (B, d) from which an unbounded support is cut."""
        zeros = np.zeros_like(next(iter(t.values())))
        return np.stack([t.get(name, zeros) for name in space], axis=-1)

    def scales(self, space: Names) -> Floats:
        """A typical length on each axis, which gives the cut box its proportions."""
        return np.ones(len(space)) if self._scales is None else self._scales

    def _knowing(self, scales: Floats | None, dated: str | None) -> Self:
        """An equal kernel with these `scales`, which takes the axis `dated` for time."""
        twin = copy.copy(self)
        set_fields(twin, _scales=scales, _dated=dated)
        return twin

    def _roles(self, space: Names) -> dict[str, str]:
        """For a kernel with directions of its own, the axis that plays each."""
        return dict(self._given_roles)

    def locate(self, t: Coordinates, x: Coordinates) -> str:
        """One pair of points, as an error message names it."""
        return f"t={t}, x={x}"


class StationaryKernel(Kernel):
    """The base of moving averages, f_t(x) = g(t − x), which are fast on a grid.

    Only `profile` is required. Give `extent` too if the support is bounded. See `Kernel` for how a
    subclass is recorded. `Stationary` does the same job for a plain function.

    Examples
    --------
    >>> @dataclass(frozen=True)
    ... class Wave(kernels.StationaryKernel):
    ...     period: float
    ...
    ...     def profile(self, lag):
    ...         return np.cos(2 * np.pi * lag["x"] / self.period) * np.exp(-lag["x"] ** 2)
    >>> Model(Wave(2.0), measures.Gaussian()).theory("x").covariance(1.0) < 0
    True
    """

    _stationary = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if outdated(cls, "_stationary", ["values"]):  # it may now depend on t
            cls._stationary = False

    @abstractmethod
    def profile(self, lag: Coordinates) -> Any:
        """g(lag), where `lag` maps axis names to arrays that broadcast against each other."""

    def _on_lines(self, space: Names, lines: Lines) -> Floats:
        """`profile` on B boxes of lags, as a new array in C order, box by box, of any shape.

        Built-in kernels have compiled formulas for this, so it is never asked of a `custom` one.
        """
        lag = {name: along(lines[a], a, len(space)) for a, name in enumerate(space)}
        out = np.empty((len(lines[0]), *(line.shape[1] for line in lines)))
        out[...] = self.profile(lag)
        return out

    def extent(self, space: Names) -> tuple[Floats, Floats]:
        """The lowest and the highest lag at which g is not 0, each with a number for every axis."""
        endless = np.full(len(space), math.inf)
        return -endless, endless

    def averages(self, space: Names, low: Sequence[Floats], high: Sequence[Floats]) -> Any:
        """The mean of g over boxes of lags, or None if it has no closed form."""
        return None

    def autocorrelation(self, lag: Coordinates) -> Any:
        """∫ g(u) g(u + lag) du, or None if it has no closed form. Theory and fits use it."""
        overlaps = self._overlaps(lag)
        return overlaps and overlaps[0]

    def _overlaps(self, lag: Coordinates) -> tuple[Any, Any] | None:
        """That integral, and its drop from lag 0 with the digits that a difference loses."""
        return None

    def _own_axes(self, space: Names) -> Floats:
        """A matrix whose columns are the kernel's own axes, each as long as its size."""
        return np.diag(self._methods.scales(space))

    @property
    def _ellipsoidal(self) -> bool:
        """Whether g is 0 outside the ellipsoid of `_own_axes`."""
        return False

    def meets(self, space: Names, low: Sequence[Floats], high: Sequence[Floats]) -> Any:
        """False for boxes of lags on which g is known to be 0."""
        return True

    @property
    def _reach_unknown(self) -> bool:
        return type(self).extent is StationaryKernel.extent

    def space(self, t: Coordinates) -> Names:
        self.extent(tuple(t))
        return tuple(t)

    def values(self, t: Coordinates, x: Coordinates) -> Any:
        return self.profile({name: t[name] - x[name] for name in x})

    def bounds(self, t: Coordinates, space: Names) -> tuple[Floats, Floats]:
        low, high = self.extent(space)
        points = self.anchor(t, space)
        return points - high, points - low

    def locate(self, t: Coordinates, x: Coordinates) -> str:
        return f"lag={ {name: t[name] - x[name] for name in x} }"


def require_one_axis(kernel: Kernel, names: Sequence[str]) -> None:
    if len(names) != 1:
        raise ValueError(
            f"kernels.{type(kernel).__name__} is a process on one axis, got the axes "
            f"{', '.join(names)}; for more, see kernels.Stationary or kernels.General"
        )
