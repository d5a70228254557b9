"""Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), and numbers from its bits."""

import math
from typing import Any

import numpy as np

from dfield._compile import inlined
from dfield._random.elementary import from_bits, log, sinpi_central

_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_WORD, _MASK = np.uint64(32), np.uint64(0xFFFFFFFF)
_SPARE_BITS, _ONE_BITS = np.uint64(12), np.uint64(0x3FF0000000000000)
#: The largest number below 1.
BELOW_ONE = 1.0 - 2.0**-53


@inlined
def philox(key: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """Permute a 128-bit counter under a 64-bit key. All are uint64, with the first word lowest."""
    # Words stay in 64-bit lanes with rubbish above bit 31. Vector multiplies ignore that half, so
    # the masks cost nothing and no lanes are shuffled.
    c0, c1, c2, c3 = low, low >> _WORD, high, high >> _WORD
    k0, k1 = key, key >> _WORD
    for _ in range(10):
        p0, p1 = (c0 & _MASK) * _MULTIPLIERS[0], (c2 & _MASK) * _MULTIPLIERS[1]
        c0, c1, c2, c3 = (p1 >> _WORD) ^ c1 ^ k0, p1, (p0 >> _WORD) ^ c3 ^ k1, p0
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return (c0 & _MASK) | (c1 << _WORD), (c2 & _MASK) | (c3 << _WORD)


@inlined
def uniform(bits: Any) -> float:
    """One of the 2^52 numbers (k + ½)/2^52, so that 1 − u is exact and has the same law."""
    return from_bits((bits >> _SPARE_BITS) | _ONE_BITS) - BELOW_ONE


@inlined
def fine_uniform(bits: Any) -> float:
    """A uniform number in (0, 1) with steps of 2^−64 near 0, to decide rare events."""
    u = (float(bits) + 0.5) * 2.0**-64
    return u if u < BELOW_ONE else BELOW_ONE


@inlined
def normal(low: Any, high: Any) -> float:
    """A standard normal number, by Box and Muller's method."""
    return math.sqrt(-2.0 * log(uniform(low))) * sinpi_central(uniform(high) - 0.5)
