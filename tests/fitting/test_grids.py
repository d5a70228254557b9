"""`fit` on arrays that were simulated from known models."""

import functools
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from scipy import ndimage, signal, stats

import dfield
from dfield import Axis, Grid, Model, Nugget, Step, fit, kernels, measures, simulate, transforms

pytestmark = pytest.mark.filterwarnings("ignore:.*relative error")

BUMP = kernels.Epanechnikov(8.0)
LINE = Grid(x=Axis(0, 1, 60_000))
STABLE = {"kernel": kernels.Epanechnikov, "measure": measures.Stable}
BELL = {"kernel": kernels.Gaussian, "measure": measures.Gaussian}
NORMAL = {"kernel": kernels.Epanechnikov, "measure": measures.Gaussian}


def drawn(model, grid=LINE, **options):
    options = {"method": Step(), "seed": 1} | options
    return simulate(model, grid, **options).to_xarray()["field"].compute()


@functools.cache
def image():
    grid = Grid(y=Axis(0, 1, 200), x=Axis(0, 1, 240))
    return drawn(Model(kernels.Epanechnikov(5.0), measures.Stable(1.5)), grid)


def assert_finds(found, truth, widest=0.5):
    """Each true value is in its 99.9 % interval, which is narrow enough to mean something."""
    intervals = found.intervals(0.999)
    for key, value in truth.items():
        low, high = intervals[key]
        assert low <= value <= high, key
        assert high - low < 2 * widest * (abs(value) or 1), key


@pytest.mark.parametrize("method", [Step(), dfield.Multiscale()], ids=["centres", "averages"])
@pytest.mark.parametrize(
    ("measure", "keys"),
    [
        (measures.Stable(0.7), "alpha beta scale"),
        (measures.Stable(1.6, 0.5, 2.0), "alpha beta scale"),
        (measures.Gaussian(variance=3.0), "variance"),
        (measures.Gamma(0.2, 3.0), "shape rate"),
        (measures.NormalInverseGaussian(1.0, 0.5, 0.2), "alpha beta delta"),
        (measures.VarianceGamma(1.0, 8.0, -0.3), "sigma nu theta"),
    ],
    ids=["heavy", "skewed", "gaussian", "gamma", "nig", "variance gamma"],
)
def test_each_measure_is_found(measure, keys, method):
    data = drawn(5.0 + Model(BUMP, measure), method=method)
    found = fit(data, kernel=kernels.Epanechnikov, measure=type(measure))
    truth = {f"measure.{key}": getattr(measure, key) for key in keys.split()}
    assert list(found.parameters) == ["kernel.radius", *truth, "mean"]
    assert_finds(found, truth)
    assert_finds(found, {"kernel.radius": 8.0}, 0.06)
    assert_finds(found, {"mean": 5.0}, 1.5)
    assert not found.notes and not found.comparison


def test_sizes_and_the_angle_are_in_the_units_of_the_axes():
    kernel = kernels.Epanechnikov({"y": 400.0, "x": 900.0}, angle=60.0)
    grid = Grid(y=Axis(9e3, -100, 150), x=Axis(0, 50, 300))
    found = fit(drawn(Model(kernel, measures.Stable(1.7)), grid), **STABLE, anisotropic=True)
    assert_finds(found, {"kernel.radius.x": 400, "kernel.radius.y": 900, "kernel.angle": -30}, 0.2)
    assert found.parameters["kernel.radius"] == found.model.parts[0][1].kernel.radius
    assert np.isfinite(drawn(found.model, Grid(y=Axis(0, 100, 9), x=Axis(0, 100, 9)))).all()


def test_three_axes_with_dates():
    sizes = {"when": 12.0, "y": 1.5, "x": 2.5}
    when = Axis("2020-01-01", 6, 40, unit="hours")
    grid = Grid(when=when, y=Axis(0, 1, 40), x=Axis(0, 1, 40))
    data = drawn(Model(kernels.Gaussian(sizes), measures.Gaussian()), grid)
    options = {"kernel": kernels.Gaussian, "measure": measures.Gaussian, "anisotropic": True}
    found = fit(data, **options, fixed={"kernel.angle": 0}, unit="hours")
    assert_finds(found, {f"kernel.sigma.{axis}": size for axis, size in sizes.items()}, 0.25)
    with pytest.raises(ValueError, match=r'fit\(\.\.\., unit="hours"\)'):
        fit(data, **options)


def test_a_causal_kernel():
    data = drawn(Model(kernels.OrnsteinUhlenbeck(0.1), measures.Gamma(0.3)))
    found = fit(data, kernel=kernels.OrnsteinUhlenbeck, measure=measures.Gamma)
    assert_finds(found, {"kernel.rate": 0.1, "measure.shape": 0.3, "measure.rate": 1.0}, 0.2)


@dataclass(frozen=True)
class Arch(kernels.StationaryKernel):
    width: float

    def profile(self, lag):
        return np.cos(np.pi / 2 * lag["x"] / self.width)

    def extent(self, space):
        return np.array([-self.width]), np.array([self.width])


def test_a_users_kernel_on_data_that_dfield_did_not_make():
    noise = stats.levy_stable.rvs(1.4, 0, size=60_000, random_state=1)
    values = signal.convolve(noise, np.cos(np.pi / 2 * np.arange(-9.5, 10) / 10), "valid", "direct")
    found = fit(xr.DataArray(values, dims="x"), kernel=Arch, measure=measures.Stable)
    assert_finds(found, {"kernel.width": 10, "measure.alpha": 1.4, "measure.scale": 1}, 0.15)


def test_transforms_and_a_nugget():
    model = Model(BUMP, measures.Gaussian())
    data = drawn(transforms.Exp(model - 2 + Nugget(0.5)))
    found = fit(data, **NORMAL, transform=transforms.Exp, nugget=True)
    assert_finds(found, {"mean": -2, "nugget.variance": 0.5, "measure.variance": 1}, 0.15)

    data = drawn(transforms.Positive(model - 2, 2.0))
    found = fit(data, **NORMAL, transform=transforms.Positive)
    assert_finds(found, {"mean": -2, "transform.power": 2, "kernel.radius": 8}, 0.25)
    assert "exactly 0" in fit(data, **NORMAL).notes[0]

    ranks = stats.rankdata(drawn(Model(BUMP, measures.Stable(1.3))))
    found = fit(data.copy(data=ranks / len(ranks)), **STABLE, transform=transforms.Marginal)
    assert_finds(found, {"measure.alpha": 1.3, "kernel.radius": 8}, 0.2)
    assert "sha256" not in str(found.model.description()), "a store holds the whole sample"
    assert stats.kstest(drawn(found.model)[::16], "uniform").statistic < 0.04


@pytest.mark.parametrize(("along", "angle"), [(12.0, 45), (12.0, -40), (4.0, 45)])
def test_a_diagonal_is_noted(along, angle):
    kernel = kernels.Gaussian({"y": 4.0, "x": along}, angle=angle)
    grid = Grid(y=Axis(0, 1, 256), x=Axis(0, 1, 256))
    found = fit(drawn(Model(kernel, measures.Gaussian()), grid), **BELL)
    assert ("along one diagonal of y and x" in str(found)) == (along > 4)


def test_intervals_hold_the_truth_about_as_often_as_they_say():
    data = drawn(Model(BUMP, measures.Stable(1.5)), Grid(x=Axis(0, 1, 8000)), realizations=16)
    truth = {"kernel.radius": 8, "measure.alpha": 1.5, "measure.beta": 0, "mean": 0}
    fits = [fit(one, **STABLE).intervals(0.5) for one in data]
    held = [found[key][0] < value < found[key][1] for found in fits for key, value in truth.items()]
    assert 0.3 < np.mean(held) < 0.7


def test_gaps_and_realisations():
    data = drawn(Model(BUMP, measures.Stable(1.5)), Grid(x=Axis(0, 1, 40)), realizations=1600)
    data = data.where(np.random.default_rng(1).random(data.shape) < 0.6).T.expand_dims(band=1)
    found = fit(data.to_dataset(), **STABLE)
    assert_finds(found, {"kernel.radius": 8, "measure.alpha": 1.5}, 0.1)
    assert found.axes == ("x",)


def test_a_store_on_a_cluster_gives_the_same_fit_as_memory(tmp_path, monkeypatch):
    expected = fit(image(), **STABLE).parameters
    image().drop_attrs().to_zarr(
        tmp_path / "a.zarr", encoding={"field": {"chunks": (70, 50)}}, consolidated=False
    )
    monkeypatch.setattr("dfield._fitting.grids.raster._TILE_VALUES", 5000)
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **local) as cluster, Client(cluster):
        found = fit(xr.open_zarr(tmp_path / "a.zarr", consolidated=False), **STABLE)
    assert found.parameters == pytest.approx(expected, rel=1e-6)


def test_what_is_left_out_is_chosen_and_printed(capsys):
    data = np.exp(drawn(Model(BUMP, measures.Gaussian(variance=0.1)) + Nugget(0.1)))
    found = fit(data, measure=measures.Gaussian)
    assert {row.name for row in found.comparison if row.chosen} == {
        "Exp(Epanechnikov, Gaussian, nugget)"
    }
    assert capsys.readouterr().out == found.table() + "\n"
    found = fit(image(), kernel=kernels.Epanechnikov, transform=False, nugget=False)
    assert len(found.comparison) == 5
    assert found.comparison[0].name == "Epanechnikov, Stable" and found.comparison[0].chosen


def test_classes_stay_classes():
    data = drawn(transforms.Classes(Model(BUMP, measures.Gaussian()), [0.0, 2.0]))
    found = fit(data, kernel=kernels.Epanechnikov, nugget=False, fixed={"measure.variance": 1})
    assert set(np.unique(drawn(found.model))) == {0, 1, 2}
    assert_finds(found, {"kernel.radius": 8}, 0.15)


def test_fixed_values_are_kept():
    fixed = {"measure.beta": 0.0, "mean": 0.0, "kernel.amplitude": 2.0}
    found = fit(image(), **STABLE, fixed=fixed)
    assert_finds(found, {"measure.scale": 0.5})
    assert found.model.kernel.amplitude == 2 and found.intervals()["measure.beta"] == (0, 0)
    again = fit(image(), **STABLE, fixed=found.parameters)
    assert again.model == found.model and "fixed" in str(again)


def test_notes_say_what_the_data_cannot_tell():
    white = xr.DataArray(np.random.default_rng(1).normal(size=5000), dims="x")
    assert "below the distance between points" in str(fit(white, **NORMAL))
    assert "only a few ranges" in str(fit(image()[:20, :20], **NORMAL))
    assert "misses the data's statistics" in str(fit(image(), **NORMAL))
    normal = drawn(Model(BUMP, measures.Gaussian()))
    found = fit(normal, kernel=kernels.Epanechnikov, measure=measures.VarianceGamma)
    assert "measure.nu is hardly determined" in str(found)
    assert drawn(found.model).values.std() == pytest.approx(normal.values.std(), rel=0.05)


def test_the_figure_lays_the_model_over_the_data():
    found = pickle.loads(pickle.dumps(fit(image(), **STABLE)))
    tails, lags = found.figure().axes
    model, data = (line.get_ydata()[3:-3] for line in tails.lines)
    assert np.allclose(model, data, rtol=0.25, atol=1)
    for model, data in zip(lags.lines[::2], lags.lines[1::2], strict=True):
        assert np.allclose(model.get_ydata(), data.get_ydata(), rtol=0.25)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: a * 0 + 3, "constant: every value is 3"),
        (lambda a: a.where(a > a.max() * 0.999, 0), "nearly constant"),
        (lambda a: a * 0 + a.x, "constant along 'y'"),
        (lambda a: a[:5, :5], "at least 100 values"),
        (lambda a: a * np.nan, "at least 100 values"),
        (lambda a: a.where(a.x != 7, -np.inf), "infinite"),
        (lambda a: a.where(a.y == 7), "neighbour along 'y'"),
        (lambda a: a * 1e-60, "rescale"),
        (lambda a: a.assign_coords(x=a.x**1.1), "not evenly spaced.*Observations"),
        (lambda a: a[0].rename(x="point"), "lists points"),
        (lambda a: a.expand_dims(z=2, w=2), "1 to 3 axes"),
        (lambda a: a.expand_dims(member=2, ensemble=2), "one dimension of independent"),
        (lambda a: a.astype(complex), "real numbers"),
        (lambda a: a.values, "needs an xarray.DataArray"),
        (lambda a: xr.Dataset({"a": a, "b": a}), "one variable"),
    ],
)
def test_bad_data_are_refused(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(change(image().astype(float)), **STABLE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": BUMP}, "must be a class"),
        ({"measure": measures.Stable(1.5)}, "must be a class"),
        ({"measure": kernels.Gaussian}, "must be a class"),
        ({"kernel": kernels.LevySheet}, "needs a stationary kernel"),
        ({"kernel": kernels.Sampled}, "needs a stationary kernel"),
        ({"kernel": kernels.OrnsteinUhlenbeck}, "process on one axis"),
        ({"measure": measures.Poisson}, "it takes Gaussian, Stable"),
        ({"transform": transforms.Classes}, "it takes Exp"),
        ({"transform": transforms.Exp}, "only values above 0"),
        ({"transform": transforms.Positive}, "no value below 0"),
        ({"nugget": 0.1}, "nugget.variance"),
        ({"fixed": {"measure.alpah": 1.5}}, "did you mean 'measure.alpha'"),
        ({"fixed": {"measure.alpha": 2.5}}, "alpha must be between"),
        ({"fixed": {"measure.alpha": "1.5"}}, "must be a number"),
        ({"fixed": {"kernel.radius": -1}}, "radius must be positive"),
        ({"fixed": {"nugget.variance": -1}}, "variance must be positive"),
        ({"fixed": {"kernel.angle": 30}}, "add anisotropic=True"),
        ({"fixed": {"mean": np.nan}}, "mean must be finite"),
        ({"fixed": {"kernel.radius": 5}, "anisotropic": True}, "by its axis"),
        ({"fixed": {"measure.alpha": 1, "measure.shape": 1}, "measure": None}, "no one model"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(image(), **STABLE | options)


def blurred(sigmas, **sizes):
    noise = np.random.default_rng(2).normal(size=tuple(sizes.values()))
    values = ndimage.gaussian_filter(noise, sigmas, mode="wrap")
    return xr.DataArray(values / values.std(), dims=tuple(sizes))


def test_time_has_a_size_of_its_own():
    metres, days = 1e3 * np.arange(40), np.arange(40).astype("M8[D]").astype("M8[ns]")
    data = blurred((1.5, 2, 2), when=40, y=40, x=40).assign_coords(when=days, y=metres, x=metres)
    found = fit(data, **BELL, unit="days")
    assert_finds(found, {"kernel.sigma": 2e3, "kernel.sigma.when": 1.5}, 0.25)


@pytest.mark.parametrize("name", ["realisations", "Member"])
def test_repeats_go_by_several_names(name):
    assert fit(blurred((0, 2), **{name: 8}, x=200), **BELL).axes == ("x",)


def test_notes_name_the_cure():
    data = blurred(3, y=128, x=128)
    assert not fit(data, **BELL).notes
    assert "rounded, so try transform=transforms.Marginal" in str(fit((1.5 * data).round(), **BELL))
    assert "nugget=True" in str(fit(data + 0.3 * blurred(0, y=128, x=128), **BELL))
    assert "times as far along x as along y" in str(fit(blurred((2, 5), y=128, x=128), **BELL))


def test_a_small_window_holds_few_large_jumps():
    data = drawn(Model(BUMP, measures.Stable(1.95)))
    assert "few large jumps" in str(fit(data[:6000], **STABLE))
    assert "few large jumps" not in str(fit(data, **STABLE))
