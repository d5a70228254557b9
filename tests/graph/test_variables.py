"""Whole models in memory: formulas, shared terms, streams, nuggets, plans and refusals."""

import json
import re
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dfield
from dfield import Axis, Grid, Model, Nugget, Points, Step, kernels, measures, simulate
from dfield._graph.job import Job
from dfield.transforms import Classes, Exp, Pointwise

ROCK = Model(kernels.Epanechnikov(4.0), measures.Gaussian())
LAYERS = Model(kernels.Pyramid(30.0), measures.Gamma(0.1))
LINE = Grid(x=Axis(0.0, 1.0, 50))
PLANE = Grid(y=Axis(3.0, -1.0, 12), x=Axis(0.0, 1.0, 20))
DOMAINS = {
    "grid": PLANE,
    "points": Points(y=np.linspace(0, 5, 20), x=np.linspace(9, 0, 20) ** 1.1),
    "template": Points.like(
        xr.Dataset(coords={"y": [0.0, 1.0, 4.0], "x": [0.5, 2.0, 3.0, 7.0]}), ["y", "x"]
    ),
}


def run(model, domain=LINE, **options):
    return simulate(model, domain, **{"method": Step(1.0), "seed": 3} | options)


def values(model, domain=LINE, **options):
    return run(model, domain, **options).to_xarray().field.values


def trend(t):
    return 0.1 * t["x"] - t["y"]


@pytest.mark.parametrize(("kind", "realizations"), [("grid", 3), ("points", None), ("template", 2)])
def test_variables_are_their_formulas_of_the_terms_rounded_once(kind, realizations, monkeypatch):
    domain = DOMAINS[kind]
    monkeypatch.setattr("dfield._graph.job.SLAB", 7 if kind == "points" else 50)
    model = {
        "total": 2 + 0.5 * ROCK - LAYERS + Nugget(0.3) + trend,
        "rock": ROCK,
        "product": Pointwise(np.multiply, Exp(ROCK / 3), LAYERS),
        "facies": Classes(ROCK, [-1.0, 1.0]),
        "same": Pointwise(lambda x: x, ROCK),
        "mean": 0 * Nugget(0.3) + trend,
    }
    options = {"realizations": realizations, "chunks": {domain.dims[-1]: (1, domain.shape[-1] - 1)}}
    sim = run(model, domain, **options)
    rock, layers, nugget = (sim.term(t).to_xarray().field for t in (ROCK, LAYERS, Nugget(0.3)))
    found = sim.to_xarray().compute()
    expected = {
        "total": 2 + 0.5 * rock - layers + nugget + trend(found),
        "rock": rock,
        "product": np.exp(rock / 3) * layers,
        "facies": (rock > -1).astype(int) + (rock > 1),
        "same": rock,
        "mean": 0 * rock + trend(found),
    }
    narrow = run(model, domain, dtype="float32", **options).to_xarray().compute()
    assert list(found) == list(model) and found.facies.dtype == narrow.facies.dtype == np.int8
    for name in model:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-12, atol=1e-12)
        np.testing.assert_array_equal(narrow[name], found[name].astype(narrow[name].dtype))


@pytest.mark.parametrize("halo", ["auto", "overlap"])
def test_a_term_is_computed_once_for_each_chunk(monkeypatch, tmp_path, halo):
    model = {"a": ROCK + LAYERS, "b": Exp(ROCK), "c": LAYERS}
    sim, calls, block = run(model, chunks={"x": 10}, halo=halo), Counter(), Job.term_block

    def counted(job, number, region, *noise):
        calls[number, region[0].start] += 1
        return block(job, number, region, *noise)

    if halo == "auto":
        assert [plan.halo for plan in sim.plan.terms.values()] == ["overlap", "regenerate"]
    monkeypatch.setattr(Job, "term_block", counted)
    for compute in (sim.to_xarray().compute, lambda: sim.to_zarr(tmp_path, shards={"x": 20})):
        calls.clear()
        compute()
        assert calls == {(number, start): 1 for number in (0, 1) for start in range(0, 50, 10)}
    xr.testing.assert_equal(xr.open_zarr(tmp_path), sim.to_xarray())


@pytest.mark.parametrize(
    ("method", "dtype"), [(Step(1.0), "float64"), (dfield.Multiscale(), "float32")]
)
def test_the_first_term_is_the_lone_model_and_later_variables_change_nothing(method, dtype):
    named = Model(kernels.Gaussian(5.0), measures.Stable(1.5), noise="n")
    model = {
        "rock": ROCK,
        "b": named + Nugget(1.0),
        "c": Model(kernels.Exponential(3.0), measures.Stable(1.5), noise="n") + ROCK + LAYERS,
    }
    options = {"method": method, "dtype": dtype, "seed": 3}
    lone = dfield.Simulation(ROCK.kernel, ROCK.measure, LINE, **options)
    two, three = (run(dict([*model.items()][:n]), **options).to_xarray() for n in (2, 3))
    np.testing.assert_array_equal(three.rock, lone.to_xarray().field)
    xr.testing.assert_equal(two, three[["rock", "b"]])
    assert lone.to_xarray().attrs["dfield_format_version"] == 1
    assert three.attrs["dfield_format_version"] == 2


def test_nuggets_are_independent_and_normal():
    grid = Grid(y=Axis(-20.0, 0.1, 100), x=Axis(-50.0, 1.0, 131))
    model = {"a": Nugget(4.0, "n"), "b": Nugget(4.0), "c": Nugget(1.0, "n")}
    found = run(model, grid, realizations=3).to_xarray().compute()
    a = found.a.values / 2
    assert stats.kstest(a.ravel(), "norm").pvalue > 1e-3
    for other in (found.b.values / 2, *(np.roll(a, 1, axis) for axis in range(3))):
        assert abs(np.mean(a * other)) < 4 / np.sqrt(a.size)
    np.testing.assert_array_equal(found.c, a)
    assert run(model, grid).plan.errors == {"a": 0, "b": 0, "c": 0}


@pytest.mark.parametrize("step", [0.1, 1 / 3, np.pi, -0.25])
def test_a_nugget_is_the_same_in_any_window_and_chunks(step):
    def window(first, size, **options):
        grid = Grid(y=Axis(0.0, 1.0, 3), x=Axis(-1000 * step + first * step, step, size))
        return values(Nugget(1.0), grid, **options)

    whole = window(0, 1500, realizations=3)
    part = window(993, 200, realizations=range(2, 3), chunks={"x": 7, "y": 2})
    np.testing.assert_array_equal(part[0], whole[2, :, 993:1193])


def test_a_nugget_belongs_to_its_location():
    on_grid = values(Nugget(1.0), Grid(y=Axis(0.0, 0.1, 40), x=Axis(-2.0, 0.5, 30)))
    i, j = np.random.default_rng(0).integers(0, (40, 30), (3000, 2)).T
    at_points = values(Nugget(1.0), Points(y=i / 10, x=-(2 - j / 2)))
    np.testing.assert_array_equal(at_points, on_grid[i, j])
    first, turned = (values(Nugget(1.0), Grid(x=Axis(a, 0.1, 30, periodic=True))) for a in (0, 3.7))
    np.testing.assert_array_equal(turned, np.roll(first, -7))


@pytest.mark.parametrize("alpha", [0.7, 1.5])
@pytest.mark.parametrize("names", [(None, None), ("n", "n")])
def test_the_stated_error_covers_a_brute_force_one(alpha, names):
    shapes = kernels.Epanechnikov(8.0), kernels.Epanechnikov(6.0)
    terms = [Model(k, measures.Stable(alpha), n) for k, n in zip(shapes, names, strict=True)]
    sim = run({"a": Exp(1 + 2 * terms[0] + 3 * terms[1]), "b": terms[0] / 2})
    x, misses = (np.arange(-10_000, 10_000) + 0.5) / 1000, []
    exact = [np.maximum(1 - (x / radius) ** 2, 0) for radius in (8, 6)]
    for factor, term, kernel in zip((2, 3), terms, exact, strict=True):
        weights = sim.term(term).weights(x=0).reindex(x=np.floor(x) + 0.5, fill_value=0.0).values
        misses.append(factor * (kernel - weights))
    parts = [sum(misses)] if names[0] else misses
    true = sum(np.sum(np.abs(miss) ** alpha) / 1000 for miss in parts) ** (1 / alpha)
    assert true <= sim.plan.errors["a"] <= (1.7 if names[0] else 1.1) * true
    assert sim.plan.errors["b"] == sim.plan.terms[terms[0]].error / 2
    assert (sim.plan.relative_errors["a"] is None) == bool(names[0])
    assert "before its transform, error at most" in str(sim.plan)
    assert sim.plan.work > sum(plan.work for plan in sim.plan.terms.values())
    stated = json.loads(sim.to_xarray().attrs["errors"])
    assert stated["variables"]["a"]["error"] == sim.plan.errors["a"]


def test_what_belongs_to_one_term_says_so(tmp_path):
    sim = run({"a": ROCK, "b": 2 * LAYERS})
    for member in (lambda: sim.kernel, sim.increments, sim.points, lambda: sim.weights(x=0)):
        with pytest.raises(ValueError, match=r"sim\.term\(model\)"):
            member()
    with pytest.raises(ValueError, match=r"sim\.variables"):
        _ = sim.theory
    with pytest.raises(AttributeError, match=r"plan\.terms\[model\]\.cell"):
        _ = sim.plan.cell
    with pytest.raises(ValueError, match="not one of the terms"):
        sim.term(Nugget(1.0))
    term = sim.term(LAYERS)
    by_hand = 2 * (term.weights(x=5) * term.increments()).sum()
    np.testing.assert_allclose(by_hand, sim.to_xarray().b.sel(x=5))
    with pytest.raises(ValueError, match="cannot be stored alone"):
        term.to_zarr(tmp_path)
    assert run(2 * ROCK).theory.variance() == pytest.approx(4 * run(ROCK).theory.variance())
    assert str(run({"named": ROCK}).plan) == str(run(ROCK).plan)


SHORT_MEAN = xr.DataArray([0.0, 1.0], {"x": [0.0, 10.0]})
LABELLED = Grid.like(xr.Dataset(coords={"x": np.arange(9.0), "height": 2.0}))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({}, {}, "no variable"),
        ({"x": ROCK}, {}, "'x' is an axis"),
        ({"X": ROCK}, {}, "ignore case"),
        ({"a": ROCK, "A": ROCK}, {}, "another variable"),
        ({"point": ROCK}, {"domain": DOMAINS["points"]}, "is a dimension"),
        ({"height": ROCK}, {"domain": LABELLED}, "is a coordinate"),
        ({"realization": ROCK}, {}, "dimension of realizations"),
        *(({n: ROCK}, {}, "cannot name a variable") for n in ("a/b", "..", "", 3, "a" * 256)),
        ({"a": 1.0}, {}, "the variable 'a' must be"),
        (ROCK + SHORT_MEAN, {}, "mean"),
        (Nugget(1.0, "n") + Model(ROCK.kernel, ROCK.measure, "n"), {}, "cannot be shared"),
        (ROCK + LAYERS, {"method": dfield.Exact()}, "term 1, Model(Epanechnikov"),
        (ROCK, {"attrs": {"units": "m"}}, "attrs must map variables"),
        (ROCK, {"attrs": {"rain": {}}}, "the variables are ['field']"),
        (ROCK, {"attrs": {"field": {"grid_mapping": "a"}}}, "keeps for itself"),
        (ROCK, {"attrs": {"field": {"_FillValue": 0}}}, "keeps for itself"),
        (ROCK, {"attrs": {"field": {"top": np.nan}}}, "a finite number"),
    ],
)
def test_bad_input_is_refused_before_any_work(model, options, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        run(model, **options)


@pytest.mark.parametrize(
    ("model", "dtype", "message"),
    [
        (Exp(ROCK + 800), "float64", r"'a', in the chunk \[x=0:50\]: transforms.Exp overflows"),
        (Exp(ROCK + 100), "float32", r"'a' has a value too large for float32 .* use dtype="),
        (1e308 * ROCK + 1.7e308, "float32", r"'a' has a value too large for float64"),
    ],
)
def test_overflow_is_reported_with_its_cause(model, dtype, message):
    with pytest.raises(OverflowError, match=message):
        run({"a": model}, dtype=dtype).to_xarray().compute()
