"""Time each case in turn with its peer, and print the tables for the docs.

    python -m benchmarks [NAME ...] [--rounds N] [--list]

Each side has a process of its own, held to the same cores. After a first run to load and compile,
they take turns, so that a drift in the machine's speed touches both. A round gives one ratio, the
peer's time over ours. The tables have the median of those, and their range. Memory is the peak of
the largest process. Only the tables go to the standard output.
"""

import argparse
import fnmatch
import importlib.metadata
import math
import os
import platform
import statistics
import sys
from pathlib import Path

import psutil

from benchmarks.cases import cases, tables
from benchmarks.sides import Failure, started

#: By default, rounds go on for about this many seconds, within these limits.
SECONDS, FEWEST_ROUNDS, MOST_ROUNDS = 20, 3, 9
#: A run of this many seconds has long since paid for loading, so even a first one counts.
SLOW = 10
PACKAGES = (
    *("numpy", "scipy", "numba", "dask", "xarray", "zarr"),
    *("gaussianfft", "geone", "gstools", "gstools-core"),
)
HEADER = "| Case | Seconds | MiB | Peer | Seconds | MiB | Speed-up | Range |\n" + "|---" * 8 + "|"


def alternate(ours, peer, rounds=None):
    """A pair of timings for each round, from two functions that each give one."""
    kept = [
        first if first.seconds >= SLOW and not first.compiles else None
        for first in (ours(), peer())
    ]
    pairs = [(kept[0] or ours(), kept[1] or peer())]
    if rounds is None:
        affordable = int(SECONDS / sum(timing.seconds for timing in pairs[0]))
        rounds = min(max(affordable, FEWEST_ROUNDS), MOST_ROUNDS)
    return pairs + [(ours(), peer()) for _ in range(rounds - 1)]


def measure(case, rounds, limit):
    with (
        started(case.ours, case.cores, limit) as ours,
        started(case.peer, case.cores, limit) as peer,
    ):
        return alternate(ours, peer, rounds)


def two_digits(value):
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.{max(1 - math.floor(math.log10(rounded)), 0)}f}"


def row(case, pairs):
    ratios = [peer.seconds / ours.seconds for ours, peer in pairs]
    ours, peer = (
        f"{two_digits(statistics.median(t.seconds for t in side))} | {side[-1].mebibytes:.0f}"
        for side in zip(*pairs, strict=True)
    )
    median, low, high = (two_digits(of(ratios)) for of in (statistics.median, min, max))
    return f"| {case.title} | {ours} | {case.peer_title} | {peer} | {median}× | {low}–{high} |"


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


def positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def parse(words):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("names", nargs="*", default=["*"], help="cases by name, or by a pattern such as 'points-*'")
    add("--list", action="store_true", help="name the cases, and run none")
    add(
        "--rounds", type=positive, help=f"by default {MOST_ROUNDS}, down to {FEWEST_ROUNDS} if slow"
    )
    add("--shrink", type=positive, default=1, help="divide every side length by this")
    add("--limit", type=positive, default=900, help="the seconds after which a run has failed")
    args, known = parser.parse_args(words), [case.name for case in cases()]
    args.chosen = set()
    for pattern in args.names:
        if not (found := fnmatch.filter(known, pattern)):
            parser.error(f"no case is named {pattern!r}; there are {', '.join(known)}")
        args.chosen.update(found)
    return args


def main(words=None):
    """Returns the exit status, which is 1 if a case failed."""
    args, failures = parse(words), []
    if args.list:
        for case in cases(args.shrink):
            if case.name in args.chosen:
                print(f"{case.name:24}{case.title}, against {case.peer_title}")
        return 0
    print(hardware())
    for heading, table in tables(args.shrink).items():
        if chosen := [case for case in table if case.name in args.chosen]:
            print(f"\n## {heading}\n\n{HEADER}", flush=True)
        for case in chosen:
            try:
                pairs = measure(case, args.rounds, args.limit)
            except Failure as failure:
                print(f"| {case.title} | | | {case.peer_title} | | | failed | |", flush=True)
                failures.append(f"{case.name} failed: {failure}")
            else:
                print(row(case, pairs), flush=True)
    print("", *failures, sep="\n", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
