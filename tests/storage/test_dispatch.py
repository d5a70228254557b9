"""Who gets which objects, on a cluster that is played out on a made-up clock."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfield._storage import dispatch
from dfield._storage.pacing import LONGEST, news_interval
from dfield._storage.task import Order
from dfield._storage.work import Work


@dataclass
class Task:
    key: str
    order: Order
    done: int = 0
    told: int = 0
    spent: float = 0.0
    told_at: float = 0.0
    recalled: bool = False

    def news(self, first, pace):
        results = pickle.dumps(self.order.batch[first : self.done, 0].tolist())
        return {"key": self.key, "first": first, "pace": pace, "results": results}


class Play:
    """Workers of one thread, with their seconds for an object and the time at which they join."""

    def __init__(self, count, workers):
        self.now, self.tasks, self.messages, self.received = 0.0, 0, 0, []
        self._workers = {str(n): worker for n, worker in enumerate(workers)}
        self._queues = {name: [] for name in self._workers}
        self._events = {name: joins for name, (_, joins) in self._workers.items()}
        work = Work("test", ((i,) for i in range(count)), count, iter, ())
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(dispatch.Dispatch, "_age", lambda _: self.now)
            self._dispatch = dispatch.Dispatch(work, self.received.append, LONGEST, watched=False)
            while len(self.received) < count:
                name = min(self._events, key=self._events.get)
                self.now = self._events.pop(name)
                self._advance(name)

    def _advance(self, name):
        queue, pace, heard = self._queues[name], self._workers[name][0], True
        if queue and self.now > self._workers[name][1]:
            task = queue[0]
            task.done, task.spent = task.done + 1, task.spent + pace
            order = task.order
            interval = news_interval(order.age + task.told_at, order.slowest_news)
            if task.done == len(order.batch) or task.recalled or task.spent > order.longest:
                self._dispatch.finish(queue.pop(0).key, task.news(0, pace))
            elif heard := task.spent - task.told_at >= interval:
                assert self._dispatch.hear(task.news(task.told, pace))
                task.told, task.told_at, self.messages = task.done, task.spent, self.messages + 1
        if heard:
            self._feed()
        for other in [*self._queues] if heard else [name]:
            if self._queues[other]:
                self._events.setdefault(other, self.now + self._workers[other][0])

    def _feed(self):
        present = {name: 1 for name, (_, joins) in self._workers.items() if joins <= self.now}
        for key, name, order in self._dispatch.orders(present):
            self._queues[name].append(Task(key, order))
            self.tasks += 1
        for recalled in self._dispatch.recalls(present):
            for task in self._queues[recalled.address]:
                task.recalled |= task.key == recalled.key


def ideal(count, workers):
    """The time by which the workers would be done if objects could be split, all having joined."""
    return (count + sum(joins / pace for pace, joins in workers)) / sum(1 / p for p, _ in workers)


@pytest.mark.parametrize(
    ("count", "workers"),
    [
        (2401, [(0.1, 0), (0.11, 0)]),
        (30_000, [(0.1, 0), (0.13, 0)]),
        (20_000, [(0.2 + n / 1000, 0) for n in range(40)]),
        (3000, [(0.1, 0), (0.1, 0), (1.0, 0)]),
        (2000, [(1.0, 0), *[(1.0, 20)] * 9]),
    ],
    ids=["two", "long", "many", "one slow", "late"],
)
def test_few_tasks_keep_all_workers_busy_to_the_end(count, workers):
    play = Play(count, workers)
    assert play.now <= 1.05 * ideal(count, workers)
    # At 10 ms for a task and 2 ms for a message.
    assert 0.01 * play.tasks + 0.002 * play.messages <= play.now * len(workers) / 1000


def test_a_small_run_uses_every_worker():
    assert Play(8, [(60.0, 0)] * 8).now == 60.0


@settings(max_examples=30)
@given(
    st.integers(1, 300),
    st.lists(st.tuples(st.sampled_from([0.01, 1.0, 400.0]), st.integers(0, 9)), max_size=4),
)
def test_every_object_is_received_once(count, others):
    assert sorted(Play(count, [(2.0, 0), *others]).received) == [*range(count)]


def test_a_task_that_begins_anew_is_dropped_and_only_its_rest_is_done_again():
    received, work = [], Work("test", ((i,) for i in range(10)), 10, iter, ())
    dispatcher = dispatch.Dispatch(work, received.append, LONGEST, watched=False)
    ((key, _, order),) = dispatcher.orders({"lost": 1})
    assert dispatcher.hear(Task(key, order, done=6).news(0, 1.0))
    assert not dispatcher.hear(Task(key, order, done=2).news(0, 1.0))
    ((_, address, order),) = dispatcher.orders({"new": 1})
    assert (address, received) == ("new", [*range(6)])
    np.testing.assert_array_equal(order.batch[:, 0], range(6, 10))
