"""What a user asks for: variables, with their attributes, terms and noises, and the options."""

import copy
import json
import secrets
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dfield._arguments import choice, integer, require
from dfield._geometry.axis import is_storable
from dfield._geometry.domains import Domain
from dfield._graph.job import FIELD, REALIZATION
from dfield._model.algebra import Expression, Term, check_noises
from dfield._model.operands import scalar
from dfield._observations import Observations
from dfield._random.stream import MAX_REALIZATION, MAX_SEED
from dfield._storage.manifest import LITTER

#: The branch of the seed's stream for all noises but the first. No measure and no tree uses it.
_NOISE_BRANCH = -5
#: The most bytes in the name of a folder.
_LONGEST_NAME = 255
#: dfield sets the first two. On reading the others, xarray would change the values.
_RESERVED = (
    "grid_mapping",
    "coordinates",
    "scale_factor",
    "add_offset",
    "missing_value",
    "dtype",
)


class Options(NamedTuple):
    """What a simulation takes beside its model, its domain and its method."""

    seed: int
    realizations: range | None
    dtype: np.dtype[Any]
    chunks: Any
    halo: str
    #: By variable, the user's attributes.
    attrs: Mapping[str, Mapping[str, Any]]
    #: By variable, in the variables' order.
    given: Mapping[str, Observations]
    sweeps: int | None


def checked_variables(model: Any, domain: Domain) -> dict[str, Expression]:
    """One expression is the variable "field"."""
    variables = dict(model) if isinstance(model, Mapping) else {FIELD: model}
    if not variables:
        raise ValueError('there is no variable to simulate; give a model, or {"name": model}')
    variables = {name: scalar(one) for name, one in variables.items()}
    taken = {REALIZATION: "the dimension of realizations"}
    taken |= dict.fromkeys(domain.other_coordinates(), "a coordinate")
    taken |= dict.fromkeys(domain.dims, "a dimension") | dict.fromkeys(domain.names, "an axis")
    for name, expression in variables.items():
        _check_name(name, taken)
        taken[name] = "another variable"
        what = f"the variable {name!r}" if isinstance(model, Mapping) else "model"
        kinds = "a dfield.Model(kernel, measure), or a sum or a transform of such"
        if hasattr(expression, "dims") and expression.dtype.kind == "O":
            raise TypeError(
                f"{what} is an array of models, as xarray makes of `data.std() * model + array`; "
                "write float(data.std()), and put arrays after the model"
            )
        require(expression, Expression, f"{what} must be {kinds}")
    if not distinct_terms(variables.values()):
        raise ValueError("there is nothing random to simulate; add a Model or a Nugget")
    check_noises(variables.values())
    return variables


def _check_name(name: Any, taken: Mapping[str, str]) -> None:
    if not is_storable(name) or len(name.encode()) > _LONGEST_NAME or LITTER.search(name):
        raise ValueError(f"{name!r:.80} cannot name a variable in a Zarr store; use a plain word")
    for other, owner in taken.items():
        # Some file systems ignore case. Stores have always had "field" beside any axis.
        if name == other or (name != FIELD and name.casefold() == other.casefold()):
            raise ValueError(
                f"a variable cannot be named {name!r}, since {other!r} is {owner}"
                f"{'' if name == other else ' and some file systems ignore case'}; "
                "give it another name"
            )


def checked_options(
    names: list[str],
    seed: Any,
    *,
    realizations: Any,
    dtype: Any,
    chunks: Any,
    halo: Any,
    attrs: Any = None,
    given: Any = None,
    sweeps: Any = None,
) -> Options:
    """`names` are those of the variables. A missing seed is drawn."""
    if sweeps is not None and given is None:
        raise ValueError("sweeps is the length of a chain, and needs observations in `given`")
    return Options(
        secrets.randbits(53) if seed is None else integer("seed", seed, 0, MAX_SEED),
        _numbers(realizations),
        _float_type(dtype),
        copy.copy(chunks),
        choice("halo", halo, ("auto", "overlap", "regenerate")),
        _attrs(attrs, names),
        _observed(given, names),
        None if sweeps is None else integer("sweeps", sweeps, 16, 10**7),
    )


def _observed(given: Any, names: list[str]) -> dict[str, Observations]:
    if given is None:
        return {}
    if isinstance(given, Observations):
        if len(names) > 1:
            raise ValueError(
                f"say which of {names} was observed, as in given={{{names[0]!r}: observations}}"
            )
        return {names[0]: given}
    if not (isinstance(given, Mapping) and given):
        raise TypeError(
            "given must be Observations(values, points), or map variables to those, got "
            f"{given!r:.80}"
        )
    for name, own in given.items():
        choice("a variable in `given`", name, names)
        require(own, Observations, f"given[{name!r}] must be Observations(values, points)")
    return {name: given[name] for name in names if name in given}


def _numbers(realizations: Any) -> range | None:
    if realizations is None:
        return None
    if not isinstance(realizations, range):
        return range(integer("realizations", realizations, 1, 2**40))
    if not realizations or realizations.step < 0 or realizations[2**40 :]:
        raise ValueError(
            f"realizations must be a rising range of 1 to 2^40 numbers, got {realizations}"
        )
    for number in (realizations[0], realizations[-1]):
        integer("a realization's number", number, 0, MAX_REALIZATION)
    return realizations


def _float_type(dtype: Any) -> np.dtype[Any]:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = dtype
    return np.dtype(choice("dtype", name, ("float64", "float32")))


def _attrs(attrs: Any, names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Each variable's own attributes, as strict JSON."""
    found: dict[str, dict[str, Any]] = {name: {} for name in names}
    form = (
        f'attrs must map variables to attributes, as in {{{next(iter(found))!r}: {{"units": "m"}}}}'
    )
    require(attrs, Mapping | None, form)
    for name, own in (attrs or {}).items():
        require(own, Mapping, form)
        if name not in found:
            raise ValueError(f"attrs has {name!r}, but the variables are {list(found)}")
        found[name] = {key: checked_attribute(name, key, value) for key, value in own.items()}
    return found


def checked_attribute(name: str, key: Any, value: Any) -> Any:
    require(key, str, f"the attributes of {name!r} need text as their names")
    if key in _RESERVED or key.startswith(("_", "dfield_")):
        raise ValueError(
            f"the variable {name!r} cannot have the attribute {key!r}, which dfield or xarray "
            "keeps for itself; give it another name"
        )
    plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    try:
        return json.loads(json.dumps(plain, allow_nan=False))
    except (TypeError, ValueError):
        raise TypeError(
            f"the attribute {key!r} of {name!r} must be text, a finite number or a list of those, "
            f"got {value!r:.80}"
        ) from None


def distinct_terms(expressions: Iterable[Expression]) -> list[Term]:
    """In the order of their first appearance."""
    return list(dict.fromkeys(term for expression in expressions for term in expression.terms()))


def stream_paths(terms: Iterable[Term]) -> dict[Term, tuple[int, ...]]:
    """Noises are numbered as they appear, and the first has the stream of a lone model."""
    noises: dict[Any, int] = {}
    numbers = {term: noises.setdefault(term.noise or term, len(noises)) for term in terms}
    return {term: (_NOISE_BRANCH, number) if number else () for term, number in numbers.items()}
