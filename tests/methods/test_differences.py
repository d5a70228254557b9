import math
import re
import warnings

import numpy as np
import pytest
from scipy import special

import dfield
from dfield import Axis, Exact, Grid, Points, Simulation, Step, Wavelet, kernels, measures
from tests.twins import cube, difference_error

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error")


def radius(t, x):
    return np.sqrt(sum((t[name] - x[name]) ** 2 for name in x))


SHAPES = {
    "Epanechnikov": (kernels.Epanechnikov(6.0), lambda r: np.maximum(1 - (r / 6) ** 2, 0), 0),
    "Ball": (kernels.Ball(6.3), lambda r: 1.0 * (r < 6.3), 0),
    "Exponential": (kernels.Exponential(2.0), lambda r: np.exp(-r / 2), 20),
}


@pytest.mark.parametrize("method", [Step(), Step(cell=0.5, node="corner"), Wavelet(rtol=0.3)])
@pytest.mark.parametrize(("alpha", "dimensions"), [(0.8, 2), (1.5, 1), (2.0, 2)])
@pytest.mark.parametrize("name", SHAPES)
def test_the_stated_error_is_that_of_a_plain_sum(name, alpha, dimensions, method):
    kernel, shape, margin = SHAPES[name]
    sim = Simulation(kernel, measures.Stable(alpha), cube(dimensions, 18), method=method)
    at = (0,) * dimensions
    found = difference_error(sim, lambda t, x: shape(radius(t, x)), alpha, at, 2**17, margin)
    assert 0.98 * found <= sim.plan.difference_error <= 1.08 * found


@pytest.mark.parametrize(("nu", "length", "step"), [(0.5, 30.0, 1.0), (5 / 6, 3.18, 0.04)])
def test_on_averages_the_error_is_the_lost_share_of_the_variogram(nu, length, step):
    """Cell averages are an orthogonal projection, so the two variances add up to the true one."""
    grid = cube(2, 64, step)
    method = Step(cell=step, node="average")
    sim = Simulation(kernels.Matern(nu, length / 8), measures.Gaussian(), grid, method=method)
    weights = np.pad(sim.weights(y=0, x=0).values, 1)
    simulated = (np.diff(weights) ** 2).sum() * step**2
    rho = step / (length / 8)
    true = 2 * (1 - 2 ** (1 - nu) / math.gamma(nu) * rho**nu * special.kv(nu, rho))
    assert sim.plan.difference_error == pytest.approx(1.02 * math.sqrt(1 - simulated / true), 0.03)


def test_a_kernel_that_changes_is_measured_where_it_is_worst():
    def func(t, x):
        return np.maximum(1 - np.abs(t["x"] - x["x"]) / (1.5 + t["x"] / 4), 0)

    kernel = kernels.General(func, lambda t: {"x": (0.75 * t["x"] - 1.5, 1.25 * t["x"] + 1.5)})
    sim = Simulation(kernel, measures.Stable(1.5), cube(1, 40))
    worst = max(difference_error(sim, func, 1.5, (i,), 2**14) for i in range(12))
    assert 0.95 * worst <= sim.plan.difference_error <= 1.06 * worst


def test_fractional_motion_loses_as_much_as_its_steps_do():
    """Its weights are cell averages, so again the error is what the variance lacks."""
    hurst, method = 0.3, Step(cell=1.0, node="average")
    sim = Simulation(
        kernels.FractionalMotion(hurst, 2), measures.Gaussian(), cube(1, 50), method=method
    )
    step = sim.weights(x=31) - sim.weights(x=30).reindex_like(sim.weights(x=31), fill_value=0)
    true = math.gamma(hurst + 0.5) ** 2 / math.gamma(2 * hurst + 1) / math.sin(math.pi * hurst)
    lost = math.sqrt(1 - float((step**2).sum()) / true)
    assert 0.98 * lost <= sim.plan.difference_error <= 1.1 * lost


def test_exact_fields_have_none_and_points_have_no_lags():
    grid = cube(2, 20)
    exact = kernels.from_covariance(lambda r: np.exp(-r / 3), grid)
    for kernel in (exact, kernels.LevySheet()):
        assert Simulation(kernel, measures.Gaussian(), grid).plan.difference_error == 0
    shots = Simulation(kernels.Exponential(3.0), measures.Poisson(0.1), grid, method=Exact())
    assert 0 < shots.plan.difference_error < 1e-4
    scattered = Simulation(kernels.Gaussian(2.0), measures.Gaussian(), Points(x=[0.0, 1.0]))
    assert scattered.plan.difference_error is None
    assert "difference_error" not in scattered.to_xarray().attrs


def test_lost_roughness_is_printed_recorded_and_warned_of_with_a_remedy():
    model = kernels.Matern(5 / 6, 0.8), measures.Gaussian(), cube(2, 16, 0.04)
    with pytest.warns(UserWarning, match="differences between nearby points") as caught:
        sim = Simulation(*model)
    assert sim.plan.relative_error < 0.1 < 0.25 < sim.plan.difference_error
    assert f"{100 * sim.plan.difference_error:.3g} %" in str(sim.plan)
    assert sim.to_xarray().attrs["difference_error"] == sim.plan.difference_error
    assert "Multiscale()" in str(caught[0].message)
    with warnings.catch_warnings(action="error"):
        assert Simulation(*model, method=dfield.Multiscale()).plan.difference_error < 0.2
    kernel = kernels.General(lambda t, x: 1.0, lambda t: {"x": (t["x"] - 9.2, t["x"] + 9.2)})
    model = kernel, measures.Stable(1.0), cube(1, 8)
    with pytest.warns(UserWarning, match="differences between nearby points") as caught:
        Simulation(*model)
    cell = float(re.search(r"Step\(cell=([\d.]+)\)", str(caught[0].message))[1])
    with warnings.catch_warnings(action="error"):
        assert Simulation(*model, method=Step(cell=cell)).plan.difference_error < 0.25


def test_a_check_says_how_far_its_model_is_from_the_continuous_one():
    sim = Simulation(kernels.Ball(3.2), measures.Gaussian(), Grid(x=Axis(0, 1, 100_000)), seed=1)
    with warnings.catch_warnings(action="error"):
        report = dfield.check(sim.to_xarray())
    assert report.verdict == "pass"
    assert report.difference_error == sim.plan.difference_error > 0.25
    assert f"{100 * sim.plan.difference_error:.3g} % in differences" in str(report)


@pytest.mark.parametrize("cell", [1 / 4, 1 / 16])
@pytest.mark.parametrize("start", [0.05, 0.71, 0.97])
def test_a_jump_at_the_end_of_a_long_kernel_is_not_missed(start, cell):
    """Nearly all of a difference, and of its error, lies in a few of 100,000 cells."""
    kernel, grid = kernels.OrnsteinUhlenbeck(1 / 700), Grid(x=Axis(start, 1, 50))
    sim = Simulation(kernel, measures.Stable(1.5), grid, method=Step(cell))
    x = np.concatenate([np.arange(-9000, 5, 1 / 64), np.arange(5, 10, 1 / 4096)]) + 1e-5
    exact = found = 0.0
    for sign, t in ((1, 8 + start), (-1, 7 + start)):
        row = sim.weights(x=t).reindex(x=x, method="nearest", tolerance=cell / 2, fill_value=0.0)
        exact, found = exact + sign * np.exp((x - t) / 700) * (x < t), found + sign * row.values
    error, size = (np.diff(x, append=10) @ abs(f) ** 1.5 for f in (exact - found, exact))
    assert sim.plan.difference_error == pytest.approx(1.02 * (error / size) ** (1 / 1.5), rel=0.03)
