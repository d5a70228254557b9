"""Axes and the coordinate reference system, read from an xarray object."""

from collections.abc import Collection
from typing import Any

import numpy as np

from dfield._model.axis import TIME_UNITS, Axis
from dfield._model.description import describe
from dfield._model.validation import choice


def axes_like(template: Any, unit: str | None, periodic: str | Collection[str]) -> dict[str, Axis]:
    if not (hasattr(template, "dims") and hasattr(template, "coords")):
        raise TypeError(f"Grid.like needs a DataArray or Dataset, got {type(template).__name__}")
    # A Dataset's dimensions have no order and may include those of bounds; its data's do not.
    variables = [v.dims for v in getattr(template, "data_vars", {}).values() if v.dims]
    names = [n for n in max(variables, key=len, default=template.dims) if n != "realization"]
    wrapping = [periodic] if isinstance(periodic, str) else list(periodic)
    for name in wrapping:
        choice("a periodic axis", name, names)
    return {name: _axis(name, template[name], unit, name in wrapping) for name in names}


def _axis(name: str, coordinate: Any, unit: str | None, periodic: bool) -> Axis:
    values = coordinate.values
    if values.dtype.kind not in "iufM":
        raise TypeError(f"axis {name!r} must hold numbers or datetimes, got {values.dtype}")
    if values.size < 2:
        raise ValueError(
            f"axis {name!r} has {values.size} points and so no step; drop it, or give an Axis"
        )
    if values.dtype.kind == "M":
        if unit is None:
            raise ValueError(
                f"axis {name!r} holds datetimes: state the unit that the kernel and the measure "
                'count time in, as in Grid.like(..., unit="hours")'
            )
        tick = np.timedelta64(TIME_UNITS[choice("unit", unit, TIME_UNITS)], "ns")
        start, offsets, rounding = values[0], (values - values[0]) / tick, 0.0
    else:
        unit, start = None, float(values[0])
        offsets = values.astype(np.float64) - start
        rounding = 2 * float(np.spacing(np.abs(values).max())) if values.dtype.kind == "f" else 0.0
    step = float(offsets[-1]) / (values.size - 1)
    miss = np.abs(offsets - step * np.arange(values.size))
    if step == 0 or not miss.max() <= min(rounding, 0.1 * abs(step)) + 1e-6 * abs(step):
        gaps = np.diff(offsets)
        raise ValueError(
            f"axis {name!r} is not evenly spaced: its steps run from {gaps.min():g} to "
            f"{gaps.max():g}; resample it, or use dfield.Points"
        )
    # The template's own labels are kept, so that the field aligns with it to the last bit.
    axis = Axis(start, step, values.size, unit=unit, periodic=periodic, attrs=coordinate.attrs)
    return axis if np.array_equal(axis.labels(), values) else axis.relabelled(values)


def reference_system(template: Any) -> dict[str, dict[str, Any]]:
    """The CF grid mapping, which is also where rioxarray keeps a CRS."""
    variables = {**template.coords, **getattr(template, "data_vars", {})}
    for name, variable in variables.items():
        if not variable.dims and {"crs_wkt", "spatial_ref", "grid_mapping_name"} & {
            *variable.attrs
        }:
            return {str(name): describe(variable.attrs)}
    if "crs" in template.attrs:
        return {"spatial_ref": {"spatial_ref": str(template.attrs["crs"])}}
    return {}
