"""A stationary kernel that is stretched and turned anew at each output point."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dfield._arguments import choice, require, set_fields
from dfield._arrays import Coordinates, Floats, Names
from dfield._geometry.parameter import Meaning, Parameter, parameter
from dfield._geometry.roles import in_role_order
from dfield.kernels._base import Kernel, StationaryKernel

#: The keys of the two parameters that belong to no axis.
_ANGLE, _STRETCH = 0, 1


@dataclass(frozen=True)
class Varying(Kernel):
    """A stationary kernel g that is stretched and then turned: f_t(x) = g(A⁻¹(t − x))/√det A.

    Here A = R(angle)·diag(stretch), both taken at the output point t. The factor keeps ∫ f², so the
    field's variance is the same everywhere.

    Each factor and the angle is a number, a DataArray, or a function that takes t as a mapping from
    axis names to arrays. A DataArray is linear between its coordinates, and must cover the domain
    to within half of its own step.

    Parameters
    ----------
    kernel : kernels.Kernel
        A stationary one.
    stretch : float, DataArray, callable, or mapping of str to these; default 1
        A positive factor on the kernel's sizes: one for all axes, or some by axis name.
    angle : float, DataArray or callable, optional
        Degrees by which the stretched kernel is turned, from x towards y. A DataArray takes the
        short way round, so halfway from 350 to 10 is 0.

    Examples
    --------
    >>> layers = kernels.Gaussian({"y": 1.0, "x": 5.0})
    >>> bent = kernels.Varying(layers, stretch=2.0, angle=lambda t: 0.1 * t["x"])
    >>> theory = Model(bent, measures.Gaussian()).theory(["y", "x"])
    >>> round(theory.variance(at={"x": 300.0}) / math.pi, 2)  # that of `layers`
    5.0
    """

    kernel: Kernel
    stretch: Any = field(default=1.0, compare=False)
    angle: Any = field(default=None, compare=False)
    #: By axis name, or under `_STRETCH` and `_ANGLE`.
    _parameters: dict[str | int, Parameter] = field(init=False, repr=False)

    # No sample of the points shows how far the kernel reaches at the others.
    custom = _reach_unknown = True

    def __post_init__(self) -> None:
        require(self.kernel, Kernel, "Varying needs a kernel such as Gaussian(1.0)")
        if not self.kernel._stationary:
            raise ValueError(
                f"Varying needs a stationary kernel, and kernels.{type(self.kernel).__name__} is "
                "not; to vary it, write f_t(x) for kernels.General"
            )
        found: dict[str | int, Parameter]
        if isinstance(self.stretch, Mapping):
            found = {
                str(name): parameter(factor, Meaning(f"stretch[{name!r}]", "Varying", True))
                for name, factor in self.stretch.items()
            }
            set_fields(self, stretch={name: one.source for name, one in found.items()})
        else:
            found = {_STRETCH: parameter(self.stretch, Meaning("stretch", "Varying", True))}
            set_fields(self, stretch=found[_STRETCH].source)
        if self.angle is not None:
            found[_ANGLE] = parameter(self.angle, Meaning("angle", "Varying", angular=True))
            set_fields(self, angle=found[_ANGLE].source)
        set_fields(self, _parameters=found)

    def space(self, t: Coordinates) -> Names:
        space = tuple(t)
        if self.angle is not None and len(space) < 2:
            raise ValueError(f"the angle of Varying needs 2 axes or more, got {space[0]}")
        for key, one in self._parameters.items():
            one.require_axes(space)
            if isinstance(key, str):
                choice("an axis name in stretch", key, space)
        return self.kernel.space(t)

    def values(self, t: Coordinates, x: Coordinates) -> Any:
        return self._on_axes(tuple(x)).at(t).profile({name: t[name] - x[name] for name in x})

    def bounds(self, t: Coordinates, space: Names) -> tuple[Floats, Floats]:
        low, high = self._on_axes(space).at(t).extent(space)
        points = self.anchor(t, space)
        return points - high, points - low

    def _roles(self, space: Names) -> dict[str, str]:
        turned = "xy" * (self.angle is not None)
        own = dict(zip(turned, in_role_order(space, self._dated), strict=False))
        return own | self._on_axes(space).kernel._roles(space)

    def _warping(self, space: Names) -> "Warping":
        """A subclass with a formula of its own loses this, and can still call its parent's."""
        return self._on_axes(space)

    def _on_axes(self, space: Names) -> "Warping":
        inner = self.kernel._knowing(None, self._dated) if self._dated else self.kernel
        x, y = (*in_role_order(space, self._dated), None)[:2]
        plane = None if self.angle is None else (space.index(x), space.index(y))
        return Warping(inner, space, plane, self._parameters)


class Warping(NamedTuple):
    """A `Varying` on its axes. An angle turns from the first axis of `plane` to the second."""

    kernel: Any
    space: Names
    plane: tuple[int, int] | None
    parameters: Mapping[str | int, Parameter]

    @property
    def varying(self) -> list[Parameter]:
        return [one for one in self.parameters.values() if one.varies]

    def at(self, t: Coordinates) -> "Warped":
        return self.given([one.at(t) for one in self.varying])

    def given(self, values: Sequence[Any]) -> "Warped":
        """With these values of the `varying` parameters."""
        rest = iter(values)
        now = {k: next(rest) if one.varies else one.source for k, one in self.parameters.items()}
        factors = tuple(now.get(name, now.get(_STRETCH, 1.0)) for name in self.space)
        return Warped(self.kernel, factors, now.get(_ANGLE, 0.0), self.plane)


@dataclass(frozen=True, eq=False)
class Warped(StationaryKernel):
    """One stretched and turned kernel; or many, if the parameters are arrays."""

    kernel: Any
    factors: tuple[Any, ...]
    angle: Any
    plane: tuple[int, int] | None

    @property
    def _custom(self) -> bool:
        return bool(self.kernel._custom)

    @property
    def _reach_unknown(self) -> bool:
        return False

    @property
    def _single_bump(self) -> bool:  # type: ignore[override]
        return bool(self.kernel._single_bump)

    def profile(self, lag: Coordinates) -> Any:
        turned = self._turned(list(lag.values()), -1)
        own = {n: u / factor for n, u, factor in zip(lag, turned, self.factors, strict=True)}
        gain: Any = 1 / np.sqrt(math.prod(self.factors))
        if self.kernel._custom:  # a user's function is called within its support only
            for name, low, high in zip(lag, *self.kernel.extent(tuple(lag)), strict=True):
                line = np.clip(own[name], low, high)
                gain = gain * (np.abs(line - own[name]) <= 1e-14 * np.abs(line))
                own[name] = line
            return np.where(gain, self.kernel.profile(own), 0.0) * gain
        return self.kernel.profile(own) * gain

    def extent(self, space: Names) -> tuple[Floats, Floats]:
        if self.kernel._ellipsoidal:  # an ellipsoid's box is snugger than its box's
            half = self.scales(space)
            return -half, half
        matrix = self._matrix
        with np.errstate(invalid="ignore"):
            ends = np.where(matrix, [matrix * end for end in self.kernel.extent(space)], 0.0)
        return ends.min(axis=0).sum(axis=-1), ends.max(axis=0).sum(axis=-1)

    def scales(self, space: Names) -> Floats:
        """Half the widths of the box around what becomes of the kernel's ellipsoid."""
        return np.sqrt(np.square(self._matrix @ self.kernel._own_axes(space)).sum(axis=-1))

    @cached_property
    def _matrix(self) -> Floats:
        """A, with the shape (…, d, d)."""
        d = len(self.factors)
        columns = [self._turned(list(unit), 1) for unit in np.eye(d)]
        entries = [columns[b][a] * self.factors[b] for a in range(d) for b in range(d)]
        flat = np.stack(np.broadcast_arrays(*entries), axis=-1)
        return flat.reshape(*flat.shape[:-1], d, d)

    def _turned(self, lines: list[Any], direction: int) -> list[Any]:
        if self.plane is not None:
            radians, (a, b) = np.radians(direction * (self.angle % 360)), self.plane
            cos, sin = np.cos(radians), np.sin(radians)
            lines[a], lines[b] = cos * lines[a] - sin * lines[b], sin * lines[a] + cos * lines[b]
        return lines
