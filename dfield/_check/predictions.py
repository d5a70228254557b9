"""What an approximation says about the values at its points, and about their differences."""

import math
from typing import Any, TypeAlias

import numpy as np

from dfield._arrays import Floats
from dfield._check.expectations import Expectation, frequencies
from dfield._methods.base import Approximation
from dfield._model.law import Law

#: An index, a lag or a size on each of the field's dimensions.
Index: TypeAlias = tuple[int, ...]

#: The range of dependence leaves out this share of a kernel at each end.
_FRINGE = 0.005


class Predictions:
    def __init__(self, approximation: Approximation) -> None:
        self._approximation, self.domain = approximation, approximation.problem.domain
        self._exponent = min(approximation.problem.exponents[0], 1.0)

    def position(self, index: Index) -> dict[str, float]:
        flat = np.array([np.ravel_multi_index(index, self.domain.shape)])
        return {name: float(values[0]) for name, values in self.domain.positions(flat).items()}

    def name(self, lag: Index | None) -> str:
        """As in "X(x+4) − X", with the lag in the grid's units."""
        if lag is None:
            return "X"
        distances = self._lag(lag, (0,) * len(lag))
        shift = ", ".join(
            f"{name}{distance:+.4g}" for name, distance in distances.items() if distance
        )
        return f"X({shift}) − X"

    def expectation(self, index: Index, base: Index | None = None) -> Expectation:
        """For the value at `index`, less the one at `base`."""
        return Expectation.of(self._law(index, base).merged(), self._exponent)

    def reach(self, index: Index) -> Index:
        """How many grid steps apart values near `index` must be to share next to no noise."""
        law = self._law(index, None)
        if not law.weights.any():
            return (1,) * len(index)
        # In a sparse field, high frequencies feel even the faint rim of a kernel.
        felt = -law.terms(frequencies(law, self._exponent)[-1]).real
        masses = [law.volumes * np.abs(law.weights / law.unit) ** self._exponent, felt]
        reach = []
        for name, axis in self.domain.axes.items():
            steps = axis.size
            if law.x is not None and name in law.x:
                width = max(_width(law.x[name], mass) for mass in masses)
                steps = math.floor(width / abs(axis.step) + 1e-6) + 1
            reach.append(min(steps, axis.size))
        return tuple(reach)

    def _lag(self, index: Index, base: Index) -> dict[str, float]:
        there, here = self.position(index), self.position(base)
        return {name: there[name] - here[name] for name in here}

    def _law(self, index: Index, base: Index | None) -> Law:
        flat, other = (i and int(np.ravel_multi_index(i, self.domain.shape)) for i in (index, base))
        return self._approximation.law(flat, other)  # type: ignore[arg-type]


def _width(along: Floats, mass: Any) -> float:
    """The length of the stretch that holds all of `mass` but a fringe at each end."""
    order = np.argsort(along, kind="stable")
    total = np.cumsum(np.maximum(mass, 0)[order])
    low, high = order[np.searchsorted(total, total[-1] * np.array([_FRINGE, 1 - _FRINGE]))]
    return float(along[high] - along[low])
