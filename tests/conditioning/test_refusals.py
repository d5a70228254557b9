"""Observations that cannot be honoured get an error that names the cause."""

import re

import numpy as np
import pytest

from dfield import (
    Axis,
    Grid,
    Model,
    Nugget,
    Observations,
    Points,
    Step,
    kernels,
    measures,
    simulate,
    transforms,
)
from tests.conditioning.setups import GAUSSIAN, LINE, NIG, flat, on_line

BUMP = kernels.Epanechnikov(4.0)
ROCK, ONE = Model(BUMP, GAUSSIAN), on_line([1.0], [3])
pytestmark = pytest.mark.usefixtures("no_computing")


@pytest.mark.parametrize(
    ("model", "given", "message"),
    [
        (
            Model(BUMP, measures.Stable(1.3, 0.5, 2.0)),
            ONE,
            r"works is measures.Stable\(1.3, scale=2\)",
        ),
        (Model(BUMP, measures.Gamma(2.0)), ONE, "NormalInverseGaussian.*transforms.Exp"),
        (Model(BUMP, GAUSSIAN + measures.Poisson(1.0)), ONE, "not this Poisson"),
        (
            Model(BUMP, measures.Inhomogeneous(NIG, lambda x: x["x"] ** 2)),
            ONE,
            "only the first may vary",
        ),
        (transforms.Pointwise(np.sin, ROCK), ONE, "Pointwise"),
        (transforms.Exp(ROCK) + Nugget(1.0), ONE, "inside one transform"),
        (transforms.Exp(ROCK), on_line([1, 0, -1], [1, 2, 3]), "value 0 at x=2.0, nor 1 more"),
        (transforms.Positive(ROCK), on_line([-2.0], [1], 0.1), "cannot give the value -2"),
        (transforms.Classes(ROCK, [0, 1]), on_line([0.5], [1]), "cannot give the value 0.5"),
        (transforms.Marginal(ROCK, [1, 2, 3]), on_line([4.0], [1]), "cannot give the value 4"),
        (
            transforms.Marginal(ROCK, np.repeat([1, 2, 5], 9)),
            on_line([1, 3, 4, 5], [1, 4, 7, 9]),
            "cannot give the value 3 at x=4.0, nor 1 more",
        ),
        (ROCK, Observations([1.0], Points(y=[1.0])), r"axes \('y',\)"),
        (ROCK, Observations([1.0], Points(x=["2020-01-01"], unit="days")), "holds dates"),
        (ROCK, on_line([1.0, 2.0], [3, 3.0001]), "x=3.0 and at x=3.0001 differ"),
        (Model(kernels.LevyProcess(), GAUSSIAN), on_line([1.0, 2.0], [0, 5]), "x=0.0.*as good as"),
        (ROCK, on_line(np.ones(100_001), np.arange(100_001)), "at most 100,000"),
        (Model(BUMP, NIG), on_line(np.ones(5000), np.arange(5000)), "chain takes at most 4,096"),
        (transforms.Positive(ROCK), on_line(np.zeros(5000), np.arange(5000)), "5,000 .* zeros"),
        ({"a": ROCK, "b": 2 * ROCK}, ONE, "say which"),
        ({"rock": ROCK}, {"rokc": ONE}, "did you mean 'rock'"),
        ({"a": ROCK, "b": 0 * ROCK + 1}, {"b": ONE}, "'b' cannot be conditioned: nothing"),
    ],
)
def test_refused(model, given, message):
    with pytest.raises(ValueError, match=message):
        simulate(model, LINE, given=given)


@pytest.mark.parametrize("given", [[1.0], {}, {"field": [1.0]}])
def test_given_must_be_observations(given):
    with pytest.raises(TypeError, match=r"Observations\(values, points\)"):
        simulate(ROCK, LINE, given=given)


@pytest.mark.parametrize("measure", [measures.Gamma(2.0, 3.0), measures.Poisson(0.2)])
def test_the_measure_that_is_offered_works_and_has_the_same_mean_and_variance(measure):
    with pytest.raises(ValueError) as caught:
        simulate(Model(BUMP, measure), LINE, given=ONE)
    numbers = re.search(r"measures.NormalInverseGaussian\((.*?)\)", str(caught.value))[1]
    offered = measures.NormalInverseGaussian(*map(float, numbers.split(",")))
    assert offered.unit_variance() == pytest.approx(measure.unit_variance(), rel=0.05)
    assert offered.unit_mean() == pytest.approx(measure.unit_mean(), rel=0.05)
    assert offered.beta > 0 and "chains" in str(
        simulate(Model(BUMP, offered), LINE, given=ONE).plan
    )


def test_data_that_the_model_finds_absurd_get_a_warning():
    with pytest.warns(UserWarning, match="times as much as the model says, above all that at x=9"):
        simulate(ROCK, LINE, given=on_line([1.0, 500.0], [0, 9]))


def test_observations_out_of_reach_get_a_warning():
    with pytest.warns(UserWarning, match="they span x 900 to 950, and it spans x 0 to 39"):
        simulate(ROCK, LINE, given=on_line([1.0, 2.0], [900, 950]))


def test_a_grid_that_is_coarse_across_a_slanted_kernel_gets_a_warning():
    model = Model(kernels.Matern(1.5, {"y": 1.0, "x": 10.0}, angle=35), measures.Gaussian())
    given = Observations([0.0, 0.0], Points(y=[3.5, 6.2], x=[3.5, 7.7]))
    with pytest.warns(UserWarning, match="coarse across this long, slanted kernel"):
        simulate(model, Grid(y=Axis(0, 1, 9), x=Axis(0, 1, 9)), given=given)


def test_a_blend_refuses_observations_outside_its_grid():
    grid = Grid(y=Axis(0, 1, 30), x=Axis(0, 1, 30))
    model = Model(kernels.Varying(kernels.Gaussian(4.0), lambda t: 1 + t["x"] / 200), GAUSSIAN)
    with pytest.raises(ValueError, match="outside the grid, as at y=40, x=3"):
        simulate(model, grid, given=Observations([1.0], Points(y=[40], x=[3])))


def test_a_process_may_be_observed_where_it_begins():
    model = Model(kernels.LevyProcess(), measures.Gaussian())
    sim = simulate(model, LINE, given=on_line([0.0, 2.0], [0, 5]), method=Step())
    assert flat(sim)[0, [0, 5]] == pytest.approx([0, 2])
