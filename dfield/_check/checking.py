"""From a store or a dataset to a verdict."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from dfield._arguments import positive, real
from dfield._check.field import Field, Unreadable
from dfield._check.pointwise import tally_over_realizations
from dfield._check.predictions import Predictions
from dfield._check.report import Report
from dfield._check.stationary import tally_over_space
from dfield._check.tally import Tally
from dfield._geometry.cells import slabs
from dfield._geometry.domains import Domain
from dfield._graph.job import REALIZATION
from dfield._simulation import Simulation
from dfield._spec.stored import dataset_simulation
from dfield._storage import open_field
from dfield._storage.reading import advice, coordinate_fault, flaw, require_lone, template_axes

_WHOLE_ADVICE = "compare its variables with their theory yourself"
_LABELS_AT_ONCE = 2**20


def check(
    source: Any,
    *,
    model: Simulation | None = None,
    false_alarm: float = 0.001,
    sensitivity: float = 0.1,
    storage_options: Mapping[str, Any] | None = None,
) -> Report:
    """Compare the field in a store or dataset with its model's marginal law and dependence.

    The field is read once, in bounded memory.

    Parameters
    ----------
    source : path, URL, Zarr store, Dataset or DataArray
        The field.
    model : Simulation, optional
        Replaces the model in the attributes. It is needed if that holds a user's function or class.
    false_alarm : float
        The chance, at most and roughly, that a right field fails.
    sensitivity : float
        A pass means that this relative change in the amount of noise would have been found nine
        times in ten.
    storage_options : mapping, optional
        For the driver of a URL.

    Returns
    -------
    Report
        Its verdict is "pass", "fail", or "inconclusive" if the data are too few to say either.

    Examples
    --------
    >>> model = Model(kernels.Epanechnikov(8.0), measures.Stable(1.5))
    >>> sim = simulate(model, Grid(x=Axis(0, 1, 200_000)), method=Step(), seed=1)
    >>> check(sim.to_xarray()).verdict
    'pass'
    """
    false_alarm = real("false_alarm", false_alarm, 1e-9, 0.5)
    sensitivity = positive("sensitivity", sensitivity)
    if model is not None and not isinstance(model, Simulation):
        raise TypeError(f"model must be a Simulation, as from dfield.load_spec, got {model!r}")
    dataset = _dataset(source, storage_options)
    require_lone(dataset, "check", _WHOLE_ADVICE)
    if reason := flaw(dataset) or _gap_in_labels(dataset):
        return Report("fail", reason)
    with warnings.catch_warnings(action="ignore"):  # the report states the model's errors
        model = model or dataset_simulation(dataset)
    predictions = Predictions(model._approximation)
    field = _aligned(dataset, predictions.domain)
    stationary = model._approximation.stationary
    try:
        tallies = (tally_over_space if stationary else tally_over_realizations)(field, predictions)
    except Unreadable as error:
        return Report("fail", str(error))
    remedy = "a larger window or more realisations" if stationary else "more realisations"
    return replace(
        _judge(tallies, false_alarm, sensitivity, remedy),
        relative_error=model._approximation.errors.accuracy.relative,
        difference_error=model._approximation.errors.difference,
    )


def _dataset(source: Any, storage_options: Mapping[str, Any] | None) -> xr.Dataset:
    if isinstance(source, Simulation):
        raise TypeError("check needs a store or a dataset; give it sim.to_xarray()")
    if isinstance(source, xr.DataArray):
        return source.to_dataset(name="field")
    if not isinstance(source, xr.Dataset):
        return open_field(source, storage_options, complete=False)
    require_lone(source, "check", _WHOLE_ADVICE)
    if "field" not in source:
        raise ValueError(f"the dataset has no variable 'field', only {list(source.data_vars)}")
    return source


def _gap_in_labels(dataset: xr.Dataset) -> str | None:
    """A coordinate can be as long as the field, so it is read in pieces too."""
    sources = template_axes(dataset).values()
    for name, labels in dataset["field"].coords.items():
        # An auxiliary coordinate may lack values without any damage.
        placing = name in sources if sources else labels.dims in ((name,), ("point",))
        boxes = slabs(tuple(map(range, labels.shape)), _LABELS_AT_ONCE) if placing else ()
        pieces = (labels.variable[*(slice(k.start, k.stop) for k in box)] for box in boxes)
        try:
            if any(piece.compute().isnull().any() for piece in pieces):
                return advice(coordinate_fault(name))
        except OSError as error:
            if "damaged" not in str(error):
                raise
            return advice(coordinate_fault(name))
    return None


def _aligned(dataset: xr.Dataset, domain: Domain) -> Field:
    """The field, once it is known to lie on the model's points."""
    field = dataset["field"]
    sizes = {dim: size for dim, size in field.sizes.items() if dim != REALIZATION}
    wanted = dict(zip(domain.dims, domain.shape, strict=True))
    if sizes != wanted or not field.size:
        raise ValueError(
            f"the field has the sizes {dict(field.sizes)} and the model {wanted}; "
            "check the whole field, or give a model on the same points"
        )
    if field.dtype.kind != "f":
        raise TypeError(f"the field must hold floating-point numbers, got {field.dtype}")
    for name in set(domain.sources.values()) & set(field.coords):
        if not domain.has_labels(name, field[name].variable):
            raise ValueError(f"the field and the model differ in their coordinate {name!r}")
    return Field(field, domain.dims)


def _judge(tallies: list[Tally], false_alarm: float, wanted: float, remedy: str) -> Report:
    # Bonferroni: the real and the imaginary part of every comparison share the false alarms.
    chance = false_alarm / sum(2 * len(tally.expectation.u) for tally in tallies)
    tables = [tally.comparisons(chance) for tally in tallies]
    comparisons = tuple(row for table in tables for row in table)
    # Both the marginal law and the dependence must have been seen clearly enough.
    least = [min(row.sensitivity for row in table) for table in tables]
    differences = [d for d, tally in zip(least, tallies, strict=True) if tally.differences]
    reached = max(least[0], min(differences, default=0.0))
    worst = max(comparisons, key=lambda row: row.deviation)
    if worst.deviation > 1:
        reason = (
            f"the law of {worst.quantity} is {worst.deviation:.3g} margins from the model's; "
            f"a right field fails at most about once in {1 / false_alarm:,.0f} checks"
        )
        return Report("fail", reason, reached, comparisons)
    shown = f"a change of {100 * reached:.3g} % in the amount of noise would have shown"
    if reached <= wanted:
        return Report("pass", f"the field agrees with the model, and {shown}", reached, comparisons)
    if math.isinf(reached):
        shown = "the data are too few to show even a gross error"
    else:
        shown = f"only {shown}, and a pass needs {100 * wanted:g} %"
    reason = f"nothing speaks against the model, but {shown}; use {remedy}"
    return Report("inconclusive", reason, reached, comparisons)
