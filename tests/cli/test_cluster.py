import argparse
import os
import signal

import dask
import psutil
import pytest
from distributed import default_client

from dfield._cli.cluster import Cluster, postponing_interrupts
from dfield._cli.options import add_cluster_options, add_storage_options, storage_options
from tests.storage.processes import free_port


def parsed(*words):
    parser = argparse.ArgumentParser()
    add_cluster_options(parser)
    add_storage_options(parser)
    return parser.parse_args(words)


def options(*pairs):
    return storage_options(parsed(*(f"--storage-option={pair}" for pair in pairs)))


def test_storage_options_are_json_or_text():
    assert options() is None
    given = (
        "anon=False",
        'client_kwargs={"verify": false}',
        "profile=a=b",
        "key=1234",
        "retries=3",
    )
    assert options(*given) == {
        "anon": False,
        "client_kwargs": {"verify": False},
        "profile": "a=b",
        "key": "1234",
        "retries": 3,
    }


def test_a_malformed_storage_option_is_not_echoed():
    with pytest.raises(ValueError, match="number 2 is not of the form") as caught:
        options("anon=false", "secret:hunter2==")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "flag", ["--workers=0", "--workers=99999", "--worker-timeout=nan", "--scheduler="]
)
def test_bad_flags_are_refused(flag):
    with pytest.raises(ValueError, match=flag.partition("=")[0]):
        Cluster(parsed(flag))


def test_the_scheduler_comes_from_the_environment_and_its_absence_is_told(monkeypatch):
    address = f"tcp://127.0.0.1:{free_port()}"
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", address)
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "200ms"}),
        pytest.raises(ConnectionError, match=f"cannot reach a scheduler at {address}"),
        Cluster(parsed()).connect(),
    ):
        pytest.fail("there is no scheduler")


def test_local_workers_are_single_threaded_processes_on_loopback(monkeypatch):
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", "tcp://127.0.0.1:1")  # --workers goes before it
    with Cluster(parsed("--workers=2")).connect():
        client = default_client()
        assert list(client.nthreads().values()) == [1, 1]
        assert set(client.run(os.getenv, "OPENBLAS_NUM_THREADS").values()) == {"1"}
        pids = {os.getpid(), *client.run(os.getpid).values()}
        sockets = [each for pid in pids for each in psutil.Process(pid).net_connections()]
    assert len(pids) == 3
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}


@pytest.mark.parametrize("interrupts", [1, 2])
def test_one_interrupt_can_wait_but_not_two(interrupts):
    survived = 0
    with pytest.raises(KeyboardInterrupt), postponing_interrupts():
        for _ in range(interrupts):
            signal.raise_signal(signal.SIGINT)
            survived += 1
    assert survived == 1
