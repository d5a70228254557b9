"""Subclasses as they were written against dfield 0.1."""

from dataclasses import dataclass, make_dataclass

import numpy as np
import pytest

from dfield import Axis, Grid, Simulation, Step, kernels, measures
from dfield._random.gamma import gamma
from dfield._random.gaussian import gaussian
from tests.twins import field

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error")
LINE = Grid(x=Axis(0, 0.25, 24))
BUMP = kernels.Epanechnikov(1.0)


@dataclass(frozen=True)
class Laplace(measures.Measure):
    s: float

    def draw_on(self, stream, cells, volume):
        variance = self.s**2 * gamma(stream.branch(0), cells.index, volume, 1.0)
        return gaussian(stream.branch(1), cells.index, 0.0 * volume, variance)

    def cumulant(self, u, x=None):
        return -np.log1p(self.unit_variance() * u * u / 2)

    def unit_variance(self, x=None):
        return self.s**2


def run(kernel=BUMP, measure=None, **options):
    return Simulation(kernel, measure or measures.Gaussian(), LINE, seed=1, **options)


@pytest.mark.parametrize(
    ("parent", "arguments"),
    [
        (measures.Gamma, [1.0]),
        (measures.Poisson, [2.0]),
        (measures.Stable, [1.5, 0.3]),
        (measures.Stable, [1.5, lambda x: np.cos(x["x"])]),
        (measures.VarianceGamma, [1.0, 0.5]),
        (measures.Sum, [[measures.Gamma(1.0), measures.Gaussian()]]),
        (Laplace, [2.0]),
    ],
)
def test_a_cumulant_for_the_same_law_keeps_all_of_the_parent(parent, arguments):
    class Own(parent):
        def cumulant(self, u, x=None):
            return super().cumulant(u, x)

    own, plain = (run(measure=kind(*arguments)) for kind in (Own, parent))
    assert np.array_equal(field(own), field(plain))
    assert (own.plan.norm, own.plan.error) == (plain.plan.norm, plain.plan.error)
    assert own.measure.nonnegative == plain.measure.nonnegative


def test_a_formula_that_loses_digits_is_the_same_law():
    class Own(measures.Poisson):
        def cumulant(self, u):
            return self.intensity * (np.exp(1j * u) - 1)

    assert Own(2.0).point_intensity() == 2.0


@pytest.mark.parametrize(("parent", "size"), [(measures.Stable, 1.234), (measures.Poisson, 2.0)])
def test_a_shift_keeps_the_norm_and_not_the_mean(parent, size):
    class Shifted(parent):
        def draw_on(self, stream, cells, volume):
            return super().draw_on(stream, cells, volume) - volume

        def cumulant(self, u, x=None):
            return super().cumulant(u, x) - 1j * u

    own, plain = Shifted(size), parent(size)
    assert own.norms() == plain.norms()
    assert own.unit_mean() == pytest.approx(plain.unit_mean() - 1, rel=1e-4)
    assert (own.stable_law(), own.nonnegative, own.point_intensity()) == (None, False, np.inf)
    ours, theirs = (run(measure=one, method=Step()) for one in (own, plain))
    assert np.allclose(field(ours), field(theirs) - float(theirs.weights(x=0).sum()) / 4)


@pytest.mark.parametrize(
    "plain",
    [measures.Gamma(1.0), measures.Stable(1.5), measures.Gamma(1.0) + measures.Gaussian()],
    ids=repr,
)
def test_another_cumulant_needs_another_sampler(plain):
    class Stated(type(plain)):
        def cumulant(self, u, x=None):
            return super().cumulant(2 * u, x)

    class Drawn(Stated):
        def draw_on(self, stream, cells, volume):
            return 2 * super().draw_on(stream, cells, volume)

    arguments = plain._arguments()
    with pytest.raises(ValueError, match="other increments than its cumulant"):
        run(measure=Stated(**arguments))
    own = run(measure=Drawn(**arguments))
    assert np.allclose(field(own), 2 * field(run(measure=plain)))
    assert own.plan.error == pytest.approx(2 * run(measure=plain).plan.error, rel=1e-3)


def test_a_measure_may_give_draw_alone():
    class White(measures.Measure):
        def draw(self, stream, cells):
            return gaussian(stream, cells.index, 0.0, cells.volume)

        def cumulant(self, u, x=None):
            return -u * u / 2

    assert np.array_equal(field(run(measure=White())), field(run()))


@dataclass(frozen=True)
class Bell(kernels.StationaryKernel):
    def profile(self, lag):
        return np.exp(-(lag["x"] ** 2))


class Quartic(kernels.Gaussian):
    def shape(self, squared):
        return np.exp(-squared * squared)


def with_parameter(parent, name, default):
    """A second parameter follows, which has a default only if the first has."""
    fields = [(name, float, *default), ("other", float, *default)]
    return make_dataclass("Own", fields, bases=(parent,), frozen=True)


@pytest.mark.parametrize("name", ["stationary", *kernels.Kernel._hideable, "custom"])
def test_a_kernels_parameter_may_have_the_name_of_a_method(name):
    default = [0.0] * (name == "custom")  # which had one in 0.1 too
    own = with_parameter(Bell, name, default)(0.0, 1.0)
    ours, plain = (run(kernel, method=Step(node="average")) for kernel in (own, Bell()))
    assert np.array_equal(field(ours), field(plain))
    assert ours.theory.variance() == pytest.approx(np.sqrt(np.pi / 2), rel=1e-4)
    assert (getattr(own, name), own.description()[name]) == (0.0, 0.0)


@pytest.mark.parametrize("name", ["autocorrelation", "averages", "scales", "custom"])
def test_a_parameter_brings_no_closed_form_of_another_formula_back(name):
    members = {"shape": Quartic.shape}
    fields = [(name, float, 0.0)]
    own = make_dataclass("Own", fields, bases=(kernels.Gaussian,), namespace=members, frozen=True)
    ours, plain = (run(kind(1.0), method=Step(node="average")) for kind in (own, Quartic))
    assert np.array_equal(field(ours), field(plain))
    assert ours.theory.variance() == plain.theory.variance()


@pytest.mark.parametrize("name", ["sample", "points", "scatter", "splits"])
def test_a_measures_parameter_may_have_the_name_of_a_method(name):
    for parent, default in [(measures.Poisson, []), (measures.NormalInverseGaussian, [3.0])]:
        own = with_parameter(parent, name, default)(2.0, **{name: 3.0, "other": 1.0})
        assert np.array_equal(field(run(measure=own)), field(run(measure=parent(2.0))))


@pytest.mark.parametrize("parent", [measures.Gamma, measures.NormalInverseGaussian])
@pytest.mark.parametrize("helper", [lambda self, n: [0] * n, lambda self, rng, size: [0] * size])
def test_a_helper_named_sample_is_not_the_sampler(parent, helper):
    own = type("Own", (parent,), {"sample": helper})
    assert np.array_equal(field(run(measure=own(1.0))), field(run(measure=parent(1.0))))


def test_only_an_argument_that_is_kept_can_hide_a_method():
    class Wide(kernels.Epanechnikov):
        def __init__(self, extent):
            super().__init__(extent / 2)

    class Hiding(kernels.Epanechnikov):
        def __init__(self, extent):
            self.extent = extent

    assert np.allclose(field(run(Wide(2.0))), field(run()))
    assert Wide(2.0).description() == BUMP.description() | {"type": f"{__name__}:Wide"}
    with pytest.raises(TypeError, match="cannot have a parameter 'extent'"):
        Hiding(2.0)
