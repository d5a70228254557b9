"""`Varying` at scattered points, against its own weights and against the kernels' formulas."""

import functools
import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import special

import dfield
from dfield import Model, Multiscale, Points, kernels, measures, simulate
from dfield._methods.multiscale import varying_at_points
from dfield._operators import scattered_blend
from tests.methods.multiscale.levels import covariance, relative_error
from tests.methods.multiscale.test_blends import LENSES, MEMORY, NORMAL, STABLE, lens, memory, swell
from tests.methods.multiscale.test_points import each, points, values


@pytest.fixture(autouse=True)
def blend_however_few_the_points(monkeypatch):
    monkeypatch.setattr(varying_at_points, "_WEIGHTS_PER_KNOT", 0)


def dip(t):
    return 15 * np.sin(t["x"] / 20) + np.where(t["y"] > 8, 10, 0)


def beds(t, x):
    """The Matérn kernel of ν = 1/2 in a plane, whose variance is 1."""
    cos, sin = np.cos(np.radians(dip(t))), np.sin(np.radians(dip(t)))
    u, v = t["x"] - x["x"], t["y"] - x["y"]
    r = np.hypot((cos * u + sin * v) / 40, (cos * v - sin * u) / 10)
    squares = 2 * np.pi * 40 * 10 * special.gamma(0.75) ** 2 / np.sqrt(2)
    return r**-0.25 * special.kv(0.25, r) / np.sqrt(squares)


def wells(d, count=40):
    return np.random.default_rng(d).uniform(-30, 30 if d > 1 else 600, (d, count))


BEDS = kernels.Varying(kernels.Matern(0.5, {"y": 10, "x": 40}), angle=dip)
#: The kernel, its formula, the measure, the points, the tolerance, and where to integrate.
CASES = {
    "a pole": (BEDS, beds, NORMAL, wells(2), 0.1, (1e-7, 1e3)),
    "a fault": (LENSES, lens, STABLE, wells(2), 0.12, (0.3, 45)),
    "a stretch": (MEMORY, memory, measures.Stable(0.8), wells(1), 0.05, (1e-4, 1e5)),
}


def build(name, domain=None, **options):
    kernel, _, measure, x, rtol, _ = CASES[name]
    model = Model(kernel, measure)
    return simulate(model, domain or points(x), method=Multiscale(rtol), seed=3, **options)


planned = functools.cache(functools.partial(build, realizations=2))


@pytest.mark.parametrize("name", CASES)
def test_the_stated_error_is_that_of_the_weights(name):
    sim, (_, formula, _, x, rtol, span) = planned(name), CASES[name]
    assert "a blend" in str(sim.plan) and sim.plan.difference_error is None
    found = [
        relative_error(sim, formula, sim.plan.norm, t, None, *span, 2**14) for t in each(x[:, :12])
    ]
    assert 0.7 * sim.plan.relative_error <= max(found) <= sim.plan.relative_error <= rtol


@pytest.mark.parametrize("name", CASES)
def test_the_field_is_the_weights_times_the_increments(name):
    sim = planned(name)
    field, noise = values(sim), sim._job.noise(slice(None))
    for point in (0, 7, 39):
        rows = [
            (level, row)
            for level in sim._job.terms[0].operator.rows
            for row in sim._job.terms[0].operator.weights_of(point, level)
        ]
        drawn = (next(noise.levels({level: row.box}))[1] * row.weights for level, row in rows)
        terms = np.hstack([term.reshape(2, -1) for term in drawn])
        assert (abs(terms.sum(axis=1) - field[:, point]) <= 1e-9 * abs(terms).sum(axis=1)).all()


def test_knots_with_cells_of_their_own_see_the_public_increments():
    sim = planned("a stretch")
    assert len({knot.level for knot in sim._job.terms[0].operator.mixture.knots.values()}) > 1
    increments = {level: sim.increments(level).compute() for level in sim.plan.levels}
    for point in range(4):
        total = sum((sim.weights(n, point=point) * one).sum("x") for n, one in increments.items())
        np.testing.assert_allclose(total, values(sim)[:, point], rtol=1e-8)


def test_chunks_and_batches_do_not_change_it(monkeypatch):
    whole = values(planned("a fault"))
    monkeypatch.setattr(scattered_blend, "_ASKED_AT_ONCE", 5)
    monkeypatch.setattr(scattered_blend, "_SHARES_AT_ONCE", 4 * 12)
    apart = build("a fault", realizations=range(1, 2), chunks={"point": 27})
    np.testing.assert_allclose(values(apart), whole[1:], rtol=1e-8)


def test_a_mesh_has_the_field_of_its_points_also_on_a_worker():
    x = CASES["a stretch"][3]
    mesh = xr.DataArray(np.zeros((5, 8)), {"east": (("j", "i"), x.reshape(5, 8))}, ("j", "i"))
    sim = build("a stretch", Points.like(mesh, {"x": "east"}), realizations=2, chunks={"i": 3})
    np.testing.assert_allclose(values(sim).reshape(2, -1), values(planned("a stretch")), rtol=1e-8)
    job, whole = pickle.loads(pickle.dumps(sim._job)), (slice(0, 2), slice(0, 5), slice(0, 8))
    np.testing.assert_allclose(job.block(whole), values(sim), rtol=1e-8)


def test_other_points_see_the_same_realisation():
    sim, x = planned("a pole"), CASES["a pole"][3]
    few = build("a pole", points(x[:, :2]), realizations=2)
    assert few.plan.cell == sim.plan.cell
    assert abs(values(few) - values(sim)[:, :2]).max() < 2 * sim.plan.error


def test_the_covariance_between_points_is_the_models():
    model = Model(kernels.Varying(kernels.Matern(0.5, 30.0), swell), NORMAL)
    x = np.array([[80.0, 81.0, 120.0]])
    sim, theory = simulate(model, points(x)), model.theory("x")
    for point, lag in enumerate(x[0] - 80):
        found = covariance(sim, [(1, {"point": 0})], [(1, {"point": point})])
        assert found == pytest.approx(theory.covariance(lag, at=80.0), abs=0.01)


@pytest.mark.parametrize("stretch", [2.0, lambda t: 2.0])
def test_a_stretch_that_does_not_vary_gives_the_stationary_field(stretch):
    stations = points(wells(1))
    varying = Model(kernels.Varying(kernels.Matern(0.5, 10.0), stretch), NORMAL)
    sim = simulate(varying, stations, seed=1)
    plain = simulate(Model(kernels.Matern(0.5, 20.0), NORMAL), stations, seed=1)
    assert np.std(values(sim) - values(plain)) < sim.plan.error + plain.plan.error


def test_a_non_negative_model_stays_so():
    model = Model(kernels.Varying(kernels.Exponential(5.0), swell), measures.Poisson(0.005))
    field = values(simulate(model, points(wells(1, 2000)), method=Multiscale(), seed=1))
    assert field.min() == 0 < field.max()


def test_a_few_points_under_a_smooth_kernel_get_one_level_of_the_same_tree(monkeypatch):
    blend = planned("a fault")
    monkeypatch.undo()
    plain = build("a fault", realizations=2)
    assert "blend" not in str(plain.plan) and plain.plan.cell == blend.plan.cell
    assert np.median(abs(values(plain) - values(blend))) < plain.plan.error + blend.plan.error
    assert "a blend" in str(build("a fault", points(wells(2, 10**5))).plan)


def test_a_measure_without_a_split_gets_one_level():
    model = Model(kernels.Varying(kernels.Pyramid(9.0), swell), measures.TemperedStable(0.7, 1.0))
    assert len(simulate(model, points(wells(1, 3))).plan.levels) == 1


def test_bad_values_and_dear_tolerances_are_refused():
    with pytest.raises(ValueError, match="stretch of Varying is -1 at x=5"):
        kernel = kernels.Varying(kernels.Matern(0.5, 9.0), lambda t: 4 - t["x"])
        simulate(Model(kernel, NORMAL), Points(x=[0.0, 5.0]))
    with pytest.raises(ValueError, match=r"rtol=0.001 would cost too much for the kernel at str"):
        model = Model(kernels.Varying(kernels.Ball(10.0), swell), NORMAL)
        simulate(model, points(wells(2, 3)), method=Multiscale(0.001))


def test_a_store_resumes_and_passes_the_check_that_another_model_fails(tmp_path):
    def made(last):
        stretch = xr.DataArray([1.0, last], {"x": [0, 11]})
        model = Model(kernels.Varying(kernels.Exponential(60.0), stretch), STABLE)
        stations = Points(x=[0.0, 3.3, 7.1, 11.0])
        return simulate(model, stations, seed=1, realizations=1500, chunks={"point": 2})

    sim, path = made(1.1), tmp_path / "f"
    sim.to_zarr(path)
    (path / "field" / "c" / "0" / "1").unlink()
    made(1.1).to_zarr(path)
    dataset = xr.open_zarr(path).compute()
    np.testing.assert_array_equal(dataset.field, values(sim))
    assert dfield.check(path, sensitivity=0.5).verdict == "pass"
    assert dfield.check(dataset, model=made(4.0)).verdict == "fail"
