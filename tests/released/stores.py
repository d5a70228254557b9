"""Programs whose stores dfield 0.1 described in other words. Run on 51f2ccd, this pins them."""

import json
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dfield import Axis, Grid, Simulation, kernels, measures

PINNED = Path(__file__).with_name("51f2ccd_stores.json")


@dataclass(frozen=True)
class Gaussian(kernels.Epanechnikov):
    pass


@dataclass(frozen=True)
class Gamma(measures.Gaussian):
    pass


class Wide(kernels.Epanechnikov):
    def __init__(self, radius, angle=None):
        super().__init__(2 * radius, 3.0, angle=angle)


def density(x):
    return 1 + 0.8 * np.sin(x["x"])


PROGRAMS = {
    "named like ours": {"kernel": Gaussian(2.0), "measure": Gamma()},
    "own __init__": {"kernel": Wide(1.0)},
    "with a density": {"measure": measures.Inhomogeneous(Gamma(), density)},
    "between functions": {
        "measure": measures.Stable(1.5, lambda x: np.cos(x["x"]))
        + Gamma()
        + measures.Inhomogeneous(measures.Gamma(1.0), density)
    },
    "nanoseconds": {"start": pd.Timestamp("2024-06-01 00:00:00.123456789"), "unit": "hours"},
}


def simulation(size=16, kernel=None, measure=None, start=0.0, unit=None):
    parts = kernel or kernels.Epanechnikov(2.0), measure or measures.Gaussian()
    return Simulation(*parts, Grid(x=Axis(start, 0.25, size, unit=unit)), seed=1, chunks={"x": 8})


def written(options):
    """The attributes of a store, and its values."""
    with tempfile.TemporaryDirectory() as folder:
        (sim := simulation(**options)).to_zarr(store := Path(folder, "store"))
        attrs = json.loads((store / "zarr.json").read_text())["attributes"]
    kept = {key: attrs[key] for key in ("dfield_version", "model", "method", "cell", "fingerprint")}
    return {"attrs": kept, "field": sim.to_xarray().field.values[::5].tolist()}


if __name__ == "__main__":
    json.dump({name: written(options) for name, options in PROGRAMS.items()}, sys.stdout, indent=1)
