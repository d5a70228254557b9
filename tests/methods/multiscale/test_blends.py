"""Blends of stationary kernels, against their own weights and against the kernels' formulas."""

import functools

import dask
import numpy as np
import pytest
import xarray as xr

import dfield
from dfield import Axis, Grid, Model, Multiscale, kernels, measures, simulate
from tests.methods.multiscale.levels import covariance, every_level, relative_error

STABLE, NORMAL, LOOSE = measures.Stable(1.5), measures.Gaussian(), Multiscale(0.12, 0.3)


def turn(t):
    return 340 + 0.9 * t["x"] + np.where(t["y"] > 8, 25, 0)


def lens(t, x):
    cos, sin = np.cos(np.radians(turn(t))), np.sin(np.radians(turn(t)))
    u, v = t["x"] - x["x"], t["y"] - x["y"]
    return np.maximum(1 - ((cos * u + sin * v) / 14) ** 2 - ((cos * v - sin * u) / 7) ** 2, 0)


def swell(t):
    return 1.5 + np.sin(t["x"] / 90)


def memory(t, x):
    lag = t["x"] - x["x"]
    return np.exp(-np.abs(lag) / (200 * swell(t))) * (lag >= 0) / np.sqrt(swell(t))


def radius(t):
    return 16 + 8 * np.sin(t["x"] / 48)


def dome(t, x):
    return np.maximum(1 - ((t["x"] - x["x"]) ** 2 + (t["y"] - x["y"]) ** 2) / radius(t) ** 2, 0)


def bell(t, x):
    width = 9 + np.sin(t["x"] / 30) + t["y"] / 25
    return np.exp(-((t["x"] - x["x"]) ** 2 + (t["y"] - x["y"] - 3) ** 2) / width**2)


def general(function, reach=radius):
    return kernels.General(function, lambda t: {n: (t[n] - reach(t), t[n] + reach(t)) for n in t})


def plane(rows, columns, start=0):
    return Grid(y=Axis(0, 1, rows), x=Axis(start, 1, columns))


LENSES = kernels.Varying(kernels.Epanechnikov({"y": 7.0, "x": 14.0}), angle=turn)
MEMORY = kernels.Varying(kernels.OrnsteinUhlenbeck(1 / 200), swell)
#: The kernel, its formula, the measure, the grid and the method.
CASES = {
    "a fault": (LENSES, lens, STABLE, Grid(y=Axis(20.25, -1, 20), x=Axis(-5, 1, 50)), LOOSE),
    "bands": (MEMORY, memory, measures.Stable(0.8), Grid(x=Axis(-99, 1, 600)), Multiscale()),
    "a radius": (general(dome), dome, STABLE, plane(12, 300), Multiscale(0.1)),
    "both axes": (
        general(bell, lambda t: 30),
        bell,
        measures.Gamma(1.0),
        Grid(y=Axis(60.5, -1, 50), x=Axis(-7, 1, 70)),
        LOOSE,
    ),
}


def build(name, grid=None, **options):
    kernel, _, measure, own, method = CASES[name]
    return simulate(Model(kernel, measure), grid or own, method=method, seed=3, **options)


planned = functools.cache(functools.partial(build, realizations=2))


def some_points(sim, count):
    random = np.random.default_rng(1)
    axes = sim.domain.axes.items()
    return [
        {n: float(a.positions(random.integers(1, a.size - 1))) for n, a in axes}
        for _ in range(count)
    ]


def worst_errors(sim, formula, points):
    s, found = sim.plan.norm, []
    for number, point in enumerate(points):
        rule = {"near": 0.3, "far": 45} if "y" in point else {"near": 1e-4, "far": 1e5}
        name = list(point)[~number % len(point)]
        others = None, point | {name: point[name] + 1}
        found.append(
            [relative_error(sim, formula, s, point, o, count=2**15, **rule) for o in others]
        )
    return np.max(found, axis=0)


def stated(sim):
    return np.array([sim.plan.relative_error, sim.plan.difference_error])


@pytest.mark.parametrize("name", CASES)
def test_the_stated_errors_are_those_of_the_weights(name):
    sim, (_, formula, _, _, method) = planned(name), CASES[name]
    assert "a blend" in str(sim.plan)
    assert (stated(sim) <= [method.rtol, method.difference_rtol]).all()
    special = {
        "a fault": [{"y": 8.25, "x": 9}, {"y": 7.25, "x": 9}],
        "a radius": [{"y": 5, "x": 226}],
    }
    found = worst_errors(sim, formula, special.get(name, []) + some_points(sim, 8))
    assert (found <= stated(sim)).all() and (found > 0.5 * stated(sim)).all()


@pytest.mark.parametrize("name", CASES)
def test_the_field_is_the_weights_times_the_increments(name):
    sim = planned(name)
    field = sim.to_xarray().field.compute()
    increments = {level: sim.increments(level).compute() for level in every_level(sim)}
    ends = [{n: float(field[n][k]) for n in sim.domain.names} for k in (0, -1)]
    for point in ends + some_points(sim, 3):
        terms = [sim.weights(level, **point) * each for level, each in increments.items()]
        total = sum(term.sum(sim.domain.names) for term in terms)
        size = sum(abs(term).sum(sim.domain.names) for term in terms)
        assert (abs(total - field.sel(point)) <= 1e-9 * size).all()


@pytest.mark.parametrize(
    ("name", "window", "inner"),
    [
        ("a fault", Grid(y=Axis(12.25, -1, 9), x=Axis(11, 1, 20)), {}),
        ("bands", Grid(x=Axis(420, -1, 400)), {}),
        ("a radius", plane(5, 150, 131), {"x": slice(144, 272)}),
    ],
)
def test_chunks_and_windows_do_not_change_it(name, window, inner):
    whole = planned(name).to_xarray().field.compute()
    part = build(name, window, realizations=range(1, 2), chunks={"x": 67 if inner else 13})
    part = part.to_xarray().field.sel(inner).compute()
    np.testing.assert_allclose(part, whole.sel(part.coords), rtol=1e-8, atol=1e-8)


def test_a_rough_gaussian_field_has_the_models_variogram():
    model = Model(kernels.Varying(kernels.Matern(0.3, 30.0), swell), NORMAL)
    sim, theory = simulate(model, Grid(x=Axis(80, 1, 30)), seed=1), model.theory("x")
    assert "remainder" in str(sim.plan)
    for x in (83.0, 104.0):
        value, step = [(1, {"x": x})], [(1, {"x": x + 1}), (-1, {"x": x})]
        assert covariance(sim, value, value) == pytest.approx(1, rel=0.02)
        expected = 2 * theory.variogram(1.0, at=x)
        assert covariance(sim, step, step) == pytest.approx(expected, rel=0.02)
    terms = (sim.weights(n, x=93) * sim.increments(n) for n in every_level(sim))
    assert float(sum(term.sum() for term in terms)) == pytest.approx(sim.to_xarray().field[13])


FEATURES = {
    "a brighter line": lambda t, x: 1 + 0.05 * (t["x"] == 37),
    "a line with a dent": lambda t, x: 1 - 0.5 * (t["x"] == 37) * (x["y"] - t["y"] > 6),
    "a line across": lambda t, x: 1 + 0.3 * (t["y"] == 3),
    "a jump": lambda t, x: 1 + 0.3 * (t["x"] > 37.5),
    "a tilted line": lambda t, x: 1 + 0.03 * (t["x"] == 37) * (x["y"] - t["y"]),
    "a rise from 0": lambda t, x: np.maximum(t["x"] - 36, 0),
    "a gap": lambda t, x: t["x"] != 38,
}


@pytest.mark.parametrize("name", FEATURES)
def test_nothing_slips_between_the_knots(name):
    def formula(t, x):
        return FEATURES[name](t, x) * dome(t, x)

    sim = simulate(Model(general(formula), STABLE), plane(6, 9, 33), method=LOOSE)
    assert (stated(sim) <= [0.12, 0.3]).all()
    found = worst_errors(sim, formula, [{"y": 3, "x": 37}, {"y": 2, "x": 37}])
    assert (found <= 1.03 * stated(sim)).all()


def test_a_kernel_that_does_not_follow_its_point_gets_one_level():
    bridge = kernels.General(lambda t, x: (x["t"] < t["t"]) - t["t"], {"t": (0, 1)})
    sim = simulate(Model(bridge, NORMAL), Grid(t=Axis(0.125, 1 / 32, 20)))
    assert "blend" not in str(sim.plan) and sim.plan.relative_error <= 0.05


def spike(t):
    return 1 + 2.0 * (t["x"] == 123_456_789)


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (kernels.Varying(kernels.Pyramid(50.0), spike), "a peak or a dip"),
        (
            general(lambda t, x: spike(t) * np.cos((t["x"] - x["x"]) / 32) ** 2, lambda t: 50),
            r"near x=1.23457e\+08 the kernel",
        ),
    ],
)
def test_a_chunk_refuses_what_the_plan_of_a_huge_field_has_missed(kernel, words):
    sim = simulate(Model(kernel, NORMAL), Grid(x=Axis(0, 1, 2 * 10**8)), chunks={"x": 10**5})
    field = sim.to_xarray().field
    assert field[:100].std() > 0
    with pytest.raises(ValueError, match=words):
        field[123_456_789].compute()


def test_an_array_serves_a_huge_field_down_to_its_thinnest_feature():
    stretch = xr.DataArray([1, 1, 3, 1, 1], {"x": [0, 1e8 - 1, 1e8, 1e8 + 1, 2e8]})
    model = Model(kernels.Varying(kernels.Pyramid(50.0), stretch), NORMAL)
    sim = simulate(model, Grid(x=Axis(0, 1, 2 * 10**8)), chunks={"x": 10**5})
    assert float(sim.weights(x=1e8).max()) == pytest.approx(3**-0.5, rel=0.02)


def test_a_cluster_computes_the_same(loopback_client):
    for name in ("a fault", "a radius"):
        field = planned(name).to_xarray().field
        with dask.config.set(scheduler=loopback_client):
            there = field.values
        np.testing.assert_array_equal(there, field.values)


def test_a_store_resumes_and_refuses_another_function(tmp_path):
    def run(stretch):
        model = Model(kernels.Varying(kernels.Pyramid(40.0), stretch), STABLE)
        simulate(model, Grid(x=Axis(0, 1, 90)), seed=1, chunks={"x": 30}).to_zarr(tmp_path / "f")
        return xr.open_zarr(tmp_path / "f").field.values

    functions = [lambda t, rate=rate: 1 + rate * t["x"] for rate in (0.01, 0.0101)]
    first = run(functions[0])
    (tmp_path / "f" / "field" / "c" / "1").unlink()
    with pytest.raises(ValueError, match="function gives other values"):
        run(functions[1])
    np.testing.assert_array_equal(run(functions[0]), first)


def test_the_check_tells_a_right_field_from_a_wrong_one():
    def made(last):
        stretch = xr.DataArray([1.0, last], {"x": [0, 11]})
        model = Model(kernels.Varying(kernels.Exponential(60.0), stretch), STABLE)
        return simulate(model, Grid(x=Axis(0, 1, 12)), seed=1, realizations=1500)

    dataset = made(1.1).to_xarray().compute()
    assert dfield.check(dataset, sensitivity=0.5).verdict == "pass"
    assert dfield.check(dataset, model=made(4.0)).verdict == "fail"
