"""Kernels whose error hides from evenly spread nodes."""

import math

import numpy as np
import pytest

from dfield import Axis, Grid, Simulation, Step, Wavelet, kernels, measures
from tests.twins import assert_as_promised, cube, field, weighted_sums

NOISE = measures.Gaussian()


def squared_error(sim, total, averages):
    """‖f − f̃‖² from ‖f‖² and f's true cell averages."""
    weights = sim.weights(**dict.fromkeys(sim.plan.cell, 0.0))
    return total + float((weights * (weights - 2 * averages(weights))).sum()) * math.prod(
        sim.plan.cell.values()
    )


@pytest.mark.filterwarnings("ignore:the kernel's pole or tail is barely integrable")
@pytest.mark.parametrize("power", [0.3, 0.4, 0.45])
@pytest.mark.parametrize("cell", [1 / 4, 1 / 50])
def test_a_line_of_poles(power, cell):
    kernel = kernels.Stationary(lambda lag: np.abs(lag["x"]) ** -power, 1.0)
    sim = Simulation(kernel, NOISE, cube(2, 2), method=Step(cell, node="average"))

    def averages(weights):
        far, near = (np.abs(abs(weights.x) + side * cell / 2) ** (1 - power) for side in (1, -1))
        return (far - near) / (1 - power) / cell

    total = 4 / (1 - 2 * power)
    assert sim.plan.error == pytest.approx(
        1.01 * squared_error(sim, total, averages) ** 0.5, rel=0.02
    )
    assert sim.theory.variance() == pytest.approx(total, rel=0.02)


def ring(power):
    return lambda lag: (
        np.abs(0.5 - lag["x"] ** 2 - lag["y"] ** 2) ** -power * (lag["x"] ** 2 + lag["y"] ** 2 < 1)
    )


def test_a_ring_of_poles():
    theory = Simulation(
        kernels.Stationary(ring(0.3), 1.0), NOISE, cube(2, 2), method=Step(0.1)
    ).theory
    assert theory.variance() == pytest.approx(2 * math.pi * 0.5**0.4 / 0.4, rel=0.03)


@pytest.mark.parametrize("func", [lambda lag: np.abs(lag["x"]) ** -0.7, ring(0.6)])
def test_a_line_of_poles_outside_the_measures_space_is_refused(func):
    with pytest.raises(ValueError, match=r"not in L\^2"):
        Simulation(kernels.Stationary(func, 1.0), NOISE, cube(2, 2, 0.1))


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_kernel_far_narrower_than_its_cell_is_all_error(d):
    with pytest.warns(UserWarning, match="relative error is 10"):
        plan = Simulation(kernels.Gaussian(0.1), NOISE, cube(d, 4, 1000.0)).plan
    assert plan.error == pytest.approx((math.pi * 0.01) ** (d / 4), rel=0.05)


@pytest.mark.parametrize("method", [None, Step(rtol=0.05)])
def test_an_endless_support_is_cut_where_the_widest_kernel_needs_it(method):
    def func(t, x):
        return np.exp(-(((t["x"] - x["x"]) / (1 + 15 * (t["x"] == 43))) ** 2))

    kernel = kernels.General(func, {"x": (-math.inf, math.inf)})
    sim = Simulation(
        kernel, measures.Poisson(20), cube(1, 100), method=method, seed=1, realizations=50
    )
    assert field(sim)[:, 43].mean() == pytest.approx(20 * 16 * math.sqrt(math.pi), rel=0.03)
    assert method is None or sim.plan.cell["x"] > 0.05


def test_a_dense_measure_in_the_tail_moves_the_cut():
    measure = measures.Inhomogeneous(NOISE, lambda x: np.where(x["x"] < -7, 1e8, 1.0))
    model = kernels.OrnsteinUhlenbeck(1.0), measure, cube(1, 3, 0.1)
    with pytest.warns(UserWarning, match="relative error"):
        Simulation(*model)
    weights = Simulation(*model, method=Step(rtol=0.05)).weights(x=0.0)
    variance = float((weights**2 * np.where(weights.x < -7, 1e8, 1.0)).sum()) * 0.1
    assert variance == pytest.approx(0.5 + 0.5e8 * math.exp(-14), rel=0.01)


def test_a_second_lobe_is_found():
    def echo(lag):
        return np.exp(-(lag["x"] ** 2)) + np.exp(-((lag["x"] - 50) ** 2))

    sim = Simulation(kernels.Stationary(echo, math.inf), NOISE, cube(1, 3), method=Step(rtol=0.02))
    variance = float((sim.weights(x=0) ** 2).sum()) * sim.plan.cell["x"]
    assert (variance, sim.theory.variance()) == pytest.approx(
        [math.sqrt(2 * math.pi)] * 2, rel=1e-3
    )


def test_axes_in_very_different_units():
    kernel = kernels.Stationary(
        lambda lag: np.exp(-((lag["x"] / 1e5) ** 2) - lag["y"] ** 2), math.inf
    )
    grid = Grid(y=Axis(0, 0.1, 3), x=Axis(0, 1e4, 3))
    sim = Simulation(kernel, measures.Gamma(1.0), grid, method=Step(rtol=0.1))
    assert sim.theory.mean() == pytest.approx(math.pi * 1e5, rel=1e-4)
    assert sim.weights(y=0, x=0).size < 10**4
    assert sim.kernel == kernel


def test_a_kernel_that_cannot_be_found_draws_a_warning():
    kernel = kernels.General(
        lambda t, x: np.exp(-((t["x"] - x["s"]) ** 2)), {"s": (-math.inf, math.inf)}
    )
    with pytest.warns(UserWarning, match="give bounds"):
        Simulation(kernel, NOISE, cube(1, 5, 1.0, 1e6), method=Step(cell=0.1))


def test_a_grid_point_that_misses_zero_by_rounding_is_zero():
    grid = cube(1, 13, 0.1, -0.3)
    assert (
        field(Simulation(kernels.FractionalMotion(0.7, 2), NOISE, grid, method=Step(0.1)))[3] == 0
    )
    assert (
        Simulation(kernels.LevyProcess(), NOISE, grid, method=Wavelet()).plan.relative_error <= 0.05
    )


@pytest.mark.parametrize("alpha", [0.2, 0.8])
def test_fractional_motion_keeps_its_digits_under_heavy_tails(alpha):
    kernel, measure = kernels.FractionalMotion(0.5, alpha), measures.Stable(alpha)
    sim = Simulation(kernel, measure, cube(1, 60), method=Step(1.0), seed=1)
    assert_as_promised(field(sim), *weighted_sums(sim))


def test_a_tiny_amplitude_changes_nothing():
    plans = (
        Simulation(kernels.Epanechnikov(1.0, amplitude), NOISE, cube(2, 2), method=Wavelet()).plan
        for amplitude in (1.0, 1e-200)
    )
    assert len({plan.terms_kept for plan in plans}) == 1
