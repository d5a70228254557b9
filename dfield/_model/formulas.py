"""What a worker does with the terms of a chunk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dfield._arrays import Coordinates, Floats
from dfield._geometry.parameter import Parameter

#: The values of the term with a given number, and the positions, on a chunk.
Drawn = Callable[[int], Floats]
Positions = Callable[[], Coordinates]


class Formula(Protocol):
    """A variable on a chunk, from its terms there. It is pickled, and changes no argument."""

    def __call__(self, terms: Drawn, t: Positions) -> Any:
        """`terms(i)` is float64 of shape (realizations, *chunk). `t()` broadcasts to the chunk."""


@dataclass(frozen=True)
class Taken:
    number: int

    def __call__(self, terms: Drawn, t: Positions) -> Floats:
        return terms(self.number)


@dataclass(frozen=True)
class Given:
    parameter: Parameter

    def __call__(self, terms: Drawn, t: Positions) -> Floats:
        return self.parameter.at(t())


@dataclass(frozen=True)
class Added:
    parts: Sequence[tuple[float, Formula]]
    constant: float

    def __call__(self, terms: Drawn, t: Positions) -> Any:
        total: Any = None
        for factor, part in self.parts:
            values = part(terms, t)
            if total is None:
                total = np.asarray(factor * values)
            elif total.shape == np.broadcast_shapes(total.shape, np.shape(values)):
                total += values if factor == 1 else factor * values
            else:
                total = total + factor * values
        if total is None:
            return np.asarray(self.constant)
        if self.constant:
            total += self.constant
        return total
