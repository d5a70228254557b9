"""`dfield fit`: from a file to a spec that runs."""

import functools
import http.server
import os
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dfield
from dfield import Axis, Grid, Model, Nugget, Points, kernels, measures, transforms
from dfield._cli.data import read_data
from dfield._cli.extent import cautions
from dfield._cli.main import _parser, main
from dfield._spec.fitted import fitted_spec, grid_around

ROCK = Model(kernels.Gaussian(3.0), measures.Gaussian())
PLAIN = ["--kernel", "gaussian", "--measure", "gaussian"]
DAYS = np.array(["2024-01-01", "2024-01-02", "2024-01-04"], "M8[ns]")

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda *words: (main(list(words)), *capsys.readouterr())


@pytest.fixture
def read(tmp_path):
    """What the command would fit, for text or a dataset."""

    def read(content, *flags):
        path = tmp_path / "data"
        path.write_text(content) if isinstance(content, str) else content.to_netcdf(path)
        return data_in(path, *flags)

    return read


def data_in(source, *flags):
    words = ["fit", str(source), *flags]
    with read_data(_parser(words).parse_args(words), None) as data:
        if data.given is None:
            data.values.load()
    return data


def test_from_a_table_of_stations_to_a_checked_store(cli):
    x = np.random.default_rng(0).permutation(400)[:80] + 0.0
    truth = dfield.simulate(10 + ROCK, Points(x=x), seed=2).to_xarray().field.values
    rows = [f"S{k};{at:g};{value:.2f}" for k, (at, value) in enumerate(zip(x, truth, strict=True))]
    text = "\n".join(["Gauges", "Station;East;Rain (mm)", *rows, "S;3;NA"]).replace(".", ",")
    Path("gauges.csv").write_text(text, "utf-16")
    status, out, err = cli("fit", "gauges.csv", *PLAIN, "-o", "specs/a.toml", "--figure", "a.png")
    assert (status, out) == (0, "") and "80 rows of observations used, 1 without" in err
    assert "90 % interval" in err and Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert 'file = "../gauges.csv"' in Path("specs/a.toml").read_text("utf-8")
    sim = dfield.load_spec("specs/a.toml")
    assert 2 < next(sim.model.terms()).kernel.sigma < 4.5
    sim.to_zarr("rain.zarr")
    assert xr.open_zarr("rain.zarr").rain.units == "mm"
    status, out, _ = cli("check", "rain.zarr")
    assert status == 0 and "all 80 exact observations" in out


def test_a_grid_keeps_its_own_and_the_output_is_the_spec_alone(cli):
    grid = Grid(x=Axis(100.0, -0.5, 4000))
    dfield.simulate({"height": ROCK}, grid, seed=1).to_zarr("data.zarr")
    status, out, err = cli("fit", "data.zarr", *PLAIN, "--fixed", "mean=0", "--no-nugget")
    assert status == 0 and "on a grid of x 4,000" in err
    Path("a.toml").write_text(out, "utf-8")
    sim = dfield.load_spec("a.toml")
    assert sim.domain == grid and not sim.given
    assert sim.variables["height"].kernel.sigma == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize(
    ("header", "flags", "value", "axes"),
    [
        ("X,Y,ID,rainfall", [], "rainfall", {"y": "Y", "x": "X"}),
        ("x,y,z", [], "z", {"y": "y", "x": "x"}),
        ("x,y", [], "y", {"x": "x"}),
        ("x,y,depth (m),porosity", [], "porosity", {"depth": "depth (m)", "y": "y", "x": "x"}),
        (",lon,lat,T", [], "T", {"lat": "lat", "lon": "lon"}),
        ("year,flow,error", [], "flow", {"year": "year"}),
        ("x,y,elevation,rain", ["--value", "RAIN"], "rain", {"y": "y", "x": "x"}),
        ("a,b,c", ["--axes", "y=b,a"], "c", {"y": "b", "a": "a"}),
    ],
)
def test_obvious_columns_need_no_flags(read, header, flags, value, axes):
    rows = (",".join([str(k)] * (header.count(",") + 1)) for k in (1, 2, 4))
    given = read("\n".join([header, *rows]), *flags).given
    assert (given["value"], list(given["axes"].items())) == (value, list(axes.items()))
    assert given["error"] == ("error" if "error" in header else None)


def piped(content):
    reading, writing = os.pipe()
    os.write(writing, content)
    os.close(writing)
    try:
        return data_in(f"/dev/fd/{reading}")
    finally:
        os.close(reading)


def test_what_cannot_be_read_again_goes_into_the_spec(tmp_path):
    inline = {"values": [2, 3], "error": 0, "points": {"x": [1, 4]}}
    assert piped(b"x,v\n1,2\n4,3\n").given == inline
    with pytest.raises(ValueError, match="NetCDF can only be read from a file"):
        piped(b"CDF\x01")
    (path := tmp_path / "a.csv").write_text("x,v\n1,2\n4,3\n")
    assert data_in(path.as_uri()).given["file"] == path.as_posix()
    with path.open() as file:  # as a shell gives a here-document
        path.unlink()
        assert data_in(f"/dev/fd/{file.fileno()}").given == inline


def test_only_zarr_is_read_from_a_url(tmp_path):
    xr.Dataset({"v": ("x", [2.0, 3, 1])}, {"x": [1, 4, 5]}).to_zarr(tmp_path / "a.zarr")
    (tmp_path / "a.csv").write_text("x,v\n1,2\n4,3\n")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        host = f"127.0.0.1:{server.server_port}"
        try:
            assert data_in(f"http://{host}/a.zarr").given["values"] == [2, 3, 1]
            with pytest.raises(ValueError, match=f"no Zarr store at http://{host}/a.csv, and"):
                data_in(f"http://me:hunter2@{host}/a.csv")
        finally:
            server.shutdown()


def test_time_is_an_axis_where_places_repeat(read):
    table = "date,x,rain\n2024-01-01 06:00,0,1\n2024-01-01 12:00,{},2\n"
    assert read(table.format(5)).domain.names == ("x",)
    data = read(table.format(0))
    assert data.domain.axes["date"] == Axis("2024-01-01T06", 6, 2, unit="hours")
    assert data.values.points.unit == "hours" and data.mixed
    assert "'date' holds plain numbers" in read("date,rain\n45296,1\n45297,2\n").notes[-1]


def test_the_layouts_of_a_dataset(read):
    values = np.arange(12.0).reshape(3, 4)
    places = {"lon": ("station", [0, 5, 7, 9.5]), "lat": ("station", [1, 3, 2, 8.0])}
    records = xr.Dataset({"rain": (("time", "station"), values), **places}, {"time": DAYS})
    data = read(records)
    assert (data.values.points.names, len(data.values)) == (("time", "lat", "lon"), 12)
    assert read(records.isel(time=0)).values.points.names == ("lat", "lon")
    image = xr.Dataset({"v": (("y", "x"), values)}, {"y": [4, 2, 0], "x": [0, 1, 2, 3]})
    assert read(image).domain == Grid(y=Axis(4, -2, 3), x=Axis(0, 1, 4))
    assert read(image.expand_dims(member=["a", "b"])).domain.names == ("y", "x")
    assert "scattered" in read(image.assign_coords(y=[0, 1, 5])).notes[-1]
    with pytest.raises(ValueError, match=r"\[y=0, x=3\], column 'v': -9999 lies far"):
        read(image.where(image.v != 3, -9999))
    assert read(image.where(image.v != 3, -9999), "--missing=-9999").values.count() == 11


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("x,y,elevation,rain\n1,2,3,4", [], "could be 'elevation' or 'rain'; choose it with"),
        ("a,b,c\n1,2,3", [], "it has 'a', 'b', 'c'. Give them as in --axes"),
        ("x,v\n1,2\n2,-9999\n3,1", [], "line 3, column 'v': -9999 lies far"),
        ("x,y,v\n1,47°N,3", [], "line 2, column 'y': '47°N' is not a number"),
        ("x,v\n1,2", ["--kernel", "matren"], "did you mean 'matern'"),
        ("x,v\n1,2", ["--transform", "classes"], "Choose from exp, marginal, positive, none"),
        ("x,v\n1,2", ["--value", "v", "--error", "v"], "'v' is named twice"),
        ("x,v\n1,2", ["-o", "data.csv"], "ends in .toml"),
    ],
)
def test_refusals(cli, content, flags, message):
    Path("data.csv").write_text(content)
    status, out, err = cli("fit", "data.csv", *flags)
    assert (status, out) == (2, "") and message in err


def test_a_long_sample_survives_the_spec(tmp_path):
    sample = np.random.default_rng(0).gamma(2.0, size=10_001)
    model = transforms.Marginal(ROCK + Nugget(0.1), sample)
    text = fitted_spec(model, "x", {}, Grid(x=Axis(0, 1, 10)), None, "α\nβ", tmp_path)
    (tmp_path / "a.toml").write_text(text, "utf-8")
    assert dfield.load_spec(tmp_path / "a.toml").variables == {"field": model}


def test_a_model_that_cannot_be_conditioned_still_gets_a_spec_that_runs(tmp_path):
    model, given = (
        Model(kernels.Pyramid(8.0), measures.Gamma(1.0)),
        {"values": [1], "points": {"x": [2]}},
    )
    with pytest.warns(UserWarning, match="does not honour the data: .*Gamma"):
        text = fitted_spec(model, "rain", {}, Grid(x=Axis(0, 1, 10)), given, "", tmp_path)
    (tmp_path / "a.toml").write_text(text)
    assert "# [given]" in text and not dfield.load_spec(tmp_path / "a.toml").given


@pytest.mark.parametrize("scale", [1e-4, 1.0, 3e5])
def test_the_grid_encloses_the_stations_in_round_steps(scale):
    y, x, z = scale * np.random.default_rng(1).random((3, 50)) * [[1], [3], [0.01]] + 7 * scale
    axes = grid_around(Points(z=z, y=y, x=x)).axes
    assert axes["y"].step == axes["x"].step > 20 * axes["z"].step
    for axis, line in zip(axes.values(), (z, y, x), strict=True):
        assert axis.start < line.min() < line.max() < axis.labels()[-1] and 10 < axis.size < 105
        assert f"{axis.step:.3e}"[:5] in ("1.000", "2.000", "5.000")


def test_depth_gets_a_size_of_its_own(read):
    table = "x,y,depth,v\n0,0,5,1\n900,700,{},2\n0,300,5,3\n200,0,5,4\n"
    assert read(table.format(20)).mixed and not read(table.format(5)).mixed


def test_the_spec_is_checked_without_planning(tmp_path, monkeypatch):
    monkeypatch.delattr("dfield._simulation.plan_variables")
    given = {"values": [1], "points": {"x": [2]}}
    assert "\n[given]" in fitted_spec(ROCK, "v", {}, Grid(x=Axis(0, 1, 10)), given, "", tmp_path)


@pytest.mark.parametrize(
    ("move", "cause"),
    [
        (lambda x: x, None),
        (lambda x: np.r_[0, x[1:] + 4e5], "far from the rest, above all that at lon=0.0"),
        (lambda x: (x / 100 + 179.5 + 180) % 360 - 180, "add 360"),
        (lambda x: x + 1e5 * (x > 50), "no station has lon between"),
    ],
)
def test_a_useless_grid_is_explained(move, cause):
    x = np.linspace(0, 100, 40)
    points = Points(lon=move(x))
    found = dfield.fit(
        dfield.Observations(np.sin(x / 3), points),
        kernel=kernels.Gaussian,
        measure=measures.Gaussian,
    )
    text = " ".join(cautions(found, points, grid_around(points)))
    assert (cause in text and "wider than the kernel" in text) if cause else not text
