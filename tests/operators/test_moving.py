"""The field of a stationary kernel against the direct sum."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfield import Axis, Grid, Simulation, Step, Wavelet, kernels, measures
from tests.methods.reuse import approximated_as
from tests.twins import assert_as_promised, cube, field, moving_sums, weighted_sums

MEASURES = [
    measures.Stable(0.2),
    measures.Stable(0.5, 1.0),
    measures.Stable(1.5, -0.5),
    measures.Gaussian(3.0),
    measures.Gamma(1e-4),
    measures.Poisson(0.01),
]


@st.composite
def simulations(draw):
    d = draw(st.integers(1, 4))
    most = {1: 200, 2: 24, 3: 7, 4: 4}[d]
    axes, cell, radius, chunks = {}, {}, {}, {}
    for name in "wzyx"[-d:]:
        step, size = draw(st.sampled_from([1.0, 0.3, -0.7])), draw(st.integers(1, most))
        axes[name] = Axis(draw(st.sampled_from([0.0, 0.15, -41.03, 7e9])), step, size)
        cell[name] = abs(step) / draw(st.integers(1, 3 if d < 3 else 2))
        radius[name] = abs(step) * draw(st.sampled_from([0.3, 1.0, most / 4]))
        chunks[name] = draw(st.integers(max(1, size // (8 // d)), size))
    kernel = draw(st.sampled_from([kernels.Epanechnikov, kernels.Pyramid, kernels.Ball]))(radius)
    method = Step(cell=cell, node=draw(st.sampled_from(["center", "corner"])))
    options = {"seed": draw(st.integers(0, 2**64)), "chunks": chunks, "method": method}
    options["realizations"] = draw(st.sampled_from([None, 2, range(5, 12, 3)]))
    return kernel, draw(st.sampled_from(MEASURES)), Grid(**axes), options


@settings(max_examples=60)
@given(simulations())
def test_any_chunking_gives_the_direct_sum_and_both_halos_the_same_bits(case):
    *model, options = case
    overlap = Simulation(*model, halo="overlap", **options)
    with approximated_as(overlap):
        regenerate = Simulation(*model, halo="regenerate", **options)
    values = field(overlap)
    np.testing.assert_array_equal(values, field(regenerate))
    assert_as_promised(values, *moving_sums(overlap))


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
@pytest.mark.parametrize(("d", "size", "radius"), [(1, 6000, 300), (2, 130, 10), (3, 20, 5)])
def test_heavy_tails_survive_the_fft(measure, d, size, radius):
    sim = Simulation(kernels.Epanechnikov(radius), measure, cube(d, size), method=Step(1.0), seed=3)
    assert "FFT" in str(sim.plan)
    values = field(sim)
    assert_as_promised(values, *moving_sums(sim))
    if repr(measure).startswith(("Gamma", "Poisson")) or measure == MEASURES[1]:
        assert values.min() >= 0


@pytest.mark.parametrize("halo", ["overlap", "regenerate"])
@pytest.mark.parametrize("method", [Step(cell=0.5), Wavelet(rtol=0.1)])
def test_ragged_chunks_narrower_than_the_halo(halo, method):
    chunks = {"y": (1, 2, 20, 1), "x": 5}
    sim = Simulation(
        kernels.Gaussian(2.0),
        MEASURES[0],
        cube(2, 24),
        method=method,
        chunks=chunks,
        halo=halo,
        seed=1,
    )
    assert sim.to_xarray().field.chunks == ((1, 2, 20, 1), (5, 5, 5, 5, 4))
    assert_as_promised(field(sim), *moving_sums(sim))


def test_very_fine_cells_are_summed_directly():
    grid = Grid(x=Axis(3.0, -1.0, 7))
    sim = Simulation(
        kernels.Pyramid(1.3), MEASURES[2], grid, method=Step(cell=1e-4), seed=1, realizations=2
    )
    assert "direct" in str(sim.plan)
    assert_as_promised(field(sim), *weighted_sums(sim))


@pytest.mark.parametrize(("node", "offset"), [("center", 0.0), ("corner", -0.05)])
def test_weights_are_the_kernel_at_t_minus_the_node(node, offset):
    def func(lag):
        return 2 + lag["x"] + 0.1 * lag["y"] ** 3

    grid = Grid(y=Axis(5.0, -0.2, 9), x=Axis(0.033, 0.3, 9))
    method = Step(cell=0.1, node=node)
    weights = Simulation(kernels.Stationary(func, 0.52), MEASURES[3], grid, method=method).weights(
        y=4.4, x=1.233
    )
    lag = {"y": 4.4 - weights.y - offset, "x": 1.233 - weights.x - offset}
    expected = func(lag) * (abs(lag["y"]) <= 0.52) * (abs(lag["x"]) <= 0.52)
    np.testing.assert_allclose(weights, expected.transpose("y", "x"), atol=1e-12)
    np.testing.assert_allclose(weights.x / 0.1 % 1, 0.5)


@pytest.mark.parametrize("cell", [1.0, 0.5])
def test_float32_is_float64_rounded_once(cell):
    single, double = (
        field(
            Simulation(
                kernels.Pyramid(9), MEASURES[1], cube(2, 90), method=Step(cell), seed=1, dtype=dtype
            )
        )
        for dtype in ("float32", np.float64)
    )
    assert single.dtype == np.float32
    np.testing.assert_array_equal(single, double.astype(np.float32))


def test_a_value_too_large_for_the_dtype_is_reported():
    sim = Simulation(
        kernels.Pyramid(20), measures.Stable(0.1), cube(2, 200), seed=1, dtype="float32"
    )
    with pytest.raises(OverflowError, match=r"too large for float32.*float64"):
        field(sim)
    huge = Simulation(kernels.Pyramid(20, 1e270), measures.Stable(0.1), cube(1, 10**5), seed=1)
    with pytest.raises(OverflowError, match="too large for float64"):
        field(huge)


@pytest.mark.parametrize("method", [Step(), Step(cell=0.25), Wavelet(rtol=0.1)])
@pytest.mark.parametrize("halo", ["overlap", "regenerate"])
def test_a_periodic_axis_wraps(method, halo):
    def build(periodic):
        grid = Grid(y=Axis(0, 0.5, 6), x=Axis(-3, 0.5, 40, periodic=periodic))
        return Simulation(
            kernels.Pyramid(5),
            MEASURES[2],
            grid,
            method=method,
            seed=1,
            chunks={"x": 25},
            halo=halo,
        )

    sim, plain = build(True), build(False)
    increments = sim.increments().compute()
    shifted = increments.assign_coords(x=np.round(increments.x + 20, 9))
    np.testing.assert_array_equal(shifted.sel(x=slice(12, 21)), increments.sel(x=slice(12, 21)))
    assert_as_promised(field(sim), *moving_sums(sim))
    np.testing.assert_allclose(field(sim)[:, 10:30], field(plain)[:, 10:30], atol=1e-9)
    assert not math.isclose(field(sim)[0, 0], field(plain)[0, 0])


def test_what_cannot_be_periodic_is_refused():
    grid = Grid(x=Axis(0, 0.1, 20, periodic=True))
    with pytest.raises(ValueError, match="divide"):
        Simulation(kernels.Pyramid(0.5), MEASURES[2], grid, method=Step(cell=0.03))
    with pytest.raises(ValueError, match="stationary"):
        Simulation(kernels.LevyProcess(), MEASURES[2], grid)
