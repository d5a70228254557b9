"""What follows from a cumulant function alone, for a measure that states nothing else."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dfield._arrays import Floats

Cumulant = Callable[[Floats], Any]

_FREQUENCIES = np.exp2(np.arange(-120.0, 120.0, 0.5))
#: A ratio has settled if it changes by less than this share over two octaves.
_SETTLED = 1e-3
#: The cells that are drawn to try a sampler, and how many standard errors they may be off.
TRIAL_CELLS, _SIGMAS = 2**14, 6


def _values(cumulant: Cumulant, u: Floats = _FREQUENCIES) -> Any:
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.asarray(cumulant(u), complex), nan=0, posinf=0, neginf=0)


def _limit(ratio: Floats) -> float | None:
    """The limit at frequency 0, read where the ratio has settled and rounding has not set in."""
    runs = sliding_window_view(ratio, 5)
    size = np.abs(runs).max(axis=1)
    change = np.divide(np.ptp(runs, axis=1), size, out=np.full(len(runs), np.inf), where=size > 0)
    # Rounding can triple a tiny difference; a ratio that grows by more has no limit.
    eligible = (change < _SETTLED) & (4 * size >= np.abs(ratio).max())
    if not eligible.any():
        return None
    eligible &= size >= (1 - _SETTLED) * size[eligible].max()
    return float(runs[np.where(eligible, change, np.inf).argmin(), 2])


def variance_of(cumulant: Cumulant) -> float | None:
    """−ψ″(0), or None if that is infinite."""
    return _limit(-2 * _values(cumulant).real / _FREQUENCIES**2)


def mean_of(cumulant: Cumulant) -> float | None:
    """ψ′(0)/i, or None if the tails are too heavy for it."""
    if variance_of(cumulant) is None and norm_of_tails(cumulant)[0] <= 1:
        return None
    slope = _values(cumulant).imag / _FREQUENCIES
    return _limit(slope) or 0.0


def norm_of_tails(cumulant: Cumulant) -> tuple[float, float]:
    """The (s, c) with −Re ψ(u) ≈ c|u|^s near 0, where the tails decide."""
    decay = -_values(cumulant).real
    # The lowest frequencies at which a formula such as log(1 + |u|) still has its digits.
    first = int(np.argmax(decay > 1e-9 * min(decay.max(), 1.0)))
    s = round(math.log2(decay[first + 4] / decay[first]) / 2, 2) if decay.max() > 0 else 0.0
    if not 0.1 <= s <= 2:
        raise ValueError(
            "the measure's cumulant must fall from 0 like −c|u|^s with 0.1 ≤ s ≤ 2, as that of "
            f"every Lévy basis within float64's reach does; it goes like |u|^{s:g}"
        )
    return s, float(decay[first] / _FREQUENCIES[first] ** s)


def disagreement(cumulant: Cumulant, volume: float, draws: Floats) -> str | None:
    """How draws on cells of this volume are at odds with the cumulant, if they are."""
    decay = np.maximum.accumulate(-volume * _values(cumulant).real)
    wanted = np.array([0.1, 0.4, 1.0]) * min(1.0, 0.9 * decay[-1])
    u = _FREQUENCIES[np.searchsorted(decay, wanted)]
    expected = np.exp(volume * _values(cumulant, u))
    found = np.exp(1j * np.outer(u, draws)).mean(axis=1)
    count = draws.size
    allowed = _SIGMAS * np.sqrt(np.maximum(1 - np.abs(expected) ** 2, 0) / count) + 40 / count
    if (np.abs(found - expected) <= allowed).all():
        return None
    k = np.argmax(np.abs(found - expected) / allowed)
    return f"at u = {u[k]:.3g} the mean of exp(iuΛ) is {found[k]:.3f}, not {expected[k]:.3f}"
