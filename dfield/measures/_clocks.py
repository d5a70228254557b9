"""Measures that are Gaussian once each cell's variance is known, and the laws of that variance."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from dfield._arrays import Floats
from dfield._geometry.cells import Cells
from dfield.measures._normal_scores import scores

#: The normal scores at which a clock is tabulated. Beyond them lies a chance of 1e-12.
SCORES = np.linspace(-7.0, 7.0, 3585)
#: A variance is at least this share of its scale, since a gamma clock on a small cell underflows.
_LEAST = 1e-200


class Clock(Protocol):
    def logarithms(self, volume: float) -> Floats:
        """Those of the variance's quantiles on a cell of this volume, at the `SCORES`."""


class Mixture(NamedTuple):
    """On a cell of volume v, Λ is N(drift·v + skew·V, V).

    V is `variance` times the clock's time, or without a clock times v.
    """

    variance: float
    drift: float = 0.0
    skew: float = 0.0
    clock: Clock | None = None
    #: Whether a split needs the clock's time, after the increment.
    timed: bool = False
    #: Without a clock, this may give the mean of a density on cells, by which v is multiplied.
    density: Callable[[Cells], Any] | None = None


@dataclass(frozen=True)
class GammaClock:
    """With the mean v and the variance νv."""

    nu: float

    def logarithms(self, volume: float) -> Floats:
        shape, tail = volume / self.nu, special.ndtr(-np.abs(SCORES))
        low, high = special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)
        return np.log(np.maximum(np.where(SCORES < 0, low, high), _LEAST)) + math.log(self.nu)


@dataclass(frozen=True)
class InverseGaussianClock:
    """With the mean δv/γ and the variance δv/γ³."""

    delta: float
    gamma: float

    def logarithms(self, volume: float) -> Floats:
        precision = self.delta * volume * self.gamma

        def score(logarithm: Floats) -> Floats:
            root = np.exp(logarithm / 2)
            a, b = (math.sqrt(precision) * (root + sign / root) for sign in (-1, 1))
            second = np.exp(-a * a / 2) * special.erfcx(b / math.sqrt(2)) / 2
            return scores(special.ndtr(a) + second, special.ndtr(-a) - second)

        reach = abs(math.log(precision)) + 6
        return _inverse(score, reach) + math.log(self.delta * volume / self.gamma)


@dataclass(frozen=True)
class StableClock:
    """With the Laplace transform exp(−v·s^index), for an index below 1."""

    index: float

    def logarithms(self, volume: float) -> Floats:
        return _positive_stable(self.index) + math.log(volume) / self.index


@functools.lru_cache(maxsize=8)
def _positive_stable(a: float) -> Floats:
    """By Kanter's form (K(U)/E)^((1 − a)/a), with U uniform on (0, π) and E exponential."""

    def log_k(u: Floats, rest: Floats) -> Floats:
        sines = a * np.log(np.sin(a * u)) + (1 - a) * np.log(np.sin((1 - a) * u))
        return (sines - np.log(np.sin(np.minimum(u, rest)))) / (1 - a)

    logits = np.linspace(-20.0, 42.0, 6000)
    u, rest = math.pi * special.expit(logits), math.pi * special.expit(-logits)
    nodes, masses = log_k(u, rest), u * rest / (u @ rest)
    z = np.linspace(-7.5, 7.5, 1201)  # U and E moving together span all the quantiles
    levels = log_k(math.pi * special.ndtr(z), math.pi * special.ndtr(-z))
    levels -= np.log(-special.log_ndtr(z))
    levels = np.r_[levels[0] - np.linspace(0.5, 0.01, 10), levels]
    rates = (np.exp(np.minimum(nodes - level, 700)) for level in levels)
    below, above = np.array([(np.exp(-r) @ masses, -np.expm1(-r) @ masses) for r in rates]).T
    return np.interp(SCORES, scores(below, above), levels) * (1 - a) / a


def _inverse(rising: Callable[[Floats], Floats], reach: float) -> Floats:
    """Where a function takes the `SCORES`, within `reach` of 0."""
    found = np.zeros(len(SCORES))
    for halvings in range(1, 45):
        found += np.where(rising(found) < SCORES, reach, -reach) / 2**halvings
    return found
