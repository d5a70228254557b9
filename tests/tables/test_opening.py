"""Observations from tables in memory, from NetCDF and from Zarr."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dfield import Observations, Points

TIMES = np.array(["2024-01-01", "2024-01-02", "2024-01-03"], "M8[ns]")
COLUMNS = {"time": TIMES, "east": [0, 3, 8], "rain": [1.5, np.nan, 2.0], "sd": [0.1, np.nan, 0.0]}
EXPECTED = Observations([1.5, 2], Points(time=TIMES[::2], x=[0, 8], unit="days"), [0.1, 0])
FRAME = pd.DataFrame(COLUMNS)


def read(table, **changes):
    options = {"value": "rain", "axes": {"time": "time", "x": "east"}, "error": "sd"}
    return Observations.from_table(table, **options | {"unit": "days"} | changes)


@pytest.mark.parametrize(
    "table",
    [
        COLUMNS,
        COLUMNS | {"rain": [1.5, None, 2], "time": [date.date() for date in FRAME.time]},
        COLUMNS | {"rain": np.ma.masked_equal([1.5, 7, 2], 7), "east": ["0", "?", "8,0"]},
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.astype(str),
        FRAME.set_index(["time", "east"]),
        FRAME.assign(time=FRAME.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
        FRAME.assign(time=[20240101, 20240102, 20240103]),
        FRAME.to_records(),
        FRAME.to_xarray(),
        FRAME.to_xarray().set_coords(["time", "east", "sd"]).rain,
    ],
)
def test_each_kind_of_table(table):
    found = read(table)
    assert (found.digest, found.skipped, found.points.names) == (EXPECTED.digest, 1, ("time", "x"))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("save", ["to_netcdf", "to_zarr"])
def test_stations_with_a_record_each(tmp_path, save):
    rain = (("station", "time"), [[1.0, 2, np.nan], [4, 5, 6]])
    dataset = xr.Dataset({"rain": rain, "east": ("station", [10, 20])}, {"time": TIMES})
    getattr(dataset, save)(tmp_path / "gauges")
    found = read(tmp_path / "gauges", error=0.5)
    assert (found.values.tolist(), found.skipped) == ([1, 2, 4, 5, 6], 1)
    assert found.points.labels["x"].tolist() == [10, 10, 20, 20, 20]
    assert (found.points.labels["time"] == TIMES[[0, 1, 0, 1, 2]]).all()
    with pytest.raises(ValueError, match=r"\[station=1, time=0\], column 'east': .* no coordinate"):
        read(dataset.assign(east=("station", [10, np.nan])), error=0)


def test_an_array_on_a_templates_points_goes_by_its_labels():
    array = xr.DataArray([[1.0, 2], [3, 4]], {"y": [0, 1], "x": [0, 5]}, ("y", "x"))
    points = Points.like(array, ["y", "x"])
    for same in (array, array.T, array[::-1], array.drop_vars(["y", "x"]).T):
        found = Observations(same, points, same / 10)
        assert found.values.tolist() == (10 * found.error).tolist() == [1, 2, 3, 4]
    with pytest.raises(ValueError, match="values has no value for x=5"):
        Observations(array.assign_coords(x=[0, 6]), points)


def test_dates_of_another_calendar():
    days = [cftime.datetime(2001, 2, day, calendar="360_day") for day in (28, 29, 30)]
    assert read(COLUMNS | {"time": days}).points.labels["time"].tolist() == days[::2]


@pytest.mark.parametrize(
    ("table", "changes", "message"),
    [
        (
            FRAME.assign(sd=[np.nan, 1, 1]).set_axis([*"abc"]),
            {},
            "row a, column 'sd': .* 0 or more",
        ),
        (FRAME.assign(time=[TIMES[0], None, None]), {}, "row 2, column 'time': .* no coordinate"),
        (FRAME.assign(rain=np.float32([1, 2, -999.9])), {}, "row 2, column 'rain': -999.9 lies"),
        (FRAME, {"error": -1}, "error must be at least 0"),
        (FRAME, {"value": "east"}, "'east' is named twice"),
        (FRAME, {"axes": ["east", "east"]}, "each column once"),
        (FRAME, {"axes": {"time", "east"}}, "in order"),
        (FRAME, {"axes": ["east"], "unit": None, "value": "time"}, "must hold real numbers"),
        (COLUMNS | {"east": [1, 2]}, {}, "of one length"),
        ([1, 2, 3], {}, "a table is a path"),
    ],
)
def test_refusals(table, changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(table, **changes)


def test_the_digest_tells_what_changes_the_field_and_nothing_else():
    def digest(values=(1.5, 2), error=(0.1, 0), **points):
        places = {"x": [-0.0, 8], "time": TIMES[::2], "unit": "hours"} | points
        return Observations(values, Points(**places), error).digest

    assert digest() == EXPECTED.digest
    others = [digest((1.5, 3)), digest(error=0), digest(x=[0, 9]), digest(time=TIMES[:2])]
    assert len({digest(), *others}) == 5
