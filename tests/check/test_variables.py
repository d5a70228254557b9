"""Each variable of a whole model against its own law: right ones pass, and wrong ones fail."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from dfield import (
    Axis,
    Exact,
    Grid,
    Model,
    Multiscale,
    Nugget,
    Points,
    Step,
    check,
    kernels,
    measures,
    simulate,
)
from dfield._cli.main import main
from dfield._methods.sums import ComputedSum
from dfield.transforms import Classes, Exp, Marginal, Pointwise, Positive

LINE = Grid(x=Axis(0, 1, 150_000))
NORMAL = Model(kernels.Ball(2.5), measures.Gaussian(variance=0.2))
STABLE = Model(kernels.Ball(1.5), measures.Stable(1.5, beta=-1))
SHOTS = Model(kernels.Ball(1.5), measures.Poisson(0.2))
FINE, WIDE = (Model(kernels.Ball(r), measures.Gamma(0.5), noise="a") for r in (1.5, 3.5))


def wave(t):
    return np.sin(t["x"] / 500)


def gauge(dry):
    return np.r_[np.zeros(dry), stats.gamma(0.7).ppf(np.linspace(0.01, 0.99, 100 - dry))]


def sim(model, domain=LINE, **options):
    return simulate(model, domain, method=Step(cell=1.0), seed=3, **options)


#: A model as a function of one number, its true value and a wrong one.
CASES = {
    "factor": (lambda a: a * NORMAL - 0.2 * STABLE, 2.0, 2.2),
    "mean": (lambda a: 0.03 * NORMAL + a, 0.2, 0.203),
    "trend": (lambda a: NORMAL + (lambda t: a * wave(t)), 1.0, 0.5),
    "nugget": (lambda a: NORMAL + Nugget(a), 0.1, 0.15),
    "nuggets alone": (lambda a: Nugget(4.0, "n") - a * Nugget(1.0, "n"), 1.0, 0.9),
    "shared noise": (lambda a: WIDE + a * FINE, -1.0, -0.8),
    "exp": (lambda a: 1 - 2 * Exp(a * STABLE), 0.3, 0.33),
    "marginal": (lambda a: Marginal(NORMAL, stats.gamma(a)), 2.0, 2.2),
    "zeros": (lambda a: Positive(NORMAL - a, power=2), 1.0, 1.1),
    "power": (lambda a: Positive(NORMAL, power=a) + 0.1, 2.0, 1.7),
    "threshold": (lambda a: Classes(STABLE, [-1.0, a]), 1.0, 1.3),
    "classes on a trend": (lambda a: Classes(Exp(NORMAL + wave), [a, 3.0]), 1.0, 1.1),
    "atoms": (lambda a: Positive(SHOTS - a), 0.5, 1.5),
    "classes of atoms": (lambda a: Classes(SHOTS, [0.5, a]), 1.5, 2.5),
    "dry share": (lambda a: Marginal(NORMAL, gauge(a)), 70, 66),
}


@pytest.mark.parametrize("name", CASES)
def test_a_right_field_passes_and_a_wrong_one_fails(name):
    model, right, wrong = CASES[name]
    own = sim(model(right), dtype="float32")
    dataset = own.to_xarray().compute()
    report = check(dataset, model=own)
    assert report.verdict == "pass", str(report)
    assert check(dataset, model=sim(model(wrong))).verdict == "fail"


def test_exact_sums_on_one_noise():
    fine, wide = (Model(kernels.Ball(r), measures.Poisson(0.3), noise="a") for r in (1.2, 2.7))
    own, other = (simulate(wide - a * fine, LINE, method=Exact(), seed=1) for a in (1.0, 0.8))
    dataset = own.to_xarray().compute()
    assert check(dataset, model=own) and check(dataset, model=other).verdict == "fail"


def test_points_are_checked_over_realisations():
    def model(variance):
        total = NORMAL + wave + Nugget(variance)
        points = Points(x=[0.0, 0.0, 1.0, 300.0])
        return sim({"a": total, "b": Classes(total, 1.0)}, points, realizations=30_000)

    dataset = model(0.5).to_xarray().compute()
    assert check(dataset, model=model(0.5))
    assert {r.verdict for r in check(dataset, model=model(1.0)).variables.values()} == {"fail"}


@pytest.mark.parametrize("periodic", [False, True])
def test_shared_noise_on_a_tree_has_the_law_of_its_summed_weights(periodic):
    terms = [Model(kernels.Matern(0.75, r), measures.Stable(1.5), noise="a") for r in (4.0, 100.0)]
    total, line = terms[0] - 0.5 * terms[1], Grid(x=Axis(0, 1, 4096, periodic=periodic))
    planned = simulate(total, line, method=Multiscale())._planned
    found = [planned.approximations[term] for term in terms]
    rows = [one.weights(200, None) for one in found]
    cell = min(sizes["x"] for sizes, *_ in rows)
    dense = np.zeros(round(4096 / cell))
    for factor, (sizes, (indices,), weights) in zip((1, -0.5), rows, strict=True):
        each = round(sizes["x"] / cell)
        fine = (np.array(indices)[:, None] * each + np.arange(each)).ravel()
        np.add.at(dense, fine % len(dense), factor * np.repeat(weights, each))
    law = ComputedSum(total, planned.approximations, line).law(200)
    assert len(found[1].levels) > 1
    assert law.logarithm(np.ones(1))[0].real == pytest.approx(-cell * np.sum(np.abs(dense) ** 1.5))


@pytest.mark.parametrize("model", [Exp(NORMAL), Positive(NORMAL), Classes(NORMAL, 0.0)])
def test_one_impossible_value_fails(model):
    own = sim(model, Grid(x=Axis(0, 1, 100)))
    dataset = own.to_xarray().compute()
    dataset.field[7] = -1
    report = check(dataset, model=own)
    assert report.verdict == "fail" and "[x=7] is -1" in report.reason


def test_what_has_no_law_is_never_passed():
    unknown = {"own": Pointwise(np.tanh, NORMAL), "mixed": Exp(NORMAL) + Nugget(1.0)}
    own = sim({"normal": NORMAL, "wet": Positive(NORMAL), "fixed": 0 * NORMAL + wave} | unknown)
    dataset = own.to_xarray().compute()
    report = check(dataset, model=own)
    assert report.verdict == "inconclusive" and "not checked: own, mixed" in report.reason
    assert "passed: normal, wet, fixed" in str(report)
    assert len(report.figure().subfigs) == 5
    assert check(dataset, model=own, variables="wet") and check(dataset.normal, model=own)
    assert check(dataset.fixed + 1e-9, model=own).verdict == "fail"
    with pytest.raises(ValueError, match="wet"):
        check(dataset, model=own, variables=["dry"])


def test_a_store_is_checked_against_the_model_that_it_holds(tmp_path, capsys):
    variables = {"own": Pointwise(np.tanh, STABLE), "k": Exp(NORMAL + Nugget(0.1))}
    sim(variables | {"facies": Classes(NORMAL, 0.5)}).to_zarr(store := tmp_path / "a.zarr")
    assert main(["check", str(store), "-o", str(tmp_path / "a.png")]) == 3
    assert "not checked: own; passed: k, facies" in capsys.readouterr().out
    assert main(["check", str(store), "--variable", "k"]) == 0
    dataset = xr.open_zarr(store)
    assert check(dataset.assign(k=1.1 * dataset.k), variables="k").verdict == "fail"
