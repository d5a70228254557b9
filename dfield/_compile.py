"""How every compiled function is built."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba import extending


def compiled(function: Callable[..., Any]) -> Any:
    """Compile without the GIL and without fast-math, caching on disk where that is possible."""
    # Numba names a cache entry after the function and watches only the function's own file. With
    # the digest in the name, a change to code that it takes in from next door is noticed too.
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A part of compiled functions. No call remains, so a loop around it can be vectorised."""
    return extending.register_jitable(forceinline=True, error_model="numpy")(function)


def intrinsic(function: Callable[..., Any]) -> Any:
    """A part written as LLVM instructions. Callers leave out the first parameter, the context."""
    return extending.intrinsic(function)


@cache
def _digest(folder: Path) -> str:
    sources = [Path(__file__), *sorted(folder.glob("*.py"))]
    text = b"".join(source.read_bytes() for source in sources if source.is_file())
    return hashlib.sha256(text).hexdigest()[:8]
