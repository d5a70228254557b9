"""Runs work on Dask, with only a few tasks held at a time."""

import asyncio
import concurrent.futures
import contextlib
import itertools
import logging
import pickle
import queue
import time
import warnings
from collections.abc import Callable, Coroutine, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import cloudpickle
import dask
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import Task
from distributed import Client, Future, KilledWorker
from distributed.client import FutureCancelledError

from dfield._storage.array import Index
from dfield._storage.dispatch import Dispatch, unique
from dfield._storage.pacing import BRIEF, LONGEST, Assignment, news_interval
from dfield._storage.task import recall, work_through
from dfield._storage.work import Receiver, Work

logger = logging.getLogger("dfield")

#: Seconds without any worker after which a run gives up.
WORKER_TIMEOUT = 300.0
#: A local scheduler drains between graphs, so each has this many tasks for a thread.
_LOCAL_BACKLOG = 32
#: Objects are put together only as far as leaves this many tasks for each local thread.
_LOCAL_TASKS = 4
#: Dask blames a task after a few deaths, which a wave of pre-emptions can also cause.
_CHANCES = 3
#: The most seconds for which the client sleeps without a look at the cluster's state.
_POLL_SECONDS = 2.0
#: The cluster's workers are counted once for this many seconds of their work.
_CENSUS_SECONDS = 30.0

Outcome: TypeAlias = concurrent.futures.Future[Any]


@dataclass
class _Switch:
    """Tells the tasks in other threads that the run is over. Unlike an Event it can be pickled."""

    on: bool = True


class LocalRunner:
    """On one of Dask's schedulers for a single machine, where a task costs next to nothing."""

    def __init__(self, get: Callable[..., Any]) -> None:
        self._get = get

    def share(self, value: Any) -> Any:
        return value

    def run(self, work: Work, receive: Receiver) -> None:
        threads = dask.config.get("num_workers", None) or CPU_COUNT
        size = max(min(work.together, work.count // (_LOCAL_TASKS * threads)), 1)
        name, switch = unique(work.name), _Switch()
        batches = iter(lambda: list(itertools.islice(work.objects, size)), [])
        tasks = (
            Task((name, *batch[0]), _while_on, switch, batch, work.function, *work.arguments)
            for batch in batches
        )
        try:
            while some := list(itertools.islice(tasks, _LOCAL_BACKLOG * threads)):
                self._compute({task.key: task for task in some}, receive)
        finally:
            switch.on = False

    def _compute(self, graph: dict[Any, Task], receive: Receiver) -> None:
        waiting = set(graph)

        def finished(key: Any, results: list[Any], *_: Any) -> None:
            if key in waiting:
                waiting.remove(key)
                for result in results:
                    receive(result)

        callbacks = [*Callback.active, (None, None, None, finished, None)]
        results = self._get(graph, list(graph), callbacks=callbacks)
        for key, result in zip(graph, results, strict=True):  # not every scheduler calls back
            finished(key, result)

    def run_each(
        self, function: Callable[..., Any], shared: Any, items: Sequence[Any], receive: Receiver
    ) -> None:
        tasks = (Task(unique("task"), _listed, partial(function, shared, item)) for item in items)
        self._compute({task.key: task for task in tasks}, receive)

    def run_everywhere(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        task = Task(unique("probe"), function, *arguments)
        return {"a worker": self._get({task.key: task}, [task.key])[0]}


def _listed(function: Callable[[], Any]) -> list[Any]:
    return [function()]


def _while_on(
    switch: _Switch, batch: Sequence[Index], function: Callable[..., Any], *arguments: Any
) -> list[Any]:
    return list(itertools.takewhile(lambda _: switch.on, function(*arguments, batch)))


class ClusterRunner:
    """On a `distributed` cluster, which may lose workers, all of them, or its scheduler."""

    def __init__(self, client: Client, worker_timeout: float, *, watched: bool = False) -> None:
        self.client = client
        self._worker_timeout, self._watched = worker_timeout, watched
        #: The number of threads, by address.
        self._workers: dict[str, int] = client.nthreads()
        #: By address and by key, a worker's own name for a shared value.
        self._copies: dict[str | None, dict[Any, Future]] = {}
        self._census: Outcome | None = None
        self._began = self._polled = time.monotonic()
        self._deserted_since: float | None = None

    def share(self, value: Any) -> Future:
        """It reaches each worker once. Unlike scattered data, the scheduler can make it again."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As bytes, so that the scheduler needs none of the user's modules.
            return self.client.submit(pickle.loads, cloudpickle.dumps(value), key=unique("job"))

    def run(self, work: Work, receive: Receiver) -> None:
        if not work.count:
            return
        adaptive = getattr(self.client.cluster, "_adaptive", None) is not None
        longest = BRIEF if adaptive else LONGEST
        dispatch = Dispatch(work, receive, longest, watched=self._watched)
        inbox = queue.SimpleQueue[Any]()

        def feed(workers: Mapping[str, int]) -> Iterator[Future]:
            for key, address, order in dispatch.orders(workers):
                arguments = (order, work.function, *work.arguments)
                yield self._submit(key, address, work_through, arguments)
            if tasks := dispatch.recalls(workers):
                self._start(self._recall(tasks))

        self.client.subscribe_topic(dispatch.topic, lambda event: inbox.put(event[1]))
        try:
            self._collect(feed, dispatch.finish, inbox, dispatch.hear)
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be gone
                self.client.unsubscribe_topic(dispatch.topic)

    def run_each(
        self, function: Callable[..., Any], shared: Any, items: Sequence[Any], receive: Receiver
    ) -> None:
        """One task for each of a few slow items, whose results are too large to send as news."""
        self._workers = self.client.nthreads()
        threads = [
            at
            for turn in range(max(self._workers.values(), default=0))
            for at, n in self._workers.items()
            if turn < n
        ]
        places = zip(items, itertools.cycle(threads or [None]))
        futures = (
            self._submit(unique("task"), at, function, (shared, item)) for item, at in places
        )
        self._collect(lambda _: futures, lambda _, result: receive(result), queue.SimpleQueue())

    def run_everywhere(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """The result on each worker; one that is lost meanwhile has a stand-in."""
        self._workers = self.client.nthreads()
        addresses = {unique("probe"): address for address in self._workers}
        futures = (self._submit(key, at, function, arguments, 1) for key, at in addresses.items())
        results: dict[str, Any] = {}
        self._collect(lambda _: futures, results.__setitem__, queue.SimpleQueue())
        return {f"the worker {addresses[key]}": result for key, result in results.items()}

    def await_worker(self) -> None:
        """By way of a task, since an adaptive cluster starts workers only for those."""
        if not self._workers:
            futures = iter([self._submit(unique("wake"), None, int, ())])
            self._collect(lambda _: futures, lambda *_: None, queue.SimpleQueue())

    def _submit(
        self,
        key: str,
        address: str | None,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        priority: int = 0,
    ) -> Future:
        """Left to itself, Dask would heap the tasks on the worker that has the shared value."""
        place = {"workers": [address], "allow_other_workers": True} if address else {}
        copies = self._copies.setdefault(address, {})

        def own(shared: Future) -> Future:
            """Dask deletes a second copy of a key whenever its worker is between two tasks."""
            if shared.key not in copies:
                copies[shared.key] = self.client.submit(_same, shared, key=unique("copy"), **place)
            return copies[shared.key]

        given = (own(each) if isinstance(each, Future) else each for each in arguments)
        return self.client.submit(function, *given, key=key, priority=priority, **place)

    def _collect(
        self,
        feed: Callable[[Mapping[str, int]], Iterable[Future]],
        finish: Callable[[Any, Any], None],
        inbox: queue.SimpleQueue[Any],
        hear: Callable[[Any], bool] = bool,
    ) -> None:
        """Dask's calls can block for good, so all waiting is left to the client's event loop.

        `inbox` gets the key of each task that ends, and news, on which `hear` may drop a task.
        """
        pending: dict[Any, tuple[Future, Outcome]] = {}
        try:
            while True:
                self._watch()
                for future in feed(self._workers):
                    pending[future.key] = future, self._follow(future, inbox)
                if not pending:
                    return
                for message in _messages(inbox, self._patience(_POLL_SECONDS)):
                    self._check_scheduler()
                    if isinstance(message, Mapping):
                        if not hear(message):
                            _drop(*pending.pop(message["key"]))
                    elif message in pending:
                        result = pending[message][1].result()
                        _drop(*pending.pop(message))
                        finish(message, result)
        finally:
            for future, outcome in pending.values():
                _drop(future, outcome)

    def _follow(self, future: Future, inbox: queue.SimpleQueue[Any]) -> Outcome:
        key, outcome = future.key, self._start(_result(future))
        outcome.add_done_callback(lambda _: inbox.put(key))
        return outcome

    def _start(self, coroutine: Coroutine[Any, Any, Any]) -> Outcome:
        tornado: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(coroutine, tornado.asyncio_loop)

    def _check_scheduler(self) -> None:
        if self.client.status != "running":
            raise ConnectionError("lost the connection to the scheduler")

    async def _count_threads(self) -> None:
        with contextlib.suppress(OSError):  # a lost scheduler shows in the client's status
            self._workers = await self.client.nthreads()

    async def _recall(self, tasks: list[Assignment]) -> None:
        """A task whose worker was lost may be anywhere, so then all workers are asked."""
        addresses = {task.address or "" for task in tasks}
        where = list(addresses) if addresses <= self._workers.keys() else None
        with contextlib.suppress(OSError):
            keys = [task.key for task in tasks]
            await self.client.run(recall, keys, workers=where, on_error="ignore")

    def _patience(self, most: float) -> float:
        """Short while the run is young, or has no workers."""
        return news_interval(self._polled - self._began, most if self._workers else 0.0)

    def _watch(self) -> None:
        self._check_scheduler()
        now, workers = time.monotonic(), self._workers
        if now - self._polled >= self._patience(_CENSUS_SECONDS / max(len(workers), 1)):
            self._polled = now
            self._copies = {at: kept for at, kept in self._copies.items() if at in workers}
            if self._census is None or self._census.done():
                self._census = self._start(self._count_threads())
        if workers:
            self._deserted_since = None
        elif self._deserted_since is None:
            self._deserted_since = now
            logger.info("The cluster has no workers; waiting up to %g s.", self._worker_timeout)
        elif now - self._deserted_since > self._worker_timeout:
            raise TimeoutError(f"the cluster has had no workers for {self._worker_timeout:g} s")


def _same(value: Any) -> Any:
    return value


def _messages(inbox: queue.SimpleQueue[Any], seconds: float) -> list[Any]:
    """All that are there, after a short wait for the first."""
    try:
        first = inbox.get(timeout=seconds)
    except queue.Empty:
        return []
    return [first, *(inbox.get() for _ in range(inbox.qsize()))]


def _drop(future: Future, outcome: Outcome) -> None:
    outcome.cancel()
    future.release()


async def _result(future: Future) -> Any:
    for _ in range(_CHANCES):
        try:
            return await future
        except KilledWorker:
            await future.retry()
        except FutureCancelledError:
            raise RuntimeError("the run's tasks were cancelled on the scheduler") from None
    raise RuntimeError(
        "workers keep dying on the same chunk, most likely for lack of memory; give them more, "
        "or use smaller chunks or shards"
    )


Runner: TypeAlias = LocalRunner | ClusterRunner


def current_runner(worker_timeout: float = WORKER_TIMEOUT, *, watched: bool = False) -> Runner:
    """Whatever `compute()` would use. If someone has the progress `watched`, it comes oftener."""
    get = dask.base.get_scheduler() or dask.threaded.get
    client = getattr(get, "__self__", None)
    if isinstance(client, Client):
        return ClusterRunner(client, worker_timeout, watched=watched)
    return LocalRunner(get)
