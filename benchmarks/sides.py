"""One side of a case, in a process of its own that runs its job whenever it is asked to."""

import contextlib
import functools
import importlib
import io
import json
import os
import resource
import select
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import zipfile
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.cases import RELEASED

ROOT = Path(__file__).resolve().parent.parent
THREADS = ("OMP", "MKL", "OPENBLAS", "NUMBA", "RAYON")
#: A shorter job is repeated for this many seconds, and its mean counts.
SHORTEST = 0.2


class Failure(Exception):
    """A side gave no time."""


class Timing(NamedTuple):
    seconds: float
    #: The peak so far of the largest process.
    mebibytes: float
    #: Whether the process has loaded Numba, so that its first run may have compiled.
    compiles: bool


@functools.cache
def checkout(commit):
    """A temporary folder with the package as it was at this commit."""
    words = ["git", "-C", str(ROOT), "archive", "--format=zip", commit, "dfield"]
    try:
        archive = subprocess.run(words, check=True, capture_output=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        raise Failure(
            f"the peer is dfield at commit {commit}, which git cannot find in {ROOT}; "
            "use a full clone, or run `git fetch --unshallow`"
        ) from error
    folder = tempfile.TemporaryDirectory()
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder.name)
    return folder


@contextlib.contextmanager
def started(side, cores, limit):
    """Yields a function that runs the side once, within `limit` seconds, for its `Timing`."""
    module, function = side[0].split(".")
    source = checkout(RELEASED).name if module == "released" else str(ROOT)
    request = [source, cores, "ours" if module == "released" else module, function, *side[1:]]
    environment = os.environ | {f"{library}_NUM_THREADS": "1" for library in THREADS}
    environment["PYTHONPATH"] = os.pathsep.join([source, str(ROOT)])
    words = [sys.executable, "-m", "benchmarks.sides", json.dumps(request)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(words, cwd=folder, env=environment, **pipes) as process,
    ):
        try:
            yield functools.partial(_ask, process, side[0], limit)
        finally:
            with contextlib.suppress(psutil.Error):
                for child in psutil.Process(process.pid).children(recursive=True):
                    child.kill()
            process.kill()


def _ask(process, name, limit):
    with contextlib.suppress(BrokenPipeError):
        process.stdin.write(b"\n")
    if not select.select([process.stdout], [], [], limit)[0]:
        raise Failure(f"{name} took more than {limit:g} s")
    if not (line := process.stdout.readline()):
        raise Failure(f"{name} ended with status {process.wait()}")
    answer = json.loads(line)
    if isinstance(answer, str):
        raise Failure(f"{name} raised {answer}")
    return Timing(*answer)


def _timings(source, cores, module, function, *arguments):
    """Nothing is imported or set up before the first is asked for, so the other side is idle."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])
    job = getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments)
    if (used := sys.modules.get("dfield")) and not Path(used.__file__).is_relative_to(source):
        raise ImportError(f"dfield came from {used.__file__}, not from {source}")
    peaks = [0]
    if cores > 1:
        threading.Thread(target=_watch_children, args=(peaks,), daemon=True).start()
    while True:
        start, runs = time.perf_counter(), 0
        while (seconds := time.perf_counter() - start) < SHORTEST or not runs:
            job()
            runs += 1
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN):
            peaks.append(resource.getrusage(who).ru_maxrss * (1 if psutil.MACOS else 2**10))
        yield Timing(seconds / runs, max(peaks) / 2**20, "numba" in sys.modules)


def _watch_children(peaks):
    while True:
        with contextlib.suppress(psutil.Error):
            children = psutil.Process().children(recursive=True)
            peaks += [child.memory_info().rss for child in children]
        time.sleep(0.25)


def _serve(request):
    # What a library prints must not be taken for an answer.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w", buffering=1)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    timings = _timings(*request)
    for _ in sys.stdin:
        try:
            print(json.dumps(next(timings)), file=answers)
        except Exception as error:
            traceback.print_exc()
            print(json.dumps(f"{type(error).__name__}: {error}"), file=answers)


if __name__ == "__main__":
    _serve(json.loads(sys.argv[1]))
