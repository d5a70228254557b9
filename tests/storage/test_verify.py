"""Damage is named, and repair restores the bits."""

import os

import pytest

import dfield
from tests.storage.stores import contents, edit_attributes, ensemble, flip_bit, simulation, stamps

HARM = {
    "flipped": flip_bit,
    "flipped at the end": lambda path: flip_bit(path, -6),
    "truncated": lambda path: os.truncate(path, path.stat().st_size // 2),
    "emptied": lambda path: os.truncate(path, 0),
    "deleted": os.unlink,
}


@pytest.mark.parametrize("harm", HARM)
@pytest.mark.parametrize("options", [{}, {"shards": {"y": 32}, "compression": "lz4"}])
def test_damage_is_named_and_repaired(tmp_path, harm, options):
    ensemble(4).to_zarr(tmp_path, **options)
    whole, keys = contents(tmp_path), ("field/c/1/0/1", "realization/c/0", "x/c/0")
    for key in keys:
        HARM[harm](tmp_path / key)
    damaged, untouched = contents(tmp_path), stamps(tmp_path, "field/c/0")

    report = dfield.verify(tmp_path)
    assert not report
    assert (report.missing, report.damaged) == ((keys, ()) if harm == "deleted" else ((), keys))
    assert all(key in str(report) for key in keys)
    assert contents(tmp_path) == damaged

    ensemble(4).to_zarr(tmp_path, repair=True)
    assert contents(tmp_path) == whole
    assert stamps(tmp_path, "field/c/0") == untouched
    assert dfield.verify(tmp_path).objects == len(whole)


def test_an_arrays_metadata_are_checked_and_restored(tmp_path):
    simulation().to_zarr(tmp_path)
    whole = contents(tmp_path)
    (tmp_path / "x/zarr.json").unlink()
    metadata = tmp_path / "field/zarr.json"
    metadata.write_text(metadata.read_text().replace("45", "44"))
    report = dfield.verify(tmp_path)
    assert (report.missing, report.damaged) == (("x/zarr.json",), ("field/zarr.json",))
    simulation().to_zarr(tmp_path, repair=True)
    assert contents(tmp_path) == whole


def test_a_damaged_seed_is_reported_and_never_drawn_from(tmp_path):
    simulation().to_zarr(tmp_path)
    edit_attributes(tmp_path, seed=6)
    assert dfield.verify(tmp_path).damaged == ("zarr.json",)
    with pytest.raises(ValueError, match="does not match its checksum"):
        simulation(seed=None).to_zarr(tmp_path, repair=True)


def test_a_store_without_the_mark_does_not_pass(tmp_path):
    simulation().to_zarr(tmp_path)
    edit_attributes(tmp_path, dfield_status="unfinished")
    report = dfield.verify(tmp_path)
    assert not (report or report.missing or report.damaged)
    assert "unfinished" in str(report)
