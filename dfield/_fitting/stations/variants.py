"""What families gain at scattered points, and what a method returns for one."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from dfield import measures
from dfield._arrays import Floats
from dfield._fitting.families import Family
from dfield._fitting.stations.scoring import Optimum
from dfield._fitting.unknowns import Unknown, Values, is_even
from dfield._model.algebra import Expression
from dfield.kernels._base import StationaryKernel


@dataclass(frozen=True)
class Variant(Family):
    #: If "transform.shift" is added after the transform: its upper bound, and its unit.
    shifted: tuple[float, float] | None = None

    @classmethod
    def of(cls, family: Family) -> "Variant":
        """No angle mixes time and space."""
        given = {field.name: getattr(family, field.name) for field in fields(family)}
        mixed = family.sampling.time and len(family.sampling.axes) == 2
        if mixed and family.anisotropic and "kernel.angle" in family.keys:
            given["fixed"] = {"kernel.angle": 0.0, **family.fixed}
        return cls(**given)

    def _unknowns(self) -> list[Unknown]:
        found = super()._unknowns()
        if self.shifted:
            lowest, unit = self.shifted
            found.append(Unknown("transform.shift", high=lowest / unit, unit=lambda _: unit))
        return found

    @property
    def name(self) -> str:
        return super().name + " + shift" * bool(self.shifted)

    @property
    def gaussian(self) -> bool:
        return self.measure is measures.Gaussian

    @property
    def directed(self) -> bool:
        """Whether the kernel's proportions are not known beforehand."""
        round_ = is_even(self.kernel) and not (self.anisotropic or self.apart)
        return len(self.sampling.axes) > 1 and not round_

    def numbers(self, values: Values) -> Floats:
        return super().numbers({"transform.shift": 0.0, **values})

    def start_at(self, sizes: Floats, excess: float = 1.0) -> dict[str, float]:
        return self.start(dict(zip(self.sampling.axes, sizes.tolist(), strict=True)), excess)

    def model(self, values: Values, sample: Any = None) -> Expression:
        model = super().model({k: v for k, v in values.items() if k != "transform.shift"}, sample)
        return model + values["transform.shift"] if self.shifted else model


class Estimate(NamedTuple):
    family: Variant
    values: dict[str, float]
    #: Gives that of the family's numbers. It may be dear, so only a winner is asked.
    covariance: Callable[[], Floats]
    converged: bool

    @classmethod
    def at(
        cls,
        optimum: Optimum,
        spread: Callable[[], Floats],
        family: Variant,
        values: Callable[[Floats], dict[str, float]],
        high: Floats,
    ) -> "Estimate":
        """From a search in coordinates of its own, which `values` reads.

        `spread` gives the covariance matrix of the gradient.
        """
        position = optimum.position
        turns = family.quarter_turns(values(position))

        def numbers(position: Floats) -> Floats:
            return family.numbers(family.turned(values(position), turns))

        steps = np.where(position + 1e-5 > high, -1e-5, 1e-5)
        slopes = np.zeros((len(steps), len(steps)))
        for i, move in enumerate(np.diag(steps)):
            slopes[:, i] = (numbers(position + move) - numbers(position)) / steps[i]
        found = family.turned(values(position), turns)

        def covariance() -> Floats:
            return slopes @ optimum.covariance(spread()) @ slopes.T

        return cls(family, found, covariance, optimum.converged)

    @property
    def kernel(self) -> StationaryKernel:
        return self.family.kernel_of(self.values)
