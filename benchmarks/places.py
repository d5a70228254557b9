"""The points that both sides of a case are given."""

import numpy as np


def scattered(count, width):
    """The y and the x of points that are uniform in a square."""
    return np.random.default_rng(7).uniform(0, width, (2, count))


def stations(count, size, length):
    """The y and x of distinct points of a grid, and values there of an exponential covariance."""
    random = np.random.default_rng(7)
    places = np.array(np.divmod(random.choice(size**2, count, replace=False), size), float)
    waves = random.normal(size=(2000, 2)) / np.abs(random.normal(size=(2000, 1))) / length
    values = sum(np.cos(wave @ places + random.uniform(0, 2 * np.pi)) for wave in waves)
    return places, values / np.sqrt(len(waves) / 2)
