"""A long task on a worker. Dask cannot interrupt one, so it looks up after each object."""

import pickle
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from distributed import Status, get_worker

from dfield._storage.pacing import BRIEF, Batch, news_interval

#: The keys of this process's tasks that have been asked to hand back their objects.
_recalled: set[Any] = set()


@dataclass(frozen=True)
class Order:
    """A task's objects, and how it is to report on them."""

    batch: Batch
    topic: str
    #: The age of the run, and the most seconds for the task and between its messages.
    age: float
    longest: float
    slowest_news: float


def work_through(
    order: Order, function: Callable[..., Iterator[Any]], *arguments: Any
) -> dict[str, Any]:
    """Sends news as it goes, and returns the like for all the objects that it did."""
    worker, began = get_worker(), time.monotonic()
    key, results = worker.get_current_task(), list[Any]()
    told, told_at, spent = 0, 0.0, 0.0

    def news(first: int, seconds: float) -> dict[str, Any]:
        pace = max(seconds / (len(results) - first), 1e-9)
        return {"key": key, "first": first, "pace": pace, "results": pickle.dumps(results[first:])}

    try:
        for result in function(*arguments, [*map(tuple, order.batch.tolist())]):
            results.append(result)
            spent = time.monotonic() - began
            if len(results) == len(order.batch) or _unwanted(worker, key):
                break
            if spent > order.longest or (spent > BRIEF and _others_wait(worker, order.topic)):
                break
            if spent - told_at >= news_interval(order.age + told_at, order.slowest_news):
                worker.log_event(order.topic, news(told, spent - told_at))
                told, told_at = len(results), spent
    finally:
        _recalled.discard(key)
    return news(0, spent)


def recall(keys: list[Any], dask_worker: Any) -> None:
    """Have those of these tasks that this worker has return after the object under way."""
    _recalled.update(key for key in keys if key in dask_worker.state.tasks)


def _unwanted(worker: Any, key: Any) -> bool:
    """The client has let go of the task or is gone, or the worker pauses, retires or closes."""
    task = worker.state.tasks.get(key)
    cancelled = task is None or task.state != "executing"
    return cancelled or key in _recalled or worker.status != Status.running


def _others_wait(worker: Any, topic: str) -> bool:
    tasks = list(worker.state.tasks.values())  # a copy, since the worker's own thread changes it
    return any(task.state == "ready" and not str(task.key).startswith(topic) for task in tasks)
