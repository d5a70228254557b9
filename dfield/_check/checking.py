"""From a store or a dataset to a verdict."""

import contextlib
import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from dfield._arguments import choice, positive, real
from dfield._check.honouring import check_conditioned
from dfield._check.relations import Undone, disagreement
from dfield._check.report import Report, combined
from dfield._check.variable import check_variable
from dfield._geometry.cells import slabs
from dfield._geometry.domains import Domain
from dfield._graph.job import FIELD, REALIZATION
from dfield._model.peeling import Unknown
from dfield._simulation import Simulation
from dfield._spec.stored import dataset_simulation
from dfield._storage import open_field
from dfield._storage.reading import advice, coordinate_fault, flaw, template_axes

_LABELS_AT_ONCE = 2**20


def check(
    source: Any,
    *,
    model: Simulation | None = None,
    variables: str | Sequence[str] | None = None,
    false_alarm: float = 0.001,
    sensitivity: float = 0.1,
    storage_options: Mapping[str, Any] | None = None,
) -> Report:
    """Compare each variable of a store or dataset with its model's marginal law and dependence.

    Each is read in bounded memory, and again to compare it with another that shares its noise.

    Parameters
    ----------
    source : path, URL, Zarr store, Dataset or DataArray
        The field.
    model : Simulation, optional
        Replaces the model in the attributes. It is needed if that holds a user's function or class.
    variables : str or sequence of str, optional
        Those to check; by default all.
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
        Its verdict is "pass", "fail", "inconclusive" if the data are too few to say either, or
        "not checked" if the law is not known, as that of a conditioned field is not.
        Its `variables` has a report for each variable of a whole model.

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
    dataset = _dataset(source, model, storage_options)
    names = _names(dataset, model, variables)
    if reason := flaw(dataset) or _gap_in_labels(dataset, names[0]):
        return Report("fail", reason)
    with warnings.catch_warnings(action="ignore"):  # the report states the model's errors
        models = dict.fromkeys(names, model) if model else _stored_models(dataset, names)
    pairs = _related(dataset, models)
    chance = false_alarm / (len(names) + len(pairs))
    reports = {name: _report(dataset, name, models[name], chance, sensitivity) for name in names}
    for (name, own), (other, its), sim in pairs:
        both = reports[name], reports[other]
        # A conditioned variable has no comparisons, and theory does not hold for its ties either.
        if all(one.comparisons and one.verdict in ("pass", "inconclusive") for one in both):
            fault = disagreement(own, its, sim._planned.approximations, sim.domain, chance)
            reports[name] = _with_relation(reports[name], other, fault)
    return reports[FIELD] if names == [FIELD] else combined(reports)


def _related(dataset: xr.Dataset, models: Mapping[str, Simulation | str]) -> list[Any]:
    """Each variable with an earlier one for each of its noises, and their simulation."""
    known: dict[str, Undone] = {}
    pairs = []
    for name, sim in models.items():
        if isinstance(sim, str) or name not in sim.variables or len(models) < 2:
            continue
        with contextlib.suppress(Unknown):
            own = Undone.of(dataset[name], sim.variables[name], sim.domain)
            loose = own.noises
            for other, its in known.items():
                if models[other] is sim and loose & its.noises and own.comparable(its):
                    pairs.append(((name, own), (other, its), sim))
                    loose = loose - its.noises
            known[name] = own
    return pairs


def _with_relation(report: Report, other: str, fault: Report | None) -> Report:
    if fault is None:
        return replace(
            report, reason=f"{report.reason}. Nothing speaks against its tie to {other!r}"
        )
    return replace(fault, reason=f"it does not go with {other!r}: {fault.reason}")


def _report(
    dataset: xr.Dataset, name: str, model: Simulation | str, false_alarm: float, sensitivity: float
) -> Report:
    values = dataset[name]
    if isinstance(model, str):
        return Report("not checked", model)
    if (expression := model.variables.get(name)) is None:
        return Report("not checked", "the model that was given has no such variable")
    domain, found = model.domain, model._planned.approximations
    _require_points(values, domain)
    if values.dtype.kind not in ("fiu" if expression.dtype else "f"):
        raise TypeError(f"the field must hold floating-point numbers, got {values.dtype}")
    if (conditioned := check_conditioned(dataset, name, model)) is not None:
        return conditioned
    return check_variable(values, expression, found, domain, false_alarm, sensitivity)


def _dataset(source: Any, model: Simulation | None, storage_options: Any) -> xr.Dataset:
    if isinstance(source, Simulation):
        raise TypeError("check needs a store or a dataset; give it sim.to_xarray()")
    if isinstance(source, xr.DataArray):
        known = model is not None and source.name in model.variables
        return source.to_dataset(name=source.name if known else FIELD)
    if isinstance(source, xr.Dataset):
        return source
    return open_field(source, storage_options, complete=False)


def _described(dataset: xr.Dataset) -> dict[str, Any]:
    """The variables of a whole model, as the attributes have them."""
    try:
        return dict(json.loads(dataset.attrs["model"])["variables"])
    except (LookupError, TypeError, ValueError):
        return {}


def _names(dataset: xr.Dataset, model: Simulation | None, wanted: Any) -> list[str]:
    """Those of the model that the dataset has, and any other that dfield wrote."""
    stored = list(_described(dataset))
    modelled = list(model.variables) if model else stored or [FIELD]
    if not any(name in dataset for name in modelled):
        raise ValueError(
            f"the dataset has no variable {' or '.join(map(repr, modelled))}, "
            f"only {list(dataset.data_vars)}"
        )
    names = [name for name in dict.fromkeys(modelled + stored) if name in dataset]
    if wanted is None:
        return names
    if not (wanted := [wanted] if isinstance(wanted, str) else list(wanted)):
        raise ValueError(f"variables is empty; name some of {names}")
    return [choice("a variable", name, names) for name in dict.fromkeys(wanted)]


def _stored_models(dataset: xr.Dataset, names: list[str]) -> Mapping[str, Simulation | str]:
    """For each variable a simulation that has it, or why there is none."""
    try:
        return dict.fromkeys(names, dataset_simulation(dataset))
    except ValueError:
        if len(described := _described(dataset)) < 2:
            raise
    # A function that the store does not hold leaves the other variables' laws as they are.
    models: dict[str, Simulation | str] = {}
    for name in names:
        alone = json.loads(dataset.attrs["model"]) | {"variables": {name: described[name]}}
        try:
            models[name] = dataset_simulation(dataset.assign_attrs(model=json.dumps(alone)))
        except ValueError as error:
            models[name] = str(error)
    return models


def _gap_in_labels(dataset: xr.Dataset, variable: str) -> str | None:
    """A coordinate can be as long as the field, so it is read in pieces too."""
    sources = template_axes(dataset).values()
    for name, labels in dataset[variable].coords.items():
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


def _require_points(field: xr.DataArray, domain: Domain) -> None:
    sizes = {dim: size for dim, size in field.sizes.items() if dim != REALIZATION}
    wanted = dict(zip(domain.dims, domain.shape, strict=True))
    if sizes != wanted or not field.size:
        raise ValueError(
            f"the field has the sizes {dict(field.sizes)} and the model {wanted}; "
            "check the whole field, or give a model on the same points"
        )
    for name in set(domain.sources.values()) & set(field.coords):
        if not domain.has_labels(name, field[name].variable):
            raise ValueError(f"the field and the model differ in their coordinate {name!r}")
