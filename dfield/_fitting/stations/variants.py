"""What families gain at scattered points, and what a method returns for one."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats
from dfield._fitting.families import Family
from dfield._fitting.stations.scoring import Optimum
from dfield._fitting.unknowns import Unknown, Values, kernel_unknowns, size_argument
from dfield._model.algebra import Expression
from dfield.kernels._base import StationaryKernel


@dataclass(frozen=True)
class Variant(Family):
    #: Whether "transform.shift" is added after the transform.
    shifted: bool = False
    #: An axis that has a size of its own, while the others share one.
    apart: str | None = None

    @classmethod
    def of(cls, family: Family, time: str | None) -> "Variant":
        """Time is never counted in the unit of space, and no angle mixes the two."""
        given = {field.name: getattr(family, field.name) for field in fields(family)}
        size = size_argument(family.kernel)
        if time and family.anisotropic and len(family.sampling.axes) == 2:
            if "kernel.angle" in family.keys:
                given["fixed"] = {"kernel.angle": 0.0, **family.fixed}
        elif time and not family.anisotropic and hasattr(family.kernel, "frame") and size:
            sized = any(key.startswith(f"kernel.{size}") for key in family.fixed)
            given["apart"] = None if sized else time
        return cls(**given)

    @property
    def _size(self) -> str:
        return f"kernel.{size_argument(self.kernel)}"

    @cached_property
    def unknowns(self) -> list[Unknown]:
        found = list(Family.unknowns.func(self))
        if self.apart:
            by_axis = {u.key: u for u in kernel_unknowns(*self._parts, self.sampling, True)}
            others = [i for i, axis in enumerate(self.sampling.axes) if axis != self.apart]
            space = type(self.sampling)(*(tuple(s[i] for i in others) for s in self.sampling))
            shared = {u.key: u for u in kernel_unknowns(*self._parts, space, False)}[self._size]
            at = [u.key for u in found].index(self._size)
            found[at : at + 1] = shared, by_axis[f"{self._size}.{self.apart}"]
        return [*found, Unknown("transform.shift")] if self.shifted else found

    @property
    def _parts(self) -> tuple[type, type]:
        return self.kernel, self.measure

    @property
    def name(self) -> str:
        return super().name + " + shift" * self.shifted

    @property
    def directed(self) -> bool:
        """Whether the kernel's proportions are not known beforehand."""
        round_ = hasattr(self.kernel, "frame") and not (self.anisotropic or self.apart)
        return len(self.sampling.axes) > 1 and not round_

    def numbers(self, values: Values) -> Floats:
        return super().numbers({"transform.shift": 0.0, **values})

    def start_at(self, sizes: Floats, excess: float = 1.0) -> dict[str, float]:
        by_axis = dict(zip(self.sampling.axes, sizes.tolist(), strict=True))
        values = self.start(by_axis, excess)
        if self.apart:
            values[self._size] = max(v for axis, v in by_axis.items() if axis != self.apart)
        return values

    def kernel_of(self, values: Values) -> StationaryKernel:
        if self.apart:
            shared = {f"{self._size}.{axis}": values[self._size] for axis in self.sampling.axes}
            values = shared | {key: value for key, value in values.items() if key != self._size}
        return super().kernel_of(values)

    def model(self, values: Values, sample: Any = None) -> Expression:
        model = super().model({k: v for k, v in values.items() if k != "transform.shift"}, sample)
        return model + values["transform.shift"] if self.shifted else model


class Estimate(NamedTuple):
    family: Variant
    values: dict[str, float]
    #: Of the family's numbers.
    covariance: Floats
    converged: bool

    @classmethod
    def at(
        cls,
        optimum: Optimum,
        covariance: Floats,
        family: Variant,
        values: Callable[[Floats], dict[str, float]],
        high: Floats,
    ) -> "Estimate":
        """From a search in coordinates of its own, which `values` reads."""
        position = optimum.position
        found = values(position)
        upright = family.upright(found)
        swapped = {
            k: next(j for j in found if found[j] == upright[k]) for k in _moved(found, upright)
        }

        def numbers(position: Floats) -> Floats:
            near = values(position)
            return family.numbers(near | {key: near[other] for key, other in swapped.items()})

        steps = np.where(position + 1e-5 > high, -1e-5, 1e-5)
        slopes = np.zeros((len(steps), len(steps)))
        for i, move in enumerate(np.diag(steps)):
            slopes[:, i] = (numbers(position + move) - numbers(position)) / steps[i]
        return cls(family, upright, slopes @ covariance @ slopes.T, optimum.converged)

    @property
    def kernel(self) -> StationaryKernel:
        return self.family.kernel_of(self.values)


def _moved(before: Values, after: Values) -> list[str]:
    """The sizes that changed places when the angle was brought into its range."""
    return [key for key in before if key != "kernel.angle" and before[key] != after[key]]
