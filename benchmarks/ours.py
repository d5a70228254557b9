"""dfield's side of each case.

Each function does the set-up that is not timed, and returns the job that is. Some also run
with the released package, so whatever that lacks is only looked up where it is used. The cases of
one level use `Simulation`, which both packages have, and whose default method is `Step`.
"""

import math
import subprocess
import sys
from functools import partial
from pathlib import Path

import dask
import numba
import numpy as np

import dfield
from benchmarks.places import scattered, stations
from dfield import Axis, Exact, Grid, Points, Simulation, Step, Wavelet, kernels, measures

SPEC = """
seed = 7
dtype = "float32"
halo = "{halo}"
kernel = {{ type = "epanechnikov", radius = 32.0 }}
measure = {{ type = "stable", alpha = 1.5 }}
[grid]
y = {{ start = 0.0, step = 1.0, size = {size} }}
x = {{ start = 0.0, step = 1.0, size = {size} }}
"""


def cube(dimensions, size, step=1):
    return Grid(**dict.fromkeys("zyx"[-dimensions:], Axis(0, step, size)))


def values(sim):
    return sim.to_xarray().field.compute(scheduler="synchronous").values


def whole(kernel, measure, grid, **options):
    """Planning, the graph and the field."""
    return lambda: values(Simulation(kernel, measure, grid, **options))


def stable(dimensions, size, radius, alpha=1.5, dtype="float64"):
    model = kernels.Epanechnikov(radius), measures.Stable(alpha), cube(dimensions, size)
    return whole(*model, dtype=dtype, method=Step(cell=1.0))


def gamma(size):
    return whole(kernels.Epanechnikov(32), measures.Gamma(0.01), cube(2, size))


def gaussian(size, sigma):
    return whole(kernels.Gaussian(sigma), measures.Gaussian(), cube(2, size))


def tempered_increments(size):
    """Those of a window, and of the ring of cells around it."""
    model = kernels.Epanechnikov(1), measures.TemperedStable(1.5, 1.0), cube(2, size)

    def job():
        sim = Simulation(*model, method=Step(cell=1.0), seed=7)
        return sim.increments().compute(scheduler="synchronous").values

    return job


def stable_sampler(size):
    from dfield._geometry.cells import Cells
    from dfield._random.stream import Stream

    cells = Cells(("y", "x"), (1.0, 1.0), (range(size), range(size)))
    return lambda: measures.Stable(1.5).draw(Stream(7, range(1)), cells)


def paper_gaussian(wavelet, count):
    axis = Axis.linspace(-0.5, 0.5, 100)
    model = kernels.Gaussian(math.sqrt(0.025)), measures.Stable(2), Grid(y=axis, x=axis)
    return whole(*model, method=Wavelet(rtol=0.05) if wavelet else Step(), realizations=count)


def long_memory(wavelet, size, count):
    """A process whose memory lengthens with t. Planning is timed for one path, not for many.

    Both have a relative error of 1 %. Step gets the coarsest cell, of any size, that reaches it.
    """

    def func(t, x):
        return (0.01 + t["t"] - x["t"]) ** (-0.45 + 0.2 * t["t"])

    kernel = kernels.General(func, lambda t: {"t": (-3.0, t["t"])})
    model = kernel, measures.Stable(1.5), Grid(t=Axis(0, 1 / size, size))
    method = Wavelet(rtol=0.01)
    if not wavelet:
        steps = (Step(cell) for cell in np.geomspace(4 / size, 1 / size, 29))
        method = next(s for s in steps if Simulation(*model, method=s).plan.relative_error <= 0.01)
    if count == 1:
        return whole(*model, method=method)
    sim = Simulation(*model, method=method, realizations=count)
    return lambda: values(sim)


def shot_noise(exact, size, intensity):
    method = Exact() if exact else Step()
    return whole(
        kernels.Epanechnikov(32), measures.Poisson(intensity), cube(2, size), method=method
    )


def to_zarr(size):
    """The whole command, with its start-up and that of its cluster."""
    Path("spec.toml").write_text(SPEC.format(size=size, halo="auto"))
    words = ["-m", "dfield", "run", "spec.toml", "ours.zarr", "--workers", "2", "--overwrite"]
    return lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True)


def floor(size):
    """128 random bits a point, and SciPy's forward and inverse FFT on a tile in cache."""
    from scipy import fft

    from dfield._random.counters import BLOCK, bit_buffers, counters, fill_bits
    from dfield._random.stream import Stream

    @numba.njit
    def raw_bits(cells, count):
        low, high = bit_buffers()
        for first in range(0, count, BLOCK):
            fill_bits(cells, first, BLOCK, np.int64(0), low, high)
        return low

    tile = np.random.default_rng(7).normal(size=(512, 512))
    # Once glibc has freed a large block it reuses smaller ones, so the FFT faults no pages in.
    np.empty(2**21).fill(0)

    def job():
        raw_bits(counters(Stream(7, range(1)), (range(size), range(size))), size**2)
        for _ in range(max(size**2 // tile.size, 1)):
            fft.irfft2(fft.rfft2(tile), overwrite_x=True)

    return job


MEASURES = {
    "gaussian": measures.Gaussian(),
    "stable": measures.Stable(1.5),
    "nig": measures.NormalInverseGaussian(1.0),
}


def simulated(kernel, measure, domain, **options):
    return values(dfield.simulate(dfield.Model(kernel, MEASURES[measure]), domain, **options))


def multiscale(kernel, measure, dimensions, size, **tolerances):
    """`kernel` makes one for a grid, which is part of the planning."""
    grid, method = cube(dimensions, size), dfield.Multiscale(**tolerances)
    return lambda: simulated(kernel(grid), measure, grid, method=method)


def matern(size, nu, length):
    return multiscale(lambda _: kernels.Matern(nu, length), "gaussian", 2, size)


def exponential_covariance(dimensions, size, length):
    kernel = partial(kernels.from_covariance, lambda r: np.exp(-r / length))
    return multiscale(kernel, "gaussian", dimensions, size)


def brownian(size, hurst):
    return multiscale(lambda _: kernels.FractionalMotion(hurst, 2), "gaussian", 1, size)


def exponential(measure, size, length):
    return multiscale(lambda _: kernels.Exponential(length), measure, 2, size)


def rough_with_jumps(size, length, divisions=None):
    """By `Multiscale` with differences within 10 %, or by `Step` with so many cells to a step.

    `Step` cannot reach 10 % within its limit on a stencil; 32 cells to a step give 14 %.
    """
    kernel = kernels.Matern(0.5, length)
    if divisions is None:
        return multiscale(lambda _: kernel, "nig", 2, size, difference_rtol=0.1)
    method = Step(cell=1 / divisions)
    return whole(kernel, MEASURES["nig"], cube(2, size), method=method)


def matern_at_points(count, width, nu, length):
    y, x = scattered(count, width)
    return lambda: simulated(kernels.Matern(nu, length), "gaussian", Points(y=y, x=x))


def stable_at_points(count, width):
    (y, x), model = scattered(count, width), (kernels.Epanechnikov(32), measures.Stable(1.5))
    return lambda: values(Simulation(*model, Points(y=y, x=x), method=Step()))


def swinging_radius(size, method):
    """Epanechnikov's kernel, with a radius that goes from 8 to 24 and back in 300 points."""

    def radius(t):
        return 16 + 8 * np.sin(2 * np.pi * t["x"] / 300)

    def func(t, x):
        return np.maximum(1 - ((t["y"] - x["y"]) ** 2 + (t["x"] - x["x"]) ** 2) / radius(t) ** 2, 0)

    kernel = kernels.General(
        func, lambda t: {n: (t[n] - radius(t), t[n] + radius(t)) for n in "yx"}
    )
    return whole(
        kernel, MEASURES["stable"], cube(2, size), method=getattr(dfield, method)(rtol=0.1)
    )


def layers(size, turning):
    """A kernel three times as long as it is wide, which may make a full turn in 4096 points."""
    kernel = kernels.Gaussian({"y": 4.0, "x": 12.0})
    if turning:
        kernel = kernels.Varying(kernel, stretch=1, angle=lambda t: 360 / 4096 * t["x"])
    return multiscale(lambda _: kernel, "stable", 2, size)


def kriged(count, size, length, realizations):
    """An exponential covariance, given observations on the grid, or with none."""
    model, given = dfield.Model(kernels.Matern(0.5, length), measures.Gaussian()), None
    if count:
        (y, x), observed = stations(count, size, length)
        given = dfield.Observations(observed, Points(y=y, x=x))
    options = {"given": given, "realizations": realizations}
    return lambda: values(dfield.simulate(model, cube(2, size), **options))


def chained(count, size, length, realizations):
    """A cell's variance has the mean 1 and the variance 100. The data come from the model."""
    noise = measures.NormalInverseGaussian(0.1, delta=0.1)
    model, (y, x) = dfield.Model(kernels.Matern(1.5, length), noise), stations(count, size, 1)[0]
    truth = values(dfield.simulate(model, cube(2, size), seed=7))[y.astype(int), x.astype(int)]
    options = {"given": dfield.Observations(truth, Points(y=y, x=x)), "realizations": realizations}

    def job():
        with dask.config.set(scheduler="synchronous"):
            return values(dfield.simulate(model, cube(2, size), seed=1, **options))

    return job
