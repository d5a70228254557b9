"""What the convolver's results cannot show: its round-off margin, thresholds and cache limit."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.signal

from dfield._operators.convolution.fft import correlate
from dfield._operators.convolution.memory import Cache, allocate
from dfield._operators.convolution.tables import Geometry, build_tables, tile_strides
from dfield._operators.convolution.taps import describe
from dfield._operators.convolution.threshold import FLOOR, OCTAVES, ROUND_OFF, choose_threshold
from dfield._operators.convolution.views import View
from tests.operators.test_convolution import NOISES, bump


def plain_fft(stencil, noise, geometry):
    """The transform alone, without threshold or certificate."""
    memory, spectrum = allocate(geometry.scratch), allocate(geometry.spectrum)
    strides = tile_strides(noise.shape, geometry)
    view = np.ndarray(noise.shape, float, memory, geometry.tile_offset, strides)
    tile, tables = View(view.ctypes.data, view.shape, strides), build_tables(noise.shape, geometry)
    view[*map(slice, stencil.shape)] = stencil
    correlate(tables, tile, tile.shape, spectrum.ctypes.data, 1.0, True)
    view[...] = noise
    correlate(tables, tile, tile.shape, spectrum.ctypes.data, 1.0, False)
    return view


def wave(rng, shape):
    return np.cos(0.7 * np.indices(shape).sum(axis=0))


def impulse(rng, shape):
    values = np.zeros(shape)
    values[*rng.integers(shape)] = rng.uniform(1, 2)
    return values


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs extended precision")
@pytest.mark.parametrize("draw", [NOISES["gaussian"], NOISES["large mean"], wave, impulse])
@pytest.mark.parametrize(
    ("tile", "geometry"),
    [
        *(((1, 1, n, 16 * n), Geometry(n, 8 * n, False)) for n in (*range(2, 11), 49, 81)),
        ((6, 10, 14, 48), Geometry(840, 24, False)),
        ((1, 1, 1, 128), Geometry(8, 8, True)),
        ((1, 1, 1, 2 * 168 * 360), Geometry(168, 360, True)),
    ],
)
def test_round_off_is_well_within_its_bound(tile, geometry, draw):
    rng = np.random.default_rng(1)
    stencil, noise = draw(rng, tuple(n - n // 8 for n in tile)), draw(rng, tile)
    spectra = [scipy.fft.rfftn(x.astype(np.longdouble), tile) for x in (noise, stencil)]
    exact = scipy.fft.irfftn(spectra[0] * spectra[1].conj(), tile)
    valid = tuple(slice(n // 8 + 1) for n in tile)
    error = abs(plain_fft(stencil, noise, geometry) - exact)[valid].max()
    assert error <= 0.5 * ROUND_OFF * np.linalg.norm(stencil) * np.linalg.norm(noise)


@pytest.mark.parametrize("kind", [kind for kind in NOISES if kind != "patchy"])
def test_the_threshold_leaves_few_products_to_sum_directly(kind):
    rng = np.random.default_rng(2)
    stencil, noise = bump(rng, (1, 1, 40, 40)), NOISES[kind](rng, (1, 1, 256, 256))
    box = View(noise.ctypes.data, noise.shape, noise.strides)
    scratch = np.empty(OCTAVES, np.int64), np.empty(OCTAVES)
    threshold = choose_threshold(box, describe(stencil), *scratch)

    spikes = abs(noise) > threshold
    floor = FLOOR * np.linalg.norm(stencil) * scipy.linalg.norm(noise[~spikes])
    sizes = scipy.signal.correlate2d(abs(noise[0, 0]), stencil[0, 0], "valid")
    products = stencil.size * (spikes.mean() + (sizes < floor).mean())
    # With the heaviest tails only a footprint's largest increment counts. For all but one in
    # `size` footprints to hold a spike, they must hold log(size) on average.
    assert products < 3 * np.log(stencil.size)


def test_the_cache_drops_what_was_used_longest_ago():
    cache, built = Cache(limit=10), []
    for key, size in zip("abacabzza", [4, 4, 4, 4, 4, 4, 11, 11, 4], strict=True):
        assert cache.get(key, size, lambda key=key: built.append(key) or key) == key
    assert "".join(built) == "abcbzz"
