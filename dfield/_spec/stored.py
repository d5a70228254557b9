"""The spec of a store, from its attributes. Nothing that they name is ever imported or read."""

import contextlib
import functools
import json
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dfield._description import describe
from dfield._geometry.auxiliary import TEXT
from dfield._geometry.dates import as_dates, calendar_of, decoded, is_dated, to_ticks
from dfield._geometry.domains import Domain
from dfield._geometry.points import Points
from dfield._graph.job import FIELD, REALIZATION
from dfield._simulation import Simulation
from dfield._spec.former_angles import former_angle
from dfield._spec.given import listed, printed_given, restored
from dfield._spec.keys import Key, shown
from dfield._spec.load import simulation
from dfield._spec.parts import scipy_distributions
from dfield._spec.printing import toml, without_nulls
from dfield._spec.references import reference
from dfield._spec.stored_models import model_tables
from dfield._spec.text import MAX_SPEC_BYTES
from dfield._storage import open_field
from dfield._storage.observed import VALUE, recorded
from dfield._storage.reading import stored_observations
from dfield._variables import checked_attribute

#: Coordinates, at about 20 bytes each, may fill this much of a spec.
_MAX_PRINTED_VALUES = MAX_SPEC_BYTES // 32


def stored_spec(store: Any, storage_options: Mapping[str, Any] | None = None) -> str:
    """TOML that runs the store again with the same bits, seed, chunks and observations included.

    A store holds neither the user's own functions nor very large arrays. Each is left as a blank
    that `load_spec` refuses until it is filled in, and a comment and a warning say so.

    Parameters
    ----------
    store : path, URL or Zarr store
        Finished or not.
    storage_options : mapping, optional
        For the driver of a URL.

    Examples
    --------
    >>> model = Model(kernels.Epanechnikov(8.0), measures.Stable(1.5))
    >>> simulate(model, Grid(x=Axis(0, 1, 100)), method=Step(), seed=7).to_zarr("field.zarr")
    >>> stored_spec("field.zarr").splitlines()[0]
    'seed = 7'
    """
    dataset = open_field(store, storage_options, complete=False)
    blanks: list[str] = []
    table = _table(dataset, blanks)
    if "points" in table:
        table["points"] = _printed_points(dataset, table["points"], blanks)
    if "coords" in table:
        table["coords"] = _printed_coords(dataset, table["coords"], blanks)
    if observed := stored_observations(dataset):
        tables = printed_given(observed, MAX_SPEC_BYTES - len(toml(table)), blanks)
        table["given"] = {"sweeps": recorded(dataset.attrs)["sweeps"]} | tables
    if blanks:
        warnings.warn(f"fill in the blanks in this spec: {'; '.join(blanks)}", stacklevel=2)
    return "".join(f"# Fill in {blank}\n" for blank in blanks) + toml(table)


def stored_simulation(store: Any, storage_options: Mapping[str, Any] | None = None) -> Simulation:
    """The Simulation that wrote the store, unless its model has a part that no store holds."""
    dataset = open_field(store, storage_options, complete=False)
    return dataset_simulation(dataset, functools.partial(_conditions, dataset))


def _conditions(dataset: xr.Dataset, domain: Domain) -> dict[str, Any]:
    given = {}
    for name, columns in stored_observations(dataset).items():
        if columns is None:
            raise ValueError(
                f"the store's observations of {name!r} are missing or damaged; give the spec file "
                "(--spec) or the Simulation that made it"
            )
        given[name] = restored(columns, domain)
    return {"given": given, "sweeps": recorded(dataset.attrs)["sweeps"]} if given else {}


def dataset_simulation(
    dataset: xr.Dataset, conditions: Callable[[Domain], dict[str, Any]] = lambda _: {}
) -> Simulation:
    """The Simulation that a dataset's attributes describe. They hold no observations."""
    blanks: list[str] = []
    table = _table(dataset, blanks)
    if blanks:
        raise ValueError(
            f"a store does not hold this part of its model: {blanks[0]}; "
            "give the spec file (--spec) or the Simulation that made it"
        )
    for name, entry in table.get("coords", {}).items():
        entry["data"] = _auxiliary(dataset, name, entry)
    described = table.pop("points", {})
    points = {name: _coordinate(dataset, name, given) for name, given in described.items()}
    return simulation(
        table, Key("the stored model"), Points(**points) if points else None, conditions
    )


def _table(dataset: xr.Dataset, blanks: list[str]) -> dict[str, Any]:
    model = _attribute(dataset, "model")
    # Only a variable's table has room for attributes.
    if "variables" not in model and FIELD in dataset and _own_attrs(dataset[FIELD]):
        model["variables"] = {FIELD: {"model": model | {"type": "model"}, "terms": [1]}}
    if "variables" in model:
        parts = _whole_model(dataset, model["variables"], blanks)
    else:
        parts = {n: _blanked(model.get(n), Key("") / n, blanks) for n in ("kernel", "measure")}
        if was := former_angle(dataset.attrs, model):
            parts["kernel"]["angle"] = ""
            blanks.append(f"kernel.angle, which was {was}")
    field = _typical(dataset, parts.get("variables", {FIELD: {}}))
    chunks = field.encoding.get("chunks") or getattr(field.data, "chunksize", field.shape)
    return {
        "seed": dataset.attrs.get("seed"),
        **_realizations(dataset),
        **({} if field.dtype.kind == "i" else {"dtype": str(field.dtype)}),
        "chunks": dict(zip(field.dims, map(int, chunks), strict=True)),
        **parts,
        "method": _blanked(_attribute(dataset, "method"), Key("") / "method", blanks),
        **({"template": _template(model["template"])} if "template" in model else {}),
        **{name: model[name] for name in ("grid", "crs", "points") if name in model},
        **({"coords": _coords(model["coords"])} if "coords" in model else {}),
    }


def _whole_model(dataset: xr.Dataset, described: Any, blanks: list[str]) -> dict[str, Any]:
    """Names and attributes may look like a function's name, but no spec takes them for one."""
    terms, variables = model_tables(described)
    variables = _with_samples(variables, _observed_samples(dataset))
    for name, term in terms.items():
        noise = {"noise": term.pop("noise")} if isinstance(term.get("noise"), str) else {}
        terms[name] = _blanked(term, Key("") / "terms" / name, blanks) | noise
    for name, variable in variables.items():
        variables[name] = _blanked(variable, Key("") / "variables" / name, blanks)
        if name in dataset and (attrs := _own_attrs(dataset[name])):
            variables[name]["attrs"] = attrs
    return {"terms": terms, "variables": variables}


def _observed_samples(dataset: xr.Dataset) -> dict[str, list[float]]:
    """By digest, those too long for the attributes. A fitted `Marginal` has one for its law."""
    samples = [np.sort(own[VALUE]) for own in stored_observations(dataset).values() if own]
    return {d["sha256"]: sample.tolist() for sample in samples if is_digest(d := describe(sample))}


def _with_samples(value: Any, samples: Mapping[str, list[float]]) -> Any:
    if is_digest(value):
        return samples.get(str(value["sha256"]), value)
    if isinstance(value, dict):
        return {key: _with_samples(item, samples) for key, item in value.items()}
    return [_with_samples(item, samples) for item in value] if isinstance(value, list) else value


def _own_attrs(variable: xr.DataArray) -> dict[str, Any]:
    """Those that a user can give, and not those of dfield or xarray."""
    attrs = {}
    for key, value in variable.attrs.items():
        with contextlib.suppress(TypeError, ValueError):
            attrs[key] = checked_attribute(str(variable.name), key, value)
    return attrs


def _typical(dataset: xr.Dataset, variables: Mapping[str, Any]) -> xr.DataArray:
    """A variable with the store's chunks and, unless all are classes, its dtype."""
    if not (present := [dataset[name] for name in variables if name in dataset]):
        raise ValueError(f"the dataset has none of its model's variables, {shown([*variables])}")
    return min(present, key=lambda variable: variable.dtype.kind != "f")


def _template(described: Any) -> dict[str, Any]:
    """A store has no say in which file a spec reads."""
    if not isinstance(described, dict) or not described.keys() <= {"sizes", "axes", "unit"}:
        raise ValueError("the attribute 'model' is damaged, so the points are unknown")
    return described


def _coords(described: Any) -> dict[str, dict[str, Any]]:
    """Only values and digests pass, so that a store cannot put a file's name in a spec."""
    entries = described.values() if isinstance(described, dict) else [None]
    for entry in entries:
        data = entry.get("data") if isinstance(entry, dict) else None
        # Text may look like a function's name, but is never taken for one.
        text = isinstance(entry, dict) and entry.get("dtype") == TEXT and not isinstance(data, dict)
        if data is None or not (text or is_digest(data) or _blanked(data, Key(""), []) == data):
            raise ValueError("the attribute 'model' is damaged, so the coordinates are unknown")
    return described


def is_digest(described: Any) -> bool:
    return isinstance(described, dict) and "sha256" in described


def _attribute(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    # Nulls go first, since what is printed must be just what was searched.
    try:
        return dict(without_nulls(json.loads(dataset.attrs[name])))
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"the attribute {name!r} is missing or damaged, so the model is unknown"
        ) from None


def _realizations(dataset: xr.Dataset) -> dict[str, Any]:
    if REALIZATION not in dataset.dims:
        return {}
    start, *second = map(int, dataset[REALIZATION][:2].values)
    step = second[0] - start if second else 1
    stop = start + step * (dataset.sizes[REALIZATION] - 1) + 1
    ends = {"start": start, "stop": stop, "step": step}
    return {"realizations": stop if (start, step) == (0, 1) else ends}


def _blanked(value: Any, place: Key, blanks: list[str]) -> Any:
    """`value` with a blank for all that lies outside the store; `blanks` gets what each was."""
    if lost := _lost(value):
        kind, was = lost
        was = was.replace("function", "class", 1) if place.keys[-1:] == ("type",) else was
        blanks.append(f"{json.dumps(place.path)[1:-1]}, which was {was}")
        return {kind: ""}
    if isinstance(value, dict):
        return {key: _blanked(item, place / key, blanks) for key, item in value.items()}
    if isinstance(value, list):
        return [_blanked(item, place / i, blanks) for i, item in enumerate(value)]
    return value


def _lost(value: Any) -> tuple[str, str] | None:
    if link := reference(value):
        return link.kind, f"the {link.kind} {json.dumps(link.target)}"
    if not isinstance(value, dict):
        return None
    if isinstance(value.get("sha256"), str):
        return "file", f"an array of shape {json.dumps(shown(value.get('shape')))[1:-1]}"
    if isinstance(name := value.get("distribution"), str) and name not in scipy_distributions():
        return "function", f"the distribution {json.dumps(name)}"
    return None


def _printed_points(dataset: xr.Dataset, points: dict[str, Any], blanks: list[str]) -> Any:
    options = {name: given for name, given in points.items() if _is_option(name, given)}
    names = [name for name in points if name not in options]
    if (len(names) + bool(options)) * dataset.sizes["point"] <= _MAX_PRINTED_VALUES:
        return {n: listed(_coordinate(dataset, n, points[n])) for n in names} | options
    blanks += [f"the points' {json.dumps(name)}: save that coordinate as .npy" for name in names]
    return {name: {"file": ""} for name in names} | options


def _is_option(name: str, described: Any) -> bool:
    return name in ("unit", "calendar") and isinstance(described, str)


def _coordinate(dataset: xr.Dataset, name: str, described: Any) -> Any:
    """The attributes hold a short coordinate, and only the digest of a long one."""
    if _is_option(name, described):
        return described
    if isinstance(described, list):
        dated = all(isinstance(entry, str) for entry in described)
        return np.asarray(described, str if dated else float)
    if name not in dataset.coords or dataset[name].isnull().any():
        raise ValueError(f"the coordinate {name!r} of the points has not been written")
    return decoded(dataset[name].values, dataset[name].attrs)


def _printed_coords(dataset: xr.Dataset, coords: dict[str, Any], blanks: list[str]) -> Any:
    room = _MAX_PRINTED_VALUES
    for name, entry in coords.items():
        if not is_digest(entry["data"]):
            continue
        if name in dataset.coords and dataset[name].size <= room:
            room -= dataset[name].size
            entry["data"] = _auxiliary(dataset, name, entry).tolist()
        else:
            blanks.append(f"the coordinate {json.dumps(name)}: save it as .npy")
            entry["data"] = {"file": ""}
    return coords


def _auxiliary(dataset: xr.Dataset, name: str, entry: dict[str, Any]) -> Any:
    """As for `_coordinate`, but dates stay the numbers that the store holds."""
    if not is_digest(entry["data"]):
        return entry["data"]
    if name not in dataset.coords:
        raise ValueError(
            f"the coordinate {name!r} is missing or damaged, and too large for the store's "
            "attributes; give the spec file (--spec) or the Simulation that made it"
        )
    values = dataset[name].variable.transpose(*entry.get("dims", ())).values
    if not is_dated(values):
        return values
    # xarray opens some of cftime's calendars as NumPy's dates, whose ticks are finer.
    calendar = calendar_of(decoded(np.zeros((), np.int64), entry.get("attrs", {})))
    return to_ticks(as_dates(values, calendar) if calendar else values)
