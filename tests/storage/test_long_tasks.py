"""Long tasks on a real scheduler. Its workers are threads, so that a test can see what they do."""

import threading
from collections import Counter

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker

from dfield._storage import pacing, task
from dfield._storage.batches import per_object
from dfield._storage.runner import ClusterRunner
from tests.storage.processes import PATIENCE, wait_for

#: The worker and the object of each call, and each unpacking of a `Load`.
CALLS, UNPACKED = [], []
GO = threading.Event()


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def _hurried(monkeypatch):
    CALLS.clear()
    GO.clear()
    for name in ("_QUICKEST_NEWS", "_SLOWEST_NEWS", "_LEAST_SECONDS"):
        monkeypatch.setattr(pacing, name, 0.02)


def step(*arguments):
    """Takes a while until `GO` is set."""
    CALLS.append((get_worker().address, arguments[-1]))
    GO.wait(0.01)
    return arguments[-1]


def work(count, function=step, *arguments):
    return per_object("test", np.ones(count, bool), function, *arguments)


def wait_until_idle(client):
    wait_for(lambda: not any(w.active_threads for w in client.cluster.workers.values()))


def test_results_come_while_tasks_run_and_an_interrupt_stops_them(client):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ClusterRunner(client, PATIENCE).run(work(4000), interrupt)
    wait_until_idle(client)
    assert len(CALLS) < 2000  # the length of either task


def fail_first(index):
    if index == (0,):
        wait_for(lambda: CALLS)
        raise OverflowError
    return step(index)


def test_a_failure_stops_the_other_tasks(client):
    with pytest.raises(OverflowError):
        ClusterRunner(client, PATIENCE).run(work(4000, fail_first), lambda _: None)
    wait_until_idle(client)
    assert 0 < len(CALLS) < 2000


def test_a_worker_that_joins_takes_over_from_running_tasks(client):
    first, results = set(client.nthreads()), []

    def receive(index):
        results.append(index)
        if len(results) == 1:
            client.cluster.scale(3)
        if CALLS[-1][0] not in first:
            GO.set()

    ClusterRunner(client, PATIENCE).run(work(4000), receive)
    assert len({address for address, _ in CALLS}) == 3
    assert sorted(results) == sorted(index for _, index in CALLS) == [(i,) for i in range(4000)]


def test_a_long_task_makes_way_for_other_work(client, monkeypatch):
    monkeypatch.setattr(task, "BRIEF", 0.0)
    others = []

    def receive(_):
        if not others:
            others.append(client.submit(interlude, pure=False))

    ClusterRunner(client, PATIENCE).run(work(4000), receive)
    assert others[0].result() < 1000


def interlude():
    done = len(CALLS)
    GO.set()
    return done


class Load:
    def __reduce__(self):
        return unpack, ()


def unpack():
    UNPACKED.append(1)
    return Load()


def test_a_shared_value_is_not_sent_again_after_dask_has_tidied_up(client):
    runner = ClusterRunner(client, PATIENCE)
    shared, counts = runner.share(Load()), []
    for _ in range(2):
        runner.run(work(6, step, shared), lambda _: None)
        counts.append(len(UNPACKED))
        client.amm.run_once()
        wait_for(lambda: len(client.who_has([shared])[shared.key]) == 1)
    workers = Counter(address for address, _ in CALLS)
    assert counts == [len(workers)] * 2
    assert workers.keys() == client.nthreads().keys()
