"""A conditioned variable. Its law is not the model's, so only its observations can be checked."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dfield._arrays import Floats, Integers
from dfield._check.field import Field, Unreadable
from dfield._check.report import Report
from dfield._geometry.domains import Domain
from dfield._graph.job import REALIZATION
from dfield._model.algebra import Expression
from dfield._observations import Observations
from dfield._simulation import Simulation
from dfield._spec.given import restored
from dfield._storage.observed import columns_of
from dfield._storage.reading import stored_observations

#: Of a value's size plus the spread of all. It allows for float32, and for a steep transform.
_TOLERANCE = 1e-5
#: In steps of a grid, how far rounding may have moved a place.
_ROUNDING = 1e-4
_UNTESTED = (
    "the law of a conditioned field is not the model's own, so neither it nor the dependence was "
    "tested; for those, check the same spec without `given`"
)


def check_conditioned(dataset: xr.Dataset, name: str, model: Simulation) -> Report | None:
    """None for a variable that shares no noise with any that was observed."""
    domain, variables = model.domain, model.variables
    own = {variable: columns_of(one) for variable, one in model.given.items()}
    given = own or stored_observations(dataset)
    if not any(_related(variables.get(other), variables[name]) for other in given):
        return None
    columns, values = given.get(name), dataset[name]
    observations = restored(columns, domain) if columns else None  # in the domain's unit of time
    rows, flats = _on_output(observations, domain) if observations else (np.zeros(0, int),) * 2
    try:
        miss = _worst_miss(values, domain, observations, rows, flats)
    except Unreadable as error:
        return Report("fail", str(error))
    if miss:
        return Report("fail", miss)
    if observations and len(rows):
        others = len(observations) - len(rows)
        rest = f" (the other {others:,} have an error or lie between output points)" * bool(others)
        honoured = f"all {len(rows):,} exact observations on output points are honoured{rest}"
        return Report("pass", f"{honoured}. But {_UNTESTED}")
    if name not in given:
        reason = "it depends on the observations of other variables"
    elif observations is None:
        reason = "a dataset does not hold its observations; give the store, or the model with them"
    else:
        reason = f"none of its {len(observations):,} observations is exact and on an output point"
    return Report("not checked", f"all values are finite, but {reason}. And {_UNTESTED}")


def _related(observed: Expression | None, other: Expression) -> bool:
    """A variable whose model is not known may share anything."""
    if observed is None:
        return True
    theirs, ours = ({term.noise or term for term in one.terms()} for one in (observed, other))
    return bool(theirs & ours)


def _on_output(observations: Observations, domain: Domain) -> tuple[Integers, Integers]:
    """The exact observations that lie on output points, and the numbers of those points."""
    exact = np.flatnonzero(observations.error == 0)
    places = observations.points.positions(exact)
    if not domain.axes:
        rows, flats = _among_points(places, domain)
        return exact[rows], flats
    steps = np.array([(places[n] - axis.origin) / axis.step for n, axis in domain.axes.items()])
    index = np.round(steps)
    inside = (index >= 0) & (index < np.array(domain.shape)[:, None])
    chosen = (inside & (np.abs(steps - index) <= _ROUNDING)).all(axis=0)
    return exact[chosen], np.ravel_multi_index(tuple(index[:, chosen].astype(int)), domain.shape)


def _among_points(places: Mapping[str, Floats], domain: Domain) -> tuple[Integers, Integers]:
    lines = domain.positions(np.arange(math.prod(domain.shape)))
    near = np.flatnonzero(np.all([np.isin(lines[n], places[n]) for n in lines], axis=0))
    flats = dict(zip(zip(*(lines[n][near] for n in lines), strict=True), near, strict=True))
    found = np.array([flats.get(at, -1) for at in zip(*map(places.get, lines), strict=True)], int)
    return np.flatnonzero(found >= 0), found[found >= 0]


def _worst_miss(
    values: xr.DataArray, domain: Domain, observations: Any, rows: Integers, flats: Integers
) -> str | None:
    """Reads the whole variable, so that a missing chunk is found as in any other check."""
    field, index = Field(values, domain.dims), np.array(np.unravel_index(flats, domain.shape))
    for corner, tile in field.tiles(field.tile_shape([1] * len(domain.dims))):
        if tile.dtype.kind == "i" and (tile < 0).any():
            return "some of its chunks were never written; `dfield verify` lists them"
        local = index - np.array(corner[1:])[:, None]
        inside = ((local >= 0) & (local < np.array(tile.shape[1:])[:, None])).all(axis=0)
        if not inside.any():
            continue
        found, wanted = tile[:, *local[:, inside]], observations.values[rows[inside]]
        spread = max(np.ptp(observations.values), float(np.median(np.abs(tile))))
        excess = np.abs(found - wanted) - _TOLERANCE * (np.abs(wanted) + spread)
        if excess.max() > 0:
            which, row = np.unravel_index(excess.argmax(), excess.shape)
            number = (
                values[REALIZATION][corner[0] + which].item() if REALIZATION in values.dims else 0
            )
            return (
                f"at {observations.points.label(rows[inside][row])}, realisation {number} is "
                f"{found[which, row]:.7g}, and the observation is {wanted[row]:.7g}"
            )
    return None
