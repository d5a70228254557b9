"""An exception as one message for the person at the terminal."""

import sysconfig
import traceback
from collections.abc import Iterator
from pathlib import Path

#: What dfield raises on purpose, with a message that stands alone.
_EXPECTED = (ValueError, TypeError, OSError, RuntimeError, OverflowError, MemoryError, ImportError)
_EXTRAS = {"matplotlib": "plot", "s3fs": "s3", "gcsfs": "gcs", "gstools": "gstools"}


def explain(error: Exception) -> str:
    """What went wrong and, if it happened in the user's own code, where."""
    if extra := _missing_extra(error):
        package, name = extra
        return (
            f"this needs {package}, which is not installed; "
            f'in your clone of dfield, run: pip install ".[{name}]"'
        )
    for cause in _causes(error):
        if frame := _users_frame(cause):
            where = f"{frame.filename}, line {frame.lineno}, in {frame.name}"
            said = str(error) if cause is not error else f"{type(error).__name__}: {error}"
            return f"{said} ({where})"
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError) and not str(error):
        return "out of memory; use smaller chunks or fewer workers"
    if isinstance(error, _EXPECTED) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error} (--traceback shows where)"


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _missing_extra(error: Exception) -> tuple[str, str] | None:
    """fsspec and others wrap the import that failed, so the causes count too."""
    for cause in _causes(error):
        if isinstance(cause, ModuleNotFoundError):
            package = (cause.name or "").partition(".")[0]
            if package in _EXTRAS:
                return package, _EXTRAS[package]
    return None


def _users_frame(error: BaseException) -> traceback.FrameSummary | None:
    """The innermost call in a file that belongs to neither Python, a library nor dfield."""
    homes = [Path(__file__).parents[1], Path(sysconfig.get_path("stdlib"))]
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        file = Path(frame.filename)
        installed = {"site-packages", "dist-packages"} & set(file.parts)
        if file.is_file() and not installed and not any(map(file.is_relative_to, homes)):
            return frame
    return None
