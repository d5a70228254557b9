import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dfield import Points, Simulation, Step, Wavelet, kernels, measures
from dfield._operators.haar import Haar
from tests.twins import cube, field, integrated_error, output_points


@given(st.integers(1, 3), st.integers(1, 2), st.integers(1, 2), st.integers(0, 99))
def test_the_transform_is_orthonormal_and_starts_with_block_means(d, levels, blocks, seed):
    haar, side = Haar(levels, d), 2**levels
    cells = np.random.default_rng(seed).normal(size=(2, *[blocks * side] * d))
    terms = haar.forward(cells)
    np.testing.assert_allclose(haar.inverse(terms, cells.shape[1:]), cells, atol=1e-13)
    assert (terms**2).sum() == pytest.approx((cells**2).sum())
    assert terms[0, 0, 0] == pytest.approx(cells[0][(slice(side),) * d].mean() * side ** (d / 2))


@pytest.mark.parametrize("s", [0.5, 1.5])
def test_importance_is_the_norm_of_each_term(s):
    haar = Haar(3, 2)
    terms = np.random.default_rng(0).normal(size=(1, 1, 64))
    alone = haar.inverse(np.diag(terms.ravel())[:, None], (8, 8))
    ratio = haar.importance(terms, s, nested=False).ravel() / (np.abs(alone) ** s).sum(axis=(1, 2))
    np.testing.assert_allclose(ratio, ratio[0])


def test_extra_levels_halve_the_cell_and_terms_follow_the_tolerance():
    def plan(**options):
        method = Wavelet(**options)
        return Simulation(
            kernels.Pyramid(1.0), measures.Stable(1.5), cube(2, 3), method=method
        ).plan

    plain, deeper, looser = plan(rtol=0.05), plan(rtol=0.05, extra_levels=2), plan(rtol=0.2)
    assert deeper.cell["x"] == plain.cell["x"] / 4
    assert deeper.relative_error <= 0.05
    assert deeper.terms_kept < deeper.terms_computed / 4
    assert looser.terms_kept < plain.terms_kept < plain.terms_computed
    assert f"{plain.terms_kept:,} kept of {plain.terms_computed:,}" in str(plain)


@pytest.mark.parametrize("domain", [cube(2, 12, 0.25), Points(y=np.arange(9) / 7, x=np.zeros(9))])
@pytest.mark.parametrize(
    "measure", [measures.Gamma(0.01), measures.Gamma(300.0), measures.Poisson(0.5)]
)
def test_dropping_terms_never_makes_a_field_negative(domain, measure):
    sim = Simulation(
        kernels.Ball(1.0), measure, domain, method=Wavelet(rtol=0.4), seed=1, realizations=9
    )
    assert sim.weights(y=0, x=0).min() >= 0
    assert field(sim).min() >= 0


def long_memory(t, x):
    return (0.05 + np.abs(t["t"] - x["t"])) ** -0.3 * (1 + t["t"])


@pytest.mark.parametrize(
    ("alpha", "limit"), list(itertools.product((0.7, 1.5, 2.0), ("tol", "rtol")))
)
def test_every_row_of_the_matrix_meets_the_tolerance(alpha, limit):
    kernel = kernels.General(long_memory, lambda t: {"t": (-3.0, t["t"])})
    domain = Points(t=np.linspace(0, 1, 17))
    sim = Simulation(kernel, measures.Stable(alpha), domain, method=Wavelet(**{limit: 0.02}))
    errors = []
    for t in output_points(sim):
        weights = sim.weights(**t)

        def exact(x, t=t):
            return long_memory(t, x) * (x["t"] <= t["t"]) * (x["t"] >= -3)

        error, size = (
            integrated_error(w, sim.plan.cell, exact, alpha, nodes=2**17)
            for w in (weights, 0 * weights)
        )
        errors.append((error if limit == "tol" else error / size) ** (1 / alpha))
    stated = sim.plan.error if limit == "tol" else sim.plan.relative_error
    assert 0.005 <= max(errors) <= min(0.02, 1.03 * stated)
    assert sim.plan.terms_kept < sim.plan.terms_computed * (0.5 if alpha > 1 else 0.8)


def test_coefficients_are_computed_once():
    calls = []

    def func(t, x):
        calls.append(1)
        return long_memory(t, x)

    kernel, domain = kernels.General(func, {"t": (-1.0, 1.0)}), Points(t=np.linspace(0, 1, 20))
    chunks = {"realization": 2, "point": 7}
    sim = Simulation(
        kernel, measures.Gaussian(), domain, method=Wavelet(), realizations=6, chunks=chunks
    )
    calls.clear()
    assert np.isfinite(field(sim)).all()
    assert not calls


@pytest.mark.parametrize(
    "kernel", [kernels.Pyramid({"y": 0.9, "x": 0.4}), kernels.Gaussian(0.3, -2.0)]
)
def test_closed_form_averages_agree_with_quadrature(kernel):
    method, grid = Step(cell=0.125, node="average"), cube(2, 2, 0.5, 0.03)
    closed, numerical = (
        Simulation(k, measures.Gaussian(), grid, method=method).weights(y=0.03, x=0.03)
        for k in (kernel, kernels.Stationary(kernel.profile, 2.0))
    )
    np.testing.assert_allclose(closed, numerical.sel(closed.coords), atol=2e-4)
