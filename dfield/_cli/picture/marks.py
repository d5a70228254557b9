"""The observations of a conditioned field, on its picture."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.figure import Figure

from dfield._arrays import Floats
from dfield._cli.picture.selection import View
from dfield._geometry.dates import calendar_of, decoded, is_dated, since_epoch
from dfield._storage.observed import VALUE, axes_of
from dfield._storage.reading import stored_observations, template_axes

#: More would hide the field.
_MOST_MARKED = 2000


def mark_observations(figure: Figure, view: View, path: bool) -> list[str]:
    """Those within the picture and its slice: dots on paths, rings on a map. Gives a note."""
    field, dataset = view.field, view.dataset
    if not (columns := stored_observations(dataset).get(str(field.name))):
        return []
    sources = template_axes(dataset)
    lines = {sources.get(axis, axis): _numbers(line) for axis, line in axes_of(columns).items()}
    shown = (view.places or [str(dim) for dim in field.dims[1:]])[-1 if path else -2 :]
    if not {*shown} <= lines.keys() <= {*field.coords}:
        return []
    chosen = np.ones(len(columns[VALUE]), np.bool_)
    for name, line in lines.items():
        if not field[name].ndim:
            chosen &= _in_slice(line, field[name], dataset[name])
    x, y = lines[shown[-1]], columns[VALUE] if path else lines[shown[0]]
    panels = [axes for axes in figure.axes if axes.images or axes.collections or axes.lines]
    panels = [axes for axes in panels if axes.get_label() != "<colorbar>"]
    for along, limits in zip((x, y), (panels[0].get_xlim(), panels[0].get_ylim()), strict=True):
        chosen &= (min(limits) <= along) & (along <= max(limits))
    if not 0 < (count := int(chosen.sum())) <= _MOST_MARKED:
        return [f"{count:,} observations here are not marked"] * bool(count)
    style: dict[str, Any] = {
        "markeredgecolor": "black",
        "markerfacecolor": "white" if path else "none",
    }
    for axes in panels:
        size = 5 if count < 300 else 3
        axes.plot(x[chosen], y[chosen], "o", ms=size, mew=0.8, scalex=False, scaley=False, **style)
    return ["rings: observations"]


def _in_slice(line: Floats, here: xr.DataArray, axis: xr.DataArray) -> Any:
    """Whether each is within half a step of it."""
    first = axis.variable[(slice(2),) * axis.ndim].values
    step = np.ptp(_numbers(decoded(first, axis.attrs)))
    return np.abs(line - _numbers(decoded(here.values, here.attrs))) <= step / 2


def _numbers(labels: Floats) -> Floats:
    """As the picture's axes count them."""
    if not is_dated(labels):
        return np.asarray(labels, np.float64)
    return since_epoch(labels, "days") if calendar_of(labels) else dates.date2num(labels)
