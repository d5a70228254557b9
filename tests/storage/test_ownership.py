"""Stores that xarray and Zarr have added to, copied or damaged."""

import json
import os
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import dfield
from dfield._cli.main import main
from dfield._storage import open_field
from tests.storage.stores import contents, ensemble, flip_bit, stamps
from tests.storage.test_refusals import assert_refused
from tests.storage.test_resume import SMALL, crashes, written

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

BACKUP = "field/dfield.json"
HARM = {
    "erased": lambda path: None,
    "truncated": lambda path: os.truncate(path, 10),
    "emptied": lambda path: os.truncate(path, 0),
    "deleted": os.unlink,
}


@pytest.fixture
def store(tmp_path):
    return written(tmp_path, "store", ensemble(3, seed=None))


def append_mean(store):
    xr.open_zarr(store).field.mean("realization").rename("mean").to_zarr(store, mode="a")


@pytest.mark.parametrize("harm", HARM)
def test_a_lost_manifest_is_reported_and_restored_beside_the_users_arrays(store, harm):
    original, chunks = xr.open_zarr(store).load(), stamps(store)
    zarr.open_group(store).create_group("more").create_array("deep", data=np.arange(3))
    append_mean(store)
    assert not xr.open_zarr(store).attrs
    HARM[harm](store / "zarr.json")

    report = dfield.verify(store)
    assert (report.missing if harm == "deleted" else report.damaged) == ("zarr.json",)
    assert str(original.seed) in dfield.stored_spec(store)
    assert "dfield verify" in dfield.check(store).reason
    assert main(["verify", str(store), "--repair"]) == 0

    assert dfield.verify(store) and stamps(store) == chunks
    restored = xr.open_zarr(store)
    xr.testing.assert_identical(restored.drop_vars("mean"), original)
    np.testing.assert_allclose(restored["mean"], original.field.mean("realization"))
    assert zarr.open_group(store, use_consolidated=True)["more/deep"][2] == 2


def test_a_crash_at_any_step_of_a_restoration_is_finished_by_a_plain_run(tmp_path):
    sim = ensemble(4, domain=SMALL)
    whole, start = written(tmp_path, "whole", sim), written(tmp_path, "start", sim)
    (start / "zarr.json").unlink()
    flip_bit(start / "field/c/0/0/0")
    for store in crashes(tmp_path, start, sim, repair=True):
        sim.to_zarr(store)
        assert contents(store) == contents(whole)


def test_the_backup_serves_at_any_step_of_an_extension(tmp_path):
    start, longer = written(tmp_path, "start", ensemble(4, domain=SMALL)), ensemble(8, domain=SMALL)
    whole = written(tmp_path, "whole", longer)
    for store in crashes(tmp_path, start, longer):
        (store / "zarr.json").unlink()
        longer.to_zarr(store)
        assert contents(store) == contents(whole)


def test_a_damaged_backup_is_reported_and_written_again(store):
    whole = contents(store)
    os.truncate(store / BACKUP, 100)
    assert dfield.verify(store).damaged == (BACKUP,)
    ensemble(3, seed=None).to_zarr(store)
    assert contents(store) == whole


@pytest.mark.parametrize(
    ("count", "options"), [(3, {"repair": True}), (3, {"overwrite": True}), (5, {})]
)
def test_a_derived_copy_is_read_but_never_written_to(store, tmp_path, capsys, count, options):
    dataset, copy = xr.open_zarr(store).load(), tmp_path / "copy"
    dataset.field.values *= 2
    # Older releases of xarray forget this, and then the copy is refused as foreign at once.
    dataset.realization.encoding["fill_value"] = -1
    dataset.to_zarr(copy)
    assert_refused(ensemble(count, seed=None), copy, "saved from a dfield store", **options)
    np.testing.assert_array_equal(open_field(copy).field, dataset.field)
    assert main(["verify", str(copy)]) == 1
    assert "cannot be repaired" in capsys.readouterr().out


def test_a_lost_backup_is_replaced_as_the_refusal_says(store):
    (store / BACKUP).unlink()
    assert dfield.verify(store).missing == (BACKUP,)
    assert_refused(ensemble(4, seed=None), store, f"copy zarr.json to {BACKUP}")
    shutil.copy(store / "zarr.json", store / BACKUP)
    ensemble(4, seed=None).to_zarr(store)
    assert dfield.verify(store)


def test_the_attributes_of_another_store_do_not_take_this_one_over(store, tmp_path):
    other = xr.open_zarr(written(tmp_path, "other", ensemble(3)))
    seed = open_field(store).seed
    other.assign(mean=other.field.mean("realization"))[["mean"]].to_zarr(store, mode="a")
    assert not dfield.verify(store)
    assert_refused(ensemble(4), store, "describes another field.*delete zarr.json")
    (store / "zarr.json").unlink()
    ensemble(3, seed=None).to_zarr(store, repair=True)
    assert open_field(store).seed == seed


def test_realisations_that_xarray_appended_are_not_cut_off(store):
    more = xr.open_zarr(store).load().drop_attrs().assign_coords(realization=[3, 4, 5])
    more.to_zarr(store, append_dim="realization")
    assert_refused(ensemble(3, seed=None), store, "leaves the store alone", repair=True)


def test_an_unconsolidated_array_bars_an_overwrite_and_an_extension_along_it(store):
    zarr.open_group(store).create_array("peak", data=np.ones(3), dimension_names=["realization"])
    assert "peak" not in xr.open_zarr(store)
    assert_refused(ensemble(3), store, r"did not write \(peak\)", overwrite=True)
    assert_refused(ensemble(5, seed=None), store, "your array 'peak' along 'realization'")
    zarr.consolidate_metadata(store)
    assert_refused(ensemble(5, seed=None), store, "your array 'peak'")
    shutil.rmtree(store / "peak")
    ensemble(5, seed=None).to_zarr(store)
    assert xr.open_zarr(store).sizes["realization"] == 5


def test_a_linked_array_bars_an_overwrite_before_anything_changes(store, tmp_path):
    (store / "field").rename(tmp_path / "disk")
    (store / "field").symlink_to(tmp_path / "disk")
    assert_refused(ensemble(3), store, "field in .* is a symbolic link", overwrite=True)
    assert dfield.verify(store)
    (store / "field").unlink()
    ensemble(3).to_zarr(store, overwrite=True)
    assert dfield.verify(store)


def test_a_users_nan_attribute_survives_a_repair(store):
    zarr.open_group(store).attrs["nodata"] = float("nan")
    flip_bit(store / "field/c/0/0/0")
    ensemble(3, seed=None).to_zarr(store, repair=True)
    assert dfield.verify(store)
    assert np.isnan(json.loads((store / "zarr.json").read_text())["attributes"]["nodata"])
