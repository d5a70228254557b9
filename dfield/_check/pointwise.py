"""A field whose law changes from point to point: averages over realisations, at chosen points."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dfield._check.field import Field
from dfield._check.predictions import Index, Pair, Predictions
from dfield._check.stationary import lags
from dfield._check.tally import Design, Tally
from dfield._geometry.domains import Domain

_GROUPS = 128
_SITES = 48
_MAX_REALIZATIONS = 50_000


def tally_over_realizations(field: Field, predictions: Predictions) -> list[Tally]:
    sites = _sites(field.shape[1:])
    quantities = _marginals(sites, predictions)
    if predictions.differences:
        quantities |= _differences(sites, predictions)
    pairs = {pair for members in quantities.values() for pair in members}
    columns = _gather(field, sorted({point for pair in pairs for point in pair if point}))
    count = min(field.shape[0], _MAX_REALIZATIONS)
    design = Design(min(count, _GROUPS), count)
    tallies = []
    for quantity, members in quantities.items():
        tally = predictions.tally(quantity, members, design)
        points, bases = zip(*members, strict=True)
        base = columns(bases) if all(bases) else None
        tally.add(np.arange(count) % design.groups, columns(points), base)
        tallies.append(tally)
    return tallies


def _sites(sizes: Index) -> list[Index]:
    """Points spread evenly along every axis: a Latin hypercube, the same on every run."""
    random = np.random.RandomState(0)  # the one NumPy generator whose stream is frozen
    places = [((random.permutation(_SITES) + 0.5) / _SITES * size).astype(int) for size in sizes]
    return sorted({tuple(map(int, site)) for site in zip(*places, strict=True)})


def _marginals(sites: list[Index], predictions: Predictions) -> dict[str, list[Pair]]:
    """All sites, then the halves on each axis, in which errors of opposite sign cannot cancel."""
    quantities: dict[str, list[Pair]] = {predictions.name(None): [(site, None) for site in sites]}
    for name in predictions.domain.names:
        along = {site: predictions.position(site)[name] for site in sites}
        middle = np.median(list(along.values()))
        halves: dict[str, list[Pair]] = {
            f"X, lower {name}": [(site, None) for site in sites if along[site] < middle],
            f"X, upper {name}": [(site, None) for site in sites if along[site] >= middle],
        }
        if all(halves.values()):
            quantities |= halves
    return quantities


def _differences(sites: list[Index], predictions: Predictions) -> dict[str, list[Pair]]:
    domain = predictions.domain
    if not domain.axes:
        nearest: list[Pair] = [(_nearest(domain, site), site) for site in sites]
        return {"X(nearest point) − X": nearest} if max(domain.shape) > 1 else {}
    # Each site's law costs as much as a stationary field's only one, so fewer lags are taken.
    room = tuple(max(size // 4, min(size, 2)) for size in domain.shape)
    along = {
        tuple(map(bool, lag)): lag for lag in lags(predictions.reach(sites[len(sites) // 2]), room)
    }
    quantities: dict[str, list[Pair]] = {}
    for lag in along.values():
        bases = np.unique(np.minimum(sites, np.subtract(domain.shape, lag) - 1), axis=0)
        quantities[predictions.name(lag)] = [(tuple(base + lag), tuple(base)) for base in bases]
    return quantities


def _nearest(domain: Domain, site: Index) -> Index:
    flat = domain.neighbour(int(np.ravel_multi_index(site, domain.shape)))
    return tuple(map(int, np.unravel_index(flat, domain.shape)))


def _gather(field: Field, points: list[Index]) -> Callable[[Any], Any]:
    """Reads the whole field once; the result gives some points' values, a row per realisation."""
    where = np.array(points)
    held = np.empty((min(field.shape[0], _MAX_REALIZATIONS), len(points)), field.dtype)
    for (first, *corner), values in field.tiles(field.tile_shape(field.shape[1:])):
        local = where - corner
        inside = ((local >= 0) & (local < values.shape[1:])).all(axis=1)
        rows = held[first : first + len(values)]
        rows[:, inside] = values[(slice(len(rows)), *local[inside].T)]
    column = {point: number for number, point in enumerate(points)}
    return lambda some: held[:, [column[point] for point in some]]
