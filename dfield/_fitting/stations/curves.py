"""The data of the figure: the observations against simulations of the model at their points."""

from collections.abc import Iterator

import numpy as np

from dfield._arrays import Floats
from dfield._fitting.diagnostics import Curve, Diagnostics
from dfield._fitting.stations.network import Sites
from dfield._model.algebra import Expression

_POINTS, _REALIZATIONS, _BINS, _FEWEST_PAIRS = 800, 30, 12, 20


def diagnostics(sites: Sites, model: Expression, directed: bool) -> Diagnostics:
    """Simulation treats all transforms, measures and measurement errors alike."""
    some = _some(sites)
    fields = sites.replicas(model, some, sites.errors, _REALIZATIONS)
    tail = np.geomspace(max(1 / (len(sites) + 1), 1e-3), 0.5, 12)
    p: Floats = np.r_[tail, 1 - tail[-2::-1]]
    quantiles = Curve("values", p, np.quantile(sites.values, p), np.quantile(fields, p))
    curves = _dependence(sites, some, np.vstack([sites.values[some], fields]), directed)
    return Diagnostics(quantiles, list(curves), "(mean of √|difference|)²")


def _some(sites: Sites) -> np.ndarray:
    """Of many points: half from everywhere, and half from one patch, for the short lags."""
    if len(sites) <= _POINTS:
        return sites.first(_POINTS)
    distances = np.linalg.norm((sites.places - sites.places[0]) / sites.sampling.spans, axis=1)
    return np.union1d(sites.first(_POINTS // 2), np.argsort(distances)[: _POINTS // 2])


def _dependence(sites: Sites, some: np.ndarray, fields: Floats, directed: bool) -> Iterator[Curve]:
    """The data are the first of `fields`. Roots of differences have a mean under heavy tails."""
    first, second = np.triu_indices(len(some), 1)
    lags = np.abs(sites.lags(np.c_[some[first], some[second]]))
    choices = {"all directions": (np.linalg.norm(lags, axis=0), np.ones(len(first), bool))}
    if directed:
        shares = lags / np.array(sites.sampling.spans)[:, None]
        along = shares > 0.9 * np.linalg.norm(shares, axis=0)
        choices = {f"along {axis}": (lags[a], along[a]) for a, axis in enumerate(sites.axes)}
    for label, (distances, chosen) in choices.items():
        # Short lags say most, so they get narrow bins.
        bins = np.floor(_BINS * np.sqrt(distances / (0.6 * distances.max() or 1.0)))
        rows = []
        for number in range(_BINS):
            pairs = np.flatnonzero(chosen & (bins == number))
            if len(pairs) >= min(_FEWEST_PAIRS, len(some) // 4):
                roots = np.sqrt(np.abs(fields[:, first[pairs]] - fields[:, second[pairs]]))
                rows.append([distances[pairs].mean(), roots[0].mean() ** 2, roots[1:].mean() ** 2])
        if rows:
            yield Curve(label, *np.array(rows).T)
