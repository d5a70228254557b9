"""Checking a conditioned field."""

import numpy as np
import xarray as xr
import zarr

import dfield
from dfield import Axis, Grid, Model, Nugget, Observations, Points, Step, kernels, measures

ROCK = Model(kernels.Pyramid(4.0), measures.Gaussian())
GRID = Grid(y=Axis(3.0, -0.1, 20), x=Axis(0.0, 1.0, 30))
#: Two on output points, one of those with an error, one between them and one outside.
PLACES = Points(x=[4, 29, 11, 7.5, 33], y=[2.7, 1.1, 2.0, 2.0, 2.0])
WELLS = Observations([3.0, -2.0, 0.5, 0.9, 0.1], PLACES, error=[0, 0, 1, 0, 0])


def conditioned(model=ROCK, domain=GRID, given=WELLS, **options):
    options = {"method": Step(1.0), "seed": 1, "realizations": range(3, 5)} | options
    return dfield.simulate(model, domain, given=given, **options)


def test_a_right_field_passes_and_a_missed_observation_fails(tmp_path):
    conditioned(dtype="float32", chunks={"x": 16}).to_zarr(tmp_path)
    report = dfield.check(tmp_path)
    assert report and "all 2 exact observations" in report.reason and "other 3" in report.reason
    assert "neither it nor the dependence was tested" in report.reason
    zarr.open_array(tmp_path / "field")[1, 19, 29] = -2.001
    report = dfield.check(tmp_path)
    assert report.verdict == "fail" and "x=29.0, y=1.1, realisation 4 is -2.001" in report.reason
    (tmp_path / "field/c/0/0/1").unlink()
    assert "is nan" in dfield.check(tmp_path).reason


def test_observations_are_sought_where_conditioning_put_them():
    """One is a period away, and one is off by the rounding of float32."""
    wells = Observations([3.0, -2.0], Points(x=[34, 11.0005]))
    sim = conditioned(domain=Grid(x=Axis(0, 1, 30, periodic=True)), given=wells)
    dataset = sim.to_xarray().compute()
    assert "all 2 exact" in dfield.check(dataset, model=sim).reason
    dataset.field[0, 4] = 0
    assert dfield.check(dataset, model=sim).verdict == "fail"


def test_a_dataset_needs_the_model_for_its_observations():
    sim = conditioned(domain=Points(x=[0, 29, 4], y=[0, 1.1, 1.1]))
    dataset = sim.to_xarray()
    report = dfield.check(dataset)
    assert report.verdict == "not checked" and "does not hold its observations" in report.reason
    assert "all 1 exact" in dfield.check(dataset, model=sim).reason
    shifted = dataset.assign(field=dataset.field + xr.DataArray([0, 1, 0], dims="point"))
    assert dfield.check(shifted, model=sim).verdict == "fail"


def test_only_what_shares_no_noise_is_compared_with_theory(tmp_path):
    noisy = Observations(WELLS.values, PLACES, error=np.full(5, 0.1))
    variables = {"a": ROCK, "b": 2 * ROCK, "c": Nugget(1.0)}
    conditioned(variables, given={"a": noisy}).to_zarr(tmp_path)
    a, b, c = dfield.check(tmp_path).variables.values()
    assert a.verdict == b.verdict == "not checked" and c.comparisons and c.verdict != "fail"
    assert "none of its 5 observations is exact" in a.reason and "other variables" in b.reason
