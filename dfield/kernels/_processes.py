"""Kernels of fields that start from 0: Lévy processes and sheets, and fractional motion."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arguments import real, set_fields
from dfield._arrays import Coordinates, Floats, Names
from dfield.kernels._base import Kernel, require_one_axis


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

    cumulative = True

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
        hurst = real("hurst", self.hurst)
        if not 0 < hurst < 1:
            raise ValueError(f"hurst must lie strictly between 0 and 1, got {hurst}")
        alpha, amplitude = real("alpha", self.alpha, 0.1, 2), real("amplitude", self.amplitude)
        set_fields(self, hurst=hurst, alpha=alpha, amplitude=amplitude)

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
    def causal_power(self) -> float:
        return self.hurst - 1 / self.alpha

    def anchor(self, t: Coordinates, space: Names) -> Floats:
        return np.minimum(super().anchor(t, space), 0.0)

    def bounds(self, t: Coordinates, space: Names) -> tuple[Floats, Floats]:
        high = np.maximum(super().anchor(t, space), 0.0)
        return np.full_like(high, -math.inf), high
