"""The convolver: checks arrays, picks a layout and hands both to compiled code."""

import hashlib
import math

import numpy as np

from dfield._operators.convolution.costs import ROUTES, Route, choose_layout
from dfield._operators.convolution.fft import correlate
from dfield._operators.convolution.memory import Cache, allocate, scratch
from dfield._operators.convolution.overlap_save import Batch, run_tiles
from dfield._operators.convolution.staging import Writing
from dfield._operators.convolution.tables import Geometry, Shape, Tables, build_tables
from dfield._operators.convolution.taps import Taps, describe
from dfield._operators.convolution.vectors import DOUBLE
from dfield._operators.convolution.views import AXES, View

#: What a process keeps of spectra and tables.
CACHE_BYTES = 2**28
_TRANSFORMS = Cache(CACHE_BYTES)
_BOOKKEEPING = 2**18  # bytes in histograms, lists of runs and the like


def cost(stencil_shape: Shape, out_shape: Shape) -> tuple[float, int, str]:
    """Estimated nanoseconds for one realisation, peak scratch bytes, and "fft" or "direct"."""
    if 0 in out_shape:
        return 0.0, 0, "direct"
    layout = choose_layout(tuple(map(int, stencil_shape)), tuple(map(int, out_shape)))
    described = 3 * math.prod(stencil_shape)  # a copy, and temporaries while it is described
    size = layout.scratch + DOUBLE * (described + 3 * math.prod(layout.tile[:-1])) + _BOOKKEEPING
    if layout.geometry is None:
        return layout.time, size, "direct"
    return layout.time, size + layout.geometry.spectrum + layout.geometry.tables, "fft"


class Convolver:
    """out[r, i] = Σ_j stencil[j] · noise[r, i + j], within 1e-9 × the sum of the terms' sizes.

    The bits of a realisation depend only on its noise, the stencil and the shapes. A point is
    infinite or NaN only if that sum overflows or is NaN. Threads may share a convolver. The
    stencil is not copied, and must not change. The cost model chooses among `routes`.
    """

    def __init__(self, stencil: np.ndarray, *, routes: tuple[Route, ...] = ROUTES) -> None:
        stencil = np.asarray(stencil, dtype=np.float64)
        if not 1 <= stencil.ndim <= AXES or stencil.size == 0:
            raise ValueError(f"A stencil needs 1 to {AXES} axes, none empty; got {stencil.shape}.")
        if not np.isfinite(stencil).all():
            raise ValueError("The stencil holds NaN or infinity; every weight must be finite.")
        self.__setstate__((stencil, routes))

    def __getstate__(self) -> tuple[np.ndarray, tuple[Route, ...]]:
        return self.stencil, self._routes

    def __setstate__(self, state: tuple[np.ndarray, tuple[Route, ...]]) -> None:
        self.stencil, self._routes = state
        self._described: dict[Shape, tuple[Taps, bytes]] = {}

    def apply(self, noise: np.ndarray, out: np.ndarray, *, add: bool = False) -> None:
        """Write the results to `out`, or add them. Axis 0 of both arrays counts realisations.

        `noise` is float64 and `out` float64 or float32. They have any strides, and do not overlap.
        """
        self._check(noise, out)
        if out.size == 0:
            return
        layout = choose_layout(self.stencil.shape, out.shape[1:], self._routes)
        taps, digest = self._describe(layout.order)
        writing = Writing(single=out.itemsize < DOUBLE, add=bool(add))
        batch = Batch(len(out), *_views(noise, layout.order), *_views(out, layout.order), writing)
        memory, geometry = scratch(layout.scratch), layout.geometry
        if geometry is None:
            tile = View(memory.ctypes.data, layout.tile, layout.strides)
            run_tiles(batch, taps, tile, layout.route == "point", None, 0)
            return
        tile = View(memory.ctypes.data + geometry.tile_offset, layout.tile, layout.strides)
        shape = layout.tile, geometry
        tables = _TRANSFORMS.get(shape, geometry.tables, lambda: build_tables(*shape))
        spectrum = _TRANSFORMS.get(
            (digest, shape),
            geometry.spectrum,
            lambda: _spectrum(taps, tables, geometry, tile, memory),
        )
        run_tiles(batch, taps, tile, False, tables, spectrum.ctypes.data)

    def _check(self, noise: np.ndarray, out: np.ndarray) -> None:
        """Compiled code trusts addresses and shapes, so nothing wrong may reach it."""
        if noise.dtype != np.float64 or out.dtype not in (np.float64, np.float32):
            raise TypeError(
                f"noise must be float64 and out float64 or float32; got {noise.dtype}, {out.dtype}."
            )
        sizes = zip(out.shape[1:], self.stencil.shape, strict=False)
        needed = (*out.shape[:1], *(n + m - 1 for n, m in sizes))
        if out.ndim != self.stencil.ndim + 1 or noise.shape != needed:
            raise ValueError(
                f"Noise of shape {noise.shape} and a stencil of shape {self.stencil.shape} do not "
                f"give shape {out.shape}: along each axis, n outputs need n + taps − 1 cells."
            )
        if not out.flags.writeable:
            raise ValueError("out is read-only; pass an array that can be written.")

    def _describe(self, order: Shape) -> tuple[Taps, bytes]:
        """The taps, and a digest by which copies of this convolver find each other's spectra."""
        if order not in self._described:
            taps = describe(self.stencil[(None,) * (AXES - self.stencil.ndim)].transpose(order))
            digest = hashlib.sha256(repr(taps.weights.shape).encode())
            digest.update(taps.values.data)
            self._described[order] = taps, digest.digest()
        return self._described[order]


def _views(array: np.ndarray, order: Shape) -> tuple[View, int]:
    """The first realisation, and the bytes from one to the next."""
    missing = AXES + 1 - array.ndim
    shape, strides = (1,) * missing + array.shape[1:], (0,) * missing + array.strides[1:]
    a, b, c, d = order
    view = View(
        array.ctypes.data,
        (shape[a], shape[b], shape[c], shape[d]),
        (strides[a], strides[b], strides[c], strides[d]),
    )
    return view, array.strides[0]


def _spectrum(
    taps: Taps, tables: Tables, geometry: Geometry, tile: View, memory: np.ndarray
) -> np.ndarray:
    """The spectrum of the stencil in units of 2^exponent, padded to the tile in `memory`."""
    view = np.ndarray(tile.shape, np.float64, memory, geometry.tile_offset, tile.strides)
    view[...] = 0
    with np.errstate(under="ignore"):
        np.ldexp(taps.values, -taps.exponent, out=view[tuple(map(slice, taps.weights.shape))])
    spectrum = allocate(geometry.spectrum)
    correlate(tables, tile, tile.shape, spectrum.ctypes.data, 1.0, True)
    return spectrum
