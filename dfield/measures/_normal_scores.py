"""Probabilities as normal scores, Φ⁻¹(p), which keep their digits in both tails."""

from typing import Any

import numpy as np
from scipy import special

from dfield._arrays import Floats

#: Scores end here, which leaves 1e-16 in each tail.
FARTHEST = 8.2


def scores(below: Any, above: Any) -> Floats:
    """Normal scores, each from the smaller of its two tails."""
    size = np.minimum(-special.ndtri(np.clip(np.minimum(below, above), 0.0, 0.5)), FARTHEST)
    return np.where(below < above, -size, size)
