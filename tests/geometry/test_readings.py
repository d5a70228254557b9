"""Tiles, longer records and stores that read one template's labels in their own ways."""

import json
import math
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from dfield import Axis, Grid, Simulation, Step, kernels, load_spec, measures, stored_spec
from dfield._geometry.spacing import read_spacing
from dfield._storage.differences import spec_resumes
from dfield._storage.location import Location
from dfield._storage.manifest import read
from tests.geometry import released
from tests.test_exporting import containing, run
from tests.twins import field

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error")

MERCATOR, EARTH_ENGINE = 152.87405657035251, 0.000269494585236


def like(labels, **options):
    return Grid.like(xr.Dataset(coords={"x": labels}), **options)


def exponential(grid, length):
    kernel = kernels.from_covariance(lambda r: np.exp(-r / length), grid)
    return Simulation(kernel, measures.Gaussian(), grid, seed=1, chunks={"x": 8})


@pytest.mark.parametrize(
    ("step", "first", "dtype"),
    [
        (MERCATOR, 70_000, "f8"),
        (-MERCATOR, 70_000, "f8"),
        (EARTH_ENGINE, -39_000, "f8"),
        (2 * math.pi / 512, 0, "f4"),
    ],
)
def test_tiles_on_whole_steps_have_the_field_of_the_true_axis(step, first, dtype):
    labels = (step * np.arange(first, first + 512)).astype(dtype)
    whole = field(exponential(Grid(x=Axis(first * step, step, 512)), 2 * abs(step)))
    for i in range(1, 400, 37):
        tile = field(exponential(like(labels[i : i + 100]), 2 * abs(step)))
        np.testing.assert_allclose(tile, whole[i : i + 100], atol=1e-4)


def test_a_start_just_short_of_a_whole_step_stays_there():
    for grid in (Grid(x=Axis(0.999, 1, 20)), like(0.999 + np.arange(20))):
        assert exponential(grid, 2).kernel.start["x"] % 1 == pytest.approx(0.499)


@pytest.mark.parametrize(("step", "corner"), [(0.008333, -130), (0.041667, -125), (0.016666, 100)])
@pytest.mark.parametrize("size", [11, 32, 128])
def test_a_step_with_a_few_decimals_of_a_fraction_is_found_or_doubted(step, corner, size):
    true = corner + step * np.arange(2000)
    for first in range(51, 1800, 97):
        found = read_spacing(np.float32(true[first : first + size]))
        assert found.uncertainty or abs(found.start / found.step - true[first] / step) < 0.02


@pytest.mark.parametrize(
    ("labels", "options", "length"),
    [
        (xr.date_range("2020-01-01", periods=168, freq="h"), {"unit": "days"}, 0.1),
        (140 + 0.01 * np.arange(168), {}, 0.03),
        (MERCATOR * np.arange(70_000.5, 70_168), {}, 300),
        (np.float32(2 * math.pi / 512 * np.arange(168)), {}, 0.03),
    ],
)
def test_a_record_from_a_covariance_grows(tmp_path, labels, options, length):
    grids = [like(labels[:size], **options) for size in (24, 72, 120, 168)]
    for grid in grids:
        exponential(grid, length).to_zarr(tmp_path / "f.zarr")
    fresh = field(exponential(grids[-1], length))
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "f.zarr").field, fresh, atol=1e-4)


def test_a_grid_built_from_a_templates_axes_resumes_a_released_store(tmp_path):
    store, sim = shutil.copytree(released.STORE, tmp_path / "f.zarr"), released.simulation()
    old, grid = xr.open_zarr(store).field.values, Grid(**sim.domain.axes)
    (store / "field/c/1/0").unlink()
    Simulation(sim.kernel, sim.measure, grid, method=sim.method, seed=1).to_zarr(store)
    np.testing.assert_allclose(xr.open_zarr(store).field, old, atol=1e-12)


def test_a_templates_axes_keep_their_stored_reading_beside_others():
    labels, time = released.template().lon.values, Axis.linspace(0, 0.9, 4)
    old = Grid(time=time, x=Axis(labels[0], (float(labels[-1]) - 140) / 10, 11))
    assert Grid(time=time, **like(labels).axes).as_stored(old.description()) == old
    typed = Grid(time=time, x=Axis(140, 0.01, 11))
    assert typed.as_stored(old.description()) is typed


def test_a_refusal_names_the_spec_that_resumes_the_store(tmp_path):
    store, sim = shutil.copytree(released.STORE, tmp_path / "f.zarr"), released.simulation()
    old = xr.open_zarr(store).field.values
    (store / "field/c/1/0").unlink()
    axes = {name: Axis(a.start, a.step, a.size) for name, a in sim.domain.axes.items()}
    with pytest.raises(ValueError, match="`dfield spec STORE` prints a spec that resumes"):
        Simulation(sim.kernel, sim.measure, Grid(**axes), method=sim.method).to_zarr(store)
    (tmp_path / "spec.toml").write_text(stored_spec(store))
    load_spec(tmp_path / "spec.toml").to_zarr(store)
    np.testing.assert_allclose(xr.open_zarr(store).field, old, atol=1e-12)


@pytest.mark.parametrize(
    "kernel",
    [
        {"type": "sampled", "array": {"shape": [10_001], "sha256": "00"}},
        {"type": "stationary", "func": {"function": "own:bump"}},
        {"type": "own:Wave"},
        {"type": "gaussian", "angle": 20},
    ],
)
def test_no_spec_is_promised_where_it_may_fail(kernel):
    stored = read(Location(released.STORE, None))
    model = json.dumps(json.loads(stored.attrs["model"]) | {"kernel": kernel})
    other = replace(stored, attrs={**stored.attrs, "model": model})
    assert spec_resumes(stored, stored) and not spec_resumes(other, other)


@pytest.mark.parametrize(
    ("labels", "unit", "origin"),
    [
        (np.arange("2300-01-01", "2300-01-05", dtype="M8[D]").astype("M8[s]"), "days", 120_530),
        (np.array([6, 12, 18], "m8[h]").astype("m8[ns]"), "hours", 6),
    ],
)
def test_the_remedy_for_far_dates_and_for_durations_works(labels, unit, origin):
    template = xr.Dataset(coords={"x": labels})
    with pytest.raises((TypeError, ValueError)) as caught:
        Grid.like(template, unit=unit)
    remedy = re.search(r"template\..*", str(caught.value))[0]
    mended = eval(remedy, {"template": template, "np": np})
    assert Grid.like(mended, unit=unit).axes["x"].origin == origin


def test_a_far_date_beside_the_axes_is_not_garbled():
    template = xr.Dataset(coords={"x": [0, 1], "issued": np.datetime64("2300-01-01", "s")})
    with pytest.warns(UserWarning, match="'issued' is left out: expected a date from 1678"):
        assert not Grid.like(template).coords


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_netcdf_3_keeps_auxiliary_dates_and_durations(tmp_path, calendar):
    time = xr.date_range("2001-02-20", periods=4, calendar=calendar)
    lead = (np.arange(4) * 86_400_001 * 10).astype("m8[ms]").astype("m8[ns]")
    template = xr.Dataset(coords={"time": time, "issued": ("time", time), "lead": ("time", lead)})
    grid = Grid.like(template, unit="days")
    sim = Simulation(kernels.Pyramid(20.0), measures.Gaussian(), grid, method=Step())
    sim.to_zarr(tmp_path / "field.zarr")
    run(containing("drop_encoding", "classic.nc"), tmp_path, xr=xr, simulation=sim)
    with xr.open_dataset(tmp_path / "classic.nc", engine="scipy") as copy:
        xr.testing.assert_equal(copy, sim.to_xarray())


def test_a_given_step_joins_tiles_where_the_last_bit_decides_the_sampler():
    """The gamma sampler has another method from the shape 1 on."""

    def drawn(labels):
        grid = like(labels, step=0.1)
        return field(Simulation(kernels.Epanechnikov(0.4), measures.Gamma(10), grid, seed=1))

    labels = 0.1 * np.arange(100)
    whole = drawn(labels)
    for first in range(0, 70, 7):
        assert drawn(labels[first : first + 30]) == pytest.approx(whole[first : first + 30])
