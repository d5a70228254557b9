"""How the points of a template are seen: by which coordinates, and as which cells."""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from dfield._arrays import Floats
from dfield._cli.picture.words import holds_dates
from dfield._geometry.roles import in_role_order

#: A step this many times the typical one, across half the picture, is a seam such as the date line.
_SEAM = 10


def seen_by(
    field: xr.DataArray, sources: Mapping[str, str], window: Mapping[str, range]
) -> tuple[list[str], list[str]]:
    """The dimensions to show, and the coordinates that place them, the horizontal one last.

    Of the axes in the order x, y, z, time, those are the first two that vary in the window.
    """
    free = [dim for dim, indices in window.items() if len(indices) > 1]
    held = {axis: field[name] for axis, name in sources.items() if name in field.coords}
    if len(held) < len(sources):
        return free[-2:], []
    dated = [axis for axis, labels in held.items() if holds_dates(labels)]
    ordered = [held[axis] for axis in in_role_order(list(held), next(iter(dated), None))]
    varying = [labels for labels in ordered if _along(labels, free)]
    chosen = varying[:2]
    if len(chosen) == 2 and len(line := {*_along(chosen[0], free), *_along(chosen[1], free)}) == 1:
        # A line through a map, with a further axis, is a section. A list of stations is a map.
        further = [labels for labels in varying if {*_along(labels, free)} - line]
        if further and sum(size > 1 for size in chosen[0].shape) > 1:
            chosen = [max(chosen, key=lambda labels: _extent(labels, window)), further[0]]
    shown = [dim for dim in free if any(dim in labels.dims for labels in chosen)][-2:]
    places = [str(labels.name) for labels in reversed(chosen) if _along(labels, shown)]
    return shown or free[-2:], places


def _along(labels: xr.DataArray, dims: Collection[str]) -> list[str]:
    return [dim for dim in dims if dim in labels.dims]


def _extent(labels: xr.DataArray, window: Mapping[str, range]) -> float:
    part = {dim: slice(window[str(dim)].start, window[str(dim)].stop) for dim in labels.dims}
    return float(np.ptp(labels.variable.isel(part).values.astype(float)))


def is_torn(centres: Floats) -> bool:
    """Whether some neighbours in a 2-D coordinate lie far apart, so that cells would smear."""
    steps = [np.abs(np.diff(centres, axis=axis)) for axis in (0, 1)]
    typical = max(np.median(each) for each in steps)
    longest = max(each.max() for each in steps)
    return bool(longest > np.ptp(centres) / 2 and longest > _SEAM * typical)


def is_folded(x: Floats, y: Floats) -> bool:
    """Whether over a tenth of the cells face the other way, as when the points have no order."""
    (x0, x1), (y0, y1) = np.gradient(x), np.gradient(y)
    facing = np.sign(x0 * y1 - x1 * y0)
    return bool(abs(facing.mean()) < 0.8)


def corners(centres: Floats) -> Floats:
    """The corners of the cells around points: halfway between them, and as far again outside."""
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[:-1, :-1] + padded[:-1, 1:] + padded[1:, :-1] + padded[1:, 1:]) / 4
