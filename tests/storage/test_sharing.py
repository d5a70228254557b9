"""Two runs on one store."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest

import dfield
from dfield._storage import open_field
from dfield._storage.claim import Claim
from dfield._storage.location import Location
from dfield._storage.manifest import read
from tests.storage.processes import PATIENCE
from tests.storage.stores import HookedStore, contents, ensemble, simulation, status


@pytest.fixture(autouse=True)
def _one_task_at_a_time():
    with dask.config.set(scheduler="synchronous"):
        yield


@contextlib.contextmanager
def stalled(sim, store, at):
    """A run that has passed all its checks, and hangs in its write of the key `at`."""
    reached, released = threading.Event(), threading.Event()

    def hook(key):
        if key.startswith(at):
            reached.set()
            released.wait(PATIENCE)

    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(sim.to_zarr, HookedStore(store, hook))
        try:
            assert reached.wait(PATIENCE)
            yield run
        finally:
            released.set()


def undisturbed(tmp_path, sim):
    sim.to_zarr(tmp_path / "whole")
    return contents(tmp_path / "whole")


def test_two_runs_of_one_field_both_finish(tmp_path):
    store = tmp_path / "store"
    with stalled(simulation(), store, "field/c/1/1") as first:
        simulation().to_zarr(store)
    first.result()
    assert contents(store) == undisturbed(tmp_path, simulation())


def test_of_two_runs_that_both_found_no_store_only_one_creates_it(tmp_path):
    store = tmp_path / "store"
    with stalled(simulation(seed=1), store, ".dfield-probe") as first:
        simulation(seed=2).to_zarr(store)
    with pytest.raises(ValueError, match="seed is 2 in the store and 1 here"):
        first.result()
    assert contents(store) == undisturbed(tmp_path, simulation(seed=2))


def test_runs_without_a_seed_that_start_together_agree_on_one(tmp_path):
    sims = [simulation(seed=None) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda sim: sim.to_zarr(tmp_path / "store"), sims))
    seed = int(open_field(tmp_path / "store").seed)
    assert contents(tmp_path / "store") == undisturbed(tmp_path, simulation(seed=seed))


@pytest.mark.parametrize(
    ("changes", "overwrite"), [({"realizations": 4, "seed": 8}, True), ({"realizations": 6}, False)]
)
def test_a_late_write_of_a_superseded_run_is_withdrawn(tmp_path, changes, overwrite):
    store, successor = tmp_path / "store", ensemble(**changes)
    with stalled(ensemble(4), store, "field/c/1/1/0") as first:
        successor.to_zarr(store, overwrite=overwrite)
    with pytest.raises(RuntimeError, match="another run has replaced or extended"):
        first.result()
    assert status(store) == "unfinished"
    assert dfield.verify(store).missing == ("field/c/1/1/0",)
    successor.to_zarr(store)
    assert contents(store) == undisturbed(tmp_path, successor)


def test_a_late_backup_of_a_superseded_run_is_put_right(tmp_path):
    store = tmp_path / "store"
    with stalled(simulation(), store, "field/dfield.json") as first:
        simulation(seed=8).to_zarr(store, overwrite=True)
    with pytest.raises(RuntimeError, match="another run"):
        first.result()
    assert contents(store) == undisturbed(tmp_path, simulation(seed=8))


def test_a_superseded_run_writes_nothing_more(tmp_path):
    store = tmp_path / "store"

    def replace_midway(done, total):
        if done == 4:
            simulation(seed=8).to_zarr(store, overwrite=True)

    with pytest.raises(RuntimeError, match="another run"):
        simulation().to_zarr(store, progress=replace_midway)
    assert contents(store) == undisturbed(tmp_path, simulation(seed=8))


def test_a_late_worker_with_another_version_writes_nothing(tmp_path):
    simulation().to_zarr(tmp_path)
    before, location = contents(tmp_path), Location(tmp_path)
    claim = Claim(location, read(location).checksum, version="0.0.1")
    with pytest.raises(RuntimeError, match=r"a worker has dfield .* this run has dfield 0\.0\.1"):
        claim.put("field/c/0/0", b"other bits")
    assert contents(tmp_path) == before
