"""Theory against closed forms and SciPy."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import integrate

from dfield import Axis, Grid, Simulation, Step, kernels, measures
from tests.twins import cube


def theory(kernel, measure, d=2):
    return Simulation(kernel, measure, cube(d, 3, 0.5), method=Step(cell=0.5)).theory


@pytest.mark.parametrize(("d", "precision"), [(1, 1e-7), (2, 1e-5), (3, 1e-4), (4, 5e-3)])
def test_moments_of_a_gaussian_kernel(d, precision):
    model = theory(kernels.Gaussian(0.7, 3.0), measures.Gamma(5.0, 2.0), d)
    variance = 1.25 * 9 * (math.pi * 0.49) ** (d / 2)
    assert model.mean() == pytest.approx(2.5 * 3 * (2 * math.pi * 0.49) ** (d / 2), rel=precision)
    assert model.variance() == pytest.approx(variance, rel=precision)
    assert model.covariance({"x": 1.0}) == pytest.approx(
        variance * math.exp(-1 / 1.96), rel=precision
    )


def test_the_covariance_of_discs_is_their_overlap():
    model = theory(kernels.Ball(1.0), measures.Poisson(2.0))
    lens = 2 * math.acos(0.5) - 0.5 * math.sqrt(3)
    assert model.covariance({"y": 0.6, "x": -0.8}) == pytest.approx(2 * lens, rel=1e-4)
    assert model.covariance({"x": 1e6}) == 0
    u = np.array([[0.0, 0.3], [1.0, -2.0]])
    poisson = np.exp(2 * math.pi * (np.exp(1j * u) - 1))
    np.testing.assert_allclose(model.characteristic_function(u), poisson, rtol=1e-3)
    skellam = np.exp(2 * 2 * (math.pi - lens) * (np.cos(u) - 1))
    np.testing.assert_allclose(model.characteristic_function(u, lag={"x": 1}), skellam, rtol=1e-3)


def test_the_characteristic_function_of_a_gamma_field():
    def part(u, which):
        return integrate.quad(lambda x: which(-2 * np.log(1 - 1j * u * (1 - x * x) / 3)), -1, 1)[0]

    found = theory(kernels.Epanechnikov(1.0), measures.Gamma(2.0, 3.0), 1).characteristic_function(
        5.0
    )
    assert found == pytest.approx(np.exp(part(5, np.real) + 1j * part(5, np.imag)), rel=1e-7)


def test_stable_parameters():
    model = theory(kernels.Epanechnikov(1.0, -1.0), measures.Stable(1.5, 0.6, 2.0))
    expected = (1.5, -0.6, 2 * (math.pi / 2.5) ** (2 / 3), 0.0)
    assert model.stable_parameters() == pytest.approx(expected, rel=1e-5)
    assert model.mean() == 0
    at_one = theory(kernels.Pyramid(1.0), measures.Stable(1.0, 0.5, 3.0), 1).stable_parameters()
    assert at_one == pytest.approx((1.0, 0.5, 3.0, -2 / math.pi * 0.5 * 3 * -0.5), rel=1e-6)


def test_what_does_not_exist_says_so():
    heavy = theory(kernels.Pyramid(1.0), measures.Stable(0.9))
    for moment in (heavy.mean, heavy.variance, lambda: heavy.covariance({"x": 0.1})):
        with pytest.raises(ValueError, match="does not exist"):
            moment()
    pole = theory(
        kernels.Stationary(lambda lag: abs(lag["x"]) ** -0.6, 1.0), measures.Poisson(1.0), 1
    )
    assert pole.mean() == pytest.approx(5.0, rel=1e-3)
    with pytest.raises(ValueError, match="variance does not exist"):
        pole.variance()
    with pytest.raises(ValueError, match="not stable"):
        pole.stable_parameters()
    with pytest.raises(ValueError, match="axis name in lag"):
        heavy.characteristic_function(1.0, lag={"t": 1})


def test_a_density_enters_where_the_point_is():
    model = theory(
        kernels.Pyramid(1.0), measures.Inhomogeneous(measures.Gamma(1.0), lambda x: x["x"] ** 2), 1
    )
    assert model.mean({"x": 30.0}) == pytest.approx(900 + 1 / 6)
    steps = xr.DataArray(np.full(40, 3.0), {"x": np.arange(-20, 20) + 0.5})
    endless = theory(
        kernels.Exponential(1.0), measures.Inhomogeneous(measures.Gamma(1.0), steps), 1
    )
    assert endless.mean() == pytest.approx(6.0)


def test_a_lag_wraps_on_a_periodic_axis():
    grid = Grid(x=Axis(0, 0.1, 100, periodic=True))
    model = Simulation(kernels.Ball(1.0), measures.Gaussian(), grid).theory
    assert model.covariance(9.5) == pytest.approx(1.5)


def test_a_periodic_kernel_overlaps_on_both_sides():
    grid = Grid(x=Axis(0, 0.1, 30, periodic=True))
    model = Simulation(kernels.Ball(1.0), measures.Gaussian(), grid).theory
    assert model.covariance(1.4) == pytest.approx(0.6 + 0.4)
    assert model.characteristic_function(1.0, lag=1.4) == pytest.approx(math.exp(-1.0))
