"""Rules for integrals of a kernel over all of space."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from dfield._arrays import Floats
from dfield._model.decay import decay
from dfield._model.integrands import Integrands
from dfield._quadrature.adaptive import Boxes, adapted_rule
from dfield._quadrature.rules import Rule, gauss_nodes
from dfield._quadrature.shells import shells

#: The uncertainty left in one box, as a share of the whole integral, by dimension.
_PRECISION = {1: 1e-11, 2: 1e-9, 3: 1e-7, 4: 1e-6}


def rule_over_space(
    integrands: Integrands,
    s: float,
    reach: float,
    *,
    effort: int,
    control: Callable[[Floats], Any] = lambda x: 1.0,
) -> tuple[Rule, int]:
    """A rule adapted to control·Σ|f_t|^s over all the points t, from about `effort` boxes.

    Also gives the number of nodes, at the end, that lie past the cut at `reach`.
    """
    rows = np.arange(len(integrands.low))
    dimensions = len(integrands.space)

    def density(x: Floats) -> Floats:
        at = rows.reshape(-1, *[1] * (x.ndim - 1))
        return control(x) * (np.abs(integrands.off_poles(at, x[:, None])) ** s).sum(axis=0)

    def boxes(cut: float) -> tuple[Floats, Floats]:
        low, high = integrands.cut(cut)
        return low.min(axis=0), high.max(axis=0)

    count = max(2, round(effort ** (1 / dimensions) / len(rows) / 2) * 2)
    mesh = Boxes.between(_edges(integrands, reach, count))
    if not mesh.owner.size:
        return Rule(boxes(reach)[0][:, None], np.zeros(1)), 0
    mass = float(density(mesh.low + 0.4 * mesh.width) @ mesh.volume)
    crowd = max(effort // 2**dimensions, 128)
    rule = adapted_rule(density, mesh, _PRECISION[dimensions] * mass, crowd)
    if integrands.bounded:
        return rule, 0
    tail = shells(
        boxes, density, reach, max(effort // 8, 512), mass, thorough=integrands.kernel.custom
    )
    return Rule.join([rule, tail]), len(tail.weight)


def bulk_reach(integrands: Integrands, s: float) -> float:
    """Where adaptive boxes should end. Most of a slow tail is left to the shells."""
    if integrands.bounded:
        return 1.0
    fadings = [decay(integrands.take([row]), s) for row in range(len(integrands.low))]
    reaches = [min(f.reach(1e-7 * f.total), 32 * f.reach(f.total / 2)) for f in fadings if f.total]
    return max((r for r in reaches if math.isfinite(r)), default=1.0)


def mass_edges(x: Floats, mass: Floats, count: int) -> Floats:
    """Edges (d, count + 1) at quantiles of a mass on the nodes `x`, ever finer in its tails."""
    # With few steps, the outermost must not be stretched to hold mass that does not matter.
    outside = 1e-3 / count**3
    levels = np.clip(special.betainc(4, 4, np.linspace(0, 1, count + 1)), outside, 1 - outside)
    edges = []
    for line in x:
        places, which = np.unique(line[mass > 0], return_inverse=True)
        shares = np.bincount(which, mass[mass > 0]) / mass.sum()
        edges.append(np.interp(levels, np.cumsum(shares) - shares / 2, places))
    return np.array(edges)


def product_rules(edges: Floats) -> tuple[list[Floats], list[Floats]]:
    """For B sets of edges, (B, d, m), each axis's Gauss nodes, which broadcast, and weights."""
    nodes, weights = gauss_nodes(3)
    count, dimensions, _ = edges.shape
    x, weight = [], []
    for axis, shape in enumerate(np.where(np.eye(dimensions), -1, 1)):
        half = np.diff(edges[:, axis]) / 2
        used = (half >= 1e-14 * half.max(axis=1, keepdims=True)).any(axis=0)
        low, half = edges[:, axis, :-1][:, used, None], half[:, used, None]
        x.append((low + half * (1 + nodes)).reshape(count, *shape))
        weight.append((half * (2 * weights / weights.sum())).reshape(count, -1))
    return x, weight


def product_integrals(values: Any, weights: list[Floats]) -> Any:
    """The B integrals of `values` at the nodes of `product_rules`."""
    count = len(values)
    for weight in weights[::-1]:
        values = values.reshape(count, -1, weight.shape[1]) @ weight[..., None]
    return values.reshape(count)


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
