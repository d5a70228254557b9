"""Large results that a process computes once and shares between its threads."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Memo:
    """Past `room` bytes, those that were used longest ago are dropped. A copy starts empty."""

    def __init__(self, room: float) -> None:
        self._room, self._guard = room, threading.Lock()
        self._values: dict[Hashable, tuple[Any, int]] = {}
        self._making: dict[Hashable, threading.Lock] = {}
        self._held = 0

    def __reduce__(self) -> Any:
        return Memo, (self._room,)

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """A thread that asks for what another is making waits for that one."""
        with self._guard:
            lock = self._making.setdefault(key, threading.Lock())
        with lock:
            with self._guard:
                if key in self._values:
                    self._values[key] = self._values.pop(key)
                    return self._values[key][0]
            value = make()
            self._keep(key, value)
        return value

    def _keep(self, key: Hashable, value: Any) -> None:
        size = getattr(value, "nbytes", 0)
        with self._guard:
            self._held += size - self._values.pop(key, (None, 0))[1]
            self._values[key] = value, size
            while self._held > self._room and len(self._values) > 1:
                self._held -= self._values.pop(oldest := next(iter(self._values)))[1]
                self._making.pop(oldest, None)
