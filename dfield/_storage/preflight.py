"""Checks on a cluster, made before anything in the store changes."""

import contextlib
import pkgutil
import time
import uuid
from collections.abc import Iterator
from typing import Any

from dfield._storage.location import PROBE, Location
from dfield._storage.manifest import LITTER
from dfield._storage.runner import ClusterRunner, Runner
from dfield._version import __version__

_QUESTION, _ANSWER = b"?", b"!"
#: A younger probe may belong to a run that is still waiting for its workers.
_ABANDONED_AFTER_SECONDS = 24 * 3600


@contextlib.contextmanager
def probe(location: Location) -> Iterator[str]:
    """The key of an object for workers to find. Writing it also shows up a store that refuses."""
    key = f"{PROBE}{int(time.time())}-{uuid.uuid4().hex}"
    folder = location.folder
    created = [] if folder is None else [p for p in (folder, *folder.parents) if not p.exists()]
    try:
        location.put(key, _QUESTION)
        try:
            yield key
        finally:
            with contextlib.suppress(OSError):  # it would hide the error that ended the run
                location.delete(key)
    finally:
        for path in created:
            with contextlib.suppress(OSError):  # only an empty folder can go
                path.rmdir()


def sweep(location: Location) -> None:
    """Delete what killed runs left at the top of the store."""
    for name in filter(LITTER.search, location.children()):
        born = name.removeprefix(PROBE).partition("-")[0]
        if not born.isdecimal() or time.time() - int(born) > _ABANDONED_AFTER_SECONDS:
            location.delete(name)


def check_versions(runner: Runner) -> None:
    """Refuse a cluster on which this very dfield is not installed."""
    if not isinstance(runner, ClusterRunner):
        return
    # The question must be one that a process without dfield can unpickle.
    client, question = runner.client, (pkgutil.resolve_name, "dfield:__version__")
    try:
        version = client.run_on_scheduler(*question)
    except (ImportError, AttributeError) as error:
        version = error
    check_version("the scheduler", version)
    runner.await_worker()
    for address, version in client.run(*question, on_error="return").items():
        if not isinstance(version, OSError):  # the worker was lost meanwhile
            check_version(f"the worker {address}", version)


def check_version(who: str, version: Any, wanted: str = __version__) -> None:
    if version != wanted:
        has = f"has dfield {version}" if isinstance(version, str) else "cannot import dfield"
        why = "" if isinstance(version, str) else f" ({version})"
        raise RuntimeError(
            f"{who} {has}{why}, and this run has dfield {wanted}; install the same version on "
            "the scheduler and all workers"
        )


def check_store(runner: Runner, location: Location, key: str) -> None:
    """Refuse workers that do not read and write the store that the client sees."""
    for who, found in runner.run_everywhere(_answer, location, key).items():
        if not found:
            hint = "a path means something else on another machine" if location.folder else ""
            raise RuntimeError(
                f"{who} does not see the store {location}: "
                f"{hint or 'its endpoint or credentials differ'}. Use a file system that all "
                "machines share, or object storage such as s3://"
            )
    answer = location.get(key)
    if answer is None or answer.tobytes() != _ANSWER:
        raise RuntimeError(
            f"the workers write to their own copy of {location}, as happens with a store in "
            "memory; use a path or a URL, or Dask's threaded scheduler"
        )


def _answer(location: Location, key: str) -> bool:
    if location.get(key) is None:
        return False
    location.put(key, _ANSWER)
    return True
