"""Runs a stream of small graphs on Dask, with only a few of them held at a time."""

import asyncio
import concurrent.futures
import contextlib
import logging
import pickle
import queue
import time
import uuid
import warnings
from collections.abc import Callable, Coroutine, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import cloudpickle
import dask
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import Task
from distributed import Client, Future, KilledWorker
from distributed.client import FutureCancelledError

logger = logging.getLogger("dfield")

#: Seconds without any worker after which a run gives up.
WORKER_TIMEOUT = 300.0
#: Tasks kept waiting for each thread, so that none idles while the next batch is on its way.
_BACKLOG = 4
#: A local scheduler drains between graphs, so it is given longer ones.
_LOCAL_BACKLOG = 32
#: Dask blames a task after a few deaths, which a wave of pre-emptions can also cause.
_CHANCES = 3
_POLL_SECONDS = 0.5

Receiver: TypeAlias = Callable[[Any], None]
Outcome: TypeAlias = concurrent.futures.Future[Any]


@dataclass
class Batch:
    """A graph, and the keys whose results are wanted."""

    graph: dict[Any, Any] = field(default_factory=dict)
    keys: list[Any] = field(default_factory=list)

    def add(self, key: Any, function: Callable[..., Any], *arguments: Any) -> None:
        self.graph[key] = Task(key, function, *arguments)
        self.keys.append(key)


def unique(name: str) -> str:
    """A task name that no other run on the same scheduler has."""
    return f"{name}-{uuid.uuid4().hex}"


class LocalRunner:
    """On one of Dask's schedulers for a single machine."""

    def __init__(self, get: Callable[..., Any]) -> None:
        self._get = get

    def share(self, value: Any) -> Any:
        return value

    def run(self, batches: Iterable[Batch], receive: Receiver) -> None:
        enough = _LOCAL_BACKLOG * (dask.config.get("num_workers", None) or CPU_COUNT)
        merged = Batch()
        for batch in batches:
            merged.graph.update(batch.graph)
            merged.keys.extend(batch.keys)
            if len(merged.keys) >= enough:
                self._compute(merged, receive)
                merged = Batch()
        if merged.keys:
            self._compute(merged, receive)

    def _compute(self, batch: Batch, receive: Receiver) -> None:
        waiting = set(batch.keys)

        def finished(key: Any, result: Any, *_: Any) -> None:
            if key in waiting:
                waiting.remove(key)
                receive(result)

        callbacks = [*Callback.active, (None, None, None, finished, None)]
        results = self._get(batch.graph, batch.keys, callbacks=callbacks)
        for key, result in zip(batch.keys, results, strict=True):  # not every scheduler calls back
            finished(key, result)

    def run_everywhere(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        task = Task(unique("probe"), function, *arguments)
        return {"a worker": self._get({task.key: task}, [task.key])[0]}


class ClusterRunner:
    """On a `distributed` cluster, which may lose workers, all of them, or its scheduler."""

    def __init__(self, client: Client, worker_timeout: float) -> None:
        self.client = client
        self._worker_timeout = worker_timeout
        self._threads = sum(client.nthreads().values())
        self._census: Outcome | None = None
        self._polled = 0.0
        self._deserted_since: float | None = None

    def share(self, value: Any) -> Future:
        """One key for all tasks. Unlike scattered data, the scheduler can make it again."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As bytes, so that the scheduler needs none of the user's modules.
            return self.client.submit(pickle.loads, cloudpickle.dumps(value), key=unique("job"))

    def run(self, batches: Iterable[Batch], receive: Receiver) -> None:
        # FIFO order keeps a worker from starting a batch's noise before the last one is done.
        groups = (self.client.get(b.graph, b.keys, sync=False, fifo_timeout=0) for b in batches)
        self._collect(groups, lambda _, result: receive(result))

    def run_everywhere(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """The result on each worker; one that is lost meanwhile has a stand-in."""
        options = {"allow_other_workers": True, "priority": 1}
        addresses = {unique("probe"): address for address in self.client.nthreads()}
        futures = [
            self.client.submit(function, *arguments, key=key, workers=[address], **options)
            for key, address in addresses.items()
        ]
        results: dict[str, Any] = {}
        self._collect(iter([futures]), results.__setitem__)
        return {f"the worker {addresses[key]}": result for key, result in results.items()}

    def await_worker(self) -> None:
        """By way of a task, since an adaptive cluster starts workers only for those."""
        if not self._threads:
            self._collect(iter([[self.client.submit(int, key=unique("wake"))]]), lambda *_: None)

    def _collect(self, groups: Iterator[list[Future]], receive: Callable[[Any, Any], None]) -> None:
        """Dask's calls can block for good, so all waiting is left to the client's event loop."""
        pending: dict[Outcome, Future] = {}
        finished: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
        try:
            while True:
                self._watch()
                while len(pending) < _BACKLOG * max(self._threads, 1):
                    if (group := next(groups, None)) is None:
                        break
                    for future in group:
                        outcome = self._start(_result(future))
                        outcome.add_done_callback(finished.put)
                        pending[outcome] = future
                if not pending:
                    return
                try:
                    outcome = finished.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    continue
                self._check_scheduler()
                result, future = outcome.result(), pending.pop(outcome)
                future.release()
                receive(future.key, result)
        finally:
            for outcome, future in pending.items():
                outcome.cancel()
                future.release()

    def _start(self, coroutine: Coroutine[Any, Any, Any]) -> Outcome:
        tornado: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(coroutine, tornado.asyncio_loop)

    def _check_scheduler(self) -> None:
        if self.client.status != "running":
            raise ConnectionError("lost the connection to the scheduler")

    async def _count_threads(self) -> None:
        with contextlib.suppress(OSError):  # a lost scheduler shows in the client's status
            self._threads = sum((await self.client.nthreads()).values())

    def _watch(self) -> None:
        self._check_scheduler()
        now = time.monotonic()
        if now - self._polled < _POLL_SECONDS:
            return
        self._polled = now
        if self._census is None or self._census.done():
            self._census = self._start(self._count_threads())
        if self._threads:
            self._deserted_since = None
        elif self._deserted_since is None:
            self._deserted_since = now
            logger.info("The cluster has no workers; waiting up to %g s.", self._worker_timeout)
        elif now - self._deserted_since > self._worker_timeout:
            raise TimeoutError(f"the cluster has had no workers for {self._worker_timeout:g} s")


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


def current_runner(worker_timeout: float = WORKER_TIMEOUT) -> Runner:
    """Whatever `compute()` would use."""
    get = dask.base.get_scheduler() or dask.threaded.get
    client = getattr(get, "__self__", None)
    return ClusterRunner(client, worker_timeout) if isinstance(client, Client) else LocalRunner(get)
