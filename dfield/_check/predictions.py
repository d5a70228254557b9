"""What a sum of terms says about the values at its points, and about their differences."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from dfield._arrays import Floats
from dfield._check.expectations import Expectation, frequencies
from dfield._check.tally import Design, Tally
from dfield._methods.sums import ComputedSum, Independent
from dfield._model.law import Law

#: An index, a lag or a size on each of the field's dimensions.
Index: TypeAlias = tuple[int, ...]
#: A point, and the point whose value is taken from it or None.
Pair: TypeAlias = tuple[Index, Index | None]

#: The range of dependence leaves out this share of a kernel at each end.
_FRINGE = 0.005


class Predictions:
    #: Whether the laws of differences are known.
    differences = True

    def __init__(self, total: ComputedSum) -> None:
        self._total, self.domain, self._exponent = total, total.domain, total.exponent
        self._found: dict[Pair, Any] = {}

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

    def tally(self, quantity: str, pairs: Sequence[Pair], design: Design) -> Tally:
        """An empty one, with a place for each pair."""
        places = [self._known(self._expectation, *pair) for pair in pairs]
        return Tally(quantity, Expectation.joined(places), design)

    def _expectation(self, law: Independent) -> Expectation:
        return Expectation.of(law.merged(), self._exponent)

    def _known(
        self, derive: Callable[[Independent], Any], index: Index, base: Index | None = None
    ) -> Any:
        """What follows from the law of the value at `index`, less the one at `base`."""
        if (index, base) not in self._found:
            self._found[index, base] = derive(self._law(index, base))
        return self._found[index, base]

    def reach(self, index: Index) -> Index:
        """How many grid steps apart values near `index` must be to share next to no noise."""
        # Nuggets have no place, and reach no other point.
        parts = [law for law in self._law(index, None).parts if law.weights.any() and law.x != {}]
        reaches = [(1,) * len(self.domain.axes), *map(self._reach, parts)]
        return tuple(map(max, zip(*reaches, strict=True)))

    def _reach(self, law: Law) -> Index:
        # In a sparse field, high frequencies feel even the faint rim of a kernel.
        felt = -law.terms(frequencies(Independent([law]), self._exponent)[-1]).real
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

    def _law(self, index: Index, base: Index | None) -> Independent:
        flat, other = (i and int(np.ravel_multi_index(i, self.domain.shape)) for i in (index, base))
        return self._total.law(flat, other)  # type: ignore[arg-type]


def _width(along: Floats, mass: Any) -> float:
    """The length of the stretch that holds all of `mass` but a fringe at each end."""
    order = np.argsort(along, kind="stable")
    total = np.cumsum(np.maximum(mass, 0)[order])
    low, high = order[np.searchsorted(total, total[-1] * np.array([_FRINGE, 1 - _FRINGE]))]
    return float(along[high] - along[low])
