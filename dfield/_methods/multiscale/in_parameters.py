"""Knots for `Varying`: on a lattice of angles and of the stretches' logarithms, joined by cubics.

So it does not matter how the parameters change from point to point, only which values they take.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from dfield._arrays import Coordinates, Floats
from dfield._methods.base import Approximation
from dfield._methods.multiscale.blended import Index
from dfield._methods.multiscale.probes import Verdict, nested_rule, relative_errors
from dfield._methods.multiscale.scales import AROUND, PLANNED, Key, Scale, Survey
from dfield._methods.multiscale.targets import Limits, Target
from dfield._methods.problem import Problem, TooCostly
from dfield._methods.worst import Errors
from dfield._weights import Row
from dfield.kernels._varying import Warped, Warping

#: The numbers of knots that are tried, in a period of the angle or in two doublings of a stretch.
_DIVISIONS = (6, 8, 12, 16, 20, 24, 32, 40, 48, 64, 96, 128, 192, 256)
#: The share of a tolerance that a knot's own error may take; the blend gets what that leaves.
_OWN_SHARE = 0.93
_TIGHTER = 0.85
_MAX_KNOTS, _MAX_WEIGHTS = 2**11, 2**26
_SUSPECTS, _ROUNDS = 12, 5


class _Stencilled(Protocol):
    @property
    def rows(self) -> Mapping[int, Row]: ...


_Knot = TypeVar("_Knot")
_Design = TypeVar("_Design", bound=_Stencilled)


@dataclass(frozen=True, eq=False)
class Table(Generic[_Knot]):
    """Knots by their place on the `scales`, and the share of each in any point."""

    warping: Warping
    scales: Sequence[Scale]
    knots: Mapping[Key, _Knot]

    @property
    def width(self) -> int:
        """The most knots that have a share in one point."""
        return int(len(AROUND) ** len(self.scales))

    def shares(self, t: Coordinates) -> Iterator[tuple[Floats, _Knot]]:
        for parts in itertools.product(*(scale.shares(t) for scale in self.scales)):
            share = math.prod((part for _, part in parts[1:]), start=parts[0][1]) if parts else 1.0
            if len(parts) > 1 and not np.any(share):
                continue
            if (key := tuple(k for k, _ in parts)) not in self.knots:
                where = ", ".join(f"{n} {v.min():g} to {v.max():g}" for n, v in t.items())
                raise ValueError(
                    f"the stretch of Varying has a peak or a dip within {where} that the plan's "
                    "sample of this large field missed; give it as a DataArray, or simulate "
                    f"windows of up to {PLANNED:,} points"
                )
            yield np.asarray(share), self.knots[key]

    def frozen(self, t: Coordinates) -> Warped:
        """The true kernel of one point."""
        return self.warping.given([one.at(t).item() for one in self.warping.varying])

    def __str__(self) -> str:
        count = f"{len(self.knots):,} stationary kernel" + "s" * (len(self.knots) > 1)
        return ", ".join([count, *map(str, self.scales)])


class KnotSearch(ABC, Generic[_Design]):
    """The fewest knots that meet the limits. A subclass lays each on cells, and blends them."""

    def __init__(self, problem: Problem, warping: Warping, asked: Limits) -> None:
        self.problem, self.warping, self.asked = problem, warping, asked
        self._survey = Survey(problem, warping.varying)
        self._survey.read(self._survey.sample)  # a bad value is refused before any work is done
        ones = np.ones(len(problem.space))
        self._plain = Warped(self.warping.kernel, tuple(ones.tolist()), 0.0, None)
        plain = Target(replace(problem, kernel=self._plain), self._plain, ones, 0 * ones, ())
        self._reach = plain.reach(Limits(0.1, 0.1))
        self._known: dict[tuple[float, ...], _Design] = {}

    @abstractmethod
    def _designed(self, stationary: Problem, limits: Limits) -> _Design:
        """The stencils of one knot."""

    @abstractmethod
    def _errors(self, design: _Design) -> tuple[float, float]:
        """Its own, of values and of differences."""

    @abstractmethod
    def _refusal(self, cause: str) -> str:
        """What to say of a knot that would cost too much."""

    @abstractmethod
    def _octaves(self, widths: Floats) -> int:
        """The halvings of a box with these sides that count towards an error."""

    @abstractmethod
    def _verdict(self, table: Table[_Design], suspects: Sequence[Index]) -> Verdict:
        """The errors of the blend."""

    @abstractmethod
    def _blended(self, table: Table[_Design], errors: Errors) -> Approximation:
        """The blend, once it has passed."""

    def _pays(self, knots: int, known: Sequence[_Design]) -> bool:
        """Whether so many knots beat one level, to judge by the few that are `known`."""
        return True

    def run(self) -> Approximation | None:
        """None if it would take too many knots."""
        room = np.array(self.asked)
        for _ in range(_ROUNDS):
            own = Limits(*_OWN_SHARE * room)
            scales = self._scales(own, room)
            if scales is None or not (designs := self._designs(scales, own)):
                return None
            table = Table(self.warping, scales, designs)
            verdict = self._verdict(table, self._suspects(table, own))
            if verdict.used.max() <= 1:
                return self._blended(table, verdict.errors)
            # In whole steps, so that windows with like errors get the same knots.
            steps = np.ceil(np.log(np.clip(1.03 * verdict.used, 1, 3)) / -math.log(_TIGHTER))
            room = room * _TIGHTER ** (steps * (verdict.used > 1))
        return None

    @property
    def reach(self) -> float:
        """About where an endless kernel ends, in the scales of `Varying` itself."""
        space = self.problem.space
        widths = self.warping.kernel._methods.scales(space) / self.problem.kernel._methods.scales(
            space
        )
        return self._reach * float(widths.max())

    def _rule(self, kernel: Any) -> tuple[Floats, Floats]:
        """Lags (d, n) and their weights, for a kernel in this family."""
        space, reach = self.problem.space, self._reach
        low, high = (
            np.where(
                np.isfinite(end), 1.2 * end, np.sign(end) * reach * kernel._methods.scales(space)
            )
            for end in kernel.extent(space)
        )
        lags, weight = nested_rule(low[None], high[None], self._octaves(high - low), 256)
        return lags[:, 0], weight

    def _period(self) -> float:
        """Half a turn maps most kernels onto themselves."""
        kernel, space = self._plain, self.problem.space
        lags, at_zero = self._rule(kernel)[0], self.problem.at_origin(kernel)
        flips = np.where(np.isin(range(len(space)), self.warping.plane or ()), -1.0, 1.0)
        one, other = (at_zero.off_poles(0, x) for x in (lags, lags * flips[:, None]))
        return 180.0 if np.allclose(one, other, rtol=1e-9, atol=0) else 360.0

    def _scales(self, own: Limits, room: Floats) -> list[Scale] | None:
        """The coarsest that leave `room` for the errors of the knots, which are within their `own`.

        They are tried at fixed angles and at round stretches, so that most windows get the same.
        """
        varying = self.warping.varying
        levels = [
            {0.0, 45.0}
            if one.meaning.angular
            else set(2 ** np.log2(self._survey.span(one)).round())
            for one in varying
        ]
        corners = [(c, self._rule(self.warping.given(c))) for c in itertools.product(*levels)]
        taken = np.max([self._errors(self._design(values, own)) for values, _ in corners], axis=0)
        # Errors on one support add as squares, and those on different ones as s-th powers.
        power = 1 + self.problem.exponents[0] / 2
        each, scales = ((room**power - taken**power) / (len(varying) or 1)) ** (1 / power), []
        for number, one in enumerate(varying):
            period = self._period() if one.meaning.angular else None
            for divisions in _DIVISIONS:
                scale = Scale(one, period, divisions)
                if all(
                    (self._error(scale, number, *corner) <= each[:, None]).all()
                    for corner in corners
                ):
                    scales.append(scale)
                    break
            else:
                return None
        return scales

    def _error(self, scale: Scale, number: int, values: Sequence[float], rule: Any) -> Floats:
        """That of values and of differences, halfway between two knots on one scale."""
        (lags, weight), space, steps = rule, self.problem.space, self.problem.steps
        moves = np.vstack([np.zeros(len(space)), np.diag(steps)[np.isfinite(steps)]])
        lag = dict(zip(space, lags[:, None, None] + moves.T[..., None, None], strict=True))

        def moved(knots: float) -> Floats:
            now = list(values)
            now[number] = scale.value(scale.coordinate(now[number]) + knots)
            with np.errstate(all="ignore"):
                return np.nan_to_num(self.warping.given(now).profile(lag), posinf=0, neginf=0)

        blend = (9 * (moved(-0.5) + moved(0.5)) - moved(-1.5) - moved(1.5)) / 16
        return relative_errors(moved(0.0), blend, weight, self.problem.exponents[0])

    def _design(self, values: Sequence[float], limits: Limits) -> _Design:
        if (key := (*values, *limits)) in self._known:
            return self._known[key]
        try:
            found = self._designed(replace(self.problem, kernel=self.warping.given(values)), limits)
        except TooCostly as error:
            pairs = zip(self.warping.varying, values, strict=True)
            at = ", ".join(f"{one.meaning.name} {value:.3g}" for one, value in pairs)
            cause = f"would cost too much for the kernel at {at or 'any point'}: {error}"
            raise ValueError(self._refusal(cause)) from None
        return self._known.setdefault(key, found)

    def _designs(self, scales: Sequence[Scale], limits: Limits) -> dict[Key, _Design]:
        """Those of the knots, or none if they are too many."""
        designs, weights, keys = {}, 0, self._survey.keys(scales, _MAX_KNOTS)
        if not keys or not self._pays(len(keys), list(self._known.values())):
            return {}
        for key in sorted(keys):
            designs[key] = self._design([*map(Scale.value, scales, key)], limits)
            weights += sum(row.weights.size for row in designs[key].rows.values())
            if weights > _MAX_WEIGHTS:
                return {}
        return designs

    def _suspects(self, table: Table[_Design], limits: Limits) -> list[Index]:
        """Points on and between the worst knots, at the stretches' ends, and on steep slopes."""
        survey, scales, domain = self._survey, table.scales, self.problem.domain
        flats, some = [*survey.peaks], survey.sample[: 2**13]
        if scales:
            used = {key: np.divide(self._errors(one), limits) for key, one in table.knots.items()}
            flats += [*some[_halfway(scales, survey.places(scales, some), used)]]
            flats += [*survey.slopes(scales)] if domain.axes else []
        indices = (np.unravel_index(flat, domain.shape) for flat in dict.fromkeys(flats))
        return [tuple(map(int, index)) for index in indices]


def _halfway(scales: Sequence[Scale], places: Floats, used: Mapping[Key, Floats]) -> list[int]:
    """Of the `places` (p, n) nearest to a knot or a midpoint, those likely to err the most."""
    halves = np.rint(2 * places).astype(np.int64)
    order = np.argsort(np.abs(2 * places - halves).sum(axis=0), kind="stable")
    wrapped = [
        line % (2 * s.divisions) if s.period else line
        for s, line in zip(scales, halves, strict=True)
    ]
    nearest = order[np.unique(np.transpose(wrapped)[order], axis=0, return_index=True)[1]]
    risks = []
    for place, half in zip(places.T[nearest], halves.T[nearest].tolist(), strict=True):
        ends = ({s.key(k // 2), s.key(-(-k // 2))} for s, k in zip(scales, half, strict=True))
        own = np.mean([used[key] for key in itertools.product(*ends)], axis=0)
        risks.append(own + 0.25 * np.abs(np.sin(np.pi * place)).mean())
    worst_first = np.argsort(-np.array(risks), axis=0, kind="stable").ravel()
    return list(dict.fromkeys(nearest[worst_first].tolist()))[:_SUSPECTS]
