"""The spec of a fitted model, and a grid to go with scattered data."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dfield._conditioning.posterior import read
from dfield._description import describe
from dfield._geometry.axis import Axis
from dfield._geometry.dates import ticks_per, to_ticks
from dfield._geometry.domains import Domain, Grid
from dfield._geometry.points import Points
from dfield._graph.job import FIELD
from dfield._model.algebra import Expression
from dfield._spec.given import given_options
from dfield._spec.keys import Key
from dfield._spec.models import whole_model
from dfield._spec.printing import toml
from dfield._spec.stored import is_digest
from dfield._spec.stored_models import model_tables
from dfield._spec.text import MAX_SPEC_BYTES, parse
from dfield._storage.manifest import GIVEN
from dfield._storage.observed import ROW

#: By the number of axes, about the most steps along one.
_STEPS = {1: 2000, 2: 400, 3: 100, 4: 32}
#: The share of their span that the grid reaches past the outermost points.
_MARGIN = 0.05
#: Axes of numbers share one step, unless that leaves one with less than this share of the steps.
_LEAST_SHARE = 1 / 20
_MOST_DATES = 1000
_REALIZATIONS = 10
_SOURCE = "the fitted spec"


def fitted_spec(
    model: Expression,
    name: str,
    attrs: Mapping[str, Any],
    domain: Domain,
    given: dict[str, Any] | None,
    remarks: str,
    folder: Path,
) -> str:
    """TOML that has been read back from `folder`, as a check. `remarks` head it."""
    sections = _domain_sections(domain)
    taken = {word.casefold() for word in (*domain.names, *domain.crs, *sections.get("coords", ()))}
    name = FIELD if name.casefold() in {*taken, GIVEN, ROW, "realization"} else name
    terms, variables = _model_tables(name, model)
    variables[name] |= {"attrs": dict(attrs)} if attrs else {}
    table = {"seed": 1, "terms": terms, "variables": variables, **sections}
    comments = "".join(f"# {line}".rstrip() + "\n" for line in remarks.splitlines()) + "\n"
    if given is not None:
        conditioned = {"seed": 1, "realizations": _REALIZATIONS} | table | {GIVEN: given}
        try:
            return _checked(comments + toml(conditioned), domain, folder)
        except ValueError as error:
            text = _checked(comments + toml(table), domain, folder)
            cause = str(error).removeprefix(f"{_SOURCE}: ")
            warnings.warn(f"the spec's field does not honour the data: {cause}", stacklevel=2)
            lines = ["", "This model cannot be conditioned:", *toml({GIVEN: given}).splitlines()]
            return text + "".join(f"# {line}\n" if line else "\n" for line in lines)
    return _checked(comments + toml(table), domain, folder)


def _checked(text: str, domain: Domain, folder: Path) -> str:
    """Nothing is planned, since in three dimensions that may take minutes."""
    if len(text) > MAX_SPEC_BYTES:
        raise ValueError("the fitted model is too large for a spec; use dfield.fit in Python")
    table, place = parse(text, Path(_SOURCE)), Key(_SOURCE, folder=folder)
    entries = place.entries(table, table)
    variables, _ = whole_model(entries, domain)
    if GIVEN in entries:
        read(variables, given_options(*entries[GIVEN], variables, domain)["given"], domain)
    return text


def _model_tables(name: str, model: Expression) -> tuple[dict[str, Any], dict[str, Any]]:
    """A description has only the digest of a long sample, and the spec needs it all."""
    whole = {
        key: getattr(model, key).tolist() if is_digest(value) else value
        for key, value in describe(model).items()
    }
    terms = list(model.terms())
    return model_tables({name: {"model": whole, "terms": [terms.index(t) + 1 for t in terms]}})


def _domain_sections(domain: Domain) -> dict[str, Any]:
    """Without coordinates that only label the field and are too long to print."""
    sections = describe(domain)
    coords = {n: c for n, c in sections.pop("coords", {}).items() if not is_digest(c["data"])}
    return sections | ({"coords": coords} if coords else {})


def grid_around(points: Points) -> Grid:
    """Round steps that are the same along all axes of like extent, and the dates' own step."""
    lines, steps = points.coordinates, _STEPS[len(points.names)]
    spans = {name: float(np.ptp(line)) for name, line in lines.items() if name not in points.dated}
    longest, axes = max(spans.values(), default=0.0), {}
    for name, line in lines.items():
        if name in points.dated:
            axes[name] = _dates_around(points.labels[name], points)
            continue
        span = spans[name] if spans[name] < _LEAST_SHARE * longest else longest
        step = _round_up(span * (1 + 2 * _MARGIN) / steps) if span else 1.0
        first = math.floor((line.min() - _MARGIN * span) / step)
        last = math.ceil((line.max() + _MARGIN * span) / step)
        axes[name] = Axis(float(f"{first * step:.14g}"), step, last - first + 1)
    return Grid(**axes)


def _dates_around(dates: Any, points: Points) -> Axis:
    ticks = np.unique(to_ticks(dates))
    per_unit, span = ticks_per(str(points.unit), points.calendar), int(ticks[-1] - ticks[0])
    step = int(np.gcd.reduce(ticks - ticks[0])) or per_unit
    if span > _MOST_DATES * step:
        step = round(per_unit * _round_up(span / per_unit / _MOST_DATES))
    options: dict[str, Any] = {"unit": points.unit, "calendar": points.calendar}
    return Axis(dates.min(), step / per_unit, -(-span // step) + 1, **options)


def _round_up(size: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(size))
    return next(step for lead in (1, 2, 5, 10) if (step := float(f"{lead}e{power}")) >= size)
