"""A fixed rule for integrals around a kernel's centre. It stretches and turns with the kernel.

An adaptive rule would move its nodes by jumps, and a search needs a smooth objective.
"""

import functools
import math
from typing import Any

import numpy as np

from dfield._arrays import Floats, Names
from dfield._fitting.unknowns import is_framed, is_radial

#: By dimension, the generator of a good lattice of points, and their number.
_LATTICES = {1: ((1,), 610), 2: ((1, 987), 1597), 3: ((1, 1397, 1761), 4093)}
#: A kernel of no known shape gets more.
_FINE_LATTICES = {1: ((1,), 2584), 2: ((1, 4181), 6765), 3: ((1, 6229, 2691), 16381)}


def nodes(kernel: Any, axes: Names, widths: Floats) -> tuple[Floats, Floats]:
    """Lags (d, N) and their volumes. `widths` stand in for a kernel that does not know its own."""
    low, high = kernel.extent(axes)
    compact = bool(np.isfinite(high - low).all())
    if is_framed(type(kernel)) and (not compact or is_radial(type(kernel))):
        frame = kernel.frame(axes)
        sizes = frame.sizes if compact or kernel.size_field else widths
        unit, volumes = _round(len(axes), compact, fine=compact and kernel.slope is None)
        return (frame.turn * sizes) @ unit, volumes * sizes.prod()
    if compact:
        unit = _lattice(len(axes), fine=True)
        volumes = np.full(unit.shape[1], (high - low).prod() / unit.shape[1])
        return low[:, None] + (high - low)[:, None] * unit, volumes
    sizes = widths if kernel._reach_unknown else kernel._methods.scales(axes)
    unit, volumes = _round(len(axes), compact, fine=True)
    return sizes[:, None] * unit, volumes * sizes.prod()


@functools.cache
def _lattice(d: int, fine: bool) -> Floats:
    generator, count = (_FINE_LATTICES if fine else _LATTICES)[d]
    return (np.outer(generator, np.arange(count)) % count + 0.5) / count


@functools.cache
def _round(d: int, compact: bool, fine: bool) -> tuple[Floats, Floats]:
    """The unit ball or all of space. Each node has a radius of its own, and stands for a shell."""
    s, *angles = _lattice(d, fine)
    radius = _within if compact else _endless
    edges = radius(np.linspace(0, 1, len(s) + 1).clip(max=1 if compact else 1 - 0.25 / len(s)))
    volumes = np.diff(edges**d) * math.pi ** (d / 2) / math.gamma(d / 2 + 1)
    if d == 1:
        return np.r_[radius(s), -radius(s)][None], np.tile(volumes / 2, 2)
    directions = [np.cos(math.tau * angles[0]), np.sin(math.tau * angles[0])]
    if d == 3:
        height = 2 * np.abs(2 * angles[1] - 1) - 1
        directions = [*(np.sqrt(1 - height**2) * part for part in directions), height]
    return radius(s) * np.array(directions), volumes


def _within(s: Floats) -> Floats:
    """Dense at the rim, where small differences arise."""
    return np.sin(math.pi / 2 * s)


def _endless(s: Floats) -> Floats:
    """Half of the nodes lie within two sizes, and the last few follow a power law's tail."""
    return 2 * s / (1 - s) * (1 + (s / (1 - s) / 30) ** 2)
