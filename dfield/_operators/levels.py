"""The sum over the levels on a grid: a convolution on each, interpolated to the one below."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfield._arrays import Floats
from dfield._compile import compiled, inlined
from dfield._geometry.cells import Box, shape_of, size_of, slices, tiles
from dfield._operators.base import CHUNK_VALUES, Operator, Rates, batches
from dfield._operators.convolution.convolver import CACHE_BYTES
from dfield._operators.level_noise import LevelNoise
from dfield._operators.level_stencils import Midpoint, Stencils, cells_per_point
from dfield._operators.moving import MovingAverage
from dfield._operators.noise import HeldNoise, Noise
from dfield._weights import Row

#: The increments of one pass through the levels.
_CELLS_AT_ONCE = 2**21
#: Nanoseconds: for a step down the tree along one axis, however few its cells, and for a point.
PER_LEVEL, _PER_POINT = 60_000.0, 3.0
#: About how many levels lie between a field's top level and the roots.
_ROOT_LEVELS = 8


class LevelSums(Operator):
    """Output i is the node `first + i·strides`. With `nonnegative`, nothing falls below 0."""

    technique = "a stencil on each level, with the coarse ones interpolated"

    def __init__(
        self, stencils: Stencils, first: Sequence[int], strides: Sequence[int], nonnegative: bool
    ) -> None:
        self.stencils, self.first, self.strides = stencils, tuple(first), tuple(strides)
        self.nonnegative = nonnegative
        self._top, self._steps = max(stencils.rows), tuple(map(abs, strides))
        # Each works on its own block of increments, whose first cell it counts as 0.
        self._averages = {level: self._average(row, level) for level, row in stencils.rows.items()}
        self._remainder = stencils.remainder and self._average(stencils.remainder, 0)

    def _average(self, row: Row, level: int) -> MovingAverage:
        """Below level 0, the cells between two points' stencils are left out of the block."""
        strides = [1 if level > 0 else step << -level for step in self._steps]
        strides = list(map(min, strides, row.weights.shape)) if level < 0 else strides
        return MovingAverage(Row(np.zeros_like(row.first), row.weights), tuple(strides))

    def node(self, index: Sequence[int]) -> list[int]:
        return [j + r * int(i) for j, r, i in zip(self.first, self.strides, index, strict=True)]

    def nodes(self, window: Box) -> list[Box]:
        """By level from 0 up, the rising nodes that these outputs need."""
        ends = zip(
            self.node([k[0] for k in window]), self.node([k[-1] for k in window]), strict=True
        )
        boxes = [
            tuple(range(min(e), max(e) + 1, r) for e, r in zip(ends, self._steps, strict=True))
        ]
        for _ in range(self._top):
            boxes.append(tuple(range((k[0] >> 1) - 1, (k[-1] >> 1) + 3) for k in boxes[-1]))
        return boxes

    def cells(self, nodes: Box, row: Row, level: int, *, sparse: bool = True) -> list[Any]:
        """On each axis, the cells under a level's stencil at its `nodes`."""
        zero = self.stencils.cell_of([0] * len(nodes), level)
        scale, lines = 2 ** max(-level, 0), []
        for k, at, first, n in zip(nodes, zero, row.first.tolist(), row.weights.shape, strict=True):
            start, stop = k[0] * scale + at + first, k[-1] * scale + at + first + n
            apart = sparse and level < 0 and k.step * scale > n and len(k) > 1
            starts = np.arange(start, stop, k.step * scale) if apart else None
            lines.append(
                range(start, stop) if starts is None else np.add.outer(starts, range(n)).ravel()
            )
        return lines

    def chunk_points(self, realizations: int, footprint: float) -> float:
        return max(CHUNK_VALUES / cells_per_point(self.stencils.rows, self._steps), 2**14)

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        tile = tuple(self._tile(shape))
        nodes = self.nodes(tuple(map(range, tile)))
        sums = (a.scratch(shape_of(nodes[max(n, 0)]), 1) for n, a in self._averages.items())
        cells = max(self._size(nodes), _CELLS_AT_ONCE)
        return max(sums) + 8 * 8 * cells + min(8 * 4 * cells, CACHE_BYTES)

    def work(self, window: Box, realizations: int, rates: Rates) -> float:
        tile = tuple(map(range, self._tile(shape_of(window))))
        nodes, d, finest = self.nodes(tile), len(tile), min(self._averages)
        cells = self._wanted(nodes).items()
        draws = sum(math.prod(map(len, k)) * rates.on_level(n - finest, d) for n, k in cells)
        draws += bool(self._remainder) * size_of(nodes[0]) * rates.draw
        passes = max(realizations / max(_CELLS_AT_ONCE // 8 // self._size(nodes), 1), 1)
        each = realizations * draws + passes * d * PER_LEVEL * (len(nodes) - finest + _ROOT_LEVELS)
        return (each + self.summing(tile, realizations)) * size_of(window) / size_of(tile)

    def summing(self, window: Box, realizations: int) -> float:
        """The nanoseconds that the stencils take, on increments that are at hand."""
        nodes, free = self.nodes(window), Rates(0.0, 0.0, 0.0, 0.0)
        averages = [*self._averages.items(), *([(0, self._remainder)] if self._remainder else [])]
        boxes = ((tuple(map(range, shape_of(nodes[max(n, 0)]))), one) for n, one in averages)
        sums = sum(one.work(box, realizations, free) for box, one in boxes)
        return sums + realizations * size_of(window) * _PER_POINT

    def _wanted(self, nodes: list[Box]) -> dict[int, list[Any]]:
        rows = self.stencils.rows
        return {level: self.cells(nodes[max(level, 0)], row, level) for level, row in rows.items()}

    def _size(self, nodes: list[Box]) -> int:
        """The most values that one level holds for a realisation."""
        blocks = [math.prod(map(len, lines)) for lines in self._wanted(nodes).values()]
        return max(*blocks, math.prod(k[-1] - k[0] + 1 for k in nodes[0]))

    def _tile(self, shape: tuple[int, ...]) -> list[int]:
        """The sides of a part of the window whose finest cells fit in memory."""
        sides = list(shape)
        per_point = max(math.prod(a.strides) for a in self._averages.values())
        most = max(2 * _CELLS_AT_ONCE, *(4 * r.weights.size for r in self.stencils.rows.values()))
        while math.prod(sides) * max(per_point, math.prod(self._steps)) > most and max(sides) > 1:
            sides[int(np.argmax(sides))] = -(-max(sides) // 2)
        return sides

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        assert isinstance(noise, LevelNoise)
        rising = [slice(None, None, 1 if r > 0 else -1) for r in self.strides]
        for part in tiles(window, self._tile(shape_of(window))):
            nodes = self.nodes(part)
            for some in batches(len(noise), _CELLS_AT_ONCE / 8 / self._size(nodes)):
                self._sum(noise.part(some), nodes, out[some, *slices(part, window)][:, *rising])

    def _sum(self, noise: LevelNoise, nodes: list[Box], out: NDArray[Any]) -> None:
        increments = noise.levels(self._wanted(nodes))
        origins = self._at_origin(noise, nodes) if self.stencils.pinned else {}
        total = None
        for level in range(self._top, min(*self._averages, 0) - 1, -1):
            box = nodes[max(level, 0)]
            if total is not None and level >= 0:
                total = _interpolated(total, nodes[level + 1], box, self.stencils.midpoint)
            if level in self._averages:
                block, average = next(increments)[1], self._averages[level]
                total = self._added(total, average, block, box, origins.get(level))
        if self._remainder and (row := self.stencils.remainder):
            block = noise.remainder.read(tuple(self.cells(nodes[0], row, 0)))
            total = self._added(total, self._remainder, block, nodes[0], origins.get(None))
        assert total is not None
        out[...] = np.maximum(total, 0.0, out=total) if self.nonnegative else total

    def _added(
        self, total: Floats | None, average: MovingAverage, block: Floats, box: Box, origin: Any
    ) -> Floats:
        """`total` plus one level's field. `origin` is its value at node 0, if that is elsewhere."""
        shape, pinned = shape_of(box), self.stencils.pinned
        own = np.empty((len(block), *shape)) if total is None or pinned else total
        held = HeldNoise(block, (0,) * len(box))
        average.apply(held, tuple(map(range, shape)), own, add=own is total)
        if pinned:  # level by level, since the far ones are huge and nearly constant
            if origin is None:
                zero: Any = (slice(None), *(k.index(0) for k in box))
                origin = own[zero].copy()
            own -= origin.reshape(-1, *[1] * len(box))
        return own if total is None or own is total else np.add(total, own, out=total)

    def _at_origin(self, noise: LevelNoise, nodes: list[Box]) -> dict[int | None, Floats]:
        """The values at node 0, on the levels whose `nodes` lack it; None is the remainder."""
        rows, zero = self.stencils.rows, (range(1),) * len(self.first)
        lacking = [level for level in rows if not all(0 in k for k in nodes[max(level, 0)])]
        wanted = {level: self.cells(zero, rows[level], level) for level in lacking}
        found: dict[int | None, Floats] = {
            level: np.tensordot(block, rows[level].weights, len(zero))
            for level, block in (noise.levels(wanted) if wanted else ())
        }
        if (row := self.stencils.remainder) and 0 in found:
            found[None] = np.tensordot(noise.remainder.read(row.box), row.weights, len(zero))
        return found


def _interpolated(values: Floats, coarse: Box, fine: Box, midpoint: Midpoint) -> Floats:
    """From the `coarse` nodes to the `fine` ones of the level below, the last axis first."""
    for axis in reversed(range(len(fine))):
        k, lead = fine[axis], values.shape[: axis + 1]
        lines = values.reshape(math.prod(lead), values.shape[axis + 1], -1)
        halved = np.empty((len(lines), len(k), lines.shape[2]))
        _halve(lines, k[0] - 2 * coarse[axis][0], k.step, midpoint, halved)
        values = halved.reshape(*lead, len(k), *values.shape[axis + 2 :])
    return values


@compiled
def _halve(coarse: Floats, first: int, step: int, midpoint: Midpoint, fine: Floats) -> None:
    """Along the middle axis, `fine[:, i]` lies `first + i·step` half steps from `coarse[:, 0]`."""
    for line in range(len(fine)):
        if fine.shape[2] == 1:
            source, target = coarse[line].reshape(-1), fine[line].reshape(-1)
            for i in range(len(target)):
                at = np.uint64(first + i * step)
                k, one = at >> np.uint64(1), np.uint64(1)
                between = _midpoint(
                    midpoint, source[k - one], source[k], source[k + one], source[k + one + one]
                )
                target[i] = between if at & one else source[k]
            continue
        for i in range(fine.shape[1]):
            j, target = (first + i * step) >> 1, fine[line, i]
            a, b, c, d = (
                coarse[line, j - 1],
                coarse[line, j],
                coarse[line, j + 1],
                coarse[line, j + 2],
            )
            if (first + i * step) & 1:
                for m in range(len(target)):
                    target[m] = _midpoint(midpoint, a[m], b[m], c[m], d[m])
            else:
                for m in range(len(target)):
                    target[m] = b[m]


@inlined
def _midpoint(shares: Midpoint, a: float, b: float, c: float, d: float) -> float:
    return shares[0] * (b + c) + shares[1] * (a + d)
