"""What a picture shows, read back from its figure."""

import contextlib

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from matplotlib import dates
from scipy import stats

from dfield import (
    Axis,
    Grid,
    Model,
    Nugget,
    Observations,
    Points,
    Simulation,
    Step,
    kernels,
    measures,
    simulate,
    transforms,
)
from dfield._cli.main import main
from dfield._cli.picture import selection as view
from dfield._cli.picture.drawing import draw
from dfield._cli.picture.scale import fit_scale
from dfield._storage import open_field
from tests.geometry import templates


def grid(**sizes):
    return Grid(**{name: Axis(0, 1, size) for name, size in sizes.items()})


def simulation(domain, **options):
    kernel, measure = kernels.Ball(2.0), measures.Stable(1.2)
    return Simulation(kernel, measure, domain, method=Step(cell=1.0), seed=1, **options)


@pytest.fixture
def picture(tmp_path):
    """Stores a field and draws it; gives the field and the figure."""

    def picture(domain, at=(), **options):
        simulation(domain, **options).to_zarr(tmp_path / "field.zarr")
        dataset = open_field(tmp_path / "field.zarr", complete=False)
        figure = draw(view.choose_view(dataset, dict(at)))
        figure.savefig(tmp_path / "field.png", dpi=30)
        return dataset.field, figure

    return picture


def test_paths_keep_every_spike(picture):
    field, figure = picture(grid(x=30_000), realizations=7)
    lines = figure.axes[0].lines
    assert len(lines) == 5
    for line, path in zip(lines, field.values, strict=False):
        drawn = line.get_ydata()
        assert len(drawn) <= 6000 and (drawn.min(), drawn.max()) == (path.min(), path.max())


def test_a_large_map_is_averaged_and_has_a_close_up(picture):
    field, figure = picture(grid(y=2048, x=2048), dtype="float32")
    whole, detail = (axes.images[0].get_array() for axes in figure.axes[:2])
    np.testing.assert_allclose(whole, field.astype(float).coarsen(y=2, x=2).mean())
    np.testing.assert_array_equal(detail, field[768:1280, 768:1280])


def test_slices_and_realisations_of_four_dimensions(picture):
    at = {"y": -2, "x": slice(2, 6), "realisation": slice(11, 13)}
    field, figure = picture(grid(t=3, z=4, y=5, x=8), at, realizations=range(10, 14))
    for axes, number in zip(figure.axes, (11, 12), strict=False):
        expected = field.sel(realization=number).isel(t=1, y=3, x=slice(2, 6))
        np.testing.assert_array_equal(axes.images[0].get_array(), expected)
        assert (axes.get_title(), axes.get_ylabel()) == (f"realisation {number}", "z")
    assert "t = 1 · y = 3" in figure.get_supxlabel()


def test_descending_and_dated_axes_and_text_that_is_no_formula(picture):
    north = Axis(50, -2, 4, attrs={"long_name": "$\\nonsense{$\x1b", "units": "km"})
    _, figure = picture(Grid(y=north, time=Axis("2024-06-01T12:00", 1, 5, unit="days")))
    axes = figure.axes[0]
    assert axes.images[0].get_extent()[2:] == [51, 43] and axes.get_ylim() == (43, 51)
    assert axes.get_xlim()[0] == dates.date2num(np.datetime64("2024-06-01"))
    assert axes.get_ylabel() == "\\$\\nonsense{\\$ (km)"


def test_points(picture):
    y, x = np.random.default_rng(0).uniform(0, 20, (2, 50))
    field, figure = picture(Points(y=y, x=x))
    [marks] = figure.axes[0].collections
    drawn = np.column_stack([marks.get_offsets(), marks.get_array()])
    assert {*map(tuple, drawn.tolist())} == {*zip(x, y, field.values, strict=True)}


def cells(figure):
    """The centres (x, y) of the cells that were drawn, and their values."""
    [mesh] = figure.axes[0].collections
    corners = mesh.get_coordinates()
    return (corners[:-1, :-1] + corners[1:, 1:]) / 2, mesh.get_array()


def test_a_curvilinear_field_lies_on_its_own_cells(picture):
    template, axes, _ = templates.curvilinear()
    field, figure = picture(Points.like(template, axes))
    centres, values = cells(figure)
    np.testing.assert_array_equal(values, field)
    np.testing.assert_allclose(centres, np.dstack([field.nav_lon.T, field.nav_lat]), atol=0.01)
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("nav_lon", "latitude")


def test_a_line_through_a_map_is_a_section_along_its_longer_side(picture):
    template, axes, _ = templates.curvilinear()
    domain = Points.like(template.expand_dims(z=[0.0, 1.0, 5.0]), axes | {"z": "z"})
    field, figure = picture(domain, {"x": 2})
    np.testing.assert_array_equal(cells(figure)[1], field.isel(x=2))
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("latitude", "z")


def test_cells_are_not_drawn_across_the_date_line(picture):
    lat, lon = templates.turned(4, 30)
    coords = {"lat": (("j", "i"), lat), "lon": (("j", "i"), (lon + 350) % 360 - 180)}
    field, figure = picture(Points.like(xr.Dataset(coords=coords), ["lat", "lon"]))
    [marks] = figure.axes[0].collections
    assert {*map(tuple, marks.get_offsets())} == {
        *zip(field.lon.values.flat, lat.flat, strict=True)
    }


def test_stations_are_a_map_at_one_time_and_a_path_at_one_station(picture):
    template = templates.stations()[0].assign_coords(north=("station", [2.0, 0.0, 3.0, 1.0]))
    domain = Points.like(template, ["east", "time", "north"], unit="hours")
    field, figure = picture(domain)
    assert {*figure.axes[0].collections[0].get_array()} == {*field[1].values}
    assert figure.axes[0].get_xlabel() == "east (km)" and "01:00" in figure.get_supxlabel()
    field, figure = picture(domain, {"station": 1})
    [path] = figure.axes[0].lines
    assert path.get_linestyle() == "-" and "station = Zürich:a1" in figure.get_supxlabel()
    np.testing.assert_array_equal(path.get_ydata()[::2], field[:, 1])


def test_a_template_without_its_coordinate_is_drawn_by_index(tmp_path):
    template, axes, unit = templates.stations()
    simulation(Points.like(template, axes, unit=unit)).to_zarr(tmp_path)
    (tmp_path / "east/c/0").unlink()
    with pytest.warns(UserWarning, match="coordinate 'east'"):
        figure = draw(view.choose_view(open_field(tmp_path, complete=False), {}))
    assert figure.axes[0].images[0].get_array().shape == template.shape


@pytest.mark.parametrize("domain", [Points(x=[3.0, 1.0]), grid(y=1, x=1), grid(y=5, x=1)], ids=str)
def test_next_to_nothing(picture, domain):
    field, figure = picture(domain)
    assert set(figure.axes[0].lines[0].get_ydata()) == set(field.values.flat)


def test_a_vast_unfinished_store_is_marked_and_only_partly_read(tmp_path, monkeypatch):
    def stop(done, total):
        if done:
            raise InterruptedError

    sim = simulation(grid(y=10**6, x=10**6), chunks={"y": 256, "x": 256})
    with contextlib.suppress(InterruptedError):
        sim.to_zarr(tmp_path / "field.zarr", progress=stop)
    monkeypatch.setattr(view, "MAX_READ_CHUNKS", 16)
    dataset = open_field(tmp_path / "field.zarr", complete=False)
    with pytest.warns(UserWarning, match="a large store"):
        part = view.choose_view(dataset, {})
    assert part.field.data.npartitions == 16
    with pytest.warns(UserWarning, match="unfinished"):
        figure = draw(part)
    assert figure.get_suptitle().startswith("UNFINISHED")
    assert "only indices y=0:976, x=0:976" in figure.get_supxlabel()


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--at", "x=:4", "--at", "realization=3", "--linear", "--cmap", "gray"], 0, ""),
        (["--title", "$^$"], 0, ""),
        (["--at", "z=1"], 2, "one of 'realization', 'y', 'x'"),
        (["--at", "x=8"], 2, "from 0 to 7"),
        (["--at", "x=5:1"], 2, "is reversed; write x=1:5"),
        (["--at", "realization=5:1"], 2, "is reversed"),
        (["--at", "x=2:-1"], 0, ""),
        (["--at", "realization=20"], 2, "the numbers 0 to 19"),
        (["--at", "realization=:"], 2, "at most 12"),
        (["--cmap", "virdis"], 2, "did you mean 'viridis'"),
    ],
)
def test_the_command(tmp_path, capsys, words, status, message):
    simulation(grid(y=8, x=8), realizations=20).to_zarr(tmp_path / "field.zarr")
    file = tmp_path / "new" / "field.png"
    assert main(["plot", str(tmp_path / "field.zarr"), "-o", str(file), *words]) == status
    assert message in capsys.readouterr().err and file.exists() == (status == 0)


@pytest.mark.parametrize("name", ["y", "realization"])
@pytest.mark.parametrize(
    "domain",
    [
        Grid(y=Axis("2024-01-01", 1, 8, unit="hours"), x=Axis(0, 1, 8)),
        Grid(y=Axis(50, -1, 8), z=Axis(0, 1, 4), x=Axis(0, 1, 8)),
        Points(y=[1.0, 2.0, 4.0], x=[0.0, 3.0, 5.0]),
    ],
)
def test_a_missing_coordinate_is_told(tmp_path, domain, name):
    simulation(domain, realizations=2).to_zarr(tmp_path)
    (tmp_path / name / "c/0").unlink()
    with pytest.warns(UserWarning, match=f"coordinate '{name}'.*dfield verify"):
        figure = draw(view.choose_view(open_field(tmp_path, complete=False), {}))
    assert figure.get_suptitle().startswith("DAMAGED")


def shares(values):
    """Where each value falls on its scale, from 0 to 1."""
    scale = fit_scale(values)
    low, high = scale.forward([scale.low, scale.high])
    return (scale.forward(values) - low) / (high - low)


@pytest.mark.parametrize("law", [stats.norm(1e6), stats.cauchy(), stats.levy(), stats.gamma(0.05)])
def test_heavy_tails_do_not_wash_out_the_scale(law):
    values = law.rvs(100_000, random_state=0)
    low, high = np.quantile(shares(values), [0.1, 0.9])
    assert high - low > 0.2


def test_the_few_events_of_a_sparse_field_spread_over_the_scale():
    random = np.random.default_rng(0)
    values = 1e-17 * random.standard_normal(100_000)  # round-off
    values[:50] = random.standard_normal(50)
    assert shares(values)[:50].std() > 0.15 and shares(values)[50:].std() < 1e-6


@settings(derandomize=True, deadline=None, database=None)
@given(arrays(np.float32, st.integers(1, 30)))
def test_any_values_get_a_usable_scale(values):
    scale = fit_scale(values)
    assert scale.low < scale.high and np.isfinite(scale.forward([scale.low, scale.high])).all()
    assert scale.ticks() == sorted(set(scale.ticks()))


def variables(domain):
    rock = Model(kernels.Ball(2.0), measures.Gaussian())
    model = {"rain": transforms.Positive(rock - 3), "facies": transforms.Classes(rock, [-1, 1, 99])}
    attrs = {"rain": {"units": "mm/h"}, "facies": {"flag_meanings": "clay silt sand gravel"}}
    return simulate(model, domain, method=Step(cell=1.0), seed=1, attrs=attrs, chunks={"x": 550})


def test_each_variable_has_its_units_and_colours(tmp_path):
    variables(grid(y=8, x=1100)).to_zarr(tmp_path)
    (tmp_path / "facies/c/0/1").unlink()
    dataset = open_field(tmp_path, complete=False)
    with pytest.warns(UserWarning, match="unfinished"):
        rain, facies = draw(*view.choose_views(dataset, {})).subfigs
    image = rain.axes[0].images[0]
    white = (image.to_rgba(image.get_array()) == 1).all(axis=-1)
    np.testing.assert_array_equal(white, dataset.rain.coarsen(x=2).max() == 0)
    assert rain.axes[1].get_ylabel().startswith("rain (mm/h)")
    image = facies.axes[0].images[0]
    np.testing.assert_array_equal(image.get_array().filled(-1), dataset.facies[:, ::2])
    assert image.cmap.N == 4 and facies.axes[1].get_yticklabels()[2].get_text() == "sand"


@pytest.mark.parametrize("domain", [grid(x=50), Points(y=[0, 1, 5], x=[3, 1, 2])])
def test_variables_can_be_chosen(domain, tmp_path, capsys):
    sim = variables(domain) if domain.axes else simulate({"rain": Nugget(1.0)}, domain)
    sim.to_zarr(tmp_path / "a.zarr")
    words = ["plot", str(tmp_path / "a.zarr"), "-o", str(tmp_path / "a.svg"), "--variable"]
    assert main([*words, "rain"]) == 0 and "rain" in (tmp_path / "a.svg").read_text()
    assert main([*words, "snow"]) == 2 and "rain" in capsys.readouterr().err


def test_observations_are_marked_where_the_picture_shows_them(tmp_path):
    domain = Grid(time=Axis("2024-01-01", 1, 3, unit="days"), **grid(y=8, x=12).axes)
    times = ["2024-01-02", "2024-01-02T06", "2024-01-03", "2024-01-02"]
    places = Points(time=times, y=[1, 5, 1, 2], x=[2, 7.5, 3, 14], unit="days")
    rock, wells = Model(kernels.Ball(2.0), measures.Gaussian()), Observations([1, 2, 3, 4], places)
    simulate(rock, domain, given=wells, method=Step(1.0), seed=1).to_zarr(tmp_path)
    dataset = open_field(tmp_path)
    marks = draw(*view.choose_views(dataset, {})).axes[0].lines[-1]
    assert marks.get_xydata().tolist() == [[2, 1], [7.5, 5]]
    marks = draw(*view.choose_views(dataset, {"time": 1, "y": 1})).axes[0].lines[-1]
    assert marks.get_xydata().tolist() == [[2, 1]]
