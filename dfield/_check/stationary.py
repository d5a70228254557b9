"""A field with one law everywhere: averages over space and realisations alike."""

import itertools
import math
from typing import Any

import numpy as np

from dfield._check.field import Field
from dfield._check.predictions import Index, Predictions
from dfield._check.tally import Design, Tally

_GROUPS = 128
#: A block is at least this many times as wide as the range of dependence.
_BLOCK_REACHES = 3
#: Points closer than this part of that range say much the same, so one stands for them all.
_THINNING = 12
#: About this many points make any margin smaller than matters.
_ENOUGH = 2**23


def tally_over_space(field: Field, predictions: Predictions) -> list[Tally]:
    centre = tuple(size // 2 for size in field.shape[1:])
    reach = predictions.reach(centre)
    shape = field.tile_shape(reach)
    strides = _strides(field.shape, reach, shape)
    blocks = _blocks(field.shape, reach)
    tallies = {}
    for lag in [None, *(lags(reach, shape[1:]) if predictions.differences else [])]:
        # Any two points of the grid will do, and the first always has room for its partner.
        base = (0,) * len(centre)
        pair = (centre, None) if lag is None else (lag, base)
        design = _design(field.shape, shape, reach, lag or base, strides, blocks)
        tallies[lag] = predictions.tally(predictions.name(lag), [pair], design)
    for corner, values in field.tiles(shape):
        for lag, tally in tallies.items():
            _add(tally, values, corner, lag, strides, blocks, field.shape)
    return list(tallies.values())


def lags(reach: Index, room: Index) -> list[Index]:
    """A short and a long lag on each axis, and diagonals, which tell a rotation from its mirror."""
    axes = [axis for axis, size in enumerate(room) if size > 1]

    def lag(along: tuple[int, ...], part: int) -> Index:
        steps = (max(min(r, n) // part, 1) for r, n in zip(reach, room, strict=True))
        return tuple(step if axis in along else 0 for axis, step in enumerate(steps))

    straight = [lag((axis,), part) for axis in axes for part in (16, 3)]
    return list(dict.fromkeys(straight + [lag(two, 6) for two in itertools.combinations(axes, 2)]))


def _strides(sizes: Index, reach: Index, tile: Index) -> Index:
    strides = [max(min(r, side) // _THINNING, 1) for r, side in zip(reach, tile[1:], strict=True)]
    while math.prod(sizes) > _ENOUGH * math.prod(strides):
        free = [axis for axis, stride in enumerate(strides) if 4 * stride < tile[axis + 1]]
        if not free:
            break
        axis = min(free, key=lambda axis: strides[axis] / reach[axis])
        strides[axis] += max(strides[axis] // 4, 1)
    return (1, *strides)


def _blocks(sizes: Index, reach: Index) -> Index:
    """How many groups along each axis. Realisations come first: they are truly independent."""
    blocks = [min(sizes[0], _GROUPS)] + [1] * len(reach)
    while math.prod(blocks) < _GROUPS:
        widths = [n / (b + 1) / r for n, b, r in zip(sizes[1:], blocks[1:], reach, strict=True)]
        if max(widths) < _BLOCK_REACHES:
            break
        blocks[1 + widths.index(max(widths))] += 1
    return tuple(blocks)


def _design(
    sizes: Index, tile: Index, reach: Index, lag: Index, strides: Index, blocks: Index
) -> Design:
    independent, inflation = float(sizes[0]), 1.0
    for axis, size in enumerate(sizes[1:], start=1):
        span = reach[axis - 1] + lag[axis - 1]
        # A pair must lie within one tile.
        usable = size - lag[axis - 1] * math.ceil(size / tile[axis])
        independent *= max(usable // (strides[axis] * math.ceil(span / strides[axis])), 1)
        if blocks[axis] > 1:
            # Correlation acts over half the span at most on average; that much leaves each block.
            inflation /= 1 - (span - 1) / 2 / (size / blocks[axis])
    return Design(math.prod(blocks), independent, inflation)


def _add(
    tally: Tally,
    values: Any,
    corner: Index,
    lag: Index | None,
    strides: Index,
    blocks: Index,
    sizes: Index,
) -> None:
    shift = (0,) * values.ndim if lag is None else (0, *lag)
    starts = [
        np.arange(-at % stride, side - step, stride)
        for at, stride, side, step in zip(corner, strides, values.shape, shift, strict=True)
    ]
    block = [(at + i) * b // n for at, i, b, n in zip(corner, starts, blocks, sizes, strict=True)]
    if not all(map(len, starts)):
        return
    groups = np.ravel_multi_index(np.ix_(*block), blocks).ravel()

    def column(offsets: Index) -> Any:
        cut = zip(starts, offsets, strides, strict=True)
        return values[tuple(slice(i[0] + o, i[-1] + o + 1, s) for i, o, s in cut)].reshape(-1, 1)

    tally.add(groups, column(shift), None if lag is None else column((0,) * values.ndim))
