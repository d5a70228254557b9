"""How runs to disk scale, and what compression costs.

    python -m benchmarks.scaling [--scale 0.05] [--folder PATH]

At full scale it writes 8 GB at a time, to the temporary folder unless another is given.
"""

import argparse
import contextlib
import math
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import dask
import numpy as np
import psutil

import dfield
from benchmarks.clusters import HALOS
from benchmarks.ours import SPEC, cube
from benchmarks.tables import table
from dfield import kernels, measures
from dfield._storage.array import COMPRESSIONS

MIB = 2**20
SLICE = """
import sys, dfield
field = dfield.load_spec(sys.argv[1]).to_xarray().field
field[500_000:500_064, 500_000:500_064].values
"""


@dataclass
class Usage:
    """Wall time from the start of a command, and the peak resident memory of its processes."""

    seconds: float = 0.0
    main: int = 0
    child: int = 0


def watch(words: list[object], until: Callable[[], bool] = lambda: False) -> Usage:
    """Run Python with these arguments to its end, or stop it once `until()`."""
    usage, start = Usage(), time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen([sys.executable, *map(str, words)], stdout=log, stderr=log)
        while process.poll() is None and not until():
            with contextlib.suppress(psutil.NoSuchProcess):
                usage.main = max(usage.main, process.memory_info().rss)
                for child in process.children(recursive=True):
                    usage.child = max(usage.child, child.memory_info().rss)
            time.sleep(0.05)
        usage.seconds = time.perf_counter() - start
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read())
        if process.returncode is None:
            process.terminate()
            process.wait()
    return usage


def spec(folder: Path, points: float, halo: str) -> Path:
    path = folder / "spec.toml"
    path.write_text(SPEC.format(size=round(math.sqrt(points)), halo=halo))
    return path


def run(folder: Path, points: float, halo: str, workers: int, *, first: bool = False) -> Usage:
    """`dfield run` to its end, or to its `first` chunk."""
    store = folder / "field.zarr"
    words = ["-m", "dfield", "run", spec(folder, points, halo), store, "--workers", workers]
    usage = watch(words, lambda: first and any(store.glob("field/c/*/[0-9]")))
    shutil.rmtree(store)
    return usage


def scaling(folder: Path, scale: float) -> None:
    rows, ratios = [], []
    for halo in HALOS:
        cases = [(2e8 * scale, 2), (2e9 * scale, 2), (2e9 * scale, 1)]
        small, large, alone = usages = [run(folder, n, halo, workers) for n, workers in cases]
        for (n, workers), u in zip(cases, usages, strict=True):
            figures = f"{u.seconds:.1f}", u.child // MIB, u.main // MIB
            rows.append([halo, f"{n:.0e}", workers, *figures])
        factors = (
            large.seconds / small.seconds,
            large.child / small.child,
            large.main / small.main,
            alone.seconds / large.seconds,
        )
        ratios.append([halo, *(f"{factor:.2f}×" for factor in factors)])
    header = ["Halo", "Points", "Workers", "Seconds", "Worker, MiB", "Client and scheduler, MiB"]
    table("float32 to disk with `dfield run`, start-up included", header, rows)
    header = ["Halo", "Time", "Worker's memory", "Client's memory", "Speed of two workers to one"]
    table("Ten times the points, and twice the workers", header, ratios)


def huge_window(folder: Path) -> None:
    sliced = watch(["-c", SLICE, spec(folder, 1e12, "auto")])
    cases = [("Import, plan, `to_xarray()` and a 64² slice", sliced)]
    for halo in HALOS:
        first = run(folder, 1e12, halo, 2, first=True)
        cases.append((f"`dfield run` to its first chunk, {halo}", first))
    rows = [[name, f"{u.seconds:.1f}", u.main // MIB] for name, u in cases]
    table("A window of 10⁶ × 10⁶", ["", "Seconds", "Client, MiB"], rows)


def compression(folder: Path) -> None:
    side, rows = 4096, []
    fields = {
        "stable, float32": (measures.Stable(alpha=1.5), "float32"),
        "stable, float64": (measures.Stable(alpha=1.5), "float64"),
        "sparse Poisson, float32": (measures.Poisson(intensity=5e-5), "float32"),
    }
    for name, (measure, dtype) in fields.items():
        kernel = kernels.Epanechnikov(radius=32.0)
        sim = dfield.Simulation(
            kernel, measure, cube(2, side), seed=7, dtype=dtype, halo="regenerate"
        )
        for choice in COMPRESSIONS:
            seconds = []
            for _ in range(5):
                store, start = folder / "field.zarr", time.perf_counter()
                with dask.config.set(scheduler="synchronous"):
                    sim.to_zarr(store, compression=choice)
                seconds.append(time.perf_counter() - start)
                size = sum(path.stat().st_size for path in store.glob("field/c/*/*"))
                shutil.rmtree(store)
            share = size / side**2 / np.dtype(dtype).itemsize
            rows.append([name, choice, f"{min(seconds) / side**2 * 1e9:.1f}", f"{share:.0%}"])
    header = ["Field", "Compression", "Drawing and writing, ns a point", "Size"]
    table(f"Compression: {side}² on one core, best of 5", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of points")
    parser.add_argument("--folder", type=Path, help="on the disk to write to")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=args.folder) as name:
        folder = Path(name)
        run(folder, 1e7, "auto", 1)  # fills Numba's cache
        scaling(folder, args.scale)
        huge_window(folder)
        compression(folder)


if __name__ == "__main__":
    main()
