"""A variable's values, taken back through its means and transforms to a sum of terms."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from dfield._check.field import Field, Unreadable
from dfield._geometry.domains import Domain
from dfield._model.preimages import Undoing, widened

#: The sum was above `low` and at most `high`.
BOUNDS = np.dtype([("low", float), ("high", float)])


class UndoneField(Field):
    """Its tiles hold bounds, which are apart by rounding, or by what a transform has merged."""

    def __init__(self, values: xr.DataArray, domain: Domain, steps: Sequence[Undoing]) -> None:
        super().__init__(values, domain.dims)
        self._domain, self._steps, self.dtype = domain, steps, BOUNDS

    def _prepared(self, corner: tuple[int, ...], values: Any) -> Any:
        box = tuple(range(at, at + n) for at, n in zip(corner, values.shape, strict=True))
        t = cache(lambda: self._domain.positions_in(box[1:]))
        with np.errstate(all="ignore"):
            low = high = values.astype(float)
            if values.dtype.kind == "f":
                low, high = widened(low, high, values.dtype)
            for step in self._steps:
                low, high = step.preimage(low, high, t)
                if not (possible := low <= high).all():
                    fault = f"{self._first(corner, values, possible)}, which the model cannot give"
                    if values.dtype.kind == "i":
                        fault += "; classes that were never written read as -1"
                    raise Unreadable(fault)
        bounds = np.empty(values.shape, BOUNDS)
        bounds["low"], bounds["high"] = low, high
        return bounds
