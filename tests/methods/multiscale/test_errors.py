"""The stated errors, against independent integrals and against known covariances."""

import math

import mpmath
import numpy as np
import pytest
from scipy import special

from dfield import Axis, Grid, Model, Multiscale, kernels, measures, simulate
from dfield._methods.multiscale.bands import Profile
from dfield._model.integrands import Integrands
from tests.methods.multiscale.levels import covariance, relative_error
from tests.twins import cube


def radial(shape):
    return lambda t, x: shape(np.sqrt(sum((t[name] - x[name]) ** 2 for name in x)))


def turned(t, x):
    u, v = (t[name] - x[name] for name in "xy")
    cos, sin = math.cos(0.5), math.sin(0.5)
    return np.exp(-np.hypot((cos * u + sin * v) / 90, (cos * v - sin * u) / 30))


def streak(t, x):
    return np.exp(-np.hypot((t["x"] - x["x"]) / 1e4, (t["y"] - x["y"]) / 20))


def one_sided(t, x):
    return np.exp(-np.abs(t["x"] - x["x"]) / 700) * (t["x"] > x["x"])


def wave(lag):
    return np.cos(lag["x"] / 200) * np.exp(-np.abs(lag["x"]) / 300)


def rough(d):
    """The Matérn kernel of order 0.4 d and length 20, up to the factor that `profile` has at 1."""
    kernel, order = kernels.Matern(0.4 * d, 20.0), -0.05 * d
    at_one = kernel.profile({name: np.array([1.0 * (name == "x")]) for name in "zyx"[-d:]})
    return kernel, radial(
        lambda r: at_one * r**order * special.kv(order, r / 20) / special.kv(order, 0.05)
    )


EXPONENTIAL = kernels.Exponential(300.0), radial(lambda r: np.exp(-r / 300))
PARABOLA = kernels.Epanechnikov(700.0), radial(lambda r: np.maximum(1 - (r / 700) ** 2, 0))
SLOW = kernels.PowerLaw(4.0, 3.0), radial(lambda r: (1 + r * r / 16) ** -1.5)
SMALL = kernels.Gaussian(1.5), radial(lambda r: np.exp(-r * r / 4.5))
BALL = kernels.Ball(9.3), radial(lambda r: 1.0 * (r < 9.3))
CASES = [
    *(
        (*pair, alpha, d, 0.05)
        for d in (1, 2)
        for pair in (EXPONENTIAL, PARABOLA, SLOW, SMALL, BALL, rough(d))
        for alpha in (0.8, 1.3, 1.9)
    ),
    (*EXPONENTIAL, 0.3, 1, 0.05),
    (kernels.Pyramid(4.0), radial(lambda r: np.maximum(1 - r / 4, 0)), 1.5, 1, 0.05),
    (kernels.Gaussian(0.02), radial(lambda r: np.exp(-r * r / 0.0008)), 1.5, 2, 0.05),
    (kernels.Exponential(0.1), radial(lambda r: np.exp(-10 * r)), 0.8, 1, 0.05),
    (kernels.Exponential({"x": 1e4, "y": 20}), streak, 1.5, 2, 0.05),
    (*EXPONENTIAL, 1.5, 3, 0.1),
    (*rough(3), 1.5, 3, 0.1),
    (*PARABOLA, 1.0, 4, 0.2),
    (kernels.Exponential({"x": 90, "y": 30}, angle=math.degrees(0.5)), turned, 1.5, 2, 0.05),
    (kernels.OrnsteinUhlenbeck(1 / 700), one_sided, 1.5, 1, 0.01),
    (kernels.Stationary(wave, math.inf), lambda t, x: wave({"x": t["x"] - x["x"]}), 1.5, 1, 0.02),
]


@pytest.mark.parametrize(("kernel", "function", "alpha", "d", "rtol"), CASES)
def test_both_errors_are_as_stated_and_within_their_tolerances(kernel, function, alpha, d, rtol):
    method = Multiscale(rtol, max(0.2, 2 * rtol))
    sim = simulate(Model(kernel, measures.Stable(alpha)), cube(d, 3000, start=0.3), method=method)
    point = dict(zip(sim.plan.cell, [1234.3, 2021.3, 77.3, 905.3], strict=False))
    # Nodes that are spread over fewer scales find more of a thin rim.
    span = {
        kernels.Ball: (0.03, 200, 2**16 if d == 1 else 2**19),
        kernels.Epanechnikov: (3, 2e3),
    }.get(type(kernel), (1e-9, 1e7, 2**14 if d == 1 else 2**17))
    value = relative_error(sim, function, alpha, point, None, *span)
    differences = [
        relative_error(sim, function, alpha, point, point | {"x": point["x"] + lag}, *span)
        for lag in (1, 64)
    ]
    assert 0.8 * sim.plan.relative_error <= value <= 1.02 * sim.plan.relative_error
    assert max(differences) <= 1.02 * sim.plan.difference_error
    assert max(value, sim.plan.relative_error) <= method.rtol
    assert max(*differences, sim.plan.difference_error) <= method.difference_rtol


@pytest.mark.parametrize("radius", [1, 2, 4, 8])
@pytest.mark.parametrize("measure", [measures.Gaussian(), measures.Gamma(1.0)])
def test_a_tent_on_whole_cells_is_served_though_all_its_cells_err_alike(radius, measure):
    plan = simulate(Model(kernels.Pyramid(radius), measure), cube(1, 24, start=0.0)).plan
    assert plan.relative_error <= 0.05 and plan.difference_error <= 0.2


@pytest.mark.parametrize("start", [0.05, 0.71, 0.9])
def test_a_jump_between_two_neighbours_is_measured_wherever_it_lies(start):
    model = Model(kernels.OrnsteinUhlenbeck(1 / 700), measures.Stable(1.5))
    sim = simulate(model, cube(1, 100, start=start), method=Multiscale(0.01))
    true = relative_error(sim, one_sided, 1.5, {"x": 77 + start}, {"x": 78 + start})
    assert true <= sim.plan.difference_error <= 1.15 * true


def motion(power):
    def function(t, x):
        return sum(
            sign * np.where(age > 0, np.abs(age) ** power, 0)
            for sign, age in ((1, t["x"] - x["x"]), (-1, -x["x"]))
        )

    return function


def surface(power):
    return lambda t, x: radial(lambda r: r**power)(t, x) - np.hypot(x["y"], x["x"]) ** power


@pytest.mark.parametrize(
    ("kernel", "function", "d", "method"),
    [
        (kernels.FractionalMotion(0.8, 1.5), motion(0.8 - 2 / 3), 1, Multiscale(0.05, 0.05)),
        (kernels.FractionalMotion(0.4, 1.5), motion(0.4 - 2 / 3), 1, Multiscale(0.05, 0.05)),
        (kernels.FractionalField(0.7, 1.5), surface(0.7 - 4 / 3), 2, Multiscale()),
        (kernels.FractionalField(0.4, 1.5), surface(0.4 - 4 / 3), 2, Multiscale()),
    ],
)
def test_fractional_stable_fields_meet_their_tolerances(kernel, function, d, method):
    sim = simulate(Model(kernel, measures.Stable(1.5)), cube(d, 400, start=-100), method=method)
    zero, far = dict.fromkeys(sim.plan.cell, 0.0), {"near": 1e-11, "far": 1e12, "count": 2**14}
    for point in (zero | {"x": 1.0}, zero | {"x": -37.0}, dict.fromkeys(zero, 211.0)):
        assert relative_error(sim, function, 1.5, point, origin=True, **far) <= method.rtol
        step = relative_error(sim, function, 1.5, point, point | {"x": point["x"] + 1}, **far)
        assert step <= 1.02 * sim.plan.difference_error <= 1.02 * method.difference_rtol


@pytest.mark.parametrize(
    ("nu", "length", "d"),
    [
        *((nu, length, 1) for nu in (0.25, 0.5, 1.5, 2.5) for length in (2, 40, 1e5)),
        *((nu, length, 2) for nu in (0.25, 1.0, 2.5) for length in (2, 1e5)),
        (0.5, 30, 2),
    ],
)
def test_the_matern_variogram_is_right_at_every_lag(nu, length, d):
    sim = simulate(Model(kernels.Matern(nu, length), measures.Gaussian()), cube(d, 10**6))
    point = dict(zip(sim.plan.cell, [123_457.0, 87_654.0], strict=False))
    for lag in sorted({1, 2, 5, int(length**0.5), int(length), int(4 * length)}):
        with mpmath.workdps(40):
            r, order = mpmath.mpf(lag) / length, mpmath.mpf(nu)
            true = 1 - 2 ** (1 - order) / mpmath.gamma(order) * r**order * mpmath.besselk(order, r)
        step = [(1, point), (-1, point | {"x": point["x"] + lag})]
        assert covariance(sim, step, step) / 2 == pytest.approx(float(true), rel=0.02, abs=0)


@pytest.mark.parametrize("hurst", [0.05, 0.3, 0.5, 0.75, 0.95])
def test_the_steps_of_fractional_brownian_motion_have_their_covariance(hurst):
    model = Model(kernels.FractionalMotion(hurst, 2), measures.Gaussian())
    sim = simulate(model, Grid(x=Axis(0, 1, 10**5)))
    variance = math.gamma(hurst + 0.5) ** 2 / math.gamma(2 * hurst + 1) / math.sin(math.pi * hurst)
    for t, k in ((0, 0), (77, 1), (12_345, 1000)):
        first, second = ([(1, {"x": at + 1}), (-1, {"x": at})] for at in (t, t + k))
        true = (abs(k + 1) ** (2 * hurst) + abs(k - 1) ** (2 * hurst)) / 2 - k ** (2 * hurst)
        assert covariance(sim, first, second) / variance == pytest.approx(true, abs=0.01)


def test_the_absolute_error_of_a_fractional_field_is_that_of_its_furthest_point():
    model = Model(kernels.FractionalMotion(0.7, 2), measures.Gaussian())
    plan = simulate(model, Grid(x=Axis(0, 0.5, 2001))).plan
    deviation = math.sqrt(model.theory("x").variance(at=1000.0))
    assert plan.error == pytest.approx(plan.relative_error * deviation, rel=0.03)


@pytest.mark.parametrize("alpha", [0.3, 0.5, 1.5])
def test_the_cut_tail_leaves_the_scale_of_a_stable_field(alpha):
    """For a small alpha, a tail with a tiny norm still holds much of ∫|g|^alpha."""
    sim = simulate(Model(kernels.Exponential(10.0), measures.Stable(alpha)), cube(1, 16))
    weights = sim.weights(x=3)
    mass = float((abs(weights) ** alpha).sum() * (weights.x[1] - weights.x[0]))
    assert (mass / (20 / alpha)) ** (1 / alpha) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("radius", [0.05, 0.6, 2.0])
def test_a_kernel_narrower_than_the_step_keeps_its_variance(radius):
    sim = simulate(Model(kernels.Epanechnikov(radius), measures.Gaussian()), cube(2, 8))
    point = [(1, {"y": 3, "x": 5})]
    true = sim.kernel.profile({"y": np.zeros(1), "x": np.zeros(1)}) ** 2 * math.pi * radius**2 / 3
    assert covariance(sim, point, point) == pytest.approx(true.item(), rel=0.01)


def test_a_tail_that_is_too_long_for_one_level_is_wrapped_around_a_periodic_axis():
    model = Model(kernels.PowerLaw(1.0, 3.0), measures.Stable(0.4))
    sim = simulate(model, Grid(x=Axis(0, 1, 256, periodic=True)))
    weights = sim.weights(0, x=0).sel(x=[-100.5, 127.5])
    lags = weights.x.values[:, None] + 256 * np.arange(-1000, 1001)
    np.testing.assert_allclose(weights, ((1 + lags**2) ** -1.5).sum(axis=1), rtol=0.01)


@pytest.mark.parametrize("earlier", [(range(-3, 2), range(0, 4)), (range(4, 9), range(-9, 9))])
def test_averages_that_grow_from_earlier_ones_are_those_made_at_once(earlier):
    at_zero = Integrands.at(
        kernels.Exponential(3.0), ("y", "x"), {"y": np.zeros(1), "x": np.zeros(1)}
    )
    profile, box = Profile(at_zero, np.ones(2), np.zeros(2), 9.0, 1e4), (range(-5, 6), range(-2, 7))
    grown = profile.averages(box, -1, profile.averages(earlier, -1))
    np.testing.assert_array_equal(grown.values, profile.averages(box, -1).values)


def test_a_fractional_grid_that_misses_zero_is_told_to_shift():
    model = Model(kernels.FractionalField(0.7, 2), measures.Gaussian())
    with pytest.raises(ValueError, match="shift the grid"):
        simulate(model, cube(2, 32, start=0.37))


def test_a_wide_kernel_keeps_its_mean():
    """The mean is 500 standard deviations, so 1 % of it would be gross."""
    model = Model(kernels.Exponential(100.0), measures.Gamma(1.0))
    sim = simulate(model, cube(2, 8))
    mass = sum(float(sim.weights(n, y=3, x=5).sum()) * 4**n for n in sim.plan.levels)
    assert mass == pytest.approx(2 * math.pi * 100**2, rel=2e-5)


@pytest.mark.parametrize(("length", "d"), [(8, 2), (1e5, 1), (3e4, 2)])
def test_a_covariance_of_any_range_gives_its_variogram(length, d):
    grid = cube(d, 10**6)
    kernel = kernels.from_covariance(lambda r: np.exp(-r / length), grid)
    sim = simulate(Model(kernel, measures.Gaussian()), grid)
    assert (sim.plan.error < 1e-12) == (length == 8)
    point = dict(zip(sim.plan.cell, [123_457.0, 87_654.0], strict=False))
    for lag in (1, 7, int(length)):
        step = [(1, point), (-1, point | {"x": point["x"] + lag})]
        expected = -math.expm1(-lag / length)
        assert covariance(sim, step, step) / 2 == pytest.approx(expected, rel=0.02, abs=0)
