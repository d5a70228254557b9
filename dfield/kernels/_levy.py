"""Kernels that sum Λ from the origin."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._model.arrays import Coordinates, Floats
from dfield._model.validation import real, settle
from dfield.kernels._base import Kernel, Names, require_one_axis


@dataclass(frozen=True)
class LevySheet(Kernel):
    """X(t) = amplitude·Λ([0, t_1) × … × [0, t_d)); a negative t_i takes −Λ of [t_i, 0)."""

    amplitude: float = 1.0

    def __post_init__(self) -> None:
        settle(self, amplitude=real("amplitude", self.amplitude))

    def values(self, t: Coordinates, x: Coordinates) -> Any:
        sides = (1.0 * (x[name] < t[name]) - (x[name] < 0) for name in x)
        return math.prod(sides, start=self.amplitude)

    def bounds(self, t: Coordinates, space: Names) -> tuple[Floats, Floats]:
        corner = self.anchor(t, space)
        return np.minimum(corner, 0.0), np.maximum(corner, 0.0)


@dataclass(frozen=True)
class LevyProcess(LevySheet):
    """X(t) = amplitude·Λ([0, t)) on one axis; a negative t takes −Λ([t, 0))."""

    def space(self, t: Coordinates) -> Names:
        require_one_axis(self, list(t))
        return tuple(t)
