"""`fit` at scattered points, as a user meets it."""

import re

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from dfield import Model, Nugget, Observations, Points, fit, kernels, measures, simulate, transforms
from dfield._fitting.advice import bounds_with_ties
from dfield._fitting.families import Family
from dfield._fitting.result import Fit
from dfield._fitting.stations.blunders import outliers
from dfield._fitting.stations.network import Sites
from dfield._fitting.unknowns import Sampling

BELL = {"kernel": kernels.Gaussian, "measure": measures.Gaussian}


def normal(places, sizes, nugget=0.05, seed=0):
    """A field of `kernels.Gaussian(sizes)` with variance 1, by a dense factorisation."""
    matrix = np.exp(-cdist(places / sizes, places / sizes, "sqeuclidean") / 4)
    noise = np.random.default_rng(seed).standard_normal(len(places))
    return np.linalg.cholesky(matrix + nugget * np.eye(len(places))) @ noise


def scatter(count, d=2):
    return np.random.default_rng(count).uniform(0, 100, (count, d))


def observed(values, places, error=0.0):
    return Observations(values, Points(**dict(zip("xyzw", places.T, strict=False))), error)


def assert_holds(found, truth):
    """Each true value lies in its interval, and no interval says nothing."""
    wide, usual = found.intervals(0.995), found.intervals(0.9)
    for key, true in truth.items():
        assert wide[key][0] <= true <= wide[key][1], (key, str(found))
        assert np.ptp(usual[key]) < 1.5 * abs(true), (key, str(found))


def test_the_optimum_is_that_of_the_dense_likelihood():
    places, error = scatter(30, 1), np.linspace(0.05, 0.3, 30)
    values = 2 + normal(places, 4.0, 0.3)

    def loss(p):
        sigma, variance, nugget = np.exp(p[:3])
        matrix = variance * np.exp(-(cdist(places, places) ** 2) / (4 * sigma**2))
        matrix += np.diag(nugget + error**2)
        return -stats.multivariate_normal(np.full(30, p[3]), matrix).logpdf(values)

    best = optimize.minimize(loss, [1.4, 0, -1, 2])
    sigma, variance, mean, nugget = fit(observed(values, places, error), **BELL).parameters.values()
    ours = [*np.log([sigma, variance * sigma * np.sqrt(np.pi), nugget]), mean]
    assert loss(ours) == pytest.approx(best.fun, abs=0.02)


def test_a_diagonal_is_found():
    places, turn = scatter(300), np.radians(40)
    own = places @ [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    found = fit(observed(normal(own, np.r_[8.0, 3.0]), places), anisotropic=True, **BELL)
    assert_holds(found, {"kernel.sigma.x": 8.0, "kernel.sigma.y": 3.0, "kernel.angle": 40.0})


def test_time_has_a_size_of_its_own():
    stations, hours = 1e3 * scatter(20), np.arange(12.0)
    places = np.c_[np.repeat(stations, 12, axis=0), np.tile(hours, 20)]
    dates = np.datetime64("2024-05-01") + places[:, 2].astype("timedelta64[h]")
    points = Points(when=dates, y=places[:, 1], x=places[:, 0], unit="hours")
    found = fit(Observations(normal(places, np.r_[12e3, 12e3, 1.5]), points), **BELL)
    assert_holds(found, {"kernel.sigma": 12e3, "kernel.sigma.when": 1.5})


def test_four_axes():
    places = scatter(300, 4)
    assert_holds(fit(observed(normal(places, 15.0), places), **BELL), {"kernel.sigma": 15.0})


def test_repeats_at_one_location_share_their_nugget():
    places = scatter(150)
    errors = 0.5 * np.random.default_rng(1).standard_normal(450)
    values = np.tile(normal(places, 8.0, nugget=0.4), 3) + errors
    found = fit(observed(values, np.tile(places, (3, 1)), 0.5), **BELL)
    assert_holds(found, {"nugget.variance": 0.4})


def test_zeros_are_censored():
    places = scatter(300)
    values = np.maximum(normal(places, 4.0), 0) ** 2
    found = fit(observed(values, places), transform=transforms.Positive, **BELL)
    assert_holds(found, {"transform.power": 2.0, "kernel.sigma": 4.0, "nugget.variance": 0.05})


def test_marginal_takes_ties():
    places = scatter(300)
    counts = np.floor(np.exp(normal(places, 4.0)))
    found = fit(observed(counts, places), transform=transforms.Marginal, **BELL)
    assert_holds(found, {"kernel.sigma": 4.0})
    assert found.model.theory(["x", "y"]).cdf(0.0) == pytest.approx(np.mean(counts == 0))


@pytest.mark.parametrize(("length", "size"), [(1e4, 1e-15), (1e-3, 1e9)])
def test_units_and_order_change_nothing(length, size):
    places = scatter(60)
    values = np.exp(normal(places, 12.0))
    plain = fit(observed(values, places))
    other = fit(observed(size * values[::-1], length * (places[::-1] + 500)))
    assert [row.name for row in other.comparison] == [row.name for row in plain.comparison]
    scores = [row.score / size for row in other.comparison]
    assert scores == pytest.approx([row.score for row in plain.comparison], rel=2e-3)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda z: z, ""),
        (lambda z: np.exp(z) - 2, "Exp"),
        (lambda z: np.maximum(z, 0) ** 2, "Positive"),
        (lambda z: np.tanh(3 * z), "Marginal"),
    ],
)
def test_the_choice_finds_the_transform_and_can_be_conditioned(function, name, capsys):
    places = scatter(160)
    given = observed(function(normal(places, 7.0)), places)
    found = fit(given)
    (chosen,) = (row.name for row in found.comparison if row.chosen)
    assert chosen.rpartition("(")[0] == name, found.table()
    assert f"* {chosen}" in capsys.readouterr().out
    field = simulate(found.model, given.points, given=given, seed=1).to_xarray().field
    assert field.values == pytest.approx(given.values, abs=1e-5)


def test_priors_hold_only_a_fit_that_chooses_and_yield_to_data():
    def power(count, **options):
        places = scatter(count)
        given = observed(np.maximum(normal(places, 5.0) + 1, 0) ** 4, places)
        found = fit(given, kernel=kernels.Gaussian, transform=transforms.Positive, **options)
        return found.parameters["transform.power"]

    assert power(30) < 0.95 * power(30, measure=measures.Gaussian)
    assert power(300) == pytest.approx(4, rel=0.1)


def storms(jumps, rate, seed=1):
    """600 points of one axis, on Epanechnikov(5) with a jump in each short cell."""
    rng = np.random.default_rng(seed)
    x, cells = rng.uniform(0, 1500, 600), np.arange(-5, 1505, rate)
    weights = np.maximum(1 - ((x[:, None] - cells) / 5) ** 2, 0)
    values = weights @ jumps.rvs(len(cells), random_state=rng)
    return Observations(3 + values + 0.1 * rng.standard_normal(600), Points(x=x))


@pytest.mark.parametrize(
    ("measure", "jumps", "truth"),
    [
        (measures.Stable, stats.cauchy(0, 0.05), {"alpha": 1.0, "scale": 0.2}),
        (measures.Gamma, stats.gamma(0.05, 0, 2), {"shape": 0.2, "rate": 0.5}),
    ],
)
def test_measures_with_jumps_are_recovered(measure, jumps, truth):
    found = fit(storms(jumps, 0.25), kernel=kernels.Epanechnikov, measure=measure)
    truth = {f"measure.{name}": value for name, value in truth.items()}
    assert_holds(found, truth | {"kernel.radius": 5.0, "mean": 3.0})


def test_the_choice_speaks_for_jumps():
    given = storms(stats.levy_stable(1.4, 0, 0, 0.1), 0.25)
    found = fit(given, kernel=kernels.Epanechnikov, transform=False)
    (chosen,) = (row.name for row in found.comparison if row.chosen)
    assert chosen.split(", ")[1] in ("Stable", "NormalInverseGaussian")


def test_fixed_values_stay():
    places = scatter(100)
    fixed = {"kernel.sigma": 6.0, "mean": 0.0, "measure.variance": 0.01, "nugget.variance": 0.1}
    assert fit(observed(normal(places, 6.0), places), fixed=fixed, **BELL).parameters == fixed


def test_the_figure_sets_the_data_beside_the_model():
    points = Points(x=scatter(400, 1)[:, 0] * 10)
    truth = Model(kernels.Gaussian(3.0), measures.Gaussian()) + Nugget(0.5)
    given = Observations(simulate(truth, points, seed=1).to_xarray().field, points)
    figure = fit(given, **BELL).figure()
    assert figure._repr_png_().startswith(b"\x89PNG"), "a fresh notebook shows it"
    tails, lags = figure.axes
    model, data = (line.get_ydata() for line in lags.lines)
    assert data == pytest.approx(model, rel=0.3)
    assert tails.lines[1].get_ydata()[11] == pytest.approx(np.median(given.values))


PLACES = scatter(40)
VALUES = normal(PLACES, 10.0)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (observed(np.full(40, 2.5), PLACES), {}, "all 40 values are 2.5"),
        (observed(VALUES[:9], PLACES[:9]), {}, "at least 10 observations, got 9"),
        (observed(VALUES[:10], PLACES[:10]), {"anisotropic": True, **BELL}, "6 parameters"),
        (observed(VALUES, PLACES[np.arange(40) % 4], 0.1), {}, "lie at 4"),
        (observed(np.r_[VALUES[1:], 9.97e36], PLACES), {}, "fill value"),
        (observed(VALUES, PLACES), {"transform": transforms.Exp}, "Exp are above 0"),
        (observed(VALUES, PLACES), {"transform": transforms.Positive}, "are 0 or more"),
        (observed(VALUES > 0, PLACES), {"transform": transforms.Positive}, "5 different"),
        (observed(VALUES, PLACES[:, :1] * [1, 2]), {"anisotropic": True}, "in one line"),
        (observed(VALUES.clip(0.5), PLACES), {"measure": measures.Stable}, "repeats no value"),
        (
            observed(VALUES, PLACES),
            {"measure": measures.Gamma, "transform": transforms.Marginal},
            "only fitted on the Gaussian",
        ),
    ],
)
def test_hopeless_data_are_refused(given, options, message):
    with pytest.raises(ValueError, match=message):
        fit(given, **options)


def test_too_many_points_are_refused(monkeypatch):
    monkeypatch.setattr("dfield._fitting.stations.network.MOST", 39)
    with pytest.raises(ValueError, match="at most 39 scattered points, got 40"):
        fit(observed(VALUES, PLACES))


def test_a_typo_is_named_and_does_not_mask_another():
    places = scatter(120)
    heads = 312 + 4 * normal(places, 10.0)
    assert not fit(observed(heads, places), **BELL).notes
    heads[[7, 9]] = 3120, 31.2
    text = str(fit(observed(heads, places), **BELL))
    for k in (7, 9):
        assert f"value {heads[k]:g} at x={places[k, 0]}, y={places[k, 1]} lies far" in text
    assert "the model misses the data" in text


@pytest.mark.parametrize(
    "function", [lambda z: 10 ** (1.5 * z), lambda z: np.maximum(z - 0.5, 0) ** 3, lambda z: z > 1]
)
def test_skewed_data_have_no_outliers(function):
    places = scatter(200)
    for seed in range(10):
        assert not len(
            outliers(Sites(observed(function(normal(places, 5.0, seed=seed)), places)))[0]
        )


def test_wells_get_a_hint_at_anisotropy():
    places = np.c_[np.repeat(50 * scatter(12), 6, axis=0), np.tile(np.arange(6.0), 12)]
    given = observed(normal(places, np.r_[900, 900, 1.0]), places)
    assert "5 along z, and one size serves both; anisotropic=True" in str(fit(given, **BELL))


@pytest.mark.parametrize(("low", "high", "bound"), [(0, 100, 100), (40, None, 40)])
def test_ties_at_a_bound_call_for_marginal(low, high, bound):
    places = scatter(100)
    given = observed((70 + 40 * normal(places, 7.0)).clip(low, high), places)
    assert isinstance(fit(given, kernel=kernels.Gaussian).model, transforms.Marginal)
    assert f"exactly {bound} and none lies beyond" in str(fit(given, **BELL))


@pytest.mark.parametrize("infill", [0, 150])
def test_infill_around_high_values_is_noted_under_marginal(infill):
    def ore(places):
        return 1.0 * (np.sin(places[:, 0] / 7) * np.sin(places[:, 1] / 7) > 0.5)

    places = scatter(100)
    around = np.resize(places[ore(places) > 0][:5], (infill, 2))
    places = np.r_[places, around + np.random.default_rng(0).normal(size=around.shape)]
    found = fit(observed(ore(places), places), transform=transforms.Marginal, **BELL)
    shares = re.findall(r"(\d+)% lie above 0, but they stand for (\d+)%", str(found))
    assert len(shares) == bool(infill)
    for raw, even in shares:
        assert int(raw) == round(100 * ore(places).mean()) > 40
        assert int(even) == pytest.approx(100 * ore(scatter(10_000)).mean(), abs=7)


def test_rounding_makes_no_bound():
    samples = np.random.default_rng(0).normal(50, 4, (50, 150)).round()
    assert sum(bool(bounds_with_ties(sample)) for sample in samples) <= 1


def test_a_smooth_field_is_resolved_below_its_length():
    family = Family(kernels.Matern, measures.Gaussian, Sampling(("x",), (1.0,), (100.0,)))
    for nu, guess in ((0.5, True), (6.0, False)):
        found = Fit(family, family.start(0.6) | {"kernel.nu": nu}, 1e-4 * np.eye(4), None)
        assert ("below the distance" in str(found)) == guess
