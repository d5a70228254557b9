"""The Haar wavelet method: cut the series at a level, then drop its smallest terms."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dfield._approximation.accuracy import Tolerance, norm_of
from dfield._approximation.haar import Haar, drop_terms, without_rounding
from dfield._approximation.lattice import Footprints, Lattice, Row
from dfield._approximation.matrix import HaarMatrix, Layout
from dfield._approximation.methods import Wavelet
from dfield._approximation.moments import error_moments
from dfield._approximation.problem import Problem
from dfield._approximation.result import Approximation, Weights
from dfield._approximation.search import MAX_FOOTPRINT, Search
from dfield._approximation.step import DEFAULT_TOLERANCE, require_room, tolerance_of
from dfield._approximation.survey import Survey, differences, survey
from dfield._model.arrays import Floats, Integers
from dfield._model.boxes import along
from dfield._model.quadrature import spread
from dfield._model.sections import Sections

#: The cut, with its quadrature and its tail, may use this share of the tolerance.
_CUT_SHARE = 0.9
#: Of that, quadrature gets this share.
_QUADRATURE_SHARE = 0.01
#: What is left for dropping ends here, short of the tolerance, since errors are estimates.
_SAFE_SHARE = 0.97
#: The most coefficients computed for a matrix: a few minutes.
_MAX_COEFFICIENTS = 2**30
_TILE_CELLS = 2**14
_CELLS_AT_ONCE = 2**17


class _Kept(NamedTuple):
    """Weights with terms dropped, the terms kept and computed, and the largest dropped norm."""

    weights: Weights
    terms: tuple[int, int]
    dropped: float


def approximate_by_wavelets(problem: Problem, method: Wavelet) -> Approximation:
    tolerance = tolerance_of(method)
    tolerance = tolerance if tolerance.given else DEFAULT_TOLERANCE
    lattice, cut = _cut_level(problem, tolerance, method.extra_levels)
    used, s = tolerance.used(cut.accuracy) / _SAFE_SHARE, problem.exponents[0]
    # Norms add as they are for s ≥ 1 and as s-th powers below; at s = 2 the parts are orthogonal.
    power = 2.0 if s == 2 and problem.measure.homogeneous else min(s, 1.0)
    share = _SAFE_SHARE * max(1 - used**power, 0.0) ** (1 / power)
    for attempt in (share, share / 4, 0.0):  # only a density can make the first one fail
        pruner = _Pruner(problem, lattice, tolerance, attempt)
        kept = pruner.stencil(cut.worst) if problem.convolves(lattice.cell) else pruner.matrix()
        found = survey(problem, lattice, kept.weights.row, bounded=False)
        if tolerance.used(found.accuracy) <= 1:
            break
    else:
        raise ValueError(f"{method} cannot meet its tolerance on this kernel; use Step")
    accuracy, power = found.accuracy, min(s, 1.0)
    if cut.accuracy.bound is not None and problem.measure.homogeneous:
        bound = (cut.accuracy.bound**power + kept.dropped**power) ** (1 / power)
        accuracy = accuracy._replace(error=min(accuracy.error, bound), bound=bound)
    parts = {
        "cut": cut.accuracy.error,
        "quadrature": pruner.quadrature(cut.worst),
        "dropped": kept.dropped,
        **({"tail": accuracy.tail} if accuracy.tail else {}),
    }
    moments = error_moments(found.comparison, accuracy.error)
    difference = differences(problem, lattice, found, kept.weights.row)
    return Approximation(
        kept.weights, accuracy, moments, found.points, difference, kept.terms, parts
    )


def _cut_level(problem: Problem, tolerance: Tolerance, extra: int) -> tuple[Lattice, Survey]:
    """The series cut at a level is the kernel's averages on that level's cells."""
    limit = float(MAX_FOOTPRINT)
    if not problem.convolves(problem.steps):
        limit = min(limit, _MAX_COEFFICIENTS / problem.size)
        if limit < 4 ** len(problem.space):
            raise ValueError(
                f"Wavelet keeps coefficients for every output point, and {problem.size:.3g} points "
                "are too many unless the kernel is stationary on a grid; use Step"
            )
    slack = _slack(problem, tolerance.scaled(_QUADRATURE_SHARE))
    lattice, found = Search(problem, "average", tolerance, _CUT_SHARE, limit, slack).run()
    lattice = replace(lattice, cell=lattice.cell / 2**extra)
    require_room(problem, lattice, 2 * limit, "use fewer extra_levels, or Step")
    return lattice, survey(problem, lattice) if extra else found


def _slack(problem: Problem, budget: Tolerance) -> float:
    """Cell averages that are each off by η add η·(cV)^(1/s) to the error; this is the η allowed."""
    sections = Sections.at(problem.kernel, problem.space, problem.at(problem.probes[:64]))
    if not (sections.bounded and problem.measure.homogeneous):
        return 0.0
    low, width = sections.low.T[..., None], (sections.high - sections.low).T[..., None]
    rows = np.arange(low.shape[1])[:, None]
    values = np.abs(sections.values(rows, low + width * spread(256, len(low))[:, None], poles=True))
    s, norms = problem.exponents[0], problem.measure.norms()
    typical = np.mean(values**s, axis=1) ** (1 / s)
    volume = width.prod(axis=0).max()
    per_unit = norm_of([c * volume for _, c in norms], problem.exponents)
    relative = budget.rtol * typical[typical > 0].min(initial=np.inf)
    slack = min(relative, budget.tol / per_unit if per_unit else np.inf)
    return float(slack) if np.isfinite(slack) else 0.0


@dataclass(frozen=True)
class _Pruner:
    """Drops terms whose sum stays within a `share` of the tolerance at each point."""

    problem: Problem
    lattice: Lattice
    tolerance: Tolerance
    share: float

    def stencil(self, flat: int) -> _Kept:
        """The basis moves with the point, so one series serves the whole grid."""
        problem = self.problem
        start, footprint = (self.lattice.place(problem.at([i])) for i in (0, flat))
        whole = start.row()
        haar = _haar_for(np.array(whole.weights.shape), math.inf)
        padded = np.pad(whole.weights, [(0, -n % haar.side) for n in whole.weights.shape])
        terms, dropped = self._prune(haar, footprint, footprint.first, padded[None])
        rebuilt = haar.inverse(terms, padded.shape)[0][tuple(map(slice, whole.weights.shape))]
        stencil = Row(whole.first, without_rounding(rebuilt, np.abs(whole.weights).max()))
        counts = int(np.count_nonzero(terms)), terms.size
        return _Kept(Weights(problem, self.lattice, stencil), counts, float(dropped[0]))

    def matrix(self) -> _Kept:
        problem = self.problem
        footprints = self.lattice.place(problem.at(np.arange(problem.size)))
        haar = _haar_for((footprints.stop - footprints.first).max(axis=0), _TILE_CELLS)
        layout = Layout.over(haar, footprints.hull(), _TILE_CELLS)
        first = footprints.first // haar.side
        spans = np.maximum(-(-footprints.stop // haar.side) - first, 1)
        block_cells = haar.side**haar.dimensions
        batch = max(1, _CELLS_AT_ONCE // (int(spans.max(axis=0).prod()) * block_cells))
        counts, columns, values, largest, dropped, nonnegative = [], [], [], [], 0.0, True
        for start in range(0, problem.size, batch):
            rows = slice(start, start + batch)
            some, span, origin = (
                footprints.take(rows),
                spans[rows].max(axis=0),
                first[rows] * haar.side,
            )
            weights = some.weights(origin, tuple(span * haar.side))
            terms, norms = self._prune(haar, some, origin, weights)
            row, block, term = np.nonzero(terms)
            blocks = first[rows][row] + np.stack(np.unravel_index(block, span), axis=-1)
            counts.append(np.bincount(row, minlength=len(some)))
            columns.append(layout.columns(blocks, term))
            values.append(terms[row, block, term])
            largest.append(np.abs(weights).reshape(len(some), -1).max(axis=1))
            dropped = max(dropped, float(norms.max()))
            nonnegative &= self._nonnegative(weights)
        starts = np.concatenate([[0], *counts]).cumsum()
        arrays = (np.concatenate(part) for part in (columns, values, largest))
        matrix = HaarMatrix(layout, starts, *arrays, nonnegative)  # type: ignore[arg-type, call-arg]
        computed = int(spans.prod(axis=1).sum()) * block_cells
        return _Kept(
            Weights(problem, self.lattice, matrix=matrix), (int(starts[-1]), computed), dropped
        )

    def quadrature(self, flat: int) -> float:
        """The norm of the doubt in one point's cell averages."""
        footprint = self.lattice.place(self.problem.at([flat]))
        shape = tuple(map(len, footprint.hull()))
        doubt = footprint.weights(footprint.first, shape, doubt=True)
        return float(self._norm(doubt, self._controls(footprint, footprint.first, shape))[0])

    def _nonnegative(self, weights: Floats) -> bool:
        return self.problem.measure.nonnegative and bool(weights.min() >= 0)

    def _prune(
        self, haar: Haar, footprints: Footprints, origin: Integers, weights: Floats
    ) -> tuple[Floats, Floats]:
        """The terms that are kept, and the norm of the rest, for rows of weights from `origin`."""
        controls = self._controls(footprints, origin, weights.shape[1:])
        tol, rtol = self.tolerance
        relative = rtol * self._norm(weights, controls) if rtol < math.inf else math.inf
        budget = self.share * np.minimum(tol, relative)
        terms = haar.forward(weights)
        keys = haar.importance(terms, self.problem.exponents[0], nested=self._nonnegative(weights))
        kept = drop_terms(
            haar, weights, keys, terms, lambda part: self._norm(part, controls) <= budget
        )
        return kept, self._norm(haar.inverse(terms - kept, weights.shape[1:]), controls)

    def _controls(
        self, footprints: Footprints, origin: Integers, shape: tuple[int, ...]
    ) -> list[tuple[float, Any]]:
        """Each norm's (s, c) on the cells; past its footprint a row takes the nearest cell's."""
        if self.problem.measure.homogeneous:
            return self.problem.measure.norms()
        centres = {}
        for a, (name, h) in enumerate(zip(self.lattice.space, self.lattice.cell, strict=True)):
            first, stop = footprints.first[:, [a]], footprints.stop[:, [a]]
            index = np.clip(
                origin[:, [a]] + np.arange(shape[a]), first, np.maximum(stop - 1, first)
            )
            centres[name] = along((index + 0.5) * h, a, len(shape))
        return self.problem.measure.norms(centres)

    def _norm(self, weights: Floats, controls: list[tuple[float, Any]]) -> Floats:
        size, axes = np.abs(weights), tuple(range(1, weights.ndim))
        unit = size.max() or 1.0  # so that no power under- or overflows
        size /= unit
        powers = [(c * size**s).sum(axis=axes) * self.lattice.volume for s, c in controls]
        return unit * norm_of(powers, [s for s, _ in controls])


def _haar_for(widths: Integers, most_cells: float) -> Haar:
    """Blocks about half as wide as the footprint, so that padding it costs little."""
    side = min(max(widths.min() / 2, 2), most_cells ** (1 / len(widths)))
    return Haar(int(math.log2(side)), len(widths))
