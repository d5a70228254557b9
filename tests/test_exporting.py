"""What the code of docs/exporting.md writes, as other programs read it."""

import contextlib

import icechunk
import netCDF4
import numpy as np
import pytest
import rasterio
import scipy.io
import xarray as xr
import zarr

import dfield
from dfield import Axis, Grid, kernels, measures
from tests.test_docs import ROOT, blocks

PAGE = blocks(ROOT / "docs/exporting.md", "python")
TIMES = np.datetime64("2030-01-01", "ns") + np.arange(4) * np.timedelta64(6, "h")


def run(page, folder, **names):
    with contextlib.chdir(folder):
        for block in page:
            exec(block, names)
    return names


def containing(*words):
    return [block for block in PAGE if any(word in block for word in words)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("exports")


@pytest.fixture(scope="module")
def simulation(folder):
    return run(PAGE, folder)["simulation"]


@pytest.fixture(scope="module")
def field(simulation):
    return simulation.to_xarray().field.values


def dates(values, units, calendar):
    found = netCDF4.num2date(values, units, calendar, only_use_cftime_datetimes=False)
    return np.array(found, "datetime64[ns]")


@pytest.mark.parametrize("name", ["field.nc", "classic.nc"])
def test_netcdf4_reads_the_values_the_labels_and_the_seed(folder, simulation, field, name):
    with netCDF4.Dataset(folder / name) as file:
        time = file["time"]
        assert np.array_equal(file["field"][:], field)
        assert np.array_equal(dates(time[:], time.units, time.calendar), TIMES)
        assert file["realization"][:].tolist() == [0, 1]
        assert int(file.seed) == simulation.seed
        assert rasterio.CRS.from_wkt(file[file["field"].grid_mapping].crs_wkt).to_epsg() == 32633


@pytest.mark.parametrize("name", ["{}/field.tif", 'NETCDF:"{}/field.nc":field'])
def test_gdal_reads_the_bands_in_their_place(folder, field, name):
    with rasterio.open(name.format(folder)) as raster:
        assert raster.crs.to_epsg() == 32633
        assert raster.transform[:6] == (30, 0, 500_000, 0, -30, 4_000_000)
        assert np.array_equal(raster.read([1, 2, 3, 4]), field[0])


def test_a_geotiff_of_a_grid_in_another_order_has_north_at_the_top(folder, simulation, tmp_path):
    ds = xr.open_zarr(folder / "field.zarr").drop_encoding()
    run(containing("to_raster"), tmp_path, ds=ds.sortby("y").transpose("x", "y", ...))
    with (
        rasterio.open(tmp_path / "field.tif") as turned,
        rasterio.open(folder / "field.tif") as tif,
    ):
        assert turned.transform == tif.transform and np.array_equal(turned.read(), tif.read())
        assert int(turned.tags()["seed"]) == simulation.seed


def test_the_zarr_2_copy_is_read_by_gdal_and_xarray(folder, simulation, field):
    path = folder / "field-v2.zarr"
    with rasterio.open(f'ZARR:"{path}":/field:1:2') as raster:
        assert raster.crs.to_epsg() == 32633
        assert raster.transform[:6] == (30, 0, 500_000, 0, -30, 4_000_000)
        assert np.array_equal(raster.read(1), field[1, 2])
    assert zarr.open_group(path).metadata.zarr_format == 2
    xr.testing.assert_identical(xr.open_zarr(path), xr.open_zarr(folder / "field.zarr"))


def test_the_icechunk_commit_holds_the_field(folder, field):
    storage = icechunk.local_filesystem_storage(str(folder / "repository"))
    store = icechunk.Repository.open(storage).readonly_session("main").store
    assert np.array_equal(zarr.open_array(store, path="field", mode="r")[:], field)


@pytest.mark.parametrize("seed", [2**53 - 1, 2**63 + 1])
def test_netcdf_3_keeps_a_large_seed_and_times_that_32_bits_cannot_count(tmp_path, seed):
    step = 86_400_001  # a day and a millisecond
    time = Axis(np.datetime64("2030-01-01", "ns"), step / 1000, 40, unit="seconds")
    model = kernels.Epanechnikov(20 * step / 1000), measures.Gaussian()
    sim = dfield.Simulation(*model, Grid(time=time), seed=seed, realizations=range(5, 7))
    sim.to_zarr(tmp_path / "field.zarr")
    run(containing("drop_encoding", "classic.nc"), tmp_path, xr=xr, simulation=sim)
    with scipy.io.netcdf_file(tmp_path / "classic.nc", mmap=False) as file:
        assert int(file.seed) == seed
        assert file.variables["realization"][:].tolist() == [5, 6]
        assert file.variables["time"][-1] > 2**31
    with xr.open_dataset(tmp_path / "classic.nc", engine="scipy") as copy:
        xr.testing.assert_equal(copy, sim.to_xarray())
