"""News of when dfield's functions are being compiled, in this process or on Dask's workers.

Loading from the cache is not compiling, and sends no news.
"""

import contextlib
import sys
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from numba.core import event

#: Called with the name of a process, and whether it has begun to compile or has stopped.
Listener: TypeAlias = Callable[[str, bool], None]

_TOPIC = "dfield-compiling"
_announced: weakref.WeakSet[Any] = weakref.WeakSet()
_listeners: list[Listener] = []


def announce(dispatcher: Any) -> None:
    """Send news whenever this function is compiled."""
    _announced.add(dispatcher)


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """To this process. The listener is called on the thread that compiles."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextlib.contextmanager
def listening_to_workers(listener: Listener) -> Iterator[None]:
    """To those of the current client, if there is one. The listener is called on its thread."""
    from distributed import default_client

    try:
        client = default_client()
    except ValueError:
        yield
        return

    def compiling(news: tuple[float, Any]) -> None:
        listener(news[1]["worker"], news[1]["active"])

    def removed(news: tuple[float, Any]) -> None:
        """A worker that dies while it compiles cannot say that it has stopped."""
        if isinstance(news[1], dict) and news[1].get("action") == "remove-worker":
            listener(news[1]["worker"], False)

    handlers = {_TOPIC: compiling, "all": removed}
    for topic, handler in handlers.items():
        client.subscribe_topic(topic, handler)
    try:
        yield
    finally:
        for topic in handlers:
            with contextlib.suppress(Exception):  # the scheduler may be gone
                client.unsubscribe_topic(topic)


class _Relay(event.Listener):
    """Passes on the outermost of Numba's nested events, which its compiler lock keeps in order."""

    def __init__(self) -> None:
        self._depth = 0

    def on_start(self, event: Any) -> None:
        self._step(event, 1)

    def on_end(self, event: Any) -> None:
        self._step(event, -1)

    def _step(self, event: Any, change: int) -> None:
        # An error here would fail the compilation, be it dfield's or another library's.
        with contextlib.suppress(Exception):
            if event.data["dispatcher"] in _announced:
                self._depth += change
                if self._depth == max(change, 0):
                    _send(change > 0)


def _send(active: bool) -> None:
    for listener in tuple(_listeners):
        listener("this process", active)
    # Workers need no plugin, so late ones report too, and a killed run leaves none behind.
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # not on a worker
            distributed.get_worker().log_event(_TOPIC, {"active": active})


event.register("numba:compile", _Relay())
