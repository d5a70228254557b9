import itertools

import gstools
import numpy as np
import pytest

from dfield import Axis, Grid, Simulation, Step, kernels, measures

AXIS = Axis(0, 1, 4)


def weights(kernel, names):
    grid = Grid(**dict.fromkeys(names, AXIS))
    kernel = kernel(grid) if callable(kernel) else kernel
    sim = Simulation(kernel, measures.Gaussian(), grid, method=Step(cell=1))
    return sim.weights(**dict.fromkeys(names, 0)), sim.plan


def correlation(row, **lag):
    return float((row * row.shift(lag, fill_value=0)).sum() / (row * row).sum())


@pytest.mark.parametrize(
    "names",
    [
        "x z",
        "y z",
        "lon lat",
        "Easting Northing",
        "west_east south_north",
        "x time",
        "lons lats",
        "XLONG XLAT",
        "xt_ocean yt_ocean",
        "rlon depth",
    ],
)
def test_an_angle_turns_from_the_first_part_to_the_second_in_any_order(names):
    first, second = names.split()
    for order in ([first, second], [second, first]):
        row, plan = weights(kernels.Gaussian({first: 6.0, second: 2.0}, angle=20), order)
        cos, sin = np.cos(np.radians(20)), np.sin(np.radians(20))
        along, across = cos * row[first] + sin * row[second], cos * row[second] - sin * row[first]
        assert np.abs(row - np.exp(-((along / 6) ** 2 + (across / 2) ** 2) / 2)).max() < 1e-12
        assert f"'{first}' is its x, '{second}' is its y" in str(plan)


@pytest.mark.parametrize("kind", [kernels.Epanechnikov, kernels.Pyramid])
@pytest.mark.parametrize("angle", [30, (40, 25, -60)])
def test_three_named_axes_are_x_y_and_z_in_any_order(kind, angle):
    plain = weights(kind({"x": 4, "y": 2, "z": 3}, angle=angle), "zyx")[0]
    kernel = kind({"lon": 4, "lat": 2, "height": 3}, angle=angle)
    for order in itertools.permutations(["lon", "lat", "height"]):
        row = weights(kernel, order)[0].transpose("height", "lat", "lon")
        assert np.allclose(row.values, plain.values, atol=1e-14)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("row column", "'column' is its x, 'row' is its y"),
        ("x1 x2", "'x2' is its x, 'x1' is its y"),
        ("layer z x", "'x' is its x, 'z' is its y"),
        ("x y layer", "'x' is its x, 'y' is its y"),
        ("row column time", "'column' is its x, 'row' is its y"),
        ("offset depth", "'offset' is its x, 'depth' is its y"),
    ],
)
def test_axes_whose_names_say_nothing_go_by_their_place(names, expected):
    assert expected in str(weights(kernels.Ball(1.5, angle=10), names.split())[1])


@pytest.mark.parametrize("order", ["xz", "zx"])
def test_a_gstools_model_lies_along_a_section(order):
    model = gstools.Exponential(dim=2, len_scale=[20, 2])
    row, plan = weights(lambda grid: kernels.from_covariance(model, grid), order)
    assert correlation(row, x=10) == pytest.approx(np.exp(-10 / 20), abs=2e-3)
    assert correlation(row, z=2) == pytest.approx(np.exp(-1), abs=2e-3)
    assert "'x' is its x, 'z' is its y" in str(plan)


@pytest.mark.parametrize("order", ["x y time", "time y x", "y time x", "x y frame"])
def test_a_temporal_gstools_model_finds_its_time(order):
    model = gstools.Gaussian(temporal=True, spatial_dim=2, len_scale=[6, 4, 2])
    (time,) = set(order.split()) - {"x", "y"}
    row, plan = weights(lambda grid: kernels.from_covariance(model, grid), order.split())
    for name, length in {"x": 6, "y": 4, time: 2}.items():
        expected = np.exp(-np.pi / 4 * (3 / length) ** 2)
        assert correlation(row, **{name: 3}) == pytest.approx(expected, abs=2e-3)
    assert f"'{time}' is its time" in str(plan)


def test_an_axis_of_dates_is_time_under_any_name():
    kernel, when = (
        kernels.Gaussian({"when": 1.0, "row": 4.0}, angle=20),
        Axis("2024-01-01", 1, 4, unit="days"),
    )
    found = [
        Simulation(kernel, measures.Gaussian(), grid, method=Step(cell=1))
        for grid in (Grid(when=when, row=AXIS), Grid(row=AXIS, when=when))
    ]
    first, second = (sim.theory.covariance({"when": 1, "row": 3}) for sim in found)
    assert first == pytest.approx(second, rel=1e-5)
    assert all("'row' is its x, 'when' is its y" in str(sim.plan) for sim in found)


def test_a_guess_at_time_draws_a_warning():
    model = gstools.Gaussian(temporal=True, spatial_dim=1, len_scale=[3, 1])
    with pytest.warns(UserWarning, match="takes 'distance' for it"):
        kernels.from_covariance(model, Grid(distance=AXIS, frame=AXIS))
