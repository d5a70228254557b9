"""The weights of a sum over neighbouring nodes, on every level."""

from collections.abc import Iterator

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._methods.stamps import Stamps, of_stencil
from dfield._operators.level_stencils import Midpoint, Stencils
from dfield._weights import Row


def node_stamps(stencils: Stencils, nodes: Integers, shares: Floats) -> Iterator[Stamps]:
    """Owner i takes a box of the nodes of level 0, from `nodes[i]`, with the `shares[i]`."""
    if stencils.remainder:
        yield from _on_level(stencils, None, stencils.remainder, nodes, shares)
    d = nodes.shape[1]
    for level, row in stencils.rows.items():
        if level < 0:
            zero = np.array(stencils.cell_of([0] * d, level))
            for offset in np.argwhere(shares.any(axis=0)):
                own = shares[:, *offset].reshape(-1, *[1] * d)
                yield of_stencil(level, row, ((nodes + offset) << -level) + zero, own)
            if stencils.pinned:
                yield _from_origin(level, Row(row.first + zero, row.weights), shares)
    for level in range(max(stencils.rows) + 1):
        if stencils.pinned:
            shares = _without_origin(nodes, shares)
        if level in stencils.rows:
            yield from _on_level(stencils, level, stencils.rows[level], nodes, shares)
        nodes, shares = _coarser(nodes, shares, stencils.midpoint)


def _on_level(
    stencils: Stencils, level: int | None, row: Row, nodes: Integers, shares: Floats
) -> Iterator[Stamps]:
    yield of_stencil(level, row, nodes, shares)
    if stencils.pinned:
        yield _from_origin(level, row, shares)


def _from_origin(level: int | None, row: Row, shares: Floats) -> Stamps:
    total = shares.sum(axis=tuple(range(1, shares.ndim)), keepdims=True)
    return of_stencil(level, row, np.zeros((len(shares), shares.ndim - 1), np.int64), -total)


def _without_origin(nodes: Integers, shares: Floats) -> Floats:
    """The origin's share cancels. On far levels it is nearly 1, and would drown the others."""
    near = np.flatnonzero(((nodes <= 0) & (-nodes < shares.shape[1:])).all(axis=1))
    shares = shares.copy()
    shares[near, *-nodes[near].T] = 0.0
    return shares


def _coarser(nodes: Integers, shares: Floats, midpoint: Midpoint) -> tuple[Integers, Floats]:
    """The same sum, over the nodes of the next level, from which these are interpolated."""
    for axis, size in enumerate(shares.shape[1:], start=1):
        steps = np.zeros((size + 1, size // 2 + 4))
        for place in range(size + 1):
            if place % 2:
                steps[place, place // 2 : place // 2 + 4] = [*midpoint[::-1], *midpoint]
            else:
                steps[place, place // 2 + 1] = 1.0
        own = np.stack([steps[:-1], steps[1:]])[nodes[:, axis - 1] & 1]
        lines = np.einsum("i...j,ijk->i...k", np.moveaxis(shares, axis, -1), own)
        shares = np.moveaxis(lines, -1, axis)
    return (nodes >> 1) - 1, shares
