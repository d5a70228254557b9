"""Variograms and ln φ are right relative to their own size, whatever other lags are asked for."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from dfield import Model, kernels, measures

WHITE = measures.Gaussian()
LAGS = np.linspace(0, 2, 1000)


@pytest.mark.parametrize("h", [1e-7, np.arange(1, 6) / 100, LAGS], ids=["one", "five", "many"])
def test_the_variogram_of_a_cone(h):
    theory = Model(kernels.AmbitCone(1.0, 2.0), WHITE).theory(["time", "x"])
    assert_allclose(theory.variogram({"x": h}), 2 * h - h * h / 4, 3e-3)


def test_stable_differences_of_a_disc_in_every_direction():
    theory = Model(kernels.Ball(1.0), measures.Stable(1.5)).theory(["y", "x"])
    lag = {"x": LAGS * np.cos(9 * LAGS), "y": LAGS * np.sin(9 * LAGS)}
    area = 4 * np.arcsin(LAGS / 2) + LAGS * np.sqrt(4 - LAGS**2)
    assert_allclose(-np.log(theory.characteristic_function(1.0, lag=lag).real), area, 3e-3)


def test_a_tiny_lag_of_a_ball():
    theory = Model(kernels.Ball(1.0), measures.Stable(1.5)).theory(["z", "y", "x"])
    found = theory.characteristic_function(1.0, lag={"x": 1e-5})
    assert_allclose(-np.log(found.real), 2e-5 * math.pi, 5e-3)


def test_a_tiny_lag_at_a_pole():
    kernel = kernels.Matern(0.2, 1.0)
    found = Model(kernels.Stationary(kernel.profile, math.inf), WHITE).theory("x").variogram(1e-6)
    assert_allclose(found, Model(kernel, WHITE).theory("x").variogram(1e-6), 2e-3)


def test_a_lag_that_rounding_hides_is_refused():
    with pytest.raises(ValueError, match=r"1e-14 is too short.*use 0, or lags from"):
        Model(kernels.AmbitCone(1.0, 2.0), WHITE).theory(["time", "x"]).variogram({"x": 1e-14})


def test_a_covariance_takes_what_rounding_leaves_of_0():
    theory = Model(kernels.Stationary(kernels.Ball(1.0).profile, 1.0), WHITE).theory("x")
    assert_allclose(theory.covariance([0.1 + 0.2 - 0.3, 0.5]), [2.0, 1.5])


def test_a_pole_that_is_barely_integrable_is_warned_about():
    theory = Model(kernels.FractionalField(0.03, 2), measures.Stable(2.0)).theory("x")
    with pytest.warns(UserWarning, match="barely integrable"):
        theory.stable_parameters(at=3.0)


def test_an_echo_does_not_hide_between_computed_lags():
    twins = kernels.Stationary(lambda lag: np.exp(-(((abs(lag["x"]) - 7) / 0.1) ** 2) / 2), 8.0)
    h = np.linspace(0, 40, 1000)
    shape = 2 - 2 * np.exp(-25 * h**2) - np.exp(-25 * (h - 14) ** 2)
    found = Model(twins, WHITE).theory("x").variogram(h)
    assert_allclose(found, 0.1 * math.sqrt(math.pi) * shape, 3e-3)


def test_each_lag_may_have_its_own_frequency():
    h, u = np.linspace(0.1, 1, 20), np.tile([1.0, 2.0], 10)
    theory = Model(kernels.Ball(1.0), measures.Stable(1.5)).theory("x")
    assert_allclose(theory.characteristic_function(u, lag=h), np.exp(-2 * h * u**1.5))


def test_the_far_tail_of_a_ball():
    theory = Model(kernels.Ball(1.0), WHITE).theory(["z", "y", "x"])
    assert_allclose(theory.cdf(stats.norm.ppf(1e-6) * math.sqrt(4 * math.pi / 3)), 1e-6, 3e-3)


@pytest.mark.parametrize("axes", ["x", "yx"])
def test_a_power_law_that_is_a_cauchy_density_keeps_its_shape(axes):
    power, h = (len(axes) + 1) / 2, np.array([1e-4, 1.0, 100.0])
    theory = Model(kernels.PowerLaw(1.0, 2 * power), WHITE).theory(list(axes))
    expected = -math.pi / 2 * np.expm1(-power * np.log1p(h * h / 4))
    assert_allclose(theory.variogram({"x": h}), expected, 2e-3)


@pytest.mark.parametrize(("hurst", "axes"), [(0.3, "x"), (0.8, "yx")])
def test_the_closed_form_of_a_fractional_field_agrees_with_quadrature(hurst, axes):
    theory = Model(kernels.FractionalField(hurst, 2, 0.1), WHITE).theory(list(axes))
    first, second = (
        -2 * np.log(theory.characteristic_function(1.0, {"x": x}).real) for x in (3.0, -1.0)
    )
    between = first * (4 / 3) ** (2 * hurst)
    assert_allclose(theory.variance({"x": 3.0}), first, 1e-3)
    assert_allclose(theory.variogram({"x": -4.0}, {"x": 3.0}), between / 2, 1e-3)
    assert_allclose(
        theory.covariance({"x": -4.0}, {"x": 3.0}), (first + second - between) / 2, 1e-3
    )


@pytest.mark.parametrize("interpolation", ["linear", "nearest"])
def test_the_autocorrelation_of_an_array(interpolation):
    rows, columns = [1.0, -2.0, 0.5], [3.0, 1.0]
    kernel = kernels.Sampled(
        np.outer(rows, columns), {"x": 0.5, "y": 2.0}, axes=["x", "y"], interpolation=interpolation
    )

    def factor(array, step, lag):
        g = kernels.Sampled(array, step, interpolation=interpolation).profile
        kinks = np.arange(-4, 5) * step / 2
        return integrate.quad(
            lambda u: (g({"x": np.array([u])}) * g({"x": np.array([u + lag])}))[0],
            -3 * step,
            3 * step,
            points=np.r_[kinks, kinks - lag],
        )[0]

    theory = Model(kernel, WHITE).theory(["y", "x"])
    for x, y in [(0.0, 0.0), (0.3, -0.7), (-1.3, 3.1), (9.0, 0.0)]:
        expected = factor(rows, 0.5, x) * factor(columns, 2.0, y)
        assert_allclose(theory.covariance({"x": x, "y": y}), expected, atol=1e-10)
        # This one sums over cells, or integrates.
        found = -np.log(theory.characteristic_function(0.1, lag={"x": x, "y": y}).real)
        assert_allclose(found, 0.01 * (theory.variance() - expected), 1e-3, 1e-12)


def test_a_tiny_lag_of_an_interpolated_array():
    theory = Model(kernels.Sampled([1.0, 3.0], 1.0), WHITE).theory("x")
    h = np.array([0.0, 1e-8, 1e-4])
    assert_allclose(theory.variogram(h), (1 + 4 + 9) / 2 * h * h, 1e-3)


def test_a_wide_kernel_has_the_covariance_that_it_was_made_from():
    kernel = kernels.from_covariance(lambda r: np.exp(-r / 20), dict.fromkeys("zyx", 1.0))
    assert kernel.coarser is not None
    theory = Model(kernel, WHITE).theory(["z", "y", "x"])
    assert_allclose(theory.covariance({"x": [0.0, 20.0]}), [1, math.exp(-1)], 1e-3)
    assert_allclose(theory.variogram({"x": 1.0}), -math.expm1(-1 / 20), 2e-3)
