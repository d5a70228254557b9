"""A kernel, a measure and a method from outside the package."""

import json
from dataclasses import dataclass

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import dfield
from dfield import Axis, Grid, Model, Points, Step, kernels, measures, simulate
from dfield._methods.base import Method, on_lattice
from dfield._weights import Lattice
from tests.twins import assert_as_promised, field, weighted_sums

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error")
LINE = Grid(x=Axis(0, 0.25, 40))


@dataclass(frozen=True)
class Cone(kernels.RadialKernel):
    radius: float

    size_field = "radius"
    compact = True

    def shape(self, squared):
        return 1 - np.sqrt(squared)


@dataclass(frozen=True)
class Laplace(measures.Measure):
    shape: float

    def sample(self, random, volume):
        return random.gamma(self.shape * volume) - random.gamma(self.shape * volume)

    def cumulant(self, u):
        return -self.shape * np.log(1 + u * u)


@dataclass(frozen=True)
class Halved(Method):
    def approximate(self, problem):
        cell = problem.steps / 2
        return on_lattice(problem, Lattice(problem.kernel, problem.space, cell, "center", 1.0))


def test_all_three_run_to_zarr_on_a_cluster_and_pass_the_check(tmp_path, loopback_client):
    grid = Grid(y=Axis(0, 1, 400), x=Axis(0, 1, 400))
    options = {"method": Halved(), "seed": 1, "chunks": {"y": 200, "x": 200}}
    sim = simulate(Model(Cone(2.5), Laplace(0.3)), grid, **options)
    with dask.config.set(scheduler=loopback_client):
        sim.to_zarr(tmp_path / "own.zarr")
    stored = xr.open_zarr(tmp_path / "own.zarr")
    assert np.array_equal(stored.field, field(sim))
    assert float(stored.field.var()) == pytest.approx(0.6 * np.pi * 2.5**2 / 6, rel=0.05)
    assert json.loads(stored.attrs["method"]) == {"type": f"{__name__}:Halved"}
    assert dfield.check(tmp_path / "own.zarr", model=sim).verdict == "pass"


def test_classes_that_no_worker_can_import_travel_by_value(loopback_client):
    class Bump(kernels.StationaryKernel):
        def __init__(self, width):
            self.width = width

        def profile(self, lag):
            return np.exp(-((lag["x"] / self.width) ** 2))

    class Counts(measures.Measure):
        def sample(self, random, volume):
            return random.poisson(volume)

        def cumulant(self, u):
            return np.exp(1j * u) - 1

    sim = simulate(Model(Bump(1.0), Counts()), Points(x=[0.0, 0.7]), seed=1)
    assert "Bump(width=1.0)" in str(sim.plan)
    assert np.array_equal(sim.to_xarray().field.compute(scheduler=loopback_client), field(sim))


class Drifting(kernels.Kernel):
    def values(self, t, x):
        return np.exp(-np.abs(x["x"] - 1.5 * t["x"]))


class Tiny(kernels.StationaryKernel):
    def profile(self, lag):
        return np.exp(-((lag["x"] / 1e-5) ** 2))


class Dome(kernels.RadialKernel):
    compact = True

    def shape(self, squared):
        return np.sqrt(1 - squared)


@pytest.mark.parametrize(
    ("kernel", "step", "variance"),
    [(Drifting(), 0.25, 1.0), (Tiny(), 2e-6, 1e-5 * np.sqrt(np.pi / 2)), (Dome(), 0.25, 4 / 3)],
)
def test_the_one_required_method_is_enough(kernel, step, variance):
    grid = Grid(x=Axis(0, step, 6))
    sim = simulate(Model(kernel, measures.Gaussian()), grid, method=Step(rtol=0.05), seed=1)
    assert sim.theory.variance() == pytest.approx(variance, rel=1e-4)
    assert float((sim.weights(x=5 * step) ** 2).sum()) * sim.plan.cell["x"] == pytest.approx(
        variance, rel=0.02
    )
    assert_as_promised(field(sim), *weighted_sums(sim))


class Gaussian(kernels.Gaussian):
    """Another formula under a built-in's name, with that one's closed forms to inherit."""

    def shape(self, squared):
        return np.exp(-squared * squared)


def test_a_subclass_is_never_taken_for_the_built_in(tmp_path):
    store, method = tmp_path / "own.zarr", Step(node="average")
    own = simulate(Model(Gaussian(2.0), measures.Gaussian()), LINE, method=method, seed=1)
    weights = own.weights(x=0)
    assert np.abs(weights - np.exp(-((weights.x / 2) ** 4))).max() < 0.01
    assert own.plan.error_bound is None
    own.to_zarr(store)
    plain = Model(kernels.Gaussian(2.0), measures.Gaussian())
    with pytest.raises(ValueError, match="holds a different field: kernel is"):
        simulate(plain, LINE, method=method, seed=1).to_zarr(store)
    with pytest.raises(ValueError, match="give the spec file"):
        dfield.check(store)


class Quartic:
    def shape(self, squared):
        return np.exp(-squared * squared)


class Mixed(Quartic, kernels.Gaussian):
    pass


class Truncated(kernels.Gaussian):
    compact = True


class Tent(kernels.Epanechnikov):
    """It reaches twice as far as its parent."""

    def profile(self, lag):
        return 1 - np.abs(lag["x"]) / (2 * self.radius)

    def extent(self, space):
        return np.array([-2 * self.radius]), np.array([2 * self.radius])


@pytest.mark.parametrize(
    ("kernel", "variance"),
    [
        (Mixed(2.0), 4 * special.gamma(1.25) / 2**0.25),
        (Truncated(2.0), 2 * np.sqrt(np.pi) * special.erf(1)),
        (kernels.Varying(Tent(2.0)), 8 / 3),
    ],
)
def test_a_mixin_or_another_support_ends_the_parents_closed_forms(kernel, variance):
    method = Step(cell=0.125, node="average")
    sim = simulate(Model(kernel, measures.Gaussian()), LINE, method=method)
    assert sim.plan.error_bound is None
    assert sim.theory.variance() == pytest.approx(variance, rel=1e-4)
    assert float((sim.weights(x=0) ** 2).sum()) / 8 == pytest.approx(variance, rel=2e-3)


@pytest.mark.parametrize(
    ("kind", "name", "edit", "message"),
    [
        (Cone, "shape", lambda self, squared: 1 - squared, "kernel's function"),
        (Laplace, "sample", lambda s, r, v: -r.gamma(v) + r.gamma(v), "measure's function"),
    ],
)
def test_an_edited_class_is_told_by_its_fingerprint(
    tmp_path, monkeypatch, kind, name, edit, message
):
    def run():
        simulate(Model(Cone(2.0), Laplace(1.0)), LINE, seed=1).to_zarr(tmp_path / "own.zarr")

    run()
    monkeypatch.setattr(kind, name, edit)
    with pytest.raises(ValueError, match=message):
        run()


SPEC = """
seed = 1
kernel = { type = "tests.test_extending:Cone", radius = 2 }
measure = { type = "sum", terms = [{ type = "tests.test_extending:Laplace", shape = 1.0 }] }
grid.x = { start = 0, step = 0.25, size = 40 }
"""


def test_a_spec_names_a_subclass_and_a_store_never_loads_it(tmp_path):
    spec = tmp_path / "own.toml"
    spec.write_text(SPEC)
    sim = dfield.load_spec(spec)
    expected = field(
        simulate(Model(Cone(2.0), measures.Sum([Laplace(1.0)])), LINE, method=Step(), seed=1)
    )
    assert np.array_equal(field(sim), expected)
    sim.to_zarr(tmp_path / "own.zarr")
    with pytest.warns(UserWarning, match="fill in the blanks.*kernel.type, which was the class"):
        text = dfield.stored_spec(tmp_path / "own.zarr")
    for name in ("Cone", "Laplace"):
        text = text.replace('function = ""', f'function = "tests.test_extending:{name}"', 1)
    spec.write_text(text)
    assert np.array_equal(field(dfield.load_spec(spec)), expected)
    spec.write_text(SPEC.replace(":Cone", ":Laplace"))
    with pytest.raises(ValueError, match="is not a subclass of Kernel"):
        dfield.load_spec(spec)


@pytest.mark.parametrize(
    "known",
    [
        measures.Gamma(2e-4, 3e3),
        measures.Gaussian(-5.0, 1e-3),
        measures.NormalInverseGaussian(2.0, 1.0),
        measures.CompoundPoisson(1e-5, stats.expon(scale=1e6)),
        measures.Stable(1.5, 0.5, 3.0),
        measures.Stable(0.6),
        measures.Stable(1.9) + measures.Gaussian(variance=1e3),
    ],
    ids=repr,
)
def test_moments_and_the_norm_follow_from_the_cumulant(known):
    class Own(measures.Measure):
        def cumulant(self, u):
            return known.cumulant(u)

    for name in ("unit_mean", "unit_variance"):
        expected = getattr(known, name)()
        assert getattr(Own(), name)() == (expected and pytest.approx(expected, rel=1e-4))
    if isinstance(known, measures.Stable):
        assert Own().norms() == [pytest.approx(known.norms()[0])]


def test_a_naive_cumulant_keeps_its_moments():
    assert Laplace(0.3).unit_variance() == pytest.approx(0.6, rel=1e-6)
    assert Laplace(0.3).unit_mean() == 0


@pytest.mark.parametrize("mean", [0.0, 0.1, -200.0])
@pytest.mark.parametrize(
    "centred",
    [
        lambda u: 3 * (np.exp(1j * u) - 1 - 1j * u),
        lambda u: -0.7 * np.log(1 - 1j * u / 3) - 0.7j * u / 3,
        lambda u: (np.exp(1j * u) - 1) / (1j * u) - 1 - 0.5j * u,
        measures.TemperedStable(1.5, 2.0, 1.0).cumulant,
        measures.Stable(1.5, 0.5).cumulant,
        measures.Stable(1.02, -1.0).cumulant,
    ],
    ids=["counts", "gamma", "uniform jumps", "tempered", "stable", "nearly cauchy"],
)
def test_the_mean_of_a_skewed_measure_is_not_its_drift(centred, mean):
    class Own(measures.Measure):
        def cumulant(self, u):
            return centred(u) + 1j * mean * u

    assert Own().unit_mean() == pytest.approx(mean, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (lambda s, random, volume: random.normal(0, 1.2 * volume), "other increments than"),
        (lambda s, random, volume: random.normal(0, volume**2), "other increments than"),
        (
            lambda s, random, volume: np.random.default_rng(0).normal(size=random.shape) / 2,
            "other than",
        ),
        (lambda s, random, volume: 0.0, "must return real numbers in the shape"),
        (measures.Measure.sample, "needs a method sample"),
    ],
)
def test_a_wrong_sampler_is_refused_before_any_work(sample, message):
    wrong = type(
        "Wrong", (measures.Measure,), {"sample": sample, "cumulant": lambda s, u: -u * u / 2}
    )
    inside = measures.Inhomogeneous(wrong() + measures.Gaussian(), 1.0)
    for measure in (wrong(), inside):
        with pytest.raises((ValueError, TypeError), match=message):
            simulate(Model(Cone(2.0), measure), LINE, method=Step())


def test_an_own_measure_takes_a_density():
    fading = measures.Inhomogeneous(Laplace(2.0), lambda x: 1.0 + (x["x"] > 5))
    sim = simulate(Model(Cone(2.0), fading), LINE, seed=1, realizations=4000)
    expected = [sim.theory.variance(at=x) for x in (0.0, 9.75)]
    assert expected == pytest.approx([4 * 4 / 3, 8 * 4 / 3], rel=1e-4)
    assert field(sim).var(axis=0)[[0, -1]] == pytest.approx(expected, rel=0.1)


def test_a_subclass_of_a_measure_draws_its_own_law():
    class Negated(measures.Gamma):
        def sample(self, random, volume):
            return -random.gamma(self.shape * volume, self.rate)

        def cumulant(self, u):
            return super().cumulant(-u)

    sim = simulate(Model(kernels.Ball(0.5), Negated(2.0)), LINE, seed=1, realizations=500)
    assert sim.theory.mean() == pytest.approx(-2.0, rel=1e-5)
    assert sim.theory.cdf(-1.0) == pytest.approx(stats.gamma(2).sf(1.0), rel=1e-4)
    assert field(sim).mean() == pytest.approx(-2.0, abs=0.1)


def test_a_subclass_of_a_sum_is_not_drawn_as_its_terms():
    class Negated(measures.Sum):
        def sample(self, random, volume):
            return -random.gamma(2 * volume)

        def cumulant(self, u):
            return super().cumulant(-u)

    model = Model(kernels.Ball(0.5), Negated([measures.Gamma(1.0)] * 2))
    values = field(simulate(model, LINE, seed=1, realizations=500))
    assert values.mean() == pytest.approx(-2.0, abs=0.1)


def test_a_moving_average_whose_values_change_is_one_no_longer():
    class Growing(kernels.Pyramid):
        def values(self, t, x):
            return (1 + t["x"]) * super().values(t, x)

    own, plain = (
        simulate(Model(kind(2.0), measures.Gaussian()), LINE, method=Step(), seed=1)
        for kind in (Growing, kernels.Pyramid)
    )
    assert np.allclose(field(own), (1 + np.arange(40) / 4) * field(plain))
    assert own.theory.variance(at=2.0) == pytest.approx(9 * plain.theory.variance())


@pytest.mark.parametrize(
    ("base", "name"),
    [(kernels.Kernel, "anchor"), (kernels.Kernel, "bounds"), (measures.Measure, "nonnegative")],
)
def test_a_parameter_may_not_hide_a_member(base, name):
    with pytest.raises(TypeError, match=f"cannot have a parameter '{name}'"):
        type("Own", (base,), {"__annotations__": {name: float}})
