"""What is measured: E exp(iuY), for Y a value or a difference of two, at a few frequencies u.

The terms are bounded, so no tail is too heavy. The model alone fixes the frequencies.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arrays import Floats
from dfield._methods.sums import Independent

#: Values of −ln|φ(u)| at the frequencies: the first sees the tails and the last the centre.
_DECAYS = np.array([0.08, 0.2, 0.45, 0.9, 1.6])
#: The search moves by this many octaves, and gives up at 2 to the power of `_LAST_OCTAVE`.
_STRIDE = 6
_LAST_OCTAVE = 400
#: −ln|φ| has levelled off if it grows by less than this, to the power s, over a stride. That of a
#: stable law grows by 64^s; s is the measure's norm, or 1 if that is less.
_LEVEL = 4.0
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Expectation:
    """The model's side of a comparison. Arrays run over frequencies, then over places."""

    u: Floats
    expected: Any
    #: φ(2u), which gives the variance of one term.
    doubled: Any
    #: How far `expected` may be off.
    uncertainty: Floats

    @classmethod
    def of(cls, law: Independent, s: float) -> "Expectation":
        u = frequencies(law, s)
        once, twice = law.logarithm(u), law.logarithm(2 * u)
        columns = (u, np.exp(once), np.exp(twice), law.uncertainty(u, once))
        return cls(*(column[:, None] for column in columns))

    @classmethod
    def joined(cls, expectations: Sequence["Expectation"]) -> "Expectation":
        """One expectation for the places of all."""
        return cls(
            *(np.hstack([vars(p)[name] for p in expectations]) for name in vars(expectations[0]))
        )

    def variance(self) -> Floats:
        """Of the real and the imaginary part of exp(iuY), turned so that its mean is real."""
        second = (self.doubled * np.exp(-2j * np.angle(self.expected))).real
        parts = np.stack([(1 + second) / 2 - np.abs(self.expected) ** 2, (1 - second) / 2])
        return np.maximum(parts, 0).mean(axis=-1)


def frequencies(law: Independent, s: float) -> Floats:
    """Where −ln|φ| reaches `_DECAYS`, scaled down for a sparse field, whose |φ| stays high."""
    octaves, decay = _search(law.rough(), s)
    decay = np.maximum.accumulate(decay)
    level = (decay[_STRIDE:] < _LEVEL**s * decay[:-_STRIDE]) & (decay[:-_STRIDE] > _ROUND_OFF)
    top = decay[np.argmax(level) + _STRIDE if level.any() else -1]
    if top <= _ROUND_OFF:
        return _DECAYS / law.unit  # a constant
    wanted = _DECAYS * min(1.0, 0.9 * top / _DECAYS[-1])
    return 2 ** np.interp(np.log(wanted), np.log(decay), octaves) / law.unit


def _search(law: Independent, s: float) -> tuple[Floats, Floats]:
    """−ln|φ| on whole octaves, from where it is negligible to where it is large or level."""

    def decay_at(octaves: Floats) -> Floats:
        return np.clip(-law.logarithm(2**octaves / law.unit).real, 1e-15, 1e300)

    stride = np.arange(1.0, _STRIDE + 1)
    octaves = np.arange(-_STRIDE, 1.0)
    decay = decay_at(octaves)
    while octaves[-1] < _LAST_OCTAVE and decay.max() < 1.2 * _DECAYS[-1]:
        if _ROUND_OFF < decay.max() < _LEVEL**s * decay[:-_STRIDE].max():
            break
        octaves = np.append(octaves, octaves[-1] + stride)
        decay = np.append(decay, decay_at(octaves[-_STRIDE:]))
    negligible = max(0.01 * min(decay.max(), _DECAYS[-1]), _ROUND_OFF)
    while octaves[0] > -_LAST_OCTAVE and decay[:3].max() > negligible:
        octaves = np.append(octaves[0] - stride[::-1], octaves)
        decay = np.append(decay_at(octaves[:_STRIDE]), decay)
    return octaves, decay
