"""Rules for integrals of a kernel over all of space."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._model.decay import decay
from dfield._model.integrands import Integrands
from dfield._quadrature.adaptive import Boxes, adapted_rule
from dfield._quadrature.rules import Rule, gauss_nodes, low_discrepancy
from dfield._quadrature.shells import shells

#: The uncertainty left in one box, as a share of the whole integral, by dimension.
_PRECISION = {1: 1e-11, 2: 1e-9, 3: 1e-7, 4: 1e-6}
#: By dimension: the first steps along a line and across the lines, the uncertainty left in a box of
#: lines, and how many such boxes are halved at once.
_LINES = {1: (512, 0, 0.0, 0), 2: (64, 16, 2e-5, 32), 3: (16, 12, 2e-5, 96), 4: (12, 4, 2e-4, 24)}
#: Past this many intervals to be halved at once, a sample stands for them.
_MAX_INTERVALS = 2**15
#: Lags below this share of the kernel's width need lines, even if the kernel has no jumps.
_SHORT_LAG = 1e-3
#: Lags below this share of the kernel's coordinates are lost in rounding.
_SHORTEST_LAG = 1e-10
#: Below this share of the kernel's width, the boxes at a pole run out of digits.
_SHORTEST_LAG_AT_POLE = 3e-7
#: Lines follow a pole unless the mass within r of it falls more slowly than this power of r.
_STRONG_POLE = 0.7
#: A kernel counts as bounded if its mass grows with the volume at least to this power.
_BOUNDED = 0.9
#: With more jumps than this on a line, more lines would cost too much.
_MANY_JUMPS = 32
#: A direction, in units of the kernel's widths, to which no jump is likely to be parallel.
_OBLIQUE = np.array([1.0, 0.382, 0.275, 0.157])


def rule_over_space(
    integrands: Integrands,
    s: float,
    reach: float,
    *,
    effort: int,
    control: Callable[[Floats], Any] = lambda x: 1.0,
    finer: float | None = None,
) -> tuple[Rule, int]:
    """A rule adapted to control·Σ|f_t|^s over all the points t, from about `effort` boxes.

    Also gives the number of nodes, at the end, that lie past the cut at `reach`. For the
    difference of two points, `finer` multiplies the uncertainty that is left in a box.
    """
    rows = np.arange(len(integrands.low))
    dimensions = len(integrands.space)

    def density(x: Floats) -> Floats:
        at = rows.reshape(-1, *[1] * (x.ndim - 1))
        return control(x) * (np.abs(integrands.off_poles(at, x[:, None])) ** s).sum(axis=0)

    count = max(2, round(effort ** (1 / dimensions) / len(rows) / 2) * 2)
    mesh = Boxes.between(_edges(integrands, reach, count))
    if not mesh.owner.size:
        return Rule(integrands.cut(reach)[0].min(axis=0)[:, None], np.zeros(1)), 0
    mass = float(density(mesh.low + 0.4 * mesh.width) @ mesh.volume)
    crowd = max(effort // 2**dimensions, 128)
    tolerance = (finer or 1.0) * _PRECISION[dimensions] * mass
    # The slivers between two points' edges run out of digits first, and must not stop the others.
    thin = (mesh.width < 1e-3 * np.abs(mesh.low)).any(axis=0) & (finer is not None)
    parts = [
        Boxes.of(mesh.low[:, part], mesh.width[:, part]) for part in (~thin, thin) if part.any()
    ]
    rule = Rule.join([adapted_rule(density, part, tolerance, crowd) for part in parts])
    if integrands.bounded:
        return rule, 0
    tail = _tail(integrands, density, reach, effort, mass)
    return Rule.join([rule, tail]), len(tail.weight)


def bulk_reach(integrands: Integrands, s: float) -> float:
    """Where adaptive boxes should end. Most of a slow tail is left to the shells."""
    if integrands.bounded:
        return 1.0
    fadings = [decay(integrands.take([row]), s) for row in range(len(integrands.low))]
    reaches = [min(f.reach(1e-7 * f.total), 32 * f.reach(f.total / 2)) for f in fadings if f.total]
    return max((r for r in reaches if math.isfinite(r)), default=1.0)


def rule_across_jumps(
    integrands: Integrands,
    s: float,
    reach: float,
    *,
    effort: int,
    control: Callable[[Floats], Any],
) -> Rule:
    """A rule for kernels at one point, or for pairs of them at two and for their differences.

    Where a kernel jumps, the difference at a short lag lies in a sliver that boxes never resolve.
    On a line it is an interval, whose ends bisection finds. So such kernels are integrated along
    parallel lines and then across them, and all others in boxes.
    """

    def mass_at(x: Floats) -> Floats:
        return control(x) * (np.abs(integrands.off_poles(rows, x[:, None])) ** s).sum(axis=0)

    def in_boxes(finer: float | None = None) -> Rule:
        rule, _ = rule_over_space(integrands, s, reach, effort=effort, control=control, finer=finer)
        if rule.series:
            _warn_if_unconverged(rule, mass_at(rule.x), survey.integrate(mass_at(survey.x)))
        return rule

    rows, dimensions = np.arange(len(integrands.low))[:, None], len(integrands.space)
    survey, tail = rule_over_space(
        integrands, s, reach, effort=effort // 16, control=control, finer=1
    )
    sizes = np.abs(integrands.off_poles(rows, survey.x[:, None])).max(axis=0)
    mass = survey.weight * control(survey.x) * sizes**s
    if not 0 < mass.sum() < math.inf:
        return in_boxes()
    lows, highs = integrands.cut(reach)
    x = np.clip(
        survey.x[:, mass_sample(mass, 1024)], lows.min(axis=0)[:, None], highs.max(axis=0)[:, None]
    )
    width = np.ptp(np.quantile(x, [0.1, 0.9], axis=1), axis=0) + 1e-9 * (highs - lows).max(axis=0)
    lag = np.array([np.ptp(integrands.t.get(name, 0.0)) for name in integrands.space])
    share = float((lag / width).max())
    height, power = _peak(survey, tail, sizes, mass)
    least = _SHORTEST_LAG if power > _BOUNDED else _SHORTEST_LAG_AT_POLE
    limits = np.maximum(least * width, _SHORTEST_LAG * np.median(np.abs(x), axis=1))
    if share and (lag < limits).all():
        raise ValueError(
            f"a lag of {lag.max():g} is too short to be integrated for this kernel; "
            f"use 0, or lags from about {2 * limits[lag.argmax()]:.0e} up"
        )
    # At a pole the difference's mass is about share^(d·power) of the whole.
    finer = min(1e3 * min(share, 1.0) ** min(dimensions * power, s), 1.0) or None
    if dimensions * power < _STRONG_POLE:
        return in_boxes(finer)
    oblique = _Lines(integrands, lows, highs, x, _OBLIQUE[:dimensions] * width, 0)
    jumps = oblique.count_jumps(1e-5 * height, 1e-9 * width[0])
    if not jumps and not (0 < share < _SHORT_LAG and power > _BOUNDED):
        return in_boxes(finer)
    lines = oblique
    if share and integrands.kernel._stationary:
        # Then every jump that moves with the lag is crossed, and by exactly the lag.
        signed = np.array([np.diff(integrands.t[name])[0] for name in integrands.space])
        lines = _Lines(integrands, lows, highs, x, signed, int(np.argmax(lag / width)))
    share = min(share, 0.1) or 0.1
    # A smaller jump adds little to the difference that the kernel's slope makes.
    jump = height * float(np.clip(0.03 * share ** (1 / s), 1e-7, 1e-3))
    plain = integrands.kernel._stationary and power > _BOUNDED
    shortest = max(share * (5e-4 if plain else 1e-6), 1e-14) * width[lines.axis]

    def density(x: Floats) -> Floats:
        values = integrands.off_poles(rows, x[:, None])
        values = values[1::2] - values[::2] if lag.any() else values
        return control(x) * (np.abs(values) ** s).sum(axis=0)

    # The far tails of a law magnify the error in one kernel's integral.
    refinement = 0 if jumps > _MANY_JUMPS else 1 if lag.any() else 3
    rule = lines.rule(density, jump, shortest, refinement)
    if integrands.bounded:
        return rule
    return Rule.join([rule, _tail(integrands, mass_at, reach, effort, float(mass.sum()))])


def _peak(rule: Rule, tail: int, sizes: Floats, mass: Floats) -> tuple[float, float]:
    """The kernel's size on its top tenth of the mass, and the p in mass ~ volume^p at its top."""
    order = np.argsort(-sizes)
    shares, volumes = np.cumsum(mass[order]) / mass.sum(), np.cumsum(rule.weight[order])
    tip, top = np.interp([1e-4, 1e-2], np.r_[0, shares], np.r_[0, volumes])
    # The strongest poles keep mass beyond the innermost nodes, where its power cannot be read off.
    poles = tuple(one for one in rule.series if (one.last < len(mass) - tail).all())
    beyond = Rule(rule.x, mass, poles).integrate(1.0) / mass.sum() - 1
    power = 0.0 if beyond > 2e-5 else math.log(100, top / tip)
    return float(sizes[order][np.searchsorted(shares, 0.1)]), power


def _warn_if_unconverged(rule: Rule, mass: Floats, coarse: float) -> None:
    """Warn if a series supplies much of the integral, and a `coarse` one is not the same."""
    total = rule.integrate(mass)
    if (
        total < math.inf
        and min(abs(total - rule.weight @ mass), abs(total - coarse)) > 0.01 * total
    ):
        warnings.warn(
            "the kernel's pole or tail is barely integrable on this measure, so the result may be "
            "off by 1 % or far more; use a milder pole or a tail that fades faster",
            stacklevel=2,
        )


def mass_sample(mass: Floats, count: int) -> Integers:
    """The numbers of `count` nodes, each of which stands for an equal part of the mass."""
    return np.searchsorted(np.cumsum(mass), (np.arange(count) + 0.5) / count * mass.sum())


@dataclass(frozen=True)
class _Lines:
    """Parallel lines, each named by its other coordinates where that on `axis` is 0."""

    integrands: Integrands
    #: The corners (B, d) of each kernel's box, and positions (d, n) that sample their mass.
    lows: Floats
    highs: Floats
    sample: Floats
    direction: Floats
    axis: int

    @property
    def slope(self) -> Floats:
        return (self.direction / self.direction[self.axis])[:, None]

    def rule(
        self, density: Callable[[Floats], Floats], jump: float, shortest: float, refinement: int
    ) -> Rule:
        """A rule within the boxes, with more lines where their integrals of `density` vary."""
        _, steps, precision, crowd = _LINES[len(self.direction)]
        nodes, weights = gauss_nodes(3)

        def along(names: Floats) -> tuple[Integers, Floats, Floats]:
            line, start, length, copies = self._intervals(names, jump, shortest)[:4]
            x = self._positions(names[:, line], start + length * (1 + nodes[:, None]) / 2)
            weight = copies * length * (weights / weights.sum())[:, None]
            return np.tile(line, 3), x.reshape(len(x), -1), weight.ravel()

        def totals(names: Floats) -> Floats:
            line, x, weight = along(names.reshape(len(names), -1))
            sums: Any = np.bincount(line, weight * density(x), names[0].size)
            return sums.reshape(names.shape[1:])

        across = Rule(np.zeros((0, 1)), np.ones(1))
        if steps:
            corners = [
                np.array(np.meshgrid(*zip(low, high, strict=True))).reshape(len(low), -1)
                for low, high in zip(self.lows, self.highs, strict=True)
            ]
            ends, samples = self._names(np.hstack(corners)), self._names(self.sample)
            mesh = Boxes.between([_steps(*pair, steps) for pair in zip(samples, ends, strict=True)])
            total = float(totals(mesh.low + 0.4 * mesh.width) @ mesh.volume)
            tolerance = precision * total / refinement**2 if refinement else math.inf
            across = adapted_rule(totals, mesh, tolerance, crowd * refinement)
        line, x, weight = along(across.x)
        return Rule(x, weight * across.weight[line])

    def count_jumps(self, jump: float, shortest: float) -> float:
        """How often on a line a kernel jumps by this much, other than at the sides of its box."""
        count = 32 if len(self.direction) > 1 else 1
        picks = (low_discrepancy(count, 1)[0] * self.sample.shape[1]).astype(int)
        names = self._names(self.sample[:, picks])
        line, start, _, copies, rough = self._intervals(names, jump, shortest)
        x = self._positions(names[:, line[rough]], start[None, rough])[:, 0]
        gaps = np.abs(x - np.vstack([self.lows, self.highs])[..., None])
        inner = (gaps > 4 * shortest * np.abs(self.slope)).all(axis=(0, 1))
        return float(copies[rough] @ inner) / count

    def _names(self, x: Floats) -> Floats:
        return np.delete(x - self.slope * x[self.axis], self.axis, axis=0)

    def _positions(self, names: Floats, places: Floats) -> Floats:
        """Positions (d, k, n) at k places on each of n lines."""
        x = self.slope[..., None] * places
        x[np.arange(len(x)) != self.axis] += names[:, None]
        return x

    def _intervals(self, names: Floats, jump: float, shortest: float) -> list[Any]:
        """Intervals on which the kernels are smooth, or which are too short to be halved.

        Gives each one's line, start and length, how many it stands for, and whether it is rough.
        """
        sides = np.r_[self.lows[:, self.axis], self.highs[:, self.axis]]
        edges = _steps(self.sample[self.axis], sides, _LINES[len(self.direction)][0])
        origins, tilted = np.insert(names, self.axis, 0.0, axis=0), self.slope[:, 0] != 0
        box = np.array([self.lows.min(axis=0), self.highs.max(axis=0)])[..., None]
        ends = np.sort((box - origins)[:, tilted] / self.slope[tilted], axis=0)
        edges = np.clip(edges, ends[0].max(axis=0)[:, None], ends[1].min(axis=0)[:, None])
        line, step = np.nonzero(np.diff(edges) > 0)
        start, length, copies = edges[line, step], np.diff(edges)[line, step], np.ones(len(line))
        rows, done = np.arange(len(self.lows))[:, None, None], []
        # The ends are among the probes, so that no jump hides between two intervals.
        probes = np.linspace(0, 1, 5)[:, None]
        while True:
            x = self._positions(names[:, line], start + length * probes)
            f = self.integrands.off_poles(rows, x[:, None])
            fourth = f[:, 0] + f[:, 4] - 4 * (f[:, 1] + f[:, 3]) + 6 * f[:, 2]
            rough: Any = (np.abs(fourth) > jump).any(axis=0)
            split = rough & (length > shortest)
            done.append([part[~split] for part in (line, start, length, copies, rough)])
            if not (going := np.flatnonzero(split)).size:
                return [np.concatenate(parts) for parts in zip(*done, strict=True)]
            if (chance := _MAX_INTERVALS / going.size) < 1:
                going = going[np.random.default_rng(len(done)).random(going.size) < chance]
                copies = copies / chance
            line, copies = np.repeat(line[going], 4), np.repeat(copies[going], 4)
            start = (start[going] + length[going] * probes[:4]).T.ravel()
            length = np.repeat(length[going] / 4, 4)


def _steps(sample: Floats, ends: Floats, count: int) -> Floats:
    """Edges at the `ends`, at quantiles of the `sample`, and at even steps for its tails."""
    quantiles = np.quantile(sample, (1 - np.cos(np.linspace(0, np.pi, count // 2 + 2)[1:-1])) / 2)
    even = np.linspace(ends.min(), ends.max(), count // 2 + 1)
    edges = np.unique(np.r_[ends, quantiles, even])
    return edges[np.diff(edges, prepend=-np.inf) > 1e-13 * np.abs(edges).max()]


def _tail(
    integrands: Integrands,
    density: Callable[[Floats], Floats],
    reach: float,
    effort: int,
    mass: float,
) -> Rule:
    def boxes(cut: float) -> tuple[Floats, Floats]:
        low, high = integrands.cut(cut)
        return low.min(axis=0), high.max(axis=0)

    count = max(effort // 8, 512)
    return shells(boxes, density, reach, count, mass, thorough=integrands.kernel._custom)


def _edges(integrands: Integrands, reach: float, count: int) -> list[Floats]:
    """Even steps across a bounded stretch; steps that grow towards a cut."""
    inner, outer = integrands.cut(0.0), integrands.cut(reach)
    growing = np.linspace(0, 1, count // 2 + 1) ** 2
    edges = []
    for axis in range(len(integrands.space)):
        lines = []
        for row in range(len(integrands.low)):
            (a, b), (first, last) = (
                (box[0][row, axis], box[1][row, axis]) for box in (inner, outer)
            )
            lines += [
                np.linspace(a, b, count + 1),
                a + (first - a) * growing,
                b + (last - b) * growing,
            ]
        line = np.unique(np.concatenate(lines))
        edges.append(line[np.diff(line, prepend=-np.inf) > 1e-13 * np.abs(line).max()])
    return edges
