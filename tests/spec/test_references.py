"""Users' functions and files come from spec files, and never from stores."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

from dfield import Axis, Grid, Simulation, kernels, load_spec, measures, stored_spec
from dfield._spec import stored_simulation

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error")

SPEC = """\
kernel = { type = "stationary", func = "shapes:flat", radius = 4 }
measure = { type = "gaussian" }
grid.x = { start = 0, step = 1, size = 16 }
"""


def test_each_spec_gets_the_module_beside_it(tmp_path):
    heights = []
    for height in (2, 3):
        folder = tmp_path / str(height)
        folder.mkdir()
        (folder / "shapes.py").write_text(f"def flat(lag): return {height} + 0 * lag['x']")
        (folder / "field.toml").write_text(SPEC)
        heights.append(float(load_spec(folder / "field.toml").weights(x=0).max()))
    assert heights == [2, 3]
    assert "shapes" not in sys.modules
    assert not any(str(tmp_path) in entry for entry in sys.path)


def test_a_file_named_like_a_loaded_module_is_used_and_does_no_harm(tmp_path, load):
    (tmp_path / "json.py").write_text("def flat(lag): return 5 + 0 * lag['x']")
    assert load(SPEC.replace("shapes", "json")).weights(x=0).max() == 5
    assert sys.modules["json"] is json


def test_a_function_and_its_helpers_reach_a_process_that_lacks_them(tmp_path, load):
    (tmp_path / "heights.py").write_text("def twice(value): return 2 * value")
    (tmp_path / "shapes.py").write_text(
        "import heights\ndef flat(lag): return heights.twice(lag['x'])"
    )
    function = load(SPEC).kernel.func
    assert repr(function) == "shapes:flat"
    shipped = pickle.dumps(function)
    for file in tmp_path.glob("*.py"):
        file.unlink()
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)({'x': 21}))"
    done = subprocess.run([sys.executable, "-c", code], input=shipped, capture_output=True)
    assert done.stdout.strip() == b"42"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "no module 'shapes' beside the spec"),
        ("def flats(lag): ...", "did you mean 'flats'"),
        ("def flat(:", "importing shapes failed: SyntaxError"),
        ("import no_such_package", "importing shapes failed: .*no_such_package"),
        ("raise SystemExit(0)", "importing shapes failed: SystemExit"),
    ],
)
def test_a_module_that_fails(tmp_path, load, source, message):
    if source:
        (tmp_path / "shapes.py").write_text(source)
    with pytest.raises(ValueError, match=f"line 1, kernel.func: .*{message}"):
        load(SPEC)


@pytest.mark.parametrize("name", ["describe", "rv_histogram", "multivariate_normal", "__class__"])
def test_only_distributions_are_taken_from_scipy(load, name):
    jumps = f'"compound_poisson", intensity = 1, jumps = {{ distribution = "{name}" }}'
    with pytest.raises(ValueError, match="unknown SciPy distribution"):
        load(
            SPEC.replace('"stationary", func = "shapes:flat"', '"ball"').replace(
                '"gaussian"', jumps
            )
        )


def store_of(kernel, tmp_path):
    sim = Simulation(kernel, measures.Gaussian(), Grid(x=Axis(0, 1, 16)), seed=1)
    sim.to_zarr(tmp_path / "field.zarr")
    return tmp_path / "field.zarr", sim


@pytest.mark.parametrize(
    "func",
    [
        {"function": "shapes:flat"},
        "shapes:flat",
        {"Function": "shapes:flat"},
        {"function": "shapes:flat", "note": None},
        [{"x": "shapes:flat"}],
        {"function": 'x"\n[method]\ncell = "shapes:flat"\x1b'},
    ],
    ids=str,
)
def test_a_store_never_causes_an_import(tmp_path, load, func):
    store, _ = store_of(kernels.Ball(4.0), tmp_path)
    (tmp_path / "shapes.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w').close()")
    document = json.loads((store / "zarr.json").read_text())
    model = json.loads(document["attributes"]["model"])
    model["kernel"] = {"type": "stationary", "func": func, "radius": 4}
    document["attributes"]["model"] = json.dumps(model)
    (store / "zarr.json").write_text(json.dumps(document))

    with pytest.raises(ValueError, match=r"does not hold .*kernel.func.*give the spec file"):
        stored_simulation(store)
    with pytest.warns(UserWarning, match="fill in the blanks.*kernel.func"):
        text = stored_spec(store)
    comment, rest = text.split("\n", 1)
    assert comment.startswith("# Fill in kernel.func") and comment.isprintable()
    assert "shapes" not in rest
    with pytest.raises(ValueError, match=r"kernel.func.*fill in this blank"):
        load(text)
    assert not (tmp_path / "imported").exists()


def test_a_large_array_is_a_blank_that_a_file_fills(tmp_path, load):
    array = np.hanning(10_001)
    store, sim = store_of(kernels.from_array(array, 0.002), tmp_path)
    with pytest.warns(UserWarning, match=r"kernel.array, which was an array of shape \[10001\]"):
        text = stored_spec(store).replace('file = ""', 'file = "kernel.npy"')
    with pytest.raises(ValueError, match=r"cannot read 'kernel.npy'"):
        load(text)
    np.save(tmp_path / "kernel.npy", array.astype(object))
    with pytest.raises(ValueError, match=r"cannot read 'kernel.npy'.*pickle"):
        load(text)
    np.save(tmp_path / "kernel.npy", array)
    assert load(text).to_xarray().identical(sim.to_xarray())
