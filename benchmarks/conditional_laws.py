"""Whether conditioned fields have the right law: against rejection sampling, and on drawn truths.

python -m benchmarks.conditional_laws [rejection | truths | gibbs] [--size N]

`gibbs` scores the truths of `truths --step` by a plain sampler that shares no code with dfield.
The CRPS is a proper score, so no forecast does better on average than a right sampler.
"""

import argparse
import time
import warnings

import numpy as np
from scipy import sparse, special, stats
from scipy.spatial import distance

from dfield import Axis, Grid, Model, Observations, Points, Step, kernels, measures, simulate

GRID = Grid(y=Axis(0, 1, 40), x=Axis(0, 1, 40))
#: On a cell, the variance V of each NIG has the mean 1, and the variance 100 or 1,000.
NOISES = {
    "Gaussian": measures.Gaussian(),
    "NIG": measures.NormalInverseGaussian(0.1, delta=0.1),
    "heavier NIG": measures.NormalInverseGaussian(1000**-0.5, delta=1000**-0.5),
    "variance gamma": measures.VarianceGamma(1.0, 50.0),
    "stable 1.5": measures.Stable(1.5),
}
SKEWED = {
    "NIG": measures.NormalInverseGaussian(0.6, 0.3, 0.3, -0.1),
    "variance gamma": measures.VarianceGamma(1.0, 4.0, 0.4),
    "stable 1.2": measures.Stable(1.2, scale=0.4),
}


def crps(ensemble, truth):
    """The unbiased estimate at each point, from realisations along the first axis."""
    count = len(ensemble)
    ranks = 2 * np.arange(count) - count + 1
    spread = np.tensordot(ranks, np.sort(ensemble, axis=0), 1) / (count * (count - 1))
    return np.abs(ensemble - truth).mean(axis=0) - spread


def covered(ensemble, truth, level=0.9):
    """The chance that the truth's rank, spread evenly over its slot, is in the central share."""
    below, slots = (ensemble < truth).sum(axis=0), len(ensemble) + 1
    low, high = slots * (1 - level) / 2, slots * (1 + level) / 2
    return np.clip(np.minimum(below + 1, high) - np.maximum(below, low), 0, 1)


def against_rejection(measure, count, proposals, method=None, sweeps=None):
    """The least p-value of KS tests of the values and their differences, times their number."""
    model, grid = Model(kernels.Epanechnikov(3.0), measure), Grid(x=Axis(0, 1, 7))
    at, values, error = [1, 3], np.array([2.0, 0.3]), 0.3
    free = simulate(model, grid, method=method, seed=1, realizations=proposals).to_xarray().field
    free = free.values
    chances = np.exp(-0.5 * (((free[:, at] - values) / error) ** 2).sum(axis=1))
    kept = free[np.random.default_rng(0).uniform(size=proposals) < chances]
    given = Observations(values, Points(x=at), error)
    options = {"method": method, "seed": 2, "realizations": count, "sweeps": sweeps}
    chained = simulate(model, grid, given=given, **options).to_xarray().field.values
    a, b = (np.hstack([each, np.diff(each)]) for each in (kept, chained))
    return min(stats.ks_2samp(a, b).pvalue.min() * a.shape[1], 1.0), len(kept)


def kriged(points, given, values, truth):
    """Gaussian kriging with the right correlation and the variance that fits each truth best."""
    lags = (points[:, None] - points[:given]).reshape(-1, 2)
    distances = np.linspace(0, 10, 201)
    theory = Model(kernels.Epanechnikov(5.0), measures.Gaussian()).theory(["y", "x"])
    table = theory.covariance({"x": distances})
    c = np.interp(np.hypot(*lags.T), distances, table / table[0]).reshape(len(points), given)
    weights = np.linalg.solve(c[:given], c[given:].T).T
    variance = values @ np.linalg.solve(c[:given], values) / given
    deviation = np.sqrt(variance * (1 - (weights * c[given:]).sum(axis=1)))
    z = (truth - weights @ values) / deviation
    return deviation * (z * (2 * special.ndtr(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def by_dfield(model, method, points, values, seed):
    """Realisations at the points that follow those with `values`."""
    (y, x), held = points[: len(values)].T, points[len(values) :]
    seen = Observations(values, Points(y=y, x=x))
    sim = simulate(model, GRID, given=seen, method=method, seed=seed, realizations=24)
    return sim.to_xarray().field.values[:, *held.T]


def by_gibbs(model, method, points, values, seed, sweeps=4000):
    """Symmetric NIG noise on unit cells, by drawing Λ given V and V given Λ in turn."""
    rng, alpha, delta = np.random.default_rng(seed), model.measure.alpha, model.measure.delta
    centres = np.indices((50, 50)).reshape(2, -1).T - 4.5
    weights = np.maximum(1 - distance.cdist(points, centres, "sqeuclidean") / 25, 0)
    seen, held = map(sparse.csr_array, np.split(weights, [len(values)]))
    variances, members = np.ones(len(centres)), []
    for sweep in range(sweeps):
        noise = np.sqrt(variances) * rng.standard_normal(len(centres))
        matrix = seen @ (weights[: len(values)] * variances).T
        noise += variances * (seen.T @ np.linalg.solve(matrix, values - seen @ noise))
        # V given Λ is an inverse Gaussian law times 1/√V, for which Metropolis's rule makes up.
        squares = delta**2 + noise**2
        offers = rng.wald(np.sqrt(squares) / alpha, squares)
        taken = rng.random(len(centres)) ** 2 * offers < variances
        variances = np.where(taken, offers, variances)
        if sweep >= sweeps // 4 and sweep % 10 == 0:
            members.append(held @ noise)
    return np.array(members)


def on_truths(measure, truths, method=None, sampler=by_dfield, given=60, held=150):
    """The coverage of 90 % intervals and the CRPS over kriging's, each with its standard error."""
    model, covers, ratios = Model(kernels.Epanechnikov(5.0), measure), [], []
    for seed in range(truths):
        truth = simulate(model, GRID, method=method, seed=1000 + seed).to_xarray().field.values
        flat = np.random.default_rng(seed).choice(truth.size, given + held, replace=False)
        points, values = np.stack(np.divmod(flat, 40), axis=1), truth.ravel()[flat]
        ensemble = sampler(model, method, points, values[:given], seed)
        covers.append(covered(ensemble, values[given:]).mean())
        theirs = kriged(points, given, values[:given], values[given:])
        ratios.append((crps(ensemble, values[given:]).mean(), theirs.mean()))
    ours, theirs = np.transpose(ratios)
    ratio = ours.sum() / theirs.sum()
    doubt = stats.sem(ours - ratio * theirs) / theirs.mean()
    return np.mean(covers), stats.sem(covers), ratio, doubt


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", nargs="?", choices=["rejection", "truths", "gibbs"])
    parser.add_argument("--size", type=int, default=24, help="truths; a hundredth of the draws")
    parser.add_argument("--step", action="store_true", help="use Step(cell=1), which is quicker")
    parser.add_argument("--noises", nargs="+", choices=NOISES, default=list(NOISES))
    arguments = parser.parse_args()
    sampler, noises = by_dfield, arguments.noises
    if arguments.study == "gibbs":
        sampler, noises = by_gibbs, [name for name in noises if "NIG" in name]
    method = Step(cell=1.0) if arguments.step or sampler is by_gibbs else None
    for name, measure in SKEWED.items() if arguments.study in (None, "rejection") else ():
        p, kept = against_rejection(measure, 100 * arguments.size, 10**6, method, sweeps=48)
        print(f"{name}: p = {p:.2f} against {kept:,} accepted draws", flush=True)
    for name in noises if arguments.study != "rejection" else ():
        began = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            cover, error, ratio, doubt = on_truths(NOISES[name], arguments.size, method, sampler)
        print(
            f"{name}: 90 % intervals cover {100 * cover:.1f} ± {100 * error:.1f} %; CRPS "
            f"{ratio:.3f} ± {doubt:.3f} of kriging's; {len(caught)} warnings; "
            f"{time.process_time() - began:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
