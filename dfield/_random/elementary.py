"""Elementary functions for compiled code, good to a few units in the last place.

They have no branches, so loops over them vectorise, and they use only operations that IEEE 754
rounds one way, so every processor gives the same bits. The coefficients are Chebyshev fits.
Seeds are kept for good: no coefficient and no order of operations here may ever change.
"""

import math
from typing import Any

import numpy as np
from numba import types

from dfield._compile import inlined, intrinsic

#: The smallest normal number.
TINY = 2.0**-1022

# sin(πx)/x in x², for |x| ≤ 1/2
_SIN = (
    3.141592653589793, -5.167712780049969, 2.5501640398773007, -0.5992645293189447,
    0.0821458865731029, -0.007370430505916944, 0.0004662998161898394, -2.1903497074626018e-05,
    7.697826768224191e-07,
)  # fmt: skip
# (2 artanh(s) − 2s)/s³ in s², for |s| ≤ 3 − 2√2
_LOG = (
    0.666666666666667, 0.39999999999899444, 0.2857142862600327, 0.22222211130259878,
    0.18182889455674947, 0.15331710618210773, 0.14616585424888623,
)  # fmt: skip
# (exp(r) − 1 − r)/r², for |r| ≤ ln(2)/2
_EXP = (
    0.5000000000000001, 0.16666666666666669, 0.04166666666662413, 0.008333333333330062,
    0.0013888888917213717, 0.00019841269863053618, 2.4801521295954376e-05, 2.7557268459997064e-06,
    2.7620088445409746e-07, 2.510038549551032e-08,
)  # fmt: skip
# arctan(t)/t in t², its Taylor series, for |t| ≤ tan(π/16)
_ARCTAN = tuple((-1) ** n / (2 * n + 1) for n in range(12))

_LN2, _LN2_REST, _LOG2_E = 0.6931471805599453, 2.3190468138462996e-17, 1.4426950408889634
# Adding this rounds a small number to a whole one, which then sits in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_ONE_BITS, _ROOT_HALF_BITS = 0x3FF0000000000000, 0x3FE6A09E667F3BCD


@intrinsic
def fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, rounded once, whether or not the processor has the instruction."""
    signature = types.float64(types.float64, types.float64, types.float64)
    return signature, lambda context, builder, signature, args: builder.fma(*args)


@intrinsic
def to_bits(context: Any, x: Any) -> Any:
    """The int64 with the bits of a float64."""
    return types.int64(types.float64), _reinterpret


@intrinsic
def from_bits(context: Any, bits: Any) -> Any:
    """The float64 with the bits of a 64-bit integer."""
    return types.float64(types.int64), _reinterpret


def _reinterpret(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@intrinsic
def polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    """Σ coefficients[n]·xⁿ by Horner's rule, unrolled."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        *lower, total = (builder.extract_value(args[1], n) for n in range(len(coefficients)))
        for coefficient in reversed(lower):
            total = builder.fma(total, args[0], coefficient)
        return total

    return types.float64(types.float64, coefficients), generate


@inlined
def sinpi_central(x: float) -> float:
    """sin(πx) for |x| ≤ 1/2."""
    return x * polynomial(x * x, _SIN)


@inlined
def sinpi_positive(x: float) -> float:
    """sin(πx) for 0 ≤ x ≤ 1."""
    return sinpi_central(x if x < 1.0 - x else 1.0 - x)


@inlined
def sinpi(x: float) -> float:
    """sin(πx) for |x| < 2^51."""
    rounded = x + _ROUNDER
    value = sinpi_central(x - (rounded - _ROUNDER))
    return from_bits(to_bits(value) ^ (to_bits(rounded) << 63))


@inlined
def arctan2(y: float, x: float) -> float:
    """The angle of (x, y), for x ≥ 0 and a point that is neither huge nor tiny."""
    t = y / (x + math.sqrt(x * x + y * y))
    for _ in range(2):
        t /= 1.0 + math.sqrt(1.0 + t * t)
    return 8.0 * t * polynomial(t * t, _ARCTAN)


@inlined
def _split(x: float) -> tuple[float, float]:
    """(k, f) with x = 2^k (1 + f) and √½ ≤ 1 + f < √2."""
    bits = to_bits(x)
    k = (bits - _ROOT_HALF_BITS) >> 52
    return float(np.int32(k)), from_bits(bits - (k << 52)) - 1.0


@inlined
def _join(k: float, f: float) -> float:
    s = f / (2.0 + f)
    z = s * s
    return fma(k, _LN2, fma(s, fma(z, polynomial(z, _LOG), -f), f))


@inlined
def log(x: float) -> float:
    """ln x for x ≥ TINY. Smaller x, down to 0, give about −709."""
    k, f = _split(x)
    return _join(k, f)


@inlined
def log1p(x: float) -> float:
    """ln(1 + x) for x > −1."""
    k, f = _split(1.0 + x)
    return _join(k, x if k == 0.0 else f)


@inlined
def _exp_parts(x: float) -> tuple[float, float]:
    """(2^k, p) with exp(x) = 2^k (1 + p), for −708 ≤ x ≤ 709."""
    rounded = fma(x, _LOG2_E, _ROUNDER)
    k = rounded - _ROUNDER
    r = fma(k, -_LN2_REST, fma(k, -_LN2, x))
    return from_bits((to_bits(rounded) << 52) + _ONE_BITS), fma(r * r, polynomial(r, _EXP), r)


@inlined
def exp(x: float) -> float:
    """e^x; 0 below −708, since subnormal numbers slow down all that follows, and inf above 709."""
    power, rest = _exp_parts(x)
    value = fma(power, rest, power)
    value = math.inf if x > 709.0 else value
    return 0.0 if x < -708.0 else value


@inlined
def expm1(x: float) -> float:
    """e^x − 1."""
    power, rest = _exp_parts(x)
    value = fma(power, rest, power - 1.0)
    value = math.inf if x > 709.0 else value
    return -1.0 if x < -708.0 else value
