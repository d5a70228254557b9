"""Small simulations, and ways to look at and tamper with their stores without dfield."""

import asyncio
import json
from pathlib import Path

import dask
import xarray as xr
from zarr.storage import LocalStore

import dfield
from dfield import Axis, Grid, kernels, measures, transforms

SPEC = """
seed = 7
dtype = "float32"
chunks = { y = 16, x = 16 }
kernel = { type = "epanechnikov", radius = 8.0 }
measure = { type = "stable", alpha = 1.5 }

[grid]
y = { start = 0.0, step = 1.0, size = 90 }
x = { start = 0.0, step = 1.0, size = 100 }
"""
#: Two by three chunks, for tests that do not stop a run midway.
SMALL_SPEC = SPEC.replace("size = 90", "size = 20").replace("size = 100", "size = 40")
#: The number of chunks in `SPEC`.
CHUNKS = 6 * 7


def simulation(**changes):
    """Three by three chunks, ragged along both axes."""
    arguments = {
        "kernel": kernels.Epanechnikov(radius=8.0),
        "measure": measures.Stable(alpha=1.5),
        "domain": Grid(y=Axis(0.0, 1.0, 40), x=Axis(5.0, 1.0, 45)),
        "seed": 7,
        "chunks": {"y": 16, "x": 16},
    }
    return dfield.Simulation(**arguments | changes)


def ensemble(realizations, **changes):
    chunks = {"realization": 3, "y": 16, "x": 32}
    return simulation(**{"realizations": realizations, "chunks": chunks} | changes)


def contents(store):
    files = (path for path in Path(store).rglob("*") if path.is_file())
    return {path.relative_to(store).as_posix(): path.read_bytes() for path in files}


def stamps(store, below="field/c"):
    """For each file, what tells whether it was written again."""
    files = (path for path in Path(store, below).rglob("*") if path.is_file())
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in files}


def status(store, **options):
    return xr.open_zarr(store, **options).attrs["dfield_status"]


def flip_bit(path, place=10):
    data = bytearray(path.read_bytes())
    data[place] ^= 4
    path.write_bytes(data)


def edit_attributes(store, **changes):
    path = Path(store, "zarr.json")
    document = json.loads(path.read_text())
    document["attributes"].update(changes)
    path.write_text(json.dumps(document))


class Crash(BaseException):
    """Not caught or retried, like a kill."""


class HookedStore(LocalStore):
    """Calls `hook(key)` before each change, which it can delay or make fail."""

    def __init__(self, root, hook):
        super().__init__(root)
        self.hook = hook

    async def set(self, key, value):
        await self._before(key)
        await super().set(key, value)

    async def delete_dir(self, prefix):
        await self._before(prefix)
        await super().delete_dir(prefix)

    async def _before(self, key):
        await asyncio.to_thread(self.hook, key)


def crashed_after(changes, sim, store, **options):
    """Run until the store has taken this many changes; false if the run needed no more."""
    allowed = iter(range(changes))

    def hook(key):
        if next(allowed, None) is None:
            raise Crash

    try:
        with dask.config.set(scheduler="synchronous"):
            sim.to_zarr(HookedStore(store, hook), **options)
    except Crash:
        return True
    return False


def three_variables(rows=20, count=3, **changes):
    """Two by three chunks. A cluster's gate holds the writes of the second variable."""
    rock = dfield.Model(kernels.Epanechnikov(radius=4.0), measures.Gaussian(), noise="rock")
    layers = dfield.Model(kernels.Pyramid(6.0), measures.Gaussian(), noise="rock")
    variables = {
        "porosity": 0.2 + 0.01 * rock + dfield.Nugget(1e-4),
        "field": transforms.Exp(rock / 4 + layers / 8),
        "facies": transforms.Classes(layers, [-1.0, 1.0]),
    }
    arguments = {
        "model": dict([*variables.items()][:count]),
        "domain": Grid(y=Axis(0.0, 1.0, rows), x=Axis(5.0, 1.0, 22)),
        "method": dfield.Step(1.0),
        "seed": 7,
        "dtype": "float32",
        "chunks": {"y": 16, "x": 8},
        "attrs": {"porosity": {"units": "1", "long_name": "porosity"}},
    }
    return dfield.simulate(**arguments | changes)
