"""The cdf, pdf and quantiles against SciPy, closed forms and simulation."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from dfield import Model, kernels, measures
from dfield._model.distribution import Distribution
from dfield._model.law import Law

P = np.array([1e-6, 1e-3, 0.2, 0.5, 0.9, 1 - 1e-3, 1 - 1e-6])
#: Its field has the measure's law on a unit volume.
UNIT = kernels.Ball(0.5)


def theory(measure, kernel=UNIT, axes="x"):
    return Model(kernel, measure).theory(list(axes))


def assert_tails(found, expected, precision):
    assert (abs(found - expected) <= precision * np.minimum(expected, 1 - expected)).all()


@pytest.mark.parametrize(
    ("measure", "kernel", "law"),
    [
        (measures.Gaussian(), kernels.Pyramid(6.0), stats.norm(0, 2)),
        (measures.Gaussian(1e6), UNIT, stats.norm(1e6)),
        (measures.Gaussian(0, 1e-60), UNIT, stats.norm(0, 1e-30)),
        (measures.Stable(2.0), UNIT, stats.norm(0, math.sqrt(2))),
        (measures.Stable(1.0), kernels.Exponential(1.5), stats.cauchy(0, 3)),
        (measures.Stable(0.5, 1.0), UNIT, stats.levy()),
        (measures.Stable(0.5, 1.0), kernels.Ball(0.5, -1.0), stats.levy_l()),
        (measures.Gamma(0.03), UNIT, stats.gamma(0.03)),
        (measures.Gamma(1.0, 4.0), UNIT, stats.expon(0, 0.25)),
        (measures.Gamma(1e4), UNIT, stats.gamma(1e4)),
        (measures.NormalInverseGaussian(2.0, 1.0), UNIT, stats.norminvgauss(2, 1)),
        (measures.InverseGaussian(2.0, 1.0), UNIT, stats.invgauss(2)),
        (measures.VarianceGamma(math.sqrt(2), 1.0, mu=1.0), UNIT, stats.laplace(1)),
        (measures.CompoundPoisson(2, stats.expon()), kernels.OrnsteinUhlenbeck(1), stats.gamma(2)),
    ],
)
def test_continuous_laws(measure, kernel, law):
    found = theory(measure, kernel)
    x = found.quantile(P)
    assert_tails(law.cdf(x), P, 2e-5)
    assert_tails(found.cdf(x), law.cdf(x), 2e-5)
    np.testing.assert_allclose(found.pdf(x), law.pdf(x), 2e-5)
    assert found.cdf([-math.inf, math.inf]).tolist() == [0, 1]


def stable_cdf(x, alpha, beta):
    """Zolotarev's integral, in Nolan's form. SciPy's own loses the far tails."""
    if (beta if alpha == 1 else x) < 0:
        return 1 - stable_cdf(-x, alpha, -beta)
    start = math.pi / 2 if alpha == 1 else math.atan(beta * math.tan(math.pi * alpha / 2)) / alpha
    t = special.expit(np.linspace(-25, 25, 200_001))
    theta = -start + (math.pi / 2 + start) * t
    if alpha == 1:
        arm = math.pi / 2 + beta * theta
        log = (
            np.log(2 / math.pi * arm / np.cos(theta))
            + (arm * np.tan(theta) - math.pi * x / 2) / beta
        )
    else:
        ratio = x * np.cos(theta) / np.sin(alpha * (start + theta))
        log = (math.log(math.cos(alpha * start)) + alpha * np.log(ratio)) / (alpha - 1)
        log += np.log(np.cos(alpha * start + (alpha - 1) * theta) / np.cos(theta))
    area = np.trapezoid(np.exp(-np.exp(np.minimum(log, 9))), theta) / math.pi
    return 1 - area if alpha > 1 else 0.5 - start / math.pi + area


@pytest.mark.parametrize(
    ("alpha", "beta"), [(0.3, 0.5), (0.8, -0.3), (1, 0.7), (1.5, 0.9), (1.9, 0.2)]
)
def test_stable_laws(alpha, beta):
    x = theory(measures.Stable(alpha, beta), kernels.Exponential(2.0)).quantile(P)
    # ∫ f^α = 4/α and ∫ f ln f = −4.
    standard = (x - (8 / math.pi * beta * (1 + math.log(4)) if alpha == 1 else 0)) / (
        4 / alpha
    ) ** (1 / alpha)
    assert_tails(np.array([stable_cdf(z, alpha, beta) for z in standard]), P, 2e-4)


def test_variance_gamma_with_a_pole():
    def cdf(x):
        def given(log):
            time = math.exp(log)
            return special.ndtr((x - 0.3 * time) / time**0.5) * time**0.25 * math.exp(-time / 4)

        return integrate.quad(given, -150, 6, points=[-9, 0, 3], epsabs=1e-13, epsrel=1e-13)[0]

    x = theory(measures.VarianceGamma(1.0, 4.0, 0.3)).quantile(P)
    assert_tails(np.array([cdf(v) for v in x]) / (math.gamma(0.25) * 4**0.25), P, 1e-5)


@pytest.mark.parametrize(
    ("measure", "law"),
    [
        (measures.Poisson(0.01), stats.poisson(0.03)),
        (measures.Poisson(1e4), stats.poisson(3e4)),
        (measures.NegativeBinomial(0.2, 0.01), stats.nbinom(0.6, 0.01)),
        (measures.CompoundPoisson(2.0, stats.logser(0.5)), stats.nbinom(6 / math.log(2), 0.5)),
        (measures.Poisson(1.0) + measures.Poisson(2.0), stats.poisson(9)),
    ],
)
def test_laws_on_a_lattice(measure, law):
    found, k = theory(measure, kernels.LevyProcess(0.1)), law.ppf(P)
    np.testing.assert_allclose(found.quantile(P, at=3.0), 0.1 * k)
    for x in (k / 10, k / 10 + 0.05):
        np.testing.assert_allclose(found.cdf(x, at=3.0), law.cdf(k), 0, 1e-10)
    assert found.cdf(-0.05, at=3.0) == 0
    assert found.cdf([-1e-9, 0], at=0.0).tolist() == [0, 1]
    with pytest.raises(ValueError, match="discrete"):
        found.pdf(0.1, at=3.0)


@pytest.mark.parametrize(
    ("jumps", "sums"), [(stats.expon(), stats.gamma), (stats.uniform(), stats.irwinhall)]
)
def test_compound_poisson_has_an_atom(jumps, sums):
    found = theory(measures.CompoundPoisson(2.0, jumps))
    assert found.cdf([-1e-9, 0]) == pytest.approx([0, math.exp(-2)])
    assert found.quantile(0.13) == 0
    x = found.quantile(P[2:])
    cdf, pdf = (
        sum(stats.poisson.pmf(n, 2) * getattr(sums(n), name)(x) for n in range(1, 25))
        for name in ("cdf", "pdf")
    )
    assert_tails(math.exp(-2) + cdf, P[2:], 2e-3)
    np.testing.assert_allclose(found.pdf(x), pdf, 1e-2)


def test_shot_noise_with_dickmans_law():
    found = theory(measures.Poisson(1.0), kernels.OrnsteinUhlenbeck(1.0))
    density = math.exp(-np.euler_gamma)
    assert found.cdf(0.0) == 0
    np.testing.assert_allclose(found.quantile(P[:4]), P[:4] / density, 1e-3)
    # Dickman's function at 1.5, 2 and 7.
    rho = np.array([1 - math.log(1.5), 1 - math.log(2), 8.7456699e-7])
    np.testing.assert_allclose(found.pdf([1.5, 2, 7]), density * rho, 2e-3)


@pytest.mark.parametrize("jumps", [None, stats.norm(1, 2)])
def test_sparse_shot_noise_against_simulation(jumps):
    random, count = np.random.default_rng(1), 10**6
    owner = np.repeat(np.arange(count), random.poisson(0.4 * 4, count))
    shots = np.maximum(1 - (random.uniform(-1, 1, (2, len(owner))) ** 2).sum(axis=0), 0)
    values = np.bincount(owner, shots * (jumps.rvs(len(owner), random) if jumps else 1), count)
    measure = measures.CompoundPoisson(0.4, jumps) if jumps else measures.Poisson(0.4)
    x = np.array([-3, -1e-9, 0, 0.01, 0.5, 0.97, 1.5, 4])
    p = theory(measure, kernels.Epanechnikov(1.0), "yx").cdf(x)
    assert (abs((values[:, None] <= x).mean(axis=0) - p) <= 4 * np.sqrt(p * (1 - p) / count)).all()


def test_a_density_and_a_varying_skewness_enter_where_the_point_is():
    found = theory(measures.Inhomogeneous(measures.Gamma(1.0), lambda x: abs(x["x"])))
    for at in (2.0, 7.0):
        assert_tails(found.cdf(stats.gamma.ppf(P, at), at=at), P, 1e-5)
    skewed = theory(measures.Stable(0.5, lambda x: np.sign(x["x"])))
    assert_tails(skewed.cdf(stats.levy.ppf(P), at=3.0), P, 1e-5)


def test_independent_laws_add():
    one = np.ones(1)
    laws = [Law(measures.Gamma(1.0), 2 * one, one, None), Law(measures.Gaussian(), one, one, None)]
    assert_tails(stats.exponnorm.cdf(Distribution(laws).quantile(P), 2), P, 1e-6)


def test_what_cannot_be_computed_is_refused():
    two_steps = kernels.Stationary(lambda lag: np.where(lag["x"] > 0, 1, math.sqrt(2)), 1.0)
    with pytest.raises(ValueError, match="lattice"):
        theory(measures.Poisson(1.0), two_steps).cdf(1.0)
    with pytest.raises(ValueError, match="close to a lattice"):
        theory(measures.Poisson(100.0) + measures.Gaussian(0, 1e-4)).cdf(100.0)
    with pytest.raises(ValueError, match="quantile at 1e-06 cannot"):
        theory(measures.Gamma(0.001)).quantile(1e-6)  # about 1e-6000
    with pytest.raises(ValueError, match="cdf at 1e-200 cannot"):
        theory(measures.Poisson(0.1), kernels.Gaussian(1.0)).cdf(1e-200)
    slow = kernels.Stationary(lambda lag: (1 + abs(lag["x"])) ** -0.8, math.inf)
    with pytest.raises(ValueError, match="barely integrable or not at all"):
        theory(measures.Gamma(1.0), slow).cdf(1.0)


def test_shapes_and_bad_arguments():
    found = theory(measures.Gaussian())
    for method in (found.cdf, found.pdf, found.quantile):
        assert type(method(0.5)) is float
        assert method(np.full((2, 3), 0.3)).shape == (2, 3)
        assert method([]).shape == (0,)
        with pytest.raises(ValueError, match="got nan"):
            method([0.5, math.nan])
    with pytest.raises(ValueError, match=r"p must be between 1e-10 and .*got 1\.5"):
        found.quantile([0.5, 1.5])
