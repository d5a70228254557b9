"""The user's own functions and files: all that a spec can reach outside itself."""

import functools
import importlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from dfield._spec.keys import Key, shown, spelling

_FUNCTION = re.compile(r"\s*([^\W\d][\w.-]*):([^\W\d][\w.]*)\s*")


class Reference(NamedTuple):
    """`kind` is "function" or "file". A blank `target` is left for the user to fill in."""

    kind: str
    target: str


def reference(value: Any) -> Reference | None:
    """What `value` refers to, if anything. Loading and printing specs both go by this alone."""
    if isinstance(value, str) and _FUNCTION.fullmatch(value):
        return Reference("function", value)
    if isinstance(value, dict) and len(value) == 1:
        [(key, target)] = value.items()
        if spelling(key) in ("function", "file") and isinstance(target, str):
            return Reference(spelling(key), target)
    return None


def follow(link: Reference, place: Key) -> Any:
    """Import the function or read the array."""
    if place.folder is None:
        raise place.error(
            f"the model has a {link.kind} of the user's own, which a store does not hold and "
            "never causes to be loaded; give the spec file (--spec) or the Simulation"
        )
    if not link.target.strip():
        example = '"module:function"' if link.kind == "function" else 'a NumPy file, "values.npy"'
        raise place.error(f"fill in this blank with {example}")
    load = _function if link.kind == "function" else _array
    return load(link.target, place.folder, place)


def beside(name: Any, place: Key) -> Path:
    """The file or folder of data that a spec names."""
    if place.folder is None:
        raise place.error("a store never causes a file to be read; give the spec file (--spec)")
    if name == "":
        raise place.error("fill in this blank with the name of a file")
    if not isinstance(name, str) or not (place.folder / name).exists():
        raise place.error(f"there is no file or folder {shown(name)}, looking from the spec's own")
    return place.folder / name


def _array(name: str, folder: Path, place: Key) -> Any:
    try:
        with (folder / name).open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError) as error:
        raise place.error(f"cannot read {shown(name)} as a .npy array: {error}") from None


def _function(target: str, folder: Path, place: Key) -> Any:
    found = _FUNCTION.fullmatch(target)
    if not found:
        raise place.error(f'expected "module:function", got {shown(target)}')
    module, name = found[1].removesuffix(".py"), found[2]
    if (module, name) not in place.imported:
        place.imported[module, name] = _imported(module, name, folder, place)
    return place.imported[module, name]


def _imported(module: str, name: str, folder: Path, place: Key) -> Any:
    try:
        with _importing_from(folder, module.partition(".")[0]):
            value = importlib.import_module(module)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise place.error(f"no module {module!r} beside the spec or installed") from None
        raise place.error(f"importing {module} failed: {type(error).__name__}: {error}") from error
    for part in name.split("."):
        if not hasattr(value, part):
            public = [word for word in dir(value) if not word.startswith("_")]
            part = place.word(part, public[:100], f"name in {module},")
        value = getattr(value, part)
    return _Shipped(value) if inspect.isfunction(value) else value


@contextmanager
def _importing_from(folder: Path, top: str) -> Iterator[None]:
    """Modules in `folder` come first, and are forgotten afterwards.

    So another spec's module of the same name is not mistaken for this one, and cloudpickle, which
    cannot find them again, copies their code.
    """
    importlib.invalidate_caches()
    beside = PathFinder.find_spec(top, [str(folder)])
    names = [n for n in sys.modules if beside and beside.origin and n.partition(".")[0] == top]
    hidden = {name: sys.modules.pop(name) for name in names}
    before = set(sys.modules)
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        for name in [name for name in set(sys.modules) - before if _found_in(folder, name)]:
            del sys.modules[name]
        sys.path.remove(str(folder))
        sys.modules.update(hidden)


def _found_in(folder: Path, name: str) -> bool:
    top = name.partition(".")[0]
    module = getattr(sys.modules[name], "__dict__", {})
    files = [module["__file__"]] if module.get("__file__") else module.get("__path__", [])
    homes = (folder / top, folder / f"{top}.py")
    return any(Path(file).is_relative_to(home) for file in files for home in homes)


class _Shipped:
    """A function that any pickler sends by value, so that workers need not import it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._function(*args, **kwargs)

    def __repr__(self) -> str:
        return f"{self._function.__module__}:{self._function.__qualname__}"

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(self._function),)
