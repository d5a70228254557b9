import json
import shutil
import subprocess
import sys

import cftime
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr

import dfield
from dfield import Axis, Grid, Points, Simulation, Step, kernels, load_spec, measures
from dfield._cli.picture.drawing import draw
from dfield._cli.picture.selection import choose_view
from dfield._spec import stored_simulation, stored_spec
from dfield._storage import open_field
from tests.geometry import released
from tests.twins import field

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning:tests",
    "ignore:Unable to decode time",
    "ignore:Use `@` matmul",
    "ignore:.*relative error",
)


def simulate(domain, radius=2.0, **options):
    kernel = kernels.Pyramid(radius)
    return Simulation(kernel, measures.Gaussian(), domain, method=Step(rtol=0.5), seed=1, **options)


def raster(**coords):
    dims = [name for name, labels in coords.items() if np.ndim(labels) == 1]
    return xr.DataArray(np.zeros([len(coords[dim]) for dim in dims]), coords, dims, name="rain")


def resume_from_spec(store, lost):
    """The store's own spec writes the lost objects again."""
    whole = xr.open_zarr(store).load()
    spec = store.with_suffix(".toml")
    spec.write_text(stored_spec(store))
    for key in lost:
        (store / key).unlink()
    load_spec(spec).to_zarr(store)
    xr.testing.assert_identical(xr.open_zarr(store).load(), whole)


def test_tiles_of_a_netcdf_file_give_the_field_of_the_whole(tmp_path):
    lat, lon = np.float32(41 - 0.01 * np.arange(60)), np.float32(140.005 + 0.01 * np.arange(70))
    raster(lat=lat, lon=lon).to_netcdf(tmp_path / "rain.nc")
    source = xr.load_dataset(tmp_path / "rain.nc")
    whole = simulate(Grid.like(source), 0.03).to_xarray().field.compute()
    for window in ({"lat": slice(7, 18), "lon": slice(33, 44)}, {"lat": [58, 59], "lon": [2, 1]}):
        tile = simulate(Grid.like(source.isel(window)), 0.03).to_xarray().field
        assert tile.lon.dtype == np.float32
        xr.testing.assert_equal(tile.lon, source.lon.isel(lon=window["lon"]))
        np.testing.assert_allclose(tile, whole.isel(window), atol=1e-12)


def test_an_unsure_step_warns_with_a_remedy_that_works():
    whole = raster(lon=np.float32(140 + np.arange(400) / 3600))
    with pytest.warns(UserWarning, match=r"axis 'lon' .* step=\{'lon'") as caught:
        Grid.like(whole[100:102])
    assert caught[0].filename == __file__
    for tile in (whole[100:102], whole[100:101]):
        axis = Grid.like(tile, step={"lon": 1 / 3600}).axes["lon"]
        assert axis.start * 3600 == pytest.approx(504_100, abs=1e-6)


def test_a_geotiff_keeps_its_band_and_its_crs(tmp_path):
    source = raster(y=4_500_015.0 - 30 * np.arange(6), x=399_975.0 + 30 * np.arange(8))
    source.rio.write_crs("EPSG:32633").rio.to_raster(tmp_path / "rain.tif")
    with rioxarray.open_rasterio(tmp_path / "rain.tif") as template:
        sim = simulate(Grid.like(template), 60)
    np.testing.assert_array_equal(field(sim), field(simulate(Grid.like(source), 60)))
    sim.to_zarr(tmp_path / "f.zarr")
    for ds in (sim.to_xarray(), xr.open_zarr(tmp_path / "f.zarr")):
        assert (ds.field.dims, ds.band.item(), ds.field.rio.crs) == (("y", "x"), 1, "EPSG:32633")


@pytest.mark.parametrize("size", [4, 101])  # values in the attributes, or only their digest
def test_other_coordinates_reach_the_store_and_its_spec(tmp_path, size):
    line = np.arange(size, dtype=float)
    lat = np.float32(np.add.outer(line, line / 7))
    lat[0, 0] = np.nan
    extras = {
        "lat": (("y", "x"), lat, {"units": "degrees_north"}),
        "land": (("y", "x"), lat > 2),
        "zone": ("x", line.astype("uint8")),
        "lead": np.timedelta64(6, "h"),
        "issued": cftime.Datetime360Day(2001, 2, 30),
    }
    source = raster(time=pd.to_datetime(["2024-06-01"]), y=line, x=line).assign_coords(extras)
    crs = ("crs", [3], {"grid_mapping_name": "latitude_longitude"})
    sim, store = (
        simulate(Grid.like(source.to_dataset().assign_coords(crs=crs))),
        tmp_path / "f.zarr",
    )
    sim.to_zarr(store)
    for ds in (sim.to_xarray(), xr.open_zarr(store)):
        assert ds.crs.attrs == crs[2]
        assert ds.field.attrs["grid_mapping"] == "crs"
        for name in (*extras, "time"):
            kept, given = ds.field[name].variable, source.squeeze()[name].variable
            xr.testing.assert_identical(kept, given)
            assert kept.dtype.kind == given.dtype.kind
    assert stored_simulation(store).domain == sim.domain
    assert not choose_view(open_field(store), {}).flaw
    resume_from_spec(store, ["field/c/0/0", "lat/c/0/0", "time/c"])


def test_what_cannot_be_kept_is_named():
    with pytest.warns(UserWarning, match="coordinate 'band' is left out"):
        assert Grid.like(raster(band=["red"], x=[0, 1])).names == ("x",)
    with pytest.warns(UserWarning, match="names the CRS 'crs' but does not hold it"):
        Grid.like(raster(x=[0, 1]).assign_attrs(grid_mapping="crs"))


def test_a_store_cannot_put_a_file_in_its_spec(tmp_path):
    ds = simulate(Grid.like(raster(x=[0, 1], height=2.0))).to_xarray()
    model = json.loads(ds.attrs["model"])
    model["coords"]["height"]["data"] = {"file": "other.npy"}
    with pytest.raises(ValueError, match="'model' is damaged"):
        dfield.check(ds.assign_attrs(model=json.dumps(model)))


@pytest.mark.parametrize("by_spec", [False, True])
def test_a_released_store_goes_on_with_its_old_field(tmp_path, by_spec):
    store = shutil.copytree(released.STORE, tmp_path / "field.zarr")
    old, sim = xr.open_zarr(store).field.values, released.simulation()
    assert not np.allclose(field(sim), old, atol=0.1 * old.std())
    if by_spec:
        (tmp_path / "spec.toml").write_text(stored_spec(store))
        sim = load_spec(tmp_path / "spec.toml")
    (store / "field/c/1/0").unlink()
    sim.to_zarr(store)
    np.testing.assert_allclose(xr.open_zarr(store).field, old, atol=1e-12)
    np.testing.assert_allclose(field(sim), old, atol=1e-12)


def test_a_released_store_is_overwritten_with_the_new_field_and_refuses_another(tmp_path):
    store = shutil.copytree(released.STORE, tmp_path / "field.zarr")
    sim = released.simulation()
    moved = Grid.like(released.template().assign_coords(lon=lambda a: a.lon + 1))
    with pytest.raises(ValueError, match="holds a different field"):
        Simulation(sim.kernel, sim.measure, moved, method=sim.method, seed=1).to_zarr(store)
    new = field(sim)
    sim.to_zarr(store, overwrite=True)
    np.testing.assert_array_equal(xr.open_zarr(store).field, new)


def test_a_longer_template_takes_up_the_stored_start_and_step():
    labels = np.arange(0.3, 3, 0.1)
    grids = [Grid.like(raster(x=labels[:size])) for size in range(2, 20)]
    assert len({grid.axes["x"].step for grid in grids}) > 1
    for short in grids:
        assert grids[-1].as_stored(short.description()).axes["x"].step == short.axes["x"].step


@pytest.mark.parametrize(("calendar", "year"), [("360_day", 360), ("noleap", 365)])
def test_calendars_count_their_own_days(tmp_path, calendar, year):
    time = xr.date_range("2300-02-25", periods=9, calendar=calendar, use_cftime=True)
    raster(time=time, x=np.arange(3.0)).to_netcdf(tmp_path / "rain.nc")
    sim = simulate(Grid.like(xr.load_dataset(tmp_path / "rain.nc"), unit="days"))
    first = 330 * year + (30 if year == 360 else 31) + 24
    plain = simulate(Grid(time=Axis(first, 1, 9), x=Axis(0, 1, 3)))
    np.testing.assert_array_equal(field(sim), field(plain))
    for date in (time[5], time[5].isoformat()):
        assert sim.weights(time=date, x=1).equals(plain.weights(time=first + 5, x=1))
    sim.to_zarr(store := tmp_path / "f.zarr")
    assert xr.open_zarr(store).indexes["time"].equals(time)
    assert sim.domain.has_labels("time", open_field(store).time.variable)
    assert not sim.domain.has_labels("time", open_field(store).time.variable[1:])
    resume_from_spec(store, ["field/c/0/0", "time/c/0"])
    assert choose_view(open_field(store), {"time": 0}).notes == ["time = 2300-02-25 00:00"]
    ticks = draw(choose_view(open_field(store), {})).axes[0].yaxis
    assert ticks.get_major_formatter()(first) == "2300-02-25"
    assert ticks.get_view_interval().tolist() == [first - 0.5, first + 8.5]


def test_theory_takes_a_date_of_the_calendar():
    grid = Grid(t=Axis("1970-02-01", 1, 40, unit="days", calendar="360_day"))
    sim = Simulation(kernels.LevyProcess(), measures.Gaussian(), grid, seed=1)
    assert sim.theory.variance(at={"t": "1970-02-30"}) == pytest.approx(59)


def test_dates_that_miss_their_seconds_are_read_as_meant():
    time = pd.date_range("2024-06-01", periods=4, freq="10min", unit="ns").values
    rough = time + np.array([256, -512, 128, 0], "timedelta64[ns]")
    axis = Grid.like(raster(time=rough), unit="minutes").axes["time"]
    assert (axis.start, axis.step, axis.labels()[1]) == (time[0], 10, rough[1])


@pytest.mark.parametrize("calendar", [None, "360_day"])
def test_points_take_dates(tmp_path, calendar):
    options = {"unit": "hours", "calendar": calendar}
    times = Axis("1970-01-03T06:00", 1.5, 3, **options).labels()
    sim = simulate(Points(time=times, x=[0, 1, 3], unit="hours"))
    np.testing.assert_array_equal(
        field(sim), field(simulate(Points(time=[54, 55.5, 57], x=[0, 1, 3])))
    )
    assert sim.weights(time="1970-01-03T07:30", x=1).equals(sim.weights(point=1))
    sim.to_zarr(store := tmp_path / "f.zarr")
    np.testing.assert_array_equal(xr.open_zarr(store).time, times)
    assert sim.domain.has_labels("time", open_field(store).time.variable)
    assert not sim.domain.has_labels("time", open_field(store).time.variable[::-1])
    resume_from_spec(store, ["field/c/0", "time/c/0"])
    marks = draw(choose_view(open_field(store), {})).axes[0].collections[0]
    assert sorted(24 * marks.get_offsets()[:, 1]) == pytest.approx([54, 55.5, 57])


@pytest.mark.parametrize("calendar", [None, "noleap"])
def test_many_dated_points_come_back_from_their_store(tmp_path, calendar):
    times = Axis("2024", 1, 10_001, unit="hours", calendar=calendar).labels()
    sim = simulate(Points(time=times, unit="hours"))
    sim.to_zarr(tmp_path / "f.zarr")
    assert stored_simulation(tmp_path / "f.zarr").domain.description() == sim.domain.description()


def test_points_move_zoned_dates_to_utc_and_may_have_an_axis_called_unit():
    zoned = pd.Series(pd.to_datetime(["1970-01-02T02:00+02:00"]))
    assert Points(t=zoned, unit="days").coordinates["t"].tolist() == [1]
    assert Points(unit=[1, 2], calendar=[3, 4]).names == ("unit", "calendar")


def test_only_a_calendar_needs_cftime():
    program = (
        "import sys; sys.modules['cftime'] = None; from dfield import Axis\n"
        "print(Axis('2024', 1, 2, unit='days').labels()[1])\n"
        "Axis('2024', 1, 2, unit='days', calendar='noleap')"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout.startswith("2024-01-02")
    assert "pip install cftime" in run.stderr


def test_rounded_lags_and_pixels_are_read_as_meant():
    lags = (np.arange(-3, 4) / 24).round(4)
    kernel = kernels.from_array(xr.DataArray(np.ones(7), {"x": lags}, "x"))
    assert (kernel.start, kernel.step) == ({"x": -0.125}, {"x": 1 / 24})
    x = (140 + (np.arange(24) + 0.5) / 24).round(4)
    for labels in (x, np.float32(x).astype(float)):
        measure = measures.Inhomogeneous(measures.Gaussian(), xr.DataArray(x, {"x": labels}, "x"))
        grid = Grid(x=Axis(140 + 1 / 24, 1 / 24, 23))  # the kernel reaches both outer edges
        sim = Simulation(kernels.Ball(1 / 24), measure, grid, method=Step(rtol=0.5), seed=1)
        assert np.isfinite(field(sim)).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Grid.like(raster(x=[1.0])), "one point on each"),
        (lambda: Grid.like(raster(x=[1.0, 2.0]), step=0.5), "do not fit the step 0.5"),
        (lambda: Grid.like(raster(x=[1.0, 2.0]), step={"y": 1}), "an axis in step"),
        (lambda: Grid.like(raster(x=[1.0, 2.0]), step=0), "must not be 0"),
        (
            lambda: Grid.like(
                raster(t=xr.date_range("2001", periods=4, freq="MS", calendar="noleap")),
                unit="days",
            ),
            "not evenly spaced: its steps run from 28 to 31",
        ),
        (lambda: Axis("2001-02-29", 1, 2, unit="days", calendar="noleap"), "of the noleap"),
        (lambda: Axis("2001", 1, 2, unit="days", calendar="360day"), "did you mean '360_day'"),
        (lambda: Axis(0, 1, 2, calendar="noleap"), "needs a unit"),
        (
            lambda: Axis("20240102", 1, 2, unit="days"),
            "such as \"2024-06-01T12:00\", got '20240102'",
        ),
        (lambda: Points(t=["20240102T06"], unit="days"), 'such as "2024-06-01T12:00"'),
        (lambda: Points(t=np.array([6], "m8[h]")), "divide them by a unit"),
        (lambda: Points(t=np.array(["2024"], "M8[D]")), "state the unit"),
        (lambda: Points(t=np.array(["NaT"], "M8[D]"), unit="days"), "got NaT"),
        (lambda: Points(t=["1500-01-01"], unit="days"), "from 1678 to 2261"),
        (lambda: Points(t=[1.0], unit="days"), "no coordinate holds any"),
        (
            lambda: Points(t=[cftime.DatetimeNoLeap(1, 1, 1)], unit="days", calendar="360_day"),
            "is in the noleap calendar",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("calendar", [None, "360_day"])
def test_check_reads_dates_and_gaps_in_other_coordinates(tmp_path, calendar):
    time = Axis("2001", 1, 50, unit="days", calendar=calendar).labels()
    source = raster(time=time).assign_coords(depth=("time", np.full(50, np.nan)))
    domains = {"grid": Grid.like(source, unit="days"), "points": Points(t=time[:2], unit="days")}
    for name, domain in domains.items():
        sim = simulate(domain, realizations=400)
        sim.to_zarr(tmp_path / name)
        for given in (tmp_path / name, sim.to_xarray()):
            assert dfield.check(given, sensitivity=2).verdict == "pass"


def test_a_kernel_from_a_covariance_follows_the_stored_reading(tmp_path):
    def on(grid):
        kernel = kernels.from_covariance(lambda r: np.exp(-((r / 0.02) ** 2)), grid)
        return Simulation(kernel, measures.Gaussian(), grid, seed=1, chunks={"lat": 6, "lon": 11})

    grid, store = Grid.like(released.template()), tmp_path / "f.zarr"
    on(grid.literal).to_zarr(store)
    old = xr.open_zarr(store).field.values
    (store / "field/c/1/0").unlink()
    (sim := on(grid)).to_zarr(store)
    np.testing.assert_array_equal(xr.open_zarr(store).field, old)
    assert sim.increments().identical(on(grid.literal).increments())
