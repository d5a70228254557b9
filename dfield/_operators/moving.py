"""One stencil moved across a grid, or a few that take turns."""

import functools
import itertools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dfield._geometry.cells import Box, shape_of, size_of, slices, tiles
from dfield._geometry.domains import Domain
from dfield._operators.base import (
    CHUNK_VALUES,
    NOISE_AT_ONCE,
    Halo,
    Operator,
    Rates,
    WindowOperator,
    batches,
)
from dfield._operators.convolution import CACHE_BYTES, Convolver, cost
from dfield._operators.noise import Noise
from dfield._weights import Footprints, Lattice, Row

# A fixed model of the time in nanoseconds, so that the choice of route never depends on timing.
_PER_PHASE, _PER_DRAW, _PER_PRODUCT = 50_000, 5.0, 0.4
#: A convolution takes this much longer than the model that ranks its routes says.
_SLOWER = 1.3
#: Small realisations are drawn together up to this many cells, which stay in the cache.
_BATCH_CELLS = 2**17


class MovingAverage(Operator):
    """Output i takes the stencil from the cell `stencil.first + i·strides`.

    With r cells to a grid step, the cells fall into r^d phases. Each is a plain correlation on a
    block of the window's size, so memory does not grow with r.
    """

    def __init__(self, stencil: Row, strides: tuple[int, ...]) -> None:
        self.stencil, self.strides = stencil, strides
        self.refinement = tuple(map(abs, strides))

    def __reduce__(self) -> Any:
        return MovingAverage, (self.stencil, self.strides)

    @functools.cached_property
    def halo(self) -> Halo:
        return Halo(tuple(self.stencil.first.tolist()), self.stencil.weights.shape, self.strides)

    def row(self, shape: tuple[int, ...], flat: int) -> Row:
        """The weights of one output point, on a grid of this shape."""
        index = np.array(np.unravel_index(flat, shape))
        return Row(self.stencil.first + index * self.strides, self.stencil.weights)

    def chunk_points(self, realizations: int, footprint: float) -> float:
        """Fine cells make a point dear, and a wide stencil makes a small chunk mostly halo."""
        wide = min((2 * self.halo.widths).prod(), 2**24)
        return max(CHUNK_VALUES / math.prod(self.refinement), 2**16, wide)

    def apply(self, noise: Noise, window: Box, out: NDArray[Any], *, add: bool = False) -> None:
        """With `add`, the field is added to `out`, which is float64."""
        if not self._by_phases(shape_of(window)):
            for part in tiles(window, self._tile(shape_of(window))):
                self._sum_directly(noise, part, out[:, *slices(part, window)], add)
            return
        block = math.prod(n + m for n, m in zip(shape_of(window), self._phase_shape, strict=True))
        for some in batches(len(noise), _BATCH_CELLS / block):
            self._sum_phases(noise.part(some), window, self._ascending(out[some]), add)

    def explain(self, shape: tuple[int, ...]) -> str:
        direct = not self._by_phases(shape) or cost(self._phase_shape, shape)[2] == "direct"
        return "a direct sum" if direct else "FFT tiles, with large increments summed directly"

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        stencil = self.stencil.weights.nbytes
        if not self._by_phases(shape):
            return stencil + 16 * max(NOISE_AT_ONCE, self.stencil.weights.size)
        block = math.prod(n + m for n, m in zip(shape, self._phase_shape, strict=True))
        phases, each = math.prod(map(len, self._offsets)), cost(self._phase_shape, shape)[1]
        spectra = min((phases - 1) * each, CACHE_BYTES)
        return 2 * stencil + 8 * min(phases, 2) * max(block, _BATCH_CELLS) + each + spectra

    @property
    def _phase_shape(self) -> tuple[int, ...]:
        return tuple(
            -(-n // r) for n, r in zip(self.stencil.weights.shape, self.refinement, strict=True)
        )

    @property
    def _offsets(self) -> list[range]:
        return [
            range(min(pair))
            for pair in zip(self.stencil.weights.shape, self.refinement, strict=True)
        ]

    @functools.cached_property
    def _phases(self) -> list[tuple[tuple[int, ...], tuple[int, ...], Convolver]]:
        """The offset, shape and convolver of each phase that has any weight."""
        phases = []
        for offset in itertools.product(*self._offsets):
            part = self.stencil.weights[
                *map(slice, offset, itertools.repeat(None), self.refinement)
            ]
            if part.any():
                phases.append((offset, part.shape, Convolver(part)))
        return phases

    def work(self, window: Box, realizations: int, rates: Rates) -> float:
        shape, cells = shape_of(window), size_of(self.halo.cells(window))
        if not self._by_phases(shape):
            products = size_of(window) * self.stencil.weights.size
            return realizations * (rates.draw * cells + _PER_PRODUCT * products)
        phases = math.prod(map(len, self._offsets))
        block = math.prod(n + m - 1 for n, m in zip(shape, self._phase_shape, strict=True))
        calls = realizations / min(max(_BATCH_CELLS // block, 1), realizations)
        each = rates.draw * block + _SLOWER * cost(self._phase_shape, shape)[0]
        return phases * (calls * _PER_PHASE + realizations * each)

    def _by_phases(self, shape: tuple[int, ...]) -> bool:
        phases = math.prod(map(len, self._offsets))
        block = math.prod(n + m - 1 for n, m in zip(shape, self._phase_shape, strict=True))
        by_phases = phases * (_PER_PHASE + _PER_DRAW * block + cost(self._phase_shape, shape)[0])
        products = math.prod(shape) * self.stencil.weights.size
        drawn = size_of(self.halo.cells(tuple(map(range, shape))))
        return phases == 1 or by_phases < _PER_DRAW * drawn + _PER_PRODUCT * products

    def _ascending(self, out: NDArray[Any]) -> NDArray[Any]:
        return out[:, *(slice(None, None, 1 if r > 0 else -1) for r in self.strides)]

    def _sum_phases(self, noise: Noise, window: Box, out: NDArray[Any], add: bool) -> None:
        corner = [k.start for k in self.halo.cells(window)]
        # float32 is rounded once, at the end.
        total = out if len(self._phases) == 1 or out.dtype == np.float64 else np.empty(out.shape)
        if not (self._phases or add):
            total[...] = 0
        for number, (offset, shape, convolver) in enumerate(self._phases):
            box = tuple(
                range(k + o, k + o + r * (len(i) + m - 2) + 1, r)
                for k, o, r, i, m in zip(
                    corner, offset, self.refinement, window, shape, strict=True
                )
            )
            convolver.apply(noise.read(box), total, add=add or number > 0)
        if total is not out:
            out[...] = total

    def _tile(self, shape: tuple[int, ...]) -> list[int]:
        """The sides of a part of the window whose cells fit in memory."""
        sides, limit = list(shape), max(NOISE_AT_ONCE, 2 * self.stencil.weights.size)
        while size_of(self.halo.cells(tuple(map(range, sides)))) > limit:
            spans = np.subtract(sides, 1) * self.refinement / self.stencil.weights.shape
            sides[spans.argmax()] = -(-sides[spans.argmax()] // 2)
        return sides

    def _sum_directly(self, noise: Noise, window: Box, out: NDArray[Any], add: bool) -> None:
        weights, cells = self.stencil.weights, self.halo.cells(window)
        terms = "...{0},{0}->...".format("ijkl"[: weights.ndim])
        every = tuple(slice(None, None, r) for r in self.refinement)
        for some in batches(len(noise), _BATCH_CELLS / size_of(cells)):
            # One layout, and a sum for each realisation, fix the order in which terms are added.
            blocks = np.ascontiguousarray(noise.part(some).read(cells))
            views = sliding_window_view(blocks, weights.shape, tuple(range(1, blocks.ndim)))[
                :, *every
            ]
            sums = self._ascending(np.array([np.einsum(terms, view, weights) for view in views]))
            out[some] = out[some] + sums if add else sums


_MAX_PERIOD, _MAX_STENCILS, _MAX_WEIGHTS = 16, 256, 2**24
#: With fewer points to each stencil, computing every point's own weights is as quick.
_MIN_POINTS = 64


@dataclass(frozen=True, eq=False)
class Interleaved(WindowOperator):
    """If q steps make a whole number of cells, every q-th point shares a stencil."""

    periods: tuple[int, ...]
    #: The moving average over the points that start at each offset.
    parts: dict[tuple[int, ...], MovingAverage]

    technique = "interleaved moving averages"

    @classmethod
    def of(cls, lattice: Lattice, grid: Domain, hull: Box) -> "Interleaved | None":
        if not (lattice.kernel._stationary and grid.axes):
            return None
        ratios = np.abs([axis.step for axis in grid.axes.values()]) / lattice.cell
        periods = tuple(Fraction(r).limit_denominator(_MAX_PERIOD).denominator for r in ratios)

        def footprint(index: tuple[int, ...]) -> Footprints:
            flat = np.ravel_multi_index(index, grid.shape)
            return lattice.footprints(grid.positions(np.array([flat])))

        cells = size_of(footprint((0,) * len(periods)).hull())
        strides = grid.strides(lattice.space, lattice.cell / periods)
        most = min(_MAX_STENCILS, math.prod(grid.shape) / _MIN_POINTS, _MAX_WEIGHTS / cells)
        if strides is None or math.prod(periods) > most:
            return None
        offsets = itertools.product(*map(range, map(min, periods, grid.shape)))
        return cls(periods, {at: MovingAverage(footprint(at).row(), strides) for at in offsets})

    def apply(self, noise: Noise, window: Box, out: NDArray[Any]) -> None:
        for offset, moving in self.parts.items():
            axes = list(zip(window, offset, self.periods, strict=True))
            where = [slice((a - k.start) % q, None, q) for k, a, q in axes]
            own = tuple(range(-((a - k.start) // q), -((a - k.stop) // q)) for k, a, q in axes)
            if size_of(own):
                moving.apply(noise, own, out[:, *where])

    def work(self, window: Box, realizations: int, rates: Rates) -> float:
        own = tuple(range(-(-len(k) // q)) for k, q in zip(window, self.periods, strict=True))
        return len(self.parts) * next(iter(self.parts.values())).work(own, realizations, rates)

    def scratch(self, shape: tuple[int, ...], realizations: int) -> int:
        own = tuple(-(-n // q) for n, q in zip(shape, self.periods, strict=True))
        each = next(iter(self.parts.values())).scratch(own, realizations)
        return each + min((len(self.parts) - 1) * each, CACHE_BYTES)
