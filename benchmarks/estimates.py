"""`plan.work` against the CPU time that computing the field takes, for every operator.

Run it as `python -m benchmarks.estimates [WORD ...]`, on one thread.
"""

import sys
import time
import warnings

import numpy as np
from scipy import stats

from benchmarks.ours import cube
from benchmarks.tables import table
from dfield import Exact, Model, Multiscale, Points, Step, Wavelet, kernels, simulate
from dfield import measures as m

NORMAL, STABLE, NIG = m.Gaussian(), m.Stable(1.5), m.NormalInverseGaussian(1.0)
BUMP, ROUGH = kernels.Epanechnikov(16.0), kernels.Matern(0.5, 30.0)
SHOTS = m.CompoundPoisson(0.01, stats.expon())


def points(count, width, d=2):
    x = np.random.default_rng(0).uniform(0, width, (d, count))
    return Points(**dict(zip("zyx"[-d:], x, strict=True)))


def swelling(t, x):
    radius = 12 + 4 * np.sin(t["x"] / 50)
    return np.maximum(1 - ((t["x"] - x["x"]) ** 2 + (t["y"] - x["y"]) ** 2) / radius**2, 0)


SWELLING = kernels.General(swelling, lambda t: {n: (t[n] - 16, t[n] + 16) for n in t})
FOLD = kernels.Varying(kernels.Gaussian({"y": 3, "x": 9}), angle=lambda t: t["x"] / 10)
DENSITY = m.Inhomogeneous(m.Gamma(1.0), lambda x: 1.5 + np.sin(x["x"] / 90))

#: The kernel, the measure, the domain, the method and the number of realisations.
CASES = {
    "moving average": (BUMP, STABLE, cube(2, 4096), Step(), 1),
    "moving average, 3-D": (kernels.Pyramid(6.0), m.Gamma(0.1), cube(3, 200), Step(), 1),
    "moving average, fine cells": (BUMP, NIG, cube(2, 500), Step(cell=0.25), 1),
    "moving average, many small": (BUMP, NORMAL, cube(2, 64), Step(), 2000),
    "tempered stable": (BUMP, m.TemperedStable(1.5, 1.0), cube(2, 700), Step(), 1),
    "compound Poisson": (BUMP, m.CompoundPoisson(2.0, stats.expon()), cube(2, 900), Step(), 1),
    "density": (BUMP, DENSITY, cube(2, 2000), Step(), 1),
    "interleaved": (BUMP, STABLE, cube(2, 2000), Step(cell=2 / 3), 1),
    "running sums": (kernels.LevySheet(), STABLE, cube(2, 3000), Step(), 1),
    "running sums, 1-D": (kernels.LevyProcess(), NIG, cube(1, 10_000), Step(), 500),
    "summed steps": (kernels.FractionalMotion(0.7, 1.5), STABLE, cube(1, 20_000), Step(), 30),
    "weighted, points": (BUMP, STABLE, points(200_000, 2000), Step(cell=1.0), 1),
    "weighted, Matérn": (kernels.Matern(2.5, 4.0), NIG, points(8000, 1e5), Step(cell=1.0), 1),
    "weighted, many": (BUMP, STABLE, points(2000, 200), Step(cell=1.0), 300),
    "weighted, `General`": (SWELLING, STABLE, cube(2, 160), Step(cell=1.0), 1),
    "Haar": (kernels.FractionalMotion(0.7, 2), NORMAL, cube(1, 512), Wavelet(rtol=0.1), 2000),
    "shots": (BUMP, m.Poisson(0.5), cube(2, 400), Exact(), 1),
    "shots, sparse": (kernels.Gaussian(8.0), m.Poisson(1e-3), cube(2, 3000), Exact(), 1),
    "shots, points": (BUMP, SHOTS, points(200_000, 3000), Exact(), 1),
    "shots, isolated points": (BUMP, SHOTS, points(2000, 1e6), Exact(), 1),
    "levels": (kernels.Exponential(50.0), STABLE, cube(2, 3000), Multiscale(), 1),
    "levels, remainder": (ROUGH, NORMAL, cube(2, 3000), Multiscale(), 1),
    "levels, halved cells": (ROUGH, NIG, cube(2, 256), Multiscale(), 1),
    "levels, many small": (ROUGH, NORMAL, cube(2, 50), Multiscale(), 500),
    "levels, from 0": (kernels.FractionalMotion(0.3, 2), NORMAL, cube(1, 2**23), Multiscale(), 1),
    "levels, no split": (kernels.Exponential(40.0), SHOTS, cube(2, 2000), Multiscale(), 1),
    "blend, `Varying`": (FOLD, STABLE, cube(2, 1500), Multiscale(), 1),
    "blend, `Varying` at points": (FOLD, STABLE, points(20_000, 1500), Multiscale(), 1),
    "blend, `General`": (SWELLING, STABLE, cube(2, 1000), Multiscale(0.1), 1),
    "scattered, dense": (kernels.Matern(1.5, 30.0), NORMAL, points(10**6, 1000), Multiscale(), 1),
    "scattered, rough": (ROUGH, NORMAL, points(10_000, 1000), Multiscale(), 1),
    "scattered, isolated": (kernels.Exponential(9.0), STABLE, points(3000, 1e6), Multiscale(), 1),
    "scattered, many": (ROUGH, NIG, points(100, 500), Multiscale(), 20),
    "scattered, 3-D": (kernels.Gaussian(20.0), NORMAL, points(500, 1000, 3), Multiscale(), 1),
    "scattered, from 0": (
        kernels.FractionalMotion(0.6, 2),
        NORMAL,
        points(50_000, 1e4, 1),
        Multiscale(),
        1,
    ),
}


def measured(kernel, measure, domain, method, count):
    """The estimate, the quicker of two runs (the first may compile), and their ratio."""
    with warnings.catch_warnings(action="ignore"):
        sim = simulate(Model(kernel, measure), domain, method=method, realizations=count, seed=1)
    times = []
    for _ in range(2):
        start = time.process_time()
        sim.to_xarray().field.compute(scheduler="sync")
        times.append(time.process_time() - start)
    return sim.plan.work, min(times), sim.plan.work / min(times)


def main(words):
    names = [name for name in CASES if not words or any(word in name for word in words)]
    rows = ([name, *(f"{each:.2g}" for each in measured(*CASES[name]))] for name in names)
    table("The estimate of the work", ["Case", "Estimate, s", "Measured, s", "Ratio"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
