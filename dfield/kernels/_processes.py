"""Kernels of fields that start from 0: Lévy processes and sheets, and fractional ones."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arguments import real, set_fields
from dfield._arrays import Coordinates, Floats, Names
from dfield.kernels._base import Kernel, StationaryKernel, require_one_axis


@dataclass(frozen=True)
class LevySheet(Kernel):
    """X(t) = amplitude·Λ([0, t_1) × … × [0, t_d)); a negative t_i takes −Λ of [t_i, 0).

    Parameters
    ----------
    amplitude : float
        A factor on the kernel.

    Examples
    --------
    >>> brownian = Model(kernels.LevySheet(), measures.Gaussian()).theory(["y", "x"])
    >>> round(brownian.variance(at={"y": 2.0, "x": 3.0}), 6)
    6.0
    """

    amplitude: float = 1.0

    _cumulative = True

    def __post_init__(self) -> None:
        set_fields(self, amplitude=real("amplitude", self.amplitude))

    def values(self, t: Coordinates, x: Coordinates) -> Any:
        sides = (1.0 * (x[name] < t[name]) - (x[name] < 0) for name in x)
        return math.prod(sides, start=self.amplitude)

    def bounds(self, t: Coordinates, space: Names) -> tuple[Floats, Floats]:
        corner = self.anchor(t, space)
        return np.minimum(corner, 0.0), np.maximum(corner, 0.0)


@dataclass(frozen=True)
class LevyProcess(LevySheet):
    """X(t) = amplitude·Λ([0, t)) on one axis; a negative t takes −Λ([t, 0)).

    Parameters
    ----------
    amplitude : float
        A factor on the kernel.

    Examples
    --------
    >>> round(Model(kernels.LevyProcess(), measures.Gamma(2.0)).theory("t").mean(at=3.0), 6)
    6.0
    """

    def space(self, t: Coordinates) -> Names:
        require_one_axis(self, list(t))
        return tuple(t)


@dataclass(frozen=True)
class FractionalMotion(Kernel):
    """amplitude·((t − x)₊^p − (−x)₊^p) with p = hurst − 1/alpha.

    On `Stable(alpha)` this is linear fractional stable motion, self-similar with exponent
    `hurst`. With alpha = 2 it is fractional Brownian motion on `Gaussian()`, and a fractional
    Lévy process on any other measure with a variance and mean 0.

    Parameters
    ----------
    hurst : float
        The exponent of self-similarity, strictly between 0 and 1. A larger one is smoother.
    alpha : float
        The index of the stable measure that the kernel is for; 2 for a Gaussian one.
    amplitude : float
        A factor on the kernel.

    Examples
    --------
    >>> theory = Model(kernels.FractionalMotion(0.7, 2), measures.Gaussian()).theory("t")
    >>> round(math.log2(theory.variance(at=2.0) / theory.variance(at=1.0)), 2)
    1.4
    """

    hurst: float
    alpha: float
    amplitude: float = 1.0

    def __post_init__(self) -> None:
        _check_fractional(self)

    def space(self, t: Coordinates) -> Names:
        require_one_axis(self, list(t))
        return tuple(t)

    def values(self, t: Coordinates, x: Coordinates) -> Any:
        (time,), (place,) = t.values(), x.values()
        power = self.hurst - 1 / self.alpha
        # In the common past the two powers nearly cancel, so their difference is taken by expm1.
        age = np.minimum(time, 0.0) - place
        past = age**power * np.expm1(power * np.log1p(np.abs(time) / age))
        recent = np.maximum(time, 0.0) - place
        values = np.where(age > 0, past, np.where(recent > 0, recent**power, 0.0))
        return self.amplitude * np.sign(time) * values

    @property
    def _causal_power(self) -> float:
        return self.hurst - 1 / self.alpha

    def _pinned(self, space: Names) -> tuple[StationaryKernel, float]:
        return _Power(self._causal_power, self.amplitude, causal=True), self._causal_power

    def anchor(self, t: Coordinates, space: Names) -> Floats:
        return np.minimum(super().anchor(t, space), 0.0)

    def bounds(self, t: Coordinates, space: Names) -> tuple[Floats, Floats]:
        high = np.maximum(super().anchor(t, space), 0.0)
        return np.full_like(high, -math.inf), high


@dataclass(frozen=True)
class FractionalField(Kernel):
    """amplitude·(‖t − x‖^p − ‖x‖^p) with p = hurst − d/alpha, on d axes.

    On `Stable(alpha)` the field is 0 at the origin, isotropic, self-similar with exponent `hurst`,
    and has stationary differences. With alpha = 2 on `Gaussian()` it is a fractional Brownian
    surface, with a variogram proportional to ‖lag‖^(2·hurst). It needs `Multiscale`.

    Parameters
    ----------
    hurst : float
        The exponent of self-similarity, strictly between 0 and 1. A larger one is smoother.
    alpha : float
        The index of the stable measure that the kernel is for; 2 for a Gaussian one.
    amplitude : float
        A factor on the kernel.

    Examples
    --------
    >>> terrain = Model(kernels.FractionalField(0.8, 2), measures.Gaussian())
    >>> field = simulate(terrain, Grid(y=Axis(0, 1, 32), x=Axis(0, 1, 32))).to_xarray().field
    >>> float(field[0, 0])
    0.0
    """

    hurst: float
    alpha: float
    amplitude: float = 1.0

    def __post_init__(self) -> None:
        _check_fractional(self)

    def _power(self, dimensions: int) -> float:
        return self.hurst - dimensions / self.alpha

    def space(self, t: Coordinates) -> Names:
        if abs(self._power(len(t))) < 1e-9:
            raise ValueError(
                f"with hurst = {len(t)}/alpha, FractionalField is 0 everywhere; for independent "
                "steps see kernels.LevyProcess"
            )
        return tuple(t)

    def values(self, t: Coordinates, x: Coordinates) -> Any:
        half, squared = self._power(len(x)) / 2, sum(line * line for line in x.values())
        near = sum((t[name] - x[name]) ** 2 for name in x) ** half - squared**half
        # Far out the two powers nearly cancel, so their difference is taken by expm1.
        change = sum(t[name] * (t[name] - 2 * x[name]) for name in x) / squared
        far = squared**half * np.expm1(half * np.log1p(change))
        values = np.where(np.abs(change) < 0.5, far, near)
        return self.amplitude * np.where(np.isnan(values), 0.0, values)  # at t = x = 0

    @property
    def _reach_unknown(self) -> bool:
        return False

    def anchor(self, t: Coordinates, space: Names) -> Floats:
        return 0 * super().anchor(t, space)

    def _pinned(self, space: Names) -> tuple[StationaryKernel, float]:
        power = self._power(len(space))
        return _Power(power, self.amplitude, causal=False), power


def _check_fractional(kernel: FractionalMotion | FractionalField) -> None:
    hurst = real("hurst", kernel.hurst)
    if not 0 < hurst < 1:
        raise ValueError(f"hurst must lie strictly between 0 and 1, got {hurst}")
    alpha, amplitude = real("alpha", kernel.alpha, 0.1, 2), real("amplitude", kernel.amplitude)
    set_fields(kernel, hurst=hurst, alpha=alpha, amplitude=amplitude)


@dataclass(frozen=True)
class _Power(StationaryKernel):
    """amplitude·‖lag‖^power, for positive lags only if it is `causal`."""

    power: float
    amplitude: float
    causal: bool

    def profile(self, lag: Coordinates) -> Any:
        values = self.amplitude * np.sqrt(sum(u * u for u in lag.values())) ** self.power
        return np.where(next(iter(lag.values())) > 0, values, 0.0) if self.causal else values
