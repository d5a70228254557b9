"""`Varying`, against the built-in kernels that have sizes and an angle of their own."""

import math

import numpy as np
import pytest
import xarray as xr

from dfield import Axis, Exact, Grid, Model, Points, Step, Wavelet, kernels, measures, simulate
from tests.twins import assert_as_promised, field, weighted_sums

NORMAL, BELL = measures.Gaussian(), kernels.Gaussian(3.0)
PLANE = Grid(y=Axis(0, 1, 4), x=Axis(0, 1, 5))


def along_x(*values, stop=4.0):
    return xr.DataArray(list(values), {"x": np.linspace(0, stop, len(values))})


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", [kernels.Epanechnikov, kernels.Pyramid, kernels.Exponential])
def test_at_each_point_it_is_the_kernel_with_those_sizes_and_that_angle(kind, seed):
    random = np.random.default_rng(seed)
    names = [("y", "x"), ("x", "depth"), ("x", "time", "y")][seed % 3]
    sizes = dict(zip(names, random.uniform(1, 3, 3).tolist(), strict=False))
    kernel = kernels.Varying(kind(sizes), {"x": lambda t: 1 + t["x"]}, lambda t: -500 * t["x"])
    t = {name: random.uniform(0, 2, 1) for name in names}
    x = {name: t[name] + random.normal(0, 2, 2000) for name in names}
    factor = 1 + t["x"].item()
    twin = kind(sizes | {"x": sizes["x"] * factor}, factor**-0.5, angle=-500 * t["x"].item())
    np.testing.assert_allclose(kernel.values(t, x), twin.values(t, x), atol=1e-12)
    np.testing.assert_allclose(kernel.bounds(t, names), twin.bounds(t, names))


def test_a_users_function_is_called_within_its_support_only():
    def dome(lag):
        assert (np.abs(lag["x"]) <= 1).all()
        return 1 + 0 * lag["x"] * lag["y"]

    kernel = kernels.Varying(kernels.Stationary(dome, 1.0), 3.0, lambda t: t["x"])
    theory = Model(kernel, NORMAL).theory(["y", "x"])
    assert theory.variance(at={"x": 30.0}) == pytest.approx(4, rel=2e-3)


def test_the_covariance_is_that_of_paciorek_and_schervish():
    kernel = kernels.Varying(BELL, along_x(1, 5))
    theory = Model(kernel, NORMAL).theory("x")
    a, b = 3 * 2, 3 * 4  # the sigmas at 1 and at 3
    correlation = math.sqrt(2 * a * b / (a * a + b * b)) * math.exp(-2 / (a * a + b * b))
    expected = 3 * math.sqrt(math.pi) * correlation
    assert theory.covariance(2.0, at=1.0) == pytest.approx(expected, rel=1e-4)


def test_a_theory_needs_no_values_at_the_origin():
    far = xr.DataArray([2.0, 1.0], {"x": [110.0, 100.0]})
    theory = Model(kernels.Varying(kernels.Ball(1.0), far), measures.Poisson(1.0)).theory("x")
    assert theory.mean(at=105.0) == pytest.approx(2 * math.sqrt(1.5), rel=1e-4)


def test_an_array_of_angles_takes_the_short_way_round():
    inner = kernels.Gaussian({"y": 1.0, "x": 4.0})
    kernel = kernels.Varying(inner, angle=along_x(350, 10))
    t, x = {"y": np.zeros(3), "x": np.array([1.0, 2, 4.9])}, {"y": 1.0, "x": 5.0}
    twin = kernels.Varying(inner, angle=lambda t: np.array([-5, 0, 10]))
    np.testing.assert_allclose(kernel.values(t, x), twin.values(t, x))


def test_it_is_a_value():
    factors = along_x(1, 2)
    kernel = kernels.Varying(BELL, factors)
    assert kernel == kernels.Varying(BELL, factors[::-1]) != kernels.Varying(BELL, factors + 1)
    factors[0] = 7
    assert kernel == kernels.Varying(BELL, along_x(1, 2))


@pytest.mark.filterwarnings("ignore:.*relative error")
@pytest.mark.parametrize("method", [Step(cell=1.0), Wavelet(rtol=0.3), None])
def test_the_other_methods_and_points_take_it(method):
    kernel = kernels.Varying(kernels.Pyramid(6.0), along_x(1, 2))
    domain = Grid(x=Axis(0, 1, 5)) if method else Points(x=[0.3, 3.9])
    sim = simulate(Model(kernel, measures.Stable(1.5)), domain, method=method, realizations=2)
    assert_as_promised(field(sim), *weighted_sums(sim))


def test_shot_noise_is_the_sum_over_its_points():
    kernel = kernels.Varying(kernels.Ball({"y": 1.0, "x": 5.0}), angle=along_x(0, 90))
    sim = simulate(Model(kernel, measures.Poisson(2.0)), PLANE, method=Exact(), seed=1)
    points = sim.points()
    under = ((points.x - 4) ** 2 + ((points.y - 2) / 5) ** 2 <= 1).sum()
    assert sim.to_xarray().field.sel(y=2, x=4) == under > 0


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((3.0,), TypeError, "needs a kernel"),
        ((kernels.LevySheet(),), ValueError, "needs a stationary kernel"),
        ((BELL, 0), ValueError, "stretch must be positive"),
        ((BELL, {"x": "wide"}), TypeError, r"stretch\['x'\] must be a number, a function"),
        ((BELL, along_x(1, -1)), ValueError, "is -1 at x=4; it must be positive"),
        ((BELL, 1, math.nan), ValueError, "angle must be finite"),
        ((BELL, 1, along_x(math.nan, 1)), ValueError, "is nan at x=0"),
        ((BELL, xr.DataArray([1, 2], dims="x")), ValueError, "two coordinates"),
    ],
)
def test_bad_arguments(arguments, error, words):
    with pytest.raises(error, match=words):
        kernels.Varying(*arguments)


@pytest.mark.parametrize("method", [None, Step()])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"stretch": along_x(1, 2, stop=2.0)}, "covers x from -1 to 3, but is needed at x=4"),
        ({"stretch": lambda t: 3 - t["x"]}, "it must be positive"),
        ({"angle": lambda t: np.log(t["x"] - 1)}, "angle of Varying is .* must be finite"),
        ({"angle": lambda t: t["z"]}, "uses the axis 'z'"),
        ({"angle": along_x(1, 2).rename(x="z")}, "uses the axis 'z'"),
        ({"stretch": {"z": 2}}, "an axis name in stretch"),
        ({"angle": lambda t: math.sin(t["x"])}, "as NumPy's functions do"),
    ],
)
def test_what_does_not_suit_the_domain(options, words, method):
    with pytest.raises(ValueError, match=words):
        simulate(Model(kernels.Varying(BELL, **options), NORMAL), PLANE, method=method)


def test_an_angle_needs_a_plane():
    with pytest.raises(ValueError, match="needs 2 axes"):
        Model(kernels.Varying(BELL, angle=10), NORMAL).theory("x")
