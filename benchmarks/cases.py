"""Each case and its peer."""

import math
from typing import NamedTuple

#: The kernel whose field has a Gaussian covariance of practical range 32.
SIGMA = 32 / math.sqrt(12)
#: The commit of dfield 0.1.
RELEASED = "51f2ccd"


class Case(NamedTuple):
    """A side is "module.function" and its arguments.

    The module "released" is `ours`, run with the package of the commit `RELEASED`.
    """

    name: str
    title: str
    ours: tuple
    peer_title: str
    peer: tuple
    cores: int = 1


def tables(shrink=1):
    """The cases under each heading. `shrink` divides every side length."""
    return {
        "Against peers": grid_cases(shrink),
        "Wide and rough kernels": multiscale_cases(shrink),
        "Points and varying kernels": point_cases(shrink) + varying_cases(shrink),
        "Given observations": conditioned_cases(shrink),
        "Small and sparse fields": small_cases(shrink),
    }


def cases(shrink=1):
    return [case for table in tables(shrink).values() for case in table]


def against_released(name, title, side):
    function, *arguments = side
    peer = (function.replace("ours.", "released."), *arguments)
    return Case(name, title, side, "dfield 0.1", peer)


def number(count):
    """With a power of ten written as one."""
    exponent = round(math.log10(count))
    raised = "".join("⁰¹²³⁴⁵⁶⁷⁸⁹"[int(digit)] for digit in str(exponent))
    return f"10{raised}" if count == 10**exponent > 1000 else f"{count:,}"


def grid_cases(shrink):
    n, cube, line, small, disk = (size // shrink for size in (4096, 256, 2**24, 512, 32768))
    count, times = 1000 // shrink, 4096 // shrink
    stable, recipe = ("ours.stable", 2, n, 32), ("peers.scipy_recipe", 2, n, 32)
    gaussian, scipy = ("ours.gaussian", n, SIGMA), "SciPy recipe"
    circulant = ("peers.gaussianfft", 100, 99 * math.sqrt(0.025), count)
    first = f"Stable, {n}², radius 32, `Step`"
    paper = f"{count} Gaussian fields of 100², the paper's case"
    return [
        Case("stable", first, stable, scipy, recipe),
        Case("stable-float32", "The same, float32", (*stable, 1.5, "float32"), scipy, recipe),
        Case(
            "stable-cube",
            f"Stable, {cube}³, radius 8",
            ("ours.stable", 3, cube, 8),
            scipy,
            ("peers.scipy_recipe", 3, cube, 8),
        ),
        Case(
            "stable-line",
            f"Stable, {line:,} points, radius 1000",
            ("ours.stable", 1, line, 1000),
            scipy,
            ("peers.scipy_recipe", 1, line, 1000),
        ),
        Case("stable-heavy", f"Stable α = 0.5, {n}²", (*stable, 0.5), "dfield at α = 1.5", stable),
        Case(
            "gamma",
            f"Gamma, cell shape 0.01, {n}²",
            ("ours.gamma", n),
            "NumPy + `oaconvolve`",
            ("peers.numpy_gamma", n),
        ),
        Case(
            "gaussian-gaussianfft",
            f"Gaussian, {n}²",
            gaussian,
            "gaussianfft",
            ("peers.gaussianfft", n, SIGMA),
        ),
        Case(
            "gaussian-numpy",
            f"Gaussian, {n}²",
            gaussian,
            "NumPy + `oaconvolve`",
            ("peers.numpy_normal", n, SIGMA),
        ),
        Case(
            "gaussian-gstools",
            f"Gaussian, {small}²",
            ("ours.gaussian", small, SIGMA),
            "GSTools",
            ("peers.gstools", small, SIGMA),
        ),
        Case(
            "zarr",
            f"Stable, {disk}², float32 to Zarr, two workers",
            ("ours.to_zarr", disk),
            "`dask.array` + SciPy",
            ("peers.dask_pipeline", disk),
            cores=2,
        ),
        Case("floor", first, stable, "the floor", ("ours.floor", n)),
        against_released("stable-released", first, stable),
        against_released(
            "tempered",
            f"`TemperedStable(1.5, 1.0)`, the same increments, {n // 4}²",
            ("ours.tempered_increments", n // 4),
        ),
        Case(
            "sampler",
            f"Stable sampler alone, {n}²",
            ("ours.stable_sampler", n),
            "`levy_stable.rvs`",
            ("peers.scipy_sampler", n),
        ),
        Case(
            "paper-step",
            f"{paper}, `Step`",
            ("ours.paper_gaussian", False, count),
            "gaussianfft",
            circulant,
        ),
        Case(
            "paper-wavelet",
            f"{paper}, `Wavelet`",
            ("ours.paper_gaussian", True, count),
            "gaussianfft",
            circulant,
        ),
        *(
            Case(
                f"long-memory-{name}",
                f"Long memory, {times} points, {paths}, `Wavelet`",
                ("ours.long_memory", True, times, many),
                "`Step`",
                ("ours.long_memory", False, times, many),
            )
            for name, paths, many in (
                ("further", f"{count} further paths", count),
                ("first", "first path", 1),
            )
        ),
        *(
            Case(
                f"shots-{rate:g}",
                f"Shot noise, {n}², intensity {rate:g}, `Exact`",
                ("ours.shot_noise", True, n, rate),
                "`Step`",
                ("ours.shot_noise", False, n, rate),
            )
            for rate in (1e-4, 1e-3)
        ),
    ]


def multiscale_cases(shrink):
    n, cube, square, line = (size // shrink for size in (4096, 256, 1024, 2**22))
    peer, plain = "peers.gaussianfft_model", ("ours.exponential", "gaussian", n, 50)
    stable = ("ours.exponential", "stable", n, 50)
    return [
        Case(
            "wide-matern",
            f"Gaussian, Matérn ν = 1.5, length 500, {square}²",
            ("ours.matern", square, 1.5, 500),
            "gaussianfft",
            (peer, "matern32", 2, square, 500),
        ),
        *(
            Case(
                f"covariance-{d}d",
                f"Gaussian, exponential covariance, length {length}, {size}{power}",
                ("ours.exponential_covariance", d, size, length),
                "gaussianfft",
                (peer, "exponential", d, size, length),
            )
            for d, size, power, length in ((2, n, "²", 30), (3, cube, "³", 20))
        ),
        *(
            Case(
                f"brownian-{hurst}",
                f"Fractional Brownian motion, H = {hurst}, {line:,} points",
                ("ours.brownian", line, hurst),
                "circulant embedding in NumPy",
                ("peers.circulant_embedding", line, hurst),
            )
            for hurst in (0.1, 0.9)
        ),
        Case(
            "wide-stable",
            f"Stable, `Exponential`, length 50,000, {n}²",
            ("ours.exponential", "stable", n, 50_000),
            "dfield at length 50",
            stable,
        ),
        *(
            Case(
                f"levels-{name.lower()}",
                f"{name}, `Exponential`, length 50, {n}²",
                ("ours.exponential", name.lower(), n, 50),
                "dfield on Gaussian noise",
                plain,
            )
            for name in ("Stable", "NIG")
        ),
        Case(
            "rough-nig",
            f"NIG, Matérn ν = 0.5, length 30, `difference_rtol=0.1`, {cube}²",
            ("ours.rough_with_jumps", cube, 30),
            "`Step` at 14 %",
            ("ours.rough_with_jumps", cube, 30, max(32 // shrink, 1)),
        ),
    ]


def matern_at_points(name, nu, count, width):
    return Case(
        name,
        f"Gaussian Matérn, ν = {nu}, length 30, {number(count)} points in {width}²",
        ("ours.matern_at_points", count, width, nu, 30),
        "GSTools",
        ("peers.gstools_at_points", count, width, nu, 30),
    )


def point_cases(shrink):
    count, n = 10**5 // shrink**2, 4096 // shrink
    return [
        *(
            matern_at_points(
                f"points-1e{power}-{nu}", nu, max(10**power // shrink**2, 2), 1000 // shrink
            )
            for power in (4, 6)
            for nu in (0.5, 1.5)
        ),
        against_released(
            "points-step",
            f"Stable, Epanechnikov radius 32, {number(count)} points in {n}², `Step`",
            ("ours.stable_at_points", count, n),
        ),
    ]


def varying_cases(shrink):
    n, square = 4096 // shrink, 1024 // shrink
    return [
        Case(
            "general",
            f"`General`, radius varying from 8 to 24 over 300 points, {square}², `rtol=0.1`",
            ("ours.swinging_radius", square, "Multiscale"),
            "`Step` of dfield 0.1",
            ("released.swinging_radius", square, "Step"),
        ),
        Case(
            "varying",
            f"`Varying` with a turning angle, {n}²",
            ("ours.layers", n, True),
            "its stationary kernel",
            ("ours.layers", n, False),
        ),
    ]


def conditioned_cases(shrink):
    few = 1000 // shrink, 1024 // shrink, 50 / shrink, 10
    many = 20_000 // shrink**2, 4096 // shrink, 50 / shrink, 1
    heavy = 300 // shrink, 256 // shrink, 10, max(50 // shrink, 1)
    return [
        Case(
            "given-gaussian",
            f"Exponential covariance, {few[0]:,} observations, {few[1]}², {few[3]} realisations",
            ("ours.kriged", *few),
            "geone `grf2D`",
            ("peers.geone", *few),
        ),
        Case(
            "given-many",
            f"The same, {many[0]:,} observations, {many[1]}², one realisation",
            ("ours.kriged", *many),
            "dfield without them",
            ("ours.kriged", 0, *many[1:]),
        ),
        Case(
            "given-nig",
            f"NIG, {heavy[0]} observations, {heavy[1]}², {heavy[3]} realisations",
            ("ours.chained", *heavy),
            "GSTools, Gaussian",
            ("peers.gstools_conditioned", *heavy),
        ),
    ]


def small_cases(shrink):
    """Where planning, loading, compiling or the cells around each point are most of the work."""
    tiny, n, count = max(64 // shrink, 2), 512 // shrink, max(10**4 // shrink**2, 2)
    script, recipe = f"A script for one stable field of {n}²", ("fresh.scipy_recipe", n)
    return [
        Case(
            "small-stable",
            f"Stable, {tiny}², radius 8",
            ("ours.stable", 2, tiny, 8),
            "SciPy recipe",
            ("peers.scipy_recipe", 2, tiny, 8),
        ),
        Case(
            "small-exponential",
            f"Gaussian, exponential covariance, length 5, {tiny}²",
            ("ours.exponential_covariance", 2, tiny, 5),
            "gaussianfft",
            ("peers.gaussianfft_model", "exponential", 2, tiny, 5),
        ),
        matern_at_points("small-handful", 0.5, 10, 1000 // shrink),
        matern_at_points("small-isolated", 1.5, count, 10**6 // shrink),
        Case(
            "small-script", f"{script}, with imports", ("fresh.cached", n), "SciPy recipe", recipe
        ),
        Case(
            "small-cold",
            "The same on a new machine, compiling",
            ("fresh.compiling", n),
            "SciPy recipe",
            recipe,
        ),
    ]
