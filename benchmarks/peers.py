"""What a user would write without dfield.

Each function does the set-up that is not timed, and returns the job that is.
"""

import cProfile
import math
import pstats
import subprocess
import sys

import numpy as np
from scipy import signal, stats

from benchmarks.places import scattered, stations


def squared_lags(dimensions, reach):
    line = np.arange(-reach, reach) + 0.5
    return sum(lag**2 for lag in np.ix_(*[line] * dimensions))


def epanechnikov(dimensions, radius):
    return np.maximum(1 - squared_lags(dimensions, radius) / radius**2, 0)


def stable_noise(shape, seed=7):
    return stats.levy_stable.rvs(1.5, 0, size=shape, random_state=np.random.default_rng(seed))


def scipy_recipe(dimensions, size, radius):
    stencil, shape = epanechnikov(dimensions, radius), (size + 2 * radius - 1,) * dimensions
    return lambda: signal.fftconvolve(stable_noise(shape), stencil, "valid")


def scipy_sampler(size):
    return lambda: stable_noise((size, size))


def numpy_gamma(size):
    rng, stencil = np.random.default_rng(7), epanechnikov(2, 32)
    return lambda: signal.oaconvolve(rng.standard_gamma(0.01, (size + 63,) * 2), stencil, "valid")


def numpy_normal(size, sigma):
    """The stencil is cut at 3.5σ, which is no further out than dfield cuts it."""
    rng, reach = np.random.default_rng(7), int(3.5 * sigma)
    stencil, shape = np.exp(-squared_lags(2, reach) / (2 * sigma**2)), (size + 2 * reach - 1,) * 2
    return lambda: signal.oaconvolve(rng.standard_normal(shape), stencil, "valid")


def gaussianfft(size, sigma, count=1):
    """Its correlation exp(−3h²/range²) is the kernel's exp(−h²/4σ²)."""
    import gaussianfft

    variogram = gaussianfft.variogram("gaussian", math.sqrt(12) * sigma)
    return lambda: [gaussianfft.simulate(variogram, size, 1.0, size, 1.0) for _ in range(count)]


def gaussianfft_model(name, dimensions, size, length):
    """For the correlation (1 + h/length)·exp(−h/length), or exp(−h/length)."""
    import gaussianfft

    variogram = gaussianfft.variogram(name, {"matern32": 4.744, "exponential": 3}[name] * length)
    return lambda: gaussianfft.simulate(variogram, *(size, 1.0) * dimensions)


def circulant_embedding(size, hurst):
    """Fractional Brownian motion by Davies and Harte's method, with real FFTs."""
    rng = np.random.default_rng(7)

    def job():
        powers = np.abs(np.arange(-1.0, size + 2)) ** (2 * hurst)
        root = np.sqrt(np.maximum(np.fft.hfft(np.diff(powers, 2) / 2)[: size + 1], 0))
        noise = rng.standard_normal(2 * size + 2).view(complex)
        noise[[0, -1]] *= math.sqrt(2)
        return np.fft.irfft(root * math.sqrt(size) * noise)[:size].cumsum()

    return job


def gstools_on_rust():
    """The module, once it has been seen to sum in its Rust core, which gets one thread."""
    import gstools

    gstools.config.NUM_THREADS = 1
    with cProfile.Profile() as profile:
        gstools.SRF(gstools.Gaussian(dim=2), seed=7)([[0.0], [0.0]])
    if not any("gstools_core" in name for _, _, name in pstats.Stats(profile).stats):
        raise ImportError("GSTools does not use its Rust core; install gstools-core")
    return gstools


def gstools(size, sigma):
    """Its correlation exp(−πh²/4ℓ²) is the kernel's exp(−h²/4σ²)."""
    gs, line = gstools_on_rust(), np.arange(size)
    model = gs.Gaussian(dim=2, len_scale=math.sqrt(math.pi) * sigma)
    return lambda: gs.SRF(model, seed=7).structured([line, line])


def gstools_at_points(count, width, nu, length):
    """Its Matérn model takes √ν·h/ℓ. For ν = 0.5 its exponential one is the same, and quicker."""
    gs, places = gstools_on_rust(), scattered(count, width)
    model = gs.Matern(dim=2, nu=nu, len_scale=math.sqrt(nu) * length)
    if nu == 0.5:
        model = gs.Exponential(dim=2, len_scale=length)
    return lambda: gs.SRF(model, seed=7)(places)


def geone(count, size, length, realizations):
    """Its exponential covariance has a range of three lengths, and its points are cell centres."""
    from geone import covModel, grf

    (y, x), values = stations(count, size, length)
    model = covModel.CovModel2D(elem=[("exponential", {"w": 1.0, "r": [3.0 * length] * 2})])
    options = {"x": np.c_[x, y] + 0.5, "v": values, "mean": 0.0, "nreal": realizations}
    return lambda: grf.grf2D(model, (size, size), verbose=0, **options)


def gstools_conditioned(count, size, length, realizations):
    """It kriges once, and keeps that for the other realisations."""
    gs, line, (places, values) = gstools_on_rust(), np.arange(size), stations(count, size, length)
    model = gs.Matern(dim=2, nu=1.5, len_scale=math.sqrt(1.5) * length)

    def job():
        field = gs.CondSRF(gs.krige.Simple(model, places, values))
        field.set_pos([line, line], "structured")
        return [field(seed=seed) for seed in range(realizations)]

    return job


def dask_pipeline(size):
    """A script of its own, so that it pays for its start-up as `dfield run` does."""
    words = ["-m", "benchmarks.peers", str(size)]
    return lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True)


def _write_with_dask(size):
    import dask.array as da
    from distributed import Client

    chunk, stencil = (
        min(size, 2048),
        np.maximum(1 - sum(u**2 for u in np.ogrid[-32:33, -32:33]) / 1024, 0),
    )

    def draw(block_id=None):
        return stable_noise((chunk, chunk), block_id)

    def smooth(block):
        return signal.fftconvolve(block, stencil, "same").astype(np.float32)

    noise = da.map_blocks(draw, chunks=((chunk,) * (size // chunk),) * 2, meta=np.empty((0, 0)))
    field = da.map_overlap(smooth, noise, depth=32, boundary="none", meta=np.empty((0, 0), "f4"))
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **loopback):
        field.to_zarr("peer.zarr", mode="w")


if __name__ == "__main__":
    _write_with_dask(int(sys.argv[1]))
