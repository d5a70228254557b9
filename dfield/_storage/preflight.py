"""Checks on a cluster, made before anything in the store changes."""

import contextlib
import pkgutil
import secrets
import time
from collections.abc import Iterator
from typing import Any

import cloudpickle

from dfield._storage.location import PROBE, Location, probe_name
from dfield._storage.manifest import LITTER
from dfield._storage.runner import ClusterRunner, Runner
from dfield._version import __version__

_QUESTION, _ANSWER = b"?", b"!"
#: A younger probe may belong to a run that is still waiting for its workers.
_ABANDONED_AFTER_SECONDS = 24 * 3600


@contextlib.contextmanager
def probe(location: Location) -> Iterator[str]:
    """The key of an object for workers to find. Writing it also shows up a store that refuses.

    All objects whose keys begin with it, such as the workers' answers, go when it does.
    """
    key = probe_name()
    folder = location.folder
    created = [] if folder is None else [p for p in (folder, *folder.parents) if not p.exists()]
    try:
        location.put(key, _QUESTION)
        try:
            yield key
        finally:
            with contextlib.suppress(OSError):  # it would hide the error that ended the run
                location.discard(name for name in location.children() if name.startswith(key))
    finally:
        for path in created:
            with contextlib.suppress(OSError):  # only an empty folder can go
                path.rmdir()


def sweep(location: Location) -> None:
    """Delete what killed runs left at the top of the store."""
    location.discard(filter(_abandoned, filter(LITTER.search, location.children())))


def _abandoned(name: str) -> bool:
    born = name.removeprefix(PROBE).partition("-")[0]
    return not born.isdecimal() or time.time() - int(born) > _ABANDONED_AFTER_SECONDS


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
    if isinstance(runner, ClusterRunner):
        _check_picklable(location)
    answers = runner.run_everywhere(_answer, location, key)
    for who, answer in answers.items():
        if answer is None:
            hint = "a path means something else on another machine" if location.folder else ""
            raise RuntimeError(
                f"{who} does not see the store {location}: "
                f"{hint or 'its endpoint or credentials differ'}. Use a file system that all "
                "machines share, or object storage such as s3://"
            )
    if not {f"{key}-{answer}" for answer in answers.values()} <= set(location.children()):
        raise RuntimeError(
            f"the workers write to their own copy of {location}, as happens with a store in "
            "memory; use a path or a URL, or Dask's threaded scheduler"
        )


def _check_picklable(location: Location) -> None:
    try:
        cloudpickle.dumps(location)
    except Exception as error:  # each store has its own way to refuse
        raise RuntimeError(
            f"{location} cannot be sent to the workers, since pickling it raises "
            f"{type(error).__name__}; use a path or a URL, or Dask's threaded scheduler"
        ) from None


def _answer(location: Location, key: str) -> str | None:
    """The ending of the key that this worker wrote, or None if it does not see the probe."""
    if location.get(key) is None:
        return None
    # A key of its own, since Google Cloud Storage takes one write a second to an object.
    ending = secrets.token_hex(8)
    location.put(f"{key}-{ending}", _ANSWER)
    return ending
