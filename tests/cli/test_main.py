"""The entry point, and the commands that only print."""

import io
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import dfield
from dfield._cli.main import COMMANDS, main
from dfield._spec.catalogue import FAMILIES, catalogue

DEMO = Path(__file__).parents[2] / "examples" / "demo.toml"
SPEC = """\
seed = 1
kernel = { type = "epanechnikov", radius = 8 }
measure = { type = "stable", alpha = 1.5 }
grid.x = { start = 0, step = 1, size = 200_000 }
"""


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds field.toml; gives status, output and errors."""
    monkeypatch.chdir(tmp_path)
    Path("field.toml").write_text(SPEC)
    return lambda *words: (main([str(word) for word in words]), *capsys.readouterr())


def python(*words, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run([sys.executable, *words], text=True, **options)


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "dfield", "--help")
    assert done.returncode == 0 and all(f"    {name} " in done.stdout for name in COMMANDS)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numpy", "dask", "numba", "zarr", "matplotlib"}


def test_version():
    assert python("-m", "dfield", "--version").stdout == f"dfield {dfield.__version__}\n"


def test_the_demo_and_the_starter_plan_without_a_warning(cli):
    starter = cli("new")[1]
    assert starter.isascii()
    assert all(f"  {name}" in starter for family in FAMILIES for name in catalogue(family))
    Path("plain.toml").write_text(starter)
    for option in ("realizations", "chunks", "rtol"):
        starter = starter.replace(f"\n# {option} =", f"\n{option} =")
    Path("full.toml").write_text(starter)
    for spec in (DEMO, "plain.toml", "full.toml"):
        status, out, err = cli("plan", spec)
        assert (status, err) == (0, "") and "relative error" in out
    assert "realization" in out
    assert tomllib.loads(starter)["method"] == {"type": "multiscale", "rtol": 0.02}


def test_types(cli):
    assert "alpha, beta = 0.0, scale = 1.0" in cli("types")[1]
    listed = [line.split()[0] for line in cli("types")[1].splitlines() if line]
    assert {"nugget", "exp", "positive", "classes", "marginal", "pointwise"} <= {*listed}
    assert "transform positive(model, power = 1.0)" in cli("types", "positive")[1]
    both = cli("types", "Gaussian")[1]
    assert "kernel gaussian(sigma" in both and "measure gaussian(mean" in both
    assert "did you mean 'stable'" in cli("types", "stabel")[2]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["plan", "absent.toml"], "absent.toml: No such file"),
        (["plan", "."], "is a folder"),
        (["spec", "absent.zarr"], "no dfield store"),
        (["check", "field.toml"], "not a dfield store"),
        (["plot", "absent.zarr", "-o", "map.pnj"], "did you mean '.png'"),
        (["plan", "a\x1b[2J\x9b\u202eb"], "a[2Jb: No such file"),
    ],
)
def test_an_error_is_one_line(cli, words, message):
    status, out, err = cli(*words)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("dfield: error: ") and message in err


@pytest.mark.parametrize("body", ["1 / 0", "undefined", "len(3)"])
def test_an_error_in_the_users_function_names_its_line(cli, body):
    Path("own.py").write_text(f"def shape(lag):\n    return {body}")
    Path("field.toml").write_text(
        SPEC.replace('"epanechnikov"', '"stationary", func = "own:shape"')
    )
    status, _, err = cli("plan", "field.toml")
    assert (status, err.count("\n")) == (2, 1) and "own.py, line 2, in shape" in err
    with pytest.raises((ArithmeticError, NameError, TypeError, ValueError)):
        cli("plan", "field.toml", "--traceback")


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(cli):
    Path("field.toml").write_text(SPEC.replace("radius = 8", "radius = 1"))
    status, _, err = cli("plan", "field.toml")
    assert (status, err.count("\n")) == (0, 1) and err.startswith("dfield: warning: ")


def test_a_missing_extra_says_how_to_install_it():
    code = "import sys, dfield._cli.main as m; sys.modules['matplotlib'] = None; sys.exit(m.main())"
    done = python("-c", code, "plot", "field.zarr", "-o", "field.png")
    assert done.returncode == 2 and done.stderr.endswith('pip install ".[plot]"\n')


def test_a_terminal_without_utf8(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "ascii"))
    assert main(["types", "stable"]) == 0 and b"v^(1/alpha), beta" in written.getvalue()


def test_a_closed_pipe(monkeypatch, capsys):
    reading, writing = os.pipe()
    os.close(reading)
    done = python("-m", "dfield", "--help", stdout=writing)
    assert done.stderr == "" and done.returncode in (0, 141)
    with open(writing, "w", buffering=1) as closed, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", closed)
        assert main(["types"]) == 141
    assert not capsys.readouterr().err


def test_spec_and_check_on_a_store(cli):
    dfield.load_spec("field.toml").to_zarr("field.zarr")
    assert cli("spec", "field.zarr") == (0, dfield.stored_spec("field.zarr"), "")

    status, out, err = cli("check", "field.zarr", "-o", "figures/check.png")
    assert (status, err) == (0, "") and "\nPASS: " in out
    assert Path("figures/check.png").read_bytes().startswith(b"\x89PNG")

    status, out, _ = cli("check", "field.zarr", "--sensitivity", 0.001)
    assert status == 3 and "\nINCONCLUSIVE: " in out

    Path("other.toml").write_text(SPEC.replace("1.5", "1.35"))
    status, out, _ = cli("check", "field.zarr", "--spec", "other.toml")
    assert status == 1 and "too far" in out and "\nFAIL: " in out

    next(Path("field.zarr/field/c").iterdir()).unlink()
    status, out, _ = cli("check", "field.zarr", "-o", "check.svg")
    assert status == 1 and "is nan" in out and Path("check.svg").exists()
