import math
import re
import warnings

import numpy as np
import pytest

from dfield import Axis, Exact, Grid, Points, Simulation, Step, Wavelet, kernels, measures
from tests.twins import cube

STABLE = measures.Stable(1.5)


@pytest.mark.parametrize(
    ("kernel", "measure", "d", "rtol"),
    [
        (kernels.Epanechnikov(1.0), STABLE, 2, 0.02),
        (kernels.Gaussian(0.4), measures.Stable(0.5), 2, 0.05),
        (kernels.Ball(0.37), STABLE, 1, 0.05),
        (kernels.Ball(1.0), measures.Gaussian(), 2, 0.15),
        (kernels.Pyramid(0.01), STABLE, 1, 0.2),
    ],
)
def test_the_cell_is_the_coarsest_that_meets_the_tolerance(kernel, measure, d, rtol):
    grid = cube(d, 4, 0.5)
    plan = Simulation(kernel, measure, grid, method=Step(rtol=rtol)).plan
    refinement = 0.5 / plan.cell["x"]
    assert refinement == pytest.approx(round(refinement))
    assert plan.relative_error <= rtol
    for coarser in range(max(1, round(refinement) - 12), round(refinement)):
        other = Simulation(kernel, measure, grid, method=Step(cell=0.5 / coarser)).plan
        assert other.relative_error > rtol


def test_only_the_axis_that_needs_it_is_refined():
    grid = Grid(y=Axis(0, 0.01, 4), x=Axis(0, 1.0, 4))
    cell = Simulation(kernels.Epanechnikov(1.0), STABLE, grid, method=Step(rtol=0.02)).plan.cell
    assert cell["y"] == 0.01
    assert 0.01 < cell["x"] < 0.05


def test_both_tolerances_are_met():
    def plan(**limits):
        return Simulation(
            kernels.Pyramid(1.0, 50.0), STABLE, cube(1, 4), method=Step(**limits)
        ).plan

    assert plan(tol=0.1, rtol=0.5).cell == plan(tol=0.1).cell != plan(rtol=0.5).cell
    assert plan(tol=100, rtol=0.01).cell == plan(rtol=0.01).cell


@pytest.mark.parametrize(
    ("kernel", "measure", "grid", "method", "limit"),
    [
        (kernels.Epanechnikov(1.0), STABLE, cube(2, 9, 0.5), Step, {"rtol": 1e-9}),
        (kernels.Epanechnikov(1.0), STABLE, cube(3, 9, 0.5), Wavelet, {"tol": 1e-300}),
        (kernels.Ball(1.0), measures.Gaussian(), cube(3, 9, 0.5), Step, {"rtol": 0.01}),
        (kernels.Gaussian(1.0), measures.Stable(0.5), cube(2, 9), Step, {"tol": 1e-6}),
        (kernels.Pyramid(1.0), STABLE, cube(1, 10**8), Step, {"rtol": 1e-6}),
        (kernels.FractionalMotion(0.9, 1.5), STABLE, cube(1, 9), Step, {"rtol": 0.01}),
    ],
)
def test_a_dear_tolerance_is_refused_with_one_in_reach(kernel, measure, grid, method, limit):
    with pytest.raises(ValueError, match=r"would cost too much: about \S+ cells") as refusal:
        Simulation(kernel, measure, grid, method=method(**limit))
    name, value = re.search(r"In reach: (\w+)=(\S*\d)", str(refusal.value)).groups()
    plan = Simulation(kernel, measure, grid, method=method(**{name: float(value)})).plan
    assert (plan.error if name == "tol" else plan.relative_error) <= float(value)


def test_a_stencil_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match="GiB of memory"):
        Simulation(kernels.Epanechnikov(1e6), STABLE, cube(3, 4), method=Step())
    with pytest.raises(ValueError, match="extra_levels"):
        Simulation(kernels.Epanechnikov(1.0), STABLE, cube(2, 4), method=Wavelet(extra_levels=20))


def test_only_a_cell_that_nobody_chose_draws_a_warning():
    with pytest.warns(UserWarning, match=r"relative error is [\d.]+%.*rtol"):
        Simulation(kernels.Epanechnikov(2.0), STABLE, cube(2, 4))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Simulation(kernels.Epanechnikov(2.0), STABLE, cube(2, 4), method=Step(cell=1.0))
        Simulation(kernels.Epanechnikov(20.0), STABLE, cube(2, 4))


def test_points_have_no_step_so_plain_step_takes_a_tolerance():
    plan = Simulation(kernels.Epanechnikov(1.0), STABLE, Points(x=[0.1, 7.3], y=[2, 3])).plan
    assert 0.03 < plan.relative_error <= 0.05


def power_law(exponent, reach):
    return kernels.Stationary(lambda lag: np.abs(lag["x"]) ** exponent, reach)


@pytest.mark.parametrize(
    ("kernel", "measure", "s"),
    [
        (power_law(-0.5, 1.0), measures.Gaussian(), 2),
        (power_law(-0.8, 1.0), STABLE, 1.5),
        (
            kernels.Stationary(lambda lag: 1 / (1 + np.abs(lag["x"])), math.inf),
            measures.Stable(0.9),
            0.9,
        ),
        (
            kernels.Stationary(lambda lag: 1 / (1 + np.abs(lag["x"])), math.inf),
            measures.Gamma(1.0),
            1,
        ),
        (kernels.General(lambda t, x: 1.0, {"x": (0, math.inf)}), STABLE, 1.5),
        (kernels.FractionalMotion(0.9, 2), measures.Stable(1.2), 1.2),
    ],
)
@pytest.mark.parametrize("start", [0.0, 0.0371])
def test_a_kernel_outside_the_measures_space_is_refused(kernel, measure, s, start):
    names = f"{type(kernel).__name__} is not in L.{s:g}.*{type(measure).__name__}"
    with pytest.raises(ValueError, match=names):
        Simulation(kernel, measure, cube(1, 4, 0.1, start))


def test_exact_needs_points():
    with pytest.raises(ValueError, match=r"Exact.*Stable.*Step\(\)"):
        Simulation(kernels.Ball(1.0), STABLE, cube(2, 4), method=Exact())
    with pytest.raises(ValueError, match=r"Exact.*points.*Step\(\)"):
        Simulation(kernels.Ball(1.0), measures.Poisson(1e12), cube(2, 4), method=Exact())


@pytest.mark.parametrize(
    "build",
    [
        lambda: Step(cell=0),
        lambda: Step(cell=math.nan),
        lambda: Step(cell=0.1, rtol=0.1),
        lambda: Step(tol=-1),
        lambda: Step(node="centre"),
        lambda: Wavelet(rtol="small"),
        lambda: Wavelet(extra_levels=-1),
    ],
)
def test_bad_methods(build):
    with pytest.raises((ValueError, TypeError), match=r"cell|tol|node|extra_levels"):
        build()
