"""Growing a store along any dimension, and never shrinking what is there."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import dfield
from dfield import Axis, Grid, Points, Step, kernels, measures
from dfield import _description as description
from dfield._cli.main import main
from tests.storage.stores import contents, crashed_after, simulation, stamps, status
from tests.storage.test_refusals import assert_refused
from tests.storage.test_resume import crashes, field, written

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:the field's")

XS = np.random.default_rng(1).uniform(0, 30, 30)


def on(domain, **changes):
    arguments = {"kernel": kernels.Epanechnikov(3.0), "chunks": "auto", "halo": "regenerate"}
    return simulation(**arguments | {"domain": domain} | changes)


def record(days, x=6, **changes):
    domain = Grid(time=Axis("2024-01-01", 1.0, days, unit="days"), x=Axis(0.0, 1.0, x))
    return on(domain, **{"chunks": {"time": 8, "x": 4}} | changes)


def points(xs):
    return on(Points(x=xs), method=Step(cell=0.25), chunks={"point": 8})


def like(size):
    template = xr.Dataset(coords={"x": ("x", 0.3 + 0.1 * np.arange(size), {"count": size})})
    return on(Grid.like(template), kernel=kernels.Epanechnikov(1.0))


def ramp(size, slope=1.0):
    measure = measures.Inhomogeneous(measures.Gaussian(), lambda x: 20 + slope * x["x"])
    return on(Grid(x=Axis(0.0, 1.0, size)), measure=measure, chunks={"x": 8})


def assert_holds(store, sim):
    found, expected = xr.open_zarr(store).load(), sim.to_xarray().load()
    xr.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    assert (
        found.coords.to_dataset()
        .drop_attrs(deep=False)
        .identical(expected.coords.to_dataset().drop_attrs(deep=False))
    )
    xr.testing.assert_identical(found, xr.open_zarr(store, consolidated=False))
    del found.attrs["dfield_store"]
    assert found.attrs == expected.attrs | {"dfield_status": "complete"}
    assert dfield.verify(store)


GROWING = {
    "dates": (lambda n: record(n), {}),
    "all at once": (lambda n: record(n, n - 4, realizations=n // 5, halo="overlap"), {}),
    "a chunk that was clipped": (lambda n: record(n, chunks={"time": 16}), {}),
    "a chunk of the whole axis": (lambda n: record(n, chunks={"time": -1}), {}),
    "a shard that was clipped": (lambda n: record(n), {"shards": {"time": 64, "x": 8}}),
    "linspace": (lambda n: on(Grid(x=Axis.linspace(5.3, 5.3 + 0.2 * (n - 1), n))), {}),
    "a template": (like, {}),
    "points": (lambda n: points(XS[:n]), {}),
    "a function of the user's": (ramp, {}),
}


@pytest.mark.parametrize("case", GROWING)
def test_a_grown_store_is_that_of_the_larger_spec(tmp_path, case):
    sized, layout = GROWING[case]
    for size in (10, 19):
        (sim := sized(size)).to_zarr(tmp_path, **layout)
    assert_holds(tmp_path, sim)
    before = stamps(tmp_path, "")
    sim.to_zarr(tmp_path, **layout)
    assert stamps(tmp_path, "") == before
    assert_refused(sized(10), tmp_path, "never shrinks below 19")


def test_growing_leaves_full_chunks_alone_and_the_spec_follows(tmp_path):
    store = written(tmp_path, "store", record(10))
    full = stamps(store, "field/c/0")
    record(19).to_zarr(store)
    assert stamps(store, "field/c/0") == full
    fresh = written(tmp_path, "fresh", record(19))
    assert contents(store / "field/c") == contents(fresh / "field/c")
    assert dfield.stored_spec(store) == dfield.stored_spec(fresh)


def test_a_crash_at_any_step_of_growing_two_axes_loses_nothing(tmp_path):
    start, larger = written(tmp_path, "start", record(9, 3)), record(17, 4)
    whole = shutil.copytree(start, tmp_path / "whole")
    larger.to_zarr(whole)
    assert_holds(whole, larger)
    old = field(start)
    for store in crashes(tmp_path, start, larger):
        if status(store) == "complete":
            assert field(store).shape == old.shape
        np.testing.assert_allclose(field(store)[:9, :3], old, rtol=1e-9)
        larger.to_zarr(store)
        assert contents(store) == contents(whole)


def test_a_reader_that_knows_only_rows_rechecks_all_that_may_be_short(tmp_path):
    record(16).to_zarr(tmp_path)
    assert crashed_after(6, record(16, 9), tmp_path)
    state = json.loads(xr.open_zarr(tmp_path).attrs["dfield_store"])
    assert (state["recheck_from"], state["recheck_corner"]) == (0, [2, 1])


@pytest.mark.parametrize(
    ("axis", "changes", "cause"),
    [
        (Axis(-1.0, 1.0, 30), {}, "grid.x.start is 0.0 in the store and -1.0"),
        (Axis.linspace(0.0, 19.0, 39), {}, "grid.x.step is 1.0 in the store and 0.5"),
        (Axis(0.0, 1.0, 30), {"method": Step(cell=0.5)}, "cell.x is 1.0 in the store and 0.5"),
        (Axis(0.0, 1.0, 30), {"method": Step(node="corner")}, "other values.*method.node"),
        (Axis(0.0, 1.0, 30), {"chunks": {"x": 16}}, "chunks.x is 8 in the store and 16"),
    ],
)
def test_what_cannot_grow_is_refused_with_the_cause(tmp_path, axis, changes, cause):
    on(Grid(x=Axis(0.0, 1.0, 20)), chunks={"x": 8}).to_zarr(tmp_path)
    assert_refused(on(Grid(x=axis), **changes), tmp_path, cause)


def test_a_period_cannot_grow_but_the_axis_beside_it_can(tmp_path):
    def ring(y, x):
        return on(Grid(y=Axis(0.0, 1.0, y), x=Axis(0.0, 1.0, x, periodic=True)))

    ring(4, 8).to_zarr(tmp_path)
    assert_refused(ring(4, 12), tmp_path, "a periodic axis cannot change its size")
    ring(6, 8).to_zarr(tmp_path)
    assert_holds(tmp_path, ring(6, 8))


def test_a_changed_function_cannot_come_in_with_growth(tmp_path):
    ramp(20).to_zarr(tmp_path)
    assert_refused(ramp(30, 1.01), tmp_path, "the measure's function may have changed")


def test_a_users_array_along_the_axis_bars_growth(tmp_path):
    record(10).to_zarr(tmp_path)
    zarr.open_group(tmp_path).create_array("rain", data=np.ones(10), dimension_names=["time"])
    assert_refused(record(19), tmp_path, "your array 'rain' along 'time'")


def test_points_that_were_taken_back_are_not_mistaken_for_later_ones(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(description, "MAX_INLINE_VALUES", 12)  # the longer ones go by digest
    points(XS[:10]).to_zarr(tmp_path)
    assert_refused(points(XS[1:]), tmp_path, r"points.x\[0\]")

    def stop(done, total):
        if done == total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        points(XS).to_zarr(tmp_path, progress=stop)
    assert_refused(points(XS[:9]), tmp_path, "never shrinks below 10")
    points(XS[:10]).to_zarr(tmp_path)
    assert "Lowering" in caplog.text and "'point' from 30 to 10" in caplog.text
    others = points(np.concatenate([XS[:10], XS[10:] + 1]))
    others.to_zarr(tmp_path)
    assert_holds(tmp_path, others)


def test_realisations_that_were_once_complete_are_never_lowered(tmp_path):
    record(4, realizations=4).to_zarr(tmp_path)
    assert crashed_after(6, record(4, realizations=9), tmp_path)
    assert xr.open_zarr(tmp_path).sizes["realization"] == 9
    assert_refused(record(4, realizations=3), tmp_path, "has had 4 finished")
    assert_refused(record(5, realizations=5), tmp_path, "both lower and grow")


def appended(store, keep_attrs=True, factor=1):
    record(10).to_zarr(store)
    more = factor * record(19).to_xarray().isel(time=slice(10, None)).load()
    more.attrs = xr.open_zarr(store).attrs if keep_attrs else {}
    more.to_zarr(store, append_dim="time")


@pytest.mark.parametrize("keep_attrs", [False, True])
def test_what_xarray_appended_is_never_cut_off_and_can_be_taken_in(tmp_path, capsys, keep_attrs):
    appended(tmp_path, keep_attrs)
    assert main(["verify", str(tmp_path)]) == 1
    said = capsys.readouterr().out
    assert "'time' from 10 to 19" in said and "delete" not in said
    twin = shutil.copytree(tmp_path, f"{tmp_path}-twin")
    (tmp_path / "zarr.json").unlink()
    for store in (tmp_path, twin):
        assert_refused(record(10), store, "never cuts off", repair=True)
        assert_refused(record(15), store, "never cuts off")
        record(20).to_zarr(store)
        assert_holds(store, record(20))


def test_appended_values_of_the_users_own_are_not_replaced(tmp_path):
    appended(tmp_path, factor=2)
    assert_refused(record(30), tmp_path, "appended values .* not this field's")
    assert_refused(record(30), tmp_path, "never cuts off", overwrite=True)


def test_an_array_that_zarr_resized_is_not_cut_back(tmp_path):
    record(10).to_zarr(tmp_path)
    zarr.open_array(tmp_path / "field").append(np.ones((3, 6)))
    assert_refused(record(10), tmp_path, "'time' from 10 to 13")
