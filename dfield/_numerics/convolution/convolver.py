"""Correlate by FFT, and sum directly wherever its round-off could matter."""

import math

import numpy as np
import scipy.signal

from dfield._compile import compiled


def cost(stencil_shape: tuple[int, ...], out_shape: tuple[int, ...]) -> tuple[float, int, str]:
    """Estimated nanoseconds for one realisation, peak scratch bytes, and the method."""
    cells = math.prod(n + m - 1 for n, m in zip(out_shape, stencil_shape, strict=True))
    direct = 0.1 * math.prod(out_shape) * math.prod(stencil_shape)
    return (direct, 0, "direct") if direct < 4.0 * cells else (4.0 * cells, 40 * cells, "fft")


class Convolver:
    """out[r, i] = Σ_j stencil[j] · noise[r, i + j]."""

    def __init__(self, stencil: np.ndarray) -> None:
        self.stencil = np.ascontiguousarray(stencil, dtype=np.float64)

    def apply(self, noise: np.ndarray, out: np.ndarray, *, add: bool = False) -> None:
        """Write the correlation of each realisation to `out`, or add it."""
        lift = (None,) * (4 - self.stencil.ndim)
        for block, target in zip(noise, out, strict=True):
            with np.errstate(all="ignore"):
                values = scipy.signal.fftconvolve(block, np.flip(self.stencil), "valid")
                values = np.ascontiguousarray(values)
                floor = 1e-6 * np.abs(block).max() * np.abs(self.stencil).sum()
                _mend(self.stencil[lift], np.ascontiguousarray(block)[lift], values[lift], floor)
                target[...] = target + values if add else values


@compiled
def _mend(stencil: np.ndarray, noise: np.ndarray, values: np.ndarray, floor: float) -> None:
    for a, b, c, d in np.ndindex(values.shape):
        if not floor <= abs(values[a, b, c, d]) < np.inf:
            total = 0.0
            for i, j, k in np.ndindex(stencil.shape[:3]):
                for m in range(stencil.shape[3]):
                    total += stencil[i, j, k, m] * noise[a + i, b + j, c + k, d + m]
            values[a, b, c, d] = total
