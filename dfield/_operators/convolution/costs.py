"""Choose the route and the tile shape from a fixed model of their cost.

The model never looks at a clock or at the CPU, so equal shapes always give equal bits. Its
constants are nanoseconds, of which only the ratios steer the choice.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from dfield._operators.convolution.direct import BATCH
from dfield._operators.convolution.tables import Geometry, Shape, factorize, tile_strides
from dfield._operators.convolution.vectors import DOUBLE, LANES, VECTOR
from dfield._operators.convolution.views import AXES

Route = Literal["fft", "tile", "point"]
ROUTES: tuple[Route, ...] = ("fft", "tile", "point")

_STAGE = {2: 0.13, 3: 0.15, 4: 0.15, 5: 0.2, 6: 0.2, 7: 0.26, 8: 0.21, 9: 0.28, 10: 0.28}  # by cell
_FFT_CELL, _FFT_ROW, _FFT_PANEL, _FFT_TILE = 0.4, 20.0, 60.0, 2000.0
_FOLD_CELL = 0.3
_SPECTRUM = 0.15  # tiles; it is often cached
_DIRECT_CELL, _DIRECT_ROW, _DIRECT_TILE, _DIRECT_TAP = 0.2, 8.0, 100.0, 0.07
_POINT, _POINT_ROW, _POINT_TAP = 15.0, 5.0, 0.18
_OUTPUT = 1.2  # to move one point's noise and result, whatever the route
_STRIDED_CELL = 1.5
_CACHED_CELLS = 2**16  # in a tile that stays in the second-level cache
_SHARED_CELLS = 2**20  # and in its share of the third
_SMALL_TILE = 2**22  # cells that any stencil may use
_SHORT = 64  # a last axis shorter than this may trade places with the longest


class Layout(NamedTuple):
    """How to compute one block. The tile has four axes, taken from the block in `order`."""

    time: float
    route: Route
    order: Shape
    tile: Shape
    strides: Shape
    scratch: int  # bytes
    geometry: Geometry | None = None


@functools.lru_cache(maxsize=1024)
def choose_layout(stencil: Shape, out: Shape, routes: tuple[Route, ...] = ROUTES) -> Layout:
    """The cheapest layout for shapes of equal length, none of them empty."""
    lift = (1,) * (AXES - len(out))
    stencil, out = lift + stencil, lift + out
    noise = [n + m - 1 for n, m in zip(out, stencil, strict=True)]
    orders = [tuple(range(AXES))]
    longest = noise.index(max(noise))
    if noise[-1] < min(_SHORT, noise[longest]):
        orders.append((*(axis for axis in range(AXES) if axis != longest), longest))
    options = []
    for order in orders:
        shapes = tuple(stencil[axis] for axis in order), tuple(out[axis] for axis in order)
        strided = math.prod(noise[order[-1] + 1 :]) > 1
        for route in routes:
            for layout in _OPTIONS[route](*shapes, order):
                reads = math.prod(out) * math.prod(stencil) / 4 if route == "point" else 0
                extra = strided * _STRIDED_CELL * max(reads, math.prod(noise))
                options.append(layout._replace(time=layout.time + extra + _OUTPUT * math.prod(out)))
    return min(options, key=lambda layout: layout.time)


def _point_layouts(stencil: Shape, out: Shape, order: Shape) -> list[Layout]:
    row = _POINT_ROW + _POINT_TAP * _round_up(stencil[-1], LANES)
    time = _DIRECT_TILE + math.prod(out) * (_POINT + math.prod(stencil[:-1]) * row)
    tile = (1, 1, 1, min(out[-1], _CACHED_CELLS))
    return [Layout(time, "point", order, tile, (0, 0, 0, DOUBLE), tile[-1] * DOUBLE + VECTOR)]


def _tile_layouts(stencil: Shape, out: Shape, order: Shape) -> list[Layout]:
    choices = [
        sorted({m - 1 + min(n, 4**power) for power in range(8)})
        for m, n in zip(stencil, out, strict=True)
    ]
    tiles = _Tiles(stencil, out, choices)
    results = 0.0  # from the first to the last in memory, with what lies between
    for length, m in zip(tiles.lengths, stencil, strict=True):
        results = results * length + (length - m)
    taps = math.prod(stencil[:-1]) * (stencil[-1] + 0.5)
    sums = (results + BATCH // DOUBLE) * taps * _DIRECT_TAP
    moves = tiles.cells * (_DIRECT_CELL + _spill(tiles.cells)) + tiles.rows * _DIRECT_ROW
    time, tile = tiles.cheapest(tiles.count * (_DIRECT_TILE + moves + sums))
    strides = tuple(DOUBLE * math.prod(tile[axis + 1 :]) for axis in range(AXES))
    return [Layout(time, "tile", order, tile, strides, DOUBLE * math.prod(tile) + BATCH + VECTOR)]


def _fft_layouts(stencil: Shape, out: Shape, order: Shape) -> list[Layout]:
    options = [_plain_fft(stencil, out)]
    if math.prod(stencil[:-1]) == 1:
        options.append(_folded_fft(stencil[-1], out))
    return [
        Layout(time, "fft", order, tile, tile_strides(tile, geometry), geometry.scratch, geometry)
        for time, tile, geometry in options
    ]


_OPTIONS = {"fft": _fft_layouts, "tile": _tile_layouts, "point": _point_layouts}


def _plain_fft(stencil: Shape, out: Shape) -> tuple[float, Shape, Geometry]:
    multiples = (1,) * (AXES - 1) + (2 * LANES,)
    choices = [_fft_lengths(*axis) for axis in zip(stencil, out, multiples, strict=True)]
    tiles = _Tiles(stencil, out, choices)
    transformed = [*choices[:-1], [length // 2 for length in choices[-1]]]
    stages = sum(np.ix_(*([_stage_time(n) for n in lengths] for lengths in transformed)))
    one = _fft_time(_round_up(tiles.rows, LANES), tiles.lengths[-1], stages)
    # A panel needs at least one stage. Tiles of one row are folded instead.
    time, tile = tiles.cheapest(np.where(tiles.rows > 1, (tiles.count + _SPECTRUM) * one, np.inf))
    return time, tile, Geometry(math.prod(tile[:-1]), tile[-1] // 2, folded=False)


def _folded_fft(taps: int, out: Shape) -> tuple[float, Shape, Geometry]:
    longest = max(2 * taps, min(_SMALL_TILE, 2 * (taps + out[-1])), 2 * LANES * LANES)
    # Rows are an odd number of cache lines apart, so that they fall in different cache sets.
    odd = [n for n in _smooth(math.isqrt(longest) // 2) if n % 2]
    row_choices = LANES * np.array(odd)
    length_choices = LANES * np.array(_smooth(math.isqrt(longest) // 2))
    rows, lengths = np.ix_(row_choices, length_choices)
    stages = sum(
        np.ix_(*(list(map(_stage_time, n.tolist())) for n in (row_choices, length_choices)))
    )
    cells = 2 * rows * lengths
    count = math.prod(out[:-1]) * np.ceil(out[-1] / np.maximum(cells - taps + 1, 1))
    one = _fft_time(rows, 2 * lengths, stages + _FOLD_CELL) + cells * _spill(2 * cells) / 2
    times = np.where((cells >= taps) & (cells <= longest), (count + _SPECTRUM) * one, np.inf)
    i, j = np.unravel_index(times.argmin(), times.shape)
    geometry = Geometry(int(row_choices[i]), int(length_choices[j]), folded=True)
    return float(times[i, j]), (1, 1, 1, int(cells[i, j])), geometry


class _Tiles:
    """Every combination of the lengths on offer, as arrays that broadcast."""

    def __init__(self, stencil: Shape, out: Shape, choices: Sequence[Sequence[int]]) -> None:
        self._choices = choices
        self.lengths = np.ix_(*(np.array(lengths, dtype=float) for lengths in choices))
        self.rows = self.lengths[0] * self.lengths[1] * self.lengths[2]
        self.cells = self.rows * self.lengths[3]
        axes = zip(self.lengths, stencil, out, strict=True)
        self.count = math.prod(np.ceil(n / (length - m + 1)) for length, m, n in axes)
        self._limit = max(_SMALL_TILE, 4.5 * math.prod(stencil), self.cells.min())

    def cheapest(self, times: np.ndarray) -> tuple[float, Shape]:
        """The least time among tiles of bounded size, and its tile."""
        best = np.unravel_index(
            np.where(self.cells <= self._limit, times, np.inf).argmin(), times.shape
        )
        tile = tuple(lengths[int(i)] for lengths, i in zip(self._choices, best, strict=True))
        return float(times[best]), tile


def _fft_time(rows: np.ndarray, width: np.ndarray, stages: np.ndarray | float) -> np.ndarray:
    cells = rows * width
    by_cell = _FFT_CELL + stages + _spill(cells) + _spill(4 * LANES * rows)  # tile and panel
    return cells * by_cell + rows * _FFT_ROW + width / (2 * LANES) * _FFT_PANEL + _FFT_TILE


def _spill(cells: np.ndarray) -> np.ndarray:
    """The extra time for each cell once a tile outgrows the caches."""
    doublings = [np.log2(np.maximum(cells / size, 1)) for size in (_CACHED_CELLS, _SHARED_CELLS)]
    return 0.28 * doublings[0] + 0.7 * doublings[1]


def _fft_lengths(taps: int, outputs: int, multiple: int) -> list[int]:
    """Lengths that cover an axis with less work than any shorter one."""
    lengths, least = [], math.inf
    for length in _smooth(2 * min(taps + outputs, max(32 * taps, 4096)) // multiple + 1):
        length *= multiple
        if length >= taps:
            work = -(-outputs // (length - taps + 1)) * length * (1.2 + _stage_time(length))
            if work < least:
                lengths.append(length)
                least = work
    if taps == 1:  # rows are grouped and long ones stream well, even if the axis needs no FFT
        lengths = sorted({*lengths, *(n * multiple for n in (LANES, 32) if n * multiple < outputs)})
    return lengths


@functools.cache
def _stage_time(length: int) -> float:
    return sum(_STAGE[radix] for radix in factorize(length))


def _smooth(limit: int) -> list[int]:
    """The numbers up to a limit with no prime factor above 7."""
    numbers = [1]
    for prime in (2, 3, 5, 7):
        for number in numbers:
            if number * prime <= limit:
                numbers.append(number * prime)
    return sorted(numbers)


def _round_up(number: Any, multiple: int) -> Any:
    return -(-number // multiple) * multiple
