"""One axis of a DataArray, read as pixels that meet halfway between its coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._geometry.spacing import label_error


@dataclass(frozen=True, eq=False)
class Pixels:
    """Pixels in rising order; `direction` is −1 if the array had them falling."""

    name: str
    owner: str
    direction: int
    centres: Floats
    edges: Floats
    #: An overlap or a gap shorter than this is put down to the rounding of the coordinates.
    slack: float
    #: How far the outer edges may fall short, since rounded coordinates only estimate them.
    margin: float

    @classmethod
    def along(cls, array: Any, name: str, owner: str) -> "Pixels":
        if name not in array.coords or array.sizes[name] < 2:
            raise ValueError(
                f"{owner} needs at least two coordinates along {name!r}; assign them, or drop "
                "that dimension"
            )
        given = array[name].values
        if given.dtype.kind not in "iuf":
            raise TypeError(
                f"{owner} has {given.dtype} coordinates along {name!r}; give numbers, and for "
                "dates the time since 1970 in the unit of the grid's axis"
            )
        direction = 1 if given[0] < given[-1] else -1
        centres = given[::direction].astype(np.float64)
        if not (np.isfinite(centres).all() and (steps := np.diff(centres)).min() > 0):
            raise ValueError(
                f"{owner} needs finite coordinates that strictly rise or fall along {name!r}; "
                f"use sortby({name!r}) and drop duplicates"
            )
        edges = np.r_[
            centres[0] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1] + steps[-1] / 2
        ]
        rounding = 4 * float(np.spacing(np.abs(given).max())) if given.dtype.kind == "f" else 0.0
        slack = 1e-9 * steps.min() + rounding
        return cls(name, owner, direction, centres, edges, slack, slack + 2 * label_error(given))

    def containing(self, positions: Any) -> Integers:
        """The pixel of each position."""
        if np.size(positions):
            self._check_cover(np.min(positions), np.max(positions))
        return np.searchsorted(self.edges[1:-1], positions, side="right")

    def under(self, indices: range, size: float) -> slice:
        """The pixels from the first of these cells to the last."""
        self._check_cover(indices[0] * size, (indices[-1] + 1) * size)
        first, last = self._spans(np.array([indices[0], indices[-1]]), size)
        return slice(int(first[0]), int(last[1]) + 1)

    def averages(self, values: Floats, start: int, indices: range, size: float) -> Floats:
        """Average over the cells, along a last axis that holds the pixels from `start` on.

        A cell adds its pixels from left to right and then zeros, so no other cell sways its bits.
        """
        k = np.arange(indices.start, indices.stop, indices.step)
        first, last = self._spans(k, size)
        if (first == last).all():
            return values[..., first - start]
        total, weights = 0.0, 0.0
        for step in range((last - first).max() + 1):
            pixel = np.minimum(first + step, last)
            low = np.maximum(self.edges[pixel], k * size)
            overlap = np.minimum(self.edges[pixel + 1], (k + 1) * size) - low
            weight = np.where(first == last, 1.0, overlap) * (first + step <= last)
            total, weights = total + weight * values[..., pixel - start], weights + weight
        return np.divide(total, weights)

    def _spans(self, k: Integers, size: float) -> tuple[Integers, Integers]:
        """Each cell's first and last pixel."""
        inner, slack = self.edges[1:-1], min(self.slack, size / 100)
        first = np.searchsorted(inner, k * size + slack, side="right")
        return first, np.maximum(first, np.searchsorted(inner, (k + 1) * size - slack))

    def _check_cover(self, low: float, high: float) -> None:
        if not (self.edges[0] - self.margin <= low and high <= self.edges[-1] + self.margin):
            raise ValueError(
                f"{self.owner} covers {self.name} from {self.edges[0]:.10g} to "
                f"{self.edges[-1]:.10g}, but from the domain the kernel reaches cells from "
                f"{low:.10g} to {high:.10g}; extend the DataArray (with zeros, where there is "
                "nothing), or shrink the domain"
            )
