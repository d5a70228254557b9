"""Sums of independent measures."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._model.arrays import Coordinates, Floats
from dfield._model.cells import Cells
from dfield._model.validation import settle
from dfield._random.stream import Stream
from dfield.measures._base import Measure, Scalable, StableLaw, merged_norms
from dfield.measures._scatter import Scatter


@dataclass(frozen=True)
class Sum(Scalable):
    """The sum of independent `terms`, also written a + b. Equal terms are independent too."""

    terms: Sequence[Any]

    def __post_init__(self) -> None:
        if not isinstance(self.terms, list | tuple):
            raise TypeError(f"Sum takes a list of measures, as in Sum([a, b]), got {self.terms!r}")
        if not self.terms:
            raise ValueError("Sum needs at least one measure, got none")
        terms: list[Measure] = []
        for term in self.terms:
            if not isinstance(term, Measure):
                raise TypeError(f"each term of a Sum must be a measure, got {term!r}")
            terms += term.terms if isinstance(term, Sum) else [term]  # brackets change no bits
        settle(self, terms=tuple(terms))

    @property
    def homogeneous(self) -> bool:
        return all(term.homogeneous for term in self.terms)

    @property
    def nonnegative(self) -> bool:
        return all(term.nonnegative for term in self.terms)

    def _branches(self, stream: Stream) -> Iterator[tuple[Any, Stream]]:
        return ((term, stream.branch(number)) for number, term in enumerate(self.terms))

    def draw(self, stream: Stream, cells: Cells) -> Floats:
        if not self.homogeneous and self._holds_points(cells):
            return self.scatter(stream, cells, cells.volume).sums(stream, cells)
        return _accumulate(term.draw(own, cells) for term, own in self._branches(stream))

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        return _accumulate(term.draw_on(own, cells, volume) for term, own in self._branches(stream))

    def check_volume(self, volume: float) -> None:
        for term in self.terms:
            term.check_volume(volume)

    def validate(self, cells: Cells) -> None:
        for term in self.terms:
            term.validate(cells)

    def approximation(self, volume: float) -> dict[str, float]:
        figures: dict[str, float] = {}
        for term in self.terms:
            for name, value in term.approximation(volume).items():
                known = figures.get(name, 0.0)
                figures[name] = max(known, value) if name == "jump_cut" else known + value
        return figures

    def fingerprint(self, cells: Cells) -> list[float]:
        return [probe for term in self.terms for probe in term.fingerprint(cells)]

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        return sum(term.cumulant(u, x) for term in self.terms)

    def unit_mean(self, x: Coordinates | None = None) -> Any:
        return _total([term.unit_mean(x) for term in self.terms])

    def unit_variance(self, x: Coordinates | None = None) -> Any:
        return _total([term.unit_variance(x) for term in self.terms])

    def norms(self, x: Coordinates | None = None) -> list[tuple[float, Any]]:
        return merged_norms(pair for term in self.terms for pair in term.norms(x))

    def stable_law(self, x: Coordinates | None = None) -> StableLaw | None:
        laws = [term.stable_law(x) for term in self.terms]
        if not all(law and law.alpha == laws[0].alpha for law in laws):
            return None
        control = sum(law.control for law in laws)
        skew = sum(law.beta * law.control for law in laws)
        return StableLaw(laws[0].alpha, skew / np.where(control > 0, control, 1.0), control)

    def point_intensity(self) -> float:
        return sum(term.point_intensity() for term in self.terms)

    def point_cell(self, dimensions: int) -> float | None:
        side = super().point_cell(dimensions)
        return side and min(side, *(term.point_cell(dimensions) for term in self.terms))

    def scatter(self, stream: Stream, cells: Cells, volume: float) -> Scatter:
        return Scatter.union(
            [term.scatter(own, cells, volume) for term, own in self._branches(stream)]
        )


def _accumulate(arrays: Iterable[Floats]) -> Floats:
    """Add into the first array, so that only two are held at a time."""
    rest = iter(arrays)
    total = next(rest)
    for array in rest:
        total += array
    return total


def _total(moments: list[Any]) -> Any:
    return None if any(moment is None for moment in moments) else sum(moments)
