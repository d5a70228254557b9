"""A kernel at a batch of output points: the one place where kernels are evaluated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arrays import Coordinates, Floats, Names
from dfield.kernels._base import Kernel


@dataclass(frozen=True)
class Integrands:
    """The functions f_t for B points t, each 0 outside its box from `low` to `high`, (B, d)."""

    kernel: Kernel
    space: Names
    t: Coordinates
    low: Floats
    high: Floats

    @classmethod
    def at(cls, kernel: Kernel, space: Names, t: Coordinates) -> "Integrands":
        return cls(kernel, space, t, *kernel.bounds(t, space))

    def take(self, rows: Any) -> "Integrands":
        t = {name: values[rows] for name, values in self.t.items()}
        return Integrands(self.kernel, self.space, t, self.low[rows], self.high[rows])

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.low).all() and np.isfinite(self.high).all())

    def cut(self, reach: float) -> tuple[Floats, Floats]:
        """The boxes, with every endless side cut `reach` scales away from the kernel's anchor."""
        if self.bounded:
            return self.low, self.high
        anchor = np.clip(self.kernel.anchor(self.t, self.space), self.low, self.high)
        margin = reach * self.kernel._methods.scales(self.space)
        return (
            np.where(np.isfinite(self.low), self.low, anchor - margin),
            np.where(np.isfinite(self.high), self.high, anchor + margin),
        )

    def values(self, rows: Any, x: Sequence[Any] | Floats, *, poles: bool = False) -> Floats:
        """f_t(x) for the points numbered `rows`, which broadcasts against each axis of `x`.

        NaN is an error, and so is infinity unless `poles` are expected.
        """
        t = {name: values[rows] for name, values in self.t.items()}
        shape = np.broadcast_shapes(np.shape(rows), *(np.shape(line) for line in x))
        with np.errstate(all="ignore"):
            if self.kernel._custom:
                values = self._within_support(t, rows, x, shape)
            else:
                values = self.kernel.values(t, dict(zip(self.space, x, strict=True)))
            if values.shape != shape:
                values = np.broadcast_to(values, shape).copy()
            if np.isfinite(values.sum()):
                return values
        return self._without_gaps(values, t, rows, x, poles)

    def off_poles(self, rows: Any, x: Sequence[Any] | Floats) -> Floats:
        """Like `values`, with 0 at a pole, which has no volume."""
        values = self.values(rows, x, poles=True)
        poles = np.isinf(values)
        return np.where(poles, 0.0, values) if poles.any() else values

    def _within_support(self, t: Coordinates, rows: Any, x: Any, shape: tuple[int, ...]) -> Floats:
        """A user's function is called inside its support only, and masked to 0 outside."""
        inside: Any = True
        clipped = {}
        for axis, name in enumerate(self.space):
            low, high = self.low[rows, axis], self.high[rows, axis]
            line = np.clip(x[axis], low, high)
            # Cell centres often lie on the support's edge; rounding must not push them out.
            near = np.abs(line - x[axis]) <= 1e-14 * (np.abs(line) + np.abs(t.get(name, 0.0)))
            inside = inside if near.all() else inside & near
            clipped[name] = line
        result = np.asarray(self.kernel.values(t, clipped))
        if result.dtype.kind not in "biuf":
            raise TypeError(f"the kernel must return real numbers, got {result.dtype}")
        try:
            return np.where(inside, np.broadcast_to(result, shape), 0.0).astype(float, copy=False)
        except ValueError:
            raise ValueError(
                f"the kernel returned shape {result.shape} for arguments that broadcast to {shape}"
            ) from None

    def _without_gaps(
        self, values: Floats, t: Coordinates, rows: Any, x: Any, poles: bool
    ) -> Floats:
        """On the very edge of the support, which has no volume, an undefined value counts as 0."""
        for axis, line in enumerate(x):
            slack = 1e-15 * np.abs(line)
            edge = (line <= self.low[rows, axis] + slack) | (line >= self.high[rows, axis] - slack)
            values = np.where(edge & ~np.isfinite(values), 0.0, values)
        bad = np.isnan(values) if poles else ~np.isfinite(values)
        if not bad.any():
            return values
        index = np.unravel_index(bad.argmax(), bad.shape)

        def place(point: Coordinates) -> dict[str, float]:
            return {n: float(np.broadcast_to(v, bad.shape)[index]) for n, v in point.items()}

        where = self.kernel._methods.locate(place(t), place(dict(zip(self.space, x, strict=True))))
        word = "NaN" if np.isnan(values[index]) else "infinity"
        raise ValueError(f"the kernel returned {word} at {where}; it must be finite in its support")
