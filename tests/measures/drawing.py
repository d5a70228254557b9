"""Ways to draw increments and to hold them against a law."""

import functools

import numpy as np

from dfield._geometry.cells import Cells
from dfield._random.stream import Stream


def box(size=1.0, **index):
    return Cells(tuple(index), (size,) * len(index), tuple(index.values()))


def increments(measure, volume, count, seed=1):
    cells = box(volume, x=range(-count // 2, count // 2))
    measure.validate(cells)
    return measure.draw(Stream(seed, range(1)), cells)[0]


def frequencies(measure, volume, highest):
    """Where |φ| first falls through a few levels, which is where a sample can tell laws apart."""
    u = highest * np.geomspace(1e-60, 1, 150)
    depth = np.maximum.accumulate(-volume * np.real(measure.cumulant(u)))
    return u[np.searchsorted(depth, min(depth[-1] / 4, 1) * np.array([0.01, 0.05, 0.2, 0.5, 1, 2]))]


@functools.cache
def approximation_error(measure, volume):
    """Kept, since a table of jumps takes half a second to work it out."""
    return measure.approximation(volume).get("characteristic_error", 0.0)


def misfit(values, measure, volume):
    """The empirical characteristic function's largest miss, as a share of what chance allows.

    The allowance is Bernstein's bound, which a right sampler passes with odds of about 1e-5.
    """
    # At higher frequencies the phase of a typical value is lost to rounding.
    typical = np.median(np.abs(values))
    u = frequencies(measure, volume, 1e12 / (typical if typical > 1e-120 else 1e-12))
    exact = np.exp(volume * measure.cumulant(u))
    found = np.array([np.exp(1j * w * values).mean() for w in u])
    allowed = 5 * np.sqrt(np.abs(1 - np.abs(exact) ** 2) / values.size) + 16 / values.size
    allowed += approximation_error(measure, volume)
    return (np.abs(found - exact) / allowed).max()


def gamma_density(x):
    """The Lévy density of Gamma(3, 2)."""
    return np.where(x > 0, 3 * np.exp(-2 * x) / x, 0)
