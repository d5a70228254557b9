"""The convolver against a direct sum in extended precision."""

import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

from dfield._operators.convolution import Convolver, cost
from dfield._operators.convolution.costs import ROUTES, choose_layout


def stable(alpha):
    def draw(rng, shape):
        angle = rng.uniform(-np.pi / 2, np.pi / 2, shape)
        ratio = np.cos((1 - alpha) * angle) / rng.exponential(size=shape)
        return np.sin(alpha * angle) / np.cos(angle) ** (1 / alpha) * ratio ** (1 / alpha - 1)

    return draw


def patchy(rng, shape):
    """Dense noise, then nothing, then noise that is smaller by many orders."""
    place = np.linspace(0, 3, math.prod(shape)).reshape(shape)
    return rng.exponential(size=shape) * np.select([place < 1, place < 2], [1.0, 0.0], 1e-30)


NOISES = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "large mean": lambda rng, shape: 1e12 + rng.standard_normal(shape),
    **{f"stable {alpha}": stable(alpha) for alpha in (1.5, 0.5, 0.2, 0.1)},
    **{
        f"gamma {k}": lambda rng, shape, k=k: scipy.stats.gamma(k).rvs(shape, random_state=rng)
        for k in (1e-2, 1e-4, 1e-15)
    },
    **{
        f"poisson {mean}": lambda rng, shape, mean=mean: rng.poisson(mean, shape).astype(float)
        for mean in (1e-3, 0.03)
    },
    "patchy": patchy,
}


def bump(rng, shape):
    axes = np.ix_(*(np.linspace(-1, 1, size + 2)[1:-1] for size in shape))
    return np.maximum(1 - sum(u * u for u in axes), 0)


STENCILS = {
    "bump": bump,
    "signed": lambda rng, shape: rng.standard_normal(shape),
    "steep": lambda rng, shape: 10.0 ** rng.uniform(-100, 0, shape),
    "sparse": lambda rng, shape: rng.random(shape) * (rng.random(shape) < 0.1),
}


def direct_sum(stencil, noise):
    """The sums, and the sums of their terms' sizes."""
    shape = np.subtract(noise.shape[1:], stencil.shape) + 1
    total = np.zeros((len(noise), *shape), np.longdouble)
    size = np.zeros_like(total)
    wide = noise.astype(np.longdouble)
    for tap in zip(*np.nonzero(stencil), strict=True):
        terms = stencil[tap] * wide[:, *map(slice, tap, tap + shape)]
        total += terms
        size += abs(terms)
    return total, size


def draw_noise(kind, rng, stencil_shape, out_shape, realizations=1):
    return NOISES[kind](rng, (realizations, *(np.add(out_shape, stencil_shape) - 1)))


def apply(convolver, noise):
    shape = np.subtract(noise.shape[1:], convolver.stencil.shape) + 1
    out = np.full((len(noise), *shape), np.nan)
    convolver.apply(noise, out)
    return out


def assert_accurate(out, stencil, noise):
    total, size = direct_sum(stencil, noise)
    underflow = stencil.size * np.longdouble(5e-324)
    assert (abs(out - total) <= 1e-9 * size + underflow * (size > 0)).all()
    if stencil.min() >= 0 and noise.min() >= 0:
        assert out.min() >= 0


def scattered(array, rng):
    """A copy with other strides at an odd address, and the bytes around it."""
    order = rng.permutation(array.ndim)
    steps = rng.choice([1, 1, -1, 2, -3], array.ndim)
    shape = (np.array(array.shape) * abs(steps))[order]
    memory = np.full(shape.prod() * array.itemsize + 131, 255, np.uint8)
    whole = np.ndarray(shape, array.dtype, memory, offset=67).transpose(np.argsort(order))
    view = whole[tuple(slice(None, None, step) for step in steps)]
    view[...] = array
    return view, memory


@st.composite
def problems(draw):
    dimensions = draw(st.integers(1, 4))
    taps, points = [(300, 3000), (20, 90), (7, 24), (4, 10)][dimensions - 1]
    stencil_shape = draw(st.tuples(*[st.integers(1, taps)] * dimensions))
    out_shape = draw(st.tuples(*[st.integers(1, points)] * dimensions))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    stencil = STENCILS[draw(st.sampled_from(list(STENCILS)))](rng, stencil_shape)
    kind = draw(st.sampled_from(list(NOISES)))
    return stencil, draw_noise(kind, rng, stencil_shape, out_shape, draw(st.integers(1, 3))), rng


each_method = pytest.mark.parametrize("route", ROUTES)
quick = settings(max_examples=120, deadline=None, derandomize=True, database=None)


@each_method
@quick
@given(problems())
def test_every_point_is_accurate(route, problem):
    stencil, noise, _ = problem
    assert_accurate(apply(Convolver(stencil, routes=(route,)), noise), stencil, noise)


@each_method
@quick
@given(problems(), st.sampled_from([np.float32, np.float64]), st.booleans())
def test_strides_dtype_and_adding_change_only_the_last_rounding(route, problem, dtype, add):
    stencil, noise, rng = problem
    convolver = Convolver(stencil, routes=(route,))
    plain = apply(convolver, noise)
    before = rng.standard_normal(plain.shape).astype(dtype)
    with np.errstate(over="ignore"):
        expected = (before + plain if add else plain).astype(dtype)
    source, source_memory = scattered(noise, rng)
    untouched = source_memory.copy()
    out, out_memory = scattered(before, rng)
    contiguous = before.copy()

    Convolver(scattered(stencil, rng)[0], routes=(route,)).apply(source, out, add=add)
    convolver.apply(noise, contiguous, add=add)

    np.testing.assert_array_equal(out, expected)
    np.testing.assert_array_equal(contiguous, expected)
    np.testing.assert_array_equal(source_memory, untouched)
    out.view(f"i{out.itemsize}")[...] = -1
    assert (out_memory == 255).all()


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize(
    ("stencil_shape", "out_shape", "route"),
    [((9, 12), (330, 500), "fft"), ((90,), (140_000,), "fft"), ((2, 3), (300, 700), "tile")],
)
def test_blocks_of_several_tiles(stencil_shape, out_shape, route, kind):
    rng = np.random.default_rng(1)
    stencil, noise = bump(rng, stencil_shape), draw_noise(kind, rng, stencil_shape, out_shape)
    assert math.prod(choose_layout(stencil_shape, out_shape, (route,)).tile) < noise.size
    assert_accurate(apply(Convolver(stencil, routes=(route,)), noise), stencil, noise)


@pytest.mark.parametrize("kind", ["gaussian", "stable 0.2", "gamma 0.0001"])
@pytest.mark.parametrize(
    ("stencil_shape", "out_shape"),
    [
        ((200_000,), (500_000,)),
        ((300, 700), (400, 300)),
        ((16, 16, 16), (100, 110, 120)),
        ((6, 7, 8, 9), (50, 30, 20, 25)),
        ((1, 70, 1), (40, 900, 3)),
        ((50, 2), (90_000, 3)),
        ((30_000,), (3,)),
    ],
)
def test_large_shapes_at_a_sample_of_points(stencil_shape, out_shape, kind):
    rng = np.random.default_rng(2)
    stencil, noise = bump(rng, stencil_shape), draw_noise(kind, rng, stencil_shape, out_shape)
    out = apply(Convolver(stencil), noise)[0]
    assert np.isfinite(out).all()
    for point in [np.subtract(out_shape, 1), *rng.integers(out_shape, size=(20, len(out_shape)))]:
        terms = stencil * noise[0, *map(slice, point, point + stencil_shape)]
        assert abs(out[*point] - terms.sum()) <= 1e-9 * abs(terms).sum()


@each_method
@pytest.mark.parametrize(
    ("stencil_scale", "noise_scale"),
    [
        (1.0, 1e305),
        (1e305, 1.0),
        (1e-300, 1e307),
        (1e307, 1e-300),
        (1e-320, 1e300),
        (1e300, 1e-320),
        (1e-150, 1e-150),
        (1.0, 1e-260),
        (1.0, 1e260),
        (1e-200, 1e-200),
        (0.0, 1.0),
    ],
)
def test_the_ends_of_the_float_range(route, stencil_scale, noise_scale):
    rng = np.random.default_rng(3)
    stencil, noise = stencil_scale * rng.random((9, 9)), noise_scale * rng.random((1, 70, 70))
    assert_accurate(apply(Convolver(stencil, routes=(route,)), noise), stencil, noise)


@each_method
@pytest.mark.parametrize("culprit", [1e308, np.inf, np.nan])
def test_an_overflow_shows_in_its_footprint_only(route, culprit):
    stencil, noise = np.full((5, 11), 4.0), np.ones((1, 60, 70))
    noise[0, 30, 40] = culprit
    out = apply(Convolver(stencil, routes=(route,)), noise)[0]
    footprint = np.zeros(out.shape, bool)
    footprint[26:31, 30:41] = True
    assert not np.isfinite(out[footprint]).any()
    np.testing.assert_allclose(out[~footprint], stencil.sum(), rtol=1e-9)


@each_method
@pytest.mark.parametrize("shapes", [((11, 13), (51, 70)), ((100,), (999,))])
def test_a_realisation_does_not_depend_on_its_batch_or_thread(route, shapes):
    rng = np.random.default_rng(4)
    convolver = Convolver(bump(rng, shapes[0]), routes=(route,))
    noise = np.concatenate([draw_noise(kind, rng, *shapes) for kind in NOISES])
    noise[0] = np.nan  # which then lingers in the scratch memory
    together = apply(convolver, noise)
    order = rng.integers(len(noise), size=200)
    with ThreadPoolExecutor(4) as pool:
        alone = list(pool.map(lambda r: apply(convolver, noise[r : r + 1])[0], order))
    np.testing.assert_array_equal(alone, together[order])


def test_a_pickle_holds_no_cache_and_gives_the_same_bits():
    rng = np.random.default_rng(5)
    convolver, noise = Convolver(rng.random((20, 20))), rng.random((1, 200, 200))
    fresh = pickle.dumps(convolver)
    out = apply(convolver, noise)
    assert pickle.dumps(convolver) == fresh
    np.testing.assert_array_equal(apply(pickle.loads(fresh), noise), out)


def test_stencils_with_equal_bytes_do_not_share_a_spectrum():
    rng = np.random.default_rng(6)
    taps, noise = rng.random(12), rng.random((1, 32, 32))
    for stencil in (taps.reshape(3, 4), taps.reshape(4, 3)):
        assert_accurate(apply(Convolver(stencil, routes=("fft",)), noise), stencil, noise)


@pytest.mark.parametrize(
    ("stencil_shape", "out_shape", "expected"),
    [
        ((3, 3), (1000, 1000), "direct"),
        ((1000, 1000), (2, 2), "direct"),
        ((5, 5), (0, 7), "direct"),
        ((64, 64), (2048, 2048), "fft"),
        ((2000,), (10**6,), "fft"),
    ],
)
def test_cost_names_the_cheaper_method(stencil_shape, out_shape, expected):
    assert cost(stencil_shape, out_shape)[2] == expected


@pytest.mark.parametrize("stencil_shape", [(3,), (2000,), (64, 64), (16,) * 3, (8,) * 4])
def test_scratch_does_not_grow_with_the_block(stencil_shape):
    assert cost(stencil_shape, (10**9,) * len(stencil_shape))[1] < 100 * 2**20


@pytest.mark.parametrize("shapes", [((300_000,), (10**6,)), ((700, 600), (900, 900))])
def test_cost_covers_the_measured_memory(shapes):
    rng = np.random.default_rng(7)
    apply(Convolver(np.ones(9), routes=("fft",)), np.ones((1, 99)))  # compiles
    convolver, noise = Convolver(rng.random(shapes[0])), draw_noise("gaussian", rng, *shapes)
    out = np.empty((1, *shapes[1]))
    tracemalloc.start()
    convolver.apply(noise, out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.3 < peak / cost(*shapes)[1] <= 1


def test_no_realisations_is_no_work():
    assert apply(Convolver(np.ones(3)), np.empty((0, 9))).shape == (0, 7)


@pytest.mark.parametrize("stencil", [1.0, np.ones((1,) * 5), np.ones((2, 0)), [1.0, np.nan]])
def test_bad_stencils_are_refused(stencil):
    with pytest.raises(ValueError, match="stencil"):
        Convolver(stencil)


@pytest.mark.parametrize(
    ("noise", "out", "error", "message"),
    [
        (np.ones((1, 8)), np.ones((1, 7)), ValueError, "do not give"),
        (np.ones((1, 9)), np.ones((2, 7)), ValueError, "do not give"),
        (np.ones((1, 9)), np.ones((1, 7, 1)), ValueError, "do not give"),
        (np.ones((1, 9)), np.broadcast_to(0.0, (1, 7)), ValueError, "read-only"),
        (np.ones((1, 9), "f4"), np.ones((1, 7)), TypeError, "float64"),
        (np.ones((1, 9)), np.ones((1, 7), int), TypeError, "float64"),
    ],
)
def test_bad_arrays_are_refused(noise, out, error, message):
    with pytest.raises(error, match=message):
        Convolver(np.ones(3)).apply(noise, out)
