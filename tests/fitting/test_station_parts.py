"""The numerics of the fit at scattered points, each against a slow and obvious twin."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist

from dfield import Model, Observations, Points, kernels, measures
from dfield._fitting.stations import combinations
from dfield._fitting.stations.covariances import covariance_of
from dfield._fitting.stations.kriging import Known, Neighbourhoods, between
from dfield._fitting.stations.links import Ranks
from dfield._fitting.stations.network import Sites
from dfield._fitting.stations.vecchia import Pairs
from dfield._fitting.unknowns import is_even
from dfield.transforms._targets import target


def predictions(places, sets, low, high, noise=0.05):
    distances = np.linalg.norm(places[sets.ends[:, 0]] - places[sets.ends[:, 1]], axis=1)
    known = Known(low[sets.members], high[sets.members], np.full(sets.members.shape, noise))
    return sets.predict(1.0, np.exp(-distances / 0.3), known)


def test_neighbours_are_the_nearest_earlier_points():
    places = np.random.default_rng(0).random((400, 3))
    members = Neighbourhoods.earlier(places, np.arange(400), 12).members
    for i, distances in enumerate(cdist(places, places)):
        assert set(members[i, :-1]) - {-1} == set(np.argsort(distances[:i])[:12])


@pytest.mark.parametrize(("count", "tolerance"), [(31, 1e-7), (400, 0.3)])
def test_the_likelihood_is_the_dense_one(count, tolerance):
    rng = np.random.default_rng(1)
    places = rng.random((count, 2))
    matrix = np.exp(-cdist(places, places) / 0.3) + 0.05 * np.eye(count)
    values = np.linalg.cholesky(matrix) @ rng.standard_normal(count)
    sets = Neighbourhoods.earlier(places, np.arange(count), 30)
    ours = stats.norm(*predictions(places, sets, values, values)).logpdf(values).sum()
    assert ours == pytest.approx(
        stats.multivariate_normal(cov=matrix).logpdf(values), abs=tolerance
    )


def test_bounded_neighbours_match_rejection_sampling():
    rng = np.random.default_rng(2)
    places = 0.4 * rng.random((6, 2))
    matrix = np.exp(-cdist(places, places) / 0.3) + 0.05 * np.eye(6)
    low, high = np.array([[0, -np.inf, -np.inf, -0.5, 0.2, -np.inf], [0, 0, 0, 0.5, np.inf, 0]])
    draws = rng.multivariate_normal(np.zeros(6), matrix, 400_000)
    kept = draws[((draws > low) & (draws < high))[:, 1:].all(axis=1), 0]
    mean, deviation = predictions(places, Neighbourhoods.others(places, np.r_[0], 5), low, high)
    assert mean[0] == pytest.approx(kept.mean(), abs=0.03)
    assert deviation[0] == pytest.approx(kept.std(), rel=0.03)


def test_chances_between_bounds_keep_their_digits_in_the_tails():
    low, high = np.array([[-np.inf, 12.0, -1.0, -np.inf, 2.0], [-9.0, np.inf, 0.5, -40.0, 2.0001]])
    logs, lost = between(low, high)
    chances = np.log(special.ndtr(high[[2, 4]]) - special.ndtr(low[[2, 4]]))
    assert logs[[0, 1, 3]] == pytest.approx(special.log_ndtr([-9.0, -12.0, -40.0]), rel=1e-6)
    assert logs[[2, 4]] == pytest.approx(chances, rel=1e-6)
    assert lost[:3] == pytest.approx(1 - stats.truncnorm(low[:3], high[:3]).var(), rel=1e-6)


@pytest.mark.parametrize("axes", [("x",), ("y", "x"), ("z", "y", "x")])
def test_the_radial_table_matches_a_closed_form(axes):
    class Bell(kernels.RadialKernel):
        size_field, size = "size", 2.0

        def shape(self, squared):
            return np.exp(-squared / 2)

    lags = np.random.default_rng(3).normal(size=(len(axes), 50)) * np.geomspace(1e-3, 5, 50)
    exact = kernels.Gaussian(2.0).autocorrelation(dict(zip(axes, lags, strict=True)))
    assert covariance_of(Bell(), axes)(lags) == pytest.approx(exact, abs=1e-3 * exact.max())


def test_a_kernel_is_not_taken_for_radial_by_its_names():
    class Skewed(kernels.StationaryKernel):
        shape = frame = 2.0

        def profile(self, lag):
            return np.maximum(lag["x"], 0) ** self.shape * np.exp(-np.abs(lag["x"]))

    class Half(kernels.Gaussian):
        def profile(self, lag):
            return super().profile(lag) * (lag["x"] > 0)

    for kernel in (Skewed(), Half(1.0)):
        assert not is_even(type(kernel))
        with pytest.raises(ValueError, match="needs the covariance"):
            covariance_of(kernel, ("x",))


def test_a_long_memory_has_its_covariance():
    lags = np.array([[0.0, 0.3, 4.0, 100.0]])
    found = covariance_of(kernels.PowerLaw(1.0, 2.0), ("x",))(lags)
    assert found == pytest.approx(2 * np.pi / (4 + lags[0] ** 2), rel=0.01)


def test_a_cone_has_the_area_that_two_triangles_share():
    found = covariance_of(kernels.AmbitCone(2.0, 3.0), ("time", "x"))
    shared = found(np.array([[0.0, 1.0, 0.0, 4.0], [0.0, 0.0, 4.0, 0.0]]))
    assert shared == pytest.approx([18.0, 8.0, 8.0, 0.0], abs=0.2)


def test_a_left_out_value_does_not_reach_its_own_forecast():
    rng = np.random.default_rng(4)
    values = np.r_[np.zeros(5), rng.gamma(1.0, size=24), 1e3]
    sites = Sites(Observations(values, Points(x=rng.random(30))))
    members, z = Neighbourhoods.others(sites.places, np.arange(30), 8).members, np.r_[-1:1:9j, 9]
    inside = Ranks(sites).inside_without_target({}, members)
    forecasts = Ranks(sites).outside({}, np.tile(z, (30, 1)), np.arange(30))
    for i, row in enumerate(members):
        table, y = target(np.delete(sites.values, i)).table, sites.values[row[:-1]]
        scores = inside.high[i, :-1]
        assert table(scores - 1e-12) == pytest.approx(y, abs=1e-6)
        assert forecasts[i] == pytest.approx(table(z), abs=0.02)


@pytest.mark.parametrize(
    ("measure", "axes"),
    [
        (measures.Stable(0.8), "yx"),
        (measures.Gamma(0.05), "x"),
        (measures.NormalInverseGaussian(1.0, 0.5, 0.01), "zyx"),
        (measures.Stable(1.5), "wzyx"),
    ],
)
def test_the_law_of_a_value_is_that_of_the_theory(measure, axes):
    rng, kernel = np.random.default_rng(5), kernels.Epanechnikov(2.0)
    sites = Sites(Observations(rng.random(200), Points(**{a: rng.random(200) for a in axes})))
    pairs = Pairs(sites, Neighbourhoods(np.arange(200)[:, None], 200))
    found = combinations.Contrasts(sites, pairs, np.ones((200, 1)), kernel, 64)
    u = combinations.FREQUENCIES[[20, 30, 40]]
    exponents = found.exponents(kernel, measure).mean(axis=0)[[20, 30, 40]]
    exponents += 1j * u * (measure.unit_mean() or 0.0) * found.mass(kernel)
    # By shells: the share r^d of the ball lies within r.
    d, r = len(axes), (np.arange(4000) + 0.5) / 4000
    ball = np.pi ** (d / 2) / special.gamma(d / 2 + 1) * 2**d
    exact = ball * (d * r ** (d - 1) * measure.cumulant(np.outer(u, 1 - r**2))).mean(axis=1)
    assert exponents == pytest.approx(exact, rel=0.03)


def test_the_law_of_a_difference_is_that_of_the_theory():
    kernel, measure = kernels.Exponential(1.0), measures.Stable(1.2)
    x = np.r_[np.arange(100.0), np.arange(100.0) + 0.3]
    sites = Sites(Observations(np.sin(x), Points(y=0 * x, x=x)))
    pairs = Pairs(sites, Neighbourhoods.others(sites.places, np.arange(200), 1))
    found = combinations.Contrasts(sites, pairs, np.tile([-1.0, 1.0], (200, 1)), kernel, 64)
    model, u = Model(kernel, measure), combinations.FREQUENCIES[30]
    exact = model.theory(["y", "x"]).joint_characteristic_function([u, -u], [model], [{"x": 0.3}])
    assert found.exponents(kernel, measure)[:, 30].mean() == pytest.approx(np.log(exact), rel=0.03)


@pytest.mark.parametrize(
    ("law", "exponent"),
    [
        (stats.norm(0.3), lambda u: 0.3j * u - u**2 / 2),
        (stats.cauchy(), lambda u: -u + 0j),
        (stats.gamma(3, -1, 0.5), lambda u: -1j * u - 3 * np.log(1 - 0.5j * u)),
    ],
)
def test_chances_and_scores_follow_from_a_characteristic_function(law, exponent):
    exponents = exponent(combinations.FREQUENCIES)[None]
    exact = combinations.classes_of(law.ppf((np.arange(20_000) + 0.5) / 20_000)).mean(axis=0)
    assert combinations.chances(exponents)[0] == pytest.approx(exact, abs=5e-4)
    for z in (0.0, -1.5, 40.0):
        below = integrate.quad(lambda x: law.cdf(x) ** 2, -np.inf, z)[0]
        above = integrate.quad(lambda x: law.sf(x) ** 2, z, np.inf)[0]
        assert combinations.crps(exponents, np.r_[z])[0] == pytest.approx(below + above, rel=3e-3)
