"""One piece of work on a cluster: which task has which objects. Nothing here waits."""

import itertools
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from dfield._storage.pacing import Assignment, Backlog, slowest_news
from dfield._storage.task import Order
from dfield._storage.work import Receiver, Work


def unique(name: str) -> str:
    """A task name that no other run on the same scheduler has."""
    return f"{name}-{uuid.uuid4().hex}"


class Dispatch:
    """Each object's result is received once, whether it comes as news or at its task's end.

    `workers` is always the number of threads by address.
    """

    def __init__(self, work: Work, receive: Receiver, longest: float, *, watched: bool) -> None:
        self._receive, self._numbers = receive, itertools.count()
        self._longest, self._watched = longest, watched
        self._backlog, self._began = Backlog(work, longest), time.monotonic()
        self._running: dict[str, Assignment] = {}
        self._load: Counter[str | None] = Counter()
        #: Under which the tasks send their news. Their keys begin with it.
        self.topic = unique(work.name)

    def orders(self, workers: Mapping[str, int]) -> Iterator[tuple[str, str | None, Order]]:
        """The key, the worker and the order of a new task for each thread that lacks one."""
        threads = sum(workers.values()) or 1
        free = self._free(workers, 2 if self._backlog.plentiful(threads) else 1)
        slowest = slowest_news(threads, watched=self._watched)
        for served, address in enumerate(free):
            if not self._backlog:
                return
            key, age = f"{self.topic}-{next(self._numbers)}", self._age()
            batch = self._backlog.cut(age, threads, len(free) - served, self._running.values())
            self._running[key] = Assignment(key, batch, address, age)
            self._load[address] += 1
            yield key, address, Order(batch, self.topic, age, self._longest, slowest)

    def recalls(self, workers: Mapping[str, int]) -> list[Assignment]:
        """The tasks to call back now, for the sake of idle threads."""
        idle = len(self._free(workers, 1)) - sum(task.recalled for task in self._running.values())
        if self._backlog or idle <= 0:
            return []
        tasks = [task for task in self._running.values() if not task.recalled]
        chosen = self._backlog.worth_dividing(self._age(), tasks)[:idle]
        for task in chosen:
            task.recalled = True
        return chosen

    def hear(self, news: Mapping[str, Any]) -> bool:
        """False if the task is to be dropped: it lost its worker, and Dask has begun it anew."""
        if (task := self._running.get(news["key"])) is None:
            return True
        if news["first"] != task.done:
            self._end(news["key"])
            return False
        task.recalled = False  # if it was, the call has missed it
        self._take_in(task, news)
        return True

    def finish(self, key: str, news: Mapping[str, Any]) -> None:
        self._take_in(self._running[key], news)
        self._end(key)

    def _take_in(self, task: Assignment, news: Mapping[str, Any]) -> None:
        results = pickle.loads(news["results"])[task.done - news["first"] :]
        task.done += len(results)
        task.seen = self._age()
        task.pace = self._backlog.pace = news["pace"]
        for result in results:
            self._receive(result)

    def _end(self, key: str) -> None:
        task = self._running.pop(key)
        self._load[task.address] -= 1
        self._backlog.put_back(task.batch[task.done :])

    def _free(self, workers: Mapping[str, int], depth: int) -> list[str | None]:
        """A worker for each task that is lacking, taking turns so that few tasks spread out."""
        if not workers:  # an adaptive cluster starts workers only for tasks that wait
            return [] if self._running else [None]
        turns = (
            (turn, address)
            for address, threads in workers.items()
            for turn in range(self._load[address], depth * threads)
        )
        return [address for _, address in sorted(turns)]

    def _age(self) -> float:
        return time.monotonic() - self._began
