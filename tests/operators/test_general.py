"""General kernels, scattered points, running sums and the sparse Haar matrix."""

import tracemalloc

import numpy as np
import pytest

from dfield import Axis, Grid, Points, Simulation, Step, Wavelet, kernels, measures
from dfield._operators import running
from tests.methods.reuse import approximated_as
from tests.twins import assert_as_promised, cube, field, output_points, weighted_sums

STABLE = measures.Stable(1.3, 0.4)
GRID = Grid(y=Axis(2.0, -0.3, 9), x=Axis(0.05, 0.2, 14))


def as_general(kernel, reach):
    return kernels.General(
        lambda t, x: kernel.profile({name: t[name] - x[name] for name in ("y", "x")}),
        lambda t: {name: (t[name] - reach, t[name] + reach) for name in ("x", "y")},
    )


def as_points(grid):
    lines = np.meshgrid(*(axis.labels() for axis in grid.axes.values()), indexing="ij")
    return Points(**{name: line.ravel() for name, line in zip(grid.names, lines, strict=True)})


@pytest.mark.parametrize("node", ["center", "corner", "average"])
@pytest.mark.parametrize(
    "kernel", [kernels.Epanechnikov(0.7), kernels.Ball(0.5), kernels.Gaussian(0.2)]
)
def test_every_path_gives_the_fast_paths_values(kernel, node):
    def values(kernel, domain):
        method = Step(cell=0.1, node=node)
        return field(
            Simulation(kernel, STABLE, domain, method=method, seed=4, realizations=2)
        ).reshape(2, -1)

    fast = values(kernel, GRID)
    np.testing.assert_allclose(values(kernel, as_points(GRID)), fast, atol=1e-9)
    if isinstance(kernel, kernels.Epanechnikov) or (
        kernel == kernels.Ball(0.5) and node == "center"
    ):
        np.testing.assert_allclose(values(as_general(kernel, kernel.radius), GRID), fast, atol=1e-9)


def test_a_pole_is_met_alike_on_every_path():
    stationary = kernels.Stationary(lambda lag: (lag["y"] ** 2 + lag["x"] ** 2) ** -0.2, 0.5)
    grid = Grid(y=Axis(0.35, 0.1, 5), x=Axis(0.05, 0.1, 30))
    fast, general = (
        field(Simulation(kernel, STABLE, grid, method=Step(cell=0.1), seed=1))
        for kernel in (stationary, as_general(stationary, 0.5))
    )
    np.testing.assert_allclose(general, fast, atol=1e-6)


def widening(t, x):
    return np.cos(x["v"]) * np.maximum(1 - ((x["u"] - t["x"]) / (0.3 + 0.1 * t["x"])) ** 2, 0)


CASES = {
    "other axes": (
        kernels.General(
            widening, lambda t: {"u": (0.9 * t["x"] - 0.3, 1.1 * t["x"] + 0.3), "v": (0, 1)}
        ),
        cube(1, 30, 0.2),
    ),
    "support for one point": (
        kernels.General(
            lambda t, x: 1 + t["y"] * x["x"], lambda t: {"x": (min(t["x"], 1), max(t["x"], 1) + 1)}
        ),
        GRID,
    ),
    "endless support": (
        kernels.General(
            lambda t, x: np.exp((x["x"] - t["x"]) * (2 + t["x"])),
            lambda t: {"x": (-np.inf, t["x"])},
        ),
        cube(1, 40, 0.1),
    ),
    "scattered": (kernels.Pyramid(0.5), Points(y=np.arange(30) ** 2 / 60, x=np.cos(np.arange(30)))),
    "sheet": (kernels.LevySheet(-2.0), Grid(y=Axis(-0.93, 0.2, 9), x=Axis(1.0, -0.25, 8))),
    "process at points": (kernels.LevyProcess(), Points(t=[3.0, -1.21, 0.0, 0.77, 0.78])),
    "fractional": (kernels.FractionalMotion(0.65, 1.3), cube(1, 20, 0.5)),
    "fractional, both sides": (kernels.FractionalMotion(0.65, 1.3), cube(1, 9, 0.5, -2.0)),
}


@pytest.mark.parametrize(
    "method", [Step(cell=0.0625), Step(cell=0.07, node="average"), Wavelet(rtol=0.25)]
)
@pytest.mark.parametrize("case", CASES)
def test_the_field_is_weights_times_increments_in_any_chunks(case, method):
    kernel, domain = CASES[case]
    options = {"method": method, "seed": 5, "realizations": 3}
    whole = Simulation(kernel, STABLE, domain, **options)
    with approximated_as(whole):
        chunks = {"realization": 2, **dict.fromkeys(domain.dims, 4)}
        chunked = Simulation(kernel, STABLE, domain, chunks=chunks, **options)
    sums, sizes = weighted_sums(whole)
    assert sizes.max() > 0
    assert_as_promised(field(whole), sums, sizes)
    assert_as_promised(field(chunked), sums, sizes)


@pytest.mark.parametrize("cell", [{"y": 0.6, "x": 0.4}, {"y": 0.2, "x": 0.08}])
def test_a_cell_that_is_a_simple_fraction_of_the_step_needs_few_stencils(cell):
    grid = Grid(y=Axis(2.0, -0.3, 19), x=Axis(0.05, 0.2, 17))
    options = {"method": Step(cell=cell), "seed": 1, "chunks": {"y": 7, "x": 16}}
    sim = Simulation(kernels.Pyramid(1.1), STABLE, grid, **options)
    assert "interleaved" in str(sim.plan)
    assert_as_promised(field(sim), *weighted_sums(sim))


@pytest.mark.parametrize(
    "measure", [measures.Stable(0.2), measures.Stable(0.7), measures.Gamma(0.05)]
)
def test_heavy_tails_survive_the_haar_transform(measure):
    domain = Points(x=np.linspace(0, 30, 60))
    sim = Simulation(
        kernels.Ball(1.0), measure, domain, method=Wavelet(rtol=0.1), seed=1, realizations=50
    )
    for values, sums, sizes in zip(field(sim), *weighted_sums(sim), strict=True):
        assert_as_promised(values, sums, sizes)


def test_a_support_that_reduces_over_its_points_does_not_depend_on_the_chunk():
    kernel = kernels.General(
        lambda t, x: 1.0, lambda t: {"x": (np.min(t["x"]) - 1, np.max(t["x"]))}
    )
    box = kernels.Stationary(lambda lag: 1.0 * (lag["x"] > 0), 1.0)
    general, fast = (field(Simulation(k, STABLE, cube(1, 30, 0.25), seed=1)) for k in (kernel, box))
    np.testing.assert_allclose(general, fast, atol=1e-12)


def test_the_kernel_is_evaluated_once_for_all_realizations_and_only_near_the_chunk():
    seen = []

    def func(t, x):
        seen.append((np.broadcast(t["x"], x["x"]).size, x["x"].min(), x["x"].max()))
        return np.cos(t["x"] - x["x"])

    kernel = kernels.General(func, lambda t: {"x": (t["x"] - 1, t["x"] + 1)})
    totals = []
    for count in (1, 200):
        chunks = {"realization": count, "x": 2000}
        sim = Simulation(kernel, STABLE, cube(1, 10**6, 0.02), realizations=count, chunks=chunks)
        seen.clear()
        sim.to_xarray().field[:, 4000:6000].compute(scheduler="synchronous")
        sizes, lows, highs = zip(*seen, strict=True)
        totals.append(sum(sizes))
        assert min(lows) >= 79 and max(highs) <= 121
    assert totals[0] == totals[1] < 3 * 2000 * 100


@pytest.mark.parametrize(
    ("kernel", "domain", "method", "count"),
    [
        (kernels.Epanechnikov(32), cube(2, 1024), Step(), None),
        (kernels.Epanechnikov(2), cube(2, 300), Step(cell=1 / 16), None),
        (kernels.Pyramid(1), Points(y=[0, 1e5, 2e5], x=[0, 0, 1e5]), Step(cell=0.002), 20),
    ],
)
def test_a_chunk_stays_within_the_planned_memory(kernel, domain, method, count):
    sim = Simulation(kernel, STABLE, domain, method=method, realizations=count, halo="regenerate")
    field(Simulation(kernel, STABLE, domain, method=Step(cell=1.0)))  # compiles
    tracemalloc.start()
    values = field(sim)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - values.nbytes <= sim.plan.memory <= 2**29


@pytest.mark.parametrize("d", [1, 2, 3])
def test_running_sums_are_cumulated_increments_with_the_same_bits_in_any_chunks(d, monkeypatch):
    monkeypatch.setattr(running, "_TILE_CELLS", 64)
    grid = cube(d, {1: 500, 2: 40, 3: 10}[d], 0.5)
    whole, chunked = (
        Simulation(kernels.LevySheet(), STABLE, grid, seed=1, chunks=chunks)
        for chunks in ("auto", dict.fromkeys(grid.dims, 7))
    )
    expected = np.pad(whole.increments().values, [(1, 0)] * d)
    for axis in range(d):
        expected = expected.cumsum(axis)
    np.testing.assert_array_equal(field(whole), expected)
    np.testing.assert_array_equal(chunked.to_xarray().field.values, expected)
    monkeypatch.setattr(running, "_CACHE_BYTES", 0)
    np.testing.assert_array_equal(
        field(Simulation(kernels.LevySheet(), STABLE, grid, seed=1)), expected
    )


def test_running_sums_draw_each_cell_a_bounded_number_of_times(monkeypatch):
    drawn, draw = [], measures.Gaussian.draw

    def counting(self, stream, cells):
        drawn.append(np.prod(cells.shape))
        return draw(self, stream, cells)

    monkeypatch.setattr(measures.Gaussian, "draw", counting)
    monkeypatch.setattr(running, "_TILE_CELLS", 256)
    field(
        Simulation(
            kernels.LevySheet(), measures.Gaussian(), cube(2, 640), chunks={"y": 64, "x": 64}
        )
    )
    assert sum(drawn) < 3 * 640**2


def test_weights_exist_only_at_output_points():
    sim = Simulation(kernels.Pyramid(1.0), STABLE, as_points(GRID), method=Step(cell=0.1))
    assert sim.weights(point=17).equals(sim.weights(**output_points(sim)[17]))
    with pytest.raises(ValueError, match="not an output point; the nearest is"):
        sim.weights(y=2.0, x=0.1)
    with pytest.raises(ValueError, match="needs the axes"):
        sim.weights(y=2.0, z=0.05)
