"""How far a run has got: a bar on a terminal, plain lines in a log."""

import logging
import os
import shutil
import sys
import time
from collections.abc import Callable
from typing import Self, TextIO

from dfield._cli.terminal import printable

_BAR_SECONDS = 0.1
_LINE_SECONDS = 30.0
_BAR_WIDTH = 30


class Display(logging.Handler):
    """Call it with (done, total). While entered, it also prints what dfield logs."""

    def __init__(
        self, verb: str, stream: TextIO | None = None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        super().__init__(logging.INFO)
        self._verb, self._stream, self._clock = verb, stream or sys.stderr, clock
        self._live = self._stream.isatty() and os.environ.get("TERM") != "dumb"
        self._logger = logging.getLogger("dfield")
        self._outer_level = self._logger.level
        #: The time and the count at the first call, and at the last one that was shown.
        self._first: tuple[float, int] | None = None
        self._shown = (0.0, 0)
        self._bar_length = 0

    def __enter__(self) -> Self:
        self._logger.addHandler(self)
        self._logger.setLevel(logging.INFO)
        return self

    def __exit__(self, *_: object) -> None:
        self._logger.removeHandler(self)
        self._logger.setLevel(self._outer_level)
        self._end_bar()

    @property
    def started(self) -> bool:
        return self._first is not None

    def emit(self, record: logging.LogRecord) -> None:
        self._end_bar()
        print(printable(record.getMessage()), flush=True)

    def __call__(self, done: int, total: int) -> None:
        now = self._clock()
        if self._first is None or done < self._shown[1]:  # a repair reads first, and then writes
            self._first = now, done
        elif done < total and not self._due(now, done, total):
            return
        self._shown = now, done
        elapsed, gained = now - self._first[0], done - self._first[1]
        text = f"{100 * done // total:3d}%  {done:,}/{total:,}  {_clock_time(elapsed)}"
        if gained > 0 and done < total:
            text += f", {_clock_time(elapsed * (total - done) / gained)} left"
        if self._live:
            self._draw(done / total, text)
        else:
            print(f"{self._verb} {text}", file=self._stream, flush=True)

    def _due(self, now: float, done: int, total: int) -> bool:
        since = now - self._shown[0]
        if self._live:
            return since >= _BAR_SECONDS
        return since >= _LINE_SECONDS or 10 * done // total > 10 * self._shown[1] // total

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


def _clock_time(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02d}:{seconds:02d}" if hours else f"{minutes}:{seconds:02d}"
