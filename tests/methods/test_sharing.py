"""Terms with one noise integrate one Λ, whatever their cells; all others are independent."""

import numpy as np
import pytest

from dfield import (
    Axis,
    Exact,
    Grid,
    Model,
    Multiscale,
    Points,
    Step,
    Wavelet,
    kernels,
    measures,
    simulate,
)

NARROW, WIDE = kernels.Epanechnikov(1.5), kernels.Epanechnikov(4.5)
DOMAINS = {"grid": Grid(x=Axis(0.25, 1.0, 4)), "points": Points(x=[0.25, 1.25, 7.0])}
#: Jumps of both signs with mean 0, and no split.
UNSPLIT = measures.TemperedStable(0.5, rate=1.0)
COUNT = 8000
#: Five standard errors of a mean of values in the unit disc, and some room for the method's error.
ALLOWED = 5 / np.sqrt(COUNT) + 0.01
CASES = {
    "multiscale-gaussian": (Multiscale(), measures.Gaussian()),
    "multiscale-unsplit": (Multiscale(), UNSPLIT),
    "step-fixed": (Step(0.125), measures.Stable(1.5)),
    "step-search": (Step(rtol=0.04), measures.Gaussian()),
    "wavelet": (Wavelet(), measures.Stable(1.5)),
    "exact": (Exact(), measures.Poisson(1.0)),
}


def pair(measure, names=("n", "n"), shapes=(NARROW, WIDE)):
    return {key: Model(k, measure, n) for key, k, n in zip("ab", shapes, names, strict=True)}


def on_fine_cells(kernel, t):
    x = (np.arange(-8000, 8000) + 0.5) / 1000
    return np.maximum(1 - ((x - t) / kernel.radius) ** 2, 0)


@pytest.mark.parametrize("domain", DOMAINS.values(), ids=DOMAINS)
@pytest.mark.parametrize(("method", "measure"), CASES.values(), ids=CASES)
def test_joint_laws_are_those_of_one_noise_or_of_two(method, measure, domain):
    model = pair(measure) | {"c": Model(WIDE, measure), "d": Model(NARROW, measure)}
    found = simulate(model, domain, method=method, seed=1, realizations=COUNT).to_xarray().compute()
    a, b, c, d = (found[n].values[:, i] for n, i in zip("abcd", (0, 1, 1, 0), strict=True))
    f, g = on_fine_cells(NARROW, 0.25), on_fine_cells(WIDE, 1.25)

    def expected(*integrands):
        return np.exp(sum(measure.cumulant(h).sum() for h in integrands) / 1000)

    unit = 0.8 / np.sqrt((measure.unit_variance() or 2.0) / 1000)
    u, v = unit / np.linalg.norm(f), -unit / np.linalg.norm(g)
    shared, apart = expected(u * f + v * g), expected(u * f, v * g)
    assert abs(shared - apart) > 2 * ALLOWED
    for x, y, law in ((a, b, shared), (a, c, apart), (d, c, apart)):
        assert abs(np.exp(1j * (u * x + v * y)).mean() - law) < ALLOWED
        if variance := measure.unit_variance():
            products = (x - x.mean()) * (y - y.mean())
            covariance = variance * (f @ g) / 1000 * (y is b)
            assert abs(products.mean() - covariance) < 5 * products.std() / np.sqrt(COUNT)


PLANES = {
    "grid": Grid(y=Axis(0.0, 1.0, 6), x=Axis(0.0, 1.0, 6)),
    "periodic": Grid(y=Axis(0.5, 1.0, 16, periodic=True), x=Axis(0.0, 1.0, 6)),
    "points": Points(y=[0.0, 1.3], x=[2.0, 0.4]),
}


@pytest.mark.parametrize(
    ("method", "measure", "domain"),
    [
        (Multiscale(0.1, 0.4), measures.Gaussian(), "grid"),
        (Multiscale(0.15), measures.Stable(1.5), "points"),
        (Multiscale(0.15), UNSPLIT, "points"),
        (Step(rtol=0.15), measures.Stable(1.5), "periodic"),
        (Step(rtol=0.15), UNSPLIT, "grid"),
    ],
)
def test_coarse_increments_of_one_term_are_sums_of_anothers(method, measure, domain):
    model = pair(
        measure, shapes=(kernels.Epanechnikov({"y": 1.5, "x": 6.0}), kernels.Epanechnikov(7.0))
    )
    sim = simulate(model, PLANES[domain], method=method, seed=1)
    fine, coarse = (sim.term(term).increments().compute() for term in model.values())
    side = float(coarse.x[1] - coarse.x[0])
    ratio = round(side / float(fine.x[1] - fine.x[0]))
    assert ratio > 1
    compared = 0
    for y in coarse.y.values:
        x = float(coarse.x.sel(x=1.0, method="nearest"))
        inside = fine.sel(y=slice(y - side / 2, y + side / 2), x=slice(x - side / 2, x + side / 2))
        if inside.shape == (ratio, ratio):
            assert float(inside.sum()) == pytest.approx(float(coarse.sel(y=y, x=x)), abs=1e-9)
            compared += 1
    assert compared >= 2


def test_a_rough_gaussian_term_shares_its_finest_detail():
    rough = kernels.OrnsteinUhlenbeck(2.0), kernels.OrnsteinUhlenbeck(1.0)
    grid, model = Grid(t=Axis(0.0, 1.0, 40_000)), pair(measures.Gaussian(), shapes=rough)
    assert "remainder" in str(simulate(Model(rough[0], measures.Gaussian()), grid).plan)
    found = simulate(model, grid, seed=1).to_xarray()
    # Two such processes on one noise have the correlation 2√(ab)/(a + b).
    assert np.corrcoef(found.a, found.b)[0, 1] == pytest.approx(2 * np.sqrt(2) / 3, abs=0.005)


def test_a_blend_shares_with_a_stationary_kernel():
    same = kernels.Varying(WIDE, stretch=lambda t: 1 + 1e-4 * np.sin(t["x"] / 50))
    for domain in (Grid(x=Axis(0.0, 1.0, 300)), Points(x=np.linspace(0, 300, 200))):
        model = pair(measures.Gaussian(), shapes=(same, WIDE))
        found = simulate(model, domain, seed=1).to_xarray()
        assert (found.a - found.b).std() < 0.1 * found.b.std()


@pytest.mark.parametrize("method", [Multiscale(), Step()])
def test_a_process_and_its_steps_share_their_noise(method):
    measure, walk = measures.Stable(1.5), kernels.LevyProcess()
    steps = kernels.Stationary(lambda lag: 1.0 + 0 * lag["t"], radius=1.0)
    model = pair(measure, shapes=(walk, steps)) | {"c": Model(walk, measure)}
    found = simulate(model, Grid(t=Axis(0.0, 1.0, 50)), method=method, seed=1).to_xarray()
    a, b, c = (found[name].values for name in "abc")
    np.testing.assert_allclose(a[2:] - a[:-2], b[1:-1], atol=1e-9)
    assert np.abs(a - c)[1:].min() > 1e-6


def test_what_cannot_be_shared_is_refused():
    far_apart = pair(UNSPLIT, shapes=(kernels.Pyramid(0.01), kernels.Pyramid(1000.0)))
    with pytest.raises(ValueError, match="no exact split, so the terms of the noise 'n'"):
        simulate(far_apart, PLANES["points"], method=Step(rtol=0.2))

    class ByKernel(Step):
        def approximate(self, problem):
            return Step(0.5 if problem.kernel == NARROW else 1.0).approximate(problem)

    with pytest.raises(ValueError, match="cells that cannot share it"):
        simulate(pair(measures.Gaussian()), DOMAINS["grid"], method=ByKernel(1.0))
