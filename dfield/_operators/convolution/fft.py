"""Wrapped correlation of a real tile with a stencil, in place, by FFT.

A row of 2n reals is packed as z_j = (x_j + i x_{j+n}) exp(iπj/2n). The DFT of z evaluates the row's
polynomial at the roots of t^n = i, so products of spectra correlate with a wrap that flips the
sign. Overlap-save discards what wraps, so that costs nothing, and real data need no extra pass.

1. Each group of eight rows is transposed into a line, one row in each lane, and transformed.
2. Eight frequencies of every row are transposed into a panel, one frequency in each lane. While it
   is in cache, the panel is transformed along the other axes, multiplied and transformed back.
3. The lines that hold wanted rows are transformed back and unpacked.

Nothing is ever sorted by frequency: the inverse undoes the forward stages one by one, and the
stencil's spectrum is in the same scrambled order. Each line overwrites the group before its own.

A tile with only one row is folded: value a · rows + b is position a of row b. This is Bailey's
four-step FFT, and differs from the above by one multiplication between rows and panels.
"""

import numpy as np

from dfield._compile import compiled
from dfield._operators.convolution.butterflies import (
    ELEMENT,
    ROOT,
    forward_stage,
    inverse_stage,
    middle_stage,
    multiply,
    multiply_conjugate,
    pack,
    transpose_elements,
    unpack,
)
from dfield._operators.convolution.tables import Shape, Tables
from dfield._operators.convolution.vectors import DOUBLE, LANES, VECTOR
from dfield._operators.convolution.views import View

_BLOCK = LANES * ELEMENT  # bytes in what one transpose moves
_LEAF = 16384  # bytes that stay in the first-level cache through all their stages


@compiled
def correlate(
    tables: Tables, tile: View, corner: Shape, spectrum: int, scale: float, record: bool
) -> None:
    """Correlate a tile with a spectrum; or, if `record`, write its own spectrum.

    Results, times `scale`, are left in the tile's corner of the given shape. The scratch memory
    before the tile is overwritten.
    """
    rows, length, folded, group, tile_offset = tables[:5]
    row_stages, panel_stages = tables.row_stages, tables.panel_stages
    roots, fold_roots = np.int64(tables.roots.ctypes.data), np.int64(tables.fold_roots.ctypes.data)
    groups, blocks = (rows + LANES - 1) // LANES, length // LANES
    scratch = tile.address - tile_offset
    lines = scratch + groups * _BLOCK
    pitch = rows * DOUBLE if folded else group // LANES
    group_step, block_step = (VECTOR, LANES * pitch) if folded else (group, VECTOR)
    half = blocks * block_step
    yes, no, nothing = np.bool_(True), np.bool_(False), np.int64(0)  # literals would compile anew
    wanted = _wanted_groups(tile, corner, groups, folded)

    for g in range(groups):
        line, real = lines + g * group, tile.address + g * group_step
        for b in range(blocks):
            twist = roots + b * LANES * ROOT
            pack(real + b * block_step, half, pitch, not folded, line + b * _BLOCK, twist)
        _sweep(line, length, row_stages, roots, yes, nothing, no)

    for b in range(blocks):
        offset = b * groups * _BLOCK
        panel = spectrum + offset if record else scratch
        for g in range(groups):
            transpose_elements(lines + g * group + b * _BLOCK, panel + g * _BLOCK)
        if folded:
            multiply(panel, rows * ELEMENT, fold_roots + offset)
        if record:
            _sweep(panel, rows, panel_stages, roots, yes, nothing, no)
            continue
        _sweep(panel, rows, panel_stages, roots, yes, spectrum + offset, yes)
        if folded:
            multiply_conjugate(panel, rows * ELEMENT, fold_roots + offset)
        for g in range(groups):
            if wanted[g]:
                transpose_elements(panel + g * _BLOCK, lines + g * group + b * _BLOCK)

    if record:
        return
    factor = scale / (rows * length)
    for g in range(groups - 1, -1, -1):
        if wanted[g]:
            line, real = lines + g * group, tile.address + g * group_step
            _sweep(line, length, row_stages, roots, no, nothing, yes)
            for b in range(blocks):
                source, twist = line + b * _BLOCK, roots + b * LANES * ROOT
                unpack(real + b * block_step, half, pitch, not folded, source, twist, factor)


@compiled
def _wanted_groups(tile: View, corner: Shape, groups: int, folded: bool) -> np.ndarray:
    wanted = np.full(groups, folded)
    for a in range(corner[0]):
        for b in range(corner[1]):
            first = (a * tile.shape[1] + b) * tile.shape[2]
            for g in range(first // LANES, (first + corner[2] + LANES - 1) // LANES):
                wanted[g] = True
    return wanted


@compiled
def _sweep(
    data: int,
    count: int,
    stages: np.ndarray,
    roots: int,
    forward: bool,
    spectrum: int,
    inverse: bool,
) -> None:
    """Transform `count` elements, multiply by a conjugate spectrum, and invert: each if asked.

    A stage splits a block into independent smaller ones. They are visited depth first, so that a
    leaf passes through all that remains to be done to it while it is in cache.
    """
    leaf, last = count * ELEMENT, len(stages) - 1
    for s in range(last):
        if leaf > _LEAF:
            leaf = stages[s, 1] * ELEMENT
    plain = last if spectrum else last + 1
    start, end = 0, count * ELEMENT
    while start < end:
        stop = start + leaf
        for s in range(plain if forward else 0):
            radix, span, offset = stages[s, 0], stages[s, 1], stages[s, 2]
            size = max(radix * span * ELEMENT, leaf)
            if size == leaf or start % size == 0:
                forward_stage(data + start, size, (radix, span, roots + offset if offset else 0))
        if spectrum:
            middle_stage(data + start, leaf, stages[last, 0], spectrum + start)
        for s in range(plain - 1 if inverse else -1, -1, -1):
            radix, span, offset = stages[s, 0], stages[s, 1], stages[s, 2]
            size = max(radix * span * ELEMENT, leaf)
            if size == leaf or stop % size == 0:
                inverse_stage(
                    data + stop - size, size, (radix, span, roots + offset if offset else 0)
                )
        start = stop
