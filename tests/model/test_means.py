"""Means on every domain, and models among NumPy's and xarray's numbers."""

import logging

import numpy as np
import pytest
import xarray as xr

from dfield import Axis, Grid, Nugget, Points, check, measures, simulate
from dfield.transforms import Exp, Pointwise

FAINT, UNIT = Nugget(1e-24), Nugget(1.0)
LINE = Grid(x=Axis(0, 1, 4))
WELLS = xr.DataArray(
    np.zeros((2, 3)),
    {"depth": [0.0, 4.0], "east": ("well", [0.0, 3.0, 3.0]), "well": ["a", "b", "c"]},
    ("depth", "well"),
)
AT_WELLS = Points.like(WELLS, {"z": "depth", "x": "east"})
MESH = xr.Dataset(
    coords={"lon": (("y", "x"), [[0, 1.0], [0.2, 1.3]]), "lat": (("y", "x"), [[0, 0.1], [1, 1.2]])}
)
ON_MESH = Points.like(MESH, {"y": "lat", "x": "lon"})
MAP = xr.DataArray([[1.0, 2], [3, 4]], MESH.coords, ("y", "x"))
BY_WELL = xr.DataArray([3.0, 1, 2, 7], {"well": ["c", "a", "b", "z"]})


def values(mean, domain, **options):
    return simulate(FAINT + mean, domain, **options).to_xarray().field.values.round(9).tolist()


def test_each_point_may_have_its_own_mean():
    assert values(BY_WELL, AT_WELLS, chunks={"well": 2}) == [[1, 2, 3]] * 2
    assert values(xr.DataArray([5, 6, 7], dims="well"), AT_WELLS) == [[5, 6, 7]] * 2
    profiles = BY_WELL * xr.DataArray([1.0, 3.0], {"z": [0.0, 8.0]})
    assert values(profiles, AT_WELLS, chunks={"depth": 1}) == [[1, 2, 3], [2, 4, 6]]
    assert values(MAP.T, ON_MESH, realizations=2) == [MAP.values.tolist()] * 2
    assert values(xr.DataArray([5, 6], dims="point"), Points(x=[1.0, 1.0])) == [5, 6]
    assert (UNIT + MAP).theory(ON_MESH).mean(at={"y": 1.0, "x": 0.2}) == 3
    along_x = xr.DataArray([0.0, 20.0], {"x": [0.0, 2.0]})
    assert values(along_x, ON_MESH) == [[0, 10], [2, 13]]


def test_a_store_keeps_such_a_mean_and_its_first_attributes(tmp_path, caplog):
    def write(units):
        sim = simulate(
            {"k": UNIT + BY_WELL}, AT_WELLS, seed=1, realizations=400, attrs={"k": {"units": units}}
        )
        with caplog.at_level(logging.WARNING):
            sim.to_zarr(tmp_path / "k.zarr")
        return "keeps its first attributes, not the new units" in caplog.text

    assert [write("m"), write("m"), write("ft")] == [False, False, True]
    assert check(tmp_path / "k.zarr", sensitivity=1.0)


@pytest.mark.parametrize("start", [0.0, -180.0, 45.0])
def test_a_mean_wraps_around_a_periodic_axis(start):
    lon = start + np.arange(4) * 90
    found = values(
        xr.DataArray([0, 1, 2, 5.0], {"lon": lon}), Grid(lon=Axis(0, 45, 8, periodic=True))
    )
    assert np.allclose(found, np.interp(np.arange(8) * 45, lon, [0, 1, 2, 5], period=360))


def test_a_datas_own_moments_may_scale_a_model():
    data = xr.DataArray([1.0, 3.0], dims="n")
    scaled = data.mean() + 3 * data.std() * UNIT
    assert simulate(scaled, LINE).model == 2 + 3 * UNIT == np.float64(2) + np.float64(3) * UNIT
    assert Exp(scaled) == Exp(2 + 3 * UNIT) and UNIT - scaled == -2 - 2 * UNIT
    assert Pointwise(abs, scaled) == Pointwise(abs, 2 + 3 * UNIT)


DAYS = xr.DataArray([0.0, 1.0], {"time": np.array(["2020-01-01", "2020-01-02"], "M8[ns]")})
NO_LEAP = DAYS.convert_calendar("noleap")
HALF = xr.DataArray([0.0, 1.0], {"lon": [0.0, 90.0]})
COVER = "from 2019-12-31T12:00:00 to 2020-01-02T12:00:00, but is needed at time=2020-01-03T06"


def hours(**options):
    return Grid(time=Axis("2020-01-01", 6, 10, unit="hours", **options))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: values(DAYS, hours()), COVER),
        (lambda: values(NO_LEAP, hours(calendar="noleap")), COVER),
        (lambda: values(HALF, Grid(lon=Axis(0, 45, 8, periodic=True))), "covers lon from -45"),
        (lambda: values(BY_WELL[1:], AT_WELLS), "has no value for well=c"),
        (lambda: values(xr.DataArray([1, 2], dims="well"), AT_WELLS), "2 values along 'well'"),
        (lambda: values(MAP.assign_coords(lon=MAP.lon + 1), ON_MESH), "differ in .* 'lon'"),
        (lambda: values(BY_WELL, LINE), "uses the axis 'well'"),
        (lambda: (UNIT + BY_WELL).theory(AT_WELLS).mean(at={"x": 1.0}), "none lies at"),
        (lambda: (UNIT + BY_WELL).theory(AT_WELLS).mean(at={"x": 3.0}), "several lie at"),
        (lambda: simulate(MAP.std() * UNIT + MAP, LINE), r"write float\("),
        (lambda: np.exp(UNIT), "transforms.Exp"),
        (lambda: 10**UNIT, "transforms.Exp"),
        (lambda: np.float64(10) ** UNIT, "transforms.Exp"),
        (lambda: UNIT**2, "transforms.Positive"),
        (lambda: np.tanh(UNIT), r"transforms.Pointwise\(np.tanh"),
        (lambda: simulate(Pointwise(lambda x: np.abs(x, out=x), UNIT), LINE), "writes into"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_an_array_may_have_an_attribute_called_description():
    plain = xr.DataArray([1.0, 2.0], {"x": [0.0, 4.0]})
    for make in (UNIT.__add__, lambda array: measures.Inhomogeneous(measures.Gamma(1.0), array)):
        labelled = make(plain.assign_attrs(description="rain")).description()
        assert labelled == make(plain).description() != make(2 * plain).description()
