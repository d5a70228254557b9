"""Sites between nodes, for a method that has weights only at those, or poor ones between them.

The value there is the best linear estimate from the nodes around, plus a rest that is uncorrelated
with them. Both follow from the covariance over a few cells.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._conditioning.nearby import Local, kinds
from dfield._conditioning.sites import Sites
from dfield._methods.base import Approximation
from dfield._methods.stamps import Nodes

#: By dimension, the nodes that are taken along each axis.
_WIDTHS = {1: 4, 2: 4, 3: 4, 4: 2}
#: Up to this H, a lattice's own weights change in jumps as a point moves through a cell.
_ROUGH = 0.6
#: The nodes are taken to have noise of this share of their variogram, as computed ones do.
_NOISE = 1e-5


@dataclass(frozen=True, eq=False)
class Between:
    """For each site, its place and the first of its nodes, counted in nodes, and their shares."""

    places: Floats
    first: Integers
    shares: Floats
    #: The sites that are neither nodes nor output points.
    off: Integers
    #: Groups (g, m) of those that have the same nodes, with ∫ r_i·r_j for their rests' kernels.
    #: The rests of sites in different cells are taken to be independent.
    rests: list[tuple[Integers, Floats]] = field(default_factory=list)
    #: The largest deviation of a rest, as a share of the term's, and the largest `Local.slant`.
    largest_rest: float = 0.0
    slant: float = 0.0

    @classmethod
    def of(cls, found: Approximation, sites: Sites, outputs: np.ndarray) -> "Between | None":
        """None if the method's own weights at the sites will do."""
        if (nodes := found.nodes) is None:
            return None
        places, d = (sites.positions - nodes.start) / nodes.spacing, len(nodes.start)
        places = np.where(np.abs(places - np.round(places)) < 1e-6, np.round(places), places)
        widths = np.minimum(_WIDTHS[d], nodes.size or [_WIDTHS[d]] * d)
        first = np.floor(places).astype(np.int64) - (widths - 1) // 2
        if nodes.size:
            _require_inside(places, nodes.size, sites)
            first = np.clip(first, 0, nodes.size - widths)
        whole, shares = outputs | ~(places % 1).any(axis=1), np.zeros((len(places), *widths))
        shares[np.flatnonzero(whole), *np.round(places - first)[whole].astype(int).T] = 1.0
        off = np.flatnonzero(~whole)
        try:
            groups = list(_alike(found, nodes, first[off] + (widths - 1) / 2))
        except ValueError as error:
            if found.anywhere:
                return None
            raise ValueError(
                "observations between the grid's points need a kernel whose square has an "
                f"integral; move them to its points, or use Step(). The cause: {error}"
            ) from None
        if not groups:
            return None if found.anywhere else cls(places, first, shares, off)
        rests, largest = [], 0.0
        for local, some in groups:
            shares[off[some]], own = _kriged(
                local, (places - first)[off[some]], first[off[some]], widths
            )
            rests += [(off[some][rows], local.sill * products) for rows, products in own]
            largest = max(largest, *(products.max() for _, products in own))
        slant = max(local.slant for local, _ in groups)
        return cls(places, first, shares, off, rests, math.sqrt(largest), slant)

    @property
    def unshared(self) -> Floats:
        """The part of the term's mean that the nodes do not bring."""
        return 1 - self.shares.reshape(len(self.shares), -1).sum(axis=1)


def _alike(found: Approximation, nodes: Nodes, middles: Floats) -> Iterator[tuple[Local, Integers]]:
    """Sites by the covariance in their cells; none if a lattice has a smooth kernel."""
    positions = nodes.start + middles * nodes.spacing
    numbers = kinds(found, positions) if len(positions) else np.zeros(0, np.int64)
    for kind in np.unique(numbers):
        own = positions[some := np.flatnonzero(numbers == kind)]
        at = own[np.abs((own - np.median(own, axis=0)) / nodes.spacing).sum(axis=1).argmin()]
        local = Local.of(found, nodes.spacing, dict(zip(found.lattice.space, at, strict=True)))
        gridded = found.problem.given._least_lag(found.lattice.space) is not None
        if found.anywhere and not kind and local.power > _ROUGH and not gridded:
            return
        yield local, some


def _kriged(
    local: Local, places: Floats, first: Integers, widths: Integers
) -> tuple[Floats, list[tuple[Integers, Floats]]]:
    """Simple kriging, in terms of the variogram: covariances would lose a wide kernel's digits."""
    offsets = np.indices(tuple(widths)).reshape(len(widths), -1).T
    among, towards = (local.variogram(x[:, None] - offsets) for x in (offsets, places))
    unit, ones = among.max() or 1.0, np.ones((len(offsets), 1))
    noise = _NOISE * np.min(among, initial=unit, where=among > 1e-9 * unit) * np.eye(len(among))
    matrix = np.block([[(among - noise) / unit, -ones], [-ones.T, np.full((1, 1), unit)]])
    solved = np.linalg.solve(matrix, np.vstack([towards.T / unit, -np.ones(len(places))]))
    shares, pulls = solved[:-1].T, unit * solved[-1]
    cells = np.unique(first, axis=0, return_inverse=True)[1].ravel()
    order, counts, rests = np.argsort(cells, kind="stable"), np.bincount(cells), []
    for size in np.unique(counts).tolist():
        rows = order[counts[cells[order]] == size].reshape(-1, size)
        products = shares[rows] @ towards[rows].swapaxes(1, 2) - pulls[rows][:, :, None]
        rests.append((rows, products - local.variogram(places[rows, None] - places[rows][:, None])))
    return shares.reshape(-1, *widths), rests


def _require_inside(places: Floats, size: tuple[int, ...], sites: Sites) -> None:
    outside = np.flatnonzero(((places < -0.5) | (places > np.subtract(size, 0.5))).any(axis=1))
    if len(outside):
        raise ValueError(
            f"{len(outside):,} of the observations lie outside the grid, as at "
            f"{sites.label(outside[0])}, where a blend of kernels is not known; enlarge the grid, "
            "leave them out, or use Step()"
        )
