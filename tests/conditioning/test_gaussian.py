"""Gaussian conditioning against dense linear algebra."""

import numpy as np
import pytest
import xarray as xr

from dfield import (
    Axis,
    Grid,
    Model,
    Nugget,
    Observations,
    Points,
    Step,
    Wavelet,
    kernels,
    measures,
    simulate,
    transforms,
)
from dfield._conditioning import system
from tests.conditioning.setups import GAUSSIAN, LINE, PLANE, flat, on_line, sampled

SCATTERED = Points(
    **dict(zip("yx", np.random.default_rng(0).uniform(-9, 30, (2, 60)), strict=True))
)
CUBE = Grid(**dict.fromkeys("zyx", Axis(-2, 1, 6)))
RING = Grid(y=Axis(0, 1, 11, periodic=True), x=Axis(0, 1, 12))
WIDE, SMALL = (Model(k, GAUSSIAN) for k in (kernels.Matern(1.5, 12.0), kernels.Epanechnikov(4.0)))
VARYING = Model(kernels.Varying(kernels.Gaussian(4.0), lambda t: 1 + t["x"] / 200), GAUSSIAN)
DENSE = measures.Inhomogeneous(GAUSSIAN, lambda x: 1 + x["x"] ** 2 / 50)
CASES = {
    "steps": (SMALL, PLANE, Step(cell=0.5)),
    "levels": (3 + WIDE - 2 * SMALL + Nugget(0.1) + (lambda t: t["x"] / 9), PLANE, None),
    "rough": (Model(kernels.Matern(0.5, 6.0), GAUSSIAN), PLANE, None),
    "far out": (Model(kernels.Exponential(3e4), GAUSSIAN), Grid(x=Axis(5e6, 1e3, 90)), None),
    "points": (WIDE + Nugget(0.1), SCATTERED, None),
    "periodic": (Model(kernels.Epanechnikov(3.0), GAUSSIAN) + Nugget(0.1), RING, None),
    "cube": (SMALL, CUBE, Step(cell=1.0)),
    "fractional": (Model(kernels.FractionalField(0.8, 2.0), measures.Gaussian()), LINE, None),
    "fractional points": (
        Model(kernels.FractionalField(0.5, 2.0), measures.Gaussian()),
        Points(y=np.arange(1.0, 13), x=np.arange(12.0) % 5),
        None,
    ),
    "process": (Model(kernels.LevyProcess(), measures.Stable(2.0)), LINE, Step()),
    "wavelet": (SMALL, LINE, Wavelet()),
    "blend": (VARYING, PLANE, None),
    "varying points": (VARYING, SCATTERED, None),
    "two terms": (Model(kernels.Gaussian(9.0), GAUSSIAN + measures.Gaussian()), LINE, None),
    "density": (Model(kernels.Epanechnikov(4.0), DENSE + GAUSSIAN), PLANE, None),
    "exp": (transforms.Exp(1 - 0.2 * SMALL), LINE, None),
    "marginal": (
        transforms.Marginal(SMALL, np.random.default_rng(0).gamma(2, size=99)),
        LINE,
        None,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_exact_observations_are_reproduced_for_any_chunks(name):
    model, domain, method = CASES[name]
    given, numbers = sampled(model, domain, method=method)
    options = {"given": given, "method": method, "seed": 1, "realizations": 2}
    whole = flat(simulate(model, domain, **options))
    parts = flat(simulate(model, domain, chunks={domain.dims[-1]: 7, "realization": 1}, **options))
    scale = given.values.std()
    assert np.abs(whole[:, numbers] - given.values).max() < 1e-9 * scale
    assert np.abs(parts - whole).max() < 1e-9 * scale < np.abs(whole[0] - whole[1]).max() / 1e6


def products(sim, others, level=None):
    """∫ of the products of all points' weights with those of `others`, by brute force."""
    rows = [
        [s.weights(level, x=x) for x in sim.domain.positions(np.arange(40))["x"]] for s in others
    ]
    step = float(np.diff(rows[0][0].x[:2])[0])
    left, right = xr.align(
        *(xr.concat(own, "i", join="outer", fill_value=0.0) for own in rows),
        join="outer",
        fill_value=0.0,
    )
    return left.values @ right.values.T * step


@pytest.mark.parametrize(
    ("kernel", "method"),
    [(kernels.Epanechnikov(5.0), Step(cell=0.5)), (kernels.Exponential(90.0), None)],
)
def test_each_realisation_is_its_own_free_field_plus_the_kriged_gaps(kernel, method):
    """That identity gives the conditional mean and covariance of a dense solve, exactly."""
    model, at = Model(kernel, GAUSSIAN), [0, 3, 4, 17, 39]
    free = simulate(model, LINE, method=method, seed=1, realizations=3)
    covariance = products(free, [free] * 2)
    if "remainder" in str(free.plan):
        covariance += products(free, [free] * 2, "remainder")
    values = flat(free)[0, at][::-1]
    gaps = np.linalg.solve(covariance[np.ix_(at, at)], (values - flat(free)[:, at]).T)
    sim = simulate(model, LINE, given=on_line(values, at), method=method, seed=1, realizations=3)
    assert np.allclose(flat(sim), flat(free) + (covariance[:, at] @ gaps).T, rtol=0, atol=1e-8)


def test_a_density_weighs_the_cells():
    model, options = Model(kernels.Ball(3.0), DENSE), {"method": Step(cell=1.0), "seed": 1}
    free = simulate(model, LINE, **options)
    gain = flat(simulate(model, LINE, given=on_line([30.0], [9]), **options)) - flat(free)
    covariance = model.theory("x").covariance(np.arange(40.0) - 9, at=9.0)
    assert np.allclose(gain[0], gain[0, 9] * covariance / covariance[9], rtol=0, atol=0.05)
    assert gain[0, 9] > 10


def kriging(theory, given, domain):
    """The conditional mean and covariance from the model's own covariance."""
    points = domain.positions(np.arange(np.prod(domain.shape)))
    t = {name: np.r_[given.points.coordinates[name], points[name]] for name in points}
    c, n = theory.covariance({name: x[:, None] - x for name, x in t.items()}), len(given)
    weights = np.linalg.solve(c[:n, :n] + np.diag(given.error**2), c[:n, n:]).T
    return theory.mean() + weights @ (given.values - theory.mean()), c[n:, n:] - weights @ c[:n, n:]


@pytest.mark.parametrize(
    ("kernel", "error"),
    [
        (kernels.Matern(0.5, 3.0), 0.0),
        (kernels.Matern(1.5, {"y": 2.0, "x": 5.0}, angle=30), 0.3),
        (kernels.Gaussian(0.4), 0.0),
    ],
)
@pytest.mark.parametrize("kind", ["grid", "points"])
def test_observations_anywhere_give_the_moments_of_a_dense_solve(kernel, error, kind):
    domain = Grid(y=Axis(0, 1, 3), x=Axis(0, 1, 4))
    domain = domain if kind == "grid" else Points(**domain.positions(np.arange(12)))
    model = Model(kernel, measures.Gaussian(0.2)) + Nugget(0.02)
    theory, count = model.theory(domain), 1500 if kind == "grid" else 400
    places = Points(y=[0.3, 0.45, 1.5, 2.0, -1.2], x=[0.2, 0.3, 1.0, 3.0, 4.4])
    sd = theory.variance() ** 0.5
    given = Observations(theory.mean() + sd * np.r_[1.0, 0.7, -1, 0.5, 2], places, error)
    mean, covariance = kriging(theory, given, domain)
    values = flat(simulate(model, domain, given=given, seed=1, realizations=count))
    noise, largest = count**-0.5, covariance.diagonal().max()
    assert np.abs(values.mean(axis=0) - mean).max() < 0.05 * sd + 3.5 * noise * largest**0.5
    assert np.abs(np.cov(values.T) - covariance).max() < (0.03 + 5 * noise) * largest


def moments(model, domain, given, count=400, **options):
    values = flat(simulate(model, domain, given=given, seed=1, realizations=count, **options))
    return values.mean(axis=0), values.std(axis=0)


def test_dense_observations_of_a_long_kernel_leave_the_spread_of_kriging_at_points():
    model, x = Model(kernels.Matern(1.5, 500.0), measures.Gaussian()), np.arange(0.0, 200, 10)
    given, domain = on_line(0 * x, x), Points(x=x[:-1] + 4)
    expected = kriging(model.theory("x"), given, domain)[1].diagonal() ** 0.5
    assert 0.85 < np.median(moments(model, domain, given)[1] / expected) < 1.25


@pytest.mark.parametrize("domain", [Grid(x=Axis(10, 1, 2)), Points(x=[10.0, 11])])
@pytest.mark.parametrize("method", [None, Step(cell=1.0)])
def test_a_process_that_is_observed_inside_a_cell_is_a_bridge(domain, method):
    model = Model(kernels.LevyProcess(), measures.Gaussian())
    mean, spread = moments(model, domain, on_line([2.0, 2.5], [10.2, 10.5]), method=method)
    assert np.allclose(spread, [0.44, 0.71], rtol=0.15) and np.allclose(
        mean, [1.96, 2.5], atol=0.12
    )


def test_a_nugget_inside_a_covariance_is_not_interpolated():
    grid = Grid(x=Axis(0, 100, 9))
    kernel = kernels.from_covariance(lambda r: np.exp(-r / 600) + 0.5 * (r == 0), grid)
    mean, spread = moments(Model(kernel, measures.Gaussian()), grid, on_line([2.0], [510]))
    assert (mean[5], spread[5]) == pytest.approx((1.31, 0.92), abs=0.14)


def test_a_kernel_that_varies_is_followed_from_site_to_site():
    kernel = kernels.Varying(kernels.Gaussian(1.0), lambda t: np.where(t["x"] < 20, 0.4, 4.0))
    model = Model(kernel, measures.Gaussian())
    spread = moments(model, LINE, on_line([0.0] * 4, [3.5, 7.5, 11.5, 30.5]))[1]
    c = [model.theory("x").covariance([0.0, 0.5], at=at) for at in (3.0, 30.0)]
    assert np.allclose(spread[[3, 30]], [(a - b * b / a) ** 0.5 for a, b in c], rtol=0.2)


def test_a_variable_learns_from_another_through_their_shared_noise():
    near, far = (Model(kernels.Gaussian(w), GAUSSIAN, noise="one") for w in (2.0, 60.0))
    variables = {
        "near": near,
        "far": far,
        "alone": Model(kernels.Pyramid(3.0), measures.Gamma(1.0)),
    }
    free = simulate(variables, LINE, seed=1)
    a, b = free.term(near), free.term(far)
    sim = simulate(variables, LINE, given={"near": on_line([7.0], [20])}, seed=1)
    gap = 7.0 - flat(free, "near")[0, 20]
    theory = near.theory("x")
    slopes = theory.covariance(np.array([-20.0, 0, 19]), other=far) / theory.variance()
    assert np.allclose((flat(sim, "far") - flat(b))[0, [0, 20, 39]], gap * slopes, rtol=0.05)
    assert flat(sim.term(near))[0, 20] == pytest.approx(7.0) != flat(a)[0, 20]
    assert np.array_equal(flat(sim, "alone"), flat(free, "alone"))


def test_several_observed_variables_are_all_honoured():
    variables = {"a": SMALL + Nugget(0.1), "b": transforms.Exp(0.1 * SMALL + 0.3 * WIDE)}
    given = {"b": on_line([1.5, 2.0], [3, 30]), "a": on_line([1.0, -2.0], [3, 9])}
    sim = simulate(variables, LINE, given=given, seed=1)
    assert np.allclose(flat(sim, "a")[0, [3, 9]], [1, -2])
    assert np.allclose(flat(sim, "b")[0, [3, 30]], [1.5, 2])


def test_only_the_increments_that_are_seen_change_and_they_give_the_field():
    grid, options = Grid(x=Axis(0, 1, 300)), {"method": Step(cell=1.0), "seed": 1}
    free = simulate(SMALL, grid, **options)
    sim = simulate(SMALL, grid, given=on_line([9.0], [100]), **options)
    changed = sim.increments().x[(sim.increments() != free.increments()).values]
    assert (changed.min(), changed.max()) == (96.5, 103.5)
    assert (sim.weights(x=100) * sim.increments()).sum().values == pytest.approx(9.0)


def test_a_window_is_part_of_a_larger_one_even_with_observations_outside_it():
    given, _ = sampled(WIDE + Nugget(0.2), LINE)
    whole, part = (
        flat(simulate(WIDE + Nugget(0.2), grid, given=given, seed=1))
        for grid in (LINE, Grid(x=Axis(10, 1, 9)))
    )
    assert np.allclose(whole[:, 10:19], part, rtol=0, atol=1e-9)


def test_weights_in_shards_give_the_same_field(monkeypatch):
    model = transforms.Positive(Model(kernels.Exponential(40.0), measures.Gaussian()) + Nugget(0.5))
    grid = Grid(x=Axis(0, 1, 4000))
    given, _ = sampled(model, grid, 70)
    expected = flat(simulate(model, grid, given=given, seed=1))
    monkeypatch.setattr(system, "_KEPT", 2000)
    monkeypatch.setattr(system, "_IN_SHARD", 2000)
    sim = simulate(model, grid, given=given, seed=1)
    assert 4 < len(sim._job.posterior.system.shards) < 70
    assert np.allclose(flat(sim), expected, rtol=0, atol=1e-5)


def test_dates_in_another_unit_and_coordinates_in_float32_find_their_points():
    grid = Grid(time=Axis("2020-01-01", 6, 9, unit="hours"), lon=Axis(140.0, 0.1, 9))
    model = Model(kernels.Gaussian({"time": 12.0, "lon": 0.3}), GAUSSIAN) + Nugget(1.0)
    places = Points(lon=np.float32([140.3]), time=["2020-01-02"], unit="days")
    sim = simulate(model, grid, given=Observations([2.5], places))
    assert sim.to_xarray().field[4, 3].values == pytest.approx(2.5)
