"""Observations as places on a domain."""

import math
from dataclasses import dataclass

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._geometry.dates import calendar_of, since_epoch
from dfield._geometry.domains import Domain
from dfield._geometry.points import Points

#: So near to a point of a grid, in steps, is on it. Coordinates in float32 are this far off.
_NEAR = 1e-3


@dataclass(frozen=True, eq=False)
class Sites:
    """Positions (n, d) on the domain's axes."""

    domain: Domain
    positions: Floats

    @classmethod
    def of(cls, points: Points, domain: Domain) -> "Sites":
        """One that is next to a point of a grid, or of its continuation, is moved there."""
        if set(points.names) != set(domain.names):
            raise ValueError(
                f"the observations have the axes {points.names}, and the domain has "
                f"{domain.names}; they need the same, by name"
            )
        lines = [_line(points, domain, name) for name in domain.names]
        for place, axis in enumerate(domain.axes.values()):
            index = (lines[place] - axis.origin) / axis.step
            if axis.periodic:
                index = (index + _NEAR) % axis.size - _NEAR
                lines[place] = axis.origin + index * axis.step
            near = np.abs(index - np.round(index)) <= _NEAR
            lines[place] = np.where(near, axis.positions(np.round(index)), lines[place])
        return cls(domain, np.stack(lines, axis=1) + 0.0)

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, rows: Integers | slice) -> "Sites":
        return Sites(self.domain, self.positions[rows])

    @property
    def t(self) -> dict[str, Floats]:
        return dict(zip(self.domain.names, self.positions.T, strict=True))

    def label(self, row: int) -> str:
        return ", ".join(f"{name}={line[row]:.10g}" for name, line in self.t.items())

    def nearest_outputs(self) -> Integers:
        """The number of the output point that is nearest to each."""
        domain = self.domain
        if domain.axes:
            axes = zip(domain.axes.values(), self.positions.T, strict=True)
            index = (np.clip(np.round((x - a.origin) / a.step), 0, a.size - 1) for a, x in axes)
            return np.ravel_multi_index(tuple(k.astype(np.int64) for k in index), domain.shape)
        from scipy.spatial import KDTree  # slow to import

        points = domain.positions(np.arange(math.prod(domain.shape)))
        tree = KDTree(np.stack([points[name] for name in domain.names], axis=1))
        return tree.query(self.positions)[1]

    def outputs(self) -> tuple[Integers, Integers]:
        """Pairs of an output point and a site at one place. A place may hold several of each."""
        domain = self.domain
        if domain.axes:
            flat = self.nearest_outputs()
            index = zip(domain.axes.values(), np.unravel_index(flat, domain.shape), strict=True)
            nearest = np.stack([axis.positions(line) for axis, line in index], axis=1)
            rows = np.flatnonzero((nearest == self.positions).all(axis=1))
            return flat[rows], rows
        points = domain.positions(np.arange(math.prod(domain.shape)))
        flat = np.flatnonzero(np.isin(points[domain.names[0]], self.positions[:, 0]))
        places = np.stack([points[name][flat] for name in domain.names], axis=1)
        rows_at: dict[tuple[float, ...], list[int]] = {}
        for row, place in enumerate(self.positions.tolist()):
            rows_at.setdefault(tuple(place), []).append(row)
        found = zip(flat.tolist(), map(tuple, places.tolist()), strict=True)
        both = [(point, row) for point, place in found for row in rows_at.get(place, ())]
        return tuple(np.array(both, np.int64).reshape(-1, 2).T)  # type: ignore[return-value]

    def numbers(self) -> Integers:
        """An output point at each site, or −1."""
        (flat, rows), numbers = self.outputs(), np.full(len(self), -1)
        numbers[rows] = flat
        return numbers


def _line(points: Points, domain: Domain, name: str) -> Floats:
    """Dates are counted in the domain's unit, whichever the observations have."""
    if (name in points.dated) != (name in domain.dated):
        kinds = ("numbers", "dates")
        raise ValueError(
            f"axis {name!r} holds {kinds[name in points.dated]} in the observations, and "
            f"{kinds[name in domain.dated]} in the domain; give both the same"
        )
    if name not in points.dated:
        return points.coordinates[name]
    owner = domain.axes[name] if domain.axes else domain
    labels, (unit, calendar) = points.labels[name], (vars(owner)[k] for k in ("unit", "calendar"))
    if calendar_of(labels) != calendar:
        raise ValueError(
            f"on axis {name!r} the observations have the calendar "
            f"{calendar_of(labels) or 'standard'}, and the domain has {calendar or 'standard'}; "
            "convert one of them"
        )
    return since_epoch(labels, unit)
