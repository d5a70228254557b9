import numpy as np
import pytest
import xarray as xr
from scipy import integrate

from dfield import Axis, Grid, Simulation, Step, kernels, measures
from tests.kernels.test_long_range import assert_matches, autocorrelation, on_cells
from tests.twins import field

STEPS = (-0.5, 2.0)


def grid_of(shape, periodic=(True, True)):
    parts = zip("yx", STEPS, shape, periodic, strict=True)
    return Grid(**{name: Axis(3.1, step, size, periodic=p) for name, step, size, p in parts})


def wavenumbers(shape):
    return np.ix_(*(2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(shape, STEPS, strict=True)))


def tilted(k):
    return 1 / (1 + k["x"] ** 2 + k["x"] * k["y"] + k["y"] ** 2)


def mirrored(table):
    return np.roll(table[::-1, ::-1], 1, (0, 1))


@pytest.mark.parametrize("shape", [(8, 12), (9, 7), (6, 5), (1, 2)])
@pytest.mark.parametrize("form", ["size", "names", "array", "labelled"])
def test_a_periodic_field_is_its_noise_times_the_root_of_the_spectrum(shape, form):
    y, x = wavenumbers(shape)
    if form == "size":
        power, size = lambda k: k ** (-5 / 3), np.hypot(y, x)
        wanted = np.where(size, size, np.inf) ** (-5 / 3)
    else:
        wanted = tilted({"y": y, "x": x})
        wanted = (wanted + mirrored(wanted)) / 2  # this changes the Nyquist frequency only
        labelled = xr.DataArray(wanted.T, dims=("x", "y"))
        power = {"names": tilted, "array": wanted, "labelled": labelled}[form]
    grid = grid_of(shape)

    def transform(spectrum):
        kernel = kernels.from_spectrum(spectrum, grid)
        sim = Simulation(kernel, measures.Gaussian(), grid, method=Step(), seed=1)
        return np.fft.fftn(field(sim))

    noise = transform(np.ones(shape))
    np.testing.assert_allclose(transform(power), noise * np.sqrt(wanted), atol=1e-12)


def test_the_periodogram_has_the_stated_scale():
    grid = Grid(x=Axis(0, 0.25, 15, periodic=True))
    kernel = kernels.from_spectrum(lambda k: 3 / (1 + k**2), grid)
    sim = Simulation(kernel, measures.Gaussian(), grid, method=Step(), seed=1, realizations=4000)
    periodogram = (np.abs(np.fft.fft(field(sim))) ** 2).mean(axis=0) * 0.25 / 15
    wanted = 3 / (1 + (2 * np.pi * np.fft.fftfreq(15, 0.25)) ** 2)
    np.testing.assert_allclose(periodogram, wanted, rtol=4 * np.sqrt(2 / 4000))


@pytest.mark.parametrize("shape", [(8, 12), (9, 7)])
def test_an_array_on_plain_axes_is_the_spectrum_at_its_wavenumbers(shape):
    table = np.random.default_rng(1).random(shape)
    table, grid = table + mirrored(table), grid_of(shape, (False, False))
    sim = Simulation(kernels.from_spectrum(table, grid), measures.Gaussian(), grid, method=Step())
    weights = sim.weights(y=3.1, x=3.1).values[::-1]  # cells rise, and the axis y falls
    np.testing.assert_allclose(np.abs(np.fft.fftn(weights)) ** 2, table)


@pytest.mark.parametrize("length", [2.0, 3000.0])
def test_a_gaussian_spectrum_gives_a_gaussian_covariance(length):
    kernel = kernels.from_spectrum(
        lambda k: np.sqrt(np.pi) * length * np.exp(-((k * length / 2) ** 2)), {"x": 0.5}
    )
    assert_matches(kernel, on_cells(kernel), lambda x: np.exp(-((x / 2 / length) ** 2)))


def test_a_spectrum_that_is_0_at_wavenumber_0_gives_a_mexican_hat():
    def power(k):
        return np.sqrt(np.pi) * 50 * (100 * k) ** 2 * np.exp(-((50 * k) ** 2))

    kernel = kernels.from_spectrum(power, {"x": 1})
    assert_matches(
        kernel, on_cells(kernel), lambda x: (1 - 2 * (x / 100) ** 2) * np.exp(-((x / 100) ** 2))
    )


def test_the_spectrum_of_an_autoregression_gives_its_covariance():
    a = 0.999
    kernel = kernels.from_spectrum(
        lambda k: (1 - a * a) / (1 - 2 * a * np.cos(k) + a * a), {"x": 1}
    )
    assert_matches(kernel, on_cells(kernel), lambda x: a ** np.abs(x))


def test_a_turned_matern_spectrum_gives_its_covariance():
    def radius(y, x, long, short):
        return np.hypot((0.8 * x + 0.6 * y) * long, (0.8 * y - 0.6 * x) * short)

    def power(k):  # ν = 5/2
        return 10 * np.pi * 25 * 4 * (1 + radius(k["y"], k["x"], 25, 4) ** 2) ** -3.5

    def covariance(y, x):
        r = radius(y, x, 1 / 25, 1 / 4)
        return (1 + r + r * r / 3) * np.exp(-r)

    kernel = kernels.from_spectrum(power, {"y": 1, "x": 1})
    assert_matches(kernel, on_cells(kernel, "yx", 300), covariance)


def test_an_integrable_pole_on_plain_axes_keeps_its_roughness():
    kernel = kernels.from_spectrum(lambda k: k**-0.5, {"x": 1})
    values = kernel.profile({"x": np.arange(-1e5, 1e5)})
    for lag in (1, 2, 30):
        wanted = integrate.quad(lambda k, h=lag: (1 - np.cos(k * h)) / np.sqrt(k), 0, np.pi)[0]
        found = ((values[lag:] - values[:-lag]) ** 2).sum() / 2
        assert found == pytest.approx(wanted / np.pi, rel=5e-3)


@pytest.mark.parametrize("size", [6, 7])
def test_a_periodic_axis_beside_a_plain_one_has_just_its_own_wavenumbers(size):
    def power(k):
        return np.exp(-((100 * k["x"]) ** 2)) / (1 + k["y"] ** 2)

    kernel = kernels.from_spectrum(power, grid_of((size, 10), (True, False)))
    values, k = on_cells(kernel, "yx"), wavenumbers((size, 1))[0].ravel()
    for row, height in zip(np.fft.fft(values, axis=0), 1 / (1 + k**2), strict=True):
        found, (x,) = autocorrelation(np.abs(row))
        wanted = height * np.exp(-((x / 100) ** 2)) / (200 * np.sqrt(np.pi)) / 0.5
        np.testing.assert_allclose(found, wanted, atol=1e-3 * wanted.max())


@pytest.mark.parametrize(
    ("power", "grid", "message"),
    [
        (lambda k: 1 - k, grid_of((4, 4)), "not negative"),
        (lambda k: 1 / k["x"] ** 2, grid_of((4, 4)), "only k = 0 may be a pole"),
        (lambda k: k * 1j, grid_of((4, 4)), "must be real"),
        (lambda k: 0 * k, grid_of((4, 4)), "0 at every wavenumber"),
        (lambda k: 0 * k, {"x": 1}, "0 at every wavenumber"),
        (lambda k: k["z"], grid_of((4, 4)), "asks for axis 'z'"),
        (lambda k: np.exp(k["x"]), grid_of((4, 4)), "the same at k and −k"),
        (np.fft.fftshift([4.0, 2, 1, 1, 2]), Grid(x=Axis(0, 1, 5)), "with k = 0 first"),
        (np.ones((4, 3)), grid_of((4, 4)), "the grid's shape"),
        (np.ones(4), {"x": 1}, "along with a Grid"),
        (lambda k: k ** (-5 / 3), {"x": 1}, "variance is infinite"),
        (lambda k: k**-2, {"y": 1, "x": 1}, "variance is infinite"),
        (lambda k: k**-2, grid_of((2**13, 2**13)), "the limit is"),
    ],
)
def test_bad_spectra(power, grid, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kernels.from_spectrum(power, grid)
