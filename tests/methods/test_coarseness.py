"""A kernel that was made for one lattice, on closer points."""

import warnings

import numpy as np
import pytest

from dfield import Axis, Grid, Model, Points, kernels, measures, simulate

GRID = Grid(x=Axis(0, 1, 50))
CLOSE = Points(x=[3.0, 3.01, 20.0])


def cautions(made_for, domain, length=5.0):
    kernel = kernels.from_covariance(lambda r: np.exp(-r / length), made_for)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        simulate(Model(kernel, measures.Gaussian()), domain)
    return [text for one in caught if "was made for" in (text := str(one.message))]


@pytest.mark.parametrize("domain", [CLOSE, Grid(x=Axis(0, 0.25, 50))])
def test_closer_points_get_a_warning_with_the_share_at_stake(domain):
    (text,) = cautions(GRID, domain)
    assert f"{1 - np.exp(-1 / 5):.0%} of the variance" in text


@pytest.mark.parametrize(
    ("made_for", "domain", "length"),
    [
        (GRID, GRID, 5.0),
        (GRID, Grid(x=Axis(0, -2, 50)), 5.0),
        (GRID, Points(x=[3.0, 3.0, 4.0, 20.5]), 5.0),
        (GRID, CLOSE, 500.0),
        (CLOSE, CLOSE, 5.0),
    ],
)
def test_others_get_none(made_for, domain, length):
    assert not cautions(made_for, domain, length)
