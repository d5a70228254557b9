import gstools
import numpy as np
import pytest
from scipy import signal

from dfield import Axis, Grid, Simulation, kernels, measures
from tests.twins import field

GRID = Grid(y=Axis(10.13, -0.5, 30), x=Axis(0.0, 0.25, 40))
MODEL = gstools.Matern(dim=2, var=2.0, len_scale=[3.0, 1.0], angles=0.5, nu=1.5)


def of_model(y, x):
    return MODEL.cov_spatial(np.stack([x.ravel(), y.ravel()])).reshape(x.shape)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (lambda r: 3 * np.exp(-r / 2), lambda y, x: 3 * np.exp(-np.hypot(y, x) / 2)),
        (
            lambda lag: np.exp(-(lag["x"] ** 2) - abs(lag["y"])),
            lambda y, x: np.exp(-(x**2) - abs(y)),
        ),
        (MODEL, of_model),
        (
            gstools.Spherical(dim=2, len_scale=4, nugget=0.5),
            lambda y, x: (
                gstools.Spherical(dim=2, len_scale=4).covariance(np.hypot(y, x))
                + 0.5 * (np.hypot(y, x) == 0)
            ),
        ),
    ],
)
def test_the_field_has_the_covariance_at_every_lag_of_the_grid(given, expected):
    kernel = kernels.from_covariance(given, GRID)
    sim = Simulation(kernel, measures.Gaussian(), GRID)
    weights = sim.weights(y=10.13, x=0).values
    covariance = signal.correlate(weights, weights) * 0.5 * 0.25
    lags = (
        (np.arange(2 * n - 1) - n + 1) * h for n, h in zip(weights.shape, (0.5, 0.25), strict=True)
    )
    target = expected(*np.meshgrid(*lags, indexing="ij"))
    assert sim.plan.error == 0
    assert np.abs(covariance - target).max() / target.max() <= kernel.mismatch * (1 + 1e-6) <= 1e-3


def test_a_tighter_match_takes_a_larger_stencil():
    loose, tight = (
        kernels.from_covariance(lambda r: np.exp(-r), {"t": 0.1}, rtol=r) for r in (1e-2, 1e-7)
    )
    assert tight.mismatch <= 1e-7 < loose.mismatch
    assert tight.array.size > loose.array.size


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda r: 1.0 * (r < 3), "not positive definite"),
        (lambda r: np.maximum(1 - r / 5, 0), "no covariance in 2-D"),
        (lambda r: np.exp(-((r / 3) ** 3)), "not positive definite"),
        (lambda r: 1 - np.exp(-r), "value at lag 0"),
        (lambda r: 1 + r, "larger at lag"),
        (
            lambda lag: np.exp(-abs(lag["y"]) - abs(lag["x"]) * (2 + np.sign(lag["x"]))),
            "its negative",
        ),
        (lambda r: np.sin(r) / r, "finite at every lag"),
        (lambda r: (1 + r) ** -0.1, "fades too slowly"),
        (gstools.Gaussian(dim=3), "dim=3"),
        ("matern", "function or a GSTools model"),
    ],
)
def test_what_is_no_covariance_is_refused(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kernels.from_covariance(given, GRID)


@pytest.mark.parametrize(("step", "first"), [(0.1, 0.0), (-0.1, 4.0), (0.01, 140.0), (0.1, 0.05)])
def test_every_window_on_a_lattice_has_the_same_field(step, first):
    def window(i, size=5):
        grid = Grid(x=Axis(round(first + i * step, 6), step, size))
        return kernels.from_covariance(lambda r: np.exp(-r / abs(3 * step)), grid), grid

    def values(kernel, grid):
        return field(Simulation(kernel, measures.Gaussian(), grid, seed=1))

    # Rounding can put a start on either side of a cell's edge, which would move the kernel.
    starts = np.array([window(i)[0].start["x"] for i in range(30)])
    assert np.ptp(starts) < 1e-9 * abs(step)
    whole = values(*window(0, 40))
    for i in (starts.argmin(), starts.argmax(), 3, 29):
        assert np.allclose(values(*window(i)), whole[i : i + 5], atol=1e-9), i
