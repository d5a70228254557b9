"""One piece of work on a cluster: a task for each thread, and the next when that one ends."""

import contextlib
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from distributed import Future, Status, get_worker

from dfield._storage.work import Receiver, Work
from dfield._storage.pacing import Backlog, Batch, news_interval

#: Starts `function(*arguments)` under a key, on the worker with this address if that is there.
Submit: TypeAlias = Callable[[str, str | None, Callable[..., Any], tuple[Any, ...]], Future]


def unique(name: str) -> str:
    """A task name that no other run on the same scheduler has."""
    return f"{name}-{uuid.uuid4().hex}"


class _Report(NamedTuple):
    """The results for the first objects of a batch, and the time that they took."""

    results: list[Any]
    seconds: float


@dataclass
class _Running:
    batch: Batch
    address: str | None
    received: int = 0


class Dispatch:
    """Each object's result is received once, whether it comes as news or at the task's end."""

    def __init__(self, work: Work, submit: Submit, receive: Receiver) -> None:
        self._work, self._submit, self._receive = work, submit, receive
        self._backlog, self._began = Backlog(work), time.monotonic()
        self._running: dict[Any, _Running] = {}
        self._load: Counter[str | None] = Counter()
        #: Under which the tasks send their news.
        self.topic = unique("dfield")

    def feed(self, workers: Mapping[str, int]) -> Iterator[Future]:
        """New tasks for the threads that lack one. `workers` has their number by address."""
        # An adaptive cluster starts workers only for tasks that wait.
        places: Mapping[Any, int] = workers or {None: 1}
        threads = sum(places.values())
        depth = 2 if self._backlog.plentiful(threads) else 1
        free = sorted(
            (turn, address)
            for address, count in places.items()
            for turn in range(self._load[address], depth * count)
        )
        for served, (_, address) in enumerate(free):
            if not self._backlog:
                return
            batches = (task.batch for task in self._running.values())
            age = time.monotonic() - self._began
            yield self._start(self._backlog.cut(age, threads, len(free) - served, batches), address)

    def _start(self, batch: Batch, address: str | None) -> Future:
        work, key = self._work, unique(self._work.name)
        self._running[key] = _Running(batch, address)
        self._load[address] += 1
        arguments = (self.topic, batch, work.function, *work.arguments)
        return self._submit(key, address, _work_through, arguments)

    def finish(self, key: Any, report: _Report) -> None:
        task = self._running[key]
        self._backlog.timed(len(report.results), report.seconds)
        self._deliver(task, report.results[task.received :])
        self._end(key)

    def hear(self, news: Mapping[str, Any]) -> bool:
        """False if the task is to be dropped: it lost its worker, and Dask has begun it anew."""
        if (task := self._running.get(news["key"])) is None:
            return True
        if news["first"] != task.received:
            self._end(news["key"])
            return False
        self._deliver(task, pickle.loads(news["results"]))
        return True

    def _deliver(self, task: _Running, results: list[Any]) -> None:
        task.received += len(results)
        for result in results:
            self._receive(result)

    def _end(self, key: Any) -> None:
        task = self._running.pop(key)
        self._load[task.address] -= 1
        self._backlog.put_back(task.batch.objects[task.received :])


def _work_through(
    topic: str, batch: Batch, function: Callable[..., Any], *arguments: Any
) -> _Report:
    """The task itself. Dask cannot interrupt one, so it looks up after each object."""
    worker, began = get_worker(), time.monotonic()
    key, results = worker.get_current_task(), []
    told, told_at = 0, 0.0
    with contextlib.closing(function(*arguments, batch.objects)) as steps:
        for result in steps:
            results.append(result)
            spent = time.monotonic() - began
            if spent > batch.seconds or len(results) == len(batch.objects):
                break
            if not _wanted(worker, key):
                break
            if spent - told_at >= news_interval(batch.cut + told_at):
                news = {"key": key, "first": told, "results": pickle.dumps(results[told:])}
                worker.log_event(topic, news)
                told, told_at = len(results), spent
    return _Report(results, time.monotonic() - began)


def _wanted(worker: Any, key: Any) -> bool:
    """Not once the client has let go or is gone, or the worker is paused, retiring or closing."""
    task = worker.state.tasks.get(key)
    return worker.status == Status.running and task is not None and task.state == "executing"
