"""A delete counts only once a listing confirms it: S3 reports failed ones in a reply of 200."""

import asyncio

import dask
import pytest
import xarray as xr
from zarr.storage import LocalStore, StorePath

import dfield
from dfield._storage import failures
from dfield._storage.location import PROBE, Location
from tests.storage.stores import HookedStore, contents, simulation, status


@pytest.fixture(autouse=True)
def _hurried(monkeypatch):
    monkeypatch.setattr(failures, "WAITS", [0] * len(failures.WAITS))


def small(seed):
    return simulation(seed=seed, chunks={"y": 20, "x": 23})


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The objects of an undisturbed run, by seed."""
    folder = tmp_path_factory.mktemp("whole")
    for seed in (1, 2):
        small(seed).to_zarr(folder / str(seed))
    return {seed: contents(folder / str(seed)) for seed in (1, 2)}


def without_probes(objects):
    return {key: data for key, data in objects.items() if PROBE not in key}


@pytest.mark.parametrize("pattern", ["*", "field.zarr/field/*"])
def test_a_bucket_that_denies_deletes_takes_a_field_and_keeps_it_whole(s3, whole, pattern):
    s3.deny_deletes(pattern)
    small(1).to_zarr(s3.url(), storage_options=s3.options)
    with pytest.raises(OSError, match=r"cannot delete from s3:.*s3:DeleteObject"):
        small(2).to_zarr(s3.url(), storage_options=s3.options, overwrite=True)
    assert without_probes(s3.contents()) == whole[1]
    assert dfield.verify(s3.url(), s3.options)


def test_one_chunk_that_cannot_be_deleted_stops_an_overwrite_until_it_can(s3, whole):
    options = {"storage_options": s3.options}
    small(1).to_zarr(s3.url(), **options)
    s3.client().put_object(Bucket=s3.name, Key="field.zarr/field/c/", Body=b"")
    s3.deny_deletes("field.zarr/field/c/1/0")
    for overwrite in (True, False):
        with pytest.raises(OSError, match="field/c/1/0 is still listed"):
            small(2).to_zarr(s3.url(), overwrite=overwrite, **options)
        assert status(s3.url(), **options) == "clearing"
    s3.client().delete_bucket_policy(Bucket=s3.name)
    small(2).to_zarr(s3.url(), **options)
    assert {key: data for key, data in s3.contents().items() if data} == whole[2]


def test_a_single_delete_is_confirmed_too(s3):
    location = Location(s3.url(), s3.options)
    location.put("field/c/0", b"old")
    s3.deny_deletes()
    with pytest.raises(OSError, match="cannot delete field/c/0 in "):
        location.delete("field/c/0")


class SkippingStore(LocalStore):
    """Its first delete of the field keeps one chunk, says nothing, and calls `then`."""

    def __init__(self, root, then=lambda: None):
        super().__init__(root)
        self.then, self.skipped = then, False

    async def delete_dir(self, prefix):
        kept = None if self.skipped else await self.get("field/c/1/0")
        await super().delete_dir(prefix)
        if kept is not None:
            self.skipped = True
            await self.set("field/c/1/0", kept)
            await asyncio.to_thread(self.then)


def test_a_chunk_that_one_delete_skips_goes_with_the_next(tmp_path, whole):
    small(1).to_zarr(tmp_path)
    store = SkippingStore(tmp_path)
    small(2).to_zarr(store, overwrite=True)
    assert store.skipped and contents(tmp_path) == whole[2]


def test_what_another_run_wrote_since_is_not_taken_for_left_over(tmp_path, whole):
    small(1).to_zarr(tmp_path)
    store = SkippingStore(tmp_path, lambda: small(2).to_zarr(tmp_path, overwrite=True))
    with pytest.raises(RuntimeError, match="another run"):
        small(3).to_zarr(store, overwrite=True)
    chunks = {key: data for key, data in whole[2].items() if key != "zarr.json"}
    assert chunks.items() <= contents(tmp_path).items()


class KeepingStore(HookedStore):
    async def delete(self, key):
        if PROBE in key:
            await super().delete(key)


@pytest.mark.parametrize("shards", [None, {"y": 40}])
def test_a_late_write_that_cannot_be_withdrawn_never_passes_for_the_new_field(tmp_path, shards):
    def replace_the_store(key):
        if key == "field/c/0/1" and xr.open_zarr(tmp_path).seed == 1:
            small(2).to_zarr(tmp_path, overwrite=True, shards=shards)

    with dask.config.set(scheduler="synchronous"), pytest.raises(OSError, match="--repair"):
        small(1).to_zarr(KeepingStore(tmp_path, replace_the_store), shards=shards)
    assert status(tmp_path) == "unfinished"
    assert dfield.verify(tmp_path).damaged == ("field/c/0/1",)
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(tmp_path).load()
    small(2).to_zarr(tmp_path, repair=True)
    assert xr.open_zarr(tmp_path).field.equals(small(2).to_xarray().field)


def test_a_link_is_found_below_a_prefix_too(tmp_path):
    small(1).to_zarr(tmp_path / "store")
    (tmp_path / "store/field").rename(tmp_path / "elsewhere")
    (tmp_path / "store/field").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(ValueError, match="symbolic link"):
        small(2).to_zarr(StorePath(LocalStore(tmp_path), "store"), overwrite=True)
    assert status(tmp_path / "store") == "complete"
