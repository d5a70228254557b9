"""The largest error over the output points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dfield._approximation.accuracy import Accuracy, Comparison
from dfield._approximation.differences import NODES, difference_error
from dfield._approximation.lattice import Lattice, Row
from dfield._approximation.problem import MAX_PROBES, Problem
from dfield._approximation.sample import sample_row, sample_sheet
from dfield.kernels._levy import LevySheet

#: f̃_t at the output point with this flat index.
Rows = Callable[[int], Row]

# Nodes for ranking points, for steering the search for a cell, and for the stated figures.
_RANKING, _STEERING, _STATED = 2**11, 2**14, 2**18
#: Doubled for each axis, this many integrate a gentle kernel's error to within 0.5 %.
_STATED_IF_GENTLE = 2**12
#: The cells visited in ranking, which take a second or two.
_RANKING_WORK = 2**24
_FEWEST, _GLANCED, _FINALISTS = 4, 8, 3


class Survey(NamedTuple):
    """The largest of each figure over `points` output points, and where the error is largest."""

    accuracy: Accuracy
    worst: int
    comparison: Comparison
    points: int


def compare(
    problem: Problem, lattice: Lattice, flat: int, nodes: int, rows: Rows | None = None
) -> Comparison:
    footprint = lattice.place(problem.at([flat]))
    if rows is None and isinstance(lattice.kernel, LevySheet):
        sample, weights = sample_sheet(footprint, nodes), footprint.weights_at
    else:
        row = footprint.row() if rows is None else rows(flat)
        sample = sample_row(footprint, row, problem.exponents[0], nodes, poles=nodes > _RANKING)
        weights = row.at
    return Comparison(footprint, sample, problem.measure, lambda x: weights(footprint.cells_of(x)))


def differences(problem: Problem, lattice: Lattice, found: Survey, rows: Rows | None) -> Any:
    """The error of differences, for the weights that `found` is the survey of."""

    def other(flat: int) -> Comparison:
        return compare(problem, lattice, flat, NODES, rows)

    cells = 1.0 if isinstance(lattice.kernel, LevySheet) else found.comparison.footprint.counts()[0]
    cells *= 2 ** (len(lattice.space) + 1) if lattice.node == "average" else 1
    moving = _alike(problem, lattice)
    return difference_error(
        problem, found.worst, found.comparison, None if moving else other, cells
    )


def glance(problem: Problem, lattice: Lattice, also: list[int]) -> Accuracy:
    """A quick estimate, from a few points and from those that `also` proved bad."""
    flats = dict.fromkeys([*also, *_candidates(problem, lattice, _RANKING_WORK // 16)[:_GLANCED]])
    comparisons = (compare(problem, lattice, flat, _STEERING) for flat in flats)
    return largest([one.accuracy(bounded=False) for one in comparisons])


def survey(
    problem: Problem, lattice: Lattice, rows: Rows | None = None, *, bounded: bool = True
) -> Survey:
    """Rank the points roughly, then measure the worst of them with care."""
    flats = _candidates(problem, lattice, _RANKING_WORK)
    finalists, bounds = flats, []
    if len(flats) > _FEWEST:
        comparisons = (compare(problem, lattice, flat, _RANKING, rows) for flat in flats)
        rough = [one.accuracy(bounded=False) for one in comparisons]
        ranks = np.argsort([(-one.error, -one.relative) for one in rough], axis=0, kind="stable")
        finalists = [flats[i] for i in ranks[:_FINALISTS].ravel()]
        # The bound follows the footprint's size, not the error.
        bounds = [flats[int(lattice.place(problem.at(flats)).counts().argmax())]]
    gentle = bounded and lattice.kernel.gentle and problem.measure.homogeneous
    nodes = _STATED_IF_GENTLE * 2 ** len(lattice.space) if gentle else _STATED
    measured, worst = [], None
    for flat in dict.fromkeys(finalists + bounds):
        comparison = compare(problem, lattice, flat, nodes, rows)
        measured.append(comparison.accuracy(bounded=bounded))
        if worst is None or measured[-1].error > max(one.error for one in measured[:-1]):
            worst = flat, comparison
    assert worst is not None
    return Survey(
        largest(measured), *worst, problem.size if _alike(problem, lattice) else len(flats)
    )


def _alike(problem: Problem, lattice: Lattice) -> bool:
    return problem.convolves(lattice.cell) and problem.measure.homogeneous


def _candidates(problem: Problem, lattice: Lattice, work: int) -> list[int]:
    if _alike(problem, lattice):
        return [0]
    if isinstance(lattice.kernel, LevySheet):
        return problem.probes.tolist()
    if problem.stationary and lattice.kernel.gentle and problem.measure.homogeneous:
        work //= 8  # only the place within a cell varies, and it matters little
    cells = lattice.place(problem.at(problem.probes[:64])).counts().mean()
    cells *= 2 ** (len(lattice.space) + 1) if lattice.node == "average" else 1
    return problem.probes[
        : max(int(work // max(cells, _RANKING_WORK // MAX_PROBES)), _FEWEST)
    ].tolist()


def largest(accuracies: list[Accuracy]) -> Accuracy:
    """The largest of each figure."""
    figures: list[Any] = [
        None if None in each else max(each) for each in zip(*accuracies, strict=True)
    ]
    return Accuracy(*figures)
