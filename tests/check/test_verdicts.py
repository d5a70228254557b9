"""Right fields pass and wrong ones fail."""

from collections import Counter

import numpy as np
import pytest
from scipy import stats

from dfield import Axis, Grid, Points, Simulation, Step, Wavelet, check, kernels, measures
from tests.check.rates import CASES, STABLE, grid, simulation, variants, verdicts

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error", "error::RuntimeWarning")

WRONG = [(name, kind) for name, case in CASES.items() for kind in variants(case) if kind != "right"]


@pytest.mark.parametrize("name", CASES)
def test_right_fields_pass(name):
    assert verdicts(CASES[name], [CASES[name]], range(5)) == {"pass": 5}


@pytest.mark.parametrize(("name", "kind"), WRONG)
def test_ten_per_cent_off_in_either_direction_fails(name, kind):
    assert verdicts(CASES[name], variants(CASES[name])[kind], range(2)) == {"fail": 2}


@pytest.mark.parametrize(
    ("measure", "size"), [(measures.Stable(0.8, 1), 6000), (measures.Poisson(0.003), 20_000)]
)
def test_false_alarms_are_no_more_frequent_than_stated(measure, size):
    """A box kernel has the widest dependence for its size, and rare events the most skew."""
    case, count, rate = (kernels.Ball(8.0), measure, grid(size)), 60, 0.1
    model, fields = simulation(*case, None), simulation(*case, count).to_xarray().load()
    found = Counter(
        check(fields.isel(realization=k), model=model, false_alarm=rate).verdict
        for k in range(count)
    )
    assert found["fail"] <= stats.binom.ppf(0.95, count, rate)
    assert found["pass"] == 0  # too little data for that


def test_the_stated_sensitivity_is_real():
    """A Gaussian measure of mean 0 shows more noise in |φ| alone, which is the hardest case."""
    case = (kernels.Epanechnikov(4.0), measures.Gaussian(), grid(20_000), None)
    change = check(simulation(*case).to_xarray()).sensitivity
    assert 0.05 < change < 0.3
    louder = (case[0], measures.Gaussian(variance=1 + change), *case[2:])
    assert verdicts(case, [louder], range(30))["fail"] >= stats.binom.ppf(0.01, 30, 0.9)


def test_the_right_values_in_the_wrong_order_fail():
    dataset = simulation(*CASES["stable 1.5, 1-D"]).to_xarray().load()
    np.random.default_rng(0).shuffle(dataset.field.values)
    report = check(dataset)
    assert report.verdict == "fail"
    assert max(row.deviation for row in report.comparisons if row.quantity == "X") < 1


def ellipse(angle):
    return kernels.Epanechnikov({"y": 2.0, "x": 5.0}, angle=angle)


def ramp(slope):
    return measures.Inhomogeneous(measures.Gaussian(), lambda x: 1 + slope * np.tanh(x["x"] - 20))


def fading(rate):
    return kernels.General(lambda t, x: np.exp(-rate * t["x"] * x["s"]), {"s": (0, 3)})


SCATTERED = Points(x=np.random.default_rng(0).uniform(0, 64, 16))
BACKWARDS = Grid(t=Axis("2024-01-01", -1, 2**17, unit="hours"))
RING = Grid(x=Axis(0, 1, 12, periodic=True))
BUMP = kernels.Epanechnikov(3.0)

#: A function of one parameter that gives a Simulation's arguments, its right value and a wrong one.
MODELS = {
    "mirrored angle": (lambda p: (ellipse(p), STABLE, grid(600, 600), {}), 30, -30),
    "shots on a ring": (
        lambda p: (kernels.Pyramid(5.5), measures.Poisson(p), RING, {"realizations": 20_000}),
        0.3,
        0.33,
    ),
    "skewness": (lambda p: (BUMP, measures.Stable(1, p), grid(2**17), {}), 0.5, 0.3),
    "very heavy tails": (lambda p: (BUMP, measures.Stable(p), grid(2**17), {}), 0.2, 0.22),
    "fine cells": (
        lambda p: (BUMP, measures.Gamma(p), grid(2**17), {"method": Step(0.25)}),
        1,
        1.1,
    ),
    "wavelet": (
        lambda p: (
            BUMP,
            measures.Stable(p),
            grid(2**17),
            {"method": Wavelet(), "dtype": "float32"},
        ),
        1.5,
        1.35,
    ),
    "descending dates": (
        lambda p: (kernels.OrnsteinUhlenbeck(p), measures.Stable(1.2, 1), BACKWARDS, {}),
        0.5,
        0.6,
    ),
    "kernels that meet round a period": (
        lambda p: (kernels.Ball(p), STABLE, RING, {"realizations": 20_000}),
        4.9,
        3.9,
    ),
    "mirrored density": (lambda p: (BUMP, ramp(p), grid(41), {"realizations": 4000}), 0.2, -0.2),
    "general": (
        lambda p: (fading(p), STABLE, grid(6), {"realizations": 20_000, "method": Step(0.1)}),
        0.2,
        0.25,
    ),
    "cell that does not divide the step": (
        lambda p: (
            BUMP,
            measures.Stable(p),
            grid(200),
            {"realizations": 1000, "method": Step(0.7)},
        ),
        1.5,
        1.35,
    ),
    "exact at points": (
        lambda p: (BUMP, measures.Poisson(p), SCATTERED, {"realizations": 3000}),
        0.5,
        0.55,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_other_models(name):
    arguments, *values = MODELS[name]
    right, wrong = (Simulation(*parts, seed=1, **more) for *parts, more in map(arguments, values))
    assert check(right.to_xarray(), model=right).verdict == "pass"
    assert check(wrong.to_xarray(), model=right).verdict == "fail"


@pytest.mark.parametrize(
    "case",
    [
        (BUMP, STABLE, grid(1), None),
        (BUMP, STABLE, grid(64, 64), None),
        (BUMP, measures.Poisson(1e-9), grid(2**16), None),
        (kernels.LevyProcess(), STABLE, grid(1000), None),
        (BUMP, STABLE, SCATTERED, 10),
    ],
    ids=["one point", "small", "empty", "one path", "few realisations"],
)
def test_little_data_is_never_a_pass(case):
    report = check(simulation(*case).to_xarray())
    assert (report.verdict, bool(report)) == ("inconclusive", False)
    assert "more realisations" in report.reason


def test_a_gross_error_fails_on_little_data():
    dataset = simulation(BUMP, STABLE, grid(64, 64), None).to_xarray()
    assert check(dataset.assign(field=0 * dataset.field)).verdict == "fail"
