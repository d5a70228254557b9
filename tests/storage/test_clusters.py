"""Kills and failures on real Dask processes. Each ends with the bits of an undisturbed run."""

import os
import pickle
import resource
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from distributed import Client, Security
from zarr.storage import MemoryStore

import dfield
from dfield import kernels
from dfield._cli.main import main
from dfield._storage import runner
from tests.storage.processes import Cluster, wait_for
from tests.storage.servers import KEY, SECRET
from tests.storage.stores import (
    SPEC,
    contents,
    flip_bit,
    simulation,
    stamps,
    status,
    three_variables,
)

CHUNKS = 3 * 4


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    path = tmp_path_factory.mktemp("spec") / "spec.toml"
    path.write_text(SPEC.replace("size = 90", "size = 40").replace("size = 100", "size = 50"))
    return path


@pytest.fixture(scope="module")
def whole(spec):
    dfield.load_spec(spec).to_zarr(spec.with_name("whole"))
    return contents(spec.with_name("whole"))


@pytest.fixture(scope="module")
def _cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster.launch(workers=0)


@pytest.fixture
def cluster(_cluster, monkeypatch):
    """At least one worker, whatever the last test did to them. Each takes seconds to start."""
    _cluster.add_workers(1 - len(_cluster.workers))
    monkeypatch.setattr(runner, "_CENSUS_SECONDS", 0.5)
    yield _cluster
    _cluster.open_gate()


def held_midway(cluster, spec, store, *flags):
    cluster.close_gate(passes=2)
    process = cluster.dfield("run", spec, store, "--scheduler", cluster.address, *flags)
    cluster.wait_at_gate(process)
    return process


def assert_fails(process, message, status=2):
    assert process.finish() == status, process.output
    assert message in process.output
    assert "Traceback" not in process.output


def assert_resumes(spec, store, whole):
    assert status(store) == "unfinished"
    kept = stamps(store)
    assert 0 < len(kept) < CHUNKS
    assert np.isnan(xr.open_zarr(store).field).any()
    dfield.load_spec(spec).to_zarr(store)
    assert contents(store) == whole
    assert kept.items() <= stamps(store).items()


@pytest.mark.parametrize("halo", ["overlap", "regenerate"])
def test_a_run_outlives_all_the_workers_that_it_began_with(cluster, tmp_path, halo):
    sim = simulation(kernel=kernels.Stationary(lambda lag: 9 - lag["x"], radius=8.0), halo=halo)
    sim.to_zarr(tmp_path / "whole")
    cluster.close_gate(passes=1)
    with Client(cluster.address), ThreadPoolExecutor(1) as pool:
        writing = pool.submit(sim.to_zarr, tmp_path / "store", worker_timeout=60)
        cluster.wait_at_gate(cluster.scheduler)
        for worker in list(cluster.workers):
            cluster.remove_worker(worker)
        cluster.add_workers(1)
        writing.result()
    assert contents(tmp_path / "store") == contents(tmp_path / "whole")


def test_sigkill_of_a_worker_and_of_the_client_then_damage_on_s3(cluster, spec, whole, s3, capsys):
    cluster.add_workers(2 - len(cluster.workers))
    process = held_midway(cluster, spec, s3.url(), *s3.flags)
    cluster.remove_worker(cluster.workers[0])
    process.destroy()
    assert status(s3.url(), storage_options=s3.options) == "unfinished"
    cluster.open_gate()
    where = [s3.url(), "--scheduler", cluster.address, *s3.flags]
    assert main(["run", str(spec), *where]) == 0
    assert s3.contents() == whole

    flipped = bytes([whole["field/c/2/2"][0] ^ 1]) + whole["field/c/2/2"][1:]
    for key, body in {"0/3": whole["field/c/0/3"][:100], "2/2": flipped}.items():
        s3.client().put_object(Bucket=s3.name, Key=f"field.zarr/field/c/{key}", Body=body)
    assert (main(["verify", *where]), main(["verify", *where, "--repair"])) == (1, 0)
    said = "".join(capsys.readouterr())
    assert "chunks are there already" in said
    assert "damaged: field/c/0/3\n  damaged: field/c/2/2" in said
    assert s3.contents() == whole
    logs = said + "".join(path.read_text() for path in cluster.folder.glob("*.log"))
    assert KEY not in logs and SECRET not in logs


def test_ctrl_c_stops_the_cluster_too_and_says_how_to_resume(cluster, spec, whole, tmp_path):
    process = held_midway(cluster, spec, tmp_path, "--overwrite")
    process.signal_group(signal.SIGINT)
    assert_fails(process, "To resume, run the same command without --overwrite", 130)
    with Client(cluster.address, set_as_default=False) as client:
        wait_for(lambda: not any(client.processing().values()), cluster.scheduler)
    cluster.open_gate()
    assert_resumes(spec, tmp_path, whole)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_failing_writes_end_the_run_with_the_cause(cluster, tmp_path):
    sim = simulation(chunks={"y": 40, "x": 45}, realizations=400)
    sim.to_zarr(tmp_path / "whole")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with Client(cluster.address):
        try:
            for worker in cluster.workers:
                resource.prlimit(worker.pid, resource.RLIMIT_FSIZE, (200_000, limits[1]))
            with pytest.raises(OSError, match=r"cannot write field/c/.*File too large"):
                sim.to_zarr(tmp_path / "store")
        finally:
            for worker in cluster.workers:
                resource.prlimit(worker.pid, resource.RLIMIT_FSIZE, limits)
        assert status(tmp_path / "store") == "unfinished"
        sim.to_zarr(tmp_path / "store")
    assert contents(tmp_path / "store") == contents(tmp_path / "whole")


def test_an_overflow_on_a_worker_reaches_the_user(cluster, tmp_path):
    sim = simulation(kernel=kernels.Epanechnikov(radius=8.0, amplitude=1e37), dtype="float32")
    with Client(cluster.address), pytest.raises(OverflowError, match="too large for float32"):
        sim.to_zarr(tmp_path)


def test_no_field_data_reach_the_client(cluster, tmp_path, monkeypatch):
    gather, results = Client._gather, []

    async def recording(*arguments, **options):
        gathered = await gather(*arguments, **options)
        results.extend(gathered)
        return gathered

    monkeypatch.setattr(Client, "_gather", recording)
    with Client(cluster.address):
        simulation().to_zarr(tmp_path)
        flip_bit(tmp_path / "field/c/0/1")
        assert dfield.verify(tmp_path).damaged == ("field/c/0/1",)
    assert len(results) > 6
    assert max(len(pickle.dumps(result)) for result in results) < 400  # a chunk takes 2,048 bytes


@pytest.mark.skipif(not os.path.isdir("/proc/self/cwd"), reason="needs Linux")
def test_workers_that_see_another_store_are_refused_at_once(cluster, tmp_path, monkeypatch):
    simulation().to_zarr(tmp_path / "store")
    before = contents(tmp_path)
    monkeypatch.chdir(tmp_path)
    with Client(cluster.address):
        # Like a local path on a remote cluster, this leads somewhere else in each process.
        for name in ("store", "new/store"):
            with pytest.raises(RuntimeError, match=r"worker tcp://.* does not see the store"):
                simulation(seed=8).to_zarr(f"/proc/self/cwd/{name}", overwrite=True)
        with pytest.raises(RuntimeError, match="their own copy"):
            simulation().to_zarr(MemoryStore())
    assert contents(tmp_path) == before
    assert not (tmp_path / "new").exists() and not (cluster.folder / "store").exists()


def test_a_worker_with_another_dfield_or_none_is_refused(cluster, tmp_path):
    with Client(cluster.address) as client:
        odd = list(client.nthreads())[:1]
        client.run(exec, "import dfield", {}, workers=odd)
        for place, value, message in [
            ("sys.modules['dfield'].__version__", "'0.0.1'", "has dfield 0.0.1"),
            ("sys.modules['dfield']", "None", "cannot import dfield"),
        ]:
            client.run(exec, f"import sys; sys.kept, {place} = {place}, {value}", {}, workers=odd)
            try:
                with pytest.raises(RuntimeError, match=f"the worker {odd[0]} {message}"):
                    simulation().to_zarr(tmp_path / "store")
            finally:
                client.run(exec, f"import sys; {place} = sys.kept", {}, workers=odd)
    assert not any(tmp_path.iterdir())


def test_losing_every_worker_ends_the_run_after_the_stated_time(cluster, spec, whole, tmp_path):
    process = held_midway(cluster, spec, tmp_path, "--worker-timeout", "1.5")
    for worker in list(cluster.workers):
        cluster.remove_worker(worker)
    assert_fails(process, "has had no workers for 1.5 s")
    assert_resumes(spec, tmp_path, whole)


def test_a_run_over_tls_and_sigkill_of_its_scheduler(spec, whole, tmp_path):
    security = Security.temporary()
    (tmp_path / "cert.pem").write_text(security.tls_ca_file)
    (tmp_path / "key.pem").write_text(security.tls_client_key)
    tls = {"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True"}
    tls["DASK_DISTRIBUTED__COMM__TLS__CA_FILE"] = "cert.pem"
    kinds = ("cert", "key")
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        tls |= {f"DASK_DISTRIBUTED__COMM__TLS__{role}__{n.upper()}": f"{n}.pem" for n in kinds}
    with Cluster(tmp_path, "tls", **tls) as cluster:
        assert cluster.launch(workers=1).address.startswith("tls://")
        process = held_midway(cluster, spec, "killed")
        cluster.scheduler.destroy()
        assert_fails(process, "lost the connection to the scheduler")
        assert "To resume" in process.output
    assert_resumes(spec, tmp_path / "killed", whole)


def test_three_variables_resume_after_a_kill_between_two_of_them(cluster, tmp_path):
    three_variables().to_zarr(tmp_path / "whole")
    store, workers = tmp_path / "store", len(cluster.workers)
    cluster.close_gate(passes=1)
    with Client(cluster.address), ThreadPoolExecutor(1) as pool:
        writing = pool.submit(three_variables().to_zarr, store, worker_timeout=0.1)
        held = [cluster.folder / f"held-{worker.pid}" for worker in cluster.workers]
        wait_for(lambda: all(path.exists() for path in held) or writing.done())
        for worker in list(cluster.workers):
            cluster.remove_worker(worker)
        with pytest.raises(TimeoutError):
            writing.result()
    kept = [stamps(store, f"{name}/c") for name in ("porosity", "field", "facies")]
    assert [len(each) for each in kept] == [2 * workers, workers, workers]
    three_variables().to_zarr(store)
    assert contents(store) == contents(tmp_path / "whole")
    assert all(each.items() <= stamps(store, "").items() for each in kept)
