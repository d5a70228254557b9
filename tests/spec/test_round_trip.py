"""Every type goes from a spec to a store and back to a spec that gives the same bits."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from dfield import Axis, Grid, Points, Simulation, check, kernels, measures, stored_spec
from dfield._spec import stored_simulation
from dfield._spec.catalogue import FAMILIES, catalogue

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error")

OWN = """
import numpy as np

def bump(lag):
    return np.exp(-lag["time"] ** 2)

def widening(t, x):
    return 1 + 0.1 * t["time"] + 0 * x["time"]

def covariance(r):
    return np.exp(-r * r / 4)

def levy_density(x):
    return np.exp(-np.abs(x))
"""
RAMP = "{ dims = ['time'], coords = { time = [-40.0, 0.0, 40.0] }, data = [0.1, 0.5, 1] }"
EXAMPLES = {
    "kernel": {
        "ambit_cone": "speed = 1, duration = 4, time = 'time'",
        "ball": "radius = { time = 3 }",
        "epanechnikov": "radius = 6, amplitude = -2",
        "exponential": "length = 3",
        "fractional_field": "hurst = 0.6, alpha = 2",
        "power_law": "length = 3, exponent = 4",
        "fractional_motion": "hurst = 0.6, alpha = 2",
        "gaussian": "sigma = 3",
        "general": "func = 'own:widening', support = { time = [0, 5] }",
        "levy_process": "amplitude = 2",
        "levy_sheet": "amplitude = 2",
        "matern": "nu = 1.5, length = 3",
        "ornstein_uhlenbeck": "rate = 0.3",
        "pyramid": "radius = 6",
        "sampled": "array = [1, 2.5, 1], step = 2, axes = ['time'], interpolation = 'nearest'",
        "stationary": "func = { function = 'own:bump' }, radius = 'inf', holder = [1, 1]",
        "varying": f"kernel = {{ type = 'from_covariance', covariance = 'own:covariance' }}, "
        f"stretch = {{ time = {RAMP} }}",
        "from_array": f"array = {RAMP}",
        "from_covariance": "covariance = 'own:covariance'",
        "from_spectrum": "power = 'own:covariance'",
    },
    "measure": {
        "compound_poisson": "intensity = 1, jumps = { distribution = 'gamma', a = 2, scale = 3 }",
        "gamma": "shape = 2, rate = 3",
        "gaussian": "mean = 1, variance = 2",
        "inhomogeneous": f"measure = {{ type = 'gamma', shape = 1 }}, density = {RAMP}",
        "inverse_gaussian": "mean = 1, shape = 2",
        "negative_binomial": "shape = 2, probability = 0.5",
        "normal_inverse_gaussian": "alpha = 2, beta = 1",
        "poisson": "intensity = 2",
        "stable": f"alpha = 1.5, beta = {RAMP}",
        "sum": "terms = [{ type = 'gaussian' }, { type = 'stable', alpha = 1.2 }]",
        "tempered_stable": "alpha = 0.5, rate = 1",
        "triplet": "drift = 0.5, variance = 1, levy_density = 'own:levy_density'",
        "variance_gamma": "sigma = 1, nu = 0.5",
    },
    "method": {
        "step": "cell = { time = 0.5 }, node = 'corner'",
        "wavelet": "rtol = 0.1, extra_levels = 1.0",
        "exact": "",
        "multiscale": "rtol = 0.03, difference_rtol = 0.1, cell = 0.5",
    },
}


def rerun(sim, tmp_path, load):
    """The store of `sim` and that of its printed spec, with any function filled in again."""
    sim.to_zarr(tmp_path / "first.zarr")
    text = stored_spec(tmp_path / "first.zarr")
    if "# Fill in" in text:
        text = text.replace('function = ""', f'''function = "{text.split('"')[1]}"''')
    load(text).to_zarr(tmp_path / "second.zarr")
    return (xr.open_zarr(tmp_path / name) for name in ("first.zarr", "second.zarr"))


@pytest.mark.filterwarnings("ignore:fill in the blanks")
@pytest.mark.parametrize(
    ("family", "name"), [(family, name) for family in FAMILIES for name in catalogue(family)]
)
def test_every_type(family, name, tmp_path, load):
    assert name in EXAMPLES[family], f"add an example of the new {family} {name!r}"
    (tmp_path / "own.py").write_text(OWN)
    parts = {"kernel": "{ type = 'pyramid', radius = 6 }", "measure": "'gaussian'"}
    if name == "exact":
        parts["measure"] = "{ type = 'poisson', intensity = 1 }"
    parts[family] = (
        "{ " + ", ".join(filter(None, [f"type = '{name}'", EXAMPLES[family][name]])) + " }"
    )
    lines = [f"{key} = {value}" for key, value in parts.items()]
    if name == "ambit_cone":
        lines.append("grid.x = { start = 0, step = 1, size = 5 }")
    sim = load("\n".join([*lines, "grid.time = { start = 1, step = 1, size = 12 }"]))
    first, second = rerun(sim, tmp_path, load)
    xr.testing.assert_identical(first, second)
    assert first.field.values.any()


def template():
    time = np.datetime64("2024-06-01T06:00") + np.arange(3) * np.timedelta64(90, "m")
    north = ("north µ", 10.0 - np.arange(6), {"units": "°N", "range": [1, 2], "id": "a:b"})
    crs = ((), 0, {"crs_wkt": 'GEOGCS["WGS 84"]\n', "radius": 6.4e6})
    coords = {"time": time, "north µ": north, "type": np.arange(16.0), "crs": crs}
    return xr.DataArray(np.zeros((3, 6, 16)), coords, ["time", "north µ", "type"])


SIMULATIONS = {
    "dates, attributes, crs and odd names": lambda: Simulation(
        kernels.Ball({"time": 3, "north µ": 2, "type": 2}),
        measures.Gaussian(),
        Grid.like(template(), unit="hours", periodic="type"),
        seed=2**64 - 1,
        realizations=range(3, 12, 4),
        dtype="float32",
        chunks={"realization": 2, "type": 5},
    ),
    "more points than the attributes hold": lambda: Simulation(
        kernels.Pyramid(2.0),
        measures.CompoundPoisson(1.0, stats.lognorm(0.5, scale=2)),
        Points(x=np.random.default_rng(1).uniform(0, 50, 10_001)),
        realizations=1,
    ),
}


@pytest.mark.parametrize("case", SIMULATIONS)
def test_a_simulation_from_python(case, tmp_path, load):
    first, second = rerun(SIMULATIONS[case](), tmp_path, load)
    xr.testing.assert_identical(first, second)
    assert first.field.encoding["chunks"] == second.field.encoding["chunks"]
    again = stored_simulation(tmp_path / "first.zarr").to_xarray()
    np.testing.assert_array_equal(again.field, first.field)


def test_points_come_back_from_a_store_whose_coordinates_are_unwritten(tmp_path):
    sim = Simulation(kernels.Pyramid(2.0), measures.Poisson(1.0), Points(x=[0.5, 3.0]))
    sim.to_zarr(tmp_path / "s.zarr")
    (tmp_path / "s.zarr" / "x" / "c" / "0").unlink()
    assert "x = [0.5, 3.0]" in stored_spec(tmp_path / "s.zarr")


def test_a_sharded_store_keeps_its_chunks(tmp_path):
    grid = Grid(x=Axis(0, 1, 64))
    sim = Simulation(kernels.Pyramid(8.0), measures.Gaussian(), grid, chunks={"x": 8})
    sim.to_zarr(tmp_path / "s.zarr", shards={"x": 32})
    assert "chunks = { x = 8 }" in stored_spec(tmp_path / "s.zarr")


def test_an_axis_described_by_its_stop_is_rerun_resumed_and_checked(tmp_path, load):
    grid = Grid(x=Axis.linspace(0.0, 1.0, 50))
    sim = Simulation(kernels.Pyramid(0.2), measures.Gaussian(), grid, seed=1, chunks={"x": 20})
    store = tmp_path / "field.zarr"
    sim.to_zarr(store)
    assert "stop = 1.0" in stored_spec(store)
    for key in ("x/c/0", "field/c/2"):
        (store / key).unlink()
    load(stored_spec(store)).to_zarr(store)
    xr.testing.assert_equal(xr.open_zarr(store), sim.to_xarray())
    assert xr.open_zarr(store).x[-1] == 1.0
    assert check(store).verdict == "inconclusive"
