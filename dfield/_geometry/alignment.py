"""A DataArray on the dimensions of the points themselves: a value for each well or mesh node."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dfield._arrays import Coordinates, Integers
from dfield._geometry.domains import Domain


def own_dimensions(array: Any, domain: Domain) -> list[str]:
    """Those that number the points. An axis may have such a name too; the labels then decide."""
    return [
        dim
        for dim in array.dims
        if dim in domain.dims
        and domain.sources.get(dim) != dim
        and (
            dim not in domain.names
            or np.array_equal(array[dim], np.sort(labels_along(domain, dim)))
        )
    ]


def aligned(array: Any, dims: Sequence[str], domain: Domain, owner: str) -> Any:
    """The array with one entry for each of the domain's along these dimensions, in their order."""
    for dim in dims:
        places = _places(array[dim].values, dim, domain, owner)
        if dim not in array.coords and not np.array_equal(places, np.arange(array.sizes[dim])):
            raise ValueError(f"{owner} needs labels along {dim!r}, since the points are numbered")
        array = array.isel({dim: places})
    for name in set(domain.sources.values()) & set(array.coords):
        placing = array[name].dims and set(array[name].dims) <= set(dims)
        if placing and not domain.has_labels(name, array[name].variable):
            raise ValueError(
                f"{owner} and the points differ in their coordinate {name!r}; interpolate the "
                "DataArray to the points first, or drop that coordinate"
            )
    return array


def labels_along(domain: Domain, dim: str) -> Any:
    """A dimension without a coordinate counts from 0."""
    dims, labels, _ = domain.other_coordinates().get(dim, ((), None, None))
    return np.asarray(labels) if dims == (dim,) else np.arange(domain.shape[domain.dims.index(dim)])


def _places(given: Any, dim: str, domain: Domain, owner: str) -> Integers:
    import pandas as pd  # slow to import, and no worker needs it

    wanted, counted = labels_along(domain, dim), np.arange(len(given))
    places = pd.Index(given).get_indexer(wanted) if len(set(given.tolist())) == len(given) else None
    plain = [np.array_equal(labels, np.arange(len(labels))) for labels in (given, wanted)]
    # Without labels on both sides, a longer array could be any other set of points.
    if places is not None and (places >= 0).all() and (len(given) == len(wanted) or not plain[1]):
        return np.asarray(places)
    if len(given) == len(wanted) and (plain[0] or np.array_equal(given, wanted)):
        return counted
    if len(given) != len(wanted) and any(plain):
        fault = f"has {len(given):,} values along {dim!r}, and the points have {len(wanted):,}"
    elif places is None or plain[1]:
        fault = f"has labels along {dim!r} that repeat, or that the points lack"
    else:
        fault = f"has no value for {dim}={wanted[places.argmin()]}"
    raise ValueError(f"{owner} {fault}; give it the points' own labels, or none and their size")


def indices_of(t: Coordinates, dims: Sequence[str], domain: Domain, owner: str) -> dict[str, Any]:
    """The index of these positions along each of some dimensions, as arrays that broadcast."""
    if window := getattr(t, "window", None):
        lines = np.ix_(*(np.arange(k.start, k.stop) for k in window))
        return dict(zip(domain.dims, lines, strict=True))
    everywhere = domain.positions(np.arange(np.prod(domain.shape)))
    slack = {name: 1e-9 * np.abs(line).max() for name, line in everywhere.items()}
    asked = dict(zip(t, np.broadcast_arrays(*t.values()), strict=True))
    found = np.empty((len(dims), *asked[domain.names[0]].shape), np.int64)
    for k in np.ndindex(found.shape[1:]):
        near = [np.abs(line - asked[n][k]) <= slack[n] for n, line in everywhere.items()]
        index = np.nonzero(np.all(near, axis=0).reshape(domain.shape))
        entries = np.unique([index[domain.dims.index(dim)] for dim in dims], axis=1)
        if entries.shape[1] != 1:
            where = ", ".join(f"{name}={line[k]:.10g}" for name, line in asked.items())
            raise ValueError(
                f"{owner} has a value for each {' and '.join(map(repr, dims))}, and "
                f"{'several lie' if entries.size else 'none lies'} at {where}; give it as a "
                "function of t, or as a DataArray along the field's axes"
            )
        found[:, *k] = entries[:, 0]
    return dict(zip(dims, found, strict=True))
