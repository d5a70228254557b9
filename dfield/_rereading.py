"""A store keeps the reading of a template's coordinates that it was begun with."""

import json
from typing import Any

from dfield._description import describe
from dfield._graph.job import FIELD
from dfield._model.model import Model
from dfield._planning import Planned, plan_variables
from dfield._storage.location import Location
from dfield._storage.manifest import find
from dfield._storage.runner import logger


def as_stored(planned: Planned, store: Any, storage_options: Any) -> Planned:
    """The plan for the store's reading of the same coordinates, so that its field goes on."""
    job, variables = planned.job, planned.variables
    lone: Any = None if job.whole else variables[FIELD]
    reread = None if job.whole else lone.kernel._reread
    if not (reread or job.domain.literal):
        return planned
    stored = _stored_model(store, storage_options)
    domain = job.domain.as_stored(stored)
    if reread and stored and describe(lone.kernel) != stored.get("kernel"):
        kernel = reread(stored)
        if describe(kernel) == stored.get("kernel"):
            variables = {FIELD: Model(kernel, lone.measure)}
    if domain is job.domain and variables is planned.variables:
        return planned
    logger.info("The store was made from another reading of these coordinates, and keeps it.")
    options = planned.options._replace(seed=job.seed)
    return plan_variables(variables, domain, planned.method, options)


def _stored_model(store: Any, storage_options: Any) -> dict[str, Any]:
    """Empty if there is none. What is wrong with a store is for the write to say."""
    try:
        manifest = find(Location(store, storage_options))
        return {} if manifest is None else dict(json.loads(manifest.attrs["model"]))
    except (KeyError, TypeError, ValueError):
        return {}
