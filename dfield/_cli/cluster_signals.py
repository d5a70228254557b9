"""Ctrl-C and SIGTERM around a cluster."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def handling(number: int, handler: Any) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)


def stopping_on_termination() -> contextlib.AbstractContextManager[None]:
    """SLURM and Kubernetes stop a job with SIGTERM, which is then as good as Ctrl-C."""
    return handling(signal.SIGTERM, signal.default_int_handler)


@contextlib.contextmanager
def postponing_interrupts() -> Iterator[None]:
    """An interrupt takes effect at the end of the block, unless a second one insists."""
    interrupted = False

    def note(*_: Any) -> None:
        nonlocal interrupted
        if interrupted:
            raise KeyboardInterrupt
        interrupted = True

    with handling(signal.SIGINT, note), handling(signal.SIGTERM, note):
        yield
    if interrupted:
        raise KeyboardInterrupt
