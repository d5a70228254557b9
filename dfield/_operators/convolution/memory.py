"""Memory that outlives a call, within fixed limits for the whole process."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from dfield._operators.convolution.vectors import VECTOR

_T = TypeVar("_T")

_KEPT_SCRATCH = 16 * 2**20  # bytes for each thread
_threads = threading.local()


def allocate(size: int) -> np.ndarray:
    """Zeroed bytes that start on a cache line."""
    memory = np.zeros(size + VECTOR, dtype=np.uint8)
    start = -memory.ctypes.data % VECTOR
    return memory[start : start + size]


def scratch(size: int) -> np.ndarray:
    """At least `size` bytes, valid until this thread asks again. Reuse saves the page faults."""
    if size > _KEPT_SCRATCH:
        return allocate(size)
    if len(getattr(_threads, "scratch", ())) < size:
        _threads.scratch = allocate(size)
    kept: np.ndarray = _threads.scratch
    return kept


class Cache:
    """Keeps the values used last, up to a total size in bytes. Threads may share it."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._size = 0
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, size: int, build: Callable[[], _T]) -> _T:
        """The value for a key. Threads that miss at once each build it, rather than wait."""
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key][0]  # type: ignore[no-any-return]
        value = build()
        with self._lock:
            if size <= self._limit and key not in self._entries:
                self._entries[key] = value, size
                self._size += size
                while self._size > self._limit:
                    self._size -= self._entries.popitem(last=False)[1][1]
        return value
