"""How every compiled function is built."""

import contextlib
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba import extending

from dfield._compile.events import announce


def compiled(function: Callable[..., Any]) -> Any:
    """Compile without the GIL and without fast-math, caching on disk where that is possible."""
    # Numba names a cache entry after the function and watches only the function's own file. With
    # the digest in the name, a change to code that it takes in from next door is noticed too.
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy")(function)
    announce(dispatcher)
    # There is no cache if no folder is writable, or if this Numba's internals are different.
    with contextlib.suppress(Exception):
        from dfield._compile.disk_cache import DiskCache

        dispatcher._cache = DiskCache(function)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """A part of compiled functions. No call remains, so a loop around it can be vectorised."""
    return extending.register_jitable(forceinline=True, error_model="numpy")(function)


def intrinsic(function: Callable[..., Any]) -> Any:
    """A part written as LLVM instructions. Callers leave out the first parameter, the context."""
    return extending.intrinsic(function)


@cache
def _digest(folder: Path) -> str:
    """Of this folder, and of those around it that lie inside the package."""
    package = Path(__file__).parent.parent
    folders = [folder, *(outer for outer in folder.parents if package in outer.parents)]
    sources = [Path(__file__), *(path for each in folders for path in sorted(each.glob("*.py")))]
    text = b"".join(source.read_bytes() for source in sources if source.is_file())
    return hashlib.sha256(text).hexdigest()[:8]
