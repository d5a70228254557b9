import json
import math

import numpy as np
import pytest

import dfield
from dfield import Axis, Grid, Simulation, Step, kernels, measures
from tests.twins import cube

MODEL = kernels.Epanechnikov({"y": 20, "x": 30}), measures.Stable(1.5), cube(2, 8)


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_attributes_are_strict_json_and_hold_the_model():
    sim = Simulation(*MODEL, seed=2**70, realizations=range(4, 9, 2), method=Step(cell=0.5))
    ds = sim.to_xarray()
    attrs = strict(json.dumps(ds.attrs))
    assert ds.field.dims == ("realization", "y", "x")
    assert ds.realization.values.tolist() == [4, 6, 8]
    assert attrs["seed"] == str(2**70)
    assert attrs["dfield_format_version"] == 1
    assert attrs["dfield_version"] == dfield.__version__
    assert strict(attrs["cell"]) == {"y": 0.5, "x": 0.5}
    assert strict(attrs["method"]) == {"type": "step", "cell": 0.5, "node": "center"}
    assert strict(attrs["model"])["measure"] == {
        "type": "stable",
        "alpha": 1.5,
        "beta": 0,
        "scale": 1,
    }
    for name in ("norm", "error", "relative_error", "error_bound"):
        assert attrs[name] == getattr(sim.plan, name)


def test_an_endless_radius_is_strict_json_too():
    kernel = kernels.Stationary(lambda lag: np.exp(-(lag["x"] ** 2) / 99), math.inf)
    attrs = Simulation(kernel, MODEL[1], cube(1, 4)).to_xarray().attrs
    assert strict(attrs["model"])["kernel"]["radius"] == "inf"


def test_the_fingerprint_follows_what_a_function_does():
    def fingerprint(bump):
        def func(t, x):
            return 1 + bump * (t["x"] == 77) * (x["x"] > 77)

        kernel = kernels.General(func, lambda t: {"x": (t["x"] - 2, t["x"] + 2)})
        return Simulation(kernel, MODEL[1], cube(1, 3000)).to_xarray().attrs["fingerprint"]

    assert fingerprint(0.0) == fingerprint(0.0) != fingerprint(0.01)


def test_the_plan_escapes_users_text():
    class Loud:
        def __call__(self, lag):
            return 1.0

        def __repr__(self):
            return "\x1b[31m<script>"

    plan = Simulation(kernels.Stationary(Loud(), 2), MODEL[1], Grid(**{"<b>": Axis(0, 1, 4)})).plan
    assert "\x1b" not in str(plan)
    assert max(map(len, str(plan).splitlines())) <= 100
    assert "&lt;script&gt;" in plan._repr_html_()
    assert "<b>" not in plan._repr_html_()
    assert plan.nbytes == 32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": -1}, "seed must be between"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"seed": True}, "seed must be a whole number"),
        ({"realizations": 0}, "realizations must be between"),
        ({"realizations": range(0)}, "rising range"),
        ({"realizations": range(-1, 2)}, "realization's number"),
        ({"dtype": "int32"}, "dtype must be one of"),
        ({"dtype": "flot32"}, "did you mean 'float32'"),
        ({"halo": "reflect"}, "halo must be one of"),
        ({"method": "step"}, "method must be Step"),
        ({"method": Step(cell={"y": 1, "z": 1})}, "axis name in cell"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Simulation(*MODEL, **options)


def test_arguments_in_the_wrong_order_are_named():
    with pytest.raises(TypeError, match=r"kernel must come from dfield\.kernels"):
        Simulation(MODEL[1], MODEL[0], MODEL[2])


def test_a_model_by_steps_has_the_bits_of_a_simulation():
    model = dfield.Model(*MODEL[:2])
    sim = dfield.simulate(model, MODEL[2], method=Step(), seed=3, realizations=2)
    assert sim.to_xarray().identical(Simulation(*MODEL, seed=3, realizations=2).to_xarray())
    assert sim.model == model == Simulation(*MODEL).model
    with pytest.raises(TypeError, match=r"model must be a dfield\.Model"):
        dfield.simulate(MODEL[0], MODEL[2])
    with pytest.raises(AttributeError):
        model.kernel = kernels.Ball(1.0)


def test_equal_models_are_one_key():
    def make():
        return dfield.Model(kernels.Gaussian({"y": 2, "x": 3}), measures.Gamma(1) + MODEL[1])

    assert {make(): "found"}[make()] == "found"
    assert make() != dfield.Model(*MODEL[:2])


def test_every_public_name_loads():
    assert all(getattr(dfield, name) for name in dfield.__all__)
    with pytest.raises(AttributeError):
        _ = dfield.Simulations
