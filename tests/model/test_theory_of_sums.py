"""Sums and pairs of fields, against closed forms and sums over a fine lattice."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from dfield import Axis, Grid, Model, Nugget, kernels, measures

NORMAL, BOX = measures.Gaussian(), kernels.Ball(0.5)
STEP = 1e-3
X = np.arange(-40, 40, STEP) + STEP / 2


def row(kernel, t):
    return kernel.values({"x": np.array(t)}, {"x": X})


def test_independent_terms_add_their_moments():
    first, second = (Model(kernels.Matern(0.5, size), NORMAL) for size in (2.0, 9.0))
    counts = Model(BOX, measures.Poisson(2.0))
    theory = (1 + 2 * first - second + 3 * counts + Nugget(0.5) + (lambda t: t["x"])).theory("x")
    lags = np.array([0.0, 1e-9, 0.25, 4.0])
    wanted = 4 * np.exp(-lags / 2) + np.exp(-lags / 9) + 18 * np.maximum(1 - lags, 0)
    wanted[0] += 0.5
    assert theory.mean(at=10.0) == pytest.approx(17)
    assert theory.variance() == pytest.approx(23.5)
    np.testing.assert_allclose(theory.covariance(lags), wanted)
    np.testing.assert_allclose(theory.variogram(lags), 23.5 - wanted, atol=1e-9)
    np.testing.assert_allclose(theory.covariance(lags, other=second), -np.exp(-lags / 9))
    assert first.theory("x").covariance(0.0, other=Model(first.kernel, NORMAL, "own")) == 0


@pytest.mark.parametrize(
    "measure",
    [
        measures.Gamma(1.5),
        measures.Inhomogeneous(measures.Gamma(1.5), lambda x: 2 + np.sin(x["x"])),
    ],
    ids=["homogeneous", "varying"],
)
def test_shared_noise_agrees_with_a_sum_over_cells(measure):
    f, g = kernels.OrnsteinUhlenbeck(0.7), kernels.Ball(1.5)
    a, b = Model(f, measure, "n"), Model(g, measure, "n")
    theory, at, x = (a - 0.5 * b + 2).theory("x"), 1.0, {"x": X}

    def own(t):
        return row(f, t) - 0.5 * row(g, t)

    def moment(products):
        return pytest.approx(STEP * (measure.unit_variance(x) * products).sum(), rel=1e-4)

    def phi(weights, shift=0.0):
        return pytest.approx(np.exp(STEP * measure.cumulant(weights, x).sum() + 1j * shift), 1e-4)

    assert theory.variance(at) == moment(own(at) ** 2)
    assert theory.characteristic_function(0.8, at) == phi(0.8 * own(at), 1.6)
    for lag in (-0.9, 0.02, 2.0):
        later = own(at + lag)
        assert theory.covariance(lag, at) == moment(own(at) * later)
        assert theory.covariance(lag, at, other=b) == moment(own(at) * row(g, at + lag))
        assert theory.variogram(lag, at) == moment((later - own(at)) ** 2 / 2)
    found = theory.characteristic_function([[0.5], [1.0]], at, lag=[0.0, 2.0])
    assert found[1, 1] == phi(later - own(at)) and found[0, 0] == 1
    joint = theory.joint_characteristic_function([0.5, -1, 0.3], [a, b + 1], [0.4, -1.0], at)
    assert joint == phi(0.5 * own(at) - row(f, at + 0.4) + 0.3 * row(g, at - 1), 1.3)


def lens(r, wide, d):
    """The area that two discs share."""
    sectors = (
        a * a * math.acos((d * d + a * a - b * b) / (2 * d * a)) for a, b in ((r, wide), (wide, r))
    )
    return sum(sectors) - math.sqrt(((r + wide) ** 2 - d * d) * (d * d - (r - wide) ** 2)) / 2


RING = Grid(x=Axis(0.0, 1.0, 10, periodic=True))


@pytest.mark.parametrize(
    ("first", "second", "axes", "lag", "wanted"),
    [
        (kernels.Ball(1.0), kernels.Ball(2.0), ["y", "x"], 1.7, lens(1, 2, 1.7)),
        (kernels.Ball(1.0), kernels.Ball(2e3), ["y", "x"], 1999.7, lens(1, 2e3, 1999.7)),
        (kernels.Gaussian(1.0), kernels.Gaussian(1e3), ["y", "x"], 1e3, 2 * math.pi / math.e**0.5),
        (kernels.PowerLaw(1.0, 0.6), kernels.PowerLaw(1.0, 1.4), "x", 0.0, math.pi),
        (kernels.Ball(0.01), kernels.Ball(7.0), RING, 4.0, 0.04),
        (kernels.Ball(1.0), kernels.Ball(4.5), RING, 15.0, 1.0),
        (kernels.OrnsteinUhlenbeck(1.0), kernels.LevyProcess(), "x", -1.0, math.exp(-1) - 1),
    ],
)
def test_cross_covariances_across_scales_tails_and_periods(first, second, axes, lag, wanted):
    theory = Model(first, NORMAL, "n").theory(axes)
    found = theory.covariance({"x": lag}, other=Model(second, NORMAL, "n"))
    assert found == pytest.approx(wanted, rel=1e-3)


def test_nuggets_are_tied_only_at_one_place_and_by_name():
    theory = (Nugget(4.0, "n") - Nugget(1.0, "n") + Nugget(3.0)).theory(RING)
    assert theory.variance() == pytest.approx(4)
    assert theory.covariance([0, 1, 10], other=Nugget(9.0, "n")).tolist() == [3, 0, 3]
    assert theory.covariance(0, other=Nugget(3.0, "m")) == 0
    others = [Nugget(9.0, "n")] * 2
    joint = theory.joint_characteristic_function([1.0, -0.5, 0.2], others, [0, 1])
    assert np.log(joint) == pytest.approx(-(3 + 0.5**2 + 0.6**2) / 2)
    assert np.log(theory.characteristic_function(0.5, lag=[0, 1])) == pytest.approx([0, -1])


def test_a_mean_moves_the_law_and_its_differences():
    trend = xr.DataArray([0.0, 8.0], {"x": [100.0, 104.0]})
    theory = (Nugget(1.0) + trend).theory("x")
    assert theory.quantile(0.5, at=101.0) == pytest.approx(2)
    assert theory.cdf(6.0, at=103.0) == pytest.approx(0.5)
    assert np.log(theory.characteristic_function(0.5, 101.0, lag=1.0)) == pytest.approx(1j - 0.25)


def gamma(shape, noise=None, kernel=BOX):
    return Model(kernel, measures.Gamma(shape), noise)


@pytest.mark.parametrize(
    ("model", "law"),
    [
        (2 * gamma(0.5) + 2 * gamma(2.0) + 1, stats.gamma(2.5, 1, 2)),
        (gamma(1.0) - gamma(1.0, "other"), stats.laplace()),
        (gamma(1.0, "n", kernels.Ball(2.0)) - gamma(1.0, "n"), stats.gamma(3.0)),
        (2 * gamma(1.0) + Nugget(1.0), stats.exponnorm(2.0)),
    ],
)
def test_laws_of_sums(model, law):
    theory, p = model.theory("x"), np.array([1e-6, 0.1, 0.6, 1 - 1e-6])
    np.testing.assert_allclose(theory.quantile(p), law.ppf(p), rtol=1e-4)
    np.testing.assert_allclose(theory.cdf(law.ppf(p)), p, rtol=1e-4)
    np.testing.assert_allclose(theory.pdf(law.ppf(p)), law.pdf(law.ppf(p)), rtol=1e-3)


def test_discrete_and_constant_sums():
    counts = Model(BOX, measures.Poisson(2.0)) - Model(BOX, measures.Poisson(1.0))
    k = np.arange(-3, 6)
    np.testing.assert_allclose((counts + 0.1).theory("x").cdf(k + 0.1), stats.skellam(2, 1).cdf(k))
    nothing = (counts - counts + 2).theory("x")
    assert nothing.cdf([1.9, 2.0]).tolist() == [0, 1] and nothing.variance() == 0


@pytest.mark.parametrize("alpha", [1.0, 1.5])
def test_stable_parameters_give_the_characteristic_function(alpha):
    first, second = (Model(BOX, measures.Stable(alpha, beta)) for beta in (1.0, 0.2))
    theory = (3 * first - 2 * second + 5).theory("x")
    law, own = theory.stable_parameters(), measures.Stable(alpha, 1.0).cumulant(np.array(3.0))
    wanted = np.exp(own + measures.Stable(alpha, 0.2).cumulant(np.array(-2.0)) + 5j)
    psi = measures.Stable(alpha, law.beta, law.scale).cumulant(np.array(1.0))
    assert np.exp(psi + 1j * law.location) == pytest.approx(wanted)
    assert theory.characteristic_function(1.0) == pytest.approx(wanted)
    with pytest.raises(ValueError, match="one alpha"):
        (first + Nugget(1.0)).theory("x").stable_parameters()
    with pytest.raises(ValueError, match="variance does not exist"):
        theory.variance()


def test_bad_questions_are_named():
    theory, other = Nugget(1.0).theory("x"), Nugget(2.0)
    with pytest.raises(TypeError, match="must be a model"):
        theory.covariance(0.0, other=theory)
    with pytest.raises(ValueError, match="u must be a list of 2"):
        theory.joint_characteristic_function([1.0], [other])
    with pytest.raises(ValueError, match="a single one"):
        theory.joint_characteristic_function([1.0, 1.0], [other], [[0.0, 1.0]])
    a, b = (Model(kernels.PowerLaw(1.0, power), NORMAL, "n") for power in (0.3, 2.0))
    with pytest.raises(ValueError, match="diverges"):
        a.theory("x").covariance(0.0, other=b)
