"""The points that both sides of a case are given."""

import numpy as np


def scattered(count, width):
    """The y and the x of points that are uniform in a square."""
    return np.random.default_rng(7).uniform(0, width, (2, count))
