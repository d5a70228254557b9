"""How far a user's endless kernel reaches along each axis, from scans through its anchor."""

import numpy as np

from dfield._model.arrays import Coordinates, Floats
from dfield._model.sections import Sections
from dfield.kernels._base import Kernel, StationaryKernel

_DISTANCES = np.exp2(np.linspace(-24, 40, 1024))
_ROWS_AT_ONCE = 64
#: Axes whose scales are within this factor of each other are treated alike.
_ALIKE = 4


def with_own_scales(kernel: Kernel, t: Coordinates) -> Kernel:
    """The kernel, cut in its own proportions if it is a user's and endless on several axes."""
    if not kernel.custom:
        return kernel
    if isinstance(kernel, StationaryKernel):
        t = {name: np.zeros(1) for name in t}
    sections = Sections.at(kernel, kernel.space(t), t)
    endless = (np.isinf(sections.low) | np.isinf(sections.high)).any(axis=0)
    if endless.sum() < 2:
        return kernel
    found = radii(sections, 2.0, 0.5).max(axis=0)
    if not found[endless].min() or found[endless].max() < _ALIKE * found[endless].min():
        return kernel
    return kernel.rescaled(np.exp2(np.round(np.log2(np.where(endless, found, 1.0)))))


def radii(sections: Sections, s: float, share: float) -> Floats:
    """Distances (B, d) that hold a `share` of |f|^s on each endless axis; 0 if none is found."""
    starts = range(0, len(sections.low), _ROWS_AT_ONCE)
    batches = (sections.take(slice(start, start + _ROWS_AT_ONCE)) for start in starts)
    try:
        return np.concatenate([_radii(batch, s, share) for batch in batches])
    except ValueError:  # a function may well be undefined that far out
        return np.ones(sections.low.shape)


def _radii(sections: Sections, s: float, share: float) -> Floats:
    low, high = sections.cut(0.0)
    place, found = (low + high) / 2, np.zeros(low.shape)
    rows = np.arange(len(low))[:, None]
    axes = np.flatnonzero((np.isinf(sections.low) | np.isinf(sections.high)).any(axis=0))
    # Each scan passes through the bulk that the others have found, which a cone's tip lacks.
    for axis in np.tile(axes, 3 if len(axes) > 1 else 1):
        ends = low[:, [axis]] - _DISTANCES, high[:, [axis]] + _DISTANCES
        masses = []
        for line in ends:
            x = [line if a == axis else place[:, [a]] for a in range(place.shape[1])]
            masses.append(np.abs(sections.off_poles(rows, x)) ** s * _DISTANCES)
        total = np.cumsum(masses[0] + masses[1], axis=1)
        index, middle = ((total < part * total[:, -1:]).sum(axis=1) for part in (share, 0.5))
        found[:, axis] = np.where(total[:, -1] > 0, _DISTANCES[index], 0.0)
        upwards = masses[1].sum(axis=1) > masses[0].sum(axis=1)
        place[:, axis] = np.where(upwards, *(line[rows[:, 0], middle] for line in ends[::-1]))
    return found
