"""Nodes that integrate several different kernels at once, for models that share their noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arrays import Floats
from dfield._model.integrals import EFFORT, Integrals, Nodes, inside, where_known
from dfield._model.integrands import Integrands
from dfield._model.periodic import wrap_together
from dfield._model.places import Point
from dfield._model.whole_space import bulk_reach, rule_across_jumps, rule_over_space


@dataclass(frozen=True)
class _Stack(Integrands):
    """A kernel of its own in each row. A reach counts in multiples of each row's own."""

    rows: Sequence[Integrands]
    reaches: Sequence[float]
    #: Factors that give all rows one norm, so that each is resolved as well as the others.
    gains: Floats

    def cut(self, reach: float) -> tuple[Floats, Floats]:
        pairs = zip(self.rows, self.reaches, strict=True)
        low, high = np.concatenate([row.cut(min(reach, 1.0) * own) for row, own in pairs], axis=1)
        if reach <= 1:
            return low, high
        # Tails begin where the widest row ends, and must grow from there at once.
        first, last = low.min(axis=0), high.max(axis=0)
        more = (reach - 1) * (last - first) / 2
        return (
            np.where(np.isinf(self.low), first - more, low),
            np.where(np.isinf(self.high), last + more, high),
        )

    def values(self, rows: Any, x: Sequence[Any] | Floats, *, poles: bool = False) -> Floats:
        result: Any = 0.0
        for number, (row, gain) in enumerate(zip(self.rows, self.gains, strict=True)):
            result = np.where(rows == number, gain * row.values(0, x, poles=poles), result)
        return result


def stacked(
    members: Sequence[tuple[Integrals, Point]], s: float | None, at: Point, *, paired: bool = False
) -> Nodes:
    """Each member's kernel at its lag from `at`, on nodes that are adapted to every |f|^s.

    If they are `paired`, each kernel comes at 0 and then at one lag, for the differences.
    """
    first = members[0][0]
    measure, space, kernels = first.measure, first.space, [each.kernel for each, _ in members]
    if other := next((each.space for each, _ in members if each.space != space), None):
        raise ValueError(f"kernels on one noise need the same axes of x, got {space} and {other}")
    stationary = all(kernel._stationary for kernel in kernels)
    shift = np.array([at[name] for name in space]) if stationary else np.zeros(len(space))
    t = {n: np.array([lag[n] + (0.0 if stationary else at[n]) for _, lag in members]) for n in at}
    rows = [
        Integrands.at(kernel, space, {name: line[[k]] for name, line in t.items()})
        for k, kernel in enumerate(kernels)
    ]

    def positions(x: Floats) -> Any:
        return None if measure.homogeneous else where_known(measure, space, (x.T + shift).T, None)

    def control(x: Floats) -> Any:
        return measure.norms(positions(x))[0][1]

    power = s or measure.norms(positions(inside(rows[0]).T))[0][0]
    reaches = [bulk_reach(row, power) for row in rows]
    gains = np.array([1 / _norm(*pair, power) for pair in zip(rows, reaches, strict=True)])
    if paired:
        gains = np.repeat(np.minimum(gains[::2], gains[1::2]), 2)
    rows = wrap_together(rows, first.domain.periods, reaches)
    least_known = max(kernels, key=lambda kernel: (not kernel._stationary, kernel._custom))
    low, high = np.concatenate([(row.low, row.high) for row in rows], axis=1)
    stack = _Stack(least_known, space, t if paired else {}, low, high, rows, reaches, gains)
    rule = rule_across_jumps(stack, power, 1.0, effort=EFFORT, control=control)
    values = np.array([row.off_poles(0, rule.x) for row in rows])
    return Nodes(rule, values, positions(rule.x), shift, power)


def _norm(row: Integrands, reach: float, s: float) -> float:
    """Roughly (∫ |f|^s)^(1/s), or 1 for a kernel that is 0."""
    rule, _ = rule_over_space(row, s, reach, effort=EFFORT // 64)
    return float(rule.weight @ np.abs(row.off_poles(0, rule.x)) ** s) ** (1 / s) or 1.0
