import math

import numpy as np
import pytest
from scipy import stats

from dfield.measures import CompoundPoisson, Gamma, Stable, TemperedStable, Triplet
from tests.measures.drawing import approximation_error, box, gamma_density, increments, misfit

MANY = np.r_[0, np.geomspace(1e-12, 30, 20_000), -np.linspace(0, 30, 20_000)]
ATOMS = stats.rv_discrete(values=([-1.5, 2.25], [0.25, 0.75]))


@pytest.mark.parametrize(
    ("jumps", "transform"),
    [
        (stats.norm(1, 2), lambda u: np.expm1(1j * u - 2 * u**2)),
        (stats.expon(scale=3), lambda u: 3j * u / (1 - 3j * u)),
        (stats.uniform(10, 1), lambda u: np.exp(10.5j * u) * np.sinc(u / 2 / np.pi) - 1),
        (stats.cauchy(), lambda u: np.expm1(-np.abs(u))),
        (stats.poisson(4), lambda u: np.expm1(4 * np.expm1(1j * u))),
        (ATOMS(loc=1), lambda u: 0.25 * np.expm1(-0.5j * u) + 0.75 * np.expm1(3.25j * u)),
    ],
)
def test_compound_poisson_cumulant(jumps, transform):
    measure = CompoundPoisson(2, jumps)
    for u in (MANY, MANY[::400].reshape(-1, 1)):
        np.testing.assert_allclose(measure.cumulant(u), 2 * transform(u), rtol=2e-5, atol=1e-11)


@pytest.mark.parametrize(("index", "s"), [(0.2, 0.15), (0.8, 0.6), (1.5, 1), (2, 1)])
def test_heavy_jumps_get_a_norm_below_their_index(index, s):
    measure = CompoundPoisson(3, stats.pareto(index))
    assert measure.norms() == [(s, pytest.approx(3 * index / (index - s), rel=1e-3))]
    assert measure.unit_variance() is None
    assert measure.unit_mean() == (pytest.approx(3 * index / (index - 1)) if index > 1 else None)


def test_a_formula_for_a_missing_moment_is_not_believed():
    measure = CompoundPoisson(1, stats.invweibull(0.8))
    assert (measure.unit_mean(), measure.unit_variance()) == (None, None)


def test_triplet_of_the_gamma_measure():
    measure = Triplet(1.5 * -math.expm1(-2), 0, gamma_density)
    np.testing.assert_allclose(measure.cumulant(MANY), Gamma(3, 2).cumulant(MANY), rtol=1e-5)
    assert measure.unit_mean() == pytest.approx(1.5)
    assert measure.norms() == [(2, pytest.approx(0.75))]


@pytest.mark.parametrize("alpha", [0.3, 1.5, 1.99])
def test_triplet_of_a_stable_measure(alpha):
    height = 2 * math.gamma(1 + alpha) * math.sin(math.pi * alpha / 2) / math.pi
    drift = height / (1 - alpha)
    measure = Triplet(drift, 0, lambda x: height * (x > 0) * np.abs(x) ** (-1 - alpha))
    u = MANY[1::500]
    np.testing.assert_allclose(measure.cumulant(u), Stable(alpha, 1).cumulant(u), rtol=1e-4)
    assert measure.unit_variance() is None
    assert measure.unit_mean() == (pytest.approx(0, abs=1e-9) if alpha > 1 else None)
    (s, large), *_, (two, small) = measure.norms()
    assert s < alpha and s <= 1 and two == 2
    assert large == pytest.approx(height / (alpha - s) + (abs(drift) if s == 1 else 0))
    assert small == pytest.approx(height / (2 - alpha))


@pytest.mark.parametrize(
    ("density", "variance"),
    [
        (lambda x: (x > 1.1) & (x < 3.3), (3.3**3 - 1.1**3) / 3),
        (stats.norm(100, 0.5).pdf, 100**2 + 0.25),
        (lambda x: np.abs(x) ** 6 * np.exp(-np.abs(x)), 2 * math.factorial(8)),
        (lambda x: np.exp(x) / (x * np.sinh(np.pi * x)), 0.5 / math.cos(0.5) ** 2),
        (lambda x: (np.abs(x) > 1) * np.abs(x) ** -3.1, 20),
    ],
    ids=["steps", "narrow", "zero times inf", "meixner", "barely finite"],
)
def test_awkward_densities_are_integrated(density, variance):
    assert Triplet(0, 0, density).unit_variance() == pytest.approx(variance, rel=1e-6)


def test_the_reported_approximation_is_that_of_the_cut():
    measure = Triplet(0, 0, lambda x: (x > 0) * np.abs(x) ** -2.5)
    figures = measure.approximation(0.01)
    cut = figures["jump_cut"]
    assert figures["small_jump_variance"] == pytest.approx(2 * math.sqrt(cut))
    assert 8 <= 0.01 * cut**-1.5 / 1.5 <= 256
    # To leading order, the Gaussian lacks the third cumulant of the small jumps.
    u = np.geomspace(0.1, 100, 200)
    third = 0.01 * cut**1.5 / 1.5 * u**3 / 6 * np.exp(0.01 * measure.cumulant(u).real)
    assert figures["characteristic_error"] == pytest.approx(third.max(), rel=0.05)
    assert (measure + measure).approximation(0.01) == {
        name: value * (1 if name == "jump_cut" else 2) for name, value in figures.items()
    }


def test_tempered_stable_reports_only_what_it_approximates():
    assert TemperedStable(0.9, 1).approximation(1) == TemperedStable(2, 1).approximation(1) == {}
    figures = TemperedStable(1.5, 1e-3, 0, 2).approximation(0.01)
    height = 2**1.5 * 2 * math.gamma(2.5) * math.sin(0.75 * math.pi) / math.pi
    expected = 2 * height * math.sqrt(figures["jump_cut"])
    assert figures["small_jump_variance"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("volume", [1e-9, 30, 1e3, 1e9])
def test_the_approximation_is_small_on_any_cell(volume):
    for density in (gamma_density, lambda x: np.abs(x) ** -1.4, stats.uniform(1, 1).pdf):
        measure = Triplet(0, 0, density)
        assert approximation_error(measure, volume) < 4e-3
        assert misfit(increments(measure, volume, 2000), measure, volume) < 1


def test_fingerprints_tell_functions_and_distributions_apart():
    cells = box(x=range(10))
    assert CompoundPoisson(1, stats.expon()).fingerprint(cells) == []
    other = stats.rv_discrete(values=([-1.5, 2.25], [0.26, 0.74]))
    densities = [gamma_density, lambda x: gamma_density(-x), lambda x: gamma_density(1.01 * x)]
    for family in (
        [CompoundPoisson(1, ATOMS), CompoundPoisson(1, other)],
        [Triplet(0, 0, d) for d in densities],
    ):
        first, *rest = (measure.fingerprint(cells) for measure in family)
        assert not any(np.allclose(first, probes, rtol=1e-3) for probes in rest)
    same = Triplet(0, 0, lambda x: (x > 0) * 3 / (np.abs(x) * np.exp(2 * np.abs(x))))
    np.testing.assert_allclose(same.fingerprint(cells), first, rtol=1e-12)
