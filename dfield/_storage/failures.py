"""Storage errors: which are worth another try, and how they are told without credentials."""

import errno
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

T = TypeVar("T")

#: Seconds to wait before each further try.
WAITS = (0.1, 0.2, 0.5, 1.0, 2.0, 4.0, 8.0, 15.0)
#: Drivers retry too, so one try can be slow; no new one starts after this many seconds.
PATIENCE = 60.0
#: Even a lasting error gets a few tries: another run may have removed a folder just then.
_TRIES_IF_LASTING = 3

_LASTING_ERRNOS = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.ENAMETOOLONG}
_LASTING_TYPES = (
    FileNotFoundError,
    FileExistsError,
    NotADirectoryError,
    IsADirectoryError,
    NotImplementedError,
    ValueError,
    TypeError,
    AttributeError,
)
# The drivers are optional, so their errors are known by name.
_LASTING_NAMES = re.compile("Credentials|ParamValidation|ProfileNotFound|InvalidPath|NotSupported")
_DENIED_NAMES = re.compile("Forbidden|PermissionDenied|Unauthenticated")
#: gcsfs raises a plain OSError for a 403: in these words, or those of a batch of deletes.
_DENIED_TEXT = re.compile(r'^Forbidden: |"code": *403\b|^[^\s:]+: 403$')

_PUBLIC_OPTIONS = {"endpoint_url", "region_name", "profile", "project", "addressing_style"}
_PUBLIC_OPTIONS |= {"endpoint", "region", "bucket"}  # as obstore names them
_PUBLIC_VALUES = {"anon", "cloud", "google_default"}
_SECRET_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
_USER = re.compile(r"(?<=://)([^/\s]*:[^\s]*|[^/\s]*)@")
_QUERY = re.compile(r"(://[^\s?]*)\?([^\s\"']+)")


def bare(text: str) -> str:
    """`text` without the user, password and query of any URL in it."""
    return _QUERY.sub(r"\1", _USER.sub("", text))


def secrets_in(value: Any, public: bool = False) -> Iterator[str]:
    """Any text in storage options counts as secret, so that a misspelt key gives nothing away."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from secrets_in(item, key in _PUBLIC_OPTIONS)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from secrets_in(item, public)
    elif isinstance(value, str):
        for user in _USER.findall(value):
            yield from (user, *re.split("[:/]", user))
        yield from (query for _, query in _QUERY.findall(value))
        if not public and value not in _PUBLIC_VALUES:
            yield value


def redacted(text: str, secrets: frozenset[str]) -> str:
    known = secrets | {os.environ.get(name, "") for name in _SECRET_VARIABLES}
    for secret in sorted(known, key=len, reverse=True):
        if len(secret) > 3:  # shorter ones would blank out parts of ordinary words
            text = text.replace(secret, "***")
    return bare(text)


def retried(action: Callable[[], T], what: str, secrets: frozenset[str]) -> T:
    """The result of `action`, or an OSError that says "cannot <what>" and why."""
    start, tries = time.monotonic(), 0
    while True:
        try:
            return action()
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # each driver has its own family of errors
            failure = error
        tries += 1
        lasting = _denied(failure) or _lasting(failure)
        allowed = _TRIES_IF_LASTING if lasting else len(WAITS) + 1
        if tries >= allowed or time.monotonic() - start > PATIENCE:
            break
        time.sleep(WAITS[tries - 1])
    # Raised outside the handler, so that no traceback shows the original text.
    kind = FileNotFoundError if isinstance(failure, FileNotFoundError) else OSError
    kind = PermissionError if _denied(failure) else kind
    cause = getattr(failure, "strerror", None) or str(failure) or type(failure).__name__
    effort = "" if lasting else f" (tried for {time.monotonic() - start:.0f} s)"
    raise kind(f"cannot {what}: {redacted(str(cause), secrets)}{effort}")


def pauses(tries: int) -> Iterator[None]:
    """Yields this many times, with the usual waits in between."""
    yield
    for wait in WAITS[: tries - 1]:
        time.sleep(wait)
        yield


def _denied(error: Exception) -> bool:
    return (
        isinstance(error, PermissionError)
        or getattr(error, "code", None) in (401, 403)
        or bool(_DENIED_NAMES.search(type(error).__name__))
        or (type(error) is OSError and bool(_DENIED_TEXT.search(str(error))))
    )


def _lasting(error: Exception) -> bool:
    return (
        isinstance(error, _LASTING_TYPES)
        or getattr(error, "errno", None) in _LASTING_ERRNOS
        or getattr(error, "code", None) == 400
        or bool(_LASTING_NAMES.search(type(error).__name__))
    )
