"""The CPU time that a run costs the scheduler and the client, against that of its workers.

    python -m benchmarks.overhead [--points 1e10] [--workers 2] [--halo overlap]

Workers compute, checksum and write every chunk, but the store keeps an empty file of each. The
client follows the progress, and lists the store as in any run.

Dask's heartbeats and monitors take time whether or not there is a run, and more than this run
does, so subtracting them would leave only noise. They are measured first, on the idle cluster, and
then stopped. Work stealing and the memory manager stay on; the little that they take on the idle
cluster is measured too, and shown as "idle". Start-up is what a run of four chunks costs. Some
costs go by the clock, so use a machine with a free core for each worker.
"""

import argparse
import io
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import dask
import psutil
from distributed import Client

from benchmarks.clusters import CHUNK, HALOS, discard_fields, processes, stable_field
from benchmarks.tables import table
from dfield._cli.progress import Display

#: The timers whose work depends on the tasks.
BUSY_TIMERS = ("stealing", "amm")


class Times(NamedTuple):
    wall: float
    scheduler: float
    client: float
    workers: float


def spent(started: list[psutil.Process], action: Callable[[], object]) -> Times:
    """Read from the kernel's clock of each process, so that asking costs the cluster nothing."""

    def clocks() -> list[float]:
        # Linux's number for the CPU clock of a process, as clock_getcpuclockid would give it.
        scheduler, *workers = (time.clock_gettime(~each.pid << 3 | 2) for each in started)
        return [time.perf_counter(), scheduler, time.process_time(), sum(workers)]

    before = clocks()
    action()
    time.sleep(0.1)  # for the scheduler to forget the last tasks
    return Times(*(after - start for after, start in zip(clocks(), before, strict=True)))


def stop_timers(client: Client) -> None:
    def stop(timers: dict[str, Any]) -> None:
        for name, timer in timers.items():
            if not name.startswith(BUSY_TIMERS):
                timer.stop()

    client.run_on_scheduler(lambda dask_scheduler: stop(dask_scheduler.periodic_callbacks))
    client.run(lambda dask_worker: dask_worker.periodic_callbacks["heartbeat"].stop())
    client.loop.add_callback(stop, client._periodic_callbacks)


def run(started: list[psutil.Process], store: Path, points: float, halo: str) -> Times:
    sim, display = stable_field(points, halo), Display("writing", io.StringIO())
    times = spent(started, lambda: sim.to_zarr(store, progress=display))
    shutil.rmtree(store)
    return times


def measure(
    started: list[psutil.Process], store: Path, points: float, halo: str, idle_rate: float
) -> list[object]:
    small = [run(started, store, (2 * CHUNK) ** 2, halo) for _ in range(4)][1:]
    start_up = statistics.median(t.scheduler + t.client - idle_rate * t.wall for t in small)
    times = run(started, store, points, halo)
    whole, idle = times.scheduler + times.client, idle_rate * times.wall
    seconds = (f"{each:.3f}" for each in (times.scheduler, times.client, idle, start_up))
    shares = (f"{1000 * each / times.workers:.2f}" for each in (whole, whole - idle - start_up))
    return [halo, f"{times.wall:.0f}", f"{times.workers:.1f}", *seconds, *shares]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--points", type=float, default=1e10)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--halo", choices=HALOS, help="default: both")
    args = parser.parse_args()
    # The profiler samples from a thread of its own, which cannot be stopped later.
    os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
    dask.config.refresh()
    with (
        tempfile.TemporaryDirectory() as name,
        processes(Path(name), args.workers) as (client, started),
    ):
        client.run(discard_fields)
        rows = []
        for label in ("with heartbeats and monitors", "without them, as in the runs below"):
            idle = spent(started, lambda: time.sleep(10))
            rows.append([label, *(f"{1000 * each / idle.wall:.2f}" for each in idle[1:3])])
            stop_timers(client)
            time.sleep(1)
        table("Idle: ms of CPU time a second", ["", "Scheduler", "Client"], rows)
        rate = (idle.scheduler + idle.client) / idle.wall
        store, halos = Path(name, "field.zarr"), [args.halo] if args.halo else HALOS
        rows = [measure(started, store, args.points, halo, rate) for halo in halos]
    header = ["Halo", "Wall, s", "Workers, s", "Scheduler, s", "Client, s", "Idle, s"]
    header += ["Start-up, s", "All, ‰ of the workers'", "Busy beyond start-up, ‰"]
    table(f"Busy: {args.points:.0e} points on {args.workers} workers", header, rows)


if __name__ == "__main__":
    main()
