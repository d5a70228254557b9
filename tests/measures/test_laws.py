import math

import mpmath
import numpy as np
import pytest
from scipy import special, stats

from dfield._random.stream import Stream
from dfield.measures import (
    CompoundPoisson,
    Gamma,
    Gaussian,
    InverseGaussian,
    NegativeBinomial,
    NormalInverseGaussian,
    Poisson,
    Stable,
    TemperedStable,
    Triplet,
    VarianceGamma,
)
from tests.measures.drawing import box, gamma_density, increments, misfit

GAMMA_DRIFT = 1.5 * -math.expm1(-2)
# A measure, and one with a wrong parameter that each test must reject.
PAIRS = {
    "gaussian": (Gaussian(1, 2), Gaussian(1, 2.3)),
    "gamma": (Gamma(3, 2), Gamma(3.2, 2)),
    "poisson": (Poisson(3), Poisson(3.2)),
    "stable": (Stable(1.5, 0.5, 2), Stable(1.5, 0.3, 2)),
    "stable 1": (Stable(1, -0.7, 2), Stable(1, -0.6, 2)),
    "stable 0.3": (Stable(0.3, 1), Stable(0.36, 1)),
    "inverse gaussian": (InverseGaussian(2, 3), InverseGaussian(2, 4)),
    "nig": (NormalInverseGaussian(2, 1, 0.5, 0.3), NormalInverseGaussian(2, 0.7, 0.5, 0.3)),
    "variance gamma": (VarianceGamma(1, 0.5, 0.3, 0.1), VarianceGamma(1, 1.1, 0.3, 0.1)),
    "negative binomial": (NegativeBinomial(2, 0.3), NegativeBinomial(2, 0.32)),
    "compound": (CompoundPoisson(3, stats.norm(1, 2)), CompoundPoisson(3, stats.norm(1, 2.4))),
    "compound heavy": tuple(CompoundPoisson(2, stats.pareto(b)) for b in (0.7, 0.8)),
    "compound atoms": tuple(CompoundPoisson(2, stats.poisson(m, loc=-1)) for m in (4, 4.4)),
    "tempered 0.5": (TemperedStable(0.5, 2, 0.3), TemperedStable(0.5, 2.6, 0.3)),
    "tempered 1": (TemperedStable(1, 2, 1), TemperedStable(1, 3, 1)),
    "tempered 1.5": (TemperedStable(1.5, 2, -0.5, 2), TemperedStable(1.4, 2, -0.5, 2)),
    "triplet": (Triplet(0.1, 0.2, gamma_density), Triplet(0.1, 0.4, gamma_density)),
    "triplet heavy": tuple(Triplet(0, 0, lambda x, p=p: np.abs(x) ** -p) for p in (2.2, 2.5)),
    "sum": (Gamma(1) + Stable(1.5) + Gamma(1), Gamma(1.8) + Stable(1.5)),
}


@pytest.mark.parametrize("name", PAIRS)
def test_characteristic_function(name):
    measure, wrong = PAIRS[name]
    for volume in (1e-3, 12.0, 0.7):
        values = increments(measure, volume, 50_000)
        assert misfit(values, measure, volume) < 1
        assert values.min() >= 0 or not measure.nonnegative
    assert misfit(values, wrong, volume) > 1


@pytest.mark.parametrize("name", PAIRS)
def test_fine_cells_add_up_to_a_coarse_one(name):
    measure, wrong = PAIRS[name]
    fine = measure.draw(Stream(2, range(40_000)), box(0.4, y=range(-1, 1), x=range(2)))
    assert misfit(fine.sum(axis=(1, 2)), measure, 0.64) < 1
    assert misfit(fine.sum(axis=(1, 2)), wrong, 0.64) > 1


@pytest.mark.parametrize("alpha", [0.1, 0.6, 0.9999, 1, 1.0001, 1.3, 1.99, 2])
def test_stable_laws(alpha):
    for beta, volume in [(-1, 1e-9), (-0.4, 1e6), (0, 0.5), (1, 1e-3)]:
        measure = Stable(alpha, beta, 3)
        values = increments(measure, volume, 100_000)
        assert misfit(values, measure, volume) < 1
        assert measure.nonnegative == (alpha < 1 and beta == 1)
        assert values.min() > 0 or not measure.nonnegative


@pytest.mark.parametrize(
    ("measure", "volumes"),
    [
        (Gaussian(0, 1e-10), [1e-100, 1e100]),
        (Gamma(1, 1e-5), [1e-4, 0.01, 0.999, 1, 1.001, 1e4, 1e12, 1e20]),
        (Poisson(1), [1e-4, 15.99, 16, 70, 1e6, 1e18]),
        (InverseGaussian(1e3, 1e-3), [1e-30, 1, 1e20]),
        (NormalInverseGaussian(1, -0.999999, 2), [1e-20, 1e10]),
        (VarianceGamma(2, 30, -1), [0.01, 1e12]),
        (NegativeBinomial(1, 1e-9), [1e-3, 1e6]),
        (TemperedStable(0.1, 1, 1), [1e-3, 1.4, 1.5, 4, 1e3, 1e18]),
        (TemperedStable(0.6, 1e-3, -1), [1e-20, 50, 60, 200, 1e18]),
        (TemperedStable(0.9999, 3, 1), [1e-8, 7e-5, 1e-4, 0.1, 10, 1e12]),
        (TemperedStable(1.999999, 0.1, 1), [1e-12, 1e6]),
        (TemperedStable(2, 1), [0.1]),
        (TemperedStable(1.2, 1e-6), [1e-12, 1, 1e20]),
    ],
    ids=repr,
)
def test_extreme_cells(measure, volumes):
    for volume in volumes:
        assert misfit(increments(measure, volume, 60_000), measure, volume) < 1, volume


def distance(values, law, shift=0.0):
    """The largest gap between two distribution functions, over its 1e-5 critical value (DKW)."""
    points = np.quantile(values, np.linspace(0.02, 0.98, 25), method="lower")
    found = np.searchsorted(np.sort(values), points, side="right") / values.size
    return np.abs(found - law.cdf(points - shift)).max() / math.sqrt(6.1 / values.size)


@pytest.mark.parametrize(
    ("measure", "law"),
    [
        (Gaussian(1, 2), lambda v: stats.norm(v, math.sqrt(2 * v))),
        (Stable(2, 1, 3), lambda v: stats.norm(0, 3 * math.sqrt(2 * v))),
        (Stable(1, 0, 3), lambda v: stats.cauchy(0, 3 * v)),
        (Stable(0.5, 1, 3), lambda v: stats.levy(0, 3 * v**2)),
        (Stable(1.4, -0.6, 2), lambda v: stats.levy_stable(1.4, -0.6, 0, 2 * v ** (1 / 1.4))),
        (Stable(0.7, 0.4), lambda v: stats.levy_stable(0.7, 0.4, 0, v ** (1 / 0.7))),
        (Gamma(0.1, 2), lambda v: stats.gamma(0.1 * v, scale=0.5)),
        (Gamma(2, 2), lambda v: stats.gamma(2 * v, scale=0.5)),
        (Gamma(4, 2), lambda v: stats.gamma(4 * v, scale=0.5)),
        (Poisson(9), lambda v: stats.poisson(9 * v)),
        (Poisson(60), lambda v: stats.poisson(60 * v)),
        (InverseGaussian(2, 3), lambda v: stats.invgauss(2 / (3 * v), scale=3 * v**2)),
        (
            NormalInverseGaussian(2, 1, 3, 4),
            lambda v: stats.norminvgauss(6 * v, 3 * v, 4 * v, 3 * v),
        ),
        (NegativeBinomial(2, 0.3), lambda v: stats.nbinom(2 * v, 0.3)),
        (TemperedStable(0.5, 2, 1, 9), lambda v: stats.invgauss(1 / (6 * v), scale=9 * v**2)),
        (TemperedStable(0.5, 50, 1, 9), lambda v: stats.invgauss(1 / (30 * v), scale=9 * v**2)),
        (Triplet(GAMMA_DRIFT, 0, gamma_density), lambda v: stats.gamma(3 * v, scale=0.5)),
    ],
)
def test_against_scipy(measure, law):
    values = increments(measure, 0.3, 100_000)
    assert distance(values, law(0.3)) < 1 < distance(values, law(0.33))


def test_skewed_cauchy_has_the_location_of_its_volume():
    values, scale = increments(Stable(1, 0.8, 2), 0.01, 100_000), 0.02
    shift, law = 2 / math.pi * 0.8 * scale * math.log(scale), stats.levy_stable(1, 0.8)
    assert distance((values - shift) / scale, law) < 1 < distance(values / scale, law)


@pytest.mark.parametrize("shape", [1e-15, 1e-5, 1e-3])
def test_tiny_gamma_shapes_are_mostly_zero(shape):
    values = increments(Gamma(1), shape, 4_000_000)
    assert values.min() == 0
    for level in (1e-300, 1e-20, 0.1, 1.5):
        expected = values.size * special.gammaincc(shape, level)
        assert abs((values > level).sum() - expected) < 5 * math.sqrt(expected) + 0.5


def test_the_largest_means_are_drawn():
    for measure in (Poisson(1), Gamma(1)):
        np.testing.assert_allclose(increments(measure, 1e279, 1000), 1e279, rtol=1e-15)


@pytest.mark.parametrize("name", PAIRS)
def test_moments_are_the_derivatives_of_the_cumulant(name):
    measure, u = PAIRS[name][0], 1e-4
    if (variance := measure.unit_variance()) is None:
        assert -measure.cumulant(u / 100).real > 1e-3 * -measure.cumulant(u).real / 2
        assert (measure.unit_mean() is None) == (
            name in ("stable 1", "stable 0.3", "compound heavy")
        )
    else:
        assert -2 * measure.cumulant(u).real / u**2 == pytest.approx(variance, rel=1e-5)
        assert measure.cumulant(u).imag / u == pytest.approx(measure.unit_mean(), abs=1e-5)


@pytest.mark.parametrize("alpha", [0.3, 0.8, 1, 1.2, 1.7])
def test_tempered_stable_is_stable_with_a_tempered_density(alpha):
    u = np.array([-2.0, 0.3, 5.0])
    loose = TemperedStable(alpha, 1e-30, 0.5, 2).cumulant(u)
    plain = Stable(alpha, 0.5, 2).cumulant(u)
    np.testing.assert_allclose(loose.real, plain.real, rtol=1e-5)
    if alpha != 1:
        np.testing.assert_allclose(loose.imag, plain.imag, rtol=1e-5)
    # The constant of the stable Lévy density, from ∫ (1 − cos x)·x^(−1 − α) dx.
    height = 2**alpha * 2 * math.gamma(1 + alpha) * math.sin(math.pi * alpha / 2) / math.pi

    def integrand(y):
        x = y**4
        right = mpmath.expm1(0.3j * x) - (0.3j * x if alpha >= 1 else 0)
        both = 0.75 * right + 0.25 * mpmath.conj(right)
        return both * height * x ** (-1 - alpha) * mpmath.exp(-3 * x) * 4 * y**3

    with mpmath.workdps(25):
        exact = complex(mpmath.quad(integrand, [0, 1, 3]))
    assert TemperedStable(alpha, 3, 0.5, 2).cumulant(0.3) == pytest.approx(exact, rel=1e-8)


def test_norms():
    assert Stable(0.5, 1, 4).norms() == [(0.5, 2)]
    assert Stable(1, 0, 4).norms() == [(1, 4)]
    assert Stable(1, 0.1, 4).norms() == [(1.5, 4)]
    assert Stable(2, 0, 3).norms() == [(2, 9)]
    assert Stable(2, 0, 3).unit_variance() == 18
    assert Gamma(3, 2).norms() == [(2, 0.75)]
    assert (Gamma(3, 2) + Poisson(5) + Gaussian(0, 2)).norms() == [(1, 5), (2, 2.75)]


def test_a_sum_is_stable_when_its_terms_share_alpha():
    assert (Stable(0.5, 1, 9) + Stable(0.5, -1, 1)).stable_law() == (0.5, 0.5, 4)
    assert (Stable(0.5) + Stable(0.6)).stable_law() is None
    assert (Gamma(1) + Stable(0.5)).stable_law() is None
