"""What is computed, against the weights and the increments that the field says it has."""

import functools
import math
import re
import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr

import dfield
from dfield import Axis, Grid, Model, Multiscale, Points, Step, kernels, measures, simulate
from tests.methods.multiscale.levels import every_level
from tests.methods.reuse import approximated_as
from tests.twins import assert_as_promised, cube, field, output_points, weighted_sums

STABLE, NORMAL, NIG = (
    measures.Stable(1.5, 0.5),
    measures.Gaussian(),
    measures.NormalInverseGaussian(1.0),
)
PLANE = Grid(y=Axis(40.25, -1, 23), x=Axis(-9, 1, 31))
LINE = Grid(x=Axis(-20, 0.5, 90))
LOOSE = Multiscale(0.15, 0.4)
CASES = {
    "wide": (kernels.Exponential(60.0), STABLE, PLANE, None),
    "no fine levels": (kernels.Gaussian(500.0), measures.Gamma(0.01), PLANE, None),
    "heavy tails": (kernels.Exponential(200.0), measures.Stable(0.3), LINE, None),
    "a pole": (kernels.Matern(0.6, 9.0), NIG, PLANE, LOOSE),
    "a remainder": (kernels.Matern(0.3, 25.0), measures.Gaussian(0.5, 2.0), PLANE, None),
    "a jump": (
        kernels.OrnsteinUhlenbeck(0.01),
        measures.Poisson(0.3),
        Grid(x=Axis(0.3, 1, 50)),
        None,
    ),
    "from 0": (kernels.FractionalMotion(0.4, 1.5), measures.Stable(1.5), LINE, None),
    "from 0, far off": (kernels.FractionalMotion(0.2, 2), NORMAL, Grid(x=Axis(1e4, -1, 40)), None),
    "from 0, between nodes": (
        kernels.FractionalMotion(0.8, 2),
        NORMAL,
        Grid(x=Axis(0.5, 1, 40)),
        None,
    ),
    "a surface": (
        kernels.FractionalField(0.4, 2),
        NORMAL,
        Grid(y=Axis(-2, 1, 9), x=Axis(30, 1, 9)),
        LOOSE,
    ),
    "another family": (kernels.Exponential(90.0), STABLE, cube(2, 12, 3.0), Multiscale(cell=4.0)),
    "no split": (kernels.Exponential(30.0), measures.TemperedStable(0.7, 1.0) + NORMAL, LINE, None),
    "periodic": (kernels.Matern(0.4, 4.0), STABLE, Grid(x=Axis(2.0, 1, 24, periodic=True)), None),
    "three axes": (kernels.Exponential(12.0), NIG, cube(3, 7), LOOSE),
    "four axes": (kernels.Gaussian(9.0), NORMAL, cube(4, 4), Multiscale(0.3, 0.4)),
}


def build(name, **options):
    kernel, measure, grid, method = CASES[name]
    return simulate(Model(kernel, measure), grid, method=method, seed=5, **options)


planned = functools.cache(functools.partial(build, realizations=2))


@pytest.mark.parametrize("name", CASES)
def test_the_field_is_weights_times_increments_over_the_levels(name):
    sim = planned(name)
    values, points = field(sim).reshape(2, -1), output_points(sim)
    flats = [len(points) // 3, len(points) - 1]
    options = {"method": sim.method, "seed": 5, "realizations": 2}
    alone = functools.cache(lambda i: simulate(sim.model, around(sim, points[i]), **options))
    total, size = np.zeros((2, 2, len(flats)))
    for level in every_level(sim):
        shared = sim.increments(level)
        if shared.size <= 2**18:
            shared = shared.compute(scheduler="synchronous")
        for number, flat in enumerate(flats):
            weights = sim.weights(level=level, **points[flat])
            # The finest levels of a window are vast.
            increments = shared if shared.size <= 2**23 else alone(flat).increments(level)
            own = increments.sel(weights.coords).compute(scheduler="synchronous")
            terms = (own.values * weights.values).reshape(2, -1)
            total[:, number] += terms.sum(axis=1)
            size[:, number] += np.abs(terms).sum(axis=1)
    total = np.maximum(total, 0) if sim.measure.nonnegative else total
    assert (np.abs(values[:, flats] - total) <= 1e-9 * size).all()


def around(sim, point):
    return Grid(**{name: Axis(point[name], axis.step, 1) for name, axis in sim.domain.axes.items()})


@pytest.mark.parametrize("name", CASES)
def test_any_chunks_or_window_give_the_same_field(name):
    whole = planned(name)
    expected = field(whole)[0]
    close = {"rtol": 1e-9, "atol": 1e-9 * np.median(np.abs(expected))}
    chunks = dict(zip(whole.domain.dims, (7, 11, 3, 3), strict=False))
    with approximated_as(whole):
        assert np.allclose(field(build(name, chunks=chunks)), expected, **close)
    if not whole.domain.periods:
        axes = {n: Axis(a.start + 2 * a.step, a.step, 2) for n, a in whole.domain.axes.items()}
        part = simulate(whole.model, Grid(**axes), method=whole.method, seed=5)
        assert np.allclose(field(part), expected[(slice(2, 4),) * expected.ndim], **close)


def test_without_a_level_the_weights_of_all_are_joined():
    sim = simulate(Model(kernels.Exponential(40.0), STABLE), Grid(x=Axis(0, 1, 9)), seed=1)
    assert len(sim.plan.levels) > 1
    assert_as_promised(field(sim), *weighted_sums(sim))
    with pytest.raises(ValueError, match=r"level must be 0 to \d, as in plan.levels, got 40"):
        sim.weights(40, x=0)


def test_an_axis_may_be_called_level():
    sim = simulate(Model(kernels.Exponential(400.0), STABLE), Grid(level=Axis(0, 1, 9)))
    top = sim.plan.levels[-1]
    assert float(sim.weights(top, level=3).level.diff("level")[0]) == 2**top


@pytest.mark.parametrize(
    ("kernel", "measure"),
    [
        (kernels.Exponential(20.0), measures.Stable(1.5)),
        (kernels.Exponential(20.0), measures.Gamma(0.3)),
        (kernels.Matern(0.4, 9.0), NIG),
        (kernels.FractionalMotion(0.7, 1.5), measures.Stable(1.5)),
    ],
)
@pytest.mark.parametrize("zoom", [2, 64])
def test_a_finer_grid_zooms_into_the_same_field(kernel, measure, zoom):
    coarse, fine = (
        simulate(Model(kernel, measure), Grid(x=Axis(7, 1 / k, k + 1)), seed=3, realizations=400)
        for k in (1, zoom)
    )
    gap, law = np.abs(field(coarse) - field(fine)[:, ::zoom]), measure.stable_law()
    typical = np.median(gap) if law else np.sqrt(np.mean(gap**2))
    assert 0 < typical <= coarse.plan.error + fine.plan.error


def test_a_family_of_cells_joins_grids_of_other_steps():
    model, method = Model(kernels.Gaussian(300.0), NORMAL), Multiscale(cell=1.0)
    three, five = (
        simulate(model, Grid(x=Axis(0, h, 600 // h)), method=method, seed=1) for h in (3, 5)
    )
    assert np.abs(field(three)[::5] - field(five)[::3]).max() < 4 * three.plan.error


def test_a_slice_of_a_vast_window_needs_little_memory():
    sim = simulate(Model(kernels.Matern(0.5, 1e5), NORMAL), cube(2, 10**6), seed=1)
    tracemalloc.start()
    values = (
        sim.to_xarray().field[500_000:500_064, 777_000:777_064].compute(scheduler="synchronous")
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < min(sim.plan.memory + 2**27, 2**29)
    assert float((values.diff("x") ** 2).mean()) / 2 == pytest.approx(1e-5, rel=0.15)


def test_a_non_negative_field_is_never_negative():
    sim = simulate(Model(kernels.Epanechnikov(300.0), measures.Gamma(1e-6)), cube(2, 700), seed=2)
    values = field(sim)
    assert values.min() >= 0 < values.max()


def test_a_fractional_field_is_0_at_the_origin():
    values = field(planned("from 0"))[0]
    assert values[40] == 0 != values[41]


ONE_LEVEL = {
    "points": (kernels.Epanechnikov(2.0), STABLE, Points(y=[0.1, 3.0], x=[-7.0, 0.4])),
    "a sheet": (kernels.LevySheet(), measures.Gamma(1.0), cube(2, 5, 0.5, -1.0)),
    "a density": (
        kernels.Pyramid(3.0),
        measures.Inhomogeneous(NIG, lambda x: 2 + np.sin(x["x"])),
        cube(1, 9),
    ),
    "any kernel": (
        kernels.General(
            lambda t, x: np.exp(-np.abs(x["x"] - t["x"]) / (1 + t["x"])), {"x": (-30, 40)}
        ),
        STABLE,
        cube(1, 6),
    ),
    "an odd cell": (kernels.Gaussian(2.0), STABLE, Grid(x=Axis(0, math.pi / 3, 9))),
}


@pytest.mark.parametrize("name", ONE_LEVEL)
def test_every_other_model_gets_one_level_that_meets_the_tolerances(name):
    kernel, measure, domain = ONE_LEVEL[name]
    method = Multiscale(0.04, 0.08, cell=1.0)
    sim = simulate(Model(kernel, measure), domain, method=method, seed=1, realizations=2)
    assert len(sim.plan.levels) == 1
    assert sim.plan.relative_error <= 0.04 and (sim.plan.difference_error or 0) <= 0.08
    assert set(sim.plan.cell.values()) == {1.0}
    assert float(sim.increments().x.diff("x")[0]) == 2.0 ** sim.plan.levels[0]
    assert_as_promised(field(sim), *weighted_sums(sim))


def test_points_and_a_grid_see_one_field():
    model, method = Model(kernels.Gaussian(30.0), STABLE), Multiscale(cell=1.0)
    grid = simulate(model, Grid(x=Axis(0, 1, 500)), method=method, seed=1, realizations=50)
    points = simulate(model, Points(x=[7.0, 400.0]), method=method, seed=1, realizations=50)
    assert (
        np.median(np.abs(field(grid)[:, [7, 400]] - field(points)))
        < grid.plan.error + points.plan.error
    )


def test_a_store_is_written_on_a_cluster_resumed_grown_and_run_from_its_spec(
    tmp_path, loopback_client
):
    def make(size):
        model = Model(kernels.Matern(0.5, 40.0), NORMAL)
        return simulate(model, Grid(y=Axis(0, 1, size), x=Axis(0, 1, 64)), seed=1, chunks={"y": 16})

    store = tmp_path / "field.zarr"
    with dask.config.set(scheduler=loopback_client):
        make(48).to_zarr(store)
    (store / "field/c/1/0").unlink()
    make(48).to_zarr(store)
    make(64).to_zarr(store)
    assert np.array_equal(xr.open_zarr(store).field, field(make(64)))
    (tmp_path / "spec.toml").write_text(dfield.stored_spec(store))
    assert dfield.load_spec(tmp_path / "spec.toml").to_xarray().identical(make(64).to_xarray())


@pytest.mark.parametrize(
    ("kernel", "measure", "wrong", "grid", "count"),
    [
        (kernels.Exponential(20.0), STABLE, measures.Stable(1.5, 0.5, 1.1), cube(1, 2**21), None),
        (kernels.Matern(0.3, 12.0), NORMAL, measures.Gaussian(0, 1.1), cube(2, 1500), None),
        (kernels.Matern(0.4, 3.0), NIG, NORMAL, cube(1, 2**17), None),
        (kernels.FractionalMotion(0.2, 2), NORMAL, measures.Gaussian(0, 1.3), cube(1, 8), 4000),
    ],
)
def test_the_check_passes_the_field_and_fails_another_model(kernel, measure, wrong, grid, count):
    sim, other = (
        simulate(Model(kernel, m), grid, seed=1, realizations=count) for m in (measure, wrong)
    )
    dataset = sim.to_xarray().compute(scheduler="synchronous")
    assert dfield.check(dataset, sensitivity=0.3).verdict == "pass"
    assert dfield.check(dataset, model=other).verdict == "fail"


def test_the_plan_shows_the_levels_both_errors_and_their_parts():
    text = " ".join(str(planned("a remainder").plan).split())
    for words in (
        r"levels 0 to \d",
        "its parts fine cells .* bands",
        "their parts",
        "a zoom draws it anew",
    ):
        assert re.search(words, text)
    assert "from_covariance" in str(planned("a pole").plan)


@pytest.mark.parametrize(
    ("kernel", "measure", "message"),
    [
        (kernels.Exponential(1e5), measures.TemperedStable(0.5, 1.0), "no exact split.* gamma"),
        (kernels.PowerLaw(1.0, 0.9), NORMAL, r"not in L\^2"),
        (kernels.PowerLaw(1.0, 1.5), measures.Gamma(1.0), r"not in L\^1"),
        (kernels.FractionalField(0.7, 2), measures.Stable(1.2), r"not in L\^1.2"),
        (kernels.FractionalField(0.999, 2), NORMAL, "beyond float64"),
    ],
)
def test_what_cannot_be_had_is_refused(kernel, measure, message):
    with pytest.raises(ValueError, match=message):
        simulate(Model(kernel, measure), cube(2, 10))


def test_a_refusal_offers_tolerances_that_work():
    model, grid = Model(kernels.Matern(0.25, 10.0), NIG), cube(2, 10)
    with pytest.raises(ValueError, match="would cost too much") as caught:
        simulate(model, grid, method=Multiscale(1e-3, 1e-3))
    offer = re.search(r"In reach: rtol=(.+), difference_rtol=(.+)", str(caught.value))
    assert simulate(model, grid, method=Multiscale(*map(float, offer.groups()))).plan.levels[0] < 0


@pytest.mark.parametrize("method", [Step(), Step(rtol=0.05), dfield.Wavelet()])
def test_the_other_methods_name_this_one_where_it_would_serve(method):
    with pytest.raises(ValueError, match="Multiscale"):
        simulate(Model(kernels.Exponential(1e4), STABLE), cube(2, 10), method=method)


@pytest.mark.parametrize("bad", [{"rtol": 0}, {"difference_rtol": None}, {"cell": -1.0}])
def test_bad_options(bad):
    with pytest.raises((ValueError, TypeError), match=f"{next(iter(bad))} must be"):
        Multiscale(**bad)
