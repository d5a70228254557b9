"""How busy one scheduler keeps hundreds of workers, which sleep for as long as a chunk takes.

    python -m benchmarks.utilization [--workers 200] [--points 1e12] [--halo overlap]

The time of a chunk is measured first, with its write. Then `to_zarr` runs as ever, on a real
scheduler and on workers that share this process, but a worker sleeps in place of each chunk and the
store is told that it exists. Utilisation is the time slept, over the workers times the wall time.
"""

import argparse
import logging
import math
import tempfile
import time
from pathlib import Path
from unittest import mock

import dask
from distributed import Client, LocalCluster

from benchmarks.clusters import CHUNK, HALOS, stable_field
from benchmarks.tables import table
from dfield._graph.strips import STRIP_CHUNKS
from dfield._storage import batches
from dfield._storage.location import Location


def chunk_seconds(folder: Path, halo: str) -> float:
    """CPU time for a chunk of a strip, drawn, summed and written."""
    stable_field(CHUNK**2, halo).to_zarr(folder / "warm.zarr", overwrite=True)
    sim, start = stable_field(STRIP_CHUNKS * CHUNK**2, halo), time.process_time()
    with dask.config.set(scheduler="synchronous", num_workers=1):
        sim.to_zarr(folder / f"timed-{halo}.zarr")
    return (time.process_time() - start) / STRIP_CHUNKS


class Sleepers:
    """What stands in for the chunks of a field. Workers find it here, since they are threads."""

    seconds = 0.0
    #: The time at which each chunk was begun, and the chunks by their row.
    begun: list[float]
    rows: dict[str, list[str]]
    keys, children = Location.keys, Location.children


def sleep(job, claim, arrays, batch):
    (array,) = arrays
    due = time.perf_counter()
    for index in batch:
        Sleepers.begun.append(time.perf_counter())
        # By the clock, so that waiting for this process's one interpreter lock does not add up.
        due += Sleepers.seconds
        time.sleep(max(due - time.perf_counter(), 0.0))
        Sleepers.rows.setdefault(f"field/c/{index[0]}", []).append(array.key(index))
        yield None


def keys(location, prefixes):
    rows = [row for row in Sleepers.rows if row in prefixes or "field" in prefixes]
    return Sleepers.keys(location, prefixes) + [key for row in rows for key in Sleepers.rows[row]]


def children(location, prefix=""):
    rows = [row.rpartition("/")[2] for row in Sleepers.rows if prefix == "field/c"]
    return Sleepers.children(location, prefix) + rows


def measure(store: Path, points: float, halo: str, workers: int, seconds: float) -> list[object]:
    Sleepers.seconds, Sleepers.begun, Sleepers.rows = seconds, [], {}
    sim, heard = stable_field(points, halo), []
    with (
        mock.patch.object(batches, "_write", sleep),
        mock.patch.multiple(Location, keys=keys, children=children),
    ):
        start = time.perf_counter()
        sim.to_zarr(store, progress=lambda done, total: heard.append(time.perf_counter()))
        whole = time.perf_counter() - start
    chunks = math.ceil(sim.domain.shape[0] / CHUNK) ** 2
    writing, ideal = heard[-1] - heard[0], chunks * seconds / workers
    counts = f"{chunks:,}", len(Sleepers.begun) - chunks, f"{1000 * seconds:.0f}"
    times = (f"{each:.1f}" for each in (ideal, writing, whole))
    return [halo, *counts, *times, f"{ideal / writing:.1%}", f"{ideal / whole:.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--workers", type=int, default=200)
    parser.add_argument("--points", type=float, default=1e12)
    parser.add_argument("--halo", choices=HALOS, help="default: both")
    args = parser.parse_args()
    # Each worker's monitors would have a process of their own. Here they would crowd out the run.
    quiet = {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "10s",
        "distributed.admin.tick.cycle": "10s",
        "distributed.admin.system-monitor.interval": "60s",
        "distributed.admin.system-monitor.gil.enabled": False,
    }
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    options |= {"processes": False, "memory_limit": None, "silence_logs": logging.CRITICAL}
    with tempfile.TemporaryDirectory() as name, dask.config.set(quiet):
        halos = [args.halo] if args.halo else HALOS
        seconds = {halo: chunk_seconds(Path(name), halo) for halo in halos}
        with (
            LocalCluster(n_workers=args.workers, threads_per_worker=1, **options) as cluster,
            Client(cluster),
        ):
            rows = [
                measure(Path(name, halo), args.points, halo, args.workers, seconds[halo])
                for halo in halos
            ]
    header = ["Halo", "Chunks", "Done twice", "ms a chunk", "Ideal, s", "Writing, s", "In all, s"]
    header += ["Utilisation while writing", "With start-up and the last listings"]
    table(f"{args.points:.0e} points on {args.workers} sleeping workers", header, rows)


if __name__ == "__main__":
    # Dask would send a copy of what is defined in `__main__`, and `Sleepers` is to be shared.
    from benchmarks import utilization

    utilization.main()
