"""Simulated fields against the laws that theory gives them."""

import math

import numpy as np
import pytest
from scipy import stats

from dfield import Axis, Grid, Points, Simulation, Step, Wavelet, kernels, measures
from tests.twins import assert_characteristic, cube, field


def stable(alpha, beta):
    def cumulant(u):
        skew = (
            math.tan(math.pi * alpha / 2)
            if alpha != 1
            else -2 / math.pi * np.log(np.abs(u) + 1e-300)
        )
        return -((0.5 * np.abs(u)) ** alpha) * (1 - 1j * beta * np.sign(u) * skew)

    return measures.Stable(alpha, beta, 0.5), cumulant


# Each measure with its cumulant function, written out here.
LAWS = {
    "stable 0.6": stable(0.6, 1.0),
    "stable 1": stable(1.0, -0.8),
    "stable 1.5": stable(1.5, 0.5),
    "stable 2": stable(2.0, 0.0),
    "gaussian": (measures.Gaussian(0.7, 2.0), lambda u: 0.7j * u - u**2),
    "gamma": (measures.Gamma(1.5, 2.0), lambda u: -1.5 * np.log(1 - 0.5j * u)),
    "poisson": (measures.Poisson(1.5), lambda u: 1.5 * (np.exp(1j * u) - 1)),
}
# Frequencies (u, v) of u·X(0) + v·X(t): two of the marginal law and three of the joint one.
PAIRS = np.array([(0.7, 0), (2.0, 0), (1.0, 1.0), (2.0, -2.0), (0.5, -1.5)])


def two_point_law(cumulant, d, lag):
    """For the pyramid of radius 1, by the midpoint rule."""
    n = {1: 4000, 2: 200, 3: 40}[d]
    line = (np.arange(-n, 2 * n) + 0.5) / n
    across = math.prod(np.ix_(*[1 - np.abs(line[: 2 * n])] * (d - 1)), start=np.ones(1))[..., None]
    first, second = (across * np.maximum(1 - np.abs(line - t), 0) for t in (0, lag))
    return np.exp([cumulant(u * first + v * second).sum() / n**d for u, v in PAIRS])


def two_points(measure, d, cell, count=4000):
    grid = Grid(**dict.fromkeys("zy"[: d - 1], Axis(0, 0.5, 1)), x=Axis(0, 0.5, 2))
    method = None if cell is None else Step(cell=cell)
    sim = Simulation(kernels.Pyramid(1.0), measure, grid, method=method, seed=d, realizations=count)
    return field(sim).reshape(count, 2) @ PAIRS.T


@pytest.mark.parametrize(
    ("d", "cell"), [(1, 1 / 16), (1, 1 / 32), (2, 1 / 8), (2, 1 / 16), (3, 1 / 8)]
)
@pytest.mark.parametrize("law", LAWS)
def test_marginal_and_two_point_laws_at_any_cell_size(law, d, cell):
    measure, cumulant = LAWS[law]
    assert_characteristic(two_points(measure, d, cell), two_point_law(cumulant, d, 0.5))


@pytest.mark.parametrize("d", [1, 2, 3])
def test_exact_shot_noise_has_its_law(d):
    measure, cumulant = LAWS["poisson"]
    assert_characteristic(two_points(measure, d, None), two_point_law(cumulant, d, 0.5))


@pytest.mark.parametrize(
    ("law", "wrong"),
    [("stable 1", measures.Stable(1.0, -0.2, 0.5)), ("gamma", measures.Gamma(1.8, 2.0))],
)
def test_a_wrong_parameter_is_noticed(law, wrong):
    with pytest.raises(AssertionError):
        assert_characteristic(two_points(wrong, 1, 1 / 16), two_point_law(LAWS[law][1], 1, 0.5))


@pytest.mark.parametrize(
    "measure",
    [
        measures.CompoundPoisson(2.0, stats.norm(0.5, 1.0)),
        measures.NormalInverseGaussian(2.0, 1.0, 0.8, -0.2),
        measures.Gamma(1.0) + measures.Stable(1.2, 0.5, 0.3),
        measures.Inhomogeneous(measures.Gamma(1.0), lambda x: 1 + x["x"] ** 2),
        measures.Stable(1.0, lambda x: np.tanh(x["x"])),
    ],
    ids=lambda measure: type(measure).__name__,
)
def test_fields_on_other_measures_agree_with_the_models_theory(measure):
    sim = Simulation(
        kernels.Epanechnikov(1.0), measure, Points(x=[0.3, 1.0]), seed=1, realizations=8000
    )
    values, u = field(sim), np.array([0.3, 1.0, 2.0])
    assert_characteristic(values[:, [1]] * u, sim.theory.characteristic_function(u, at=1.0))
    assert_characteristic(np.diff(values) * u, sim.theory.characteristic_function(u, lag=0.7))


def test_no_correlation_between_rows_chunks_realizations_or_seeds():
    def noise(seed):
        kernel, chunks = kernels.Ball(0.5), {"realization": 1, "y": 64, "x": 64}
        grid = cube(2, 128, 1.0, 0.5)
        return field(
            Simulation(
                kernel,
                measures.Gaussian(),
                grid,
                method=Step(1),
                seed=seed,
                realizations=2,
                chunks=chunks,
            )
        )

    one, next_seed = noise(7), noise(8)
    pairs = [
        (one[0, 1:], one[0, :-1]),
        (one[0, :, :64], one[0, :, 64:]),
        (one[0, :64], one[0, 64:]),
        (one[0], one[1]),
        (one[0], next_seed[0]),
        (one[1], next_seed[0]),
    ]
    for a, b in pairs:
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4.5 / math.sqrt(a.size)


@pytest.mark.parametrize("method", [Step(), Wavelet(rtol=0.05)])
def test_the_papers_gaussian_case(method):
    a, axis = 0.05, Axis.linspace(-0.5, 0.5, 100)
    kernel, grid = kernels.Gaussian(math.sqrt(a / 2)), Grid(y=axis, x=axis)
    fields = field(
        Simulation(kernel, measures.Stable(2), grid, method=method, seed=1, realizations=1000)
    )
    assert abs(fields.mean()) < 0.01
    assert abs(fields.var() - math.pi * a) < 0.01
    for lag in range(51):
        covariance = (fields[..., : 100 - lag] * fields[..., lag:]).mean()
        assert abs(covariance - math.pi * a * math.exp(-((lag / 99) ** 2) / (2 * a))) < 0.01
