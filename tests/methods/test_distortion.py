"""Transforms of laws that have atoms or pile up: right, or else with a warning that is true."""

import re
import warnings

import numpy as np
import pytest
from scipy import stats

from dfield import Axis, Exact, Grid, Model, Nugget, Points, check, kernels, measures, simulate
from dfield.transforms import Classes, Marginal, Pointwise, Positive

LINE = Grid(x=Axis(0, 0.5, 200_000))
APART = Points(x=np.arange(20_000) * 100.3)
COUNT = Model(kernels.Ball(40.0), measures.Poisson(0.02))
ENDLESS = Model(kernels.Exponential(1.0), measures.Poisson(0.1))


def test_thresholds_may_lie_on_the_values_of_a_count():
    variables = {
        "classes": Classes(COUNT, [0, 1, 2, 3]),
        "tenths": Classes(0.1 * COUNT, [0.3]),
        "excess": Positive(COUNT - 1),
        "two": Pointwise(lambda n: n == 2, COUNT),
    }
    with warnings.catch_warnings(action="error"):
        ds = simulate(variables, APART, seed=3).to_xarray().compute()
    law, margin = stats.poisson(1.6), 4 * 0.5 / np.sqrt(20_000)
    shares = [*((ds.classes <= k).mean() for k in range(4)), 1 - ds.tenths.mean()]
    assert np.allclose(shares, law.cdf([0, 1, 2, 3, 3]), atol=margin)
    assert np.allclose(
        [(ds.excess == 0).mean(), ds.two.mean()], [law.cdf(1), law.pmf(2)], 0, margin
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_such_classes_pass_the_check(sign):
    classes = Classes(sign * Model(kernels.Ball(1.0), measures.Poisson(0.8)), [sign])
    assert check(simulate(classes, LINE, seed=1).to_xarray())


@pytest.mark.parametrize(
    ("transform", "method"), [(Positive, Exact()), (lambda x: Marginal(x, stats.lognorm(1)), None)]
)
def test_the_zeros_of_a_cut_kernel_are_foretold(transform, method):
    with pytest.warns(UserWarning, match="not have the model's law.*bounded support") as caught:
        sim = simulate(transform(ENDLESS), LINE, seed=3, method=method)
    told = float(re.search(r"at (\S+) % of the points", str(caught[0].message))[1]) / 100
    values = sim.to_xarray().field.values
    assert abs((values <= values.min() + 1e-12).mean() - told) < 0.02 < told


def test_the_remedies_leave_no_warning():
    bounded = Classes(Model(kernels.Epanechnikov(40.0), measures.Poisson(0.01)), [0])
    with pytest.warns(UserWarning, match=r"Use the method Exact\(\)"):
        simulate(bounded, APART)
    with warnings.catch_warnings(action="error"):
        dry = simulate(bounded, APART, seed=1, method=Exact()).to_xarray().field == 0
        blurred = Positive(ENDLESS + Nugget(0.01))
        zero = simulate(blurred, LINE, seed=1).to_xarray().field == 0
    assert abs(dry.mean() - np.exp(-0.8)) < 0.015
    assert abs(zero.mean() - blurred.theory("x").cdf(0.0)) < 0.015
