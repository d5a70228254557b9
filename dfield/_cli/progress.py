"""How far a run has got: a bar on a terminal, plain lines in a log."""

import contextlib
import logging
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Self, TextIO

from dfield._cli.terminal import printable

_BAR_SECONDS = 0.1
_LINE_SECONDS = 30.0
_BAR_WIDTH = 30


class Display(logging.Handler):
    """Call it with (done, total).

    While entered, it also prints what dfield logs, and says when this process compiles.
    """

    def __init__(
        self, verb: str, stream: TextIO | None = None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        super().__init__(logging.INFO)
        self._verb, self._stream, self._clock = verb, stream or sys.stderr, clock
        #: Whether there is a bar, for which a cluster reports more often.
        self.live = self._stream.isatty() and os.environ.get("TERM") != "dumb"
        self._logger = logging.getLogger("dfield")
        #: News of compiling comes from other threads.
        self._mutex = threading.RLock()
        self._entered = contextlib.ExitStack()
        self._pace: _Pace | None = None
        #: The time and the count that were last shown.
        self._shown = (0.0, 0)
        self._compilers: set[str] = set()
        self._said_compiling = False
        self._bar_length = 0

    def __enter__(self) -> Self:
        from dfield._compile.events import listening  # late, since it imports Numba

        self._entered.callback(self._end_bar)
        self._entered.callback(self._logger.setLevel, self._logger.level)
        self._entered.callback(self._logger.removeHandler, self)
        self._entered.enter_context(listening(self.compiling))
        self._logger.addHandler(self)
        self._logger.setLevel(logging.INFO)
        return self

    def __exit__(self, *_: object) -> None:
        self._entered.close()

    @contextlib.contextmanager
    def watching(self, cluster: AbstractContextManager[object]) -> Iterator[None]:
        """Enter `cluster`, and also say when its workers compile."""
        from dfield._compile.events import listening_to_workers

        with cluster, listening_to_workers(self.compiling):
            yield

    @property
    def started(self) -> bool:
        return self._pace is not None

    def emit(self, record: logging.LogRecord) -> None:
        with self._mutex:
            self._end_bar()
            print(printable(record.getMessage()), flush=True)

    def __call__(self, done: int, total: int) -> None:
        with self._mutex:
            now = self._clock()
            if self._pace is None or done < self._pace.done:  # a repair reads, and then writes
                self._pace = _Pace(now, done, total)
            else:
                self._pace.advance(now, done, total, measure=not self._compilers)
                if done < total and not self._due(now, done, total):
                    return
            self._show(now)

    def compiling(self, process: str, active: bool) -> None:
        """Hear that a process has begun to compile, or has stopped."""
        with self._mutex:
            before = bool(self._compilers)
            (self._compilers.add if active else self._compilers.discard)(process)
            if bool(self._compilers) == before:
                return
            now = self._clock()
            if pace := self._pace:
                pace.advance(now, pace.done, pace.total, measure=not before)
            # Functions are compiled one by one, and a log needs no line for each.
            news = not self._said_compiling or now - self._shown[0] >= _LINE_SECONDS
            if self.live or (active and news):
                self._show(now)
            self._said_compiling = True

    def _due(self, now: float, done: int, total: int) -> bool:
        since = now - self._shown[0]
        if self.live:
            return since >= _BAR_SECONDS
        return since >= _LINE_SECONDS or 10 * done // total > 10 * self._shown[1] // total

    def _show(self, now: float) -> None:
        pace = self._pace
        self._shown = now, pace.done if pace else 0
        text = str(pace or "  0%")
        if self._compilers and not (pace and pace.done == pace.total):
            text += ", compiling"
        if self.live:
            self._draw(pace.done / pace.total if pace else 0.0, text)
        else:
            print(f"{self._verb} {text}", file=self._stream, flush=True)

    def _draw(self, share: float, text: str) -> None:
        room = shutil.get_terminal_size().columns - 1
        width = max(0, min(_BAR_WIDTH, room - len(self._verb) - len(text) - 2))
        full = int(share * width)
        line = f"{self._verb} {'█' * full}{'░' * (width - full)} {text}"[:room]
        print("\r" + line.ljust(min(self._bar_length, room)), end="", file=self._stream, flush=True)
        self._bar_length = len(line)

    def _end_bar(self) -> None:
        if self._bar_length:
            print(file=self._stream, flush=True)
            self._bar_length = 0


class _Pace:
    """How far one pass over a store has got, and the time left at its speed so far."""

    def __init__(self, now: float, done: int, total: int) -> None:
        self.done, self.total = done, total
        self._start = self._now = now
        self._measured_seconds, self._measured_count = 0.0, 0

    def advance(self, now: float, done: int, total: int, *, measure: bool) -> None:
        """Without `measure`, neither the time since the last call nor its gain sets the speed."""
        if measure:
            self._measured_seconds += now - self._now
            self._measured_count += done - self.done
        self._now, self.done, self.total = now, done, total

    def __str__(self) -> str:
        done, total = self.done, self.total
        elapsed = _clock_time(self._now - self._start)
        text = f"{100 * done // total:3d}%  {done:,}/{total:,}  {elapsed}"
        if self._measured_count and done < total:
            left = self._measured_seconds * (total - done) / self._measured_count
            text += f", {_clock_time(left)} left"
        return text


def _clock_time(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02d}:{seconds:02d}" if hours else f"{minutes}:{seconds:02d}"
