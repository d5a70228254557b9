"""Each ready kernel against a property that theory gives its field."""

import math

import numpy as np
import pytest
from scipy import special, stats

from dfield import Axis, Grid, Simulation, Step, kernels, measures
from tests.twins import assert_characteristic, cube, field

NOISE = measures.Gaussian()


def assert_mean(samples, expected, slack=0.0):
    assert abs(samples.mean() - expected) < 4.5 * stats.sem(samples) + slack


def test_a_levy_process_has_independent_stationary_increments():
    sim = Simulation(
        kernels.LevyProcess(),
        measures.Gamma(2.0),
        cube(1, 9, 0.5, -1.0),
        seed=1,
        realizations=20_000,
    )
    paths = field(sim)
    before, after = paths[:, 3] - paths[:, 0], paths[:, 8] - paths[:, 5]
    assert not paths[:, 2].any()
    for increment in (before, after):
        assert stats.kstest(increment, stats.gamma(3.0).cdf).pvalue > 1e-3
    assert abs(stats.spearmanr(before, after).statistic) < 4.5 / math.sqrt(len(paths))


def test_a_brownian_sheet_has_the_product_of_minima_as_covariance():
    sheets = field(Simulation(kernels.LevySheet(), NOISE, cube(2, 5), seed=1, realizations=20_000))
    assert_mean(sheets[:, 1, 4] * sheets[:, 3, 2], 1 * 2)
    assert_mean(sheets[:, 4, 4] ** 2, 16)


@pytest.mark.parametrize(("hurst", "alpha"), [(0.4, 1.5), (0.72, 1.5), (0.7, 2.0)])
def test_fractional_motion_is_self_similar_with_stationary_increments(hurst, alpha):
    kernel, method = kernels.FractionalMotion(hurst, alpha), Step(tol=0.13)
    sim = Simulation(
        kernel,
        measures.Stable(alpha),
        cube(1, 17, 1 / 16),
        method=method,
        seed=1,
        realizations=3000,
    )
    paths = field(sim)
    scales = [sim.theory.stable_parameters({"x": t}).scale for t in (0.25, 1.0)]
    assert math.log(scales[1] / scales[0], 4) == pytest.approx(hurst, abs=2e-3)
    logs = np.log(np.abs(paths[:, 16])) - np.log(np.abs(paths[:, 4]))
    assert_mean(logs / math.log(4), hurst, slack=0.02)
    step = (paths[:, 16] - paths[:, 12])[:, None] / scales[0]
    assert_characteristic(step * np.array([0.5, 1]), np.exp(-(np.array([0.5, 1]) ** alpha)))


def test_fractional_brownian_motion_has_its_covariance():
    hurst = 0.7
    theory = Simulation(
        kernels.FractionalMotion(hurst, 2), NOISE, cube(1, 9), method=Step(rtol=0.2)
    ).theory
    unit = math.gamma(hurst + 0.5) ** 2 / (math.gamma(2 * hurst + 1) * math.sin(math.pi * hurst))
    expected = unit / 2 * (2 ** (2 * hurst) + 5 ** (2 * hurst) - 3 ** (2 * hurst))
    assert theory.covariance(3.0, at=2.0) == pytest.approx(expected, rel=1e-4)


def test_ornstein_uhlenbeck_is_causal_with_exponential_autocorrelation():
    sim = Simulation(
        kernels.OrnsteinUhlenbeck(2.0), NOISE, cube(1, 20, 0.05), seed=1, realizations=40_000
    )
    paths = field(sim)
    assert sim.weights(x=0.5).x.max() < 0.5
    for lag in (0, 4, 15):
        assert_mean(paths[:, 0] * paths[:, lag], math.exp(-2 * 0.05 * lag) / 4)


def matern(nu, rho):
    return 2 ** (1 - nu) / math.gamma(nu) * rho**nu * special.kv(nu, rho)


@pytest.mark.parametrize(("nu", "d"), [(0.3, 1), (0.5, 2), (1.5, 1), (1.0, 2), (2.5, 2), (1.5, 3)])
def test_the_matern_kernel_gives_the_matern_covariance(nu, d):
    theory = Simulation(kernels.Matern(nu, 2.0, 3.0), NOISE, cube(d, 2), method=Step(cell=1)).theory
    assert theory.variance() == pytest.approx(3.0, rel=2e-3)
    assert theory.covariance({"x": 1.5}) == pytest.approx(3 * matern(nu, 0.75), rel=2e-3)


def test_a_simulated_matern_field_has_that_covariance():
    grid = Grid(y=Axis(0, 0.25, 1), x=Axis(0, 0.25, 9))
    fields = field(Simulation(kernels.Matern(2.5, 1.0), NOISE, grid, seed=1, realizations=6000))
    assert_mean((fields[:, 0, 0] - fields[:, 0, 4]) ** 2 / 2, 1 - matern(2.5, 1.0))


def test_a_trawl_is_the_measure_of_overlapping_cones():
    """Triangles of height T, shifted by τ in time, share (1 − τ/T)² of their area."""
    grid = Grid(time=Axis(0, 0.5, 4), x=Axis(0, 0.5, 1))
    kernel, method = kernels.AmbitCone(speed=1.5, duration=2.0), Step(cell=0.0625, node="average")
    sim = Simulation(kernel, measures.Gamma(1.0), grid, method=method, seed=1, realizations=6000)
    paths = field(sim)[..., 0]
    assert stats.kstest(paths[:, 0], stats.gamma(6.0).cdf).pvalue > 1e-3
    assert_mean((paths[:, 0] - 6) * (paths[:, 2] - 6), 6 / 4)
    assert sim.theory.covariance({"time": 1.0}) == pytest.approx(6 / 4, rel=1e-3)
    assert sim.weights(time=1.0, x=0).time.max() < 1.0


def test_an_ambit_cone_fades_with_age():
    grid = Grid(t=Axis(0, 0.1, 2), y=Axis(0, 0.1, 2), x=Axis(0, 0.1, 2))
    kernel = kernels.AmbitCone({"y": 1.0, "x": 2.0}, 1.0, 3.0, time="t")
    mean = Simulation(kernel, measures.Gamma(1.0), grid, method=Step(cell=0.1)).theory.mean()
    assert mean == pytest.approx(2 * math.pi * 2 * special.gammainc(3, 3.0) / 27, rel=3e-3)
