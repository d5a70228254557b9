import numpy as np
import pytest
import xarray as xr
from scipy import stats

from dfield import measures as m
from dfield._random.stream import Stream
from tests.measures.drawing import box, gamma_density, misfit

STREAM = Stream(4, range(2))
#: Its increment is the cell's volume, to rounding.
VOLUME = m.Gaussian(1, 1e-60)
HUGE = box(y=range(-(10**8) // 2, 10**8 // 2), x=range(10**8))


def raster(values, **coords):
    return xr.DataArray(np.asarray(values, float), coords, tuple(coords))


def volumes(density, cells):
    measure = m.Inhomogeneous(VOLUME, density)
    measure.validate(cells)
    return measure.draw(STREAM, cells)[0]


def test_a_function_is_integrated_over_each_cell():
    found = volumes(lambda x: x["x"] ** 4 * x["y"] ** 2, box(0.5, y=range(-1, 2), x=range(0, 6, 2)))
    y, x = np.arange(-1, 2)[:, None] / 2, np.arange(0, 6, 2) / 2
    np.testing.assert_allclose(found, ((x + 0.5) ** 5 - x**5) * ((y + 0.5) ** 3 - y**3) / 15)
    found = volumes(lambda x: x["b"] ** 3, box(a=range(1), b=range(1, 3), c=range(1), d=range(1)))
    np.testing.assert_allclose(found.ravel(), [15 / 4, 65 / 4])


@pytest.mark.parametrize("size", [0.25, 0.75, 2.5])
def test_a_raster_is_integrated_exactly(size):
    """With axes in another order, one of them falling and uneven, and one missing."""
    x, y = np.array([9.0, 6, 5, 3, 2, 0.5, -1]), np.arange(-3.0, 9)
    density = raster(np.random.default_rng(1).random((7, 12)), x=x, y=y)
    fine = (np.arange(40) + 0.5) / 8
    samples = density.sel(x=fine, y=fine, method="nearest").transpose("y", "x").values
    across, count = round(8 * size), int(5 / size)
    samples = samples[: across * count, : across * count].reshape(count, across, count, across)
    found = volumes(density, box(size, y=range(count), t=range(2), x=range(count)))
    for layer in (0, 1):
        np.testing.assert_allclose(found[:, layer], samples.mean(axis=(1, 3)) * size**3)


def test_cells_on_a_rasters_own_pixels_see_no_neighbour():
    values = np.r_[np.nan, np.arange(28) % 2, np.nan]
    for dtype in (np.float32, np.float64):
        density = raster(values, x=((np.arange(30) + 0.5) * 0.1).astype(dtype))
        np.testing.assert_allclose(volumes(density, box(0.1, x=range(1, 29))), values[1:-1] / 10)


PLAIN = [
    m.Stable(1.3, 0.4),
    m.Stable(1, 0.4),
    m.Stable(0.7, lambda x: np.cos(x["x"])),
    m.Gaussian(1),
    m.Gamma(3),
    m.Poisson(9),
    m.CompoundPoisson(9, stats.expon()),
    m.InverseGaussian(1, 2),
    m.NormalInverseGaussian(2, 1, 1, 1),
    m.VarianceGamma(1, 1, 1, 1),
    m.NegativeBinomial(3, 0.5),
    m.TemperedStable(0.5, 9),
    m.TemperedStable(1.5, 1),
    m.Triplet(1, 1, gamma_density),
    m.Gamma(1) + m.Poisson(1),
]


@pytest.mark.parametrize("measure", PLAIN, ids=lambda measure: type(measure).__name__)
def test_density_one_changes_nothing_and_density_zero_leaves_nothing(measure):
    ones = raster(np.ones(50), x=np.linspace(-40, 41, 50))
    for size in (0.3, 1.0):  # the second is the side of the point cells
        cells = box(size, y=range(5), x=range(-20, 20))
        plain = measure.draw(STREAM, cells)
        for density in (1, ones, lambda x: 1):
            for maximum in (None, 1, 1.5):
                found = m.Inhomogeneous(measure, density, maximum=maximum).draw(STREAM, cells)
                np.testing.assert_array_equal(found, plain)
        half = m.Inhomogeneous(measure, lambda x: x["x"] > 0).draw(STREAM, cells)
        np.testing.assert_array_equal(half, plain * (np.arange(-20, 20) >= 0))


@pytest.mark.parametrize("measure", [m.Gamma(1), m.Poisson(4), m.Stable(1, 1), PLAIN[-3]], ids=repr)
def test_each_cell_has_the_law_of_its_own_volume(measure):
    varying = m.Inhomogeneous(measure, raster([0.1, 20], x=[0.15, 0.45]))
    values = varying.draw(Stream(1, range(20_000)), box(0.3, x=range(2)))
    assert misfit(values[:, 0], measure, 0.03) < 1 < misfit(values[:, 0], measure, 0.04)
    assert misfit(values[:, 1], measure, 6) < 1 < misfit(values[:, 1], measure, 7)


@pytest.mark.parametrize("alpha", [0.6, 1, 1.5])
def test_a_cell_has_the_mean_of_beta_under_the_control_measure(alpha):
    plain = m.Stable(alpha, lambda x: x["x"])
    weighted = m.Inhomogeneous(plain, lambda x: 3 * x["x"] ** 2)
    for measure, beta in ((plain, 0.5), (weighted, 0.75)):
        values = measure.draw(Stream(1, range(50_000)), box(x=range(-1, 1)))
        for column, sign in enumerate((-1, 1)):
            assert misfit(values[:, column], m.Stable(alpha, sign * beta), 1) < 1
            assert misfit(values[:, column], m.Stable(alpha, sign * (beta - 0.2)), 1) > 1


def test_theory_follows_the_position():
    x = {"y": np.zeros((2, 1)), "x": np.array([0.0, 0.9, 2.4])}
    density, values = raster([4, 0, 2], x=[2, 1, 0]), np.array([2, 0, 4])
    gamma = m.Inhomogeneous(m.Gamma(3, 2), density)
    np.testing.assert_allclose(gamma.unit_mean(x), 1.5 * values)
    np.testing.assert_allclose(gamma.unit_variance(x), 0.75 * values)
    np.testing.assert_allclose(
        gamma.cumulant(np.ones((2, 1)), x)[1], -3 * np.log(1 - 0.5j) * values
    )
    stable = m.Inhomogeneous(m.Stable(0.5, density / 4, 9), density)
    np.testing.assert_allclose(stable.norms(x)[0][1], 3 * values)
    np.testing.assert_allclose(stable.stable_law(x)[1:], [values / 4, 3 * values])
    np.testing.assert_allclose(stable.cumulant(1.0, x), -3 * values * (1 - 0.25j * values))
    assert stable.unit_mean(x) is None and gamma.stable_law(x) is None
    assert not (stable.homogeneous or stable.measure.homogeneous or (gamma + VOLUME).homogeneous)
    with pytest.raises(ValueError, match="varies in space"):
        gamma.unit_mean()


def test_a_later_change_to_the_array_does_not_reach_the_measure():
    density = raster([1, 2], x=[0.5, 1.5])
    measure = m.Inhomogeneous(VOLUME, density)
    density[:] = 7
    assert measure.unit_mean({"x": 0.5}) == 1


@pytest.mark.parametrize(
    ("density", "message"),
    [
        (lambda x: x["x"] - 1, r"Inhomogeneous\(Gamma\) is -0\.\d+ at y=.*kernel.*clip"),
        (lambda x: np.sqrt(2 - x["x"]), "is nan at"),
        (lambda x: x["x"] / 0, "is inf at"),
        (lambda x: x["z"], "axis 'z', but the kernel integrates over 'y', 'x'; rename"),
        (lambda x: x + 1, "must take a mapping"),
        (lambda x: 1j * x["x"], "real numbers"),
        (lambda x: np.ones(7), "their shape"),
        (raster([1, -1], x=[1, 3]), "is -1 at x=3"),
        (raster([np.nan, 1], x=[1, 3]), "is nan at x=1"),
        (raster([1, 1], z=[1, 3]), "axis 'z'"),
        (raster([1, 1], x=[1, 2]), "covers x from 0.5 to 2.5, but .* kernel .* 0 to 4; extend"),
    ],
)
def test_bad_densities_are_refused_before_and_while_drawing(density, message):
    measure, cells = m.Inhomogeneous(m.Gamma(1), density), box(y=range(2), x=range(4))
    for whole in (measure, m.Gaussian() + measure):
        with pytest.raises(ValueError, match=message):
            whole.validate(cells)
        with pytest.raises(ValueError, match=message):
            whole.draw(STREAM, cells)


def test_beta_out_of_range_is_refused():
    measure = m.Stable(1.5, lambda x: x["x"])
    measure.validate(box(x=range(-1, 1)))
    for whole in (measure, m.Inhomogeneous(measure, 2)):
        with pytest.raises(ValueError, match=r"beta of Stable is 1\.\d+ .* between -1 and 1"):
            whole.validate(box(x=range(2)))


def test_huge_boxes_are_sampled_out_to_their_corners():
    m.Inhomogeneous(m.Gamma(1), lambda x: x["x"]).validate(HUGE)
    for density in (lambda x: x["x"] - 1, lambda x: np.abs(x["y"] - 1e7) - 1e4):
        with pytest.raises(ValueError, match="at least 0"):
            m.Inhomogeneous(m.Gamma(1), density).validate(HUGE)
    with pytest.raises(ValueError, match="scale of 1e"):
        m.Inhomogeneous(m.Stable(0.1), lambda x: x["x"] ** 5).validate(HUGE)


def test_fingerprints_follow_behaviour():
    def probes(density):
        return m.Inhomogeneous(m.Gamma(1), density).fingerprint(box(y=range(99), x=range(99)))

    assert probes(lambda x: 2 * x["x"]) == probes(lambda x: x["x"] + x["x"])
    for other in (lambda x: x["y"], lambda x: 99 - x["x"], lambda x: 1.01 * x["x"]):
        assert not np.allclose(probes(lambda x: x["x"]), probes(other), rtol=1e-4)
    assert probes(raster([1, 2], x=[0, 99])) == []
    assert m.Stable(1, lambda x: np.sin(x["x"])).fingerprint(HUGE) != []
