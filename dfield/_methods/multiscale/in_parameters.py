"""Knots for `Varying`: on a lattice of angles and of the stretches' logarithms, joined by cubics.

So it does not matter how the parameters change from point to point, only which values they take.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Coordinates, Floats, Integers
from dfield._compile import compiled
from dfield._geometry.cells import Box, tiles
from dfield._methods.multiscale.blended import Blended, Index, Knot, Knots, envelope
from dfield._methods.multiscale.design import Design, cheapest
from dfield._methods.multiscale.placement import Placement
from dfield._methods.multiscale.probes import Probes, nested_rule, relative_errors
from dfield._methods.multiscale.targets import Limits, RoughTarget, Target
from dfield._methods.problem import Problem, TooCostly
from dfield._model.decay import on_domain
from dfield._operators.blend import Term
from dfield._operators.levels import LevelSums
from dfield.kernels._parameter import Parameter, short_turn
from dfield.kernels._varying import Warped, Warping

#: The knots that have a share in a point, counted from the last one at or before it.
_AROUND = range(-1, 3)
#: The numbers of knots that are tried, in a period of the angle or in two doublings of a stretch.
_DIVISIONS = (6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
#: The shares in the s-th power of a tolerance: for each knot's own error, and for blending.
_OWN_SHARE, _BLEND_SHARE = 0.7, 0.25
_MAX_KNOTS, _MAX_WEIGHTS = 2**11, 2**26
#: The parameters are read at so many output points.
_SAMPLE = 2**18
#: Knots serve stretches this much beyond those of a sample that is not the whole domain.
_HEADROOM = 1.05
#: By dimension, the side of the patches on which a knot's field is computed if any point needs it.
_PATCH = {1: 2**14, 2: 256, 3: 48, 4: 16}
_SUSPECTS, _ROUNDS = 20, 4

Key = tuple[int, ...]


class Scale(NamedTuple):
    """One parameter's knots, of which `divisions` make a `period`, or else a factor of 4."""

    parameter: Parameter
    period: float | None
    divisions: int

    def coordinate(self, values: Any) -> Floats:
        """Knots are at whole numbers. Rounded, so that a last digit cannot call for another one."""
        turns = values / self.period if self.period else np.log2(values) / 2
        return np.asarray(np.rint(turns * (self.divisions * 2.0**32)) / 2.0**32)

    def value(self, coordinate: Any) -> Any:
        turns = coordinate / self.divisions
        return turns * self.period if self.period else 4.0**turns

    def key(self, knot: Any) -> Any:
        return knot % self.divisions if self.period else knot

    def shares(self, t: Coordinates) -> list[tuple[int, Floats]]:
        """The keys of the knots that have a share in these points, and those shares."""
        place = self.coordinate(self.parameter.at(t))
        first = math.floor(place.min()) + _AROUND.start
        count = math.floor(place.max()) + _AROUND.stop - first
        count = min(count, self.divisions) if self.period else count
        shares, used = np.zeros((count, place.size)), np.zeros(count, bool)
        _cubic_shares(place.ravel() - first, shares, used)
        return [
            (self.key(first + k), shares[k].reshape(place.shape))
            for k in np.flatnonzero(used).tolist()
        ]

    def __str__(self) -> str:
        gap = f"{self.value(1):.3g}°" if self.period else f"a factor of {self.value(1):.3g}"
        return f"{gap} apart in {self.parameter.meaning.name}"


@compiled
def _cubic_shares(places: Floats, shares: Floats, used: Any) -> None:
    """Lagrange's weights of the four knots around each place. The rows of `shares` wrap around."""
    for i in range(len(places)):
        below = int(places[i])
        u, row = places[i] - below, below - 1
        row = row if row < len(shares) else row % len(shares)
        outer, inner = u * (u - 1) * (1 / 6), (u + 1) * (u - 2) / 2
        for share in (outer * (2 - u), inner * (u - 1), -inner * u, outer * (u + 1)):
            if share:
                shares[row, i], used[row] = share, True
            row = row + 1 if row + 1 < len(shares) else 0


@dataclass(frozen=True, eq=False)
class InParameters(Knots):
    warping: Warping
    scales: Sequence[Scale]
    table: Mapping[Key, Knot]

    def terms(self, window: Box) -> Iterator[Term]:
        for patch in tiles(window, [_PATCH[len(window)]] * len(window)):
            for share, knot in self._shares(np.ix_(*(np.arange(k.start, k.stop) for k in patch))):
                yield Term(knot.sums, patch, share)

    def shares(self, index: Index) -> list[tuple[float, Knot]]:
        return [(share.item(), knot) for share, knot in self._shares(np.array(index)[:, None])]

    def _shares(self, index: Any) -> Iterator[tuple[Floats, Knot]]:
        t = self.positions(index)
        for parts in itertools.product(*(scale.shares(t) for scale in self.scales)):
            share = math.prod((part for _, part in parts[1:]), start=parts[0][1]) if parts else 1.0
            if len(parts) > 1 and not np.any(share):
                continue
            if (key := tuple(k for k, _ in parts)) not in self.table:
                where = ", ".join(f"{n} {v.min():g} to {v.max():g}" for n, v in t.items())
                raise ValueError(
                    f"the stretch of Varying has a peak or a dip within {where} that the plan's "
                    f"sample of {_SAMPLE:,} points missed; give it as a DataArray, or use Step"
                )
            yield np.asarray(share), self.table[key]

    def frozen(self, index: Index) -> Warped:
        t = self.positions(np.array(index)[:, None])
        return self.warping.given([one.at(t).item() for one in self.warping.varying])

    def __str__(self) -> str:
        count = f"{len(self.table):,} stationary kernel" + "s" * (len(self.table) > 1)
        return ", ".join([count, *map(str, self.scales)])


def in_parameters(
    problem: Problem, placement: Placement, limits: Limits, warping: Warping
) -> Blended | None:
    """None if it would take too many knots."""
    zero = dict.fromkeys(problem.space, np.zeros(1))
    warping = warping._replace(kernel=on_domain(warping.kernel, problem.domain, zero))
    search, s, strictness = _Search(problem, placement, warping), problem.exponents[0], 1.0
    for _ in range(_ROUNDS):
        own, blend = (
            Limits(*(limit * strictness * share ** (1 / s) for limit in limits))
            for share in (_OWN_SHARE, _BLEND_SHARE)
        )
        scales = search.scales(blend)
        designs = scales is not None and search.designs(scales, own, limits)
        if scales is None or not designs:
            return None
        table = {key: search.knot(design) for key, design in designs.items()}
        knots = InParameters(problem.domain, placement, warping, scales, table)
        verdict = Probes(problem, knots).verdict(search.suspects(scales, designs, own), limits)
        if verdict.used <= 1:
            stencils = envelope([design.stencils for design in designs.values()])
            nonnegative = all(design.nonnegative for design in designs.values())
            nonnegative = nonnegative and problem.measure.nonnegative
            return Blended.of(problem, knots, stencils, verdict.errors, search.reach, nonnegative)
        strictness *= 0.8 ** math.ceil(math.log(min(1.05 * verdict.used, 3), 1.25))
    return None


@dataclass(eq=False)
class _Search:
    problem: Problem
    placement: Placement
    warping: Warping
    _flats: Integers = field(init=False)

    def __post_init__(self) -> None:
        problem = self.problem
        self._whole = problem.size <= _SAMPLE
        self._flats = (
            np.arange(problem.size)
            if self._whole
            else np.concatenate([problem.domain.extremes(), problem.even_points(_SAMPLE)])
        )
        self._values = self._read(self._flats)
        corners = problem.at(problem.domain.extremes())
        self._ranges = []
        for one, values in zip(self.warping.varying, self._values, strict=True):
            ends = np.array([values.min(), values.max()])
            if not (self._whole or one.meaning.angular):
                known = one.extremes(corners)
                ends = known if known.size else ends * [1 / _HEADROOM, _HEADROOM]
            self._ranges.append(ends)
        self._plain = self._target(Warped(self.warping.kernel, (1.0,) * len(corners), 0.0, None))

    def _read(self, flats: Integers) -> list[Floats]:
        t = self.problem.at(flats)
        return [np.broadcast_to(one.at(t), flats.shape) for one in self.warping.varying]

    def _target(self, kernel: Warped) -> Target:
        problem, placement = replace(self.problem, kernel=kernel), self.placement
        return RoughTarget(problem, problem.kernel, placement.cell, placement.phase, placement.steps)

    @property
    def reach(self) -> float:
        """About where an endless kernel ends, in the scales of `Varying` itself."""
        space = self.problem.space
        widths = self.warping.kernel.scales(space) / self.problem.kernel.scales(space)
        return self._plain.reach(Limits(0.1, 0.1)) * float(widths.max())

    def _rule(self, kernel: Warped) -> tuple[Floats, Floats]:
        """Lags (d, n) and their weights, for a kernel in this family."""
        space, reach = self.problem.space, self._plain.reach(Limits(0.1, 0.1))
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

    def scales(self, limits: Limits) -> list[Scale] | None:
        """The coarsest that keep the error of blending exact kernels within these limits.

        They are tried at fixed angles and at round stretches, so that most windows get the same.
        """
        varying = self.warping.varying
        levels = [
            {0.0, 45.0} if one.meaning.angular else set(np.exp2(np.round(np.log2(ends))))
            for one, ends in zip(varying, self._ranges, strict=True)
        ]
        corners = [(c, self._rule(self.warping.given(c))) for c in itertools.product(*levels)]
        each, scales = np.divide(limits, math.sqrt(len(varying) or 1))[:, None], []
        for number, one in enumerate(varying):
            period = self._period() if one.meaning.angular else None
            for divisions in _DIVISIONS:
                scale = Scale(one, period, divisions)
                if all((self._error(scale, number, *corner) <= each).all() for corner in corners):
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

    def _keys(self, scales: Sequence[Scale]) -> set[Key]:
        """The knots that output points are known to need, or that they may need."""
        if self._whole and scales:
            below = np.floor([*map(Scale.coordinate, scales, self._values)]).astype(np.int64)
            cells = {*map(tuple, below.T[np.append(True, np.diff(below).any(axis=0))].tolist())}
            return {
                tuple(scale.key(k + n) for scale, k, n in zip(scales, cell, move, strict=True))
                for cell in cells
                for move in itertools.product(_AROUND, repeat=len(scales))
            }
        lines = []
        for scale, ends in zip(scales, self._ranges, strict=True):
            low, high = map(math.floor, scale.coordinate(ends))
            line = range(low + _AROUND.start, high + _AROUND.stop)
            lines.append(range(scale.divisions) if scale.period else line)
        return set(itertools.islice(itertools.product(*lines), _MAX_KNOTS + 1))

    def designs(self, scales: Sequence[Scale], limits: Limits, asked: Limits) -> dict[Key, Design]:
        """Those of the knots, or none if they are too many."""
        keys, designs, weights = sorted(self._keys(scales)), {}, 0
        for key in keys if len(keys) <= _MAX_KNOTS else ():
            values = [*map(Scale.value, scales, key)]
            try:
                designs[key] = cheapest(self._target(self.warping.given(values)), limits, [])
            except TooCostly as error:
                at = (f"{s.parameter.meaning.name} {v:.3g}" for s, v in zip(scales, values, strict=True))
                raise ValueError(
                    f"rtol={asked.values:g}, difference_rtol={asked.differences:g} would cost too "
                    f"much for the kernel at {', '.join(at) or 'any point'}: {error}. Raise the "
                    "tolerances, or use steps in the kernel's proportions"
                ) from None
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
        shape, some = self.problem.domain.shape, slice(None, None, len(self._flats) // 2**13 | 1)
        flats = [self._flats[0]]
        for scale, values in zip(scales, self._values, strict=True):
            flats += [] if scale.period else [*self._flats[[values.argmin(), values.argmax()]]]
        if scales:
            places = np.array([s.coordinate(v[some]) for s, v in zip(scales, self._values, strict=True)])
            flats += [*self._flats[some][_halfway(scales, places, designs, limits)]]
            flats += self._on_slopes(scales)
        return [tuple(map(int, np.unravel_index(flat, shape))) for flat in dict.fromkeys(flats)]

    def _on_slopes(self, scales: Sequence[Scale]) -> list[int]:
        """Where the parameters move most in one step, and by some fractions of a knot's gap."""
        shape, moves = self.problem.domain.shape, np.zeros(len(self._flats))
        for axis, size in enumerate(shape):
            stride = math.prod(shape[axis + 1 :])
            ahead = self._read(self._flats + stride * (self._flats // stride % size < size - 1))
            for scale, here, there in zip(scales, self._values, ahead, strict=True):
                move = scale.coordinate(there) - scale.coordinate(here)
                move = short_turn(move, scale.divisions) if scale.period else move
                moves = np.maximum(moves, np.abs(move))
        return [self._flats[np.abs(moves - size).argmin()] for size in (0.1, 0.3, 1.0, moves.max())]


def _halfway(
    scales: Sequence[Scale], places: Floats, designs: Mapping[Key, Design], limits: Limits
) -> list[int]:
    """Of the `places` (p, n) nearest to a knot or a midpoint, those likely to err the most."""
    halves = np.rint(2 * places).astype(np.int64)
    order = np.argsort(np.abs(2 * places - halves).sum(axis=0), kind="stable")
    wrapped = [line % (2 * s.divisions) if s.period else line for s, line in zip(scales, halves, strict=True)]
    nearest = order[np.unique(np.transpose(wrapped)[order], axis=0, return_index=True)[1]]
    risks = []
    for place, half in zip(places.T[nearest], halves.T[nearest].tolist(), strict=True):
        ends = ({s.key(k // 2), s.key(-(-k // 2))} for s, k in zip(scales, half, strict=True))
        errors = [designs[key].errors for key in itertools.product(*ends)]
        used = np.mean([(e.accuracy.relative, e.difference) for e in errors], axis=0) / limits
        risks.append(used + _BLEND_SHARE * np.abs(np.sin(np.pi * place)).mean())
    worst_first = np.argsort(-np.array(risks), axis=0, kind="stable").ravel()
    return list(dict.fromkeys(nearest[worst_first].tolist()))[:_SUSPECTS]
