"""The largest error over the output points."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dfield._methods.accuracy import Accuracy, Comparison, Moments, error_moments
from dfield._methods.lags import NODES, difference_error
from dfield._methods.nodes import sample_row, sample_sheet
from dfield._methods.problem import MAX_TEST_POINTS, Problem
from dfield._weights import Footprints, Lattice, Row

#: f̃_t at the output point with this flat index.
Rows = Callable[[int], Row]

# Nodes for ranking points, for steering the search for a cell, and for the stated figures.
_RANKING, _STEERING, _STATED = 2**11, 2**14, 2**18
#: Doubled for each axis, this many integrate the error of a single bump to within 0.5 %.
_STATED_FOR_BUMPS = 2**12
#: The cells visited in ranking, which take a second or two.
_RANKING_WORK = 2**24
_FEWEST, _ESTIMATED_AT, _FINALISTS = 4, 8, 3


class Worst(NamedTuple):
    """The largest of each figure over `points` output points, and where the error is largest."""

    accuracy: Accuracy
    worst: int
    comparison: Comparison
    points: int


def compare(
    problem: Problem, lattice: Lattice, flat: int, nodes: int, rows: Rows | None = None
) -> Comparison:
    return _compare(problem, lattice.footprints(problem.at([flat])), flat, nodes, rows)


def _compare(
    problem: Problem, footprint: Footprints, flat: int, nodes: int, rows: Rows | None
) -> Comparison:
    row = None
    if rows is None and footprint.lattice.kernel._cumulative:
        sample, weights = sample_sheet(footprint, nodes), footprint.weights_at
    else:
        row = footprint.row() if rows is None else rows(flat)
        sample = sample_row(footprint, row, problem.exponents[0], nodes, poles=nodes > _RANKING)
        weights = row.at
    return Comparison(
        footprint, sample, problem.measure, lambda x: weights(footprint.cells_of(x)), row
    )


def estimate(problem: Problem, lattice: Lattice, also: list[int]) -> Accuracy:
    """A quick estimate, from a few points and from those that `also` proved bad."""
    flats = dict.fromkeys(
        [*also, *_candidates(problem, lattice, _RANKING_WORK // 16)[:_ESTIMATED_AT]]
    )
    comparisons = (compare(problem, lattice, flat, _STEERING) for flat in flats)
    return largest([one.accuracy(bounded=False) for one in comparisons])


def worst_error(
    problem: Problem, lattice: Lattice, rows: Rows | None = None, *, bounded: bool = True
) -> Worst:
    """Rank the points roughly, then measure the worst of them with care."""
    flats = _candidates(problem, lattice, _RANKING_WORK)
    finalists, bounds = flats, []
    if len(flats) > _FEWEST:
        footprints = lattice.footprints(problem.at(flats))
        comparisons = (
            _compare(problem, footprints.take(slice(i, i + 1)), flat, _RANKING, rows)
            for i, flat in enumerate(flats)
        )
        rough = [one.accuracy(bounded=False) for one in comparisons]
        ranks = np.argsort([(-one.error, -one.relative) for one in rough], axis=0, kind="stable")
        finalists = [flats[i] for i in ranks[:_FINALISTS].ravel()]
        # The bound follows the footprint's size, not the error.
        bounds = [flats[int(footprints.counts().argmax())]]
    single_bump = bounded and lattice.kernel._single_bump and problem.measure.homogeneous
    nodes = _STATED_FOR_BUMPS * 2 ** len(lattice.space) if single_bump else _STATED
    measured, worst = [], None
    for flat in dict.fromkeys(finalists + bounds):
        comparison = compare(problem, lattice, flat, nodes, rows)
        measured.append(comparison.accuracy(bounded=bounded))
        if worst is None or measured[-1].error > max(one.error for one in measured[:-1]):
            worst = flat, comparison
    assert worst is not None
    return Worst(
        largest(measured), *worst, problem.size if _alike(problem, lattice) else len(flats)
    )


class Errors(NamedTuple):
    """All that is stated of the error."""

    accuracy: Accuracy
    moments: Moments
    #: The largest relative error of a difference, or None at points.
    difference: float | None
    #: The output points at which the error was measured, or that are known to share it.
    points: int
    #: The norm of each part of the error.
    parts: Mapping[str, float]
    #: Those of the error of differences, as relative errors.
    difference_parts: Mapping[str, float] | None = None

    @classmethod
    def of(
        cls, problem: Problem, found: Worst, other: Callable[[int], Comparison] | None, cost: float
    ) -> "Errors":
        """`other` compares at another point, for a `cost` in cells; None if all are alike."""
        accuracy, comparison = found.accuracy, found.comparison
        rule, difference = comparison.sample.rule, comparison.difference
        return cls(
            accuracy,
            error_moments(rule, difference, problem.measure, comparison.x, accuracy.error),
            difference_error(problem, found.worst, comparison, other, cost),
            found.points,
            {"tail": accuracy.tail} if accuracy.tail else {},
        )


def errors_on(problem: Problem, lattice: Lattice, found: Worst, rows: Rows | None) -> Errors:
    """For the weights whose worst error was `found`."""
    other = partial(compare, problem, lattice, nodes=NODES, rows=rows)
    cost = 1.0 if lattice.kernel._cumulative else found.comparison.footprint.counts()[0]
    cost *= 2 ** (len(lattice.space) + 1) if lattice.node == "average" else 1
    return Errors.of(problem, found, None if _alike(problem, lattice) else other, cost)


def _alike(problem: Problem, lattice: Lattice) -> bool:
    return problem.convolves(lattice.cell) and problem.measure.homogeneous


def _candidates(problem: Problem, lattice: Lattice, work: int) -> list[int]:
    if _alike(problem, lattice):
        return [0]
    if lattice.kernel._cumulative:
        return problem.test_points.tolist()
    if problem.stationary and lattice.kernel._single_bump and problem.measure.homogeneous:
        work //= 8  # only the place within a cell varies, and it matters little
    cells = lattice.footprints(problem.at(problem.test_points[:64])).counts().mean()
    cells *= 2 ** (len(lattice.space) + 1) if lattice.node == "average" else 1
    return problem.test_points[
        : max(int(work // max(cells, _RANKING_WORK // MAX_TEST_POINTS)), _FEWEST)
    ].tolist()


def largest(accuracies: list[Accuracy]) -> Accuracy:
    """The largest of each figure."""
    figures: list[Any] = [
        None if None in each else max(each) for each in zip(*accuracies, strict=True)
    ]
    return Accuracy(*figures)
