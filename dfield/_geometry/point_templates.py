"""The coordinates that place a template's points, and the dimensions that those lie on."""

from collections.abc import Collection
from typing import Any

import numpy as np

from dfield._arrays import Names
from dfield._geometry.auxiliary import Auxiliary
from dfield._geometry.axis import check_names, named_axes
from dfield._geometry.dates import as_dates, calendar_of, check_years, is_dated
from dfield._geometry.templates import check_auxiliary

#: What netCDF leaves where no value was written. It need not be named in any attribute.
_NETCDF_FILL = 9.969209968386869e36
_NOT_A_TIME = np.iinfo(np.int64).min
_NO_PLACE = (
    "Every point needs a place: cut those points off with isel, stack the template and drop them "
    "with dropna, or fill the coordinate and mask the field afterwards"
)


def sources_like(template: Any, axes: Any) -> dict[str, str]:
    """For each axis, the name of the template's coordinate, variable or dimension."""
    if not (hasattr(template, "dims") and hasattr(template, "coords")):
        raise TypeError(f"Points.like needs a DataArray or Dataset, got {type(template).__name__}")
    known = [*template.coords, *getattr(template, "data_vars", ()), *template.dims]
    return checked_sources(axes, list(dict.fromkeys(known)))


def checked_sources(axes: Any, known: Collection[Any]) -> dict[str, str]:
    """For each axis, which of the `known` coordinates places it."""
    sources = named_axes(axes, "coordinate", "a template")
    if "point" in sources:
        raise ValueError("'point' is a point's number; name that axis, as in {'x': 'point'}")
    for name in sources.values():
        if name not in known:
            listed = ", ".join(map(repr, list(known)[:20])) + ", ..." * (len(known) > 20)
            raise ValueError(f"the template has no coordinate {name!r}; it has {listed or 'none'}")
    return sources


def dims_like(template: Any, sources: Collection[str], crs: Collection[str]) -> Names:
    """All those of a DataArray. A Dataset's have no order, and may be those of several grids."""
    dims = template.dims
    if hasattr(template, "data_vars"):
        spanned = {dim for name in sources for dim in template[name].dims}
        variables = [*template.data_vars.values(), *(template[name] for name in sources)]
        order = next((each.dims for each in variables if spanned <= {*each.dims}), dims)
        dims = [dim for dim in order if dim in spanned]
    dims = tuple(dim for dim in dims if dim != "realization" and dim not in crs)
    for dim in dims:
        check_names([dim], "a dimension")
    return dims


def source_like(template: Any, name: str, dims: Names) -> Auxiliary:
    """A coordinate that places the points."""
    variable = template[name].variable
    try:
        check_auxiliary(name, variable.dims, dims)
        values = variable.values
        if values.dtype.kind == "M":
            check_years(values, "use cftime's dates, as convert_calendar gives them")
        if values.dtype.kind == "O" and (gaps := variable.isnull().values).any():
            raise ValueError(f"it {_missing(gaps, variable.dims)}")
        if values.dtype.kind == "O" and is_dated(values):
            values = as_dates(values, calendar_of(values))
        source = Auxiliary.of(variable.dims, values, variable.attrs, text=True)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"coordinate {name!r} cannot be an axis: {error}") from None
    if values.dtype.kind in "iuf":
        marks = [variable.attrs.get(key, []) for key in ("_FillValue", "missing_value")]
        for mark in (_NETCDF_FILL, *(each for given in marks for each in np.ravel(given))):
            if (gaps := values == mark).any():
                raise ValueError(f"coordinate {name!r} {_missing(gaps, variable.dims)}")
    return source


def check_source(name: str, source: Auxiliary, unit: str | None) -> None:
    """Refuse a coordinate that does not give every point a position."""
    first = source.first()
    if first.dtype.kind == "m":
        raise TypeError(
            f"coordinate {name!r} holds durations; divide them by a unit, such as "
            'np.timedelta64(1, "h")'
        )
    if not (dated := is_dated(first)) and first.dtype.kind not in "iuf":
        raise TypeError(
            f"coordinate {name!r} holds values such as {first.tolist()!r:.40}, and an axis needs "
            "numbers or dates; leave it out of the axes, and it still labels the field"
        )
    if dated and unit is None:
        raise ValueError(
            f"coordinate {name!r} holds dates: state the unit that the kernel and the measure "
            'count time in, as in unit="hours"'
        )
    if (gaps := source.values == _NOT_A_TIME if dated else ~np.isfinite(source.values)).any():
        raise ValueError(f"coordinate {name!r} {_missing(gaps, source.dims)}")


def _missing(gaps: Any, dims: Names) -> str:
    index = np.unravel_index(gaps.argmax(), gaps.shape)
    where = ", ".join(f"{dim}={at}" for dim, at in zip(dims, index, strict=True))
    return (
        f"is missing or not finite in {np.count_nonzero(gaps):,} of its {gaps.size:,} values, "
        f"first at [{where}]. {_NO_PLACE}"
    )
