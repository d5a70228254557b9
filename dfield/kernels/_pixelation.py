"""Kernels that are constant on a grid's cells, and the functions from which they are made."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dfield._arguments import positive, set_fields
from dfield._arrays import Floats, Names
from dfield._geometry.axis import check_names
from dfield._geometry.cells import snapped
from dfield._geometry.domains import Grid
from dfield.kernels._basis import Function
from dfield.kernels._root import Root
from dfield.kernels._sampled import Sampled


class Pixelation(NamedTuple):
    """The cells of a grid, or cells of given sizes."""

    names: Names
    origin: Floats
    step: Floats
    grid: Grid | None

    @classmethod
    def of(cls, grid: Any, owner: str) -> "Pixelation":
        if isinstance(grid, Grid):
            origin, step = np.array([(a.origin, abs(a.step)) for a in grid.axes.values()]).T
            return cls(grid.names, origin, step, grid)
        if not isinstance(grid, Mapping):
            raise TypeError(f"grid must be a Grid or map axis names to steps, got {grid!r}")
        check_names(grid, owner)
        step = np.array([positive(f"the step of {name!r}", size) for name, size in grid.items()])
        return cls(tuple(grid), np.zeros_like(step), step, None)

    def kernel(self, array: Floats, mismatch: float, **nesting: Any) -> Sampled:
        """The kernel with the array's middle entry on the cell at lag 0."""
        # Shifting a kernel changes no covariance, so its pixels are put on the cells.
        phase = self.origin / self.step - np.floor(snapped(self.origin / self.step))
        start = (phase - 0.5 - np.array(array.shape) // 2) * self.step
        return Sampled(
            array,
            dict(zip(self.names, self.step.tolist(), strict=True)),
            axes=self.names,
            start=dict(zip(self.names, start.tolist(), strict=True)),
            interpolation="nearest",
            mismatch=mismatch,
            **nesting,
        )

    def kernel_of(self, root: Root) -> Sampled:
        bands, arrays = root.bands, root.arrays()
        arrays /= np.sqrt(self.step.prod())
        nesting: dict[str, Any] = {}
        if bands.top:
            strides = [bands.strides(level) for level in range(1, bands.top + 1)]
            nesting |= {"coarser": arrays[1:], "strides": strides}
        if not np.array_equal(bands.basis, np.eye(len(self.names))):
            nesting["basis"] = bands.basis
        return self.kernel(arrays[0], root.mismatch, **nesting)

    def rereadable(self, kernel: Sampled, make: Callable[[Grid], Sampled]) -> Sampled:
        """Let `make` give the kernel again on a store's reading of a template's grid."""
        if (grid := self.grid) is not None and (literal := grid.literal) is not None:

            def reread(model: Mapping[str, Any]) -> Sampled:
                stored = grid.as_stored(model)  # a store of another window has none of these axes
                return make(stored if stored.axes != grid.axes else literal)

            set_fields(kernel, _reread=reread)
        return kernel


def of_vectors(function: Callable[[Any], Any], names: Names, what: str) -> Function:
    """A user's function of a vector by axis name, or of its length, as one of its components."""

    def wrapped(components: list[Floats]) -> Any:
        try:
            values = function(dict(zip(names, components, strict=True)))
            if np.ndim(values) and np.asarray(values).dtype != object:  # `r == 0` is a scalar
                return values
        except (TypeError, AttributeError):  # no arithmetic works on a mapping
            pass
        except KeyError as error:
            raise ValueError(f"the {what} asks for axis {error}, not among {names}") from error
        return function(np.sqrt(sum(part * part for part in components)))

    return wrapped
