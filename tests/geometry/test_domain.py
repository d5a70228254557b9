import json
import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dfield import Axis, Grid, Points, Simulation, Step, kernels, measures
from tests.twins import field


def simulate(grid, radius=1.0):
    return Simulation(
        kernels.Pyramid(radius), measures.Gaussian(), grid, method=Step(rtol=0.3), seed=1
    )


def test_axes_give_coordinates_in_keyword_order():
    ds = simulate(Grid(b=Axis.linspace(-1, 1, 50), a=Axis(3, -0.5, 4))).to_xarray()
    assert ds.field.dims == ("b", "a")
    np.testing.assert_array_equal(ds.b, np.linspace(-1, 1, 50))
    np.testing.assert_array_equal(ds.a, [3, 2.5, 2, 1.5])


def test_a_descending_axis_mirrors_the_field():
    up, down = (field(simulate(Grid(x=axis))) for axis in (Axis(0, 0.25, 9), Axis(2, -0.25, 9)))
    np.testing.assert_allclose(down, up[::-1], atol=1e-13)


def template():
    coords = {
        "time": ("time", pd.date_range("2024-06-01 06:00", periods=5, freq="30min"), {"axis": "T"}),
        "lat": ("lat", np.linspace(52.3, 51.4, 10).astype("float32"), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(7) / 10 + 0.3, {"valid_range": np.array([0, 360])}),
        "spatial_ref": ((), 0, {"crs_wkt": 'GEOGCS["WGS 84"]'}),
    }
    bounds = (("lat", "bounds"), np.zeros((10, 2)))
    return xr.Dataset(
        {"lat_bounds": bounds, "rain": (("time", "lat", "lon"), np.ones((5, 10, 7)))}, coords
    )


def test_like_keeps_labels_attributes_and_the_crs(tmp_path):
    source = template()
    sim = simulate(Grid.like(source, unit="hours"))
    sim.to_zarr(tmp_path / "like.zarr")
    for ds in (sim.to_xarray(), xr.open_zarr(tmp_path / "like.zarr")):
        assert (ds.field * source.rain).shape == (5, 10, 7)
        assert ds.lat.attrs == {"units": "degrees_north"}
        assert ds.time.attrs["axis"] == "T"
        assert ds.spatial_ref.attrs == source.spatial_ref.attrs
        assert ds.field.attrs["grid_mapping"] == "spatial_ref"
        json.dumps(ds.attrs, allow_nan=False)
    assert Grid.like(source.rain, unit="hours") == sim.domain


def test_a_datetime_axis_counts_in_its_unit_from_1970():
    dated = simulate(Grid(t=Axis("1970-01-03T06:00", np.timedelta64(15, "m"), 12, unit="hours")))
    np.testing.assert_array_equal(field(dated), field(simulate(Grid(t=Axis(54.0, 0.25, 12)))))
    assert dated.to_xarray().t.values[-1] == np.datetime64("1970-01-03T08:45")
    assert dated.weights(t="1970-01-03T07:00").equals(dated.weights(t=55.0))


def test_points_are_copied():
    x = np.array([0.0, 1.0])
    points = Points(x=x)
    x[0] = 5
    assert simulate(points).to_xarray().x.values.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Axis(0, 1, 0), "size must be between 1"),
        (lambda: Axis(0, 1, 2.5), "whole number"),
        (lambda: Axis(0, 0, 4), "step must not be 0"),
        (lambda: Axis(math.nan, 1, 4), "start must be finite"),
        (lambda: Axis(1e20, 1, 4), "cannot tell points"),
        (lambda: Axis(np.datetime64("2020"), 1, 4), "needs a unit"),
        (lambda: Axis("soon", 1, 4, unit="days"), "starts at a date"),
        (lambda: Axis("2020", 1, 4, unit="hour"), "did you mean 'hours'"),
        (lambda: Axis("2020", 1000, 400, unit="days"), "between the years"),
        (lambda: Grid(), "1 to 4"),
        (lambda: Grid(**dict.fromkeys("abcde", Axis(0, 1, 1))), "1 to 4"),
        (lambda: Grid(x=np.arange(3)), "must be an Axis"),
        (lambda: Grid(realization=Axis(0, 1, 1)), "taken by the dataset"),
        (lambda: Grid(**{"../x": Axis(0, 1, 1)}), "cannot name an axis"),
        (lambda: Grid(y=Axis(0, 1, 10**9), x=Axis(0, 1, 10**9)), "the limit is"),
        (lambda: Grid.like(template()), "'time' holds datetimes"),
        (
            lambda: Grid.like(template().isel(lon=[0, 1, 3]), unit="days"),
            "'lon' is not evenly spaced",
        ),
        (lambda: Grid.like(template().isel(lon=[]), unit="days"), "'lon' has 0 points"),
        (lambda: Grid.like(template(), unit="days", periodic="long"), "did you mean 'lon'"),
        (lambda: Grid.like(np.ones(3)), "DataArray or Dataset"),
        (lambda: Points(x=[1, 2], y=[1]), "one length"),
        (lambda: Points(x=[]), "not empty"),
        (lambda: Points(x=[1, math.nan]), "finite, got nan at 1"),
        (lambda: Points(x=["a"]), "must hold numbers"),
    ],
)
def test_bad_domains(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
