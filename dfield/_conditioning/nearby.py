"""A term's covariance over a few nodes, for unit Gaussian noise. Lags count nodes.

That is the kernel's closed form where it has one. Otherwise a nugget plus exp(−(hᵀAh)^H) stands in
for it, matched to theory at a few lags, since each of those takes an integral.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._methods.base import Approximation
from dfield._model.integrands import Integrands
from dfield._model.model import Model
from dfield.measures._gaussian import Gaussian

#: At H = 1 the nodes would be linearly dependent.
_SMOOTHEST = 0.995
#: Below this share of the variance, a variogram from the closed form has too few digits.
_FAINT = 1e-4
#: Kernels are alike if their sizes are within about this logarithm; and the most kinds of them.
_ALIKE, _KINDS = 0.15, 40


class Local(NamedTuple):
    sill: float
    metric: Floats
    power: float
    #: As a share of the sill.
    nugget: float = 0.0
    correlation: Callable[[Any], Floats] | None = None

    @classmethod
    def of(cls, found: Approximation, spacing: Floats, at: dict[str, float]) -> "Local":
        """Raises a ValueError if the kernel's square has no integral."""
        kernel, domain = found.problem.given, found.problem.domain
        theory = Model(kernel, Gaussian()).theory(domain)
        if not (sill := theory.variance(at)):  # where a process begins
            at = dict(zip(at, np.array(list(at.values())) + spacing, strict=True))
            sill = theory.variance(at)

        def share(lag: Floats) -> float:
            return theory.variogram(dict(zip(domain.names, lag * spacing, strict=True)), at) / sill

        least = kernel._least_lag(domain.names)
        if least is not None and (least <= 1.001 * np.abs(spacing)).all():
            return cls._from_outside(sill, share, len(spacing))
        local = cls._from_inside(sill, share, len(spacing))
        closed = getattr(kernel._methods, "autocorrelation", None) if kernel._stationary else None
        if closed and local.metric.diagonal().min() ** local.power > _FAINT:
            own = partial(_correlation, closed, domain.names, spacing, sill)
            return local._replace(correlation=own) if own(0 * spacing) is not None else local
        return local

    @classmethod
    def _from_inside(cls, sill: float, share: Callable[[Floats], float], d: int) -> "Local":
        """From lags of at most a node, and short enough to keep some correlation."""
        probes = np.eye(d)
        for axis, probe in enumerate(probes):
            while share(probe) > 0.6 and probe[axis] > 2**-30:
                probe /= 2
        return cls._matched(sill, share, probes / 2, 0.0)

    @classmethod
    def _from_outside(cls, sill: float, share: Callable[[Floats], float], d: int) -> "Local":
        """From whole nodes. What their variogram leaves when it is continued to 0 is a nugget."""
        ones, twos, threes = (np.array([share(k * way) for way in np.eye(d)]) for k in (1, 2, 3))
        nugget = float(np.clip(3 * ones - 3 * twos + threes, 0, 0.999 * ones).min())
        return cls._matched(sill, share, np.eye(d), nugget * (nugget > 0.1 * ones.min()))

    @classmethod
    def _matched(
        cls, sill: float, share: Callable[[Floats], float], probes: Floats, nugget: float
    ) -> "Local":
        def distance(lag: Floats) -> float:
            return -math.log1p(-np.clip((share(lag) - nugget) / (1 - nugget), 1e-300, 1 - 1e-9))

        d, sizes = len(probes), np.array([[distance(k * p) for p in probes] for k in (1, 2)])
        sizes = np.maximum(sizes, 1e-12 * sizes.max())
        power = float(np.clip(np.log2(sizes[1] / sizes[0]).mean() / 2, 0.05, _SMOOTHEST))
        lengths, cosines = sizes[0] ** (0.5 / power), np.eye(d)
        for a, b in itertools.combinations(range(d), 2):
            plus, minus = (distance(probes[a] + s * probes[b]) ** (1 / power) for s in (1, -1))
            cosines[a, b] = cosines[b, a] = (plus - minus) / (4 * lengths[a] * lengths[b])
        least = np.linalg.eigvalsh(cosines)[0]
        cosines = np.eye(d) + (cosines - np.eye(d)) * (0.99 / max(1 - least, 0.99))
        lengths /= probes.diagonal()
        return cls(sill, cosines * np.outer(lengths, lengths), power, nugget)

    def variogram(self, lags: Floats | Integers) -> Floats:
        """As a share of the sill."""
        if self.correlation:
            return 1 - self.correlation(lags)
        smooth = -np.expm1(-(((lags @ self.metric) * lags).sum(axis=-1) ** self.power))
        return self.nugget * lags.any(axis=-1) + (1 - self.nugget) * smooth

    @property
    def slant(self) -> float:
        """0 for a kernel that lies along the axes, and near 1 for a long one that does not."""
        lengths = np.sqrt(self.metric.diagonal())
        return float(1 - np.linalg.eigvalsh(self.metric / np.outer(lengths, lengths))[0])


def _correlation(closed: Any, names: Any, spacing: Floats, sill: float, lags: Any) -> Any:
    found = closed(dict(zip(names, np.moveaxis(lags * spacing, -1, 0), strict=True)))
    return None if found is None else found / sill


def kinds(found: Approximation, positions: Floats) -> Integers:
    """Numbers that are equal where the kernels have about the same sizes and direction."""
    kernel, space, d = found.problem.given, found.lattice.space, positions.shape[1]
    if kernel._stationary or kernel._pinned(space):
        return np.zeros(len(positions), np.int64)
    integrands = Integrands.at(kernel, space, dict(zip(space, positions.T, strict=True)))
    widths = np.maximum(np.subtract(*integrands.cut(found.lattice.reach)[::-1]), found.lattice.cell)
    pairs = itertools.combinations(np.eye(d), 2)
    ways = np.array([*np.eye(d), *(a + s * b for a, b in pairs for s in (1, -1))])
    lags = np.concatenate([ways * size for size in (1 / 4, 1 / 12, 1 / 36)])
    x = positions[:, None] - lags * widths[:, None]
    values = np.abs(integrands.off_poles(np.arange(len(x))[:, None], np.moveaxis(x, -1, 0)))
    marks = np.c_[np.log(widths), values / np.maximum(values.max(axis=1, keepdims=True), 1e-300)]
    # Each new kind is the kernel that is farthest from all earlier ones.
    gaps, numbers = np.full(len(marks), np.inf), np.zeros(len(marks), np.int64)
    for kind in range(_KINDS):
        own = np.abs(marks - marks[gaps.argmax()]).max(axis=1)
        numbers[own < gaps], gaps = kind, np.minimum(gaps, own)
        if gaps.max() < _ALIKE:
            break
    return numbers
