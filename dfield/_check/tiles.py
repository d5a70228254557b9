"""One pass over a field of any size, a bounded tile at a time."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

TILE_VALUES = 2**22


class Unreadable(Exception):
    """The field has values that are missing, damaged or not finite."""


def tile_shape(field: xr.DataArray, reach: Sequence[int]) -> tuple[int, ...]:
    """Whole chunks, grown first along the axis on which they span the fewest dependent points.

    `field` starts with its realisations; `reach` is the range of dependence on the other axes.
    """
    shape = [sizes[0] for sizes in field.chunks] if field.chunks else [1] * field.ndim
    while 2 * math.prod(shape) <= TILE_VALUES and tuple(shape) != field.shape:
        short = [axis for axis in range(1, field.ndim) if shape[axis] < field.shape[axis]]
        axis = min(short, key=lambda axis: shape[axis] / reach[axis - 1], default=0)
        shape[axis] = min(2 * shape[axis], field.shape[axis])
    return tuple(shape)


def tiles(field: xr.DataArray, shape: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Any]]:
    """Each tile's first index and its values, which are all finite."""
    counts = [math.ceil(size / side) for size, side in zip(field.shape, shape, strict=True)]
    for number in range(math.prod(counts)):
        corner = tuple(map(int, np.multiply(np.unravel_index(number, counts), shape)))
        region = tuple(slice(at, at + side) for at, side in zip(corner, shape, strict=True))
        try:
            values = field.variable[region].values
        except OSError as error:
            if "damaged" not in str(error):  # a store that cannot be reached is not a wrong one
                raise
            raise Unreadable(str(error)) from error
        if not np.isfinite(values).all():
            first = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
            index = zip(field.dims, np.add(corner, first), field.shape, strict=True)
            where = ", ".join(f"{dim}={at}" for dim, at, size in index if size > 1)
            raise Unreadable(
                f"the value at index [{where}] is {values[first]}; chunks that were never written "
                "read as nan, and `dfield verify` lists them"
            )
        yield corner, values
