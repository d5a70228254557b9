import queue

import numba
import pytest
from distributed import Client, LocalCluster

from dfield._compile import compiled
from dfield._compile.events import listening, listening_to_workers
from tests.storage.processes import PATIENCE


def uncached(text, **names):
    """A function without a file has no cache."""
    return compiled(eval(text, {"__name__": __name__, **names}))


def test_nested_compilations_are_one_piece_of_news_and_other_code_is_none():
    outer, heard = uncached("lambda: inner()", inner=uncached("lambda: 1")), []
    with listening(lambda _, active: heard.append(active)):
        assert [outer(), outer(), numba.njit(lambda: 1)()] == [1, 1, 1]
    assert heard == [True, False]


def test_a_failed_compilation_ends_too():
    heard = []
    with listening(lambda _, active: heard.append(active)), pytest.raises(numba.TypingError):
        uncached("lambda: object()")()
    assert heard == [True, False]


def test_a_failing_listener_does_not_fail_the_compilation():
    with listening(lambda *_: 1 / 0):
        assert uncached("lambda: 1")() == 1


def test_a_worker_is_heard_to_begin_to_stop_and_to_leave():
    heard = queue.SimpleQueue()
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, processes=False, **options) as cluster,
        Client(cluster) as client,
        listening_to_workers(lambda *news: heard.put(news)),
    ):
        (worker,) = client.nthreads()
        client.submit(lambda: uncached("lambda: 1")()).result()
        cluster.scale(0)
        news = [heard.get(timeout=PATIENCE) for _ in range(3)]
    assert news == [(worker, True), (worker, False), (worker, False)]
