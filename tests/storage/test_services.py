"""The limits and habits of Google Cloud Storage, obstore and Icechunk."""

import sys
from collections import Counter
from types import SimpleNamespace

import dask
import icechunk
import obstore.exceptions
import obstore.store
import pytest
import xarray as xr
from zarr.storage import ObjectStore, StorePath

import dfield
from dfield._storage import failures, open_field
from dfield._storage.claim import Claim
from dfield._storage.location import Location
from dfield._storage.manifest import read
from dfield._storage.preflight import check_store, probe
from tests.storage.processes import Processes
from tests.storage.servers import SECRET, TinyGCS, serving
from tests.storage.stores import (
    SMALL_SPEC,
    HookedStore,
    contents,
    edit_attributes,
    ensemble,
    simulation,
    status,
)


@pytest.fixture(autouse=True)
def _hurried(monkeypatch):
    monkeypatch.setattr(failures, "WAITS", [0] * len(failures.WAITS))


def crowd(locations):
    """A runner with one worker for each of these views of the store."""

    def run_everywhere(function, _, key):
        return {f"worker {n}": function(location, key) for n, location in enumerate(locations)}

    return SimpleNamespace(run_everywhere=run_everywhere)


def test_a_hundred_workers_answer_the_probe_without_writing_any_key_twice(tmp_path):
    written = []
    location = Location(HookedStore(tmp_path, written.append))
    with probe(location) as key:
        check_store(crowd([location] * 100), location, key)
    assert len(written) == len(set(written)) == 101
    assert not any(tmp_path.iterdir())


def test_one_worker_with_its_own_copy_is_not_hidden_by_the_others():
    objects = {}
    location = Location(objects)
    with probe(location) as key, pytest.raises(RuntimeError, match="their own copy"):
        check_store(crowd([location, Location(dict(objects)), location]), location, key)


def test_a_run_writes_only_the_manifest_more_than_once(tmp_path):
    written = []
    simulation().to_zarr(HookedStore(tmp_path, written.append))
    written.clear()
    ensemble(4).to_zarr(HookedStore(tmp_path, written.append), overwrite=True)
    assert {key: n for key, n in Counter(written).items() if n > 1} == {"zarr.json": 3}


def test_a_late_write_is_withdrawn_though_other_workers_take_up_the_manifest(tmp_path):
    simulation().to_zarr(tmp_path)

    def hook(key):
        if key == "field/c/0/0":
            simulation(seed=8).to_zarr(tmp_path, overwrite=True)
        else:
            edit_attributes(tmp_path, dfield_status="unfinished")
            raise OSError("429: the object exceeded the rate limit")

    location = Location(HookedStore(tmp_path, hook))
    with pytest.raises(RuntimeError, match="another run"):
        Claim(location, read(location).checksum).put("field/c/0/0", b"late")
    assert status(tmp_path) == "unfinished"
    assert dfield.verify(tmp_path).missing == ("field/c/0/0",)


def test_gs_through_gcsfs_which_waits_out_a_429_but_not_a_403(tmp_path):
    refused = Counter()

    class StrictGCS(TinyGCS):
        def refusal(self, name):
            too_soon = name in self.server.objects and not refused[429]
            status = 403 if name.startswith("denied/") else 429 if too_soon else None
            refused[status] += 1
            return status

    (tmp_path / "spec.toml").write_text(SMALL_SPEC)
    dfield.load_spec(tmp_path / "spec.toml").to_zarr(tmp_path / "whole")
    script = (
        "import dfield; sim = dfield.load_spec('spec.toml'); options = {'token': 'anon'}\n"
        "for _ in range(2): sim.to_zarr('gs://b/f', overwrite=True, storage_options=options)\n"
        "assert dfield.verify('gs://b/f', options)\n"
        "sim.to_zarr('gs://b/denied', storage_options=options)"
    )
    with serving(StrictGCS) as (endpoint, objects), Processes(tmp_path) as processes:
        # The second setting, read on import, keeps gcsfs from using gRPC beside the endpoint.
        env = {"STORAGE_EMULATOR_HOST": endpoint, "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false"}
        run = processes.start(sys.executable, "-c", script, env=env)
        assert run.finish() == 1
    assert "PermissionError: cannot write to gs://b/denied: Forbidden" in run.output
    assert (refused[429], refused[403]) == (1, 3)
    assert objects == {f"f/{key}": data for key, data in contents(tmp_path / "whole").items()}


@pytest.mark.parametrize(
    ("error", "kind", "tries"),
    [
        (OSError('{ "code": 403, "message": "No access." }'), PermissionError, 3),
        (OSError("b/f/field/c/0: 403"), PermissionError, 3),
        (obstore.exceptions.PermissionDeniedError("No access."), PermissionError, 3),
        (OSError("b/f/field/c/403: 503"), OSError, 9),
    ],
)
def test_other_forms_of_denial_are_not_waited_out(error, kind, tries):
    calls = []

    def action():
        calls.append(error)
        raise error

    with pytest.raises(OSError) as caught:
        failures.retried(action, "delete", frozenset())
    assert (caught.type, len(calls)) == (kind, tries)


@pytest.mark.parametrize("prefix", ["", "a/b.zarr"])
def test_an_object_store_through_a_stores_whole_life(tmp_path, prefix):
    memory = obstore.store.MemoryStore()
    store, lead = StorePath(ObjectStore(memory), prefix), f"{prefix}/".lstrip("/")
    simulation().to_zarr(store)
    ensemble(4).to_zarr(store, overwrite=True, shards={"y": 32})
    ensemble(7).to_zarr(store)
    memory.put(f"{lead}field/c/0/0/1", b"short")
    assert dfield.verify(store).damaged == ("field/c/0/0/1",)
    ensemble(7).to_zarr(store, repair=True)

    ensemble(7).to_zarr(tmp_path, shards={"y": 32})
    paths = [item["path"] for item in memory.list().collect()]
    held = {path.removeprefix(lead): bytes(memory.get(path).bytes()) for path in paths}
    assert held == contents(tmp_path)
    xr.testing.assert_identical(open_field(store), open_field(tmp_path))


def test_an_object_stores_errors_give_no_credentials_away():
    class Denying(ObjectStore):
        async def get(self, *_):
            raise obstore.exceptions.UnauthenticatedError(f"{SECRET} is wrong for my-bucket")

    store = Denying(obstore.store.MemoryStore())
    store.store = SimpleNamespace(config={"secret_access_key": SECRET, "bucket": "my-bucket"})
    with pytest.raises(PermissionError, match=r": \*\*\* is wrong for my-bucket"):
        Location(store).get("zarr.json")


def test_a_store_that_cannot_travel_to_the_workers_is_refused(loopback_client):
    memory = obstore.store.MemoryStore()
    with (
        dask.config.set(scheduler=loopback_client),
        pytest.raises(RuntimeError, match="cannot be sent to the workers"),
    ):
        simulation().to_zarr(ObjectStore(memory))
    assert not memory.list().collect()


def test_icechunk_is_refused_at_once_with_a_way_that_works():
    repository = icechunk.Repository.create(icechunk.in_memory_storage())
    session, sim = repository.writable_session("main"), ensemble(4)
    with pytest.raises(ValueError, match="Icechunk") as caught:
        sim.to_zarr(session.store)
    assert not session.has_uncommitted_changes

    names = {"simulation": sim, "session": session, "message": "Add the field"}
    for statement in str(caught.value).rpartition(": ")[2].split(", then "):
        exec(statement, names)
    committed = repository.readonly_session("main").store
    xr.testing.assert_identical(xr.open_zarr(committed, consolidated=False), sim.to_xarray())
    with pytest.raises(ValueError, match="not a dfield store"):
        dfield.verify(committed)
