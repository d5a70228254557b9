"""Each stationary kernel against its formula and its stated constants."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import special

from dfield import Axis, Grid, Simulation, Step, kernels, measures
from tests.twins import cube, field

NOISE = measures.Gaussian()


def weights_at_zero(kernel, names, cell=0.1):
    grid = Grid(**dict.fromkeys(names, Axis(0, cell, 2)))
    return Simulation(kernel, NOISE, grid, method=Step(cell=cell)).weights(
        **dict.fromkeys(names, 0)
    )


@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        (kernels.Epanechnikov, lambda u, v: np.maximum(1 - u**2 - v**2, 0)),
        (kernels.Pyramid, lambda u, v: np.maximum(1 - abs(u), 0) * np.maximum(1 - abs(v), 0)),
        (kernels.Gaussian, lambda u, v: np.exp(-(u**2 + v**2) / 2)),
        (kernels.Exponential, lambda u, v: np.exp(-np.hypot(u, v))),
        (kernels.Ball, lambda u, v: u**2 + v**2 <= 1),
    ],
)
@pytest.mark.parametrize("angle", [None, 30])
@pytest.mark.parametrize("names", ["yx", "xy"])
def test_formulas_with_a_size_per_axis_and_an_angle(kind, formula, angle, names):
    weights = weights_at_zero(kind({"x": 2.0, "y": 0.7}, -3.0, angle=angle), names)
    cos, sin = math.cos(math.radians(angle or 0)), math.sin(math.radians(angle or 0))

    def exact(x, y):
        return -3 * formula((cos * x + sin * y) / 2.0, (cos * y - sin * x) / 0.7)

    np.testing.assert_allclose(weights, exact(weights.x, weights.y).transpose(*names), atol=1e-12)
    line = (np.arange(-200, 200) + 0.5) * 0.1
    assert float((weights**2).sum()) == pytest.approx(
        (exact(line, line[:, None]) ** 2).sum(), rel=1e-3
    )


def principal_axes(weights):
    x = np.stack([c.values.ravel() for c in xr.broadcast(*(weights[n] for n in "xyz"))])
    mass = weights.transpose("x", "y", "z").values.ravel()
    return np.linalg.eigh((x * mass) @ x.T)[1][:, ::-1]


def test_three_angles_turn_about_z_then_the_new_y_then_the_new_x():
    from scipy.spatial.transform import Rotation

    kernel = kernels.Epanechnikov({"x": 3.0, "y": 1.5, "z": 0.7}, angle=(40, 25, -60))
    expected = Rotation.from_euler("ZYX", [40, 25, -60], degrees=True).as_matrix()
    found = principal_axes(weights_at_zero(kernel, "zyx"))
    np.testing.assert_allclose(np.abs(found.T @ expected), np.eye(3), atol=2e-3)


def test_without_x_and_y_the_last_axis_plays_x():
    named = weights_at_zero(kernels.Pyramid({"x": 2, "y": 1}, angle=20), "yx")
    other = weights_at_zero(kernels.Pyramid({"lon": 2, "lat": 1}, angle=20), ["lat", "lon"])
    np.testing.assert_array_equal(named.values, other.values)


SIZES = {"y": 0.6, "x": 1.5}


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.Epanechnikov(SIZES, -4.0),
        kernels.Pyramid(SIZES, 0.1, angle=70),
        kernels.Gaussian(SIZES, 3.0, angle=10),
        kernels.Exponential(SIZES, 2.0),
        kernels.Matern(1.5, SIZES),
        kernels.Matern(2.0, SIZES),
        kernels.Matern(4.0, SIZES, 9.0),
        kernels.from_array([[0, 1, 5], [2, 0, -1]], 0.5),
    ],
    ids=repr,
)
def test_holder_constants_hold_and_are_nearly_attained(kernel):
    rng = np.random.default_rng(1)
    first = rng.normal(size=(2, 200_000)) * 10 ** rng.uniform(-7, 0, 200_000)
    step = rng.normal(size=first.shape) * 10 ** rng.uniform(-5, 0, 200_000)
    a, b = (kernel.profile(dict(zip("yx", lag, strict=True))) for lag in (first, first + step))
    constant, exponent = kernel.holder_constants(("y", "x"))
    assert 0.8 < (np.abs(a - b) / np.hypot(*step) ** exponent).max() / constant <= 1 + 1e-6


def test_an_array_is_its_own_stencil_where_cell_centres_meet_its_samples():
    array = np.arange(12.0).reshape(3, 4)
    grid = Grid(y=Axis(1.0, 2.0, 5), x=Axis(0.0, 2.0, 5))
    sim = Simulation(kernels.from_array(array, 2.0, interpolation="nearest"), NOISE, grid, seed=1)
    np.testing.assert_array_equal(sim.weights(y=1, x=0), array[::-1, ::-1])
    assert sim.plan.error == 0
    assert np.isfinite(field(sim)).all()


def test_a_data_array_brings_its_lags_and_axis_names():
    lags = {"x": np.linspace(0, 2, 41), "y": np.linspace(1, -1, 21)}
    array = xr.DataArray(lags["x"][:, None] + 10 * lags["y"], lags)
    weights = weights_at_zero(kernels.from_array(array), "yx").sel(y=slice(-1, 1), x=slice(-2, 0))
    np.testing.assert_allclose(weights, -10 * weights.y - weights.x, atol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kernels.Epanechnikov(0), "radius must be positive"),
        (lambda: kernels.Gaussian(math.nan), "sigma must be finite"),
        (lambda: kernels.Ball(math.inf), "radius must be finite"),
        (lambda: kernels.Pyramid(1, "high"), "amplitude must be a number"),
        (lambda: kernels.Pyramid({"x": 1, "q": 1}), "axis name in radius must be one of 'y', 'x'"),
        (lambda: kernels.Pyramid({"x": 1}), "no size for axis 'y'"),
        (lambda: kernels.Ball(1, angle=(1, 2)), "one number, or three"),
        (lambda: kernels.Ball(1, angle=(1, 2, 3)), "needs 3 axes"),
        (lambda: kernels.OrnsteinUhlenbeck(1), "on one axis"),
        (lambda: kernels.AmbitCone(1, 1), "time axis"),
        (lambda: kernels.FractionalMotion(1.0, 1.5), "hurst"),
        (lambda: kernels.Stationary(3, 1), "func must be a function"),
        (lambda: kernels.Stationary(lambda lag: np.sqrt(lag["x"]), 2), "NaN at lag="),
        (lambda: kernels.Stationary(lambda lag: 1 / (lag["x"] > 0), 2), "infinity at lag="),
        (lambda: kernels.Stationary(lambda lag: lag["z"], 2), "asks for axis 'z'"),
        (lambda: kernels.Stationary(lambda lag: -lag, 2), "map axis names to arrays"),
        (lambda: kernels.Stationary(lambda lag: 1j * lag["x"], 2), "real numbers"),
        (lambda: kernels.Stationary(lambda lag: np.ones(3), 2), "returned shape"),
        (lambda: kernels.Stationary(abs, 2, holder=(1, 2)), "gamma"),
        (lambda: kernels.General(max, {"x": (1, 0)}), "low ≤ high"),
        (lambda: kernels.General(max, lambda t: {"x": (t["x"], 1.0)}), "low ≤ high"),
        (lambda: kernels.General(max, (0, 1)), "must map axis names"),
        (lambda: kernels.from_array([[1, math.nan]], 1), "NaN"),
        (lambda: kernels.from_array([1, 2], 1), "has 1 dimensions"),
        (lambda: kernels.from_array([[1, 2]]), "needs a step"),
    ],
)
def test_bad_kernels_are_refused_before_any_work(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Simulation(build(), NOISE, cube(2, 4))


@pytest.mark.parametrize("nu", [0.05, 0.5, 1.0, 1.5, 7.3, 30])
def test_the_tabulated_matern_kernel_is_scipys(nu):
    r, order = np.geomspace(1e-9, 600, 20_000), nu / 2 - 1 / 4
    ratio = kernels.Matern(nu, 1.0).profile({"x": r}) / (
        r**order * special.kve(order, r) * np.exp(-r)
    )
    assert np.abs(ratio / ratio[0] - 1).max() < 1e-12
