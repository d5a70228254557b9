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


def spectrum(cumulant: Cumulant, u: Floats = _FREQUENCIES) -> Any:
    """ψ, by default at all frequencies that matter, and 0 where its formula fails."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.asarray(cumulant(u), complex), nan=0, posinf=0, neginf=0)


def _settled(ratio: Floats) -> int | None:
    """Where a ratio that is largest at frequency 0 has settled, and rounding has not set in."""
    runs = sliding_window_view(ratio, 5)
    size = np.abs(runs).max(axis=1)
    change = np.divide(np.ptp(runs, axis=1), size, out=np.full(len(runs), np.inf), where=size > 0)
    # Rounding can triple a tiny difference; a ratio that grows by more has no limit.
    eligible = (change < _SETTLED) & (4 * size >= np.abs(ratio).max())
    if not eligible.any():
        return None
    eligible &= size >= (1 - _SETTLED) * size[eligible].max()
    return int(np.where(eligible, change, np.inf).argmin()) + 2


def _first_with_digits(decay: Floats) -> int:
    """The lowest frequency at which a formula such as log(1 + |u|) still has its digits."""
    return int(np.argmax(decay > 1e-9 * min(decay.max(), 1.0)))


def variance_of(cumulant: Cumulant) -> float | None:
    """−ψ″(0), or None if that is infinite."""
    ratio = -2 * spectrum(cumulant).real / _FREQUENCIES**2
    return None if (k := _settled(ratio)) is None else float(ratio[k])


def mean_of(cumulant: Cumulant) -> float | None:
    """ψ′(0)/i, or None if the tails are too heavy for it.

    Im ψ/u settles at high frequencies too, on the drift. So it is read where Re ψ shows that the
    frequency is low and the formula has its digits.
    """
    psi = spectrum(cumulant)
    if (k := _settled(-2 * psi.real / _FREQUENCIES**2)) is None:
        if norm_of_tails(cumulant)[0] <= 1:
            return None
        k = _first_with_digits(-psi.real)
    slopes = (psi.imag / _FREQUENCIES)[k:][:4]
    mean, other = _extrapolated(*slopes[:3]), _extrapolated(*slopes[1:])
    # A centred measure must have the mean 0 exactly, or a kernel with a long memory would diverge.
    return mean if abs(mean) > 10 * abs(mean - other) + 1e-9 * abs(slopes[0]) else 0.0


def _extrapolated(first: float, second: float, third: float) -> float:
    """Aitken's limit at 0 of a constant plus a power, from values at frequencies in one ratio."""
    growth = (third - second) / (second - first) if second != first else 0.0
    return float(first - (second - first) / (growth - 1) if growth > 1.001 else first)


def norm_of_tails(cumulant: Cumulant) -> tuple[float, float]:
    """The (s, c) with −Re ψ(u) ≈ c|u|^s near 0, where the tails decide."""
    decay = -spectrum(cumulant).real
    first = _first_with_digits(decay)
    s = round(math.log2(decay[first + 4] / decay[first]) / 2, 2) if decay.max() > 0 else 0.0
    if not 0.1 <= s <= 2:
        raise ValueError(
            "the measure's cumulant must fall from 0 like −c|u|^s with 0.1 ≤ s ≤ 2, as that of "
            f"every Lévy basis within float64's reach does; it goes like |u|^{s:g}"
        )
    return s, float(decay[first] / _FREQUENCIES[first] ** s)


def disagreement(cumulant: Cumulant, volume: float, draws: Floats) -> str | None:
    """How draws on cells of this volume are at odds with the cumulant, if they are."""
    decay = np.maximum.accumulate(-volume * spectrum(cumulant).real)
    wanted = np.array([0.1, 0.4, 1.0]) * min(1.0, 0.9 * decay[-1])
    u = _FREQUENCIES[np.searchsorted(decay, wanted)]
    expected = np.exp(volume * spectrum(cumulant, u))
    found = np.exp(1j * np.outer(u, draws)).mean(axis=1)
    count = draws.size
    allowed = _SIGMAS * np.sqrt(np.maximum(1 - np.abs(expected) ** 2, 0) / count) + 40 / count
    if (np.abs(found - expected) <= allowed).all():
        return None
    k = np.argmax(np.abs(found - expected) / allowed)
    return f"at u = {u[k]:.3g} the mean of exp(iuΛ) is {found[k]:.3f}, not {expected[k]:.3f}"
