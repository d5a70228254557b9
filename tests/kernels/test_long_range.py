"""Covariances too wide for one array, against sums over the kernel's own cells."""

import pickle

import gstools
import numpy as np
import pytest
import xarray as xr
from scipy import fft, ndimage

from dfield import Axis, Grid, Simulation, Step, kernels, load_spec, measures, stored_spec
from dfield.kernels import _covariance
from tests.twins import field


def on_cells(kernel, names="x", most=np.inf):
    """The kernel on each cell within its extent, times the root of a cell's volume."""
    steps = [kernel.step[name] for name in names]
    ends = zip(*kernel.extent(tuple(names)), steps, strict=True)
    lines = [np.arange(low + step / 2, high, step) for low, high, step in ends]
    lines = [line[np.abs(line) < most] for line in lines]
    return kernel.profile(dict(zip(names, np.ix_(*lines), strict=True))) * np.sqrt(np.prod(steps))


def autocorrelation(values):
    """With the lags, in cells, as lines that broadcast."""
    shape = [fft.next_fast_len(2 * size, real=True) for size in values.shape]
    sums = fft.irfftn(np.abs(fft.rfftn(values, shape)) ** 2, shape)
    return sums, np.ix_(*(fft.fftfreq(size, 1 / size).round() for size in shape))


def assert_matches(kernel, values, covariance):
    found, lags = autocorrelation(values)
    wanted = covariance(*lags)
    variance = wanted.flat[0]
    assert np.abs(found - wanted).max() / variance <= min(2 * kernel.mismatch + 1e-6, 1e-3)
    ours, theirs = ((each.flat[0] - each).ravel()[1:] for each in (found, wanted))
    assert np.abs(ours / theirs - 1).max() < 5e-3


@pytest.fixture
def no_single_array(monkeypatch):
    """Ranges that a test can sum over would otherwise fit one array."""
    monkeypatch.setattr(_covariance, "_on_one_lattice", lambda *_: None)


@pytest.mark.parametrize(
    "covariance",
    [
        lambda r: 3 * np.exp(-r / 2e3),
        lambda r: np.exp(-((r / 1e4) ** 2)),
        lambda r: np.exp(-((r / 2e3) ** 2)) + 0.1 * (r == 0),
        lambda r: 1 / (1 + (r / 100) ** 2),
        lambda r: (1 - 2 * (r / 100) ** 2) * np.exp(-((r / 100) ** 2)),
    ],
)
def test_every_lag_on_a_line(no_single_array, covariance):
    kernel = kernels.from_covariance(covariance, {"x": 0.5})
    assert len(kernel.coarser) > 3
    assert_matches(kernel, on_cells(kernel), lambda x: covariance(np.abs(x) / 2))


@pytest.mark.parametrize(
    "model",
    [
        gstools.Exponential(dim=2, len_scale=[40, 2], angles=0.5, nugget=0.1),
        gstools.Gaussian(dim=2, len_scale=[3, 300]),
        gstools.Spherical(dim=2, len_scale=80),
    ],
)
def test_every_lag_in_a_plane(no_single_array, model):
    def covariance(y, x):
        lags = np.array(np.broadcast_arrays(x, 2 * y))
        values = model.cov_spatial(lags.reshape(2, -1)).reshape(lags.shape[1:])
        return values + model.nugget * ~lags.any(axis=0)

    kernel = kernels.from_covariance(model, {"y": 2, "x": 1})
    assert_matches(
        kernel, on_cells(kernel, "yx", 900 if model.name == "Gaussian" else 400), covariance
    )
    swapped = kernel.profile({"x": np.array(30.0), "y": np.array(8.0)})
    assert swapped == kernel.profile({"y": np.array(8.0), "x": np.array(30.0)})


def test_an_exponential_covariance_in_space():
    kernel = kernels.from_covariance(lambda r: np.exp(-r / 20), dict.fromkeys("zyx", 1))
    values = on_cells(kernel, "zyx", 90)
    variance = np.vdot(values, values)
    assert variance == pytest.approx(1, abs=1e-3)
    for lag in [(0, 0, 1), (1, 1, 1), (0, 3, 4), (20, 0, 0), (9, 30, 17)]:
        variogram = variance - np.vdot(values, np.roll(values, lag, (0, 1, 2)))
        assert variogram == pytest.approx(-np.expm1(-np.linalg.norm(lag) / 20), rel=5e-3)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_gaussian_covariance_of_1e5_steps_has_its_known_and_smooth_root(dimensions):
    length, names = 1e5, "xyz"[:dimensions]
    kernel = kernels.from_covariance(
        lambda r: np.exp(-((r / length) ** 2)), dict.fromkeys(names, 1)
    )
    peak = (4 / np.pi / length**2) ** (dimensions / 4)
    rng = np.random.default_rng(1)
    cells = (rng.normal(size=(dimensions, 4000)) * np.geomspace(1, length, 4000)).round()

    def errors(at):
        root = peak * np.exp(-2 * (at**2).sum(axis=0) / length**2)
        return kernel.profile(dict(zip(names, at, strict=True))) - root

    assert np.abs(errors(cells)).max() < 1e-2 * peak
    assert np.abs(errors(cells + 1) - errors(cells)).max() < 0.1 * peak / length
    assert kernel.scales(tuple(names)) == pytest.approx(length / 8**0.5, rel=0.6)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (lambda r: 1.0 * (r < 3e3), "not positive definite"),
        (lambda r: np.maximum(1 - r / 1e4, 0), "not positive definite in 2-D"),
        (lambda r: np.exp(-((r / 1e4) ** 2.1)), "not positive definite"),
        (lambda r: 0.1 + np.exp(-r), "fades too slowly"),
        (lambda u: np.exp(-np.hypot(u["x"] * (2 + np.sign(u["x"])), u["y"]) / 1e4), "its negative"),
    ],
)
def test_a_wide_function_that_is_no_covariance_is_refused(covariance, message):
    with pytest.raises(ValueError, match=message):
        kernels.from_covariance(covariance, {"y": 1, "x": 1})


def test_a_lattice_that_is_bound_to_fail_is_not_sampled():
    def spherical(r):
        assert r.size < 2**19
        return np.where(r < 1000, 1 - 1.5e-3 * r + 0.5e-9 * r**3, 0)

    assert kernels.from_covariance(spherical, {"y": 1, "x": 1}).mismatch < 1e-3


def test_a_large_lattice_that_will_do_gives_one_array():
    kernel = kernels.from_covariance(lambda r: np.exp(-r / 25), {"y": 1, "x": 1})
    assert kernel.coarser is None and kernel.array.shape == (287, 287)


def test_windows_stores_and_specs_give_one_field(no_single_array, tmp_path):
    def simulation(start, size):
        grid = Grid(x=Axis(start, 0.1, size))
        kernel = kernels.from_covariance(lambda r: np.exp(-r / 10), grid)
        return Simulation(kernel, measures.Gaussian(), grid, method=Step(), seed=1)

    sim = simulation(0.03, 50)
    assert sim.kernel.coarser is not None
    assert sim.plan.relative_error < 0.02  # the tail's, since the cells are exact
    assert sim.theory.variance() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(field(simulation(0.33, 9)), field(sim)[3:12], atol=1e-12)
    sim.to_zarr(tmp_path / "f.zarr")
    (tmp_path / "spec.toml").write_text(stored_spec(tmp_path / "f.zarr"))
    for copy in (load_spec(tmp_path / "spec.toml"), pickle.loads(pickle.dumps(sim))):
        np.testing.assert_array_equal(field(copy), xr.open_zarr(tmp_path / "f.zarr").field)


def test_a_coarser_array_is_a_cubic_spline_in_the_basis():
    arrays, basis = np.random.default_rng(1).normal(size=(2, 7, 9)), np.array([[1, 2], [0, 1]])
    kernel = kernels.Sampled(
        arrays[0], 1.0, interpolation="nearest", coarser=arrays[1:], strides=[[4, 3]], basis=basis
    )
    k = np.mgrid[-8:8, -9:9].reshape(2, -1)
    wanted = ndimage.map_coordinates(arrays[1], k / [[4], [3]] + [[3], [4]], prefilter=False)
    inner = (np.abs(k) <= [[3], [4]]).all(axis=0)
    wanted[inner] = arrays[0][*(k[:, inner] + [[3], [4]])]
    y, x = basis @ k
    np.testing.assert_allclose(kernel.profile({"y": y + 0.3, "x": x - 0.4}), wanted, atol=1e-14)
    np.testing.assert_array_equal(
        kernel.extent(("y", "x")), [[y.min() - 0.5, x.min() - 0.5], [y.max() + 0.5, x.max() + 0.5]]
    )
    assert not kernel.profile({"y": np.array([27.0, -1e300]), "x": np.zeros(2)}).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coarser": np.ones((1, 4)), "strides": [[2]]}, "of the shape"),
        ({"coarser": np.ones((1, 5))}, "strides must hold"),
        ({"coarser": np.ones((1, 5)), "strides": [[1.5]]}, "whole numbers"),
        ({"coarser": np.full((1, 5), np.nan), "strides": [[2]]}, "finite"),
        ({"basis": [[2]]}, "determinant"),
        ({"basis": [[1]], "interpolation": "linear"}, "nearest"),
    ],
)
def test_bad_nesting(options, message):
    with pytest.raises(ValueError, match=message):
        kernels.Sampled(np.ones(5), 1.0, **{"interpolation": "nearest"} | options)
