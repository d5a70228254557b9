"""The kernel whose field has a Matérn covariance."""

import functools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import special

from dfield import _margins as margins
from dfield._arguments import Size, positive, real, set_fields
from dfield._arrays import Coordinates, Floats, Names
from dfield._compile import compiled
from dfield.kernels._base import Holder
from dfield.kernels._frame import Angle, FramedKernel

#: ρ^μ K_μ(ρ) is tabulated between these values of ln ρ, in pieces of this degree, to about 1e-13.
_FIRST, _LAST, _PIECES_PER_UNIT, _DEGREE = -16, 7, 8, 8


@dataclass(frozen=True)
class Matern(FramedKernel):
    """The kernel with covariance variance·2^(1−ν)/Γ(ν)·ρ^ν K_ν(ρ), ρ = r/length.

    That is for a measure of unit variance. The kernel is a multiple of ρ^μ K_μ(ρ) with
    μ = ν/2 − d/4. It has a pole at lag 0 unless ν > d/2, so it takes a variance, not an amplitude.
    """

    nu: float
    length: Size
    variance: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    size_field = "length"

    def __post_init__(self) -> None:
        set_fields(self, nu=real("nu", self.nu, 0.05, 30))
        super().__post_init__()
        set_fields(self, variance=positive("variance", self.variance))

    def _order_and_factor(self, space: Names) -> tuple[float, float]:
        """From the inverse Fourier transform of the root of the Matérn spectrum."""
        half = len(space) / 2
        power = (self.nu + half) / 2
        spectrum = (4 * math.pi) ** half * math.gamma(2 * power) / math.gamma(self.nu)
        root = math.sqrt(self.variance * spectrum / self.frame(space).sizes.prod())
        return power - half, root / ((2 * math.pi) ** half * 2 ** (power - 1) * math.gamma(power))

    def profile(self, lag: Coordinates) -> Any:
        order, factor = self._order_and_factor(tuple(lag))
        distance = np.sqrt(sum(u * u for u in self.frame(tuple(lag)).own(lag)))
        # The floor keeps K_μ finite at lag 0; past the ceiling the kernel has underflowed.
        rho = np.clip(distance, 1e-150 ** (1 / max(order, 1)) if order > 0 else 0.0, 1e4)
        return factor * _bessel(order, rho)

    def holder_constants(self, space: Names) -> Holder | None:
        order, factor = self._order_and_factor(space)
        length = float(self.frame(space).sizes.min())
        if order <= 0:
            return None
        if order <= 0.5:  # convex, so steepest at 0, where its series starts with ρ^(2μ)
            drop = math.gamma(1 - order) / (order * 2 ** (order + 1))
            return factor * drop / length ** (2 * order), 2 * order
        rho = np.geomspace(1e-12, 40, 4000)
        slope = float((rho**order * special.kv(order - 1, rho)).max())
        return margins.SAMPLED_SLOPE * factor * slope / length, 1.0


def _bessel(order: float, rho: Any) -> Any:
    """ρ^μ K_μ(ρ), some twenty times as fast as SciPy's."""
    flat = np.ravel(rho)
    with np.errstate(divide="ignore"):
        logarithms = np.log(flat)
    values = np.exp(_interpolated(_table(order), logarithms) - flat)
    near = logarithms < _FIRST
    values[near] = flat[near] ** order * special.kv(order, flat[near])
    return values.reshape(np.shape(rho))


@functools.lru_cache(maxsize=64)
def _table(order: float) -> Floats:
    """For each piece of ln ρ, mapped to [−1, 1], a polynomial for ln(ρ^μ K_μ(ρ) exp ρ)."""
    y = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    pieces = np.arange((_LAST - _FIRST) * _PIECES_PER_UNIT)
    rho = np.exp(_FIRST + (pieces + (y[:, None] + 1) / 2) / _PIECES_PER_UNIT)
    return np.linalg.solve(np.vander(y), np.log(rho**order * special.kve(order, rho))).T.copy()


@compiled
def _interpolated(table: Floats, logarithms: Floats) -> Floats:
    out = np.empty(logarithms.size)
    for i in range(out.size):
        place = min(max(0.0, (logarithms[i] - _FIRST) * _PIECES_PER_UNIT), len(table) - 1e-9)
        piece = int(place)
        y, total = 2 * (place - piece) - 1, 0.0
        for power in range(_DEGREE + 1):
            total = total * y + table[piece, power]
        out[i] = total
    return out
