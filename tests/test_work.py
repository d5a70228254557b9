"""The plan's estimate of the work. `benchmarks.estimates` sets it beside the clock."""

import pickle

import numpy as np
import pytest

from dfield import Exact, Model, Multiscale, Points, Step, kernels, measures, simulate
from tests.twins import cube

BUMP, STABLE = kernels.Epanechnikov(16.0), measures.Stable(1.5)


def plan(kernel, measure, domain, method, **options):
    return simulate(Model(kernel, measure), domain, method=method, **options).plan


@pytest.mark.parametrize("method", [Step(), Multiscale()])
def test_work_follows_the_points_and_the_realisations(method):
    small, large = (plan(BUMP, STABLE, cube(2, n), method).work for n in (10_000, 100_000))
    several = plan(BUMP, STABLE, cube(2, 10_000), method, realizations=7).work
    assert large / small == pytest.approx(100, rel=0.05)
    assert several / small == pytest.approx(7, rel=0.05)


def test_a_dear_measure_and_fine_cells_are_more_work():
    plain = plan(BUMP, STABLE, cube(2, 4096), Step()).work
    assert plan(BUMP, measures.TemperedStable(1.5, 1.0), cube(2, 4096), Step()).work > 10 * plain
    assert 8 < plan(BUMP, STABLE, cube(2, 4096), Step(cell=0.25)).work / plain < 32


def test_isolated_points_are_more_work_than_crowded_ones():
    x = np.random.default_rng(0).uniform(0, 1, (2, 5000))
    crowded, isolated = (
        plan(BUMP, STABLE, Points(y=width * x[0], x=width * x[1]), Multiscale()).work
        for width in (300, 1e6)
    )
    assert isolated > 10 * crowded


def test_dense_shot_noise_names_steps_and_sparse_shot_noise_does_not():
    dense = plan(BUMP, measures.Poisson(0.5), cube(2, 256), Exact())
    assert dense.faster == Step()
    assert "Step(" in str(dense).split("faster")[1] and "core-seconds" in str(dense)
    assert 5 * plan(BUMP, measures.Poisson(0.5), cube(2, 256), dense.faster).work <= dense.work
    assert pickle.loads(pickle.dumps(dense)).work == dense.work
    sparse = plan(BUMP, measures.Poisson(1e-4), cube(2, 4096), Exact())
    assert sparse.faster is None and "faster" not in str(sparse)


def test_a_method_that_is_quicker_but_too_coarse_is_not_named():
    narrow = plan(kernels.Epanechnikov(1.5), measures.Poisson(3.0), cube(2, 4096), Exact())
    assert narrow.faster != Step()


def test_steps_at_many_points_name_many_levels_at_the_same_tolerance():
    x = np.random.default_rng(0).uniform(0, 3000, 400_000)
    found = plan(kernels.Exponential(50.0), STABLE, Points(x=x), Step(rtol=0.002))
    assert found.faster == Multiscale(rtol=0.002)
