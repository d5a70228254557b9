"""Gaussian and Poisson bases that run on a random clock."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log1p

from dfield._arguments import positive, real, set_fields
from dfield._arrays import Coordinates, Floats
from dfield._geometry.cells import Cells
from dfield._random.splits.binomial import split_negative_binomial
from dfield._random.splits.bridges import split_normal_inverse_gaussian, split_variance_gamma
from dfield._random.splits.halving import Halving, State, split
from dfield._random.stream import Stream
from dfield._random.variates import Variates
from dfield.measures._base import Measure
from dfield.measures._clocks import GammaClock, InverseGaussianClock, Mixture
from dfield.measures._poisson import count_time


@dataclass(frozen=True)
class NormalInverseGaussian(Measure):
    """NIG(α, β, δv, μv) on a set of volume v: N(μv + βT, T) with T inverse Gaussian.

    ψ(u) = iuμ + δ·(γ − √(α² − (β + iu)²)), with γ = √(α² − β²). A unit volume has the mean
    μ + δβ/γ and the variance δα²/γ³.

    Parameters
    ----------
    alpha : float
        The steepness α, above 0. The tails fall like |x|^(−3/2)·exp(βx − α|x|).
    beta : float
        The asymmetry β, with |β| < α.
    delta : float
        The scale δ on a unit volume, above 0.
    mu : float
        The drift μ on a unit volume.

    Examples
    --------
    >>> measure = measures.NormalInverseGaussian(alpha=5.0, beta=3.0, delta=4.0)
    >>> theory = Model(kernels.Ball(2.0), measure).theory("x")
    >>> round(theory.mean(), 3), round(theory.variance(), 3)
    (12.0, 6.25)
    """

    alpha: float
    beta: float = 0.0
    delta: float = 1.0
    mu: float = 0.0

    def __post_init__(self) -> None:
        alpha, beta = positive("alpha", self.alpha), real("beta", self.beta)
        if not abs(beta) < alpha:
            raise ValueError(f"beta must be smaller in size than alpha = {alpha!r}, got {beta!r}")
        delta, mu = positive("delta", self.delta), real("mu", self.mu)
        set_fields(self, alpha=alpha, beta=beta, delta=delta, mu=mu)

    @property
    def _gamma(self) -> float:
        return math.sqrt(self.alpha - self.beta) * math.sqrt(self.alpha + self.beta)

    def sample(self, random: Variates, volume: Any) -> Floats:
        return self._with_time(random, volume)[0]

    def _draw_roots(self, stream: Stream, cells: Cells, volume: Any) -> State:
        return self._with_time(Variates(stream, cells.index), volume)

    def _with_time(self, random: Variates, volume: Any) -> State:
        delta = self.delta * volume
        time = random.inverse_gaussian(delta / self._gamma, delta * self._gamma)
        return random.normal(self.mu * volume + self.beta * time, time), time

    def _mixture(self) -> Mixture:
        clock = InverseGaussianClock(self.delta, self._gamma)
        return Mixture(1.0, self.mu, self.beta, clock, timed=True)

    def _halve(self, halving: Halving, state: State, volume: float) -> State:
        delta = self.delta * volume
        law = delta / self._gamma, delta * self._gamma, self.mu * volume
        return split(split_normal_inverse_gaussian, halving, state, *law)

    def check_volume(self, volume: float) -> None:
        self._check_size("mean mixing variance", volume, self.delta, 1 / self._gamma)
        self._check_size("squared delta", volume, self.delta, self.delta, power=2)

    def _draw_time(self, volume: float) -> float:
        return 18.0

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        normal = u * (2j * self.beta - u)
        root = np.sqrt(self._gamma**2 - normal)
        return 1j * self.mu * u + self.delta * normal / (self._gamma + root)

    def unit_mean(self, x: Coordinates | None = None) -> float:
        return self.mu + self.delta * self.beta / self._gamma

    def unit_variance(self, x: Coordinates | None = None) -> float:
        return self.delta / self._gamma * (self.alpha / self._gamma) ** 2


@dataclass(frozen=True)
class VarianceGamma(Measure):
    """N(μv + θT, σ²T) on a set of volume v, with T gamma of mean v and variance νv.

    ψ(u) = iuμ − ln(1 − iuθν + σ²νu²/2)/ν. A unit volume has the mean μ + θ and the variance
    σ² + νθ².

    Parameters
    ----------
    sigma : float
        The scale σ of the Gaussian part, above 0.
    nu : float
        The variance ν of T on a unit volume, above 0. The larger it is, the heavier the tails.
    theta : float
        The asymmetry θ.
    mu : float
        The drift μ on a unit volume.

    Examples
    --------
    >>> measure = measures.VarianceGamma(sigma=1.0, nu=0.5, theta=1.0)
    >>> theory = Model(kernels.Ball(2.0), measure).theory("x")
    >>> round(theory.mean(), 3), round(theory.variance(), 3)
    (4.0, 6.0)
    """

    sigma: float
    nu: float
    theta: float = 0.0
    mu: float = 0.0

    def __post_init__(self) -> None:
        set_fields(self, sigma=positive("sigma", self.sigma), nu=positive("nu", self.nu))
        set_fields(self, theta=real("theta", self.theta), mu=real("mu", self.mu))

    def sample(self, random: Variates, volume: Any) -> Floats:
        return self._with_time(random, volume)[0]

    def _draw_roots(self, stream: Stream, cells: Cells, volume: Any) -> State:
        return self._with_time(Variates(stream, cells.index), volume)

    def _with_time(self, random: Variates, volume: Any) -> State:
        time = random.gamma(volume / self.nu, 1 / self.nu)
        mean = self.mu * volume + self.theta * time
        return random.normal(mean, self.sigma * self.sigma * time), time

    def _mixture(self) -> Mixture:
        variance = self.sigma * self.sigma
        return Mixture(variance, self.mu, self.theta / variance, GammaClock(self.nu), timed=True)

    def _halve(self, halving: Halving, state: State, volume: float) -> State:
        law = volume / self.nu, self.mu * volume, self.sigma * self.sigma
        return split(split_variance_gamma, halving, state, *law)

    def check_volume(self, volume: float) -> None:
        self._check_size("shape", volume, 1 / self.nu)
        self._check_size("variance", volume, self.sigma, self.sigma)

    def _draw_time(self, volume: float) -> float:
        return 18.0

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        normal = u * (1j * self.theta - 0.5 * self.sigma**2 * u)
        return 1j * self.mu * u - log1p(-self.nu * normal) / self.nu

    def unit_mean(self, x: Coordinates | None = None) -> float:
        return self.mu + self.theta

    def unit_variance(self, x: Coordinates | None = None) -> float:
        return self.sigma**2 + self.nu * self.theta**2


@dataclass(frozen=True)
class NegativeBinomial(Measure):
    """Clustered counts: SciPy's nbinom(shape·v, probability) on a set of volume v.

    That is a Poisson count with a gamma mean. With p = `probability`,
    ψ(u) = shape·ln(p/(1 − (1 − p)·exp(iu))), and a unit volume has the mean shape·(1 − p)/p.

    Parameters
    ----------
    shape : float
        The shape on a unit volume, above 0.
    probability : float
        The ratio p of the mean to the variance, strictly between 0 and 1.

    Examples
    --------
    >>> measure = measures.NegativeBinomial(shape=2.0, probability=0.5)
    >>> theory = Model(kernels.Ball(2.0), measure).theory("x")
    >>> round(theory.mean(), 3), round(theory.variance(), 3)
    (8.0, 16.0)
    """

    shape: float
    probability: float

    def __post_init__(self) -> None:
        probability = real("probability", self.probability)
        if not 0 < probability < 1:
            raise ValueError(f"probability must lie strictly between 0 and 1, got {probability!r}")
        set_fields(self, shape=positive("shape", self.shape), probability=probability)

    @property
    def nonnegative(self) -> bool:
        return True

    @property
    def _jump_rate(self) -> float:
        return -self.shape * math.log(self.probability)

    @property
    def _odds(self) -> float:
        return self.probability / (1 - self.probability)

    def sample(self, random: Variates, volume: Any) -> Floats:
        return random.poisson(random.gamma(self.shape * volume, self._odds))

    def _halve(self, halving: Halving, state: State, volume: float) -> State:
        return split(split_negative_binomial, halving, state, self.shape * volume)

    def check_volume(self, volume: float) -> None:
        self._check_size("shape", volume, self.shape)
        self._check_size("mean", volume, self.shape, 1 / self._odds)
        self._check_size("jump size", 1.0, 1 / self._odds)

    def _draw_time(self, volume: float) -> float:
        return 12.0 + count_time(self.unit_mean() * volume)

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        return -self.shape * log1p(-np.expm1(1j * np.asarray(u)) / self._odds)

    def unit_mean(self, x: Coordinates | None = None) -> float:
        return self.shape / self._odds

    def unit_variance(self, x: Coordinates | None = None) -> float:
        return self.unit_mean() / self.probability
