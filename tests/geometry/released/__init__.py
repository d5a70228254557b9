"""A program whose store, field.zarr, was written by dfield 0.1.0 and must go on resuming.

To write it again, run this file with that release on the path.
"""

from pathlib import Path

import numpy as np
import xarray as xr

from dfield import Grid, Simulation, Step, kernels, measures

STORE = Path(__file__).with_name("field.zarr")


def template():
    lat, lon = (np.float32(start + 0.01 * np.arange(11)) for start in (40, 140))
    coords = {"lat": lat, "lon": lon, "height": 2.0}
    return xr.DataArray(np.zeros((11, 11)), coords, ("lat", "lon"))


def simulation():
    lags = np.float32([-0.01, 0, 0.01])
    array = xr.DataArray(np.outer([1, 2, 1], [1, 3, 2]), {"lat": lags, "lon": lags}, ("lat", "lon"))
    return Simulation(
        kernels.from_array(array),
        measures.Gaussian(),
        Grid.like(template()),
        method=Step(rtol=0.5),
        seed=1,
        chunks={"lat": 6, "lon": 11},
    )


if __name__ == "__main__":
    simulation().to_zarr(STORE)
