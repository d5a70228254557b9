"""Stores, specs, checks and copies of fields on `Points.like`."""

import json

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import dfield
from dfield import Axis, Grid, Points, _description
from dfield._cli.main import main
from dfield._spec import stored
from dfield._storage import layout, open_field
from tests.geometry.templates import TEMPLATES, curvilinear, levels, stations
from tests.geometry.test_points_like import flattened, like, simulation

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error")

MODEL = """
seed = 3
kernel = { type = "epanechnikov", radius = 2.0 }
measure = { type = "gaussian" }
method = { type = "step", cell = 0.5 }
"""


@pytest.fixture(params=["listed", "digests"])
def either_size(request, monkeypatch):
    """A model lists short coordinates. Long ones have a digest there, and many chunks."""
    if request.param == "digests":
        monkeypatch.setattr(_description, "MAX_INLINE_VALUES", 2)
        monkeypatch.setattr(layout, "_COORDINATE_CHUNK", 3)


def loaded(folder, text):
    (folder / "spec.toml").write_text(text, "utf-8")
    return dfield.load_spec(folder / "spec.toml")


def assert_holds(store, sim):
    found, wanted = xr.open_zarr(store), sim.to_xarray()
    xr.testing.assert_allclose(found, wanted)
    xr.testing.assert_identical(found.field.coords.to_dataset(), wanted.field.coords.to_dataset())
    assert found.model == wanted.model and dfield.verify(store)


@pytest.mark.parametrize("name", TEMPLATES)
def test_a_store_gives_back_its_field_its_spec_and_a_netcdf_copy(tmp_path, name):
    sim = simulation(like(*TEMPLATES[name]()), realizations=2)
    sim.to_zarr(store := tmp_path / "field.zarr")
    assert_holds(store, sim)
    assert xr.open_zarr(store).dfield_format_version == 2
    again = loaded(tmp_path, dfield.stored_spec(store))
    xr.testing.assert_identical(again.to_xarray(), sim.to_xarray())
    xr.open_zarr(store).drop_encoding().to_netcdf(tmp_path / "field.nc")
    with xr.open_dataset(tmp_path / "field.nc") as copy:
        xr.testing.assert_equal(copy, sim.to_xarray())


@pytest.mark.parametrize("make", [curvilinear, lambda: stations(calendar="noleap")])
def test_long_coordinates_come_back_from_the_store_itself(tmp_path, make, monkeypatch):
    monkeypatch.setattr(_description, "MAX_INLINE_VALUES", 2)
    sim = simulation(like(*make()))
    sim.to_zarr(store := tmp_path / "field.zarr")
    for again in (
        loaded(tmp_path, dfield.stored_spec(store)),
        stored.dataset_simulation(xr.open_zarr(store).transpose().drop_encoding()),
    ):
        assert "sha256" in again.to_xarray().model
        xr.testing.assert_identical(again.to_xarray(), sim.to_xarray())


def test_a_run_on_a_cluster_resumes_and_repairs_text(tmp_path):
    sim = simulation(like(*stations()), chunks={"time": 2, "station": 3})
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, processes=False, **options) as cluster, Client(cluster):
        sim.to_zarr(tmp_path)
    assert_holds(tmp_path, sim)
    (tmp_path / "field/c/1/0").unlink()
    sim.to_zarr(tmp_path)
    chunk = tmp_path / "station/c/0"
    chunk.write_bytes(chunk.read_bytes().replace(b"rich", b"rick"))
    report = dfield.verify(tmp_path)
    assert (report.missing, report.damaged) == ((), ("station/c/0",))
    assert main(["verify", str(tmp_path), "--repair"]) == 0
    assert_holds(tmp_path, sim)


def test_a_store_grows_along_any_dimension(tmp_path, either_size):
    for count, hours in [(3, 3), (3, 4), (8, 5)]:
        sim = simulation(like(*stations(count, hours)), chunks={"time": 2, "station": 2})
        sim.to_zarr(tmp_path)
    assert_holds(tmp_path, sim)
    template, *rest = stations(10, 5)
    for other, message in [
        (template[:, 1:], "coords.east"),
        (template.assign_coords(station=list("abcdefghij")), "coords.station"),
        (template[:, :7], "never shrinks below 8"),
    ]:
        with pytest.raises(ValueError, match=message):
            simulation(like(other, *rest)).to_zarr(tmp_path)


def test_equal_coordinates_grow_by_different_amounts(tmp_path):
    line = np.arange(6.0) ** 1.2
    for rows, columns in [(2, 4), (6, 6)]:
        template = xr.Dataset(coords={"y": line[:rows], "x": line[:columns]})
        (sim := simulation(like(template, ["y", "x"]))).to_zarr(tmp_path)
    assert_holds(tmp_path, sim)


def test_another_domain_is_refused(tmp_path, either_size):
    template, axes, _ = curvilinear()
    simulation(like(template, axes)).to_zarr(tmp_path)
    for domain, message in [
        (like(template.assign_coords(nav_lat=template.nav_lat + 1e-9), axes), "coords.nav_lat"),
        (like(template, {"y": "nav_lon", "x": "nav_lat"}), "template.axes.y"),
        (like(template, dict(reversed(axes.items()))), "the order of axes"),
        (like(template.T, axes), "dims|order of dimensions"),
        (flattened(template, axes), "a template's points in the store and a list of points here"),
        (Grid(y=Axis(0, 1, 5), x=Axis(0, 1, 7)), "and a grid here"),
    ]:
        with pytest.raises(ValueError, match=f"a different field: .*({message})"):
            simulation(domain).to_zarr(tmp_path)
    simulation(Points(x=[1.0])).to_zarr(tmp_path, overwrite=True)
    assert xr.open_zarr(tmp_path).dfield_format_version == 1


@pytest.mark.parametrize("name", ["curvilinear", "mesh"])
def test_check_passes_the_field_and_no_other(tmp_path, name):
    template, axes, _ = TEMPLATES[name]()
    sim = simulation(like(template, axes), realizations=3000)
    sim.to_zarr(tmp_path)
    assert dfield.check(tmp_path, sensitivity=0.5).verdict == "pass"
    dataset = xr.open_zarr(tmp_path).compute()
    assert dfield.check(dataset.assign(field=1.5 * dataset.field)).verdict == "fail"
    moved = next(iter(sim.domain.sources.values()))
    with pytest.raises(ValueError, match=f"differ in their coordinate '{moved}'"):
        dfield.check(dataset.assign_coords({moved: dataset[moved] + 1}))


def test_a_spec_takes_a_template_from_a_file(tmp_path):
    template, axes, _ = curvilinear()
    template = template.assign_attrs(grid_mapping="rotated_pole")
    template.to_dataset(name="sst").reset_coords("rotated_pole").to_netcdf(tmp_path / "grid.nc")
    section = '[template]\nfile = "grid.nc"\naxes = { y = "nav_lat", x = "nav_lon" }\n'
    for variable in ("", 'variable = "sst"'):
        sim = loaded(tmp_path, MODEL + section + variable)
        xr.testing.assert_identical(sim.to_xarray(), simulation(like(template, axes)).to_xarray())


TYPED = """
[template]
sizes = { time = 2, well = 2 }
axes = ["time", "x"]
unit = "days"
[coords]
time = { data = ["2001-02-29", "2001-02-30"], calendar = "360_day" }
x = { dims = ["well"], data = [0.5, 3.0] }
well = { dtype = "text", data = ["007", "os:getcwd"] }
"""


def test_a_spec_takes_dates_and_text_as_typed(tmp_path):
    dataset = loaded(tmp_path, MODEL + TYPED).to_xarray()
    assert dataset.time.dt.day.values.tolist() == [29, 30]
    assert dataset.well.values.tolist() == ["007", "os:getcwd"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sizes = { time = 2, well = 2 }", "", "either a 'file', or 'sizes'"),
        ("sizes = { time = 2, well = 2 }", 'file = "a.nc"', "brings its own coords"),
        ("well = 2", "well = 3", r"coords.x: the data have the shape \(2,\)"),
        ("well = 2", "well = 0", "at least 1"),
        ('"x"]', '"y"]', "line 7, template: the template has no coordinate 'y'"),
        ("0.5, 3.0", "0.5, nan", r"first at \[well=1\]"),
        ('"007"', "7", "expected text"),
        ('unit = "days"', "", "state the unit"),
        (TYPED, '[template]\nfile = "a.nc"\naxes = "x"', "there is no file"),
        (TYPED, '[template]\nfile = "spec.toml"\naxes = "x"', "xarray cannot open"),
    ],
)
def test_a_spec_is_refused(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        loaded(tmp_path, MODEL + TYPED.replace(old, new))


def test_a_store_cannot_name_a_template_file(tmp_path):
    simulation(like(*levels())).to_zarr(tmp_path)
    dataset = open_field(tmp_path)
    model = json.loads(dataset.model)
    model["template"] = {"file": "grid.nc", "axes": ["lat"]}
    with pytest.raises(ValueError, match="'model' is damaged"):
        stored.dataset_simulation(dataset.assign_attrs(model=json.dumps(model)))
