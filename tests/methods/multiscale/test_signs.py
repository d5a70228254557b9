"""Where all jumps have one sign, and so has the kernel, the field keeps its light tail."""

import numpy as np
import pytest
from scipy import stats

from dfield import Axis, Grid, Model, Points, Step, kernels, measures, simulate
from dfield._methods.multiscale.signs import Sign
from dfield._operators.level_stencils import LINEAR, Stencils
from dfield._operators.scattered import row_at
from dfield._weights import Row
from dfield.transforms import Exp, Marginal, Positive

LINE, LONG = (Grid(x=Axis(0, 1, size)) for size in (300, 500_000))
PLANE = Grid(y=Axis(0, 1, 20), x=Axis(0, 1, 20))
SCATTERED = Points(x=np.arange(40) * 37.3)
BUMP, DOWN = kernels.Epanechnikov(200.0), measures.Stable(1.2, -1)
CASCADE = kernels.Stationary(lambda lag: (1 + abs(lag["x"])) ** (-1 / 1.2), radius=2000)
CASES = {
    "bump": (BUMP, DOWN, LINE),
    "cascade": (CASCADE, DOWN, LINE),
    "causal": (kernels.OrnsteinUhlenbeck(0.004), measures.Stable(0.7, 1), LINE),
    "negative": (kernels.Epanechnikov(200.0, amplitude=-1.0), DOWN, LINE),
    "gamma": (kernels.Exponential(60.0), measures.Gamma(0.01), PLANE),
    "with a light part": (BUMP, DOWN + measures.Gaussian(), LINE),
    "cascade at points": (CASCADE, DOWN, SCATTERED),
    "causal at points": (kernels.OrnsteinUhlenbeck(0.004), DOWN, SCATTERED),
}


@pytest.mark.parametrize("name", CASES)
def test_weights_have_the_kernels_sign_and_give_the_field(name):
    kernel, measure, domain = CASES[name]
    sim = simulate(Model(kernel, measure), domain, seed=1)
    assert sim.plan.relative_error <= 0.05
    field, sign = sim.to_xarray().field.values, -1 if name == "negative" else 1
    for flat in (0, 7, 19):
        point = {axis: line[0] for axis, line in domain.positions(np.array([flat])).items()}
        weights = sign * sim.weights(**point)
        assert weights.min() >= -1e-14 * weights.max()
    total = sum((sim.weights(n, **point) * sim.increments(n)).sum() for n in sim.plan.levels)
    assert np.isclose(total, field.flat[19], rtol=1e-8)


@pytest.mark.parametrize("alpha", [0.7, 1.2])
def test_a_multifractal_has_its_mean_and_no_spike(alpha):
    flux = Exp(Model(BUMP, measures.Stable(alpha, -1, 0.5 * 200 ** (-1 / alpha))))
    sim, theory = simulate(flux, LONG, seed=3), flux.theory("x")
    values = sim.to_xarray().field.values
    assert values.max() < theory.quantile(1 - 1e-9)
    assert abs(values.mean() - theory.mean()) < 4 * np.sqrt(theory.variance() * 400 / values.size)
    assert max(sim.plan.terms[flux.model].levels) > 0


@pytest.mark.parametrize("measure", [measures.Stable(0.7, 1), measures.Gamma(0.003)])
def test_normal_scores_have_no_false_tail(measure):
    scores = simulate(Marginal(Model(BUMP, measure), stats.norm()), LONG, seed=3).to_xarray().field
    assert abs(scores).max() < stats.norm.isf(0.01 / LONG.shape[0])


def test_where_the_sign_is_lost_a_transform_says_so():
    varying = Model(kernels.Varying(BUMP, stretch=lambda t: 1 + t["x"] / 900), DOWN)
    with pytest.raises(ValueError, match=r"Exp in the variable 'b' would show spikes.*Step"):
        simulate({"a": varying, "b": Exp(0.01 * varying)}, LINE)
    with pytest.warns(UserWarning, match="Positive would show spikes"):
        simulate({"wet": Positive(varying)}, LINE)
    simulate(Exp(0.01 * varying), LINE, method=Step(rtol=0.05))


def test_a_later_transform_changes_no_earlier_variable():
    term = Model(BUMP, DOWN)
    alone = simulate({"x": term}, Grid(t=LINE.axes["x"]), seed=1).to_xarray()
    both = simulate({"x": term, "flux": Exp(0.01 * term)}, Grid(t=LINE.axes["x"]), seed=1)
    assert both.to_xarray().x.equals(alone.x)


def least_total(rows_by_level):
    """On the finest cells, by brute force."""
    total = np.zeros(400)
    for level, row in rows_by_level.items():
        weights = np.repeat(row.weights, 2 ** (level + 1))
        start = 200 + (int(row.first[0]) << (level + 1))
        total[start : start + len(weights)] += weights
    return total.min()


def test_the_bound_passes_no_stencils_with_a_negative_weight():
    random, sign, verdicts = np.random.default_rng(0), Sign(1, True, 0.0), []
    for _ in range(150):
        rows = {
            level: Row(random.integers(-4, -2, 1), random.normal(0.35 * max(level, 0) ** 2, 0.4, 8))
            for level in (-1, 0, 1, 2)
        }
        stencils = Stencils(rows, (float(random.choice([0.0, 0.5])),), midpoint=LINEAR)
        if on_grid := sign.kept_on_grid(rows, np.array(stencils.phase)):
            for node in range(4):
                assert least_total({n: stencils.weights([node], n)[0] for n in rows}) >= 0
        del rows[-1]
        if at_points := sign.kept_at_points(rows):
            for x in random.uniform(0, 4, (8, 1)):
                assert least_total({n: row_at(row, x / 2**n) for n, row in rows.items()}) >= 0
        verdicts.append((on_grid, at_points))
    assert all(10 < count < 140 for count in map(sum, zip(*verdicts, strict=True)))


def test_only_jumps_make_a_pole_unbounded():
    def note(measure):
        rough = Model(kernels.Matern(0.4, 3.0), measure, noise="a")
        return "With jumps" in str(simulate(rough, LINE).plan)

    assert note(measures.NormalInverseGaussian(1.0)) and not note(measures.Gaussian())
