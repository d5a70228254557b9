"""Resuming, extending, repairing and replacing, with a crash at every step."""

import itertools
import logging
import shutil

import numpy as np
import pytest
import xarray as xr

import dfield
from dfield import Axis, Grid, measures
from dfield._storage import open_field
from tests.storage.stores import (
    contents,
    crashed_after,
    ensemble,
    flip_bit,
    simulation,
    stamps,
    status,
)

SMALL = Grid(y=Axis(0.0, 1.0, 20), x=Axis(0.0, 1.0, 20))


def crashes(tmp_path, start, sim, **options):
    """Copies of the store `start`, each left by a run that got one step further."""
    for step in itertools.count():
        store = tmp_path / f"step-{step}"
        if start is not None:
            shutil.copytree(start, store)
        if not crashed_after(step, sim, store, **options):
            assert step > 3
            return
        yield store


def written(tmp_path, name, sim, **options):
    sim.to_zarr(tmp_path / name, **options)
    return tmp_path / name


def field(store):
    return xr.open_zarr(store).field.values


@pytest.mark.parametrize("halo", ["overlap", "regenerate"])
def test_a_crash_at_any_step_is_resumed_without_redoing_a_chunk(tmp_path, halo):
    sim = simulation(halo=halo)
    whole = written(tmp_path, "whole", sim)
    for store in crashes(tmp_path, None, sim):
        before = stamps(store)
        if (store / "zarr.json").exists():
            assert status(store) == "unfinished"
            assert not dfield.verify(store)
            values = field(store)
            assert np.isnan(values).any() == (len(before) < 9)
            assert np.all(np.isnan(values) | (values == field(whole)))
        sim.to_zarr(store)
        assert contents(store) == contents(whole)
        assert before.items() <= stamps(store).items()


@pytest.mark.parametrize("shards", [None, {"realization": 6}])
def test_a_crash_at_any_step_of_an_extension_loses_nothing(tmp_path, shards):
    start = written(tmp_path, "start", ensemble(4, domain=SMALL), shards=shards)
    longer, longest = ensemble(8, domain=SMALL), ensemble(13, domain=SMALL)
    wholes = [written(tmp_path, str(s._job.shape), s, shards=shards) for s in (longer, longest)]
    for store in crashes(tmp_path, start, longer):
        values = field(store)
        np.testing.assert_allclose(values[:4], field(start), rtol=1e-9)
        assert status(store) == ("complete" if len(values) == 4 else "unfinished")
        twin = shutil.copytree(store, f"{store}-twin")
        longer.to_zarr(store)
        longest.to_zarr(twin)
        assert [contents(store), contents(twin)] == [*map(contents, wholes)]


def test_an_interrupted_extension_can_be_lowered_and_raised_again(tmp_path):
    start = written(tmp_path, "start", ensemble(4, domain=SMALL))
    longer = ensemble(11, domain=SMALL)
    lower = {count: ensemble(count, domain=SMALL) for count in (4, 7)}
    expected = field(written(tmp_path, "whole", longer))
    for crashed in crashes(tmp_path, start, longer):
        for count, sim in lower.items():
            store = shutil.copytree(crashed, tmp_path / f"{crashed.name}-{count}")
            finished = stamps(store, "field/c/0")
            sim.to_zarr(store)
            assert dfield.verify(store) and stamps(store, "field/c/0") == finished
            np.testing.assert_allclose(field(store), expected[:count], rtol=1e-9)
            longer.to_zarr(store)
            np.testing.assert_allclose(field(store), expected, rtol=1e-9)


def test_extending_leaves_full_chunks_alone_and_may_outgrow_the_first(tmp_path):
    store = written(tmp_path, "store", ensemble(2))
    ensemble(4).to_zarr(store)
    full = stamps(store, "field/c/0")
    ensemble(7).to_zarr(store)
    assert stamps(store, "field/c/0") == full
    assert contents(store) == contents(written(tmp_path, "whole", ensemble(7)))


def test_a_crash_at_any_step_of_a_repair_is_finished_by_a_plain_run(tmp_path):
    sim = simulation()
    whole, start = written(tmp_path, "whole", sim), written(tmp_path, "start", sim)
    for key in ("field/c/1/2", "field/c/2/0", "x/c/0"):
        flip_bit(start / key)
    (start / "field/c/0/0").unlink()
    for store in crashes(tmp_path, start, sim, repair=True):
        if contents(store)["zarr.json"] == contents(start)["zarr.json"]:
            assert contents(store) == contents(start)
        else:
            assert open_field(store, complete=False).attrs["dfield_status"] == "unfinished"
            sim.to_zarr(store)
            assert contents(store) == contents(whole)


def test_a_crash_at_any_step_of_an_overwrite_never_mixes_two_fields(tmp_path):
    old, new = simulation(domain=SMALL), simulation(domain=SMALL, measure=measures.Gaussian())
    start, whole = written(tmp_path, "start", old), written(tmp_path, "whole", new)
    for store in crashes(tmp_path, start, new, overwrite=True):
        dataset = xr.open_zarr(store)
        if dataset.attrs["dfield_status"] == "complete":
            assert contents(store) == contents(start)
            continue
        if "field" in dataset:
            assert np.all(np.isnan(field(store)) | (field(store) == field(whole)))
        with pytest.raises(ValueError, match="different field"):
            old.to_zarr(store)
        new.to_zarr(store)
        assert contents(store) == contents(whole)


def test_a_second_run_changes_nothing_and_says_so(tmp_path, caplog):
    simulation().to_zarr(tmp_path)
    before = stamps(tmp_path, "")
    with caplog.at_level(logging.INFO, "dfield"):
        simulation(halo="regenerate").to_zarr(tmp_path)
        simulation().to_zarr(tmp_path, repair=True)
    assert stamps(tmp_path, "") == before
    assert caplog.text.count("nothing was changed") == 2


def test_a_chunk_lost_from_a_complete_store_is_drawn_again(tmp_path):
    simulation().to_zarr(tmp_path)
    whole = contents(tmp_path)
    (tmp_path / "field/c/2/1").unlink()
    simulation().to_zarr(tmp_path)
    assert contents(tmp_path) == whole


def test_what_is_not_given_is_taken_from_the_store(tmp_path):
    layout = {"shards": {"x": 32}, "compression": "zstd"}
    whole = written(tmp_path, "whole", ensemble(5), **layout)
    assert crashed_after(9, ensemble(4), tmp_path / "store", **layout)
    ensemble(5, seed=None, chunks="auto").to_zarr(tmp_path / "store")
    assert contents(tmp_path / "store") == contents(whole)


def test_chunks_given_in_space_only_still_extend(tmp_path):
    simulation(realizations=2).to_zarr(tmp_path)
    simulation(realizations=5).to_zarr(tmp_path)
    expected = simulation(realizations=5).to_xarray().field
    xr.testing.assert_allclose(open_field(tmp_path).field, expected, rtol=1e-9)


def test_progress_counts_each_chunk_and_starts_where_the_last_run_stopped(tmp_path):
    simulation().to_zarr(tmp_path)
    shutil.rmtree(tmp_path / "field/c/1")
    calls = []
    simulation().to_zarr(tmp_path, progress=lambda *call: calls.append(call))
    assert calls == [(6, 9), (7, 9), (8, 9), (9, 9)]


def test_what_a_killed_writer_left_is_ignored_and_then_removed(tmp_path):
    whole, store = written(tmp_path, "whole", simulation()), tmp_path / "store"
    store.mkdir()
    (store / ".dfield-probe-1000-abc").touch()
    (store / f"zarr.{'0' * 32}.partial").touch()
    assert crashed_after(10, simulation(), store)
    (next(iter(stamps(store))).parent / f"2.{'f' * 32}.partial").write_bytes(b"half")
    simulation().to_zarr(store)
    assert contents(store) == contents(whole)


def test_a_store_with_many_chunks_is_listed_in_parts(tmp_path):
    domain = Grid(y=Axis(0.0, 1.0, 2), x=Axis(0.0, 1.0, 33))
    chunks = {"realization": 1, "y": 1, "x": 1}
    sim = ensemble(2, domain=domain, chunks=chunks, halo="regenerate")
    sim.to_zarr(tmp_path)
    whole = contents(tmp_path)
    shutil.rmtree(tmp_path / "field/c/0/1")
    (tmp_path / "field/c/1/0/32").unlink()
    assert dfield.verify(tmp_path).missing_count == 34
    sim.to_zarr(tmp_path)
    assert contents(tmp_path) == whole
