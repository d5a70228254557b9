"""The sums and the predictions of the fit on grids, each against a slow and obvious twin."""

import itertools

import numpy as np
import pytest
import xarray as xr
from scipy import special

from dfield import Axis, Grid, Model, kernels, measures, transforms
from dfield._fitting.families import Family
from dfield._fitting.grids import raster
from dfield._fitting.grids.contrasts import Contrast, Contrasts, ladder, rung_of
from dfield._fitting.grids.crossings import Crossings
from dfield._fitting.grids.pilot import Pilot
from dfield._fitting.grids.raster import Raster, Tuples
from dfield._fitting.unknowns import MEASURES, Sampling

PLANE = Sampling(("y", "x"), (1.0, 1.0), (100.0, 100.0))


@pytest.mark.parametrize("measure", MEASURES)
def test_numbers_and_values_are_inverse_and_any_numbers_give_a_model(measure):
    family = Family(kernels.PowerLaw, measure, PLANE, transforms.Positive, True, True)
    for numbers in np.random.default_rng(1).normal(0, 3, (20, len(family.free))):
        values = family.values(numbers)
        assert np.allclose(family.numbers(values), np.clip(numbers, *family.bounds()))
        assert family.model(values).power == values["transform.power"]
        upright, lag = family.turned(values, family.quarter_turns(values)), {"y": 0.7, "x": -1.9}
        assert abs(upright["kernel.angle"]) <= 45
        assert family.kernel_of(upright).profile(lag) == pytest.approx(
            family.kernel_of(values).profile(lag)
        )
        u, tripled = np.array([0.1, 1.0]), family.measure_of(family.scaled(values, 3.0))
        assert np.allclose(tripled.cumulant(u), family.measure_of(values).cumulant(3 * u))


def product(values, complete):
    yield np.where(complete, np.prod(values, axis=0), 0.0)


@pytest.mark.parametrize("chunks", [None, {"realization": 1, "y": 3, "x": 5}, {"x": (1, 15, 1)}])
def test_sums_by_block_are_those_of_a_loop(chunks, monkeypatch):
    monkeypatch.setattr(raster, "_TILE_VALUES", 40)
    random = np.random.default_rng(2)
    values = np.where(random.random((2, 13, 17)) < 0.2, np.nan, random.normal(size=(2, 13, 17)))
    data = xr.DataArray(values, dims=("realization", "y", "x"))
    source = Raster(data.chunk(chunks) if chunks else data, None)
    wanted = [
        Tuples((2, -3), 3, (1, 2), product, np.asarray),
        Tuples((0, 1), 2, (3, 1), product, np.asarray),
    ]
    for one, found in zip(wanted, source.sums(wanted, (1, 5, 4)), strict=True):
        expected = np.zeros((2, 2, 3, 5))
        for r, *t in np.ndindex(values.shape):
            points = t + np.outer(range(one.length), one.lag)
            low, high = points.min(axis=0), points.max(axis=0)
            if low.min() >= 0 and (high < (13, 17)).all() and not (low % one.strides).any():
                term = values[r, *points.T].prod()
                expected[:, r, *((low + high) // 2 // (5, 4))] += 0 if np.isnan(term) else (1, term)
        assert np.allclose(found, expected)
    index = random.integers(0, values.shape, (50, 3)).T
    taken, census = source.take(index)
    np.testing.assert_array_equal(taken, values[*index])
    assert census == (np.isfinite(values).sum(), np.nanmin(values), np.nanmax(values))


STABLE = measures.Stable, {"alpha": 0.8, "beta": 0.6, "scale": 1.0}
GAMMA = measures.Gamma, {"shape": 0.5, "rate": 2.0}
NIG = measures.NormalInverseGaussian, {"alpha": 1.0, "beta": -0.5, "delta": 0.1}
NORMAL = measures.Gaussian, {"variance": 2.0}
TURNED = {"radius.y": 3.0, "radius.x": 6.0, "angle": 25.0}


@pytest.mark.parametrize(
    ("axes", "kernel", "given", "law", "reach", "rtol"),
    [
        ("yx", kernels.Epanechnikov, TURNED, STABLE, 12, 0.005),
        ("yx", kernels.Pyramid, TURNED, NIG, 12, 0.005),
        ("yx", kernels.Ball, TURNED, GAMMA, 12, 0.03),
        ("yx", kernels.Matern, {"nu": 2.0, "length": 1.5}, NORMAL, 20, 0.005),
        ("yx", kernels.Exponential, {"length": 1.5}, GAMMA, 20, 0.005),
        ("x", kernels.OrnsteinUhlenbeck, {"rate": 0.3}, GAMMA, 64, 0.01),
        ("zyx", kernels.Gaussian, {"sigma": 2.0}, NIG, 12, 0.01),
        ("zyx", kernels.Pyramid, {"radius": 4.0}, GAMMA, 8, 0.01),
    ],
)
def test_the_law_of_a_contrast_is_a_sum_over_fine_cells(axes, kernel, given, law, reach, rtol):
    d, steps = len(axes), np.array([0.5, -1.0, 1.0][-len(axes) :])
    grid = Grid(**{name: Axis(0, step, 9) for name, step in zip(axes, steps, strict=True)})
    family = Family(kernel, law[0], Sampling(tuple(axes), (1.0,) * d, (9.0,) * d))
    values = {f"kernel.{k}": v for k, v in given.items()} | {"nugget.variance": 1e-3}
    values |= {f"measure.{k}": v for k, v in law[1].items()}
    contrasts = [
        Contrast((0,) * d, (1.0,)),
        Contrast((1,) * d, (1.0, -0.7)),
        Contrast((0, 1, -2)[-d:], (1.0, -2.0, 1.0)),
    ]
    laws = Contrasts(contrasts, grid, np.ones(d))
    rungs = rung_of(1 / laws.spread(family, values)) + np.array([-4, 3])
    count = {1: 2**14, 2: 500, 3: 64}[d]
    line = reach * ((2 * np.arange(count) + 1) / count - 1)
    x, g = np.ix_(*[line] * d), family.kernel_of(values).profile
    for (lag, factors), found in zip(
        contrasts, laws.logarithms(family, values, rungs), strict=True
    ):
        weights = sum(
            c * g({name: j * lag[a] * steps[a] - x[a] for a, name in enumerate(axes)})
            for j, c in enumerate(factors)
        )
        for u, one in zip(ladder(rungs), found, strict=True):
            total = family.measure_of(values).cumulant(u * weights).sum() * (line[1] - line[0]) ** d
            total -= 1e-3 * u * u * np.square(factors).sum() / 2
            assert abs(one - total) < rtol * abs(total)


def crossings_of(values, even=True):
    return Crossings(Pilot(Raster(xr.DataArray(values, dims="x"), None)), False, even=even)


def test_crossings_of_a_gaussian_field_follow_owens_t():
    crossings = crossings_of(np.convolve(np.random.default_rng(3).normal(size=4000), np.ones(9)))
    family = Family(kernels.Gaussian, measures.Gaussian, Sampling(("x",), (1.0,), (4e3,)))
    values = {"kernel.sigma": 5.0, "measure.variance": 1.0, "mean": 0.5}
    below, found = crossings.chances(family, values)
    scores = (crossings.thresholds - 0.5) / np.sqrt(5 * np.sqrt(np.pi))
    rho = np.exp(-(np.array([lag.steps for lag in crossings.lags]) ** 2) / 100)
    assert np.allclose(below, special.ndtr(scores), atol=2e-5)
    expected = 4 * special.owens_t(scores[crossings.crossed], np.sqrt((1 - rho) / (1 + rho)))
    assert np.allclose(found, expected, rtol=0.003)


@pytest.mark.parametrize("transform", [None, transforms.Marginal])
def test_crossings_of_a_skewed_markov_process_are_those_of_its_pairs(transform):
    """X(t + h) is exp(−rate·h)·X(t) and an independent stable part, which SciPy can draw."""
    from scipy.stats import levy_stable

    model = Model(kernels.OrnsteinUhlenbeck(0.2), measures.Stable(1.3, 0.7))
    first, fresh = levy_stable.rvs(1.3, 0.7, size=(2, 150_000), random_state=4) / 0.26 ** (1 / 1.3)
    crossings = crossings_of(first[:5000], even=False)
    family = Family(type(model.kernel), measures.Stable, Sampling(("x",), (1,), (5e3,)), transform)
    values = {"kernel.rate": 0.2, "measure.alpha": 1.3, "measure.beta": 0.7, "mean": 0.0}
    below, found = crossings.chances(family, values)
    levels = np.quantile(first, below) if transform else crossings.thresholds
    assert np.allclose(below, model.theory("x").cdf(levels), atol=0.003 if transform else 1e-4)
    for (i, lag), (j, k) in itertools.product(
        enumerate(crossings.lags), enumerate(crossings.crossed)
    ):
        kept = np.exp(-0.2 * lag.steps[0])
        second = kept * first + (1 - kept**1.3) ** (1 / 1.3) * fresh
        share = np.mean((first <= levels[k]) != (second <= levels[k]))
        assert found[i, j] == pytest.approx(share, abs=5 * np.sqrt(share / len(first)))
