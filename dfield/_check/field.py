"""One pass over a field of any size, a bounded tile at a time."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dfield._graph.job import REALIZATION
from dfield._storage.reading import chunk_sizes

TILE_VALUES = 2**22


class Unreadable(Exception):
    """The field has values that are missing, damaged or not finite."""


class Field:
    """Lazy values as realisations (one, if there is no such dimension) followed by `space`."""

    def __init__(self, values: xr.DataArray, space: Sequence[str]) -> None:
        self._values, self._dims, self.dtype = values, (REALIZATION, *space), values.dtype
        self.shape = tuple(values.sizes.get(dim, 1) for dim in self._dims)
        #: The tiles that were read have a value at most the first, and one at least the second.
        self.range = math.inf, -math.inf

    def tile_shape(self, reach: Sequence[int]) -> tuple[int, ...]:
        """Whole chunks, grown first along the axis on which they span the least of `reach`."""
        chunk = chunk_sizes(self._values)
        shape = [chunk.get(dim, 1) for dim in self._dims]
        while 2 * math.prod(shape) <= TILE_VALUES and tuple(shape) != self.shape:
            short = [axis for axis in range(1, len(shape)) if shape[axis] < self.shape[axis]]
            axis = min(short, key=lambda axis: shape[axis] / reach[axis - 1], default=0)
            shape[axis] = min(2 * shape[axis], self.shape[axis])
        return tuple(shape)

    def tiles(self, shape: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Any]]:
        """Each tile's first index and its values, which are all finite."""
        counts = [math.ceil(size / side) for size, side in zip(self.shape, shape, strict=True)]
        for number in range(math.prod(counts)):
            corner = tuple(map(int, np.multiply(np.unravel_index(number, counts), shape)))
            values = self._read(corner, shape)
            if not np.isfinite(values).all():
                raise Unreadable(
                    f"{self._first(corner, values, np.isfinite(values))}; chunks that were never "
                    "written read as nan, and `dfield verify` lists them"
                )
            values = self._prepared(corner, values)
            low, high = (values["low"], values["high"]) if values.dtype.names else (values, values)
            self.range = min(self.range[0], float(high.min())), max(self.range[1], float(low.max()))
            yield corner, values

    def _prepared(self, corner: tuple[int, ...], values: Any) -> Any:
        return values

    def _read(self, corner: tuple[int, ...], shape: tuple[int, ...]) -> Any:
        region = {d: slice(at, at + n) for d, at, n in zip(self._dims, corner, shape, strict=True)}
        try:
            tile = self._values.variable.isel(region, missing_dims="ignore").compute()
        except OSError as error:
            if "damaged" not in str(error):  # a store that cannot be reached is not a wrong one
                raise
            raise Unreadable(str(error)) from error
        return tile.set_dims(self._dims).values

    def _first(self, corner: tuple[int, ...], values: Any, sound: Any) -> str:
        first = np.unravel_index(np.argmin(sound), values.shape)
        index = zip(self._dims, np.add(corner, first), strict=True)
        where = ", ".join(f"{dim}={at}" for dim, at in index if dim in self._values.dims)
        return f"the value at index [{where}] is {values[first]}"
