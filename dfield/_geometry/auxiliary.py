"""A dataset's coordinates other than evenly spaced axes, as a store holds them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._description import describe
from dfield._geometry.dates import as_dates, calendar_of, decoded, is_dated, tick_attrs, to_ticks

#: The types that a store can hold.
DTYPES = ("float32", "float64", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))
#: How specs name text, and NumPy's type for it.
TEXT, TEXT_DTYPE = "text", "T"
#: The attributes from which xarray reads integers as durations or as flags.
_ENCODINGS = {
    "timedelta64[ns]": {"units": "nanoseconds", "dtype": "timedelta64[ns]"},
    "bool": {"dtype": "bool"},
}


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """A scalar, or an array over some of a field's dimensions, in plain numbers or text."""

    dims: tuple[str, ...]
    values: Any
    attrs: Mapping[str, Any]

    @classmethod
    def of(
        cls, dims: tuple[str, ...], values: Any, attrs: Mapping[str, Any], *, text: bool = False
    ) -> "Auxiliary":
        """From numbers, flags, dates or durations; and from `text`, which format 1 lacks."""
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
        elif text and values.dtype.kind in "OSTU":
            return cls(dims, _as_text(values), attrs)
        elif values.dtype.kind not in "iuf":
            raise TypeError(f"a store holds numbers and dates, not {values.dtype}")
        dtype = values.dtype.name if values.dtype.name in DTYPES else "float64"
        values = values.astype(dtype, copy=False)
        if values.dtype.kind == "f":
            values[np.isnan(values)] = np.nan  # one bit pattern, so that the digest is one too
        return cls(dims, values, attrs)

    def labels(self) -> tuple[Any, dict[str, Any]]:
        """The values and attributes that a dataset shows."""
        if self.values.dtype.kind == TEXT_DTYPE:
            return self.values.astype(object), dict(self.attrs)
        values, used = decoded(self.values, self.attrs), set(tick_attrs(None))
        if values is self.values:
            dtype = next((k for k, v in _ENCODINGS.items() if v.items() <= self.attrs.items()), "")
            values, used = values.astype(dtype or values.dtype), set(_ENCODINGS.get(dtype, ()))
        return values, {key: value for key, value in self.attrs.items() if key not in used}

    def first(self) -> Any:
        """The first label, as an array without dimensions."""
        first = self.values[*[0] * self.values.ndim, ...]
        return Auxiliary((), first, self.attrs).labels()[0]

    def find(self, label: Any) -> int | None:
        """The first place of a label."""
        label, first = np.asarray(getattr(label, "values", label)), self.first()
        if is_dated(first):
            found = self.values == to_ticks(as_dates(label, calendar_of(first)))
        else:
            found = self.labels()[0] == (label if first.dtype.kind == "m" else label.item())
        return int(np.argmax(found)) if np.any(found) else None

    def description(self) -> dict[str, Any]:
        dtype = TEXT if self.values.dtype.kind == TEXT_DTYPE else self.values.dtype.name
        parts = {"dims": self.dims, "dtype": dtype, "data": self.values}
        return describe(parts | ({"attrs": self.attrs} if self.attrs else {}))


def _as_text(values: Any) -> Any:
    """Bytes, as netCDF's arrays of characters give them, are read as UTF-8."""
    words = values.ravel().tolist()
    if strays := set(map(type, words)) - {str, np.str_}:
        if others := strays - {bytes, np.bytes_}:
            kind = min(each.__name__ for each in others)
            raise TypeError(f"a store holds numbers, dates and text, not objects of type {kind}")
        words = [word.decode() if isinstance(word, bytes) else word for word in words]
    return np.array(words, TEXT_DTYPE).reshape(values.shape)
