"""A conditioned run on a cluster and in a store."""

import logging

import dask
import numpy as np
import pytest
import xarray as xr

from dfield import (
    Axis,
    Grid,
    Model,
    Nugget,
    Observations,
    Points,
    Step,
    kernels,
    simulate,
    transforms,
    verify,
)
from dfield._conditioning import chain, posterior, skyline
from dfield._storage import chains
from tests.conditioning.setups import GAUSSIAN, LINE, NIG, PLANE, flat, on_line
from tests.storage.test_refusals import assert_refused

pytestmark = pytest.mark.filterwarnings("ignore:the chains have not converged")


def run(measure, **options):
    model = Model(kernels.Gaussian(3.0), measure) + Nugget(0.1)
    options = {"seed": 1, "realizations": 20, "sweeps": 16} | options
    given = on_line([2.0, -1.0, 0.5], [3, 20.5, 30])
    return simulate(model, LINE, given=given, chunks={"realization": 4, "x": 20}, **options)


@pytest.mark.parametrize("measure", [GAUSSIAN, NIG], ids=["gaussian", "nig"])
def test_a_cluster_gives_the_same_field(measure, loopback_client, tmp_path, caplog):
    expected = run(measure).to_xarray().field.values
    with dask.config.set(scheduler=loopback_client), caplog.at_level(logging.INFO, "dfield"):
        run(measure).to_zarr(tmp_path)
        assert np.allclose(run(measure).to_xarray().field, expected, rtol=0, atol=1e-10)
    assert np.allclose(xr.open_zarr(tmp_path).field, expected, rtol=0, atol=1e-10)
    assert ("3 of 3 chains are done" in caplog.text) == (measure is NIG)


def test_a_resume_adopts_the_seed_and_runs_in_stages_only_the_chains_that_it_lacks(
    tmp_path, monkeypatch
):
    run(NIG).to_zarr(tmp_path)
    before = xr.open_zarr(tmp_path).load()
    for key in ("1/0", "4/1"):
        (tmp_path / "field/c" / key).unlink()
    asked, original = [], chains._run
    monkeypatch.setattr(chains, "_STAGE_BYTES", 1)
    monkeypatch.setattr(chains, "_run", lambda job, own: asked.append(own) or original(job, own))
    run(NIG, seed=None).to_zarr(tmp_path)
    assert asked == [[4, 5, 6, 7], [16, 17, 18, 19]]
    xr.testing.assert_identical(xr.open_zarr(tmp_path), before)


def test_chains_run_once_for_a_simulation(monkeypatch):
    sim = run(NIG, realizations=2)
    first = sim.to_xarray().field.values
    monkeypatch.setattr(posterior, "run_chain", None)
    assert np.array_equal(sim.to_xarray().field.values, first)


def test_a_store_of_other_sweeps_is_refused(tmp_path):
    run(NIG, realizations=2).to_zarr(tmp_path)
    with pytest.raises(ValueError, match="sweeps"):
        run(NIG, realizations=2, sweeps=24).to_zarr(tmp_path)


def round_otherwise(monkeypatch, size):
    """As another LAPACK does for a size of 2e-16: it factorises a slightly different matrix."""
    cholesky = skyline.cholesky

    def other(matrix, added):
        signs = np.random.default_rng(0).choice([-1, 0, 1], matrix.shape)
        return cholesky(matrix * (1 + size * signs), added)

    monkeypatch.setattr(skyline, "cholesky", other)


@pytest.mark.parametrize("transform", [lambda model: model, transforms.Exp], ids=["plain", "exp"])
def test_rounding_that_close_observations_magnify_is_no_other_field(
    tmp_path, monkeypatch, transform
):
    model, method = transform(0.02 * Model(kernels.Gaussian(8.0), GAUSSIAN)), Step(1.0)
    corner = np.arange(20 * 26).reshape(20, 26)[:9, :9].ravel()
    truth = flat(simulate(model, PLANE, method=method, seed=9))[0]
    given = Observations(truth[corner], Points(**PLANE.positions(corner)))

    def sim():
        return simulate(model, PLANE, given=given, method=method, seed=1, chunks={"x": 7})

    sim().to_zarr(tmp_path)
    before = xr.open_zarr(tmp_path).field.values
    round_otherwise(monkeypatch, 2e-16)
    assert np.abs(flat(sim()) - before.ravel()).max() > 1e-5 * before.std()
    sim().to_zarr(tmp_path)
    (tmp_path / "field/c/0/1").unlink()
    sim().to_zarr(tmp_path)
    assert verify(tmp_path)
    assert np.abs(xr.open_zarr(tmp_path).field - before).max() < 1e-2 * before.std()


def test_observations_that_magnify_nothing_leave_the_proof_as_strict(tmp_path, monkeypatch):
    run(GAUSSIAN, realizations=2).to_zarr(tmp_path)
    round_otherwise(monkeypatch, 1e-4)
    assert_refused(run(GAUSSIAN, realizations=2), tmp_path, "computes other values")


LONG = {"grid": Grid(x=Axis(0, 1, 200)), "points": Points(x=np.arange(200.0))}


@pytest.mark.parametrize("domain", LONG)
def test_a_chain_that_takes_another_course_leaves_no_seam(tmp_path, monkeypatch, domain):
    """The observations reach only the chunks 5 and 6 of ten, which the proof does not take."""
    model, given = Model(kernels.Epanechnikov(3.0), NIG), on_line([2.0, -1.0], [119, 121])
    options = {"given": given, "method": Step(1.0), "seed": 1, "realizations": 9, "sweeps": 16}
    chunks = {"realization": 8, LONG[domain].dims[0]: 20}

    def sim():
        return simulate(model, LONG[domain], chunks=chunks, **options)

    sim().to_zarr(tmp_path)
    (tmp_path / "field/c/1/5").unlink()
    dice = chain.Dice
    monkeypatch.setattr(chain, "Dice", lambda seed, path, number: dice(seed, path, 2 * number))
    with pytest.raises(ValueError, match=r"field/c/1/6, .* would leave a seam.*LAPACK"):
        sim().to_zarr(tmp_path)
    assert not (tmp_path / "field/c/1/5").exists()
    monkeypatch.undo()
    sim().to_zarr(tmp_path)
    xr.testing.assert_equal(xr.open_zarr(tmp_path), sim().to_xarray())


def test_a_store_does_not_grow_by_code_that_differs_only_near_its_observations(
    tmp_path, monkeypatch
):
    def sim(size):
        model, given = Model(kernels.Epanechnikov(3.0), GAUSSIAN), on_line([2.0, -1.0], [109, 111])
        return simulate(model, Grid(x=Axis(0, 1, size)), given=given, seed=1, chunks={"x": 20})

    sim(200).to_zarr(tmp_path)
    round_otherwise(monkeypatch, 0.1)
    assert_refused(sim(220), tmp_path, "near its observations.*field/c/5")


def test_a_variable_that_would_change_the_chains_is_not_added(tmp_path):
    near, far = (Model(kernels.Gaussian(width), NIG, noise="one") for width in (1.0, 30.0))
    options = {"given": {"near": on_line([2.0, -1.0], [5000, 5002])}, "seed": 1, "sweeps": 16}
    one, both = (
        simulate(variables, Grid(x=Axis(4200, 1, 2000)), chunks={"x": 200}, **options)
        for variables in ({"near": near}, {"near": near, "far": far})
    )
    assert not np.allclose(flat(one, "near"), flat(both, "near"))
    one.to_zarr(tmp_path)
    assert_refused(both, tmp_path, r"levels \[0\] in the store and \[1\] here .a wider kernel")
