"""Stencils for a fractional kernel at scattered points.

The field is self-similar and starts from 0, so its error is largest at the point nearest to 0. That
point sets the finest level, and one band serves on all the others.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dfield import _margins as margins
from dfield._arrays import Floats
from dfield._methods.multiscale.bands import bands_of
from dfield._methods.multiscale.design import FIRST_RADIUS
from dfield._methods.multiscale.gauge import Gauge, Reading
from dfield._methods.multiscale.point_design import Centred, PointDesign, SplineLookup, sharpened
from dfield._methods.multiscale.targets import Limits, PinnedTarget
from dfield._methods.problem import Problem, TooCostly
from dfield._operators.base import batches
from dfield._quadrature.rules import low_discrepancy

#: In a band, of which there may be hundreds.
_MAX_CELLS = 2**19
#: The most halvings from the farthest point to the finest cell, and to the nearest point. Past the
#: second, the nearest point's value would be lost in the rounding of the farthest's.
_MAX_DEPTH, _MAX_SPREAD = 59, 40
#: The error is integrated this many doublings past a point, and the levels go on for as many more.
_BEYOND = 10
#: The share of the tolerance's s-th power that the finest cells may take.
_FINE_SHARE = 0.4
_NODES, _DIRECTIONS, _MAX_ROUNDS = 2**14, 6, 12


@dataclass(frozen=True, eq=False)
class _Target(PinnedTarget):
    _SPAN = _MAX_DEPTH + 1


def pinned_design(problem: Problem, family: Floats, rtol: float, cells: int) -> PointDesign:
    """With so many `cells` on a level, of the sizes `family`·2^ℓ."""
    pinned, d, s = problem.kernel._pinned(problem.space), len(family), problem.exponents[0]
    assert pinned is not None
    target = _Target(problem, pinned[0], family, np.full(d, 0.5), (1,) * d, pinned[1])
    limits, (nearest, farthest) = Limits(rtol, math.inf), _octaves(problem, family)
    target.reach(limits)
    allowed = (rtol / margins.on_levels(s)) ** s
    depth, radius = 3, FIRST_RADIUS[d] / 2
    for _ in range(_MAX_ROUNDS):
        if depth + farthest - nearest > _MAX_DEPTH:
            raise TooCostly(f"cells 2^{depth} times finer than the least distance from 0")
        target = replace(target, cell=np.ldexp(family, nearest - depth))
        profile = Centred(target.at_zero, target.cell, target.phase, 1.0, min(cells, _MAX_CELLS))
        bands = bands_of(profile, [radius], top=1)
        rows = {level: sharpened(row, 0) for level, row in bands.rows.items()}
        gauge = Gauge.of(
            profile,
            measured := target.continued(rows, depth + 3 * _BEYOND),
            bands.inner,
            problem.measure.norms(),
            target.periods,
            _NODES,
            (math.ldexp(target.cell.max(), depth + 2 * _BEYOND), 1 / (1 - target.fall)),
        )
        gauge = replace(gauge, lookup=SplineLookup(measured, target.phase))
        worst = _worst(gauge, depth)
        if worst.relative**s <= allowed:
            rows, grown = target.completed(rows, worst, limits)
            grown = grown._replace(size=grown.error / worst.relative)
            return PointDesign(nearest - depth, rows, grown, 1.0, gauge)
        fine, rest = (worst.parts[0] / worst.size) ** s, ((worst.parts[1:] / worst.size) ** s).sum()
        if (excess := fine / (_FINE_SHARE * allowed)) > 1:
            depth += math.ceil(math.log2(excess) / (target.degree * s + d))
        if (excess := rest / (allowed - min(fine, _FINE_SHARE * allowed))) > 1:
            radius *= min(1.05 * excess ** (1 / s), 3)
    raise TooCostly("ever finer cells")


def _octaves(problem: Problem, family: Floats) -> tuple[int, int]:
    """The powers of two between which the points' distances from 0 lie, counted in cells."""
    least, most = math.inf, 0.0
    for some in batches(problem.size, 2**20):
        t = problem.at(np.arange(some.start, some.stop))
        distances = np.abs(
            [t[name] / h for name, h in zip(problem.space, family, strict=True)]
        ).max(axis=0)
        least, most = distances.min(where=distances > 0, initial=least), max(most, distances.max())
    if not most:
        return 0, 1
    if most > math.ldexp(least, _MAX_SPREAD):
        raise ValueError(
            f"one point is {most / least:.2g} times as near to 0 as another, and a fractional "
            "field cannot keep the digits of both; move the nearer one to 0, or leave it out"
        )
    return math.frexp(least)[1] - 1, math.frexp(most)[1]


def _worst(gauge: Gauge, depth: int) -> Reading:
    """Among points in the nearest octave, on every side of 0, and some that are further out."""
    d = len(gauge.periods)
    ways = 2 * low_discrepancy(_DIRECTIONS, d).T - 1
    ways *= (1 + np.arange(_DIRECTIONS)[:, None] / _DIRECTIONS) / np.abs(ways).max(axis=1)[:, None]
    lags = np.ldexp(np.vstack([np.eye(d), -np.ones(d), ways, 19.3 * ways[:2]]), depth).tolist()
    few = gauge.thinned(5)
    lags.sort(key=lambda lag: -few.difference([0.0] * d, lag).relative)
    return max((gauge.difference([0.0] * d, lag) for lag in lags[:3]), key=lambda r: r.relative)
