"""The stated error against one integrated here, from `sim.weights`."""

import itertools
import math
import re

import numpy as np
import pytest
from scipy import special, stats

from dfield import Axis, Grid, Simulation, Step, Wavelet, kernels, measures
from tests.twins import cube, integrated_error


def radius(x):
    return np.sqrt(sum(u * u for u in x.values()))


def sphere(d):
    return 2 * math.pi ** (d / 2) / math.gamma(d / 2)


# The kernel, its formula, and ∫|f|^s where its support is endless.
SHAPES = {
    "epanechnikov": (kernels.Epanechnikov, 1.0, lambda x: np.maximum(1 - radius(x) ** 2, 0), None),
    "pyramid": (
        kernels.Pyramid,
        1.0,
        lambda x: math.prod(np.maximum(1 - abs(u), 0) for u in x.values()),
        None,
    ),
    "ball": (kernels.Ball, 0.93, lambda x: 1.0 * (radius(x) <= 0.93), None),
    "gaussian": (
        kernels.Gaussian,
        0.5,
        lambda x: np.exp(-2 * radius(x) ** 2),
        lambda d, s: (math.pi / (2 * s)) ** (d / 2),
    ),
    "exponential": (
        kernels.Exponential,
        0.5,
        lambda x: np.exp(-2 * radius(x)),
        lambda d, s: sphere(d) * math.gamma(d) / (2 * s) ** d,
    ),
}


def origin_error(sim, function, s, total=None):
    weights = sim.weights(**dict.fromkeys(sim.plan.cell, 0.0))
    return integrated_error(weights, sim.plan.cell, function, s, total=total) ** (1 / s)


CASES = [
    pytest.param(
        method,
        shape,
        alpha,
        d,
        (1e-3, 1.0, 1e3)[i % 3],
        id=f"{method.__name__}-{shape}-{alpha}-{d}",
    )
    for i, (d, method, shape, alpha) in enumerate(
        itertools.product((1, 2, 3), (Step, Wavelet), SHAPES, (0.5, 1.0, 1.5, 2.0))
    )
]


@pytest.mark.parametrize(("method", "shape", "alpha", "d", "amplitude"), CASES)
def test_tolerance_is_met_and_not_wasted(method, shape, alpha, d, amplitude):
    kind, size, formula, total = SHAPES[shape]
    kernel, measure, grid = (
        kind(size, amplitude),
        measures.Stable(alpha, scale=2.0),
        cube(d, 3, 0.5),
    )
    rtol = {1: 0.01, 2: 0.05, 3: 0.15}[d] ** (0.6 if shape == "ball" and alpha > 1 else 1)
    relative = Simulation(kernel, measure, grid, method=Step(cell=0.25))
    tol = rtol * relative.plan.error / relative.plan.relative_error
    sim = Simulation(kernel, measure, grid, method=method(tol=tol))

    mass = total and amplitude**alpha * total(d, alpha)
    error = 2.0 * origin_error(sim, lambda x: amplitude * formula(x), alpha, mass)
    assert sim.plan.norm == alpha
    assert sim.plan.error <= tol
    assert error <= tol
    assert 0.94 * sim.plan.error <= error <= 1.03 * sim.plan.error
    if shape == "ball":
        assert sim.plan.error_bound is None
    else:
        assert error <= sim.plan.error_bound
        assert error >= tol / 4 or sim.plan.cell["x"] == 0.5


@pytest.mark.parametrize(
    ("amplitude", "n", "corner", "center"),
    [(1, 8, 0.3808, 0.1968), (1, 64, 0.04926, 0.02471), (1000, 64, 49.26, 24.71)],
)
def test_reference_values_of_the_step_method(amplitude, n, corner, center):
    for node, expected in (("corner", corner), ("center", center)):
        kernel, method = kernels.Epanechnikov(1.0, amplitude), Step(cell=2 / n, node=node)
        plan = Simulation(kernel, measures.Stable(1.5), cube(2, 2), method=method).plan
        assert expected <= plan.error <= 1.015 * expected
        assert plan.error / plan.relative_error == pytest.approx(1.164501 * amplitude, rel=2e-3)
        assert plan.error_bound > expected


@pytest.mark.parametrize(
    ("level", "epanechnikov", "pyramid"),
    [(2, 0.3919, 0.2632), (4, 0.09842, 0.06667), (6, 0.02469, 0.01667)],
)
def test_reference_values_of_the_cut_haar_series(level, epanechnikov, pyramid):
    method = Step(cell=2 / 2**level, node="average")
    for kind, expected in ((kernels.Epanechnikov, epanechnikov), (kernels.Pyramid, pyramid)):
        plan = Simulation(kind(1.0), measures.Stable(1.5), cube(2, 2), method=method).plan
        assert expected <= plan.error <= 1.015 * expected
        assert plan.error_bound > expected
    assert plan.error / plan.relative_error == pytest.approx(0.742654, rel=2e-3)


@pytest.mark.parametrize(
    ("measure", "s", "c"),
    [
        (measures.Stable(0.7, 0.5, 3.0), 0.7, 3.0**0.7),
        (measures.Stable(1.0, 0.5, 3.0), 1.5, 3.0),
        (measures.Gaussian(1.0, 4.0), 2, 4.0),
        (measures.Gamma(3.0, 2.0), 2, 0.75),
        (measures.Poisson(5.0), 1, 5.0),
    ],
)
def test_each_measure_has_its_norm(measure, s, c):
    sim = Simulation(kernels.Epanechnikov(1.0), measure, cube(2, 3, 0.1), method=Step())
    error = c ** (1 / s) * origin_error(sim, SHAPES["epanechnikov"][2], s)
    assert sim.plan.norm == s
    assert error <= sim.plan.error <= 1.03 * error
    assert sim.to_xarray().attrs["error"] == sim.plan.error


def test_a_sum_of_measures_adds_its_terms_errors():
    terms = measures.Stable(1.2), measures.Gaussian(0.0, 9.0)
    whole, *parts = (
        Simulation(kernels.Pyramid(1.0), measure, cube(1, 3, 0.05)).plan
        for measure in (terms[0] + terms[1], *terms)
    )
    assert whole.error == pytest.approx(sum(part.error for part in parts), rel=0.015)


def test_the_bound_is_attained_by_a_tent():
    """Its slope is ±1 everywhere, so Jensen's inequality is an equality at s = 2."""
    plan = Simulation(kernels.Pyramid(1.0), measures.Gaussian(), cube(1, 3, 0.1)).plan
    assert plan.error_bound == pytest.approx(0.1 * math.sqrt(2 / 12), rel=2e-3)
    assert plan.error == plan.error_bound


@pytest.mark.parametrize("kernel", [kernels.Gaussian(1.0), kernels.Exponential(1.0)])
@pytest.mark.parametrize(("alpha", "d"), [(0.5, 2), (1.5, 1), (2.0, 3)])
def test_the_tail_is_a_small_share_of_the_error(kernel, alpha, d):
    sim = Simulation(kernel, measures.Stable(alpha), cube(d, 2), method=Step(cell=0.25))
    weights = sim.weights(**dict.fromkeys(sim.plan.cell, 0.0))
    power = 2 if isinstance(kernel, kernels.Gaussian) else 1
    inside = integrated_error(
        weights, sim.plan.cell, lambda x: np.exp(-(radius(x) ** power) / power), alpha
    )
    assert 1 < sim.plan.error / 1.01 ** max(1, 1 / alpha) / inside ** (1 / alpha) < 1.015


@pytest.mark.parametrize("power", [0.2, 0.4, 0.45])
@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_pole_is_integrated_by_cell_averages(power, start):
    """With exact averages, ‖f − f̃‖² = ‖f‖² − ‖f̃‖², and both have closed forms."""
    kernel = kernels.Stationary(lambda lag: np.abs(lag["x"]) ** -power, 1.0)
    method = Step(cell=1 / 64, node="average")
    sim = Simulation(kernel, measures.Gaussian(), cube(1, 2, 1.0, start / 64), method=method)
    weights = sim.weights(x=start / 64)
    edges = np.clip(np.append(weights.x - 1 / 128, weights.x[-1] + 1 / 128) - start / 64, -1, 1)
    averages = np.diff(np.sign(edges) * np.abs(edges) ** (1 - power)) / (1 - power) * 64
    np.testing.assert_allclose(weights, averages, rtol=1e-5)
    error = math.sqrt(2 / (1 - 2 * power) - (averages**2).sum() / 64)
    assert error <= sim.plan.error <= 1.03 * error


def test_a_pole_in_two_dimensions_meets_its_tolerance():
    kernel = kernels.Stationary(
        lambda lag: np.where(radius(lag) < 1, radius(lag) ** -0.5 - 1, 0), 1.0
    )
    sim = Simulation(
        kernel, measures.Gaussian(), cube(2, 2), method=Step(rtol=0.15, node="average")
    )
    total = 2 * math.pi * (1 - 4 / 3 + 1 / 2)
    error = math.sqrt(total - float((sim.weights(y=0, x=0) ** 2).sum()) * sim.plan.cell["x"] ** 2)
    assert 0.13 * math.sqrt(total) <= error <= sim.plan.error <= 0.15 * math.sqrt(total) * 1.002


def test_a_node_on_a_pole_takes_the_cell_average():
    kernel = kernels.Stationary(lambda lag: np.abs(lag["x"]) ** -0.25, 1.0)
    sim = Simulation(kernel, measures.Gaussian(), cube(1, 2, 0.1, 0.35), method=Step(cell=0.1))
    assert sim.weights(x=0.35).max() == pytest.approx(0.05**-0.25 / 0.75, rel=1e-5)


def test_a_pole_without_an_average_still_gets_a_fair_weight():
    kernel = kernels.Stationary(lambda lag: np.abs(lag["x"]) ** -1.3, 1.0)
    average, center = (
        Simulation(kernel, measures.Stable(0.5), cube(1, 2), method=Step(0.01, node=node)).plan
        for node in ("average", "center")
    )
    assert average.error < 1.5 * center.error


def test_the_error_follows_the_density():
    def density(x):
        return 1 + 99 * np.exp(-((x["x"] - 1234.0) ** 2) / 8)

    measure = measures.Inhomogeneous(measures.Gaussian(), density)
    for method in (Step(tol=0.05), Wavelet(tol=0.05)):
        sim = Simulation(kernels.Epanechnikov(1.0), measure, cube(1, 5000, 0.5), method=method)
        weights, h = sim.weights(x=1234.0), sim.plan.cell["x"]
        x = (
            np.repeat(weights.x.values, 200)
            + np.tile(np.arange(200) - 99.5, weights.size) * h / 200
        )
        difference = np.maximum(1 - (x - 1234) ** 2, 0) - np.repeat(weights.values, 200)
        error = math.sqrt((density({"x": x}) * difference**2).sum() * h / 200)
        assert error <= sim.plan.error <= min(1.03 * error, 0.05)


def test_the_error_of_a_general_kernel_is_its_largest():
    def bump(t, x):
        return (1 + 9 * np.exp(-((t["x"] - 7.3) ** 2) * 50)) * np.maximum(
            1 - (t["x"] - x["x"]) ** 2, 0
        )

    kernel = kernels.General(bump, lambda t: {"x": (t["x"] - 1, t["x"] + 1)})
    sim = Simulation(kernel, measures.Stable(1.5), cube(1, 200, 0.1))
    error = integrated_error(sim.weights(x=7.3), sim.plan.cell, lambda x: bump({"x": 7.3}, x), 1.5)
    assert error ** (2 / 3) <= sim.plan.error <= 1.03 * error ** (2 / 3)
    assert "sample" not in str(sim.plan)
    assert "sample of" in str(Simulation(kernel, measures.Stable(1.5), cube(1, 10**6, 0.1)).plan)


def test_stated_holder_constants_give_a_bound_and_false_ones_are_refused():
    def build(holder):
        kernel = kernels.Stationary(lambda lag: np.sqrt(1 - np.abs(lag["x"])), 1.0, holder=holder)
        return Simulation(kernel, measures.Gaussian(), cube(1, 2, 0.05)).plan

    assert build(None).error_bound is None
    assert build((1.0, 0.5)).error_bound == pytest.approx(
        math.sqrt(2) * (0.05**2 / 12) ** 0.25, rel=2e-3
    )
    with pytest.raises(ValueError, match="holder constants cannot be right"):
        build((0.1, 1.0))


def test_bias_and_root_mean_square_error():
    method = Step(cell=0.25, node="corner")
    sim = Simulation(
        kernels.OrnsteinUhlenbeck(1.0), measures.Gamma(30.0, 2.0), cube(1, 2), method=method
    )
    weights = sim.weights(x=0.0)
    bias = 15.0 * (1 - float(weights.sum()) * 0.25)
    power = integrated_error(weights, sim.plan.cell, lambda x: np.exp(x["x"]), 2, total=0.5)
    assert sim.plan.bias == pytest.approx(bias, rel=2e-3)
    assert sim.plan.rms_error == pytest.approx(math.sqrt(7.5 * power + bias**2), rel=5e-3)
    with pytest.raises(ValueError, match="stable measures only"):
        sim.plan.mean_error(1)


@pytest.mark.parametrize(
    ("alpha", "beta", "node", "p"),
    [
        (0.6, 0, "center", 0.2),
        (1, 0, "center", 0.3),
        (1, 1, "corner", 0.3),
        (1.5, 1, "corner", 0.5),
        (2, 0, "center", 3),
    ],
)
def test_the_difference_from_a_finer_field_has_the_predicted_size(alpha, beta, node, p):
    """Fine increments, summed into coarse ones, drive both fields; the fine one stands for X."""
    kernel, measure, grid = kernels.OrnsteinUhlenbeck(2.0), measures.Stable(alpha, beta), cube(1, 1)
    coarse = Simulation(kernel, measure, grid, method=Step(cell=0.25, node=node))
    fine = Simulation(
        kernel, measure, grid, method=Step(cell=0.25 / 32), seed=1, realizations=20_000
    )
    increments = fine.increments().compute(scheduler="synchronous")
    summed = increments.groupby(np.floor(increments.x / 0.25).rename("cell")).sum()
    weights = coarse.weights(x=0.0)
    rough = summed.sel(cell=np.floor(weights.x.values / 0.25)).values @ weights.values
    powers = np.abs(fine.to_xarray().field.values[:, 0] - rough) ** p
    slack = 4 * stats.sem(powers) + 0.025 * p * powers.mean()  # the plan leans to the safe side
    assert abs(powers.mean() - coarse.plan.mean_error(p) ** p) < slack
    if beta == 0:
        scale = -np.log(np.cos(powers ** (1 / p) / coarse.plan.error).mean())
        assert scale == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("method", [Step(cell=0.5), Wavelet(rtol=0.3)])
def test_the_pathwise_difference_in_two_dimensions(method):
    kernel, measure, grid = kernels.Epanechnikov(1.0), measures.Stable(1.5), cube(2, 1, 0.5)
    coarse = Simulation(kernel, measure, grid, method=method)
    h = coarse.plan.cell["x"]
    fine = Simulation(kernel, measure, grid, method=Step(cell=h / 8), seed=2, realizations=4000)
    summed = fine.increments().compute().coarsen(y=8, x=8).sum().values
    rough = (summed * coarse.weights(y=0, x=0).values).sum(axis=(1, 2))
    difference = fine.to_xarray().field.values.ravel() - rough
    law = stats.levy_stable(1.5, 0, scale=coarse.plan.error)
    assert np.median(np.abs(difference)) == pytest.approx(law.ppf(0.75), rel=0.08)


def test_the_mean_error_needs_a_moment_that_exists():
    plan = Simulation(kernels.Pyramid(1.0), measures.Stable(1.5), Grid(x=Axis(0, 0.1, 2))).plan
    assert plan.mean_error(1) == pytest.approx(2 / math.pi * special.gamma(1 / 3) * plan.error)
    with pytest.raises(ValueError, match="infinite unless p < alpha"):
        plan.mean_error(1.5)


@pytest.mark.parametrize("node", ["center", "corner", "average"])
@pytest.mark.parametrize("alpha", [0.5, 1.0, 2.0])
@pytest.mark.parametrize(
    "kernel", [kernels.Epanechnikov(3.0, 1e3), kernels.Pyramid(2.5), kernels.Matern(2.5, 1.0)]
)
def test_the_bound_holds_for_the_error_as_quadrature_gives_it(kernel, alpha, node):
    """`plan.error` is held to the bound, so it could never show this to be wrong."""
    sim = Simulation(kernel, measures.Stable(alpha), cube(2, 2), method=Step(cell=0.5, node=node))
    measured = sim._approximation.errors.accuracy.measured
    assert sim.plan.error / 1.021 <= measured <= sim.plan.error_bound


@pytest.mark.parametrize(
    ("kernel", "measure", "words"),
    [
        (kernels.Pyramid(9.0), measures.Gaussian(), "proved"),
        (kernels.Gaussian(9.0), measures.Gaussian(), "an estimate: .* cut-off tail"),
        (
            kernels.Pyramid(9.0),
            measures.Inhomogeneous(measures.Gaussian(), lambda x: 2 + np.sin(x["x"])),
            "an estimate: .* density",
        ),
        (kernels.Ball(9.0), measures.Gaussian(), "none"),
    ],
)
def test_a_bound_is_called_proved_only_if_nothing_in_it_is_sampled(kernel, measure, words):
    text = str(Simulation(kernel, measure, cube(1, 4), method=Step(cell=1)).plan)
    assert re.search(f"error bound .*{words}", text)
    assert ("proved" in text) == (words == "proved")
