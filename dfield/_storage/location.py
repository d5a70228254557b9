"""Where a store is, and the few things that are done to its objects."""

import asyncio
import contextlib
import glob
import os
import re
import time
import uuid
from collections.abc import (
    AsyncIterator,
    Callable,
    Coroutine,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from fsspec import FSMap
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.core.buffer import cpu
from zarr.core.common import concurrent_map
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, StorePath

from dfield._storage.codec import Bytes
from dfield._storage.failures import bare, pauses, redacted, retried, secrets_in

T = TypeVar("T")

PROBE = ".dfield-probe-"
#: A URL that has lost a slash. One letter would be a drive.
_BROKEN_URL = re.compile(r"([A-Za-z][A-Za-z0-9+]+):(?!//)[/\\]")
_ZARR_KEY = re.compile(r"(^|/)(zarr\.json|c(/\d+)*)$")
#: S3 may fail to delete single keys of a request, and delete them when it is asked again.
_DELETE_TRIES = 5
_DELETES_AT_ONCE = 16


def probe_name() -> str:
    """A name for an object that only tests the store. It tells the object's age."""
    return f"{PROBE}{int(time.time())}-{uuid.uuid4().hex}"


class Location:
    """A path, URL or Zarr store. Its errors and its `repr` are free of credentials."""

    def __init__(self, store: Any, options: Mapping[str, Any] | None = None) -> None:
        if options is not None and not isinstance(options, Mapping):
            raise TypeError(f"storage_options must be a mapping, got {type(options).__name__}")
        self.prefix = store.path if isinstance(store, StorePath) else ""
        self._source = _source(store.store if isinstance(store, StorePath) else store)
        if isinstance(self._source, Path):
            self._source, self.prefix = self._source / self.prefix, ""
        self._options = dict(options or {})
        held = _driver_options(self._source)
        url = self._source if isinstance(self._source, str) else None
        self._secrets = frozenset([*secrets_in([self._options, held]), *secrets_in(url, True)])
        self.name = bare(os.fspath(store) if isinstance(store, str | os.PathLike) else str(store))
        if self._options and url is None:
            raise ValueError(
                f"storage options go with a URL such as s3://bucket/field.zarr, got {self.name}"
            )

    def __repr__(self) -> str:
        return self.name

    @property
    def folder(self) -> Path | None:
        """The absolute path, if the store is in the file system."""
        return self._source if isinstance(self._source, Path) else None

    def store(self) -> Store:
        if isinstance(self._source, Path):
            return LocalStore(self._source)
        if not isinstance(self._source, str):
            return self._source
        try:
            return FsspecStore.from_url(self._source, _defaults(self._source) | self._options)
        except ImportError:
            raise
        except Exception as error:  # each driver has its own family of errors
            cause = redacted(str(error), self._secrets)
        raise ValueError(f"cannot open {self}: {cause}")

    def check_writable(self, names: Iterable[str] = ()) -> None:
        """Refuse a store in which arrays of these names could not be written and replaced."""
        store = self.store()
        if _is_icechunk(store):
            raise ValueError(
                "an Icechunk store takes only Zarr's own keys and keeps writes only at a commit, "
                "so a run could be neither resumed nor verified there. Let xarray write the field: "
                "simulation.to_xarray().to_zarr(session.store, consolidated=False), "
                "then session.commit(message)"
            )
        if store.read_only:
            raise ValueError(f"{self} was opened read-only")
        if not (store.supports_deletes and store.supports_listing):
            raise ValueError(
                f"{self} cannot list and replace its objects, which a run needs; "
                "write to a folder and copy that"
            )
        if isinstance(store, FsspecStore) and any(map(glob.has_magic, [store.path, *names])):
            raise ValueError(
                f"the driver for {self} takes *, ? and [ for patterns; "
                "keep them out of the URL and the names of the axes"
            )

    def check_deletable(self, names: Sequence[str]) -> None:
        """Refuse, while they are still whole, arrays that cannot or must not be deleted."""
        for name in names:
            if self.folder is not None and (self.folder / name).is_symlink():
                raise ValueError(
                    f"{name} in {self} is a symbolic link, and dfield deletes nothing through "
                    "one; remove the link first, or choose another path"
                )
        # Rights can differ from prefix to prefix, so the probe lies in the first array, the field.
        for name in names[:1]:
            key = f"{name}/{probe_name()}"
            self.put(key, b"?")
            self.delete(key)

    def path(self, key: str) -> str:
        """The key within `store()`."""
        return f"{self.prefix}/{key}".strip("/")

    def attempt(self, verb: str, action: Callable[[], T]) -> T:
        """`action`, retried; a lasting failure says "cannot <verb> <this store>" and why."""
        return retried(action, f"{verb} {self}", self._secrets)

    def get(self, key: str) -> Bytes | None:
        if self._absent() or not self._admits(key):
            return None
        path = self.path(key)
        found = self._do(f"read {key} in", lambda store: store.get(path, cpu.buffer_prototype))
        return None if found is None else found.as_numpy_array()

    def exists(self, key: str) -> bool:
        path = self.path(key)
        possible = not self._absent() and self._admits(key)
        return possible and self._do(f"read {key} in", lambda store: store.exists(path))

    def put(self, key: str, data: Bytes | bytes) -> None:
        # A probe's key would mean nothing to the reader of an error.
        verb = "write to" if PROBE in key else f"write {key} in"
        self._do(verb, lambda store: store.set(self.path(key), _buffer(data)))

    def put_if_absent(self, key: str, data: bytes) -> None:
        """Of two runs that race, one wins; each reads the object back to learn which."""
        self._do(f"write {key} in", lambda store: _create(store, self.path(key), data))

    def delete(self, key: str) -> None:
        """Returns only once a listing no longer shows the key."""
        verb = "delete from" if PROBE in key else f"delete {key} in"
        parent, _, name = key.rpartition("/")
        for _ in pauses(_DELETE_TRIES):
            self._do(verb, lambda store: store.delete(self.path(key)))
            if name not in self.children(parent):
                return
        raise self._undeleted(verb, "the object")

    def delete_below(self, prefix: str, check: Callable[[], object] = lambda: None) -> None:
        """Returns only once a listing shows nothing there. `check` may raise before each try."""
        verb = f"delete {prefix} in"
        for _ in pauses(_DELETE_TRIES):
            check()
            self._do(verb, lambda store: store.delete_dir(self.path(prefix)))
            # A key that ends in a slash is a folder that some tool drew, and holds no data.
            left = [k for k in self.keys([prefix]) if k.startswith(f"{prefix}/") and k[-1] != "/"]
            if not left:
                return
        check()
        others = f" (and {len(left) - 1:,} more)" if left[1:] else ""
        raise self._undeleted(verb, f"{min(left)}{others}")

    def discard(self, keys: Iterable[str]) -> None:
        """Try to delete objects that mean nothing. A store that keeps them is none the worse."""
        paths = [(self.path(key),) for key in keys]
        with contextlib.suppress(OSError):
            self._do("tidy", lambda store: concurrent_map(paths, store.delete, _DELETES_AT_ONCE))

    def _undeleted(self, verb: str, what: str) -> OSError:
        return OSError(
            f"cannot {verb} {self}: {what} is still listed after {_DELETE_TRIES} tries. Allow "
            "these credentials to delete objects (on S3, s3:DeleteObject) and lift any lock on "
            "them, or choose another path"
        )

    def children(self, prefix: str = "") -> list[str]:
        """The names directly below `prefix`."""
        if self._absent():
            return []
        names = self._do("list", lambda store: _all(_fresh(store).list_dir, self.path(prefix)))
        return [name for name in names if name]

    def keys(self, prefixes: Sequence[str]) -> list[str]:
        """All keys below these prefixes, which are listed side by side."""
        if (folder := self.folder) is not None:  # ten times as fast as Zarr's listing
            return self.attempt("list", lambda: [k for p in prefixes for k in _files(folder, p)])

        async def listed(store: Store) -> list[list[str]]:
            listings = (_all(_fresh(store).list_prefix, self.path(p) + "/") for p in prefixes)
            return await asyncio.gather(*listings)

        lead = f"{self.prefix}/" if self.prefix else ""
        return [key.removeprefix(lead) for keys in self._do("list", listed) for key in keys]

    def _absent(self) -> bool:
        """Asked before reading, since Zarr would create the folder."""
        return self.folder is not None and not self.folder.is_dir()

    def _admits(self, key: str) -> bool:
        """Icechunk raises an error when it is so much as asked for a key that is not Zarr's."""
        return not _is_icechunk(self._source) or bool(_ZARR_KEY.search(key))

    def _do(self, verb: str, action: Callable[[Store], Coroutine[Any, Any, T]]) -> T:
        store = self.store()
        return self.attempt(verb, lambda: sync(action(store)))


def _source(store: Any) -> Path | str | Store:
    """Whatever is in the file system becomes an absolute path, where writes are atomic."""
    if isinstance(store, FSMap):
        store = FsspecStore.from_mapper(store)
    if isinstance(store, dict):
        return MemoryStore(store)
    if isinstance(store, Store):
        if type(store) is LocalStore and not store.read_only:
            return store.root.absolute()
        files = getattr(getattr(store, "fs", None), "sync_fs", None)
        if isinstance(store, FsspecStore) and isinstance(files, LocalFileSystem):
            return store if store.read_only else Path(store.path).absolute()
        # obstore's folder store would list the empty folders that its deletes leave.
        if type(store) is ObjectStore and type(store.store).__name__ == "LocalStore":
            return store if store.read_only else Path(store.store.prefix or "/").absolute()
        return store
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"a store is a path, a URL or a Zarr store, got {type(store).__name__}")
    text = os.fspath(store).removeprefix("file://").removeprefix("local://")
    if not text:
        raise ValueError("the store's path is empty; give one such as field.zarr")
    if broken := _BROKEN_URL.match(text):
        raise ValueError(
            f"the store begins with {broken[0]!r}, which would name a local folder; write "
            f"{broken[1]}:// with two slashes, and as a string, since a Path drops one of them"
        )
    return text.rstrip("/") if "://" in text else Path(text).expanduser().absolute()


def _is_icechunk(source: Path | str | Store) -> bool:
    """Asked by name, since the package is optional."""
    return any(cls.__module__.partition(".")[0] == "icechunk" for cls in type(source).__mro__)


def _driver_options(source: Path | str | Store) -> Any:
    """Where a store object keeps its credentials."""
    if isinstance(source, ObjectStore):
        return getattr(source.store, "config", None)
    return getattr(getattr(source, "fs", None), "storage_options", None)


def _defaults(url: str) -> dict[str, Any]:
    # With more than one stream, s3fs asks for an object's size before each read.
    streams = {"max_concurrency": 1} if url.startswith("s3://") else {}
    return {"use_listings_cache": False, **streams}


def _buffer(data: Bytes | bytes) -> cpu.Buffer:
    return cpu.Buffer(np.frombuffer(data, np.uint8))


def _fresh(store: Store) -> Store:
    """A cached listing would not show what workers have written since."""
    if isinstance(store, FsspecStore):
        store.fs.invalidate_cache()
    return store


def _files(folder: Path, prefix: str) -> Iterator[str]:
    """As in Zarr's listing, links to files count and links to folders are not followed."""
    try:
        entries = list(os.scandir(f"{folder}/{prefix}"))
    except (FileNotFoundError, NotADirectoryError):
        return
    for entry in entries:
        if entry.is_file():
            yield f"{prefix}/{entry.name}"
        elif entry.is_dir(follow_symlinks=False):
            yield from _files(folder, f"{prefix}/{entry.name}")


async def _all(listing: Callable[[str], AsyncIterator[str]], prefix: str) -> list[str]:
    """The listing is begun here, since `ObjectStore` can begin one only within the event loop."""
    return [name async for name in listing(prefix)]


async def _create(store: Store, path: str, data: bytes) -> None:
    # Not every file system has hard links, nor every server conditional writes.
    with contextlib.suppress(OSError, TypeError, NotImplementedError):
        if isinstance(store, FsspecStore):  # Zarr's own version asks first and writes later
            await store.fs._pipe_file(f"{store.path}/{path}", data, mode="create")
        else:
            await store.set_if_not_exists(path, _buffer(data))
    if await store.get(path, cpu.buffer_prototype) is None:
        await store.set(path, _buffer(data))
