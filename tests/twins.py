"""Slow, obvious versions of what the package does, written without its internals."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dfield import Axis, Grid


def cube(dimensions, size, step=1.0, start=0.0):
    return Grid(**dict.fromkeys("wzyx"[-dimensions:], Axis(start, step, size)))


def field(sim):
    return sim.to_xarray().field.compute(scheduler="synchronous").values


def output_points(sim):
    """The coordinates of every output point, in C order."""
    ds = sim.to_xarray()
    if "point" in ds.dims:
        names = [name for name in ds.coords if name != "realization"]
        return [{n: ds[n].values[i] for n in names} for i in range(ds.sizes["point"])]
    names = [name for name in ds.field.dims if name != "realization"]
    shape = [ds.sizes[name] for name in names]
    return [
        {n: ds[n].values[i] for n, i in zip(names, ix, strict=True)} for ix in np.ndindex(*shape)
    ]


def weighted_sums(sim):
    """Σ f̃Λ and Σ|f̃Λ| at every output point, from `weights` and `increments`."""
    increments = sim.increments().compute(scheduler="synchronous")
    sums, sizes = [], []
    for point in output_points(sim):
        weights = sim.weights(**point)
        places = [increments.indexes[n].get_indexer(weights.indexes[n]) for n in weights.dims]
        assert min(line.min() for line in places) >= 0
        terms = increments.values[..., *np.ix_(*places)].astype(np.longdouble) * weights.values
        axes = tuple(range(-weights.ndim, 0))
        sums.append(terms.sum(axis=axes))
        sizes.append(np.abs(terms).sum(axis=axes))
    shape = sim.to_xarray().field.shape
    return (np.stack(values, axis=-1).reshape(shape) for values in (sums, sizes))


def moving_sums(sim):
    """The same for a stationary kernel on a grid, by moving the first point's weights."""
    ds, increments = sim.to_xarray(), sim.increments().compute(scheduler="synchronous")
    names = list(sim.plan.cell)
    weights = sim.weights(**{name: ds[name].values[0] for name in names})
    steps = [round(sim.domain.axes[name].step / sim.plan.cell[name]) for name in names]
    axes = tuple(range(-len(names), 0))
    views = sliding_window_view(increments.values.astype(np.longdouble), weights.shape, axes)
    terms = views[..., *(slice(None, None, r) for r in steps), *[slice(None)] * len(names)]
    terms = terms * weights.values
    return terms.sum(axis=axes), np.abs(terms).sum(axis=axes)


def assert_as_promised(values, sums, sizes, promise=1e-9):
    excess = np.abs(values - sums) - promise * (sizes + np.median(sizes))
    assert excess.max() <= 0


def integrated_error(weights, cell, function, s, *, total=None, nodes=2**20):
    """∫|f − f̃|^s by jittered sampling of every cell; `total` is ∫|f|^s if f reaches past them."""
    rng = np.random.default_rng(0)
    d, volume = weights.ndim, np.prod(list(cell.values()))
    split = max(int((nodes / weights.size) ** (1 / d)), 1)
    values = weights.values
    for axis in range(d):
        values = np.repeat(values, split, axis)
    x = {}
    for axis, name in enumerate(weights.dims):
        lows = (
            weights[name].values[:, None] + (np.arange(split) / split - 0.5) * cell[name]
        ).ravel()
        lows = lows.reshape([-1 if a == axis else 1 for a in range(d)])
        x[name] = lows + rng.random(values.shape) * cell[name] / split
    exact = function(x)
    inside = (np.abs(exact - values) ** s).sum() * volume / split**d
    if total is None:
        return inside
    return inside + max(total - (np.abs(exact) ** s).sum() * volume / split**d, 0.0)


def assert_characteristic(samples, expected, sigmas=4.5):
    """`samples` (n, m) are u·X for m frequencies; each part of exp(iuX) has variance at most 1."""
    found = np.exp(1j * samples).mean(axis=0)
    spread = np.sqrt((1 - np.abs(expected) ** 2) / len(samples))
    assert (np.abs(found - expected) <= sigmas * spread).all()


def difference_error(sim, function, s, at, nodes=2**19, margin=0):
    """The largest relative error of differences from the point with index `at`, by jittered sums.

    `function(t, x)` is the kernel. The sums go `margin` cells past both points' weights.
    """
    rng, cell, ds = np.random.default_rng(0), sim.plan.cell, sim.to_xarray()
    here = {name: float(ds[name][i]) for name, i in zip(cell, at, strict=True)}
    largest = 0.0
    for name, i in zip(cell, at, strict=True):
        for level in range((ds.sizes[name] - 1 - i).bit_length()):
            there = here | {name: float(ds[name][i + 2**level])}
            rows = [sim.weights(**point) for point in (here, there)]
            index = [
                [np.rint(r[n].values / h - 0.5).astype(int) for n, h in cell.items()] for r in rows
            ]
            low = np.min([[k[0] for k in ks] for ks in index], axis=0) - margin
            weights = np.zeros(
                np.max([[k[-1] for k in ks] for ks in index], axis=0) + 1 + margin - low
            )
            for sign, row, ks in zip((-1, 1), rows, index, strict=True):
                weights[np.ix_(*(k - a for k, a in zip(ks, low, strict=True)))] += sign * row.values
            split = max(int((nodes / weights.size) ** (1 / len(cell))), 1)
            fine = np.indices(np.multiply(weights.shape, split))
            x = {
                n: (a + (k + rng.random(k.shape)) / split) * cell[n]
                for n, a, k in zip(cell, low, fine, strict=True)
            }
            exact = function(there, x) - function(here, x)
            miss = exact - weights[*(fine // split)]
            largest = max(
                largest, ((np.abs(miss) ** s).sum() / (np.abs(exact) ** s).sum()) ** (1 / s)
            )
    return largest
