"""What the FFT of one tile shape needs: its stages, its roots of unity and its place in scratch."""

import functools
import math
from typing import NamedTuple

import numpy as np

from dfield._operators.convolution.butterflies import ELEMENT, RADICES, ROOT
from dfield._operators.convolution.vectors import DOUBLE, LANES, VECTOR

Shape = tuple[int, ...]


class Geometry(NamedTuple):
    """A tile as `rows` real sequences of 2 · `length` values, in groups of eight. See `fft`."""

    rows: int
    length: int
    folded: bool

    @property
    def groups(self) -> int:
        """The number of groups of eight rows."""
        return -(-self.rows // LANES)

    @property
    def pitch(self) -> int:
        """Bytes between rows; the padding keeps them out of each other's cache sets."""
        return self.length * ROOT + VECTOR

    @property
    def tile_offset(self) -> int:
        """Where the real tile starts in scratch, after the panel and the start of the lines."""
        return self.groups * LANES * ELEMENT + (self.groups if self.folded else 1) * self.group

    @property
    def group(self) -> int:
        """Bytes between groups."""
        return LANES * self.pitch

    @property
    def scratch(self) -> int:
        """Bytes for the panel, the lines and the tile."""
        return self.tile_offset + self.groups * self.group

    @property
    def spectrum(self) -> int:
        """Bytes in a spectrum."""
        return self.groups * LANES * self.length * ROOT

    @property
    def tables(self) -> int:
        """An upper bound on the bytes in the tables."""
        return 4 * ROOT * (self.rows + self.length) + self.folded * self.spectrum


class Tables(NamedTuple):
    """The constants of a transform, for compiled code."""

    rows: int
    length: int
    folded: bool
    group: int
    tile_offset: int
    row_stages: np.ndarray  # for each stage: radix, span, and offset in `roots` or 0
    panel_stages: np.ndarray
    roots: np.ndarray  # the twist, then the stages' twiddle factors
    fold_roots: np.ndarray  # in the order of the spectrum; empty unless folded


@functools.cache
def factorize(length: int) -> Shape:
    """Radices for the fewest and cheapest stages. The length has no prime factor above 7."""
    if length == 1:
        return ()
    options = [(*factorize(length // radix), radix) for radix in RADICES if length % radix == 0]
    # The last stage has no twiddle factors, which saves most on the largest radix.
    return tuple(sorted(min(options, key=lambda radices: (len(radices), sum(radices)))))


def tile_strides(tile: Shape, geometry: Geometry) -> Shape:
    """The strides of the real tile in scratch."""
    pitch = geometry.pitch
    return (tile[1] * tile[2] * pitch, tile[2] * pitch, pitch, DOUBLE)


def build_tables(tile: Shape, geometry: Geometry) -> Tables:
    """The tables for a tile shape."""
    rows, length, folded = geometry
    roots = [_unit_roots(np.arange(length), 4 * length)]
    row_stages = _stages((length,), roots)
    panel_stages = _stages((rows,) if folded else tile[:-1], roots)
    fold_roots = _fold_roots(rows, length) if folded else np.empty(0)
    places = geometry.group, geometry.tile_offset
    return Tables(*geometry, *places, row_stages, panel_stages, np.concatenate(roots), fold_roots)


def _stages(shape: Shape, roots: list[np.ndarray]) -> np.ndarray:
    """The stages that transform every axis of a C-ordered array. Appends to `roots`."""
    stages = []
    for axis, length in enumerate(shape):
        inner = math.prod(shape[axis + 1 :])
        for radix in factorize(length):
            rest = length // radix
            offset = sum(table.nbytes for table in roots) if rest > 1 else 0
            stages.append((radix, rest * inner, offset))
            if rest > 1:
                table = _unit_roots(-np.outer(np.arange(rest), np.arange(1, radix)), length)
                roots.append(np.repeat(table, inner, axis=0).ravel())
            length = rest
    return np.array(stages, dtype=np.int64).reshape(-1, 3)


def _fold_roots(rows: int, length: int) -> np.ndarray:
    """exp(2πi b (1 − 4k) / 4n) for row b and frequency k: the twiddle and the rest of the twist."""
    frequencies = np.zeros(1, dtype=np.int64)
    for radix in reversed(factorize(length)):
        frequencies = (np.arange(radix)[:, None] + radix * frequencies).ravel()
    table = np.empty((length // LANES, rows, 2, LANES))
    for panel, lanes in zip(table, frequencies.reshape(-1, LANES), strict=True):
        values = _unit_roots(np.outer(np.arange(rows), 1 - 4 * lanes), 4 * rows * length)
        panel[:, 0], panel[:, 1] = values.real, values.imag
    return table.ravel()


def _unit_roots(steps: np.ndarray, circle: int) -> np.ndarray:
    """exp(2πi · steps / circle). Whole quarter turns are taken out exactly, for accuracy."""
    quarters = (8 * steps + circle) // (2 * circle)
    angles = (4 * steps - quarters * circle) * (math.pi / 2 / circle)
    roots: np.ndarray = np.exp(1j * angles) * np.array([1, 1j, -1, -1j])[quarters % 4]
    return roots
