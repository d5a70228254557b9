"""The section `given`."""

import numpy as np
import pytest
import xarray as xr

import dfield
from dfield import Multiscale, Observations, Points
from dfield._cli.main import main
from tests.storage.stores import contents

LONE = """\
seed = 1
kernel = { type = "gaussian", sigma = 2 }
measure = "gaussian"
grid.x = { start = 0, step = 1, size = 12 }
"""
WHOLE = """\
seed = 1
method = { type = "step", cell = 1 }
grid.time = { start = 2024-02-27, step = 24, size = 4, unit = "hours" }
grid.x = { start = 0, step = 1, size = 6 }
terms.rock = { kernel = { type = "pyramid", radius = 30 }, measure = "gaussian" }
variables.a = { sum = { rock = 2 } }
variables.values = { sum = ["rock", { type = "nugget", variance = 1 }] }
"""
GAUGES = "When;East;Rain;SD\n28.02.2024;1;1,5;0\n29.02.2024;2;-9999;\n29.02.2024;3,5;0,1;0,2\n"
BOTH = """
[given.a]
file = "gauges.csv"
value = "rain"
axes = { time = "when", x = "east" }
error = "sd"
missing = -9999
unit = "days"

[given.values]
values = [0.3, nan]
points = { x = [2, 3], time = [2024-02-27T06:00:00.5, 2024-02-28] }
"""


@pytest.fixture(autouse=True)
def _files(tmp_path):
    (tmp_path / "gauges.csv").write_text(GAUGES)
    (tmp_path / "wells.csv").write_text("X,depth\n1,0.5\n4,\n7,2\n7,2\n")


@pytest.mark.parametrize(
    "given",
    [
        'given = { file = "wells.csv", value = "depth" }',
        '[Given.field]\nFile = "wells.csv"\nvalue = "depth"\naxes = ["x"]\nerror = "0"',
        "[given]\nvalues = [0.5, 2]\npoints.x = [1, 7]",
    ],
)
def test_a_lone_model_is_conditioned_by_multiscale(load, given):
    sim = load(LONE + given)
    assert sim.given["field"].digest == Observations([0.5, 2], Points(x=[1, 7])).digest
    assert sim.method == Multiscale()


def test_plan_counts_the_rows(tmp_path, capsys):
    (tmp_path / "a.toml").write_text(LONE + '[given]\nfile = "wells.csv"\nvalue = "depth"')
    assert main(["plan", str(tmp_path / "a.toml")]) == 0
    counts = "field: 2 rows of observations used, 1 without a value skipped, 1 repeated left out"
    assert counts in capsys.readouterr().out


@pytest.mark.parametrize("calendar", ["", ', calendar = "360_day"'])
def test_a_stores_spec_needs_no_file_and_resumes_it(load, tmp_path, calendar):
    sim = load(WHOLE.replace('"hours"', '"hours"' + calendar) + BOTH)
    assert sim.given["a"].values.tolist() == [1.5, 0.1]
    assert sim.given["a"].error.tolist() == [0, 0.2] and sim.given["values"].skipped == 1
    sim.to_zarr(store := tmp_path / "store")
    before = contents(store)
    (tmp_path / "gauges.csv").unlink()
    (store / "a/c/0/0").unlink()
    load(dfield.stored_spec(store)).to_zarr(store)
    assert contents(store) == before


def test_observations_too_many_to_print_are_read_from_the_store(load, tmp_path, monkeypatch):
    sim = load(WHOLE + BOTH.partition("[given.values]")[0])
    sim.to_zarr(tmp_path / "store")
    monkeypatch.setattr("dfield._spec.stored.MAX_SPEC_BYTES", 100)
    with pytest.warns(UserWarning, match="their folder in the store"):
        text = dfield.stored_spec(tmp_path / "store")
    with pytest.raises(ValueError, match="fill in this blank"):
        load(text)
    again = load(text.replace('file = ""', 'file = "store/given/a"'))
    assert again.given["a"].digest == sim.given["a"].digest


@pytest.mark.filterwarnings("error:fill in the blanks")
def test_a_long_sample_comes_back_from_the_observations(load, tmp_path, monkeypatch):
    monkeypatch.setattr("dfield._description.MAX_INLINE_VALUES", 3)
    text = WHOLE.partition("variables")[0] + (
        'variables.a = { type = "marginal", model = "rock", distribution = [4, 1, 3, 2] }\n'
        "[given]\nvalues = [2, 4, 3, 1]\n"
        "points = { x = [0, 5, 0, 5], time = [2024-02-27, 2024-02-27, 2024-03-01, 2024-03-01] }"
    )
    (sim := load(text)).to_zarr(store := tmp_path / "store")
    assert "sha256" in xr.open_zarr(store).model
    assert load(dfield.stored_spec(store)).variables == sim.variables
    assert dfield.check(store)


def test_sweeps_are_kept_and_compared(load, tmp_path):
    text = LONE.replace('measure = "gaussian"', 'measure = { type = "stable", alpha = 1.5 }')
    text += "[given]\nvalues = [0.5]\npoints.x = [1]\nsweeps = 32"
    load(text).to_zarr(tmp_path / "store")
    assert "[given]\nsweeps = 32\n" in (again := dfield.stored_spec(tmp_path / "store"))
    assert np.array_equal(load(again).to_xarray().field, xr.open_zarr(tmp_path / "store").field)
    with pytest.raises(ValueError, match="sweeps is 32 in the store and 40 here"):
        load(text.replace("32", "40")).to_zarr(tmp_path / "store")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONE + '[given]\nfile = "none.csv"\nvalue = "a"', "line 6, given.file: there is no file"),
        (LONE + '[given]\nfile = "wells.csv"', "line 5, given: missing 'value'"),
        (LONE + '[given]\nflie = "wells.csv"', "did you mean 'file'"),
        (LONE + "[given]\nerror = 1", "give a 'file'"),
        (LONE + 'given = "wells.csv"', "expected a table such as"),
        (LONE + "[given]\nvalues = [1]\npoints.y = [1]", r"line 7, given.points: .* axes \['x'\]"),
        (LONE + "[given]\nvalues = [1, 2]\npoints.x = [1]", "line 5, given: values .* shape"),
        (LONE + "[given]\nvalues = [1]\npoints.x = [1]\ndtype = 'float32'", "ended up inside"),
        (LONE + "sweeps = 50", r"belongs in \[given\]"),
        (WHOLE + '[given]\nfile = "wells.csv"\nvalue = "depth"', r"as in \[given.a\]"),
        (WHOLE + BOTH.replace("given.a", "given.b"), "unknown variable 'b'"),
        (WHOLE + BOTH + "sweeps = 50", r"move this up into \[given\]"),
        (
            WHOLE + BOTH.replace("missing = -9999", ""),
            "given.a: .*gauges.csv, line 3, column 'Rain'",
        ),
        (
            LONE + 'given = { file = "wells.csv", value = "depth", unit = "days" }',
            "no axis of dates",
        ),
        (WHOLE + BOTH.replace('time = "when", x', 'x = "when", time'), "'x' holds numbers"),
    ],
)
def test_refusals(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)
