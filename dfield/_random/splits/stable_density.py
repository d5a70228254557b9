"""The logarithm of a stable density of scale 1, by Zolotarev's integral.

For α ≠ 1 and x > 0 in the S1 form, with T = tan(πα/2), παΦ = πα/2 + arctan βT and φ + φ′ = Φ,

    p(x) = α/(|α − 1|·x) ∫ g·exp(−g) dφ over 0 < φ < Φ,
    g = (1 + β²T²)^(1/(2 − 2α)) · (x·sin πφ′/sin παφ)^(α/(α − 1)) · sin π(αφ + φ′)/sin πφ′.

g is monotone. The integral is taken over w = ±ln(φ/φ′), outwards from the integrand's peak, on
panels that are kept short enough for Gauss's rule. Each sine is taken of its angle or of the
supplement, whichever is smaller, so both ends keep their digits.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats
from dfield._compile import compiled, inlined
from dfield._random.elementary import arctan2, exp, log, sinpi, sinpi_central

#: ln(|x|·p(x)) is not followed below this.
FLOOR = -120.0
#: The integral loses its digits at α = 1. The S0 form is smooth in α, so this gap is bridged.
_GAP = 2.0**-17
_REACH, _LONGEST_PANEL, _NEGLIGIBLE = 300.0, 2.0, 1e-10
# Gauss's rule with 8 nodes on (0, 1)
_NODES = np.array([
    0.019855071751231912, 0.10166676129318664, 0.2372337950418355, 0.4082826787521751,
    0.5917173212478248, 0.7627662049581645, 0.8983332387068134, 0.9801449282487681,
])  # fmt: skip
_WEIGHTS = np.array([
    0.05061426814518853, 0.11119051722668721, 0.15685332293894344, 0.18134189168918083,
    0.18134189168918083, 0.15685332293894344, 0.11119051722668721, 0.05061426814518853,
])  # fmt: skip


def log_density(alpha: float, beta: float, x: Floats, *, shifted: bool) -> Floats:
    """ln p(x) for α < 2, in the S0 form if `shifted`, as it must be near α = 1, and else in S1."""
    if abs(alpha - 1) < _GAP:
        below, above = (log_density(a, beta, x, shifted=True) for a in (1 - _GAP, 1 + _GAP))
        return below + (above - below) * (0.5 + (alpha - 1) / (2 * _GAP))
    out = np.empty(x.shape)
    _fill(alpha, beta, x.ravel(), shifted, out.ravel())
    return out


@inlined
def tangent(alpha: float) -> float:
    """tan(πα/2). The S0 form lies β times this to the left of S1."""
    return sinpi(0.5 * alpha) / sinpi(0.5 * (1.0 - alpha))


class _Integrand(NamedTuple):
    alpha: float
    #: Φ, 1 − Φ and 1 − αΦ
    span: float
    rest: float
    scaled_rest: float
    #: The part of ln g that does not depend on φ.
    constant: float


@compiled
def _fill(alpha: float, beta: float, x: Any, shifted: bool, out: Any) -> None:
    slope, work = beta * tangent(alpha), np.empty((3, _NODES.size))
    for i in range(x.size):
        position = x[i] + slope if shifted else x[i]
        size = max(abs(position), 1e-60)
        constant = (alpha * log(size) - 0.5 * log(1.0 + slope * slope)) / (alpha - 1.0)
        span, rest, scaled_rest = _angles(alpha, beta if position > 0.0 else -beta)
        integrand = _Integrand(alpha, span, rest, scaled_rest, constant)
        integral = _integral(integrand, work) if span > 0.0 else 0.0
        value = log(alpha / abs(alpha - 1.0) * integral) - log(size)
        out[i] = max(value, FLOOR - log(max(abs(x[i]), 1e-30)))


@inlined
def _angle(y: float, x: float) -> float:
    """The angle of (x, y) over π, for y ≥ 0."""
    acute = arctan2(y, abs(x)) / math.pi
    return acute if x >= 0.0 else 1.0 - acute


@inlined
def _angles(alpha: float, beta: float) -> tuple[float, float, float]:
    """Φ, 1 − Φ and 1 − αΦ, each with all its digits, and exactly 0 where β = ±1 makes it so."""
    t = abs(tangent(alpha))
    rise, run = (1.0 + beta) * t, 1.0 - beta * t * t
    if alpha < 1.0:
        rest = _angle((1.0 - beta) * t, 1.0 + beta * t * t) / alpha
        return _angle(rise, run) / alpha, rest, (1.0 - alpha) + alpha * rest
    scaled_rest = _angle(rise, run)
    return _angle(rise, -run) / alpha, ((alpha - 1.0) + scaled_rest) / alpha, scaled_rest


@inlined
def _at(integrand: _Integrand, w: float) -> tuple[float, float]:
    """ln g, which rises with w, and dφ/dw."""
    alpha, span, rest, scaled_rest, constant = integrand
    odds = exp(w if alpha < 1.0 else -w)
    after = span / (1.0 + odds)
    before = after * odds
    first = sinpi_central(min(alpha * before, scaled_rest + alpha * after))
    second = sinpi_central(min(after, rest + before))
    over = rest + (1.0 - alpha) * before if alpha < 1.0 else scaled_rest + (alpha - 1.0) * after
    both = sinpi_central(min(alpha * before + after, over))
    log_g = constant + alpha / (alpha - 1.0) * log(second / first) + log(both / second)
    return log_g, before * after / span


@inlined
def _peak(integrand: _Integrand) -> tuple[float, float, float]:
    """A w at which g is about 1 above its least, a first step from there, and that least g."""
    low, high, w, least = -_REACH, _REACH, -_REACH, -1.0
    while True:
        g = exp(_at(integrand, w)[0])
        least = g if least < 0.0 else least
        if least > -2.0 * FLOOR or 0.5 < g - least < 2.0 or high - low < 1e-13:
            return w, min(0.5 * (high - low), _LONGEST_PANEL), least
        low, high = (w, high) if g - least < 1.0 else (low, w)
        w = 0.5 * (low + high)


@inlined
def _integral(integrand: _Integrand, work: Any) -> float:
    peak, first_step, least = _peak(integrand)
    if least > -2.0 * FLOOR:
        return 0.0
    log_g, g, height, total, last = work[0], work[1], work[2], 0.0, _NODES.size - 1
    for way in range(-1, 2, 2):
        w, step = peak, first_step
        while abs(w) <= _REACH:
            for k in range(log_g.size):
                log_g[k], height[k] = _at(integrand, w + way * step * _NODES[k])
            for k in range(log_g.size):
                g[k] = exp(min(log_g[k], 7.0))
                height[k] *= g[k] * exp(-g[k])
            # Where g is small the integrand is a plain exponential, which takes longer panels.
            allowed = 5.0 if max(g[0], g[last]) < 0.02 else 2.0
            strain = (abs(log_g[last] - log_g[0]) + 0.2 * abs(g[last] - g[0])) / allowed
            if strain > 1.0 and step > 1e-13:
                step *= max(0.7 / strain, 0.1)
                continue
            for k in range(log_g.size):
                total += step * _WEIGHTS[k] * height[k]
            w += way * step
            top = max(g[last], 1.0) if way > 0 else max(min(g[last], 1.0), least)
            remaining = top * exp(-top) * integrand.span / (1.0 + exp(way * w))
            if not remaining > _NEGLIGIBLE * total:
                break
            step = min(step * 0.8 / max(strain, 0.2), _LONGEST_PANEL)
    return total
