import numpy as np
import pytest
from scipy import stats

from dfield import Axis, Exact, Grid, Points, Simulation, Step, kernels, measures
from tests.twins import cube, field, output_points

MARKED = measures.CompoundPoisson(2.0, stats.lognorm(1.0))
GRID = Grid(y=Axis(4.0, -0.3, 15), x=Axis(-1.1, 0.25, 22))


def squared(t, x):
    return sum((t[name] - x[name]) ** 2 for name in x)


CASES = {
    "grid": (kernels.Epanechnikov(0.9), GRID, lambda t, x: np.maximum(1 - squared(t, x) / 0.81, 0)),
    "wide": (kernels.Ball(9.0), cube(1, 5), lambda t, x: squared(t, x) <= 81),
    "narrow": (kernels.Ball(0.4), cube(3, 5), lambda t, x: squared(t, x) <= 0.16),
    "causal": (
        kernels.OrnsteinUhlenbeck(2.0),
        cube(1, 50, -0.1),
        lambda t, x: np.exp(-2 * abs(t["x"] - x["x"])) * (x["x"] <= t["x"]),
    ),
    "points": (
        kernels.Gaussian(0.5),
        Points(y=np.arange(40) ** 2 / 50, x=np.sin(np.arange(40))),
        lambda t, x: np.exp(-2 * squared(t, x)),
    ),
    "general": (
        kernels.General(lambda t, x: t["y"] + x["u"], lambda t: {"u": (t["x"], t["x"] + 2)}),
        GRID,
        lambda t, x: (t["y"] + x["u"]) * (x["u"] >= t["x"]) * (x["u"] <= t["x"] + 2),
    ),
    "process": (kernels.LevyProcess(), cube(1, 30), lambda t, x: (x["x"] >= 0) & (x["x"] < t["x"])),
}


@pytest.mark.parametrize("measure", [measures.Poisson(2.0), MARKED])
@pytest.mark.parametrize("case", CASES)
def test_the_field_is_the_sum_over_the_listed_points(case, measure):
    kernel, domain, formula = CASES[case]
    sim = Simulation(kernel, measure, domain, seed=2, realizations=range(3, 6))
    points = sim.points()
    x = {name: points[name].values for name in sim.plan.cell}
    marks = [points.mark.values * (points.realization.values == number) for number in (3, 4, 5)]
    expected = np.array(marks) @ np.array([formula(t, x) for t in output_points(sim)], float).T
    cut = case in ("causal", "points")
    assert isinstance(sim.method, Exact)
    assert 0 < sim.plan.relative_error < 1.1e-6 if cut else sim.plan.error == 0
    np.testing.assert_allclose(field(sim).reshape(3, -1), expected, atol=1e-4 if cut else 1e-11)
    chunks = {"realization": 2, **dict.fromkeys(domain.dims, 4)}
    chunked = Simulation(kernel, measure, domain, seed=2, realizations=range(3, 6), chunks=chunks)
    np.testing.assert_array_equal(field(chunked), field(sim))


def test_the_window_and_the_path_change_nothing():
    whole = field(Simulation(kernels.Gaussian(0.5), MARKED, cube(2, 24, 0.25), seed=1))
    part = field(Simulation(kernels.Gaussian(0.5), MARKED, cube(2, 8, 0.25, 2.0), seed=1))
    diagonal = Points(y=np.arange(24) / 4, x=np.arange(24) / 4)
    np.testing.assert_array_equal(part, whole[8:16, 8:16])
    scattered = field(Simulation(kernels.Gaussian(0.5), MARKED, diagonal, seed=1))
    np.testing.assert_allclose(scattered, np.diag(whole), rtol=1e-12)


def test_step_sees_the_same_measure_on_the_same_cells():
    exact = Simulation(kernels.Ball(3.0), MARKED, cube(1, 99), seed=1)
    step = Simulation(kernels.Ball(3.0), MARKED, cube(1, 99), seed=1, method=Step(exact.plan.cell))
    increments, points, h = step.increments(), exact.points(), exact.plan.cell["x"]
    edges = np.append(increments.x - h / 2, increments.x[-1] + h / 2)
    np.testing.assert_allclose(
        increments, np.histogram(points.x, edges, weights=points.mark)[0], atol=1e-9
    )
    np.testing.assert_array_equal(increments, exact.increments())


def test_a_periodic_axis_repeats_its_points():
    grid = Grid(x=Axis(0.3, 0.1, 100, periodic=True))
    sim = Simulation(kernels.Pyramid(2.0), MARKED, grid, seed=1, chunks={"x": 30})
    points = sim.points()
    own = points.isel(point=(points.x >= 0.3) & (points.x < 10.3))
    distance = np.abs((grid.axes["x"].labels()[:, None] - own.x.values + 5) % 10 - 5)
    np.testing.assert_allclose(
        field(sim), np.maximum(1 - distance / 2, 0) @ own.mark.values, atol=1e-11
    )


def test_each_method_names_what_it_offers_instead():
    with pytest.raises(ValueError, match=r"points\(\)"):
        Simulation(kernels.Ball(1.0), MARKED, cube(1, 3)).weights(x=0)
    with pytest.raises(ValueError, match=r"increments\(\)"):
        Simulation(kernels.Ball(1.0), MARKED, cube(1, 3), method=Step()).points()
    with pytest.raises(ValueError, match="too many to list"):
        Simulation(kernels.Ball(1.0), MARKED, cube(2, 10**6)).points()
