"""Chains against rejection sampling, and the laws of their clocks against SciPy."""

import warnings

import numpy as np
import pytest
from scipy import special, stats

from dfield import Axis, Grid, Model, Nugget, Points, Step, kernels, measures, simulate, transforms
from dfield._conditioning.chain import disagreement
from dfield.measures._clocks import SCORES
from tests.conditioning.setups import GAUSSIAN, LINE, NIG, PLANE, flat, on_line, sampled

pytestmark = pytest.mark.filterwarnings("ignore:the chains have not converged")
JUMPS = {
    "nig": measures.NormalInverseGaussian(0.6, 0.3, 0.3, -0.1),
    "variance gamma": measures.VarianceGamma(0.8, 4.0, 0.4),
    "stable": measures.Stable(1.2, scale=0.4),
}
TINY = Grid(x=Axis(-2, 1, 6))
BUMP = kernels.Epanechnikov(3.0)


@pytest.mark.parametrize("volume", [0.01, 1.0, 300.0])
def test_clocks_have_their_laws(volume):
    z, chances = SCORES[600:-600:50], special.ndtr(SCORES[600:-600:50])

    def times(measure):
        return np.exp(measure._mixture().clock.logarithms(volume))[600:-600:50]

    delta = 0.7 * volume
    law = stats.invgauss(1 / (delta * 1.6), scale=delta**2)
    assert np.allclose(
        law.cdf(times(measures.NormalInverseGaussian(2, 1.2, 0.7))), chances, 1e-4, 0
    )
    own = times(measures.VarianceGamma(1.0, 0.5))
    assert np.allclose(stats.gamma(2 * volume, scale=0.5).cdf(own)[z > 0], chances[z > 0], 1e-6, 0)
    levy = stats.levy(scale=volume**2 / 2)
    assert np.allclose(special.ndtri(levy.cdf(times(measures.Stable(1.0)))), z, 0, 1e-3)


@pytest.mark.parametrize("alpha", [0.5, 1.5, 1.99])
def test_the_stable_clock_gives_the_stable_law(alpha):
    measure, u = measures.Stable(alpha, scale=0.7), np.array([0.05, 0.5, 2.0])
    law, masses = measure._mixture(), stats.norm.pdf(SCORES) * np.diff(SCORES)[0]
    variances = law.variance * np.exp(law.clock.logarithms(2.0))
    assert np.allclose(
        np.exp(-np.outer(u**2 / 2, variances)) @ masses, np.exp(2 * measure.cumulant(u)), 0, 1e-4
    )


def compare(kept, chained):
    """Values and differences, by the KS test. Its level allows for a chain's dependence."""
    a, b = (np.hstack([each, np.diff(each)]) for each in (kept, chained))
    return stats.ks_2samp(a, b, method="asymp").pvalue.min()


def accepted(values, observed, error):
    chances = np.exp(-0.5 * (((values - observed) / error) ** 2).sum(axis=1))
    return np.random.default_rng(0).uniform(size=len(values)) < chances


@pytest.mark.parametrize("name", JUMPS)
def test_jumps_match_rejection_sampling(name):
    """The far points, the Gaussian term and the levels of the tree take part."""
    model = Model(BUMP, JUMPS[name] + measures.Gaussian(variance=0.02))
    method = Step(cell=1.0) if name == "variance gamma" else None
    free = flat(simulate(model, TINY, method=method, seed=1, realizations=60_000))
    kept = free[accepted(free[:, [1, 3]], [3.0, 0.3], 0.4)]
    given = on_line([3.0, 0.3], [-1, 1], 0.4)
    options = {"method": method, "seed": 2, "realizations": 240, "sweeps": 24}
    assert compare(kept, flat(simulate(model, TINY, given=given, **options))) > 1e-3
    # The comparison has the power to reject Gaussian noise.
    other = Model(BUMP, measures.Gaussian(variance=0.9))
    assert compare(kept, flat(simulate(other, TINY, given=given, **options))) < 1e-3


@pytest.mark.parametrize("measure", [measures.Gaussian(), JUMPS["nig"]], ids=["gaussian", "nig"])
def test_zeros_classes_and_errors_under_a_transform_match_rejection_sampling(measure):
    model = Model(BUMP, measure)
    variables = {
        "sum": model,
        "rain": transforms.Positive(model - 0.3, 2),
        "kind": transforms.Classes(model, [-0.5, 0.8]),
    }
    options = {"method": Step(cell=1.0), "seed": 1}
    free = simulate(variables, TINY, realizations=100_000, **options)
    rain, kind = flat(free, "rain"), flat(free, "kind")
    fits = (rain[:, 0] == 0) & (kind[:, 2] == 1) & (kind[:, 5] == 0)
    kept = flat(free, "sum")[fits & accepted(rain[:, [3, 4]], [0.7, -0.1], 0.4)]
    given = {
        "rain": on_line([0, 0.7, -0.1], [-2, 1, 2], [0, 0.4, 0.4]),
        "kind": on_line([1, 0], [0, 3]),
    }
    sim = simulate(variables, TINY, given=given, realizations=240, sweeps=24, **options)
    assert (flat(sim, "rain")[:, 0] == 0).all() and (flat(sim, "kind")[:, [2, 5]] == [1, 0]).all()
    assert len(kept) > 200 and compare(kept, flat(sim, "sum")) > 1e-3


@pytest.mark.parametrize(
    ("model", "domain"),
    [
        (Model(kernels.Matern(1.5, 6.0), NIG) + Nugget(0.1), PLANE),
        (Model(kernels.Exponential(3e4), measures.Stable(1.5)), Grid(x=Axis(-9e3, 1e3, 90))),
        (
            Model(kernels.Gaussian(3.0), JUMPS["variance gamma"]),
            Points(x=np.sqrt(np.arange(50)) * 9),
        ),
    ],
)
def test_exact_observations_are_reproduced_wherever_the_chain_stops(model, domain):
    given, numbers = sampled(model, domain)
    options = {"given": given, "seed": 1, "sweeps": 16}
    values = flat(simulate(model, domain, realizations=range(6, 10), **options))
    assert np.abs(values[:, numbers] - given.values).max() < 1e-8 * given.values.std()
    chunks = {domain.dims[-1]: 7}
    some = flat(simulate(model, domain, realizations=range(7, 10, 2), chunks=chunks, **options))
    assert np.allclose(some, values[1::2], rtol=0, atol=1e-8 * given.values.std())


@pytest.mark.parametrize("measure", [GAUSSIAN, NIG], ids=["gaussian", "nig"])
def test_the_changed_tree_still_adds_up_at_the_origin_and_below_the_cells_seen(measure):
    wide, fine = (Model(kernels.Gaussian(w), measure, noise="one") for w in (400.0, 8.0))
    given, grid = {"wide": on_line([50.0], [0])}, Grid(x=Axis(-320, 16, 40))
    sim = simulate({"wide": wide, "fine": fine}, grid, given=given, seed=1, sweeps=16)
    small, large = (sim.term(m).increments(sim.term(m).plan.levels[0]) for m in (fine, wide))
    size = float(np.diff(large.x[:2])[0])
    sums = small.groupby((small.x // size + 0.5) * size).sum().values[1:-1]
    assert size > 2 * np.diff(small.x[:2])[0] and len(sums) > 4
    assert np.allclose(sums, large.sel(x=np.unique((small.x // size + 0.5) * size)[1:-1]))
    assert flat(sim, "wide")[0, 20] == pytest.approx(50.0)


def test_chains_that_are_far_too_short_warn_and_long_ones_do_not():
    model = Model(kernels.Epanechnikov(4.0), measures.Stable(1.1))
    given, _ = sampled(model, PLANE, 150, method=Step(cell=1.0))
    with pytest.warns(UserWarning, match=r"not converged.*raise `sweeps` from 16"):
        flat(simulate(model, PLANE, given=given, method=Step(cell=1.0), seed=1, sweeps=16))
    with warnings.catch_warnings(action="error"):
        flat(simulate(Model(BUMP, NIG), LINE, given=on_line([2.0, 0], [3, 9]), seed=1))


def test_disagreement_is_near_1_only_for_chains_that_agree():
    traces = np.random.default_rng(0).normal(size=(4, 100, 5))
    assert disagreement(traces) == pytest.approx(1, abs=0.02)
    traces[0, :, 0] += 4
    assert disagreement(traces) > 1.2
