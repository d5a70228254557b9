"""How quickly an endless kernel fades, in all and along each axis."""

import math
from typing import NamedTuple

import numpy as np

from dfield._arrays import Coordinates, Floats
from dfield._geometry.domains import Domain
from dfield._model.integrands import Integrands
from dfield._quadrature.rules import low_discrepancy
from dfield._quadrature.shells import shells
from dfield.kernels._base import Kernel


class Decay(NamedTuple):
    """∫|f|^s in all, and what is `left` of it outside the cut at each of the rising `reaches`."""

    total: float
    reaches: Floats
    left: Floats

    def reach(self, allowed: float) -> float:
        """The nearest cut that leaves no more than `allowed` outside."""
        index = int(np.searchsorted(-self.left, -max(allowed, 1e-14 * self.total)))
        return float(self.reaches[index]) if index < len(self.reaches) else math.inf

    def far_reach(self, allowed: float) -> float:
        """Like `reach`, with a slow tail continued as a power past the last node."""
        if (reach := self.reach(allowed)) < math.inf:
            return reach
        near, far = np.searchsorted(self.reaches, self.reaches[-1] / np.array([256, 1]))
        if not self.left[near] > self.left[far] > 1e-14 * self.total:
            return float(self.reaches[-1])
        rate = math.log(self.left[near] / self.left[far]) / math.log(256)
        return float(
            self.reaches[-1] * math.exp(min(math.log(self.left[far] / allowed) / rate, 200))
        )


def decay(integrands: Integrands, s: float) -> Decay:
    """How quickly the kernel at one point fades."""
    kernel, dimensions = integrands.kernel, len(integrands.space)

    def boxes(reach: float) -> tuple[Floats, Floats]:
        low, high = integrands.cut(reach)
        return low[0], high[0]

    def density(x: Floats) -> Floats:
        return np.abs(integrands.off_poles(0, x)) ** s

    scaled = kernel._stationary and not kernel._custom
    start = 2.0**-2 if kernel._single_bump else 2.0**-6 if scaled else 2.0**-24
    low, high = boxes(start)
    core = density(low[:, None] + (high - low)[:, None] * low_discrepancy(1024, dimensions))
    inside = float(core.mean() * (high - low).prod())
    rule = shells(
        boxes,
        density,
        start,
        (96 if kernel._single_bump else 256) * dimensions,
        inside if scaled else 0.0,
        thorough=kernel._custom,
    )
    values = density(rule.x)
    outside = float(rule.integrate(values))
    low, high = boxes(0.0)
    beyond = np.maximum(low[:, None] - rule.x, rule.x - high[:, None])
    reaches = (beyond / kernel._methods.scales(integrands.space)[:, None]).max(axis=0)
    order = np.argsort(reaches)
    terms = (rule.weight * values)[order]
    unsampled = outside - terms.sum() if rule.series else 0.0
    return Decay(inside + outside, reaches[order], np.cumsum(terms[::-1])[::-1] + unsampled)


_DISTANCES = np.exp2(np.linspace(-24, 40, 1024))
_ROWS_AT_ONCE = 64
#: Axes whose scales are within this factor of each other are treated alike.
_ALIKE = 4


def on_domain(kernel: Kernel, domain: Domain, t: Coordinates) -> Kernel:
    """The kernel with what it learns from a domain, of which `t` holds a few points."""
    scales = _own_scales(kernel, t) if kernel._reach_unknown else None
    dated = domain.dated[0] if len(domain.dated) == 1 else None
    return kernel if scales is None and dated is None else kernel._knowing(scales, dated)


def _own_scales(kernel: Kernel, t: Coordinates) -> Floats | None:
    """The proportions of a support that is endless on several axes, if they are uneven."""
    if kernel._stationary:
        t = {name: np.zeros(1) for name in t}
    space = kernel.space(t)
    try:
        integrands = Integrands.at(kernel, space, t)
    except ValueError:  # a theory's default position may lie where the kernel is not defined
        return None
    endless = (np.isinf(integrands.low) | np.isinf(integrands.high)).any(axis=0)
    if endless.sum() < 2:
        return None
    found = radii(integrands, 2.0, 0.5).max(axis=0)
    if not found[endless].min() or found[endless].max() < _ALIKE * found[endless].min():
        return None
    return np.exp2(np.round(np.log2(np.where(endless, found, 1.0))))


def radii(integrands: Integrands, s: float, share: float) -> Floats:
    """Distances (B, d) that hold a `share` of |f|^s on each endless axis; 0 if none is found."""
    starts = range(0, len(integrands.low), _ROWS_AT_ONCE)
    batches = (integrands.take(slice(start, start + _ROWS_AT_ONCE)) for start in starts)
    try:
        return np.concatenate([_radii(batch, s, share) for batch in batches])
    except ValueError:  # a function may well be undefined that far out
        return np.ones(integrands.low.shape)


def _radii(integrands: Integrands, s: float, share: float) -> Floats:
    low, high = integrands.cut(0.0)
    place, found = (low + high) / 2, np.zeros(low.shape)
    rows = np.arange(len(low))[:, None]
    axes = np.flatnonzero((np.isinf(integrands.low) | np.isinf(integrands.high)).any(axis=0))
    # Each scan passes through the bulk that the others have found, which a cone's tip lacks.
    for axis in np.tile(axes, 3 if len(axes) > 1 else 1):
        ends = low[:, [axis]] - _DISTANCES, high[:, [axis]] + _DISTANCES
        masses = []
        for line in ends:
            x = [line if a == axis else place[:, [a]] for a in range(place.shape[1])]
            masses.append(np.abs(integrands.off_poles(rows, x)) ** s * _DISTANCES)
        total = np.cumsum(masses[0] + masses[1], axis=1)
        index, middle = ((total < part * total[:, -1:]).sum(axis=1) for part in (share, 0.5))
        found[:, axis] = np.where(total[:, -1] > 0, _DISTANCES[index], 0.0)
        upwards = masses[1].sum(axis=1) > masses[0].sum(axis=1)
        place[:, axis] = np.where(upwards, *(line[rows[:, 0], middle] for line in ends[::-1]))
    return found
