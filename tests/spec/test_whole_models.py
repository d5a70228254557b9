"""Specs with terms and variables, against the same models written in Python."""

import json
import sys
import tomllib

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dfield import Axis, Grid, Model, Multiscale, Nugget, Step, kernels, measures, simulate
from dfield._description import describe
from dfield._spec import stored_simulation, stored_spec
from dfield._spec.keys import Key
from dfield._spec.models import whole_model
from dfield._spec.printing import toml
from dfield._spec.stored import dataset_simulation
from dfield._spec.stored_models import model_tables
from dfield._variables import distinct_terms
from dfield.transforms import Classes, Exp, Marginal, Pointwise, Positive
from tests.storage.stores import contents

HEAD = """\
seed = 7
method = "step"
grid.x = { start = 0, step = 1, size = 24 }
"""
SPEC = f"""{HEAD}dtype = "float32"
[terms.layers]
kernel = {{ type = "gaussian", sigma = 6 }}
measure = "gaussian"
noise = "a:b"
[terms.rock]
kernel = {{ type = "gaussian", sigma = 8 }}
measure = "gaussian"
[terms.grain]
type = "nugget"
variance = 0.01
[variables.facies]
type = "classes"
model = "porosity"
thresholds = [0.1, 0.3]
[variables.porosity]
sum = {{ rock = 0.03, grain = 1 }}
mean = [0.2, {{ dims = ["x"], coords = {{ x = [0, 30] }}, data = [0, -0.1] }}]
attrs = {{ units = "1", source = "lab:core" }}
[variables.permeability]
type = "exp"
model = {{ sum = {{ layers = 1, rock = 1.5 }}, mean = -3 }}
[variables.rain]
type = "positive"
model = {{ type = "marginal", model = "rock", distribution = {{ distribution = "t", df = 5 }} }}
power = 2
[variables.term1]
sum = [{{ model = {{ type = "marginal", model = "rock", distribution = [0, 0, 3] }}, factor = -2 }}]
[variables.rock]
model = "rock"
"""
GRID = Grid(x=Axis(0, 1, 24))
ROCK = Model(kernels.Gaussian(8), measures.Gaussian())
LAYERS = Model(kernels.Gaussian(6), measures.Gaussian(), noise="a:b")
TREND = xr.DataArray([0, -0.1], {"x": [0, 30]})


def in_python():
    porosity = 0.2 + 0.03 * ROCK + Nugget(0.01) + TREND
    variables = {
        "facies": Classes(porosity, [0.1, 0.3]),
        "porosity": porosity,
        "permeability": Exp(LAYERS + 1.5 * ROCK - 3),
        "rain": Positive(Marginal(ROCK, stats.t(5)), 2),
        "term1": -2 * Marginal(ROCK, [0, 0, 3]),
        "rock": ROCK,
    }
    attrs = {"porosity": {"units": "1", "source": "lab:core"}}
    return simulate(variables, GRID, method=Step(), seed=7, dtype="float32", attrs=attrs)


def test_a_spec_gives_what_python_gives_and_its_store_gives_it_back(load, tmp_path):
    wanted, store = in_python(), tmp_path / "store"
    assert load(SPEC).to_xarray().identical(wanted.to_xarray())
    wanted.to_zarr(store)
    whole = contents(store)
    for name in wanted.variables:
        (store / name / "c/0").unlink()
    load(stored_spec(store)).to_zarr(store, repair=True)
    assert contents(store) == whole
    for again in (stored_simulation(store), dataset_simulation(xr.open_zarr(store))):
        assert again.to_xarray().identical(wanted.to_xarray())


def test_the_default_method_follows_the_form_of_the_spec(load):
    head = HEAD.replace('method = "step"\n', "")
    term = 'kernel = { type = "gaussian", sigma = 8 }\nmeasure = "gaussian"\n'
    assert load(head + term).method == Step()
    assert load(f"{head}[variables.field]\n{term}").method == Multiscale()


@pytest.mark.parametrize(
    ("model", "attrs"),
    [(ROCK, {"units": "m"}), (1 * ROCK, {}), (LAYERS, {}), (Classes(Nugget(1.0), 0), {})],
    ids=["attributes", "a sum of one", "a noise", "only classes"],
)
def test_one_field_comes_back_as_it_was(load, tmp_path, model, attrs):
    sim = simulate(model, GRID, method=Step(), attrs={"field": attrs})
    sim.to_zarr(tmp_path / "store")
    assert load(stored_spec(tmp_path / "store")).to_xarray().identical(sim.to_xarray())


@pytest.mark.parametrize(
    ("unit", "calendar"), [("s", None), ("ns", None), ("ns", "360_day"), (None, "360_day")]
)
def test_a_mean_on_dates_comes_back(unit, calendar):
    cftime = pytest.importorskip("cftime")
    dates = [cftime.Datetime360Day(2001, 1, 1), cftime.Datetime360Day(2001, 2, 30)]
    dates = np.array(["2001-01-01", "2001-02-20"], f"M8[{unit}]") if unit else dates
    grid = Grid(time=Axis("2001-01-01", 1, 9, unit="days", calendar=calendar))
    dataset = simulate(Nugget(1.0) + xr.DataArray([0, 9], {"time": dates}), grid).to_xarray()
    assert dataset_simulation(dataset).to_xarray().identical(dataset)


_MODELS = st.recursive(
    st.sampled_from([ROCK, LAYERS, Nugget(1.0), Nugget(1.0, noise="n")]),
    lambda inner: st.one_of(
        st.builds(lambda a, b: a + b, inner, inner | st.sampled_from([0.5, TREND])),
        st.builds(lambda a, factor: a * factor, inner, st.sampled_from([0, 1, -0.1])),
        st.builds(lambda a, b: a + TREND - b, inner, inner),
        st.builds(Exp, inner),
        st.builds(lambda a: Classes(a, [0, 1]), inner),
    ),
    max_leaves=6,
)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(st.lists(_MODELS, min_size=1, max_size=3))
def test_any_model_is_printed_in_its_own_order(models):
    variables, terms = dict(zip("abc", models, strict=False)), distinct_terms(models)
    described = {
        name: {"model": describe(model), "terms": [terms.index(t) + 1 for t in model.terms()]}
        for name, model in variables.items()
    }
    text = toml(dict(zip(("terms", "variables"), model_tables(described), strict=True)))
    entries = {name: (table, Key("") / name) for name, table in tomllib.loads(text).items()}
    assert list(whole_model(entries, GRID)[0].items()) == list(variables.items())


OWN = f"""{HEAD}
[terms]
a = {{ kernel = {{ type = "gaussian", sigma = 8 }}, measure = "gaussian" }}
[variables]
b = {{ type = "pointwise", function = "own:product", models = ["a", "own:slope", 2] }}
c = {{ model = "a", mean = "own:slope" }}
"""


def test_functions_are_blanks_that_resume_once_filled_in(load, tmp_path):
    code = "def slope(t):\n    return t['x'] / 8\ndef product(a, b, c):\n    return a * b * c\n"
    (tmp_path / "own.py").write_text(code)
    sim, store = load(OWN), tmp_path / "store"
    rock = simulate(ROCK, GRID, method=Step(), seed=7).to_xarray().field
    assert np.allclose(sim.to_xarray().b, rock * rock.x / 4)
    assert np.allclose(sim.to_xarray().c, rock + rock.x / 8)
    assert sim.variables["b"].models[1].parts[0] == sim.variables["c"].parts[1]
    sim.to_zarr(store)
    whole = contents(store)
    with pytest.warns(UserWarning, match=r"variables\.b\.function, which was .*own:product"):
        text = stored_spec(store)
    with pytest.raises(ValueError, match="fill in this blank"):
        load(text)
    with pytest.raises(ValueError, match="--spec"):
        stored_simulation(store)
    text = text.replace('{ function = "" }', '"own:product"', 1)
    (store / "b/c/0").unlink()
    load(text.replace('{ function = "" }', '"own:slope"')).to_zarr(store, repair=True)
    assert contents(store) == whole


@pytest.mark.parametrize(
    "model",
    [
        {"type": "mean", "values": "this:s"},
        {"type": "mean", "values": {"function": "this:s", "attrs": {}}},
        {"type": "this:s"},
        {"type": "exp", "model": "this:s"},
        {"type": "nugget", "variance": {"file": "a.npy"}},
        {"type": "sum", "parts": [], "constant": "this:s"},
        {"type": "sum", "parts": 3},
        {"type": "pointwise", "function": "this:s", "models": []},
        None,
    ],
)
def test_a_damaged_description_is_refused_and_imports_nothing(model):
    dataset = simulate({"a": Nugget(1.0)}, GRID).to_xarray()
    described = json.loads(dataset.attrs["model"])
    described["variables"]["a"]["model"] = model
    with pytest.raises(ValueError, match=r"damaged|does not hold|a mean is"):
        dataset_simulation(dataset.assign_attrs(model=json.dumps(described)))
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("rock = 0.03", "rokc = 0.03", r"20, variables.porosity.sum.rokc: .* mean 'rock'"),
        ("rock = 0.03", 'rock = "2*3"', r"20, .*a factor is a number"),
        ("rock = 0.03", "rock = nan", r"20, .*factor"),
        ("rock = 0.03", "facies = 1", r"20, .*facies -> porosity -> facies"),
        ('= "porosity"', '= "2 * rock"', r"17, .*unknown term or variable"),
        ("layers = 1, ", "", r"5, terms.layers: no variable uses"),
        ("thresholds", "treshold", r"18, .*did you mean 'thresholds'"),
        ("[0.1, 0.3]", "[0.3, 0.1]", r"18, .*rise strictly"),
        ('"exp"', '"expo"', r"24, .*did you mean 'exp'"),
        ("power = 2", "mean = 2", r"29, .*before positive or after"),
        ("power = 2", "halo = 'auto'", r"29, .*inside \[variables.rain\]"),
        ("mean = -3", "mean = [1, 2]", r"25, .*list of numbers is no mean"),
        ("mean = -3", "mean = true", r"25, .*a mean is a number"),
        ("mean = -3", "model = 'rock'", r"25, .*give one of"),
        ("[0, 30]", "[0, 3]", r"21, variables.porosity.mean\[1\]: .*covers x"),
        ("units", "scale_factor", r"22, .*keeps for itself"),
        ("variance = 0.01", "variance = 0", r"14, terms.grain.variance: "),
        ("variance = 0.01", "variance = 1\nnoise = 'a:b'", r"8, terms.layers.noise: .*shared"),
        ('"a:b"', "3", r"8, terms.layers.noise: .*must be a name"),
        ('6 }\nmeasure = "gaussian"\nnoise = "a:b"', '8 }\nmeasure = "gaussian"', "5, .*one field"),
        ("variables.rain", "variables.x", r"26, variables.x: .*is an axis"),
        ("variables.rain", "variables.grain", r"12, .*also names a variable"),
        ('dtype = "float32"', 'measure = "gaussian"', r"4, measure: .*belongs in a term"),
        ('{ distribution = "t", df = 5 }', '"t"', r"28, .*expected a table"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_with_its_line(load, clean, typed, message):
    assert clean in SPEC
    with pytest.raises((ValueError, TypeError), match=f"field.toml, line {message}"):
        load(SPEC.replace(clean, typed))


def test_an_argument_of_zero_keeps_its_place():
    model = Pointwise(np.add, Nugget(1.0), 0)
    _, variables = model_tables({"a": {"model": describe(model), "terms": [1]}})
    assert variables["a"]["models"] == ["term1", {"mean": 0.0}]


def test_from_covariance_takes_the_points_of_the_spec(load, tmp_path):
    (tmp_path / "own.py").write_text("import numpy\ndef bell(r):\n    return numpy.exp(-r * r)\n")
    kernel = 'kernel = { type = "from_covariance", covariance = "own:bell", rtol = 0.02 }'
    sim = load(f'points.x = [0.0, 0.3, 1.7]\n[variables.a]\n{kernel}\nmeasure = "gaussian"')
    lags = np.array([0.0, 0.3, 1.4])
    assert np.allclose(sim.theory.covariance(lags), np.exp(-(lags**2)), atol=0.02)
