"""The ways to turn the integral into a sum."""

from dataclasses import dataclass
from typing import TypeAlias

from dfield._model.sizes import Size, checked_size
from dfield._model.validation import choice, integer, positive, settle


@dataclass(frozen=True)
class Step:
    """Replace the kernel by a function that is constant on cells.

    Give the `cell` size, or let it be the coarsest one that divides the grid's step and keeps the
    error within `tol` and the relative error within `rtol`. With none of them the cell is the
    grid's step. A cell's weight is the kernel at its "center", at its lower "corner", or its
    "average".
    """

    cell: Size | None = None
    tol: float | None = None
    rtol: float | None = None
    node: str = "center"

    def __post_init__(self) -> None:
        choice("node", self.node, ("center", "corner", "average"))
        _settle_tolerances(self)
        if self.cell is not None:
            settle(self, cell=checked_size("cell", self.cell))
            if self.tol is not None or self.rtol is not None:
                raise ValueError("Step takes a cell or a tolerance, not both: each sets the other")


@dataclass(frozen=True)
class Wavelet:
    """Replace the kernel by the largest terms of its Haar series.

    The series is cut at the first level that meets `tol` and `rtol` (by default rtol = 0.05), plus
    `extra_levels`. What is left of the tolerance is spent on dropping terms.
    """

    tol: float | None = None
    rtol: float | None = None
    extra_levels: int = 0

    def __post_init__(self) -> None:
        _settle_tolerances(self)
        settle(self, extra_levels=integer("extra_levels", self.extra_levels, 0, 30))


@dataclass(frozen=True)
class Exact:
    """Sum the kernel over the points of a Poisson or compound Poisson measure."""


def _settle_tolerances(method: Step | Wavelet) -> None:
    for name in ("tol", "rtol"):
        if (value := getattr(method, name)) is not None:
            settle(method, **{name: positive(name, value)})


Method: TypeAlias = Step | Wavelet | Exact
