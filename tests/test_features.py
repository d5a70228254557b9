"""The tables of docs/features.md are true."""

import itertools
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from dfield import (
    Axis,
    Exact,
    Grid,
    Model,
    Multiscale,
    Observations,
    Points,
    Step,
    Wavelet,
    kernels,
    measures,
    simulate,
)

# The cases are coarse and their chains short.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

METHODS = {
    "Multiscale": Multiscale(rtol=0.2, difference_rtol=0.5),
    "Step": Step(),
    "Wavelet": Wavelet(rtol=0.2),
    "Exact": Exact(),
}
#: The second point of each is observed.
DOMAINS = {
    "Grid": Grid(x=Axis(0, 1, 3)),
    "Points": Points(x=[0.3, 1.0, 4.7]),
    "Periodic": Grid(x=Axis(0, 1, 8, periodic=True)),
}
OBSERVED = {"given": Observations([0.7], Points(x=[1.0])), "sweeps": 16}

BUMP, GAUSSIAN, POISSON = kernels.Epanechnikov(3.0), measures.Gaussian(), measures.Poisson(1.0)


def slope(t):
    return 1 + t["x"] / 64


SPREAD = [measures.Inhomogeneous(one, slope, maximum=2.0) for one in (GAUSSIAN, POISSON)]
#: Where a cell states a condition, some samples meet it and some do not.
MEASURES = {
    "Gaussian": [GAUSSIAN],
    "NormalInverseGaussian": [measures.NormalInverseGaussian(1.0)],
    "VarianceGamma": [measures.VarianceGamma(1.0, 1.0)],
    "Stable": [measures.Stable(1.5), measures.Stable(1.5, 0.5)],
    "Poisson": [POISSON],
    "CompoundPoisson": [measures.CompoundPoisson(1.0, stats.expon())],
    "Gamma": [measures.Gamma(1.0)],
    "InverseGaussian": [measures.InverseGaussian(1.0, 1.0)],
    "NegativeBinomial": [measures.NegativeBinomial(2.0, 0.5)],
    "TemperedStable": [measures.TemperedStable(0.5, 1.0)],
    "Triplet": [measures.Triplet(0.0, 1.0, lambda x: np.exp(-np.abs(x)) / np.abs(x))],
    "Sum": [GAUSSIAN + measures.Stable(1.5), POISSON + SPREAD[1]],
    "Inhomogeneous": SPREAD,
}
KERNELS = {
    "Matern": [kernels.Matern(1.5, 2.0)],
    "PowerLaw": [kernels.PowerLaw(4.0, exponent) for exponent in (8.0, 0.6)],
    "FractionalMotion": [kernels.FractionalMotion(hurst, 2) for hurst in (0.5, 0.95)],
    "LevyProcess": [kernels.LevyProcess()],
    "Varying": [kernels.Varying(BUMP, slope)],
    "General": [kernels.General(lambda t, x: np.cos((t["x"] - x["x"]) / 4), {"x": (0, 8)})],
}


def read_tables():
    """By measure or kernel, its cells by their column."""
    page = (Path(__file__).parents[1] / "docs/features.md").read_text("utf-8")
    rows = {}
    for table in re.findall(r"(?:^\|.*\n)+", page, re.M):
        heading, _, *lines = (line.split("|")[1:-1] for line in table.splitlines())
        columns = [cell.strip(" `") for cell in heading[1:]]
        for first, *cells in lines:
            row = dict(zip(columns, map(str.strip, cells), strict=True))
            rows |= dict.fromkeys(re.findall(r"`(\w+)`", first), row)
    return rows


ROWS = read_tables()


@cache
def works(name, sample, method, domain, given):
    """Only `simulate` may refuse. What it takes must give a field, which honours what is given."""
    if name in MEASURES:
        model = Model(BUMP, MEASURES[name][sample])
    else:
        model = Model(KERNELS[name][sample], POISSON if method == "Exact" else GAUSSIAN)
    options = OBSERVED if given else {}
    try:
        sim = simulate(model, DOMAINS[domain], method=METHODS[method], seed=1, **options)
    except ValueError:
        return False
    values = sim.to_xarray().field.compute(scheduler="synchronous").values
    assert np.isfinite(values).all() and np.ptp(values) > 0
    assert not given or values[1] == pytest.approx(0.7)
    return True


def samples(name):
    return range(len((MEASURES | KERNELS)[name]))


def test_the_tables_have_every_measure_and_every_sample():
    assert set(MEASURES) == set(measures.__all__) - {"Measure"}
    assert set(ROWS) == {*MEASURES, *KERNELS}
    assert all(list(row) == [*METHODS, "Points", "Periodic", "given"] for row in ROWS.values())


@pytest.mark.parametrize(("name", "column"), [(n, c) for n, row in ROWS.items() for c in row])
def test_each_cell(name, column):
    method = column if column in METHODS else "Multiscale"
    domain = column if column in DOMAINS else "Grid"
    found = {works(name, n, method, domain, column == "given") for n in samples(name)}
    assert found == {"yes": {True}, "no": {False}}.get(ROWS[name][column], {True, False})


@pytest.mark.parametrize("name", ["Gaussian", "NormalInverseGaussian", "Poisson"])
def test_what_works_alone_works_together(name):
    for n, method, domain in itertools.product(samples(name), METHODS, DOMAINS):
        alone = works(name, n, method, "Grid", False) and works(
            name, n, "Multiscale", domain, False
        )
        given = works(name, n, "Multiscale", "Grid", True)
        assert works(name, n, method, domain, given) == alone, (n, method, domain)
