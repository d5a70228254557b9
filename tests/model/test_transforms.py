"""Transforms: their values against SciPy, and their theory."""

import math

import numpy as np
import pytest
from scipy import special, stats

import dfield
from dfield import Axis, Grid, Model, Nugget, Points, kernels, measures
from dfield.transforms import Classes, Exp, Marginal, Pointwise, Positive
from dfield.transforms._table import Table
from tests.model.formulas import evaluated

BOX, UNIT, NORMAL = kernels.Ball(0.5), Nugget(1.0), stats.norm()
GAMMA = Model(BOX, measures.Gamma(2.0))
SHOTS = Model(BOX, measures.CompoundPoisson(0.5, stats.expon()))
Z = np.linspace(-6, 6, 241) + 0.0123


def at_scores(law, z):
    return np.where(z < 0, law.ppf(special.ndtr(z)), law.isf(special.ndtr(-z)))


def test_a_table_is_numpys_interpolation_and_takes_the_foot_of_a_jump():
    random = np.random.default_rng(0)
    for size in (2, 3, 8, 9, 1000):
        first, second = (Table(*np.sort(random.normal(size=(2, size)))) for _ in range(2))
        x = 2 * random.normal(size=(3, 400))[:, ::2]
        np.testing.assert_allclose(first(x), np.interp(x, *first), atol=1e-13)
        np.testing.assert_allclose(first.then(second)(x), second(first(x)), atol=1e-9)
    steps = Table(np.array([0.0, 0, 1, 1, 2, 2]), np.array([0.0, 1, 1, 2, 2, 3]))
    assert steps([-1, 0, 0.5, 1, 1.5, 2, 3]).tolist() == [0, 0, 1, 1, 2, 2, 3]


@pytest.mark.parametrize(
    ("model", "law"),
    [
        (Model(BOX, measures.Gaussian(3.0, 4.0)), stats.norm(3, 2)),
        (Model(BOX, measures.Gamma(0.5)), stats.gamma(0.5)),
        (Model(BOX, measures.Gamma(1e4)), stats.gamma(1e4)),
        (Model(BOX, measures.Stable(1.0)), stats.cauchy()),
        (Model(BOX, measures.Stable(0.5, 1.0)), stats.levy()),
    ],
)
def test_marginal_knows_the_models_law_far_into_both_tails(model, law):
    z = np.r_[Z, -7.0, 7.0]
    found = evaluated(Marginal(model, NORMAL), at_scores(law, z), sent=True)
    np.testing.assert_allclose(found[:-2], Z, atol=2e-4)
    np.testing.assert_allclose(found[-2:], [-7, 7], atol=0.03)


def test_marginal_of_sums_drops_means_and_follows_signs():
    x = at_scores(stats.gamma(2.0), Z)
    falling = Marginal(5 - 2 * Exp(GAMMA + (lambda t: t["x"])), NORMAL)
    np.testing.assert_allclose(evaluated(falling, x), -Z, atol=2e-4)
    x = np.linspace(-4, 25, 50)
    mixed = Marginal(2 * Model(BOX, measures.Gamma(1.0)) + UNIT, stats.uniform())
    np.testing.assert_allclose(evaluated(mixed, x / 4, x / 2), stats.exponnorm(2).cdf(x), atol=2e-5)


@pytest.mark.parametrize(
    "law", [stats.lognorm(2), stats.gamma(0.1), stats.t(2), stats.beta(2, 3), stats.genpareto(0.3)]
)
def test_continuous_targets(law):
    found = evaluated(Marginal(UNIT, law), Z)
    assert (at_scores(law, Z - 1e-4) <= found).all() and (found <= at_scores(law, Z + 1e-4)).all()


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(3.0),
        stats.binom(10**6, 0.3, loc=-5),
        stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.3, 0.5]))(loc=1),
    ],
)
def test_discrete_targets_are_hit_exactly(law):
    np.testing.assert_array_equal(evaluated(Marginal(UNIT, law), Z), law.ppf(special.ndtr(Z)))
    assert (law.pmf(evaluated(Marginal(GAMMA, law), np.linspace(0.01, 20, 999))) > 0).all()


@pytest.mark.parametrize("size", [40, 100_000])
def test_a_sample_keeps_its_share_of_zeros_and_its_quantiles(size):
    sample = np.r_[np.random.default_rng(0).gamma(0.7, size=size), np.zeros(3 * size)]
    rain, p = Marginal(UNIT, sample), (np.arange(20_000) + 0.5) / 20_000
    found, theory = evaluated(rain, special.ndtri(p)), rain.theory("x")
    assert (found == 0).mean() == 0.75 and found.max() <= sample.max()
    assert stats.ks_2samp(found, sample).statistic <= 0.5 / len(sample) + 2e-4
    assert theory.cdf([-1e-9, 0, np.inf]) == pytest.approx([0, 0.75, 1])
    np.testing.assert_allclose(theory.quantile(p), found, atol=1e-9)
    assert (theory.mean(), theory.variance()) == pytest.approx((found.mean(), found.var()), 0.01)


def test_an_atom_stays_whole_whatever_rounding_does_to_it():
    wet = stats.bernoulli(1 - math.exp(-0.5) + 1e-4)
    found = evaluated(Marginal(SHOTS, wet), [-0.1, -1e-16, 0, 1e-16, 1e-3, 50])
    assert found.tolist() == [0, 0, 0, 0, 1, 1]
    assert evaluated(Marginal(-SHOTS, stats.bernoulli(0.7)), [-1, 0, 5]).tolist() == [1, 1, 0]
    counts = Model(BOX, measures.Poisson(3.0))
    found = evaluated(Marginal(counts, stats.poisson(3.0, loc=1)), [-0.2, 0.9, 1.1, 7.0])
    assert found.tolist() == [1, 2, 2, 8]
    for model in (SHOTS, counts):
        with pytest.raises(ValueError, match=r"is exactly \d with probability 0\.(607|224)"):
            evaluated(Marginal(model, NORMAL))


def test_a_value_just_outside_the_support_is_no_outlier():
    found = evaluated(Marginal(GAMMA, NORMAL), [-0.01, 0.0])
    assert found[0] == pytest.approx(special.ndtri(stats.gamma(2).cdf(0.01)), abs=1e-4)
    assert -8.3 < found[1] < -8


def test_a_simulated_stable_field_gets_the_wanted_law():
    model, grid = Model(kernels.Epanechnikov(2.0), measures.Stable(1.3)), Grid(x=Axis(0, 4, 20_000))
    simulation = dfield.simulate(model, grid, method=dfield.Step(rtol=0.02), seed=1)
    field = simulation.to_xarray()["field"].values
    law = stats.weibull_min(0.8)
    assert stats.kstest(evaluated(Marginal(model, law), field), law.cdf).pvalue > 0.01
    wrong = Model(model.kernel, measures.Stable(1.7))
    assert stats.kstest(evaluated(Marginal(wrong, law), field), law.cdf).pvalue < 1e-4


def stretch(t):
    return 1 + t["x"] ** 2


@pytest.mark.parametrize(
    ("kernel", "mean"),
    [
        (kernels.LevySheet(2.0), 0.5),
        (kernels.FractionalField(0.3, 2.0), 0.0),
        (kernels.Varying(kernels.Gaussian(1.0), stretch), 0.5),
    ],
)
def test_marginal_follows_a_gaussian_law_that_varies(kernel, mean):
    points = Points(y=[0.5, -3.0], x=[2.0, 0.7])
    term = Model(kernel, measures.Gaussian(mean, 2.0))
    theory, at = (-3 * term + UNIT).theory(points), [{"y": 0.5, "x": 2.0}, {"y": -3.0, "x": 0.7}]
    x = np.array([theory.mean(t) + 1.5 * math.sqrt(theory.variance(t)) for t in at])
    found = evaluated(Marginal(-3 * term + UNIT, NORMAL), -x / 3, 0 * x, domain=points)
    np.testing.assert_allclose(found, 1.5, rtol=1e-4)


def test_marginal_refuses_other_laws_that_vary():
    plane, layers = Points(y=[1.0], x=[2.0]), kernels.Ball({"y": 0.5, "x": 4 / math.pi})
    turned = Model(kernels.Varying(layers, angle=stretch), measures.Gamma(1.0))
    found = evaluated(Marginal(turned, stats.gamma(2.0)), [3.0], domain=plane)
    assert found == pytest.approx(3, rel=1e-3)
    for model in (
        Model(kernels.Varying(layers, stretch), measures.Gamma(1.0)),
        Model(kernels.LevySheet(), measures.Gaussian() + measures.Poisson(1e-3)),
        Model(layers, measures.Inhomogeneous(measures.Gaussian(), stretch)),
    ):
        with pytest.raises(ValueError, match="varies with position"):
            evaluated(Marginal(model, NORMAL), domain=plane)


@pytest.mark.parametrize("count", [3, 127, 128])
def test_classes_count_the_thresholds_below(count):
    thresholds = np.linspace(-2, 2, count)
    x, model = np.r_[Z, thresholds], Classes(UNIT, thresholds)
    found = evaluated(model, x, sent=True)
    assert found.dtype == model.dtype == ("int8" if count < 128 else "int16")
    np.testing.assert_array_equal(found, (x[:, None] > thresholds).sum(axis=1))


@pytest.mark.parametrize(
    ("kernel", "measure"),
    [
        (BOX, measures.Poisson(1.0) + measures.NegativeBinomial(1.0, 0.5)),
        (BOX, measures.Inhomogeneous(measures.Poisson(1.0), lambda x: 1.0 * (x["x"] > 1))),
        (kernels.Varying(kernels.Ball({"y": 1, "x": 2}), angle=stretch), measures.Poisson(1.0)),
    ],
    ids=["sum", "density", "turned"],
)
def test_every_kind_of_count_is_rounded_before_a_threshold(kernel, measure):
    classes, plane = Classes(Model(kernel, measure), [0, 1]), Points(y=[0.0], x=[0.0])
    assert evaluated(classes, [1e-3, 0.99, 1.01, 1.99], domain=plane).tolist() == [0, 1, 1, 2]


def test_laws_through_transforms():
    p = np.array([1e-5, 0.3, 0.9])
    for model, law in [
        (2 * Exp(0.5 * UNIT) + 1, stats.lognorm(0.5, 1, 2)),
        (Positive(GAMMA, 0.5), stats.gengamma(2, 2)),
        (-Marginal(GAMMA, stats.expon()), stats.weibull_max(1)),
        (Exp(Marginal(GAMMA, stats.expon())), stats.pareto(1)),
    ]:
        theory, x = model.theory("x"), law.ppf(p)
        np.testing.assert_allclose(theory.quantile(p), x, rtol=1e-6)
        np.testing.assert_allclose([theory.cdf(x), theory.pdf(x)], [p, law.pdf(x)], rtol=1e-6)
    dry, counts = math.exp(-0.5), Model(BOX, measures.Poisson(0.5))
    assert Positive(counts).theory("x").cdf([-1, 0]) == pytest.approx([0, dry])
    assert (-Exp(SHOTS)).theory("x").cdf([-1 - 1e-9, -1]) == pytest.approx([1 - dry, 1])
    falling = (0.3 - 0.1 * Classes(UNIT, [0.0, 1.0])).theory("x")
    assert falling.cdf([0.1, 0.2, 0.3]) == pytest.approx([NORMAL.sf(1), 0.5, 1])
    assert falling.quantile([0.1, 0.5, 0.6]) == pytest.approx([0.1, 0.2, 0.3])


def test_moments_through_transforms():
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    weights = np.outer(weights, weights) / weights.sum() ** 2
    rock, rho = Model(kernels.Matern(0.5, 1.0), measures.Gaussian()), math.exp(-0.7)
    here, there = z[:, None], rho * z[:, None] + math.sqrt(1 - rho**2) * z
    first, second = np.exp(0.5 * here) + here, np.exp(0.5 * there + 0.7) + there

    def covariance(a, b):
        return pytest.approx((weights * a * b).sum() - (weights * a).sum() * (weights * b).sum())

    theory = (Exp(0.5 * rock + (lambda t: t["x"])) + rock).theory("x")
    assert theory.variance() == covariance(first, first)
    assert theory.covariance(0.7) == covariance(first, second)
    assert 2 * theory.variogram(0.7) == covariance(second - first, second - first)
    assert theory.covariance(0.7, other=2 * rock + Positive(GAMMA)) == covariance(first, 2 * there)
    half = Positive(UNIT, 2).theory("x")
    assert (half.mean(), half.variance()) == pytest.approx((0.5, 1.25))
    coin = Classes(GAMMA, stats.gamma(2).ppf(0.2)).theory("x")
    assert (coin.mean(), coin.variance()) == pytest.approx((0.8, 0.16))


@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.6])
def test_the_exponential_of_a_stable_field_has_the_mean_of_its_law(alpha):
    exponent = Model(kernels.Epanechnikov(1.0), measures.Stable(alpha, -1.0, 0.4))
    x = np.linspace(-25, 8, 3301)
    wanted = np.trapezoid(np.exp(x) * (1 - exponent.theory("x").cdf(x)), x)
    assert Exp(exponent).theory("x").mean() == pytest.approx(wanted, rel=1e-3)
    with pytest.raises(ValueError, match="heavy upper tail"):
        Exp(-exponent).theory("x").mean()


def changing(x):
    x += 1
    return x


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: evaluated(Exp(UNIT), [0, 800]), OverflowError, "reaches 800"),
        (lambda: evaluated(Positive(UNIT, 9), [1e50]), OverflowError, "power 9"),
        (lambda: Exp(3.0), TypeError, "Exp needs a model"),
        (lambda: Positive(UNIT, 0), ValueError, "power must be positive"),
        (lambda: Classes(UNIT, [0, 2, 1]), ValueError, "1 follows 2"),
        (lambda: Classes(UNIT, []), ValueError, "1 to 32,767"),
        (lambda: Marginal(UNIT, stats.gamma), TypeError, "frozen"),
        (lambda: Marginal(UNIT, "gamma"), TypeError, "frozen"),
        (lambda: Marginal(UNIT, stats.gamma(-1)), ValueError, "valid value"),
        (lambda: Marginal(UNIT, [1, np.nan]), ValueError, "finite"),
        (lambda: Marginal(UNIT, np.ma.masked_less([1, 2, 3], 2)), ValueError, "masked"),
        (lambda: Marginal(0 * UNIT, NORMAL), ValueError, "factors are 0"),
        (lambda: Marginal(Positive(UNIT), NORMAL), ValueError, "Apply Marginal first"),
        (lambda: Marginal(Exp(UNIT) + GAMMA, NORMAL), ValueError, "Apply Marginal first"),
        (lambda: Pointwise(UNIT, np.exp), TypeError, "a function and then models"),
        (lambda: Pointwise(np.exp, 1.0), TypeError, "at least one model"),
        (lambda: Pointwise(np.exp, UNIT, GAMMA), TypeError, "cannot take 2"),
        (lambda: evaluated(Pointwise(np.sum, UNIT)), TypeError, "in the shape"),
        (lambda: evaluated(Pointwise(lambda x: x / x.std(), UNIT)), ValueError, "other points"),
        (lambda: evaluated(Pointwise(np.log, UNIT), [1, -2]), ValueError, r"nan for \(-2\)"),
        (lambda: evaluated(Pointwise(changing, 2 * UNIT), [1]), ValueError, "read-only"),
        (lambda: Pointwise(np.sin, UNIT).theory("x").cdf(0), ValueError, "law of .* not known"),
        (lambda: (Exp(UNIT) + GAMMA).theory("x").cdf(0), ValueError, "not known"),
        (lambda: Exp(GAMMA).theory("x").covariance(0.1), ValueError, "not known"),
        (lambda: Exp(UNIT).theory("x").characteristic_function(1), ValueError, "not known"),
        (lambda: Classes(UNIT, 0).theory("x").pdf(0), ValueError, "no pdf"),
        (lambda: Marginal(UNIT, stats.t(2)).theory("x").variance(), ValueError, "does not exist"),
    ],
)
def test_bad_input_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()
