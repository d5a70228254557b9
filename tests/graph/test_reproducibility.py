"""Chunks, windows, schedulers and workers only look at Λ; they never change it."""

import numpy as np
import pytest

from dfield import Axis, Grid, Points, Simulation, Step, Wavelet, kernels, measures
from tests.twins import cube, field

KERNEL = kernels.Epanechnikov(12.0)
MEASURES = [
    measures.Stable(1.5, 0.3),
    measures.Gaussian(),
    measures.Gamma(0.01),
    measures.Poisson(30),
]


def build(measure=MEASURES[0], grid=None, kernel=KERNEL, **options):
    options = {"seed": 11, "realizations": 3, "method": Step(cell=1.0), **options}
    return Simulation(kernel, measure, grid or cube(2, 90), **options)


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_increments_do_not_depend_on_chunks_window_or_kernel(measure):
    whole = build(measure).increments().compute()
    other = build(
        measure,
        Grid(y=Axis(61.3, -1, 20), x=Axis(7, 2, 13)),
        kernels.Pyramid(3),
        chunks={"realization": 1, "x": 5},
        realizations=range(1, 3),
    ).increments()
    np.testing.assert_array_equal(other, whole.sel(other.coords))


@pytest.mark.parametrize("halo", ["overlap", "regenerate"])
def test_schedulers_and_worker_counts_give_the_same_bits(halo, loopback_client):
    sim = build(chunks={"realization": 2, "y": 40, "x": 32}, halo=halo)
    for lazy in (sim.to_xarray().field, sim.increments()):
        expected = lazy.compute(scheduler="synchronous")
        assert lazy.compute(scheduler="threads", num_workers=3).identical(expected)
        assert lazy.compute(scheduler=loopback_client).identical(expected)


def test_a_realization_has_the_same_bits_in_any_company():
    alone = field(build(realizations=range(2, 3)))
    np.testing.assert_array_equal(alone[0], field(build())[2])
    np.testing.assert_array_equal(field(build(realizations=None)), field(build())[0])


@pytest.mark.parametrize("method", [Step(cell=0.1), Wavelet(rtol=0.1), None])
def test_users_lambdas_run_on_a_cluster(method, loopback_client):
    width = 0.7
    kernel = kernels.General(
        lambda t, x: np.cos((t["x"] - x["x"]) / width), lambda t: {"x": (t["x"] - 1, t["x"] + 1)}
    )
    measure = measures.Inhomogeneous(measures.Poisson(5.0), lambda x: 1 + np.sin(x["x"]), maximum=2)
    sim = build(measure, Points(x=np.arange(30) / 3), kernel, method=method, chunks={"point": 8})
    np.testing.assert_array_equal(
        sim.to_xarray().field.compute(scheduler=loopback_client), field(sim)
    )


def test_two_simulations_in_one_graph_stay_apart():
    def scaled(factor):
        return (
            build(kernel=kernels.Stationary(lambda lag: factor + 0 * lag["x"], 2.0))
            .to_xarray()
            .field
        )

    np.testing.assert_allclose((scaled(3.0) / scaled(1.0)).compute(), 3.0)


def test_a_drawn_seed_is_recorded_and_reruns():
    sim = build(seed=None)
    assert sim.seed != build(seed=None).seed
    np.testing.assert_array_equal(field(build(seed=sim.to_xarray().attrs["seed"])), field(sim))
