"""What every kernel provides."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from dfield._model.arrays import Coordinates, Floats
from dfield._model.validation import settle

Names: TypeAlias = tuple[str, ...]
#: (C, γ) with |f(x) − f(y)| ≤ C‖x − y‖^γ on all of space.
Holder: TypeAlias = tuple[float, float]


class Kernel(ABC):
    """The family f_t(x). Below, `t` holds B output points and `space` names the d axes of x."""

    #: Whether `values` is a user's function, which need not vanish outside `bounds`.
    custom: ClassVar[bool] = False
    #: Whether the kernel is one bump of bounded slope, whose error takes few nodes to integrate.
    gentle: ClassVar[bool] = False
    _scales: Floats | None = None
    _roles: Mapping[str, str] = MappingProxyType({})

    def space(self, t: Coordinates) -> Names:
        """The axes of x. Refuses output axes that the kernel cannot work on."""
        return tuple(t)

    @abstractmethod
    def values(self, t: Coordinates, x: Coordinates) -> Any:
        """f_t(x), for arrays that broadcast."""

    @abstractmethod
    def bounds(self, t: Coordinates, space: Names) -> tuple[Floats, Floats]:
        """The corners, each (B, d), of boxes outside which f_t is 0. They may be infinite."""

    def anchor(self, t: Coordinates, space: Names) -> Floats:
        """The points (B, d) from which an unbounded support is cut."""
        zeros = np.zeros_like(next(iter(t.values())))
        return np.stack([t.get(name, zeros) for name in space], axis=-1)

    def scales(self, space: Names) -> Floats:
        """A typical length on each axis, which gives the cut box its proportions."""
        return np.ones(len(space)) if self._scales is None else self._scales

    def rescaled(self, scales: Floats) -> Self:
        """An equal kernel with these `scales`."""
        twin = copy.copy(self)
        settle(twin, _scales=scales)
        return twin

    def holder_constants(self, space: Names) -> Holder | None:
        """(C, γ) on these axes, or None for a kernel with jumps or poles."""
        return None

    def roles(self, space: Names) -> dict[str, str]:
        """For a kernel with directions of its own, the axis that plays each."""
        return dict(self._roles)

    def locate(self, t: Coordinates, x: Coordinates) -> str:
        """One pair of points, as an error message names it."""
        return f"t={t}, x={x}"


class StationaryKernel(Kernel):
    """A moving average, f_t(x) = g(t − x)."""

    @abstractmethod
    def profile(self, lag: Coordinates) -> Any:
        """g(lag), for arrays that broadcast."""

    @abstractmethod
    def extent(self, space: Names) -> tuple[Floats, Floats]:
        """The lowest and highest lag on each axis at which g is not 0. They may be infinite."""

    def averages(self, space: Names, low: Sequence[Floats], high: Sequence[Floats]) -> Any:
        """The mean of g over boxes of lags, or None if it has no closed form."""
        return None

    def meets(self, space: Names, low: Sequence[Floats], high: Sequence[Floats]) -> Any:
        """False for boxes of lags on which g is known to be 0."""
        return True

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
