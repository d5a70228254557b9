"""A run adds to a store, or says that it holds the field, only if it gives the same values."""

import contextlib
import logging
import shutil

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import dfield
from dfield import Axis, Grid, kernels, measures
from dfield._graph.job import Job
from dfield._storage import proof, writing
from tests.storage.stores import contents, flip_bit, simulation, stamps
from tests.storage.test_refusals import assert_refused

OTHER_VALUES = "different field: this run computes other values than those in field/c/"


def line(size=48, **changes):
    arguments = {"domain": Grid(x=Axis(0.0, 1.0, size)), "chunks": {"x": 8}, "halo": "regenerate"}
    return simulation(**arguments | changes)


@pytest.fixture
def edit_kernel(monkeypatch):
    """Changes the values of `Epanechnikov` by 0.1 %, and nothing that describes it."""
    shape = kernels.Epanechnikov.shape
    monkeypatch.delattr(kernels.Epanechnikov, "_on_lines")  # which does not go through `shape`
    return lambda: monkeypatch.setattr(
        kernels.Epanechnikov, "shape", lambda self, r2: shape(self, r2) * (1 + 1e-3 * r2)
    )


@pytest.mark.parametrize(
    ("changes", "layout"),
    [
        ({}, {}),
        ({"dtype": "float32", "measure": measures.Stable(0.5)}, {"shards": {"x": 16}}),
    ],
)
def test_an_edited_kernel_may_not_touch_the_store(tmp_path, edit_kernel, changes, layout):
    line(realizations=2, **changes).to_zarr(tmp_path, **layout)
    edit_kernel()
    edited = line(realizations=2, **changes)
    assert_refused(edited, tmp_path, OTHER_VALUES)
    assert_refused(line(realizations=3, **changes), tmp_path, OTHER_VALUES)
    assert_refused(line(60, realizations=2, **changes), tmp_path, OTHER_VALUES)
    (tmp_path / "field/c/0/1").unlink()
    assert_refused(edited, tmp_path, OTHER_VALUES)
    assert_refused(edited, tmp_path, OTHER_VALUES, repair=True)
    (tmp_path / "zarr.json").unlink()
    assert_refused(edited, tmp_path, OTHER_VALUES)


def test_chunks_of_zeros_prove_nothing(tmp_path, edit_kernel):
    def sparse():
        return line(400, kernel=kernels.Epanechnikov(2.0), measure=measures.Poisson(0.004), seed=3)

    sparse().to_zarr(tmp_path)
    filled = xr.open_zarr(tmp_path).field.values.reshape(-1, 8).any(axis=1)
    order = [index for (index,) in proof._spread(np.ones(50, bool))]
    assert filled.any() and not filled[order[:3]].any()
    sparse().to_zarr(tmp_path)
    edit_kernel()
    assert_refused(sparse(), tmp_path, OTHER_VALUES)


def test_a_damaged_chunk_neither_proves_nor_refutes(tmp_path, edit_kernel):
    line().to_zarr(tmp_path)
    for index in (0, 1, 2, 4, 5):
        flip_bit(tmp_path / f"field/c/{index}")
    twin = shutil.copytree(tmp_path, f"{tmp_path}-twin")
    line().to_zarr(twin, repair=True)
    assert dfield.verify(twin)
    edit_kernel()
    assert_refused(line(), tmp_path, f"{OTHER_VALUES}3 ", repair=True)


def test_one_chunk_of_the_users_is_named_and_kept_but_several_are_refused(tmp_path, caplog):
    line().to_zarr(tmp_path)
    field = zarr.open_array(tmp_path / "field")
    field[:8] = np.arange(8)
    line(60).to_zarr(tmp_path)
    assert "field/c/0 in" in caplog.text and "wrote yourself" in caplog.text
    np.testing.assert_array_equal(field[:8], np.arange(8))
    field[8:16] = np.arange(8)
    assert_refused(line(60), tmp_path, "or the values were edited")


def test_a_store_without_chunks_takes_the_new_codes_field_and_error(tmp_path, edit_kernel):
    store, fresh = tmp_path / "store", tmp_path / "fresh"
    line().to_zarr(store)
    error = xr.open_zarr(store).attrs["error"]
    shutil.rmtree(store / "field/c")
    edit_kernel()
    for path in (store, fresh):
        line().to_zarr(path)
    assert contents(store) == contents(fresh) and xr.open_zarr(store).attrs["error"] != error


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rounding_passes_and_a_spike_hides_no_change(dtype):
    rng = np.random.default_rng(0)
    values = (rng.standard_cauchy(4000) ** 3).astype(dtype)
    assert proof.agree(values, np.nextafter(values, np.inf))
    assert proof.agree(values, values + 1e-9 * np.median(np.abs(values)))
    assert not proof.agree(values, np.where(np.abs(values) < 1, 1.001 * values, values))
    sparse = np.zeros(10**5, dtype)
    sparse[:5] = 1e-30
    assert not proof.agree(sparse, 1.001 * sparse)


def test_every_finished_chunk_comes_up_once(monkeypatch):
    monkeypatch.setattr(proof, "_BLOCK", 4)
    for share in (0.0, 0.04, 0.1, 0.5, 1.0):
        chosen = np.random.default_rng(0).random((5, 6)) < share
        assert sorted(proof._spread(chosen)) == [*map(tuple, np.argwhere(chosen))]


@pytest.mark.parametrize("huge", [False, True])
def test_only_huge_chunks_of_a_complete_store_need_the_cluster(tmp_path, monkeypatch, caplog, huge):
    line().to_zarr(tmp_path)
    before, block, places = stamps(tmp_path, ""), Job.block, []

    def scheduler(*args, **options):
        with dask.config.set(place="worker"):
            return dask.get(*args, **options)

    def recorded(*args):
        places.append(dask.config.get("place", "client"))
        return block(*args)

    @contextlib.contextmanager
    def cluster():
        with dask.config.set(scheduler=scheduler):
            yield

    monkeypatch.setattr(Job, "block", recorded)
    if huge:
        monkeypatch.setattr(writing, "_CLIENT_MEMORY", 0)
    with caplog.at_level(logging.INFO, "dfield"):
        line()._write(tmp_path, cluster=cluster)
    assert places == 3 * ["worker" if huge else "client"]
    assert "already holds this field" in caplog.text and stamps(tmp_path, "") == before
