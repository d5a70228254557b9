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
from dfield._random.elementary import exp, fma, log
from dfield.kernels._base import Holder
from dfield.kernels._frame import Angle, Frame, FramedKernel
from dfield.kernels._lines import Lines

#: ρ^μ K_μ(ρ) is tabulated between these values of ln ρ, in pieces of this degree, to about 1e-13.
_FIRST, _LAST, _PIECES_PER_UNIT, _DEGREE = -16, 7, 8, 8
_NEAREST, _BLOCK = math.exp(_FIRST), 1024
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

    _value_times = (11.0, 6.0)
    size_field = "length"

    def __post_init__(self) -> None:
        set_fields(self, nu=real("nu", self.nu, 0.05, 30))
        super().__post_init__()
        set_fields(self, variance=positive("variance", self.variance))

    def _order_and_factor(self, frame: Frame) -> tuple[float, float]:
        """From the inverse Fourier transform of the root of the Matérn spectrum."""
        half = len(frame.sizes) / 2
        power = (self.nu + half) / 2
        spectrum = (4 * math.pi) ** half * math.gamma(2 * power) / math.gamma(self.nu)
        root = math.sqrt(self.variance * spectrum / math.prod(frame.sizes))
        return power - half, root / ((2 * math.pi) ** half * 2 ** (power - 1) * math.gamma(power))

    def profile(self, lag: Coordinates) -> Any:
        frame = self.frame(tuple(lag))
        squared = sum(u * u for u in frame.own(lag))
        return self._at(frame, np.ravel(squared)).reshape(np.shape(squared))[()]

    def _on_lines(self, space: Names, lines: Lines) -> Floats:
        frame = self.frame(space)
        return self._at(frame, frame.squares_on(lines))

    def _at(self, frame: Frame, squared: Floats) -> Floats:
        """The kernel at these ρ², which it may write over."""
        order, factor = self._order_and_factor(frame)
        # The floor keeps K_μ finite at lag 0.
        floor = 1e-150 ** (1 / max(order, 1)) if order > 0 else 0.0
        return _bessel(order, np.sqrt(squared, out=squared), factor, floor)

    def _overlaps(self, lag: Coordinates) -> tuple[Any, Any]:
        shared, lost = matern_correlation(self.nu, self._distance_and_weight(lag)[0])
        return self.variance * shared, self.variance * lost

    def holder_constants(self, space: Names) -> Holder | None:
        order, factor = self._order_and_factor(self.frame(space))
        length = float(self.frame(space).sizes.min())
        if order <= 0:
            return None
        if order <= 0.5:  # convex, so steepest at 0, where its series starts with ρ^(2μ)
            drop = math.gamma(1 - order) / (order * 2 ** (order + 1))
            return factor * drop / length ** (2 * order), 2 * order
        return margins.SAMPLED_SLOPE * factor * _steepest(order) / length, 1.0


@functools.lru_cache(maxsize=64)
def _steepest(order: float) -> float:
    """The largest slope of ρ^μ K_μ(ρ), which is ρ^μ K_(μ−1)(ρ)."""
    rho = np.geomspace(1e-12, 40, 4000)
    return float((rho**order * special.kv(order - 1, rho)).max())


def matern_correlation(nu: float, distance: Any) -> tuple[Any, Any]:
    """2^(1−ν)/Γ(ν)·ρ^ν K_ν(ρ), and 1 less that."""
    factor, floor = 2 ** (1 - nu) / math.gamma(nu), 1e-150 ** (1 / max(nu, 1))
    rho = np.minimum(np.ravel(distance), 1e4)
    shared = np.where(rho > 0, _bessel(nu, rho, factor, floor), 1.0)
    lost = 1 - shared
    if (near := (lost < 1e-6) & (rho > 0)).any():
        # The integral of the slope ρ^ν K_(ν−1)(ρ), in a variable that makes it smooth at 0.
        power, t = 2 / min(nu, 1), (_NODES + 1) / 2
        r = rho[near, None] * t**power
        slopes = r * _bessel(nu - 1, r, 1.0, floor)
        lost[near] = factor * (slopes * r) @ (power / t * _WEIGHTS / 2)
        shared[near] = 1 - lost[near]
    return shared.reshape(np.shape(distance)), lost.reshape(np.shape(distance))


def _bessel(order: float, rho: Floats, factor: float, floor: float) -> Floats:
    """factor·ρ^μ K_μ(ρ), with ρ raised to the `floor`. SciPy's is only asked below the table."""
    flat = np.ascontiguousarray(rho, np.float64).reshape(-1)
    values = np.empty(flat.size)
    if _interpolate(_table(order), flat, factor, floor, values):
        near = np.flatnonzero(np.maximum(flat, floor) < _NEAREST)
        raised = np.maximum(flat[near], floor)
        values[near] = factor * (raised**order * special.kv(order, raised))
    return values.reshape(rho.shape)


@functools.lru_cache(maxsize=64)
def _table(order: float) -> Floats:
    """For each piece of ln ρ, mapped to [−1, 1], a polynomial for ln(ρ^μ K_μ(ρ) exp ρ)."""
    y = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    pieces = np.arange((_LAST - _FIRST) * _PIECES_PER_UNIT)
    rho = np.exp(_FIRST + (pieces + (y[:, None] + 1) / 2) / _PIECES_PER_UNIT)
    return np.linalg.solve(np.vander(y), np.log(rho**order * special.kve(order, rho))).T.copy()


@compiled
def _interpolate(table: Floats, rho: Floats, factor: float, floor: float, out: Floats) -> int:
    """Fill `out` from the table, and count the ρ that lie below it."""
    pieces, near = np.empty(_BLOCK, np.uint32), 0
    for first in range(0, out.size, _BLOCK):
        r, part = rho[first : first + _BLOCK], out[first : first + _BLOCK]
        # Only the middle loop looks anything up, so the others vectorise.
        for i in range(part.size):
            raised = max(r[i], floor)
            near += raised < _NEAREST
            place = min(max(0.0, (log(raised) - _FIRST) * _PIECES_PER_UNIT), len(table) - 1e-9)
            pieces[i] = np.int32(place)
            part[i] = 2 * (place - np.int32(place)) - 1
        for i in range(part.size):
            piece, y = pieces[i], part[i]
            total = table[piece, 0]
            for power in range(1, _DEGREE + 1):
                total = fma(total, y, table[piece, power])
            part[i] = total
        for i in range(part.size):
            part[i] = factor * exp(part[i] - max(r[i], floor))
    return near
