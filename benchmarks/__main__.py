"""Time each case beside its peer, and print the table for the docs.

    python -m benchmarks [--only WORD] [--shrink N]

Each side runs in a new process that is held to its cores. It runs once to load and compile, then
for about `SECONDS`; the fastest run counts. Memory is the peak of the largest process.
"""

import argparse
import contextlib
import functools
import importlib
import importlib.metadata
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import psutil

from benchmarks.cases import cases

SECONDS = 4
THREADS = ("OMP", "MKL", "OPENBLAS", "NUMBA")
PACKAGES = ("numpy", "scipy", "numba", "dask", "xarray", "zarr", "gaussianfft", "gstools")


def watch_children(peaks):
    while True:
        with contextlib.suppress(psutil.Error):
            peaks += [
                child.memory_info().rss for child in psutil.Process().children(recursive=True)
            ]
        time.sleep(0.25)


def time_side(cores, name, *arguments):
    module, function = name.split(".")
    job = getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments)
    times, peaks = [], [0]
    if cores > 1:
        threading.Thread(target=watch_children, args=(peaks,), daemon=True).start()
    # A run of over a minute has long since paid for loading, and is not repeated.
    while sum(times) < 60 and (len(times) < 3 or sum(times[1:]) < SECONDS):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 2**10)
    return min(times), max(own, *peaks) / 2**20


@functools.cache
def measure(side, cores):
    environment = os.environ | {f"{library}_NUM_THREADS": "1" for library in THREADS}
    environment["PYTHONPATH"] = str(Path(__file__).parent.parent)
    words = [sys.executable, "-m", "benchmarks", "--side", json.dumps([cores, *side])]
    with tempfile.TemporaryDirectory() as folder:
        output = subprocess.check_output(words, cwd=folder, env=environment)
    return json.loads(output.splitlines()[-1])


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    flags = " with AVX-512" * any("avx512f" in line for line in lines)
    versions = []
    for package in PACKAGES:
        versions += [
            f"{package} {d.version}" for d in importlib.metadata.distributions(name=package)
        ][:1]
    return (
        f"{names[0] if names else platform.processor()}{flags}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, "
        f"{', '.join(versions)}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", default="", help="cases whose title or peer holds this text")
    parser.add_argument("--shrink", type=int, default=1, help="divide every side length by this")
    parser.add_argument("--side", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.side:
        cores, *side = args.side
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])
        print(json.dumps(time_side(cores, *side)))
        return
    print(f"{hardware()}\n")
    print("| Case | Seconds | MiB | Peer | Seconds | MiB | Speed-up | Goal |\n" + "|---" * 8 + "|")
    for case in cases(args.shrink):
        if args.only.lower() in f"{case.title} {case.peer_title}".lower():
            (ours, memory), (peer, other) = (
                measure(side, case.cores) for side in (case.ours, case.peer)
            )
            goal = f"{case.goal:.3g}×{', missed' * (peer / ours < case.goal)}" if case.goal else ""
            figures = f"{ours:.3g} | {memory:.0f} | {case.peer_title} | {peer:.3g} | {other:.0f}"
            print(f"| {case.title} | {figures} | {peer / ours:.3g}× | {goal} |", flush=True)


if __name__ == "__main__":
    main()
