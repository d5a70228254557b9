"""Coordinates that label a field and play no part in its model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._description import describe
from dfield._geometry.dates import calendar_of, decoded, is_dated, tick_attrs, to_ticks

#: The types that a store can hold.
DTYPES = ("float32", "float64", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))
#: The attributes from which xarray reads integers as durations or as flags.
_ENCODINGS = {
    "timedelta64[ns]": {"units": "nanoseconds", "dtype": "timedelta64[ns]"},
    "bool": {"dtype": "bool"},
}


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """A scalar, or an array over some of a grid's axes, as a store holds it: in plain numbers."""

    dims: tuple[str, ...]
    values: Any
    attrs: Mapping[str, Any]

    @classmethod
    def of(cls, dims: tuple[str, ...], values: Any, attrs: Mapping[str, Any]) -> "Auxiliary":
        """From numbers, flags, dates or durations."""
        values, attrs = np.array(values), describe(attrs)
        attrs.pop("_FillValue", None)  # a Zarr array has its own
        if is_dated(values):
            values, attrs = to_ticks(values), attrs | tick_attrs(calendar_of(values))
        elif values.dtype.kind == "m":
            values, attrs = (
                values.astype("m8[ns]").view("i8"),
                attrs | _ENCODINGS["timedelta64[ns]"],
            )
        elif values.dtype.kind == "b":
            values, attrs = values.astype("i1"), attrs | _ENCODINGS["bool"]
        elif values.dtype.kind not in "iuf":
            raise TypeError(f"a store holds numbers and dates, not {values.dtype}")
        values = values.astype(values.dtype.name if values.dtype.name in DTYPES else "float64")
        if values.dtype.kind == "f":
            values[np.isnan(values)] = np.nan  # one bit pattern, so that the digest is one too
        return cls(dims, values, attrs)

    def labels(self) -> tuple[Any, dict[str, Any]]:
        """The values and attributes that a dataset shows."""
        values, used = decoded(self.values, self.attrs), set(tick_attrs(None))
        if values is self.values:
            dtype = next((k for k, v in _ENCODINGS.items() if v.items() <= self.attrs.items()), "")
            values, used = values.astype(dtype or values.dtype), set(_ENCODINGS.get(dtype, ()))
        return values, {key: value for key, value in self.attrs.items() if key not in used}

    def description(self) -> dict[str, Any]:
        parts = {"dims": self.dims, "dtype": self.values.dtype.name, "data": self.values}
        return describe(parts | ({"attrs": self.attrs} if self.attrs else {}))
