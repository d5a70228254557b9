"""The kernel whose field has a Matérn covariance."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import special

from dfield._model.arrays import Coordinates, Floats
from dfield._model.sizes import Size, checked_size, per_axis
from dfield._model.validation import positive, real, settle
from dfield.kernels._base import Holder, Names, StationaryKernel
from dfield.kernels._frame import Angle, Frame, checked_angle, turned_axes


@dataclass(frozen=True)
class Matern(StationaryKernel):
    """The kernel with covariance variance·2^(1−ν)/Γ(ν)·ρ^ν K_ν(ρ), ρ = r/length.

    That is for a measure of unit variance. The kernel is a multiple of ρ^μ K_μ(ρ) with
    μ = ν/2 − d/4. It has a pole at lag 0 unless ν > d/2, so it takes a variance, not an amplitude.
    """

    nu: float
    length: Size
    variance: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    def __post_init__(self) -> None:
        settle(
            self,
            nu=real("nu", self.nu, 0.05, 30),
            length=checked_size("length", self.length),
            variance=positive("variance", self.variance),
            angle=checked_angle(self.angle),
        )

    def _frame(self, space: Names) -> Frame:
        return Frame.of(per_axis("length", self.length, space), self.angle, space)

    def _order_and_factor(self, space: Names) -> tuple[float, float]:
        """From the inverse Fourier transform of the root of the Matérn spectrum."""
        half = len(space) / 2
        power = (self.nu + half) / 2
        spectrum = (4 * math.pi) ** half * math.gamma(2 * power) / math.gamma(self.nu)
        root = math.sqrt(self.variance * spectrum / self._frame(space).sizes.prod())
        return power - half, root / ((2 * math.pi) ** half * 2 ** (power - 1) * math.gamma(power))

    def roles(self, space: Names) -> dict[str, str]:
        return turned_axes(self.angle, space)

    def profile(self, lag: Coordinates) -> Any:
        order, factor = self._order_and_factor(tuple(lag))
        distance = np.sqrt(sum(u * u for u in self._frame(tuple(lag)).own(lag)))
        # The floor keeps K_μ finite at lag 0; past the ceiling the kernel has underflowed.
        rho = np.clip(distance, 1e-150 ** (1 / max(order, 1)) if order > 0 else 0.0, 1e4)
        return factor * rho**order * special.kv(order, rho)

    def scales(self, space: Names) -> Floats:
        return self._frame(space).ellipsoid()

    def extent(self, space: Names) -> tuple[Floats, Floats]:
        half = self.scales(space) * math.inf
        return -half, half

    def holder_constants(self, space: Names) -> Holder | None:
        order, factor = self._order_and_factor(space)
        length = float(self._frame(space).sizes.min())
        if order <= 0:
            return None
        if order <= 0.5:  # convex, so steepest at 0, where its series starts with ρ^(2μ)
            drop = math.gamma(1 - order) / (order * 2 ** (order + 1))
            return factor * drop / length ** (2 * order), 2 * order
        rho = np.geomspace(1e-12, 40, 4000)
        slope = float((rho**order * special.kv(order - 1, rho)).max())
        return 1.001 * factor * slope / length, 1.0
