"""What every measure provides."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from dfield._model.arrays import Coordinates, Floats
from dfield._model.cells import Cells
from dfield._random.stream import Stream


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
