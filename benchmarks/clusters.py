"""What the benchmarks of clusters share: the field, and a scheduler in a process of its own."""

import contextlib
import math
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil
from distributed import Client
from zarr.storage import LocalStore

import dfield
from dfield import Axis, Grid, kernels, measures

HALOS = ("overlap", "regenerate")
LOOPBACK = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
#: The side of a chunk, as a large window gets it by default.
CHUNK = 2048


def stable_field(points: float, halo: str) -> dfield.Simulation:
    side = round(math.sqrt(points))
    return dfield.Simulation(
        kernels.Epanechnikov(radius=32.0),
        measures.Stable(alpha=1.5),
        Grid(y=Axis(0.0, 1.0, side), x=Axis(0.0, 1.0, side)),
        seed=7,
        dtype="float32",
        chunks={"y": CHUNK, "x": CHUNK},
        halo=halo,
    )


def discard_fields() -> None:
    """From now on this process stores each chunk of a field as an empty file."""
    store = LocalStore.set

    async def discarding(self, key, value):
        await store(self, key, value[:0] if key.startswith("field/c/") else value)

    LocalStore.set = discarding


@contextlib.contextmanager
def processes(folder: Path, workers: int) -> Iterator[tuple[Client, list[psutil.Process]]]:
    """A client, and the processes of a scheduler and then of its workers, as Dask sets them up."""
    file = folder / "scheduler.json"
    roles = [["scheduler", "--port=0"], *[["worker", "--nthreads=1", "--no-nanny"]] * workers]
    with contextlib.ExitStack() as stack:
        started = []
        for role in roles:
            words = [sys.executable, "-m", "dask", *role, *LOOPBACK, f"--scheduler-file={file}"]
            started.append(stack.enter_context(psutil.Popen(words, stderr=subprocess.DEVNULL)))
            stack.callback(started[-1].kill)
        with Client(scheduler_file=str(file)) as client:
            client.wait_for_workers(workers, timeout=120)
            yield client, started
