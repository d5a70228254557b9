"""However chunks are put together in tasks, each is written once, at once, with the same bits."""

import itertools
import threading
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfield import Axis, Grid, Step, measures
from dfield._graph.strips import chunk_values
from dfield._storage.batches import indices, per_object, writes
from dfield._storage.claim import Claim
from dfield._storage.layout import manifest_for
from dfield._storage.location import Location
from dfield._storage.runner import LocalRunner
from dfield._storage.work import Work
from tests.storage.processes import PATIENCE
from tests.storage.stores import contents, ensemble, simulation


def regions(job, chosen):
    field = manifest_for(job, None, "none").field
    return [region for i in indices(chosen) for _, region in field.regions(i)]


@settings(max_examples=12)
@given(st.data())
def test_a_chunk_has_the_same_bits_in_any_company(data):
    sides = st.sampled_from([5, 16, 23, 45])
    chunks = {"realization": 2, "y": data.draw(sides), "x": data.draw(sides)}
    steps = st.sampled_from([1.0, -1.0, 2.0])
    domain = Grid(y=Axis(0.0, data.draw(steps), 30), x=Axis(5.0, data.draw(steps), 45))
    job = ensemble(3, domain=domain, chunks=chunks, method=Step(1.0), halo="overlap")._job
    grid = manifest_for(job, None, "none").field.grid
    random = np.random.default_rng(data.draw(st.integers(0, 99)))
    some = regions(job, random.random(grid) < data.draw(st.sampled_from([0.5, 0.9, 1.0])))
    for region, values in zip(some, chunk_values(job, some, ["field"]), strict=True):
        np.testing.assert_array_equal(values, job.block(region))


@pytest.mark.parametrize("shards", [None, {"y": 32}, {"y": 32, "x": 32}])
def test_both_halo_modes_write_the_same_store(tmp_path, shards):
    for halo in ("overlap", "regenerate"):
        with dask.config.set(num_workers=1):
            simulation(halo=halo, chunks={"y": 16, "x": 8}).to_zarr(tmp_path / halo, shards=shards)
    assert contents(tmp_path / "overlap") == contents(tmp_path / "regenerate")


def test_map_overlap_hands_on_the_halos_so_that_a_strip_draws_each_cell_once(monkeypatch):
    job = simulation(domain=Grid(x=Axis(0.0, 1.0, 320)), chunks={"x": 32}, halo="overlap")._job
    drawn, calls, draw, overlap = [], [], measures.Stable.draw, da.map_overlap

    def drawing(measure, stream, cells):
        drawn.append((values := draw(measure, stream, cells)).size)
        return values

    monkeypatch.setattr(measures.Stable, "draw", drawing)
    monkeypatch.setattr(da, "map_overlap", lambda *a, **k: calls.append(1) or overlap(*a, **k))
    blocks = chunk_values(job, regions(job, np.ones(10, bool)), ["field"])
    next(blocks)
    assert len(drawn) == 2
    assert len(list(blocks)) == 9
    assert calls == [1]
    assert sum(drawn) == len(job.terms[0].operator.halo.cells((range(320),))[0])


@pytest.mark.parametrize("halo", ["overlap", "regenerate"])
def test_each_object_is_written_before_the_next_is_computed(tmp_path, halo):
    sim = simulation(halo=halo)
    sim.to_zarr(tmp_path)
    for path in tmp_path.glob("field/c/*/*"):
        path.unlink()
    manifest = manifest_for(sim._job, None, "none")
    claim = Claim(Location(tmp_path), manifest.checksum)
    work = writes(sim._job, sim._job, claim, manifest.fields, np.ones((3, 3), bool))
    steps = work.function(*work.arguments, list(work.objects))
    assert [len([*tmp_path.glob("field/c/*/*")]) for _ in steps] == [*range(1, 10)]


@pytest.mark.parametrize("halo", ["overlap", "regenerate"])
@pytest.mark.parametrize(
    ("chunks", "dtype"), [({"y": 512, "x": 512}, "float32"), ({"y": 4096, "x": 4}, "float64")]
)
def test_a_long_task_stays_within_the_planned_memory(tmp_path, halo, chunks, dtype):
    domain = Grid(y=Axis(0.0, 1.0, chunks["y"]), x=Axis(0.0, 1.0, 24 * chunks["x"] - 1))
    sim = simulation(domain=domain, chunks=chunks, halo=halo, dtype=dtype)
    with dask.config.set(scheduler="synchronous", num_workers=1):
        simulation(dtype=dtype).to_zarr(tmp_path / "warm")
        tracemalloc.start()
        sim.to_zarr(tmp_path / "store", compression="lz4")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak <= sim.plan.memory


@pytest.mark.parametrize("shape", [(), (5,), (200, 100), (2, 3, 4)])
def test_a_local_run_does_each_chosen_object_once(shape):
    chosen, results = np.asarray(np.random.default_rng(2).random(shape) < 0.3), []
    chosen.reshape(-1)[200:-200] = False
    LocalRunner(dask.threaded.get).run(per_object("test", chosen, tuple), results.append)
    assert sorted(results) == [*map(tuple, np.argwhere(chosen))] != []


def test_a_failure_stops_the_batches_of_other_threads():
    both, failed, ended = threading.Barrier(2), threading.Event(), threading.Event()
    begun = itertools.count()
    done = []

    def function(batch):
        first = next(begun) == 0
        both.wait(PATIENCE)
        if first:
            raise OverflowError
        try:
            failed.wait(PATIENCE)
            yield from map(done.append, batch)
        finally:
            ended.set()

    work = Work("test", ((i,) for i in range(20)), 1000, function, (), together=10)
    with dask.config.set(num_workers=2), pytest.raises(OverflowError):
        LocalRunner(dask.threaded.get).run(work, print)
    failed.set()
    assert ended.wait(PATIENCE)
    assert len(done) == 1
