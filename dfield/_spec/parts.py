"""Kernels, measures and methods from their tables: the inverse of `describe`."""

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from dfield._geometry.alignment import labels_along
from dfield._geometry.dates import as_dates
from dfield._geometry.domains import Domain
from dfield._spec.catalogue import FAMILIES, admitted, catalogue, parameters
from dfield._spec.keys import Key, shown, spelling
from dfield._spec.references import follow, reference
from dfield._spec.scalars import flag, instant, number, whole


def part(family: str, given: Any, place: Key, domain: Domain | None = None) -> Any:
    """The kernel, measure or method in a table; a type name alone will do for the table.

    The type "module:Class" is a user's subclass.
    A parameter called `grid` defaults to the spec's own, or to its points if `domain` is one too.
    """
    makers = catalogue(family)
    table = {"type": given} if isinstance(given, str) else given
    table = place.table(table, f'{{ type = "{next(iter(makers))}", ... }}')
    key = _key(table, "type")
    if key is None:
        raise place.error(f"missing 'type'. Choose from {', '.join(makers)}")
    spot = place if isinstance(given, str) else place / key
    if link := reference(table[key]):
        maker = follow(link, spot)
        if not (isinstance(maker, type) and issubclass(maker, FAMILIES[family])):
            raise spot.error(
                f"{shown(link.target)} is not a subclass of {FAMILIES[family].__name__}"
            )
    else:
        maker = makers[spot.word(table[key], makers, f"{family} type")]
    known = parameters(maker)
    defaults = _own_domain(known, table, domain)
    required = [name for name, p in known.items() if p.default is p.empty and name not in defaults]
    entries = place.entries(table, ["type", *known], required)
    arguments = {
        name: _value(
            value, at, name if name in FAMILIES else family, known[name].annotation, domain
        )
        for name, (value, at) in entries.items()
        if name != "type"
    }
    with place.blamed(table.keys() - {key}):
        return maker(**defaults | arguments)


def _own_domain(known: Collection[str], table: dict[str, Any], domain: Domain | None) -> Any:
    if domain is None or "grid" not in known:
        return {}
    if "domain" in known and not domain.axes:
        return {} if _key(table, "grid") else {"domain": domain}
    return {"grid": domain} if domain.axes and not _key(table, "domain") else {}


def array(given: Any, place: Key) -> Any:
    """Numbers, nested in lists or kept in a file."""
    if isinstance(given, dict) and (link := reference(given)) and link.kind == "file":
        return follow(link, place)
    if not isinstance(given, list):
        found = number(given, place)
        if type(found) not in (int, float):
            raise place.error(f"expected numbers, got {shown(given)}")
        return found
    return [item if type(item) is float else array(item, place / i) for i, item in enumerate(given)]


def scipy_distributions() -> dict[str, Any]:
    """Only these can be named: `scipy.stats` holds much else that can be called."""
    from scipy import stats  # slow to import, and few specs need it

    kinds = (stats.rv_continuous, stats.rv_discrete)
    return {name: value for name, value in vars(stats).items() if isinstance(value, kinds)}


def _key(table: dict[str, Any], name: str) -> str | None:
    return next((key for key in table if spelling(key) == name), None)


def _value(
    given: Any, place: Key, family: str, annotation: Any, domain: Domain | None = None
) -> Any:
    """A value's form says what it is; the annotation settles only text and whole numbers."""
    types = admitted(annotation)
    if isinstance(given, str) and str in types and float not in types:
        return given
    if link := reference(given):
        return follow(link, place)
    if isinstance(given, list):
        return [
            item if type(item) is float else _value(item, place / i, family, annotation)
            for i, item in enumerate(given)
        ]
    if isinstance(given, dict):
        return _table(given, place, family, annotation, domain)
    if int in types and float not in types:
        return whole(given, place)
    return flag(given) if bool in types else number(given, place)


def _table(
    table: dict[str, Any], place: Key, family: str, annotation: Any, domain: Domain | None
) -> Any:
    # An axis may be called "type" too, but then its value is a number.
    marks = {spelling(key): type(value) for key, value in table.items()}
    if marks.get("type") in (str, dict):
        return part(family, table, place, domain)
    if marks.get("distribution") is str:
        return distribution(table, place)
    if marks.get("dims") is list and "data" in marks:
        return data_array(table, place)
    return {key: _value(item, place / key, family, annotation) for key, item in table.items()}


def distribution(given: Any, place: Key) -> Any:
    """A frozen distribution of SciPy's."""
    table = place.table(given, '{ distribution = "gamma", a = 2.0 }')
    if (key := _key(table, "distribution")) is None:
        raise place.error("missing 'distribution', as in { distribution = \"gamma\", a = 2.0 }")
    laws = scipy_distributions()
    law = laws[(place / key).word(table[key], laws, "SciPy distribution")]
    names = [*(law.shapes or "").replace(",", " ").split(), "loc", "scale"]
    entries = place.entries(table, ["distribution", *names, "args", "kwds"])
    del entries["distribution"]
    args, args_at = entries.pop("args", ([], place))
    kwds, kwds_at = entries.pop("kwds", ({}, place))
    entries |= kwds_at.entries(kwds_at.table(kwds, "{ scale = 2.0 }"), names)
    positional = array(args if isinstance(args, list) else [args], args_at)
    named = {name: array(*entry) for name, entry in entries.items()}
    try:
        return law(*positional, **named)
    except TypeError as error:
        cause = str(error).removeprefix("_parse_args() ")
        raise place.error(f"{law.name} takes {', '.join(names)}: {cause}") from None


def data_array(table: dict[str, Any], place: Key, domain: Domain | None = None) -> xr.DataArray:
    """For a `domain`, dates keep the precision of their text, and may be in its calendar."""
    entries = place.entries(table, ["dims", "coords", "data"], ["dims", "coords", "data"])
    given, at = entries["coords"]
    coords = {
        name: labels
        if _names_points(domain, name)
        else _coordinate(labels, at / name, domain and domain.axes.get(name, domain))
        for name, labels in at.table(given, "{ x = [0.0, 1.0] }").items()
    }
    data = array(*entries["data"])
    with place.blamed():
        return xr.DataArray(np.asarray(data), coords, entries["dims"][0])


def _names_points(domain: Domain | None, dim: str) -> bool:
    """Whether the domain labels this dimension with text, such as the names of wells."""
    return (
        domain is not None
        and dim in domain.dims
        and not domain.axes
        and isinstance(labels_along(domain, dim)[0], str)
    )


def _coordinate(labels: Any, place: Key, axis: Any) -> Any:
    dated = (
        isinstance(labels, list) and labels and isinstance(instant(number(labels[0], place)), str)
    )
    if not dated:
        return array(labels, place)
    with place.blamed():
        dates = [instant(label) for label in labels]
        # A store describes cftime's dates without a fraction, and NumPy's in their own unit.
        if (calendar := getattr(axis, "calendar", None)) and "." not in str(dates[0]):
            return as_dates(dates, calendar)
        return np.array(dates, "datetime64[ns]" if axis is None else "datetime64")
