"""A parameter that may vary in space: a number, a function of position, or a DataArray."""

import itertools
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dfield._arguments import real
from dfield._arrays import Coordinates, Floats
from dfield._geometry.cells import Cells
from dfield._geometry.parameter import evaluated
from dfield._geometry.pixels import Pixels
from dfield._quadrature.rules import gauss_nodes

_CHECKED_CELLS, _FINGERPRINT_SIZE = 2**16, 2**12


class Quantity(NamedTuple):
    """What a profile stands for, and the values that it may take."""

    name: str
    owner: str
    low: float
    high: float
    advice: str

    def __str__(self) -> str:
        return f"the {self.name} of {self.owner}"

    def checked(self, values: Floats, x: Coordinates) -> Floats:
        """The values at `x`, if all are allowed."""
        allowed = (values >= self.low) & (values <= self.high) & (values < math.inf)
        if allowed.all():
            return values
        allowed, values, *lines = np.broadcast_arrays(allowed, values, *x.values())
        first = np.argmin(allowed)
        where = ", ".join(f"{n}={line.flat[first]:g}" for n, line in zip(x, lines, strict=True))
        limits = f"between {self.low:g} and {self.high:g}"
        raise ValueError(
            f"{self} is {values.flat[first]:g} at {where}, which the kernel reaches from the "
            f"domain; it must be finite and "
            f"{limits if self.high < math.inf else f'at least {self.low:g}'} there: {self.advice}"
        )


class Profile(ABC):
    """Every value handed out has been checked."""

    #: What the user gave, cleaned.
    source: Any

    @abstractmethod
    def at(self, x: Coordinates | None) -> Any:
        """The values at these positions, in a shape that broadcasts against them."""

    @abstractmethod
    def averages(self, cells: Cells) -> Any:
        """The average over each cell: one number, or an array of shape `cells.shape`."""

    @abstractmethod
    def check(self, cells: Cells) -> float:
        """Check the values on any number of cells, and return the largest that was seen."""

    @abstractmethod
    def bound(self) -> float:
        """A number that no value exceeds."""

    def extent(self) -> float:
        """The shortest side of the box on which there are values."""
        return math.inf

    def fingerprint(self, cells: Cells) -> list[float]:
        """Numerical probes, where a description cannot tell two profiles apart."""
        return []


def profile(source: Any, quantity: Quantity) -> Profile:
    """The profile for what a user gave."""
    if isinstance(source, numbers.Real):
        return Constant(real(quantity.name, source, quantity.low, quantity.high))
    if hasattr(source, "dims") and hasattr(source, "dtype"):
        return Raster(source, quantity)
    if callable(source):
        return Function(source, quantity)
    raise TypeError(
        f"{quantity.name} must be a number, a function of the position or a DataArray, "
        f"got {source!r:.80}"
    )


@dataclass(frozen=True)
class Constant(Profile):
    source: float

    def at(self, x: Coordinates | None) -> float:
        return self.source

    def averages(self, cells: Cells) -> float:
        return self.source

    def check(self, cells: Cells) -> float:
        return self.source

    def bound(self) -> float:
        return self.source


@dataclass(frozen=True)
class Function(Profile):
    source: Callable[[Coordinates], Any]
    quantity: Quantity

    def at(self, x: Coordinates | None) -> Floats:
        x = _required(x, self.quantity)
        values = evaluated(self.source, x, self.quantity, partial(_unknown_axis, self.quantity))
        return self.quantity.checked(values.copy(), x)

    def averages(self, cells: Cells) -> Floats:
        # Dividing by the weights as they were summed keeps a constant 1, and |β| ≤ 1, exact.
        total, weights = np.zeros(()), 0.0
        for x, weight in _nodes(cells):
            total, weights = total + weight * self.at(x), weights + weight
        return np.broadcast_to(total / weights, cells.shape)

    def check(self, cells: Cells) -> float:
        if math.prod(cells.shape) <= _CHECKED_CELLS:
            return float(self.averages(cells).max(initial=self.quantity.low))
        return float(self.at(_scattered(cells, _CHECKED_CELLS)).max())

    def bound(self) -> float:
        return self.quantity.high

    def fingerprint(self, cells: Cells) -> list[float]:
        values = self.at(_scattered(cells, _FINGERPRINT_SIZE))
        weights = np.outer(np.sqrt([11, 13, 17, 19]), np.arange(_FINGERPRINT_SIZE) ** 2) % 1
        return (weights * values).mean(axis=1).tolist()


class Raster(Profile):
    """A DataArray, constant on the pixel around each of its coordinates."""

    def __init__(self, array: Any, quantity: Quantity) -> None:
        if array.dtype.kind not in "biuf" or not array.dims:
            raise TypeError(
                f"{quantity} must be a DataArray of real numbers with at least one dimension, "
                f"got {array.dtype} with the dimensions {array.dims}"
            )
        self.quantity = quantity
        self.axes = {name: Pixels.along(array, name, str(quantity)) for name in array.dims}
        rising = {name: slice(None, None, axis.direction) for name, axis in self.axes.items()}
        # A copy, so that a later change to the user's array cannot change the measure.
        self.source = array.isel(rising).compute().astype(np.float64, order="C")
        values = self.source.values
        self._bound = float(values.max(initial=0.0, where=np.isfinite(values)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Raster) and self.source.equals(other.source)

    def __hash__(self) -> int:
        return hash(self.source.shape)

    def at(self, x: Coordinates | None) -> Floats:
        x = _required(x, self.quantity)
        self._check_names(x)
        index = tuple(axis.containing(x[name]) for name, axis in self.axes.items())
        return self.quantity.checked(self.source.values[index], x)

    def averages(self, cells: Cells) -> Floats:
        if 0 in cells.shape:
            return np.empty(cells.shape)
        values, starts = self._under(cells)
        for number, (name, axis) in enumerate(self.axes.items()):
            lines = np.moveaxis(values, number, -1)
            values = np.moveaxis(
                axis.averages(lines, starts[name], *_along(cells, name)), -1, number
            )
        names = [*self.axes, *(name for name in cells.names if name not in self.axes)]
        values = values.reshape(values.shape + (1,) * (len(names) - values.ndim))
        return np.broadcast_to(values.transpose([*map(names.index, cells.names)]), cells.shape)

    def check(self, cells: Cells) -> float:
        return float(self._under(cells)[0].max())

    def bound(self) -> float:
        return self._bound

    def extent(self) -> float:
        return min(axis.edges[-1] - axis.edges[0] for axis in self.axes.values())

    def _under(self, cells: Cells) -> tuple[Floats, dict[str, int]]:
        """The values of the box of pixels that holds the cells, and where that box starts."""
        self._check_names(cells.names)
        box = {name: axis.under(*_along(cells, name)) for name, axis in self.axes.items()}
        lines = np.ix_(*(self.axes[name].centres[part] for name, part in box.items()))
        values = self.source.values[tuple(box.values())]
        self.quantity.checked(values, dict(zip(box, lines, strict=True)))
        return values, {name: part.start for name, part in box.items()}

    def _check_names(self, names: Collection[str]) -> None:
        for name in self.axes:
            if name not in names:
                raise _unknown_axis(self.quantity, name, names)


def weighted_averages(values: Profile, density: Profile, cells: Cells) -> Floats:
    """∫ values·density / ∫ density over each cell, or the plain average where that is 0/0."""
    total, weights = np.zeros(cells.shape), np.zeros(cells.shape)
    for x, weight in _nodes(cells):
        mass = weight * density.at(x)
        total += mass * values.at(x)
        weights += mass
    plain = np.zeros(cells.shape) + values.averages(cells)
    return np.divide(total, weights, out=plain, where=weights > 0)


def _nodes(cells: Cells) -> Iterator[tuple[Coordinates, float]]:
    """One quadrature node of every cell at a time, with its weight."""
    corners = np.ix_(*(np.arange(k.start, k.stop, k.step) for k in cells.index))
    nodes, weights = gauss_nodes(3 if len(corners) <= 2 else 2)
    rule = list(zip(0.5 + nodes / 2, weights, strict=True))
    for node in itertools.product(rule, repeat=len(corners)):
        axes = zip(cells.names, corners, node, cells.size, strict=True)
        yield {name: (k + y) * h for name, k, (y, _), h in axes}, math.prod(w for _, w in node)


def _scattered(cells: Cells, count: int) -> Coordinates:
    """The centres of the corner cells, and of others spread evenly by a Kronecker sequence."""
    x, order = {}, np.arange(count)
    for axis, (name, k, h) in enumerate(zip(cells.names, cells.index, cells.size, strict=True)):
        fraction = order * math.sqrt((2, 3, 5, 7)[axis]) % 1
        corners = 2 ** len(cells.names)
        fraction[:corners] = order[:corners] >> axis & 1
        x[name] = (k.start + k.step * np.rint(fraction * (len(k) - 1)) + 0.5) * h
    return x


def _along(cells: Cells, name: str) -> tuple[range, float]:
    axis = cells.names.index(name)
    return cells.index[axis], cells.size[axis]


def _required(x: Coordinates | None, quantity: Quantity) -> Coordinates:
    if x is None:
        raise ValueError(f"{quantity} varies in space, so say at which position it is wanted")
    return x


def _unknown_axis(quantity: Quantity, name: Any, names: Collection[str]) -> ValueError:
    return ValueError(
        f"{quantity} uses the axis {name!r}, but the kernel integrates over "
        f"{', '.join(map(repr, names))}; rename that axis or drop it"
    )
