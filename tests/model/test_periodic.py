"""Kernels that are wider than a periodic axis."""

import json
import re

import gstools
import numpy as np
import pytest

import dfield
from dfield import Axis, Exact, Grid, Simulation, Step, Wavelet, kernels, measures
from tests.twins import field, integrated_error

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error")

SHAPES = {
    "compact": (kernels.Epanechnikov(7.3), lambda u: np.maximum(1 - (u / 7.3) ** 2, 0)),
    "endless": (kernels.Exponential(4.0), lambda u: np.exp(-np.abs(u) / 4)),
    "one-sided": (kernels.OrnsteinUhlenbeck(0.2), lambda u: np.exp(-0.2 * np.abs(u)) * (u >= 0)),
    "own": (kernels.Stationary(lambda lag: 9 - lag["x"], 9.0), lambda u: (9 - u) * (abs(u) <= 9)),
}


def around(shape, lag, period=10.0):
    return sum(shape(lag + period * turn) for turn in range(-15, 16))


def stated_change(plan):
    return float(re.search(r"by\s+([-+][\d.]+)\s+%", str(plan))[1]) / 100


@pytest.mark.parametrize("axis", [Axis(0, 0.5, 20), Axis(3.2, -0.4, 25), Axis(-0.13, 0.5, 20)])
@pytest.mark.parametrize("name", SHAPES)
def test_the_wrapped_kernel_is_the_model(name, axis):
    kernel, shape = SHAPES[name]
    grid = Grid(x=Axis(axis.start, axis.step, axis.size, periodic=True))
    sim = Simulation(
        kernel, measures.Gaussian(), grid, seed=3, method=Step(cell=abs(axis.step) / 2)
    )
    weights = sim.weights(x=axis.start)
    assert weights.size == 2 * axis.size
    increments = sim.increments()[: weights.size].compute()
    lags = sim.to_xarray().x.values[:, None] - increments.x.values
    assert np.allclose(field(sim), around(shape, lags) @ increments.values, atol=1e-4)

    power = integrated_error(
        weights, sim.plan.cell, lambda x: around(shape, axis.start - x["x"]), 2, nodes=2**14
    )
    assert sim.plan.error == pytest.approx(1.01 * power**0.5, rel=0.01)

    u = (np.arange(20_000) + 0.5) / 2000
    for lag in (0.0, 2.0, 9.0):
        expected = 10 * np.mean(around(shape, u) * around(shape, u + lag))
        assert sim.theory.covariance(lag) == pytest.approx(expected, rel=2e-4)
    plain = 10 * np.mean(around(lambda v: shape(v) ** 2, u))
    assert 1 + stated_change(sim.plan) == pytest.approx(sim.theory.variance() / plain, rel=1e-3)


def test_a_covariance_is_made_periodic():
    grid = Grid(y=Axis(0, 1, 32, periodic=True), x=Axis(0, 1, 64, periodic=True))
    model = gstools.Gaussian(dim=2, len_scale=15)
    sim = Simulation(kernels.from_covariance(model, grid), measures.Gaussian(), grid)
    spectrum = np.abs(np.fft.fft2(sim.weights(y=0, x=0).values)) ** 2
    y, x = np.indices((32, 64))
    turns = [(a, b) for a in range(-3, 4) for b in range(-2, 3)]
    expected = sum(model.covariance(np.hypot(y + 32 * a, x + 64 * b)) for a, b in turns)
    assert np.abs(np.fft.ifft2(spectrum).real - expected).max() < 3e-3
    assert sim.plan.error == 0
    assert stated_change(sim.plan) == pytest.approx(expected[0, 0] - 1, abs=3e-3)


def test_shots_come_round_again():
    kernel, shape = SHAPES["compact"]
    grid = Grid(x=Axis(0.3, 0.5, 20, periodic=True))
    sim = Simulation(kernel, measures.Poisson(0.7), grid, seed=2, method=Exact())
    x = sim.points().x.values
    lags = sim.to_xarray().x.values[:, None] - x[(x >= 0.3) & (x < 10.3)]
    assert lags.size
    assert np.allclose(field(sim), around(shape, lags).sum(axis=1))


@pytest.mark.parametrize("method", [Step(rtol=0.03), Wavelet(rtol=0.1)])
def test_one_periodic_axis_of_two_meets_its_tolerance_and_its_check(method, tmp_path):
    kernel = kernels.Gaussian({"y": 2.0, "x": 5.0}, angle=25)
    grid = Grid(y=Axis(0, 1, 6000), x=Axis(0, 1, 12, periodic=True))
    sim = Simulation(kernel, measures.Stable(1.5), grid, seed=1, method=method, realizations=4)
    assert sim.plan.relative_error <= method.rtol
    assert "changes the scale" in " ".join(str(sim.plan).split())
    assert sim.kernel == kernel
    sim.to_zarr(tmp_path / "ring.zarr")
    assert json.loads(sim.to_xarray().attrs["model"])["kernel"]["type"] == "gaussian"
    assert dfield.check(tmp_path / "ring.zarr", sensitivity=0.4).verdict == "pass"


def test_a_kernel_that_cannot_be_wrapped_is_refused():
    grid = Grid(x=Axis(0, 1, 10, periodic=True))
    slow = kernels.Stationary(lambda lag: (1 + lag["x"] ** 2) ** -0.45, np.inf)
    for kernel in (slow, kernels.Exponential(1e6)):
        with pytest.raises(ValueError, match=r"around the periodic axes 'x' \(period 10\)"):
            Simulation(kernel, measures.Gaussian(), grid)
