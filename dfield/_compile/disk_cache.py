"""Compiled code on disk, kept so that any fault only costs the time to compile again.

Numba's own cache numbers its files in an index that it updates without a lock, so processes that
fill it at once can leave one's code under another's entry. Here there is no index: an entry is one
file, named after all that its code depends on, replaced atomically and checked before it is used.
"""

import contextlib
import hashlib
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class DiskCache(caching.NullCache):
    """For a dispatcher's `_cache`. Numba chooses the folder, and turns code to bytes and back.

    None of that is public in Numba, so every error counts as a miss, whatever its kind.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._numba: Any = caching.FunctionCache(function)
        self._folder = Path(self._numba.cache_path)
        self._source_stamp = self._numba._impl.locator.get_source_stamp()

    @property
    def cache_path(self) -> str:
        return str(self._folder)

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        with contextlib.suppress(Exception):
            return self._load(*arguments, **options)
        return None

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        with contextlib.suppress(Exception):
            self._save(*arguments, **options)

    def _load(self, signature: Any, context: Any) -> Any:
        context.refresh()
        path = self._path(signature, context.codegen())
        content = path.read_bytes()
        checksum, data = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, data):
            return None
        stored_signature, code = pickle.loads(data)
        # The name holds the signature as text, which different types can share.
        return self._numba._impl.rebuild(context, code) if stored_signature == signature else None

    def _save(self, signature: Any, result: Any) -> None:
        if not self._numba._impl.check_cachable(result):
            return
        path = self._path(signature, result.codegen)
        data = serialize.dumps((signature, self._numba._impl.reduce(result)))
        self._folder.mkdir(parents=True, exist_ok=True)
        temporary = path.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            temporary.write_bytes(_checksum(path, data) + data)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)

    def _path(self, signature: Any, codegen: Any) -> Path:
        # The signature, the CPU with its features, and the function's bytecode and closure.
        entry = self._numba._index_key(signature, codegen)
        versions = numba.__version__, llvmlite.__version__, np.__version__
        key = hashlib.sha256(repr((entry, self._source_stamp, versions)).encode()).hexdigest()
        return self._folder / f"{self._numba._impl.filename_base}.{key[:32]}.bin"


def _checksum(path: Path, data: bytes) -> bytes:
    """Covers the name too, so that a sound entry in another's place is refused."""
    return hashlib.sha256(path.name.encode() + data).digest()
