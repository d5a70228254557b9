"""A basis given by its Lévy–Khintchine triplet."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfield._arguments import real, set_fields
from dfield._arrays import Coordinates, Floats
from dfield._geometry.cells import Cells
from dfield._random.stream import Stream
from dfield.measures._base import Measure, merged_norms
from dfield.measures._bins import heavy_norm
from dfield.measures._levy_density import LevyDensity, Tail, tabulate
from dfield.measures._split_jumps import SplitJumps

#: A tail index is only measured, so a moment must be this far below it to count as finite.
_MARGIN = 0.02


@dataclass(frozen=True)
class Triplet(Measure):
    """A basis given by its Lévy–Khintchine triplet.

    ψ(u) = iu·drift − variance·u²/2 + ∫ (exp(iux) − 1 − iux·1{|x| ≤ 1}) levy_density(x) dx.

    Large jumps are drawn and small ones are replaced by a Gaussian; the plan gives the size of that
    approximation.

    Parameters
    ----------
    drift : float
        The drift on a unit volume.
    variance : float
        The variance of the Gaussian part on a unit volume, at least 0.
    levy_density : callable
        The density ν of jumps on a unit volume, for an array of jump sizes of either sign. x²ν must
        be integrable at 0, and ν must fall at least like |x|^(−1.1).

    Examples
    --------
    >>> measure = measures.Triplet(0.0, 1.0, lambda x: np.exp(-np.abs(x)) / np.abs(x))
    >>> round(Model(kernels.Ball(2.0), measure).theory("x").variance(), 2)
    12.0
    """

    drift: float
    variance: float
    levy_density: Callable[[Floats], Any]
    _jumps: SplitJumps = field(init=False, repr=False, compare=False)
    _tail: Tail = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        drift, variance = real("drift", self.drift), real("variance", self.variance, 0)
        density = LevyDensity.of(self.levy_density)
        tail, table = density.tail(), tabulate(density)
        if not table.mass.size:
            raise ValueError(
                "the levy_density of Triplet is 0 wherever it was tried; use Gaussian for no "
                "jumps, or CompoundPoisson for jumps of nearly one size"
            )
        jumps = SplitJumps(drift, variance, table, density.variance_below(table))
        set_fields(self, drift=drift, variance=variance, _jumps=jumps, _tail=tail)

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        return self._jumps.draw(stream, cells, volume)

    def check_volume(self, volume: float) -> None:
        self._check_size("variance", volume, self.variance + self._jumps.small_variance[0])

    def approximation(self, volume: float) -> dict[str, float]:
        return self._jumps.approximation(volume)

    def fingerprint(self, cells: Cells) -> list[float]:
        def weight(frequency: float) -> Callable[[Floats], Floats]:
            return lambda x: (
                np.minimum(x * x, 1) * (2 + np.sin(frequency * np.log(np.abs(x)) + np.sign(x)))
            )

        prints = [float(self._jumps.table.integrals(weight(f)).sum()) for f in (0, 0.3, 1, 3)]
        return prints + super().fingerprint(cells)

    def _draw_time(self, volume: float) -> float:
        return self._jumps.draw_time(volume)

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        return self._jumps.cumulant(u)

    def unit_mean(self, x: Coordinates | None = None) -> float | None:
        if self._tail.index < 1 + _MARGIN:
            return None
        return float(self.drift + self._jumps.table.shift[0] + self._tail.moment(1, signed=True))

    def unit_variance(self, x: Coordinates | None = None) -> float | None:
        if self._tail.index < 2 + _MARGIN:
            return None
        return float(self.variance + self._jumps.small_variance[0] + self._tail.moment(2))

    def norms(self, x: Coordinates | None = None) -> list[tuple[float, Any]]:
        """Without a variance, each term of ψ is measured in its own norm."""
        if (variance := self.unit_variance()) is not None:
            return [(2.0, variance)]
        table, s = self._jumps.table, heavy_norm(self._tail.index)
        large = np.abs(table.middle) > 1
        pairs = [
            (s, table.integrals(lambda x: np.abs(x) ** s)[large].sum() + self._tail.moment(s)),
            (1.0, abs(self.drift)),
            (2.0, self.variance + self._jumps.small_variance[large.sum()]),
        ]
        return merged_norms((s, float(c)) for s, c in pairs if c > 0)
