"""For each operator: the time of ten times the points, and a worker's memory against the plan's.

    python -m benchmarks.growth [--scale 0.1] [--only PATTERN] [--table time|memory]

Time is CPU time on one core, from planning to a store that keeps an empty file of each chunk.
Memory is the peak of all that is allocated while one thread unpacks the job and writes the larger
field. To cover a new operator, add a row to `CASES`; the script names those that have none.
"""

import argparse
import contextlib
import gc
import inspect
import pickle
import re
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import cloudpickle
import dask
import numpy as np

from benchmarks.clusters import discard_fields
from benchmarks.ours import cube
from benchmarks.tables import table
from dfield import (
    Exact,
    Grid,
    Model,
    Multiscale,
    Nugget,
    Points,
    Simulation,
    Step,
    Wavelet,
    kernels,
    measures,
    simulate,
)
from dfield._operators.base import Operator
from dfield._operators.convolution import CACHE_BYTES, convolver
from dfield._operators.convolution.memory import Cache
from dfield._storage import write

STABLE, GAUSSIAN, SHOTS = measures.Stable(1.5), measures.Gaussian(), measures.Poisson(1e-3)
DISC = kernels.Epanechnikov(32.0)
FOLD = kernels.Varying(kernels.Gaussian({"y": 3, "x": 9}), angle=lambda t: t["x"] / 10)
MIB = 2**20


def grid(dimensions: int, step: float = 1.0) -> Callable[[float], Grid]:
    return lambda points: cube(dimensions, round(points ** (1 / dimensions)), step)


def scattered(dimensions: int, spacing: float) -> Callable[[float], Points]:
    """In no order, and over a region that grows with their number."""

    def domain(points: float) -> Points:
        side = spacing * points ** (1 / dimensions)
        places = np.random.default_rng(0).uniform(0, side, (dimensions, round(points)))
        return Points(**dict(zip("zyx"[-dimensions:], places, strict=True)))

    return domain


class Case(NamedTuple):
    name: str
    #: None for a nugget.
    kernel: kernels.Kernel | None
    measure: measures.Measure | None
    domain: Callable[[float], Any]
    #: Of the smaller run, which should take about a second.
    points: float
    method: Any
    options: dict[str, Any] | None = None

    def simulation(self, points: float) -> Simulation:
        model = Model(self.kernel, self.measure) if self.kernel else Nugget(1.0)
        options = self.options or {}
        with warnings.catch_warnings(action="ignore"):
            return simulate(model, self.domain(points), method=self.method, seed=7, **options)


SMALL, OVERLAP = kernels.Epanechnikov(4.0), {"halo": "overlap"}
NARROW = OVERLAP | {"chunks": {"y": 1024, "x": 24}}
CASES = [
    Case("grid, overlap", DISC, STABLE, grid(2), 3e7, Step(), OVERLAP),
    Case("grid, regenerate", DISC, STABLE, grid(2), 3e7, Step(), {"halo": "regenerate"}),
    Case("grid, float32", DISC, STABLE, grid(2), 3e7, Step(), {"dtype": "float32"}),
    Case("grid, narrow chunks", DISC, STABLE, grid(2), 3e6, Step(), NARROW),
    Case("grid, 3-d", kernels.Epanechnikov(8.0), STABLE, grid(3), 2e7, Step(1.0)),
    Case("grid, fine cells", SMALL, STABLE, grid(2), 2e6, Step(0.25)),
    Case("grid, coarse cells", DISC, STABLE, grid(2, 2 / 3), 1e7, Step(1.0)),
    Case("grid, levels", kernels.Exponential(50.0), STABLE, grid(2), 1e7, Multiscale()),
    Case("grid, shots", DISC, SHOTS, grid(2), 3e7, Exact()),
    Case("Lévy process", kernels.LevySheet(), STABLE, grid(1), 1e7, Step(1.0)),
    Case("Lévy sheet", kernels.LevySheet(), STABLE, grid(2), 2e7, Step(1.0)),
    Case(
        "fractional motion", kernels.FractionalMotion(0.7, 2.0), GAUSSIAN, grid(1), 1e5, Step(1.0)
    ),
    Case("points, steps", SMALL, STABLE, scattered(2, 4.0), 5e4, Step(1.0)),
    Case("points, shots", DISC, SHOTS, scattered(2, 4.0), 2e5, Exact()),
    Case(
        "points, levels", kernels.Matern(1.5, 30.0), GAUSSIAN, scattered(2, 1.0), 1e6, Multiscale()
    ),
    Case(
        "points, rough", kernels.Matern(0.5, 30.0), GAUSSIAN, scattered(2, 10.0), 1e4, Multiscale()
    ),
    Case(
        "points, from 0",
        kernels.FractionalMotion(0.7, 2.0),
        GAUSSIAN,
        scattered(1, 1.0),
        1e5,
        Multiscale(),
    ),
    Case("grid, blend", FOLD, STABLE, grid(2), 2e6, Multiscale()),
    Case("points, blend", FOLD, STABLE, scattered(2, 4.0), 2e4, Multiscale()),
    Case("grid, nugget", None, None, grid(2), 3e7, None),
    Case("points, wavelets", SMALL, STABLE, scattered(1, 1.0), 5e3, Wavelet(rtol=0.1)),
]


@contextlib.contextmanager
def store() -> Iterator[str]:
    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set(scheduler="synchronous", num_workers=1),
    ):
        yield folder


def seconds(case: Case, points: float) -> float:
    with store() as folder:
        start = time.process_time()
        case.simulation(points).to_zarr(folder)
        return time.process_time() - start


def peak_memory(sim: Simulation) -> int:
    """In a new thread and with a copy of the job, so that no buffer or cache is there already."""
    packed = cloudpickle.dumps(sim._job)
    gc.collect()
    empty_cache = mock.patch.object(convolver, "_TRANSFORMS", Cache(CACHE_BYTES))
    with store() as folder, empty_cache, ThreadPoolExecutor(1) as pool:
        tracemalloc.start()
        try:
            pool.submit(lambda: write(pickle.loads(packed), folder)).result()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()


def operators(base: type = Operator) -> set[str]:
    own = set() if inspect.isabstract(base) else {base.__name__}
    return own.union(*map(operators, base.__subclasses__()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of points")
    parser.add_argument("--only", default="", help="a pattern for the names of cases")
    parser.add_argument("--table", choices=("time", "memory"), help="default: both")
    args = parser.parse_args()
    discard_fields()
    times, memories, seen = [], [], set()
    for case in (case for case in CASES if re.search(args.only, case.name)):
        points = case.points * args.scale
        seconds(case, points)  # loads the compiled code
        sim = case.simulation(10 * points)
        seen.add(operator := type(sim._job.terms[0].operator).__name__)
        if args.table != "memory":
            # The machine's speed drifts, so the small run is timed on both sides of the large one.
            before, large, after = (seconds(case, n * points) for n in (1, 10, 1))
            small = (before + after) / 2
            figures = f"{points:.0e}", f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}×"
            times.append([case.name, operator, *figures])
        if args.table != "time":
            peak, planned = peak_memory(sim), sim.plan.memory
            figures = f"{peak / MIB:.0f}", f"{planned / MIB:.0f}", f"{peak / planned:.2f}"
            memories.append([case.name, operator, *figures])
        print(*times[-1:], *memories[-1:], file=sys.stderr)
    if times:
        header = ["Case", "Operator", "Points", "Seconds", "With ten times", "Ratio"]
        table("Ten times the points", header, times)
    if memories:
        header = ["Case", "Operator", "Peak, MiB", "`plan.memory`, MiB", "Ratio"]
        table("Memory", header, memories)
    if not args.only and (missing := operators() - seen):
        raise SystemExit(f"no case has {', '.join(sorted(missing))}")


if __name__ == "__main__":
    main()
