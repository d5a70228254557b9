"""Every public name explains its parameters, with an example that runs."""

import doctest
import inspect
import math
import re
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dfield
from dfield import kernels, measures, transforms
from dfield._check.report import Report
from dfield._model.theory import Theory
from dfield._plan import Plan

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error")

NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (dfield, kernels, measures, transforms)
    for name in module.__all__
    if callable(getattr(module, name)) and name != "Fit"
}
#: Users get these from other objects, and never make them.
RESULTS = {"Plan": Plan, "Theory": Theory, "Report": Report, "Fit": dfield.Fit}
#: Models and their parts have other methods, through which the layers call them.
WITH_METHODS = (dfield.Simulation, *RESULTS.values())
METHODS = {
    f"{cls.__name__}.{name}": member
    for cls in WITH_METHODS
    for name, member in vars(cls).items()
    if inspect.isfunction(member) and not name.startswith("_")
} | {"Grid.like": dfield.Grid.like, "Axis.linspace": dfield.Axis.linspace}
METHODS |= {"Points.like": dfield.Points.like, "Model.theory": dfield.Model.theory}
METHODS |= {"Observations.from_table": dfield.Observations.from_table}
PUBLIC = NAMES | RESULTS | METHODS


@pytest.mark.parametrize(
    "name", [n for n, v in (NAMES | METHODS).items() if not inspect.isabstract(v)]
)
def test_every_parameter_is_described(name):
    item = PUBLIC[name]
    section = inspect.getdoc(item).partition("Parameters\n----------\n")[2]
    described = re.findall(r"\w+", " ".join(re.findall(r"^(\S.*?) :", section, re.M)))
    assert set(inspect.signature(item).parameters) - {"self"} <= set(described)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = {"np": np, "xr": xr, "math": math, "stats": stats, "dataclass": dataclass}
    known |= {"__name__": "__main__", "dfield": dfield}
    known |= {public: getattr(dfield, public) for public in dfield.__all__}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, known, name, None, None)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert tried and not failed
