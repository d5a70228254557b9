"""Compiled formulas against the textbook's, worked out with many digits."""

import mpmath
import numba
import numpy as np
import pytest

from dfield._random import elementary
from dfield._random.gamma import _small_attempt
from dfield._random.jumps import jump_uniforms
from dfield._random.poisson import log_chance
from dfield._random.stable import stable
from dfield._random.stream import Stream

SMALL = np.geomspace(1e-300, 0.999, 200)
SIGNED = np.r_[SMALL, -SMALL, np.linspace(-0.999, 1, 500)]


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(50):
        yield


@pytest.mark.parametrize(
    ("function", "exact", "arguments"),
    [
        (elementary.log, mpmath.log, np.r_[SMALL, 1 / SMALL, 1 + SIGNED, 1 - 2.0**-53]),
        (elementary.log1p, mpmath.log1p, np.r_[SIGNED, 1 / SMALL, 2.0**-53 - 1]),
        (elementary.exp, mpmath.exp, np.r_[SIGNED, 708 * SIGNED]),
        (elementary.expm1, mpmath.expm1, np.r_[SIGNED, 708 * SIGNED, -1e4]),
        (elementary.sinpi, mpmath.sinpi, np.r_[SIGNED, 1 + SIGNED, 9 * SIGNED]),
    ],
)
def test_elementary_functions(function, exact, arguments):
    compiled = numba.njit(lambda x: function(x))
    expected = [float(exact(mpmath.mpf(x))) for x in arguments]
    np.testing.assert_allclose([*map(compiled, arguments)], expected, rtol=7e-16, atol=0)


def test_arctan():
    compiled = numba.njit(lambda y, x: elementary.arctan2(y, x))
    for x in (0.0, 1e-30, 0.3, 1.0):
        rises = SIGNED[np.abs(SIGNED) > 1e-100]
        np.testing.assert_allclose(
            [compiled(y, x) for y in rises], np.arctan2(rises, x), rtol=1e-15
        )


def test_exp_outside_its_range():
    compiled = numba.njit(lambda x: elementary.exp(x))
    assert [*map(compiled, (-np.inf, -709.0, 710.0, np.inf))] == [0, 0, np.inf, np.inf]


def test_poisson_chances_keep_their_digits_for_huge_means():
    compiled = numba.njit(lambda k, mean: log_chance(k, mean))
    for mean in (16.0, 40.5, 1e3, 1e9, 1e15, 1e24):
        for k in np.floor(np.maximum(mean + np.sqrt(mean) * np.linspace(-5, 8, 27), 0)):
            exact = k * mpmath.log(mean) - mean - mpmath.loggamma(mpmath.mpf(k) + 1)
            assert compiled(k, mean) == pytest.approx(float(exact), abs=1e-12)


def test_a_tiny_gamma_shape_has_the_right_rare_values():
    """No sample would ever show one, so go through all the bits that can give one."""
    shape, low = 1e-15, np.arange(2**21, dtype=np.uint64)
    high = np.random.default_rng(1).integers(2**64, size=low.size, dtype=np.uint64)
    with np.errstate(invalid="ignore"):  # raised in the branch that is worked out but not taken
        values = numba.vectorize(lambda a, b: _small_attempt(shape, a, b))(low, high)
    for level in (1e-30, 1e-3, 0.5, 2.0):
        expected = float(2**64 * shape * mpmath.e1(level))
        assert abs((values > level).sum() - expected) < 5 * np.sqrt(expected)


def textbook_stable(alpha, beta, u, v):
    alpha, beta, half_pi = mpmath.mpf(alpha), mpmath.mpf(beta), mpmath.pi / 2
    angle, w = mpmath.pi * (mpmath.mpf(u) - 0.5), -mpmath.log(v)
    cosine = mpmath.cos(angle)
    if alpha == 1:
        lever = half_pi + beta * angle
        return (
            lever * mpmath.tan(angle) - beta * mpmath.log(half_pi * w * cosine / lever)
        ) / half_pi
    slope = beta * mpmath.tan(half_pi * alpha)
    turned = alpha * angle + mpmath.atan(slope)
    first = (1 + slope**2) ** (1 / (2 * alpha)) * mpmath.sin(turned) / cosine ** (1 / alpha)
    return first * (mpmath.cos(angle - turned) / w) ** ((1 - alpha) / alpha)


@pytest.mark.parametrize("alpha", [0.1, 0.5, 1 - 1e-9, 1.0, 1 + 1e-12, 1.001, 1.5, 1.999999, 2.0])
def test_stable_variates_out_to_the_tails(alpha):
    stream, index = Stream(3, range(1)), (range(200_000),)
    u, v = jump_uniforms(stream, index, np.ones(len(index[0]), np.int64))
    chosen = np.r_[:10, np.argsort(u)[np.r_[:3, -3:0]], np.argsort(v)[np.r_[:3, -3:0]]]
    for beta in (-1.0, -0.3, 0.0, 1e-9, 0.9, 1.0):
        expected = [float(textbook_stable(alpha, beta, u[i], v[i])) for i in chosen]
        found = stable(stream, index, alpha, beta, 1.0, 1.0)[0, chosen]
        np.testing.assert_allclose(found, expected, rtol=1e-9)
