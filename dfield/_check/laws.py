"""What a Simulation says about the values at its points."""

import functools
import warnings
from typing import Any, TypeAlias

import numpy as np

from dfield._approximation.methods import Exact, Step
from dfield._check.law import Law
from dfield._check.probes import Probe, frequencies
from dfield._model.arrays import Floats, Integers
from dfield._model.domain import Grid
from dfield._simulation import Simulation
from dfield.kernels._base import StationaryKernel

#: An index, a lag or a size on each of the field's dimensions.
Index: TypeAlias = tuple[int, ...]

#: The range of dependence leaves out this share of a kernel at each end.
_FRINGE = 0.005


class Laws:
    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self.domain = simulation, simulation.domain
        self._measure, self._cell = simulation.measure, simulation.plan.cell
        self._exact = isinstance(simulation.method, Exact)
        self._exponent = min(float(simulation.plan.norm), 1.0)

    def stationary(self) -> bool:
        """Whether the stored values have one law at every point, and so do their differences."""
        domain = self.domain
        moving = isinstance(self._simulation.kernel, StationaryKernel)
        if not (moving and self._measure.homogeneous and isinstance(domain, Grid)):
            return False
        if self._exact:
            return True
        steps = np.array([abs(axis.step) / self._cell[name] for name, axis in domain.axes.items()])
        return bool((np.abs(steps - np.rint(steps)) <= 1e-9 * steps).all())

    def position(self, index: Index) -> dict[str, float]:
        flat = np.array([np.ravel_multi_index(index, self.domain.shape)])
        return {name: float(values[0]) for name, values in self.domain.positions(flat).items()}

    def name(self, lag: Index | None) -> str:
        """As in "X(x+4) − X", with the lag in the grid's units."""
        if lag is None:
            return "X"
        distances = self._lag(lag, (0,) * len(lag))
        shift = ", ".join(
            f"{name}{distance:+.4g}" for name, distance in distances.items() if distance
        )
        return f"X({shift}) − X"

    def probe(self, index: Index, base: Index | None = None) -> Probe:
        """For the value at `index`, less the one at `base`."""
        return Probe.of(self._law(index, base).merged(), self._exponent)

    def reach(self, index: Index) -> Index:
        """How many grid steps apart values near `index` must be to share next to no noise."""
        assert isinstance(self.domain, Grid)
        cells, weights = self._row(index)
        law = self._sum(cells, weights)
        if not weights.size:
            return (1,) * len(index)
        # In a sparse field, high frequencies feel even the faint rim of a kernel.
        felt = -law.terms(frequencies(law, self._exponent)[-1]).real
        masses = [np.abs(weights / law.unit) ** self._exponent, felt]
        reach = []
        for name, axis in self.domain.axes.items():
            steps = axis.size
            if name in (cell := self._lattice.plan.cell):
                along = cells[:, list(cell).index(name)]
                width = max(_width(along, mass) for mass in masses) * cell[name] / abs(axis.step)
                steps = int(np.ceil(width - 1e-9))
            reach.append(max(min(steps, axis.size), 1))
        return tuple(reach)

    @functools.cached_property
    def _lattice(self) -> Simulation:
        """A simulation with weights. Those that stand in for `Exact()` give only its reach."""
        simulation = self._simulation
        if not self._exact:
            return simulation
        cell = None if set(self._cell) <= set(self.domain.names) else dict(self._cell)
        with warnings.catch_warnings(action="ignore"):  # its error is of no interest
            method = Step(cell=cell, node="average")
            return Simulation(simulation.kernel, self._measure, self.domain, method=method, seed=0)

    def _lag(self, index: Index, base: Index) -> dict[str, float]:
        there, here = self.position(index), self.position(base)
        return {name: there[name] - here[name] for name in here}

    def _law(self, index: Index, base: Index | None) -> Law:
        if self._exact:
            at = self.position(base or index)
            lag = None if base is None else self._lag(index, base)
            rule, values, x = self._simulation.theory._integral(None, at, lag)
            weights = values[0] if base is None else values[1] - values[0]
            return Law(self._measure, weights, rule.weight, x, self._simulation.plan.error)
        cells, weights = self._row(index)
        if base is not None:
            others, taken = self._row(base)
            cells, weights = np.concatenate([cells, others]), np.concatenate([weights, -taken])
        return self._sum(*_collected(self._wrapped(cells), weights))

    def _row(self, index: Index) -> tuple[Integers, Floats]:
        """The indices (n, d) of the cells in which f̃_t is not 0, and its values there."""
        row, cell = self._lattice.weights(**self.position(index)), self._lattice.plan.cell
        values = row.transpose(*cell).values
        where = np.nonzero(values)
        lines = [np.rint(row[name].values / size - 0.5) for name, size in cell.items()]
        cells = np.stack([line[k] for line, k in zip(lines, where, strict=True)], axis=-1)
        return cells.astype(np.int64), values[where]

    def _wrapped(self, cells: Integers) -> Integers:
        for axis, period in enumerate(self._simulation._job.periods):
            if period is not None:
                cells[:, axis] = period.start + (cells[:, axis] - period.start) % len(period)
        return cells

    def _sum(self, cells: Integers, weights: Floats) -> Law:
        cell = self._lattice.plan.cell
        sizes = np.array(list(cell.values()))
        centres = dict(zip(cell, ((cells + 0.5) * sizes).T, strict=True))
        x = None if self._measure.homogeneous else centres
        return Law(self._measure, weights, np.full(len(weights), sizes.prod()), x)


def _collected(cells: Integers, weights: Floats) -> tuple[Integers, Floats]:
    """Each cell once, with the sum of its weights."""
    if not weights.size:
        return cells, weights
    order = np.lexsort(cells.T)
    starts = np.flatnonzero(np.append(True, np.diff(cells[order], axis=0).any(axis=1)))
    return cells[order[starts]], np.add.reduceat(weights[order], starts)


def _width(along: Integers, mass: Any) -> int:
    """The number of cells that hold all of `mass` but a fringe at each end."""
    total = np.cumsum(np.bincount(along - along.min(), np.maximum(mass, 0)))
    low, high = np.searchsorted(total, total[-1] * np.array([_FRINGE, 1 - _FRINGE]))
    return int(high - low + 1)
