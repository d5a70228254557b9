"""The types that a spec can name, found by reflection so that a new one needs no entry."""

import inspect
import typing
from collections.abc import Callable
from typing import Any

from dfield import _methods, kernels, measures, transforms
from dfield._description import type_name
from dfield._methods.base import Method
from dfield._model.nugget import Nugget
from dfield.kernels._base import Kernel
from dfield.measures._base import Measure

#: The base class of each kind of part.
FAMILIES: dict[str, type] = {"kernel": Kernel, "measure": Measure, "method": Method}
#: The kinds of model that go by a type. A `Model` and a sum need none.
MODEL_FAMILIES = ("term", "transform")


def catalogue(family: str) -> dict[str, Callable[..., Any]]:
    """The classes and functions that make the members of a family, by type name."""
    modules = {"kernel": kernels, "measure": measures, "method": _methods, "transform": transforms}
    if family == "term":
        return {type_name(Nugget): Nugget}
    makers = [getattr(modules[family], name) for name in modules[family].__all__]
    return {type_name(maker): maker for maker in makers if not inspect.isabstract(maker)}


def parameters(maker: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(maker, eval_str=True).parameters)


def admitted(annotation: Any) -> set[Any]:
    """The plain types in an annotation: `float | Mapping[str, int]` admits float and int."""
    arguments = typing.get_args(annotation)
    origin = getattr(typing.get_origin(annotation), "__name__", "")
    if origin == "Literal":
        return set(map(type, arguments))
    if origin == "Callable" or not arguments:
        return {annotation}
    return set().union(
        *map(admitted, arguments[1:] if origin in ("Mapping", "dict") else arguments)
    )
