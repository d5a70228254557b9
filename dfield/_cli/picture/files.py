"""Saving a figure."""

from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from dfield._model.validation import choice


def check_target(path: Path) -> None:
    """Refuse a file that cannot be written before a large store is read for it."""
    formats = [f".{name}" for name in FigureCanvasBase.get_supported_filetypes()]
    choice(f"the ending of {path}", path.suffix.lower(), formats)
    path.parent.mkdir(parents=True, exist_ok=True)


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=150, bbox_inches="tight", pad_inches=0.15)
