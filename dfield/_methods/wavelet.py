"""The Haar wavelet method: cut the series at a level, then drop its smallest terms."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dfield import _margins as margins
from dfield._arguments import integer, set_fields
from dfield._arrays import Floats, Integers
from dfield._geometry.cells import along
from dfield._methods.accuracy import Tolerance, norm_of
from dfield._methods.base import Approximation, Method, moved
from dfield._methods.cell_search import MAX_FOOTPRINT, Search, require_room
from dfield._methods.problem import Problem
from dfield._methods.sharing import after_search
from dfield._methods.worst import Rows, Worst, errors_on, worst_error
from dfield._model.integrands import Integrands
from dfield._operators.base import Operator
from dfield._operators.haar import Haar, HaarMatrix, HaarSum, Numbering, without_rounding
from dfield._quadrature.rules import low_discrepancy
from dfield._weights import Footprints, Lattice, Row

#: The cut, with its quadrature and its tail, may use this share of the tolerance.
_CUT_SHARE = 0.9
#: Of that, quadrature gets this share.
_QUADRATURE_SHARE = 0.01
#: The most coefficients computed for a matrix: a few minutes.
_MAX_COEFFICIENTS = 2**30
_TILE_CELLS = 2**14
_CELLS_AT_ONCE = 2**17
_OCTAVES, _HALVINGS = 48, 9


@dataclass(frozen=True)
class Wavelet(Method):
    """Replace the kernel by the largest terms of its Haar series.

    The series is cut at the first level that meets the tolerance, and what is left of the
    tolerance is spent on dropping terms. It pays for a wide, smooth kernel that is not stationary,
    with many realisations.

    Parameters
    ----------
    tol, rtol : float, optional
        Limits on `plan.error` and `plan.relative_error`. With neither, rtol is 0.05.
    extra_levels : int
        Further levels to compute before terms are dropped.

    Examples
    --------
    >>> model = Model(kernels.Gaussian(2.0), measures.Stable(1.5))
    >>> plan = simulate(model, Grid(x=Axis(0, 1, 100)), method=Wavelet(rtol=0.02)).plan
    >>> plan.terms_kept < plan.terms_computed
    True
    """

    tol: float | None = None
    rtol: float | None = None
    extra_levels: int = 0

    def __post_init__(self) -> None:
        Tolerance.of(self)
        set_fields(self, extra_levels=integer("extra_levels", self.extra_levels, 0, 30))

    def approximate(self, problem: Problem) -> Approximation:
        tolerance, s = Tolerance.of(self).or_default(), problem.exponents[0]
        lattice, cut = _cut_level(problem, tolerance, self.extra_levels)
        used = tolerance.used(cut.accuracy) / margins.DROPPED_TERMS
        # Norms add as they are for s ≥ 1 and as s-th powers below; at s = 2 they are orthogonal.
        power = 2.0 if s == 2 and problem.measure.homogeneous else min(s, 1.0)
        share = margins.DROPPED_TERMS * max(1 - used**power, 0.0) ** (1 / power)
        for attempt in (share, share / 4, 0.0):  # only a density can make the first one fail
            pruner = _Pruner(problem, lattice, tolerance, attempt)
            kept = pruner.stencil(cut.worst) if problem.convolves(lattice.cell) else pruner.matrix()
            found = worst_error(problem, lattice, kept.rows, bounded=False)
            if tolerance.used(found.accuracy) <= 1:
                break
        else:
            raise ValueError(f"{self} cannot meet its tolerance on this kernel; use Step")
        if cut.accuracy.bound is not None and problem.measure.homogeneous:
            bound = (cut.accuracy.bound ** min(s, 1) + kept.dropped ** min(s, 1)) ** (1 / min(s, 1))
            error = min(found.accuracy.error, bound)
            found = found._replace(accuracy=found.accuracy._replace(error=error, bound=bound))
        errors = errors_on(problem, lattice, found, kept.rows)
        parts = {"cut": cut.accuracy.error, "quadrature": pruner.quadrature(cut.worst)}
        errors = errors._replace(parts={**parts, "dropped": kept.dropped, **errors.parts})
        pruned = Approximation(problem, lattice, errors, kept.operator, kept.rows, kept.terms)
        return after_search(pruned)


class _Kept(NamedTuple):
    """Weights with terms dropped, the terms kept and computed, and the largest dropped norm."""

    operator: Operator
    rows: Rows
    terms: tuple[int, int]
    dropped: float


def _matrix_row(problem: Problem, lattice: Lattice, matrix: HaarMatrix, flat: int) -> Row:
    return matrix.row(flat, lattice.footprints(problem.at([flat])).hull())


def _cut_level(problem: Problem, tolerance: Tolerance, extra: int) -> tuple[Lattice, Worst]:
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
    return lattice, worst_error(problem, lattice) if extra else found


def _slack(problem: Problem, budget: Tolerance) -> float:
    """Cell averages that are each off by η add η·(cV)^(1/s) to the error; this is the η allowed."""
    integrands = Integrands.at(problem.kernel, problem.space, problem.at(problem.test_points[:64]))
    if not (integrands.bounded and problem.measure.homogeneous):
        return 0.0
    low, width = integrands.low.T[..., None], (integrands.high - integrands.low).T[..., None]
    rows = np.arange(low.shape[1])[:, None]
    values = np.abs(
        integrands.values(rows, low + width * low_discrepancy(256, len(low))[:, None], poles=True)
    )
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
        start, footprint = (self.lattice.footprints(problem.at([i])) for i in (0, flat))
        whole = start.row()
        haar = _haar_for(np.array(whole.weights.shape), math.inf)
        padded = np.pad(whole.weights, [(0, -n % haar.side) for n in whole.weights.shape])
        terms, dropped = self._prune(haar, footprint, footprint.first, padded[None])
        rebuilt = haar.inverse(terms, padded.shape)[0][tuple(map(slice, whole.weights.shape))]
        stencil = Row(whole.first, without_rounding(rebuilt, np.abs(whole.weights).max()))
        counts = int(np.count_nonzero(terms)), terms.size
        return _Kept(*moved(problem, self.lattice, stencil), counts, float(dropped[0]))

    def matrix(self) -> _Kept:
        problem = self.problem
        footprints = self.lattice.footprints(problem.at(np.arange(problem.size)))
        haar = _haar_for((footprints.stop - footprints.first).max(axis=0), _TILE_CELLS)
        numbering = Numbering.over(haar, footprints.hull(), _TILE_CELLS)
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
            columns.append(numbering.columns(blocks, term))
            values.append(terms[row, block, term])
            largest.append(np.abs(weights).reshape(len(some), -1).max(axis=1))
            dropped = max(dropped, float(norms.max()))
            nonnegative &= self._nonnegative(weights)
        starts = np.concatenate([[0], *counts]).cumsum()
        arrays = (np.concatenate(part) for part in (columns, values, largest))
        matrix = HaarMatrix(numbering, starts, *arrays, nonnegative)  # type: ignore[arg-type, call-arg]
        computed = int(spans.prod(axis=1).sum()) * block_cells
        operator, terms_kept = HaarSum(matrix, problem.domain.shape), int(starts[-1])
        row_of = partial(_matrix_row, problem, self.lattice, matrix)
        return _Kept(operator, row_of, (terms_kept, computed), dropped)

    def quadrature(self, flat: int) -> float:
        """The norm of the uncertainty in one point's cell averages."""
        footprint = self.lattice.footprints(self.problem.at([flat]))
        shape = tuple(map(len, footprint.hull()))
        uncertainty = footprint.weights(footprint.first, shape, uncertainty=True)
        return float(self._norm(uncertainty, self._controls(footprint, footprint.first, shape))[0])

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


def drop_terms(
    haar: Haar, weights: Floats, keys: Floats, terms: Floats, affordable: Callable[[Floats], Any]
) -> Floats:
    """Zero each row's least important terms, as long as their sum is `affordable`.

    That sum is judged as a function on the cells, since the sum of the terms' norms is far larger.
    The threshold is found by halving, and only thresholds that passed are ever used.
    """
    top = keys.max(axis=(1, 2))
    low, high = np.full(len(keys), -float(_OCTAVES)), np.ones(len(keys))
    passed = np.zeros(len(keys))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        threshold = top * 2**middle
        dropped = haar.inverse(terms * (keys <= threshold[:, None, None]), weights.shape[1:])
        fits = affordable(dropped)
        passed = np.where(fits, threshold, passed)
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return np.where(keys > passed[:, None, None], terms, 0.0)
