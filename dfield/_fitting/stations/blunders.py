"""Observations that their neighbours make absurd. No model is used, since they would bend it."""

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._fitting.stations.kriging import Neighbourhoods
from dfield._fitting.stations.network import Sites

_NEIGHBOURS = 8
#: In upper quartiles of the misses. For Gaussian values that is 14 standard deviations.
_ABSURD = 12.0


def outliers(sites: Sites) -> tuple[Integers, Floats]:
    """Those points, the worst first, and the median of each one's neighbours."""
    values, everyone = sites.values, sites.first(len(sites))
    sets = Neighbourhoods.others(sites.places / sites.sampling.spans, everyone, _NEIGHBOURS)
    near = sets.members[:, :-1]
    ratios = _ratios(values, near, sites.errors)
    if not values.min() < 0 < values.max():  # in skewed data, large values are ordinary
        evened = np.log(np.abs(values)) if values.all() else np.cbrt(values)
        ratios = np.minimum(ratios, _ratios(evened, near, 0.0))
    found = np.flatnonzero(ratios > _ABSURD)
    if len(found) > max(3, len(sites) // 50):  # so many are a heavy tail
        found = found[:0]
    found = found[np.argsort(-ratios[found])]
    return found, np.median(values[near[found]], axis=1)


def _ratios(values: Floats, near: Integers, errors: Floats | float) -> Floats:
    """Each miss from the neighbours' median, against the usual miss or their own scatter."""
    around = values[near]
    middles = np.median(around, axis=1)
    misses = np.abs(values - middles)
    if not misses.any():
        return misses
    usual = np.quantile(misses[misses > 0], 0.75, method="lower")
    scatter = np.quantile(np.abs(around - middles[:, None]), 0.75, axis=1, method="lower")
    return misses / np.maximum(np.maximum(scatter, usual), errors)
