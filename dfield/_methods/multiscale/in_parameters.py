"""Knots for `Varying`: on a lattice of angles and of the stretches' logarithms, joined by cubics.

So it does not matter how the parameters change from point to point, only which values they take.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dfield._arrays import Coordinates, Floats
from dfield._geometry.cells import Box, tiles
from dfield._methods.multiscale.blended import Blended, Index, Knot, Knots, envelope, positions
from dfield._methods.multiscale.design import Design, cheapest
from dfield._methods.multiscale.placement import Placement
from dfield._methods.multiscale.probes import Probes, nested_rule, relative_errors
from dfield._methods.multiscale.scales import PLANNED, Key, Scale, Survey
from dfield._methods.multiscale.targets import Limits, RoughTarget, Target
from dfield._methods.problem import Problem, TooCostly
from dfield._model.decay import on_domain
from dfield._operators.blend import Term
from dfield._operators.levels import LevelSums
from dfield.kernels._varying import Warped, Warping

#: The numbers of knots that are tried, in a period of the angle or in two doublings of a stretch.
_DIVISIONS = (6, 8, 12, 16, 20, 24, 32, 40, 48, 64, 96, 128, 192, 256)
#: The share of a tolerance that a knot's own error may take; the blend gets what that leaves.
_OWN_SHARE = 0.93
_TIGHTER = 0.85
_MAX_KNOTS, _MAX_WEIGHTS = 2**11, 2**26
#: By dimension, the side of the patches on which a knot's field is computed if any point needs it.
_PATCH = {1: 2**14, 2: 256, 3: 48, 4: 16}
#: A knot's part of a patch is a whole number of these fractions of each side.
_PARTS = 4
_SUSPECTS, _ROUNDS = 12, 5


@dataclass(frozen=True, eq=False)
class InParameters(Knots):
    warping: Warping
    scales: Sequence[Scale]
    table: Mapping[Key, Knot]

    def terms(self, window: Box) -> Iterator[Term]:
        for patch in tiles(window, [_PATCH[len(window)]] * len(window)):
            for share, knot in self._shares(positions(self.domain, patch)):
                box, cut = _used_part(patch, share)
                yield Term(knot.sums, box, share[cut])

    def shares(self, index: Index) -> list[tuple[float, Knot]]:
        return [(share.item(), knot) for share, knot in self._shares(self.at(index))]

    def _shares(self, t: Coordinates) -> Iterator[tuple[Floats, Knot]]:
        for parts in itertools.product(*(scale.shares(t) for scale in self.scales)):
            share = math.prod((part for _, part in parts[1:]), start=parts[0][1]) if parts else 1.0
            if len(parts) > 1 and not np.any(share):
                continue
            if (key := tuple(k for k, _ in parts)) not in self.table:
                where = ", ".join(f"{n} {v.min():g} to {v.max():g}" for n, v in t.items())
                raise ValueError(
                    f"the stretch of Varying has a peak or a dip within {where} that the plan's "
                    "sample of this large field missed; give it as a DataArray, or simulate "
                    f"windows of up to {PLANNED:,} points"
                )
            yield np.array(share, ndmin=len(t), copy=None), self.table[key]

    def frozen(self, index: Index) -> Warped:
        t = self.at(index)
        return self.warping.given([one.at(t).item() for one in self.warping.varying])

    def __str__(self) -> str:
        count = f"{len(self.table):,} stationary kernel" + "s" * (len(self.table) > 1)
        return ", ".join([count, *map(str, self.scales)])


def _used_part(patch: Box, share: Floats) -> tuple[Box, tuple[slice, ...]]:
    """The box in which a share is not 0, and its place. Few shapes arise, so spectra are reused."""
    used, unit, cut = share != 0, _PATCH[len(patch)] // _PARTS, []
    for axis, size in enumerate(share.shape):
        found = np.flatnonzero(used.any(axis=tuple(a for a in range(share.ndim) if a != axis)))
        length = -((found[0] - found[-1] - 1) // unit) * unit
        start = max(min(found[0], size - length), 0)
        cut.append(slice(start, start + length) if size > 1 else slice(None))
    return tuple(k[part] for k, part in zip(patch, cut, strict=True)), tuple(cut)


def in_parameters(
    problem: Problem, placement: Placement, limits: Limits, warping: Warping
) -> Blended | None:
    """None if it would take too many knots."""
    zero = dict.fromkeys(problem.space, np.zeros(1))
    warping = warping._replace(kernel=on_domain(warping.kernel, problem.domain, zero))
    search, room = _Search(problem, placement, warping, limits), np.array(limits)
    for _ in range(_ROUNDS):
        own = Limits(*_OWN_SHARE * room)
        scales = search.scales(own, room)
        designs = {} if scales is None else search.designs(scales, own)
        if scales is None or not designs:
            return None
        table = {key: search.knot(design) for key, design in designs.items()}
        knots = InParameters(problem.domain, placement, warping, scales, table)
        verdict = Probes(problem, knots).verdict(search.suspects(scales, designs, own), limits)
        if verdict.used.max() <= 1:
            stencils = envelope([design.stencils for design in designs.values()])
            nonnegative = all(design.nonnegative for design in designs.values())
            nonnegative = nonnegative and problem.measure.nonnegative
            return Blended.of(problem, knots, stencils, verdict.errors, search.reach, nonnegative)
        # In whole steps, so that windows with like errors get the same knots.
        steps = np.ceil(np.log(np.clip(1.03 * verdict.used, 1, 3)) / -math.log(_TIGHTER))
        room = room * _TIGHTER ** (steps * (verdict.used > 1))
    return None


@dataclass(eq=False)
class _Search:
    problem: Problem
    placement: Placement
    warping: Warping
    asked: Limits
    _designs: dict[tuple[Any, ...], Design] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._survey = Survey(self.problem, self.warping.varying)
        self._survey.read(self._survey.sample)  # a bad value is refused before any work is done
        unstretched = (1.0,) * len(self.problem.space)
        self._plain = self._target(Warped(self.warping.kernel, unstretched, 0.0, None))
        self._reach = self._plain.reach(Limits(0.1, 0.1))

    def _target(self, kernel: Warped) -> Target:
        problem, placement = replace(self.problem, kernel=kernel), self.placement
        return RoughTarget(
            problem, problem.kernel, placement.cell, placement.phase, placement.steps
        )

    @property
    def reach(self) -> float:
        """About where an endless kernel ends, in the scales of `Varying` itself."""
        space = self.problem.space
        widths = self.warping.kernel.scales(space) / self.problem.kernel.scales(space)
        return self._reach * float(widths.max())

    def _rule(self, kernel: Any) -> tuple[Floats, Floats]:
        """Lags (d, n) and their weights, for a kernel in this family."""
        space, reach = self.problem.space, self._reach
        low, high = (
            np.where(np.isfinite(end), 1.2 * end, np.sign(end) * reach * kernel.scales(space))
            for end in kernel.extent(space)
        )
        boxes = int(np.clip(np.log2(((high - low) / self.placement.cell).max()) + 3, 4, 40))
        lags, weight = nested_rule(low[None], high[None], boxes, 256)
        return lags[:, 0], weight

    def _period(self) -> float:
        """Half a turn maps most kernels onto themselves."""
        kernel, space = self._plain.kernel, self.problem.space
        lags, at_zero = self._rule(kernel)[0], self._plain.at_zero
        flips = np.where(np.isin(range(len(space)), self.warping.plane or ()), -1.0, 1.0)
        one, other = (at_zero.off_poles(0, x) for x in (lags, lags * flips[:, None]))
        return 180.0 if np.allclose(one, other, rtol=1e-9, atol=0) else 360.0

    def scales(self, own: Limits, room: Floats) -> list[Scale] | None:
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
        taken = np.max([_errors(self._design(values, own)) for values, _ in corners], axis=0)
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
        (lags, weight), space = rule, self.problem.space
        moves = np.vstack([np.zeros(len(space)), np.diag(self.problem.steps)])
        lag = dict(zip(space, lags[:, None, None] + moves.T[..., None, None], strict=True))

        def moved(knots: float) -> Floats:
            now = list(values)
            now[number] = scale.value(scale.coordinate(now[number]) + knots)
            with np.errstate(all="ignore"):
                return np.nan_to_num(self.warping.given(now).profile(lag), posinf=0, neginf=0)

        blend = (9 * (moved(-0.5) + moved(0.5)) - moved(-1.5) - moved(1.5)) / 16
        return relative_errors(moved(0.0), blend, weight, self.problem.exponents[0])

    def _design(self, values: Sequence[float], limits: Limits) -> Design:
        if (key := (*values, *limits)) in self._designs:
            return self._designs[key]
        try:
            found = cheapest(self._target(self.warping.given(values)), limits, [])
        except TooCostly as error:
            pairs = zip(self.warping.varying, values, strict=True)
            at = ", ".join(f"{one.meaning.name} {value:.3g}" for one, value in pairs)
            raise ValueError(
                f"rtol={self.asked.values:g}, difference_rtol={self.asked.differences:g} would "
                f"cost too much for the kernel at {at or 'any point'}: {error}. Raise the "
                "tolerances, or use steps in the kernel's proportions"
            ) from None
        return self._designs.setdefault(key, found)

    def designs(self, scales: Sequence[Scale], limits: Limits) -> dict[Key, Design]:
        """Those of the knots, or none if they are too many."""
        designs, weights = {}, 0
        for key in sorted(self._survey.keys(scales, _MAX_KNOTS) or ()):
            designs[key] = self._design([*map(Scale.value, scales, key)], limits)
            weights += sum(row.weights.size for row in designs[key].rows.values())
            if weights > _MAX_WEIGHTS:
                return {}
        return designs

    def knot(self, design: Design) -> Knot:
        sums = LevelSums(design.stencils, self.placement.first, self.placement.strides, False)
        return Knot(sums, design.rows, design.inner)

    def suspects(
        self, scales: Sequence[Scale], designs: Mapping[Key, Design], limits: Limits
    ) -> list[Index]:
        """Points on and between the worst knots, at the stretches' ends, and on steep slopes."""
        survey, shape = self._survey, self.problem.domain.shape
        flats, some = [*survey.peaks], survey.sample[: 2**13]
        if scales:
            flats += [*some[_halfway(scales, survey.places(scales, some), designs, limits)]]
            flats += [*survey.slopes(scales)]
        return [tuple(map(int, np.unravel_index(flat, shape))) for flat in dict.fromkeys(flats)]


def _errors(design: Design) -> tuple[float, float]:
    return design.errors.accuracy.relative, design.errors.difference or 0.0


def _halfway(
    scales: Sequence[Scale], places: Floats, designs: Mapping[Key, Design], limits: Limits
) -> list[int]:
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
        errors = [_errors(designs[key]) for key in itertools.product(*ends)]
        used = np.mean(errors, axis=0) / limits
        risks.append(used + 0.25 * np.abs(np.sin(np.pi * place)).mean())
    worst_first = np.argsort(-np.array(risks), axis=0, kind="stable").ravel()
    return list(dict.fromkeys(nearest[worst_first].tolist()))[:_SUSPECTS]
