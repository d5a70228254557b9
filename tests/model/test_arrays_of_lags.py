"""Theory at many lags: closed forms against quadrature, and interpolation against closed forms."""

import math

import numpy as np
import pytest
import xarray as xr

from dfield import Axis, Grid, Model, kernels, measures

NOISE = measures.Gamma(3.0, 2.0)
H = np.linspace(-3.0, 3.0, 13)


def as_function(kernel):
    """The same kernel as a user's function, of which no closed form is known."""
    return kernels.Stationary(kernel.profile, 2.0 if hasattr(kernel, "radius") else math.inf)


@pytest.mark.parametrize(("axes", "precision"), [("x", 1e-4), ("yx", 1e-3), ("zyx", 4e-3)])
@pytest.mark.parametrize(
    "kind", ["Gaussian", "Exponential", "Epanechnikov", "Ball", "Pyramid", "Matern"]
)
def test_closed_forms_agree_with_quadrature(kind, axes, precision):
    sizes = dict(zip(axes, (1.3, 0.8, 1.1), strict=False))
    arguments = (1.7, sizes, 2.0) if kind == "Matern" else (sizes, -2.0)
    kernel = getattr(kernels, kind)(*arguments, angle=20 if len(axes) > 1 else None)
    closed, integrated = (Model(k, NOISE).theory(list(axes)) for k in (kernel, as_function(kernel)))
    steps = {"x": H, "yx": np.array([-0.5, 1.5]), "zyx": np.array([-1.0])}[axes]
    lag = {name: steps * share for name, share in zip(axes, (1.0, 0.4, -0.3), strict=False)}
    found, variance = closed.covariance(lag), closed.variance()
    np.testing.assert_allclose(found, integrated.covariance(lag), atol=precision * variance)
    np.testing.assert_allclose(closed.variogram(lag), variance - found, atol=1e-12 * variance)


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (kernels.Gaussian(1.0), lambda h: math.sqrt(math.pi) * h * h / 4),
        (kernels.Exponential(1.0), lambda h: h * h / 2),
        (kernels.Epanechnikov(1.0), lambda h: 4 / 3 * h * h),
        (kernels.Ball(1.0), lambda h: h),
        (kernels.Pyramid(1.0), lambda h: h * h),
        (kernels.OrnsteinUhlenbeck(3.0), lambda h: h / 2),
        (kernels.Matern(0.5, 1.0), lambda h: h),
        (kernels.Matern(1.0, 1.0), lambda h: h * h / 2 * (math.log(2 / h) + 0.5 - np.euler_gamma)),
        (kernels.Matern(30, 1.0), lambda h: h * h / 116),
    ],
)
def test_a_variogram_keeps_its_digits_at_a_tiny_lag(kernel, expected):
    found = Model(kernel, measures.Gaussian()).theory("x").variogram(1e-9)
    assert found == pytest.approx(expected(1e-9), rel=1e-5, abs=0)


def test_a_subclass_with_another_shape_inherits_no_closed_form():
    class Narrow(kernels.Gaussian):
        def shape(self, squared):
            return np.exp(-2 * squared)

    theory = Model(Narrow(1.0), measures.Gaussian()).theory("x")
    assert theory.variogram(1.0) == pytest.approx(math.sqrt(math.pi) / 2 * (1 - math.exp(-1)))


@pytest.mark.parametrize(("hurst", "at"), [(0.3, 1.0), (0.8, 0.0)])
def test_fractional_brownian_motion_has_a_power_variogram(hurst, at):
    kernel, lags = kernels.FractionalMotion(hurst, 2), np.r_[H, np.logspace(-4, 3, 1000)]
    scale = math.gamma(hurst + 0.5) ** 2 / math.gamma(2 * hurst + 1) / math.sin(math.pi * hurst)
    theory = Model(kernel, measures.Gaussian()).theory("t")
    expected = scale / 2 * abs(lags) ** (2 * hurst)
    np.testing.assert_allclose(theory.variogram(lags, at), expected)
    # This one is integrated, and so checks the closed form.
    found = theory.characteristic_function(1e-2, at, lags)
    np.testing.assert_allclose(-np.log(found.real), 1e-4 * expected, 1e-3)


def test_lags_broadcast_and_numbers_give_floats():
    theory = Model(kernels.LevySheet(), measures.Gaussian()).theory(["y", "x"])
    at, x, y = {"x": 4.0, "y": 5.0}, H, H[:3, None]
    expected = np.minimum(4, 4 + x) * np.minimum(5, 5 + y)
    np.testing.assert_allclose(theory.covariance({"x": x, "y": y}, at), expected)
    assert type(theory.covariance({"x": 1}, at)) is type(theory.variogram({}, at)) is float
    assert theory.variogram({"x": []}).shape == (0,)


def test_frequencies_broadcast_against_lags():
    theory, u = Model(kernels.Ball(1.0), measures.Poisson(2.0)).theory("x"), np.array([0.3, -2.0])
    skellam = np.exp(4 * np.minimum(abs(H), 2) * (np.cos(u[:, None]) - 1))
    np.testing.assert_allclose(theory.characteristic_function(u[:, None], lag=H), skellam)
    np.testing.assert_allclose(theory.characteristic_function(u, lag=H[:, None]), skellam.T)


def test_many_lags_wrap_on_a_periodic_axis():
    grid = Grid(x=Axis(0, 0.1, 30, periodic=True))
    lags = np.linspace(-7, 7, 41)
    expected = sum(np.maximum(2 - abs(lags + 3 * turn), 0) for turn in range(-3, 4))
    theory = Model(kernels.Ball(1.0), measures.Gaussian()).theory(grid)
    np.testing.assert_allclose(theory.covariance(lags), expected, 1e-4)


@pytest.mark.parametrize(
    "density",
    [lambda x: x["x"], xr.DataArray(np.arange(0.005, 60, 0.01), {"x": np.arange(0.005, 60, 0.01)})],
)
def test_many_lags_feel_a_density(density):
    measure = measures.Inhomogeneous(measures.Gaussian(), density)
    found = Model(kernels.Ball(1.0), measure).theory("x").covariance(H, at=30.0)
    np.testing.assert_allclose(found, np.maximum(2 - abs(H), 0) * (30 + H / 2), 1e-4, 1e-9)


def test_a_kernel_that_moves_faster_than_the_lag():
    racing = kernels.General(
        lambda t, x: np.exp(-((x["x"] - 9 * t["x"]) ** 2) / 2), {"x": (-99, 99)}
    )
    found = Model(racing, measures.Gaussian()).theory("x").variogram(H)
    np.testing.assert_allclose(found, -math.sqrt(math.pi) * np.expm1(-81 * H**2 / 4), 1e-3)


def test_bad_lags_are_refused():
    theory = Model(kernels.Gaussian(1.0), NOISE).theory(["y", "x"])
    with pytest.raises(ValueError, match=r"lag\['x'\] must be finite, got nan"):
        theory.covariance({"x": [0.0, math.nan]})
    with pytest.raises(ValueError, match=r"broadcast.*\(2,\) for lag\['x'\], \(3,\)"):
        theory.variogram({"x": [1, 2], "y": [1, 2, 3]})
    with pytest.raises(ValueError, match=r"\(2,\) for u"):
        theory.characteristic_function([1, 2], lag={"x": H})
    with pytest.raises(TypeError, match="must be a number"):
        theory.covariance({"x": ["1"]})
    with pytest.raises(TypeError, match="must map axis names"):
        theory.covariance(H)
    with pytest.raises(ValueError, match="axis name in at"):
        theory.covariance({"x": H}, at={"t": 0})
    pole = kernels.Stationary(lambda lag: abs(lag["x"]) ** -0.6, 1.0)
    for kernel, measure in ((pole, NOISE), (kernels.Ball(1.0), measures.Stable(1.5))):
        with pytest.raises(ValueError, match="covariance does not exist"):
            Model(kernel, measure).theory("x").covariance(H)
