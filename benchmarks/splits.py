"""The tree of increments: its laws on millions of cells, its stable tables, and its speed.

    python -m benchmarks.splits [laws] [tables] [speed] [--cells 22]

Every figure of `laws` is a largest deviation in standard errors, so it should stay below about 4.5.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

from dfield import measures as m
from dfield._arrays import Floats
from dfield._geometry.cells import Cells
from dfield._operators.tree import Tree
from dfield._random.splits.stable_density import log_density
from dfield._random.splits.stable_table import evaluate, stable_table
from dfield._random.stream import Stream

STABLE = [
    (alpha, beta)
    for alpha in (0.1, 0.3, 0.5, 0.8, 0.81, 0.999, 1.0, 1 + 1e-7, 1.2, 1.5, 1.9, 1.999)
    for beta in (0.0, 0.6, -1.0)
]
LAWS = [
    m.Gaussian(1, 2),
    *(m.Gamma(shape, 3) for shape in (1e-4, 0.02, 1, 1e6)),
    *(m.Poisson(intensity) for intensity in (1e-3, 2, 70, 1e4, 1e17)),
    *(m.InverseGaussian(2, shape) for shape in (1e-6, 3, 1e6)),
    *(m.NormalInverseGaussian(2, 1.5, delta, 0.3) for delta in (1e-4, 1, 1e4)),
    *(m.VarianceGamma(1.5, nu, 0.5, 0.1) for nu in (1e-3, 1, 10)),
    *(m.NegativeBinomial(*law) for law in ((0.01, 1e-4), (2, 0.3), (30, 0.4), (0.5, 1e-18))),
    m.Stable(2),
    *(m.Stable(*law) for law in STABLE),
]
TIMED = [
    m.Gaussian(),
    m.Stable(1.5),
    m.Stable(0.7, 1),
    m.Stable(0.1),
    m.NormalInverseGaussian(1),
    m.Gamma(0.1),
    m.Poisson(1),
    m.InverseGaussian(1, 1),
    m.VarianceGamma(1, 1),
    m.NegativeBinomial(1, 0.5),
]
NAMES, STREAM = ("x", "y", "z", "t"), Stream(1, range(1))


def against_cumulant(measure: m.Measure, values: Floats) -> float:
    u = np.exp2(np.arange(-120.0, 120.0, 0.25))
    decay = np.maximum.accumulate(-measure.cumulant(u).real)
    u = u[np.searchsorted(decay, np.array([0.01, 0.2, 1.0]) * min(1.0, 0.9 * decay[-1]))]
    expected = np.exp(measure.cumulant(u))
    found = np.array([np.exp(1j * each * values).mean() for each in u])
    return np.max(np.abs(found - expected) / np.sqrt((1 - np.abs(expected) ** 2) / values.size))


def against_draws(values: Floats, plain: Floats) -> float:
    """The shares below the plain sampler's quantiles, out to 30 cells from either end."""
    ranks = np.geomspace(30, plain.size / 2, 16).astype(int)
    values, plain = np.sort(values), np.sort(plain)
    cuts = np.r_[plain[ranks], plain[-ranks]]
    one, other = (np.searchsorted(sample, cuts, side="right") for sample in (values, plain))
    share = (one + other) / (2 * plain.size)
    return np.max(np.abs(one - other) / np.sqrt(2 * plain.size * share * (1 - share) + 1e-9))


def dependence(field: Floats) -> float:
    """Of the events that a cell and its sibling, or its cousin, lie beyond a quantile."""
    worst = 0.0
    for cut in np.quantile(field, [0.02, 0.3, 0.7, 0.98]):
        above = field > cut
        if (share := above.mean()) * (1 - share) > 0.01:
            z = (above - share) / math.sqrt(share * (1 - share))
            for one, other in ((z[::2], z[1::2]), (z[:, ::2], z[:, 1::2]), (z[:, :-2], z[:, 2:])):
                worst = max(worst, abs((one * other).mean()) * math.sqrt(one.size))
    return worst


def laws(bits: int) -> None:
    print("cumulant  quantiles  dependence")
    box = (range(2**14, 2**14 + 2 ** (bits // 2)), range(-(2 ** (bits - bits // 2)), 0))
    for seed, measure in enumerate(LAWS):
        stream = Stream(seed, range(1))
        field = Tree(measure, NAMES[:2], (1.0, 1.0), 0, stream).read(box)[0]
        plain = measure.draw(stream, Cells(NAMES[:2], (1.0, 1.0), box)).ravel()
        figures = against_cumulant(measure, field.ravel()), against_draws(field.ravel(), plain)
        print("{:8.1f} {:10.1f} {:11.1f} ".format(*figures, dependence(field)), measure, flush=True)


def tables() -> None:
    """SciPy's density is itself off near α = 1, so it is asked only elsewhere."""
    print("alpha      beta    ms    MB  mass − 1  error of ln p: bulk, tails, against SciPy")
    nodes, weights = np.polynomial.legendre.leggauss(8)
    stable_table(1.3, 0.0)
    for alpha, beta in STABLE:
        stable_table.cache_clear()
        (seconds,) = least_times(1, partial(stable_table, alpha, beta))
        table = stable_table(alpha, beta)
        half = np.diff(table.edges)[:, None] / 2
        x = (table.edges[:-1, None] + half * (nodes + 1)).ravel()
        found, log_sizes = evaluate(table.density, x)
        error = np.abs(found - log_density(alpha, beta, x, shifted=table.shifted))
        mass = np.exp(found) @ (half * weights).ravel()
        bulk, tails = found + log_sizes > -9, found + log_sizes > -85
        peer = math.nan
        if alpha == 1 or abs(alpha - 1) > 0.1:
            shift = beta * math.tan(math.pi * alpha / 2) if table.shifted and alpha != 1 else 0
            some = np.flatnonzero(bulk & (np.abs(x + shift) > 0.1) & (np.abs(x) < 20))[::40]
            exact = stats.levy_stable.logpdf(x[some] + shift, alpha, beta)
            peer = np.abs(found[some] - exact).max()
        print(
            f"{alpha:<10} {beta:4} {seconds * 1e3:5.0f} {table.entries.size * 12e-6:5.1f} "
            f"{mass - 1:9.0e} {error[bulk].max():21.0e} {error[tails].max():6.0e} {peer:8.0e}"
        )


def least_times(repeats: int, *calls: Callable[[], object]) -> Floats:
    """CPU seconds. The calls take turns, so that a busy machine slows all alike."""
    times = np.empty((repeats, len(calls)))
    for repeat, k in np.ndindex(times.shape):
        start = time.process_time()
        calls[k]()
        times[repeat, k] = time.process_time() - start
    return times.min(axis=0)


def speed() -> None:
    print("ns a cell, tree/plain:      2^20       1024²        100³")
    for measure in TIMED:
        row = ""
        for box in ((range(3, 2**20 + 3),), (range(-5, 1019),) * 2, (range(100),) * 3):
            cells = Cells(NAMES[: len(box)], (1.0,) * len(box), box)
            tree = Tree(measure, cells.names, cells.size, 0, STREAM)
            times = least_times(9, partial(tree.read, box), partial(measure.draw, STREAM, cells))
            row += "{:7.1f}/{:4.1f}".format(*times / math.prod(cells.shape) * 1e9)
        print(" " * 20 + row, measure)
    print("µs a level, for 130 levels of 6^d cells around the origin, d = 1 to 4")
    for measure in TIMED[:2]:
        calls = [partial(descend, measure, dimensions) for dimensions in range(1, 5)]
        print((least_times(25, *calls) / 130 * 1e6).round(), measure)


def descend(measure: m.Measure, dimensions: int) -> None:
    tree = Tree(measure, NAMES[:dimensions], (1.0,) * dimensions, 0, STREAM)
    list(tree.levels(dict.fromkeys(range(130), (range(-3, 3),) * dimensions)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="laws, tables or speed; all by default")
    parser.add_argument("--cells", type=int, default=22, help="log2 of the cells of each law")
    options = parser.parse_args()
    parts = {"laws": partial(laws, options.cells), "tables": tables, "speed": speed}
    if unknown := set(options.parts) - set(parts):
        parser.error(f"choose among {', '.join(parts)}, got {', '.join(unknown)}")
    for name in options.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
