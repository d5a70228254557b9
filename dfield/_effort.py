"""How long a field takes to compute, and whether another method would be far quicker.

The figures come from a fixed model of each operator and each measure, and never from a clock.
"""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from dfield._graph.chunking import choose_chunks
from dfield._graph.job import Job
from dfield._methods.base import Approximation, Method, approximate
from dfield._methods.exact import Exact
from dfield._methods.multiscale.method import Multiscale
from dfield._methods.step import Step
from dfield._operators.base import Operator, Rates

#: Another method is named if it is this many times as fast.
_FASTER = 5
#: Seconds for a chunk's task, and for each value's way into the result.
_PER_CHUNK, _PER_VALUE = 2e-3, 3e-9
#: Below this many seconds, planning many levels would take longer than it could save.
_NEGLIGIBLE = 0.2
#: Nanoseconds for one of a measure's points, beside its mark.
_PER_SHOT = 120.0


class Rival(NamedTuple):
    method: Method
    seconds: float
    relative_error: float


@dataclass(frozen=True, eq=False)
class Work:
    """Either figure can take a moment, so it is found when it is first asked for."""

    approximation: Approximation
    method: Method
    #: The size of a chunk along the realisations, and along each dimension of the domain.
    chunks: Sequence[int]

    @cached_property
    def seconds(self) -> float:
        """On one core, without planning, compiling and storing."""
        found, problem = self.approximation, self.approximation.problem
        shape = (problem.realizations, *problem.domain.shape)
        count, *sides = map(min, self.chunks, shape)
        # A middle chunk is typical, where the work grows with the distance from 0.
        starts = (n // side // 2 * side for n, side in zip(shape[1:], sides, strict=True))
        window = tuple(range(k, k + side) for k, side in zip(starts, sides, strict=True))
        chunks = math.prod(shape) / (count * math.prod(sides))
        each = 1e-9 * found.operator.work(window, count, _rates(found)) + _PER_CHUNK
        return float(chunks * each + math.prod(shape) * _PER_VALUE)

    @cached_property
    def rival(self) -> Rival | None:
        """The quickest other method that is far quicker, within the tolerance that was asked."""
        problem = self.approximation.problem
        least = _PER_CHUNK + 2 * _PER_VALUE * problem.size * problem.realizations
        if self.seconds < _FASTER * least:
            return None
        best = min(self._rivals(), key=lambda rival: rival.seconds, default=None)
        return best if best and _FASTER * best.seconds <= self.seconds else None

    def _rivals(self) -> Iterator[Rival]:
        problem, own = self.approximation.problem, self.approximation.errors
        rtol = getattr(self.method, "rtol", None) or Multiscale.rtol
        rtol = own.accuracy.relative if getattr(self.method, "tol", None) else rtol
        lags = getattr(
            self.method, "difference_rtol", max(Multiscale.difference_rtol, own.difference or 0)
        )
        levels = (problem.suits_levels or problem.blends) and self.seconds > _NEGLIGIBLE
        methods = {
            Multiscale(rtol or Multiscale.rtol, lags): levels,
            Exact(): problem.measure.point_cell(len(problem.space)) is not None,
            Step(): problem.stationary and problem.domain.axes,
        }
        for method, suits in methods.items():
            if suits and type(method) is not type(self.method):
                with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
                    found = approximate(method, problem.unwrapped())
                    error = found.errors.accuracy.relative
                    if error <= rtol and (found.errors.difference or 0.0) <= lags:
                        yield Rival(method, _on_own_chunks(found, method).seconds, error)


def other_seconds(job: Job, nuggets: Sequence[Operator]) -> float:
    """The work for a whole model beside that of its `Model`s: nuggets and formulas."""
    formulas = [one for one in job.variables.values() if one.formula]
    passes = sum(1 + len(one.terms) for one in formulas) + len(nuggets)
    each = sum(one.work((range(1),), 1, Rates(0.0, None, 0.0, 0.0)) for one in nuggets)
    return math.prod(job.shape) * (1e-9 * each + passes * _PER_VALUE)


def _on_own_chunks(found: Approximation, method: Method) -> Work:
    domain = found.problem.domain
    shape = {"": found.problem.realizations} | dict(zip(domain.dims, domain.shape, strict=True))
    return Work(
        found, method, choose_chunks("auto", shape, 1, found.operator, found.footprint).sizes
    )


def _rates(found: Approximation) -> Rates:
    measure, volume = found.problem.measure, found.cells.volume
    split = measure._split_time(volume) if measure._splits else None
    intensity = measure.point_intensity()
    mark = measure._draw_time(1 / intensity) if 0 < intensity < math.inf else 0.0
    drawn = math.prod(found.drawn_cell.values())  # finer, where other terms need that
    draw = measure._draw_time(drawn) * round(volume / drawn)
    return Rates(draw, split, intensity, _PER_SHOT + mark)


def in_seconds(seconds: float) -> str:
    """Two digits of core time, in a unit that suits it."""
    unit, size = next(
        (
            pair
            for pair in (("days", 86400), ("hours", 3600), ("minutes", 60))
            if seconds >= 2 * pair[1]
        ),
        ("seconds", 1),
    )
    return f"{float(f'{seconds / size:.2g}'):,g} core-{unit}"
