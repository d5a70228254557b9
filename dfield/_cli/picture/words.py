"""The text on a picture. All of it may come from a user or a store, and none is markup."""

import json
import textwrap
from typing import Any

import numpy as np
import xarray as xr

from dfield._cli.terminal import printable
from dfield._geometry.dates import calendar_of, decoded

#: Defaults that say nothing about the picture.
_PLAIN = (("amplitude", 1), ("scale", 1))


def plain(text: Any, width: int = 120) -> str:
    """One line of bounded length, in which Matplotlib finds no formula."""
    line = " ".join(printable(str(text)).split())
    return (line if len(line) <= width else f"{line[: width - 1]}…").replace("$", r"\$")


def axis_label(coordinate: xr.DataArray) -> str:
    name = coordinate.attrs.get("long_name", coordinate.name)
    calendar = stored_calendar(coordinate)
    units = f"{calendar} calendar" if calendar else coordinate.attrs.get("units")
    return plain(f"{name} ({units})" if units else name, 60)


def stored_calendar(coordinate: xr.DataArray) -> str | None:
    """The cftime calendar of a coordinate that holds ticks, as a store's does."""
    return calendar_of(decoded(np.zeros((), coordinate.dtype), coordinate.attrs))


def holds_dates(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind == "M" or bool(stored_calendar(coordinate))


def date_label(date: Any) -> str:
    """As in "2024-06-01 12:00"."""
    text = date.isoformat(timespec="seconds") if calendar_of(date) else str(date.astype("M8[s]"))
    return text.replace("T", " ").removesuffix(":00")


def model_title(dataset: xr.Dataset, variables: list[str]) -> str:
    """As in "Stable measure (alpha 1.5) · Epanechnikov kernel (radius 32)"; or the variables."""
    model = json.loads(dataset.attrs["model"])
    if "variables" in model:
        return " · ".join(variables)
    return " · ".join(_part(model[family], family) for family in ("measure", "kernel"))


def class_count(dataset: xr.Dataset, variable: str) -> int:
    """As the model has it, so that a class has the same colour in every slice; else 1."""
    try:
        model = json.loads(dataset.attrs["model"])["variables"][variable]["model"]
        return len(model["thresholds"]) + 1
    except (LookupError, TypeError, ValueError):
        return 1


def _part(description: dict[str, Any], family: str) -> str:
    name = str(description.get("type", ""))
    name = name.partition(":")[2] or name.title().replace("_", "")
    numbers = ", ".join(
        f"{key} {value:.4g}"
        for key, value in description.items()
        if type(value) in (int, float) and value and (key, value) not in _PLAIN
    )
    return f"{name} {family} ({textwrap.shorten(numbers, 48)})" if numbers else f"{name} {family}"
