"""Templates as ocean, weather and station files have them, each with its axes."""

import numpy as np
import xarray as xr

CRS = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 39.25}


def empty(dims, sizes, **coords):
    return xr.DataArray(np.zeros(sizes), coords, dims)


def turned(rows, columns):
    i, j = np.ogrid[:rows, :columns]
    return 0.8 * i + 0.3 * j + 0.01 * j**2, 0.9 * j - 0.3 * i + 0.25


def levels():
    """Gaussian latitudes, falling pressure levels, and a band of size 1 without labels."""
    lat = 4 * np.polynomial.legendre.leggauss(6)[0]
    lat = ("lat", lat.astype("f4"), {"units": "degrees_north"})
    template = empty(("band", "level", "lat"), (1, 3, 6), level=[5, 2, 1], lat=lat, height=2.0)
    return template, ["level", "lat"], None


def curvilinear(rows=5, columns=7):
    """The dimensions have the axes' names, one coordinate is transposed, and one is lazy."""
    lat, lon = turned(rows, columns)
    coords = {
        "nav_lat": xr.Variable(("y", "x"), lat, {"long_name": "latitude"}).chunk(3),
        "nav_lon": (("x", "y"), lon.T.astype("f4")),
        "x": np.arange(columns) + 100,
        "wet": (("y", "x"), lat > 2),
        "depth": (("y", "x"), np.where(lat > 2, lat, np.nan)),
        "rotated_pole": ((), 0, CRS),
    }
    return empty(("y", "x"), (rows, columns), **coords), {"y": "nav_lat", "x": "nav_lon"}, None


def stations(count=4, hours=3, calendar="standard"):
    ids = np.array([f"Zürich:{'a' * (i % 7)}{i}" for i in range(count)])
    times = xr.date_range("2001-02-28", periods=hours, freq="h", calendar=calendar)
    coords = {
        "time": times,
        "station": ids,
        "east": ("station", np.arange(count) * 0.618 % 5, {"units": "km"}),
        "network": "2024-01-01",
        "lead": ("time", np.arange(hours).astype("m8[h]").astype("m8[ns]")),
    }
    return empty(("time", "station"), (hours, count), **coords), ["time", "east"], "hours"


def mesh():
    """A mesh along `point`, on two layers, one of whose coordinates has a gap."""
    y, x = np.random.default_rng(0).uniform(-2, 6, (2, 9))
    gauge = np.where(x > 2, x, np.nan)
    coords = {"node_y": ("point", y), "node_x": ("point", x), "gauge": ("point", gauge)}
    return empty(("point", "layer"), (9, 2), **coords), ("node_y", "node_x"), None


TEMPLATES = {
    "levels": levels,
    "curvilinear": curvilinear,
    "stations": stations,
    "360-day stations": lambda: stations(calendar="360_day"),
    "mesh": mesh,
}
