"""What every measure provides."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from dfield._model.arrays import Coordinates, Floats
from dfield._model.cells import Cells
from dfield._random.stream import Stream

#: A cell's scale stays within 10 to the ± this, to leave room for the variate that it multiplies.
MAX_EXPONENT = 280


class StableLaw(NamedTuple):
    """Λ(dx) is S_α((control·dx)^(1/α), β, 0); `beta` and `control` may vary with position."""

    alpha: float
    beta: Any
    control: Any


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


class Scalable(Measure):
    """A measure whose increment depends on a cell through its volume, which can be replaced."""

    @abstractmethod
    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        """Like `draw`, with `volume` ≥ 0 a number or an array of shape `cells.shape`."""

    def check_volume(self, volume: float) -> None:  # noqa: B027
        """Refuse a cell volume on which increments cannot be drawn."""

    def draw(self, stream: Stream, cells: Cells) -> Floats:
        self.check_volume(cells.volume)
        return self.draw_on(stream, cells, cells.volume)

    def validate(self, cells: Cells) -> None:
        self.check_volume(cells.volume)

    def _check_size(self, quantity: str, volume: float, *factors: float, power: float = 1) -> None:
        """Refuse a volume for which volume^power times the `factors` is out of float64's reach."""
        logarithms = [math.log10(f) if f else -math.inf for f in (volume, *map(abs, factors))]
        exponent = power * logarithms[0] + sum(logarithms[1:])
        if not abs(exponent) <= MAX_EXPONENT:
            raise ValueError(
                f"{self!r} on cells of volume {volume:g} has a {quantity} of 1e{exponent:.0f}, "
                f"and float64 needs it between 1e-{MAX_EXPONENT} and 1e{MAX_EXPONENT}; use "
                f"{'smaller' if exponent > 0 else 'larger'} cells or other units"
            )
