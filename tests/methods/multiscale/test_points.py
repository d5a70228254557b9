"""Many levels at scattered points: the stated error, the field itself, and covariances."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import spatial

from dfield import Axis, Grid, Model, Multiscale, Points, Simulation, kernels, measures, simulate
from tests.methods.multiscale import test_errors as known
from tests.methods.multiscale.levels import covariance, relative_error

GAUSSIAN, STABLE = measures.Gaussian(), measures.Stable(1.5)


def scattered(d, count, width=3000.0):
    return np.random.default_rng(d).uniform(-width / 3, width, (d, count))


def points(x):
    return Points(**dict(zip("wzyx"[-len(x) :], x, strict=True)))


def each(x):
    return [dict(zip("wzyx"[-len(x) :], column, strict=True)) for column in x.T.tolist()]


def values(sim):
    return sim.to_xarray().field.compute(scheduler="sync").values


CASES = [
    (*known.EXPONENTIAL, 0.5, 1, 0.05),
    (*known.EXPONENTIAL, 0.8, 2, 0.05),
    (*known.EXPONENTIAL, 1.5, 3, 0.1),
    (*known.PARABOLA, 1.9, 2, 0.02),
    (*known.PARABOLA, 1.0, 4, 0.3),
    (*known.SLOW, 1.3, 2, 0.05),
    (*known.SMALL, 2.0, 1, 0.002),
    (*known.BALL, 1.9, 1, 0.05),
    (*known.BALL, 1.3, 2, 0.05),
    (*known.rough(1), 2.0, 1, 0.05),
    (*known.rough(2), 1.3, 2, 0.05),
    (*known.rough(2), 2.0, 2, 0.05),
    (kernels.Exponential({"x": 1e4, "y": 20}), known.streak, 1.5, 2, 0.05),
    (kernels.Exponential({"x": 90, "y": 30}, angle=np.degrees(0.5)), known.turned, 1.5, 2, 0.05),
    (kernels.OrnsteinUhlenbeck(1 / 700), known.one_sided, 2.0, 1, 0.05),
    (kernels.OrnsteinUhlenbeck(1 / 700), known.one_sided, 1.5, 1, 0.001),
]


@pytest.mark.parametrize(("kernel", "function", "alpha", "d", "rtol"), CASES)
def test_the_error_is_as_stated(kernel, function, alpha, d, rtol):
    x = scattered(d, 4)
    x[:, 0] = 0.0
    sim = simulate(Model(kernel, measures.Stable(alpha)), points(x), method=Multiscale(rtol))
    span = {kernels.Ball: (0.03, 200, 2**17), kernels.Epanechnikov: (3, 2e3, 2**14)}.get(
        type(kernel), (1e-9, 1e7, 2**15)
    )
    span = (10.0, 2e5, 2**18) if function is known.streak else span  # few directions lie along it
    worst = max(relative_error(sim, function, alpha, t, None, *span) for t in each(x))
    assert 0.7 * sim.plan.relative_error <= worst <= sim.plan.relative_error <= rtol
    assert sim.plan.difference_error is None


@pytest.mark.parametrize(
    ("d", "hurst", "alpha"), [(1, 0.3, 2.0), (1, 0.8, 1.5), (1, 0.4, 1.5), (2, 0.6, 2.0)]
)
def test_a_fractional_field_has_its_error_near_to_0_and_far_from_it(d, hurst, alpha):
    kind, function = [
        (kernels.FractionalMotion, known.motion),
        (kernels.FractionalField, known.surface),
    ][d - 1]
    x = np.array([[1.1, -1.7, 300.0], [0.4, 1.2, -20.0]])[:d]
    sim = simulate(Model(kind(hurst, alpha), measures.Stable(alpha)), points(x))
    exact = function(hurst - d / alpha)
    found = [relative_error(sim, exact, alpha, t, None, 1e-11, 1e10, 2**14, True) for t in each(x)]
    assert 0.7 * sim.plan.relative_error <= max(found) <= sim.plan.relative_error <= 0.05


def test_the_absolute_error_of_a_fractional_field_is_that_of_its_furthest_point():
    """That point is not the outermost on either axis."""
    model = Model(kernels.FractionalField(0.7, 2), GAUSSIAN)
    plan = simulate(model, Points(y=[3, 100, 99, 2, -1], x=[100, 3, 99, -1, 2])).plan
    deviation = np.sqrt(model.theory(["y", "x"]).variance(at={"y": 99, "x": 99}))
    assert plan.error == pytest.approx(plan.relative_error * deviation, rel=0.03)


def clustered(d):
    """A dense cloud around 0, a repeated point, a line, and a few that are far from all."""
    rng = np.random.default_rng(3)
    line = np.outer(np.ones(d), np.linspace(200, 260, 40))
    far = rng.uniform(-1e7, 1e7, (d, 6))
    return np.hstack([np.zeros((d, 2)), far, line, rng.normal(0, 6, (d, 3000))])


FIELDS = {
    "gaussian": (2, kernels.Matern(0.8, 9.0), measures.Gaussian(0.3)),
    "nig": (2, kernels.Exponential({"y": 3, "x": 20}), measures.NormalInverseGaussian(1.0, 0.5)),
    "heavy": (1, kernels.OrnsteinUhlenbeck(0.1), measures.Stable(0.7)),
    "sum": (3, kernels.Epanechnikov(9.0), measures.Gaussian() + STABLE),
    "no split": (2, kernels.Gaussian(4.0), measures.TemperedStable(0.7, 1.0)),
    "from 0": (1, kernels.FractionalMotion(0.8, 1.5), STABLE),
    "surface": (2, kernels.FractionalField(0.6, 2.0), GAUSSIAN),
}


@pytest.mark.parametrize(("d", "kernel", "measure"), FIELDS.values(), ids=FIELDS)
def test_the_field_is_its_weights_times_the_plain_trees_increments(d, kernel, measure):
    x, options = clustered(d), {"seed": 5, "method": Multiscale(0.15)}
    sim = simulate(Model(kernel, measure), points(x), realizations=range(3, 5), **options)
    field, found, noise = values(sim), sim._approximation, sim._job.noise(slice(None))
    for point in (0, 4, 20, 50):
        terms = [
            (next(noise.levels({level: row.box}))[1] * row.weights).reshape(2, -1)
            for level in found.sums.rows
            for row in found._rows(found._node(point), level)
        ]
        gap = np.abs(np.hstack(terms).sum(axis=1) - field[:, point])
        assert (gap <= 1e-9 * np.abs(np.hstack(terms)).sum(axis=1)).all()
    np.testing.assert_array_equal(field[:, 0], field[:, 1])
    assert field[:, 0].any() == kernel._stationary
    chunks = {"point": 1700}
    apart = simulate(
        Model(kernel, measure), points(x), realizations=range(4, 5), chunks=chunks, **options
    )
    np.testing.assert_allclose(values(apart), field[1:], rtol=1e-7, atol=1e-9)


def test_dense_points_share_nodes_and_sparse_ones_do_not_and_both_give_one_field(monkeypatch):
    x, model = clustered(2), Model(kernels.Matern(1.5, 9.0), STABLE)
    together = simulate(model, points(x), seed=1)
    sums, routes = pickle.loads(pickle.dumps(together._job.terms[0].operator)), set()
    add = type(sums)._add
    monkeypatch.setattr(
        type(sums),
        "_add",
        lambda self, tiling, boxes, total: (
            routes.add(bool(tiling.tiles[boxes.level].by_nodes[boxes.tiles[0]])),
            add(self, tiling, boxes, total),
        ),
    )
    field = values(together)
    assert routes == {True, False}
    routes.clear()
    alone = values(simulate(model, points(x[:, 100:103]), seed=1))
    assert routes == {False}
    np.testing.assert_allclose(alone, field[100:103], rtol=1e-9)


def test_weights_and_increments_give_the_field_through_the_public_interface():
    sim = simulate(Model(kernels.Matern(1.5, 9.0), STABLE), points(scattered(2, 5, 40.0)), seed=2)
    products = (sim.weights(n, point=3) * sim.increments(n) for n in sim.plan.levels)
    assert np.isclose(sum(float(product.sum()) for product in products), values(sim)[3])


def test_points_see_the_realisation_of_a_grid_with_the_same_seed():
    grid = Grid(y=Axis(0, 1, 60), x=Axis(0, 1, 60))
    on_grid = simulate(Model(kernels.Matern(1.5, 30.0), GAUSSIAN), grid, seed=4)
    x = np.indices(grid.shape).reshape(2, -1)
    at_points = simulate(on_grid.model, points(x), seed=4)
    gap = values(at_points) - values(on_grid).ravel()
    assert np.sqrt(np.mean(gap**2)) < at_points.plan.error + on_grid.plan.error
    assert (
        np.std(values(simulate(on_grid.model, points(x), seed=5)) - values(on_grid).ravel()) > 0.3
    )


def test_a_non_negative_model_stays_so_and_has_its_mean():
    model = Model(kernels.Exponential(20.0), measures.Poisson(1e-3))
    field = values(simulate(model, points(scattered(2, 20_000)), seed=1))
    assert field.min() >= 0
    assert field.mean() == pytest.approx(2 * np.pi * 0.4, rel=0.04)


def spherical(r):
    u = np.minimum(r / 900, 1)
    return 0.59 * (1 - 1.5 * u + 0.5 * u**3) + 0.05 * (r == 0)


@pytest.mark.parametrize(
    ("function", "d"),
    [
        (spherical, 2),
        (spherical, 1),
        (lambda r: np.exp(-((r / 500) ** 2)) + 0.5 * np.isclose(r, 0), 2),
        (lambda r: np.exp(-r / 500), 2),
        (lambda r: 2.0 * (r == 0), 2),
    ],
)
def test_a_covariance_holds_between_stations(function, d):
    x = scattered(d, 155)
    x[:, 1], x[:, 2], x[:, 3] = x[:, 0], x[:, 0] + 0.5, x[:, 0] + 150
    kernel = kernels.from_covariance(function, points(x))
    sim = simulate(Model(kernel, GAUSSIAN), points(x))
    true = function(spatial.distance.cdist(x.T[:1], x.T))[0]
    lags = dict(zip(sim.domain.names, x[:, :3] - x[:, :1], strict=True))
    assert np.abs(sim.theory.covariance(lags) - true[:3]).max() <= kernel.mismatch * true[0]
    assert kernel.mismatch <= 1e-3
    found = [covariance(sim, [(1, {"point": 0})], [(1, {"point": i})]) for i in range(5)]
    np.testing.assert_allclose(found, true[:5], atol=0.005 * true[0])


def test_the_older_constructor_turns_to_many_levels_where_steps_cost_too_much():
    stations = points(scattered(2, 4))
    sim = Simulation(kernels.from_covariance(spherical, stations), GAUSSIAN, stations, seed=1)
    assert sim.method == Multiscale()
    np.testing.assert_array_equal(values(sim), values(simulate(sim.model, stations, seed=1)))


def test_what_costs_too_much_is_refused_with_a_tolerance_that_works():
    model, stations = Model(kernels.Ball(10.0), GAUSSIAN), points(scattered(2, 3))
    with pytest.raises(
        ValueError, match=r"rtol=0.001 would cost too much at points.*In reach: rtol=0.0"
    ):
        simulate(model, stations, method=Multiscale(0.001))
    with pytest.raises(ValueError, match="times as near to 0 as another"):
        simulate(Model(kernels.FractionalMotion(0.7, 2), GAUSSIAN), Points(x=[1e-14, 1.0]))
    with pytest.raises(ValueError, match="this far from 0"):
        simulate(Model(kernels.Gaussian(1.0), GAUSSIAN), Points(x=[0.0, 1e19]))
    with pytest.raises(ValueError, match="does not fade"):
        kernels.from_covariance(lambda r: 1 + np.exp(-r), stations)


def test_points_that_are_far_nearer_together_than_the_finest_cell_draw_a_warning():
    x = np.cumsum(np.full((1, 200), 0.5), axis=1)
    with pytest.warns(UserWarning, match="about 0.5 apart.*too smooth there; lower rtol"):
        sim = simulate(Model(kernels.OrnsteinUhlenbeck(1 / 700), GAUSSIAN), points(x))
    true = relative_error(sim, known.one_sided, 2.0, {"x": 50.0}, {"x": 50.5}, count=2**14)
    assert 0.5 < true <= sim._approximation.neighbours.error
    with pytest.warns(UserWarning, match="subtract an origin"):
        simulate(Model(kernels.FractionalMotion(0.3, 2), GAUSSIAN), points(x + 5e6))
    with warnings.catch_warnings(action="error"):
        simulate(Model(kernels.FractionalMotion(0.3, 2), GAUSSIAN), points(x))
        simulate(sim.model, points(x), method=Multiscale(0.005))


def test_one_narrow_kernel_among_thousands_is_measured():
    def function(t, x):
        radius = 20 - 17 * np.exp(-((t["x"] - 101) ** 2) * 1e4)
        return np.maximum(1 - (t["x"] - x["x"]) ** 2 / radius**2, 0)

    x = scattered(1, 20_000)
    x[0, 1234] = 101
    kernel = kernels.General(function, lambda t: {"x": (t["x"] - 24, t["x"] + 24)})
    sim = simulate(Model(kernel, GAUSSIAN), points(x))
    true = relative_error(sim, function, 2.0, {"x": 101.0}, None, 1e-3, 30, 2**14)
    assert true <= sim.plan.relative_error <= 0.05


def test_masked_coordinates_are_refused():
    with pytest.raises(ValueError, match="masked values"):
        Points(x=np.ma.masked_equal([1.0, -999.0], -999.0))
