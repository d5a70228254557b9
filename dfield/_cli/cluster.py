"""The cluster that a command runs on, and Ctrl-C and SIGTERM around it."""

import argparse
import contextlib
import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from multiprocessing import forkserver
from typing import Any

_MAX_WORKERS = 1024
_WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # glibc is to keep freed buffers of a chunk's size, or each chunk faults its pages in afresh.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
}


class Cluster:
    """The cluster that the flags name. Nothing is started or contacted before `connect`."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._workers = args.workers
        if self._workers is not None and not 1 <= self._workers <= _MAX_WORKERS:
            raise ValueError(f"--workers must be from 1 to {_MAX_WORKERS}, got {self._workers}")
        if not 0 < args.worker_timeout < float("inf"):
            raise ValueError(f"--worker-timeout must be positive, got {args.worker_timeout:g}")
        if args.scheduler == "":
            raise ValueError("--scheduler is empty; give an address such as tcp://10.0.0.5:8786")
        inherited = None if self._workers else os.environ.get("DASK_SCHEDULER_ADDRESS")
        self._address = args.scheduler or inherited
        #: Whether the user asked for a cluster, as opposed to leaving the choice to the command.
        self.requested = bool(self._workers or self._address)

    def warm_up(self) -> None:
        """Have the libraries that local workers need imported once, beside the command's own."""
        if self._address or os.name != "posix":
            return
        forkserver.set_forkserver_preload(["dfield._cli.cluster_preload"])
        # It must import what this process does, whatever lies in the working folder.
        paths = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
        with (
            _environment({**_WORKER_ENVIRONMENT, **os.environ, **paths}),
            # Workers inherit this, and leave Ctrl-C, which a terminal sends to all, to the command.
            handling(signal.SIGINT, signal.SIG_IGN),
        ):
            forkserver.ensure_running()

    @contextlib.contextmanager
    def connect(self) -> Iterator[None]:
        """Within this, Dask computes on the cluster."""
        with _quiet(), self._remote() if self._address else self._local():
            yield

    def _remote(self) -> Any:
        from distributed import Client

        try:
            return Client(self._address)
        except (OSError, TypeError, ValueError) as error:
            hint = (
                "; TLS takes its certificates from distributed.comm.tls in Dask's configuration"
                if str(self._address).startswith("tls")
                else ""
            )
            cause = str(error.__cause__ or error).rpartition(">: ")[2]
            message = f"cannot reach a scheduler at {self._address}: {cause}{hint}"
            raise ConnectionError(message) from error

    @contextlib.contextmanager
    def _local(self) -> Iterator[None]:
        import dask
        from dask.system import CPU_COUNT
        from distributed import Client, LocalCluster

        settings = {
            "distributed.worker.multiprocessing-method": (
                "forkserver" if os.name == "posix" else "spawn"
            ),
            # Nobody watches this cluster, and its monitors take time from the workers' cores.
            "distributed.worker.profile.enabled": False,
            "distributed.admin.tick.interval": "500ms",
            "distributed.admin.system-monitor.interval": "2s",
        }
        with dask.config.set(settings), contextlib.ExitStack() as running:
            with postponing_interrupts():  # workers that are cut off half started print tracebacks
                cluster = LocalCluster(
                    n_workers=self._workers or CPU_COUNT,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    protocol="tcp",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    silence_logs=logging.CRITICAL,
                )
                running.enter_context(Client(running.enter_context(cluster)))
            yield


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Modules stay for good, so the garbage collector need not search them, now or later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextlib.contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs with a traceback what the command goes on to say in one line."""
    import distributed

    # Results that are dropped half fetched are logged whenever they are collected, so for good.
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)

    def nothing(_: logging.LogRecord) -> bool:
        return False

    with contextlib.ExitStack() as restore:
        for handler in logging.getLogger(distributed.__name__).handlers:
            handler.addFilter(nothing)
            restore.callback(handler.removeFilter, nothing)
        yield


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
