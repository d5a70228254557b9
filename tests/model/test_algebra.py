"""Sums, means and nuggets as values, and their formulas."""

import copy
import json
import pickle
from dataclasses import FrozenInstanceError, dataclass

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.interpolate import RegularGridInterpolator

from dfield import Axis, Grid, Model, Nugget, Points, kernels, measures
from dfield._model.algebra import check_noises
from dfield.transforms import Classes, Exp, Marginal, Pointwise, Positive
from tests.model.formulas import LINE, evaluated

BALL, NORMAL = kernels.Ball(1.0), measures.Gaussian()
A, B = Model(BALL, NORMAL), Model(BALL, measures.Gamma(1.0))


def ramp(top=9.0, end=4.0):
    return xr.DataArray([1.0, top], {"x": [0.0, end]})


def slope(t):
    return t["x"] / 2


@dataclass(frozen=True)
class Tabled(kernels.StationaryKernel):
    table: np.ndarray

    def profile(self, lag):
        return self.table[0] * np.exp(-(lag["x"] ** 2))


class Forgetful(kernels.StationaryKernel):
    def __init__(self, width):
        self._rate = 1 / width

    def profile(self, lag):
        return np.exp(-((self._rate * lag["x"]) ** 2))


def histogram(k):
    return stats.rv_histogram(([1, k], [0.0, 1.0, 2.0]), density=False)


MAKERS = [
    lambda k: Model(kernels.Ball({"y": k, "x": 1.0}), NORMAL),
    lambda k: Model(kernels.Sampled(np.array([1.0, k]), 1.0), NORMAL),
    lambda k: Model(kernels.Varying(BALL, ramp(k)), NORMAL),
    lambda k: Model(Tabled(np.array([1.0, k])), NORMAL),
    lambda k: Model(Forgetful(k), NORMAL),
    lambda k: Model(BALL, measures.CompoundPoisson(1.0, stats.expon(scale=k))),
    lambda k: Model(BALL, measures.CompoundPoisson(1.0, histogram(k))),
    lambda k: Model(BALL, measures.Inhomogeneous(NORMAL, ramp(k)) + NORMAL),
    lambda k: Model(BALL, measures.Stable(1.5, ramp(1 / k))),
    lambda k: Model(BALL, NORMAL, noise=str(k)),
    Nugget,
    lambda k: k * A + slope,
    lambda k: A + k,
    lambda k: A + ramp(k),
    lambda k: A + ramp(end=k),
    lambda k: Exp(k * A),
    lambda k: Positive(A, k),
    lambda k: Classes(A, [0, k]),
    lambda k: Marginal(A, stats.gamma(k)),
    lambda k: Marginal(A, histogram(k)),
    lambda k: Marginal(A, [0, 0, k]),
    lambda k: Pointwise(np.add, A, ramp(k)),
]


def test_expressions_are_equal_exactly_when_their_contents_are():
    made = [make(k) for make in MAKERS for k in (2.0, 3.0)]
    again = [make(k) for make in MAKERS for k in (2.0, 3.0)]
    assert np.array_equal([[a == b for b in again] for a in made], np.eye(len(made)))
    assert len({*made, *again}) == len(made)
    for each in made:
        assert pickle.loads(pickle.dumps(each)) == each == copy.deepcopy(each) != "text"
        json.dumps(each.description(), allow_nan=False)


def test_a_law_is_the_same_however_it_is_spelt_and_a_function_only_if_it_is_itself():
    assert Marginal(A, stats.gamma(2.0, 0, 3)) == Marginal(A, stats.gamma(a=2, scale=3.0))
    assert Marginal(A, [3, 1, 2]) == Marginal(A, np.array([1.0, 2.0, 3.0]))
    first, second = (Model(kernels.Stationary(lambda lag: 1.0, 1.0), NORMAL) for _ in range(2))
    assert len((first + second).parts) == 2


def test_nothing_changes_afterwards():
    array, sample = ramp(), np.array([1.0, 2.0])
    model = Marginal(A, sample) + array
    array[0] = sample[0] = 7
    assert model == Marginal(A, [1, 2]) + ramp()
    for each, name in ((model, "constant"), (A, "noise"), (Exp(A), "model")):
        with pytest.raises(FrozenInstanceError):
            setattr(each, name, None)


def test_random_arithmetic_is_that_of_the_values():
    random = np.random.default_rng(0)
    for _ in range(30):
        values = dict(zip((A, B, Nugget(1.0)), random.normal(size=(3, 5)), strict=True))
        pool = list(values.items())
        for _ in range(8):
            (a, x), (b, y) = (pool[k] for k in random.integers(len(pool), size=2))
            c = np.float64(random.normal())
            options = [
                (a + b, x + y),
                (a - c * b, x - c * y),
                (c - a / 3, c - x / 3),
                (slope - a + ramp(), np.arange(5) * 2.5 + 1 - x),
                (Exp(-Positive(a, 2)), np.exp(-(np.maximum(x, 0) ** 2))),
                (Pointwise(np.hypot, a, b), np.hypot(x, y)),
                (100 * Classes(a, [-1, 1]) * 2, 200.0 * (x > -1) + 200.0 * (x > 1)),
            ]
            pool.append(options[random.integers(len(options))])
        model, wanted = pool[-1]
        given = [values[term] for term in dict.fromkeys(model.terms())]
        np.testing.assert_allclose(evaluated(model, *given, sent=True), wanted, 1e-12, 1e-12)


def test_terms_keep_their_order_and_linear_parts_leave_out_means():
    model = 0 * B + Exp(2 * A + 1 + slope) + A + A
    assert list(model.terms()) == [B, A, A]
    assert list(model._linear_parts()) == [0 * B + 2 * A, 2 * A]
    assert sum([A, B]) == A + B != B + A


def test_the_repr_and_the_description_read_like_the_formula():
    model = 0.5 - 2 * Exp(Nugget(1.0, "n") + ramp()) + Classes(-Nugget(2.0), 0) + slope
    assert repr(model) == (
        "0.5 - 2.0 * Exp(Nugget(1.0, noise='n') + <DataArray {'x': 2}>) "
        "+ Classes(-Nugget(2.0), (0.0,)) + slope"
    )
    nugget = {"type": "nugget", "variance": 1.0, "noise": "n"}
    mean = {"type": "mean", "values": {"function": f"{__name__}:slope"}}
    assert (3 + 2 * Exp(Nugget(1.0, "n")) + slope).description() == {
        "type": "sum",
        "parts": [{"type": "exp", "model": nugget, "factor": 2.0}, mean],
        "constant": 3.0,
    }


def test_a_mean_is_linear_between_uneven_coordinates():
    random = np.random.default_rng(1)
    y, x = np.array([9.0, 4.0, 3.5, 0.0]), np.array([0.0, 0.1, 7.0])
    array = xr.DataArray(random.normal(size=(4, 3)), {"y": y, "x": x})
    at = {"x": random.uniform(0, 7, 50), "y": random.uniform(0, 9, 50)}
    wanted = RegularGridInterpolator((y, x), array.values)((at["y"], at["x"]))
    np.testing.assert_allclose(evaluated(A + array, np.zeros(50), domain=Points(**at)), wanted)
    assert A + array.mean() == A + float(array.mean())


@pytest.mark.parametrize("calendar", [None, "360_day"])
def test_a_mean_on_dates_takes_the_domains_unit(calendar):
    options = {"calendar": calendar, "use_cftime": True} if calendar else {}
    days = xr.date_range("2024-02-27", periods=9, **options)
    model = A + xr.DataArray([0.0, 1.0, 15.0], {"time": days[[0, 1, 8]]})
    grid = Grid.like(xr.Dataset(coords={"time": days[:4]}), unit="hours")
    for domain in (grid, Points(time=days[:4].values, unit="minutes")):
        np.testing.assert_allclose(evaluated(model, np.zeros(4), domain=domain), [0, 1, 3, 5])
    assert model.theory(grid).mean(at="2024-02-27T12:00") == pytest.approx(0.5)
    with pytest.raises(ValueError, match="has dates along 'time'"):
        evaluated(model, domain=Grid(time=Axis(0.0, 1.0, 3)))


def test_fingerprints_tell_functions_of_one_name_apart():
    makers = [
        lambda k: Exp(A + (lambda t: k * t["x"])),
        lambda k: Pointwise(lambda x: x > 1000 + k, 1000 + A),
        lambda k: Pointwise(lambda c, x: np.array([1, 2, k])[c] * np.log(x), Classes(A, [0, 1]), B),
        lambda k: 2 * Marginal(A, histogram(k)),
    ]
    for make in makers:
        assert make(0.5).description() == make(0.6).description()
        assert make(0.5)._fingerprint(LINE) == make(0.5)._fingerprint(LINE)
        assert not np.allclose(make(0.5)._fingerprint(LINE), make(0.6)._fingerprint(LINE), 1e-5)
    assert Exp(A + ramp())._fingerprint(LINE) == []


def test_a_name_is_shared_only_on_one_law():
    named = Model(BALL, measures.CompoundPoisson(1.0, stats.expon()), "n")
    twin = Model(kernels.Ball(2.0), measures.CompoundPoisson(1.0, stats.expon()), "n")
    check_noises([named, Exp(twin), Nugget(1.0, "m") + Nugget(2.0, "m"), B])
    for other in (Model(BALL, NORMAL, "n"), Nugget(1.0, "n")):
        with pytest.raises(ValueError, match="the noise 'n' cannot be shared"):
            check_noises([named, Exp(other + 1)])
        with pytest.raises(ValueError, match="the noise 'n' cannot be shared"):
            named.theory("x").covariance(0.0, other=other)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: A * B, TypeError, "Pointwise"),
        (lambda: A * ramp(), TypeError, "Pointwise"),
        (lambda: A / "2", TypeError, "only a number can divide"),
        (lambda: A / 0, ZeroDivisionError, "divided by 0"),
        (lambda: A + "1", TypeError, "can be added to a model"),
        (lambda: A + NORMAL, TypeError, "can be added to a model"),
        (lambda: A + Nugget, TypeError, "can be added to a model"),
        (lambda: ramp() + A, TypeError, r"model \+ array"),
        (lambda: ramp().chunk() - A, TypeError, r"model \+ array"),
        (lambda: A + np.ones(3), TypeError, "needs coordinates"),
        (lambda: A + np.nan, ValueError, "finite"),
        (lambda: 1e200 * A * 1e200, ValueError, "finite"),
        (lambda: A + ramp(np.nan), ValueError, "is nan at x=4"),
        (lambda: Nugget(0), ValueError, "positive"),
        (lambda: Model(BALL, NORMAL, 1), TypeError, "noise must be a name"),
        (lambda: evaluated(A + ramp(end=2.0)), ValueError, "covers x from -1 to 3"),
        (lambda: evaluated(A + ramp().rename(x="y")), ValueError, "uses the axis 'y'"),
        (lambda: evaluated(A + (lambda t: 1 / t["x"])), ValueError, "is inf at x=0"),
        (lambda: evaluated(A + (lambda t: t["x"] - t["x"].mean())), ValueError, "other points"),
    ],
)
def test_bad_input_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()
