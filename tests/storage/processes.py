"""Real `dask scheduler`, `dask worker` and `dfield` processes, all on loopback."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

BIN = Path(sys.executable).parent
#: Never waited out unless a test is about to fail.
PATIENCE = 120
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def environment(**extra):
    """Ours, but with nothing that could lead to a real cluster or cloud."""
    foreign = ("AWS_", "DASK_", "FSSPEC_", "GOOGLE_")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    path = f"{BIN}{os.pathsep}{os.environ['PATH']}"
    return {**inherited, "PATH": path, "AWS_EC2_METADATA_DISABLED": "true", **extra}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, *needed):
    """Until `condition()` is true, which it cannot become once a `needed` process has ended."""
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        ended = [process for process in needed if process.poll() is not None]
        if (ended and not condition()) or time.monotonic() > deadline:
            pytest.fail("\n".join(["waited in vain", *(p.output for p in ended or needed)]))
        time.sleep(0.02)
    return found


class Process(subprocess.Popen):
    """A command in a process group of its own, with its output in a file."""

    def __init__(self, words, log, env, **options):
        self._log = log
        with log.open("wb") as file:
            streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file} | options
            super().__init__(list(map(str, words)), env=env, start_new_session=True, **streams)

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def finish(self):
        return self.wait(PATIENCE)

    def signal_group(self, number):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.pid, number)

    def destroy(self):
        self.signal_group(signal.SIGKILL)
        self.wait()


class Processes(contextlib.ExitStack):
    """Starts commands in a folder, and ends them all on exit."""

    def __init__(self, folder, **env):
        super().__init__()
        self.folder, self._env, self._count = folder, env, 0

    def start(self, *words, env=None, **options):
        self._count += 1
        log = self.folder / f"process-{self._count}.log"
        variables = environment(**{**self._env, **(env or {})})
        process = Process(words, log, variables, **{"cwd": self.folder, **options})
        self.callback(process.destroy)
        return process

    def dfield(self, *words, **options):
        return self.start(sys.executable, "-m", "dfield", *words, **options)


class Cluster(Processes):
    """A scheduler and its workers, whose writes can be held at a `gate`."""

    def __init__(self, folder, protocol="tcp", **env):
        super().__init__(folder, **env)
        self.workers = []
        self._protocol = protocol
        self._file = folder / "scheduler.json"

    def launch(self, workers):
        self.scheduler = self.start(
            *("dask", "scheduler", *LOOPBACK, "--port", "0", "--protocol", self._protocol),
            *("--scheduler-file", self._file),
        )
        wait_for(lambda: self._file.exists() and self._file.read_text()[-1:] == "}", self.scheduler)
        self.address = json.loads(self._file.read_text())["address"]
        self.add_workers(workers)
        return self

    def add_workers(self, count, **options):
        words = ["dask", "worker", self.address, *LOOPBACK, "--nthreads", "1", "--no-nanny"]
        words += ["--preload", Path(__file__).with_name("gate.py"), "--local-directory", "scratch"]
        added = [self.start(*words, **options) for _ in range(count)]
        wait_for(lambda: all("Registered to" in worker.output for worker in added), *added)
        self.workers += added
        return added

    def remove_worker(self, worker):
        """With SIGKILL; returns once the scheduler knows."""
        before = self.scheduler.output.count("Remove worker")
        self.workers.remove(worker)
        worker.destroy()
        wait_for(lambda: self.scheduler.output.count("Remove worker") > before, self.scheduler)

    def close_gate(self, passes):
        """Each worker writes this many more objects of the field, and is held before the next."""
        for worker in self.workers:
            (self.folder / f"gate-{worker.pid}").write_text(str(passes))

    def wait_at_gate(self, run):
        wait_for(lambda: all((self.folder / f"held-{w.pid}").exists() for w in self.workers), run)

    def open_gate(self):
        for gate in self.folder.glob("gate-*"):
            gate.unlink()
        wait_for(lambda: not any((self.folder / f"held-{w.pid}").exists() for w in self.workers))
