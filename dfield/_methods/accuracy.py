"""The error at one output point: measured by quadrature, bounded, and as moments of X − X̃."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dfield import _margins as margins
from dfield._arguments import positive, set_fields
from dfield._arrays import Coordinates, Floats
from dfield._geometry.cells import along
from dfield._methods.nodes import Sample
from dfield._model.integrals import where_known
from dfield._model.law import StableParameters, stable_parameters
from dfield._quadrature.rules import Rule
from dfield._weights import Footprints, Row, lags
from dfield.kernels._base import StationaryKernel
from dfield.measures._base import Measure

#: The mean square distance from a cell's node to its points, per squared side.
_KAPPA = {"center": 1 / 12, "average": 1 / 6, "corner": 1 / 3}


class Accuracy(NamedTuple):
    """Err_s, that over the kernel's norm, the bound, and the cut-off tail's own two."""

    error: float
    relative: float
    bound: float | None
    tail: float = 0.0
    relative_tail: float = 0.0
    #: The error as quadrature gave it: with no margin, and not held to the bound.
    measured: float = 0.0


class Tolerance(NamedTuple):
    """Limits on the error and on the relative error; infinite where there is none."""

    tol: float = math.inf
    rtol: float = math.inf

    @classmethod
    def of(cls, method: Any) -> "Tolerance":
        """That of a method with `tol` and `rtol`, which are checked and stored as floats."""
        limits = {n: positive(n, v) for n in cls._fields if (v := getattr(method, n)) is not None}
        set_fields(method, **limits)
        return cls(**limits)

    def or_default(self) -> "Tolerance":
        return self if self.given else Tolerance(rtol=0.05)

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
        return sum(np.asarray(p, float) ** (1 / s) for p, s in zip(powers, exponents, strict=True))


@dataclass(frozen=True)
class Comparison:
    """f_t against f̃_t at one output point, under a measure."""

    footprint: Footprints
    sample: Sample
    measure: Measure
    #: f̃_t at any positions (d, n), counted as the sample's are.
    weights: Callable[[Floats], Floats]
    #: The same as an array, where there is one.
    row: Row | None = None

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
        """`bounded` says that the weights are the lattice's own, for which the bound holds."""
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
        if (
            bound is not None
            and error > margins.CONTRADICTED_BOUND ** max(1, 1 / exponents[0]) * bound
        ):
            raise ValueError(
                f"the kernel's holder constants cannot be right: they bound the error by "
                f"{bound:.3g}, but it is {error:.3g}. They must hold across the support's edge too"
            )
        measured, error = float(error), margins.raised(error, margins.ERROR, exponents[0])
        error = error if bound is None else min(error, bound)
        size = unit * norm_of(sizes, exponents)
        if not math.isfinite(size + error):
            raise ValueError("the field's scale is too large for float64; change the units")
        relative = error / size if size else (math.inf if error else 0.0)
        tail = float(unit * norm_of(tails, exponents))
        return Accuracy(
            float(error), float(relative), bound, tail, tail and tail / float(size), measured
        )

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
        return float(unit * norm_of(powers, [s for s, _ in norms]) * margins.BOUND)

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
        meets = lattice.kernel._methods.meets(
            lattice.space, *lags(footprint.integrands, 0, low, high)
        )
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
    law = measure.stable_law()
    if law is not None and law.alpha == 1 and s > 1:
        return (
            f"kernels.{type(kernel).__name__} is not in L^{s:g}, where errors are measured for a "
            "skewed stable measure with alpha=1. Soften the pole, or set beta=0"
        )
    return (
        f"kernels.{type(kernel).__name__} is not in L^{s:g}, so its integral against "
        f"measures.{type(measure).__name__} does not exist: ∫|f|^{s:g} diverges, or all but does, "
        "at a pole or at infinity. Soften the pole, give the kernel a bounded support or a faster "
        "decay, or choose a measure with another index"
    )


class Moments(NamedTuple):
    """Each is None where it does not exist."""

    bias: float | None = None
    rms: float | None = None
    stable: StableParameters | None = None


def error_moments(
    rule: Rule,
    difference: Floats,
    measure: Measure,
    x: Coordinates | None,
    error: float,
    unbiased: bool = False,
) -> Moments:
    """From f − f̃ at a rule's nodes. `error` replaces their figure where both are the same thing."""
    exponents = [s for s, _ in measure.norms(x)]
    stable = bias = rms = None
    if (law := measure.stable_law(x)) is not None:
        stable = stable_parameters(rule, difference, law)
        if exponents == [law.alpha]:
            stable = stable._replace(scale=error)
    if (mean := measure.unit_mean(x)) is not None:
        bias = 0.0 if unbiased else float(rule.integrate(mean * difference)) + 0.0
    if bias is not None and (variance := measure.unit_variance(x)) is not None:
        deviation = math.sqrt(rule.integrate(variance * difference**2))
        if stable is not None:
            deviation = math.sqrt(2) * error
        rms = math.hypot(error if exponents == [2] and stable is None else deviation, bias)
    bias, rms = (v if v is None or math.isfinite(v) else None for v in (bias, rms))
    return Moments(bias, rms, stable)


def mean_absolute(law: StableParameters, p: float) -> float:
    """(E|Z|^p)^(1/p) for a stable Z, with 0 < p < α, or any p > 0 at α = 2."""
    alpha, beta, scale, location = law
    if alpha == 1 and scale and (beta or location):
        return scale * _skewed_cauchy(
            beta, location / scale + 2 / math.pi * beta * math.log(scale), p
        )
    logarithm = p * math.log(2) + math.lgamma((1 + p) / 2) - math.log(math.pi) / 2
    if alpha < 2:
        skew = beta * math.tan(math.pi * alpha / 2) if alpha != 1 else 0.0
        logarithm += math.lgamma(1 - p / alpha) - math.lgamma(1 - p / 2)
        logarithm += p / (2 * alpha) * math.log1p(skew**2)
        logarithm += math.log(math.cos(p / alpha * math.atan(skew)))
    return scale * math.exp(logarithm / p)


def _skewed_cauchy(beta: float, location: float, p: float) -> float:
    """No closed form at α = 1, so E|Z|^p ∝ ∫ (1 − Re φ(u))/u^(1+p) du is set beside Cauchy's."""
    log_u = np.linspace(-60, 4, 2**16)
    u = np.exp(log_u)
    phase = u * (location - 2 / math.pi * beta * log_u)
    extra = float(np.trapezoid(2 * np.sin(phase / 2) ** 2 * np.exp(-u - p * log_u), log_u))
    factor = 2 / math.pi * math.gamma(1 + p) * math.sin(math.pi * p / 2)
    return (1 / math.cos(math.pi * p / 2) + factor * extra) ** (1 / p)
