"""An array of any size, read chunk by chunk: for values at given places, or for sums by block."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import dask
import dask.array as da
import numpy as np
import xarray as xr

from dfield._arrays import Floats, Integers
from dfield._fitting.unknowns import Sampling, time_among
from dfield._geometry.domains import Grid
from dfield._graph.job import REALIZATION

#: A task takes whole chunks, or parts of one, with about this many values.
_TILE_VALUES = 2**20
_REPEATS = re.compile(r"reali[sz]ations?|members?|ensembles?|ensemble_members?", re.IGNORECASE)
_AT_POINTS = "fit its values as dfield.Observations(data.values, dfield.Points.like(data, axes))"
_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)


class Tuples(NamedTuple):
    """The values at t, t + lag, … (`length` of them), for every t on a lattice of these strides."""

    lag: tuple[int, ...]
    length: int
    strides: tuple[int, ...]
    #: From the values and whether all are known, the terms to sum: 0 where one is missing.
    terms: Callable[[Sequence[Any], Any], Iterator[Any]]
    #: Applied to each tile first.
    prepare: Callable[[Floats], Any]


class Census(NamedTuple):
    known: int
    least: float
    most: float


class Raster:
    """Values by realisation (one, if there is no such dimension) and then by the grid's axes."""

    def __init__(self, data: xr.DataArray, unit: str | None) -> None:
        if data.dtype.kind not in "biuf":
            raise TypeError(f"fit needs real numbers, got an array of {data.dtype}")
        data = with_realizations(data)
        self.grid = _grid(data, unit)
        dims = (REALIZATION, *self.grid.names)
        variable = data.variable.squeeze([dim for dim in data.dims if dim not in dims])
        if variable.chunks is None:
            sizes = _tile([1] * variable.ndim, variable.shape, [1] * variable.ndim)
            variable = variable.chunk(dict(zip(variable.dims, sizes, strict=True)))
        self._array = variable.set_dims(dims).data
        self.shape: tuple[int, ...] = self._array.shape
        self.steps = np.array([abs(axis.step) for axis in self.grid.axes.values()])
        spans = self.steps * self.grid.shape
        dated = next(iter(self.grid.dated), None)
        self.sampling = Sampling(
            self.grid.names,
            tuple(self.steps.tolist()),
            tuple(spans.tolist()),
            dated,
            time_among(self.grid.names, dated),
        )

    def take(self, index: Integers) -> tuple[Floats, Census]:
        """The values at these indices (1 + d, n), and a count of all."""
        array = self._tiled([0] * len(self.shape))
        starts = _starts(array)
        tiles = [np.searchsorted(s, i, "right") - 1 for s, i in zip(starts, index, strict=True)]
        numbers = np.ravel_multi_index(tiles, array.numblocks)
        order = np.argsort(numbers, kind="stable")
        shares = np.split(order, np.searchsorted(numbers[order], range(1, array.npartitions)))
        tasks = []
        for (corner, shape, tile), share in zip(_tiles(array, array), shares, strict=True):
            flat = np.ravel_multi_index(tuple(index[:, share] - np.c_[list(corner)]), shape)
            tasks.append(dask.delayed(_take)(tile, flat.astype(np.uint32)))
        taken, counts, least, most = zip(*dask.compute(*tasks), strict=True)
        values = np.empty(len(order))
        values[order] = np.concatenate(taken)
        return values, Census(sum(counts), min(least), max(most))

    def sums(self, wanted: Sequence[Tuples], sides: Sequence[int]) -> list[Floats]:
        """For each of `wanted`, by block: the number of complete tuples, then each term's sum."""
        reach = np.max([np.abs(one.lag) * (one.length - 1) for one in wanted], axis=0)
        halo = [0, *map(int, reach)]
        array = self._tiled(halo)
        depth = {axis: (0, h if array.numblocks[axis] > 1 else 0) for axis, h in enumerate(halo)}
        padded = da.overlap.overlap(array, depth, "none", allow_rechunk=False)
        job = dask.delayed(_Summing(wanted, sides), traverse=False)
        tasks = [dask.delayed(_Summing.on)(job, *tile) for tile in _tiles(array, padded)]
        blocks = [math.ceil(n / side) for n, side in zip(self.shape, sides, strict=True)]
        totals: dict[int, Floats] = {}
        for found in dask.compute(*tasks):
            for number, (box, sums) in found.items():
                if number not in totals:
                    totals[number] = np.zeros((len(sums), *blocks))
                totals[number][:, *box] += sums
        return [totals[number] for number in range(len(wanted))]

    def _tiled(self, halo: Sequence[int]) -> Any:
        sizes = _tile(self._array.chunksize, self.shape, halo)
        chunks = []
        for n, size, least in zip(self.shape, sizes, halo, strict=True):
            whole, rest = divmod(n, size)
            last = (size, rest) if rest >= max(least, 1) else (size + rest,)
            chunks.append((size,) * (whole - 1) + last)
        return self._array.rechunk(tuple(chunks))


def with_realizations(data: _Labelled) -> _Labelled:
    """With the one name for a dimension of independent repeats, which has several in use."""
    found = [dim for dim, n in data.sizes.items() if n > 1 and _REPEATS.fullmatch(str(dim))]
    if len(found) > 1:
        raise ValueError(
            f"fit takes one dimension of independent repeats, got {found}; stack them into one "
            f"that is called {REALIZATION!r}"
        )
    if found in ([], [REALIZATION]):
        return data
    if REALIZATION in data.dims:
        data = data.squeeze(REALIZATION)
    return data.drop_vars(REALIZATION, errors="ignore").rename({found[0]: REALIZATION})


def _grid(data: xr.DataArray, unit: str | None) -> Grid:
    dims = [dim for dim in data.dims if dim != REALIZATION and data.sizes[dim] != 1]
    if not data.size or not 1 <= len(dims) <= 3:
        raise ValueError(
            f"fit needs values along 1 to 3 axes, got the sizes {dict(data.sizes)}; a dimension of "
            f"independent repeats must be called {REALIZATION!r}"
        )
    along = [name for name, labels in data.coords.items() if labels.dims == tuple(dims)]
    if len(dims) == 1 and along and (dims[0] not in along or dims[0] == "point"):
        raise ValueError(
            f"the array lists points along {dims[0]!r}, and is not a grid; {_AT_POINTS}"
        )
    try:
        with warnings.catch_warnings(action="ignore"):  # of labels, which a model does not keep
            return Grid.like(data, unit=unit)
    except ValueError as error:
        text = str(error).replace("Grid.like(", "fit(")
        if "evenly spaced" in text:
            text = f"{text.partition(';')[0]}; resample the array, or {_AT_POINTS}"
        raise ValueError(text) from None


def _tile(chunk: Sequence[int], shape: Sequence[int], halo: Sequence[int]) -> list[int]:
    """Multiples or fractions of a chunk, at least as wide as the halo."""
    sizes = list(chunk)
    while math.prod(sizes) > 4 * _TILE_VALUES:
        sizes[np.argmax(sizes)] = math.ceil(max(sizes) / 2)
    sizes = [s * max(math.ceil(h / s), 1) for s, h in zip(sizes, halo, strict=True)]
    while 2 * math.prod(map(min, sizes, shape)) <= _TILE_VALUES:
        if not (short := [axis for axis, n in enumerate(shape) if sizes[axis] < n]):
            break
        sizes[min(reversed(short), key=sizes.__getitem__)] *= 2
    return list(map(min, sizes, shape))


def _starts(array: Any) -> list[Integers]:
    return [np.cumsum((0, *sizes[:-1])) for sizes in array.chunks]


def _tiles(array: Any, padded: Any) -> Iterator[tuple[tuple[int, ...], tuple[int, ...], Any]]:
    """Each tile's first index, its own shape, and its lazy values with their halo."""
    starts, delayed = _starts(array), padded.to_delayed()
    for index in np.ndindex(array.numblocks):
        corner = tuple(int(start[i]) for start, i in zip(starts, index, strict=True))
        shape = tuple(sizes[i] for sizes, i in zip(array.chunks, index, strict=True))
        yield corner, shape, delayed[index]


def _numbers(tile: Any) -> Floats:
    return np.ma.filled(tile.astype(np.float64, copy=False), np.nan)


def _take(tile: Any, flat: Any) -> tuple[Floats, int, float, float]:
    values = _numbers(tile)
    known = values[~np.isnan(values)]
    return values.take(flat), known.size, known.min(initial=np.inf), known.max(initial=-np.inf)


class _Summing:
    """A tuple belongs to the tile that holds its first corner, and to the block of its middle."""

    def __init__(self, wanted: Sequence[Tuples], sides: Sequence[int]) -> None:
        self._wanted, self._sides = wanted, sides

    def on(self, corner: Sequence[int], shape: Sequence[int], tile: Any) -> dict[int, Any]:
        values, found = _numbers(tile), {}
        known = ~np.isnan(values)
        prepared = {how: how(values) for how in {one.prepare for one in self._wanted}}
        for number, one in enumerate(self._wanted):
            lag, strides = np.array([0, *one.lag]), np.array([1, *one.strides])
            extent, first = np.abs(lag) * (one.length - 1), -np.asarray(corner) % strides
            stop = np.minimum(shape, values.shape - extent)
            if (stop <= first).any():
                continue
            offsets = [j * lag + extent * (lag < 0) for j in range(one.length)]
            windows = [tuple(map(slice, first + at, stop + at, strides)) for at in offsets]
            complete = np.logical_and.reduce([known[window] for window in windows])
            middles = map(np.arange, corner + first, corner + stop, strides)
            blocks = [
                (m + e // 2) // s for m, e, s in zip(middles, extent, self._sides, strict=True)
            ]
            box, cuts = zip(*(np.unique(line, return_index=True) for line in blocks), strict=True)
            terms = one.terms([prepared[one.prepare][window] for window in windows], complete)
            sums = [_by_block(complete, cuts), *(_by_block(term, cuts) for term in terms)]
            found[number] = np.ix_(*box), np.array(sums)
        return found


def _by_block(term: Any, cuts: Sequence[Integers]) -> Floats:
    for axis in reversed(range(len(cuts))):
        term = np.add.reduceat(term, cuts[axis], axis, np.float64)
    return term
