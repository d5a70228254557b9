"""What a marginal law does not show: spikes, the pattern of classes, and ties between variables."""

import pytest

from dfield import Axis, Grid, Model, Step, check, kernels, measures, simulate
from dfield.transforms import Classes, Exp, Positive

LINE = Grid(x=Axis(0, 1, 100_000))
ROCK = Model(kernels.Ball(2.5), measures.Gaussian(variance=0.2))
STORMS = Model(kernels.Ball(1.5), measures.Stable(1.5))
FINE, WIDE = (Model(kernels.Ball(r), measures.Gamma(0.5), noise="a") for r in (1.5, 3.5))


def drawn(model, seed=1):
    return simulate(model, LINE, method=Step(cell=1.0), seed=seed).to_xarray().compute()


@pytest.mark.parametrize(
    "measure",
    [*(measures.Stable(alpha, -1, 0.1) for alpha in (1.0, 1.2)), measures.Gaussian(0.1, 0.1)],
)
def test_one_spike_in_a_light_tail_fails(measure):
    flux = Exp(Model(kernels.Ball(2.5), measure))
    dataset = drawn(flux)
    assert check(dataset).verdict != "fail"
    dataset.field[777] = 100 * dataset.field.max()
    report = check(dataset)
    assert report.verdict == "fail" and "upper tail is light" in report.reason


@pytest.mark.parametrize(
    "transform", [lambda x: Classes(x, [-1, 0.3]), lambda x: Positive(x - 0.5)]
)
def test_zeros_and_classes_need_the_right_pattern(transform):
    dataset = drawn(transform(ROCK))
    report = check(dataset)
    assert report and not report.marginal_only
    wider = Model(kernels.Ball(3.5), measures.Gaussian(variance=1 / 7))  # with the same variance
    report = check(dataset.assign(field=drawn(transform(wider)).field))
    assert report.verdict == "fail" and " | X" in report.reason
    assert all(row.deviation < 1 for row in report.comparisons if row.quantity == "X")


def test_the_pattern_on_other_noise_is_said_to_be_unchecked():
    assert check(drawn({"wet": Positive(STORMS)})).reason == "passed: wet (marginal law only)"


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (2 + ROCK, Classes(-3 * ROCK, [0.0])),
        (0.3 * STORMS + ROCK, Exp(ROCK)),
        (FINE, -5 * WIDE),
    ],
)
def test_variables_from_different_seeds_do_not_go_together(first, second):
    variables = {"a": first, "b": second}
    dataset = drawn(variables)
    assert (report := check(dataset)) and "tie to 'a'" in report.variables["b"].reason
    mixed = dataset.assign(b=drawn(variables, seed=2).b)
    report = check(mixed).variables["b"]
    assert report.verdict == "fail" and "does not go with 'a'" in report.reason
