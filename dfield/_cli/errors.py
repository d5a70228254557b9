"""An exception as one message for the person at the terminal."""

import sysconfig
import traceback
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
    named = f"{type(error).__name__}: {error}"
    if frame := _users_frame(error):
        return f"{frame.filename}, line {frame.lineno}, in {frame.name}: {named}"
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError) and not str(error):
        return "out of memory; use smaller chunks or fewer workers"
    if isinstance(error, _EXPECTED) and str(error):
        return str(error)
    return f"{named} (--traceback shows where)"


def _missing_extra(error: BaseException | None) -> tuple[str, str] | None:
    """fsspec and others wrap the import that failed, so the causes count too."""
    while isinstance(error, ImportError):
        package = (error.name or "").partition(".")[0]
        if isinstance(error, ModuleNotFoundError) and package in _EXTRAS:
            return package, _EXTRAS[package]
        error = error.__cause__
    return None


def _users_frame(error: Exception) -> traceback.FrameSummary | None:
    """The innermost call in a file that belongs to neither Python, a library nor dfield."""
    homes = [Path(__file__).parents[1], sysconfig.get_path("stdlib")]
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        file = Path(frame.filename)
        installed = {"site-packages", "dist-packages"} & set(file.parts)
        if file.is_file() and not installed and not any(map(file.is_relative_to, homes)):
            return frame
    return None
