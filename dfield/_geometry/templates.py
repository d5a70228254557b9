"""Axes, other coordinates and the coordinate reference system, read from an xarray object."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dfield._arguments import choice, real
from dfield._description import describe
from dfield._geometry.auxiliary import Auxiliary
from dfield._geometry.axis import Axis, check_names
from dfield._geometry.dates import (
    TIME_UNITS,
    as_dates,
    calendar_of,
    check_years,
    from_ticks,
    is_dated,
    ticks_per,
    to_ticks,
)
from dfield._geometry.spacing import Spacing, literal_spacing, read_spacing, same_lattice

#: A coordinate travels to every worker.
MAX_AUXILIARY_SIZE = 2**25
_CRS_ATTRS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_CONVERT = 'use template.convert_calendar("proleptic_gregorian", {!r}, use_cftime=True)'


def axes_like(
    template: Any, unit: str | None, periodic: str | Collection[str], step: Any = None
) -> dict[str, Axis]:
    """An axis for each dimension that has more than one point, or a given step."""
    if not (hasattr(template, "dims") and hasattr(template, "coords")):
        raise TypeError(f"Grid.like needs a DataArray or Dataset, got {type(template).__name__}")
    dims = [name for name in _main(template).dims if name != "realization"]
    names = [name for name in dims if template.sizes[name] != 1]
    steps = {} if step is None else step
    if not isinstance(steps, Mapping):
        steps = dict.fromkeys((n for n in names if not is_dated(template[n].values)), step)
    steps = {choice("an axis in step", n, dims): real("step", h) for n, h in steps.items()}
    if not all(steps.values()):
        raise ValueError(f"a step must not be 0, got step={step!r}")
    names = [name for name in dims if name in names or name in steps]
    if dims and not names:
        raise ValueError(
            f"the template has one point on each of {dims}, and so no step; give one, as in "
            f"Grid.like(..., step={{{dims[-1]!r}: 1.0}}), or use dfield.Points.like"
        )
    wrapping = [periodic] if isinstance(periodic, str) else list(periodic)
    for name in wrapping:
        choice("a periodic axis", name, names)
    axes = {}
    for name in names:
        axes[name] = axis_like(name, template[name], unit, name in wrapping, steps.get(name))
    return axes


def _main(template: Any) -> Any:
    """A Dataset's dimensions have no order and may include those of bounds; its data's do not."""
    variables = getattr(template, "data_vars", {}).values()
    data = [v for v in variables if v.dims and not _holds_crs(v)]
    return max(data, key=lambda variable: variable.ndim, default=template)


def axis_like(
    name: str,
    coordinate: Any,
    unit: str | None = None,
    periodic: bool = False,
    step: float | None = None,
) -> Axis:
    """The axis behind a coordinate, under that coordinate's own labels."""
    values, dated = coordinate.values, is_dated(coordinate.values)
    if values.dtype.kind == "m":
        raise TypeError(
            f"axis {name!r} holds durations; give them as numbers in the unit that the kernel "
            f"counts time in, as in template.assign_coords({{{name!r}: template[{name!r}] / "
            'np.timedelta64(1, "h")})'
        )
    if values.dtype.kind not in "iuf" and not dated:
        raise TypeError(f"axis {name!r} must hold numbers or datetimes, got {values.dtype}")
    if values.size < (2 if step is None else 1):
        raise ValueError(
            f"axis {name!r} has {values.size} points and so no step; drop it, or give an Axis"
        )
    if step is not None and values.size > 1:
        step = abs(step) if values[-1] > values[0] else -abs(step)
    if dated:
        if unit is None:
            raise ValueError(
                f"axis {name!r} holds datetimes: state the unit that the kernel and the measure "
                'count time in, as in Grid.like(..., unit="hours")'
            )
        start, step = _dated_spacing(name, values, choice("unit", unit, TIME_UNITS), step)
    else:
        unit, (start, step) = None, _spacing(name, values, step)
    axis = Axis(start, step, values.size, unit=unit, periodic=periodic, attrs=coordinate.attrs)
    return axis.relabelled(values, _literal_spacing(axis, values))


def _literal_spacing(axis: Axis, labels: Any) -> tuple[Any, float]:
    """The start and step through the first label and the last."""
    if axis.size < 2 or axis.calendar is not None:
        return axis.start, axis.step
    if axis.unit is None:
        return literal_spacing(labels)[:2]
    return labels[0], _mean_step(to_ticks(labels), TIME_UNITS[axis.unit])


def _spacing(name: str, values: Any, step: float | None) -> tuple[float, float]:
    found = read_spacing(values, step)
    if found is None:
        raise _uneven(name, np.diff(values.astype(np.float64)), step)
    if found.uncertainty:
        warnings.warn(
            f"the labels of axis {name!r} are too few or too coarsely rounded to fix its step, "
            f"which was read as {found.step!r}. The field may lie {found.uncertainty:.2g} steps "
            "from that of a larger template. Give the step of the whole grid, as in "
            f"Grid.like(..., step={{{name!r}: {abs(found.step)!r}}}), or assign exact coordinates",
            stacklevel=5,
        )
    return found.start, found.step


def _dated_spacing(name: str, values: Any, unit: str, step: float | None) -> tuple[Any, float]:
    calendar = calendar_of(values)
    try:
        if values.dtype.kind == "M":
            check_years(values, _CONVERT.format(name))
        ticks = to_ticks(as_dates(values, calendar))
    except ValueError as error:
        raise ValueError(f"axis {name!r}: {error}") from None
    size, second = ticks_per(unit, calendar), ticks_per("seconds", calendar)
    mean = _mean_step(ticks, size) if step is None else step
    offsets = (ticks - ticks[0]).astype(np.float64) / size
    if mean == 0 or np.abs(offsets - mean * np.arange(len(ticks))).max() > 1e-4 * abs(mean):
        raise _uneven(name, np.diff(offsets), step)
    if (np.diff(ticks) % (second // 1000)).any():
        # Dates that a file kept as fractions of a day miss their whole seconds.
        rounded = (ticks + second // 2) // second * second
        near = np.abs(rounded - ticks).max() <= 1e-4 * abs(mean) * size
        ticks = rounded if near and not np.diff(rounded, 2).any() else ticks
    if step is None:
        step = (int(ticks[-1]) - int(ticks[0])) / (size * (len(ticks) - 1))
        origin = ticks[0] / size
        step = (
            mean if same_lattice(Spacing(origin, mean), Spacing(origin, step), len(ticks)) else step
        )
    return from_ticks(ticks[0], calendar)[()], step


def _mean_step(ticks: Any, size: int) -> float:
    return float(int(ticks[-1]) - int(ticks[0])) / size / (len(ticks) - 1)


def _uneven(name: str, gaps: Any, step: float | None) -> ValueError:
    if not gaps.size or not np.isfinite(gaps).all():
        return ValueError(f"axis {name!r} is not evenly spaced: a label is not finite; drop it")
    steps = f"its steps run from {gaps.min():g} to {gaps.max():g}"
    if step is not None:
        return ValueError(
            f"the labels of axis {name!r} do not fit the step {abs(step)!r}: {steps}, with the "
            f"mean {float(gaps.mean())!r}; correct the step or the labels, or leave the step out"
        )
    return ValueError(
        f"axis {name!r} is not evenly spaced: {steps}; resample it, or use "
        "dfield.Points.like(template, axes), which takes any coordinates"
    )


def _holds_crs(variable: Any) -> bool:
    return variable.size == 1 and bool(_CRS_ATTRS & {*variable.attrs})


def reference_system(template: Any, *, literal: bool = False) -> dict[str, dict[str, Any]]:
    """The CF grid mapping, which is also where rioxarray keeps a CRS.

    The `literal` one, as dfield 0.1 read it, is never on a dimension.
    """
    variables = {**template.coords, **getattr(template, "data_vars", {})}
    holders = sorted(
        (n for n, v in variables.items() if _holds_crs(v)), key=lambda n: variables[n].ndim
    )
    if holders and not (literal and variables[holders[0]].dims):
        return {str(holders[0]): describe(variables[holders[0]].attrs)}
    if "crs" in template.attrs:
        return {"spatial_ref": {"spatial_ref": str(template.attrs["crs"])}}
    if not literal and (named := _main(template).attrs.get("grid_mapping")):
        warnings.warn(
            f"the template names the CRS {named!r} but does not hold it, so the field has none; "
            "use the whole Dataset as the template",
            stacklevel=3,
        )
    return {}


def auxiliaries(
    template: Any, dims: Collection[str], skipped: Collection[str], *, text: bool = False
) -> dict[str, Auxiliary]:
    """The coordinates that are not `skipped`. They lose any dimension of size 1 not in `dims`."""
    kept = {}
    for name, coordinate in template.coords.items():
        if name in skipped or name == "realization":
            continue
        single = [d for d, size in coordinate.sizes.items() if size == 1 and d not in dims]
        try:
            kept[name] = _auxiliary(name, coordinate.variable.squeeze(single), dims, text)
        except (TypeError, ValueError) as error:
            warnings.warn(
                f"the template's coordinate {name!r} is left out: {error}. Drop it from the "
                "template, or assign it to the dataset afterwards",
                stacklevel=3,
            )
    return kept


def _auxiliary(name: Any, variable: Any, dims: Collection[str], text: bool) -> Auxiliary:
    check_auxiliary(name, variable.dims, dims)
    if variable.size > MAX_AUXILIARY_SIZE:
        raise ValueError(f"it has {variable.size:,} values; the limit is {MAX_AUXILIARY_SIZE:,}")
    if variable.dtype.kind == "M":
        check_years(variable.values, "use cftime's dates")
    return Auxiliary.of(variable.dims, variable.values, variable.attrs, text=text)


def check_auxiliary(name: Any, dims: Collection[Any], axes: Collection[str]) -> None:
    """The name becomes a key in a store, and a word in the field's list of coordinates."""
    check_names([name], "a coordinate")
    if name.split() != [name] and name not in axes:
        raise ValueError("a store cannot list a coordinate whose name has a space")
    if strays := [dim for dim in dims if dim not in axes]:
        raise ValueError(f"it runs along {strays[0]!r}, which is not among the axes {tuple(axes)}")
