"""The error at one output point: measured by quadrature, and bounded where that can be proved."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dfield._approximation.averages import lags
from dfield._approximation.lattice import Footprints
from dfield._approximation.sample import Sample
from dfield._model.arrays import Coordinates, Floats
from dfield._model.boxes import along
from dfield._model.theory import where_known
from dfield.kernels._base import StationaryKernel
from dfield.measures._base import Measure

#: The mean square distance from a cell's node to its points, per squared side.
_KAPPA = {"center": 1 / 12, "average": 1 / 6, "corner": 1 / 3}
#: Quadrature is good to a few parts in a thousand, and the stated error leans to the safe side.
_MARGIN = 0.01
#: A tent attains the bound exactly, and rounding must not put it on the wrong side.
_BOUND_MARGIN = 1.001


class Accuracy(NamedTuple):
    """Err_s, that over the kernel's norm, the proved bound, and the cut-off tail's own two."""

    error: float
    relative: float
    bound: float | None
    tail: float
    relative_tail: float


class Tolerance(NamedTuple):
    """Limits on the error and on the relative error; infinite where there is none."""

    tol: float = math.inf
    rtol: float = math.inf

    @property
    def given(self) -> bool:
        return min(self) < math.inf

    def scaled(self, share: float) -> "Tolerance":
        return Tolerance(self.tol * share, self.rtol * share)

    def used(self, accuracy: Accuracy) -> float:
        """The share of the tolerance that is used; above 1 it is missed."""
        return self.share_of(accuracy.error, accuracy.relative)

    def share_of(self, error: float, relative: float) -> float:
        pairs = zip((error, relative), self, strict=True)
        return max((value / limit for value, limit in pairs if limit < math.inf), default=0.0)


def norm_of(powers: Iterable[Any], exponents: Sequence[float]) -> Any:
    """Σ (∫ c|f|^s)^(1/s), from those integrals."""
    with np.errstate(over="ignore"):
        return sum(np.float64(p) ** (1 / s) for p, s in zip(powers, exponents, strict=True))


@dataclass(frozen=True)
class Comparison:
    """f_t against f̃_t at one output point, under a measure."""

    footprint: Footprints
    sample: Sample
    measure: Measure
    #: f̃_t at any positions (d, n), counted as the sample's are.
    weights: Callable[[Floats], Floats]

    @functools.cached_property
    def x(self) -> Coordinates | None:
        """Where to ask the measure. A density not known in a cut-off tail is continued into it."""
        if self.measure.homogeneous:
            return None
        footprint, lattice = self.footprint, self.footprint.lattice
        x = self.sample.rule.x + (footprint.shift[0] * lattice.cell)[:, None]
        return where_known(self.measure, lattice.space, x, lattice.interior(footprint.hull()))

    @property
    def difference(self) -> Floats:
        return self.sample.exact - self.sample.approximate

    def accuracy(self, *, bounded: bool) -> Accuracy:
        """`bounded` says that the weights are the lattice's own, for which the bound is proved."""
        rule, exact = self.sample.rule, np.abs(self.sample.exact)
        norms = self.measure.norms(self.x)
        exponents = [s for s, _ in norms]
        unit = exact.max() or 1.0  # so that no power under- or overflows
        cut_off = np.arange(len(exact)) >= len(exact) - self.sample.tail
        masses = [c * (exact / unit) ** s for s, c in norms]
        sizes = [rule.integrate(mass) for mass in masses]
        self._require_integrable(sizes, exponents)
        tails = [rule.integrate(mass * cut_off) if self.sample.tail else 0.0 for mass in masses]
        difference = np.abs(self.difference) / unit
        error = unit * norm_of([rule.integrate(c * difference**s) for s, c in norms], exponents)
        bound = self.bound(norms, tails, unit) if bounded else None
        if bound is not None and error > 1.02 ** max(1, 1 / exponents[0]) * bound:
            raise ValueError(
                f"the kernel's holder constants cannot be right: they bound the error by "
                f"{bound:.3g}, but it is {error:.3g}. They must hold across the support's edge too"
            )
        error = min(
            error * (1 + _MARGIN / min(exponents[0], 1)), math.inf if bound is None else bound
        )
        size = unit * norm_of(sizes, exponents)
        if not math.isfinite(size + error):
            raise ValueError("the field's scale is too large for float64; change the units")
        relative = error / size if size else (math.inf if error else 0.0)
        tail = float(unit * norm_of(tails, exponents))
        return Accuracy(float(error), float(relative), bound, tail, tail and tail / float(size))

    def bound(
        self, norms: list[tuple[float, Any]], tails: list[float], unit: float
    ) -> float | None:
        """C·(cV)^(1/s)·(κΣh²)^(γ/2), joined with twice the tail's computed integral."""
        lattice = self.footprint.lattice
        holder = lattice.kernel.holder_constants(lattice.space)
        if holder is None:
            return None
        rise = (
            holder[0] * (_KAPPA[lattice.node] * (lattice.cell**2).sum()) ** (holder[1] / 2) / unit
        )
        volume = self._cells_meeting_support() * lattice.volume
        powers = [
            np.max(c) * volume * rise**s + 2 * t for (s, c), t in zip(norms, tails, strict=True)
        ]
        return float(unit * norm_of(powers, [s for s, _ in norms]) * _BOUND_MARGIN)

    def _cells_meeting_support(self) -> float:
        footprint, lattice = self.footprint, self.footprint.lattice
        count = float(footprint.counts()[0])
        if not isinstance(lattice.kernel, StationaryKernel):
            return count
        low, high = [], []
        for a, (k, h) in enumerate(zip(footprint.hull(), lattice.cell, strict=True)):
            edges = (np.arange(k.start, k.stop + 1)[None] - footprint.shift[0, a]) * h
            low.append(along(edges[:, :-1], a, len(lattice.cell)))
            high.append(along(edges[:, 1:], a, len(lattice.cell)))
        meets = lattice.kernel.meets(lattice.space, *lags(footprint.sections, 0, low, high))
        return count * float(np.mean(meets))

    def _require_integrable(self, sizes: list[float], exponents: list[float]) -> None:
        failing = [s for s, size in zip(exponents, sizes, strict=True) if math.isinf(size)]
        if self.sample.rule.series and not failing:
            mean, law = self.measure.unit_mean(self.x), self.measure.stable_law(self.x)
            drifts = (mean is not None and np.any(mean)) or (law is not None and law.alpha == 1)
            if drifts and math.isinf(self.sample.rule.integrate(np.abs(self.sample.exact))):
                failing = [1.0]
        if failing:
            raise ValueError(
                not_integrable(self.footprint.lattice.kernel, self.measure, failing[0])
            )


def not_integrable(kernel: object, measure: Measure, s: float) -> str:
    return (
        f"kernels.{type(kernel).__name__} is not in L^{s:g}, so its integral against "
        f"measures.{type(measure).__name__} does not exist: ∫|f|^{s:g} diverges, or all but does, "
        "at a pole or at infinity. Soften the pole, give the kernel a bounded support or a faster "
        "decay, or choose a measure with another index"
    )
