"""Each case, its peer and the ratio to reach."""

import math
from typing import NamedTuple

#: The kernel whose field has a Gaussian covariance of practical range 32.
SIGMA = 32 / math.sqrt(12)


class Case(NamedTuple):
    """A side is "module.function" and its arguments. `goal` is the peer's time over ours."""

    title: str
    ours: tuple
    peer_title: str
    peer: tuple
    goal: float | None
    cores: int = 1


def cases(shrink=1):
    """`shrink` divides every side length."""
    n, cube, line, small, disk = (size // shrink for size in (4096, 256, 2**24, 512, 32768))
    count, times = 1000 // shrink, 4096 // shrink
    stable, recipe = ("ours.stable", 2, n, 32), ("peers.scipy_recipe", 2, n, 32)
    gaussian, scipy = ("ours.gaussian", n, SIGMA), "SciPy recipe"
    circulant = ("peers.gaussianfft", 100, 99 * math.sqrt(0.025), count)
    paper = f"{count} Gaussian fields of 100², the paper's case"
    return [
        Case(f"Stable α = 1.5, {n}², radius 32", stable, scipy, recipe, 10),
        Case("The same, float32", (*stable, 1.5, "float32"), scipy, recipe, 14),
        Case(
            f"Stable, {cube}³, radius 8",
            ("ours.stable", 3, cube, 8),
            scipy,
            ("peers.scipy_recipe", 3, cube, 8),
            6,
        ),
        Case(
            f"Stable, {line:,} points, radius 1000",
            ("ours.stable", 1, line, 1000),
            scipy,
            ("peers.scipy_recipe", 1, line, 1000),
            8,
        ),
        Case(f"Stable α = 0.5, {n}²", (*stable, 0.5), "dfield at α = 1.5", stable, 1 / 1.5),
        Case(
            f"Gamma, cell shape 0.01, {n}²",
            ("ours.gamma", n),
            "NumPy + `oaconvolve`",
            ("peers.numpy_gamma", n),
            3,
        ),
        Case(f"Gaussian, {n}²", gaussian, "gaussianfft", ("peers.gaussianfft", n, SIGMA), 10),
        Case(
            f"Gaussian, {n}²",
            gaussian,
            "NumPy + `oaconvolve`",
            ("peers.numpy_normal", n, SIGMA),
            2.2,
        ),
        Case(
            f"Gaussian, {small}²",
            ("ours.gaussian", small, SIGMA),
            "GSTools",
            ("peers.gstools", small, SIGMA),
            300,
        ),
        Case(
            f"Stable, {disk}², float32 to Zarr, two workers",
            ("ours.to_zarr", disk),
            "`dask.array` + SciPy",
            ("peers.dask_pipeline", disk),
            6,
            cores=2,
        ),
        Case(f"Stable α = 1.5, {n}², radius 32", stable, "the floor", ("ours.floor", n), None),
        Case(
            f"Stable sampler alone, {n}²",
            ("ours.stable_sampler", n),
            "`levy_stable.rvs`",
            ("peers.scipy_sampler", n),
            15,
        ),
        Case(
            f"{paper}, `Step`", ("ours.paper_gaussian", False, count), "gaussianfft", circulant, 3
        ),
        Case(
            f"{paper}, `Wavelet`", ("ours.paper_gaussian", True, count), "gaussianfft", circulant, 3
        ),
        *(
            Case(
                f"Long memory, {times} points, {paths}, `Wavelet`",
                ("ours.long_memory", True, times, number),
                "`Step`",
                ("ours.long_memory", False, times, number),
                goal,
            )
            for paths, number, goal in (
                (f"{count} further paths", count, 3),
                ("first path", 1, None),
            )
        ),
        *(
            Case(
                f"Shot noise, {n}², intensity {rate:g}, `Exact`",
                ("ours.shot_noise", True, n, rate),
                "`Step`",
                ("ours.shot_noise", False, n, rate),
                None,
            )
            for rate in (1e-4, 1e-3)
        ),
        *multiscale_cases(shrink),
    ]


def multiscale_cases(shrink):
    n, cube, square, line = (size // shrink for size in (4096, 256, 1024, 2**22))
    peer, plain = "peers.gaussianfft_model", ("ours.exponential", "gaussian", n, 50)
    stable = ("ours.exponential", "stable", n, 50)
    return [
        Case(
            f"`Multiscale`: Gaussian, Matérn ν = 1.5, length 500, {square}²",
            ("ours.matern", square, 1.5, 500),
            "gaussianfft",
            (peer, "matern32", 2, square, 500),
            10,
        ),
        *(
            Case(
                f"`Multiscale`: Gaussian, exponential covariance, length {length}, {size}{power}",
                ("ours.exponential_covariance", d, size, length),
                "gaussianfft",
                (peer, "exponential", d, size, length),
                goal,
            )
            for d, size, power, length, goal in ((2, n, "²", 30, 4), (3, cube, "³", 20, 2))
        ),
        *(
            Case(
                f"`Multiscale`: fractional Brownian motion, H = {hurst}, {line:,} points",
                ("ours.brownian", line, hurst),
                "circulant embedding in NumPy",
                ("peers.circulant_embedding", line, hurst),
                1,
            )
            for hurst in (0.1, 0.9)
        ),
        Case(
            f"`Multiscale`: stable, `Exponential`, length 50,000, {n}²",
            ("ours.exponential", "stable", n, 50_000),
            "dfield at length 50",
            stable,
            1 / 2,
        ),
        *(
            Case(
                f"`Multiscale`: {name}, `Exponential`, length 50, {n}²",
                ("ours.exponential", name.lower(), n, 50),
                "dfield on Gaussian noise",
                plain,
                1 / 4,
            )
            for name in ("stable", "NIG")
        ),
        Case(
            f"`Multiscale`: NIG, Matérn ν = 0.5, length 30, `difference_rtol=0.1`, {cube}²",
            ("ours.rough_with_jumps", cube, 30),
            "`Step` at 14 %",
            ("ours.rough_with_jumps", cube, 30, max(32 // shrink, 1)),
            10,
        ),
    ]
