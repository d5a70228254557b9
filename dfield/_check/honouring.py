"""A conditioned variable. Its law is not the model's, so only its observations can be checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dfield._arrays import Integers
from dfield._check.field import Field, Unreadable
from dfield._check.report import Report
from dfield._conditioning.sites import Sites
from dfield._geometry.domains import Domain
from dfield._graph.job import REALIZATION
from dfield._model.algebra import Expression
from dfield._observations import Observations
from dfield._simulation import Simulation
from dfield._spec.given import restored
from dfield._storage.reading import stored_observations

#: Of a value's size plus the spread of all. It allows for float32, and for a steep transform.
_TOLERANCE = 1e-5
_UNTESTED = (
    "the law of a conditioned field is not the model's own, so neither it nor the dependence was "
    "tested; for those, check the same spec without `given`"
)


def check_conditioned(dataset: xr.Dataset, name: str, model: Simulation) -> Report | None:
    """None for a variable that shares no noise with any that was observed."""
    domain, variables = model.domain, model.variables
    given: Mapping[str, Observations | None] = model.given or {
        variable: restored(columns, domain) if columns else None
        for variable, columns in stored_observations(dataset).items()
    }
    if not any(_share_noise(variables.get(other), variables[name]) for other in given):
        return None
    observations, values = given.get(name), dataset[name]
    rows, flats = _on_output(observations, domain) if observations else (np.zeros(0, int),) * 2
    try:
        miss = _worst_miss(values, domain, observations, rows, flats)
    except Unreadable as error:
        return Report("fail", str(error))
    if miss:
        return Report("fail", miss)
    if observations and (count := len(np.unique(rows))):
        others = len(observations) - count
        rest = f" (the other {others:,} have an error or lie between output points)" * bool(others)
        honoured = f"all {count:,} exact observations on output points are honoured{rest}"
        return Report("pass", f"{honoured}. But {_UNTESTED}")
    if name not in given:
        reason = "it depends on the observations of other variables"
    elif observations is None:
        reason = "a dataset does not hold its observations; give the store, or the model with them"
    else:
        reason = f"none of its {len(observations):,} observations is exact and on an output point"
    return Report("not checked", f"all values are finite, but {reason}. And {_UNTESTED}")


def _share_noise(observed: Expression | None, other: Expression) -> bool:
    """A variable whose model is not known may share anything."""
    if observed is None:
        return True
    theirs, ours = ({term.noise or term for term in one.terms()} for one in (observed, other))
    return bool(theirs & ours)


def _on_output(observations: Observations, domain: Domain) -> tuple[Integers, Integers]:
    """Pairs of an exact observation and an output point that conditioning has put it on."""
    flats, rows = Sites.of(observations.points, domain).outputs()
    exact = observations.error[rows] == 0
    return rows[exact], flats[exact]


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
