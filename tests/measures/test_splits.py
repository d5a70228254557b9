"""Each level of the tree has the measure's law, with independent cells."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from dfield import measures as m
from dfield._operators.tree import Tree
from dfield._random.splits.halving import halvings
from dfield._random.splits.stable_density import log_density
from dfield._random.splits.stable_table import evaluate, stable_table
from dfield._random.stream import Stream

#: Standard errors. Among some thousand comparisons, chance exceeds this about once in 300 seeds.
LIMIT = 4.7
VOLUME = 0.75
#: A measure, and a parameter that is then made 50 % larger.
CASES = [
    (m.Gaussian(1, 2), "variance"),
    *((m.Gamma(shape, 3), "shape") for shape in (0.05, 1, 1e6)),
    *((m.Poisson(intensity), "intensity") for intensity in (0.1, 30, 200, 1e17)),
    *((m.InverseGaussian(2, shape), "shape") for shape in (1e-6, 3, 1e6)),
    *((m.NormalInverseGaussian(2, 1.5, delta, 0.3), "delta") for delta in (1e-4, 1, 1e4)),
    *((m.VarianceGamma(1.5, nu, 0.5, 0.1), "sigma") for nu in (1e-3, 1)),
    *((m.NegativeBinomial(*law), "shape") for law in ((0.1, 1e-4), (30, 0.4), (0.5, 1e-18))),
    *(
        (m.Stable(alpha, beta, 2), "scale")
        for alpha in (0.3, 0.8, 0.9, 1, 1 + 1e-6, 1.01, 1.5, 1.99)
        for beta in (-1, 0, 0.5, 1)
    ),
    (m.Stable(2, 0, 2), "scale"),
]


def read(measure, level, *sets, realizations=1):
    cell = (VOLUME, 1.0)[: len(sets)]
    tree = Tree(measure, ("x", "y")[: len(sets)], cell, 0, Stream(3, range(realizations)))
    return next(tree.levels({level: sets}))[1]


def misfit(measure, volume, *cells):
    """Of E exp(iu(X ± Y ± …)) for cells that should be independent, from their tails inwards."""
    u = np.exp2(np.arange(-160.0, 60.0, 0.25))
    decay = np.maximum.accumulate(-volume * measure.cumulant(u).real)
    u = u[np.searchsorted(decay, np.array([0.01, 0.1, 0.5]) * min(1.0, decay[-1]))]
    signs = np.array([1, -1, 1, 1])[: len(cells)]
    total = sum(sign * values.ravel() for sign, values in zip(signs, cells, strict=True))
    expected = np.exp(volume * sum(measure.cumulant(sign * u) for sign in signs))
    found = np.exp(1j * np.outer(u, total)).mean(axis=1)
    return np.max(np.abs(found - expected) / np.sqrt((1 - np.abs(expected) ** 2) / total.size))


@pytest.mark.parametrize(("measure", "parameter"), CASES, ids=str)
def test_cells_far_below_their_root_have_the_law_and_are_independent(measure, parameter):
    wrong = replace(measure, **{parameter: 1.5 * getattr(measure, parameter)})
    values = read(measure, 0, range(4096, 4096 + 256), range(-256, 0))[0]
    assert misfit(measure, VOLUME, values) < LIMIT < misfit(wrong, VOLUME, values)
    assert misfit(measure, VOLUME, values[::2], values[1::2]) < LIMIT
    assert misfit(measure, VOLUME, *(values[:, k::4] for k in range(4))) < LIMIT
    assert misfit(measure, VOLUME, values[::2], values[::2]) > LIMIT


@pytest.mark.parametrize("level", [-2, 0, 1, 9])
@pytest.mark.parametrize(
    "measure",
    [m.Gaussian(1), m.Stable(1, 1), m.NormalInverseGaussian(2, 1), m.Gamma(9) + m.Gamma(9)],
    ids=str,
)
def test_cubes_at_the_origin_roots_and_their_neighbours_have_the_law(measure, level):
    values, volume = read(measure, level, range(-1, 3), range(-1, 1), realizations=6000), 4.0**level
    cells = np.moveaxis(values, 1, 0)
    assert misfit(measure, VOLUME * volume, *cells) < LIMIT
    assert misfit(measure, VOLUME * volume, cells[1, :, 0], cells[1, :, 1]) < LIMIT
    assert misfit(measure, VOLUME * volume, cells[1]) < LIMIT < misfit(measure, volume, cells[1])


def share_misfit(values, cuts, below, count=None):
    """Of the shares of values up to the cuts. Values that are left out lie below all cuts."""
    count = count or values.size
    above = values.size - np.searchsorted(np.sort(values, axis=None), cuts, side="right")
    return np.max(np.abs(above - count * (1 - below)) / np.sqrt(count * below * (1 - below)))


@pytest.mark.parametrize(
    ("measure", "law"),
    [
        (m.Gaussian(), lambda v: stats.norm(0, math.sqrt(v))),
        (m.Gamma(0.03), lambda v: stats.gamma(0.03 * v)),
        (m.Poisson(100), lambda v: stats.poisson(100 * v)),
        (m.Poisson(1000), lambda v: stats.poisson(1000 * v)),
        (m.NegativeBinomial(3, 0.1), lambda v: stats.nbinom(3 * v, 0.1)),
        (m.InverseGaussian(1, 1), lambda v: stats.invgauss(1 / v, scale=v * v)),
        (m.Stable(0.5, 1), lambda v: stats.levy(0, v * v)),
        (m.Stable(1), lambda v: stats.cauchy(0, v)),
    ],
)
def test_both_tails_agree_with_scipy(measure, law):
    values = read(measure, 0, range(2**40, 2**40 + 2**20))
    tails = np.geomspace(1e-4, 0.4, 8)
    cuts = law(VOLUME).ppf(np.r_[tails, 1 - tails])
    right, wrong = (share_misfit(values, cuts, law(v).cdf(cuts)) for v in (VOLUME, 1.02 * VOLUME))
    assert right < LIMIT < wrong


def test_the_smallest_alpha_agrees_with_the_characteristic_function():
    values, measure = read(m.Stable(0.1, 0.5), 0, range(2**20, 2**20 + 2**17)), m.Stable(0.1, 0.5)
    u = np.array([1e-30, 1e-20, 1e-10, 1e-3, 1.0, 1e3])
    found = np.exp(1j * np.outer(u, values)).mean(axis=1)
    expected = np.exp(np.outer([VOLUME, 1.05 * VOLUME], measure.cumulant(u)))
    errors = np.abs(found - expected) / np.sqrt((1 - np.abs(expected) ** 2) / values.size)
    assert errors[0].max() < LIMIT < errors[1].max()


@pytest.mark.parametrize("shape", [1e-12, 1e-15])
def test_tiny_gamma_shapes_keep_their_rare_jumps(shape):
    """Only cells that hold something are followed down."""
    top = round(-math.log2(shape) / 5) * 5
    indices, cuts = np.arange(200), np.array([1e-20, 1e-10, 1e-3, 0.1, 1.0])
    for level in range(top, 0, -5):
        kept = indices[read(m.Gamma(shape), level, indices)[0] > cuts[0]]
        indices = (32 * kept[:, None] + np.arange(32)).ravel()
    found = (read(m.Gamma(shape), 0, indices)[0, :, None] > cuts).sum(axis=0)
    right, wrong = (200 * 2**top * stats.gamma.sf(cuts, k * shape * VOLUME) for k in (1, 1.15))
    assert (np.abs(found - right) < LIMIT * np.sqrt(right)).all()
    assert (np.abs(found - wrong) > LIMIT * np.sqrt(wrong)).any()


@pytest.mark.parametrize(
    ("alpha", "beta"), [(0.3, 0.5), (0.5, 1), (0.85, -1), (1, 0.5), (1, -1), (1.5, 0), (1.9, 1)]
)
def test_the_stable_table_agrees_with_scipy(alpha, beta):
    table, x = stable_table(alpha, beta), np.array([-7.3, -2.1, -0.6, 0.4, 1.3, 5.2])
    shift = beta * math.tan(math.pi * alpha / 2) if table.shifted and alpha != 1 else 0.0
    found = np.exp(evaluate(table.density, x)[0])
    expected = stats.levy_stable.pdf(x + shift, alpha, beta)
    np.testing.assert_allclose(found, expected, rtol=2e-7, atol=1e-13)


def halves(measure, total, count):
    (halving,) = halvings(Stream(5, range(1)), 0, (range(count),), (range(2 * count),))
    return measure._halve(halving, (np.full((1, count), total),), 1.0)[0].reshape(-1, 2)


@pytest.mark.parametrize(
    ("alpha", "beta", "total"),
    [
        *((1.5, 0, total) for total in (0.0, -9.0, 1e4, 1e9, -1e12, 1e200)),
        (1.5, 1, -13.0),  # this and the next three have a chance below 1e-12
        (1.0, 1, -5.5),
        (0.5, 1, 0.06),
        (0.9, 1, 8.6),
        (1.999, 0, 13.0),  # where the Gaussian middle gives way to the power tail
        (1.9, 1 - 1e-6, -12.0),
    ],
)
def test_rare_stable_sums_are_split_by_their_conditional_law(alpha, beta, total):
    shifted, count = alpha == 1, 50_000
    both = halves(m.Stable(alpha, beta), total, count)
    nearer = both.min(axis=1) if total >= 0 else both.max(axis=1)
    assert abs((nearer == both[:, 0]).mean() - 0.5) < LIMIT * 0.5 / math.sqrt(count)
    y = np.sinh(np.linspace(-9, 9, 4001)) * min(1.0, abs(total) / 10 or 1.0)
    y = np.unique(np.r_[y, total / 2 + y] if abs(total) < 1e3 else y)
    y = y[y <= total / 2] if total >= 0 else y[y >= total / 2]
    cuts, misfits = np.quantile(nearer, [0.002, 0.05, 0.3, 0.6, 0.95, 0.998]), []
    logs = sum(log_density(alpha, beta, x, shifted=shifted) for x in (y, total - y))
    for power in (1.0, 1.15):
        below = integrate.cumulative_trapezoid(np.exp(power * (logs - logs.max())), y, initial=0)
        misfits.append(share_misfit(nearer, cuts, np.interp(cuts, y, below / below[-1])))
    assert misfits[0] < LIMIT < misfits[1]


@pytest.mark.parametrize(("alpha", "total"), [(0.5, 0.0), (0.9, 1.0), (1.5, -1e3)])
def test_a_sum_that_only_rounding_can_give_is_cut_evenly(alpha, total):
    assert (halves(m.Stable(alpha, 1), total, 10) == total / 2).all()
