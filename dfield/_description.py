"""Parts of a model as strict JSON, in the form that a spec file gives them."""

import dataclasses
import hashlib
import inspect
import itertools
import json
import math
import re
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np

from dfield._arrays import Floats

#: Larger arrays are recorded by digest, since attributes are read whole at every opening.
MAX_INLINE_VALUES = 10_000


def type_name(cls: Any) -> str:
    """`NormalInverseGaussian` is `normal_inverse_gaussian`."""
    return re.sub(r"(?<!^)(?=[A-Z])", "_", cls.__name__).lower()


class Part:
    """A kernel, a measure or a method: dfield's own, or a user's subclass."""

    #: The methods that say what a part is, and the members that only follow from those. A subclass
    #: with a formula of its own must not inherit what followed from its parent's.
    _formulas: ClassVar[tuple[str, ...]] = ()
    _consequences: ClassVar[tuple[str, ...]] = ()
    #: Methods whose names a subclass may take for its own ends. dfield calls them on `_methods`.
    _hideable: ClassVar[tuple[str, ...]] = ()
    #: For some of those, the arguments by which an override is told from a user's helper.
    _signatures: ClassVar[Mapping[str, tuple[str, ...]]] = MappingProxyType({})

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if is_built_in(cls):
            return
        base = _base_of(cls)
        for name in _parameters(cls):
            if name in cls._hideable:
                if name not in vars(cls):  # a dataclass would take the method for a default
                    setattr(cls, name, dataclasses.field())
            elif not (name in vars(cls) and isinstance(getattr(base, name, None), property)):
                _require_free(cls, name)
        for name in cls._consequences:
            if hasattr(base, name) and outdated(cls, name, cls._formulas):
                setattr(cls, name, inspect.getattr_static(base, name))

    if not TYPE_CHECKING:  # which would take it as leave to set any name

        def __setattr__(self, name, value):
            free = self._built_in or callable(value) or name in self._hideable
            if not free and inspect.isfunction(getattr(type(self), name, None)):
                _require_free(type(self), name)
            super().__setattr__(name, value)

    @property
    def _built_in(self) -> bool:
        return is_built_in(type(self))

    @property
    def _methods(self) -> Self:
        """This part's methods, also those that a parameter or a helper of the user's hides."""
        return self if self._built_in else cast(Self, _Methods(self))

    def description(self) -> dict[str, Any]:
        """The type, and those arguments of the constructor that are kept and are not None.

        A user's class goes by "module:Class", so it is never taken for a built-in of its name.
        """
        cls = type(self)
        kind = type_name(cls) if self._built_in else f"{cls.__module__}:{cls.__name__}"
        return {"type": kind} | {name: _labelled(v) for name, v in self._arguments().items()}

    def _arguments(self) -> dict[str, Any]:
        """A dataclass's fields stand in for arguments that its constructor does not keep."""
        given = inspect.signature(type(self)).parameters
        names = [name for name in given if self._keeps(name)]
        if len(names) < len(given) and dataclasses.is_dataclass(self):
            names += [field.name for field in dataclasses.fields(self) if field.init]
        return {name: value for name in names if (value := getattr(self, name, None)) is not None}

    def _keeps(self, name: str) -> bool:
        """Whether there is an attribute of this name, and not just a method."""
        return hasattr(self, name) and getattr(getattr(self, name), "__self__", None) is not self

    def __repr__(self) -> str:
        arguments = (f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({', '.join(arguments)})"


class _Methods:
    def __init__(self, part: Part) -> None:
        self._part = part

    def __getattr__(self, name: str) -> Any:
        cls, stale = type(self._part), False
        for one in cls.__mro__:
            passed = stale and issubclass(one, Part) and not inspect.isabstract(one)
            if _defines(cls, one, name) and not passed and name not in _parameters(one):
                member = vars(one)[name]
                bound = member.__get__(self._part, cls) if hasattr(member, "__get__") else member
                if callable(bound):
                    return bound
            if name in cls._consequences and not is_built_in(one):
                stale |= any(_defines(cls, one, formula) for formula in cls._formulas)
        raise AttributeError(name)


def outdated(cls: type[Part], name: str, formulas: Collection[str]) -> bool:
    """Whether a member comes from a parent of which the class or a mixin replaces a formula."""
    place, owner = next((k, one) for k, one in enumerate(cls.__mro__) if name in vars(one))
    pairs = itertools.product(cls.__mro__[:place], formulas)
    return issubclass(owner, Part) and any(_defines(cls, *pair) for pair in pairs)


def _defines(cls: type[Part], parent: type, name: str) -> bool:
    """Whether this class among the parents has the member itself, and not only its name."""
    if name not in vars(parent) or name not in cls._signatures:
        return name in vars(parent)
    member, wanted = inspect.unwrap(vars(parent)[name]), cls._signatures[name]
    if not inspect.isfunction(member):
        return False
    names = member.__code__.co_varnames[: member.__code__.co_argcount]
    return wanted in (names[: len(wanted)], names[1 : len(wanted) + 1])


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("dfield.")


def _base_of(cls: type) -> type:
    return next(one for one in cls.__mro__[1:] if issubclass(one, Part) and inspect.isabstract(one))


def _parameters(cls: type) -> list[str]:
    annotations = inspect.get_annotations(cls)
    return [name for name, kind in annotations.items() if "ClassVar" not in str(kind)]


def _require_free(cls: type, name: str) -> None:
    """A parameter would hide a member of its name, which dfield calls."""
    base = _base_of(cls)
    member = inspect.getattr_static(base, name, None)
    if isinstance(member, property) or inspect.isfunction(member):
        raise TypeError(
            f"{cls.__name__} cannot have a parameter {name!r}, since {base.__name__} has a "
            "member of that name; call it something else"
        )


def _labelled(value: Any) -> Any:
    """An argument's description, or only a label if JSON cannot hold it."""
    try:
        json.dumps(described := describe(value))
    except (TypeError, ValueError):
        return _function(value)
    return described


def former_description(value: Any) -> Any:
    """What dfield 0.1 recorded: any dataclass, a user's too, by its plain name and its fields."""
    if isinstance(value, Mapping):
        return {str(key): former_description(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [former_description(item) for item in value]
    cls = type(value)
    has_own = getattr(cls, "description", Part.description) is not Part.description
    if has_own or not dataclasses.is_dataclass(cls):
        return _labelled(value)
    if callable(value):
        return _function(value)
    fields = {one.name: getattr(value, one.name) for one in dataclasses.fields(cls) if one.init}
    given = {name: field for name, field in fields.items() if field is not None}
    return {"type": type_name(cls), **former_description(given)}


def same_type(stored: Any, wanted: Any) -> bool:
    """Whether two described types may be one. A user's class is told by its fingerprint."""
    return bool(stored == wanted) or (":" in str(stored) and ":" in str(wanted))


def projections(values: Floats) -> list[float]:
    """A fingerprint: sums with no cancellation, so that they agree to rounding on any machine."""
    shares = np.arange(1, len(values) + 1) * 0.7548776662466927 % 1
    return [float(np.abs(values) @ shares), float((np.abs(values) + values / 2) @ (1 - shares))]


def describe(value: Any) -> Any:
    """Strict JSON for a value."""
    if hasattr(type(value), "description"):  # a DataArray offers its own attributes by name
        return value.description()
    if hasattr(value, "dims") and hasattr(value, "coords"):
        coords = {str(dim): describe(value[dim].values) for dim in value.dims}
        return {"dims": list(coords), "coords": coords, "data": describe(value.values)}
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        return _distribution(value)
    if hasattr(value, "calendar") and hasattr(value, "isoformat"):
        return value.isoformat()
    if isinstance(value, np.ndarray) and value.size and hasattr(value.flat[0], "calendar"):
        value = np.array(describe(value.tolist()))  # the bytes of objects are only addresses
    if isinstance(value, np.ndarray) and value.size > MAX_INLINE_VALUES:
        return {"shape": list(value.shape), "sha256": _digest(value)}
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        return describe((value.astype(str) if value.dtype.kind == "M" else value).tolist())
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list) and set(map(type, value)) == {float} and math.isfinite(sum(value)):
        return list(value)  # thousands of coordinates need no look at each
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if callable(value):
        return _function(value)
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # JSON has no infinity
    if isinstance(value, int) and abs(value) > 2**53:
        return str(value)  # other readers would round it
    return value


def shown(value: Any) -> str:
    """An argument on one short line."""
    if hasattr(value, "dims"):
        return f"<DataArray {dict(value.sizes)}>"
    if hasattr(value, "dist"):
        named = (f"{name}={item}" for name, item in value.kwds.items())
        return f"{value.dist.name}({', '.join([*map(str, value.args), *named])})"
    if isinstance(value, np.ndarray):
        return f"<{value.size:,} values>"
    return getattr(value, "__name__", None) or repr(value)


def _digest(values: Any) -> str:
    if values.dtype.kind == "T":  # text of any length is held behind addresses
        return hashlib.sha256(json.dumps(values.ravel().tolist()).encode()).hexdigest()
    return hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()


def distribution_parameters(frozen: Any) -> dict[str, Any]:
    """Parameters go by name and defaults are left out, so that one law has one description."""
    defaults = {"loc": 0, "scale": 1}
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), *defaults]
    given = describe(dict(zip(names, frozen.args, strict=False)) | frozen.kwds)
    return {n: given[n] for n in names if given.get(n) not in (None, defaults.get(n))}


def _distribution(frozen: Any) -> dict[str, Any]:
    return {"distribution": frozen.dist.name, "kwds": distribution_parameters(frozen)}


def _function(value: Any) -> dict[str, str]:
    """The name is a label only: the fingerprint tells one function from another."""
    name = getattr(value, "__qualname__", type(value).__qualname__)
    return {"function": f"{getattr(value, '__module__', None)}:{name}"}
