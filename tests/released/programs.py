"""Programs written against the release 51f2ccd, covering every method and operator.

`python programs.py`, with a release on the path, prints what they give there.
"""

import json
import math
import warnings
from dataclasses import dataclass

import gstools
import numpy as np
import xarray as xr
from scipy import stats

from dfield import Axis, Exact, Grid, Points, Simulation, Step, Wavelet, kernels, measures
from dfield.kernels._radial import RadialKernel

LINE = Grid(t=Axis(0.0, 0.05, 300))
PLANE = Grid(y=Axis(3.0, -0.25, 40), x=Axis(-2.1, 0.25, 50))
BLOCK = Grid(time=Axis("2024-06-01", 1, 10, unit="hours"), y=Axis(0, 1, 12), x=Axis(0, 1, 14))
RING = Grid(y=Axis(0, 0.5, 12), x=Axis(-3, 0.5, 40, periodic=True))
STATIONS = Points(y=np.sin(np.arange(30.0)) * 5, x=np.cos(np.arange(30.0) * 1.7) * 9)
STABLE, NORMAL = measures.Stable(1.5, 0.3), measures.Gaussian(0.1, 2.0)


@dataclass(frozen=True)
class Cone(RadialKernel):
    radius: float
    amplitude: float = 1.0
    angle: float | None = None

    size_field = "radius"
    compact = True
    slope = 1.0

    def shape(self, squared):
        return np.maximum(1 - np.sqrt(squared), 0.0)


def widening(t, x):
    return np.exp(-(t["t"] - x["t"]) - (x["depth"] / (1 + t["t"])) ** 2)


def memory(t, x):
    return (0.01 + t["t"] - x["t"]) ** (-0.45 + 0.01 * t["t"])


def meixner(x):
    return np.exp(0.5 * x) / (x * np.sinh(np.pi * x))


def ridge(lag):
    return np.exp(-np.abs(lag["x"]) / 2 - np.abs(lag["y"]) * 4)


EXPOSURE = xr.DataArray([0.2, 1.0, 3.0], {"x": [-40.0, 0.0, 40.0]})
LOSSES = measures.CompoundPoisson(0.3, stats.lognorm(1.0))
MEMORY = kernels.General(memory, lambda t: {"t": (-3.0, t["t"])})

#: Each gives a kernel, a measure, a domain and the options.
PROGRAMS = {
    "moving average": lambda: (kernels.Epanechnikov(2.0), STABLE, PLANE, {}),
    "overlap, float32": lambda: (
        kernels.Pyramid({"y": 1.0, "x": 2.0}, angle=30),
        measures.Stable(0.6),
        PLANE,
        {"chunks": {"y": 16, "x": 16}, "halo": "overlap", "dtype": "float32", "realizations": 2},
    ),
    "a tolerance": lambda: (
        kernels.Gaussian(0.6),
        measures.Gamma(0.5),
        PLANE,
        {"method": Step(rtol=0.04)},
    ),
    "a pole": lambda: (
        kernels.Matern(0.8, 0.7),
        measures.NormalInverseGaussian(1.0, 0.3),
        PLANE,
        {"method": Step(node="average")},
    ),
    "a pole and a tolerance": lambda: (
        kernels.Matern(0.4, 1.0),
        NORMAL,
        LINE,
        {"method": Step(rtol=0.1)},
    ),
    "corners": lambda: (
        kernels.Ball(1.3),
        measures.NegativeBinomial(2.0, 0.4),
        PLANE,
        {"method": Step(cell=0.125, node="corner")},
    ),
    "three axes": lambda: (
        kernels.AmbitCone(1.5, 3.0, 0.2),
        measures.InverseGaussian(1.0, 2.0),
        BLOCK,
        {"realizations": range(3, 7, 2)},
    ),
    "one-sided": lambda: (
        kernels.OrnsteinUhlenbeck(2.0),
        measures.VarianceGamma(1.0, 0.5, 0.2),
        LINE,
        {"method": Step(tol=0.01)},
    ),
    "periodic": lambda: (kernels.Exponential(0.7), measures.TemperedStable(0.7, 1.0), RING, {}),
    "from a covariance": lambda: (
        kernels.from_covariance(gstools.Exponential(dim=2, len_scale=[1.0, 0.5]), PLANE),
        NORMAL,
        PLANE,
        {},
    ),
    "from an array": lambda: (
        kernels.from_array(np.arange(12.0).reshape(3, 4), 0.4),
        measures.TemperedStable(1.5, 1.0),
        PLANE,
        {},
    ),
    "an endless function": lambda: (
        kernels.Stationary(ridge, math.inf),
        measures.Triplet(0.0, 0.1, meixner),
        PLANE,
        {},
    ),
    "a subclass": lambda: (Cone(1.0), measures.Stable(1.0, 0.5), PLANE, {}),
    "a density": lambda: (
        kernels.Epanechnikov(1.5),
        measures.Inhomogeneous(measures.Gamma(2.0), lambda x: np.exp(-(x["x"] ** 2) / 50)) + NORMAL,
        PLANE,
        {"method": Step(rtol=0.08)},
    ),
    "interleaved": lambda: (kernels.Gaussian(0.3), STABLE, LINE, {"method": Step(cell=0.075)}),
    "weighted sum at points": lambda: (kernels.Epanechnikov(2.0), STABLE, STATIONS, {}),
    "weighted sum on other axes": lambda: (
        kernels.General(widening, lambda t: {"t": (-np.inf, t["t"]), "depth": (0, 1)}),
        measures.Stable(1.7, beta=lambda x: np.tanh(x["t"])),
        Points(t=[0.0, 0.3, 2.5]),
        {"method": Step(rtol=0.05)},
    ),
    "running sums": lambda: (kernels.LevyProcess(), measures.Gamma(3.0), LINE, {"realizations": 3}),
    "a sheet": lambda: (kernels.LevySheet(2.0), STABLE, PLANE, {"method": Step(cell=0.1)}),
    "summed steps": lambda: (
        kernels.FractionalMotion(0.7, 1.8),
        measures.Stable(1.8),
        Grid(t=Axis(0, 1, 64)),
        {},
    ),
    "wavelet stencil": lambda: (kernels.Epanechnikov(2.0), STABLE, PLANE, {"method": Wavelet()}),
    "wavelet, never negative": lambda: (
        kernels.Gaussian(0.5),
        measures.Gamma(1.0),
        LINE,
        {"method": Wavelet(rtol=0.1, extra_levels=1)},
    ),
    "haar sum": lambda: (MEMORY, STABLE, LINE, {"method": Wavelet(rtol=0.1), "realizations": 2}),
    "shots on a grid": lambda: (kernels.Exponential(0.5), LOSSES, PLANE, {}),
    "shots on a ring": lambda: (kernels.Pyramid(2.0), measures.Poisson(0.4), RING, {}),
    "shots at points": lambda: (
        kernels.Ball(3.0),
        measures.Inhomogeneous(LOSSES, EXPOSURE),
        STATIONS,
        {"method": Exact()},
    ),
}


def simulation(name):
    *parts, options = PROGRAMS[name]()
    with warnings.catch_warnings(action="ignore"):
        return Simulation(*parts, seed=2024, **options)


def summary(values):
    """Some of the values, and sums to which every one contributes."""
    flat = np.asarray(values, float).ravel()
    shares = np.arange(1, flat.size + 1) * 0.6180339887498949 % 1
    some = flat[np.linspace(0, flat.size - 1, 6).astype(int)]
    return [*some.tolist(), float(np.abs(flat) @ shares), float(np.abs(np.diff(flat)) @ shares[1:])]


def outcome(name):
    sim = simulation(name)
    shots = isinstance(sim.method, Exact)
    noise = sim.points().mark if shots else sim.increments().compute(scheduler="synchronous")
    return {
        "cell": sim.plan.cell,
        "error": sim.plan.error,
        "cells": list(noise.shape),
        "noise": summary(noise),
        "field": summary(sim.to_xarray().field.compute(scheduler="synchronous")),
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(outcome(name))}" for name in PROGRAMS)
    print("{\n" + ",\n".join(lines) + "\n}")
