"""What every measure provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dfield._model.arrays import Coordinates, Floats, Integers
from dfield._model.cells import Cells
from dfield._random.stream import Stream
from dfield.measures._profile import Profile
from dfield.measures._scatter import Scatter, cell_side

#: A cell's scale stays within 10 to the ± this, to leave room for the variate that it multiplies.
MAX_EXPONENT = 280


class StableLaw(NamedTuple):
    """Λ(dx) is S_α((control·dx)^(1/α), β, 0); `beta` and `control` may vary with position."""

    alpha: float
    beta: Any
    control: Any


def merged_norms(pairs: Iterable[tuple[float, Any]]) -> list[tuple[float, Any]]:
    """The norms of a sum of independent parts: where s is the same, the factors c add."""
    factors: dict[float, Any] = {}
    for s, c in pairs:
        factors[s] = factors.get(s, 0.0) + c
    return [(s, factors[s]) for s in sorted(factors)]


class Measure(ABC):
    """A Lévy basis Λ.

    Quantities are per unit volume at the positions `x`. A homogeneous measure ignores `x`, which
    may then be None, and returns plain numbers.
    """

    @property
    def homogeneous(self) -> bool:
        """Whether the law is the same everywhere."""
        return True

    @property
    def nonnegative(self) -> bool:
        """Whether no increment is ever negative."""
        return False

    @abstractmethod
    def draw(self, stream: Stream, cells: Cells) -> Floats:
        """Λ(Δ_k), as a new C-ordered array of shape (realizations, *cells.shape)."""

    @abstractmethod
    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        """ψ(u) = ln E exp(iuΛ), with `u` broadcast against `x`."""

    @abstractmethod
    def unit_mean(self, x: Coordinates | None = None) -> Any:
        """E Λ, or None if it does not exist."""

    @abstractmethod
    def unit_variance(self, x: Coordinates | None = None) -> Any:
        """Var Λ, or None if it does not exist."""

    def norms(self, x: Coordinates | None = None) -> list[tuple[float, Any]]:
        """The pairs (s, c) that measure the error as Σ (∫ c |f − f̃|^s)^(1/s), by rising s.

        There is one pair, except for a sum of measures that need different norms.
        """
        return [(2.0, self.unit_variance(x))]

    def stable_law(self, x: Coordinates | None = None) -> StableLaw | None:
        """The parameters of a stable measure, or None for any other."""
        return None

    def validate(self, cells: Cells) -> None:  # noqa: B027
        """Refuse, before any work, cells that cannot be drawn. `cells` is all that a run needs."""

    def approximation(self, volume: float) -> dict[str, float]:
        """Figures for the plan, if increments on cells of this volume are not drawn exactly."""
        return {}

    def fingerprint(self, cells: Cells) -> list[float]:
        """Numbers that tell one user's function or distribution from another, on these cells."""
        return []

    def point_intensity(self) -> float:
        """An upper bound on the mean number of points, or inf if the measure has none to list."""
        return math.inf

    def point_cell(self, dimensions: int) -> float | None:
        """The side of the cells that points are drawn in, or None if there are none to list."""
        return cell_side(self.point_intensity(), dimensions)

    def points(self, stream: Stream, cells: Cells) -> tuple[Integers, Floats, Floats]:
        """Each point's place in `stream.realizations`, its position (n, d) and its mark.

        Points come by realisation and then by cell, and their order in a cell is fixed. On cells
        of side `point_cell`, `draw` gives the sums of the marks.
        """
        scatter = self.scatter(stream, cells, cells.volume)
        return (
            scatter.cell // max(1, math.prod(cells.shape)),
            scatter.positions(cells),
            scatter.marks,
        )

    def scatter(self, stream: Stream, cells: Cells, volume: float) -> Scatter:
        """The points of these cells, if each had this volume."""
        raise ValueError(
            f"{type(self).__name__} is not a sum over separate points, which Exact() needs; "
            "use Step() or Wavelet()"
        )

    def _holds_points(self, cells: Cells) -> bool:
        """Whether `draw` on these cells has to agree with `points`."""
        return set(cells.size) == {self.point_cell(len(cells.size))}

    def __add__(self, other: "Measure") -> "Measure":
        from dfield.measures._sum import Sum  # it builds on this module

        return Sum([self, other]) if isinstance(other, Measure) else NotImplemented


class Scalable(Measure):
    """A measure whose increment depends on a cell through its volume, which can be replaced."""

    @abstractmethod
    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        """Like `draw`, with `volume` ≥ 0 a number or an array of shape `cells.shape`."""

    def check_volume(self, volume: float) -> None:
        """Refuse a cell volume on which increments cannot be drawn."""

    def draw(self, stream: Stream, cells: Cells) -> Floats:
        self.check_volume(cells.volume)
        return self.draw_on(stream, cells, cells.volume)

    def validate(self, cells: Cells) -> None:
        self.validate_on(cells, cells.volume)

    def validate_on(self, cells: Cells, volume: float) -> None:
        """Like `validate`, for cells whose volume is taken to be `volume`."""
        self.check_volume(volume)

    def draw_weighted(self, stream: Stream, cells: Cells, density: Profile) -> Floats:
        """Like `draw`, with each cell's volume replaced by the density's integral over it."""
        return self.draw_on(stream, cells, self._volumes(cells, density))

    def _volumes(self, cells: Cells, density: Profile) -> Any:
        averages = density.averages(cells)
        # Where a density fades away, increments may rightly underflow to 0.
        if (largest := np.max(averages, initial=0.0)) > 1:
            self.check_volume(float(largest) * cells.volume)
        return averages * cells.volume

    def _check_size(self, quantity: str, volume: float, *factors: float, power: float = 1) -> None:
        """Refuse a volume for which volume^power times the `factors` is out of float64's reach."""
        logarithms = [math.log10(f) if f else -math.inf for f in (volume, *map(abs, factors))]
        exponent = power * logarithms[0] + sum(logarithms[1:])
        if not abs(exponent) <= MAX_EXPONENT:
            way = "smaller" if exponent > 0 else "larger"
            raise ValueError(
                f"{type(self).__name__} on cells of volume {volume:g} has a {quantity} of "
                f"1e{exponent:.0f}, and float64 needs it between 1e-{MAX_EXPONENT} and "
                f"1e{MAX_EXPONENT}; use {way} cells, or rescale the measure"
            )
