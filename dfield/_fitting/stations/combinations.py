"""The exact laws of contrasts Σ a_j X(t_j) of a few points each, on any measure.

A contrast is ∫ h dΛ with h = Σ a_j f_(t_j), so ln of its characteristic function is ∫ ψ(u·h(x)) dx.
That needs only the volume on which h has each size, which is found once for each kernel.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from dfield._arrays import Floats, Integers, Names
from dfield._compile import compiled
from dfield._fitting.stations.covariances import own_axes, sphere_area
from dfield._fitting.stations.network import Sites
from dfield._fitting.stations.scoring import Latest
from dfield._fitting.stations.vecchia import Pairs
from dfield._quadrature.rules import low_discrepancy
from dfield.kernels._base import StationaryKernel
from dfield.measures._base import Measure

#: Sizes of h and frequencies both grow by this factor, so ψ is needed at few products of them.
_RATIO, _SIZES = 2 ** (1 / 3), 66
#: In units of a contrast's scale.
FREQUENCIES = 16 * _RATIO ** np.arange(-42.0, 1.0)
#: The borders of the classes that a scaled contrast falls into, and how far they are blurred.
_BORDERS, _BLUR = np.sinh(np.linspace(-4.8, 4.8, 20)), 0.25
#: Added to each class's chance, since the inversion is about so exact.
_FLOOR = 2e-5
#: The most members of a set that have nodes around them.
_CENTRES = 7


class Contrasts:
    """Sets of points with `weights`. The nodes of the integrals are laid out for `kernel`."""

    def __init__(
        self, sites: Sites, pairs: Pairs, weights: Floats, kernel: StationaryKernel, nodes: int
    ) -> None:
        members = pairs.sets.members
        self._pairs, self.weights, self._axes = pairs, weights * (members >= 0), sites.axes
        self.members = np.where(members >= 0, members, members[:, -1:])
        self._lags, self._volumes = _nodes(sites, self.members, kernel, nodes)
        self._white = self.variances(1.0, pairs.together.astype(float))
        self._histogram = Latest()

    def of(self, values: Floats) -> Floats:
        return (self.weights * values[self.members]).sum(axis=1)

    def variances(self, variance: float, covariances: Floats) -> Floats:
        matrices = self._pairs.sets.matrices(variance, covariances)
        return np.einsum("sa,sab,sb->s", self.weights, matrices, self.weights)

    def squares(self, kernel: StationaryKernel) -> Floats:
        """∫ h²."""
        return np.maximum(self.variances(*self._pairs.overlaps(kernel)), 0.0)

    def noise(self, nugget: float, errors: Floats) -> Floats:
        """The variance from the nugget, and from measurement errors of these variances."""
        return nugget * self._white + (self.weights**2 * errors[self.members]).sum(axis=1)

    def rescale(self, scales: Floats) -> None:
        """Divide each contrast by its scale. Call it before asking for a law."""
        self.weights, self._white = self.weights / scales[:, None], self._white / scales**2

    def mass(self, kernel: StationaryKernel) -> float:
        """∫ h on average."""
        return self._histogram.of(kernel, self._sizes)[2]

    def _sizes(self, kernel: StationaryKernel) -> tuple[Floats, int, float]:
        h = np.zeros(self._volumes.shape)
        for lags, weights in zip(self._lags, self.weights.T, strict=True):
            h += weights[:, None] * kernel.profile(dict(zip(self._axes, lags, strict=True)))
        levels = np.log(np.maximum(np.abs(h), 1e-300)) / math.log(_RATIO)
        first = math.floor(levels.max()) + 2 - _SIZES
        squares = _gather(levels - first, h, self._volumes)
        # ∫ h² is known, which takes most of the error out of the nodes.
        squares *= (self.squares(kernel) / np.maximum(squares.sum(axis=1), 1e-300))[:, None]
        return squares, first, float((h * self._volumes).sum(axis=1).mean())

    def exponents(self, kernel: StationaryKernel, measure: Measure) -> Any:
        """ln of the characteristic functions at `FREQUENCIES`, less the measure's mean."""
        squares, first, _ = self._histogram.of(kernel, self._sizes)
        sizes = _RATIO ** np.arange(first, first + _SIZES, dtype=float)[:, None]
        u = FREQUENCIES[0] * sizes[0] * _RATIO ** np.arange(_SIZES + len(FREQUENCIES) - 1.0)
        psi = measure.cumulant(u) - 1j * u * (measure.unit_mean() or 0.0)
        table = np.lib.stride_tricks.sliding_window_view(psi, len(FREQUENCIES)) / sizes**2
        above, below = squares[:, :_SIZES], squares[:, _SIZES:]
        return (above + below) @ table.real + 1j * ((above - below) @ table.imag)


@compiled
def _gather(levels: Floats, h: Floats, volumes: Floats) -> Floats:
    """∫ h² by size, shared between the two nearest; negative h comes after positive."""
    squares = np.zeros((len(h), 2 * _SIZES))
    for s in range(h.shape[0]):
        for i in range(h.shape[1]):
            level, square = max(levels[s, i], 0.0), h[s, i] * h[s, i] * volumes[s, i]
            lower = int(level)
            at = lower + (_SIZES if h[s, i] < 0 else 0)
            squares[s, at] += square * (1 - (level - lower))
            squares[s, at + 1] += square * (level - lower)
    return squares


def _nodes(
    sites: Sites, members: Integers, kernel: StationaryKernel, count: int
) -> tuple[Floats, Floats]:
    """The lags from nodes to each member, (members, axes, sets, nodes), and the nodes' volumes.

    Nodes lie around a set's target and its nearest points, thinning out from the scale of the least
    distance. Each set shifts its own by chance, so that the errors cancel between sets.
    """
    unit, d = own_axes(kernel, sites.axes), len(sites.axes)
    offsets = sites.places[members] - sites.places[members[:, -1:]]
    centres = np.linalg.solve(unit, offsets[:, -_CENTRES:].transpose(0, 2, 1))
    gaps = np.linalg.norm(centres[:, :, -2:], axis=1).max(axis=1)
    core = np.where(gaps > 0, np.clip(gaps, 1e-3, 0.5), 0.5)[:, None]
    reach = 1.6 * _reach(kernel, sites.axes, unit)
    length = np.arcsinh(reach / core)
    spread = low_discrepancy(count // centres.shape[2], max(d, 2)).T
    cube = (spread + np.random.default_rng(1).random((len(members), 1, max(d, 2)))) % 1
    around = core * np.sinh(length * cube[..., 0]) * _on_sphere(cube[..., 1:], d)
    each = [around + centre[..., None] for centre in centres.transpose(2, 1, 0)]
    x, density = np.concatenate(each, axis=2), 0.0
    for centre in centres.transpose(2, 1, 0):
        r = np.linalg.norm(x - centre[..., None], axis=0)
        density += (r <= reach * (1 + 1e-9)) / (np.hypot(r, core) * r ** (d - 1))
    volumes = abs(np.linalg.det(unit)) * sphere_area(d) * length / (len(spread) * density)
    return offsets.transpose(1, 2, 0)[..., None] - np.tensordot(unit, x, 1), volumes


def _on_sphere(cube: Floats, d: int) -> Floats:
    """Evenly spread directions (d, ...) from evenly spread numbers (..., max(d − 1, 1))."""
    first, turn = cube[..., 0], 2 * math.pi * cube[..., -1]
    circle = np.stack([np.cos(turn), np.sin(turn)])
    if d <= 2:
        return circle if d == 2 else np.where(first < 0.5, -1.0, 1.0)[None]
    if d == 3:
        return np.concatenate([2 * np.sqrt(first * (1 - first)) * circle, [2 * first - 1]])
    other = _on_sphere(cube[..., 1:2], 2)
    return np.concatenate([np.sqrt(first) * circle, np.sqrt(1 - first) * other])


def _reach(kernel: StationaryKernel, axes: Names, unit: Floats) -> float:
    """In its sizes, how far the kernel stays above 1e-5 of its top."""
    d, radii = len(axes), np.geomspace(0.05, 1e4, 100)
    rays = unit @ _on_sphere(low_discrepancy(64, max(d - 1, 1)).T, d)
    heights = np.abs(kernel.profile(dict(zip(axes, rays[..., None] * radii, strict=True))))
    return float(radii[heights.max(axis=0) >= 1e-5 * heights.max()][-1])


def classes_of(scaled: Floats) -> Floats:
    """Each contrast's share in each blurred class."""
    return np.diff(special.ndtr((_BORDERS - scaled[:, None]) / _BLUR), prepend=0.0, append=1.0)


def chances(exponents: Any) -> Floats:
    """The means of `classes_of`, from ln of the characteristic functions."""
    sines, cosines = _inversion()
    phi = np.exp(exponents)
    found = np.diff(0.5 + phi.real @ sines - phi.imag @ cosines, prepend=0.0, append=1.0)
    found = np.hypot(np.maximum(found, 0.0), _FLOOR)
    return found / found.sum(axis=1, keepdims=True)


@cache
def _fine() -> tuple[Floats, Floats, Floats]:
    """Fine frequencies, their weights, and the matrix that interpolates to them."""
    from scipy.interpolate import make_interp_spline  # slow to import

    x, w = np.polynomial.legendre.leggauss(12)
    edges = np.union1d(np.r_[0.0, FREQUENCIES], np.arange(0, FREQUENCIES[-1], 0.1))
    half = np.diff(edges)[:, None] / 2
    u = (edges[:-1, None] + half * (x + 1)).ravel()
    spline = make_interp_spline(np.log(FREQUENCIES), np.eye(len(FREQUENCIES)), k=5)
    return u, (half * w).ravel(), spline(np.log(np.maximum(u, FREQUENCIES[0])))


@cache
def _inversion() -> tuple[Floats, Floats]:
    """Gil-Pelaez's formula, as matrices from the two parts of φ to the distribution function."""
    u, weights, spline = _fine()
    rows = spline.T * (weights * np.exp(-((_BLUR * u) ** 2) / 2) / (math.pi * u))
    # Below the first frequency the imaginary part falls to 0.
    falling = np.minimum(u / FREQUENCIES[0], 1.0)
    return rows @ np.sin(u[:, None] * _BORDERS), (rows * falling) @ np.cos(u[:, None] * _BORDERS)


def crps(exponents: Any, scaled: Floats) -> Floats:
    """(1/π) ∫ |φ(u) − exp(iuz)|²/u² du over u > 0, for each law and its value z."""
    u, weights, spline = _fine()
    scores = np.abs(scaled)
    for first in range(0, len(scaled), 256):
        rows = slice(first, first + 256)
        lost = -np.expm1(exponents[rows]) @ spline.T * np.minimum(u / FREQUENCIES[0], 1.0) ** 2
        turned = np.expm1(-1j * u * scaled[rows, None])
        # That leaves out 2 − 2 cos(uz), whose integral is π|z|.
        scores[rows] += (np.abs(lost) ** 2 + 2 * (lost * turned).real) @ (weights / u**2) / math.pi
        # Past the last frequency φ is taken for 0.
        tail = _cosine_tail(FREQUENCIES[-1], np.abs(scaled[rows]))
        scores[rows] += (2 * tail - 1 / FREQUENCIES[-1]) / math.pi
    return scores


def _cosine_tail(start: float, z: Floats) -> Floats:
    """∫ cos(uz)/u² du from `start` on."""
    return np.cos(start * z) / start - z * (math.pi / 2 - special.sici(start * z)[0])


def kriging_errors(pairs: Pairs, kernel: StationaryKernel, noise: Floats, nugget: float) -> Floats:
    """The weights of each target less its simple kriging. Variances are shares of the field's."""
    sets = pairs.sets
    square, overlaps = pairs.overlaps(kernel)
    matrices = sets.matrices(1 + nugget, overlaps / square + nugget * pairs.together)
    matrices += noise[sets.members, None] * np.eye(matrices.shape[1])
    solved = np.linalg.solve(matrices[:, :-1, :-1], matrices[:, :-1, -1:])[..., 0]
    return np.c_[-solved, np.ones(len(solved))]
