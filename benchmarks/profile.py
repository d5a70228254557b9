"""Where the time of the first case goes, in nanoseconds a point.

python -m benchmarks.profile
"""

import cProfile
import pstats

from benchmarks import ours
from benchmarks.tables import table

SIZE, RUNS = 4096, 20
#: With the start of the name of the function that does each.
PARTS = {
    "Drawing stable increments": "_fill",
    "Convolution": "run_tiles",
    "Dask's copies: halos, and joining the chunks": "concatenate3",
}


def profiled(job):
    with cProfile.Profile() as profile:
        job()
    stats = pstats.Stats(profile)
    own = [(name, seconds) for (_, _, name), (_, _, seconds, _, _) in stats.stats.items()]
    parts = [sum(s for name, s in own if name.startswith(prefix)) for prefix in PARTS.values()]
    if not all(parts):
        raise SystemExit(f"one of {', '.join(PARTS.values())} was never called; update PARTS")
    return stats.total_tt, *parts, stats.total_tt - sum(parts)


def main():
    jobs = [ours.stable(2, SIZE, 32, dtype=dtype) for dtype in ("float64", "float32")]
    fastest = [min(profiled(job) for _ in range(RUNS)) for job in jobs]
    titles = "In all", *PARTS, "Planning, the graph and the scan for overflow"
    columns = ([f"{1e9 * seconds / SIZE**2:.1f}" for seconds in each] for each in fastest)
    rows = map(list, zip(titles, *columns, strict=True))
    table("Nanoseconds a point", ["Part", "float64", "float32"], rows)


if __name__ == "__main__":
    main()
