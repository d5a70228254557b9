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
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True)
class Matern(FramedKernel):
    """The kernel whose field has the covariance variance·2^(1−ν)/Γ(ν)·ρ^ν K_ν(ρ), ρ = r/length.

    Here r is the distance between two points and K the modified Bessel function. That is for a
    measure of variance 1 on a unit volume; any other multiplies the covariance by its own.
    On d axes the kernel is a multiple of ρ^μ K_μ(ρ) with μ = ν/2 − d/4. It has a pole at lag 0
    unless ν > d/2, so it takes a variance, not an amplitude.

    Parameters
    ----------
    nu : float
        The smoothness ν, from 0.05 to 30. The correlation is exp(−ρ) at 0.5 and (1 + ρ)·exp(−ρ)
        at 1.5. The field has k derivatives in mean square if ν > k.
    length : float or mapping of str to float
        The unit of ρ, with no factor √(2ν), in the axes' units: one number, or one for each
        axis by name.
    variance : float, default 1
        The field's variance on a measure of unit variance.
    angle : float or (float, float, float), optional
        Degrees by which the kernel's own axes are turned, from x towards y. Three angles turn
        them about z, y and x.

    Examples
    --------
    >>> kernel = kernels.Matern(nu=0.5, length=10.0, variance=4.0)
    >>> theory = Model(kernel, measures.Gaussian()).theory(["y", "x"])
    >>> theory.covariance({"x": [0.0, 10.0]}).round(4).tolist()  # 4·exp(−r/10)
    [4.0, 1.4715]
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

    def overlaps(self, lag: Coordinates) -> tuple[Any, Any]:
        shared, lost = matern_correlation(self.nu, self._distance_and_weight(lag)[0])
        return self.variance * shared, self.variance * lost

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


def matern_correlation(nu: float, distance: Any) -> tuple[Any, Any]:
    """2^(1−ν)/Γ(ν)·ρ^ν K_ν(ρ), and 1 less that."""
    factor, floor = 2 ** (1 - nu) / math.gamma(nu), 1e-150 ** (1 / max(nu, 1))
    rho = np.minimum(np.ravel(distance), 1e4)
    shared = np.where(rho > 0, factor * _bessel(nu, np.maximum(rho, floor)), 1.0)
    lost = 1 - shared
    if (near := (lost < 1e-6) & (rho > 0)).any():
        # The integral of the slope ρ^ν K_(ν−1)(ρ), in a variable that makes it smooth at 0.
        power, t = 2 / min(nu, 1), (_NODES + 1) / 2
        r = rho[near, None] * t**power
        slopes = r * _bessel(nu - 1, np.maximum(r, floor))
        lost[near] = factor * (slopes * r) @ (power / t * _WEIGHTS / 2)
        shared[near] = 1 - lost[near]
    return shared.reshape(np.shape(distance)), lost.reshape(np.shape(distance))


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
