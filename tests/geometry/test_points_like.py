"""Points in a template's shape, against plain points on the flattened coordinates."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from dfield import Exact, Grid, Multiscale, Points, Simulation, Step, Wavelet, kernels, measures
from tests.geometry.templates import CRS, TEMPLATES, curvilinear, empty, levels, stations

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error")


def like(template, axes, unit=None):
    return Points.like(template, axes, unit=unit)


def flattened(template, axes, unit=None):
    sources = axes if isinstance(axes, dict) else dict(zip(axes, axes, strict=True))
    spread = {
        axis: template[name].variable.set_dims(template.sizes) for axis, name in sources.items()
    }
    return Points(**{axis: line.values.ravel() for axis, line in spread.items()}, unit=unit)


def simulation(domain, **options):
    options = {"method": Step(cell=0.5), "seed": 3} | options
    return Simulation(kernels.Epanechnikov(2.0), measures.Gaussian(), domain, **options)


def assert_same_field(shaped, plain):
    field, expected = (sim.to_xarray().field.values for sim in (shaped, plain))
    assert expected.any() and shaped.plan.cell == plain.plan.cell
    assert shaped.plan.relative_error == plain.plan.relative_error
    np.testing.assert_allclose(field.reshape(expected.shape), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", TEMPLATES)
def test_the_field_has_the_labels_of_the_template_and_the_values_of_plain_points(name):
    template, *rest = TEMPLATES[name]()
    chunks = dict.fromkeys(template.dims, 2)
    sim = simulation(like(template, *rest), realizations=2, chunks=chunks)
    assert_same_field(sim, simulation(flattened(template, *rest), realizations=2))
    field = sim.to_xarray().field.isel(realization=0, drop=True)
    assert field.dims == template.dims and max(map(max, field.chunks)) == 2
    xr.testing.assert_identical(field.coords.to_dataset(), template.coords.to_dataset())
    assert field.attrs == ({"grid_mapping": "rotated_pole"} if name == "curvilinear" else {})


@pytest.mark.parametrize(
    ("kernel", "measure", "method"),
    [
        (kernels.Epanechnikov(2.0), measures.Gaussian(), Step(rtol=0.2)),
        (kernels.Epanechnikov(2.0), measures.Gaussian(), Multiscale(rtol=0.2)),
        (kernels.Epanechnikov(2.0), measures.Gaussian(), Wavelet(rtol=0.3)),
        (kernels.Epanechnikov(2.0), measures.Poisson(1.0), Exact()),
        # Its running sums hold only where each dimension is one axis.
        (kernels.LevySheet(), measures.Gaussian(), Step(cell=0.5)),
    ],
    ids=["step", "multiscale", "wavelet", "exact", "sheet"],
)
def test_every_method_ignores_the_shape(kernel, measure, method):
    given = curvilinear()
    domains = like(*given), flattened(*given)
    assert_same_field(*(Simulation(kernel, measure, d, method=method, seed=1) for d in domains))


def test_the_error_is_sampled_at_the_same_points_in_any_shape():
    given = curvilinear(40, 30)
    shaped, plain = simulation(like(*given)), simulation(flattened(*given))
    assert_same_field(shaped, plain)
    samples = [sim._approximation.problem.test_points for sim in (shaped, plain)]
    assert len(samples[0]) < 1200 and np.array_equal(*samples)


@settings(max_examples=60)
@given(st.data())
def test_searches_agree_with_those_through_all_points(data):
    sizes = dict(zip("abc", data.draw(st.tuples(*[st.integers(1, 4)] * 3)), strict=True))
    spans = data.draw(
        st.lists(st.lists(st.sampled_from("abc"), unique=True), min_size=1, max_size=4)
    )
    random = np.random.default_rng(data.draw(st.integers(0, 99)))
    coords = {
        f"p{i}": (dims, random.integers(-3, 4, [sizes[dim] for dim in dims]))
        for i, dims in enumerate(spans)
    }
    template = empty(list(sizes), list(sizes.values()), **coords)
    shaped, plain = like(template, list(coords)), flattened(template, list(coords))
    every = np.array(list(plain.coordinates.values()))
    np.testing.assert_equal(shaped.coordinates, plain.coordinates)
    np.testing.assert_equal(shaped.positions(np.arange(template.size)), plain.coordinates)
    assert shaped.extremes() == plain.extremes()
    at = random.normal(size=len(coords))
    found = shaped.nearest(dict(zip(coords, at, strict=True)))[0]
    assert found == ((every.T - at) ** 2).sum(axis=1).argmin()
    flat = int(random.integers(template.size))
    distances = ((every.T - every[:, flat]) ** 2).sum(axis=1)
    assert distances[shaped.neighbour(flat)] == min(distances[distances > 0], default=0)


def test_axes_that_broadcast_are_never_expanded():
    line = np.arange(1000.0) ** 1.1
    template = xr.Dataset(coords={"z": line, "y": line, "x": line})
    tracemalloc.start()
    points = Points.like(template, ["z", "y", "x"])
    assert points.index_of({"z": line[7], "y": line[8], "x": line[9]}) == 7_008_009
    assert points.neighbour(7_008_009) == 6_008_009 and max(points.extremes()) == 999_000_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6 and len(pickle.dumps(points)) < 1.1 * 3 * line.nbytes
    sim = simulation(points, chunks={"z": 50, "y": 50, "x": 50})
    assert sim.to_xarray().field.shape == (1000,) * 3 and len(pickle.dumps(sim._job)) < 2 * 10**5


def test_a_dataset_gives_the_dimensions_that_the_axes_span():
    nodes = np.array([0.0, 1.0, 3.0, 4.0])
    mesh = xr.Dataset(
        {
            "face_nodes": (("face", "corner"), [[0, 1, 2], [1, 2, 3]]),
            "face_x": ("face", [1.3, 2.7], {"units": "m"}),
            "salt": (("time", "face", "z"), np.zeros((2, 2, 3))),
            "crs": ((), 0, CRS),
        },
        {"z": [0.0, 1.0, 5.0], "node_x": ("node", nodes), "time": [1, 2], "band": [7]},
    )
    faces = simulation(Points.like(mesh, ["z", "face_x"])).to_xarray()
    assert faces.field.dims == ("face", "z") and set(faces.coords) == {"z", "face_x", "band", "crs"}
    assert faces.face_x.attrs == {"units": "m"} and faces.crs.attrs == CRS
    assert Points.like(mesh, "node_x").shape == (4,)
    assert Points.like(mesh, "corner").coordinates["corner"].tolist() == [0, 1, 2]


def test_a_point_is_named_by_its_axes_its_dimensions_or_its_number():
    sim = simulation(like(*stations()))
    weights, label = sim.weights(point=6), stations()[0].station.values[2]
    by_hand = (weights * sim.increments()).sum()
    assert np.isclose(by_hand, sim.to_xarray().field[1, 2])
    assert weights.equals(sim.weights(time="2001-02-28T01", east=2 * 0.618))
    assert weights.equals(sim.weights(time="2001-02-28T01", station=label))
    with pytest.raises(ValueError, match="'Bern' is not a label of 'station'"):
        sim.weights(time="2001-02-28T01", station="Bern")
    with pytest.raises(ValueError, match=r"needs the axes .* the dimensions"):
        sim.weights(station=label)
    assert like(*levels()).index_of({"level": 2, "lat": -0.9544767}) == 8
    assert like(*TEMPLATES["mesh"]()).index_of({"point": 3, "layer": 1}) == 7


def test_theory_is_that_of_plain_points():
    kernel, given = kernels.LevySheet(), curvilinear()
    theory = Simulation(kernel, measures.Gaussian(), like(*given), method=Step(cell=0.5)).theory
    assert theory.variance(at={"y": 2.0, "x": 3.0}) == pytest.approx(6)


def test_bytes_become_text_and_other_objects_are_left_out():
    coords = {"x": [0.0, 2.0], "name": ("x", [b"a", "é".encode()]), "odd": ("x", [None, "b"])}
    with pytest.warns(UserWarning, match="'odd' is left out.*not objects of type"):
        points = Points.like(xr.Dataset(coords=coords), "x")
    assert simulation(points).to_xarray().name.values.tolist() == ["a", "é"]


def test_zoned_dates_count_in_utc():
    times = pd.date_range("1970-01-02", periods=2, tz="CET")
    template = xr.Dataset({"t": times})
    plain = [Points(t=t, unit="hours") for t in (times, pd.Series(times), template.t)]
    for points in (*plain, like(template, "t", "hours")):
        assert points.coordinates["t"].tolist() == [23, 47]


def line(values, **attrs):
    return xr.Dataset({"x": ("n", values, attrs)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: like(np.zeros(3), "x"), "needs a DataArray or Dataset"),
        (lambda: like(levels()[0], ["lon"]), "no coordinate 'lon'; it has 'level', 'lat'"),
        (lambda: like(levels()[0], {"lat", "level"}), "in order"),
        (lambda: like(levels()[0], {"y": levels()[0].lat}), "must name coordinates"),
        (lambda: like(levels()[0], []), "1 to 4"),
        (lambda: like(levels()[0], ["lat", "lat"]), "each coordinate once"),
        (lambda: like(levels()[0], {"point": "lat"}), "a point's number"),
        (lambda: like(levels()[0], "lat", "days"), "a unit is for dates"),
        (lambda: like(levels()[0].isel(lat=[]), "lat"), "'lat': 0"),
        (lambda: like(levels()[0][0, 0, 0], "lat"), "expand_dims"),
        (lambda: like(curvilinear()[0], "depth"), r"'depth' is missing .* \[y=0, x=0\].*dropna"),
        (lambda: like(curvilinear()[0], "wet"), "needs numbers or dates"),
        (lambda: like(line(np.ma.masked_equal([1, 2, 3], 2)), "x"), r"1 of its 3 .* \[n=1\]"),
        (lambda: like(line([1, -999], _FillValue=-999), "x"), r"missing .* \[n=1\]"),
        (lambda: like(line(np.float32([1, 9.96921e36])), "x"), r"missing .* \[n=1\]"),
        (lambda: like(line(np.array(["2024", "NaT"], "M8[s]")), "x", "days"), r"\[n=1\]"),
        (lambda: like(line(np.array(["1500"], "M8[s]")), "x", "days"), "from 1678"),
        (lambda: like(stations()[0], "station"), "still labels the field"),
        (lambda: like(stations()[0], "lead"), "durations"),
        (lambda: like(stations()[0], "time"), "state the unit"),
        (lambda: like(stations()[0], "time", "weeks"), "unit"),
        (lambda: Grid.like(levels()[0]), r"not evenly spaced.*Points\.like"),
        (lambda: Points(x=np.zeros((2, 2))), r"Points\.like"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
