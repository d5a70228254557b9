"""The error of X(t + lag) − X(t), which shows lost roughness where the error of X(t) does not.

An integral over the two points' kernels is shared between the nodes on which each one's own error
was measured, in proportion to those errors. So each pole and tail falls to the rule made for it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dfield import _margins as margins
from dfield._arrays import Floats
from dfield._geometry.cells import overlap, slices, snapped
from dfield._geometry.domains import Domain
from dfield._methods.accuracy import Comparison, norm_of
from dfield._methods.nodes import Sample
from dfield._methods.problem import Problem
from dfield._quadrature.rules import Rule
from dfield._weights import Row

#: The nodes kept of each point's sample at least, and those that pick the worst of many lags.
NODES, _RANKING_NODES = 2**12, 2**8
_FINALISTS = 2
#: Where points differ, so many of them are tried, and so many cells are visited for it.
_POINTS, _WORK = 8, 2**21
#: Kernels that differ by less than this share of themselves are equal but for rounding.
_EQUAL = 1e-11


def difference_error(
    problem: Problem,
    worst: int,
    comparison: Comparison,
    compare: Callable[[int], Comparison] | None,
    cells: float,
) -> float | None:
    """The largest relative error over lags of 1, 2, 4, … steps on each axis; None at points.

    `comparison` is that of the output point `worst`. `compare` makes another point's, at a cost
    of `cells`; it is None if all points are alike.
    """
    grid = problem.domain
    if not grid.axes:
        return None
    lags = _lags(problem, grid, comparison)
    if not lags or (compare is None and not comparison.difference.any()):
        return 0.0
    periods = np.array([grid.periods.get(name, 0.0) for name in problem.space])
    first = _thinned(comparison, max(NODES, len(comparison.difference) // 16))
    if compare is None:
        offsets = np.array([steps * np.diag(problem.steps)[axis] for axis, steps in lags])
        few = _thinned(first, _RANKING_NODES)
        few = replace(few, row=None)
        ranks = np.argsort(-_relative_errors(few, few, offsets, periods), kind="stable")
        finalists = sorted({*ranks[:_FINALISTS], *(i for i, lag in enumerate(lags) if lag[1] == 1)})
        largest = _relative_errors(first, first, offsets[finalists], periods).max()
    else:
        largest, seen = 0.0, {worst: first}
        for count, pair in enumerate(_pairs(problem, grid, worst, lags)):
            if count >= len(grid.shape) and len(seen) * cells > _WORK:
                break
            seen |= {flat: _thinned(compare(flat), NODES) for flat in pair if flat not in seen}
            one, other = (seen[flat] for flat in pair)
            offset = (other.footprint.shift - one.footprint.shift) * one.footprint.lattice.cell
            largest = max(largest, _relative_errors(one, other, offset, periods)[0])
    return margins.raised(float(largest), margins.DIFFERENCE_ERROR, problem.exponents[0])


def _lags(problem: Problem, grid: Domain, comparison: Comparison) -> list[tuple[int, int]]:
    """Each an axis and a number of steps, the shortest first."""
    longest = [axis.size // 2 if axis.periodic else axis.size - 1 for axis in grid.axes.values()]
    if problem.stationary:  # past the kernel's width, all lags have one error
        low, high = comparison.footprint.integrands.cut(comparison.footprint.lattice.reach)
        longest = np.minimum(longest, 2 * (high - low)[0] / problem.steps + 1).astype(int).tolist()
    powers = (2**level for level in range(max(longest).bit_length()))
    return [(axis, n) for n in powers for axis, most in enumerate(longest) if n <= most]


def _pairs(
    problem: Problem, grid: Domain, worst: int, lags: list[tuple[int, int]]
) -> Iterator[tuple[int, int]]:
    """Output points, the likeliest to be worst first: neighbours, then ever longer lags."""
    single = [lag for lag in lags if lag[1] == 1]
    others = [(flat, lag) for flat in problem.test_points[:_POINTS].tolist() for lag in single]
    longer = [(worst, lag) for lag in lags[len(single) :]]
    for flat, (axis, steps) in [(worst, lag) for lag in single] + others + longer:
        at, stride = (
            int(np.unravel_index(flat, grid.shape)[axis]),
            math.prod(grid.shape[axis + 1 :]),
        )
        start = at if at + steps < grid.shape[axis] else max(at - steps, 0)
        yield flat + (start - at) * stride, flat + (start + steps - at) * stride


def _thinned(comparison: Comparison, count: int) -> Comparison:
    """Half of the nodes follow the error, and half the rule, which follows the kernel's slope."""
    rule, exact, approximate, _ = comparison.sample
    s, miss = comparison.measure.norms(comparison.x)[0][0], np.abs(comparison.difference)
    mass = (miss / (miss.max() or 1.0)) ** s
    weight, chance = rule.continued(mass), np.ones(len(mass))
    if len(mass) > count:
        chance = 1 / len(mass) + weight * mass / ((weight * mass).sum() or 1.0)
        chance = np.minimum(chance * (count / chance.sum()), 1.0)
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
    few = Rule(rule.x[:, kept], weight[kept] / chance[kept])
    return replace(comparison, sample=Sample(few, exact[kept], approximate[kept]))


def _relative_errors(
    one: Comparison, other: Comparison, offsets: Floats, periods: Floats
) -> Floats:
    """For each of the `offsets`, (n, d), at which `other` counts its positions from `one`'s."""
    unit = max(np.abs(side.sample.exact).max() for side in (one, other)) or 1.0
    powers = _share(one, other, -offsets, periods, unit) + _share(
        other, one, offsets, periods, unit
    )
    norms = one.measure.norms(one.x)
    if one.row and other.row and one.measure.homogeneous and not periods.any():
        # Nodes follow the error, and can miss the strip that a jump sweeps between two points.
        # The weights' difference is summed exactly, so that they need only add what it lacks.
        lattice = one.footprint.lattice
        moves = snapped(offsets / lattice.cell) + one.footprint.shift - other.footprint.shift
        for i in np.flatnonzero((moves % 1 == 0).all(axis=1)):
            moved = Row(other.row.first + moves[i].astype(int), other.row.weights)
            gaps = _gaps(one.row, moved) / unit
            summed = np.array([c * lattice.volume * (gaps**s).sum() for s, c in norms])
            powers[:, 1, i] = np.maximum(powers[:, 1, i] + summed - powers[:, 3, i], 0.0)
    error, size, whole, _ = norm_of(powers, [s for s, _ in norms])
    return np.divide(error, size, out=np.zeros(len(offsets)), where=size > _EQUAL * whole)


def _gaps(one: Row, other: Row) -> Floats:
    """The sizes of the differences between two rows' weights, in no order."""
    both = overlap(one.box, other.box)
    gaps, rest = one.weights.copy(), np.ones(other.weights.shape, bool)
    if all(both):
        gaps[slices(both, one.box)] -= other.weights[slices(both, other.box)]
        rest[slices(both, other.box)] = False
    return np.abs(np.concatenate([gaps.ravel(), other.weights[rest]]))


def _share(
    own: Comparison, far: Comparison, offsets: Floats, periods: Floats, unit: float
) -> Floats:
    """By norm, the own nodes' share in the powers of the error, the difference, the kernel, and
    the weights' difference."""
    rule, exact, approximate, _ = own.sample
    x = rule.x[:, None] + offsets.T[..., None]
    (low,), (high,) = far.footprint.integrands.cut(far.footprint.lattice.reach)
    for axis in np.flatnonzero(periods):
        turns = np.round((x[axis] - (low[axis] + high[axis]) / 2) / periods[axis])
        x[axis] -= periods[axis] * turns
    far_exact = far.footprint.integrands.off_poles(0, x)
    far_approximate = far.weights(x.reshape(len(x), -1)).reshape(x.shape[1:])
    share, miss, step = shared(exact, approximate, far_exact, far_approximate, unit)
    parts = [np.abs(part) for part in (miss, step, exact / unit, step - miss)]
    weight = rule.weight * share
    norms = own.measure.norms(own.x)
    return np.array([[(c * weight * part**s).sum(axis=1) for part in parts] for s, c in norms])


def shared(
    exact: Floats, approximate: Floats, far_exact: Floats, far_approximate: Floats, unit: float
) -> tuple[Floats, Floats, Floats]:
    """At one point's nodes: their share in the pair's integrals, and in multiples of `unit` the
    error of the difference and the difference itself."""
    exact, far_exact = exact / unit, far_exact / unit
    miss, far_miss = exact - approximate / unit, far_exact - far_approximate / unit
    claim, far_claim = (
        np.square(np.abs(e) + 1e-6 * np.abs(f)) for e, f in ((miss, exact), (far_miss, far_exact))
    )
    return claim / np.where(claim > 0, claim + far_claim, 1.0), miss - far_miss, exact - far_exact
