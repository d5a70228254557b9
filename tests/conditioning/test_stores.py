"""A conditioned run on a cluster and in a store."""

import logging

import dask
import numpy as np
import pytest
import xarray as xr

from dfield import Model, Nugget, kernels, simulate
from dfield._conditioning import posterior
from dfield._storage import chains
from tests.conditioning.setups import GAUSSIAN, LINE, NIG, on_line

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
