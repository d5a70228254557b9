"""The manual's code, commands and specs run, what it says is true, and its links lead somewhere."""

import ast
import contextlib
import doctest
import importlib
import inspect
import re
import shlex
import subprocess
import textwrap
import tomllib
import warnings
from pathlib import Path

import gstools as gs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import LocalCluster

import dfield
from dfield import Model, Points, kernels, measures
from dfield._cli.main import _parser, main
from tests.test_docstrings import PUBLIC

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL, GSTOOLS = ROOT / "docs/tutorial.md", ROOT / "docs/from-gstools.md"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_no_block_escapes_these_tests(page):
    """Only the tutorial shows output, since only its output is compared."""
    languages = ["python", "sh", "toml", "{toctree}"] + ["text"] * (page == TUTORIAL)
    rest = page.read_text("utf-8")
    for language in languages:
        for block in blocks(page, re.escape(language)):
            rest = rest.replace(f"```{language}\n{block}```", "")
    assert not re.findall(r"```.*|~~~.*|\n\n {4}.*", rest)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def run_code(page):
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    return namespace


WITH_CODE = [page for page in PAGES if blocks(page, "python") and page not in (TUTORIAL, GSTOOLS)]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda p: p.name)
def test_code_runs(page, folder):
    run_code(page)


def test_the_tutorial_prints_what_it_shows_and_never_warns(folder, capsys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # Those are for whatever other tests have left to the garbage collector.
        warnings.simplefilter("ignore", ResourceWarning)
        found = run_code(TUTORIAL)["found"]
    assert not [str(warning.message) for warning in caught]
    shown = "".join(blocks(TUTORIAL, "text")).splitlines()
    assert shown and not set(shown) - set(capsys.readouterr().out.splitlines())
    low, high = found.intervals()["transform.power"]
    assert low < 1.5 < high


def examples_in_docstrings():
    """With the module that has each."""
    for path in sorted((ROOT / "dfield").rglob("*.py")):
        if ">>>" in (source := path.read_text("utf-8")):
            for node in ast.walk(ast.parse(source)):
                named = isinstance(node, ast.ClassDef | ast.FunctionDef)
                if named and ">>>" in (text := ast.get_docstring(node) or ""):
                    yield ".".join(path.relative_to(ROOT).with_suffix("").parts), text


def test_the_references_other_examples_run_after_its_imports(folder):
    """Those that `PUBLIC` lacks. Some are internal, so they also get their module's names."""
    index = (ROOT / "docs/api/index.rst").read_text("utf-8")
    (imports,) = re.findall(r"code-block:: python\n((?:\n| .*\n)+)", index)
    known = {"__name__": "__main__"}
    exec(textwrap.dedent(imports), known)
    tested = {inspect.cleandoc(item.__doc__) for item in PUBLIC.values()}
    for module, text in examples_in_docstrings():
        if text not in tested:
            names = vars(importlib.import_module(module)) | known
            test = doctest.DocTestParser().get_doctest(text, names, module, None, None)
            assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed


LAGS = np.array([[0.0, 1.0, 4.0, 9.0, -6.0], [0.0, 0.0, 3.0, -2.0, 5.0], [0.0, 2.0, 1.0, 0.0, 3.0]])


def covariances(ours, theirs):
    lags = dict(zip("xyz"[: theirs.dim], LAGS, strict=False))
    expected = theirs.cov_spatial(LAGS[: theirs.dim]) + theirs.nugget * ~LAGS.any(axis=0)
    return ours.theory(list(lags)[::-1]).covariance(lags), expected


def test_a_gstools_model_keeps_its_covariance(folder):
    namespace = {}
    first, kriging = blocks(GSTOOLS, "python")
    exec(first, namespace)
    ours, theirs = covariances(namespace["model"], namespace["covariance"])
    np.testing.assert_allclose(ours, theirs, atol=1e-3 * theirs[0])
    exec(kriging, namespace)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_kernels_in_closed_form_are_those_of_gstools(d):
    rows = re.findall(r"^\| `(gs\..*)` \| `(kernels\..*)` \|$", GSTOOLS.read_text("utf-8"), re.M)
    assert len(rows) == 4
    names = {"gs": gs, "kernels": kernels, "np": np, "d": d, "v": 1.7, "a": 8.0, "nu": 2.3}
    for theirs, ours in rows:
        model = Model(eval(ours, names), measures.Gaussian())
        np.testing.assert_allclose(*covariances(model, eval(theirs, names)), rtol=1e-6)


def commands(block):
    return tuple(tuple(shlex.split(line, comments=True)) for line in block.splitlines())


SESSIONS = sorted({commands(block) for page in PAGES for block in blocks(page, "sh")})


@pytest.fixture(scope="module")
def scheduler():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster:
        yield cluster.scheduler_address


def write_files():
    """Those that the manual's commands and specs take for granted."""
    y, x = np.random.default_rng(0).uniform(0, 10, (2, 40))
    model = Model(kernels.Matern(1.5, 3.0), measures.Gaussian())
    values = dfield.simulate(model, Points(y=y, x=x), seed=1).to_xarray().field.values
    pd.DataFrame({"y": y, "x": x, "rain": 10 + values}).to_csv("gauges.csv", index=False)
    Path("wells.csv").write_text("y,x,north,east,phi,porosity\n1,2,1,2,0.2,0.2\n")
    np.save("x.npy", x[:3])
    np.save("lat.npy", np.zeros((2, 3)))
    places = {"lat_rho": (("j", "i"), y.reshape(5, 8)), "lon_rho": (("j", "i"), x.reshape(5, 8))}
    xr.Dataset(coords=places).to_netcdf("ocean.nc")


def run_dfield(words):
    if any("://" in word for word in words):  # it names somebody's server, so it is only parsed
        _parser(words).parse_args(words)
    elif ">" in words:
        with open(words[-1], "w", encoding="utf-8") as file, contextlib.redirect_stdout(file):
            assert main(words[:-2]) == 0
        # The starter spec's field takes long to check, and a small one gets no verdict.
        spec = Path(words[-1])
        spec.write_text(spec.read_text("utf-8").replace("size = 2048", "size = 128"), "utf-8")
    else:
        assert main(words) == (3 if words[0] == "check" else 0)


@pytest.mark.parametrize("session", SESSIONS, ids=lambda session: " ".join(session[0][:2]))
def test_commands_run(session, folder, scheduler, monkeypatch):
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", scheduler)
    write_files()
    if session[0][:2] == ("dfield", "check"):
        model = Model(kernels.Epanechnikov(8.0), measures.Gaussian())
        line = dfield.Grid(x=dfield.Axis(0, 1, 1000))
        dfield.simulate(model, line, method=dfield.Step(), seed=1).to_zarr("field.zarr")
    for program, *words in session:
        if program == "dfield":
            run_dfield(words)
        elif program == "make":
            subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True)
        elif program == "pip":
            project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
            assert words[1].strip(".[]") in project["optional-dependencies"]
        else:
            assert program == "export"


SPECS = [block for page in PAGES for block in blocks(page, "toml")]
MODEL = """
kernel = { type = "pyramid", radius = 0.5 }
measure = "gaussian"
method = { type = "step", cell = 0.1 }
"""
VARIABLES = """
variables.porosity = { kernel = { type = "gaussian", sigma = 2.0 }, measure = "gaussian" }
variables.facies = { type = "classes", model = "porosity", thresholds = [-1, 1] }
"""
GRID = "grid.y = { start = 0, step = 1, size = 2 }\ngrid.x = { start = 0, step = 1, size = 3 }\n"


@pytest.mark.parametrize("spec", SPECS, ids=lambda spec: "+".join(tomllib.loads(spec)))
def test_specs_load(spec, folder):
    """A part of a spec is given the model or the domain that it lacks."""
    parts = tomllib.loads(spec)
    if not parts.keys() & {"kernel", "variables"}:
        spec = (VARIABLES if "facies" in parts.get("given", ()) else MODEL) + spec
    if not parts.keys() & {"grid", "points", "template"}:
        spec = GRID + spec
    write_files()
    Path("spec.toml").write_text(spec, "utf-8")
    assert dfield.load_spec("spec.toml").plan.nbytes > 0


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), target


def test_the_architecture_names_packages_and_operators_that_exist():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    for module in set(re.findall(r"`(_[a-z_.]*[a-z])[.`]", page)):
        importlib.import_module(f"dfield.{module}")
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("dfield/_operators/*.py"))
    rows = re.findall(r"^\| (`[A-Z][^|]*)", page, re.M)
    operators = re.findall(r"\w+", "".join(rows))
    assert operators and not [name for name in operators if f"class {name}(" not in source]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    unlisted = [page.name for page in PAGES[1:] if f"](docs/{page.name}) |" not in readme]
    assert unlisted == ["index.md"]  # the site's navigation


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    for name in (*dfield.__all__, *dfield.kernels.__all__, *dfield.measures.__all__):
        assert name in manual or name == "__version__"
