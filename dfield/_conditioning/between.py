"""Sites between the nodes of a grid, for a method that has weights only at the nodes.

The value there is the best linear estimate from the nodes around, plus a rest that is uncorrelated
with them. Both follow from the covariance over a few cells, for which S·exp(−(hᵀAh)^H) stands in.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._conditioning.sites import Sites
from dfield._geometry.cells import snapped
from dfield._methods.base import Approximation
from dfield._methods.stamps import Nodes
from dfield._model.model import Model
from dfield.measures._gaussian import Gaussian

#: By dimension, the nodes that are taken along each axis.
_WIDTHS = {1: 4, 2: 4, 3: 4, 4: 2}
#: At H = 1 the nodes would be linearly dependent.
_SMOOTHEST = 0.995


class Local(NamedTuple):
    """The covariance of unit Gaussian noise under the kernel, over lags that count nodes."""

    sill: float
    metric: Floats
    power: float

    @classmethod
    def of(cls, found: Approximation, spacing: Floats, at: dict[str, float]) -> "Local":
        domain, d = found.problem.domain, len(spacing)
        theory = Model(found.problem.given, Gaussian()).theory(domain)
        try:
            sill = theory.variance(at)
        except ValueError as error:
            raise ValueError(
                "observations between the grid's points need a kernel whose square has an "
                "integral; move them to its points, or use Step()"
            ) from error

        def distance(lag: Floats) -> float:
            lags = dict(zip(domain.names, lag * spacing, strict=True))
            return -math.log1p(-min(theory.variogram(lags, at) / sill, 1 - 1e-9))

        probes, sizes = np.eye(d), np.empty((2, d))
        for axis, probe in enumerate(probes):
            while (size := distance(probe)) > 1 and probe[axis] > 2**-30:
                probe /= 2
            sizes[:, axis] = size, distance(probe / 2)
        sizes = np.maximum(sizes, 1e-12 * sizes.max())
        power = float(np.clip(np.log2(sizes[0] / sizes[1]).mean() / 2, 0.05, _SMOOTHEST))
        lengths, cosines = sizes[0] ** (0.5 / power), np.eye(d)
        for a, b in itertools.combinations(range(d), 2):
            plus, minus = (
                distance((probes[a] + s * probes[b]) / 2) ** (1 / power) for s in (1, -1)
            )
            cosines[a, b] = cosines[b, a] = (plus - minus) / (lengths[a] * lengths[b])
        least = np.linalg.eigvalsh(cosines)[0]
        cosines = np.eye(d) + (cosines - np.eye(d)) * (0.99 / max(1 - least, 0.99))
        lengths /= probes.diagonal()
        return cls(sill, cosines * np.outer(lengths, lengths), power)

    def variogram(self, lags: Floats | Integers) -> Floats:
        """As a share of the sill."""
        return -np.expm1(-(((lags @ self.metric) * lags).sum(axis=-1) ** self.power))


@dataclass(frozen=True, eq=False)
class Between:
    """For each site, its place and the first of its nodes, counted in nodes, and their shares."""

    places: Floats
    first: Integers
    shares: Floats
    #: The sites that are no nodes themselves.
    off: Integers
    local: Local | None = None
    #: For those, the multiplier that holds the sum of the shares near 1.
    pulls: Floats | None = None

    @classmethod
    def of(cls, found: Approximation, nodes: Nodes, sites: Sites) -> "Between":
        places, d = snapped((sites.positions - nodes.start) / nodes.spacing), len(nodes.start)
        places = np.where(np.abs(places - np.round(places)) < 1e-6, np.round(places), places)
        widths = np.minimum(_WIDTHS[d], nodes.size or [_WIDTHS[d]] * d)
        first = np.floor(places).astype(np.int64) - (widths - 1) // 2
        if nodes.size:
            _require_inside(places, nodes.size, sites)
            first = np.clip(first, 0, nodes.size - widths)
        off, shares = (places % 1).any(axis=1), np.zeros((len(places), *widths))
        shares[np.flatnonzero(~off), *(places - first)[~off].astype(int).T] = 1.0
        if not off.any():
            return cls(places, first, shares, np.flatnonzero(off))
        central = np.abs(places[off] - np.median(places[off], axis=0)).sum(axis=1).argmin()
        local = Local.of(found, nodes.spacing, {n: x[off][central] for n, x in sites.t.items()})
        # Simple kriging, in terms of the variogram: covariances would lose a wide kernel's digits.
        offsets = np.indices(tuple(widths)).reshape(d, -1).T
        among = local.variogram(offsets[:, None] - offsets)
        unit, ones = among.max() or 1.0, np.ones((len(offsets), 1))
        matrix = np.block([[among / unit, -ones], [-ones.T, np.full((1, 1), unit)]])
        towards = local.variogram((places - first)[off, None] - offsets) / unit
        solved = np.linalg.solve(matrix, np.vstack([towards.T, -np.ones(off.sum())]))
        shares[off] = solved[:-1].T.reshape(-1, *widths)
        return cls(places, first, shares, np.flatnonzero(off), local, unit * solved[-1])

    @property
    def unshared(self) -> Floats:
        """The part of the term's mean that the nodes do not bring."""
        return 1 - self.shares.reshape(len(self.shares), -1).sum(axis=1)

    def rests(self) -> Iterator[tuple[Integers, Floats]]:
        """Groups (g, m) of sites that have the same nodes, and ∫ r_i·r_j for their rests' kernels.

        The rests of sites in different cells are taken to be independent.
        """
        if self.local is None or self.pulls is None:
            return
        local, first = self.local, self.first[self.off]
        cells = np.unique(first, axis=0, return_inverse=True)[1].ravel()
        order, counts = np.argsort(cells, kind="stable"), np.bincount(cells)
        offsets = np.indices(self.shares.shape[1:]).reshape(first.shape[1], -1).T
        for size in np.unique(counts).tolist():
            groups = order[counts[cells[order]] == size].reshape(-1, size)
            own = self.places[self.off[groups]] - first[groups]
            shares = self.shares[self.off[groups]].reshape(*groups.shape, -1)
            towards = local.variogram(own[:, :, None] - offsets)
            rests = shares @ towards.swapaxes(1, 2) - self.pulls[groups][:, :, None]
            rests -= local.variogram(own[:, :, None] - own[:, None])
            yield self.off[groups], local.sill * rests


def _require_inside(places: Floats, size: tuple[int, ...], sites: Sites) -> None:
    outside = np.flatnonzero(((places < -0.5) | (places > np.subtract(size, 0.5))).any(axis=1))
    if len(outside):
        raise ValueError(
            f"{len(outside):,} of the observations lie outside the grid, as at "
            f"{sites.label(outside[0])}, where a blend of kernels is not known; enlarge the grid, "
            "leave them out, or use Step()"
        )
