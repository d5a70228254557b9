"""Nested arrays of cubic B-spline coefficients, at doubling strides on a lattice of cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dfield._arrays import Floats
from dfield._compile import compiled

#: With this many zeros at each end, an array's spline falls smoothly to 0 within the array's box.
PADDING = 3


@dataclass(frozen=True, eq=False)
class NestedSplines:
    """A function of whole numbers n, given by the first array whose box holds k = basis⁻¹·n.

    Entry i of an array lies at k = (i − size // 2)·stride. Along an axis of stride 1 the entries
    are values, and along any other they are spline coefficients.
    """

    #: (levels, *shape), (levels, d) and (d, d).
    arrays: Floats
    strides: Floats
    basis: Floats

    @classmethod
    def checked(cls, finest: Floats, coarser: Any, strides: Any, basis: Any) -> "NestedSplines":
        d = finest.ndim
        coarser = np.zeros((0, *finest.shape)) if coarser is None else _numbers("coarser", coarser)
        if coarser.shape[1:] != finest.shape:
            raise ValueError(
                f"coarser must list arrays of the shape {finest.shape}, got shape {coarser.shape}"
            )
        strides = np.ones((0, d)) if strides is None else _numbers("strides", strides)
        if strides.shape != (len(coarser), d) or (strides < 1).any() or (strides % 1).any():
            raise ValueError(
                f"strides must hold {d} whole numbers from 1 up for each of the {len(coarser)} "
                f"coarser arrays, got {strides.tolist()}"
            )
        if ((strides > 1) & (np.array(finest.shape) < 4)).any():
            raise ValueError(f"a spline needs 4 entries along its axis, got shape {finest.shape}")
        basis = np.eye(d) if basis is None else _numbers("basis", basis)
        if basis.shape != (d, d) or (basis % 1).any() or round(abs(np.linalg.det(basis))) != 1:
            raise ValueError(
                f"basis must be a {d}×{d} matrix of whole numbers with determinant ±1, "
                f"got {basis.tolist()}"
            )
        arrays = np.concatenate([finest[None], coarser])
        arrays.flags.writeable = False
        splines = cls(arrays, np.vstack([np.ones(d), strides]), basis)
        low, high = splines._boxes()
        if (np.diff(low, axis=0) > 0).any() or (np.diff(high, axis=0) < 0).any():
            raise ValueError(
                f"each array must cover the one before; the strides {strides.tolist()} do not"
            )
        return splines

    def _boxes(self) -> tuple[Floats, Floats]:
        """The least and the greatest k that each array serves."""
        shape, spline = np.array(self.arrays.shape[1:]), self.strides > 1
        last = shape - 1 - shape // 2
        return (spline - shape // 2) * self.strides, (last - spline) * self.strides - spline

    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest n at which the function may not be 0."""
        low, high = self._boxes()
        ends = self.basis * low[-1], self.basis * high[-1]
        return np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)

    @cached_property
    def spread(self) -> Floats:
        """The root mean square of n over the first box that holds half of the sum of squares."""
        masses = np.array([np.vdot(a, a) for a in self.arrays]) * self.strides.prod(axis=1)
        lines = np.ix_(*(np.arange(size) - size // 2 for size in self.arrays.shape[1:]))
        low, high = self._boxes()
        for level in range(1, len(masses)):  # the finer array knows the middle better
            inner = zip(low[level - 1], high[level - 1], self.strides[level], lines, strict=True)
            middle = np.ix_(*(((a <= s * i) & (s * i <= b)).ravel() for a, b, s, i in inner))
            shared = (self.arrays[level][middle] ** 2).sum() * self.strides[level].prod()
            masses[level] += masses[level - 1] - shared
        level = int(np.argmax(masses >= masses[-1] / 2))
        squares = self.arrays[level] ** 2
        moments = [
            (squares * sum(b * i for b, i in zip(row, lines, strict=True)) ** 2).sum()
            for row in self.basis * self.strides[level]
        ]
        return np.sqrt(np.array(moments) / (squares.sum() or 1.0) + 1 / 12)

    def at(self, cells: list[Any]) -> Floats:
        """The values at n, whose components broadcast against each other."""
        stacked = np.array(np.broadcast_arrays(*cells), np.float64)
        values = _evaluate(
            self.arrays.reshape(len(self.arrays), -1),
            np.array(self.arrays.shape[1:]),
            1 / self.strides,
            *(np.ascontiguousarray(end.T) for end in self._boxes()),
            np.ascontiguousarray(np.linalg.inv(self.basis).round()),
            stacked.reshape(len(cells), -1),
        )
        return values.reshape(stacked.shape[1:])


def _numbers(name: str, given: Any) -> Floats:
    try:
        values = np.asarray(given)
    except ValueError:
        raise ValueError(f"the parts of {name} must all have one shape") from None
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all() or np.ma.is_masked(given):
        raise ValueError(f"{name} must hold finite real numbers only")
    return values.astype(np.float64, copy=False)


def response(frequency: Floats, stride: float) -> Floats:
    """The Fourier sum, over whole numbers, of the spline that stands for one entry."""
    if stride == 1:
        return np.ones_like(frequency)
    box = np.sinc(frequency * stride) / np.sinc(frequency)
    return stride * box**4 * (2 + np.cos(2 * np.pi * frequency)) / 3


def refined(array: Floats, axis: int, stride: float) -> Floats:
    """The middle of the same spline, in an array of the same odd size at half this stride."""
    mask = [1 / 48, 1 / 6, 23 / 48, 2 / 3] if stride == 2 else [0, 1 / 8, 1 / 2, 3 / 4]
    coarse, size = np.moveaxis(array, axis, 0), array.shape[axis]
    fine = np.zeros_like(array)
    for offset, weight in zip(range(-3, 4), mask + mask[-2::-1], strict=True):
        first = (size // 2 + offset) % 2
        part = np.moveaxis(fine, axis, 0)[first::2]
        start = (first + size // 2 - offset) // 2
        if weight:
            part += weight * coarse[start : start + len(part)]
    return fine


@compiled
def _evaluate(
    arrays: Floats,
    shape: Any,
    inverse_strides: Floats,
    low: Floats,
    high: Floats,
    inverse_basis: Floats,
    cells: Floats,
) -> Floats:
    d, count = cells.shape
    out, k = np.zeros(count), np.zeros(d)
    # Missing axes come first, with one tap of weight 1.
    weights, taps, jumps = np.ones((4, 4)), np.ones(4, np.int64), np.ones(4, np.int64)
    for axis in range(d - 1, 0, -1):
        jumps[3 - d + axis] = jumps[4 - d + axis] * shape[axis]
    for point in range(count):
        level = 0
        for axis in range(d):
            place = 0.0
            for other in range(d):
                place += inverse_basis[axis, other] * cells[other, point]
            k[axis], missed = place, 0
            for box in range(len(arrays)):  # counted, since a branch would be mispredicted
                missed += not ((low[axis, box] <= place) & (place <= high[axis, box]))
            level = max(level, missed)
        if level == len(arrays):
            continue
        corner = 0
        for axis in range(d):
            slot, place = 4 - d + axis, k[axis] * inverse_strides[level, axis]
            whole = np.floor(place)
            index = int(whole) + (shape[axis] >> 1)
            if inverse_strides[level, axis] == 1:
                taps[slot], weights[slot, 0] = 1, 1.0
            else:
                t = place - whole
                u = 1 - t
                taps[slot], index = 4, min(max(index - 1, 0), shape[axis] - 4)
                weights[slot, 0], weights[slot, 1] = (
                    u * u * u * (1 / 6),
                    2 / 3 - t * t * (1 - t / 2),
                )
                weights[slot, 3], weights[slot, 2] = (
                    t * t * t * (1 / 6),
                    2 / 3 - u * u * (1 - u / 2),
                )
            corner += index * jumps[slot]
        s0 = s1 = s2 = s3 = 0.0
        full = taps[3] == 4
        for a in range(taps[0]):
            for b in range(taps[1]):
                outer = weights[0, a] * weights[1, b]
                for c in range(taps[2]):
                    weight = outer * weights[2, c]
                    at = np.uint64(corner + a * jumps[0] + b * jumps[1] + c * jumps[2])
                    s0 += weight * arrays[level, at]
                    if full:
                        s1 += weight * arrays[level, at + np.uint64(1)]
                        s2 += weight * arrays[level, at + np.uint64(2)]
                        s3 += weight * arrays[level, at + np.uint64(3)]
        out[point] = (
            s0 * weights[3, 0] + s1 * weights[3, 1] + s2 * weights[3, 2] + s3 * weights[3, 3]
        )
    return out
