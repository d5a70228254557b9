import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from dfield import measures as m
from dfield._random.stream import Stream
from tests.measures.drawing import box, gamma_density

GAMMA = m.Gamma(1)
DATES = np.array(["2024-01-01", "2024-01-02"], "datetime64[ns]")


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (m.Stable, (0.05,), "alpha must be between 0.1 and 2, got 0.05"),
        (m.Stable, (math.nan,), "alpha must be finite"),
        (m.Stable, (1, 1.5), "beta must be between -1 and 1"),
        (m.Stable, (1, 0, 0), "scale must be positive"),
        (m.Stable, (2, 0, 1e200), "scale.alpha must lie between"),
        (m.Gaussian, (0, -1), "variance must be positive"),
        (m.Gamma, (1, math.inf), "rate must be finite"),
        (m.Poisson, (0,), "intensity must be positive"),
        (m.InverseGaussian, (-1, 1), "mean must be positive"),
        (m.NormalInverseGaussian, (1, -1), "beta must be smaller in size than alpha"),
        (m.VarianceGamma, (1, 0), "nu must be positive"),
        (m.NegativeBinomial, (1, 1), "strictly between 0 and 1"),
        (m.TemperedStable, (2.5, 1), "alpha must be between"),
        (m.TemperedStable, (1, 0), "rate must be positive"),
        (m.CompoundPoisson, (1, stats.norm(0, -1)), "one valid value for each parameter"),
        (m.CompoundPoisson, (1, stats.norm([0, 1])), "one valid value for each parameter"),
        (m.CompoundPoisson, (1, stats.pareto(0.07)), "too heavy"),
        (m.CompoundPoisson, (1, stats.pareto(0.01)), "lighter tail"),
        (m.CompoundPoisson, (1, stats.zipf(2)), "use a continuous one"),
        (m.Sum, ([],), "at least one"),
        (m.Triplet, (0, -1, gamma_density), "variance must be at least 0"),
        (m.Inhomogeneous, (GAMMA, -1), "density must be at least 0"),
        (m.Inhomogeneous, (m.Inhomogeneous(GAMMA, 2), 2), "product of the densities"),
        (m.Inhomogeneous, (GAMMA, xr.DataArray([1, 2], dims="x")), "two coordinates along 'x'"),
        (m.Inhomogeneous, (GAMMA, xr.DataArray([1, 2, 3], {"x": [0, 2, 1]})), "sortby"),
    ],
)
def test_bad_values(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind(*arguments)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (m.Stable, ("1.5",), "alpha must be a number"),
        (m.Stable, (1, True), "beta must be a number"),
        (m.Stable, (1, np.zeros(3)), "a function of the position or a DataArray"),
        (m.CompoundPoisson, (1, stats.gamma), "frozen SciPy distribution"),
        (m.CompoundPoisson, (1, stats.multivariate_normal([0, 0])), "frozen SciPy distribution"),
        (m.Sum, (GAMMA,), "list of measures"),
        (m.Sum, ([GAMMA, 1],), "must be a measure"),
        (m.Gamma, (None,), "shape must be a number"),
        (lambda other: GAMMA + other, (1,), "unsupported operand"),
        (m.Triplet, (0, 0, 1), "must be a function"),
        (m.Inhomogeneous, (m.Gamma, 1), "needs a measure"),
        (m.Inhomogeneous, (GAMMA, xr.DataArray([1, 2], {"t": DATES})), "time since 1970"),
        (m.Inhomogeneous, (GAMMA, xr.DataArray(1.0)), "at least one dimension"),
    ],
)
def test_bad_types(kind, arguments, message):
    with pytest.raises(TypeError, match=message):
        kind(*arguments)


@pytest.mark.parametrize(
    ("density", "message"),
    [
        (lambda x: np.exp(-np.abs(x)) / x, r"it is -0\.\d+ at x = -.*np\.where"),
        (lambda x: x**-1.5, "it is nan"),
        (lambda x: np.abs(x) ** -3, "near 0"),
        (lambda x: (np.abs(x) < 0.5) * np.abs(x) ** -3 / np.log(2 + 1 / np.abs(x)), "near 0"),
        (lambda x: 1 / np.abs(x), "far out"),
        (lambda x: 1, "far out"),
        (lambda x: np.exp(x), "it is inf"),
        (lambda x: np.exp(-x * x) / np.abs(x - 1.3), "cannot be integrated near x = 1.3"),
        (lambda x: 0 * x, "is 0 wherever"),
        (math.exp, "must take an array"),
    ],
)
def test_a_function_that_is_no_levy_density_is_refused(density, message):
    with pytest.raises(ValueError, match=message):
        m.Triplet(0, 0, density)


@pytest.mark.parametrize(
    ("measure", "volume", "message"),
    [
        (m.Stable(0.1), 1e-30, "scale of 1e-300.*larger cells"),
        (m.Stable(0.1), 1e30, "scale of 1e300.*smaller cells"),
        (m.Gaussian(), 0.0, "larger cells"),
        (m.Gaussian(1e200), 1e100, "mean of 1e300"),
        (m.Gamma(1e200), 1e200, "shape of 1e400"),
        (m.Poisson(1), math.inf, "smaller cells"),
        (m.InverseGaussian(1, 1), 1e-200, "larger cells"),
        (m.Gaussian() + m.Stable(0.1), 1e-30, "Stable"),
        (m.CompoundPoisson(1, stats.expon()), 1e7, "smaller cells, or a Triplet"),
        (m.TemperedStable(0.5, 1), 1e25, "use Gaussian"),
        (m.TemperedStable(1.5, 1e-30), 1, "use Stable"),
    ],
)
def test_cells_that_cannot_be_drawn_are_refused(measure, volume, message):
    cells = box(volume, x=range(2))
    with pytest.raises(ValueError, match=message):
        measure.validate(cells)
    with pytest.raises(ValueError, match=message):
        measure.draw(Stream(1, range(1)), cells)
